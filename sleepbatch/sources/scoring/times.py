"""Read times and dates as scorings write them, with their time zones.

A signal continues without a jump when the clocks change, and an EDF header gives its local start time without
a zone. A scoring's times are therefore converted to what the recorder's clock would show if it had not
changed.
"""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.clocks import SERIAL_ORIGIN, clock_seconds, date_readings, split_clock
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, with_durations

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
_SECONDS_PER_UNIT = {"ms": 1e-3, "msec": 1e-3, "min": 60, "mins": 60, "minutes": 60, "h": 3600, "hours": 3600}
_UNIX_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
# The origin, the unit in seconds, and the range of the years 1985 to 2096. The last is a time without a date.
_NUMERIC_CLOCKS = (
    (_UNIX_ORIGIN, 1, 4.7e8, 4e9),
    (_UNIX_ORIGIN, 1e-3, 4.7e11, 4e12),
    (SERIAL_ORIGIN, DAY_S, 31_000, 72_000),
    (SERIAL_ORIGIN, DAY_S, 0, 2),
)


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


def _clocks_change_somewhere(days: Sequence[date]) -> bool:
    """Return whether any zone changes its clocks on one of these dates, or in the night after it."""
    zones = [ZoneInfo(name) for name in available_timezones()] if _may_be_change_day(days) else []
    return any(
        offset_at(zone, day, 1.5 * DAY_S) != offset_at(zone, day, -DAY_S / 2)
        for day in days
        for zone in zones
    )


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
    too_long = signal_s is not None and length > signal_s + HOUR_S / 2 and not (file.is_device and days)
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
    # A change can hide only in a stage that seems to last longer than an hour.
    hides_an_hour = any(
        span.duration > HOUR_S and _spans_a_change_hour(scoring.clock_s + span.onset, span.duration - HOUR_S)
        for span in with_durations(spans)
    )
    if overrun > HOUR_S / 2 and hides_an_hour and _clocks_change_somewhere(days):
        raise _clock_change_error(file, "stages last up to an hour longer than the signal")


class Times(NamedTuple):
    seconds: np.ndarray
    clock_s: float | None = None
    dates: Sequence[date] = ()
    utc_offset_s: float | None = None

    def new_scoring(self, name: str) -> Scoring:
        """Return an empty scoring that has the same time 0 as these times."""
        return Scoring(name, clock_s=self.clock_s, dates=list(self.dates), utc_offset_s=self.utc_offset_s)


def seconds_in(file: ScoringFile, cells: Sequence[str], heading: str = "") -> list[float | None]:
    """Convert cells to seconds, from h:mm:ss or from numbers in the heading's unit.

    An empty cell gives NaN, and a cell that is not a time gives None.
    """
    texts = []
    for cell in cells:
        text = re.sub(r"(?<=\d) ?s(ec)?$", "", cell)
        # 0:15.2 can only be minutes and seconds, whereas 0:15 may be hours and minutes.
        texts.append(re.sub(r"^(\d\d?)(:\d\d\.\d+)$", lambda match: f"0:{match[1]:0>2}{match[2]}", text))
    scale = _SECONDS_PER_UNIT.get(heading.rpartition("_")[2], 1)
    seconds: list[float | None] = []
    for text, number in zip(texts, file.numbers(texts), strict=True):
        if text.count(":") == 2:
            seconds.append(clock_seconds(text))
        elif number is None:
            seconds.append(None)
        else:
            seconds.append(number * scale)
    return seconds


def wall_times(clocks: Sequence[float], date_texts: Sequence[str]) -> tuple[np.ndarray, list[date]]:
    """Return the times in seconds after the midnight before the first row, and that row's possible dates.

    If the dates could be day-month or month-day, the order that spans fewer days is used. Without dates, each
    time is put on the day that brings it nearest to the previous time.
    """
    if all(date_texts) and (readings := date_readings(date_texts)):
        spans = [max(days.values()) - min(days.values()) for days in readings]
        best = [days for days, span in zip(readings, spans, strict=True) if span == min(spans)]
        first = best[0][date_texts[0]]
        seconds = np.array(clocks) + DAY_S * np.array([(best[0][text] - first).days for text in date_texts])
        # Some sheets keep one date even after midnight. Such a date is ignored.
        if min(spans) or np.ptp(seconds) < DAY_S / 2:
            return seconds, list(dict.fromkeys(days[date_texts[0]] for days in best))
    return np.unwrap(np.array(clocks, float), period=DAY_S), []


def _first_day(file: ScoringFile, first_clock_s: float, dates: Sequence[date]) -> date:
    """Return the date of the first row, which is needed to apply a time zone's rules."""
    start = file.timeline
    near = [day for day in dates if start.day and abs((day - start.day).days) <= 2]
    candidates = near or dates
    if len(candidates) == 1:
        return candidates[0]
    if start.day and start.clock_s is not None and not dates:
        return start.day + timedelta(round((start.clock_s - first_clock_s) / DAY_S + 0.25))
    raise file.problem(
        "its time zone cannot be applied without an unambiguous date. Write its dates as 2021-03-28, "
        "or give the recording's date and time in a start_time column of the subject table."
    )


def _written_zones(file: ScoringFile, texts: Sequence[str]) -> list[tzinfo]:
    """Return the time zone of each time, or an empty list if no time has one."""
    if not any(texts):
        return []
    known = {text: zone for text in set(texts) if (zone := zone_named(text))}
    for text in texts:
        if text not in known:
            cause = f'the unknown time zone "{text[:30]}"' if text else "a time zone in some rows only"
            raise file.problem(f"it has {cause}. Write each time with its offset, as in 23:10:00+01:00.")
    return [known[text] for text in texts]


def zone_of_recorder(file: ScoringFile) -> tzinfo | None:
    if file.reading.timezone:
        return ZoneInfo(file.reading.timezone)
    offset_s = file.timeline.utc_offset_s
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def from_clocks(file: ScoringFile, cells: Sequence[str], zone_of_column: str = "") -> Times:
    """Parse cells such as `23:10:00`, `01.03.2020 11:10:00 PM` and `2021-03-28T01:50:00+01:00`."""
    clocks = [clock for cell in cells if (clock := split_clock(cell))]
    wall, dates = wall_times([clock.seconds for clock in clocks], [clock.date for clock in clocks])
    is_early = wall[0] < (file.timeline.duration_s or DAY_S / 2)
    if dates == [_UNIX_ORIGIN.date()] and is_early and file.reading.times != "clock":
        # MNE dates the annotations of a recording that has no start in this way.
        return Times(wall)
    written_zones = _written_zones(file, [clock.zone or zone_of_column for clock in clocks])
    recorder_zone = zone_of_recorder(file)
    if not written_zones and (recorder_zone is None or recorder_zone.utcoffset(None) is not None):
        return Times(wall - wall[0], wall[0], dates)
    used_zones = list(written_zones)
    if recorder_zone is not None:
        used_zones.append(recorder_zone)
    # utcoffset(None) is None for a zone whose clocks change. If all offsets are fixed, any date will do.
    has_clock_changes = any(zone.utcoffset(None) is None for zone in set(used_zones))
    day = _first_day(file, wall[0], dates) if has_clock_changes else date(2000, 1, 1)
    zone_of_each_row = written_zones or used_zones * len(wall)
    offsets = utc_offsets(day, wall.tolist(), zone_of_each_row)
    utc = wall - offsets
    if recorder_zone is None:
        return Times(utc - utc[0], wall[0], dates, offsets[0])
    start = file.timeline
    if has_clock_changes and start.day and start.clock_s is not None and abs((day - start.day).days) <= 2:
        start_offset = utc_offsets(start.day, [start.clock_s], [recorder_zone])[0]
    else:
        start_offset = offset_at(recorder_zone, day, utc[0])
    days, clock_s = divmod(utc[0] + start_offset, DAY_S)
    if has_clock_changes:
        dates = [day]
    return Times(utc - utc[0], clock_s, [first_date + timedelta(days) for first_date in dates])


def numbers_as_clocks(file: ScoringFile, cells: Sequence[str], heading: str) -> list[str] | None:
    """Write Unix times and a spreadsheet's serial dates as clock times. Return None for other cells."""
    if sum(":" in cell for cell in cells) > len(cells) / 2 or file.reading.times == "elapsed":
        return None
    numbers = np.array(file.numbers(cells), float)
    if not len(distinct := np.unique(numbers[np.isfinite(numbers)])):
        return None
    middle, step = np.median(distinct), np.median(np.diff(distinct)) if len(distinct) > 1 else np.inf
    # As seconds, a spreadsheet's days would make most rows last less than a tenth of one.
    are_days = step < 0.1 and heading.rpartition("_")[2] not in _SECONDS_PER_UNIT
    for origin, unit_s, low, high in _NUMERIC_CLOCKS:
        if low < middle < high and (unit_s != DAY_S or (are_days and distinct[0] > 0)):
            # A spreadsheet keeps too few digits for fractions of a second.
            seconds = (numbers * unit_s).round(0 if unit_s == DAY_S else 3).tolist()
            moments = [
                origin + timedelta(seconds=value) if low <= number < high else None
                for number, value in zip(numbers, seconds, strict=True)
            ]
            return [
                (moment.isoformat() if low else f"{moment:%H:%M:%S}") if moment else cell
                for moment, cell in zip(moments, cells, strict=True)
            ]
    return None


def _fixed_offset(zone_text: str) -> timedelta | None:
    zone = zone_named(zone_text)
    return zone.utcoffset(None) if zone else None


def clock_durations(file: ScoringFile, starts: Sequence[str], ends: Sequence[str]) -> np.ndarray:
    """Return the seconds from each start to its end, both given as clock times. A missing end gives NaN."""
    lengths = []
    for start, end in zip(map(split_clock, starts), map(split_clock, ends), strict=True):
        if start is None or end is None:
            lengths.append(math.nan)
            continue
        start_offset, end_offset = _fixed_offset(start.zone), _fixed_offset(end.zone)
        change = 0.0
        if start_offset is not None and end_offset is not None:
            change = (end_offset - start_offset).total_seconds()
        lengths.append((end.seconds - start.seconds - change) % DAY_S)
    if file.reading.timezone and ZoneInfo(file.reading.timezone).utcoffset(None) is None:
        return _across_clock_change(file, starts, np.array(lengths))
    return np.array(lengths)


def _across_clock_change(file: ScoringFile, starts: Sequence[str], lengths: np.ndarray) -> np.ndarray:
    """Correct the durations of rows during which the recorder's clock changes."""
    clocks = [clock for cell in starts if (clock := split_clock(cell))]
    if any(clock.zone for clock in clocks):
        return lengths
    wall, dates = wall_times([clock.seconds for clock in clocks], [clock.date for clock in clocks])
    zone, day = ZoneInfo(str(file.reading.timezone)), _first_day(file, wall[0], dates)
    offsets = utc_offsets(day, wall.tolist(), [zone] * len(wall))
    for row in np.flatnonzero(np.isfinite(lengths)):
        for change in (0, HOUR_S, -HOUR_S):
            length = (lengths[row] - change) % DAY_S
            end_offset = offset_at(zone, day, wall[row] - offsets[row] + length)
            if length < DAY_S - 2 * HOUR_S and end_offset - offsets[row] == change:
                lengths[row] = length
                break
    return lengths


def are_clock_times(file: ScoringFile, cells: Sequence[str], heading: str) -> bool:
    """Return whether a column holds times of day, and not times since the start of the recording."""
    clocks = [clock for cell in cells if (clock := split_clock(cell))]
    mode = file.reading.times
    if mode is None and "elapsed" in heading:
        mode = "elapsed"
    if 2 * len(clocks) <= len(cells) or mode == "elapsed":
        return False
    repeats = sum(first == second for first, second in pairwise(cells))
    if repeats > 0.4 * len(cells) and all(cell.count(":") == 1 for cell in cells):
        raise file.problem(
            "its times have no seconds, perhaps because a spreadsheet removed them. "
            "Export it again with hh:mm:ss."
        )
    if mode is None and clocks[0] == (0, "", "") and not file.is_device:
        raise file.problem(
            "its times start at 00:00:00, which may be midnight or the start of the recording. "
            "Say which with --set source.times=clock or --set source.times=elapsed."
        )
    return True
