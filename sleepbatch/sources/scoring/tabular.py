"""Scorings with a header row: BIDS, RemLogic, Noxturnal, ISRUC workbooks, WSC stages and plain tables."""

import re
from collections.abc import Sequence
from itertools import pairwise

from sleepbatch.errors import InputError
from sleepbatch.sleep.event_names import AMBIGUOUS, IGNORE
from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, UNSCORED
from sleepbatch.sources.scoring import lists
from sleepbatch.sources.scoring.columns import Columns, find_columns, is_model_output, is_row_of_units
from sleepbatch.sources.scoring.labels import CODE_TABLES, integer, lights, stages_named
from sleepbatch.sources.scoring.marks import Tiling, add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, with_durations
from sleepbatch.sources.scoring.row_times import TimedRow, time_rows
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


def _names_stages(file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int) -> bool:
    """Whether a column of events holds the stages too, as in RemLogic and Noxturnal."""
    staged = [row for row in rows if file.codes.stage(row.at(column)) in range(MOVEMENT)]
    if columns.stage is None or not staged:
        return bool(staged)
    if columns.is_stage_picked:
        return False
    # A technician's "Awake" among the events does not make them the stages, and nor does another scoring.
    without_event = sum(not _is_filled(row.at(column)) for row in rows)
    pairs = [(file.codes.stage(row.at(column)), file.codes.stage(row.at(columns.stage))) for row in staged]
    differing = sum(stated in range(MOVEMENT) and own != stated for own, stated in pairs)
    return len(staged) > max(without_event, len(rows) / 10) and differing <= len(staged) / 10


def _labelled(file: ScoringFile, columns: Columns, timed: TimedRow, column: int) -> Mark:
    """Where several columns share the label, take the first that says enough: the category, then the rest."""
    row = timed.row
    others = (*columns.categories, *columns.events, *columns.names)
    cells = [cell for cell in dict.fromkeys(map(row.at, others)) if _is_filled(cell)]
    if len(cells) > 1 and re.fullmatch(r"(sleep.?)?stag(es?|ing)", cells[0], re.IGNORECASE):
        return timed.mark._replace(label=cells[1], declared=Declared.STAGE)
    for cell in cells:
        # An integer beside the name is the number of a trigger.
        is_stage = file.codes.stage(cell) is not None and (cell == row.at(column) or integer(cell) is None)
        if is_stage or lights(cell) or file.vocabulary.family(cell) not in (None, IGNORE, AMBIGUOUS, "other"):
            return timed.mark._replace(label=cell)
    return timed.mark._replace(label=row.at(column) if _is_filled(row.at(column)) else "")


def _epoch_rows(rows: Sequence[TimedRow], event: int | None) -> list[TimedRow]:
    """The rows that stand for epochs. An event's row repeats the current stage, and has no vote."""
    plain_rows = [one for one in rows if not _is_filled(one.row.at(event))]
    with_event = [one for one in rows if _is_filled(one.row.at(event))]
    taken, everything = (Tiling([one.mark for one in subset]) for subset in (plain_rows, rows))
    grid = taken if plain_rows else everything

    def fills_a_gap(mark: Mark) -> bool:
        if taken.covers(mark) or taken.starts_with(mark):
            return False
        return everything.adjoins(mark) and grid.fills_epochs(mark) if mark.duration else grid.on_grid(mark)

    epochs = [one for one in with_event if fills_a_gap(one.mark)]
    if not plain_rows and 2 * len(epochs) <= len(with_event):
        return []
    # A row without a duration, on top of one that has a duration, is a note.
    return sorted(epochs + [one for one in plain_rows if one.mark.duration or not taken.covers(one.mark)])


def _spans(file: ScoringFile, rows: Sequence[TimedRow], column: int) -> list[Span]:
    """In the order of the file."""
    width, labels = max((len(row.cells) for row, _ in rows), default=0), []
    for row, _ in rows:
        label = row.at(column) if _is_filled(row.at(column)) else "?"
        # A row that is cut short may end in the middle of its label.
        if len(row.cells) == column + 1 < width and file.codes.stage(label) is None:
            file.leave_out([row.line], len(rows), "the row is cut short. Correct it.")
            label = "?"
        labels.append((row.line, label))
    stages = file.codes.stages(file.name, labels)
    return [Span(mark.onset, mark.duration, stage) for (_, mark), stage in zip(rows, stages, strict=True)]


def _holes_at_broken_rows(file: ScoringFile, rows: Sequence[TimedRow]) -> list[Span]:
    """Where rows mark only the changes, the stage before a broken row must not run on over it."""
    return [
        Span(before.mark.onset + EPOCH_S, 0, UNSCORED)
        for before, after in pairwise(rows if file.broken_lines else ())
        if not before.mark.duration
        and after.mark.onset > before.mark.onset + 2 * EPOCH_S
        and not file.broken_lines.isdisjoint(range(before.row.line, after.row.line))
    ]


def _add_stages(file: ScoringFile, columns: Columns, scoring: Scoring, rows: Sequence[TimedRow]) -> None:
    def rows_with(column: int) -> list[TimedRow]:
        return [one for one in rows if columns.onset is None or _is_filled(one.row.at(column))]

    if columns.stage is not None:
        own = rows_with(columns.stage)
        spans = _spans(file, own, columns.stage)
        refuse_clock_change(file, scoring, spans)
        scoring.spans = with_durations(spans + _holes_at_broken_rows(file, own))
        scoring.from_model = is_model_output(columns.keys[columns.stage])
    for column in columns.other_stages:
        name = columns.keys[column]
        try:
            scoring.others[name] = with_durations(_spans(file, rows_with(column), column))
        except InputError:
            file.warnings.append(f"{file.name}: {name} has labels that are no stages, and is not compared.")


def _event_names(columns: Columns, cell: str) -> list[str]:
    """A row of one epoch may list several events, and one event several times."""
    if columns.onset is not None:
        return [cell]
    names = [name.strip() for name in re.split("[,;]", cell)]
    is_isruc = set(columns.keys) >= _ISRUC_HEADINGS
    return [_ISRUC_EVENTS.get(name, name) for name in names] if is_isruc else names


def _read_with_stage_column(
    file: ScoringFile, columns: Columns, scoring: Scoring, rows: Sequence[TimedRow]
) -> None:
    event, has_onsets = next(iter(columns.events), None), columns.onset is not None
    epochs = _epoch_rows(rows, event) if has_onsets else rows
    _add_stages(file, columns, scoring, epochs)
    epoch_lines = {row.line for row, _ in epochs}
    for row, mark in rows:
        is_epoch = row.line in epoch_lines
        # A label on every epoch lasts 30 s and recurs, and is no breathing event for that.
        declared = Declared.OTHER if is_epoch and has_onsets else Declared.NOTHING
        for name in filter(_is_filled, _event_names(columns, row.at(event))):
            stage = file.codes.stage(name)
            if not lights(name) and (stage is None or (stage >= MOVEMENT and not is_epoch)):
                scoring.marks.append(mark._replace(label=name, declared=declared))
        for state in filter(None, (lights(cell) for cell in row.cells if len(cell) > 3)):
            ends_an_epoch = state == "on" and not has_onsets
            scoring.lights.append((mark.onset + (mark.duration if ends_an_epoch else 0), state))


def _read_single_column(file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int) -> Scoring:
    last = max((row.line for row in rows if row.at(column)), default=0)
    scoring = lists.from_labels(
        file, [Row(row.line, [row.at(column) or "?"]) for row in rows if row.line <= last]
    )
    scoring.from_model = is_model_output(columns.keys[column])
    return scoring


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
    rows = rows[1:] if units else rows
    columns = find_columns(file, header, units, rows)
    rows = [row for row in rows if row.at(columns.deleted).casefold() not in ("true", "yes", "1")]
    _learn_codes(file, columns, rows)
    if columns.stage is None and columns.onset is None and columns.events:
        columns.stage, columns.events = columns.events[0], []
    # Workbooks have stray cells beside and under the table.
    too_wide = [row.line for row in rows if any(row.cells[len(header.cells) :]) and not file.is_workbook]
    has_places = columns.onset is not None or columns.epoch is not None
    file.leave_out(too_wide, len(rows) - len(too_wide) if has_places else 0, _TOO_WIDE)
    if columns.stage is not None and columns.used == [columns.stage]:
        return _read_single_column(file, columns, rows, columns.stage)
    rows = [row for row in rows if row.line not in file.broken_lines and any(map(row.at, columns.used))]
    if not rows:
        return Scoring(file.name)
    scoring, timed = time_rows(file, columns, rows)
    labels = next((column for column in columns.events if _names_stages(file, columns, rows, column)), None)
    if labels is None and columns.stage is None and columns.events:
        labels = columns.events[0]
    if labels is None or columns.onset is None:
        _read_with_stage_column(file, columns, scoring, timed)
    else:
        marks = [_labelled(file, columns, one, labels) for one in timed]
        add_marks(file, scoring, (mark for mark in marks if mark.label))
    return scoring
