"""Read the columns of a subject table or manifest: age, sex, start time, lights and other covariates.

In this module, `entries_by_row` gives the recordings that each row of the table describes.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date, timedelta
from zoneinfo import ZoneInfo

from sleepbatch.errors import InputError, abbreviate
from sleepbatch.sources.clocks import NO_DATE, Clock, date_readings, split_clock, without_serial_date
from sleepbatch.sources.covariate_values import missing_codes, spelling_key
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.private_columns import has_personal_heading
from sleepbatch.sources.scoring import times
from sleepbatch.sources.tables import MISSING, Document, Row
from sleepbatch.text import column_key, plain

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
"""The column that identifies a person who has several subject numbers, as in OpenNeuro's BOAS."""
_ALIASES = {
    "gender1": "sex",
    "sleepage5c": "age",
    "gender": "sex",
    "sexe": "sex",
    "geschlecht": "sex",
    "nsrr_sex": "sex",
    "nsrr_age": "age",
    "alter": "age",
    "age_years": "age",
    "age_y": "age",
    "lightsoff": "lights_off",
    "lightson": "lights_on",
    "lights_out": "lights_off",
}
_SPREADSHEET_ERROR = re.compile(r"#[A-ZÜ/0]+[!?]|#NV")
_BOOKKEEPING = re.compile(r"^s_no$|^no_of_data")
"""UCD's table numbers its rows, and counts the records of its files."""
_SEXES = dict.fromkeys(["f", "female", "woman", "w", "femme", "weiblich"], "female")
_SEXES |= dict.fromkeys(["m", "male", "man", "homme", "mannlich"], "male")
_START_TIME = re.compile(r"((psg|recording|study)_)?start_?(time|date_?time|clock)|recording_start")
_START_DATE = re.compile(r"((psg|recording|study)_)?start_?date|recording_date")
_DATE_ADVICE = "Write it as year, month and day, like 2021-04-03."
_UNITS_PER_YEAR = {
    "year": 1,
    "yr": 1,
    "y": 1,
    "month": 12,
    "mo": 12,
    "week": 365.25 / 7,
    "wk": 365.25 / 7,
    "day": 365.25,
}


def sex_named(text: str) -> str:
    """Return "female" or "male" for a usual spelling of either, and any other text as it is."""
    return _SEXES.get(plain(text), text)


def _read_sex(document: Document, heading: str, cells: Sequence[str]) -> list[float | str]:
    """Translate cells to "female" and "male". Numbers need a heading that explains them, like "sex (F=1)"."""
    sex_of_code = {
        code: _SEXES[letter.lower()] for letter, code in re.findall(r"\b([FM])\w*\s*=\s*(\d)", heading, re.I)
    }
    unexplained = {cell for cell in cells if cell.isdigit() and cell.strip("9")} - set(sex_of_code)
    if len(sex_of_code) == 1 and len(unexplained) == 1:
        sex_of_code[unexplained.pop()] = "male" if "female" in sex_of_code.values() else "female"
    if unexplained:
        document.warnings.add(
            "sex_as_numbers",
            f"{document.name}: sex is coded as numbers, which are kept as they are. To translate them, "
            'give the code in the column\'s heading, as in "sex (F=1)".',
        )
    return [sex_of_code.get(cell) or sex_named(cell) for cell in cells]


def dates_of_column(cells: Sequence[str]) -> dict[str, date]:
    """Parse the dates in a column. The other cells show whether 02.04.2020 has its day or its month first.

    A date that is anonymised or stays ambiguous is left out.
    """
    texts = {clock.date if (clock := split_clock(cell)) else cell for cell in cells}
    by_shape: dict[str, list[str]] = defaultdict(list)
    for text in texts:
        if text and date_readings([text]):
            by_shape[re.sub(r"\d\d?", "0", re.sub(r"[^\W\d]+", "a", text))].append(text)
    dates = {}
    for alike in by_shape.values():
        together = date_readings(alike)
        for text in alike:
            readings = {days[text] for days in together or date_readings([text])}
            if len(readings) == 1 and readings != {NO_DATE}:
                dates[text] = readings.pop()
    return dates


def _local_time(document: Document, row: Row, clock: Clock, day: date | None) -> tuple[date | None, float]:
    """Convert a time from the table to the date and the seconds after midnight on the recorder's clock."""
    zone = times.zone_named(clock.zone)
    if zone and day and document.reading.timezone:
        utc_s = clock.seconds - times.utc_offsets(day, [clock.seconds], [zone])[0]
        days, seconds = divmod(
            utc_s + times.offset_at(ZoneInfo(document.reading.timezone), day, utc_s), DAY_S
        )
        return day + timedelta(days), seconds
    if clock.zone and (zone is None or zone.utcoffset(None) == timedelta()):
        raise document.problem(
            f'a time is in the zone "{clock.zone[:30]}", which may not be the recorder\'s. '
            "Write the recorder's local time instead. Or write the date and the UTC offset too, and name "
            "the recorder's time zone, such as --set source.timezone=Europe/Paris.",
            row.line,
        )
    return day, clock.seconds


def _add_start_times(
    document: Document, key: str, rows: Sequence[Row], column: int, entries_by_row: Sequence[list[Entry]]
) -> None:
    cells = [row.at(column) for row in rows]
    # A whole number may be a date, but as a time it may count seconds.
    cells = [
        cell if cell.isdigit() and _START_TIME.fullmatch(key) else without_serial_date(cell) for cell in cells
    ]
    dates = dates_of_column(cells)
    for row, cell, entries in zip(rows, cells, entries_by_row, strict=True):
        clock = split_clock(cell)
        if cell.casefold() in MISSING or not entries:
            continue
        if len(entries) > 1:
            document.warnings.add(
                "start_not_used",
                f"{document.name}: {key} is not used for a subject with several recordings. "
                "Give each night its own row, with a recording column.",
            )
        elif _START_DATE.fullmatch(key):
            entries[0].start_date = dates.get(clock.date if clock else cell)
            if entries[0].start_date is None:
                document.warnings.add(
                    "start_not_used",
                    f"{document.name}: a value of {key} is not a clear date, and is not used. {_DATE_ADVICE}",
                )
        elif clock is None:
            document.warnings.add(
                "start_not_used",
                f"{document.name}: a value of {key} is not a clock time, and is not used. "
                "Write it like 23:10:00.",
            )
        elif entries[0].start_clock_s is None:
            day, seconds = _local_time(document, row, clock, dates.get(clock.date))
            if day is None and len(date_readings([clock.date])) > 1:
                document.warnings.add(
                    "start_not_used",
                    f"{document.name}: a date in {key} may have its day or its month first, so only its time "
                    f"is used. {_DATE_ADVICE}",
                )
            entries[0].start_date = day or entries[0].start_date
            entries[0].start_clock_s = seconds % DAY_S


def _in_years(document: Document, ages: Sequence[float | None], unit: str) -> list[float | str]:
    per_year = _UNITS_PER_YEAR.get(unit.casefold().strip().removesuffix("s"))
    if per_year is None:
        document.warnings.add(
            "unknown_age_unit",
            f'{document.name}: age is left out, because its unit "{unit[:20]}" is not years, months, '
            "weeks or days.",
        )
    # In years, a code could no longer be recognised.
    codes = missing_codes("age", Counter(age for age in ages if age is not None and not math.isnan(age)))
    return [math.nan if age is None or per_year is None or age in codes else age / per_year for age in ages]


def _add_lights(
    document: Document, key: str, rows: Sequence[Row], column: int, entries_by_row: Sequence[list[Entry]]
) -> None:
    cells = [row.at(column) for row in rows]
    dates = dates_of_column(cells)
    for row, cell, number, entries in zip(rows, cells, document.numbers(cells), entries_by_row, strict=True):
        if cell.casefold() in MISSING:
            continue
        in_seconds = key.endswith("_s")
        clock = split_clock(cell)
        if in_seconds:
            seconds = number
        elif clock:
            _, seconds = _local_time(document, row, clock, dates.get(clock.date))
        else:
            seconds = None
        if seconds is None:
            raise document.problem(
                f'"{cell[:20]}" is not a time. Give {key.removesuffix("_s")} as a clock time such as 23:10, '
                f"or {key.removesuffix('_s')}_s in seconds after the recording's start.",
                row.line,
            )
        for entry in entries:
            entry.lights[key.split("_")[1]] = (seconds, not in_seconds)


def _is_nan(value: float | str) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _is_same(first: float | str, second: float | str) -> bool:
    return spelling_key(str(first)) == spelling_key(str(second))


def _add_covariate(
    document: Document,
    key: str,
    cells: Sequence[str],
    values: Sequence[float | str],
    entries_by_row: Sequence[list[Entry]],
) -> None:
    for entries, cell, value in zip(entries_by_row, cells, values, strict=True):
        # "None" can be a real category, as in a column of medications.
        if cell.casefold() in MISSING - {"none"} or _is_nan(value):
            continue
        for entry in entries:
            if (known := entry.covariates.setdefault(key, value)) != value and not _is_same(known, value):
                raise document.problem(
                    f"{entry.original_recording} has two values of {key}. "
                    "Keep one, or add a recording column."
                )


def _is_mostly_numeric(numbers: Sequence[float | None]) -> bool:
    """Return whether at least four in five of the filled cells are numbers. None stands for other text."""
    number_count = sum(number is not None and not math.isnan(number) for number in numbers)
    return number_count >= 4 * numbers.count(None)


def add_columns(
    document: Document,
    header: Row,
    rows: Sequence[Row],
    entries_by_row: Sequence[list[Entry]],
    skip: Sequence[int],
    age_unit: str = "",
    *,
    is_strict: bool = True,
) -> None:
    """Add the cells of each row to that row's recordings, except for the columns in `skip`.

    Ages are converted to years. Without `is_strict`, a column that cannot be read is left out with a warning.
    """
    keys = [column_key(re.sub(r"(?i)^(sex|gender)\b.*", "sex", heading)) for heading in header.cells]
    if not is_strict:
        # A source's own "gender" may stand beside the standard "sex".
        literal = [column_key(heading) for heading in header.cells]
        keys = [
            key if key == was or key not in literal else was for key, was in zip(keys, literal, strict=True)
        ]
    keys = [key if not is_strict and _ALIASES.get(key) in keys else _ALIASES.get(key, key) for key in keys]
    columns = [index for index, key in enumerate(keys) if key and index not in skip]
    columns = [index for index in columns if not _BOOKKEEPING.search(keys[index])]
    uses = Counter(keys)
    for column in columns:
        key = keys[column]
        try:
            if uses[key] > 1 and (is_strict or keys.index(key) != column):
                raise document.problem(f"several columns mean {key}. Keep only one of them.", header.line)
            _add_column(document, key, header, rows, column, entries_by_row, age_unit, has_age="age" in uses)
        except InputError as error:
            if has_personal_heading(key):
                continue
            if is_strict:
                raise
            document.warnings.add(
                "column_left_out", f"{error} Until then, its column {column + 1} is left out."
            )
            is_repeat = keys.index(key) != column
            for entry in (entry for entries in entries_by_row for entry in entries if not is_repeat):
                entry.covariates.pop(key, None)


def _add_column(
    document: Document,
    key: str,
    header: Row,
    rows: Sequence[Row],
    column: int,
    entries_by_row: Sequence[list[Entry]],
    age_unit: str,
    *,
    has_age: bool,
) -> None:
    document.headings[key] = " ".join(header.cells[column].split())
    cells = ["" if _SPREADSHEET_ERROR.fullmatch(row.at(column)) else row.at(column) for row in rows]
    if re.fullmatch(r"lights_(off|on)(_s)?", key):
        _add_lights(document, key, rows, column, entries_by_row)
        return
    if _START_TIME.fullmatch(key) or _START_DATE.fullmatch(key):
        _add_start_times(document, key, rows, column, entries_by_row)
    numbers = document.numbers(cells)
    if not has_age and (unit := re.fullmatch(r"age_(?:in_)?(months?|weeks?|days?)", key)):
        _add_covariate(document, "age", cells, _in_years(document, numbers, unit[1]), entries_by_row)
    values: list[float | str] = list(cells)
    if key == "sex":
        values = _read_sex(document, header.cells[column], cells)
    elif key == "age" or _is_mostly_numeric(numbers):
        # A longer text may be a personal note.
        if not_numbers := [
            cell if len(cell) < 5 else f"the text in line {row.line}"
            for row, cell, number in zip(rows, cells, numbers, strict=True)
            if number is None
        ]:
            document.warnings.add(
                "not_a_number",
                f"{document.name}: these values of {key} are not numbers and are left out: "
                f"{abbreviate(not_numbers, 3)}.",
            )
        values = [math.nan if number is None else number for number in numbers]
        if key == "age" and age_unit:
            values = _in_years(document, numbers, age_unit)
    _add_covariate(document, key, cells, values, entries_by_row)
