"""Find the onset and the duration of each row of a scoring table."""

import math
import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.events import Mark
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.clocks import clock_seconds, split_clock, without_serial_date
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.columns import Columns
from sleepbatch.sources.scoring.model import Scoring, ScoringFile
from sleepbatch.sources.scoring.times import HOUR_S
from sleepbatch.sources.tables import Row

_FEWEST_TO_COMPARE = 4
_MIDNIGHT = r"[ T]00:00(:00)?$"


class TimedRow(NamedTuple):
    row: Row
    mark: Mark
    """The row's onset and duration, without a label. A duration of 0 means that none is stated."""


def _timed(rows: Sequence[Row], onsets: np.ndarray, durations: np.ndarray) -> list[TimedRow]:
    places = zip(rows, onsets.tolist(), np.nan_to_num(durations).tolist(), strict=True)
    return [TimedRow(row, Mark(onset, duration, "", row.line)) for row, onset, duration in places]


def _seconds(
    file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int | None
) -> list[float | None]:
    """Parse a column as seconds. An empty cell or a missing column gives NaN, and other text gives None."""
    if column is None:
        return [math.nan] * len(rows)
    return times.seconds_in(file, [row.at(column) for row in rows], columns.keys[column])


def _epoch_numbers(file: ScoringFile, rows: Sequence[Row], column: int) -> tuple[list[Row], np.ndarray]:
    """Return the rows that have a valid epoch number, and those numbers counted from 0."""
    numbers = file.numbers([row.at(column) for row in rows])
    good = {
        row.line: number
        for row, number in zip(rows, numbers, strict=True)
        if number is not None and number.is_integer() and number >= 0
    }
    broken = [row.line for row in rows if row.line not in good]
    file.leave_out(broken, len(good), "the row has no epoch number. Correct it.")
    epochs = np.array(list(good.values()))
    if epochs.min() > 1:
        file.warnings.add(
            "first_epoch_assumed",
            f"{file.name}: its first epoch number is {epochs.min():.0f}. "
            "Epoch 1 was assumed to be the start of the recording.",
        )
    return [row for row in rows if row.line in good], epochs - min(epochs.min(), 1)


def _by_position(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> tuple[Scoring, list[TimedRow]]:
    """Time the rows of a table without onsets, by their epoch numbers or else by their order."""
    scoring = Scoring(file.name, counts_repeats=True)
    step = file.reading.label_seconds or EPOCH_S
    numbers = np.arange(len(rows))
    if columns.epoch is not None:
        rows, numbers = _epoch_numbers(file, rows, columns.epoch)
    stated = _seconds(file, columns, rows, columns.duration)
    for row, duration in zip(rows, stated, strict=True):
        # Without onsets, leaving out a row would shift all later rows, so this is an error.
        if duration is None or duration < 0:
            raise file.problem("the row's duration is not a time in seconds. Correct it.", row.line)
    durations = np.array(stated, float)
    if columns.epoch is None and columns.duration is not None:
        durations = np.nan_to_num(durations, nan=step)
        onsets = np.cumsum(durations) - durations
    else:
        is_stated = np.ptp(durations) == 0 and durations[0] > 0
        scoring.length_assumed = not is_stated and file.reading.label_seconds is None
        if is_stated:
            step = durations[0]
        onsets = step * numbers
        durations = np.full(len(rows), step)
    return scoring, _timed(rows, onsets + file.reading.label_offset_s, durations)


def _far_from_the_rest(seconds: np.ndarray) -> np.ndarray:
    """Flag one or two values that lie more than two days, and many times their range, from all others."""
    if len(seconds) < _FEWEST_TO_COMPARE:
        return np.zeros(len(seconds), bool)
    low, high = np.sort(seconds)[[1, -2] if len(seconds) < 2 * _FEWEST_TO_COMPARE else [2, -3]]
    margin = max(2 * DAY_S, 10 * (high - low))
    return (seconds < low - margin) | (seconds > high + margin)


def _absurd_clocks(cells: Sequence[str], clock_s: np.ndarray) -> np.ndarray:
    """Flag a row between two close ones, whose time of day or year no other row comes near."""
    is_absurd = np.zeros(len(cells), bool)
    if len(cells) < 2 * _FEWEST_TO_COMPARE:
        return is_absurd

    def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs((first - second + DAY_S / 2) % DAY_S - DAY_S / 2)

    is_between = (apart(clock_s[:-2], clock_s[2:]) < HOUR_S / 2) & (
        apart(clock_s[1:-1], clock_s[2:]) > 2 * HOUR_S
    )
    for index in 1 + np.flatnonzero(is_between):
        is_absurd[index] = np.count_nonzero(apart(clock_s, clock_s[index]) < 1.5 * HOUR_S) == 1
    years = np.array(
        [
            int(year[0]) if (year := re.search(r"\b\d{4}\b(?![:.]\d\d:)", cell.rpartition(":")[0])) else 0
            for cell in cells
        ]
    )
    return is_absurd | ((np.abs(years - np.median(years)) > 1) & (years > 0) & (np.median(years) > 0))


def onset_cells(columns: Columns, rows: Sequence[Row]) -> list[str]:
    """Each row's onset, with its date if that has a column of its own."""
    cells = [(row.at(columns.date), row.at(columns.onset)) for row in rows]
    return [
        onset
        if not day or re.search(r"\d[-./]\w+[-./]\d+[ T]", onset)
        else f"{re.sub(_MIDNIGHT, '', day)} {onset}"
        for day, onset in cells
    ]


def zone_of_column(columns: Columns) -> str:
    return "UTC" if columns.keys[columns.onset or 0].endswith(("utc", "gmt")) else ""


def with_clock_texts(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> Sequence[Row]:
    """Write the numbers that stand for dates and times as such."""
    if columns.onset is None:
        return rows
    heading, cells = columns.keys[columns.onset], [row.at(columns.onset) for row in rows]
    onsets = times.numbers_as_clocks(file, cells, heading)
    changes = {columns.onset: onsets} if onsets else {}
    if onsets and columns.end is not None:
        both = times.numbers_as_clocks(file, [*cells, *(row.at(columns.end) for row in rows)], heading)
        changes |= {columns.end: both[len(rows) :]} if both else {}
    if (
        onsets
        and columns.duration is not None
        and not re.search("_(s|sec|secs|seconds)$", columns.keys[columns.duration])
    ):
        lengths = np.array(_seconds(file, columns, rows, columns.duration), float)
        if 0 < np.nan_to_num(lengths).max() < 1:  # These are days too.
            changes[columns.duration] = [
                "" if math.isnan(days) else f"{days * DAY_S:.0f}" for days in lengths
            ]
    if columns.date is not None:
        changes[columns.date] = [without_serial_date(row.at(columns.date)) for row in rows]
    if not changes:
        return rows
    return [
        Row(row.line, [changes[at][index] if at in changes else cell for at, cell in enumerate(row.cells)])
        for index, row in enumerate(rows)
    ]


def _unnamed_durations(
    file: ScoringFile, columns: Columns, rows: Sequence[Row], onsets: np.ndarray
) -> np.ndarray:
    """Find each bout's length or end under an unknown heading: it leads to the next row's onset."""
    order = np.argsort(onsets, kind="stable")
    steps, cells = np.diff(onsets[order]), onset_cells(columns, rows)
    is_per_epoch = len(steps) > 1 and np.median(steps) == steps.min() <= 2 * EPOCH_S
    for index in (
        () if is_per_epoch or not len(steps) else sorted({*range(len(columns.keys))} - {*columns.used})
    ):
        own = [row.at(index) for row in rows]
        if all(map(split_clock, own)) and all(map(split_clock, cells)):
            lengths = times.clock_durations(file, cells, own)
        elif all(re.fullmatch(r"\d+([.,]\d\d?)?", cell) for cell in own):
            lengths = np.array(times.seconds_in(file, own, columns.keys[index]), float)
        else:
            continue
        for found in (lengths, lengths - onsets):
            if (found > 0).all() and np.mean(np.abs(found[order][:-1] - steps) < 1) > 0.7:
                return found
    return np.full(len(rows), np.nan)


def _by_onset(
    file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int
) -> tuple[Scoring, list[TimedRow]]:
    """Time the rows of a table by its onset column. Rows whose times cannot be read are left out."""
    heading, cells = columns.keys[column], [row.at(column) for row in rows]
    by_clock = times.are_clock_times(file, cells, heading)
    if by_clock:
        onsets = np.array([clock_seconds(cell) for cell in cells], float)
    else:
        onsets = np.array(_seconds(file, columns, rows, column), float)
    if columns.duration is None and not by_clock:
        stated = _seconds(file, columns, rows, columns.end)
        durations = np.array(stated, float) - onsets
    else:
        stated = _seconds(file, columns, rows, columns.duration)
        durations = np.array(stated, float)
    # A duration of NaN is allowed: it means that none is stated.
    is_good = np.isfinite(onsets) & ~(durations < 0) & [value is not None for value in stated]
    broken = [row.line for row in compress(rows, ~is_good)]
    cause = f"the row's {heading} or duration is missing, negative or not a time. Correct it."
    last_good = max(compress((row.line for row in rows), is_good), default=0)
    # BIDS allows an onset of n/a, and a table may end with a summary.
    harmless = sum(row.at(column) == "n/a" or row.line > last_good for row in compress(rows, ~is_good))
    file.leave_out(broken, int(is_good.sum()), cause, harmless)
    rows, onsets, durations = list(compress(rows, is_good)), onsets[is_good], durations[is_good]
    cells = onset_cells(columns, rows)
    is_absurd = _absurd_clocks(cells, onsets) if by_clock else _far_from_the_rest(onsets)
    is_absurd |= _far_from_the_rest(np.nan_to_num(durations))
    cause = f"the row's {heading} or duration lies far outside the night. Correct it."
    file.leave_out([row.line for row in compress(rows, is_absurd)], len(rows), cause)
    rows, cells = list(compress(rows, ~is_absurd)), list(compress(cells, ~is_absurd))
    onsets, durations = onsets[~is_absurd], durations[~is_absurd]
    if heading == "latency" and len(rows) > 2 and np.diff(np.unique(onsets)).min(initial=np.inf) > HOUR_S / 4:
        raise file.problem("its latency may count samples. Give it in seconds, under the heading onset.")
    starts = times.from_clocks(file, cells, zone_of_column(columns)) if by_clock else times.Times(onsets)
    if by_clock and columns.duration is None and columns.end is not None:
        durations = times.clock_durations(file, cells, [row.at(columns.end) for row in rows])
    if columns.duration is None and columns.end is None and columns.stage is not None:
        durations = _unnamed_durations(file, columns, rows, starts.seconds)
    return starts.new_scoring(file.name), _timed(rows, starts.seconds, durations)


def time_rows(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> tuple[Scoring, list[TimedRow]]:
    """Return an empty scoring on the table's clock, and the rows whose times could be read."""
    if columns.onset is None:
        return _by_position(file, columns, rows)
    return _by_onset(file, columns, rows, columns.onset)
