"""Handle time zones and clock changes for daylight saving time.

A signal continues without a jump when the clocks change, and an EDF header gives its local start time without
a zone. A scoring's times are therefore converted to what the recorder's clock would show if it had not
changed.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span

HOUR_S = 3600
TIMEZONE_ADVICE = "Name the recorder's time zone, such as --set source.timezone=Europe/Paris"
# Only unambiguous abbreviations are listed. CST, IST and BST each name several zones.
_HOURS_FROM_UTC = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_HOURS_FROM_UTC |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_HOURS_FROM_UTC |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# Clocks change at one of these hours, on a weekend in one of these months.
_CHANGE_HOURS = (0, 1, 2, 3, 4)
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_OUT_OF_ORDER_S = 120


def zone_named(text: str) -> tzinfo | None:
    """Parse a zone such as +01:00, UTC+1, CET or Europe/Paris. Return None if it is unknown."""
    if match := re.match(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?\b", text, re.IGNORECASE):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        if offset >= timedelta(hours=15):
            return None
        return timezone(offset if match[1] == "+" else -offset)
    name = text.strip("[]() ")
    if name.lower() in _HOURS_FROM_UTC:
        return timezone(timedelta(hours=_HOURS_FROM_UTC[name.lower()]))
    try:
        return ZoneInfo(name) if "/" in name else None
    except (KeyError, ValueError, OSError):
        return None


def utc_offsets(first_day: date, wall_s: Sequence[float], zones: Sequence[tzinfo]) -> list[float]:
    """Return each time's offset from UTC in seconds. `wall_s` counts from midnight of `first_day`.

    When the clocks go back, one hour occurs twice. Times in that hour belong to its first occurrence until
    they step back, and to its second from then on.
    """
    midnight = datetime.combine(first_day, time())
    offsets: list[float] = []
    repeating, previous = False, -float("inf")
    for seconds, zone in zip(wall_s, zones, strict=True):
        moment = (midnight + timedelta(seconds=seconds)).replace(tzinfo=zone)
        first, second = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
        stepped_back = _OUT_OF_ORDER_S < previous - seconds < HOUR_S
        repeating = first > second and (repeating or stepped_back)
        offsets.append((second if repeating else first).total_seconds())
        previous = seconds
    return offsets


def offset_at(zone: tzinfo, day: date, utc_s: float) -> float:
    """Return a zone's offset from UTC at `utc_s` seconds after the start of `day` in UTC."""
    moment = datetime.combine(day, time(), UTC) + timedelta(seconds=utc_s)
    return (moment.astimezone(zone).utcoffset() or timedelta()).total_seconds()


def _may_be_change_day(days: Sequence[date]) -> bool:
    """Return whether the clocks may change in a night that begins on one of these dates."""
    return any(day.month in _CHANGE_MONTHS and day.weekday() >= 5 for day in days)


def _spans_a_change_hour(start_clock_s: float, seconds: float) -> bool:
    return any((hour * HOUR_S - start_clock_s) % DAY_S <= seconds for hour in _CHANGE_HOURS)


def _clock_change_error(file: ScoringFile, symptom: str) -> InputError:
    return file.problem(
        f"its {symptom}, as at a clock change for daylight saving time. {TIMEZONE_ADVICE}, "
        "or source.timezone=UTC if the clock did not change."
    )


def refuse_clock_change(file: ScoringFile, scoring: Scoring, spans: Sequence[Span]) -> None:
    """Refuse stages with clock times that jump by an hour. `spans` are in the order of the file."""
    if scoring.clock_s is None or scoring.clock_from_header or len(spans) < 2:
        return
    if scoring.utc_offset_s is not None or file.reading.timezone:
        return
    steps_back = [
        (earlier, later)
        for earlier, later in pairwise(spans)
        if later.onset < earlier.onset + earlier.duration - _OUT_OF_ORDER_S
    ]
    if len(steps_back) == 1:
        before, after = steps_back[0]
        step = before.onset + before.duration - after.onset
        if step <= HOUR_S + 1 and _spans_a_change_hour(scoring.clock_s + after.onset, HOUR_S):
            is_whole_hour = step >= HOUR_S - 2 * EPOCH_S
            if is_whole_hour or not before.duration:
                raise _clock_change_error(file, "times step back in the night")
    days = scoring.dates
    if not days and file.timeline.day:
        days = [file.timeline.day]
    length = max(span.onset + span.duration for span in spans) - min(span.onset for span in spans)
    signal_s = file.timeline.duration_s
    too_long = signal_s is not None and length > signal_s + HOUR_S / 2
    if not (too_long or _may_be_change_day(days) or (signal_s is None and not days)):
        return
    for before, after in pairwise(spans):
        duration = before.duration or EPOCH_S
        gap = after.onset - before.onset - duration
        if abs(gap - HOUR_S) <= EPOCH_S and _spans_a_change_hour(
            scoring.clock_s + before.onset, duration + 1
        ):
            raise _clock_change_error(file, "times skip an hour in the night")
    overrun = length - (signal_s or length)
    if _may_be_change_day(days) and overrun > HOUR_S / 2 and _spans_a_change_hour(scoring.clock_s, length):
        raise _clock_change_error(file, "stages last up to an hour longer than the signal")
