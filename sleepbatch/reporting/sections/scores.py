"""The sections on the classifier: its scores, its agreement with the scorer, its features and classes."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.plots import (
    FULL_WIDTH,
    GREY,
    colour,
    heatmap,
    new_axes,
    scatter,
    use_ratio_scale,
    use_time_axis,
)
from sleepbatch.reporting.scores.agreement import (
    ExampleKind,
    ExampleNight,
    KappaByImbalance,
)
from sleepbatch.reporting.scores.bland_altman import MIN_COVERAGE, NEARLY_WHOLE, BlandAltman
from sleepbatch.reporting.scores.experiments import (
    REVIEWED_SHARE,
    Calibration,
    ExperimentDetails,
    ScoredExperiment,
)
from sleepbatch.reporting.scores.ranking import ImbalanceTables
from sleepbatch.reporting.section import PageSection, relation, synthetic_suffix, synthetic_title
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS

SCORE_COLUMNS = {
    "Epochs": "{epochs:,}",
    "Accuracy": "{accuracy:.3f}",
    "Macro-F1": "{macro_f1:.3f}",
    "Kappa": "{kappa:.3f}",
}
SCORE_COLUMNS_WITH_INTERVALS = {
    "Accuracy": "{accuracy:.3f} ({accuracy_low:.3f} to {accuracy_high:.3f})",
    "Macro-F1": "{macro_f1:.3f} ({macro_f1_low:.3f} to {macro_f1_high:.3f})",
    "Kappa": "{kappa:.3f} ({kappa_low:.3f} to {kappa_high:.3f})",
}
BLAND_ALTMAN_COLUMNS = {
    "Measure": "{label}",
    "Nights": "{nights}",
    "Subjects": "{subjects}",
    "Epochs": "{epochs:,}",
    "Bias (95% CI)": "{bias:.1f} ({bias_low:.1f} to {bias_high:.1f})",
    "Limits of agreement": "{low:.1f} to {high:.1f}",
    "Proportional bias (95% CI)": "{slope:.2f} ({slope_low:.2f} to {slope_high:.2f})",
    "p": "{slope_p:p}",
}
BLAND_ALTMAN_RULES = (
    "Both use the reference's window, and time outside a device's own sleep period is its wake. A night "
    f"counts if a device has staged {MIN_COVERAGE:.0%} of it, or a person or a model {NEARLY_WHOLE:.0%}. The "
    "limits of agreement take account of subjects with several nights. Proportional bias is the slope of "
    "the difference on the mean."
)
CLASS_COLUMNS = {
    "Class": "{class}",
    "Rows": "{support:,}",
    "Sensitivity": "{sensitivity:.3f}",
    "Specificity": "{specificity:.3f}",
    "Precision": "{precision:.3f}",
    "F1": "{f1:.3f}",
}
_EXAMPLE_CAPTIONS = {
    ExampleKind.MEDIAN: "The night with the median kappa",
    ExampleKind.WORST: "The night with the lowest kappa",
}
# A hypnogram has wake at the top, then REM, and then the other classes in their own order.
_HYPNOGRAM_ORDER = {"W": 0, "R": 1}
_FEATURES_DRAWN = 15


def _add_metrics_table(section: PageSection, tables: ReportTables) -> None:
    columns = {"Experiment": "{experiment}", "Split": "{split}", "Rows": "{epochs:,}"}
    columns |= SCORE_COLUMNS_WITH_INTERVALS
    if tables.methods.classifies_events:
        columns |= {"Weighted F1": "{weighted_f1:.3f}", "Weighted ROC AUC": "{weighted_roc_auc:.3f}"}
    if not tables.stages_are_predicted:
        columns["Time (s)"] = "{seconds:.1f}"
    if len(tables.scores.metrics) > 1:
        columns["Method"] = "{method}"
    caption = (
        f"Scores pooled over {'nights' if tables.stages_are_predicted else 'folds'}, with 95% confidence "
        'intervals from a jackknife over subjects. Only the split "subjects" measures accuracy on people '
        "that the classifier has not seen."
    )
    section.add_table("metrics.csv", caption, tables.scores.metrics, columns)


def _finding(tables: ReportTables, details: ExperimentDetails) -> str:
    kappa = f"{details.kappa:.3f}"
    if details.kappa_interval is not None:
        low, high = details.kappa_interval
        kappa += f" (95% CI {low:.3f} to {high:.3f})"
    return (
        f"Classifier{synthetic_suffix(tables)}: kappa {kappa}, accuracy {details.accuracy:.3f}, "
        f"macro-F1 {details.macro_f1:.3f}. Method: {details.method}."
    )


def add_confusion_figure(
    section: PageSection, experiment: ScoredExperiment, name: str, labels: tuple[str, str], title: str
) -> None:
    """`labels` name the rows and the columns."""
    axes, counts = new_axes(labels[1], labels[0], title=title), experiment.pooled
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    heatmap(axes, shares, experiment.outcome.classes, [[f"{count:,}" for count in row] for row in counts])
    section.add_figure(axes, name, "Confusion matrix. The shading shows each cell's share of its row.")


def _add_calibration_figures(section: PageSection, calibration: Calibration, title: str) -> None:
    axes = new_axes("Confidence", "Accuracy", title=title)
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    axes.plot(calibration.confidence, calibration.accuracy, "o-")
    caption = (
        "Calibration. On the grey line, the classifier's confidence equals its accuracy. "
        f"The expected calibration error is {calibration.expected_error:.3f}."
    )
    section.add_figure(axes, "calibration", caption)

    axes = new_axes("Share reviewed, least confident first", "Accuracy after review", title=title)
    axes.plot(calibration.share_reviewed, calibration.accuracy_after_review)
    caption = (
        "Accuracy if a scorer corrects the least confident predictions. "
        f"It is {calibration.quoted_accuracy:.3f} after {REVIEWED_SHARE:.0%} of all predictions are reviewed."
    )
    section.add_figure(axes, "review", caption)


def scores_section(tables: ReportTables) -> PageSection:
    details = tables.scores.details
    has_only_warnings = details is None and tables.stages_are_predicted
    section = PageSection(
        "Warnings on the model" if has_only_warnings else f"Classifier scores{synthetic_suffix(tables)}"
    )
    for warning in tables.scores.warnings:
        section.add_caution(warning)
    if details is None:
        return section
    section.findings.append(_finding(tables, details))
    _add_metrics_table(section, tables)
    section.add_text(f"The rest of this section is about the experiment {details.name}: {details.method}.")
    add_confusion_figure(
        section, details.experiment, "confusion", ("Scored", "Predicted"), synthetic_title(tables)
    )
    if details.calibration is not None:
        _add_calibration_figures(section, details.calibration, synthetic_title(tables))
    section.add_table(
        "primary_classes.csv",
        "Scores of each class against all other classes.",
        details.class_scores,
        CLASS_COLUMNS,
    )
    section.add_table(
        "primary_subjects.csv",
        "Scores of each subject.",
        details.subject_scores,
        {"Subject": "{subject}", **SCORE_COLUMNS},
    )
    return section


def _add_example(section: PageSection, example: ExampleNight, classes: Sequence[str], title: str) -> None:
    title = f"{example.recording}: {title}" if title else example.recording
    axes = new_axes("", "", size=(FULL_WIDTH, 2.7), title=title)
    top_down = sorted(classes, key=lambda name: _HYPNOGRAM_ORDER.get(name, len(_HYPNOGRAM_ORDER)))
    depth_of_class = np.array([top_down.index(name) for name in classes], float)
    edges = np.append(example.epochs, example.epochs[-1] + 1) * EPOCH_S / 3600
    ticks: list[float] = []
    for index, (label, hypnogram) in enumerate(
        [("scored", example.scored), ("predicted", example.predicted)]
    ):
        top = index * (len(classes) + 0.5)
        depths = np.where(hypnogram == NO_CLASS, np.nan, depth_of_class[hypnogram])
        axes.stairs(top + depths, edges, baseline=None, color=colour(index), linewidth=1, label=label)
        ticks += [top + depth for depth in range(len(classes))]
    axes.set_yticks(ticks, [*top_down, *top_down], fontsize=7)
    axes.invert_yaxis()
    axes.set_xlim(edges[0], edges[-1])
    use_time_axis(axes, example.start_clock_s, 3600, example.offset_s)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    caption = (
        f"{_EXAMPLE_CAPTIONS[example.kind]} ({example.kappa:.2f}). "
        "The scored hypnogram is above, and the predicted one below."
    )
    section.add_figure(axes, f"hypnogram the {example.kind} night", caption)


def _add_kappa_by_imbalance(section: PageSection, points: KappaByImbalance, title: str) -> None:
    axes = new_axes("Imbalance ratio", "Kappa", title=title)
    scatter(axes, points.ratios, points.kappas)
    use_ratio_scale(axes, points.ratios)
    caption = (
        "Kappa against class imbalance. Each point is one subject "
        f"(Spearman's rho {points.rho:.2f}, n = {len(points.ratios)})."
    )
    section.add_figure(axes, "kappa by imbalance", caption)


def add_bland_altman(
    section: PageSection, result: BlandAltman, name: str, difference: str, title: str
) -> None:
    label = result.measure.label_with_unit
    axes = new_axes(f"Mean of both: {label}", difference, title=title)
    scatter(axes, result.means, result.differences)
    for level, style in ((result.bias, "-"), (result.low, "--"), (result.high, "--")):
        axes.axhline(level, color="black", linewidth=0.8, linestyle=style)
    caption = (
        f"Bland–Altman plot of {label}, from {counted(len(result.means), 'night')} with {result.epochs:,} "
        "epochs. Each point is one night. "
        "The lines show the bias and the 95% limits of agreement."
    )
    if result.has_proportional_bias:
        ends = np.array([result.means.min(), result.means.max()])
        axes.plot(ends, result.trend(ends), color=colour(1), linewidth=1.2)
        caption += f" The orange line shows a proportional bias ({relation('p', result.slope.p)})."
    section.add_figure(axes, f"{name} {result.measure.name}", caption)


def agreement_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Agreement with the scorer{synthetic_suffix(tables)}")
    agreement, title = tables.agreement, synthetic_title(tables)
    if agreement is None:
        return section
    section.add_table(
        "group_scores.csv",
        f"Scores of the experiment {agreement.experiment} in each subgroup, with 95% confidence intervals.",
        agreement.group_scores,
        {"Covariate": "{covariate}", "Level": "{level}", "Subjects": "{subjects}"}
        | SCORE_COLUMNS_WITH_INTERVALS,
    )
    section.add_table(
        "night_scores.csv",
        "Scores of each night, starting with the lowest kappa.",
        agreement.night_scores,
        {"Recording": "{recording}", **SCORE_COLUMNS},
    )
    for example in agreement.examples:
        _add_example(section, example, agreement.classes, title)
    if agreement.kappa_by_imbalance is not None:
        _add_kappa_by_imbalance(section, agreement.kappa_by_imbalance, title)
    for result in agreement.bland_altman:
        add_bland_altman(section, result, "bland altman", "Predicted minus scored", title)
    caption = (
        f"Night statistics from the predicted stages minus those from the scored stages. {BLAND_ALTMAN_RULES}"
    )
    section.add_table("bland_altman.csv", caption, agreement.bland_altman_table, BLAND_ALTMAN_COLUMNS)
    return section


def ranking_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Feature ranking{synthetic_suffix(tables)}")
    ranking = tables.ranking
    if ranking is None:
        return section
    # Bars are drawn from the bottom up, so the best feature comes last.
    top = ranking.table.head(_FEATURES_DRAWN)[::-1]
    size = (FULL_WIDTH, 1 + 0.2 * len(top))
    axes = new_axes("Information gain (bits)", "", size=size, left_margin=2.7, title=synthetic_title(tables))
    axes.barh(range(len(top)), top["information_gain_bits"])
    if ranking.has_intervals:
        axes.hlines(range(len(top)), top["low"], top["high"], color="black", linewidth=1)
    if ranking.class_entropy:
        axes.axvline(ranking.class_entropy, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(range(len(top)), [name[:40] for name in top["feature"]], fontsize=8)
    axes.margins(y=0.01)
    caption = "The features with the highest information gain. Each feature is assessed on its own."
    if ranking.has_intervals:
        caption += " The black lines are 95% confidence intervals over subjects."
    if ranking.class_entropy:
        caption += (
            f" The dashed line is the class entropy, {ranking.class_entropy:.2f} bits, which a perfect "
            "feature would reach."
        )
    section.add_figure(axes, "ranking", caption)

    columns = {"Rank": "{rank}", "Feature": "{feature}"}
    columns |= {"Bits (95% CI)": "{information_gain_bits:.4f} ({low:.4f} to {high:.4f})"}
    columns |= {stage: f"{{bits_{stage}:.4f}}" for stage in ranking.stages}
    bins = "supervised MDL bins" if ranking.uses_mdl_bins else "32 bins of equal count"
    caption = (
        f"Information gain over all subjects, with {bins}. This ranking only describes the cohort. "
        "No classifier uses it to select features."
    )
    section.add_table("ranking.csv", caption, ranking.table, columns)
    return section


def _add_ratios_figure(section: PageSection, imbalance: ImbalanceTables) -> None:
    ratios = np.sort(imbalance.by_subject["imbalance_ratio"].dropna())
    if len(ratios) < 3:
        return
    axes = new_axes("Subjects, in order of ratio", "Imbalance ratio", size=(FULL_WIDTH, 2.4))
    axes.stairs(ratios, fill=True, baseline=1)
    use_ratio_scale(axes, np.append(ratios, 1), vertical=True)
    axes.margins(x=0)
    caption = (
        f"The imbalance ratio of the {len(ratios):,} subjects who have every class. The median is "
        f"{imbalance.median_ratio:.1f}."
    )
    section.add_figure(axes, "imbalance", caption)


def imbalance_section(tables: ReportTables) -> PageSection:
    section = PageSection("Class imbalance")
    imbalance = tables.imbalance
    if imbalance is None:
        return section
    section.add_text(
        "The imbalance ratio is the number of epochs in the largest class, divided by the number in the "
        "smallest. The tables count the epochs on which classifiers are scored "
        f"({imbalance.trimming}). They also count epochs with a flat signal, which classifiers leave out."
    )
    if imbalance.lacking:
        section.add_text(
            f"Of {counted(len(imbalance.by_subject), 'subject')}, {imbalance.lacking:,} "
            f"{'lacks' if imbalance.lacking == 1 else 'lack'} a class. That is the most extreme imbalance, "
            "but it has no ratio, so they are not in the median or the figures."
        )
    columns = {name: f"{{{name}:,}}" for name in imbalance.classes}
    columns |= {"Epochs": "{epochs:,}", "Ratio": "{imbalance_ratio:.2f}", "Missing": "{missing_classes}"}
    section.add_table(
        "imbalance_pooled.csv",
        "Epochs of each class, pooled over subjects.",
        imbalance.pooled,
        {"Group": "{group}", **columns},
    )
    _add_ratios_figure(section, imbalance)
    section.add_table(
        "imbalance.csv",
        "Epochs of each class, for each subject.",
        imbalance.by_subject,
        {"Subject": "{subject}", **columns},
    )
    return section
