"""Scorings with a header row: BIDS, RemLogic, Noxturnal, ISRUC workbooks, WSC stages and plain tables."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, UNSCORED
from sleepbatch.sources.clocks import split_clock
from sleepbatch.sources.scoring import lists, times
from sleepbatch.sources.scoring.columns import Columns, find_columns, is_model_output, is_row_of_units
from sleepbatch.sources.scoring.labels import CODE_TABLES, lights, stages_named
from sleepbatch.sources.scoring.marks import Tiling, add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, with_durations
from sleepbatch.sources.scoring.zones import refuse_clock_change
from sleepbatch.sources.tables import MISSING, Row

# The headings that give a format away, and with it the codes of its stages.
_OWN_CODES = {"stage_hum": "boas", "user_defined_stage": "wsc"}
_OUR_HEADINGS = ["epoch", "onset", "duration", "stage", "confidence"]
_ISRUC_HEADINGS = {"epoch", "stage", "events"}
_ISRUC_EVENTS = {
    "AR": "Arousal",
    "OH": "Obstructive hypopnea",
    "CH": "Central hypopnea",
    "MH": "Mixed hypopnea",
    "OA": "Obstructive apnea",
    "CA": "Central apnea",
    "MA": "Mixed apnea",
}
_TOO_WIDE = "the row has more cells than the header. Quote cells that hold the separator."


def _is_filled(cell: str) -> bool:
    return cell.casefold() not in MISSING


def _lights_in(row: Row) -> list[str]:
    return [state for cell in row.cells if len(cell) > 3 and (state := lights(cell))]


def _epoch_numbers(file: ScoringFile, rows: Sequence[Row], column: int) -> tuple[list[Row], np.ndarray]:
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
        file.warnings.append(f"{file.name}: epochs start at {epochs.min():.0f}; took them as counted from 1.")
    return [row for row in rows if row.line in good], epochs - min(epochs.min(), 1)


def _untimed_rows(
    file: ScoringFile, columns: Columns, rows: list[Row]
) -> tuple[Scoring, list[Row], list[Mark]]:
    """Rows that follow one another, or that are numbered by epoch."""
    scoring, step = Scoring(file.name, counts_repeats=True), file.reading.label_seconds or EPOCH_S
    numbers = np.arange(len(rows))
    if columns.epoch is not None:
        rows, numbers = _epoch_numbers(file, rows, columns.epoch)
    lengths = np.full(len(rows), math.nan)
    if columns.duration is not None:
        stated = times.seconds_in(
            file, [row.at(columns.duration) for row in rows], columns.keys[columns.duration]
        )
        for row, length in zip(rows, stated, strict=True):
            # Without times, leaving a row out would move all that follow it.
            if length is None or length < 0:
                raise file.problem("the row's duration is not a time in seconds. Correct it.", row.line)
        lengths = np.array(stated, float)
    if columns.epoch is None and columns.duration is not None:
        lengths = np.nan_to_num(lengths, nan=step)
        onsets = np.cumsum(lengths) - lengths
    else:
        is_stated = np.ptp(lengths) == 0 and lengths[0] > 0
        scoring.length_assumed = not is_stated and file.reading.label_seconds is None
        step = lengths[0] if is_stated else step
        onsets, lengths = step * numbers, np.full(len(rows), step)
    onsets = onsets + file.reading.label_offset_s
    return scoring, rows, _marks(rows, onsets, lengths)


def _marks(rows: Sequence[Row], onsets: np.ndarray, lengths: np.ndarray) -> list[Mark]:
    places = zip(rows, onsets.tolist(), np.nan_to_num(lengths).tolist(), strict=True)
    return [Mark(onset, length, "", row.line) for row, onset, length in places]


def _timed_rows(
    file: ScoringFile, columns: Columns, rows: list[Row]
) -> tuple[Scoring, list[Row], list[Mark]]:
    """Rows with an onset. Those whose times cannot be read are left out."""

    def seconds(column: int | None) -> list[float | None]:
        if column is None:
            return [math.nan] * len(rows)
        return times.seconds_in(file, [row.at(column) for row in rows], columns.keys[column])

    heading = columns.keys[columns.onset or 0]
    by_clock = times.are_clock_times(file, [row.at(columns.onset) for row in rows], heading)
    if by_clock:
        onsets = [clock and clock.seconds for clock in (split_clock(row.at(columns.onset)) for row in rows)]
    else:
        onsets = seconds(columns.onset)
    lengths = seconds(columns.duration)
    if columns.duration is None and not by_clock:
        pairs = zip(onsets, seconds(columns.end), strict=True)
        lengths = [None if start is None or end is None else end - start for start, end in pairs]
    good = [
        index
        for index, (onset, length) in enumerate(zip(onsets, lengths, strict=True))
        if onset is not None and not math.isnan(onset) and length is not None and not length < 0
    ]
    broken = sorted({row.line for row in rows} - {rows[index].line for index in good})
    cause = f"the row's {heading} or duration is missing, negative or not a time. Correct it."
    file.leave_out(broken, len(good), cause)
    rows, durations = [rows[index] for index in good], np.array([lengths[index] for index in good], float)
    if not by_clock:
        return Scoring(file.name), rows, _marks(rows, np.array([onsets[index] for index in good]), durations)
    cells = [f"{row.at(columns.date)} {row.at(columns.onset)}".strip() for row in rows]
    starts = times.from_clocks(file, cells, "UTC" if heading.endswith("_utc") else "")
    if columns.duration is None and columns.end is not None:
        durations = times.clock_durations(file, cells, [row.at(columns.end) for row in rows])
    return starts.new_scoring(file.name), rows, _marks(rows, starts.seconds, durations)


def _event_column(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> tuple[int | None, bool]:
    """The column of events, and whether it names stages too, as in RemLogic and Noxturnal."""
    for column in columns.events:
        labels = {row.at(column) for row in rows if _is_filled(row.at(column))}
        stages = {label for label in labels if file.codes.stage(label) in range(MOVEMENT)}
        if columns.stage is None and stages:
            return column, True
        # A technician's "Awake" among the events does not make them the stages.
        lines = [row for row in rows if row.at(column) in stages]
        plain_rows = sum(not _is_filled(row.at(column)) for row in rows)
        if len(lines) > plain_rows and 10 * len(lines) > len(rows):
            return column, True
    return next(iter(columns.events), None), False


def _stage_rows(rows: Sequence[Row], marks: Sequence[Mark], event: int | None) -> set[int | None]:
    """The lines that stand for epochs. An event's row repeats the current stage, and has no vote."""
    plain_rows = [mark for row, mark in zip(rows, marks, strict=True) if not _is_filled(row.at(event))]
    lines = {mark.line for mark in plain_rows}
    taken, everything = Tiling(plain_rows), Tiling(marks)
    grid = taken if plain_rows else everything
    # A row without a duration, on top of one that has a duration, is a note.
    lines -= {mark.line for mark in plain_rows if not mark.duration and taken.covers(mark)}
    with_event = [mark for row, mark in zip(rows, marks, strict=True) if _is_filled(row.at(event))]
    epochs = [
        mark
        for mark in with_event
        if not taken.covers(mark)
        and not taken.starts_with(mark)
        and (everything.adjoins(mark) and grid.fills_epochs(mark) if mark.duration else grid.on_grid(mark))
    ]
    if plain_rows or 2 * len(epochs) > len(with_event):
        lines |= {mark.line for mark in epochs}
    return lines


def _spans(file: ScoringFile, rows: Sequence[Row], marks: Sequence[Mark], column: int) -> list[Span]:
    """In the order of the file. A row that is cut short may end in the middle of its label."""
    labels = [row.at(column) if _is_filled(row.at(column)) else "" for row in rows]
    width = max((len(row.cells) for row in rows), default=0)
    for index, row in enumerate(rows):
        if len(row.cells) == column + 1 < width and file.codes.stage(labels[index] or "?") is None:
            file.leave_out([row.line], len(rows), "the row is cut short. Correct it.")
            labels[index] = ""
    stages = file.codes.stages(file.name, zip((row.line for row in rows), labels, strict=True))
    return [Span(mark.onset, mark.duration, stage) for mark, stage in zip(marks, stages, strict=True)]


def _after_broken_rows(spans: list[Span], lines: Sequence[int], all_lines: Sequence[int]) -> list[Span]:
    """Where rows mark only the changes, the stage before a broken row must not run on over it."""
    following = dict(pairwise(all_lines))
    holes = [
        Span(span.onset + EPOCH_S, 0, UNSCORED)
        for span, after, line, next_line in zip(spans, spans[1:], lines, lines[1:], strict=False)
        if not span.duration and following[line] != next_line and after.onset > span.onset + 2 * EPOCH_S
    ]
    return spans + holes


def _listed_events(columns: Columns, cell: str) -> list[str]:
    """A row of one epoch may list several events, and one event several times."""
    names = [name.strip() for name in re.split("[,;]", cell) if _is_filled(name.strip())]
    return (
        [_ISRUC_EVENTS.get(name, name) for name in names] if set(columns.keys) >= _ISRUC_HEADINGS else names
    )


def _add_stage_column(
    file: ScoringFile,
    columns: Columns,
    scoring: Scoring,
    rows: list[Row],
    marks: list[Mark],
    event: int | None,
) -> None:
    timed = columns.onset is not None
    lines = _stage_rows(rows, marks, event) if timed else {row.line for row in rows}
    own = [index for index, row in enumerate(rows) if row.line in lines]
    for column in [index for index in (columns.stage, *columns.other_stages) if index is not None]:
        filled = [index for index in own if not timed or _is_filled(rows[index].at(column))]
        spans = _spans(file, [rows[i] for i in filled], [marks[i] for i in filled], column)
        if column != columns.stage:
            scoring.others[columns.keys[column]] = with_durations(spans)
            continue
        refuse_clock_change(file, scoring, spans)
        read = {row.line for row in rows} - {rows[index].line for index in filled}
        all_lines = [line for line in file.data_lines if line not in read]
        scoring.spans = with_durations(_after_broken_rows(spans, [rows[i].line for i in filled], all_lines))
        scoring.from_model = is_model_output(columns.keys[column])
    for row, mark in zip(rows, marks, strict=True):
        names = _listed_events(columns, row.at(event)) if not timed else [row.at(event)]
        declared = Declared.OTHER if row.line in lines and timed else Declared.NOTHING
        for name in filter(_is_filled, names):
            stage = file.codes.stage(name)
            if not lights(name) and (stage is None or (stage >= MOVEMENT and row.line not in lines)):
                scoring.marks.append(mark._replace(label=name, declared=declared))
        for state in _lights_in(row):
            scoring.lights.append((mark.onset + (mark.duration if state == "on" and not timed else 0), state))


def _learn_codes(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> None:
    for heading, table in _OWN_CODES.items():
        if heading in columns.keys:
            file.codes.use_own(CODE_TABLES[table])
    if {"stage_ai", "begsample"} <= set(columns.keys):
        file.codes.use_own(CODE_TABLES["boas"])
    if columns.keys[: len(_OUR_HEADINGS)] == _OUR_HEADINGS:
        # A model's classes may be merged stages. Those of a user's own are spelled out in a further column.
        members = columns.keys.index("stands_for") if "stands_for" in columns.keys else columns.stage
        for label, meaning in {(row.at(columns.stage), row.at(members)) for row in rows}:
            if stages := stages_named(meaning):
                file.codes.define(label, stages)


def read_table(file: ScoringFile, header: Row, rows: Sequence[Row]) -> Scoring:
    units = rows[0] if rows and is_row_of_units(rows[0]) else None
    columns = find_columns(file, header, units)
    rows = list(rows[1:] if units else rows)
    _learn_codes(file, columns, rows)
    is_placed = columns.onset is not None or columns.epoch is not None
    if columns.stage is None and columns.onset is None and not columns.other_stages:
        columns.stage, columns.events = columns.events[0], []
    too_wide = {row.line for row in rows if any(row.cells[len(header.cells) :]) and not file.is_workbook}
    if columns.stage is not None and columns.used == [columns.stage] and not too_wide:
        last = max((row.line for row in rows if row.at(columns.stage)), default=0)
        labels = [Row(row.line, [row.at(columns.stage) or "?"]) for row in rows if row.line <= last]
        scoring = lists.from_labels(file, labels)
        scoring.from_model = is_model_output(columns.keys[columns.stage])
        return scoring
    # Workbooks have stray cells beside and under the table.
    rows = [row for row in rows if any(row.at(index) for index in columns.used)]
    file.data_lines = [row.line for row in rows]
    file.leave_out(sorted(too_wide), len(rows) - len(too_wide) if is_placed else 0, _TOO_WIDE)
    rows = [row for row in rows if row.line not in too_wide]
    if not rows:
        return Scoring(file.name)
    scoring, rows, marks = (_untimed_rows if columns.onset is None else _timed_rows)(file, columns, rows)
    event, names_stages = _event_column(file, columns, rows)
    is_copy = columns.stage is not None and columns.keys[columns.stage] == "original_stage"
    is_chosen = bool(columns.stage is not None and columns.other_stages) or is_copy
    if columns.onset is not None and not is_chosen and (names_stages or columns.stage is None):
        labelled = [mark._replace(label=row.at(event)) for row, mark in zip(rows, marks, strict=True)]
        add_marks(file, scoring, (mark for mark in labelled if _is_filled(mark.label)))
    else:
        _add_stage_column(file, columns, scoring, rows, marks, None if names_stages and is_copy else event)
    return scoring
