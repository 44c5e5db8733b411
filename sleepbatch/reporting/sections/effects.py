"""The sections on the effects of covariates, and on the change from night to night."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables, effects_file_names
from sleepbatch.reporting.effects.comparisons import (
    FALSE_DISCOVERY_RATE,
    MIN_SUBJECTS,
    Comparison,
    CovariateEffects,
    LevelValues,
    SlopeValues,
    TwoLevels,
)
from sleepbatch.reporting.effects.groups import MAX_LEVELS, WHOLE_COHORT
from sleepbatch.reporting.effects.models import EffectPart
from sleepbatch.reporting.effects.trial import TrialCourse
from sleepbatch.reporting.nights.table import Family
from sleepbatch.reporting.plots import (
    GREY,
    PAPER_WIDTH,
    add_legend,
    colour,
    draw_means,
    marker,
    name_positions,
    new_axes,
    scatter,
)
from sleepbatch.reporting.section import (
    PageSection,
    first_column,
    group_suffix,
    relation,
    three_digits,
)
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import listed

_MAX_SERIES = 4
_MAX_VECTOR_LINES = 200
_MAX_FINDINGS = 3


def _series_name(comparison: Comparison) -> str:
    part = comparison.fit.part
    if comparison.is_slope:
        return part + group_suffix(comparison.group) if part else comparison.group
    name = comparison.description if part else comparison.description.removesuffix(f", {EffectPart.WITHIN}")
    return name + group_suffix(comparison.group)


def _draw_series(axes: Axes, comparisons: Sequence[Comparison], rows: np.ndarray, index: int) -> None:
    estimate, low, high = np.array([comparison.fit.standardised for comparison in comparisons]).T
    # One line with breaks is drawn much faster than a line for each interval.
    ends = np.c_[low, high, np.full(len(rows), np.nan)]
    axes.plot(ends.ravel(), np.repeat(rows, 3), color=colour(index), linewidth=0.9)
    stands_out = np.array([comparison.q < FALSE_DISCOVERY_RATE for comparison in comparisons])
    for chosen, fill in ((stands_out, colour(index)), (~stands_out, "white")):
        axes.plot(estimate[chosen], rows[chosen], marker(index), color=colour(index), mfc=fill, markersize=4)


def _forest(comparisons: Sequence[Comparison], series: Sequence[str], x_label: str) -> Axes:
    measures = list(dict.fromkeys(comparison.measure for comparison in comparisons))
    top_margin = 0.15 + 0.17 * len(series)
    height = 0.5 + top_margin + max(len(measures) * (0.09 + 0.06 * len(series)), 0.8)
    labels = [textwrap.shorten(measure.label_with_unit, 60, placeholder="…") for measure in measures]
    left_margin = 0.3 + 0.058 * max(map(len, labels))
    axes = new_axes(x_label, "", size=(PAPER_WIDTH, height), left_margin=left_margin, top_margin=top_margin)
    for row, label in enumerate(labels):
        axes.text(-0.015, row, label, transform=axes.get_yaxis_transform(), ha="right", va="center", size=7.5)
    axes.hlines(
        np.arange(len(measures)) + 0.5, 0, 1, "#e4e7ea", linewidth=0.5, transform=axes.get_yaxis_transform()
    )
    for index, name in enumerate(series):
        of_series = [comparison for comparison in comparisons if _series_name(comparison) == name]
        offset = 0.8 * ((index + 0.5) / len(series) - 0.5)
        _draw_series(
            axes,
            of_series,
            np.array([measures.index(comparison.measure) for comparison in of_series]) + offset,
            index,
        )
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set(yticks=[], ylim=(len(measures) - 0.5, -0.5))
    axes.spines["left"].set_visible(False)
    if series != [WHOLE_COHORT]:
        handles = [
            Line2D([], [], color=colour(number), marker=marker(number), markersize=4)
            for number in range(len(series))
        ]
        axes.legend(
            handles, series, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, labelspacing=0.3
        )
    return axes


def add_forest_plot(section: PageSection, effects: CovariateEffects, adjustment: str) -> None:
    """A covariate with many groups or levels continues in further plots, so that each stays readable."""
    series = list(dict.fromkeys(_series_name(comparison) for comparison in effects.fitted))
    for start in range(0, len(series), _MAX_SERIES):
        shown = series[start : start + _MAX_SERIES]
        comparisons = [comparison for comparison in effects.fitted if _series_name(comparison) in shown]
        are_slopes = all(comparison.is_slope for comparison in comparisons)
        x_label = (
            "SD of the measure per SD of the covariate" if are_slopes else "Difference (SD of the measure)"
        )
        if all(comparison.is_change for comparison in comparisons):
            x_label = "Difference in change (SD of the change)"
        caption = (
            f"Standardised effects of {effects.heading}{adjustment}, with 95% confidence intervals. "
            f"A filled marker means that q is under {FALSE_DISCOVERY_RATE}."
        )
        section.add_figure(_forest(comparisons, shown, x_label), f"forest {effects.covariate}", caption)


def _slopes_figure(
    effects: CovariateEffects,
    measure: Measure,
    slopes: Sequence[tuple[str, SlopeValues]],
    groups: Sequence[str],
) -> tuple[Axes, str]:
    axes = new_axes("Age (years)" if effects.covariate == "age" else effects.heading, measure.label_with_unit)
    for group, values in slopes:
        index = groups.index(group)
        scatter(axes, values.x, values.y, index, group)
        if line := values.line:
            axes.plot(line.x, line.y, color=colour(index))
            axes.fill_between(line.x, line.low, line.high, color=colour(index), alpha=0.15, linewidth=0)
    add_legend(axes)
    points = " or ".join(sorted({"night" if values.are_nights else "subject" for _, values in slopes}))
    caption = f"{measure.label_with_unit} against {effects.heading}. Each point is one {points}."
    if any(values.line for _, values in slopes):
        caption += " The line is the least-squares fit, with its 95% confidence band."
    return axes, caption


def _draw_level(axes: Axes, position: int, level: LevelValues, group_index: int, *, is_paired: bool) -> None:
    # Paired points must stay on the lines that join them. Other points are spread so that all can be seen.
    spread = 0 if is_paired else 0.15
    scatter(axes, position + np.linspace(-spread, spread, len(level.values)), level.values, group_index)
    axes.errorbar(position + 0.25, level.mean, level.high - level.mean, fmt="_", color="black", capsize=2)


def _levels_figure(
    effects: CovariateEffects,
    measure: Measure,
    levels: Sequence[tuple[str, TwoLevels]],
    groups: Sequence[str],
) -> tuple[Axes, str]:
    axes = new_axes("", measure.label_with_unit)
    labels: list[str] = []
    for index, group in enumerate(groups):
        of_group = [values for name, values in levels if name == group]
        if not of_group:
            continue
        first = of_group[0]
        is_paired = first.pairs.shape[1] > len(first.other.values) / 2
        if is_paired:
            many = first.pairs.shape[1] > _MAX_VECTOR_LINES
            axes.plot(
                [len(labels), len(labels) + 1], first.pairs, color="#bbbbbb", linewidth=0.5, rasterized=many
            )
        for level in [first.reference, *(values.other for values in of_group)]:
            _draw_level(axes, len(labels), level, index, is_paired=is_paired)
            labels.append(level.level[:14] + (f"\n{group[:12]}" if len(groups) > 1 else ""))
    axes.set_xticks(range(len(labels)), labels, fontsize=8 if len(labels) < 6 else 5)
    axes.set_xlim(-0.5, len(labels) - 0.4)
    caption = (
        f"{measure.label_with_unit} by {effects.heading}. Each point is one subject. "
        "The bars show the mean with its 95% confidence interval."
    )
    return axes, caption


def _add_trial_figures(section: PageSection, trial: TrialCourse) -> None:
    for (group, name, label), rows in trial.table.groupby(["group", "statistic", "label"], sort=False):
        axes = new_axes(trial.visit_heading, label)
        visits = [visit for visit in trial.visits if visit in set(rows["visit"])]
        for index, (arm, of_arm) in enumerate(rows.groupby("arm", sort=False)):
            x, means, *limits = (
                column.to_numpy()
                for column in (
                    of_arm["visit"].map(visits.index),
                    of_arm["mean"],
                    of_arm["low"],
                    of_arm["high"],
                )
            )
            draw_means(axes, x, means, limits, arm, (index, rows["arm"].nunique()))
        name_positions(axes, visits)
        add_legend(axes)
        caption = (
            f"{label} by {trial.arm_heading} and {trial.visit_heading}{group_suffix(group)}: the unadjusted "
            "mean of the subjects at each visit, with its 95% confidence interval. arm_by_visit.csv has "
            "the "
            "numbers."
        )
        section.add_figure(axes, f"{name} by {trial.arm} and {trial.visit}", caption)


def add_value_figures(section: PageSection, effects: CovariateEffects, tables: ReportTables) -> None:
    groups = list(tables.cohort.groups)
    if tables.trial and tables.trial.arm == effects.covariate:
        _add_trial_figures(section, tables.trial)
    for measure in tables.plotted:
        comparisons = [comparison for comparison in effects.fitted if comparison.measure == measure]
        slopes = [
            (comparison.group, comparison.values)
            for comparison in comparisons
            if isinstance(comparison.values, SlopeValues)
        ]
        levels = [
            (comparison.group, comparison.values)
            for comparison in comparisons
            if isinstance(comparison.values, TwoLevels)
        ]
        figures = [_slopes_figure(effects, measure, slopes, groups)] if slopes else []
        if levels:
            figures.append(_levels_figure(effects, measure, levels, groups))
        for axes, caption in figures:
            if any(comparison.adjusted_for for comparison in comparisons):
                caption += " These values are not adjusted."
            section.add_figure(axes, f"{measure.name} by {effects.covariate}", caption)


def _adjustment(*comparisons: Comparison) -> str:
    names = list(dict.fromkeys(name for comparison in comparisons for name in comparison.adjusted_for))
    return f", adjusted for {listed(names)}" if names else ""


def _finding(comparison: Comparison, heading: str) -> str:
    measure, effect = comparison.measure, comparison.fit.effect
    estimate = f"{'+' if effect.estimate > 0 else ''}{three_digits(effect.estimate)} {measure.unit}".rstrip()
    name = f"{measure.label}{group_suffix(comparison.group)}"
    if comparison.is_slope:
        result = f"{name}: {estimate} {comparison.description}"
    else:
        result = f"{name}, by {heading}: {estimate}, {comparison.description}"
    return (
        f"{result}{_adjustment(comparison)} "
        f"(95% CI {three_digits(effect.low)} to {three_digits(effect.high)}; "
        f"{relation('q', comparison.q)}; {effect.n:,} subjects)."
    )


def _findings(effects: CovariateEffects) -> list[str]:
    findings = [_finding(comparison, effects.heading) for comparison in effects.discoveries[:_MAX_FINDINGS]]
    if len(effects.discoveries) > _MAX_FINDINGS:
        findings[-1] += f" In all, {len(effects.discoveries)} effects of {effects.heading} stand out."
    return findings


def no_finding(tables: ReportTables) -> str:
    """Name the covariates of which no effect stands out. Return nothing if there is none."""
    quiet = [effects.heading for effects in tables.effects if effects.fitted and not effects.discoveries]
    if not quiet:
        return ""
    tests = counted(sum(len(effects.fitted) for effects in tables.effects), "test")
    return (
        f"No effect of {listed(quiet, 'or')} stands out after correction for {tests} "
        f"(q < {FALSE_DISCOVERY_RATE})."
    )


def _add_table(section: PageSection, tables: ReportTables, effects: CovariateEffects) -> None:
    table = effects.table
    further, table = table[table["family"] != Family.MAIN], table[table["family"] == Family.MAIN].copy()
    table["method"] = table["method"].where(
        table["note"].isna(), table["method"] + "; not fitted: " + table["note"].fillna("").astype(str)
    )
    columns = {
        "Group": "{group}",
        "Measure": "{label}",
        "Comparison": "{comparison}",
        "Subjects": "{n}",
        "Nights": "{nights}",
        "Estimate (95% CI)": "{estimate:digits} ({low:digits} to {high:digits})",
        "Effect size": "{size:.2f} ({size_name})",
        "p": "{p:p}",
        "q": "{q:p}",
        "Method": "{method}",
        "Adjusted for": "{adjusted_for}",
    }
    caption = f"Sleep by {effects.heading}, the strongest evidence first."
    # What all rows share stands in the caption, so that the table fits the page.
    for heading in ("Group", "Comparison", "Method", "Adjusted for"):
        values = table[first_column(columns[heading])]
        if values.nunique(dropna=False) == 1:
            del columns[heading]
            if values.notna().all() and (heading != "Group" or len(tables.cohort.groups) > 1):
                caption += f" {heading}: {values.iloc[0]}."
    caption += " The q-value corrects p for the number of effects that this report tests."
    if len(further):
        caption += (
            f" The file has {counted(len(further), 'further row')}, such as stage percentages and other "
            "channels, in a family of their own. To choose what is tested and shown, set report.outcomes."
        )
    section.add_table(
        effects_file_names(tables)[effects.covariate], caption, table.sort_values("p", kind="stable"), columns
    )


def covariate_section(tables: ReportTables, effects: CovariateEffects) -> PageSection:
    section = PageSection(f"Sleep by {effects.heading}")
    if not effects.comparisons:
        if effects.was_requested:
            section.add_text(
                f"No comparison is possible. It needs 2 to {MAX_LEVELS} groups with at least {MIN_SUBJECTS} "
                "subjects each, or a numeric covariate that varies."
            )
        return section
    if not effects.fitted:
        reasons = dict.fromkeys(str(comparison.fit.note) for comparison in effects.comparisons)
        section.add_caution(f"No model could be fitted: {'; '.join(reasons)}.")
    section.findings += _findings(effects)
    if (trial := tables.trial) and effects.covariate == trial.visit:
        section.add_text(
            f"These changes pool all levels of {trial.arm_heading}. "
            f'"Sleep by {trial.arm_heading}" compares them.'
        )
    if any(comparison.fit.part for comparison in effects.fitted):
        section.add_caution(
            f"For some measures, the effect of {effects.heading} within a person differs from that between "
            "people. Each then has its own row."
        )
    add_forest_plot(section, effects, _adjustment(*effects.fitted))
    add_value_figures(section, effects, tables)
    _add_table(section, tables, effects)
    return section


def night_to_night_section(tables: ReportTables) -> PageSection:
    section = PageSection("Night-to-night reliability")
    groups = list(tables.cohort.groups)
    for measure in tables.plotted:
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
        "Agreement between each subject's first two analysed nights, as the intraclass correlation ICC(1,1)."
    )
    if conditions := tables.night_to_night.conditions:
        caption += f" Only nights with the same {listed(conditions)} are compared."
    columns = {"Group": "{group}"} if len(groups) > 1 else {}
    columns |= {
        "Measure": "{label}",
        "Subjects": "{n}",
        "ICC (95% CI)": "{estimate:.2f} ({low:.2f} to {high:.2f})",
        "p": "{p:p}",
    }
    if len(table := tables.night_to_night.table):
        section.add_table("night_to_night.csv", caption, table[table["family"] == Family.MAIN], columns)
    return section
