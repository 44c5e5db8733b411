"""Read the Wisconsin Sleep Cohort's .allscore.txt and .sco.txt. Its .stg.txt is an ordinary table."""

import re

import numpy as np

from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.clocks import clock_seconds
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.labels import integer
from sleepbatch.sources.scoring.marks import add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile

_LOG_ROW = re.compile(r"^(\d\d?:\d\d:\d\d(?:\.\d+)?)\t+(.*\S)")
_SCORED_TEXT = re.compile(r"\b[A-Z]+ - ")
_NO_TIME = "the row does not start with a clock time and a tab. Correct it."
_DECLARED = {"STAGE": Declared.STAGE, "RESPIRATORY EVENT": Declared.BREATHING}
# The columns of a .sco.txt. Positions and lengths are counted in half samples.
_SCAN, _LENGTH, _NAME, _TIME = 1, 2, 4, 6
_MARKER_NAMES = {"sao2": "SaO2 desaturation"}
_LONGEST_EVENT_S = 600


def recognises_log(file: ScoringFile) -> bool:
    return file.name.lower().endswith("allscore.txt") or bool(re.search(r"\d\tSTAGE - ", file.text[:20_000]))


def _log_mark(onset: float, text: str, line: int) -> Mark:
    opening = text.upper().partition(" - ")[0] if " - " in text else ""
    return Mark(onset, 0, text, line, _DECLARED.get(opening, Declared.OTHER))


def _refuse_pause(file: ScoringFile, marks: list[Mark]) -> None:
    pauses = [mark for mark in marks if mark.label.upper() == "PAUSED"]
    if pauses and file.timeline.duration_s and not file.timeline.has_gaps:
        raise file.problem(
            "the recording was paused, but its EDF file has no gap, so later times do not fit the signal. "
            "List this night's .eannot file as its scoring in a manifest.",
            pauses[0].line,
        )


def read_log(file: ScoringFile) -> Scoring:
    """Read an .allscore.txt, in which each row has a clock time and a text. A stage lasts until the next."""
    rows, broken = [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        match = _LOG_ROW.match(line)
        if match and clock_seconds(match[1]) is not None:
            rows.append((number, match[1], match[2]))
        elif _SCORED_TEXT.search(line):
            broken.append(number)
    texts = [text.upper() for _, _, text in rows]
    # Rows before the start are left over from setting up, often hours earlier.
    if "START RECORDING" in texts:
        rows = rows[texts.index("START RECORDING") :]
        broken = [number for number in broken if number > rows[0][0]]
    lines = file.text.split("\n")
    # A stage lasts until the next one, so leaving one out would lengthen the stage before it.
    if lost_stages := [number for number in broken if "STAGE - " in lines[number - 1].upper()]:
        raise file.problem(_NO_TIME, lost_stages[0])
    file.leave_out(broken, len(rows), _NO_TIME)
    if not rows:
        return Scoring(file.name)
    onsets = times.from_clocks(file, [clock for _, clock, _ in rows])
    marks = [
        _log_mark(onset, text, number)
        for onset, (number, _, text) in zip(onsets.seconds.tolist(), rows, strict=True)
    ]
    stages = [index for index, mark in enumerate(marks) if mark.declared == Declared.STAGE]
    if stages:
        _refuse_pause(file, marks[: stages[-1]])
    ends = [marks[index].onset for index in stages[1:]] + [marks[-1].onset]
    for index, end in zip(stages, ends, strict=False):
        length = max(end - marks[index].onset, 0)
        if index == stages[-1] and file.codes.stage(marks[index].label) != UNSCORED:
            length = max(length, EPOCH_S)
        marks[index] = marks[index]._replace(duration=length)
    scoring = onsets.new_scoring(file.name)
    add_marks(file, scoring, (mark for mark in marks if mark.duration or mark.declared != Declared.STAGE))
    return scoring


def recognises_events(file: ScoringFile) -> bool:
    return file.name.lower().endswith(".sco.txt") or "\tMarker Text\t" in file.text[:500]


def read_events(file: ScoringFile) -> Scoring:
    """Read a .sco.txt. Its lengths are in scans, whose rate is estimated from the positions and times."""
    rows, broken = [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        cells = [cell.strip() for cell in line.split("\t")] + [""] * _TIME
        if integer(cells[0]) is not None and cells[_NAME] and clock_seconds(cells[_TIME]) is not None:
            rows.append((number, cells))
        elif integer(cells[0]) is not None:
            broken.append(number)
    file.leave_out(broken, len(rows), "the row has no marker text or no time. Correct it.")
    if not rows:
        return Scoring(file.name)
    onsets = times.from_clocks(file, [cells[_TIME] for _, cells in rows])
    scans = np.array([integer(cells[_SCAN]) or 0 for _, cells in rows], float)
    elapsed = np.diff(onsets.seconds)
    # Some files have a 12-hour clock, which would put the events of the evening in the morning.
    if (np.abs(elapsed) > DAY_S / 2 - 3 * 3600).any():
        raise file.problem("its times are not on a 24-hour clock. Correct its Time column.")
    rates = np.diff(scans)[elapsed > 0] / elapsed[elapsed > 0]
    scans_per_second = float(np.median(rates)) if len(rates) else 0.0
    scoring = onsets.new_scoring(file.name)
    for onset, (number, cells) in zip(onsets.seconds.tolist(), rows, strict=True):
        length = (integer(cells[_LENGTH]) or 0) / scans_per_second if scans_per_second > 0 else 0
        name = _MARKER_NAMES.get(cells[_NAME].casefold(), cells[_NAME])
        scoring.marks.append(
            Mark(onset, round(length, 1) if 0 < length < _LONGEST_EVENT_S else 0, name, number)
        )
    return scoring
