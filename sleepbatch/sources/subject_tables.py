"""Find the subject tables of a cohort, and match their rows to its recordings."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

from sleepbatch.errors import Notice, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.settings import Source
from sleepbatch.sources import bids
from sleepbatch.sources.covariates import PERSON_KEY, RECORDING_KEYS, SUBJECT_KEYS, TABLE_NAME, add_columns
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.names import SIGNAL_SUFFIX, file_name_of, folder_of
from sleepbatch.sources.tables import MISSING, Document, Row, split_header
from sleepbatch.text import column_key

_NAME_KEYS = (*RECORDING_KEYS, *SUBJECT_KEYS, "nr", PERSON_KEY)
VISIT_KEYS = ("session_id", "visitnumber", "wsc_vst", "vnum", "visit", "session", "night")
_NIGHT_WORDS, _SESSION_WORDS = r"night|nuit|nacht|noche|day|n", r"visit|ses(?:sion)?|shhs|v"
_VISIT_WORDS = f"{_NIGHT_WORDS}|{_SESSION_WORDS}"
_NAMED_VISITS = {("chat", "3"): "baseline", ("chat", "10"): "followup"}
_DATASET = re.compile(r"(?P<prefix>.+?)(?P<harmonized>-harmonized)?-dataset.*", re.IGNORECASE)


class _SubjectTable(NamedTuple):
    file: Location
    entries: Sequence[Entry]
    prefix: str = ""
    """The folder prefix that the cohort's names have, and that the names in this table lack."""
    people_only: bool = False
    """True if the table is used only to identify people, because the job names another for covariates."""


def _normalised_id(name: str) -> str:
    """Normalise an ID for matching, because spreadsheets drop leading zeros and BIDS adds "sub-"."""
    return re.sub(r"^(sub-)?0*(?=.)|\.0$", "", SIGNAL_SUFFIX.sub("", name.casefold()))


def _entries_by_name(names: Sequence[str], table: _SubjectTable) -> list[list[Entry]]:
    """Return the recordings that each name refers to. A name may be a subject's or a recording's."""
    exact: dict[str, dict[str, Entry]] = {}
    loose: dict[str, set[str]] = {}
    for entry in table.entries:
        for name in (entry.original_subject, entry.original_recording):
            name = name.removeprefix(table.prefix).casefold()
            exact.setdefault(name, {})[entry.recording] = entry
            loose.setdefault(_normalised_id(name), set()).add(name)
    found = []
    for name in names:
        similar = loose.get(_normalised_id(name), set())
        key = min(similar) if len(similar) == 1 else name.casefold()
        found.append(list(exact.get(key, {}).values()))
    return found


def _is_of_visit(entry: Entry, cell: str) -> bool:
    cell = _NAMED_VISITS.get((entry.original_recording.partition("-")[0], cell), cell)
    visit = re.escape(re.sub(rf"^(?:(?:{_VISIT_WORDS})(?:[-_ ]|(?=\d)))?0*(?=.)", "", cell.casefold()))
    word = rf"(?:{_VISIT_WORDS})[-_ ]?0*" if visit.isdigit() else ""
    return bool(re.search(rf"(?:^|[\W_]){word}{visit}(?=$|[\W_])", entry.original_recording.casefold()))


def _is_of_another_visit(entry: Entry, key: str, cell: str) -> bool:
    """Whether the recording's name gives a visit, in the sense of the column `key`, and not this one."""
    if cell.casefold() in MISSING or _is_of_visit(entry, cell):
        return False
    if (entry.original_recording.partition("-")[0], cell) in _NAMED_VISITS:
        return True
    # One visit may have two nights, so a night's number says nothing about the visit's.
    words = _NIGHT_WORDS if key == "night" else _SESSION_WORDS
    name = entry.original_recording.casefold().replace(entry.original_subject.casefold(), "", 1)
    is_numbered = re.fullmatch(rf"(?:(?:{words})[-_ ]?)?\d+", cell.casefold())
    return bool(is_numbered and re.search(rf"(?:^|[\W_])(?:{words})[-_ ]?\d+(?=$|[\W_])", name))


def _match_visits(
    entries_by_row: Sequence[list[Entry]], names: Sequence[str], key: str, visits: Sequence[str]
) -> list[list[Entry]]:
    """Keep only the recordings of each row's visit.

    A subject's only row also applies to recordings whose names give no visit. A row that names a recording
    always applies to it.
    """
    row_counts = Counter(entry.recording for entries in entries_by_row for entry in entries)

    def belongs(entry: Entry, name: str, visit: str) -> bool:
        if row_counts[entry.recording] == 1:
            return _normalised_id(name) == _normalised_id(entry.original_recording) or not (
                _is_of_another_visit(entry, key, visit)
            )
        return _is_of_visit(entry, visit)

    return [
        [entry for entry in entries if belongs(entry, name, visit)]
        for entries, name, visit in zip(entries_by_row, names, visits, strict=True)
    ]


def _whole_number(document: Document, row: Row, column: int) -> int:
    if not row.at(column).isdecimal():
        raise document.problem(
            f'"{row.at(column)[:20]}" is not a subject or night number. Download the table again.', row.line
        )
    return int(row.at(column))


def _sleep_edf_rows(document: Document, header: Row, rows: Sequence[Row]) -> tuple[Row, list[Row]]:
    """Rewrite Sleep-EDF's cassette (SC) or telemetry (ST) table with one row for each recording.

    The two tables code sex in opposite ways.
    """
    new_rows = []
    if document.name.upper().startswith("SC"):
        for row in rows:
            subject = _whole_number(document, row, 0)
            night = _whole_number(document, row, 1)
            new_rows.append(Row(row.line, [f"SC4{subject:02}{night}", *row.cells[1:]]))
        return Row(header.line, ["recording", *header.cells[1:]]), new_rows
    for row in rows:
        subject = _whole_number(document, row, 0)
        age, sex = row.at(1), row.at(2)
        for night_column, drug in ((3, "placebo"), (5, "temazepam")):
            recording = f"ST7{subject:02}{_whole_number(document, row, night_column)}"
            lights_off = row.at(night_column + 1)
            new_rows.append(Row(row.line, [recording, row.at(night_column), age, sex, lights_off, drug]))
    return Row(header.line, ["recording", "night", "age", "sex (M=1, F=2)", "lights_off", "drug"]), new_rows


def _header_and_rows(document: Document, keys: Collection[str]) -> tuple[Row, list[Row]]:
    table = split_header(document.rows, lambda found: any(key in keys for key in found))
    if table is None:
        headings = '"subject" or "recording"' if "subject" in keys else abbreviate(f'"{key}"' for key in keys)
        raise document.problem(f"no column identifies the rows. Add one with the heading {headings}.")
    if re.match(r"S[CT]-subjects", document.name, re.IGNORECASE):
        table = _sleep_edf_rows(document, *table)
    header, rows = table
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise document.problem(
                "the row has more cells than the header. Quote cells that contain the separator.", row.line
            )
    return header, rows


def _age_unit(file: Location) -> str:
    """Return the unit of age from the table's BIDS sidecar, or "" if it gives none."""
    sidecar = file.at(re.sub(r"\.tsv$", ".json", file.url))
    age = bids.read_json(sidecar).get("age") if sidecar != file and sidecar.info() else None
    return str(age.get("Units", "")) if isinstance(age, dict) else ""


def _person_column(keys: list[str], id_columns: Sequence[int]) -> int | None:
    """Return the column that identifies the person, or None if there is no separate one.

    `id_columns` are the columns that hold IDs. The first of them is used to match rows to recordings.
    """
    if PERSON_KEY in keys[: id_columns[0]] + keys[id_columns[0] + 1 :]:
        return keys.index(PERSON_KEY)
    return id_columns[1] if keys[id_columns[0]] in RECORDING_KEYS and len(id_columns) > 1 else None


def _apply_table(document: Document, table: _SubjectTable) -> dict[str, str | None]:
    """Add a table's columns to the recordings that its rows name.

    Returns those recordings, each with its subject if the table gives one.
    """
    header, rows = _header_and_rows(document, _NAME_KEYS)
    keys = [column_key(cell) for cell in header.cells]
    id_columns = [keys.index(key) for key in _NAME_KEYS if key in keys]
    is_bids = document.name == "participants.tsv" and "participant_id" in keys
    if is_bids:
        # The source's own identifiers may stand beside it.
        id_columns.sort(key=lambda column: keys[column] != "participant_id")
    names = [row.at(id_columns[0]) for row in rows]
    entries_by_row = _entries_by_name(names, table)
    if visit := next((key for key in VISIT_KEYS if key in keys), None):
        entries_by_row = _match_visits(
            entries_by_row, names, visit, [row.at(keys.index(visit)) for row in rows]
        )
    if not table.people_only:
        # Rows of people outside the cohort must not decide a column's type. But a heading such as
        # "sex (F=1)" needs all rows, to find the other code.
        heading_has_codes = any("=" in heading for heading in header.cells)
        used = [index for index, entries in enumerate(entries_by_row) if entries or heading_has_codes]
        skipped = [column for column in id_columns if keys[column] != PERSON_KEY or column == id_columns[0]]
        used_rows, used_entries = [rows[index] for index in used], [entries_by_row[index] for index in used]
        add_columns(
            document, header, used_rows, used_entries, skipped, _age_unit(table.file), is_strict=not is_bids
        )
    person = _person_column(keys, id_columns)
    subjects: dict[str, str | None] = {}
    for row, entries in zip(rows, entries_by_row, strict=True):
        name = row.at(person)
        # Without a prefix, the number could be mistaken for another participant's subject number.
        if name.isdigit() and PERSON_KEY in keys:
            name = f"pid-{name}"
        for entry in entries:
            subjects[entry.recording] = None if name.casefold() in MISSING else table.prefix + name
    return subjects


def _apply_sessions(document: Document, entries: Sequence[Entry], age_unit: str) -> None:
    """Apply a BIDS sessions.tsv. Its values, such as the age at a visit, override participants.tsv."""
    header, rows = _header_and_rows(document, ["session_id"])
    keys = [column_key(cell) for cell in header.cells]
    copies = {entry.recording: Entry(entry.original_recording, entry.original_subject) for entry in entries}
    entries_by_row = [
        [copy for copy in copies.values() if _is_of_visit(copy, row.at(keys.index("session_id")))]
        for row in rows
    ]
    # The time of acquisition is shifted to protect the subject's identity, so it is not a covariate.
    skipped = [index for index, key in enumerate(keys) if key in ("session_id", "acq_time")]
    add_columns(document, header, rows, entries_by_row, skipped, age_unit, is_strict=False)
    for entry in entries:
        entry.covariates |= copies[entry.recording].covariates
        entry.lights |= copies[entry.recording].lights


def _dataset_tables(files: Sequence[Location], entries: Sequence[Entry]) -> list[_SubjectTable]:
    """Match NSRR's dataset tables to recordings.

    NSRR has a table for each visit, named like that visit's recordings. A harmonized table is preferred.
    """
    names = {file: match for file in files if (match := _DATASET.fullmatch(file.name))}

    def preference(file: Location) -> tuple[bool, int, str]:
        return bool(names[file]["harmonized"]), len(names[file]["prefix"]), file.name

    ranked = sorted(names, key=preference, reverse=True)
    entries_of_table: dict[Location, list[Entry]] = {}
    for entry in entries:
        name = entry.original_recording.casefold()
        matching = [file for file in ranked if name.startswith(names[file]["prefix"].casefold())]
        if matching:
            entries_of_table.setdefault(matching[0], []).append(entry)
    # HomePAP's recordings belong to its baseline table, but their names do not say so.
    general = [file for file in ranked if "baseline" in file.name or len(ranked) == 1]
    if general and not entries_of_table:
        entries_of_table = {general[0]: list(entries)}
    return [_SubjectTable(file, table_entries) for file, table_entries in entries_of_table.items()]


def _find_tables(
    cohort: Cohort, root: Location, paths: Collection[str], settings: Source
) -> list[_SubjectTable]:
    entries = cohort.entries
    if settings.subjects:
        in_source = root / settings.subjects
        file = in_source if in_source.info() else Location.of(settings.subjects, **settings.storage())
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
            Notice(
                "no_dataset_table",
                "No dataset table is named like the recordings, so none is used for covariates. "
                f"Set source.subjects to one of {abbreviate(map(file_name_of, datasets))}.",
            )
        )
    name_counts = Counter(map(file_name_of, found))
    for path in found:
        if path in datasets:
            continue
        # If each site or dataset has its own table, a table applies only to the recordings in its folder.
        in_folder = [entry for entry in entries if entry.files[0].startswith(f"{(root / path).parent.url}/")]
        is_local = name_counts[file_name_of(path)] > 1 and folder_of(path) and in_folder
        prefix = folder_of(path).replace("/", "_") + "_"
        is_prefixed = is_local and all(entry.original_subject.startswith(prefix) for entry in in_folder)
        tables.append(
            _SubjectTable(root / path, in_folder if is_local else entries, prefix if is_prefixed else "")
        )
    return tables


def _apply_all_sessions(cohort: Cohort, root: Location, paths: Collection[str], settings: Source) -> None:
    @cache
    def age_unit(table_path: str) -> str:
        has_sidecar = table_path.removesuffix("tsv") + "json" in paths
        return _age_unit(root / table_path) if has_sidecar else ""

    by_folder: dict[str, list[Entry]] = {}
    for entry in cohort.entries:
        if match := re.match(r"(.*/)?sub-[^/]+(?=/)", entry.files[0].removeprefix(f"{root.url}/")):
            by_folder.setdefault(match[0], []).append(entry)
    for folder, entries in by_folder.items():
        if (path := f"{folder}/{file_name_of(folder)}_sessions.tsv") in paths:
            document = Document.read(root / path, settings.reading())
            dataset = folder.removesuffix(file_name_of(folder))
            units = map(age_unit, (path, f"{dataset}sessions.tsv", f"{dataset}participants.tsv"))
            _apply_sessions(document, entries, next(filter(None, units), ""))
            cohort.warnings += [text for text in document.warnings if text not in cohort.warnings]
            cohort.headings |= document.headings


def _answer_question(cohort: Cohort, document: Document) -> None:
    """A table of subjects shows whether "anna_1" is a person or one of Anna's nights, by whom it lists."""
    header, rows = _header_and_rows(document, _NAME_KEYS)
    keys = [column_key(cell) for cell in header.cells]
    if not cohort.guesses or not {*keys}.isdisjoint(RECORDING_KEYS):
        return
    column = next(keys.index(key) for key in _NAME_KEYS if key in keys)
    listed = {_normalised_id(row.at(column)) for row in rows}
    for people in (cohort.guesses, {recording: recording for recording in cohort.guesses}):
        if listed.issuperset(map(_normalised_id, people.values())):
            for entry in cohort.entries:
                entry.original_subject = people.get(entry.original_recording, entry.original_subject)
            cohort.question, cohort.guesses = "", {}
            return


def _question_of_sexes(cohort: Cohort) -> None:
    """Names such as 101a and 101b may also be a couple, or twins."""
    first: dict[str, Entry] = {}
    for entry in (entry for entry in cohort.entries if entry.covariates.get("sex") in ("female", "male")):
        other = first.setdefault(entry.subject, entry)
        if other.covariates["sex"] != entry.covariates["sex"]:
            cohort.question = (
                f"{other.original_recording} and {entry.original_recording} are named like nights of one "
                "person, but differ in sex. Correct the subject table, or give it the columns recording and "
                "subject."
            )


def apply_subject_tables(cohort: Cohort, root: Location, paths: Collection[str], settings: Source) -> None:
    """Add the covariates from all subject tables to the cohort, and regroup subjects where they say so."""
    subjects: dict[str, str] = {}
    for table in _find_tables(cohort, root, paths, settings):
        document = Document.read(table.file, settings.reading())
        _answer_question(cohort, document)
        named = _apply_table(document, table)
        subjects |= {recording: subject for recording, subject in named.items() if subject}
        cohort.warnings += dict.fromkeys(document.warnings)
        cohort.headings |= document.headings
        absent = [
            entry.recording
            for entry in table.entries
            if entry.recording not in named and not entry.covariates
        ]
        if absent and not table.people_only and not table.file.name.upper().startswith(("SC-", "ST-")):
            cohort.warnings.append(
                Notice("no_row_in_table", f"{table.file.name} has no row for {abbreviate(absent)}.")
            )
    if cohort.layout == "bids":
        _apply_all_sessions(cohort, root, paths, settings)
    # Subjects are renamed last, because every table refers to them by the names in the file paths.
    renamed: dict[str, set[str]] = {}
    for entry in cohort.entries:
        if entry.recording in subjects:
            renamed.setdefault(entry.original_subject, set()).add(subjects[entry.recording])
    for entry in cohort.entries:
        new_names = renamed.get(entry.original_subject, set())
        if entry.recording in subjects:
            entry.original_subject = subjects[entry.recording]
        elif len(new_names) == 1:
            # A night without a row stays with its subject's other nights.
            (entry.original_subject,) = new_names
    if settings.subject_pattern or all(entry.recording in subjects for entry in cohort.entries):
        cohort.warnings = [notice for notice in cohort.warnings if notice.kind != "folders_as_sites"]
    if subjects:
        cohort.grouping = "by the subject table"
        cohort.question = ""
    elif cohort.layout == "folder" and not settings.subject_pattern:
        _question_of_sexes(cohort)
