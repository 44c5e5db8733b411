"""Turn what a user's function has returned into the findings of a night."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.measurement import NightFindings, minutes_of, table_with
from sleepbatch.job.plugins import WrongForm
from sleepbatch.night.data import NightData
from sleepbatch.night.mask import LeftOut, scored_spans
from sleepbatch.night.night import Night
from sleepbatch.sleep.night_stages import WHOLE_WINDOW, NightStages
from sleepbatch.sleep.stages import EPOCH_S, stages_at, touched
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.schemas import DETECTIONS
from sleepbatch.text import column_key, listed

if TYPE_CHECKING:
    import pandas as pd

EVENT_COUNT = "_events"
"""Ends the name of the row that counts all events of a function. It shows where none of a type means 0."""
_DESCRIBING = ("label", "unit")
_FORMS = (
    "Return a dict of numbers, a table of measures, or a table of events with the columns onset_s and "
    "duration_s."
)


def _number(name: str, value: object) -> float:
    import pandas as pd

    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if value is None or value is pd.NA:
        return np.nan
    if not isinstance(value, Real | np.bool_):
        raise WrongForm(f'a {type(value).__name__} for "{name}". Give one number, or None')
    return float(value) if np.isfinite(float(value)) else np.nan


def _text(value: object) -> str:
    import pandas as pd

    return "" if pd.isna(value) else str(value)


def _name(text: object) -> str:
    if not (name := column_key(_text(text))):
        raise WrongForm("a measure or an event without a name. Give each a name with a letter or a digit")
    return name


def stage_labels(night: Night, onsets: np.ndarray) -> np.ndarray:
    """The stage in use at each of these times."""
    hypnogram, epochs = night.staging.in_use, ((onsets - night.conversion.offset_s) // EPOCH_S).astype(int)
    stages = stages_at(hypnogram.stages if hypnogram else np.zeros(0, "i1"), epochs)
    return NightStages.of(stages, 0, hypnogram.classes.values() if hypnogram else []).labels


def checked_events(night: Night, tables: Sequence[pd.DataFrame], default_type: str) -> pd.DataFrame:
    """The events that a function has returned, in order, each with its epoch and its stage."""
    import pandas as pd

    conversion = night.conversion
    defaults = {"duration_s": 0.0, "type": default_type, "channel": ""}
    events = pd.concat(
        table.assign(**{key: defaults[key] for key in defaults if key not in table}) for table in tables
    )
    for column in ("onset_s", "duration_s"):
        events[column] = pd.to_numeric(events[column], errors="coerce").astype(float)
    end_s = conversion.duration_s or EPOCH_S * len(conversion.stages)
    if not (events["onset_s"].between(0, end_s) & events["duration_s"].between(0, end_s)).all():
        raise WrongForm(
            f"an event whose onset_s or duration_s is not a number from 0 to {end_s:g}. Give seconds after "
            "the start of the recording"
        )
    events = events.sort_values("onset_s", kind="stable")
    epochs = ((events["onset_s"].to_numpy() - conversion.offset_s) // EPOCH_S).astype(int)
    labels = stage_labels(night, events["onset_s"].to_numpy())
    return events.assign(channel=list(map(_text, events["channel"])), epoch=epochs, stage=labels)


def detections_table(events: pd.DataFrame) -> pa.Table:
    columns = {name: events[name].to_numpy() for name in events if name in DETECTIONS.columns}
    try:
        return table_with(DETECTIONS, columns, len(events))
    except pa.ArrowException:
        raise WrongForm("events with text in a column of numbers. Rename that column") from None


@dataclass
class Returned:
    """Collects what one function has returned for one night."""

    night: NightData
    reference: str
    findings: NightFindings
    places: set[tuple[str, ...]] = field(default_factory=set)
    """The channel, the stage, the part and the measure of each value so far."""
    events: list[pd.DataFrame] = field(default_factory=list)

    @property
    def function(self) -> str:
        return self.reference.rpartition(":")[2]

    @property
    def keys(self) -> Sequence[str]:
        """The columns that say where a value belongs."""
        return ["channel", "stage", *["part"] * bool(self.night.part_kinds)]

    def add(self, result: object) -> None:
        import pandas as pd

        if isinstance(result, pd.DataFrame):
            self._add_table(result.reset_index(drop=not any(result.index.names)))
        elif isinstance(result, Mapping | pd.Series):
            for name, value in result.items():
                row = dict(value) if isinstance(value, Mapping) else {"value": value}
                if "value" not in row or not row.keys() <= {"value", *self.keys, *_DESCRIBING}:
                    raise WrongForm(
                        f'a dict for "{name}". It must have "value", and may have "label" and "unit"'
                    )
                self._add_value(name, row)
        elif isinstance(result, tuple | list) and not any(isinstance(part, Real) for part in result):
            for part in result:
                self.add(part)
        elif isinstance(result, Real | np.bool_):
            self._add_value(self.function, {"value": result})
        elif result is not None:
            raise WrongForm(f"a {type(result).__name__}. {_FORMS.rstrip('.')}")

    def _add_table(self, table: pd.DataFrame) -> None:
        table = table.rename(
            columns=lambda name: str(name).lower() if str(name).lower() in self.keys else str(name)
        )
        if table.columns.has_duplicates:
            raise WrongForm("a table with two columns of one name. Rename one")
        if "onset_s" in table:
            self.events.append(table)
        elif "measure" in table and "value" in table:
            for row in table.to_dict("records"):
                self._add_value(row["measure"], row)
        else:
            for row in table.to_dict("records"):
                place = {key: row.pop(key) for key in self.keys if key in row}
                for name, value in row.items():
                    self._add_value(name, place | {"value": value})

    def _add_value(self, given_name: object, row: Mapping[str, Any], definition: str = "") -> None:
        name, channel, stage = (
            _name(given_name),
            _text(row.get("channel")),
            _text(row.get("stage")) or WHOLE_WINDOW,
        )
        part = _text(row.get("part")) if "part" in self.keys else ""
        if part and part not in self.findings.parts:
            raise WrongForm(f'the part "{part}". Give a name from night.parts, or none for the whole night')
        if (channel, stage, part, name) in self.places:
            raise WrongForm(f'"{name}" twice for one {listed(self.keys)}. {_FORMS.rstrip(".")}')
        self.places.add((channel, stage, part, name))
        unit, minutes, events = (
            _text(row.get("unit")),
            *(_number(key, row.get(key)) for key in ("minutes", "events")),
        )
        self.findings.of_part(part).add_value(
            channel, stage, name, _number(name, row["value"]), unit, minutes, events
        )
        described = self.findings.defined.setdefault(
            name, Measure(name, _text(row.get("label")) or name, unit, definition)
        )
        if described.unit != unit:
            raise WrongForm(f'"{name}" in two units. Give each unit its own measure')

    def _is_clean(self, label: str, epochs: np.ndarray) -> np.ndarray:
        """Without a channel of the night, only the artefacts that were scored for all channels count."""
        if label in self.night.channels:
            return np.isin(epochs, self.night.channels[label].clean_epochs)
        spans = scored_spans(self.night, LeftOut.ARTIFACT, [], "other")
        return ~touched(spans, epochs.max(initial=0) + 1, EPOCH_S)[epochs]

    def _add_densities(self, events: pd.DataFrame) -> None:
        """Count the events that start in each stage of the window, over the epochs that the mask keeps."""
        window, conversion = self.night.staging.window, self.night.conversion
        numbers = np.arange(window.first_epoch, window.stop_epoch)
        has_signal = np.isin(numbers, conversion.whole_epochs) | (not conversion.whole)
        epochs, types = events["epoch"], dict(list(events.groupby(["type", "channel"])["epoch"]))
        is_clean = {
            channel: has_signal & self._is_clean(channel, numbers) for channel in {"", *events["channel"]}
        }
        for part, stage, in_stage in self.findings.with_parts(window.with_sleep_and_whole()):
            counted, minutes = numbers[in_stage & is_clean[""]], minutes_of(in_stage & is_clean[""])
            total = {
                "stage": stage,
                "part": part.part,
                "value": np.isin(epochs, counted).sum() if minutes else None,
                "minutes": minutes,
            }
            self._add_value(self.function + EVENT_COUNT, total)
            for (kind, channel), starts in types.items():
                counted, minutes = (
                    numbers[in_stage & is_clean[channel]],
                    minutes_of(in_stage & is_clean[channel]),
                )
                count, words = np.isin(starts, counted).sum(), kind.replace("_", " ")
                row = {
                    "channel": channel,
                    "stage": stage,
                    "part": part.part,
                    "minutes": minutes,
                    "events": count,
                    "unit": "/min",
                }
                row |= {
                    "value": count / minutes if minutes else None,
                    "label": f"{words.capitalize()} density",
                }
                self._add_value(f"{kind}_density", row, f"Events of the type {words} per minute.")

    def finish(self) -> None:
        if self.events:
            events = checked_events(self.night, self.events, self.function)
            events["type"] = list(map(_name, events["type"]))
            self._add_densities(events)
            self.findings.detections.append(detections_table(events))
