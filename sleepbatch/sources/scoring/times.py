"""A column of times: seconds, or clock times that may cross midnight or a clock change."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sleepbatch.sources.clocks import clock_seconds, date_readings, split_clock
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import zones
from sleepbatch.sources.scoring.model import Scoring, ScoringFile

_UNITS = {"ms": 1e-3, "msec": 1e-3, "min": 60, "mins": 60, "minutes": 60, "h": 3600, "hours": 3600}
# The years 1985 to 2096.
_UNIX_TIMES = (4.7e8, 4e9)


class Times(NamedTuple):
    seconds: np.ndarray
    clock_s: float | None = None
    dates: Sequence[date] = ()
    utc_offset_s: float | None = None

    def new_scoring(self, name: str) -> Scoring:
        """An empty scoring whose time 0 is the time 0 of these times."""
        return Scoring(name, clock_s=self.clock_s, dates=list(self.dates), utc_offset_s=self.utc_offset_s)


def seconds_in(file: ScoringFile, cells: Sequence[str], heading: str = "") -> list[float | None]:
    """Seconds, from numbers in the heading's unit or from h:mm:ss. NaN if a cell is empty, None if wrong."""
    bare = [re.sub(r"(?<=\d) ?s(ec)?$", "", cell) for cell in cells]
    # 0:15.2 can only be minutes and seconds, whereas 0:15 may be hours and minutes.
    bare = [re.sub(r"^(\d\d?)(:\d\d\.\d+)$", lambda m: f"0:{m[1]:0>2}{m[2]}", cell) for cell in bare]
    scale = _UNITS.get(heading.rpartition("_")[2], 1)
    return [
        clock_seconds(cell) if cell.count(":") == 2 else number and number * scale
        for cell, number in zip(bare, file.numbers(bare), strict=True)
    ]


def _wall_times(clocks: Sequence[float], date_texts: Sequence[str]) -> tuple[np.ndarray, list[date]]:
    """Seconds after the midnight before the first row, and each reading of that row's date.

    Of day-month and month-day, the reading with the least span is meant. Without dates, each time is
    taken as the nearest to the one before it.
    """
    if all(date_texts) and (readings := date_readings(date_texts)):
        spans = [max(days.values()) - min(days.values()) for days in readings]
        best = [days for days, span in zip(readings, spans, strict=True) if span == min(spans)]
        first = best[0][date_texts[0]]
        seconds = np.array(clocks) + DAY_S * np.array([(best[0][text] - first).days for text in date_texts])
        # A sheet that keeps one date for the whole night says nothing with it.
        if min(spans) or np.ptp(seconds) < DAY_S / 2:
            return seconds, list(dict.fromkeys(days[date_texts[0]] for days in best))
    return np.unwrap(np.array(clocks, float), period=DAY_S), []


def _first_day(file: ScoringFile, first_clock_s: float, dates: Sequence[date]) -> date:
    """The one date of the first row, which a zone's rules need."""
    start = file.timeline
    near = [day for day in dates if start.day and abs((day - start.day).days) <= 2]
    if len(near or dates) == 1:
        return (near or dates)[0]
    if start.day and start.clock_s is not None and not dates:
        return start.day + timedelta(round((start.clock_s - first_clock_s) / DAY_S + 0.25))
    raise file.problem(
        "its time zone cannot be applied without a clear date. Write its dates as 2021-03-28, "
        "or give the recording's date and time in a start_time column of the subject table."
    )


def _written_zones(file: ScoringFile, texts: Sequence[str]) -> list[tzinfo]:
    """The zone of each time, or none at all."""
    if not any(texts):
        return []
    known = {text: zone for text in set(texts) if (zone := zones.zone_named(text))}
    for text in texts:
        if text not in known:
            cause = f'the unknown time zone "{text[:30]}"' if text else "a time zone in some rows only"
            raise file.problem(f"it has {cause}. Write each time with its offset, as in 23:10:00+01:00.")
    return [known[text] for text in texts]


def from_clocks(file: ScoringFile, cells: Sequence[str], zone_of_column: str = "") -> Times:
    """Times from cells such as `23:10:00`, `01.03.2020 11:10:00 PM` and `2021-03-28T01:50:00+01:00`."""
    clocks = [clock for cell in cells if (clock := split_clock(cell))]
    wall, dates = _wall_times([clock.seconds for clock in clocks], [clock.date for clock in clocks])
    written = _written_zones(file, [clock.zone or zone_of_column for clock in clocks])
    recorder = ZoneInfo(file.reading.timezone) if file.reading.timezone else None
    if not written and (recorder is None or recorder.utcoffset(None) is not None):
        return Times(wall - wall[0], wall[0], dates)
    used = [*written, *filter(None, [recorder])]
    has_rules = any(zone.utcoffset(None) is None for zone in set(used))
    day = _first_day(file, wall[0], dates) if has_rules else date(2000, 1, 1)
    offsets = zones.utc_offsets(day, wall.tolist(), written or used * len(wall))
    utc = wall - offsets
    if recorder is None:
        return Times(utc - utc[0], wall[0], dates, offsets[0])
    start = file.timeline
    if has_rules and start.day and start.clock_s is not None and abs((day - start.day).days) <= 2:
        start_offset = zones.utc_offsets(start.day, [start.clock_s], [recorder])[0]
    else:
        start_offset = zones.offset_at(recorder, day, utc[0])
    days, clock_s = divmod(utc[0] + start_offset, DAY_S)
    return Times(utc - utc[0], clock_s, [one + timedelta(days) for one in ([day] if has_rules else dates)])


def from_numbers(file: ScoringFile, seconds: np.ndarray) -> Times:
    """Seconds after the recording's start, or else Unix times, which are in UTC."""
    if not _UNIX_TIMES[0] < seconds.min() <= seconds.max() < _UNIX_TIMES[1]:
        return Times(seconds)
    return from_clocks(file, [datetime.fromtimestamp(value, UTC).isoformat() for value in seconds.tolist()])


def clock_durations(file: ScoringFile, starts: Sequence[str], ends: Sequence[str]) -> np.ndarray:
    """The time from each clock time to its end; NaN where there is no end."""
    lengths = []
    for start, end in zip(map(split_clock, starts), map(split_clock, ends), strict=True):
        if start is None or end is None:
            lengths.append(math.nan)
            continue
        first, last = (
            zone.utcoffset(None) if (zone := zones.zone_named(c.zone)) else None for c in (start, end)
        )
        change = 0.0 if first is None or last is None else (last - first).total_seconds()
        lengths.append((end.seconds - start.seconds - change) % DAY_S)
    if file.reading.timezone and ZoneInfo(file.reading.timezone).utcoffset(None) is None:
        return _across_clock_change(file, starts, np.array(lengths))
    return np.array(lengths)


def _across_clock_change(file: ScoringFile, starts: Sequence[str], lengths: np.ndarray) -> np.ndarray:
    """Correct the durations of rows during which the recorder's clock changes."""
    clocks = [clock for cell in starts if (clock := split_clock(cell))]
    if any(clock.zone for clock in clocks):
        return lengths
    wall, dates = _wall_times([clock.seconds for clock in clocks], [clock.date for clock in clocks])
    zone, day = ZoneInfo(str(file.reading.timezone)), _first_day(file, wall[0], dates)
    offsets = zones.utc_offsets(day, wall.tolist(), [zone] * len(wall))
    for row in np.flatnonzero(np.isfinite(lengths)):
        for change in (0, zones.HOUR_S, -zones.HOUR_S):
            length = (lengths[row] - change) % DAY_S
            end_offset = zones.offset_at(zone, day, wall[row] - offsets[row] + length)
            if length < DAY_S - 2 * zones.HOUR_S and end_offset - offsets[row] == change:
                lengths[row] = length
                break
    return lengths


def are_clock_times(file: ScoringFile, cells: Sequence[str], heading: str) -> bool:
    """Whether a column holds times of day, as opposed to times since the start."""
    clocks = [clock for cell in cells if (clock := split_clock(cell))]
    mode = file.reading.times or ("elapsed" if "elapsed" in heading else None)
    if 2 * len(clocks) <= len(cells) or mode == "elapsed":
        return False
    if len(set(cells)) < 0.6 * len(cells) and all(cell.count(":") == 1 for cell in cells):
        raise file.problem(
            "its times have lost their seconds, as spreadsheets do. Export it again with hh:mm:ss."
        )
    if mode is None and clocks[0].seconds == 0 and not clocks[0].date and not clocks[0].zone:
        raise file.problem(
            "its times start at 00:00:00, which may be midnight or the start of the recording. "
            "Say which with --set source.times=clock or --set source.times=elapsed."
        )
    return True
