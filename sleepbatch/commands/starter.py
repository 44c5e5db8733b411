"""Write a manifest and a job for the user to edit, from what `inspect` has found."""

import csv
import io
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import zip_longest

from sleepbatch.errors import UsageError
from sleepbatch.files import Location
from sleepbatch.sources.channels import Pick
from sleepbatch.sources.clocks import clock_text
from sleepbatch.sources.entry import Cohort, Entry


def _path_in_manifest(url: str, folder: Location) -> str:
    """Make a local path relative to the manifest's folder. A URL stays as it is."""
    if url and folder.is_local and "://" not in url:
        return os.path.relpath(url, folder.url)
    return url


def _shared_cells(entry: Entry) -> dict[str, object]:
    """Return the cells that are the same in all rows of a recording."""
    cells: dict[str, object] = {}
    for setting, value in entry.reading.items():
        if isinstance(value, dict):
            cells[setting] = ";".join(f"{label}={meaning}" for label, meaning in value.items())
        else:
            cells[setting] = value
    for state, (seconds, is_clock_time) in entry.lights.items():
        if is_clock_time:
            cells[f"lights_{state}"] = clock_text(seconds)
        else:
            cells[f"lights_{state}_s"] = seconds
    # "pid" is left out, because the subject column already says who the person is.
    return cells | {name: value for name, value in entry.covariates.items() if name != "pid"}


def _manifest_rows(entry: Entry, folder: Location) -> list[dict[str, object]]:
    """Return as many rows as the recording needs for its signal files and its files of events."""
    stage_files, event_files = entry.scorings[:1], entry.scorings[1:]
    rows = []
    for signal, scoring, events in zip_longest(entry.signals, stage_files, event_files, fillvalue=""):
        row: dict[str, object] = {
            "recording": entry.original_recording,
            "subject": entry.original_subject,
            "signal": _path_in_manifest(signal, folder),
        }
        if scoring:
            row["scoring"] = _path_in_manifest(scoring, folder)
        if events:
            row["events"] = _path_in_manifest(events, folder)
        rows.append(row | _shared_cells(entry))
    return rows


def _manifest_text(cohort: Cohort, folder: Location) -> str:
    rows = [row for entry in cohort.entries for row in _manifest_rows(entry, folder)]
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _job_text(picks_by_recording: Iterable[Mapping[str, Pick]]) -> str:
    """List, for each role, the channels that the recordings gave it. The most common one comes first."""
    names_by_role: dict[str, Counter[str]] = {}
    for picks in picks_by_recording:
        for role, pick in picks.items():
            # A job writes the difference of two channels as "C4-M1".
            names_by_role.setdefault(role, Counter())["-".join(pick.labels)] += 1
    lines = [
        "# Check the channels below and the subject column of manifest.csv. Then run:",
        "#   sleepbatch run manifest.csv --job job.toml --out store",
    ]
    for role, names in names_by_role.items():
        preferred = json.dumps([name for name, _ in names.most_common()], ensure_ascii=False)
        lines += ["", f"[channels.{role}]", f"prefer = {preferred}", "fallback = false"]
    return "\n".join(lines) + "\n"


def write_starter(
    cohort: Cohort, picks_by_recording: Iterable[Mapping[str, Pick]], folder: Location
) -> list[str]:
    """Write manifest.csv and job.toml into `folder`, and return their paths. Nothing is overwritten."""
    manifest, job = folder / "manifest.csv", folder / "job.toml"
    for file in (manifest, job):
        if file.info():
            raise UsageError(f"{file} already exists. Give --write another folder, or move that file away.")
    manifest.write(_manifest_text(cohort, folder).encode())
    job.write(_job_text(picks_by_recording).encode())
    return [manifest.url, job.url]
