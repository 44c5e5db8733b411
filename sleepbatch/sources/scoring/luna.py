"""Read Luna's .annot files. The columns are class, instance, channel, start, stop and meta.

The instance, channel and meta columns may be absent.
"""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta

from sleepbatch.sleep.events import Mark
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.clocks import NO_DATE, clock_seconds
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.marks import add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, after_cuts, outside

_HEADER = re.compile(r"^class\s+(instance\s+)?(channel\s+)?start\s+stop\b", re.IGNORECASE | re.MULTILINE)
# The index of the start column for each number of columns. The stop column is the next one.
_START_COLUMN = {3: 1, 4: 2}
_METADATA_CLASSES = ("start_hms", "start_date", "duration_hms", "duration_sec", "epoch_sec")
# For these classes, the label is in the instance column.
_GENERIC_CLASSES = ("sleepstage", "sleep_stage", "stage", "edf_annot")
_UNTIL_NEXT = "..."
_OWN_ROW = re.compile(
    r"^[A-Za-z]\S*([ \t]+\S+){0,2}[ \t]+(e:\d\S*[ \t]+\S+|\d\S*[ \t]+(\.\.\.|\+\d\S*))([ \t]+\S+)?$|"
    r"^[A-Za-z]\S*([ \t]+\S+[ \t]+\.|[ \t]+\.[ \t]+\S+)([ \t]+\d\S*){2}[ \t]+\S+$",
    re.MULTILINE,
)
_CLOCK = re.compile(
    r"(?:(\d{1,4}[-./](?:\d\d?|[A-Za-z]{3,9})[-./]\d{1,4}|[dD]\d\d?)[- ])?(\d\d?[:.]\d\d[:.]\d\d(?:\.\d+)?)"
)


def recognises(file: ScoringFile) -> bool:
    """Luna takes any suffix, and needs no header. Its six columns and its forms of time then show it."""
    opening = "" if file.text.lstrip().startswith("<") else file.text[:10_000]
    return file.name.lower().endswith(".annot") or bool(_HEADER.search(opening) or _OWN_ROW.search(opening))


def _elapsed(text: str, *, is_stop: bool) -> float | None:
    """Parse `12.5`, `0+00:00:12.5` or an epoch as seconds. `e:3:20:10` is the third of 20 s, every 10 s."""
    if epoch := re.fullmatch(r"e:(\d{1,7})(?::(\d{1,4}(?:\.\d+)?))?(?::(\d{1,4}(?:\.\d+)?))?", text):
        epoch_s = float(epoch[2] or EPOCH_S)
        return (int(epoch[1]) - 1) * float(epoch[3] or epoch_s) + epoch_s * is_stop
    if text.startswith("0+"):
        return clock_seconds(text[2:])
    return float(text) if re.fullmatch(r"\d{1,12}(\.\d*)?([eE][+-]?\d\d?)?", text) else None


def _duration(start: str, stop: str) -> float | None:
    """Return a row's duration, NaN if it lasts until the next row, or None if it cannot be read."""
    if stop == _UNTIL_NEXT:
        return math.nan
    if stop in (".", "-"):
        stop = start
    if stop.startswith("+"):
        return _elapsed(stop[1:], is_stop=True)
    first, last = _CLOCK.fullmatch(start), _CLOCK.fullmatch(stop)
    if first and last:
        begins, ends = clock_seconds(first[2]), clock_seconds(last[2])
        return None if begins is None or ends is None else (ends - begins) % DAY_S
    begins, ends = _elapsed(start, is_stop=False), _elapsed(stop, is_stop=True)
    return None if begins is None or ends is None or ends < begins else ends - begins


def _label(file: ScoringFile, cells: list[str]) -> str:
    if len(cells) == 3 or cells[1] in (".", cells[0]):
        return cells[0]
    if cells[0].casefold() in _GENERIC_CLASSES:
        return cells[1]
    # An instance may give the type, as in "apnea obstructive". Usually it is only an identifier.
    full_name = f"{cells[0]} {cells[1]}"
    family = file.vocabulary.family(full_name)
    if family and family != file.vocabulary.family(cells[0]):
        return full_name
    return cells[0]


def _rows(file: ScoringFile) -> Iterator[tuple[int, list[str], int]]:
    """The line, the cells and the index of the start column of each row."""
    for number, line in enumerate(file.text.split("\n"), 1):
        cells = [cell.strip(' "') for cell in (line.strip().split("\t") if "\t" in line else line.split())]
        if (
            any(cells)
            and not cells[0].startswith("#")
            and cells[0].casefold() not in ("class", *_METADATA_CLASSES)
        ):
            yield number, cells, _START_COLUMN.get(len(cells), 3)


def _without_clock(file: ScoringFile, text: str) -> str:
    """Write a time of day as seconds after the recording's start."""
    clock = _CLOCK.fullmatch(text)
    seconds = clock_seconds(clock[2]) if clock else None
    if seconds is None:
        return text
    if file.timeline.clock_s is None:
        raise file.problem(
            "it mixes clock times with seconds, and the recording has no start time. Give that in a "
            "start_time column."
        )
    elapsed_s, pause_s = (seconds - file.timeline.clock_s) % DAY_S, file.timeline.unknown_pause_s
    if pause_s is not None and elapsed_s > pause_s + 1:
        raise file.problem(
            f"it has clock times, but the signal has a pause of unknown length at {pause_s:,.0f} s, so the "
            "later ones cannot be placed. Give all its times in seconds of signal."
        )
    return f"{elapsed_s:.4f}"


def _refuse_mixed_row_after_pause(file: ScoringFile, line: int, start: str, stop: str) -> None:
    """After a pause, a clock time and seconds have different origins, so they give no duration."""
    if file.timeline.cuts and bool(_CLOCK.fullmatch(start)) != bool(_CLOCK.fullmatch(stop)):
        end_s = _elapsed(_without_clock(file, stop), is_stop=True)
        if end_s is not None and end_s > file.timeline.cuts[0][0] + 1:
            raise file.problem(
                "the row has a clock time and seconds, and ends after a pause. Give both in one form.", line
            )


def _clock_text(file: ScoringFile, day: str | None, time: str) -> str:
    """Luna's d1 is the day on which the recording starts."""
    if day and day[0] in "dD":
        day = str((file.timeline.day or NO_DATE) + timedelta(int(day[1:]) - 1))
    return f"{day or ''} {time}".strip()


def _is_stage(file: ScoringFile, mark: Mark) -> bool:
    return file.codes.stage(mark.label) is not None


def _counts_only_signal(file: ScoringFile, marks: Sequence[Mark]) -> bool:
    """Stages in seconds that are too long for the signal count its pauses too."""
    ends = [
        mark.onset + (EPOCH_S if math.isnan(mark.duration) else mark.duration)
        for mark in marks
        if _is_stage(file, mark)
    ]
    return max(ends, default=0) < (file.timeline.signal_s or math.inf) + EPOCH_S


def _across_cuts(file: ScoringFile, mark: Mark) -> Mark:
    """Move a row in seconds of signal onto the recording's time. An event keeps its duration."""
    cuts = file.timeline.cuts
    end = mark.onset + mark.duration
    within_s = sum(length for start, length in cuts if mark.onset + 1e-3 < start < end - 1e-3)
    duration = mark.duration + within_s if _is_stage(file, mark) else mark.duration
    return mark._replace(onset=after_cuts(mark.onset, cuts), duration=duration)


def _outside_cuts(file: ScoringFile, mark: Mark) -> list[Mark]:
    """A stage in seconds of signal says nothing about a pause."""
    if not (mark.duration and _is_stage(file, mark)):
        return [mark]
    cuts = file.timeline.cuts
    gaps = [Span(after_cuts(start, cuts) - length, length, UNSCORED) for start, length in cuts]
    pieces = outside([Span(mark.onset, mark.duration, UNSCORED)], gaps)
    return [
        mark._replace(onset=piece.onset, duration=piece.duration) for piece in pieces if piece.duration > 0.1
    ]


def _with_open_ends_closed(marks: Sequence[Mark], end_s: float | None) -> list[Mark]:
    """A row without a stop lasts until the next one, and the last until `end_s`."""
    closed = list(marks)
    for index, mark in enumerate(marks):
        if math.isnan(mark.duration):
            until = marks[index + 1].onset if index + 1 < len(marks) else end_s or mark.onset + EPOCH_S
            closed[index] = mark._replace(duration=max(until - mark.onset, 0))
    return closed


def _place_mixed(file: ScoringFile, scoring: Scoring, marks: Sequence[Mark], clocked: set[int]) -> list[Mark]:
    """The clock runs on in a pause, and seconds of signal do not. `clocked` has the lines with a clock."""
    scoring.mixes_times = True
    in_seconds = [mark for mark in marks if mark.line not in clocked]
    if not _counts_only_signal(file, in_seconds):
        return _with_open_ends_closed(marks, file.timeline.duration_s)
    scoring.has_moved_seconds = any(
        after_cuts(mark.onset, file.timeline.cuts) > mark.onset for mark in in_seconds
    )
    moved = [mark if mark.line in clocked else _across_cuts(file, mark) for mark in marks]
    return [
        piece
        for mark in _with_open_ends_closed(moved, file.timeline.duration_s)
        for piece in ([mark] if mark.line in clocked else _outside_cuts(file, mark))
    ]


def read(file: ScoringFile) -> Scoring:
    clock_texts, marks, broken, rows = [], [], [], list(_rows(file))
    clocked: set[int] = set()
    texts = [text for _, cells, column in rows for text in cells[column : column + 2]]
    is_mixed = any(map(_CLOCK.fullmatch, texts)) and any(
        _elapsed(text, is_stop=False) is not None for text in texts
    )
    for number, cells, column in rows:
        start, stop = [*cells[column : column + 2], "", ""][:2]
        if is_mixed and file.reading.times != "elapsed":
            if _CLOCK.fullmatch(start):
                clocked.add(number)
            _refuse_mixed_row_after_pause(file, number, start, stop)
            start, stop = _without_clock(file, start), _without_clock(file, stop)
        clock, duration = _CLOCK.fullmatch(start), _duration(start, stop)
        onset = clock_seconds(clock[2]) if clock else _elapsed(start, is_stop=False)
        if onset is None or duration is None:
            broken.append(number)
        else:
            clock_texts.append(_clock_text(file, clock[1], clock[2]) if clock else "")
            marks.append(
                Mark(onset, duration, _label(file, cells), number, channel=cells[2] if column == 3 else "")
            )
    file.leave_out(broken, len(marks), "the row has no start and stop that Luna would read. Correct it.")
    scoring = Scoring(file.name)
    if any(clock_texts) and file.reading.times != "elapsed":
        onsets = times.from_clocks(file, clock_texts)
        scoring = onsets.new_scoring(file.name)
        marks = [
            mark._replace(onset=onset) for mark, onset in zip(marks, onsets.seconds.tolist(), strict=True)
        ]
    if any(clock_texts):
        marks = _with_open_ends_closed(marks, None)
    elif clocked and file.timeline.cuts:
        marks = _place_mixed(file, scoring, marks, clocked)
    elif file.timeline.cuts and _counts_only_signal(file, marks):
        marks = _with_open_ends_closed(marks, file.timeline.signal_s)
    else:
        marks = _with_open_ends_closed(marks, file.timeline.duration_s)
    add_marks(file, scoring, marks)
    return scoring
