"""Read the UCD database's lists of respiratory events."""

import re

from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sources.clocks import clock_seconds
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.model import Scoring, ScoringFile

# A row has the clock time, the type, an optional flag for periodic breathing, and the duration.
_ROW = re.compile(
    r"\s*(\d{1,2}:\d\d:\d\d)\s+(\S+)\s+(?:(?:PB|CS|EVENT)\s+)*(\d+)?"
    r"(?:\s+\d+(?:\.\d+)?\s+(?P<drop>\d+(?:\.\d+)?)\s+[-+])?",
    re.IGNORECASE,
)
# Two columns of signs follow: a snore, and an arousal.
_AROUSAL = re.compile(r"\s[-+]\s+\+(\s|$)")


def recognises(file: ScoringFile) -> bool:
    return "_respevt" in file.name.lower() or file.text.lstrip().startswith("Respiratory Event List")


def read(file: ScoringFile) -> Scoring:
    rows, broken = [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        match = _ROW.match(line)
        if match and clock_seconds(match[1]) is not None:
            rows.append((number, match))
        elif line.strip() and (rows or re.match(r"\s*\d", line)):
            broken.append(number)
    file.leave_out(broken, len(rows), "the row does not start with a clock time and a type. Correct it.")
    if not rows:
        return Scoring(file.name, lists_breathing="Respiratory Event" in file.text)
    starts = times.from_clocks(file, [match[1] for _, match in rows])
    scoring = starts.new_scoring(file.name)
    scoring.lists_breathing = True
    scoring.marks = [
        Mark(
            onset,
            float(match[3] or 0),
            match[2].upper(),
            number,
            Declared.BREATHING,
            drop=float(match["drop"]) if match["drop"] else None,
            has_arousal=bool(_AROUSAL.search(match.string)),
        )
        for onset, (number, match) in zip(starts.seconds.tolist(), rows, strict=True)
    ]
    return scoring
