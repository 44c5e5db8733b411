"""Spindles: their detection, their measures by stage, and their coupling to slow waves."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import AfterValidator, Field, PositiveFloat

from sleepbatch.analyses.eeg import CURVES_FILE, EPOCH_SAMPLES, RATE
from sleepbatch.analyses.eeg_events import EegDetector, EventSearch
from sleepbatch.analyses.measurement import mean_of, span_in_words
from sleepbatch.analyses.presentation import Counts, MeanCurve, Track
from sleepbatch.analyses.slow_waves import SlowWaveRules
from sleepbatch.errors import counted
from sleepbatch.job.section import Section, ascending
from sleepbatch.night.analysis import setting
from sleepbatch.night.night import Night
from sleepbatch.sleep.statistics import Basis, Measure, resting_on
from sleepbatch.statistics.circular import mean_vector
from sleepbatch.store.schemas import DETECTIONS

if TYPE_CHECKING:
    from sleepbatch.kernels.spindles import Spindles

_SpindleHz = Annotated[float, Field(ge=6, le=20)]
_SpindleSeconds = Annotated[float, Field(ge=0.2, le=10)]
_SLOWEST_RATE = 50
_PHASE_BINS = 18
_CLEAR_MARGIN, _NEARLY_ALL = 1.3, 0.85
# The samples before and after the trough that the average spindle shows.
_AVERAGE_SPAN = (100, 100)


class SpindleRules(Section):
    band_hz: Annotated[tuple[_SpindleHz, _SpindleHz], AfterValidator(ascending)] = (11, 16)
    """The spindle band."""
    threshold: PositiveFloat = 2
    """The band's envelope must exceed this multiple of its median, for the shortest duration in all."""
    edge: PositiveFloat = 1.5
    """A spindle starts and ends where the envelope crosses this multiple of its median."""
    min_share: Annotated[float, Field(ge=0, le=1)] = 0.4
    """The least share of the power at 4–22 Hz that lies in the spindle band."""
    duration_s: Annotated[tuple[_SpindleSeconds, _SpindleSeconds], AfterValidator(ascending)] = (0.5, 3)
    """The shortest and the longest spindle."""
    fast_from_hz: PositiveFloat = 13
    """A spindle of this frequency or more is fast, and any other is slow."""


def _spindle_measures(fast_from_hz: float) -> Iterator[Measure]:
    kinds = {
        "spindle": ("Spindle", "spindles"),
        "slow_spindle": ("Slow-spindle", f"spindles under {fast_from_hz:g} Hz"),
        "fast_spindle": ("Fast-spindle", f"spindles of {fast_from_hz:g} Hz or more"),
    }
    for name, (label, which) in kinds.items():
        yield Measure(
            f"{name}_density",
            f"{label} density",
            "/min",
            f"The number of {which} per minute of clean EEG.",
            is_headline=name == "spindle",
        )
        yield Measure(f"{name}_duration", f"{label} duration", "s", f"The mean duration of {which}.")
        yield Measure(
            f"{name}_amplitude", f"{label} amplitude", "µV", f"The mean peak-to-peak size of {which}."
        )
        yield Measure(f"{name}_frequency", f"{label} frequency", "Hz", f"The mean frequency of {which}.")


def _coupling_measures(kind: str) -> Iterator[Measure]:
    """The two kinds couple at different phases, so a change in their mix would move the pooled measures."""
    prefix, spindles, of_kind = (
        (f"{kind}_", f"{kind} spindles", f", {kind} spindles") if kind else ("", "spindles", "")
    )
    yield Measure(
        f"{prefix}coupled_pct",
        f"Coupled {spindles}",
        "%",
        f"The share of {spindles} whose peak lies in a slow wave.",
        is_tested=bool(kind),
    )
    yield Measure(
        f"{prefix}coupling_phase",
        f"Coupling phase{of_kind}",
        "°",
        f"The circular mean of the slow wave's phase at the peaks of coupled {spindles}. "
        "It is 0° at the wave's positive peak, and ±180° at its trough.",
        is_circular=True,
        is_tested=bool(kind),
    )
    yield Measure(
        f"{prefix}coupling_strength",
        f"Coupling strength{of_kind}",
        "",
        f"The mean vector length of the phases of coupled {spindles}, from 0 to 1. It is too high where "
        "there are few.",
        is_tested=False,
    )
    yield Measure(
        f"{prefix}coupling_ppc",
        f"Coupling consistency{of_kind}",
        "",
        f"The pairwise phase consistency: the mean cosine between the phases of two coupled {spindles}. It "
        "estimates the square of the coupling strength, without bias.",
        is_tested=bool(kind),
    )


def _find_spindles(search: EventSearch, rules: SpindleRules) -> Spindles:
    from sleepbatch.kernels.spindles import Spindles, find_spindles, sigma_activity

    stretches = search.stretches
    activity = [sigma_activity(x, rules.band_hz) for _, x in stretches]
    # The envelope is smooth, so every tenth sample is enough for its median.
    levels = [
        sigma.envelope.reshape(-1, EPOCH_SAMPLES)[
            search.is_searched[start // EPOCH_SAMPLES :][: len(x) // EPOCH_SAMPLES], ::10
        ]
        for (start, x), sigma in zip(stretches, activity, strict=True)
    ]
    median = float(np.median(np.vstack(levels))) if levels else 0
    find = partial(
        find_spindles,
        edge=min(rules.edge, rules.threshold) * median,
        threshold=rules.threshold * median,
        min_share=rules.min_share,
        duration_s=rules.duration_s,
    )
    return search.joined(Spindles, list(map(find, activity)))


def _stand_clear(search: EventSearch, rules: SpindleRules, spindles: Spindles) -> bool:
    """Noise raises the threshold, and hides the weak spindles. If hardly any is weak, it has hidden none."""
    stricter = _find_spindles(search, rules.model_copy(update={"threshold": _CLEAR_MARGIN * rules.threshold}))
    return len(stricter.start) > _NEARLY_ALL * len(spindles.start)


def _coupling_phases(
    search: EventSearch, peaks: np.ndarray, waves: pa.Table, band: tuple[float, float]
) -> np.ndarray:
    """The slow wave's phase at each spindle's peak, or NaN if the peak lies in no slow wave."""
    from sleepbatch.kernels.slow_waves import phases_at

    waves = waves.select(["onset_s", "duration_s"]).filter(pc.equal(waves["channel"], search.eeg.name))
    starts = np.round((waves["onset_s"].to_numpy() - search.findings.origin_s) * RATE)
    stops = starts + np.round(waves["duration_s"].to_numpy() * RATE)
    is_coupled = np.searchsorted(starts, peaks, "right") > np.searchsorted(stops, peaks, "right")
    phases = np.full(len(peaks), np.nan)
    for start, x in search.stretches:
        here = is_coupled & (peaks >= start) & (peaks < start + len(x))
        if here.any():
            phases[here] = phases_at(x, band, peaks[here] - start)
    return phases


def _add_coupling(
    search: EventSearch, kind: str, starts: np.ndarray, phases: np.ndarray, min_events: int
) -> None:
    """`kind` is "slow_" or "fast_", or empty for all spindles."""
    for scope in search.scopes:
        in_stage = phases[scope.epochs[starts // EPOCH_SAMPLES]]
        coupled = in_stage[~np.isnan(in_stage)]
        search.add_value(scope, f"{kind}coupled_pct", 100 * mean_of(~np.isnan(in_stage)), "%", len(in_stage))
        vector = mean_vector(coupled) if len(coupled) >= min_events else complex(math.nan, math.nan)
        consistency = (len(coupled) * abs(vector) ** 2 - 1) / (len(coupled) - 1 or math.nan)
        search.add_value(
            scope, f"{kind}coupling_phase", float(np.angle(vector, deg=True)), "deg", len(coupled)
        )
        search.add_value(scope, f"{kind}coupling_strength", float(abs(vector)), "", len(coupled))
        search.add_value(scope, f"{kind}coupling_ppc", consistency, "", len(coupled))
    counts = np.histogram(phases[~np.isnan(phases)], _PHASE_BINS, (-180, 180))[0]
    if kind and counts.sum() >= min_events:
        width = 360 / _PHASE_BINS
        search.findings.add_curve(
            search.eeg.name, f"{kind}coupling_phases", width / 2 - 180, width, 100 * counts / counts.sum()
        )


def _kinds(spindles: Spindles, fast_from_hz: float) -> dict[str, np.ndarray]:
    """For the prefix of each kind's measures, which spindles are of that kind."""
    is_fast = spindles.frequency >= fast_from_hz
    return {"": np.ones(len(is_fast), bool), "slow_": ~is_fast, "fast_": is_fast}


def _add_spindles(search: EventSearch, spindles: Spindles, phases: np.ndarray, fast_from_hz: float) -> None:
    start, peak, stop = spindles.start / RATE, spindles.peak / RATE, spindles.stop / RATE
    amplitude = spindles.amplitude * (1 if search.eeg.has_unit else np.nan)
    columns = {"amplitude_uv": amplitude, "frequency_hz": spindles.frequency, "phase_deg": phases}
    search.findings.add_detections("spindle", search.eeg.name, start, peak, stop, **columns)
    for kind, rows in _kinds(spindles, fast_from_hz).items():
        if kind and any(fault.blurs_spindles for fault in search.eeg.faults):
            continue
        search.add_events(
            f"{kind}spindle",
            spindles.start[rows],
            duration=((stop - start)[rows], "s"),
            amplitude=(amplitude[rows], "uV"),
            frequency=(spindles.frequency[rows], "Hz"),
        )
    search.add_counts("spindles", spindles.start)
    search.add_average("average_spindle", spindles.trough, *_AVERAGE_SPAN)


@dataclass(frozen=True)
class SpindleAnalysis(EegDetector):
    name = "spindles"
    always_listed = ("spindle_density",)

    rules: SpindleRules = setting("measure.spindles", SpindleRules)
    min_events: int = setting("measure.min_events")
    slow_waves: SlowWaveRules = setting("measure.slow_waves", SlowWaveRules)

    @property
    def uses(self) -> Sequence[str]:
        return ["slow_waves"]

    def measures(self) -> list[Measure]:
        coupling = [
            replace(measure, also_needs="slow_waves", rests_on=(Basis.SLOW_EEG, Basis.POLARITY))
            for kind in ("", "slow", "fast")
            for measure in _coupling_measures(kind)
        ]
        return resting_on([*_spindle_measures(self.rules.fast_from_hz), *coupling], Basis.LEAD)

    def methods(self, channels: Sequence[str]) -> list[str]:
        rules = self.rules
        return [
            *super().methods(channels),
            f"A spindle was an event of {span_in_words(rules.duration_s)} s in which the envelope at "
            f"{span_in_words(rules.band_hz)} Hz exceeded {rules.threshold:g} times its median, and the "
            f"band held at least {rules.min_share:.0%} of the power at 4–22 Hz. It started and ended "
            f"where the envelope crossed {min(rules.edge, rules.threshold):g} times its median.",
        ]

    def methods_of(self, measured: Collection[str]) -> Iterator[str]:
        if "slow_spindle_density" in measured or "fast_spindle_density" in measured:
            yield f"Spindles of {self.rules.fast_from_hz:g} Hz or more were fast, and the others slow."
        if "coupled_pct" in measured:
            yield (
                "A spindle was coupled if its peak lay within a detected slow wave. The wave's phase at that "
                f"peak came from the analytic signal at {span_in_words(self.slow_waves.band_hz)} Hz, with 0° "
                "at the positive peak and ±180° at the trough."
            )
        if "coupling_phase" in measured:
            yield (
                "The coupling phase was the circular mean of those phases, the coupling strength their mean "
                "vector length, and the coupling consistency their pairwise phase consistency. These needed "
                f"{counted(self.min_events, 'coupled spindle')}."
            )

    def tracks(self) -> Iterator[Track]:
        yield Counts("spindles")

    def figures(self) -> Iterator[MeanCurve]:
        yield MeanCurve(
            "average_spindle",
            x="Time from the deepest trough (s)",
            y="EEG (µV)",
            caption="The average spindle, unfiltered.",
            file=CURVES_FILE,
        )
        for kind in ("slow", "fast"):
            yield MeanCurve(
                f"{kind}_coupling_phases",
                x="Phase of the slow wave (°)",
                y=f"Coupled {kind} spindles (%)",
                caption=f"The phase of the slow wave at the peaks of coupled {kind} spindles, in bins of "
                "20°. The grey line shows the wave, with its peak at 0°.",
                file=CURVES_FILE,
                has_points=True,
                ticks=range(-180, 181, 90),
                guide=lambda degrees: np.cos(np.radians(degrees)),
                rests_on=(Basis.SLOW_EEG, Basis.POLARITY),
                also_needs="slow_waves",
            )

    def detect(self, night: Night, search: EventSearch) -> None:
        eeg = search.eeg
        if eeg.rate < _SLOWEST_RATE:
            search.findings.warnings.add(
                "too_slow_for_spindles",
                f"{eeg.name} is sampled at {eeg.rate:g} Hz, so it has no spindles or coupling. "
                f"They need {_SLOWEST_RATE} Hz.",
            )
            return
        if eeg.ignoring_noise().is_spoiled(self.rules.band_hz):
            return
        spindles = _find_spindles(search, self.rules)
        if len(eeg.faults) > len(eeg.ignoring_noise().faults) and _stand_clear(search, self.rules, spindles):
            search = replace(search, eeg=eeg.ignoring_noise())
        elif eeg.is_spoiled(self.rules.band_hz):
            return
        phases = np.full(len(spindles.start), np.nan)
        if "slow_waves" in night.used and eeg.shows_slow_waves(self.slow_waves.band_hz):
            waves = night.table_of("slow_waves", DETECTIONS)
            phases = _coupling_phases(search, spindles.peak, waves, self.slow_waves.band_hz)
            for kind, rows in _kinds(spindles, self.rules.fast_from_hz).items():
                _add_coupling(search, kind, spindles.start[rows], phases[rows], self.min_events)
        _add_spindles(search, spindles, phases, self.rules.fast_from_hz)
