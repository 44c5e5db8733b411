"""A table that lists each recording's files."""

import os
import posixpath
import re

from pydantic import ValidationError

from sleepbatch.files import Location
from sleepbatch.job.loading import explain
from sleepbatch.job.settings import Reading
from sleepbatch.sources.covariates import PERSON_KEY, RECORDING_KEYS, SUBJECT_KEYS, add_columns
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.names import stem
from sleepbatch.sources.tables import MISSING, Document, Row, column_key, split_header

MANIFEST_NAME = re.compile(r"manifest\.(csv|tsv|xlsx?)", re.IGNORECASE)
_FILES = {
    "signal": ("signal", "signal_file", "edf", "edf_file", "psg", "file", "path"),
    "scoring": ("scoring", "scoring_file", "hypnogram", "hypnogram_file"),
    "events": ("events", "events_file"),
}


def _column(keys: list[str], names: tuple[str, ...]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def manifest_table(document: Document) -> tuple[Row, list[Row]] | None:
    """Its header and rows, if the document lists files."""
    names = (*_FILES["signal"], *_FILES["scoring"])
    table = split_header(document.rows, lambda keys: _column(keys, names) is not None)
    return (
        table
        if table and any(re.search(r"\.[A-Za-z]{2,6}$", cell) for row in table[1] for cell in row.cells)
        else None
    )


def _resolve(manifest: Location, cell: str) -> str:
    path = cell.replace("\\", "/")
    if "://" in path or os.path.isabs(path):
        return Location.of(path).url
    scheme, mark, rest = manifest.parent.url.rpartition("://")
    return scheme + mark + posixpath.normpath(f"{rest}/{path}")


def _setting(cell: str) -> str | dict[str, str]:
    """A table such as the stage codes is written `0=W;1=N1`."""
    pairs = [pair.partition("=") for pair in cell.split(";")]
    return {key.strip(): value.strip() for key, _, value in pairs} if all(pair[1] for pair in pairs) else cell


def read_manifest(file: Location, document: Document) -> Cohort:
    """Rows that share a recording's name are the parts of one night."""
    table = manifest_table(document)
    if table is None:
        raise document.problem(
            'a manifest needs a column "signal" or "scoring" with the paths of files. Add one.'
        )
    header, rows = table
    keys = [column_key(cell) for cell in header.cells]
    columns = {kind: _column(keys, names) for kind, names in _FILES.items()}
    columns |= {
        "recording": _column(keys, RECORDING_KEYS),
        "subject": _column(keys, (PERSON_KEY, *SUBJECT_KEYS)),
    }
    columns |= {name: keys.index(name) for name in Reading.model_fields if name in keys}
    entries: dict[str, Entry] = {}
    owners = []
    for row in rows:
        cells = {kind: row.at(column) for kind, column in columns.items() if row.at(column)}
        paths = {k: _resolve(file, cells[k]) for k in _FILES if cells.get(k, "").casefold() not in MISSING}
        if not paths or any(row.cells[len(keys) :]):
            raise document.problem(
                "the row names no file, or has more cells than the header. Correct it.", row.line
            )
        if columns["subject"] is not None and "subject" not in cells:
            raise document.problem("the row has no subject. Fill it in.", row.line)
        name = cells.get("recording") or stem(next(iter(paths.values())))
        if name in entries and ("recording" not in cells or ("scoring" in paths and "signal" not in paths)):
            raise document.problem(
                f'another row is also named "{name}". Give each night its own name in a recording column.',
                row.line,
            )
        entry = entries.setdefault(name, Entry(name, cells.get("subject", name)))
        if entry.original_subject != cells.get("subject", name):
            raise document.problem(
                f'the recording "{name}" has two subjects. Give each night its own name.', row.line
            )
        entry.signals += [url for kind, url in paths.items() if kind == "signal" and url not in entry.signals]
        entry.scorings += [
            url for kind, url in paths.items() if kind != "signal" and url not in entry.scorings
        ]
        try:
            own = Reading.model_validate(
                {key: _setting(cell) for key, cell in cells.items() if key in Reading.model_fields}
            )
        except ValidationError as error:
            raise document.problem(f"the row is not valid:\n{explain(error)}", row.line) from None
        entry.reading |= own.model_dump(exclude_unset=True)
        owners.append([entry])
    # Beside another column of subjects, pid names the person, and stays a covariate too.
    columns["subject"] = _column(keys, (*SUBJECT_KEYS, PERSON_KEY))
    add_columns(document, header, rows, owners, [column for column in columns.values() if column is not None])
    grouping = (
        "by the manifest"
        if columns["subject"] is not None
        else "one recording a subject, as the manifest has no subject column"
    )
    return Cohort(file, "manifest", list(entries.values()), grouping, warnings=document.warnings)
