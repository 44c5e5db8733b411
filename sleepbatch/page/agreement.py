"""The section on where the primary classifier agrees with the scorer, and what that means for statistics."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.analysis.agreement import ExampleKind, ExampleNight, KappaByImbalance
from sleepbatch.analysis.bland_altman import MIN_COVERAGE, BlandAltman
from sleepbatch.analysis.tables import ReportTables
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.phrases import synthetic_suffix, synthetic_title
from sleepbatch.page.plots import FULL_WIDTH, colour, new_axes, scatter, use_ratio_scale
from sleepbatch.page.scores import SCORE_COLUMNS, SCORE_COLUMNS_WITH_INTERVALS
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS

_EXAMPLE_CAPTIONS = {
    ExampleKind.MEDIAN: "The night with the median kappa",
    ExampleKind.WORST: "The night with the lowest kappa",
}
# A hypnogram has wake at the top, then REM, and then the other classes in their own order.
_HYPNOGRAM_ORDER = {"W": 0, "R": 1}


def _add_example(section: PageSection, example: ExampleNight, classes: Sequence[str], title: str) -> None:
    title = f"{example.recording}: {title}" if title else example.recording
    axes = new_axes("Hours from the start of the recording", "", size=(FULL_WIDTH, 2.7), title=title)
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
    axes.margins(x=0.005)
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


def _add_bland_altman(section: PageSection, result: BlandAltman, title: str) -> None:
    label = result.measure.label_with_unit
    axes = new_axes(f"Mean of both: {label}", "Predicted minus scored", title=title)
    scatter(axes, result.means, result.differences)
    for level, style in ((result.bias, "-"), (result.low, "--"), (result.high, "--")):
        axes.axhline(level, color="black", linewidth=0.8, linestyle=style)
    caption = (
        f"Bland–Altman plot of {label}. Each point is one night. "
        "The lines show the bias and the 95% limits of agreement."
    )
    section.add_figure(axes, f"bland altman {result.measure.name}", caption)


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
        _add_bland_altman(section, result, title)
    columns = {
        "Measure": "{label}",
        "Nights": "{nights}",
        "Subjects": "{subjects}",
        "Bias (limits of agreement)": "{bias:.1f} ({low:.1f} to {high:.1f})",
    }
    caption = (
        "Night statistics from the predicted stages minus those from the scored stages, on the same window. "
        f"A night is included if at least {MIN_COVERAGE:.0%} of its epochs have both. "
        "The limits of agreement take account of subjects with several nights."
    )
    section.add_table("bland_altman.csv", caption, agreement.bland_altman_table, columns)
    return section
