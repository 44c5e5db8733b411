"""What the detectors of the sleep EEG share: the clean stretches to search, and their events by stage."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from sleepbatch.analyses.eeg import EPOCH_SAMPLES, RATE, EegMeasurement, WindowEeg, window_samples
from sleepbatch.analyses.measurement import NightFindings, mean_of, minutes_of
from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import runs

if TYPE_CHECKING:
    from sleepbatch.kernels.slow_waves import SlowWaves
    from sleepbatch.kernels.spindles import Spindles
    from sleepbatch.night.signals import RoleSignal

# With a weaker heartbeat, the spindles agreed better with the experts' marks when it was left in.
_HEARTBEAT_FOR_DETECTORS = 0.4
_TIMES = ("start", "stop", "peak", "trough")
Detected = TypeVar("Detected", "Spindles", "SlowWaves")


class Stretch(NamedTuple):
    """Clean signal without a gap. Every event lies inside one."""

    start: int
    x: np.ndarray


class Scope(NamedTuple):
    """The clean epochs of one stage, in the whole window or in one part of it."""

    findings: NightFindings
    stage: str
    epochs: np.ndarray
    minutes: float


@dataclass(frozen=True)
class EventSearch:
    """The search for events in one channel. Its times are samples from the start of the window."""

    findings: NightFindings
    eeg: WindowEeg
    """Its rows are the samples at `RATE`."""
    is_searched: np.ndarray
    groups: Mapping[str, np.ndarray]
    """The clean epochs of each stage that is searched, and of all of them together."""
    min_minutes: float

    @cached_property
    def stretches(self) -> list[Stretch]:
        """An epoch on each side lets the filters settle, and lets an event run on into another stage."""
        is_used = self.eeg.is_clean & (np.convolve(self.is_searched, np.ones(3))[1:-1] > 0)
        return [
            Stretch(start * EPOCH_SAMPLES, self.eeg.rows[start:stop].ravel())
            for start, stop in zip(*runs(is_used), strict=True)
            if is_used[start] and self.is_searched[start:stop].any()
        ]

    def joined(self, kind: type[Detected], parts: Sequence[Detected]) -> Detected:
        """Join the events of the stretches, and keep those that start in a searched epoch."""
        columns, stretches = {}, self.stretches
        for index, name in enumerate(kind._fields):
            pieces: list[np.ndarray] = [part[index] for part in parts]
            if name in _TIMES:
                pieces = [piece + stretch.start for piece, stretch in zip(pieces, stretches, strict=True)]
            columns[name] = np.concatenate([np.zeros(0, int), *pieces])
        keep = self.is_searched[columns["start"] // EPOCH_SAMPLES]
        return kind(**{name: column[keep] for name, column in columns.items()})

    @cached_property
    def scopes(self) -> list[Scope]:
        return [Scope(*own, minutes_of(own[2])) for own in self.findings.with_parts(self.groups)]

    def add_value(self, scope: Scope, measure: str, value: float, unit: str, events: int) -> None:
        value = value if scope.minutes >= self.min_minutes else math.nan
        scope.findings.add_value(self.eeg.name, scope.stage, measure, value, unit, scope.minutes, events)

    def add_events(self, prefix: str, starts: np.ndarray, **means: tuple[np.ndarray, str]) -> None:
        """Add the density of the events, and the mean of each property, which is given with its unit."""
        for scope in self.scopes:
            in_scope = scope.epochs[starts // EPOCH_SAMPLES]
            count = int(in_scope.sum())
            self.add_value(scope, f"{prefix}_density", count / (scope.minutes or math.nan), "/min", count)
            for name, (values, unit) in means.items():
                self.add_value(scope, f"{prefix}_{name}", mean_of(values[in_scope]), unit, count)

    def add_counts(self, name: str, starts: np.ndarray) -> None:
        counts = np.bincount(starts // EPOCH_SAMPLES, minlength=len(self.is_searched))
        self.findings.add_epoch_curve(self.eeg.name, name, counts)

    def add_average(self, name: str, troughs: np.ndarray, before: int, after: int) -> None:
        """Average the unfiltered EEG around the troughs, each less its own mean."""
        is_clean = np.r_[
            self.eeg.is_clean, False
        ]  # The last item also stands for the time before the window.
        troughs = troughs[
            is_clean[(troughs - before) // EPOCH_SAMPLES] & is_clean[(troughs + after) // EPOCH_SAMPLES]
        ]
        if self.eeg.has_unit and len(troughs):
            around = self.eeg.rows.ravel()[troughs[:, None] + np.arange(-before, after + 1)]
            average = around.mean(axis=0, dtype="f8")
            self.findings.add_curve(self.eeg.name, name, -before / RATE, 1 / RATE, average - average.mean())


@dataclass(frozen=True)
class EegDetector(EegMeasurement):
    """Seeks events in the clean epochs of `stages`."""

    def measure_eeg(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        stages, in_stages = findings.stages, findings.stages.among(self.stages)
        if in_stages is None:
            findings.warnings.add(
                "stages_too_coarse",
                f"Its hypnogram does not tell {self.main_stage} from the other stages, so it has no spindles "
                "or slow waves. To seek them in the merged stages, list those in measure.stages.",
            )
            return
        samples = self.screened(night, signal).corrected(
            window_samples(night, signal)[0], RATE, least_heartbeat=_HEARTBEAT_FOR_DETECTORS
        )
        eeg = self.window_eeg(night, signal, findings, samples)
        groups = {name: epochs for name, epochs in stages.by_stage().items() if (epochs & in_stages).any()}
        groups |= self.pooled(night, signal, in_stages)
        groups = {name: epochs & eeg.is_clean for name, epochs in groups.items()}
        self.detect(night, EventSearch(findings, eeg, in_stages & eeg.is_clean, groups, self.min_minutes))

    @abstractmethod
    def detect(self, night: Night, search: EventSearch) -> None: ...
