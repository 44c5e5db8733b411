"""The section that lists each night, with the data for its hypnogram viewer."""

from collections.abc import Iterable

import numpy as np

from sleepbatch.analysis.hypnograms import CohortHypnograms
from sleepbatch.analysis.measures import NIGHT_TABLE_MEASURES, PERIOD_TABLE_MEASURES, Measure
from sleepbatch.analysis.tables import ReportTables
from sleepbatch.errors import counted
from sleepbatch.page.blocks import HypnogramViewer, PageSection, first_column
from sleepbatch.sleep.stages import NO_CLASS, runs

_WINDOW = "{window_start_from} to {window_end_from}"


def _measure_columns(measures: Iterable[Measure]) -> dict[str, str]:
    return {measure.label_with_unit: f"{{{measure.name}:.1f}}" for measure in measures}


def _add_nights_table(section: PageSection, tables: ReportTables) -> None:
    nights = tables.nights
    columns = {
        "Recording": "{recording}",
        "Subject": "{subject}",
        "Age": "{age:g}",
        "Sex": "{sex}",
        **_measure_columns(measure for measure in NIGHT_TABLE_MEASURES if measure.name in nights),
        "Usable signal (%)": "{usable_pct:.1f}",
        "Window": _WINDOW,
        "Flagged because": "{doubts}",
    }
    with_values = {
        heading: template
        for heading, template in columns.items()
        if nights[first_column(template)].notna().any()
    }
    caption = (
        f"Statistics of each night, from the {'predicted' if tables.stages_are_predicted else 'scored'} "
        "stages. "
        "An empty cell means that the value is undefined, such as REM latency in a night without REM."
    )
    section.add_table("nights.csv", caption, nights, with_values)


def _add_periods_table(section: PageSection, tables: ReportTables) -> None:
    section.add_text(
        f"There is more than one night or nap in {counted(tables.cohort.with_several_periods, 'recording')}. "
        "The table above gives the main night of each recording. The table below gives every night and nap."
    )
    columns = {
        "Recording": "{recording}",
        "Period": "{period}",
        "Main night": "{is_main}",
        "Start (s)": "{window_start_s:,.0f}",
        "Window": _WINDOW,
        **_measure_columns(PERIOD_TABLE_MEASURES),
    }
    section.add_table("periods.csv", "Nights and naps, in order of time.", tables.periods, columns)


def _add_review_table(section: PageSection, tables: ReportTables) -> None:
    columns = {
        "Recording": "{recording}",
        "Epoch": "{epoch}",
        "Predicted": "{predicted}",
        "Confidence": "{confidence:.2f}",
        "Second choice": "{runner_up}",
    }
    caption = (
        f"Epochs to review: the {tables.methods.review_share:.0%} of each night for which the model is "
        "least confident."
    )
    section.add_table("review.csv", caption, tables.review, columns)


def nights_section(tables: ReportTables) -> PageSection:
    section = PageSection("Each night")
    flagged = tables.cohort.flagged
    if flagged:
        if flagged == 1:
            finding = "1 night was flagged for review. It is included in all results."
        else:
            finding = f"{flagged:,} nights were flagged for review. They are included in all results."
        section.findings.append(finding)
        section.add_text(f"{finding} The last column of the table gives the reason.")
    if tables.hypnograms.recordings:
        section.blocks.append(HypnogramViewer())
    _add_nights_table(section, tables)
    if tables.cohort.with_several_periods:
        _add_periods_table(section, tables)
    _add_review_table(section, tables)
    return section


def _run_length_code(classes: np.ndarray) -> str:
    """Write each run as a letter and a length. Class 0 is "a", class 1 is "b", and no class is "z"."""
    parts = []
    for start, stop in zip(*runs(classes), strict=True):
        letter = "z" if classes[start] == NO_CLASS else chr(ord("a") + int(classes[start]))
        parts.append(f"{letter}{stop - start}")
    return "".join(parts)


def viewer_data(hypnograms: CohortHypnograms) -> dict[str, object]:
    """Return the hypnograms in the compact form that assets/page.js reads."""
    nights = []
    for recording in hypnograms.recordings:
        night: dict[str, object] = {"name": recording.recording, "window": recording.main_night}
        if recording.scored is not None:
            night["scored"] = _run_length_code(recording.scored)
        if recording.predicted is not None:
            night["predicted"] = _run_length_code(recording.predicted)
        nights.append(night)
    return {"nights": nights, "scored": hypnograms.scored_classes, "predicted": hypnograms.predicted_classes}
