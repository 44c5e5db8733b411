"""The recordings table: the row and the warnings of each recording."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from sleepbatch.errors import Notice, about
from sleepbatch.night.channels import channel_name, montage_of
from sleepbatch.night.hypnograms import lights_of
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.sources.entry import Entry, covariates_of
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.schemas import RECORDINGS


class Listing(NamedTuple):
    rows: list[dict[str, object]]
    """The rows of the recordings table, without the covariates."""
    warnings: list[Notice]
    """Each concerns one recording."""


def _conversion_of(recordings: RecordingsView, name: str) -> Conversion:
    """A recording that is not converted yet gets an empty one."""
    return recordings.receipts[name].conversion if name in recordings.receipts else Conversion(keys={})


def _lights_warnings(entry: Entry, conversion: Conversion) -> list[Notice]:
    lights, after_pause = lights_of(entry, conversion)
    warnings = [
        Notice("lights_without_start", f"Its lights-{state} is a clock time, but it has no start time.")
        for state in entry.lights
        if state not in lights and state not in after_pause
    ]
    warnings += [
        Notice(
            "lights_after_pause",
            f"Its lights-{state} in the table is a clock time after a pause of unknown length, so it is not "
            f"used, and the night's window is found without it. Give it in seconds of signal, as "
            f"lights_{state}_s.",
        )
        for state in after_pause
    ]
    if lights.get("off", 0) > (conversion.duration_s or math.inf):
        warnings.append(
            Notice(
                "lights_after_end",
                "Its lights-off is after its end, and is not used. Give times on a 24-hour clock.",
            )
        )
    return warnings


def _warnings_of(recordings: RecordingsView, entry: Entry) -> list[Notice]:
    conversion, analyses = _conversion_of(recordings, entry.recording), recordings.analyses
    if conversion.error or entry.recording not in recordings.receipts:
        return conversion.warnings
    montage, warnings = montage_of(conversion.channels), list(conversion.warnings)
    results = recordings.results(entry.recording)
    unneeded = analyses.names_in("features") if recordings.is_home_test(entry.recording) else []
    for analysis in analyses.members if montage else []:
        if analysis.name in unneeded:
            continue
        # An analysis without any channel has no result, and its warning says why.
        if analysis.name in results or analysis.name not in recordings.reasons[entry.recording]:
            warnings += analyses.choice(analysis, montage).warnings
    warnings += [notice for result in results.values() for notice in result.warnings]
    return list(dict.fromkeys([*warnings, *_lights_warnings(entry, conversion)]))


def _status(recordings: RecordingsView, name: str) -> str:
    if name in recordings.failures:
        return "failed"
    if name in recordings.failed_analyses:
        return "partial"
    return "ok" if name in recordings.receipts else "pending"


def _row_of(recordings: RecordingsView, entry: Entry, warnings: Sequence[Notice]) -> dict[str, object]:
    receipt, conversion = (
        recordings.receipts.get(entry.recording),
        _conversion_of(recordings, entry.recording),
    )
    lights = lights_of(entry, conversion).times
    used = receipt.channels_used if receipt else {}
    channels = [f"{role} = {channel_name(labels)}" for role, labels in used.items()]
    return {
        "recording": entry.recording,
        "subject": entry.subject,
        "original_recording": entry.original_recording,
        "original_subject": entry.original_subject,
        "checksum": conversion.checksum,
        "start_date": conversion.start_date,
        "start_clock_s": conversion.start_clock_s,
        "duration_s": conversion.duration_s,
        "stretches": conversion.stretches,
        "status": _status(recordings, entry.recording),
        "error": recordings.errors.get(entry.recording),
        "warnings": [warning.text for warning in warnings],
        "files": [url.rpartition("/")[2] for url in entry.files],
        "epoch_offset_s": conversion.offset_s,
        "epochs": sum(stop - start for start, stop in conversion.whole),
        "lights_off_s": lights.get("off"),
        "lights_on_s": lights.get("on"),
        "channels_used": "; ".join(channels) or None,
        "usable_pct": recordings.check_of(entry.recording).usable_pct if receipt else None,
        "synthetic": recordings.setup.is_synthetic,
    }


def listing_of(recordings: RecordingsView) -> Listing:
    listing = Listing([], [])
    for name, entry in recordings.entries.items():
        warnings = _warnings_of(recordings, entry)
        listing.rows.append(_row_of(recordings, entry, warnings))
        listing.warnings.extend(about(name, warnings))
    return listing


def recordings_table(listing: Listing, entries: Sequence[Entry]) -> pa.Table:
    table = pa.Table.from_pylist(listing.rows, RECORDINGS.schema())
    for name, values in covariates_of(entries, RECORDINGS.columns).items():
        table = table.append_column(name, pa.array(values))
    return table
