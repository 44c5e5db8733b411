"""What a file or folder holds, and what is wrong with it."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepbatch.commands.starter import write_starter
from sleepbatch.errors import InputError, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.loading import idle_roles
from sleepbatch.job.settings import Job, Reading
from sleepbatch.sleep.events import Mark
from sleepbatch.sleep.stages import EPOCH_S, stage_counts
from sleepbatch.sources.channels import Offered, empty_role_warnings, microvolts_per, pick_channels
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.edf import whole_records
from sleepbatch.sources.edf_header import Signal, read_header
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import read_features
from sleepbatch.sources.names import EDF_NAME
from sleepbatch.sources.night import Night, open_night, place_scorings, reading_for
from sleepbatch.sources.parts import promised_channels
from sleepbatch.sources.scoring.formats import ReadScoring, read_scoring
from sleepbatch.sources.scoring.model import Timeline
from sleepbatch.text import without_names

# Beyond this, looking through a signal file for annotations would take more than seconds.
_SCAN_BYTES = 2**31
_MOST_PLACES = 5
_MOST_WORDS_IN_A_NAME = 3
Summary = dict[str, Any]


def _channels(signals: Sequence[Signal]) -> list[Summary]:
    return [{"label": signal.label, "rate": float(signal.rate), "unit": signal.unit} for signal in signals]


def _strict_verdict(file: Location) -> str:
    """Whether pyedflib, which follows the standard to the letter, opens the file."""
    if not file.is_local or file.name.lower().endswith(".gz"):
        return "not checked: it needs a local, unpacked file"
    import pyedflib

    try:
        pyedflib.EdfReader(file.url, annotations_mode=pyedflib.DO_NOT_READ_ANNOTATIONS).close()
    except (OSError, ValueError, UnicodeError) as error:
        return "refused by pyedflib: " + str(error).removeprefix(f"{file.url}: ")
    return "accepted by pyedflib"


def _left_out(read: ReadScoring) -> Iterator[Summary]:
    """The rows that stay out of the store. A name that may need a family is shown whole."""
    by_label: dict[str, list[Mark]] = {}
    for mark in read.events.left_out:
        by_label.setdefault(mark.label, []).append(mark)
    for label, marks in by_label.items():
        recurs = sum(mark.duration > 0 for mark in marks) > 2
        is_name = (recurs or label in read.events.doubtful) and len(label.split()) <= _MOST_WORDS_IN_A_NAME
        yield {
            "file": read.scoring.name,
            "text": label[:100] if is_name else without_names(label[:100]),
            "rows": len(marks),
            "places": [f"line {m.line}" if m.line else f"at {m.onset:g} s" for m in marks[:_MOST_PLACES]],
            "withholds_ahi": label in read.events.doubtful,
        }


def _of_night(night: Night) -> Summary:
    return {
        "duration_s": night.duration_s,
        "stage_counts": stage_counts(night.hypnogram),
        "events": dict(Counter(event.type for event in night.events)),
        "event_families": night.event_families,
        "left_out": [row for read in night.files_read for row in _left_out(read)],
        "lights_s": {state: float(onset) for state, onset in night.lights.items()},
        "other_scorers": list(night.other_scorers),
        "warnings": list(dict.fromkeys(night.warnings)),
    }


def _from_headers(
    source: Location, entry: Entry, reading: Reading, scratch: Path
) -> tuple[Summary, list[Signal]]:
    """Without reading any signal: gaps and annotations inside the file are not seen."""
    headers, warnings = [], list[str]()
    durations: dict[object, float] = {}
    for file in (source.at(url) for url in entry.signals):
        header, info = read_header(file), file.info()
        headers.append(header)
        warnings += header.warnings
        records = max(header.records, 0)
        if info and not file.name.lower().endswith(".gz"):
            records = whole_records(
                header, info.size, file.name, reading_for(entry, reading).allow_truncated, warnings
            )
        durations[header.start_date, header.start_clock_s] = float(records * header.record_s)
    if any(header.annotation_spans for header in headers) or len(durations) > 1:
        warnings.append("Only the header was read, so gaps and annotations are not shown.")
    is_one_stretch = len(durations) == 1 and not headers[0].discontinuous
    duration_s = sum(durations.values())
    timeline = Timeline(
        headers[0].start_date, headers[0].start_clock_s, duration_s if is_one_stretch else None
    )
    summary = _of_night(place_scorings(source, entry, reading, scratch, timeline, None))
    return summary | {
        "duration_s": duration_s,
        "warnings": warnings + summary["warnings"],
    }, promised_channels(headers)


def _events_alone(read: ReadScoring) -> Summary:
    return {
        "duration_s": None,
        "stage_counts": {},
        "events": dict(Counter(event.type for event in read.events.events)),
        "event_families": read.events.families,
        "left_out": list(_left_out(read)),
        "warnings": [*read.scoring.warnings, f"{read.scoring.name} holds events but no stage."],
    }


def _recording(
    source: Location, entry: Entry, reading: Reading, scratch: Path, *, read_signals: bool
) -> tuple[Summary, list[Signal]]:
    if entry.table_parts:
        table = read_features(source, entry, reading)
        counts = stage_counts(table.hypnogram[table.epochs])
        return {
            "duration_s": float(EPOCH_S * len(table.hypnogram)),
            "stage_counts": counts,
            "warnings": [],
        }, []
    if entry.signals and not read_signals:
        return _from_headers(source, entry, reading, scratch)
    if not entry.signals and len(entry.scorings) == 1:
        read = read_scoring(source.at(entry.scorings[0]), reading_for(entry, reading), Timeline(), scratch)
        if read.scoring.marks and not read.scoring.spans:
            return _events_alone(read), []
    night = open_night(source, entry, reading, scratch)
    summary = _of_night(night)
    summary["gaps"] = len(night.signals.stretches) - 1 if night.signals else 0
    if summary["gaps"]:
        summary["warnings"].append("The signal has gaps.")
    if night.signals:
        summary["identity"] = " ".join(file.checksums()[1] for file in night.signals.files)
        if not night.signals.whole_epochs(night.offset_s):
            summary["warnings"].append("The signal has no whole epoch of 30 s.")
    return summary, night.signals.channels if night.signals else []


def _roles(recording: str, signals: Sequence[Signal], job: Job, warnings: list[str]) -> dict[str, str]:
    offered = [
        Offered(signal.label, float(signal.rate), signal.unit, signal.calibrated) for signal in signals
    ]
    roles = {role: job.channels[role] for role in job.roles}
    warnings += empty_role_warnings(offered, roles)
    try:
        picks = pick_channels(recording, offered, roles)
    except InputError as error:
        warnings.append(str(error))
        return {}
    units = {channel.label: channel.unit for channel in offered}
    for role, pick in picks.items():
        if roles[role].kind != "other" and microvolts_per(roles[role].unit or units[pick.labels[0]]) is None:
            warnings.append(
                f"{pick.name} has no known unit of voltage. If you know it, set channels.{role}.unit."
            )
    return {role: pick.name for role, pick in picks.items()}


def _described(cohort: Cohort, entry: Entry, job: Job, *, read_signals: bool) -> Summary:
    names = {
        "recording": entry.recording,
        "subject": entry.subject,
        "files": [url.rpartition("/")[2] for url in entry.files],
    }
    with tempfile.TemporaryDirectory() as scratch:
        try:
            summary, signals = _recording(
                cohort.source, entry, job.source.reading(), Path(scratch), read_signals=read_signals
            )
        except InputError as error:
            return names | {"error": str(error)}
        except FileNotFoundError as error:
            return names | {"error": f"{error} is not there. Restore it, or correct its path."}
    if entry.other_scorers and not job.source.scorer:
        summary["warnings"].append(
            f"It has other scorers ({abbreviate(entry.other_scorers)}). Name the one to use with source.scorer."
        )
    if signals:
        summary["roles"] = _roles(entry.recording, signals, job, summary["warnings"])
    return names | {"channels": _channels(signals)} | summary


def _compare(recordings: Sequence[Summary]) -> None:
    """Add the problems that show only beside the other recordings."""
    first_with: dict[str, str] = {}
    some_are_scored = any(recording.get("stage_counts") for recording in recordings)
    for recording in (recording for recording in recordings if "error" not in recording):
        identity = recording.pop("identity", None)
        if identity and first_with.setdefault(identity, recording["recording"]) != recording["recording"]:
            recording["warnings"].append(
                f"It has the same signal as {first_with[identity]}. Remove one of them."
            )
        if some_are_scored and not recording["stage_counts"]:
            recording["warnings"].append("It has no scored stages, although other recordings have.")


def _one_file(place: Location, cohort: Cohort, job: Job) -> Summary:
    entry = cohort.entries[0]
    if place.url not in entry.signals:
        entry = replace(entry, signals=[], scorings=[place.url], other_scorers={})
    summary = _described(cohort, entry, job, read_signals=True)
    if "error" in summary:
        raise InputError(summary["error"])
    summary.pop("identity", None)
    summary["warnings"] += cohort.problems() + idle_roles(job)
    return summary | ({"conformance": _strict_verdict(place)} if EDF_NAME.search(place.name) else {})


def inspect(place: Location, job: Job, starter: Location | None) -> Summary:
    cohort = discover(place, job.source, ask=False)
    if place.info() and cohort.layout not in ("manifest", "feature table") and starter is None:
        return _one_file(place, cohort, job)
    sizes = sum(
        int(cohort.stamps[url].partition(":")[0].replace("missing", "0"))
        for e in cohort.entries
        for url in e.signals
    )
    read_signals = place.is_local and sizes < _SCAN_BYTES
    with ThreadPoolExecutor(2 if place.is_local else 16) as pool:
        recordings = list(
            pool.map(lambda entry: _described(cohort, entry, job, read_signals=read_signals), cohort.entries)
        )
    _compare(recordings)
    for entry, recording in zip(cohort.entries, recordings, strict=True):
        if edfs := [url for url in entry.files if EDF_NAME.search(url) and "error" not in recording]:
            recording["conformance"] = _strict_verdict(place.at(edfs[0]))
    channels = Counter(
        tuple(channel.values()) for recording in recordings for channel in recording.get("channels", [])
    )
    picks = [recording.get("roles", {}) for recording in recordings]
    return {
        "layout": cohort.layout,
        "grouping": cohort.grouping,
        "subjects": len({entry.subject for entry in cohort.entries}),
        "channels": [
            {"label": label, "rate": rate, "unit": unit, "recordings": n}
            for (label, rate, unit), n in channels.items()
        ],
        "duration_s": sum(recording.get("duration_s") or 0 for recording in recordings),
        "stage_counts": dict(
            sum((Counter(recording.get("stage_counts")) for recording in recordings), Counter())
        ),
        "unpaired": cohort.unpaired,
        "not_read": cohort.unread,
        "notes": cohort.notes,
        "warnings": cohort.problems() + idle_roles(job),
        "recordings": recordings,
        "written": write_starter(cohort, picks, starter) if starter else [],
    }
