"""Subject tables: age, sex, lights markers and whatever else the user has."""

import math
import re
from collections.abc import Sequence

from sleepbatch.errors import some
from sleepbatch.sources.channels import plain
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.tables import MISSING, Document, Row, clock_seconds, column_key, split_header

TABLE_NAME = re.compile(
    r"(^|/)(S[CT]-subjects|subject[-_ ]?details|subjects?|participants|patients|"
    r"demographics|covariates|[^/]*-dataset[^/]*)"
    r"\.(csv|tsv|txt|xlsx?)$",
    re.IGNORECASE,
)
RECORDING_KEYS = ("recording", "recording_id", "record", "night_id")
SUBJECT_KEYS = (
    "subject",
    "subject_id",
    "participant_id",
    "participant",
    "study_number",
    "nsrrid",
    "patient_id",
    "patient",
    "id",
)
_ALIASES = {
    "gender": "sex",
    "sexe": "sex",
    "geschlecht": "sex",
    "nsrr_sex": "sex",
    "nsrr_age": "age",
    "alter": "age",
}
_ALIASES |= {
    "age_years": "age",
    "age_y": "age",
    "lightsoff": "lights_off",
    "lightson": "lights_on",
    "lights_out": "lights_off",
}
_NOT_COPIED = re.compile(
    r"(^|_)(name|surname|(first|last)name|birth\w*|dob|mrn|address|phone|e?mail)($|_)|^s_no$|^no_of_data"
)
_SEXES = dict.fromkeys(["f", "female", "woman", "w", "femme", "weiblich"], "female")
_SEXES |= dict.fromkeys(["m", "male", "man", "homme", "mannlich"], "male")
_MOST_COLUMNS = 100
_MISSING_CODES = (-9999, -999, -99, -9, -1, 99, 999, 9999)


def _sex(document: Document, heading: str, cells: Sequence[str]) -> list[float | str]:
    """Numbers are sexes only where the heading says so, as in "sex (F=1)"."""
    stated = {
        code: _SEXES[letter.lower()] for letter, code in re.findall(r"\b([FM])\w*\s*=\s*(\d)", heading, re.I)
    }
    others = {cell for cell in cells if cell.isdigit()} - set(stated)
    if len(stated) == 1 and len(others) == 1:
        stated[others.pop()] = "male" if "female" in stated.values() else "female"
    if others - set(stated):
        document.warnings.append(
            f"{document.name}: sex is coded in numbers, which are kept. "
            'Head the column "sex (F=1)" to name them.'
        )
    return [stated.get(cell) or _SEXES.get(plain(cell), cell) for cell in cells]


def _lights(
    document: Document, key: str, rows: Sequence[Row], column: int, owners: Sequence[list[Entry]]
) -> None:
    cells = [row.at(column) for row in rows]
    for row, cell, number, entries in zip(rows, cells, document.numbers(cells), owners, strict=True):
        if cell.casefold() in MISSING:
            continue
        in_seconds = key.endswith("_s")
        seconds = number if in_seconds else clock_seconds(cell)
        if seconds is None:
            raise document.problem(
                f'"{cell[:20]}" is not a time. Give {key.removesuffix("_s")} as a clock time such as 23:10, '
                f"or {key.removesuffix('_s')}_s in seconds after the recording's start.",
                row.line,
            )
        for entry in entries:
            entry.lights[key.split("_")[1]] = (seconds, not in_seconds)


def _doubt(values: Sequence[float | str]) -> str | None:
    """What looks like a slip. It is not corrected: Aa and AA may be two genotypes, and 999 a true count."""
    spellings: dict[str, set[str]] = {}
    for text in (value for value in values if isinstance(value, str) and value.casefold() not in MISSING):
        spellings.setdefault(text.casefold(), set()).add(text)
    if alike := [" and ".join(sorted(own)) for own in spellings.values() if len(own) > 1]:
        return f"{some(alike, 3)}, which count as different groups. Spell them alike if they are one"
    rest = [v for v in values if not isinstance(v, str) and v == v and v not in _MISSING_CODES]
    low, high = min(rest, default=-math.inf), max(rest, default=math.inf)
    codes = [
        f"{c:g}" for c in _MISSING_CODES if c in values and (c < min(2 * low, 0) or c > max(2 * high, 0))
    ]
    return f"{some(codes)}, which counts as a value. If it means missing, empty the cell" if codes else None


def add_columns(
    document: Document, header: Row, rows: Sequence[Row], owners: Sequence[list[Entry]], skip: Sequence[int]
) -> None:
    """Give the cells of each row to the recordings that own it."""
    keys = [column_key(re.sub(r"(?i)^(sex|gender)\b.*", "sex", heading)) for heading in header.cells]
    keys = [_ALIASES.get(key, key) for key in keys]
    columns = [i for i, key in enumerate(keys) if key and i not in skip and not _NOT_COPIED.search(key)]
    if len(columns) > _MOST_COLUMNS:
        document.warnings.append(f"{document.name}: took age, sex and the first {_MOST_COLUMNS} columns.")
        columns = [i for n, i in enumerate(columns) if n < _MOST_COLUMNS or keys[i] in ("age", "sex")]
    if repeated := {keys[i] for i in columns if keys.count(keys[i]) > 1}:
        raise document.problem(f"several columns mean {some(sorted(repeated))}. Keep one.", header.line)
    for column in columns:
        key, cells = keys[column], [row.at(column) for row in rows]
        if re.fullmatch(r"lights_(off|on)(_s)?", key):
            _lights(document, key, rows, column, owners)
            continue
        numbers = document.numbers(cells)
        values: list[float | str] = list(cells)
        if key == "sex":
            values = _sex(document, header.cells[column], cells)
        elif key == "age" or 4 * numbers.count(None) <= sum(n is not None and n == n for n in numbers):
            if odd := [cell for cell, number in zip(cells, numbers, strict=True) if number is None]:
                document.warnings.append(
                    f"{document.name}: left out values of {key} that are not numbers: {some(odd, 3)}."
                )
            values = [math.nan if number is None else number for number in numbers]
        if key != "sex" and (doubt := _doubt(values)):
            document.warnings.append(f"{document.name}: {key} has {doubt}.")
        for entries, cell, value in zip(owners, cells, values, strict=True):
            if cell.casefold() not in MISSING - {"none"} and value == value:
                for entry in entries:
                    if entry.covariates.setdefault(key, value) != value:
                        raise document.problem(
                            f"{entry.original_recording} has two values of {key}. "
                            "Keep one, or add a recording column."
                        )


def _loosely(name: str) -> str:
    """Spreadsheets drop leading zeros, and BIDS adds sub-."""
    return re.sub(r"^(sub-)?0*(?=.)|\.0$", "", name.casefold())


def _owners(names: Sequence[str], entries: Sequence[Entry]) -> list[list[Entry]]:
    exact: dict[str, dict[str, Entry]] = {}
    loose: dict[str, set[str]] = {}
    for entry in entries:
        for name in (entry.original_subject, entry.original_recording):
            exact.setdefault(name.casefold(), {})[entry.recording] = entry
            loose.setdefault(_loosely(name), set()).add(name.casefold())
    found = []
    for name in names:
        similar = loose.get(_loosely(name), set())
        key = min(similar) if len(similar) == 1 else name.casefold()
        found.append(list(exact.get(key, {}).values()))
    return found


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


def apply_table(document: Document, entries: Sequence[Entry]) -> None:
    """Add a subject table's columns to the recordings that its rows name."""
    table = split_header(
        document.rows(), lambda keys: any(key in (*RECORDING_KEYS, *SUBJECT_KEYS, "nr") for key in keys)
    )
    if table is None:
        raise document.problem('no column says whose each row is. Head it "subject" or "recording".')
    header, rows = (
        _sleep_edf_rows(document, *table) if re.match(r"S[CT]-subjects", document.name, re.I) else table
    )
    keys = [column_key(cell) for cell in header.cells]
    columns = [keys.index(key) for key in (*RECORDING_KEYS, *SUBJECT_KEYS, "nr") if key in keys]
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise document.problem(
                "the row has more cells than the header. Quote cells that hold the separator.", row.line
            )
    owners = _owners([row.at(columns[0]) for row in rows], entries)
    if keys[columns[0]] in RECORDING_KEYS and len(columns) > 1:
        for row, owned in zip(rows, owners, strict=True):
            for entry in owned:
                entry.original_subject = row.at(columns[1]) or entry.original_subject
    # Rows of other people must not decide what a column's type is.
    used = [index for index, owned in enumerate(owners) if owned or "=" in "".join(header.cells)]
    add_columns(document, header, [rows[i] for i in used], [owners[i] for i in used], columns)
