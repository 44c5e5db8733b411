"""Read scorings with a header row: BIDS, RemLogic, Noxturnal, ISRUC, WSC stages and plain tables."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.sleep.event_names import AMBIGUOUS, IGNORE
from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, N2, UNSCORED, W
from sleepbatch.sources.scoring import exported, lists, nights, row_groups
from sleepbatch.sources.scoring.columns import (
    Columns,
    find_columns,
    is_model_output,
    is_row_of_units,
    keys_of,
)
from sleepbatch.sources.scoring.exported import standard_label
from sleepbatch.sources.scoring.labels import (
    CODE_TABLES,
    integer,
    lights,
    named_stage,
    says_in_bed,
    stages_named,
)
from sleepbatch.sources.scoring.marks import Tiling, add_marks
from sleepbatch.sources.scoring.model import (
    ExportedHypnogram,
    Scoring,
    ScoringFile,
    Span,
    outside,
    with_durations,
)
from sleepbatch.sources.scoring.row_times import TimedRow, time_rows, with_clock_texts
from sleepbatch.sources.scoring.times import refuse_clock_change
from sleepbatch.sources.tables import MISSING, Row
from sleepbatch.text import plain

# Each of these headings identifies a format, and therefore its stage codes.
_CODES_BY_HEADING = {"stage_hum": "boas", "user_defined_stage": "wsc"}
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
# A person agrees with a model much less often.
_LIKELIEST_SHARE = 0.98
_TOO_WIDE = "the row has more cells than the header. Quote cells that contain the separator."


def _is_filled(cell: str) -> bool:
    return cell.casefold() not in MISSING


def _holds_stages(file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int) -> bool:
    """Return whether an event column also holds the stages, as in RemLogic and Noxturnal."""
    staged = [row for row in rows if file.codes.stage(row.at(column)) in range(MOVEMENT)]
    if columns.stage is None or not staged:
        return bool(staged)
    if columns.is_stage_picked:
        return False
    # It replaces the stage column only if it has many stages and they agree with that column. This rules out
    # a technician's occasional "Awake", and a second scorer's stages.
    without_event = sum(not _is_filled(row.at(column)) for row in rows)
    pairs = [(file.codes.stage(row.at(column)), file.codes.stage(row.at(columns.stage))) for row in staged]
    differing = sum(
        in_stage_column in range(MOVEMENT) and in_event_column != in_stage_column
        for in_event_column, in_stage_column in pairs
    )
    return len(staged) > max(without_event, len(rows) / 10) and differing <= len(staged) / 10


def _labelled_mark(file: ScoringFile, columns: Columns, timed: TimedRow, column: int) -> Mark:
    """Return a row's mark with its label.

    If the label is split over several columns, the first cell that names a stage, a lights marker or a
    specific event is used. Category columns are tried first.
    """
    row = timed.row
    timed = timed._replace(mark=timed.mark._replace(channel=row.at(columns.channel)))
    others = (*columns.categories, *columns.events, *columns.names)
    cells = [cell for cell in dict.fromkeys(map(row.at, others)) if _is_filled(cell)]
    if len(cells) > 1 and re.fullmatch(r"(sleep.?)?stag(es?|ing)", cells[0], re.IGNORECASE):
        return timed.mark._replace(label=cells[1], declared=Declared.STAGE)
    for cell in cells:
        # An integer in another column is a trigger number, not a stage code.
        is_stage = file.codes.stage(cell) is not None and (cell == row.at(column) or integer(cell) is None)
        if is_stage or lights(cell) or file.vocabulary.family(cell) not in (None, IGNORE, AMBIGUOUS, "other"):
            return timed.mark._replace(label=cell)
    return timed.mark._replace(label=row.at(column) if _is_filled(row.at(column)) else "")


def _epoch_rows(file: ScoringFile, rows: Sequence[TimedRow], event: int | None) -> list[TimedRow]:
    """Return the rows that score an epoch. An event's row only repeats the current stage, and is ignored."""
    plain_rows = [timed_row for timed_row in rows if not _is_filled(timed_row.row.at(event))]
    with_event = [timed_row for timed_row in rows if _is_filled(timed_row.row.at(event))]
    taken = Tiling([timed_row.mark for timed_row in plain_rows])
    everything = Tiling([timed_row.mark for timed_row in rows])
    grid = taken if plain_rows else everything

    def fills_a_gap(row: Row, mark: Mark) -> bool:
        if taken.covers(mark) or taken.starts_with(mark):
            return False
        if mark.duration:
            names_a_stage = file.codes.stage(row.at(event)) is not None
            return (names_a_stage or everything.adjoins(mark)) and grid.fills_epochs(mark)
        return grid.on_grid(mark)

    epochs = [timed_row for timed_row in with_event if fills_a_gap(*timed_row)]
    if not plain_rows and 2 * len(epochs) <= len(with_event):
        return []
    # A row without a duration is a note if it lies inside a row that has one.
    return sorted(
        epochs
        + [
            timed_row
            for timed_row in plain_rows
            if timed_row.mark.duration or not taken.covers(timed_row.mark)
        ]
    )


def _spans(file: ScoringFile, rows: Sequence[TimedRow], column: int) -> list[Span]:
    """Return the stages in a column, in the order of the file."""
    width = max((len(row.cells) for row, _ in rows), default=0)
    labels = []
    for row, _ in rows:
        label = row.at(column) if _is_filled(row.at(column)) else "?"
        # A row that is cut short may end in the middle of its label.
        if len(row.cells) == column + 1 < width and file.codes.stage(label) is None:
            file.leave_out([row.line], len(rows), "the row is cut short. Correct it.")
            label = "?"
        labels.append((row.line, label))
    stages = file.codes.stages(file.name, labels)
    return [Span(mark.onset, mark.duration, stage) for (_, mark), stage in zip(rows, stages, strict=True)]


def _unscored_at_broken_rows(file: ScoringFile, rows: Sequence[TimedRow]) -> list[Span]:
    """Return an unscored span at each broken row, for a table whose rows mark only the changes of stage.

    Otherwise the stage before a broken row would continue over the time that the row scored.
    """
    if not file.broken_lines:
        return []
    spans = []
    for before, after in pairwise(rows):
        if before.mark.duration or after.mark.onset <= before.mark.onset + 2 * EPOCH_S:
            continue
        if file.broken_lines.intersection(range(before.row.line, after.row.line)):
            spans.append(Span(before.mark.onset + EPOCH_S, 0, UNSCORED))
    return spans


@contextmanager
def _losing_only(file: ScoringFile, whose: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        text = (
            f"{file.name}: {whose} labels that are not stages, which are left out of the comparison of "
            "scorers."
        )
        file.warnings.add("column_not_stages", text)


def _add_stages(file: ScoringFile, columns: Columns, scoring: Scoring, rows: Sequence[TimedRow]) -> None:
    def rows_with(column: int) -> list[TimedRow]:
        return [
            timed_row for timed_row in rows if columns.onset is None or _is_filled(timed_row.row.at(column))
        ]

    if columns.stage is not None:
        stage_rows = rows_with(columns.stage)
        spans = _spans(file, stage_rows, columns.stage)
        refuse_clock_change(file, scoring, spans)
        scoring.spans = with_durations(spans + _unscored_at_broken_rows(file, stage_rows))
        scoring.from_model = is_model_output(columns.keys[columns.stage])
        scoring.scorer = columns.keys[columns.stage] if columns.other_stages else ""
    merged_in_use = file.codes.merged
    for column in columns.other_stages:
        name, file.codes.merged = columns.keys[column], set()
        with _losing_only(file, f"the column {name} has"):
            spans = with_durations(_spans(file, rows_with(column), column))
            scoring.others[name] = Scoring(
                file.name,
                spans,
                clock_s=scoring.clock_s,
                dates=scoring.dates,
                utc_offset_s=scoring.utc_offset_s,
                merged_stages=sorted(file.codes.merged),
            )
    file.codes.merged = merged_in_use


def _event_names(columns: Columns, cell: str) -> list[str]:
    """Return the event names in a cell. A row for one epoch may list several events, even identical ones."""
    if columns.onset is not None:
        return [cell]
    names = [name.strip() for name in re.split("[,;]", cell)]
    is_isruc = set(columns.keys) >= _ISRUC_HEADINGS
    return [_ISRUC_EVENTS.get(name, name) for name in names] if is_isruc else names


def _read_with_stage_column(
    file: ScoringFile, columns: Columns, scoring: Scoring, rows: Sequence[TimedRow]
) -> None:
    event = columns.events[0] if columns.events else None
    has_onsets = columns.onset is not None
    epochs = _epoch_rows(file, rows, event) if has_onsets else rows
    _add_stages(file, columns, scoring, epochs)
    epoch_lines = {row.line for row, _ in epochs}
    scored = Tiling([Mark(span.onset, span.duration, "") for span in scoring.spans])
    for row, mark in rows:
        is_epoch, before = row.line in epoch_lines, len(scoring.marks) + len(scoring.lights)
        # A label on an epoch's row lasts 30 s and recurs, but that must not make it a possible apnea.
        declared = Declared.OTHER if is_epoch and has_onsets else Declared.NOTHING
        for name in filter(_is_filled, _event_names(columns, row.at(event))):
            stage = file.codes.stage(name)
            if not lights(name) and (stage is None or (stage >= MOVEMENT and not is_epoch)):
                scoring.marks.append(
                    mark._replace(label=name, declared=declared, channel=row.at(columns.channel))
                )
        for cell in row.cells:
            state = lights(cell) if len(cell) > 3 else None
            if state == "on" and not has_onsets:
                # The row gives only the epoch, so the lights are taken to go on at its end.
                scoring.lights.append((mark.onset + mark.duration, state))
            elif state:
                scoring.lights.append((mark.onset, state))
        if not (is_epoch and (_is_filled(row.at(columns.stage)) or not has_onsets)):
            is_used = len(scoring.marks) + len(scoring.lights) > before
            names_a_stage = any(
                file.codes.stage(row.at(column)) in range(MOVEMENT) for column in (columns.stage, event)
            )
            # An event's row may repeat the stage around it.
            if names_a_stage and not (is_used and scored.covers(mark)):
                scoring.unused_stages.append(mark)
            elif not is_used:
                scoring.idle_rows += 1


def _read_single_column(file: ScoringFile, columns: Columns, rows: Sequence[Row], column: int) -> Scoring:
    last = max((row.line for row in rows if row.at(column)), default=0)
    scoring = lists.from_labels(
        file, [Row(row.line, [row.at(column) or "?"]) for row in rows if row.line <= last]
    )
    scoring.from_model = is_model_output(columns.keys[column])
    return scoring


def _learn_codes(file: ScoringFile, columns: Columns, header: Row, rows: Sequence[Row]) -> None:
    for heading, table in _CODES_BY_HEADING.items():
        if heading in columns.keys:
            file.codes.use_own(CODE_TABLES[table])
    if {"stage_ai", "begsample"} <= set(columns.keys):
        file.codes.use_own(CODE_TABLES["boas"])
    if exported.is_own_table(columns.keys):
        # A model's class may merge several stages. The column stands_for defines user-defined classes.
        members = columns.keys.index("stands_for") if "stands_for" in columns.keys else columns.stage
        # In a corrected row, that column still describes the model's class.
        labels = [row.at(columns.stage) for row in rows]
        if choices := exported.most_probable(header, rows):
            stated = [standard_label(label, tied) for label, tied in zip(labels, choices, strict=True)]
            labels = [
                label if label in tied else tied[0] for label, tied in zip(stated, choices, strict=True)
            ]
        meanings = [row.at(members) for row in rows] if members != columns.stage else labels
        for label, meaning in set(zip(labels, meanings, strict=True)):
            if stages := stages_named(meaning):
                file.codes.define(label, stages)


def _learn_from_probabilities(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> bool:
    """Whether a stager wrote the table, as GSSC does: each stage is its row's most probable one.

    The headings of the probabilities then explain its codes.
    """
    stages = {
        index: stage
        for index, key in enumerate(columns.keys)
        if (match := re.fullmatch(r"(?:p|prob|proba|probability|conf)_(\w+)", key))
        and (stage := named_stage(match[1])) is not None
    }
    if len(stages) < 3 or columns.stage is None:
        return False
    values = np.array([file.numbers([row.at(index) for row in rows]) for index in stages], float)
    likeliest = np.take(list(stages.values()), np.nan_to_num(values).argmax(axis=0)).tolist()
    pairs = Counter(zip((row.at(columns.stage) for row in rows), likeliest, strict=True))
    meanings = {label: stage for (label, stage), _ in reversed(pairs.most_common())}
    is_one_to_one = len({*meanings.values()}) == len(meanings)
    if not is_one_to_one or sum(pairs[pair] for pair in meanings.items()) < _LIKELIEST_SHARE * len(rows):
        return False
    file.codes.use_own(
        {code: stage for label, stage in meanings.items() if (code := integer(label)) is not None}
    )
    return True


def _in_bed_as_wake(scoring: Scoring, in_bed: Sequence[TimedRow]) -> None:
    """An app that writes no wake shows it as time in bed without sleep."""
    if scoring.spans and all(span.stage != W for span in scoring.spans):
        beds = [Span(mark.onset, mark.duration, W) for _, mark in in_bed]
        scoring.spans = sorted(scoring.spans + outside(beds, scoring.spans))


def read_table(file: ScoringFile, header: Row, rows: Sequence[Row]) -> Scoring:
    units = None
    if rows and is_row_of_units(rows[0]):
        units, rows = rows[0], rows[1:]
    keys = keys_of(file, header)
    rows = row_groups.wanted_rows(file, keys, rows)
    row_groups.refuse_several(file, "subject", keys, rows)
    scorers = row_groups.by_scorer(file, keys, rows)
    if not scorers:
        return _read_one_scorer(file, header, units, rows)
    file.reading = file.reading.model_copy(update={"scorer": None})
    first, *others = scorers
    scoring = _read_one_scorer(file, header, units, scorers[first])
    scoring.scorer = first
    for name in others:
        own = ScoringFile(
            file.name,
            file.content,
            file.reading,
            file.warnings,
            separator=file.separator,
            timeline=file.timeline,
        )
        with _losing_only(file, "the rows of one scorer have"):
            scoring.others[name] = _read_one_scorer(own, header, units, scorers[name])
            scoring.others[name].merged_stages = sorted(own.codes.merged)
    return scoring


def nights_in(file: ScoringFile, header: Row, rows: Sequence[Row]) -> list[str]:
    """When each night starts, if the rows have dates."""
    columns = find_columns(file, header, None, rows)
    return nights.night_starts(file, columns, with_clock_texts(file, columns, rows))


def _read_one_scorer(file: ScoringFile, header: Row, units: Row | None, rows: Sequence[Row]) -> Scoring:
    columns = find_columns(file, header, units, rows)
    if file.scorer and columns.stage is not None:
        labels = [row.at(columns.stage) for row in rows]
        file.codes.learn_device_words(labels)
        file.is_device |= any(
            N2 in stages and len(stages) > 1 for stages in map(file.codes.group, set(labels))
        )
    rows = with_clock_texts(file, columns, rows)
    starts, rows = nights.night_starts(file, columns, rows), nights.of_the_night(file, columns, rows)
    if len(starts) > 1 and (file.is_device or file.reading.rows):
        raise file.problem(
            f"it holds {len(starts)} nights, and the recording has no start time that could choose one. "
            "Give its date and time in a start_time column of the subject table or the manifest."
        )
    row_groups.refuse_several(file, "night", columns.keys, rows)
    in_bed = [row for row in rows if says_in_bed(row.at(columns.stage))]
    staged = [row for row in rows if not says_in_bed(row.at(columns.stage))]
    file.codes.learn_device_words(row.at(columns.stage) for row in staged)
    return _read_rows(
        file,
        header,
        columns,
        sorted([*row_groups.of_one_app(file, columns, staged), *in_bed], key=lambda row: row.line),
    )


def _read_rows(file: ScoringFile, header: Row, columns: Columns, rows: Sequence[Row]) -> Scoring:
    row_count, last = len(rows), len(header.cells) - 1
    rows = [row for row in rows if row.at(columns.deleted).casefold() not in ("true", "yes", "1")]
    if not file.separator and file.text and last in (columns.stage, *columns.events):
        # Where spaces separate the cells, the last one may be several words.
        rows = [Row(row.line, [*row.cells[:last], " ".join(row.cells[last:])]) for row in rows]
    _learn_codes(file, columns, header, rows)
    if columns.stage is None and columns.onset is None and columns.events:
        columns.stage, columns.events = columns.events[0], []
    # Workbooks have stray cells beside and under the table.
    too_wide = [row.line for row in rows if any(row.cells[len(header.cells) :]) and not file.is_workbook]
    if too_wide and columns.onset is None and columns.epoch is None:
        # Without onsets or epoch numbers, leaving out a row would shift all later rows.
        raise file.problem(_TOO_WIDE, too_wide[0])
    file.leave_out(too_wide, len(rows) - len(too_wide), _TOO_WIDE)
    if columns.stage is not None and columns.used == [columns.stage]:
        return _read_single_column(file, columns, rows, columns.stage)
    rows = [row for row in rows if row.line not in file.broken_lines and any(map(row.at, columns.used))]
    if not rows:
        return Scoring(file.name)
    is_own = exported.is_own_table(columns.keys)
    if is_own:
        # A reviewer may have sorted the rows by confidence.
        rows = sorted(rows, key=lambda row: integer(row.at(columns.epoch)) or 0)
        rows = exported.with_all_times(columns.keys, rows)
    is_prediction = not is_own and _learn_from_probabilities(file, columns, rows)
    scoring, timed = time_rows(file, columns, rows)
    in_bed = [timed_row for timed_row in timed if says_in_bed(timed_row.row.at(columns.stage))]
    timed = [timed_row for timed_row in timed if not says_in_bed(timed_row.row.at(columns.stage))]
    scoring.idle_rows = row_count - len(timed) - len(file.broken_lines)
    if is_own:
        scoring.exported = exported.table_origin(header, rows, columns.keys.index("stage"))
    if is_prediction:
        scoring.exported = ExportedHypnogram(is_corrected=False, changed_epochs=None)
    label_column = next(
        (column for column in columns.events if _holds_stages(file, columns, rows, column)), None
    )
    if label_column is None and columns.stage is None and columns.events:
        label_column = columns.events[0]
    if label_column is None or columns.onset is None:
        _read_with_stage_column(file, columns, scoring, timed)
        _in_bed_as_wake(scoring, in_bed)
        if exported.ARTIFACT_COLUMN in columns.keys:
            marked = columns.keys.index(exported.ARTIFACT_COLUMN)
            scoring.marks += [
                mark._replace(label=exported.ARTIFACT_LABEL)
                for row, mark in timed
                if plain(row.at(marked)) in exported.YES
            ]
    else:
        marks = [_labelled_mark(file, columns, timed_row, label_column) for timed_row in timed]
        add_marks(file, scoring, (mark for mark in marks if mark.label))
        scoring.idle_rows += sum(not mark.label for mark in marks)
        if columns.stage is None:
            _add_stages(file, columns, scoring, timed)
        else:
            scored = Tiling([Mark(span.onset, span.duration, "") for span in scoring.spans])
            scoring.unused_stages += [
                mark
                for (row, _), mark in zip(timed, marks, strict=True)
                if not mark.label
                and file.codes.stage(row.at(columns.stage)) in range(MOVEMENT)
                and not scored.covers(mark)
            ]
    return scoring
