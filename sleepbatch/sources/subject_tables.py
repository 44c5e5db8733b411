"""Which subject table belongs to which recordings, and which recordings each of its rows names."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

from sleepbatch.errors import abbreviate
from sleepbatch.files import Location
from sleepbatch.job.settings import Source
from sleepbatch.sources import bids
from sleepbatch.sources.covariates import PERSON_KEY, RECORDING_KEYS, SUBJECT_KEYS, TABLE_NAME, add_columns
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.names import SIGNAL_SUFFIX, file_name_of, folder_of
from sleepbatch.sources.tables import MISSING, Document, Row, column_key, split_header

_NAME_KEYS = (*RECORDING_KEYS, *SUBJECT_KEYS, "nr", PERSON_KEY)
_VISIT_KEYS = ("session_id", "visitnumber", "wsc_vst", "vnum", "visit", "session", "night")
_VISIT_WORDS = r"night|nuit|nacht|noche|visit|ses(?:sion)?|day|shhs|n|v"
_NAMED_VISITS = {("chat", "3"): "baseline", ("chat", "10"): "followup"}
_DATASET = re.compile(r"(?P<prefix>.+?)(?P<harmonized>-harmonized)?-dataset.*", re.IGNORECASE)


class _SubjectTable(NamedTuple):
    file: Location
    entries: Sequence[Entry]
    prefix: str = ""
    """What the cohort has put before the names that the table uses, to tell folders apart."""
    people_only: bool = False
    """The job names another table for covariates, but this one may still say who is who."""


def _loosely(name: str) -> str:
    """Spreadsheets drop leading zeros, and BIDS adds sub-."""
    return re.sub(r"^(sub-)?0*(?=.)|\.0$", "", SIGNAL_SUFFIX.sub("", name.casefold()))


def _owners(names: Sequence[str], table: _SubjectTable) -> list[list[Entry]]:
    exact: dict[str, dict[str, Entry]] = {}
    loose: dict[str, set[str]] = {}
    for entry in table.entries:
        for name in (entry.original_subject, entry.original_recording):
            name = name.removeprefix(table.prefix).casefold()
            exact.setdefault(name, {})[entry.recording] = entry
            loose.setdefault(_loosely(name), set()).add(name)
    found = []
    for name in names:
        similar = loose.get(_loosely(name), set())
        key = min(similar) if len(similar) == 1 else name.casefold()
        found.append(list(exact.get(key, {}).values()))
    return found


def _is_of_visit(entry: Entry, cell: str) -> bool:
    cell = _NAMED_VISITS.get((entry.original_recording.partition("-")[0], cell), cell)
    visit = re.escape(re.sub(rf"^(?:(?:{_VISIT_WORDS})(?:[-_ ]|(?=\d)))?0*(?=.)", "", cell.casefold()))
    word = rf"(?:{_VISIT_WORDS})[-_ ]?0*" if visit.isdigit() else ""
    return bool(re.search(rf"(?:^|[\W_]){word}{visit}(?=$|[\W_])", entry.original_recording.casefold()))


def _by_visit(owners: Sequence[list[Entry]], visits: Sequence[str]) -> list[list[Entry]]:
    """Where a subject has a row for each visit, each row keeps the recordings of its own."""
    rows = Counter(entry.recording for entries in owners for entry in entries)
    return [
        [entry for entry in entries if rows[entry.recording] == 1 or _is_of_visit(entry, visit)]
        for entries, visit in zip(owners, visits, strict=True)
    ]


def _whole(document: Document, row: Row, column: int) -> int:
    if not row.at(column).isdecimal():
        raise document.problem(
            f'"{row.at(column)[:20]}" is not a subject or night number. Fetch the table again.', row.line
        )
    return int(row.at(column))


def _sleep_edf_rows(document: Document, header: Row, rows: Sequence[Row]) -> tuple[Row, list[Row]]:
    """Either Sleep-EDF table, rewritten with one row a recording. They code sex in opposite ways."""
    if document.name.upper().startswith("SC"):
        named = [
            Row(r.line, [f"SC4{_whole(document, r, 0):02}{_whole(document, r, 1)}", *r.cells[1:]])
            for r in rows
        ]
        return Row(header.line, ["recording", *header.cells[1:]]), named
    named = [
        Row(
            r.line,
            [
                f"ST7{_whole(document, r, 0):02}{_whole(document, r, at)}",
                r.at(at),
                r.at(1),
                r.at(2),
                r.at(at + 1),
                drug,
            ],
        )
        for r in rows
        for at, drug in ((3, "placebo"), (5, "temazepam"))
    ]
    return Row(header.line, ["recording", "night", "age", "sex (M=1, F=2)", "lights_off", "drug"]), named


def _header_and_rows(document: Document, keys: Collection[str]) -> tuple[Row, list[Row]]:
    table = split_header(document.rows, lambda found: any(key in keys for key in found))
    if table is None:
        headings = '"subject" or "recording"' if "subject" in keys else abbreviate(f'"{key}"' for key in keys)
        raise document.problem(f"no column says whose each row is. Head it {headings}.")
    if re.match(r"S[CT]-subjects", document.name, re.IGNORECASE):
        table = _sleep_edf_rows(document, *table)
    header, rows = table
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise document.problem(
                "the row has more cells than the header. Quote cells that hold the separator.", row.line
            )
    return header, rows


def _age_unit(file: Location) -> str:
    """The unit that the table's BIDS sidecar gives."""
    sidecar = file.at(re.sub(r"\.tsv$", ".json", file.url))
    age = bids.read_json(sidecar).get("age") if sidecar != file and sidecar.info() else None
    return str(age.get("Units", "")) if isinstance(age, dict) else ""


def _person_column(keys: list[str], names: Sequence[int]) -> int | None:
    """The column that says who the person is, if it is not the first of `names`, which the rows go by."""
    if PERSON_KEY in keys[: names[0]] + keys[names[0] + 1 :]:
        return keys.index(PERSON_KEY)
    return names[1] if keys[names[0]] in RECORDING_KEYS and len(names) > 1 else None


def _apply(document: Document, table: _SubjectTable) -> dict[str, str | None]:
    """Add a table's columns to the recordings that its rows name.

    Returns those recordings, each with its subject if the table gives one.
    """
    header, rows = _header_and_rows(document, _NAME_KEYS)
    keys = [column_key(cell) for cell in header.cells]
    names = [keys.index(key) for key in _NAME_KEYS if key in keys]
    owners = _owners([row.at(names[0]) for row in rows], table)
    if visit := next((key for key in _VISIT_KEYS if key in keys), None):
        owners = _by_visit(owners, [row.at(keys.index(visit)) for row in rows])
    if not table.people_only:
        # Rows of other people must not decide what a column's type is.
        used = [index for index, entries in enumerate(owners) if entries or "=" in "".join(header.cells)]
        skipped = [column for column in names if keys[column] != PERSON_KEY or column == names[0]]
        own_rows, own_entries = [rows[index] for index in used], [owners[index] for index in used]
        add_columns(document, header, own_rows, own_entries, skipped, _age_unit(table.file))
    person = _person_column(keys, names)
    subjects: dict[str, str | None] = {}
    for row, entries in zip(rows, owners, strict=True):
        name = row.at(person)
        # A bare number could be mistaken for another participant's.
        if name.isdigit() and PERSON_KEY in keys:
            name = f"pid-{name}"
        subjects |= {
            e.recording: None if name.casefold() in MISSING else table.prefix + name for e in entries
        }
    return subjects


def _apply_sessions(document: Document, entries: Sequence[Entry], age_unit: str) -> None:
    """BIDS's sessions.tsv holds what changes between visits, such as age, so it outranks participants.tsv."""
    header, rows = _header_and_rows(document, ["session_id"])
    keys = [column_key(cell) for cell in header.cells]
    copies = {entry.recording: Entry(entry.original_recording, entry.original_subject) for entry in entries}
    owners = [
        [copy for copy in copies.values() if _is_of_visit(copy, row.at(keys.index("session_id")))]
        for row in rows
    ]
    # The time of acquisition is shifted to protect the subject, and is no covariate.
    skipped = [index for index, key in enumerate(keys) if key in ("session_id", "acq_time")]
    add_columns(document, header, rows, owners, skipped, age_unit)
    for entry in entries:
        entry.covariates |= copies[entry.recording].covariates
        entry.lights |= copies[entry.recording].lights


def _dataset_tables(files: Sequence[Location], entries: Sequence[Entry]) -> list[_SubjectTable]:
    """NSRR has a table for each visit, named like that visit's recordings. The harmonized one is best."""
    names = {file: match for file in files if (match := _DATASET.fullmatch(file.name))}
    ranked = sorted(
        names, key=lambda f: (bool(names[f]["harmonized"]), len(names[f]["prefix"]), f.name), reverse=True
    )
    owners: dict[Location, list[Entry]] = {}
    for entry in entries:
        name = entry.original_recording.casefold()
        own = [file for file in ranked if name.startswith(names[file]["prefix"].casefold())]
        if own:
            owners.setdefault(own[0], []).append(entry)
    # HomePAP's recordings are of its baseline, and do not say so.
    general = [file for file in ranked if "baseline" in file.name or len(ranked) == 1]
    if general and not owners:
        owners = {general[0]: list(entries)}
    return [_SubjectTable(file, own) for file, own in owners.items()]


def _tables(cohort: Cohort, root: Location, paths: Collection[str], settings: Source) -> list[_SubjectTable]:
    entries = cohort.entries
    if settings.subjects:
        beside = root / settings.subjects
        file = beside if beside.info() else Location.of(settings.subjects, **settings.storage())
        tables = _dataset_tables([file], entries) or [_SubjectTable(file, entries)]
        if "participants.tsv" in paths and cohort.layout == "bids":
            tables.insert(0, _SubjectTable(root / "participants.tsv", entries, people_only=True))
        return tables
    found = [path for path in paths if TABLE_NAME.search(path)]
    if cohort.layout == "sleep-edf" and not found and root.name.startswith("sleep-"):
        above = [root.parent / f"{kind}-subjects.xls" for kind in ("SC", "ST")]
        return [_SubjectTable(file, entries) for file in above if file.info()]
    datasets = [path for path in found if _DATASET.fullmatch(file_name_of(path))]
    tables = _dataset_tables([root / path for path in datasets], entries)
    if datasets and not tables:
        cohort.warnings.append(
            f"Name one of {abbreviate(map(file_name_of, datasets))} with source.subjects for covariates."
        )
    namesakes = Counter(map(file_name_of, found))
    for path in (path for path in found if path not in datasets):
        # Where each site or dataset has a table of its own, a table speaks only of its own folder.
        below = [entry for entry in entries if entry.files[0].startswith(f"{(root / path).parent.url}/")]
        is_local = namesakes[file_name_of(path)] > 1 and folder_of(path) and below
        prefix = folder_of(path).replace("/", "_") + "_"
        is_prefixed = is_local and all(entry.original_subject.startswith(prefix) for entry in below)
        tables.append(
            _SubjectTable(root / path, below if is_local else entries, prefix if is_prefixed else "")
        )
    return tables


def _apply_all_sessions(cohort: Cohort, root: Location, paths: Collection[str], settings: Source) -> None:
    age_unit = cache(
        lambda path: _age_unit(root / path) if path.removesuffix("tsv") + "json" in paths else ""
    )
    by_folder: dict[str, list[Entry]] = {}
    for entry in cohort.entries:
        if match := re.match(r"(.*/)?sub-[^/]+(?=/)", entry.files[0].removeprefix(f"{root.url}/")):
            by_folder.setdefault(match[0], []).append(entry)
    for folder, entries in by_folder.items():
        if (path := f"{folder}/{file_name_of(folder)}_sessions.tsv") in paths:
            document, dataset = (
                Document.read(root / path, settings.reading()),
                folder.removesuffix(file_name_of(folder)),
            )
            units = map(age_unit, (path, f"{dataset}sessions.tsv", f"{dataset}participants.tsv"))
            _apply_sessions(document, entries, next(filter(None, units), ""))
            cohort.warnings += [text for text in document.warnings if text not in cohort.warnings]


def apply_subject_tables(cohort: Cohort, root: Location, paths: Collection[str], settings: Source) -> None:
    subjects: dict[str, str] = {}
    for table in _tables(cohort, root, paths, settings):
        document = Document.read(table.file, settings.reading())
        named = _apply(document, table)
        subjects |= {recording: subject for recording, subject in named.items() if subject}
        cohort.warnings += dict.fromkeys(document.warnings)
        absent = [e.recording for e in table.entries if e.recording not in named and not e.covariates]
        if absent and not table.people_only and not table.file.name.upper().startswith(("SC-", "ST-")):
            cohort.warnings.append(f"{table.file.name} has no row for {abbreviate(absent)}.")
    if cohort.layout == "bids":
        _apply_all_sessions(cohort, root, paths, settings)
    # Only now, as every table goes by the names in the files.
    renamed: dict[str, set[str]] = {}
    for entry in (entry for entry in cohort.entries if entry.recording in subjects):
        renamed.setdefault(entry.original_subject, set()).add(subjects[entry.recording])
    for entry in cohort.entries:
        # A night without a row stays with its subject's other nights.
        others = renamed.get(entry.original_subject, set())
        entry.original_subject = subjects.get(
            entry.recording, min(others) if len(others) == 1 else entry.original_subject
        )
    if subjects:
        cohort.grouping, cohort.question = "by the subject table", ""
