"""Read Somnomedics Domino's text exports: one file for the stages, and one for each kind of event."""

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
    """Continuous values, such as the heart rate or the body position."""


def _header(text: str) -> dict[str, str]:
    return {name.casefold(): value.strip() for name, value in _FIELD.findall(text[:1500])}


def file_kind(text: str) -> DominoFileKind | None:
    """Tell from its first lines what a Domino file contains. Return None if it is not a Domino file."""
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


def _with_iso_date(cell: str) -> str:
    """Rewrite a row's date as year-month-day. Rows always put the day first, even if the header does not."""
    return re.sub(r"^(\d\d?)[./](\d\d?)[./](\d{4})", r"\3-\2-\1", cell)


def _label(row: re.Match[str]) -> str:
    cells = [cell.strip() for cell in row["cells"].split(";")]
    if row["end"]:
        # An event's row gives its duration before its name.
        cells = cells[1:]
    return cells[0] if cells else ""


def _epoch_seconds(header: dict[str, str]) -> float:
    """Return the epoch length from the header's Rate field, such as "30 s" or "30000 ms"."""
    rate = re.match(r"(\d+) ?(m?)s", header.get("rate", ""))
    if not rate:
        return EPOCH_S
    return int(rate[1]) / 1000 if rate[2] else float(rate[1])


def read(file: ScoringFile) -> Scoring:
    kind, header = file_kind(file.text), _header(file.text)
    if kind == DominoFileKind.MEASUREMENTS:
        raise file.problem(
            "it holds Domino's measurements, not stages or events. Use the sleep profile instead."
        )
    rows, broken = [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        match = _ROW.match(line.replace('"', ""))
        label = _label(match) if match else ""
        if match and label and split_clock(match["start"]):
            rows.append((number, _with_iso_date(match["start"]), match["end"] or "", label))
        elif re.match(r"\s*\d", line):
            broken.append(number)
    file.leave_out(
        broken, len(rows), "the row is not a time and a label, separated by a semicolon. Export it again."
    )
    if not rows:
        return Scoring(file.name, lists_breathing=kind == DominoFileKind.BREATHING)
    lines, starts, ends, labels = zip(*rows, strict=True)
    onsets = times.from_clocks(file, starts)
    scoring = onsets.new_scoring(file.name)
    start = split_clock(header["start time"])
    if kind == DominoFileKind.STAGES and start and not scoring.dates:
        scoring.dates = list({days[start.date] for days in date_readings([start.date])})
    scoring.lists_breathing = kind == DominoFileKind.BREATHING
    if kind == DominoFileKind.STAGES:
        lengths = np.full(len(rows), _epoch_seconds(header))
        declared = Declared.STAGE
    else:
        lengths = np.nan_to_num(times.clock_durations(file, starts, ends))
        declared = Declared.BREATHING if scoring.lists_breathing else Declared.OTHER
    events = zip(onsets.seconds.tolist(), lengths.tolist(), labels, lines, strict=True)
    add_marks(file, scoring, (Mark(*event, declared) for event in events))
    return scoring
