"""The sections on what the analyses have measured. Each gets a plain one, and some have figures too."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sleepbatch.errors import abbreviate, counted
from sleepbatch.reporting.page.blocks import PageSection, synthetic_suffix, synthetic_title
from sleepbatch.reporting.page.overview import add_summary_table
from sleepbatch.reporting.page.plots import GREY, STAGE_COLOURS, add_legend, colour, new_axes, scatter
from sleepbatch.reporting.tables.assembly import ReportTables
from sleepbatch.reporting.tables.nights.measured import MeasureSection

_MAX_FIGURES = 12
_MAX_GROUPS = 6
# For each curve: the labels of its axes, and its caption.
_FIGURES = {
    "average_spindle": ("Time from the deepest trough (s)", "EEG (µV)", "The average spindle, unfiltered."),
    "average_slow_wave": ("Time from the trough (s)", "EEG (µV)", "The average slow wave, unfiltered."),
    **{
        f"{kind}_coupling_phases": (
            "Phase of the slow wave (°)",
            f"Coupled {kind} spindles (%)",
            f"The phase of the slow wave at the peaks of coupled {kind} spindles, in bins of 20°. "
            "The grey line shows the wave, with its peak at 0°.",
        )
        for kind in ("slow", "fast")
    },
    "slow_wave_activity": ("Sleep cycle", "Slow-wave activity (µV²)", "Slow-wave activity by sleep cycle."),
}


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


def _add_odi_figure(section: PageSection, tables: ReportTables) -> None:
    pairs, rho = tables.breathing.against_ahi, tables.breathing.rho
    axes = new_axes("Scored AHI (/h)", "Detected ODI (/h)")
    for index, points in enumerate((3, 4)):
        scatter(axes, pairs["ahi"], pairs[f"odi{points}"], index, f"ODI {points}%")
    add_legend(axes)
    top = 1.05 * max(pairs[["ahi", "odi3"]].to_numpy().max(), 5)
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    axes.set(xlim=(0, top), ylim=(0, top))
    caption = (
        "The detected ODI against the scored AHI. Each point is one night. On the line, the two are equal."
    )
    if not math.isnan(rho):
        caption += f" Over subjects, Spearman's rho of the AHI and the ODI at 3% is {rho:.2f}."
    section.add_figure(axes, "odi against ahi", caption)


def add_breathing(section: PageSection, tables: ReportTables) -> None:
    breathing = tables.breathing
    if breathing.nights_without_stages:
        section.add_caution(
            f"There are no sleep stages for {counted(breathing.nights_without_stages, 'night')}. "
            "Their oximetry "
            "covers wake too, which usually lowers the ODI, so it is not pooled with that of staged nights. "
            "In nights.csv, oximetry_during marks them."
        )
    if breathing.nights_with_loose_hypopneas:
        section.add_caution(
            f"In {counted(breathing.nights_with_loose_hypopneas, 'night')}, over a fifth of the AHI is "
            "hypopneas without a desaturation of 3 points or a scored arousal. Some cohorts, such as SHHS, "
            "mark hypopneas without any criterion. So ahi counts all that was marked, and the classes of "
            "severity use ahi3."
        )
    if len(breathing.against_ahi):
        _add_odi_figure(section, tables)
    columns = {"Group": "{group}"} if len(tables.cohort.groups) > 1 else {}
    columns |= {"Index": "{label}", "Class": "{severity}", "Subjects (%)": "{subjects} ({percent:.0f})"}
    caption = (
        "The usual severity classes, by the mean of each subject's nights. The AHI is classed by the rule "
        "of 3% or an arousal, and only without desaturations by all scored events. Subjects under 18 have "
        "the children's limits."
    )
    section.add_table("severity.csv", caption, breathing.severity, columns)


def _draw_curves(axes: Axes, name: str, curves: pd.DataFrame) -> None:
    for index, (group, curve) in enumerate(list(curves.groupby("group", sort=False))[:_MAX_GROUPS]):
        marker = "" if name.startswith("average") else "o"
        axes.plot(
            curve["x"],
            curve["mean"],
            color=colour(index),
            marker=marker,
            markersize=3,
            linewidth=1.2,
            label=group,
        )
        axes.fill_between(
            curve["x"], curve["low"], curve["high"], color=colour(index), alpha=0.15, linewidth=0
        )
    add_legend(axes)
    if name.endswith("coupling_phases"):
        degrees, top = np.linspace(-180, 180, 73), axes.get_ylim()[1]
        axes.plot(degrees, top * (1.1 + 0.08 * np.cos(np.radians(degrees))), color=GREY)
        axes.set(xticks=range(-180, 181, 90), ylim=(0, None))
    elif name == "slow_wave_activity":
        axes.set(xticks=sorted(set(curves["x"])), ylim=(0, None))


def _add_eeg_figures(section: PageSection, tables: ReportTables) -> None:
    for name, curves in tables.eeg_curves.groupby("curve", sort=False):
        x_label, y_label, caption = _FIGURES[name]
        axes = new_axes(
            x_label, y_label, title=synthetic_title(tables) if len(tables.cohort.groups) == 1 else ""
        )
        _draw_curves(axes, name, curves)
        caption += " Each line is the mean over subjects, with its 95% confidence band."
        if curves["group"].nunique() > _MAX_GROUPS:
            caption += f" Only the first {_MAX_GROUPS} groups are drawn, and eeg_curves.csv has them all."
        section.add_figure(axes, name, caption)


_FURTHER_BLOCKS = {"Sleep EEG": _add_eeg_figures, "Breathing": add_breathing}


def _add_measures(section: PageSection, tables: ReportTables, measured: MeasureSection) -> None:
    channels = abbreviate(f"{name} ({counted(count, 'night')})" for name, count in measured.channels.items())
    origin = [measured.introduction, f"The main channel is {channels}." if channels else ""]
    section.add_text(" ".join(filter(None, [*origin, "The store's table measures/ has every value."])))
    if len(measured.channels) > 1 and measured.channel_advice:
        section.add_caution(f"The nights do not all have the same channel. {measured.channel_advice}")
    shown = [
        measure
        for measure in measured.measures
        if measure.name not in measured.further or measure in tables.outcomes
    ]
    add_summary_table(section, tables, shown, measured.title)
    if measured.remarks:
        remarks = "; ".join(
            f"{remark} ({counted(count, 'night')})" for remark, count in measured.remarks.items()
        )
        section.add_text(f"Remarks, which nights.csv gives for each night: {remarks}.")
    if hidden := len(measured.measures) - len(shown):
        section.add_text(
            f"table1.csv and nights.csv also have {counted(hidden, 'measure')} of further channels and "
            "stages."
        )


def measure_sections(tables: ReportTables) -> list[PageSection]:
    sections = {measured.title: PageSection(measured.title) for measured in tables.measure_sections}
    for measured in tables.measure_sections:
        _add_measures(sections[measured.title], tables, measured)
    for title, add in _FURTHER_BLOCKS.items():
        add(sections.setdefault(title, PageSection(title)), tables)
    ordered = sorted(sections.values(), key=lambda section: section.title != "Sleep EEG")
    return [ordered[0], spectra_section(tables), *ordered[1:]]
