"""Read and write a manifest: a table with a row for each recording."""

import csv
import io
import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

from pydantic import ValidationError

from sleepbatch.files import Location
from sleepbatch.job.loading import explain
from sleepbatch.job.settings import Reading, Source
from sleepbatch.sources.clocks import clock_text
from sleepbatch.sources.covariates import PERSON_KEY, RECORDING_KEYS, SUBJECT_KEYS, add_columns
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.grouping import Place, group
from sleepbatch.sources.names import stem
from sleepbatch.sources.scorers import ScorerFile, choose_scorers
from sleepbatch.sources.tables import MISSING, Document, Row, split_header
from sleepbatch.text import column_key, escape_formula, restore_formula

MANIFEST_NAME = re.compile(r"manifest\.(csv|tsv|xlsx?)", re.IGNORECASE)
_FILES = {
    "signal": ("signal", "signal_file", "edf", "edf_file", "psg", "file", "path"),
    "scoring": ("scoring", "scoring_file", "hypnogram", "hypnogram_file"),
    "events": ("events", "events_file"),
}
_NUMERIC_SETTINGS = ("label_seconds", "label_offset_s", "night_in_file")


def _column(keys: list[str], names: tuple[str, ...]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def manifest_table(document: Document) -> tuple[Row, list[Row]] | None:
    """Return the header and the rows if the document lists files, and None otherwise."""
    names = (*_FILES["signal"], *_FILES["scoring"])
    table = split_header(document.rows, lambda keys: _column(keys, names) is not None)
    if table is None:
        return None
    _, rows = table
    has_file_names = any(re.search(r"\.[A-Za-z]{2,6}$", cell) for row in rows for cell in row.cells)
    return table if has_file_names else None


def _resolve(manifest: Location, cell: str) -> str:
    path = cell.replace("\\", "/")
    if "://" in path or os.path.isabs(path):
        return Location.of(path).url
    scheme, mark, rest = manifest.parent.url.rpartition("://")
    return scheme + mark + posixpath.normpath(f"{rest}/{path}")


def _is_blank(setting: str, cell: str) -> bool:
    return cell.casefold() in MISSING and (setting, cell) != ("decimal", ".")


def _setting(cell: str) -> object:
    """Parse the value of a setting. A mapping, such as the stage codes, is written `0=W;1=N1`."""
    items = cell.split(";")
    if not all("=" in item for item in items):
        return cell
    pairs = [item.split("=", 1) for item in items]
    return {key.strip(): value.strip() for key, value in pairs}


def _names_scorers(rows: Sequence[Row], columns: Mapping[str, int | None]) -> bool:
    """Whether some night has rows of several scorers. Otherwise `scorer` chooses a column of each file."""
    scorers = defaultdict(set)
    for row in rows:
        night = row.at(columns["recording"]) or row.at(columns["signal"])
        if night and row.at(columns["scoring"]).casefold() not in MISSING:
            scorers[night].add(row.at(columns.get("scorer")))
    return any(len(names) > 1 for names in scorers.values())


def _refuse_unjoined_scorers(
    document: Document, rows: Sequence[Row], columns: Mapping[str, int | None]
) -> None:
    """Rows without a recording or a signal may be scorings of one night, or separate nights."""
    scorers = defaultdict(set)
    for row in rows:
        if not row.at(columns["recording"]) and not row.at(columns["signal"]):
            scorers[row.at(columns["subject"])].add(row.at(columns.get("scorer")))
    if any(len(names) > 1 for names in scorers.values()):
        raise document.problem(
            'it names several scorers but no recordings. Add a column "recording", with one name for the '
            "scorings of one night, and different names for different nights."
        )


def _group_by_names(cohort: Cohort) -> None:
    """Without a column of subjects, the names are read as in a folder."""
    grouping = group(
        {entry.original_recording: Place((), entry.original_recording) for entry in cohort.entries}, None
    )
    nights = Counter(grouping.subjects.values())
    for entry in cohort.entries:
        if nights[subject := grouping.subjects[entry.original_recording]] > 1:
            entry.original_subject = subject
    cohort.grouping = "by the names, as the manifest has no subject column"
    cohort.question, cohort.guesses = grouping.question, grouping.guesses


def _choose_columns(entry: Entry, files: Sequence[ScorerFile]) -> None:
    """A file that is listed for several scorers has a column for each."""
    counts = Counter(file.url for file in files)
    for file in files:
        if file.scorer and counts[file.url] > 1:
            entry.scorer_readings.setdefault(file.scorer, {})["scorer"] = file.scorer


def read_manifest(file: Location, document: Document, settings: Source, ask: bool) -> Cohort:
    """Return the cohort that a manifest lists.

    Rows with the same recording name are parts of one night, or its scorings by several scorers.
    """
    table = manifest_table(document)
    if table is None:
        raise document.problem(
            'a manifest needs a column "signal" or "scoring" with the paths of files. Add one.'
        )
    header, rows = table
    rows = [Row(row.line, [str(restore_formula(cell)) for cell in row.cells]) for row in rows]
    keys = [column_key(cell) for cell in header.cells]
    columns = {kind: _column(keys, names) for kind, names in _FILES.items()}
    columns |= {
        "recording": _column(keys, RECORDING_KEYS),
        "subject": _column(keys, (PERSON_KEY, *SUBJECT_KEYS)),
    }
    columns |= {name: keys.index(name) for name in Reading.model_fields if name in keys}
    entries: dict[str, Entry] = {}
    entries_by_row = []
    names_scorers, scorings = _names_scorers(rows, columns), defaultdict[str, list[ScorerFile]](list)
    numbers = {
        key: document.numbers([row.at(columns[key]) for row in rows])
        for key in _NUMERIC_SETTINGS
        if key in columns
    }
    for index, row in enumerate(rows):
        cells = {kind: row.at(column) for kind, column in columns.items() if row.at(column)}
        paths = {
            file_kind: _resolve(file, cells[file_kind])
            for file_kind in _FILES
            if cells.get(file_kind, "").casefold() not in MISSING
        }
        if not paths:
            raise document.problem("the row names no file. Add a path, or remove the row.", row.line)
        if any(row.cells[len(keys) :]):
            raise document.problem(
                "the row has more cells than the header. Quote cells that contain the separator.", row.line
            )
        if columns["subject"] is not None and "subject" not in cells:
            raise document.problem("the row has no subject. Fill it in.", row.line)
        name = cells.get("recording") or stem(next(iter(paths.values())))
        scorer = cells.pop("scorer", "") if names_scorers else ""
        is_new_scorer = names_scorers and all(known.scorer != scorer for known in scorings[name])
        is_part = "recording" in cells and ("signal" in paths or "scoring" not in paths)
        is_same_night = name in entries and (
            "recording" in cells or paths.get("signal") in entries[name].signals
        )
        if name in entries and not (is_part or (is_new_scorer and is_same_night)):
            raise document.problem(
                f'another row is also named "{name}". Give each night its own name in a recording column.',
                row.line,
            )
        entry = entries.setdefault(name, Entry(name, cells.get("subject", name)))
        if entry.original_subject != cells.get("subject", name):
            raise document.problem(
                f'the recording "{name}" has two subjects. Give each night its own name.', row.line
            )
        if "signal" in paths and paths["signal"] not in entry.signals:
            entry.signals.append(paths["signal"])
        listed = [ScorerFile(url, scorer) for kind, url in paths.items() if kind != "signal"]
        scorings[name] += [found for found in listed if found not in scorings[name]]
        entry.scorings = list(dict.fromkeys(found.url for found in scorings[name]))
        stated = {
            key: _setting(cell)
            for key, cell in cells.items()
            if key in Reading.model_fields and not _is_blank(key, cell)
        }
        stated |= {
            key: values[index]
            for key, values in numbers.items()
            if key in stated and values[index] is not None
        }
        try:
            row_settings = Reading.model_validate(stated)
        except ValidationError as error:
            raise document.problem(f"the row is not valid:\n{explain(error)}", row.line) from None
        given = row_settings.model_dump(exclude_unset=True)
        if "allow_truncated" in given:
            entry.reading["allow_truncated"] = given.pop("allow_truncated")
        if given:
            (entry.scorer_readings.setdefault(scorer, {}) if names_scorers else entry.reading).update(given)
        entries_by_row.append([entry])
    _refuse_unjoined_scorers(document, rows, columns)
    # If there is also a subject column, pid identifies the person and is kept as a covariate too.
    columns["subject"] = _column(keys, (*SUBJECT_KEYS, PERSON_KEY))
    add_columns(
        document, header, rows, entries_by_row, [column for column in columns.values() if column is not None]
    )
    cohort = Cohort(
        file,
        "manifest",
        list(entries.values()),
        "by the manifest",
        warnings=document.warnings,
        headings=document.headings,
    )
    if columns["subject"] is None:
        _group_by_names(cohort)
    if names_scorers:
        choose_scorers(cohort, scorings, settings, ask)
        for name, entry in entries.items():
            _choose_columns(entry, scorings[name])
    return cohort


def _path_in_manifest(url: str, folder: Location) -> str:
    """Make a local path relative to the manifest's folder. A URL stays as it is."""
    if url and folder.is_local and "://" not in url:
        return os.path.relpath(url, folder.url)
    return url


def _shared_cells(entry: Entry, scorer: str) -> dict[str, object]:
    """Return the cells that are the same in all of a scorer's rows for a recording."""
    cells: dict[str, object] = {}
    for setting, value in (entry.reading | entry.scorer_readings.get(scorer, {})).items():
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
    cells |= {name: value for name, value in entry.covariates.items() if name != "pid"}
    # A column with a date is no covariate, but the times of the lights depend on it.
    if entry.start_clock_s is not None:
        cells["start_time"] = clock_text(entry.start_clock_s)
    if entry.start_date:
        cells["start_date"] = entry.start_date.isoformat()
    return cells | {"scorer": scorer} if entry.other_scorers else cells


def _manifest_rows(entry: Entry, folder: Location) -> list[dict[str, object]]:
    """Return as many rows as the recording needs for its signal files, its events and its scorers."""
    stage_files, event_files = entry.scorings[:1], entry.scorings[1:]
    files = [
        (entry.scorer, *paths) for paths in zip_longest(entry.signals, stage_files, event_files, fillvalue="")
    ]
    files += [(scorer, "", url, "") for scorer, urls in sorted(entry.other_scorers.items()) for url in urls]
    rows = []
    for scorer, signal, scoring, events in files:
        row: dict[str, object] = {
            "recording": entry.original_recording,
            "subject": entry.original_subject,
            "signal": _path_in_manifest(signal, folder),
        }
        if scoring:
            row["scoring"] = _path_in_manifest(scoring, folder)
        if events:
            row["events"] = _path_in_manifest(events, folder)
        rows.append(row | _shared_cells(entry, scorer))
    return rows


def manifest_text(entries: Iterable[Entry], folder: Location) -> str:
    rows = [row for entry in entries for row in _manifest_rows(entry, folder)]
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(escape_formula, columns))
    writer.writerows([escape_formula(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()
