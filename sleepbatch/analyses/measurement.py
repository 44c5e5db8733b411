"""The base of the analyses whose measures enter the report, and the rows that they collect."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pyarrow as pa

from sleepbatch.errors import Notice
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP, NightStages
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.schemas import CURVES, DETECTIONS, MEASURE_TABLES, MEASURES, TableSchema

if TYPE_CHECKING:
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
    warnings: list[Notice] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    """What the report needs to judge the night beside the others."""
    further_tables: dict[str, pa.Table] = field(default_factory=dict)
    _values: list[tuple[object, ...]] = field(default_factory=list)
    _detections: list[pa.Table] = field(default_factory=list)
    _curves: list[tuple[object, ...]] = field(default_factory=list)

    def warn(self, kind: str, text: str) -> None:
        self.warnings.append(Notice(kind, text))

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
        events: int | None = None,
    ) -> None:
        self._values.append(
            (channel, stage, measure, None if math.isnan(value) else value, unit, minutes, events)
        )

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
            "type": np.full(len(start), kind),
            "channel": np.full(len(start), channel),
            "onset_s": (origin + start).round(6),
            "duration_s": (stop - start).round(6),
            "peak_s": (origin + peak).round(6),
            "stage": self.stages.labels[epochs],
        }
        self._detections.append(table_with(DETECTIONS, given, len(start)))

    def add_curve(self, channel: str, name: str, first: float, step: float, values: np.ndarray) -> None:
        self._curves.append((channel, name, first, step, values.astype("f4")))

    def add_epoch_curve(self, channel: str, name: str, values: np.ndarray) -> None:
        """`values` has a value for each epoch of the window."""
        self.add_curve(channel, name, self.stages.first_epoch, 1, values)

    def output(self) -> Output:
        """A night in which nothing could be measured has no table."""
        tables = dict(self.further_tables)
        for table, rows in ((MEASURES, self._values), (CURVES, self._curves)):
            if rows:
                named = [dict(zip(table.columns, row, strict=True)) for row in rows]
                tables[table.name] = pa.Table.from_pylist(named, table.schema())
        if self._detections:
            tables[DETECTIONS.name] = pa.concat_tables(self._detections).sort_by("onset_s")
        return Output(tables, self.warnings, {"remarks": self.remarks, "figures": self.figures})


class Measurement(Analysis):
    """An analysis of the measure step. Its columns, methods and section follow from these members."""

    step = "measure"
    needs = Need.STAGES
    tables: ClassVar[Sequence[TableSchema]] = MEASURE_TABLES

    always_listed: ClassVar[Sequence[str]] = ()
    """The measures that have a column in nights.csv even if no night has a value."""
    counted: ClassVar[Sequence[str]] = ()
    """Its curves that count detections by epoch. The view of a night shows them."""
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

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.whole and choice.channels)

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings = NightFindings(night.staging.window, night.conversion.offset_s)
        if len(findings.stages.labels):
            for signal in signals.values():
                self.measure(night, signal, findings)
        return findings.output()

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        """Add what one of its channels gives."""
        raise NotImplementedError
