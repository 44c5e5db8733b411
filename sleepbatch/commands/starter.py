"""A manifest and a job for the user to edit, from what `inspect` has found."""

import csv
import io
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import zip_longest

from sleepbatch.errors import UsageError
from sleepbatch.files import Location
from sleepbatch.sources.clocks import clock_text
from sleepbatch.sources.entry import Cohort, Entry


def _manifest_rows(entry: Entry, folder: Location) -> list[dict[str, object]]:
    """A row for each signal file, and for each file of events."""

    def path(url: str) -> str:
        return os.path.relpath(url, folder.url) if url and folder.is_local and "://" not in url else url

    shared: dict[str, object] = {}
    for key, value in entry.reading.items():
        shared[key] = ";".join(f"{a}={b}" for a, b in value.items()) if isinstance(value, dict) else value
    for state, (seconds, is_clock) in entry.lights.items():
        shared |= {f"lights_{state}": clock_text(seconds)} if is_clock else {f"lights_{state}_s": seconds}
    rows = []
    for signal, scoring, events in zip_longest(
        entry.signals, entry.scorings[:1], entry.scorings[1:], fillvalue=""
    ):
        row: dict[str, object] = {"recording": entry.original_recording, "subject": entry.original_subject}
        row |= {"signal": path(signal)}
        row |= {column: path(url) for column, url in (("scoring", scoring), ("events", events)) if url}
        # The subject column already says who the person is.
        rows.append(row | shared | {key: value for key, value in entry.covariates.items() if key != "pid"})
    return rows


def _job_text(picks: Iterable[Mapping[str, str]]) -> str:
    roles: dict[str, Counter[str]] = {}
    for own in picks:
        for role, name in own.items():
            roles.setdefault(role, Counter())[name.replace(" minus ", "-")] += 1
    lines = [
        "# Check the subject column of manifest.csv and these channels, then:",
        "#   sleepbatch run manifest.csv --job job.toml --out store",
    ]
    for role, names in roles.items():
        preferred = json.dumps([name for name, _ in names.most_common()], ensure_ascii=False)
        lines += ["", f"[channels.{role}]", f"prefer = {preferred}", "fallback = false"]
    return "\n".join([*lines, ""])


def write_starter(cohort: Cohort, picks: Iterable[Mapping[str, str]], folder: Location) -> list[str]:
    """`picks` holds each recording's channel for each role."""
    manifest, job = folder / "manifest.csv", folder / "job.toml"
    for file in (manifest, job):
        if file.info():
            raise UsageError(f"{file} is already there. Choose another folder, or move it away.")
    rows = [row for entry in cohort.entries for row in _manifest_rows(entry, folder)]
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    manifest.write(text.getvalue().encode())
    job.write(_job_text(picks).encode())
    return [manifest.url, job.url]
