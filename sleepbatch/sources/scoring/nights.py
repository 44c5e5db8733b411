"""Choose one night of an export that holds many, by the dates of its rows."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from itertools import compress
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.clocks import split_clock
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.columns import Columns
from sleepbatch.sources.scoring.model import OtherNight, ScoringFile
from sleepbatch.sources.scoring.row_times import onset_cells, zone_of_column
from sleepbatch.sources.scoring.times import HOUR_S, TIMEZONE_ADVICE
from sleepbatch.sources.tables import Row

# Rows this close to the recording are kept, so that a wrong clock or time zone still shows.
_MARGIN_S = 3 * HOUR_S
_BETWEEN_NIGHTS_S, _SHORTEST_NIGHT_S = 5 * HOUR_S, 3 * HOUR_S
_DATE_ADVICE = "Give the recording's true date in a start_date column of the subject table or the manifest."


class _DatedRows(NamedTuple):
    rows: list[Row]
    starts: np.ndarray
    """Seconds on the recorder's clock after the midnight before the first row."""
    ends: np.ndarray
    first_days: list[date]
    is_utc: bool
    """True if the times are in UTC, and the recorder's zone is unknown."""


def _dated(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> _DatedRows | None:
    if columns.onset is None or file.reading.times == "elapsed":
        return None
    found = [split_clock(cell) for cell in onset_cells(columns, rows)]
    rows = [row for row, clock in zip(rows, found, strict=True) if clock and clock.date]
    clocks = [clock for clock in found if clock and clock.date]
    if 2 * len(clocks) <= len(found):
        return None
    starts, days = times.wall_times([clock.seconds for clock in clocks], [clock.date for clock in clocks])
    # Spreadsheets and MNE give an early date to times that have none.
    if not days or days[0].year <= 1970:
        return None
    lengths = np.array(
        times.seconds_in(
            file, [row.at(columns.duration) for row in rows], columns.keys[columns.duration or 0]
        ),
        float,
    )
    if columns.duration is None and columns.end is not None:
        stops = [stop.seconds if (stop := split_clock(row.at(columns.end))) else np.nan for row in rows]
        lengths = (np.array(stops) - starts) % DAY_S
    names = [clock.zone or zone_of_column(columns) for clock in clocks]
    zones, recorder = {name: times.zone_named(name) for name in set(names)}, times.zone_of_recorder(file)
    if recorder and all(zones.values()):
        utc = starts - times.utc_offsets(
            days[0], starts.tolist(), [zones[name] or recorder for name in names]
        )
        starts = utc + [times.offset_at(recorder, days[0], seconds) for seconds in utc.tolist()]
    is_utc = not recorder and all(zone and zone.utcoffset(None) == timedelta() for zone in zones.values())
    return _DatedRows(list(rows), starts, starts + np.nan_to_num(lengths, nan=EPOCH_S), days, is_utc)


def _nights(dated: _DatedRows) -> list[np.ndarray]:
    """The indices of the rows of each night. Naps count only in a file that has no night."""
    order = np.argsort(dated.starts, kind="stable")
    pauses = dated.starts[order][1:] - np.maximum.accumulate(dated.ends[order])[:-1]
    sleeps = np.split(order, 1 + np.flatnonzero(pauses > _BETWEEN_NIGHTS_S))
    long = [own for own in sleeps if dated.ends[own].max() - dated.starts[own].min() >= _SHORTEST_NIGHT_S]
    return long or sleeps


def night_starts(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> list[str]:
    """When each night starts, for a file that has no recording to go by."""
    dated = (
        _dated(file, columns, rows) if file.timeline.clock_s is None and columns.stage is not None else None
    )
    if dated is None or file.reading.night_in_file:
        return []
    midnight = datetime.combine(dated.first_days[0], time())
    return [str(midnight + timedelta(seconds=dated.starts[own].min())) for own in _nights(dated)]


def _near_recording(file: ScoringFile, dated: _DatedRows, days: Sequence[date]) -> list[np.ndarray]:
    """For each date on which the recording may start and the file has rows, those that lie near it."""
    found = []
    for lead in {(day - first).days for day in days for first in dated.first_days}:
        start = lead * DAY_S + (file.timeline.clock_s or 0)
        end = start + (file.timeline.extent_s or DAY_S / 2)
        if ((dated.ends > start) & (dated.starts < end)).any():
            found.append((dated.ends > start - _MARGIN_S) & (dated.starts < end + _MARGIN_S))
    return found


def of_the_night(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> Sequence[Row]:
    """Return the rows that belong to the recording. A single night by a person needs no matching date."""
    timeline, number = file.timeline, file.reading.night_in_file
    dated = _dated(file, columns, rows) if number or timeline.clock_s is not None else None
    if dated is None:
        if file.reading.times == "dated":
            raise file.problem(
                f"it may belong to any of several nights, and no date shows which. {_DATE_ADVICE}"
            )
        return rows
    if number:
        if number > len(nights := _nights(dated)):
            raise file.problem(f"it has no night {number}. Correct source.night_in_file.")
        return [dated.rows[index] for index in sorted(nights[number - 1])]
    # A mistyped date in a row or two makes no further night.
    inner = np.sort(dated.starts)[2:-2]
    has_several = len(inner) > 0 and np.ptp(inner) > (timeline.extent_s or DAY_S / 2) + DAY_S / 2
    must_match = has_several or file.reading.times == "dated"
    if not (must_match or file.is_device):
        return rows
    days = [day for day in (timeline.day, *timeline.other_days) if day]
    found = _near_recording(file, dated, days)
    if len(found) == 1 or (found and not must_match and found[0].all()):
        far = {row.line for row in compress(dated.rows, ~found[0])}
        # A broken row is reported only if it lies among the rows of this night.
        lines = [row.line for row in compress(dated.rows, found[0])]
        return [
            row for row in rows if row.line not in far and (not far or min(lines) <= row.line <= max(lines))
        ]
    is_anonymised = all(day.year <= 2001 and (day.month, day.day) == (1, 1) for day in days)
    if is_anonymised and not must_match and np.ptp(dated.starts) < DAY_S * 0.75:
        return rows
    if is_anonymised or found:
        raise file.problem(
            "it is not clear which of its nights is meant, as the recording has no certain date. "
            f"{_DATE_ADVICE}"
        )
    remedy = (
        f"Its times are in UTC. {TIMEZONE_ADVICE}." if dated.is_utc else f"Check the export. {_DATE_ADVICE}"
    )
    raise OtherNight(f"{file.name} has no row at the date and time of the recording. {remedy}")
