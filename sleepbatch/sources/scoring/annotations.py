"""Read EDF+ annotations, from inside a recording or from a separate file."""

import re
from collections.abc import Sequence
from datetime import date

from sleepbatch.errors import Notice
from sleepbatch.sleep.events import Mark
from sleepbatch.sources.edf import EdfFile
from sleepbatch.sources.scoring import exported
from sleepbatch.sources.scoring.labels import stages_named
from sleepbatch.sources.scoring.marks import add_marks
from sleepbatch.sources.scoring.model import Scoring, ScoringFile
from sleepbatch.sources.signal_file import Annotation

_ANONYMISED_DATES = (None, date(2000, 1, 1), date(2001, 1, 1))
# The hypnograms that sleepbatch writes use this annotation to define a user-defined class.
_LEGEND = re.compile(r"Class (\S+) = (\S+)")


def read_annotations(file: ScoringFile, annotations: Sequence[Annotation]) -> Scoring:
    marks = []
    for note in annotations:
        legend = _LEGEND.fullmatch(note.text)
        if legend and (stages := stages_named(legend[2])):
            file.codes.define(f"Sleep stage {legend[1]}", stages)
        else:
            marks.append(Mark(*note))
    scoring = Scoring(file.name)
    add_marks(file, scoring, marks)
    return scoring


def read_edf(file: ScoringFile, edf: EdfFile) -> Scoring:
    """Read a separate file of annotations. Its header gives their start time, unless it is anonymised."""
    if edf.header.holds_detections:
        file.warnings.add(
            "own_detections",
            f"{edf.name} holds events that sleepbatch detected, so it is not read as a scoring.",
        )
        return Scoring(file.name)
    notes, from_machine = edf.annotations, edf.header.is_from_resmed
    if from_machine:
        notes = [note._replace(onset=note.onset - note.duration) for note in notes]
        text = (
            f"{edf.name} holds the events that a CPAP machine detected. Its time stamps mark their ends, so "
            "each was moved back by its duration. They give no AHI, unless you set "
            "source.breathing_scored=true."
        )
        file.warnings.add("machine_events", text)
    scoring = read_annotations(file, notes)
    scoring.from_machine = from_machine
    file.warnings += [Notice(warning.kind, f"{edf.name}: {warning.text}") for warning in edf.warnings]
    header = edf.header
    if header.own_mark:
        scoring.exported = exported.edf_origin(header.own_mark, edf.annotations)
    is_anonymised = header.start_clock_s == 0 and header.start_date in _ANONYMISED_DATES
    if header.start_clock_s is not None and not is_anonymised:
        scoring.clock_s = header.start_clock_s + edf.first_sample_s
        scoring.clock_from_header = True
        scoring.dates = [header.start_date] if header.start_date else []
    return scoring
