"""The events of one night as the page shows them, and the saving of a change to them."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from threading import Lock
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from sleepbatch.errors import InputError, UsageError
from sleepbatch.hypnograms.edits import paths_with_journal
from sleepbatch.hypnograms.event_edits import EventJournal, EventSave, event_paths, lies_in, read_events
from sleepbatch.night.data import NightData
from sleepbatch.night.events import FAMILIES_OF
from sleepbatch.night.night import NightMemory
from sleepbatch.pipeline.hypnograms import with_edits
from sleepbatch.pipeline.view import StoreView
from sleepbatch.reviewing.corrections import CannotSaveNow
from sleepbatch.reviewing.event_index import LiveIndex, live_index
from sleepbatch.sleep.event_edits import (
    ACCEPTED,
    ADDED,
    CHECKED,
    NOT_ANALYSED,
    REMOVED,
    UNCHECKED,
    WHOLE_NIGHT,
    EventEdits,
    EventRow,
    kind_of_type,
)
from sleepbatch.sleep.events import are_listed_by_epoch
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom
from sleepbatch.sleep.statistics import Basis
from sleepbatch.store import paths

Json = dict[str, Any]
_LABELS: dict[str, str] = {
    Basis.BREATHING: "Apneas and hypopneas",
    Basis.AROUSALS: "Arousals",
    Basis.LIMBS: "Limb movements",
}
# One movement that is marked as periodic would stand for all that the rule finds, so that type is offered
# only in a night that has it.
_USUAL_TYPES: dict[str, Sequence[str]] = {
    Basis.BREATHING: ("obstructive_apnea", "central_apnea", "mixed_apnea", "hypopnea"),
    Basis.AROUSALS: ("arousal",),
    Basis.LIMBS: ("limb_movement",),
}
_FEWEST_LISTED_BY_EPOCH = 3
_SAVING = Lock()


class EventState(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    onset: float
    duration: Annotated[float, Field(ge=0)]
    type: str
    status: Literal["unchecked", "accepted", "rejected"]


class OneEventChange(BaseModel):
    id: Annotated[str, Field(pattern=r"^\w[\w.:-]{0,199}$")]
    before: EventState | None
    """What the person saw. None for a new event."""
    after: EventState | None
    """None takes an added event back."""


class KindCheck(BaseModel):
    model_config = ConfigDict(populate_by_name=True)

    kind: str
    is_checked: Annotated[bool, Field(alias="isChecked")]


EventChange = OneEventChange | KindCheck


def _cells(state: EventState | EventRow | None) -> tuple[float, float, str, str] | None:
    return (round(state.onset, 2), round(state.duration, 2), state.type, state.status) if state else None


def _marks_only_epochs(night: NightData, kind: str) -> bool:
    scored = [
        own
        for own in night.found_events
        if own.origin == StagesFrom.SCORER and kind_of_type(own.type) == kind
    ]
    spans = np.reshape([(own.onset, own.onset + own.duration) for own in scored], (-1, 2))
    return len(spans) >= _FEWEST_LISTED_BY_EPOCH and (
        are_listed_by_epoch(spans) or are_listed_by_epoch(spans - night.conversion.offset_s)
    )


def _rows_of_check(night: NightData, edits: EventEdits, change: KindCheck) -> Iterator[EventRow]:
    """A checked night keeps its events and its analysed time, whatever is found in it later."""
    kind, sources = change.kind, night.sources_before_review
    if change.is_checked == (kind in edits.checked):
        return
    is_detected = kind in sources.detectors or kind not in _LABELS
    origin = StagesFrom.MODEL if is_detected else StagesFrom.SCORER
    if change.is_checked:
        shown = {row.id: row for row in edits.applied_to(night.found_events) if row.kind == kind}
        for row in edits.rows:
            if row.kind == kind and row.id not in shown and row.type != WHOLE_NIGHT and row.origin != ADDED:
                yield row._replace(status=REMOVED)
        yield from shown.values()
        for first, stop in sources.judgements[Basis(kind)].lost if kind in sources.judgements else ():
            times = round(night.conversion.onset_of(first), 2), float(EPOCH_S * (stop - first))
            yield EventRow(
                f"{NOT_ANALYSED}:{kind}:{first}", kind, *times, NOT_ANALYSED, "", origin.value, ACCEPTED
            )
    status = CHECKED if change.is_checked else UNCHECKED
    yield EventRow(f"{WHOLE_NIGHT}:{kind}", kind, 0, 0, WHOLE_NIGHT, "", origin.value, status)


@dataclass(frozen=True)
class EventFile:
    """The files are read anew for every request, so nothing is kept that another program could outdate."""

    view: StoreView
    name: str

    @classmethod
    def of(cls, view: StoreView, name: str) -> Self:
        if name not in view.recordings.usable:
            raise UsageError("The store has no such night to review.")
        return cls(view, name)

    def _with_edits(self) -> StoreView:
        root, wanted = self.view.setup.store.root, [*paths_with_journal(self.name), *event_paths(self.name)]
        found = root.map(lambda path: (root / path).info(), wanted)
        sizes = self.view.sizes.without(wanted).with_files(
            {path: info.size for path, info in zip(wanted, found, strict=True) if info}
        )
        return with_edits(replace(self.view, sizes=sizes), only=self.name)

    def _types(self, night: NightData) -> dict[str, list[str]]:
        """For each kind, those that a person may choose."""
        types = {str(kind): list(usual) for kind, usual in _USUAL_TYPES.items()}
        results = (
            own.analyses.get(name) for name in night.detectors for own in self.view.recordings.usable.values()
        )
        of_detectors = {name for result in results if result for name in result.classes}
        present = {name for name in of_detectors if kind_of_type(name) not in _LABELS}
        present |= {own.type for own in night.found_events}
        present |= {row.type for row in night.event_edits.rows if row.is_event}
        for name in sorted(present):
            if name not in (own := types.setdefault(kind_of_type(name), [])):
                own.append(name)
        return types

    def state(self, refused: Sequence[str] = ()) -> Json:
        recordings = self._with_edits().recordings
        night = recordings.night(self.name)
        with closing(recordings.samples(self.name)) as samples:
            night = replace(night, memory=NightMemory(samples))
            indices: dict[str, LiveIndex] = {
                basis: live_index(recordings, night, basis) for basis in FAMILIES_OF
            }
        edits, no_index = night.event_edits, LiveIndex("Index", why="These events have no index.")
        return {
            "events": [row._asdict() for row in edits.applied_to(night.found_events)],
            "kinds": {
                kind: {
                    "label": _LABELS.get(kind, kind.replace("_", " ").capitalize()),
                    "types": types,
                    "isChecked": kind in edits.checked,
                    "index": indices.get(kind, no_index)._asdict(),
                }
                for kind, types in self._types(night).items()
            },
            "obstacle": edits.error,
            "refused": list(refused),
        }

    def _changed_row(self, night: NightData, now: EventRow | None, change: OneEventChange) -> EventRow:
        if (after := _cells(change.after)) is None:
            if now is None or now.origin != ADDED:
                raise UsageError("Only an added event can be taken back. Reject this one instead.")
            return now._replace(status=REMOVED)
        (onset, duration, name, status), kind = after, kind_of_type(after[2])
        is_known = kind in self._types(night) and name not in (WHOLE_NIGHT, NOT_ANALYSED)
        if (
            not is_known
            or (kind in _LABELS and name not in FAMILIES_OF[Basis(kind)])
            or (now and now.kind != kind)
        ):
            raise UsageError("This event cannot have that type.")
        if now is None and ":" in change.id and not change.id.startswith("typed:"):
            raise UsageError("The id of a new event must have no colon.")
        channel, origin = (now.channel, now.origin) if now else ("", ADDED)
        row = EventRow(change.id, kind, onset, duration, name, channel, origin, status)
        if not row.is_as_found and (now is None or (now.onset, now.duration) != (onset, duration)):
            if not (duration > 0 and lies_in(row, night.conversion)):
                raise UsageError(f"An event must last some time, and lie within {self.name}.")
            if _marks_only_epochs(night, kind):
                raise UsageError(
                    "This scoring marks whole epochs, and not single events. So its events can be accepted, "
                    "rejected or given another type, but none can be added or moved."
                )
        return row

    def _rows_of_change(
        self, night: NightData, edits: EventEdits, change: EventChange
    ) -> list[EventRow] | None:
        """None if the event is no longer as the person saw it."""
        if isinstance(change, KindCheck):
            if change.kind not in self._types(night):
                raise UsageError(f"{self.name} has no such kind of event.")
            return list(_rows_of_check(night, edits, change))
        shown = {row.id: row for row in edits.applied_to(night.found_events)}
        if _cells(now := shown.get(change.id)) not in (_cells(change.before), _cells(change.after)):
            return None
        if _cells(now) == _cells(change.after):
            return [now] if now else []
        row = self._changed_row(night, now, change)
        # Without rows of their own, the events beneath it would later be taken for this one, found again.
        return [*filter(row.is_same_event, shown.values()), row]

    def _save(self, changes: Sequence[EventChange], request: str) -> list[str]:
        view, store = self._with_edits(), self.view.setup.store
        night, path = view.recordings.night(self.name), paths.corrected_events(self.name)
        try:
            table, journal, content, _ = read_events(store, night.receipt, view.sizes)
        except InputError as error:
            raise CannotSaveNow(str(error)) from None
        if done := next((save for save in journal.saves if request and save.request == request), None):
            return done.refused
        revision = max([journal.revision, *(row.revision for row in table.rows.values())]) + 1
        earlier, refused = dict(table.rows), []
        for change in changes:
            key = change.id if isinstance(change, OneEventChange) else None
            rows = self._rows_of_change(night, table.edits, change)
            if rows is None and key and key not in refused:
                refused.append(key)
            for row in rows or []:
                if row.id == key or row.id not in table.rows or table.rows[row.id].event != row:
                    table.put(row, revision)
        if changed := [row.event for row in table.rows.values() if row.revision == revision]:
            if not (store.root / path).replace(content, table.content()):
                raise CannotSaveNow(f"{path} was saved by another program at the same moment.")
            replaced = {row.id: earlier[row.id].event for row in changed if row.id in earlier}
            save = EventSave(
                revision=revision, request=request, rows=changed, replaced=replaced, refused=refused
            )
            # The file comes first, because a journal without one is taken as given up.
            store.save(
                paths.event_journal(self.name),
                EventJournal(
                    revision=revision, identity=night.conversion.identity, saves=[*journal.saves, save]
                ),
            )
        return refused

    def save(self, changes: Sequence[EventChange], request: str) -> Json:
        """Make each change whose event is still as the person saw it. Return the new state."""
        with _SAVING:
            refused = self._save(changes, request)
        return self.state(refused)
