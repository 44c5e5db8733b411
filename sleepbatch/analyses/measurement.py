"""The base of the analyses whose measures enter the report, and the rows that they collect."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.presentation import MeanCurve, Summary, Track
from sleepbatch.errors import Notices
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.channels import ChannelChoice, channel_name
from sleepbatch.night.events import NightEvents
from sleepbatch.night.hypnograms import NightHypnograms
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP, NightStages
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.store.night_tables import Curve
from sleepbatch.store.schemas import CURVES, DETECTIONS, MEASURE_TABLES, MEASURES, SPECTRA, TableSchema
from sleepbatch.store.staleness import Input, Keys
from sleepbatch.text import column_key

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    from sleepbatch.night.signals import RoleSignal


def minutes_of(epochs: np.ndarray) -> float:
    return float(epochs.sum() * EPOCH_S / 60)


def span_in_words(limits: tuple[float, float]) -> str:
    return f"{limits[0]:g}–{limits[1]:g}"


def mean_of(values: np.ndarray) -> float:
    return float(values.mean(dtype="f8")) if len(values) else math.nan


def table_with(table: TableSchema, columns: Mapping[str, object], length: int) -> pa.Table:
    """The table's other columns are null."""
    arrays = [
        pa.array(columns[column.name], from_pandas=True).cast(column.type)
        if column.name in columns
        else pa.nulls(length, column.type)
        for column in table.schema()
    ]
    return pa.table(arrays, schema=table.schema())


@dataclass
class NightFindings:
    """Times that are given to it are in seconds from the start of the window."""

    stages: NightStages
    offset_s: float
    """When epoch 0 starts."""
    parts: Mapping[str, slice] = field(default_factory=dict)
    """The parts of the window that are measured too."""
    part: str | None = None
    """The one to which its values belong."""
    warnings: Notices = field(default_factory=Notices)
    remarks: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    """What the report needs to judge the night beside the others."""
    defined: dict[str, Measure] = field(default_factory=dict)
    """The measures that the analysis could not declare beforehand, by name."""
    spectra: list[pa.Table] = field(default_factory=list)
    _values: list[tuple[object, ...]] = field(default_factory=list)
    detections: list[pa.Table] = field(default_factory=list)
    _curves: list[tuple[object, ...]] = field(default_factory=list)

    @classmethod
    def of(cls, night: Night) -> NightFindings:
        stages = night.staging.window
        return cls(stages, night.conversion.offset_s, stages.parts(night.part_kinds))

    def of_part(self, name: str | None) -> NightFindings:
        """Only the values that are added to a part are kept."""
        return NightFindings(self.stages, self.offset_s, part=name, _values=self._values) if name else self

    def each_part(self) -> Iterator[tuple[NightFindings, np.ndarray]]:
        """The findings of each part, with its epochs."""
        for name, span in self.parts.items():
            epochs = np.zeros(len(self.stages.labels), bool)
            epochs[span] = True
            yield self.of_part(name), epochs

    def with_parts(self, groups: Mapping[str, np.ndarray]) -> Iterator[tuple[NightFindings, str, np.ndarray]]:
        """Each stage with its epochs, in the whole window and then in each part that has some."""
        yield from ((self, stage, epochs) for stage, epochs in groups.items())
        for (findings, in_part), (stage, epochs) in product(self.each_part(), groups.items()):
            if (epochs & in_part).any():
                yield findings, stage, epochs & in_part

    def explain(self, remark: str) -> None:
        """Say why a measure is empty, or how it was obtained. Unlike a warning, it asks for no action."""
        if remark not in self.remarks:
            self.remarks.append(remark)

    def add_value(
        self,
        channel: str,
        stage: str,
        measure: str,
        value: float,
        unit: str,
        minutes: float,
        events: float | None = None,
    ) -> None:
        self._values.append((channel, stage, measure, value, unit, minutes, events, self.part))

    @property
    def origin_s(self) -> float:
        """When the window starts."""
        return self.offset_s + EPOCH_S * self.stages.first_epoch

    def add_detections(
        self,
        kind: str,
        channel: str,
        start: np.ndarray,
        peak: np.ndarray,
        stop: np.ndarray,
        **columns: np.ndarray,
    ) -> None:
        origin = self.origin_s
        epochs = (start // EPOCH_S).astype(int)
        given = columns | {
            "type": pa.repeat(kind, len(start)),
            "channel": pa.repeat(channel, len(start)),
            "onset_s": (origin + start).round(6),
            "duration_s": (stop - start).round(6),
            "peak_s": (origin + peak).round(6),
            "stage": self.stages.labels[epochs],
        }
        self.detections.append(table_with(DETECTIONS, given, len(start)))

    def add_curve(self, channel: str, name: str, first: float, step: float, values: np.ndarray) -> None:
        self._curves.append((channel, name, first, step, values.astype("f4")))

    def add_epoch_curve(self, channel: str, name: str, values: np.ndarray) -> None:
        """`values` has a value for each epoch of the window."""
        self.add_curve(channel, name, self.stages.first_epoch, 1, values)

    def output(self) -> Output:
        """A night in which nothing could be measured has no table."""
        tables = {SPECTRA.name: pa.concat_tables(self.spectra)} if self.spectra else {}
        if self._values:
            columns = dict(zip(MEASURES.columns, zip(*self._values, strict=True), strict=True))
            tables[MEASURES.name] = table_with(MEASURES, columns, len(self._values))
        if self._curves:
            named = [dict(zip(CURVES.columns, row, strict=True)) for row in self._curves]
            tables[CURVES.name] = pa.Table.from_pylist(named, CURVES.schema())
        if self.detections:
            tables[DETECTIONS.name] = pa.concat_tables(self.detections).sort_by("onset_s")
        facts = {"remarks": self.remarks, "figures": self.figures, "measures": list(self.defined.values())}
        return Output(tables, self.warnings, facts)


class Column(NamedTuple):
    measure: Measure
    values: Series
    """By the position of the night."""
    of_measure: str
    """The name of the measure, whatever the stage and the channel."""
    channel: str = ""
    stage: str = ""
    """These two order the columns of analyses that share a section."""


def variant(measure: Measure, extras: Sequence[str]) -> Measure:
    """The measure in a further stage or channel."""
    if not extras:
        return measure
    name, label = "_".join([measure.name, *map(column_key, extras)]), ", ".join([measure.label, *extras])
    return replace(measure, name=name, label=label, is_headline=False)


class Measurement(Analysis):
    """An analysis of the measure step. Its columns, methods and section follow from these members."""

    step = "measure"
    needs = Need.STAGES
    tables: ClassVar[Sequence[TableSchema]] = MEASURE_TABLES

    always_listed: ClassVar[Sequence[str]] = ()
    """The measures that have a column in nights.csv even if no night has a value."""
    basis: ClassVar[Basis | None] = None
    """The kind of events that its measures count, if any."""
    channel_advice: ClassVar[str] = ""
    """What the page says if the main channel differs between nights."""
    channel_column: ClassVar[str | None] = None
    """A column of nights.csv that names its main channel."""
    flags: ClassVar[Collection[str]] = ()
    """The kinds of its warnings that cast doubt on a night's values. They fill the column signal_flags."""
    stand_in_column: ClassVar[str | None] = None
    """With this, a night without stages has its whole window in place of its sleep. The column says which."""

    without_input: ClassVar[str] = ""
    """Why it does not apply to a night. With this, a column of nights.csv holds its remarks."""

    @property
    def remarks_column(self) -> str | None:
        return f"{self.name}_remarks" if self.without_input else None

    @property
    def section(self) -> str:
        """The title of its section of the page. Analyses with the same title share one."""
        return self.name.replace("_", " ").capitalize()

    @property
    def main_stage(self) -> str:
        """The rows of this stage fill the columns that have no suffix."""
        return SLEEP

    @property
    def introduction(self) -> str:
        """The first sentence of its section."""
        return "These measures cover the sleep in each night's window."

    @property
    def channel_names(self) -> Sequence[str]:
        """The names under which it chooses channels. The columns of the first have no suffix."""
        return [self.name]

    @abstractmethod
    def measures(self) -> Sequence[Measure]:
        """Each becomes a column of nights.csv, a row of Table 1, and a tested outcome."""

    @abstractmethod
    def methods(self, channels: Sequence[str]) -> list[str]:
        """Sentences for the report's methods. `channels` are the labels that its main channel has had."""

    def methods_of(self, measured: Collection[str]) -> Iterator[str]:
        """Further sentences, on those of its measures that some night has."""
        yield from ()

    def mapped(self) -> Sequence[Measure]:
        """Those of its measures that it gives for enough electrodes to be drawn on the scalp."""
        return []

    def trends(self) -> Sequence[Measure]:
        """Those of its measures that say how a power changes over the night, in dB for each part."""
        return []

    def tracks(self) -> Iterator[Track]:
        """Its rows in the view of a night."""
        yield from ()

    def figures(self) -> Iterator[MeanCurve]:
        yield from ()

    def findings(self, table: DataFrame, measures: Mapping[str, Measure], which: str) -> Iterator[str]:
        """Sentences for the top of the page, on one group's nights. `which` follows the word "subjects"."""
        yield from ()

    def summary(self, groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
        """What else its section shows. `groups` has the analysed rows of nights.csv."""
        yield from ()

    def period_columns(self, staging: NightHypnograms, events: NightEvents) -> dict[str, object]:
        """What the events of a night or nap give by themselves. It is reported even without `measure`."""
        return {}

    def completed(self, table: DataFrame, covariates: Collection[str]) -> DataFrame:
        """Add the columns of nights.csv that follow from others."""
        return table

    def columns(
        self, rows: DataFrame, nights: Sequence[BriefNight], more_stages: Sequence[str]
    ) -> Iterator[Column]:
        """Its columns of nights.csv, from all its rows. `rows["night"]` is a position in `nights`."""
        values = dict(list(rows.set_index("night").groupby(["asked", "stage", "measure"])["value"]))
        for channel, stage in product(self.channel_names, dict.fromkeys([self.main_stage, *more_stages])):
            extras = [
                name
                for name, main in ((stage, self.main_stage), (channel, self.channel_names[0]))
                if name != main
            ]
            for measure in self.measures():
                own = values.get((channel, stage, measure.name), rows["value"][:0])
                yield Column(variant(measure, extras), own, measure.name, channel, stage)

    def main_channel(self, night: Night) -> str:
        """Its name in the tables. Empty if the night has none."""
        result = night.used.get(self.name)
        return channel_name(result.channels.get(self.channel_names[0], ())) if result else ""

    def main_curve(self, night: Night, name: str) -> Curve | None:
        return night.curves.get(self.name, {}).get((self.main_channel(night), name))

    def further_keys(self, night: Night) -> Keys:
        return {Input.PARTS: ",".join(night.part_kinds)}

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.whole and choice.channels)

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings = NightFindings.of(night)
        if len(findings.stages.labels):
            for signal in signals.values():
                self.measure(night, signal, findings)
        return findings.output()

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        """Add what one of its channels gives."""
        raise NotImplementedError
