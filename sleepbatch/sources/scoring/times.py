"""A column of times: seconds, or clock times that may cross midnight."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.tables import MISSING, Document, Row, before_clock, clock_seconds

_DATE_FORMS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%b %d %Y", "%d %B %Y")
_UNITS = {"ms": 1e-3, "msec": 1e-3, "min": 60, "mins": 60, "minutes": 60, "h": 3600, "hours": 3600}


class Times(NamedTuple):
    seconds: np.ndarray
    clock_s: float | None = None
    dates: Sequence[date] = ()


def durations(document: Document, rows: Sequence[Row], column: int, heading: str) -> np.ndarray:
    """Seconds, from numbers in the heading's unit or from h:mm:ss. NaN where a cell is empty."""
    cells = [re.sub(r"(?<=\d) ?s(ec)?$", "", row.at(column)) for row in rows]
    scale = _UNITS.get(heading.rpartition("_")[2], 1)
    values = []
    for row, cell, number in zip(rows, cells, document.numbers(cells), strict=True):
        value = clock_seconds(cell) if cell.count(":") == 2 else number and number * scale
        if value is None:
            raise document.problem(
                f'"{cell[:30]}" under {heading} is not a time in seconds. Correct it.', row.line
            )
        values.append(value)
    return np.array(values, float)


def _days(texts: Sequence[str]) -> tuple[np.ndarray, list[date]] | None:
    """Days after the first row's date.

    Of day-month and month-day, the reading with the least span is meant.
    """
    readings = []
    for form in _DATE_FORMS:
        with suppress(ValueError):
            days = {text: datetime.strptime(re.sub(r"\W+", " ", text), form).date() for text in set(texts)}
            readings.append(((max(days.values()) - min(days.values())).days, days))
    if not readings:
        return None
    least = min(span for span, _ in readings)
    best = [days for span, days in readings if span == least]
    return np.array([(best[0][text] - best[0][texts[0]]).days for text in texts]), [
        days[texts[0]] for days in best
    ]


def from_clocks(clocks: Sequence[float], date_texts: Sequence[str] = ()) -> Times:
    """Without dates, each time is taken as the nearest to the one before it."""
    if date_texts and all(date_texts) and (dated := _days(date_texts)):
        seconds = np.array(clocks) + dated[0] * DAY_S
        # A sheet that keeps one date for the whole night says nothing with it.
        if dated[0].any() or np.ptp(seconds) < DAY_S / 2:
            return Times(seconds - clocks[0], clocks[0], dated[1])
    return Times(np.unwrap(np.array(clocks, float), period=DAY_S) - clocks[0], clocks[0])


def onsets(document: Document, rows: Sequence[Row], column: int, heading: str) -> Times:
    cells = [row.at(column) for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        if cell.casefold() in MISSING:
            raise document.problem(f"the row has no {heading}. Fill it in, or remove the row.", row.line)
    clocks = [clock_seconds(cell) for cell in cells]
    mode = document.reading.times or ("elapsed" if "elapsed" in heading else None)
    if not rows or clocks[0] is None or mode == "elapsed":
        return Times(durations(document, rows, column, heading))
    for row, cell, clock in zip(rows, cells, clocks, strict=True):
        if clock is None:
            raise document.problem(
                f'"{cell[:30]}" under {heading} is not a clock time. Correct it.', row.line
            )
    if len(set(cells)) < 0.6 * len(cells) and all(cell.count(":") == 1 for cell in cells):
        raise document.problem(
            "its times have lost their seconds, as spreadsheets do. Export it again with hh:mm:ss."
        )
    dates = [before_clock(cell) for cell in cells]
    if mode is None and clocks[0] == 0 and not dates[0]:
        raise document.problem(
            "its times start at 00:00:00, which may be midnight or the start of the recording. "
            "Say which with --set source.times=clock or --set source.times=elapsed."
        )
    return from_clocks([clock or 0.0 for clock in clocks], dates)


def until(document: Document, rows: Sequence[Row], column: int, heading: str, starts: Times) -> np.ndarray:
    """Durations from a column of end times."""
    if starts.clock_s is None:
        return durations(document, rows, column, heading) - starts.seconds
    ends = np.array([math.nan if (s := clock_seconds(row.at(column))) is None else s for row in rows])
    return (ends - starts.clock_s - starts.seconds) % DAY_S
