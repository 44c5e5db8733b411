"""The table in which a store keeps a person's decisions on events, as a spreadsheet may have saved it."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from sleepbatch.job.settings import Reading
from sleepbatch.sleep.event_edits import (
    ACCEPTED,
    ADDED,
    CHECKED,
    NOT_ANALYSED,
    REJECTED,
    REMOVED,
    UNCHECKED,
    WHOLE_NIGHT,
    EventEdits,
    EventRow,
    found_id,
    kind_of_type,
)
from sleepbatch.sleep.event_names import Vocabulary
from sleepbatch.sleep.sought_events import kind_of_event
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.scoring.model import Scoring, ScoringFile
from sleepbatch.sources.tables import Document, Row, split_header
from sleepbatch.text import column_key, escape_formula, restore_formula

_NEEDED = ("kind", "type", "onset_s", "duration_s", "status", "origin", "id")
_HEADINGS = (*_NEEDED[:-1], "channel", "id", "revision", "conflict")
_WITH_INDEX = (Basis.BREATHING, Basis.AROUSALS, Basis.LIMBS)
# A spreadsheet would take some of the page's own ids for numbers or dates.
_ADDED_PREFIX = f"{ADDED}:"


def is_event_table(keys: Sequence[str]) -> bool:
    return set(_NEEDED) <= set(keys)


class TableRow(NamedTuple):
    event: EventRow
    revision: int = 0
    """The last save from the browser that this row has seen."""
    conflict: str = ""
    notes: Sequence[str] = ()
    """The cells of a person's own columns."""


def _kind_and_type(document: Document, line: int, cells: dict[str, str]) -> tuple[str, str]:
    kind, name = column_key(cells["kind"]), column_key(cells["type"])
    if kind and (name in (WHOLE_NIGHT, NOT_ANALYSED) or (name == kind and kind not in _WITH_INDEX)):
        return kind, name
    if not kind_of_event(name).basis:
        name = Vocabulary().family(cells["type"].replace("_", " ")) or ""
    if not kind_of_event(name).basis or kind not in ("", kind_of_type(name)):
        raise document.problem(
            "its type is not known, or is not of its kind. Write one such as obstructive_apnea, hypopnea, "
            "arousal or limb_movement.",
            line,
        )
    return kind_of_type(name), name


def _event(
    document: Document, line: int, cells: dict[str, str], onset: float | None, duration: float | None
) -> EventRow:
    kind, name = _kind_and_type(document, line, cells)
    if name == WHOLE_NIGHT:
        onset = duration = 0
    if onset is None or duration is None or not math.isfinite(onset + duration) or duration < 0:
        raise document.problem("its onset_s or its duration_s is not a number of seconds. Correct it.", line)
    onset, duration = round(onset, 2), round(duration, 2)
    origin, status = column_key(cells["origin"]) or ADDED, column_key(cells["status"])
    if not status and not cells["id"] and name != WHOLE_NIGHT:
        status = ACCEPTED
    allowed = (CHECKED, UNCHECKED) if name == WHOLE_NIGHT else (ACCEPTED, REJECTED, UNCHECKED, REMOVED)
    if status not in allowed:
        raise document.problem(f"its status must be one of {', '.join(allowed)}. Correct it.", line)
    if origin not in (StagesFrom.SCORER, StagesFrom.MODEL, ADDED):
        raise document.problem("its origin must be scorer, model or added. Correct it.", line)
    key = cells["id"].removeprefix(_ADDED_PREFIX)
    if name == WHOLE_NIGHT and key != f"{WHOLE_NIGHT}:{kind}":
        # Only the browser lists the events that nobody has decided on. Without them, the index would be low.
        raise document.problem("only sleepbatch review can mark a night as checked. Remove the row.", line)
    if not key:
        key, origin = f"typed:{found_id(name, onset, duration)}", ADDED
    return EventRow(
        key, kind, onset, duration, name, str(restore_formula(cells.get("channel", ""))), origin, status
    )


@dataclass
class EventTable:
    rows: dict[str, TableRow] = field(default_factory=dict)
    """By id."""
    own_headings: Sequence[str] = ()
    comments: Sequence[str] = ()
    separator: str = ","
    decimal: str = "."

    @classmethod
    def read(cls, document: Document) -> Self:
        """Raise InputError unless every row is understood."""
        header, rows = split_header(document.rows, is_event_table) or (Row(0, []), [])
        if not header.cells:
            raise document.problem(
                f"it lacks one of the columns {', '.join(_NEEDED)}. Restore its header row."
            )
        keys = [column_key(cell) for cell in header.cells]
        if repeated := [key for key in _HEADINGS if keys.count(key) > 1]:
            raise document.problem(f"it has two columns {repeated[0]}. Keep one of them.")
        place = {key: keys.index(key) for key in _HEADINGS if key in keys}
        rows = [row for row in rows if any(row.at(place[key]) for key in _NEEDED)]
        width = max(len(row.cells) for row in (header, *rows))
        own = [column for column in range(width) if column not in place.values()]
        times = [row.at(place[key]) for row in rows for key in ("onset_s", "duration_s")]
        seconds, lines = document.numbers(times), document.text.split("\n")
        revisions = document.numbers([row.at(place.get("revision")) for row in rows])
        table = cls(
            own_headings=[header.at(column) for column in own],
            comments=[lines[number - 1] for number in sorted(document.comment_lines)],
            separator=document.separator or ",",
            decimal="," if any("," in cell[-3:] for cell in times) else ".",
        )
        for row, onset, duration, revision in zip(rows, seconds[::2], seconds[1::2], revisions, strict=True):
            cells = {key: row.at(column) for key, column in place.items()}
            event = _event(document, row.line, cells, onset, duration)
            if event.id in table.rows:
                raise document.problem(
                    "an earlier row has the same id. Remove one, or clear the id of a new event.", row.line
                )
            seen = int(revision) if revision and math.isfinite(revision) else 0
            table.rows[event.id] = TableRow(
                event, seen, cells.get("conflict", ""), [row.at(column) for column in own]
            )
        return table

    @property
    def edits(self) -> EventEdits:
        return EventEdits(tuple(sorted(row.event for row in self.rows.values())))

    def put(self, event: EventRow, revision: int, conflict: str = "") -> None:
        notes = self.rows[event.id].notes if event.id in self.rows else [""] * len(self.own_headings)
        self.rows[event.id] = TableRow(event, revision, conflict, notes)

    def _cells(self, row: TableRow) -> list[object]:
        event = row.event
        times = [f"{seconds:.2f}".replace(".", self.decimal) for seconds in (event.onset, event.duration)]
        return [
            event.kind,
            event.type,
            *(["", ""] if event.type == WHOLE_NIGHT else times),
            event.status,
            event.origin,
            escape_formula(event.channel),
            _ADDED_PREFIX + event.id if event.origin == ADDED else event.id,
            row.revision or "",
            row.conflict,
            *row.notes,
        ]

    def content(self) -> bytes:
        text = io.StringIO()
        text.writelines(f"{comment}\n" for comment in self.comments)
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n")
        writer.writerow([*_HEADINGS, *self.own_headings])
        # The check of a night comes after its events, so a file that is cut short does not pass as checked.
        rows = sorted(
            self.rows.values(), key=lambda row: (row.event.type == WHOLE_NIGHT, row.event.onset, row.event)
        )
        writer.writerows(map(self._cells, rows))
        return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def recognises(file: ScoringFile) -> bool:
    return "onset_s" in file.text and split_header(file.rows, is_event_table) is not None


def read(file: ScoringFile) -> Scoring:
    """As a scoring of another store. The settings for the source's own files do not apply to it."""
    return Scoring(file.name, event_edits=EventTable.read(Document(file.name, file.content, Reading())).edits)
