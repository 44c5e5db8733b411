"""Read Philips RML, which Alice and Sleepware G3 export."""

import re
from xml.etree.ElementTree import Element

from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring.marks import add_marks
from sleepbatch.sources.scoring.markup import parse, seconds_of, text_of
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span

_MACHINE = "machine"


def recognises(file: ScoringFile) -> bool:
    return bool(re.search(r"<(\w+:)?PatientStudy\b", file.text[:2000], re.IGNORECASE))


def _stage_changes(root: Element, staging: str) -> list[Element]:
    """Return the Stage elements of the first set of scoring rules, such as AASM or R&K, that has stages."""
    for rule_set in root.findall(f".//{staging}/*"):
        changes = rule_set.findall("stage")
        if any(change.get("type") != "NotScored" for change in changes):
            return changes
    return []


def _spans(file: ScoringFile, root: Element, staging: str) -> list[Span]:
    """Return the stages. Each lasts until the next one, and the last until the recording ends."""
    changes = _stage_changes(root, staging)
    onsets = seconds_of(file, [change.get("start", "") for change in changes], "A stage's Start")
    stages = file.codes.stages(file.name, ((None, change.get("type", "")) for change in changes))
    if not changes:
        return []
    (session_s,) = seconds_of(file, [text_of(root, ".//session/duration") or "0"], "The session's Duration")
    ordered = sorted(zip(onsets, stages, strict=True))
    last_end = session_s or file.timeline.duration_s
    if not last_end:
        file.warnings.add(
            "last_stage_assumed",
            f"{file.name} does not say when its last stage ends, so one epoch was assumed.",
        )
        last_end = max(onsets) + EPOCH_S
    ends = [onset for onset, _ in ordered[1:]] + [last_end]
    return [
        Span(onset, end - onset, stage)
        for (onset, stage), end in zip(ordered, ends, strict=True)
        if end > onset
    ]


def _marks(file: ScoringFile, root: Element) -> list[Mark]:
    events = root.findall(".//scoringdata/events/event")
    onsets = seconds_of(file, [event.get("start", "") for event in events], "An event's Start")
    durations = seconds_of(file, [event.get("duration", "0") for event in events], "An event's Duration")
    marks = []
    for event, onset, duration in zip(events, onsets, durations, strict=True):
        declared = Declared.BREATHING if event.get("family") == "Respiratory" else Declared.OTHER
        label = text_of(event, "comment") if event.get("type") == "Comment" else event.get("type", "")
        marks.append(Mark(onset, duration, label, None, declared))
    return marks


def read(file: ScoringFile) -> Scoring:
    root = parse(file)
    if len(root.findall(".//sessions/session")) > 1:
        raise file.problem(
            "it holds several sessions, whose times cannot be aligned. Export each one separately."
        )
    scoring = Scoring(file.name, from_model=(file.reading.scorer or "").lower() == _MACHINE)
    scoring.spans = _spans(file, root, "machinestaging" if scoring.from_model else "userstaging")
    if not scoring.spans and root.find(".//machinestaging/*/stage") is not None:
        file.warnings.add(
            "automatic_staging",
            f"{file.name}: its MachineStaging is automatic staging, so it is not used as the scoring. "
            f"To use it anyway, add --set source.scorer={_MACHINE}.",
        )
    for state in ("off", "on"):
        (seconds,) = seconds_of(
            file, [text_of(root, f".//session/lights{state}") or "0"], f"Lights{state.title()}"
        )
        if seconds:
            scoring.lights.append((seconds, state))
    add_marks(file, scoring, _marks(file, root))
    return scoring
