"""The sections that compare experiments: with a paper, along a sweep, in pairs, and by layer."""

import pandas as pd

from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.plots import add_legend, colour, marker, new_axes, scatter, use_ratio_scale
from sleepbatch.reporting.scores.studies import LayerTables
from sleepbatch.reporting.section import PageSection, synthetic_suffix

_SETTING_LABELS = {
    "params.n_neighbors": "Number of neighbours",
    "top_features": "Number of channels or features",
    "window": "Window (s)",
    "test_share": "Share held out",
}
_MAX_TICKS = 20


def paper_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Comparison with the paper{synthetic_suffix(tables)}")
    paper = tables.paper
    if paper is None:
        return section
    section.add_text(f"{paper.citation} The paper's data: {paper.cohort}.")
    if paper.differences:
        section.add_caution(
            f"The published scores cannot be compared with ours, because {'; '.join(paper.differences)}. "
            "Our two columns can be compared with each other."
        )
    columns = {
        "Result": "{result}",
        "Metric": "{metric}",
        "Published": "{published:.4f}",
        "Ours, with the paper's protocol": "{paper_protocol:.4f}",
        "Ours, split by subject": "{by_subject:.4f}",
    }
    caption = (
        "In the paper's protocol, the same subjects are in both the training and the test data. "
        "An empty cell means that the experiment could not run on this cohort."
    )
    section.add_table("published.csv", caption, paper.table, columns)
    complete = paper.table.dropna()
    if len(complete):
        first = complete.iloc[0]
        on_other_data = " on other data" if paper.differences else ""
        section.findings.append(
            f"{first['result']}, {first['metric']}{synthetic_suffix(tables)}: "
            f"the paper reports {first['published']:.3f}{on_other_data}. "
            f"We get {first['paper_protocol']:.3f} "
            f"with the paper's protocol, and {first['by_subject']:.3f} with a split by subject."
        )
    return section


def sweeps_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Parameter sweeps{synthetic_suffix(tables)}")
    for sweep in tables.sweeps:
        label = _SETTING_LABELS.get(sweep.setting, sweep.setting)
        axes = new_axes(label, "Accuracy")
        all_values: set[float] = set()
        for index, (name, points) in enumerate(sweep.curves.items()):
            values, accuracies = zip(*points, strict=True)
            axes.plot(values, accuracies, marker=marker(index), markersize=4, color=colour(index), label=name)
            all_values.update(values)
        axes.set_xticks(sorted(all_values)[:_MAX_TICKS])
        add_legend(axes)
        caption = f"Accuracy against {label.lower()}{synthetic_suffix(tables)}: {sweep.name}."
        section.add_figure(axes, f"sweep {sweep.name}", caption)
    return section


def paired_tests_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Paired tests{synthetic_suffix(tables)}")
    columns = {
        "Experiment": "{experiment}",
        "Against": "{against}",
        "Pairs": "{n} {unit}",
        "Difference in accuracy (95% CI)": "{estimate:+.3f} ({low:+.3f} to {high:+.3f})",
        "p": "{p:.2g}",
        "dz": "{size:.2f}",
    }
    caption = (
        "Paired t-tests of accuracy over subjects. If there are too few subjects, the pairs are folds. "
        "Folds share training data, so a p-value over folds is too small."
    )
    section.add_table("paired_tests.csv", caption, tables.paired_tests, columns)
    columns = {
        "Experiment": "{experiment}",
        "Against": "{against}",
        "Class": "{class}",
        "Subjects": "{n}",
        "Difference in AUC (95% CI)": "{estimate:+.3f} ({low:+.3f} to {high:+.3f})",
        "p": "{p:.2g}",
    }
    caption = (
        "Paired t-tests of each class's AUC over subjects, and of the mean of the classes. Here AUC means "
        "(sensitivity + specificity) / 2. No p-value is corrected for multiple comparisons."
    )
    section.add_table("paired_auc_tests.csv", caption, tables.paired_auc_tests, columns)
    return section


def stage_models_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Scores by sleep stage{synthetic_suffix(tables)}")
    columns = {
        "Experiment": "{experiment}",
        "Stage": "{stage}",
        "Rows": "{rows:,}",
        "Accuracy": "{accuracy:.3f}",
        "Weighted F1": "{weighted_f1:.3f}",
        "Kappa": "{kappa:.3f}",
    }
    caption = "Each sleep stage has its own model. Its scores are pooled over the folds."
    section.add_table("stage_scores.csv", caption, tables.stage_scores, columns)
    return section


def tree_variables_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Variables chosen by the trees{synthetic_suffix(tables)}")
    columns = {
        "Experiment": "{experiment}",
        "Stage": "{stage}",
        "Variable": "{feature}",
        "Chosen in": "{chosen_in} of {fits} folds",
        "Importance": "{importance:.3f}",
    }
    caption = (
        "The variables on which the decision trees (CART) split. Importance is a variable's share of the "
        "decrease in impurity, averaged over the folds."
    )
    section.add_table("tree_variables.csv", caption, tables.tree_variables, columns)
    return section


def _add_layers_figure(
    section: PageSection, layers: LayerTables, experiment: str, subjects: pd.DataFrame, suffix: str
) -> None:
    ratios = subjects["ratio"].dropna().to_numpy()
    if not len(ratios):
        return
    axes = new_axes("Imbalance ratio", "(sensitivity + specificity) / 2")
    for index, (layer, points) in enumerate(subjects.groupby("layer", sort=False)):
        scatter(axes, points["ratio"], points["balanced_auc"], index, layers.short_names[layer])
    use_ratio_scale(axes, ratios)
    add_legend(axes)
    caption = (
        f"AUC against class imbalance in the experiment {experiment}{suffix}. "
        "Each point is one layer of one subject."
    )
    section.add_figure(axes, f"imbalance auc {experiment}", caption)


def layers_section(tables: ReportTables) -> PageSection:
    section = PageSection(f"Imbalance by layer{synthetic_suffix(tables)}")
    layers = tables.layers
    if layers is None:
        return section
    for experiment, subjects in layers.by_subject.groupby("experiment", sort=False):
        _add_layers_figure(section, layers, experiment, subjects, synthetic_suffix(tables))
    columns = {
        "Experiment": "{experiment}",
        "Layer": "{layer}",
        "Subjects": "{subjects}",
        "Ratio, pooled": "{pooled_ratio:.3f}",
        "Ratio, mean of subjects": "{subject_ratio:.3f}",
        "Change in ratio (%)": "{ratio_change_pct:+.1f}",
        "AUC, pooled": "{pooled_auc:.3f}",
        "AUC, mean of subjects": "{subject_auc:.3f}",
        "Change in AUC (%)": "{auc_change_pct:+.1f}",
    }
    caption = (
        "Each layer of the hybrid model decides between two classes. Here AUC means "
        "(sensitivity + specificity) / 2. A subject who lacks one of a layer's classes has no ratio for it."
    )
    section.add_table("layers.csv", caption, layers.pooled, columns)
    return section
