"""Somnomedics Domino's text exports: one file for the stages, and one for each kind of event."""

import re
from enum import Enum, auto

import numpy as np

from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT
from sleepbatch.sources.clocks import date_readings, split_clock
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.labels import named_stage
from sleepbatch.sources.scoring.marks import add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile

_FIELD = re.compile(r"^[ \t\"]*([A-Za-z][A-Za-z ]*):[ \t]*([^;\"\n]*)", re.MULTILINE)
_TIME = r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?"
_DATE = r"(?:\d{1,4}[./-]\d\d?[./-]\d{2,4}\s+)?"
_ROW = re.compile(rf"\s*(?P<start>{_DATE}{_TIME})(?:\s*-\s*(?P<end>{_DATE}{_TIME}))?\s*;(?P<cells>.*)")


class DominoFileKind(Enum):
    STAGES = auto()
    BREATHING = auto()
    EVENTS = auto()
    MEASUREMENTS = auto()
    """Such as heart rate or position, second by second."""


def _header(text: str) -> dict[str, str]:
    return {name.casefold(): value.strip() for name, value in _FIELD.findall(text[:1500])}


def file_kind(text: str) -> DominoFileKind | None:
    """What a Domino file holds, judged by its first lines. None for any other file."""
    header = _header(text)
    if "signal id" not in header or "start time" not in header:
        return None
    signal = header["signal id"].casefold()
    listed = {named_stage(name) for name in header.get("events list", "").split(",")}
    first = next(filter(None, map(_ROW.match, text[:1500].split("\n"))), None)
    opens_with_stage = first is not None and named_stage(first["cells"]) is not None
    if signal.endswith("profil") or (len(listed & set(range(MOVEMENT))) > 2 and opens_with_stage):
        return DominoFileKind.STAGES
    if header.get("signal type", "impuls").casefold() != "impuls":
        return DominoFileKind.MEASUREMENTS
    return DominoFileKind.BREATHING if signal.startswith("flow") else DominoFileKind.EVENTS


def recognises(file: ScoringFile) -> bool:
    return file_kind(file.text) is not None


def _with_day_first(cell: str) -> str:
    """The rows write the day before the month, whatever the header does."""
    return re.sub(r"^(\d\d?)[./](\d\d?)[./](\d{4})", r"\3-\2-\1", cell)


def read(file: ScoringFile) -> Scoring:
    content, header = file_kind(file.text), _header(file.text)
    if content == DominoFileKind.MEASUREMENTS:
        raise file.problem("it holds Domino's measurements, and no stage or event. Give its sleep profile.")
    rows, broken = [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        match = _ROW.match(line.replace('"', ""))
        cells = [cell.strip() for cell in match["cells"].split(";")] if match else []
        # An event's row has its duration before its name.
        label = next(iter(cells[1:] if match and match["end"] else cells), "")
        if match and label and split_clock(match["start"]):
            rows.append((number, _with_day_first(match["start"]), match["end"] or "", label))
        elif re.match(r"\s*\d", line):
            broken.append(number)
    file.leave_out(broken, len(rows), "the row is not a time and a label, separated by ;. Export it again.")
    if not rows:
        return Scoring(file.name, lists_breathing=content == DominoFileKind.BREATHING)
    lines, starts, ends, labels = zip(*rows, strict=True)
    onsets = times.from_clocks(file, starts)
    scoring = onsets.new_scoring(file.name)
    if (
        not scoring.dates
        and (start := split_clock(header["start time"]))
        and content == DominoFileKind.STAGES
    ):
        scoring.dates = list({days[start.date] for days in date_readings([start.date])})
    scoring.lists_breathing = content == DominoFileKind.BREATHING
    if content == DominoFileKind.STAGES:
        rate = re.match(r"(\d+) ?(m?)s", header.get("rate", ""))
        lengths = np.full(len(rows), int(rate[1]) / (1000 if rate[2] else 1) if rate else EPOCH_S)
        declared = Declared.STAGE
    else:
        lengths = np.nan_to_num(times.clock_durations(file, starts, ends))
        declared = Declared.BREATHING if scoring.lists_breathing else Declared.OTHER
    places = zip(onsets.seconds.tolist(), lengths.tolist(), labels, lines, strict=True)
    add_marks(file, scoring, (Mark(*place, declared) for place in places))
    return scoring
