"""Visbrain's hypnograms: each row is a stage, and the time at which it ends."""

import re
from itertools import pairwise
from typing import NamedTuple

from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring.columns import has_own_times, is_row_of_units
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span
from sleepbatch.sources.tables import Row, column_key, split_header

_OWN_ROW = re.compile(r"\*(Duration_sec|Datafile)", re.IGNORECASE)
# Five durations that each exceed the one before are hardly chance.
_ENOUGH_ROWS = 5


class _VisbrainTable(NamedTuple):
    rows: list[Row]
    """Each has a stage, and then a number."""
    heading: str
    """Of the numbers. It is empty in Visbrain's own form, which has no header."""


def _is_header(keys: list[str]) -> bool:
    others = [key for key in keys if key not in ("duration", "time")]
    return "stage" in keys and len(others) == len(keys) - 1 and not has_own_times(others)


def _table(file: ScoringFile) -> _VisbrainTable | None:
    if own := [index for index, row in enumerate(file.rows[:10]) if _OWN_ROW.match(row.cells[0])]:
        return _VisbrainTable(
            [row for row in file.rows[own[-1] + 1 :] if row.at(1) or row.cells[0].isalnum()], ""
        )
    if not (table := split_header(file.rows, _is_header)):
        return None
    keys = [column_key(cell) for cell in table[0].cells]
    heading = "duration" if "duration" in keys else "time"
    rows = [Row(row.line, [row.at(keys.index("stage")), row.at(keys.index(heading))]) for row in table[1]]
    return _VisbrainTable(
        [row for row in rows if re.search(r"\w", "".join(row.cells)) and not is_row_of_units(row)], heading
    )


def recognises(file: ScoringFile) -> bool:
    """Its header "Stage, Duration" is also that of a table of true durations, so the numbers decide."""
    table = _table(file)
    if table is None or not table.heading:
        return table is not None
    ends = [end for end in file.numbers([row.at(1) for row in table.rows]) if end is not None and end == end]
    if len(ends) < max(len(table.rows) - 1, 2) or not all(0 < a < b for a, b in pairwise(ends)):
        return False
    signal_s = file.timeline.duration_s
    if table.heading == "time":
        # Elsewhere "time" is the onset, and a last stage does not start as the signal ends.
        repeats = any(a.cells[0] == b.cells[0] for a, b in pairwise(table.rows))
        return abs(ends[-1] - signal_s) < 1 if signal_s else not repeats and any(end % 1 for end in ends)
    if len(ends) >= _ENOUGH_ROWS:
        return True
    if signal_s:
        return abs(ends[-1] - signal_s) < min(abs(sum(ends) - signal_s), 2 * EPOCH_S)
    if all(end % 10 == 0 for end in ends):
        file.warnings.append(
            f"{file.name}: took its durations as written, although Visbrain means end times."
        )
        return False
    return True


def read(file: ScoringFile) -> Scoring:
    rows = (_table(file) or _VisbrainTable([], "")).rows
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
