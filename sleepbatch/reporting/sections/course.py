"""The section on the course of the night: each measure by cycle, half or hour, and the trends of power."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from sleepbatch.reporting.effects.groups import WHOLE_COHORT, subject_means
from sleepbatch.reporting.effects.profiles import TREND_LEVEL, Kind, ProfileComparison
from sleepbatch.reporting.lettering import wrapped_text
from sleepbatch.reporting.nights.parts import part_means
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import FULL_WIDTH, draw_means
from sleepbatch.reporting.section import (
    Drawing,
    ReportSection,
    Topic,
    relation,
    signed,
    synthetic_suffix,
    three_digits,
)
from sleepbatch.reporting.sections.profile_words import by_covariate, evidence, in_words, result_rows
from sleepbatch.sleep.statistics import Measure
from sleepbatch.statistics.cohort import FEWEST_SUBJECTS, mean_interval
from sleepbatch.text import listed

_AXES = {"cycles": "Sleep cycle", "halves": "Half of the night", "hours": "Hour after sleep onset"}
_METHODS = {
    "cycles": "each sleep cycle, which is an NREM period and the REM period after it",
    "halves": "each half of the time from the first sleep to the last",
    "hours": "each hour after sleep onset",
}
_MOST_GROUPS, _MOST_SINGLE, _MOST_PANELS, _COLUMNS = 6, 8, 60, 6
_POINTS = "Each point is the mean over subjects, with its 95% interval."
_TRENDS_FILE = "trends.csv"


def _draw_course(axes: Axes, rows: pd.DataFrame, groups: Sequence[str]) -> None:
    for group, own in rows.groupby("group", sort=False):
        x, means, low, high = own[["number", "mean", "low", "high"]].to_numpy(float).T
        draw_means(axes, x, means, (low, high), group, (groups.index(group), len(groups)), is_joined=True)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set_xlim(0.5, rows["number"].max() + 0.5)


def _figure(
    measures: Sequence[Measure], kind: str, rows: pd.DataFrame, groups: Sequence[str], name: str, caption: str
) -> Drawing:
    """One measure gets a figure for a paper, and several get small panels."""
    is_single = len(measures) == 1
    width, columns, cell, font = (3.9, 1, 2.6, 9) if is_single else (FULL_WIDTH, _COLUMNS, 1.75, 7)
    per_line = 2 if is_single else 3
    labels = [wrapped_text(group, width / per_line - 0.6, 8, most_lines=3) for group in groups]
    lines = max(label.count("\n") + 1 for label in labels) * math.ceil(len(groups) / per_line)
    top = 0.12 + 0.17 * lines if len(groups) > 1 else 0
    height = top + cell * math.ceil(len(measures) / columns)
    figure, handles = Figure((width, height)), dict[str, Artist]()
    left, above, below = (0.85, 0.1, 0.5) if is_single else (0.55, 0.45, 0.35)
    for index, measure in enumerate(measures):
        x, y = width / columns * (index % columns), height - top - cell * (index // columns + 1)
        axes = figure.add_axes(
            (
                (x + left) / width,
                (y + below) / height,
                (width / columns - left - 0.12) / width,
                (cell - above - below) / height,
            )
        )
        _draw_course(axes, rows[rows["measure"] == measure.name], groups)
        handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        axes.set_xlabel(_AXES[kind], fontsize=font, labelpad=4 if is_single else 1)
        if is_single:
            axes.set_ylabel(measure.label_with_unit)
        else:
            title = wrapped_text(measure.label_with_unit, width / columns - 0.1, font, most_lines=3)
            figure.text(
                (x + width / columns / 2 + 0.05) / width,
                (y + cell - above + 0.05) / height,
                title,
                fontsize=font,
                ha="center",
                va="bottom",
            )
            axes.tick_params(labelsize=6, length=2, pad=1)
            axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    if len(handles) > 1:
        shown = [
            (handles[group], label) for group, label in zip(groups, labels, strict=True) if group in handles
        ]
        figure.legend(*zip(*shown, strict=True), loc="upper center", ncols=per_line, borderaxespad=0.1)
    return Drawing(axes, name, caption)


def _trend_rows(nights: CohortNights) -> Iterator[dict[str, object]]:
    for trend in nights.trends:
        for group, table in nights.by_condition.items():
            values = subject_means(table, trend.name).to_numpy()
            if len(values) >= FEWEST_SUBJECTS and np.ptp(values):
                low, high = mean_interval(values)
                yield {
                    "covariate": None,
                    "measure": trend.name,
                    "label": trend.label,
                    "estimate": values.mean(),
                    "low": low,
                    "high": high,
                    "p": stats.ttest_1samp(values, 0).pvalue,
                    "p_overall": np.nan,
                    "subjects": len(values),
                    "group": group,
                    "comparison": "against no change"
                    if group == WHOLE_COHORT
                    else f"{group}, against no change",
                }


def _percent(decibels: float) -> float:
    return 100 * (10 ** (decibels / 10) - 1)


def _add_trends(section: ReportSection, nights: CohortNights, profiles: Sequence[ProfileComparison]) -> None:
    own = pd.DataFrame(_trend_rows(nights))
    if own.empty:
        return
    own["p_overall"] = np.minimum(own["p"] * len(own), 1)
    found = own[own["p_overall"] < TREND_LEVEL]
    for label, rows in list(found.groupby("label", sort=False))[:1]:
        changes = [
            f"{_percent(row.estimate):+.0f}%{f' in {row.group}' * (row.group != WHOLE_COHORT)} (95% CI "
            f"{three_digits(_percent(row.low))} to {three_digits(_percent(row.high))}; "
            f"{relation('p', row.p)})"
            for row in rows.head(_MOST_GROUPS).itertuples()
        ]
        section.findings.append(f"The {label[0].lower()}{label[1:]} was {listed(changes)}.")
    tables = [own]
    for comparison in profiles:
        effects = comparison.of_kind(Kind.TREND)
        for effect in effects:
            rows = result_rows(comparison, effect, measure=effect.measure.name, label=effect.measure.label)
            tables.append(
                rows.drop(columns="p_corrected").assign(
                    comparison=f"{by_covariate(comparison)}: {in_words(comparison)}"
                )
            )
        section.findings += [
            f"{effect.measure.label} differed {by_covariate(comparison)}: "
            f"{signed(effect.strongest['estimate'], 'dB')}, {in_words(comparison)} "
            f"{evidence(effect.strongest)}."
            for effect in effects[:1]
            if effect.is_finding
        ]
    table = pd.concat(tables).sort_values("measure", kind="stable")
    columns = {
        "Measure": "{label}",
        "Comparison": "{comparison}",
        "Subjects": "{subjects}",
        "Estimate in dB (95% CI)": "{estimate:digits} ({low:digits} to {high:digits})",
        "Estimate in %": "{percent:.1f}",
        "p": "{p:p}",
        "p over all tests": "{p_overall:p}",
    }
    caption = (
        "How the power changes over the night, and how that differs. A negative "
        "estimate is a decline, or a steeper one."
    )
    section.add_table(_TRENDS_FILE, caption, table.assign(percent=table["estimate"].map(_percent)), columns)
    section.describe(
        Topic.STATISTICS,
        "The change of slow-wave activity over a night was the slope of its logarithm on the number of the "
        "part, weighted by the minutes of clean EEG. "
        "It was tested against zero by the t-test on subject means, with Bonferroni's correction.",
    )


def parts_of_the_night(
    nights: CohortNights, profiles: Sequence[ProfileComparison]
) -> Iterator[ReportSection]:
    yield (section := ReportSection(title="The course of the night"))
    table, by_section = part_means(nights)
    if table.empty:
        return
    kinds = [kind for kind in _AXES if kind in {*table["parts"]}]
    section.describe(
        Topic.MEASURES,
        f"The measures were also taken in {listed([_METHODS[kind] for kind in kinds], 'and in')}.",
    )
    section.save("parts.csv", table)
    section.add_text(
        "Fewer people reach a late cycle or hour, so the figures leave out a part in which under half of a "
        "condition's "
        "subjects have a value. "
        "parts.csv has every mean, and the store's table measures/ has each night's values."
    )
    _add_trends(section, nights, profiles)
    most = table.groupby(["measure", "parts", "group"])["subjects"].transform("max")
    table, suffix = table[2 * table["subjects"] >= most], synthetic_suffix(nights.inputs.synthetic)
    groups = [group for group in nights.by_condition if group in {*table["group"]}][:_MOST_GROUPS]
    table = table[table["group"].isin(groups)]
    everything = [measure for measures in by_section.values() for measure in measures]
    single = [own for own in everything if own.name in nights.named.outcomes or own.is_headline]
    further = {name for own in nights.sections for name in own.further} - {*nights.named.outcomes}
    for kind in kinds:
        rows, by = table[table["parts"] == kind], f"by {_AXES[kind].lower()}"
        has_rows = {*rows["measure"]}
        section.add_heading(by.capitalize())
        for own in [own for own in single if own.name in has_rows][:_MOST_SINGLE]:
            section.draw(
                _figure,
                [own],
                kind,
                rows,
                groups,
                f"{own.name} by {kind}",
                f"{own.label} {by}{suffix}. {_POINTS}",
            )
        for title, measures in by_section.items():
            if shown := [own for own in measures if own.name in has_rows - further and own.is_tested][
                :_MOST_PANELS
            ]:
                section.draw(
                    _figure,
                    shown,
                    kind,
                    rows,
                    groups,
                    f"all of {title} by {kind}",
                    f"{title} {by}{suffix}. {_POINTS}",
                )
