"""Scored events: which are kept, whether they can give an AHI, and their rates. See docs/events.md."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.event_names import AMBIGUOUS, FAMILIES, IGNORE, IN_AHI, Vocabulary, terms
from sleepbatch.sleep.stages import EPOCH_S, is_sleep, stages_at
from sleepbatch.text import plain

# An apnea lasts 10 s or more, or two breaths in a child. Exports round durations down.
_SHORTEST_IN_ADULTS_S, _SHORTEST_IN_CHILDREN_S, _LONGEST_S = 9, 4, 180
_RECURRING = 3
_CLEARLY_OTHER = set(FAMILIES) - {*IN_AHI, "other", "movement", IGNORE}
_SAME_ONSET_S = 1.0


class Event(NamedTuple):
    onset: float
    duration: float
    type: str


class Declared(StrEnum):
    """What a file's own structure says of a row, apart from its label."""

    NOTHING = "nothing"
    STAGE = "stage"
    EVENT = "event"
    """No stage, but an event of any kind."""
    BREATHING = "breathing"
    OTHER = "other"
    """Neither a stage nor a breathing event."""


class Mark(NamedTuple):
    """A labelled time in a file: a stage, a lights marker, an event or a note."""

    onset: float
    duration: float
    label: str
    line: int | None = None
    declared: Declared = Declared.NOTHING


class Breathing(StrEnum):
    """Whether a night's events can give an AHI."""

    NOT_SCORED = "not_scored"
    SCORED = "scored"
    NOT_UNDERSTOOD = "not_understood"


@dataclass
class SortedEvents:
    events: list[Event] = field(default_factory=list)
    families: dict[str, str] = field(default_factory=dict)
    """By the name of each event that is kept."""
    left_out: list[Mark] = field(default_factory=list)
    """Free text and unknown names. These must not reach the store."""
    doubtful: list[str] = field(default_factory=list)
    """The names, kept or not, that may stand for apneas or hypopneas."""


def mentions_breathing(text: str) -> bool:
    """Whether a text has a word like "apnea" or "hypopnea", in a language that we know or another."""
    return bool(re.search(r"pn[oe]|пно|\bhypo?\b", plain(text)))


def _may_be_breathing(label: str, marks: Sequence[Mark], file_has_durations: bool) -> bool:
    """Whether the rows of an unknown name look like apneas or hypopneas, rather than notes."""
    if any(mark.declared == Declared.BREATHING for mark in marks):
        return True
    found = terms(label)

    def lasting(shortest_s: float) -> int:
        return sum(shortest_s <= mark.duration <= _LONGEST_S for mark in marks)

    if not mentions_breathing(label):
        is_other = _CLEARLY_OTHER & set(found.kinds) or all(mark.declared == Declared.OTHER for mark in marks)
        return not is_other and lasting(_SHORTEST_IN_ADULTS_S) >= max(_RECURRING, len(marks) / 2)
    if found.kinds[:1] in (("denial",), ("arousal",), ("artifact",)):
        return False
    like_events = lasting(_SHORTEST_IN_CHILDREN_S) if file_has_durations else len(marks)
    is_sentence = len(found.unknown) > 1
    return like_events >= (_RECURRING if is_sentence else 1)


def sort_events(marks: Iterable[Mark], vocabulary: Vocabulary) -> SortedEvents:
    """Keep the marks of one file whose names are understood."""
    by_label: dict[str, list[Mark]] = {}
    for mark in marks:
        if mark.label:
            by_label.setdefault(mark.label, []).append(mark)
    has_durations = any(mark.duration > 0 for own in by_label.values() for mark in own)
    result = SortedEvents()
    for label, own in by_label.items():
        family = vocabulary.family(label)
        if family is None:
            result.left_out += own
        elif family != IGNORE:
            result.families[label] = family
            result.events += [Event(mark.onset, mark.duration, label) for mark in own]
        if family == AMBIGUOUS or (family is None and _may_be_breathing(label, own, has_durations)):
            result.doubtful.append(label)
    return result


def without_repeats(new: Sequence[Event], known: Sequence[Event], families: Mapping[str, str]) -> list[Event]:
    """The events of one file that another file has not already given, in the same or other words."""

    def kind(event: Event) -> str:
        return "breathing" if families[event.type] in IN_AHI else families[event.type]

    unmatched: dict[str, list[float]] = {}
    for event in sorted(known, reverse=True):
        unmatched.setdefault(kind(event), []).append(event.onset)
    fresh = []
    for event in sorted(new):
        onsets = unmatched.get(kind(event), [])
        while onsets and onsets[-1] < event.onset - _SAME_ONSET_S:
            onsets.pop()
        if onsets and onsets[-1] <= event.onset + _SAME_ONSET_S:
            onsets.pop()
        else:
            fresh.append(event)
    return fresh


def breathing_status(
    families: Mapping[str, str], *, doubtful: bool, file_says: bool = False, job_says: bool | None = None
) -> Breathing:
    """One apnea or hypopnea shows that breathing was scored. Desaturations and snores do not: a device
    detects those by itself.
    """
    if job_says is False:
        return Breathing.NOT_SCORED
    if doubtful:
        return Breathing.NOT_UNDERSTOOD
    if job_says or file_says or any(family in IN_AHI for family in families.values()):
        return Breathing.SCORED
    return Breathing.NOT_SCORED


def in_sleep(events: Sequence[Event], hypnogram: np.ndarray, start_s: float) -> np.ndarray:
    """Whether each event starts or ends in an epoch of sleep. The hypnogram begins at `start_s`."""
    onsets, durations = np.array([event[:2] for event in events], float).reshape(-1, 2).T
    edges = np.array([onsets, onsets + (durations - 1e-6).clip(min=0)])
    starts_asleep, ends_asleep = is_sleep(stages_at(hypnogram, ((edges - start_s) // EPOCH_S).astype(int)))
    return starts_asleep | ends_asleep
