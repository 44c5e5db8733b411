"""The sections on what the analyses have measured. Each gets a plain one, and some have figures too."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.analyses.presentation import Caution, MeanCurve, PairedPoints
from sleepbatch.errors import abbreviate, counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.nights.measured import MeasureSection
from sleepbatch.reporting.plots import GREY, STAGE_COLOURS, add_legend, colour, new_axes, scatter
from sleepbatch.reporting.section import PageSection, synthetic_suffix, synthetic_title
from sleepbatch.reporting.sections.cohort import add_summary_table
from sleepbatch.store.schemas import SPECTRA

_MAX_FIGURES = 12
_MAX_GROUPS = 6


def spectra_section(tables: ReportTables) -> PageSection:
    section = PageSection("Spectra")
    if tables.spectra.empty:
        return section
    groups = list(tables.spectra.groupby("group"))
    for group, spectra in groups[:_MAX_FIGURES]:
        axes = new_axes("Frequency (Hz)", "Power density (dB)")
        for stage, spectrum in spectra.groupby("stage", sort=False):
            axes.plot(
                spectrum["hz"], spectrum["db"], color=STAGE_COLOURS[stage.partition("+")[0]], label=stage
            )
        add_legend(axes)
        caption = (
            f"Mean spectrum of each stage{synthetic_suffix(tables)}: {group}. It is based on "
            f"{counted(spectra['subjects'].max(), 'subject')}, and on the clean epochs of each night's "
            "window."
        )
        section.add_figure(axes, f"spectrum {group}", caption)
    if len(groups) > _MAX_FIGURES:
        section.add_text(
            f"Only the first {_MAX_FIGURES} spectra are drawn. The file spectra.csv has them all."
        )
    return section


def _add_paired_points(section: PageSection, points: PairedPoints) -> None:
    axes = new_axes(points.x, points.y)
    for index, (label, pairs) in enumerate(points.series.items()):
        scatter(axes, pairs[:, 0], pairs[:, 1], index, label)
    add_legend(axes)
    top = 1.05 * max(5, *(pairs.max() for pairs in points.series.values()))
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    axes.set(xlim=(0, top), ylim=(0, top))
    section.add_figure(axes, points.name, points.caption)


def _add_mean_curve(section: PageSection, figure: MeanCurve, curves: pd.DataFrame, title: str) -> None:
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
    section.add_figure(axes, figure.name, caption)


def _add_measures(section: PageSection, tables: ReportTables, measured: MeasureSection) -> None:
    first = measured.measuring[0]
    channels = abbreviate(f"{name} ({counted(count, 'night')})" for name, count in measured.channels.items())
    origin = [first.introduction, f"The main channel is {channels}." if channels else ""]
    section.add_text(" ".join(filter(None, [*origin, "The store's table measures/ has every value."])))
    if len(measured.channels) > 1 and first.channel_advice:
        section.add_caution(f"The nights do not all have the same channel. {first.channel_advice}")
    shown = [own for own in measured.measures if own.name not in measured.further or own in tables.outcomes]
    add_summary_table(section, tables, shown, measured.title)
    texts = (
        text
        for own in measured.measuring
        if own.remarks_column
        for text in tables.nights[own.remarks_column].dropna()
    )
    if told := Counter(remark for text in texts for remark in text.split("; ")):
        remarks = "; ".join(f"{remark} ({counted(count, 'night')})" for remark, count in told.items())
        section.add_text(f"Remarks, which nights.csv gives for each night: {remarks}.")
    if hidden := len(measured.measures) - len(shown):
        section.add_text(
            f"table1.csv and nights.csv also have {counted(hidden, 'measure')} of further channels and "
            "stages."
        )


def measure_sections(tables: ReportTables) -> Iterator[PageSection]:
    for measured in tables.measure_sections:
        yield (section := PageSection(measured.title))
        if measured.measures:
            _add_measures(section, tables, measured)
        for figure in measured.figures:
            if len(curves := tables.curves[tables.curves["curve"] == figure.name]):
                _add_mean_curve(
                    section, figure, curves, synthetic_title(tables) if len(tables.cohort.groups) == 1 else ""
                )
        for summary in tables.summaries[measured.title]:
            if isinstance(summary, Caution):
                section.add_caution(summary.text)
            elif isinstance(summary, PairedPoints):
                _add_paired_points(section, summary)
            else:
                section.add_table(*summary)
        if any(SPECTRA in analysis.tables for analysis in measured.analyses):
            yield spectra_section(tables)
