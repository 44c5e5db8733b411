"""Parse the dates and times of day that input files contain."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.limits import DAY_S

NO_DATE = date(1985, 1, 1)
"""The date that EDF+ prescribes when the true date is unknown or anonymised."""
SERIAL_ORIGIN = datetime(1899, 12, 30)
"""Spreadsheets count days from here."""
_DATE_FORMS = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%d %b %Y",
    "%b %d %Y",
    "%d %B %Y",
    "%B %d %Y",
    "%d %b %y",
)
_ZONE = (
    r"(?:UTC|GMT)[+-]\d\d?(?::?\d\d)?|[+-]\d\d(?::?\d\d)?(?: ?[\[(]?[A-Za-z/_]+[\])]?)?|"
    r"[\[(]?(?:[A-Za-z]+/[A-Za-z_/-]+|(?-i:Z|[A-Z]{3,5}))[\])]?"
)
_CLOCK = re.compile(
    r"(?:^|[\sT])(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    rf"\s*(?:(?P<half>[ap])\.? ?m\.?)?\s*(?P<zone>{_ZONE})?$",
    re.IGNORECASE | re.ASCII,
)


class Clock(NamedTuple):
    seconds: float
    """Seconds after midnight."""
    date: str
    zone: str


def split_clock(text: str) -> Clock | None:
    """Split a text that ends in a time of day into its time, date and zone, or return None."""
    match = _CLOCK.search(text)
    if not match:
        return None
    if "." in match[0] and not match["second"] and not match["half"]:
        # A text such as 23.10 is a decimal number, not a time.
        return None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour %= 12
        if match["half"].lower() == "p":
            hour += 12
    return Clock(3600 * hour + 60 * minute + second, text[: match.start()].strip(" ,)-"), match["zone"] or "")


def clock_seconds(text: str) -> float | None:
    """Return the time of day at the end of `text` in seconds after midnight, or None if there is none."""
    clock = split_clock(text)
    return clock.seconds if clock else None


def clock_text(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f}"


def clock_times(first_s: float | None, epochs: Iterable[int]) -> list[str]:
    """The time of day at which each epoch starts, given that of epoch 0. Empty if that is unknown."""
    return ["" if first_s is None else clock_text((first_s + EPOCH_S * epoch) % DAY_S) for epoch in epochs]


def without_serial_date(cell: str) -> str:
    """Write a spreadsheet's count of days as a date, and its fraction as a time. Other text stays."""
    if not re.fullmatch(r"[3-6]\d{4}([.,]\d{5,})?", cell):
        return cell
    moment = SERIAL_ORIGIN + timedelta(seconds=round(float(cell.replace(",", ".")) * DAY_S))
    return str(moment.date() if cell.isdigit() else moment)


def date_readings(texts: Sequence[str]) -> list[dict[str, date]]:
    """Parse the texts in every date format that fits all of them.

    Returns one mapping from text to date for each such format.
    """
    readings = []
    for form in _DATE_FORMS:
        with suppress(ValueError):
            days = {text: datetime.strptime(re.sub(r"\W+", " ", text), form).date() for text in set(texts)}
            if all(1800 < day.year < 2200 for day in days.values()):
                readings.append(days)
    return readings
