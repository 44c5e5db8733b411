"""Work out all that the report shows of one night alone: its digest, and its pictures."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from sleepbatch.reporting.page.nights.viewer import NightPictures
from sleepbatch.reporting.tables.digests import AVERAGE_CURVES, verdict_text
from sleepbatch.reporting.tables.inputs import JobInputs, NightTables, RecordingInputs
from sleepbatch.reporting.tables.nights.recording import StagedRecording, stage_recording
from sleepbatch.reporting.tables.nights.verdicts import night_verdict
from sleepbatch.reporting.tables.nights.views import NightView, night_view, review_rows

Row = dict[str, Any]


def _measure_rows(inputs: JobInputs, tables: NightTables) -> Iterator[Row]:
    for analysis in inputs.measurements:
        if measured := tables.measured.get(analysis.name):
            asked_for = {name: key for key, name in measured.channels.items()}
            asked_for |= {"": analysis.channel_names[0]} if analysis.measures() else {}
            for row in measured.values.to_pylist():
                yield row | {"analysis": analysis.name, "asked": asked_for.get(row["channel"])}


def _spectra_rows(tables: NightTables) -> Iterator[Row]:
    for measured in tables.measured.values():
        if len(rows := measured.read_spectra()):
            stages, hz, decibels = (rows[name].to_numpy() for name in ("stage", "hz", "db"))
            for stage in dict.fromkeys(stages):
                own = stages == stage
                hz_of_stage = hz[own].astype(np.float64)
                yield {
                    "channel": measured.main_channel,
                    "stage": stage,
                    "hz": hz_of_stage,
                    "db": decibels[own],
                }


def _view(inputs: JobInputs, recording: StagedRecording, tables: NightTables) -> NightView:
    return night_view(inputs, recording, tables, night_verdict(inputs, recording, tables))


def view_of(inputs: JobInputs, recording: RecordingInputs, tables: NightTables) -> NightView:
    return _view(inputs, stage_recording(recording, inputs.job, inputs.primary), tables)


def digest_of(
    inputs: JobInputs, recording: RecordingInputs, tables: NightTables, *, embeds_pictures: bool
) -> tuple[Row, dict[str, bytes]]:
    """Return the night's row of `DIGEST`, and its pictures by their paths inside report/."""
    staged = stage_recording(recording, inputs.job, inputs.primary)
    view, pictures = _view(inputs, staged, tables), NightPictures(embeds=embeds_pictures)
    has_curves = any(measured.curves for measured in tables.measured.values())
    is_shown = bool(staged.periods or tables.bad_signal or has_curves)
    row: Row = {
        "recording": staged.name,
        "events": [tuple(event) for event in recording.events],
        "measures": list(_measure_rows(inputs, tables)),
        "spectra": list(_spectra_rows(tables)),
        "curves": [(name, *found[1]) for name in AVERAGE_CURVES if (found := tables.curve(name))],
        "review": review_rows(inputs, recording, tables),
        "verdict": verdict_text(view.verdict) if view.verdict else None,
        "viewer": json.dumps(pictures.night(view)) if is_shown else None,
    }
    row["pictures"] = [(path, len(content)) for path, content in pictures.files.items()]
    return row, pictures.files
