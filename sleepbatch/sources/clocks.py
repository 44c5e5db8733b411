"""Dates and times of day, as files write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

NO_DATE = date(1985, 1, 1)
"""What EDF+ prescribes for a date that is unknown or withheld."""
_DATE_FORMS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y"),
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
    """After midnight."""
    date: str
    zone: str


def split_clock(text: str) -> Clock | None:
    """The time of day that ends `text`, with the date and the zone around it. 23.10 is a number."""
    match = _CLOCK.search(text)
    if not match or (not match["second"] and not match["half"] and "." in match[0]):
        return None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return Clock(3600 * hour + 60 * minute + second, text[: match.start()].strip(" ,)-"), match["zone"] or "")


def clock_seconds(text: str) -> float | None:
    """The seconds after midnight of the time that ends `text`; None if there is none."""
    return clock.seconds if (clock := split_clock(text)) else None


def clock_text(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f}"


def date_readings(texts: Sequence[str]) -> list[dict[str, date]]:
    """The date of each text, for each way of writing dates that fits them all."""
    readings = []
    for form in _DATE_FORMS:
        with suppress(ValueError):
            days = {text: datetime.strptime(re.sub(r"\W+", " ", text), form).date() for text in set(texts)}
            if all(1800 < day.year < 2200 for day in days.values()):
                readings.append(days)
    return readings
