"""Read Visbrain's hypnograms: each stage with the time at which it ends, or a code for each second."""

import math
import re
from itertools import pairwise
from typing import NamedTuple

from sleepbatch.sleep.stages import EPOCH_S, STAGES
from sleepbatch.sources.scoring.columns import has_own_times, is_row_of_units
from sleepbatch.sources.scoring.labels import CODE_TABLES, named_stage
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, from_list
from sleepbatch.sources.tables import Document, Row, split_header
from sleepbatch.text import column_key

_METADATA_ROW = re.compile(r"\*(Duration_sec|Datafile)", re.IGNORECASE)
# Five true durations are unlikely to be in increasing order, so such numbers are taken as end times.
_ENOUGH_ROWS = 5


class _VisbrainTable(NamedTuple):
    rows: list[Row]
    """Each row has a stage and then a number."""
    heading: str
    """The heading of the numbers. It is empty in Visbrain's native format, which has no header."""


def _is_header(keys: list[str]) -> bool:
    others = [key for key in keys if key not in ("duration", "time")]
    return "stage" in keys and len(others) == len(keys) - 1 and not has_own_times(others)


def _table(file: ScoringFile) -> _VisbrainTable | None:
    metadata = [index for index, row in enumerate(file.rows[:10]) if _METADATA_ROW.match(row.cells[0])]
    if metadata:
        rows = [row for row in file.rows[metadata[-1] + 1 :] if row.at(1) or row.cells[0].isalnum()]
        return _VisbrainTable(rows, "")
    table = split_header(file.rows, _is_header)
    if table is None:
        return None
    header, body = table
    keys = [column_key(cell) for cell in header.cells]
    heading = "duration" if "duration" in keys else "time"
    rows = [Row(row.line, [row.at(keys.index("stage")), row.at(keys.index(heading))]) for row in body]
    rows = [row for row in rows if re.search(r"\w", "".join(row.cells)) and not is_row_of_units(row)]
    return _VisbrainTable(rows, heading)


def recognises(file: ScoringFile) -> bool:
    """Return whether the file is a Visbrain hypnogram.

    A table of true durations can also have the header "Stage, Duration", so the numbers decide.
    """
    table = _table(file)
    if table is None:
        return False
    if not table.heading:
        return True
    numbers = file.numbers([row.at(1) for row in table.rows])
    ends = [number for number in numbers if number is not None and not math.isnan(number)]
    if len(ends) < max(len(table.rows) - 1, 2) or not all(
        0 < previous < following for previous, following in pairwise(ends)
    ):
        return False
    signal_s = file.timeline.duration_s
    if table.heading == "time":
        # In other formats "time" is the onset. But the last stage cannot start when the signal ends.
        if signal_s:
            return abs(ends[-1] - signal_s) < 1
        repeats = any(previous.cells[0] == following.cells[0] for previous, following in pairwise(table.rows))
        return not repeats and any(end % 1 for end in ends)
    if len(ends) >= _ENOUGH_ROWS:
        return True
    if signal_s:
        return abs(ends[-1] - signal_s) < min(abs(sum(ends) - signal_s), 2 * EPOCH_S)
    if all(end % 10 == 0 for end in ends):
        file.warnings.add(
            "durations_assumed",
            f"{file.name}: its Duration column was read as durations. "
            'If Visbrain wrote it, it holds end times: check the result with "sleepbatch inspect".',
        )
        return False
    return True


def read(file: ScoringFile) -> Scoring:
    rows = (_table(file) or _VisbrainTable([], "")).rows
    stages = file.codes.stages(file.name, ((row.line, row.cells[0]) for row in rows))
    spans, start = [], 0
    for row, stage, end in zip(rows, stages, file.numbers([row.at(1) for row in rows]), strict=True):
        # The times are those of samples, so they are not exactly whole seconds.
        if end is None or not end >= start - 0.5:
            raise file.problem(
                "the row's end time is missing, or is earlier than that of the previous row. Correct it.",
                row.line,
            )
        if round(end) > start:
            spans.append(Span(start, round(end) - start, stage))
        start = max(round(end), start)
    return Scoring(file.name, spans)


def recognises_seconds(file: ScoringFile) -> bool:
    return file.text.lstrip().startswith("time_base")


def read_seconds(file: ScoringFile) -> Scoring:
    """Read a .hyp file. Its first line gives the seconds of each code, and the codes follow epoch_list."""
    head, _, codes = file.text.partition("epoch_list")
    (seconds,) = file.numbers(head.split()[1:2] or [""])
    if not (seconds and seconds > 0 and codes.strip()):
        raise file.problem("it needs a number after time_base, and codes after epoch_list. Export it again.")
    file.codes.use_own(CODE_TABLES["visbrain"])
    stages = file.codes.stages(file.name, enumerate(codes.split(), head.count("\n") + 2))
    return from_list(file.name, stages, seconds, file.reading.label_offset_s)


def described_reading(description: Document) -> dict[str, object]:
    """The reading settings that NAME_description.txt gives for NAME.txt. Empty if it is something else."""
    pairs = dict(words for line in description.text.split("\n") if len(words := line.split()) == 2)
    codes = {code: STAGES[stage] for name, code in pairs.items() if (stage := named_stage(name)) is not None}
    (seconds,) = description.numbers([pairs.get("time") or pairs.get("Time", "")])
    return {"codes": codes, "label_seconds": seconds} if codes and seconds and seconds > 0 else {}
