"""The sections on the classifiers' scores: pooled, and by class, subject, group and night."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.learning.metrics import review_curve
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.hypnograms import SCORING
from sleepbatch.reporting.effects.groups import age_groups
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.nights.figure import top_to_bottom
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import (
    FULL_WIDTH,
    GREY,
    add_legend,
    colour,
    heatmap,
    new_axes,
    scatter,
    use_ratio_scale,
    use_time_axis,
)
from sleepbatch.reporting.scores.description import classifier_in_brief, classifier_paragraphs
from sleepbatch.reporting.scores.experiments import (
    ScoredExperiment,
    class_scores,
    confusion_cells,
    pooled_scores,
    score_each,
    scored_experiments,
    scored_nights,
    subject_scores,
)
from sleepbatch.reporting.scores.ranking import subject_imbalance
from sleepbatch.reporting.section import (
    Drawing,
    ReportSection,
    TableFile,
    Topic,
    synthetic_suffix,
    synthetic_title,
    with_nights,
)
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, stages_at, to_classes
from sleepbatch.store.outcomes import Outcome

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
CLASS_COLUMNS = {
    "Class": "{class}",
    "Rows": "{support:,}",
    "Sensitivity": "{sensitivity:.3f}",
    "Specificity": "{specificity:.3f}",
    "Precision": "{precision:.3f}",
    "F1": "{f1:.3f}",
}
_CALIBRATION_BINS, _MIN_ROWS_PER_BIN, _REVIEWED_SHARE = 10, 10, 0.1
_MAX_LEVELS = 12


def _add_metrics_table(section: ReportSection, scores: ScoreInputs, table: pd.DataFrame) -> None:
    columns = {"Experiment": "{experiment}", "Split": "{split}", "Rows": "{epochs:,}"}
    columns |= SCORE_COLUMNS_WITH_INTERVALS
    if scores.job.events:
        columns |= {"Weighted F1": "{weighted_f1:.3f}", "Weighted ROC AUC": "{weighted_roc_auc:.3f}"}
    if not scores.stages_are_predicted:
        columns["Time (s)"] = "{seconds:.1f}"
    if len(table) > 1:
        columns["Method"] = "{method}"
    caption = (
        f"Scores pooled over {'nights' if scores.stages_are_predicted else 'folds'}, with 95% confidence "
        "intervals from a jackknife over subjects."
    )
    if (table["split"] != "subjects").any() and not scores.stages_are_predicted:
        caption += " Only a split by subject measures accuracy on people that the classifier has not seen."
    section.add_table("metrics.csv", caption, table, columns)


def kappa_in_words(row: pd.Series) -> str:
    interval = (
        "" if pd.isna(row["kappa_low"]) else f" (95% CI {row['kappa_low']:.3f} to {row['kappa_high']:.3f})"
    )
    return f"a kappa of {row['kappa']:.3f}{interval}"


def confusion_figure(experiment: ScoredExperiment, name: str, labels: tuple[str, str], title: str) -> Drawing:
    """`labels` name the rows and the columns."""
    axes, counts = new_axes(labels[1], labels[0], title=title), experiment.pooled
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    classes = [name.replace("_", " ") for name in experiment.outcome.classes]
    heatmap(axes, shares, classes, [[f"{count:,}" for count in row] for row in counts])
    return Drawing(axes, name, "Confusion matrix. The shading shows each cell's share of its row.")


def _calibration(rows: np.ndarray, correct: np.ndarray, confidence: np.ndarray, title: str) -> Drawing:
    """Each array has a sum for each bin of confidence."""
    axes, filled = new_axes("Confidence", "Accuracy", title=title), rows >= _MIN_ROWS_PER_BIN
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    axes.plot(confidence[filled] / rows[filled], correct[filled] / rows[filled], "o-")
    caption = (
        "Calibration. On the grey line, the classifier's confidence equals its accuracy. "
        f"The expected calibration error is {np.abs(correct - confidence).sum() / rows.sum():.3f}."
    )
    return Drawing(axes, "calibration", caption)


def _review_curve(confidence_counts: np.ndarray, title: str) -> Drawing:
    axes = new_axes("Share reviewed, least confident first", "Accuracy after review", title=title)
    axes.plot(*(curve := review_curve(confidence_counts)))
    caption = (
        "Accuracy if a scorer corrects the least confident predictions. It is "
        f"{np.interp(_REVIEWED_SHARE, *curve):.3f} after {_REVIEWED_SHARE:.0%} of all predictions are "
        "reviewed."
    )
    return Drawing(axes, "review", caption)


def _add_details(section: ReportSection, experiment: ScoredExperiment, title: str) -> None:
    section.draw(confusion_figure, experiment, "confusion", ("Scored", "Predicted"), title)
    counts = np.array(experiment.outcome.confidence)
    rows, correct, confidence = counts.reshape(3, _CALIBRATION_BINS, -1).sum(axis=2)
    if (rows >= _MIN_ROWS_PER_BIN).sum() > 1:
        section.draw(_calibration, rows, correct, confidence, title)
        section.draw(_review_curve, counts, title)
    section.show(
        "classes.csv",
        "Scores of each class against all other classes.",
        class_scores(experiment),
        CLASS_COLUMNS,
    )
    section.show(
        "subject_scores.csv",
        "Scores of each subject.",
        subject_scores(experiment),
        {"Subject": "{subject}", **SCORE_COLUMNS},
    )


def add_experiment_warnings(section: ReportSection, scores: ScoreInputs) -> None:
    warnings = [with_nights(warning) for outcome in scores.outcomes for warning in outcome.warnings]
    warnings += [f"{scores.trials[own.name].family}: {own.error}" for own in scores.outcomes if own.error]
    for warning in dict.fromkeys(warnings):
        section.add_caution(warning)


def classifier(scores: ScoreInputs, metrics: pd.DataFrame) -> Iterator[ReportSection]:
    if scores.job.sought:
        return
    experiments, suffix = scored_experiments(scores), synthetic_suffix(scores.synthetic)
    has_only_warnings = not experiments and scores.stages_are_predicted
    yield (
        section := ReportSection(
            title="Warnings on the model" if has_only_warnings else f"Classifier scores{suffix}"
        )
    )
    for paragraph in classifier_paragraphs(scores):
        section.describe(Topic.CLASSIFIER, paragraph)
    add_experiment_warnings(section, scores)
    if not experiments:
        section.files["metrics.csv"] = TableFile.of(metrics)
        return
    _add_metrics_table(section, scores, metrics)
    for file, table_of in (
        ("classes", class_scores),
        ("confusion", confusion_cells),
        ("subject_scores", subject_scores),
    ):
        section.save(f"{file}.csv", pd.concat(map(table_of, experiments)))
    place = next((place for place, own in enumerate(experiments) if own.outcome is scores.primary), 0)
    row = metrics.iloc[place]
    method, test = classifier_in_brief(scores, experiments[place].outcome)
    section.findings.append(
        f"The classifier{suffix} reached {kappa_in_words(row)}, an accuracy of {row['accuracy']:.3f} and a "
        f"macro-F1 of {row['macro_f1']:.3f}. {test}."
    )
    which = (
        f"The rest of this section is about the experiment {row['experiment']}. " if len(metrics) > 1 else ""
    )
    section.add_text(f"{which}{method}. {test}.")
    _add_details(section, experiments[place], synthetic_title(scores.synthetic))


def _group_scores(nights: CohortNights, outcome: Outcome) -> pd.DataFrame:
    """Pool the scores by age group, by sex, and by each covariate that the job names for the report."""
    table = nights.table[nights.table["recording"].isin(list(outcome.confusions))]
    groupings = {"age": age_groups(table)}
    for name in ("sex", nights.named.apart or "sex", *nights.compared_factors(table, _MAX_LEVELS)):
        if name in table and 1 < table[name].nunique() <= _MAX_LEVELS:
            groupings[name] = table[name]
    rows = []
    for name, levels in groupings.items():
        for level, level_nights in table.groupby(levels):
            by_subject = [
                np.sum([outcome.confusions[recording] for recording in recordings], axis=0)
                for _, recordings in level_nights.groupby("subject")["recording"]
            ]
            scores = pooled_scores(np.array(by_subject))
            rows.append({"covariate": name, "level": str(level), **scores})
    return pd.DataFrame(rows)


def _example(night: BriefNight, predicted: Hypnogram, kind: str, kappa: float, title: str) -> Drawing:
    title = f"{night.recording}: {title}" if title else night.recording
    axes, window, order = (
        new_axes("", "", size=(FULL_WIDTH, 2.7), title=title),
        night.staging.main_night,
        top_to_bottom(list(predicted.classes)),
    )
    # The example ends where the predictions end, but it always has at least one epoch.
    epochs = np.arange(window.start, max(min(window.stop, len(predicted.rows)), window.start + 1))
    edges = np.append(epochs, epochs[-1] + 1) * EPOCH_S / 3600
    ticks: list[float] = []
    for index, (label, hypnogram) in enumerate(
        [("scored", night.staging.named[SCORING]), ("predicted", predicted)]
    ):
        depths = to_classes(
            stages_at(hypnogram.stages, epochs), {name: predicted.classes[name] for name in order}
        )
        top = index * (len(order) + 0.5)
        axes.stairs(
            top + np.where(depths == NO_CLASS, np.nan, depths),
            edges,
            baseline=None,
            color=colour(index),
            linewidth=1,
            label=label,
        )
        ticks += [top + depth for depth in range(len(order))]
    axes.set_yticks(ticks, [*order, *order], fontsize=7)
    axes.invert_yaxis()
    axes.set_xlim(edges[0], edges[-1])
    use_time_axis(axes, night.conversion.start_clock_s, 3600, night.conversion.offset_s)
    add_legend(axes)
    caption = (
        f"The night with the {'lowest' if kind == 'worst' else kind} kappa ({kappa:.2f}). "
        "The scored hypnogram is above, and the predicted one below."
    )
    return Drawing(axes, f"hypnogram the {kind} night", caption)


def _kappa_by_imbalance(points: pd.DataFrame, title: str) -> Drawing:
    axes = new_axes("Imbalance ratio", "Kappa", title=title)
    scatter(axes, points["ratio"], points["kappa"])
    use_ratio_scale(axes, points["ratio"])
    caption = (
        "Kappa against class imbalance. Each point is one subject "
        f"(Spearman's rho {points.corr('spearman').iloc[0, 1]:.2f}, n = {len(points)})."
    )
    return Drawing(axes, "kappa by imbalance", caption)


def by_group_and_night(nights: CohortNights, scores: ScoreInputs) -> Iterator[ReportSection]:
    """Only for a primary experiment that classifies sleep stages."""
    outcome, title = scores.primary, synthetic_title(scores.synthetic)
    if outcome is None or not outcome.confusions or not scores.job.has_epoch_features:
        return
    section = ReportSection(title=f"Agreement with the scorer{synthetic_suffix(scores.synthetic)}")
    section.add_table(
        "group_scores.csv",
        "Scores of the main classifier in each subgroup, with 95% confidence intervals.",
        _group_scores(nights, outcome),
        {"Covariate": "{covariate}", "Level": "{level}", "Subjects": "{subjects}"}
        | SCORE_COLUMNS_WITH_INTERVALS,
    )
    experiment = scored_nights(outcome, scores.subjects)
    by_night = pd.DataFrame({"recording": list(outcome.confusions)}).join(score_each(experiment.by_night))
    by_night = by_night.sort_values("kappa", kind="stable")
    caption = "Scores of each night, starting with the lowest kappa."
    section.add_table("night_scores.csv", caption, by_night, {"Recording": "{recording}", **SCORE_COLUMNS})
    ranked = [
        (night, kappa)
        for name, kappa in by_night.dropna()[["recording", "kappa"]].to_numpy()
        if (night := nights.recordings[name]).staging.periods
        and SCORING in night.staging.named
        and name in scores.predicted
    ]
    for kind, place, fewest in (("median", len(ranked) // 2, 2), ("worst", 0, 1)):
        if len(ranked) >= fewest:
            night, kappa = ranked[place]
            section.draw(_example, night, scores.predicted[night.recording], kind, kappa, title)
    ratios = subject_imbalance(scores).set_index("subject")["imbalance_ratio"].reindex(experiment.subjects)
    points = pd.DataFrame(
        {"ratio": ratios.to_numpy(), "kappa": score_each(experiment.by_subject)["kappa"]}
    ).dropna()
    if len(points) > 2 and points.nunique().min() > 1:
        section.draw(_kappa_by_imbalance, points, title)
    yield section
