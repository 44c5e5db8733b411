"""Work out all that the report shows of one night alone: its digest, and its pictures."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.night.channels import channel_name
from sleepbatch.night.night import Night
from sleepbatch.reporting.digests import verdict_text
from sleepbatch.reporting.electrode_digests import electrode_digest
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.reporting.nights.viewer import NightPictures
from sleepbatch.reporting.nights.views import night_view, review_rows
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.store.receipts import with_reference
from sleepbatch.store.schemas import MEASURES, SPECTRA

Row = dict[str, Any]


def _measure_rows(analysis: Measurement, night: Night, is_wanted: pc.Expression) -> Iterator[Row]:
    """Those of the channels that the job names. Any others are only in the maps."""
    asked_for = {channel_name(labels): key for key, labels in night.used[analysis.name].channels.items()}
    if analysis.mapped():
        asked_for = {name: key for name, key in asked_for.items() if key in analysis.channel_names}
        is_wanted &= pc.field("channel").isin(pa.array(asked_for, pa.string()))
    asked_for[""] = analysis.channel_names[0]
    for row in night.table_of(analysis.name, MEASURES).filter(is_wanted).to_pylist():
        yield row | {"analysis": analysis.name, "asked": asked_for.get(row["channel"])}


def _shown_rows(inputs: JobInputs, analysis: Measurement, night: Night, *, of_parts: bool) -> Iterator[Row]:
    """Those of the stages that the report shows. A user's function chooses its own, and each is a column."""
    if of_parts and not inputs.job.measure.parts:
        return iter(())
    is_wanted = pc.field("part").is_valid() if of_parts else pc.field("part").is_null()
    if analysis.measures():
        stages = [analysis.main_stage, WHOLE_WINDOW, *inputs.job.report.measure_stages]
        is_wanted &= pc.field("stage").isin(stages if of_parts else [*stages, SLEEP])
    return _measure_rows(analysis, night, is_wanted)


def _spectra_rows(analysis: Measurement, night: Night) -> Iterator[Row]:
    channel = analysis.main_channel(night)
    is_main = pc.field("channel").is_null() | (pc.field("channel") == channel)
    rows = night.table_of(analysis.name, SPECTRA).filter(is_main)
    channel = with_reference(channel, night.used[analysis.name].reference)
    stages, hz, decibels = (rows[name].to_numpy() for name in ("stage", "hz", "db"))
    for stage in dict.fromkeys(stages):
        yield {"channel": channel, "stage": stage, "hz": hz[stages == stage], "db": decibels[stages == stage]}


def digest_of(inputs: JobInputs, night: Night, *, embeds_pictures: bool) -> tuple[Row, dict[str, bytes]]:
    """Return the night's row of `DIGEST`, and its pictures by their paths inside report/."""
    view, pictures = night_view(inputs, night), NightPictures(embeds=embeds_pictures)
    measured = [analysis for analysis in inputs.measurements if analysis.name in night.used]
    is_shown = bool(night.staging.periods or night.bad_signal or any(night.curves.values()))
    row: Row = {
        "recording": night.recording,
        "events": night.events_in_use.rows,
        "measures": [
            row for analysis in measured for row in _shown_rows(inputs, analysis, night, of_parts=False)
        ],
        "parts": [
            row for analysis in measured for row in _shown_rows(inputs, analysis, night, of_parts=True)
        ],
        **electrode_digest(inputs, night),
        "spectra": [row for analysis in measured for row in _spectra_rows(analysis, night)],
        "curves": [
            (figure.name, *curve)
            for analysis in inputs.measurements
            for figure in analysis.figures()
            if (curve := analysis.main_curve(night, figure.name))
        ],
        "review": review_rows(inputs, night),
        "verdict": verdict_text(view.verdict) if view.verdict else None,
        "viewer": json.dumps(pictures.night(view)) if is_shown else None,
    }
    row["pictures"] = [(path, len(content)) for path, content in pictures.files.items()]
    return row, pictures.files
