"""A user's own function as an analysis: call it on a night, and turn what it returns into our tables."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.measurement import Measurement, minutes_of, table_with
from sleepbatch.errors import UsageError
from sleepbatch.job.plugins import Plugins, WrongForm, call_on_night, code_behind, explaining_result, resolve
from sleepbatch.night.analysis import ChosenSignals, Output, keyed_elsewhere
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.data import ChannelData, NightData
from sleepbatch.night.mask import LeftOut, scored_spans, touched
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import WHOLE_WINDOW, NightStages
from sleepbatch.sleep.stages import EPOCH_S, stages_at
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.schemas import DETECTIONS, MEASURES
from sleepbatch.text import column_key, listed

if TYPE_CHECKING:
    import pandas as pd

EVENT_COUNT = "_events"
"""Ends the name of the row that counts all events of a function. It shows where none of a type means 0."""
_KEYS = ("channel", "stage")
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


@dataclass
class Returned:
    """Collects what one function has returned for one night."""

    night: Night
    reference: str
    channels: Mapping[str, ChannelData]
    values: dict[tuple[str, str, str], dict[str, object]] = field(default_factory=dict)
    """The rows of the measures table, by channel, stage and measure."""
    measures: dict[str, Measure] = field(default_factory=dict)
    events: list[pd.DataFrame] = field(default_factory=list)

    @property
    def function(self) -> str:
        return self.reference.rpartition(":")[2]

    def add(self, result: object) -> None:
        import pandas as pd

        if isinstance(result, pd.DataFrame):
            self._add_table(result.reset_index(drop=not any(result.index.names)))
        elif isinstance(result, Mapping | pd.Series):
            for name, value in result.items():
                row = dict(value) if isinstance(value, Mapping) else {"value": value}
                if "value" not in row or not row.keys() <= {"value", *_KEYS, *_DESCRIBING}:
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
            columns=lambda name: str(name).lower() if str(name).lower() in _KEYS else str(name)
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
                place = {key: row.pop(key) for key in _KEYS if key in row}
                for name, value in row.items():
                    self._add_value(name, place | {"value": value})

    def _add_value(self, given_name: object, row: Mapping[str, Any], definition: str = "") -> None:
        name, channel, stage = (
            _name(given_name),
            _text(row.get("channel")),
            _text(row.get("stage")) or WHOLE_WINDOW,
        )
        if (channel, stage, name) in self.values:
            raise WrongForm(f'"{name}" twice for one channel and stage. {_FORMS.rstrip(".")}')
        unit, value = _text(row.get("unit")), _number(name, row["value"])
        counts = {key: _number(key, row.get(key)) for key in ("minutes", "events")}
        self.values[channel, stage, name] = {"value": value, "unit": unit, **counts}
        described = self.measures.setdefault(
            name, Measure(name, _text(row.get("label")) or name, unit, definition)
        )
        if described.unit != unit:
            raise WrongForm(f'"{name}" in two units. Give each unit its own measure')

    def _checked_events(self) -> pd.DataFrame:
        import pandas as pd

        defaults = {"duration_s": 0.0, "type": self.function, "channel": ""}
        events = pd.concat(
            [
                table.assign(**{key: value for key, value in defaults.items() if key not in table})
                for table in self.events
            ]
        )
        for column in ("onset_s", "duration_s"):
            events[column] = pd.to_numeric(events[column], errors="coerce").astype(float)
        end_s = self.night.conversion.duration_s or EPOCH_S * len(self.night.conversion.stages)
        if not (events["onset_s"].between(0, end_s) & events["duration_s"].between(0, end_s)).all():
            raise WrongForm(
                f"an event whose onset_s or duration_s is not a number from 0 to {end_s:g}. Give seconds "
                "after the start of the recording"
            )
        events["type"], events["channel"] = (
            list(map(_name, events["type"])),
            list(map(_text, events["channel"])),
        )
        return events.sort_values("onset_s", kind="stable")

    def _is_clean(self, label: str, epochs: np.ndarray) -> np.ndarray:
        """Without a channel of the night, only the artefacts that were scored for all channels count."""
        if label in self.channels:
            return np.isin(epochs, self.channels[label].clean_epochs)
        spans = scored_spans(self.night, LeftOut.ARTIFACT, [], "other")
        return ~touched(spans, epochs.max(initial=0) + 1, EPOCH_S)[epochs]

    def _add_densities(self, events: pd.DataFrame, epochs: np.ndarray) -> None:
        """Count the events that start in each stage of the window, over the epochs that the mask keeps."""
        window, conversion = self.night.staging.window, self.night.conversion
        numbers = np.arange(window.first_epoch, window.stop_epoch)
        has_signal = np.isin(numbers, conversion.whole_epochs) | (not conversion.whole)
        types = {
            key: rows.to_numpy()
            for key, rows in events.assign(epoch=epochs).groupby(["type", "channel"])["epoch"]
        }
        is_clean = {
            channel: has_signal & self._is_clean(channel, numbers) for channel in {"", *events["channel"]}
        }
        for stage, in_stage in window.with_sleep_and_whole().items():
            counted, minutes = numbers[in_stage & is_clean[""]], minutes_of(in_stage & is_clean[""])
            total = {
                "stage": stage,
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
                    "minutes": minutes,
                    "events": count,
                    "unit": "/min",
                }
                row |= {
                    "value": count / minutes if minutes else None,
                    "label": f"{words.capitalize()} density",
                }
                self._add_value(f"{kind}_density", row, f"Events of the type {words} per minute.")

    def _detections(self) -> pa.Table:
        events, hypnogram = self._checked_events(), self.night.staging.in_use
        epochs = ((events["onset_s"].to_numpy() - self.night.conversion.offset_s) // EPOCH_S).astype(int)
        self._add_densities(events, epochs)
        stages = stages_at(hypnogram.stages if hypnogram else np.zeros(0, "i1"), epochs)
        events["stage"] = NightStages.of(stages, 0, hypnogram.classes.values() if hypnogram else []).labels
        try:
            return table_with(
                DETECTIONS,
                {name: events[name].to_numpy() for name in events if name in DETECTIONS.columns},
                len(events),
            )
        except pa.ArrowException:
            raise WrongForm("events with text in a column of numbers. Rename that column") from None

    def tables(self) -> dict[str, pa.Table]:
        tables = {DETECTIONS.name: self._detections()} if self.events else {}
        if self.values:
            rows = [
                dict(zip(("channel", "stage", "measure"), key, strict=True)) | row
                for key, row in self.values.items()
            ]
            tables[MEASURES.name] = table_with(
                MEASURES, {name: [row[name] for row in rows] for name in MEASURES.columns}, len(rows)
            )
        return tables


@dataclass(frozen=True)
class UserAnalysis(Measurement):
    """It declares no measures. Each night's receipt describes those that the function has returned."""

    needs = ~Need.NOTHING
    channel_advice = "Their values share a column, though they may differ between channels."

    name: str = field()
    arguments: Mapping[str, object]
    plugins: Plugins = keyed_elsewhere()
    reserved: Collection[str] = keyed_elsewhere()
    """The names of the built-in measures."""

    @property
    def section(self) -> str:
        return f"Results of {self.name}"

    @property
    def introduction(self) -> str:
        return f"These measures come from the function {self.name}."

    def code(self) -> list[str] | None:
        return code_behind(self.plugins, [self.name])

    def measures(self) -> Sequence[Measure]:
        return []

    def methods(self, channels: Sequence[str]) -> list[str]:
        arguments = listed([f"{name} = {value}" for name, value in self.arguments.items()] or [""])
        return [f"Further measures came from the function {self.name}{arguments and f', with {arguments}'}."]

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return True

    def check_function(self) -> None:
        """Run the plugin, and raise UsageError unless its function takes a night and these arguments."""
        try:
            inspect.signature(resolve(self.plugins, self.name)).bind("night", **self.arguments)
        except TypeError as error:
            table = f"measure.{self.name.rpartition(':')[2]}"
            raise UsageError(
                f"{self.name} cannot be called with a night and the settings of [{table}]: {error}. "
                f"Correct the function or the settings. --set {table}= removes them all."
            ) from None

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        assert isinstance(night, NightData)
        function, data = resolve(self.plugins, self.name), night
        returned = Returned(night, self.name, dict(data.channels))
        result = call_on_night(self.name, night.recording, lambda: function(data, **deepcopy(self.arguments)))
        with explaining_result(self.name, night.recording):
            returned.add(result)
            tables = returned.tables()
            if taken := sorted(returned.measures.keys() & self.reserved):
                raise WrongForm(f'"{taken[0]}", which is the name of a built-in measure. Choose another name')
        description = " ".join((inspect.getdoc(function) or "").partition("\n\n")[0].split())
        return Output(
            tables, facts={"measures": list(returned.measures.values()), "description": description}
        )
