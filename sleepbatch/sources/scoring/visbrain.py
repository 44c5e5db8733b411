"""Visbrain's hypnograms: each row is a stage, and the time at which it ends."""

import re
from itertools import pairwise

from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span
from sleepbatch.sources.tables import Row, column_key

_MARK = re.compile(r"\s*\"?\*(Duration_sec|Datafile)", re.IGNORECASE)
_HEADERS = (["stage", "duration"], ["stage", "time"])
# Five durations that each exceed the one before are hardly chance.
_ENOUGH_ROWS = 5


def _rows(file: ScoringFile) -> list[Row]:
    rows = [row for row in file.rows if not row.cells[0].startswith("*")]
    return rows[1:] if rows and _heading(rows[0]) in _HEADERS else rows


def _heading(row: Row) -> list[str]:
    return [column_key(cell) for cell in row.cells if cell]


def recognises(file: ScoringFile) -> bool:
    """Its header "Stage, Duration" is also that of a table of true durations, so the numbers decide."""
    if _MARK.match(file.text):
        return True
    if not file.rows or _heading(file.rows[0]) not in _HEADERS:
        return False
    rows = _rows(file)
    ends = [end for end in file.numbers([row.at(1) for row in rows]) if end is not None]
    if len(ends) < max(len(rows), 2) or not all(0 < a < b for a, b in pairwise(ends)):
        return False
    are_onsets_otherwise = _heading(file.rows[0])[1] == "time"
    repeats = any(a.cells[0] == b.cells[0] for a, b in pairwise(rows))
    if (signal_s := file.timeline.duration_s) is None:
        if not are_onsets_otherwise and len(ends) < _ENOUGH_ROWS and all(end % 10 == 0 for end in ends):
            file.warnings.append(f"{file.name}: took its durations as written; Visbrain means end times.")
            return False
        return not are_onsets_otherwise or (not repeats and any(end % 1 for end in ends))
    if are_onsets_otherwise:
        return abs(ends[-1] - signal_s) < EPOCH_S / 2
    return abs(ends[-1] - signal_s) < abs(sum(ends) - signal_s) or len(ends) >= _ENOUGH_ROWS


def read(file: ScoringFile) -> Scoring:
    rows = _rows(file)
    stages = file.codes.stages(file.name, ((row.line, row.cells[0]) for row in rows))
    spans, start = [], 0
    for row, stage, end in zip(rows, stages, file.numbers([row.at(1) for row in rows]), strict=True):
        # The times are those of samples, and so lie a little off the second.
        if end is None or not end >= start - 0.5:
            raise file.problem(
                "the row's end time is missing, or before the one above. Correct it.", row.line
            )
        if round(end) > start:
            spans.append(Span(start, round(end) - start, stage))
        start = max(round(end), start)
    return Scoring(file.name, spans)
