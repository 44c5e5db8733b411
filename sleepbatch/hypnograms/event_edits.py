"""Read the files in corrected-events/, each with the changes from the browser that it lacks.

As with a hypnogram, a journal keeps every save, so that an older copy of the file cannot erase one. Here each
row has its own revision, so a row that is missing comes back too.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from pydantic import Field

from sleepbatch.errors import InputError, Notice, abbreviate, counted
from sleepbatch.hypnograms.edits import Edits
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.event_edits import REJECTED, EventEdits, EventRow
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring.event_table import EventTable
from sleepbatch.sources.tables import Document
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.staleness import Record
from sleepbatch.store.store import Store

_WORKBOOKS = ("xlsx", "xls", "ods")


class EventSave(Record):
    revision: int
    request: str = ""
    rows: list[EventRow]
    """As they were afterwards."""
    replaced: dict[str, EventRow] = Field(default_factory=dict)
    """By id, the rows that the file had before."""
    refused: list[str] = Field(default_factory=list)


class EventJournal(Record):
    revision: int = 0
    """The last one. It never falls, because a copy of an earlier file may still be open."""
    identity: str | None = None
    """That of the signal which the person saw."""
    saves: list[EventSave] = Field(default_factory=list)


class StoredEvents(NamedTuple):
    table: EventTable
    journal: EventJournal
    content: bytes | None
    """What the file holds now."""
    restored: int = 0
    """The number of rows in which it lacks a change."""


def event_paths(recording: str) -> list[str]:
    """The file, and the workbooks as which a spreadsheet may save it."""
    return [paths.corrected_events(recording, suffix) for suffix in ("csv", *_WORKBOOKS)]


def length_of(conversion: Conversion) -> float:
    return max(conversion.duration_s or 0, conversion.offset_s + EPOCH_S * len(conversion.stages))


def lies_in(event: EventRow, conversion: Conversion) -> bool:
    return 0 <= event.onset + event.duration / 2 <= length_of(conversion)


def _merged_row(found: EventRow, later: Sequence[EventSave], key: str) -> tuple[EventRow, bool]:
    """A cell that the file has changed wins. Also say whether the browser has set that cell otherwise."""
    states = [row for save in later for row in save.rows if row.id == key]
    seen = [later[0].replaced[key]] if key in later[0].replaced else states
    own = {
        name: value
        for name, value in found._asdict().items()
        if all(value != getattr(state, name) for state in seen)
    }
    last = states[-1]
    is_conflict = any(
        getattr(last, name) not in (value, getattr(seen[0], name)) for name, value in own.items()
    )
    return last._replace(**own), is_conflict


def _adopt_retyped(table: EventTable, own: EventRow, known: Collection[str]) -> None:
    """A row that has lost its id, or was typed anew, must not count beside the one that comes back."""
    for key, row in table.rows.items():
        if key not in known and own.is_event and row.event.is_event and row.event.is_same_event(own):
            del table.rows[key]
            table.rows[own.id] = row._replace(event=row.event._replace(id=own.id, origin=own.origin))
            return


def _merge(table: EventTable, journal: EventJournal) -> int:
    missed, last = defaultdict[str, list[EventSave]](list), {}
    for save in journal.saves:
        for row in save.rows:
            if row.id not in table.rows or table.rows[row.id].revision < save.revision:
                missed[row.id].append(save)
                last[row.id] = row
    restored, known = 0, {row.id for save in journal.saves for row in save.rows}
    for key, later in missed.items():
        if key not in table.rows:
            _adopt_retyped(table, last[key], known)
        found, own = table.rows[key].event if key in table.rows else None, last[key]
        event, is_conflict = _merged_row(found, later, key) if found else (own, False)
        words = (
            f"set in the browser to {own.type} at {own.onset:.2f} s for {own.duration:.2f} s and {own.status}"
        )
        table.put(event, later[-1].revision, words if is_conflict else "")
        restored += event != found or is_conflict
    return restored


def _read(store: Store, receipt: Receipt, present: Collection[str]) -> StoredEvents:
    name, conversion = receipt.recording, receipt.conversion
    path, *workbooks = event_paths(name)
    file = store.root / path
    for workbook in filter(present.__contains__, workbooks):
        raise InputError(
            f"{workbook.rpartition('/')[2]} is not read. Save it as {file.name}, and then move it out of "
            f"{paths.CORRECTED_EVENTS}/."
        )
    # A save writes the file first, so in this order the journal is never ahead of the file.
    saved, content = (store.root / paths.event_journal(name)).read_if_there(), file.read_if_there()
    try:
        journal = EventJournal.model_validate_json("{}" if saved is None else saved)
    except ValueError:
        raise InputError(
            f"{file.name}: its journal, {paths.event_journal(name)}, is damaged. Check that the file has all "
            "your changes, and then delete the journal."
        ) from None
    if content is None:  # Whoever has deleted the file wants to start afresh.
        return StoredEvents(EventTable(), EventJournal(revision=journal.revision), None)
    if journal.saves and journal.identity not in (None, conversion.identity):
        raise InputError(
            f"{file.name} was corrected for another version of this recording: its signal has been replaced. "
            f"Restore the recording, or move the file out of {paths.CORRECTED_EVENTS}/."
        )
    table = EventTable.read(Document(file.name, content, Reading()))
    restored = _merge(table, journal)
    for row in table.edits.decided:
        if row.status != REJECTED and not row.is_as_found and not lies_in(row, conversion):
            raise InputError(
                f"{file.name}: the event at {row.onset:.10g} s lies outside the recording. Correct it."
            )
    return StoredEvents(table, journal, content, restored)


def read_events(store: Store, receipt: Receipt, present: Collection[str]) -> StoredEvents:
    """`present` has those of `event_paths` that exist. Raise InputError if the edits cannot be used."""
    try:
        return _read(store, receipt, present)
    except InputError as error:
        raise InputError(
            f"{paths.CORRECTED_EVENTS}/{error} The file is kept as it is. The night has no index of events "
            "until this is mended."
        ) from None


def _warnings(name: str, stored: StoredEvents) -> list[Notice]:
    path, warnings = paths.corrected_events(name), []
    if stored.restored:
        text = (
            f"{path} was saved from an older copy. The changes that it lacked, in "
            f"{counted(stored.restored, 'row')}, have been merged in from the browser."
        )
        warnings.append(Notice("edits_restored", text, (name,)))
    if conflicts := [f"{row.event.onset:.10g} s" for row in stored.table.rows.values() if row.conflict]:
        text = (
            f"The browser and a spreadsheet changed the events at {abbreviate(conflicts)} in {path} "
            "differently. The spreadsheet's change is used. Set each again in sleepbatch review, or clear "
            "its cell in the column conflict."
        )
        warnings.append(Notice("edit_conflicts", text, (name,)))
    return warnings


def add_event_edits(
    store: Store, edits: Edits, present: Collection[str], receipts: Mapping[str, BriefReceipt]
) -> None:
    """`present` has the paths in corrected-events/ to look at."""
    if not (files := set(present)):
        return

    def read(name: str) -> StoredEvents | InputError:
        try:
            return read_events(store, receipts[name].whole(), files)
        except InputError as error:
            return error

    names = [name for name in receipts if files.intersection(event_paths(name))]
    for name, stored in zip(names, store.root.map(read, names), strict=True):
        if isinstance(stored, InputError):
            edits.events[name] = EventEdits(error=str(stored))
            continue
        edits.events[name] = stored.table.edits
        edits.warnings += _warnings(name, stored)
        if stored.restored:
            edits.merged_events[name] = stored.content, stored.table.content()
    unknown = [path.partition("/")[2] for path in sorted(files.difference(*map(event_paths, names)))]
    # Programs leave lock files beside a file that is open.
    if unknown := [name for name in unknown if not name.startswith((".", "~$"))]:
        text = (
            f"These files in {paths.CORRECTED_EVENTS}/ are kept but not read, because no usable recording "
            f"has their name: {abbreviate(unknown)}. Save corrected events as RECORDING.csv."
        )
        edits.warnings.append(Notice("events_not_read", text))
