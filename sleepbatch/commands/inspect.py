"""Find out what a file or folder holds, and list its problems."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

from sleepbatch.commands.starter import write_starter
from sleepbatch.errors import InputError, Notice, Notices, abbreviate
from sleepbatch.files import Location, size_in_stamp
from sleepbatch.job.loading import idle_roles
from sleepbatch.job.settings import Job, Reading
from sleepbatch.results import (
    InspectedChannel,
    InspectedCohort,
    InspectedRecording,
    InspectedWarning,
    LeftOutRows,
)
from sleepbatch.scratch import scratch_folder
from sleepbatch.sleep.events import Mark
from sleepbatch.sleep.signal_kinds import STAGING_KINDS
from sleepbatch.sleep.stages import EPOCH_S, stage_counts
from sleepbatch.sources.channels import (
    Offered,
    Pick,
    empty_role_warnings,
    kinds_of,
    microvolts_per,
    pick_channels,
)
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import read_features
from sleepbatch.sources.names import EDF_NAME
from sleepbatch.sources.night import open_night, place_scorings, reading_for
from sleepbatch.sources.parts import promised_channels
from sleepbatch.sources.scoring.formats import ReadScoring, read_scoring
from sleepbatch.sources.scoring.model import Timeline
from sleepbatch.sources.signal_file import Signal
from sleepbatch.sources.signal_formats import read_header
from sleepbatch.sources.source_night import SourceNight
from sleepbatch.text import without_names

# Searching more signal than this for annotations would take more than a few seconds.
_MAX_BYTES_TO_SCAN = 2**31
_MAX_PLACES_SHOWN = 5
_MAX_WORDS_IN_EVENT_NAME = 3
_MAX_TEXT_LENGTH = 100
_BAD_SHARE_TO_WARN_OF = 0.05


@dataclass
class _Findings:
    """One recording's summary, together with facts that are needed later but are not returned."""

    summary: InspectedRecording
    signals: Sequence[Signal] = ()
    signal_checksum: str | None = None
    """Equal for two copies of one signal. None if the signal was not read."""
    picks: dict[str, Pick] = field(default_factory=dict)
    """The channel that each role will use."""
    night: SourceNight | None = None
    """Set only while its files are open."""

    def warn(self, *warnings: Notice) -> None:
        _add_warnings(self.summary, warnings)


def _as_json(warnings: Iterable[Notice]) -> list[InspectedWarning]:
    return [{"kind": warning.kind, "text": warning.text} for warning in dict.fromkeys(warnings)]


def _add_warnings(summary: InspectedRecording, warnings: Iterable[Notice]) -> InspectedRecording:
    summary.setdefault("warnings", []).extend(_as_json(warnings))
    return summary


def _names_only(entry: Entry) -> InspectedRecording:
    file_names = [url.rpartition("/")[2] for url in entry.files]
    return {"recording": entry.recording, "subject": entry.subject, "files": file_names}


def _strict_reader_verdict(file: Location) -> str:
    """Say whether pyedflib, which follows the EDF standard strictly, opens the file."""
    if not file.is_local or file.name.lower().endswith(".gz"):
        return "not checked: it needs a local, unpacked file"
    import pyedflib

    try:
        pyedflib.EdfReader(file.url, annotations_mode=pyedflib.DO_NOT_READ_ANNOTATIONS).close()
    except (OSError, ValueError, UnicodeError) as error:
        return "refused by pyedflib: " + str(error).removeprefix(f"{file.url}: ")
    return "accepted by pyedflib"


def _left_out_rows(read: ReadScoring) -> Iterator[LeftOutRows]:
    """Group the rows that will not be stored by their text.

    Free text may identify a person, so it is shortened. A text that looks like an event's name is shown in
    full, because the user may need it for source.event_names.
    """
    marks_by_label: dict[str, list[Mark]] = {}
    for mark in read.events.left_out:
        marks_by_label.setdefault(mark.label, []).append(mark)
    for label, marks in marks_by_label.items():
        may_be_breathing = label in read.events.doubtful
        recurs = sum(mark.duration > 0 for mark in marks) > 2
        is_event_name = (recurs or may_be_breathing) and len(label.split()) <= _MAX_WORDS_IN_EVENT_NAME
        text = label[:_MAX_TEXT_LENGTH]
        yield {
            "file": read.scoring.name,
            "text": text if is_event_name else without_names(text),
            "rows": len(marks),
            "places": [
                f"line {mark.line}" if mark.line else f"at {mark.onset:g} s"
                for mark in marks[:_MAX_PLACES_SHOWN]
            ],
            "withholds_ahi": may_be_breathing,
        }


def _night_summary(
    entry: Entry, night: SourceNight, earlier_warnings: Sequence[Notice] = ()
) -> InspectedRecording:
    summary: InspectedRecording = {
        **_names_only(entry),
        "duration_s": night.duration_s,
        "stage_counts": stage_counts(night.hypnogram),
        "events": dict(Counter(event.type for event in night.events)),
        "event_families": night.event_families,
        "left_out": [rows for read in night.files_read for rows in _left_out_rows(read)],
        "rows": {read.scoring.name: read.row_counts for read in night.files_read},
        "lights_s": {state: float(onset) for state, onset in night.lights.items()},
        "other_scorers": list(night.other_scorers),
    }
    return _add_warnings(summary, [*earlier_warnings, *night.warnings])


def _from_feature_table(source: Location, entry: Entry, reading: Reading) -> _Findings:
    table = read_features(source, entry, reading)
    summary = _names_only(entry)
    summary["duration_s"] = float(EPOCH_S * len(table.hypnogram))
    summary["stage_counts"] = stage_counts(table.hypnogram[table.epochs])
    return _Findings(_add_warnings(summary, []))


def _from_headers(source: Location, entry: Entry, reading: Reading, scratch: Path) -> _Findings:
    """Read the scorings, but only the headers of the signal files. Their gaps and annotations are missed."""
    headers = []
    warnings = Notices()
    # Files with the same start hold different channels of the same period, which counts once.
    duration_by_start: dict[tuple[date | None, float | None], float] = {}
    for url in entry.signals:
        file = source.at(url)
        headers.append(header := read_header(file))
        seconds = header.duration_s(file, reading_for(entry, reading).allow_truncated)
        duration_by_start[header.start_date, header.start_clock_s] = seconds
        warnings += header.warnings
    if any(header.may_have_marks for header in headers) or len(duration_by_start) > 1:
        warnings.add(
            "header_only",
            "Only the header was read, so gaps and annotations are not shown. "
            "To see them, inspect the file by itself.",
        )
    first = headers[0]
    duration_s = sum(duration_by_start.values())
    is_continuous = len(duration_by_start) == 1 and not first.discontinuous
    timeline = Timeline(first.start_date, first.start_clock_s, duration_s if is_continuous else None)
    summary = _night_summary(entry, place_scorings(source, entry, reading, scratch, timeline, None), warnings)
    summary["duration_s"] = duration_s

    return _Findings(summary, promised_channels(headers))


def _from_events_file(entry: Entry, read: ReadScoring) -> _Findings:
    summary: InspectedRecording = {
        **_names_only(entry),
        "duration_s": None,
        "stage_counts": {},
        "events": dict(Counter(event.type for event in read.events.events)),
        "event_families": read.events.families,
        "left_out": list(_left_out_rows(read)),
        "rows": {read.scoring.name: read.row_counts},
    }
    no_stages = Notice("no_stages", f"{read.scoring.name} holds events but no sleep stages.")
    return _Findings(_add_warnings(summary, [*read.scoring.warnings, no_stages]))


def _from_whole_night(entry: Entry, night: SourceNight) -> _Findings:
    findings = _Findings(_night_summary(entry, night), night=night)
    findings.summary["gaps"] = 0
    if night.signals:
        findings.signals = night.signals.channels
        findings.signal_checksum = " ".join(file.checksums()[1] for file in night.signals.files)
        findings.summary["gaps"] = len(night.signals.stretches) - 1
        if findings.summary["gaps"]:
            findings.warn(Notice("gaps", "The signal has gaps."))
        if not night.signals.whole_epochs(night.offset_s):
            findings.warn(Notice("no_whole_epoch", "The signal has no whole epoch of 30 s."))
    return findings


def _read_recording(
    source: Location, entry: Entry, reading: Reading, scratch: Path, *, read_signals: bool
) -> _Findings:
    if entry.table_parts:
        return _from_feature_table(source, entry, reading)
    if entry.signals and not read_signals:
        return _from_headers(source, entry, reading, scratch)
    if not entry.signals and len(entry.scorings) == 1:
        read = read_scoring(source.at(entry.scorings[0]), reading_for(entry, reading), Timeline(), scratch)
        if read.scoring.marks and not read.scoring.spans:
            return _from_events_file(entry, read)
    return _from_whole_night(entry, open_night(source, entry, reading, scratch))


def _pick_role_channels(findings: _Findings, job: Job) -> dict[str, Pick]:
    """Choose a channel for each of the job's roles, and add a warning for each problem with them."""
    offered = [
        Offered(signal.label, float(signal.rate), signal.unit, signal.calibrated)
        for signal in findings.signals
    ]
    roles = {role: job.channels[role] for role in job.roles}
    findings.warn(*empty_role_warnings(offered, roles, roles if job.has_classifier else ()))
    try:
        picks = pick_channels(findings.summary["recording"], offered, roles)
    except InputError as error:
        findings.warn(Notice("missing_channel", str(error)))
        return {}
    units = {channel.label: channel.unit for channel in offered}
    for role, pick in picks.items():
        unit = roles[role].unit or units[pick.labels[0]]
        if roles[role].kind in STAGING_KINDS and microvolts_per(unit) is None:
            findings.warn(
                Notice(
                    "unknown_unit",
                    f"{pick.name} has no known unit of voltage. If you know the unit, set "
                    f"channels.{role}.unit.",
                )
            )
    return picks


def _check_signals(findings: _Findings, job: Job) -> None:
    """Add the bad signal of every EEG, EOG and EMG. Other channels may be flat or noisy by design."""
    from sleepbatch.commands.signal_check import bad_signal_seconds  # The kernels are slow to import.

    night = findings.night
    if night is None or night.signals is None:
        return
    kinds: dict[str, str] = kinds_of([signal.label for signal in findings.signals])
    kinds |= {pick.labels[0]: job.channels[role].kind for role, pick in findings.picks.items()}
    kinds = {label: kind for label, kind in kinds.items() if kind in STAGING_KINDS}
    findings.summary["bad_signal_s"] = seconds = bad_signal_seconds(night.signals, night.offset_s, kinds)
    for role, pick in findings.picks.items():
        bad_s = sum(seconds.get(pick.name, {}).values())
        if bad_s >= _BAD_SHARE_TO_WARN_OF * night.duration_s:
            findings.warn(
                Notice(
                    "bad_signal",
                    f"{pick.name} is flat, clipped or noisy for {bad_s / 60:g} min. "
                    f"If the file has a better channel, choose it with --set channels.{role}=NAME.",
                )
            )


def _inspect_recording(
    cohort: Cohort, entry: Entry, job: Job, *, read_signals: bool, check_signals: bool = False
) -> _Findings:
    """Inspect one recording. If it cannot be read, its summary has the key "error"."""
    with scratch_folder() as scratch:
        try:
            findings = _read_recording(
                cohort.source, entry, job.source.reading(), Path(scratch), read_signals=read_signals
            )
        except InputError as error:
            return _Findings({**_names_only(entry), "error": str(error)})
        except FileNotFoundError as error:
            message = f"{error} does not exist. Restore the file, or correct its path."
            return _Findings({**_names_only(entry), "error": message})
        if entry.other_scorers and not job.source.scorer:
            findings.warn(
                Notice(
                    "other_scorers",
                    f"The recording also has scorings by other scorers ({abbreviate(entry.other_scorers)}). "
                    "Choose the scorer with source.scorer.",
                )
            )
        findings.summary["channels"] = [
            {"label": signal.label, "rate": float(signal.rate), "unit": signal.unit}
            for signal in findings.signals
        ]
        if findings.signals:
            findings.picks = _pick_role_channels(findings, job)
            findings.summary["roles"] = {role: pick.name for role, pick in findings.picks.items()}
            if check_signals:
                _check_signals(findings, job)
    return replace(findings, night=None)


def _warn_of_copies_and_unscored(all_findings: Sequence[_Findings]) -> None:
    """Add the warnings that need a comparison between recordings."""
    readable = [findings for findings in all_findings if "error" not in findings.summary]
    any_is_scored = any(findings.summary["stage_counts"] for findings in readable)
    first_by_checksum: dict[str, str] = {}
    for findings in readable:
        name = findings.summary["recording"]
        if findings.signal_checksum:
            original = first_by_checksum.setdefault(findings.signal_checksum, name)
            if original != name:
                findings.warn(
                    Notice(
                        "same_signal",
                        f"The recording has the same signal as {original}. Remove one of the two.",
                    )
                )
        if any_is_scored and not findings.summary["stage_counts"]:
            findings.warn(
                Notice(
                    "unscored",
                    "The recording has no scored stages, although other recordings do. "
                    "If it has a scoring, name that file like the signal, or pair the two in a manifest.",
                )
            )


def _inspect_file(file: Location, cohort: Cohort, job: Job) -> InspectedRecording:
    entry = cohort.entries[0]
    if file.url not in entry.signals:
        entry = replace(entry, signals=[], scorings=[file.url], other_scorers={})
    summary = _inspect_recording(cohort, entry, job, read_signals=True, check_signals=True).summary
    if "error" in summary:
        raise InputError(summary["error"])
    _add_warnings(summary, cohort.problems() + idle_roles(job))
    if EDF_NAME.search(file.name):
        summary["conformance"] = _strict_reader_verdict(file)
    return summary


def _count_channels(recordings: Sequence[InspectedRecording]) -> list[InspectedChannel]:
    counts = Counter(
        (channel["label"], channel["rate"], channel["unit"])
        for recording in recordings
        for channel in recording.get("channels", [])
    )
    return [
        {"label": label, "rate": rate, "unit": unit, "recordings": count}
        for (label, rate, unit), count in counts.items()
    ]


def _inspect_cohort(
    source: Location, cohort: Cohort, job: Job, starter_folder: Location | None
) -> InspectedCohort:
    signal_bytes = sum(
        size_in_stamp(cohort.stamps[url])
        for entry in cohort.entries
        for url in entry.signals + entry.companions
    )
    read_signals = source.is_local and signal_bytes < _MAX_BYTES_TO_SCAN

    def inspect_entry(entry: Entry) -> _Findings:
        return _inspect_recording(cohort, entry, job, read_signals=read_signals)

    with ThreadPoolExecutor(2 if source.is_local else 16) as pool:
        all_findings = list(pool.map(inspect_entry, cohort.entries))
    _warn_of_copies_and_unscored(all_findings)
    recordings = [findings.summary for findings in all_findings]
    total_stage_counts: Counter[str] = Counter()
    for entry, recording in zip(cohort.entries, recordings, strict=True):
        total_stage_counts.update(recording.get("stage_counts", {}))
        edf_urls = [url for url in entry.files if EDF_NAME.search(url)]
        if edf_urls and "error" not in recording:
            recording["conformance"] = _strict_reader_verdict(source.at(edf_urls[0]))
    written = []
    if starter_folder:
        written = write_starter(cohort, [findings.picks for findings in all_findings], starter_folder)
    return {
        "layout": cohort.layout,
        "grouping": cohort.grouping,
        "subjects": len({entry.subject for entry in cohort.entries}),
        "channels": _count_channels(recordings),
        "duration_s": sum(recording.get("duration_s") or 0 for recording in recordings),
        "stage_counts": dict(total_stage_counts),
        "unpaired": cohort.unpaired,
        "not_read": cohort.unread,
        "notes": cohort.notes,
        "warnings": _as_json(cohort.problems() + idle_roles(job)),
        "recordings": recordings,
        "written": written,
    }


def inspect(
    source: Location, job: Job, starter_folder: Location | None
) -> InspectedRecording | InspectedCohort:
    """Inspect a file or a cohort. A manifest and a job are written to `starter_folder`, if it is given."""
    cohort = discover(source, job.source, ask=False)
    is_one_recording = source.info() is not None and cohort.layout not in ("manifest", "feature table")
    if is_one_recording and len(cohort.entries) == 1 and starter_folder is None:
        return _inspect_file(source, cohort, job)
    return _inspect_cohort(source, cohort, job, starter_folder)
