"""When the airflow and the SpO2 were lost. Home tests and detectors rest on the remaining time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from sleepbatch.analyses.measurement import NightFindings
from sleepbatch.analyses.oximetry import OximetryAnalysis, OximetryRules, clean_spo2, spo2_choice
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output, setting
from sleepbatch.night.channels import ChannelChoice, Montage
from sleepbatch.night.mask import LeftOut, scored_spans
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import NightStages
from sleepbatch.sleep.stages import EPOCH_S, runs, touched
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.channels import Pick, of_kind
from sleepbatch.store.night_tables import curves_in
from sleepbatch.store.schemas import CURVES, TableSchema

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

_AIRFLOW_LOST, _SPO2 = "airflow_lost", "valid_spo2"
_PIECE_S = 10
# Hardly any apnea is this long.
_LONGEST_PAUSE_S = 120
# A high percentile is still that of breathing if the sensor was off for most of the night.
_USUAL_PERCENTILE, _FAINTEST_BREATH = 90, 0.03
_SLOWEST_AIRFLOW, _FEWEST_SAMPLES_AVERAGED = 1, 5


def _is_noise(epochs: np.ndarray) -> np.ndarray:
    """The mean over half a second keeps a breath, and leaves of white noise one part in its samples."""
    if (size := epochs.shape[1] // (2 * EPOCH_S)) < _FEWEST_SAMPLES_AVERAGED:
        return np.zeros(len(epochs), bool)
    means = epochs[:, : 2 * EPOCH_S * size].reshape(len(epochs), -1, size).mean(axis=2)
    return size * means.var(axis=1) < 2 * epochs.var(axis=1)


def lost_breathing(signal: RoleSignal, epoch_count: int) -> np.ndarray:
    """The epochs that touch a long stretch without any breath."""
    sizes = np.full((epoch_count, EPOCH_S // _PIECE_S), np.nan)
    is_noise = np.zeros(epoch_count, bool)
    for block in signal.blocks():
        epochs = block.by_epoch(block.values)[block.inner]
        is_noise[block.epochs[block.inner]] = _is_noise(epochs)
        pieces = np.array_split(epochs, sizes.shape[1], axis=1)
        sizes[block.epochs[block.inner]] = np.transpose([piece.std(axis=1, dtype="f8") for piece in pieces])
    is_still = ~(sizes.ravel() > _FAINTEST_BREATH * np.nanpercentile(sizes, _USUAL_PERCENTILE))
    is_still |= np.repeat(is_noise, sizes.shape[1])
    starts, stops = runs(is_still)
    is_long = is_still[starts] & ((stops - starts) * _PIECE_S > _LONGEST_PAUSE_S)
    return touched(_PIECE_S * np.c_[starts, stops][is_long].astype(float), epoch_count, EPOCH_S)


def scored_as_artifact(night: Night, labels: Sequence[str]) -> np.ndarray:
    """The epochs in which a scorer has given up on the breathing."""
    spans = scored_spans(night, LeftOut.ARTIFACT, labels, "airflow")
    return touched(spans, night.conversion.epoch_count, EPOCH_S)


@dataclass(frozen=True)
class SensorAnalysis(Analysis):
    name = "breathing_sensors"
    step = "measure"
    needs = Need.STAGES | Need.MASK
    tables: ClassVar[Sequence[TableSchema]] = (CURVES,)

    oximetry: OximetryRules = setting("measure.oximetry", OximetryRules)

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        airflow = {
            f"airflow{number}": Pick((channel.label,), channel.rate, Channel(prefer=[channel.label]))
            for number, channel in enumerate(of_kind(montage, "airflow"), 1)
            if channel.rate >= _SLOWEST_AIRFLOW
        }
        return ChannelChoice({**airflow, **spo2_choice(self.oximetry, montage).channels})

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        sources, families = night.event_sources, night.conversion.event_families.values()
        is_home_test = not night.staging.in_use and sources.has(Basis.BREATHING, families)
        return bool(night.conversion.whole and choice.channels and (night.detectors or is_home_test))

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        count = night.conversion.epoch_count
        findings = NightFindings(NightStages.unscored(range(count)), night.conversion.offset_s)
        for role, signal in signals.items():
            if role == OximetryAnalysis.name:
                spo2 = clean_spo2(night, signal, findings.stages, self.oximetry)
                findings.add_curve(signal.pick.name, _SPO2, findings.origin_s, 1, spo2)
            else:
                is_lost = lost_breathing(signal, count) | scored_as_artifact(night, signal.pick.labels)
                findings.add_epoch_curve(signal.pick.name, _AIRFLOW_LOST, is_lost)
        return findings.output()


class Sensors(NamedTuple):
    """What `SensorAnalysis` has found. All starts at epoch 0."""

    airflow_lost: dict[str, np.ndarray]
    """For each epoch, by the channel's label."""
    spo2_label: str = ""
    spo2: np.ndarray | None = None
    """In each second, with NaN where it is not valid."""

    @classmethod
    def of(cls, night: Night) -> Sensors:
        curves = curves_in(night.table_of(SensorAnalysis.name, CURVES))
        airflow = {label: own.values > 0 for (label, name), own in curves.items() if name == _AIRFLOW_LOST}
        for (label, name), curve in curves.items():
            if name == _SPO2:
                return cls(airflow, label, curve.values.astype(float))
        return cls(airflow)

    @property
    def working_airflow(self) -> list[str]:
        """A recorder also writes the inputs that had no sensor. Those count only if all are like that."""
        working = [label for label, is_lost in self.airflow_lost.items() if is_lost.mean() < 0.5]
        return working or sorted(self.airflow_lost, key=lambda label: self.airflow_lost[label].mean())[:1]

    @property
    def spo2_lost(self) -> np.ndarray:
        assert self.spo2 is not None
        return np.isnan(self.spo2).reshape(-1, EPOCH_S).mean(axis=1) > 0.5

    def lost(self, epoch_count: int, labels: Collection[str] = ()) -> np.ndarray:
        """The epochs in which one of these channels is lost. By default, the working airflow and the SpO2."""
        is_lost = np.zeros(epoch_count, bool)
        for label in labels or [*self.working_airflow, self.spo2_label]:
            if label in self.airflow_lost:
                is_lost |= self.airflow_lost[label]
            elif label and label == self.spo2_label:
                is_lost |= self.spo2_lost
        return is_lost
