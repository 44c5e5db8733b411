"""Decide which scored events are kept, and whether they can give an AHI. See docs/clinical.md."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.event_names import AMBIGUOUS, FAMILIES, IGNORE, IN_AHI, Vocabulary, terms
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.text import plain

# An apnea lasts 10 s or more, or two breaths in a child. Exports round durations down.
_SHORTEST_IN_ADULTS_S, _SHORTEST_IN_CHILDREN_S, _LONGEST_S = 9, 4, 180
# A name on this many rows is more likely to be a type of event than a note.
_RECURRING = 3
_CLEARLY_OTHER = set(FAMILIES) - {*IN_AHI, "other", "movement", IGNORE}
# Events in two files are the same event if their onsets differ by no more than this.
_SAME_ONSET_S = 1.0
_SOME_POSITION = re.compile(
    r"(body )?(pos|posi[tc]ion|(korper)?lage) ?[-:=_(].*|"
    r"unknown|undefined|unbekannt|inconnue?|desconocid[ao]|up"
)
_UNKNOWN_POSITION = "Position unknown"


class Event(NamedTuple):
    onset: float
    duration: float
    type: str


class Declared(StrEnum):
    """The kind of a row according to the structure of its file, regardless of the row's label."""

    NOTHING = "nothing"
    STAGE = "stage"
    EVENT = "event"
    """The row is an event of any kind, and not a stage."""
    BREATHING = "breathing"
    OTHER = "other"
    """The row is neither a stage nor a breathing event."""


class Mark(NamedTuple):
    """A labelled time in a file: a stage, a lights marker, an event or a note."""

    onset: float
    duration: float
    label: str
    line: int | None = None
    declared: Declared = Declared.NOTHING
    channel: str = ""
    """What the file gives as its channel. Like the label, it may be free text."""
    drop: float | None = None
    """The fall in SpO2 that the scorer gives for it, in points."""
    has_arousal: bool = False
    """True if its row says that an arousal followed."""


class Breathing(StrEnum):
    """Whether a night's events can give an AHI."""

    NOT_SCORED = "not_scored"
    SCORED = "scored"
    NOT_UNDERSTOOD = "not_understood"


DETECTED, WITHHELD, NO_STAGES = "detected", "withheld", "no_stages"
"""The further values of ahi_status, which do not follow from the scoring alone."""


@dataclass
class SortedEvents:
    events: list[Event] = field(default_factory=list)
    families: dict[str, str] = field(default_factory=dict)
    """Maps the name of each kept event to its family."""
    left_out: list[Mark] = field(default_factory=list)
    """Marks with free text or an unknown name. They could identify a person, so they must not be stored."""
    doubtful: list[str] = field(default_factory=list)
    """The names, kept or not, that may stand for apneas or hypopneas."""


def mentions_breathing(text: str) -> bool:
    """Whether a text has a word like "apnea" or "hypopnea", in a language that we know or another."""
    return bool(re.search(r"pn[oe]|пно|\bhypo?\b", plain(text)))


def _may_be_breathing(label: str, marks: Sequence[Mark], file_has_durations: bool) -> bool:
    """Whether the rows of an unknown name look like apneas or hypopneas, rather than notes."""
    if any(mark.declared == Declared.BREATHING for mark in marks):
        return True
    label_terms = terms(label)

    def count_lasting(shortest_s: float) -> int:
        return sum(shortest_s <= mark.duration <= _LONGEST_S for mark in marks)

    if not mentions_breathing(label):
        if _CLEARLY_OTHER.intersection(label_terms.kinds):
            return False
        if all(mark.declared == Declared.OTHER for mark in marks):
            return False
        return count_lasting(_SHORTEST_IN_ADULTS_S) >= max(_RECURRING, len(marks) / 2)
    if label_terms.kinds and label_terms.kinds[0] in ("denial", "arousal", "artifact"):
        return False
    plausible_rows = count_lasting(_SHORTEST_IN_CHILDREN_S) if file_has_durations else len(marks)
    is_sentence = len(label_terms.unknown) > 1
    if is_sentence:
        return plausible_rows >= _RECURRING
    return plausible_rows > 0


def _end_positions(by_label: dict[str, list[Mark]], vocabulary: Vocabulary) -> None:
    """A position that is not understood still ends the one before it. Its own words are not kept."""
    for label in [label for label in by_label if vocabulary.family(label) is None]:
        if _SOME_POSITION.fullmatch(plain(label).strip()):
            by_label.setdefault(_UNKNOWN_POSITION, []).extend(by_label.pop(label))


def sort_events(marks: Iterable[Mark], vocabulary: Vocabulary) -> SortedEvents:
    """Keep the marks of one file whose names are understood."""
    by_label: dict[str, list[Mark]] = {}
    for mark in marks:
        if mark.label:
            by_label.setdefault(mark.label, []).append(mark)
    has_durations = any(mark.duration > 0 for same_label in by_label.values() for mark in same_label)
    if any(vocabulary.family(label) == "position" for label in by_label):
        _end_positions(by_label, vocabulary)
    result = SortedEvents()
    for label, same_label in by_label.items():
        family = vocabulary.family(label)
        if family is None:
            result.left_out += same_label
        elif family != IGNORE:
            result.families[label] = family
            result.events += [Event(mark.onset, mark.duration, label) for mark in same_label]
        if family == AMBIGUOUS or (family is None and _may_be_breathing(label, same_label, has_durations)):
            result.doubtful.append(label)
    return result


def without_repeats(new: Sequence[Event], known: Sequence[Event], families: Mapping[str, str]) -> list[Event]:
    """Return the `new` events that another file has not already given, under any name."""

    def kind(event: Event) -> str:
        return "breathing" if families[event.type] in IN_AHI else families[event.type]

    unmatched: dict[str, list[float]] = {}
    for event in sorted(known, reverse=True):
        unmatched.setdefault(kind(event), []).append(event.onset)
    additional = []
    # Each known event can match one new event. The lists are in reverse order, so `pop` takes the earliest.
    for event in sorted(new):
        onsets = unmatched.get(kind(event), [])
        while onsets and onsets[-1] < event.onset - _SAME_ONSET_S:
            onsets.pop()
        if onsets and onsets[-1] <= event.onset + _SAME_ONSET_S:
            onsets.pop()
        else:
            additional.append(event)
    return additional


def breathing_status(
    families: Mapping[str, str], *, doubtful: bool, file_says: bool = False, job_says: bool | None = None
) -> Breathing:
    """Decide whether breathing was scored in a night.

    One apnea or hypopnea shows that it was. Desaturations and snores do not, because a device detects
    those automatically. `doubtful` means that some names may or may not be apneas or hypopneas.
    `file_says` and `job_says` are explicit statements, by the file or the job, that breathing was scored.
    """
    if job_says is False:
        return Breathing.NOT_SCORED
    if doubtful:
        return Breathing.NOT_UNDERSTOOD
    if job_says or file_says or any(family in IN_AHI for family in families.values()):
        return Breathing.SCORED
    return Breathing.NOT_SCORED


def are_listed_by_epoch(spans: np.ndarray) -> bool:
    """Whether these events only name their epoch, as ISRUC's do. Time 0 is the start of an epoch."""
    return len(spans) > 0 and bool(
        np.allclose(spans[:, 1] - spans[:, 0], EPOCH_S)
        and np.allclose(spans, EPOCH_S * (spans / EPOCH_S).round())
    )


def sleep_epochs(spans: np.ndarray, is_asleep: np.ndarray) -> np.ndarray:
    """The epoch of sleep in which each span starts, or else ends, or -1. Time 0 is the start of epoch 0."""
    edges = np.array([spans[:, 0] + 1e-7, np.maximum(spans[:, 0] + 1e-7, spans[:, 1] - 1e-6)]) // EPOCH_S
    epochs = np.where((edges >= 0) & (edges < len(is_asleep)), edges, -1).astype(int)
    starts, ends = np.where(np.append(is_asleep, False)[epochs], epochs, -1)
    return np.where(starts >= 0, starts, ends)
