"""The columns of a subject table or manifest: age, sex, start, lights and whatever else the user has."""

import math
import re
from collections.abc import Sequence
from datetime import date, timedelta
from zoneinfo import ZoneInfo

from sleepbatch.errors import abbreviate
from sleepbatch.sources.clocks import NO_DATE, Clock, date_readings, split_clock
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import zones
from sleepbatch.sources.tables import MISSING, Document, Row, column_key
from sleepbatch.text import plain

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
    "mesaid",
    "wsc_id",
    "sofid",
    "study_pat_id",
    "nsrrid",
    "patient_id",
    "patient",
    "id",
)
PERSON_KEY = "pid"
"""Names the person where one person has several subject numbers, as in OpenNeuro's BOAS."""
_ALIASES = {
    "gender1": "sex",
    "sleepage5c": "age",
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
    r"(^|_)(name|surname|(first|last)name|birth\w*|dob|mrn|address|phone|e?mail)($|_)|^s_no$|^no_of_data|"
    r"(^|_)(notes?|comments?|remarks?|commentaires?|remarques?|kommentare?|bemerkung(en)?|comentarios?)$"
)
_SEXES = dict.fromkeys(["f", "female", "woman", "w", "femme", "weiblich"], "female")
_SEXES |= dict.fromkeys(["m", "male", "man", "homme", "mannlich"], "male")
_START_TIME = re.compile(r"((psg|recording|study)_)?start_?(time|date_?time|clock)|recording_start")
_START_DATE = re.compile(r"((psg|recording|study)_)?start_?date|recording_date")
_IN_A_YEAR = {
    "year": 1,
    "yr": 1,
    "y": 1,
    "month": 12,
    "mo": 12,
    "week": 365.25 / 7,
    "wk": 365.25 / 7,
    "day": 365.25,
}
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


def _one_date(text: str) -> date | None:
    """None for a date that is absent, withheld, or could be either day-month or month-day."""
    readings = {days[text] for days in date_readings([text])} if text else set()
    return readings.pop() if len(readings) == 1 and readings != {NO_DATE} else None


def _local_time(document: Document, row: Row, clock: Clock) -> tuple[date | None, float]:
    """The date and the seconds after midnight on the recorder's clock."""
    day, zone = _one_date(clock.date), zones.zone_named(clock.zone)
    if zone and day and document.reading.timezone:
        utc_s = clock.seconds - zones.utc_offsets(day, [clock.seconds], [zone])[0]
        days, seconds = divmod(
            utc_s + zones.offset_at(ZoneInfo(document.reading.timezone), day, utc_s), DAY_S
        )
        return day + timedelta(days), seconds
    if clock.zone and (zone is None or zone.utcoffset(None) == timedelta()):
        raise document.problem(
            f'a time is in the zone "{clock.zone[:30]}", which may not be the recorder\'s. '
            f"Write the recorder's local time, or the date and the offset too. {zones.SAY_ZONE}.",
            row.line,
        )
    return day, clock.seconds


def _starts(
    document: Document, key: str, rows: Sequence[Row], column: int, owners: Sequence[list[Entry]]
) -> None:
    for row, entries in zip(rows, owners, strict=True):
        cell, clock = row.at(column), split_clock(row.at(column))
        if cell.casefold() in MISSING or not entries:
            continue
        if len(entries) > 1:
            document.warnings.append(
                f"{document.name}: {key} is not used for a subject with several recordings. "
                "Give each night its own row, with a recording column."
            )
        elif _START_DATE.fullmatch(key):
            entries[0].start_date = _one_date(clock.date if clock else cell)
        elif clock is None:
            document.warnings.append(
                f"{document.name}: a {key} that is no clock time, such as 23:10:00, is not used."
            )
        elif entries[0].start_clock_s is None:
            day, seconds = _local_time(document, row, clock)
            entries[0].start_date, entries[0].start_clock_s = day or entries[0].start_date, seconds % DAY_S


def _in_years(document: Document, ages: Sequence[float | None], unit: str) -> list[float | str]:
    per_year = _IN_A_YEAR.get(unit.casefold().strip().removesuffix("s"))
    if per_year is None:
        document.warnings.append(
            f'{document.name}: age is left out, because its unit "{unit[:20]}" is not years, months, '
            "weeks or days."
        )
    return [math.nan if age is None or per_year is None else age / per_year for age in ages]


def _lights(
    document: Document, key: str, rows: Sequence[Row], column: int, owners: Sequence[list[Entry]]
) -> None:
    cells = [row.at(column) for row in rows]
    for row, cell, number, entries in zip(rows, cells, document.numbers(cells), owners, strict=True):
        if cell.casefold() in MISSING:
            continue
        in_seconds = key.endswith("_s")
        clock = None if in_seconds else split_clock(cell)
        seconds = _local_time(document, row, clock)[1] if clock else number if in_seconds else None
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
        return f"{abbreviate(alike, 3)}, which count as different groups. Spell them alike if they are one"
    rest = [v for v in values if not isinstance(v, str) and v == v and v not in _MISSING_CODES]
    low, high = min(rest, default=-math.inf), max(rest, default=math.inf)
    codes = [
        f"{c:g}" for c in _MISSING_CODES if c in values and (c < min(2 * low, 0) or c > max(2 * high, 0))
    ]
    return (
        f"{abbreviate(codes)}, which counts as a value. If it means missing, empty the cell"
        if codes
        else None
    )


def _give(
    document: Document,
    key: str,
    cells: Sequence[str],
    values: Sequence[float | str],
    owners: Sequence[list[Entry]],
) -> None:
    for entries, cell, value in zip(owners, cells, values, strict=True):
        if cell.casefold() not in MISSING - {"none"} and value == value:
            for entry in entries:
                if entry.covariates.setdefault(key, value) != value:
                    raise document.problem(
                        f"{entry.original_recording} has two values of {key}. "
                        "Keep one, or add a recording column."
                    )


def add_columns(
    document: Document,
    header: Row,
    rows: Sequence[Row],
    owners: Sequence[list[Entry]],
    skip: Sequence[int],
    age_unit: str = "",
) -> None:
    """Give the cells of each row to the recordings that own it. Ages become years."""
    keys = [column_key(re.sub(r"(?i)^(sex|gender)\b.*", "sex", heading)) for heading in header.cells]
    keys = [_ALIASES.get(key, key) for key in keys]
    columns = [i for i, key in enumerate(keys) if key and i not in skip and not _NOT_COPIED.search(key)]
    if len(columns) > _MOST_COLUMNS:
        document.warnings.append(f"{document.name}: took age, sex and the first {_MOST_COLUMNS} columns.")
        columns = [i for n, i in enumerate(columns) if n < _MOST_COLUMNS or keys[i] in ("age", "sex")]
    if repeated := {keys[i] for i in columns if keys.count(keys[i]) > 1}:
        raise document.problem(f"several columns mean {abbreviate(sorted(repeated))}. Keep one.", header.line)
    for column in columns:
        key, cells = keys[column], [row.at(column) for row in rows]
        if re.fullmatch(r"lights_(off|on)(_s)?", key):
            _lights(document, key, rows, column, owners)
            continue
        if _START_TIME.fullmatch(key) or _START_DATE.fullmatch(key):
            _starts(document, key, rows, column, owners)
        numbers = document.numbers(cells)
        if "age" not in keys and (unit := re.fullmatch(r"age_(?:in_)?(months?|weeks?|days?)", key)):
            _give(document, "age", cells, _in_years(document, numbers, unit[1]), owners)
        values: list[float | str] = list(cells)
        if key == "sex":
            values = _sex(document, header.cells[column], cells)
        elif key == "age" or 4 * numbers.count(None) <= sum(n is not None and n == n for n in numbers):
            if odd := [cell for cell, number in zip(cells, numbers, strict=True) if number is None]:
                document.warnings.append(
                    f"{document.name}: left out values of {key} that are not numbers: {abbreviate(odd, 3)}."
                )
            values = [math.nan if number is None else number for number in numbers]
            if key == "age" and age_unit:
                values = _in_years(document, numbers, age_unit)
        if key != "sex" and (doubt := _doubt(values)):
            document.warnings.append(f"{document.name}: {key} has {doubt}.")
        _give(document, key, cells, values, owners)
