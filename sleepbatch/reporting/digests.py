"""What the report needs of each night's tables. It is kept in the store, so a night is read only once."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.night.brief import BriefNight
from sleepbatch.night.events import NightEvents
from sleepbatch.sleep.verdicts import Trust, Verdict
from sleepbatch.store.cache import PackedTable

_TEXT, _NUMBER = pa.string(), pa.float64()


def _list_of(kind: pa.DataType) -> pa.DataType:
    return pa.list_(pa.field("element", kind))  # The name that Parquet gives back.


def _rows(**columns: pa.DataType) -> pa.DataType:
    return _list_of(pa.struct(columns))


SPECTRUM_HZ = np.arange(2, 121) / 4
DIGEST = pa.schema(
    {
        "recording": _TEXT,
        "key": _TEXT,
        "events": _rows(start_s=_NUMBER, end_s=_NUMBER, name=_TEXT, family=_TEXT),
        # `asked` is the channel as the job asks for it.
        "measures": _rows(
            analysis=_TEXT, asked=_TEXT, channel=_TEXT, stage=_TEXT, measure=_TEXT, value=_NUMBER
        ),
        "parts": _rows(
            analysis=_TEXT, asked=_TEXT, channel=_TEXT, stage=_TEXT, measure=_TEXT, value=_NUMBER, part=_TEXT
        ),
        # Those that have maps, or else the main channel alone. A bipolar lead has no key.
        "electrodes": _rows(key=_TEXT, name=_TEXT, direction=_list_of(_NUMBER)),
        "reference": _TEXT,
        "layout": _TEXT,
        # These two have a value, or a whole spectrum, for each electrode in turn.
        "maps": _rows(measure=_TEXT, values=_list_of(pa.float32())),
        "electrode_spectra": _rows(stage=_TEXT, values=_list_of(pa.float32())),
        "spectra": _rows(channel=_TEXT, stage=_TEXT, hz=_list_of(_NUMBER), db=_list_of(pa.float32())),
        "curves": _rows(curve=_TEXT, first=_NUMBER, step=_NUMBER, values=_list_of(pa.float32())),
        "review": _rows(
            epoch=pa.int32(),
            onset_s=_NUMBER,
            predicted=_TEXT,
            confidence=pa.float32(),
            runner_up=_TEXT,
            clock=_TEXT,
        ),
        "verdict": _TEXT,
        "viewer": _TEXT,
        "pictures": _rows(path=_TEXT, size=pa.int64()),
    }
)
"""The verdict and the viewer's data are JSON."""


def rows_by(rows: pa.Table, column: str) -> dict[str, pa.Table]:
    return {name: rows.filter(pc.equal(rows[column], name)) for name in rows[column].unique().to_pylist()}


def verdict_text(verdict: Verdict) -> str:
    return json.dumps([verdict.trust.value, verdict.reasons, verdict.confidence, verdict.kappa])


@dataclass(frozen=True)
class NightDigests:
    table: PackedTable = field(default_factory=lambda: PackedTable.of([], DIGEST))

    def rows(
        self, column: str, recordings: Sequence[str], only: Sequence[str] = (), **equal: str
    ) -> pa.Table:
        """The rows of these recordings, in their order. The column `night` has the place in that order.

        `only` spares reading their other columns. `equal` keeps only the rows with these values, and then
        leaves out those columns.
        """
        wanted, found = pa.array(recordings, _TEXT), []
        paths = [f"{column}.list.element.{name}" for name in only] or [column]
        for part in self.table.parts("recording", *paths):
            places, lists = pc.index_in(part["recording"], wanted).fill_null(-1).to_numpy(), part[column]
            nights = np.repeat(places, pc.list_value_length(lists).fill_null(0).to_numpy()).astype(int)
            names = [own.name for own in lists.type.value_type]
            rows = pa.table([*pc.list_flatten(lists).flatten(), nights], [*names, "night"])
            is_wanted = nights >= 0
            for name, value in equal.items():
                is_wanted &= pc.equal(rows[name], value).to_numpy()
            found.append(rows.drop_columns(list(equal)).filter(is_wanted))
            if not recordings:
                break
        rows = pa.concat_tables(found)
        # Sorting makes a copy.
        return rows if (np.diff(rows["night"]) >= 0).all() else rows.sort_by("night")

    def rows_in_turn(
        self, column: str, recordings: Sequence[str], name: str
    ) -> Iterator[tuple[str, pa.Table]]:
        """The rows for each value of `name`, in sorted order. Only one value's are unpacked at a time."""
        for value in sorted(self.rows(column, recordings, [name])[name].unique().to_pylist()):
            yield value, self.rows(column, recordings, (), **{name: value})

    def by_recording(self, column: str) -> dict[str, Any]:
        return {
            name: value
            for part in self.table.parts("recording", column)
            for name, value in zip(part["recording"].to_pylist(), part[column].to_pylist(), strict=True)
            if value is not None
        }

    def events(self, nights: Sequence[BriefNight]) -> list[NightEvents]:
        """Those in use."""
        rows = self.rows("events", [night.recording for night in nights])
        starts, ends, names, families, places = (column.to_numpy() for column in rows.columns)
        spans, edges = np.c_[starts, ends], np.searchsorted(places, np.arange(len(nights) + 1))
        nothing = NightEvents(spans[:0], names[:0], families[:0])
        return [
            NightEvents(spans[own], names[own], families[own], night.event_sources)
            if own.stop > own.start
            else replace(nothing, sources=night.event_sources)
            for night, own in zip(nights, map(slice, edges, edges[1:]), strict=True)
        ]

    def verdicts(self) -> dict[str, Verdict]:
        fields = {name: json.loads(text) for name, text in self.by_recording("verdict").items()}
        return {name: Verdict(Trust(trust), *others) for name, (trust, *others) in fields.items()}

    def pictures(self) -> dict[str, dict[str, int]]:
        """For each recording, the size of each of its files, by the path inside report/."""
        return {
            name: {picture["path"]: picture["size"] for picture in pictures}
            for name, pictures in self.by_recording("pictures").items()
        }
