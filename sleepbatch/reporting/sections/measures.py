"""The sections on what the analyses have measured, as each declares it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sleepbatch.analyses.presentation import Caution, MeanCurve, PairedPoints
from sleepbatch.errors import abbreviate, counted
from sleepbatch.reporting.effects.groups import subject_means
from sleepbatch.reporting.effects.table1 import Table1
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.measured import MeasureSection, in_order
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import GREY, add_legend, colour, new_axes, scatter
from sleepbatch.reporting.section import (
    Drawing,
    PageOrder,
    ReportSection,
    Topic,
    group_suffix,
    synthetic_suffix,
    synthetic_title,
)
from sleepbatch.reporting.sections.cohort import show_table1
from sleepbatch.reporting.sections.spectra import spectra_section
from sleepbatch.sleep.statistics import Basis
from sleepbatch.statistics.cohort import mean_interval
from sleepbatch.statistics.inference import means_by_subject
from sleepbatch.store.night_tables import Curve
from sleepbatch.store.schemas import SPECTRA

_MAX_GROUPS = 6
_COLUMNS = ["group", "curve", "x", "mean", "low", "high", "subjects"]


def _values_by_x(
    inputs: NightInputs, table: pd.DataFrame, figure: MeanCurve
) -> Iterator[tuple[float, np.ndarray]]:
    """At each x, the mean of each subject's nights."""
    if figure.columns:
        yield from (
            (x, subject_means(table, name).to_numpy()) for x, name in figure.columns.items() if name in table
        )
        return
    rows = inputs.digests.rows("curves", list(table["recording"]), curve=figure.name)
    if not len(rows):
        return
    subjects = pd.factorize(table["subject"].iloc[rows["night"].to_numpy()])[0]
    curves = pc.list_flatten(rows["values"]).to_numpy().reshape(len(rows), -1)
    positions = Curve(rows["first"][-1].as_py(), rows["step"][-1].as_py(), curves[-1]).positions
    for x, values in zip(positions.round(6), curves.T, strict=True):
        yield x, means_by_subject(values.astype(float), subjects)


def _mean_curves(nights: CohortNights, figures: Sequence[MeanCurve]) -> pd.DataFrame:
    """The mean over subjects of each curve of the main channel, with its 95% interval."""
    rows = []
    for (group, table), figure in product(nights.by_condition.items(), figures):
        is_withheld = table.index.isin(nights.recorders.without_slow_waves) & (
            Basis.POLARITY in figure.rests_on
        )
        rows += [
            (group, figure.name, x, values.mean(), *mean_interval(values), len(values))
            for x, values in _values_by_x(nights.inputs, table[~is_withheld], figure)
            if len(values)
        ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _paired_points(points: PairedPoints) -> Drawing:
    axes = new_axes(points.x, points.y)
    for index, (label, pairs) in enumerate(points.series.items()):
        scatter(axes, pairs[:, 0], pairs[:, 1], index, label)
    add_legend(axes)
    top = 1.05 * max(5, *(pairs.max() for pairs in points.series.values()))
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    axes.set(xlim=(0, top), ylim=(0, top))
    return Drawing(axes, points.name, points.caption)


def _mean_curve(figure: MeanCurve, curves: pd.DataFrame, title: str) -> Drawing:
    axes, groups = new_axes(figure.x, figure.y, title=title), list(curves.groupby("group", sort=False))
    for index, (group, curve) in enumerate(groups[:_MAX_GROUPS]):
        style = {"marker": "o" if figure.has_points else "", "markersize": 3, "linewidth": 1.2}
        axes.plot(curve["x"], curve["mean"], color=colour(index), label=group, **style)
        axes.fill_between(
            curve["x"], curve["low"], curve["high"], color=colour(index), alpha=0.15, linewidth=0
        )
    add_legend(axes)
    if figure.guide:
        x = np.linspace(figure.ticks[0], figure.ticks[-1], 73)
        axes.plot(x, axes.get_ylim()[1] * (1.1 + 0.08 * figure.guide(x)), color=GREY)
    if figure.has_points:
        axes.set(xticks=figure.ticks or sorted(set(curves["x"])), ylim=(0, None))
    caption = f"{figure.caption} Each line is the mean over subjects, with its 95% confidence band."
    if len(groups) > _MAX_GROUPS:
        caption += f" Only the first {_MAX_GROUPS} groups are drawn, and {figure.file} has them all."
    return Drawing(axes, figure.name, caption)


def _add_remarks(section: ReportSection, nights: CohortNights, measured: MeasureSection) -> None:
    told = defaultdict(list)
    for column in filter(None, (own.remarks_column for own in measured.measuring)):
        for name, text in nights.table[["recording", column]].dropna().to_numpy():
            for remark in text.split("; "):
                told[remark].append(name)
    if told:
        remarks = "; ".join(
            f"{remark} ({counted(len(names), 'night')}: {abbreviate(names, 4)})"
            for remark, names in told.items()
        )
        section.add_text(f"Remarks, which nights.csv gives for each night: {remarks}.")


def _findings(nights: CohortNights, measured: MeasureSection) -> Iterator[str]:
    suffix = synthetic_suffix(nights.inputs.synthetic)
    for group, table in list(nights.by_condition.items())[:_MAX_GROUPS]:
        for analysis in measured.analyses:
            if text := " ".join(analysis.findings(table, nights.measures, group_suffix(group) + suffix)):
                yield text


def _add_measures(
    section: ReportSection, nights: CohortNights, table1: Table1, measured: MeasureSection
) -> None:
    first = measured.measuring[0]
    names = {measure.name for measure in measured.measures}
    sentences = (
        text
        for own in measured.measuring
        for text in (*own.methods(list(measured.channels)), *own.methods_of(names))
    )
    section.describe(Topic.MEASURES, *dict.fromkeys(sentences))
    channels = abbreviate(f"{name} ({counted(count, 'night')})" for name, count in measured.channels.items())
    origin = [first.introduction, f"The main channel is {channels}." if channels else ""]
    section.add_text(" ".join(filter(None, [*origin, "The store's table measures/ has every value."])))
    if len(measured.channels) > 1 and first.channel_advice:
        text = f"The nights do not all have the same channel. {first.channel_advice}"
        if first.channel_column in nights.table:
            usual, used = next(iter(measured.channels)), nights.table[first.channel_column]
            others = nights.table.loc[used.notna() & (used != usual), "recording"]
            text += f" These nights do not have {usual}: {abbreviate(others)}."
        section.add_caution(text)
    shown = [
        own.name for own in measured.measures if own.name not in measured.further or own in nights.outcomes
    ]
    show_table1(section, table1, shown, measured.title)
    _add_remarks(section, nights, measured)
    if hidden := len(measured.measures) - len(shown):
        section.add_text(
            f"table1.csv and nights.csv also have {counted(hidden, 'measure')} of further channels and "
            "stages."
        )


def _add_declared(section: ReportSection, nights: CohortNights, measured: MeasureSection) -> None:
    pairs = [(analysis, figure) for analysis in measured.analyses for figure in analysis.figures()]
    pairs.sort(key=lambda pair: in_order(measured.analyses, pair[0], pair[1].also_needs))
    figures = {figure.name: figure for _, figure in pairs}
    curves = _mean_curves(nights, list(figures.values()))
    for file, rows in curves.groupby(curves["curve"].map(lambda name: figures[name].file)):
        section.save(file, rows)
    for name, rows in curves.groupby("curve", sort=False):
        section.draw(
            _mean_curve,
            figures[name],
            rows,
            synthetic_title(nights.inputs.synthetic and len(nights.groups) == 1),
        )
    for analysis in measured.analyses if nights.groups else ():
        for summary in analysis.summary(nights.groups, nights.measures):
            if isinstance(summary, Caution):
                section.add_caution(summary.text)
            elif isinstance(summary, PairedPoints):
                section.draw(_paired_points, summary)
            else:
                section.add_table(*summary)


def of_analyses(nights: CohortNights, table1: Table1) -> Iterator[ReportSection]:
    for measured in nights.sections:
        yield (section := ReportSection(title=measured.title))
        if measured.measures:
            _add_measures(section, nights, table1, measured)
        _add_declared(section, nights, measured)
        if findings := list(_findings(nights, measured)):
            section.findings, section.place = findings, PageOrder.MAIN_MEASURES
        if any(SPECTRA in analysis.tables for analysis in measured.analyses):
            section.describe(Topic.MEASURES, nights.recorders.filters_in_words)
            yield spectra_section(nights)
