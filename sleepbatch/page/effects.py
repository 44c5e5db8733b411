"""The sections that compare sleep by a covariate, and between a subject's first two nights."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from sleepbatch.analysis.csv_files import effects_file_names
from sleepbatch.analysis.effects import (
    MAX_LEVELS,
    MIN_SUBJECTS,
    Comparison,
    CovariateEffects,
    LevelComparison,
    LevelValues,
    SlopeComparison,
)
from sleepbatch.analysis.measures import PLOTTED_MEASURES, Measure
from sleepbatch.analysis.tables import ReportTables
from sleepbatch.page.blocks import PageSection
from sleepbatch.page.phrases import group_suffix
from sleepbatch.page.plots import GREY, add_legend, colour, new_axes, scatter

_ESTIMATE_COLUMNS = {
    "Measure": "{label}",
    "Subjects": "{n}",
    "Estimate (95% CI)": "{estimate:.2f} ({low:.2f} to {high:.2f})",
    "p": "{p:.2g}",
}


def _add_slopes_figure(
    section: PageSection,
    covariate: str,
    measure: Measure,
    slopes: Sequence[SlopeComparison],
    groups: Sequence[str],
) -> None:
    axes = new_axes("Age (years)" if covariate == "age" else covariate, measure.label_with_unit)
    for slope in slopes:
        index, line = groups.index(slope.group), slope.line
        scatter(axes, slope.x, slope.y, index, slope.group)
        axes.plot(line.x, line.y, color=colour(index))
        axes.fill_between(line.x, line.low, line.high, color=colour(index), alpha=0.15, linewidth=0)
    add_legend(axes)
    caption = (
        f"{measure.label_with_unit} against {covariate}. Each point is one subject. "
        "The line is the least-squares fit, with its 95% confidence band."
    )
    section.add_figure(axes, f"{measure.name} by {covariate}", caption)


def _draw_level(axes: Axes, position: int, level: LevelValues, group_index: int, *, is_paired: bool) -> None:
    # Paired points must stay on the lines that join them. Other points are spread so that all can be seen.
    spread = 0 if is_paired else 0.15
    scatter(axes, position + np.linspace(-spread, spread, len(level.values)), level.values, group_index)
    axes.errorbar(position + 0.25, level.mean, level.high - level.mean, fmt="_", color="black", capsize=2)


def _add_levels_figure(
    section: PageSection,
    covariate: str,
    measure: Measure,
    comparisons: Sequence[LevelComparison],
    groups: Sequence[str],
) -> None:
    axes = new_axes("", measure.label_with_unit)
    labels: list[str] = []
    for index, group in enumerate(groups):
        of_group = [comparison for comparison in comparisons if comparison.group == group]
        if not of_group:
            continue
        first = of_group[0]
        if first.is_paired:
            axes.plot(
                [len(labels), len(labels) + 1],
                [first.reference.values, first.other.values],
                color="#bbbbbb",
                linewidth=0.5,
                rasterized=len(first.reference.values) > 200,
            )
        for level in [first.reference, *(comparison.other for comparison in of_group)]:
            _draw_level(axes, len(labels), level, index, is_paired=first.is_paired)
            label = level.level[:14]
            if len(groups) > 1:
                label += f"\n{group[:12]}"
            labels.append(label)
    axes.set_xticks(range(len(labels)), labels, fontsize=8 if len(labels) < 6 else 5)
    axes.set_xlim(-0.5, len(labels) - 0.4)
    caption = (
        f"{measure.label_with_unit} by {covariate}. Each point is one subject. "
        "The bars show the mean with its 95% confidence interval."
    )
    section.add_figure(axes, f"{measure.name} by {covariate}", caption)


def _finding(comparison: Comparison) -> str:
    measure, effect = comparison.measure, comparison.effect
    estimate = f"{effect.estimate:+.1f} {measure.unit}".rstrip()
    separator = " " if isinstance(comparison, SlopeComparison) else ", "
    return (
        f"{measure.label}{group_suffix(comparison.group)}: {estimate}{separator}{comparison.description} "
        f"(95% CI {effect.low:+.1f} to {effect.high:+.1f}; {effect.size_name} = {effect.size:.2f}; "
        f"{effect.n} subjects)."
    )


def covariate_section(tables: ReportTables, effects: CovariateEffects) -> PageSection:
    covariate, groups = effects.covariate, list(tables.cohort.groups)
    section = PageSection(f"Sleep by {covariate}")
    if not effects.comparisons:
        if effects.was_requested:
            section.add_text(
                f"No comparison is possible. It needs 2 to {MAX_LEVELS} groups with at least {MIN_SUBJECTS} "
                "subjects each, or a numeric covariate that differs between subjects."
            )
        return section
    section.findings += [_finding(comparison) for comparison in effects.headlines]
    for measure in PLOTTED_MEASURES:
        comparisons = [comparison for comparison in effects.comparisons if comparison.measure == measure]
        slopes = [comparison for comparison in comparisons if isinstance(comparison, SlopeComparison)]
        levels = [comparison for comparison in comparisons if isinstance(comparison, LevelComparison)]
        if slopes:
            _add_slopes_figure(section, covariate, measure, slopes, groups)
        if levels:
            _add_levels_figure(section, covariate, measure, levels, groups)
    columns = {}
    if len(groups) > 1:
        columns["Group"] = "{group}"
    columns |= {"Comparison": "{comparison}", **_ESTIMATE_COLUMNS, "Effect size": "{size:.2f} ({size_name})"}
    caption = f"Sleep by {covariate}. Each subject counts once, with the mean of their nights."
    section.add_table(effects_file_names(tables)[covariate], caption, effects.table, columns)
    return section


def night_to_night_section(tables: ReportTables) -> PageSection:
    section = PageSection("Night-to-night reliability")
    groups = list(tables.cohort.groups)
    for measure in PLOTTED_MEASURES:
        all_pairs = [pairs for pairs in tables.night_to_night.pairs if pairs.measure == measure]
        if not all_pairs:
            continue
        axes = new_axes(f"First night: {measure.label_with_unit}", "Second night")
        for pairs in all_pairs:
            scatter(axes, pairs.first, pairs.second, groups.index(pairs.group), pairs.group)
        add_legend(axes)
        lowest = min(axes.get_xlim())
        axes.axline((lowest, lowest), slope=1, color=GREY, linewidth=0.8)
        caption = (
            f"{measure.label_with_unit} in each subject's first two nights. On the line, the two are equal."
        )
        section.add_figure(axes, f"{measure.name} night to night", caption)
    caption = (
        "Agreement between each subject's first two nights, as the intraclass correlation ICC(1,1). "
        "Subjects whose drug differs between nights are left out."
    )
    columns = {"Group": "{group}", **_ESTIMATE_COLUMNS}
    section.add_table("night_to_night.csv", caption, tables.night_to_night.table, columns)
    return section
