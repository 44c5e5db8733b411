"""What a person has made of one night's events, and how that combines with those that were found."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sleepbatch.sleep.event_details import names_an_arousal
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.sought_events import kind_of_event
from sleepbatch.sleep.stages import EPOCH_S

UNCHECKED, ACCEPTED, REJECTED = "unchecked", "accepted", "rejected"
CHECKED, REMOVED = "checked", "removed"
"""The status of a whole night, and that of a row which has been taken back."""
ADDED = "added"
WHOLE_NIGHT, NOT_ANALYSED = "whole_night", "not_analysed"
"""The types of the rows that are no events."""


def kind_of_type(event_type: str) -> str:
    """An event that counts in no index is a kind by itself."""
    basis = kind_of_event(event_type).basis
    return basis.value if basis else event_type


def found_id(event_type: str, onset: float, duration: float) -> str:
    return f"{event_type}:{onset:.2f}:{duration:.2f}:"


class EventRow(NamedTuple):
    id: str
    """That of an event which a scorer or a detector has found says what was found."""
    kind: str
    onset: float
    duration: float
    type: str
    channel: str
    origin: str
    status: str

    @property
    def is_event(self) -> bool:
        return self.type not in (WHOLE_NIGHT, NOT_ANALYSED) and self.status != REMOVED

    @property
    def is_as_found(self) -> bool:
        return self.id.startswith(found_id(self.type, self.onset, self.duration))

    @property
    def is_changed(self) -> bool:
        """Whether it counts otherwise than without the person."""
        return (
            self.status != REJECTED
            if self.origin == ADDED
            else self.status == REJECTED or not self.is_as_found
        )

    @property
    def is_decided(self) -> bool:
        return self.status != UNCHECKED or not self.is_as_found

    def is_same_event(self, other: "EventRow") -> bool:
        """Whether the middle of either lies in the other."""
        distance = abs(self.onset + self.duration / 2 - other.onset - other.duration / 2)
        return self.kind == other.kind and distance <= max(self.duration, other.duration) / 2


class FoundEvent(NamedTuple):
    """An event as a scorer or a detector gave it."""

    onset: float
    duration: float
    name: str
    type: str
    origin: str
    channel: str = ""


def by_id(found: Iterable[FoundEvent]) -> dict[str, FoundEvent]:
    """A scoring that lists events by epoch may have several equal ones."""
    seen, events = Counter[str](), {}
    for event in sorted(found):
        start = found_id(event.type, event.onset, event.duration)
        seen[start] += 1
        events[f"{start}{seen[start]}"] = event
    return events


def _as_row(key: str, event: FoundEvent) -> EventRow:
    times = round(event.onset, 2), round(event.duration, 2)
    return EventRow(key, kind_of_type(event.type), *times, event.type, event.channel, event.origin, UNCHECKED)


def _usual_name(event_type: str, found: Iterable[FoundEvent]) -> str:
    """The scorer's own name for this type, unless that would say more than the person has."""
    names = {event.name for event in found if event.type == event_type}
    if event_type in IN_AHI and len(names) == 1 and not any(map(names_an_arousal, names)):
        return names.pop()
    return event_type


class EventEdits(NamedTuple):
    rows: tuple[EventRow, ...] = ()
    error: str | None = None
    """Why the night's file cannot be used."""

    @property
    def checked(self) -> dict[str, str]:
        """The kinds for which the whole night was searched, each with who had searched it before."""
        return {row.kind: row.origin for row in self.rows if (row.type, row.status) == (WHOLE_NIGHT, CHECKED)}

    @property
    def decided(self) -> list[EventRow]:
        return [row for row in self.rows if row.is_event and row.is_decided]

    @property
    def changed_kinds(self) -> set[str]:
        return {row.kind for row in self.decided if row.is_changed}

    def not_analysed(self, kind: str) -> list[tuple[float, float]]:
        """The spans that a detector had left out of a checked night, and in which the person found nothing.

        An event at the edge of a span does not show that the rest can be read.
        """
        rows = [row for row in self.rows if row.kind == kind and row.status not in (REJECTED, REMOVED)]
        middles = [row.onset + row.duration / 2 for row in rows if row.is_event and row.is_decided]
        spans = sorted((row.onset, row.onset + row.duration) for row in rows if row.type == NOT_ANALYSED)
        return [
            (start, end)
            for start, end in spans
            if not any(start + EPOCH_S < middle < end - EPOCH_S for middle in middles)
        ]

    def applied_to(self, found: Sequence[FoundEvent]) -> list[EventRow]:
        """Every event to show, in order of onset. The rejected ones are among them.

        A checked kind has only the person's list. In any other, a decision replaces the event that it was
        made on. If that is no longer found, it replaces whatever is found in its place.
        """
        events, checked = by_id(found), self.checked
        rows = {
            row.id: row
            for row in self.rows
            if row.is_event and (row.kind in checked or row.is_decided or row.id in events)
        }
        unmatched = [row for row in rows.values() if row.id not in events and row.kind not in checked]
        others = [_as_row(key, event) for key, event in events.items() if key not in rows]
        others = [
            row for row in others if row.kind not in checked and not any(map(row.is_same_event, unmatched))
        ]
        return sorted([*rows.values(), *others], key=lambda row: (row.onset, row.id))

    def in_use(self, found: Sequence[FoundEvent]) -> list[tuple[FoundEvent, FoundEvent | None]]:
        """Each event that counts, and what was found in its place. An unmoved one keeps its exact times."""
        events = by_id(found)
        result: list[tuple[FoundEvent, FoundEvent | None]] = []
        for row in self.applied_to(found):
            if row.status == REJECTED:
                continue
            if (original := events.get(row.id)) and row.is_as_found:
                result.append((original, original))
                continue
            name = original.name if original and original.type == row.type else _usual_name(row.type, found)
            result.append(
                (FoundEvent(row.onset, row.duration, name, row.type, row.origin, row.channel), original)
            )
        return result


def moved_marks(
    pairs: Iterable[tuple[FoundEvent, FoundEvent | None]],
    drops: Sequence[tuple[float, float, float]],
    with_arousal: Sequence[float],
) -> tuple[list[tuple[float, float, float]], list[float]]:
    """A scorer's fall in SpO2 and arousal are known by their event's times, so they must move with it."""
    moves = {
        (round(old.onset, 2), round(old.duration, 2)): (new.onset, new.duration)
        for new, old in pairs
        if old and old.type in IN_AHI and new is not old
    }
    onsets = {old[0]: new[0] for old, new in moves.items()}
    return (
        [
            (*moves.get((round(onset, 2), round(length, 2)), (onset, length)), drop)
            for onset, length, drop in drops
        ],
        [onsets.get(round(onset, 2), onset) for onset in with_arousal],
    )
