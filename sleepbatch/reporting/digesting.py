"""Work out all that the report shows of one night alone: its digest, and its pictures."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from sleepbatch.night.night import Night
from sleepbatch.reporting.digests import verdict_text
from sleepbatch.reporting.inputs import JobInputs, NightTables
from sleepbatch.reporting.nights.viewer import NightPictures
from sleepbatch.reporting.nights.views import night_view, review_rows

Row = dict[str, Any]


def _measure_rows(inputs: JobInputs, tables: NightTables) -> Iterator[Row]:
    for analysis in inputs.measurements:
        if measured := tables.measured.get(analysis.name):
            asked_for = {name: key for key, name in measured.channels.items()}
            asked_for[""] = analysis.channel_names[0]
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


def digest_of(
    inputs: JobInputs, night: Night, tables: NightTables, *, embeds_pictures: bool
) -> tuple[Row, dict[str, bytes]]:
    """Return the night's row of `DIGEST`, and its pictures by their paths inside report/."""
    view, pictures = night_view(inputs, night, tables), NightPictures(embeds=embeds_pictures)
    has_curves = any(measured.curves for measured in tables.measured.values())
    is_shown = bool(night.staging.periods or tables.bad_signal or has_curves)
    row: Row = {
        "recording": night.recording,
        "events": night.events_in_use.rows,
        "measures": list(_measure_rows(inputs, tables)),
        "spectra": list(_spectra_rows(tables)),
        "curves": [
            (figure.name, *curve)
            for analysis in inputs.measurements
            for figure in analysis.figures()
            if (curve := tables.curve(analysis.name, figure.name))
        ],
        "review": review_rows(inputs, night, tables),
        "verdict": verdict_text(view.verdict) if view.verdict else None,
        "viewer": json.dumps(pictures.night(view)) if is_shown else None,
    }
    row["pictures"] = [(path, len(content)) for path, content in pictures.files.items()]
    return row, pictures.files
