"""EDF+ annotations, inside a recording or in a file beside it."""

import re
from collections.abc import Mapping, Sequence
from datetime import date

from sleepbatch.errors import counted
from sleepbatch.sleep.stages import MOVEMENT
from sleepbatch.sources.edf import Annotation, EdfFile
from sleepbatch.sources.scoring.labels import known_event, named_stage
from sleepbatch.sources.scoring.model import Event, Scoring, unknown_label

_ANONYMISED_DATES = (None, date(1985, 1, 1), date(2000, 1, 1), date(2001, 1, 1))


def from_annotations(name: str, annotations: Sequence[Annotation], codes: Mapping[str, int]) -> Scoring:
    scoring = Scoring(name)
    staged = [(note, stage) for note in annotations if (stage := named_stage(note.text)) is not None]
    # A technician's "awake", or "R" for the right side, is no scoring: that has durations or several stages.
    if not any(note.duration for note, _ in staged) and len({s for _, s in staged if s < MOVEMENT}) < 2:
        notes = {note for note, _ in staged}
        annotations = [note._replace(text="") if note in notes else note for note in annotations]
    scoring.add_timed((Event(*note) for note in annotations), codes)
    texts = {event.type: known_event(event.type) for event in scoring.events}
    for text in texts:
        if re.fullmatch(r"(sleep.)?stage.\w{1,5}", text, re.IGNORECASE):
            raise unknown_label(name, text, None, codes)
    kept = [event._replace(type=known) for event in scoring.events if (known := texts[event.type])]
    if dropped := len(scoring.events) - len(kept):
        scoring.warnings.append(f"{name}: left out {counted(dropped, 'annotation')} of free text.")
    scoring.events = kept
    return scoring


def from_edf(edf: EdfFile, codes: Mapping[str, int]) -> Scoring:
    """The annotations of a file of their own, whose header says when they start."""
    scoring = from_annotations(edf.name, edf.annotations, codes)
    scoring.warnings += [f"{edf.name}: {warning}" for warning in edf.warnings]
    header = edf.header
    if header.start_clock_s is not None and not (
        header.start_clock_s == 0 and header.start_date in _ANONYMISED_DATES
    ):
        scoring.clock_s = header.start_clock_s + edf.first_record_s
        scoring.dates = [header.start_date] if header.start_date else []
    return scoring
