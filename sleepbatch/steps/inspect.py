"""What a file or folder holds, and what is wrong with it."""

import csv
import io
import json
import os
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepbatch.errors import InputError, UsageError, some
from sleepbatch.files import Location
from sleepbatch.job.loading import idle_roles
from sleepbatch.job.settings import Job
from sleepbatch.sleep.stages import stage_counts
from sleepbatch.sources.channels import Offered, pick_channels
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.edf import whole_records
from sleepbatch.sources.edf_header import Signal, read_header
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import read_features
from sleepbatch.sources.night import open_night, reading_for
from sleepbatch.sources.scoring.formats import EDF_NAME, read_scoring

# Beyond this, looking through a signal file for annotations would take more than seconds.
_SCAN_BYTES = 2**31
Summary = dict[str, Any]


def _channels(signals: list[Signal]) -> list[Summary]:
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


def _from_headers(source: Location, entry: Entry, job: Job, scratch: Path) -> Summary:
    """Without reading any signal: gaps and annotations inside the file are not seen."""
    summary: Summary = {"duration_s": 0.0, "stage_counts": {}, "warnings": []}
    for file in (source.at(url) for url in entry.signals):
        header, info = read_header(file), file.info()
        summary["warnings"] += header.warnings
        records = max(header.records, 0)
        if info and not file.name.lower().endswith(".gz"):
            records = whole_records(
                header,
                info.size,
                file.name,
                reading_for(entry, job.source.reading()).allow_truncated,
                summary["warnings"],
            )
        summary["channels"] = _channels(header.signals)
        summary["duration_s"] += float(records * header.record_s)
        summary["warnings"] += ["Only the header was read, so gaps and annotations are not shown."] * bool(
            header.annotation_spans
        )
    if entry.scorings:
        alone = _recording(source, replace(entry, signals=[]), job, scratch, read_signals=False)
        summary |= {key: alone[key] for key in ("stage_counts", "events") if key in alone}
        summary["warnings"] += alone["warnings"]
    return summary


def _recording(source: Location, entry: Entry, job: Job, scratch: Path, *, read_signals: bool) -> Summary:
    reading = job.source.reading()
    if entry.table_parts:
        table = read_features(source, entry, reading)
        return {
            "channels": [],
            "duration_s": 30.0 * len(table.hypnogram),
            "stage_counts": stage_counts(table.hypnogram[table.epochs]),
            "warnings": [],
        }
    if entry.signals and not read_signals:
        return _from_headers(source, entry, job, scratch)
    if not entry.signals:
        scoring = read_scoring(source.at(entry.scorings[0]), reading_for(entry, reading), scratch)[0]
        if scoring.events and not scoring.spans and len(entry.scorings) == 1:
            events = dict(Counter(event.type for event in scoring.events))
            return {
                "channels": [],
                "duration_s": None,
                "stage_counts": {},
                "events": events,
                "warnings": [*scoring.warnings, f"{scoring.name} holds events but no stage."],
            }
    night = open_night(source, entry, reading, scratch)
    gaps = len(night.signals.stretches) - 1 if night.signals else 0
    return {
        "channels": _channels(night.signals.channels) if night.signals else [],
        "duration_s": night.duration_s,
        "stage_counts": stage_counts(night.hypnogram),
        "events": dict(Counter(event.type for event in night.events)),
        "gaps": gaps,
        "lights_s": {state: float(onset) for state, onset in night.lights.items()},
        "other_scorers": list(night.other_scorers),
        "warnings": list(dict.fromkeys(night.warnings + ["The signal has gaps."] * bool(gaps))),
    }


def _described(cohort: Cohort, entry: Entry, job: Job, *, read_signals: bool) -> Summary:
    names = {
        "recording": entry.recording,
        "subject": entry.subject,
        "files": [url.rpartition("/")[2] for url in entry.files],
    }
    with tempfile.TemporaryDirectory() as scratch:
        try:
            summary = _recording(cohort.source, entry, job, Path(scratch), read_signals=read_signals)
        except InputError as error:
            summary = {"error": str(error)}
        except FileNotFoundError as error:
            summary = {"error": f"{error} is not there. Restore it, or correct its path."}
    if entry.other_scorers and not job.source.scorer and "error" not in summary:
        summary["warnings"].append(
            f"It has other scorers ({some(entry.other_scorers)}). Name the one to use with source.scorer."
        )
    if summary.get("channels"):
        try:
            picks = pick_channels(
                entry.recording,
                [Offered(**c) for c in summary["channels"]],
                {role: job.channels[role] for role in job.roles},
            )
            summary["roles"] = {role: pick.name for role, pick in picks.items()}
        except InputError as error:
            summary["warnings"].append(str(error))
    return names | summary


def _write_starter(cohort: Cohort, recordings: list[Summary], folder: Location) -> list[str]:
    manifest, job = folder / "manifest.csv", folder / "job.toml"
    for file in (manifest, job):
        if file.info():
            raise UsageError(f"{file} is already there. Choose another folder, or move it away.")

    def path(url: str) -> str:
        return os.path.relpath(url, folder.url) if folder.is_local and "://" not in url else url

    rows = []
    for entry in cohort.entries:
        lights = {
            f"lights_{state}"
            if clock
            else f"lights_{state}_s": f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:02.0f}" if clock else s
            for state, (s, clock) in entry.lights.items()
        }
        scorings = dict(zip(("scoring", "events"), map(path, entry.scorings), strict=False))
        for signal in entry.signals or [""]:
            ids = {
                "recording": entry.original_recording,
                "subject": entry.original_subject,
                "signal": signal and path(signal),
            }
            rows.append(ids | scorings | entry.reading | lights | entry.covariates)
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    manifest.write(text.getvalue().encode())
    roles: dict[str, Counter[str]] = {}
    for recording in recordings:
        for role, name in recording.get("roles", {}).items():
            roles.setdefault(role, Counter())[name.replace(" minus ", "-")] += 1
    lines = [
        "# Check the subject column of manifest.csv and these channels, then:",
        "#   sleepbatch run manifest.csv --job job.toml --out store",
    ]
    for role, names in roles.items():
        lines += [
            "",
            f"[channels.{role}]",
            f"prefer = {json.dumps([name for name, _ in names.most_common()], ensure_ascii=False)}",
            "fallback = false",
        ]
    job.write("\n".join([*lines, ""]).encode())
    return [manifest.url, job.url]


def inspect(place: Location, job: Job, starter: Location | None) -> Summary:
    cohort = discover(place, job.source, ask_for_scorer=False)
    if place.info() and cohort.layout not in ("manifest", "feature table") and starter is None:
        entry = cohort.entries[0]
        if place.url not in entry.signals:
            entry = replace(entry, signals=[], scorings=[place.url], other_scorers={})
        summary = _described(cohort, entry, job, read_signals=True)
        if "error" in summary:
            raise InputError(summary["error"])
        summary["warnings"] += cohort.warnings + idle_roles(job)
        return summary | ({"conformance": _strict_verdict(place)} if EDF_NAME.search(place.name) else {})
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
    for entry, recording in zip(cohort.entries, recordings, strict=True):
        if edfs := [url for url in entry.files if EDF_NAME.search(url) and "error" not in recording]:
            recording["conformance"] = _strict_verdict(place.at(edfs[0]))
    channels = Counter(
        tuple(channel.values()) for recording in recordings for channel in recording.get("channels", [])
    )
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
        "warnings": cohort.warnings + idle_roles(job),
        "recordings": recordings,
        "written": _write_starter(cohort, recordings, starter) if starter else [],
    }
