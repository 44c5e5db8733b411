"""The spectrum of each stage, with its band powers, sigma peak and aperiodic slope."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from sleepbatch.analyses.eeg import CURVES_FILE, RATE, EegMeasurement, WindowEeg, window_rows, window_samples
from sleepbatch.analyses.measurement import NightFindings, minutes_of, span_in_words
from sleepbatch.analyses.presentation import MeanCurve
from sleepbatch.job.section import Limits, Section, ascending
from sleepbatch.night.analysis import setting
from sleepbatch.night.night import Night
from sleepbatch.sleep.night_stages import PART_WORDS
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis, Measure, resting_on
from sleepbatch.store.night_tables import spectra_table
from sleepbatch.store.schemas import MEASURES, SPECTRA
from sleepbatch.text import listed

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

CYCLES_IN_REPORT = 4
_POWER = "uV^2"
_HZ_FOR_SIGMA_PEAK = 21
_STORED_HZ = (0.5, 30)
_PeakHz = Annotated[float, Field(ge=6, le=20)]
_BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 12), "sigma": (12, 16), "beta": (16, 30)}


class SpectrumRules(Section):
    bands: dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], Limits] = {}
    """More bands, or other limits for delta, theta, alpha, sigma and beta."""
    total_hz: Limits = (0.5, 30)
    """Relative power is a share of the power in this band."""
    swa_hz: Limits = (0.5, 4)
    """The band of slow-wave activity."""
    peak_hz: Annotated[tuple[_PeakHz, _PeakHz], AfterValidator(ascending)] = (10, 16)
    """The band in which the sigma peak is sought."""
    slope_hz: Limits = (2, 30)
    """The band in which the aperiodic slope is fitted, without 6–18 Hz."""

    @property
    def all_bands(self) -> dict[str, tuple[float, float]]:
        return {**_BANDS, **self.bands}

    @model_validator(mode="after")
    def _bands_hold_a_frequency(self) -> Self:
        if any(high - low < 0.25 for low, high in (*self.bands.values(), self.total_hz, self.swa_hz)):
            raise ValueError("a band must be at least 0.25 Hz wide")
        if self.slope_hz[0] == 0 or (self.slope_hz[0] > 5 and self.slope_hz[1] < 19):
            raise ValueError("slope_hz must start above 0 Hz, and reach outside 6–18 Hz")
        return self


def _bases(band: tuple[float, float]) -> tuple[Basis, ...]:
    return (Basis.SLOW_EEG,) if band[0] < 1 else ()


def _power(eeg: WindowEeg, density: np.ndarray, band: tuple[float, float]) -> float:
    from sleepbatch.kernels.band_power import band_power

    return band_power(density, band) if band[1] <= eeg.rate / 2 and not eeg.is_spoiled(band) else math.nan


def _values(eeg: WindowEeg, density: np.ndarray, rules: SpectrumRules) -> Iterator[tuple[str, float, str]]:
    from sleepbatch.kernels.band_power import aperiodic_line, band_power, peak_frequency

    # The top of the total holds little power, so only a fault at its low end spoils it.
    low, high = rules.total_hz
    has_total = high <= eeg.rate / 2 and not eeg.is_spoiled((low, min(low + 3.5, high)))
    total = (band_power(density, rules.total_hz) if has_total else 0) or math.nan
    for name, band in rules.all_bands.items():
        power = _power(eeg, density, band)
        yield f"{name}_power", power if eeg.has_unit else math.nan, _POWER
        yield f"{name}_relative_power", power / total, ""
    has_peak, has_slope = (hz <= eeg.rate / 2 for hz in (_HZ_FOR_SIGMA_PEAK, rules.slope_hz[1]))
    has_peak &= not eeg.is_spoiled(rules.peak_hz)
    has_slope &= not any(map(eeg.is_spoiled, [rules.slope_hz, (0.6 * rules.slope_hz[1], rules.slope_hz[1])]))
    yield "sigma_peak", peak_frequency(density, rules.peak_hz) if has_peak else math.nan, "Hz"
    yield "aperiodic_slope", aperiodic_line(density, rules.slope_hz)[0] if has_slope else math.nan, ""


@dataclass(frozen=True)
class SpectrumAnalysis(EegMeasurement):
    name = "spectra"
    version = 4
    tables = (MEASURES, SPECTRA)

    rules: SpectrumRules = setting("measure.spectra", SpectrumRules)
    parts: Sequence[str] = setting("measure.parts")

    @property
    def highest_hz(self) -> float:
        rules = self.rules
        return max(high for _, high in (*rules.all_bands.values(), rules.total_hz, rules.slope_hz))

    def trends(self) -> list[Measure]:
        return [
            Measure(
                f"swa_change_per_{word}",
                f"Change of slow-wave activity per {word}",
                "dB",
                f"The least-squares slope of swa in dB, from one {word} of the night to the next. Each "
                "counts by its minutes of clean EEG.",
                is_tested=False,
                rests_on=(*_bases(self.rules.swa_hz), Basis.LEAD),
            )
            for kind, word in PART_WORDS.items()
            if kind in self.parts
        ]

    def measures(self) -> list[Measure]:
        rules, measures = self.rules, []
        total, peak, slope, swa = map(
            span_in_words, (rules.total_hz, rules.peak_hz, rules.slope_hz, rules.swa_hz)
        )
        for name, band in rules.all_bands.items():
            words, power = name.replace("_", " "), f"The power at {span_in_words(band)} Hz"
            measures += [
                Measure(
                    f"{name}_power", f"{words.capitalize()} power", "µV²", f"{power}.", rests_on=_bases(band)
                ),
                Measure(
                    f"{name}_relative_power",
                    f"Relative {words} power",
                    "",
                    f"{power}, as a fraction of that at {total} Hz.",
                    rests_on=_bases(rules.total_hz),
                ),
            ]
        measures += [
            Measure(
                "sigma_peak",
                "Sigma peak",
                "Hz",
                f"The frequency of the spectrum's highest peak at {peak} Hz. One under 11 Hz counts only if "
                "there is no other.",
            ),
            Measure(
                "aperiodic_slope",
                "Aperiodic slope",
                "",
                f"The slope of log power on log frequency at {slope} Hz, without 6–18 Hz.",
            ),
        ]
        for cycle in range(1, CYCLES_IN_REPORT + 1):
            definition = f"The power at {swa} Hz in the NREM period of sleep cycle {cycle}."
            measures.append(
                Measure(
                    f"swa_cycle{cycle}",
                    f"Slow-wave activity, cycle {cycle}",
                    "µV²",
                    definition,
                    rests_on=_bases(rules.swa_hz),
                )
            )
        if self.parts:
            # By default it equals delta power, which is tested.
            measures.append(
                Measure(
                    "swa",
                    "Slow-wave activity",
                    "µV²",
                    f"The power at {swa} Hz.",
                    is_tested=False,
                    rests_on=_bases(rules.swa_hz),
                    is_headline=True,
                )
            )
        return [*resting_on(measures, Basis.LEAD), *self.trends()]

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            *super().methods(channels),
            "Spectra were estimated by Welch's method, with Hann windows of 4 s, and averaged over the "
            "clean epochs of each stage.",
        ]

    def methods_of(self, measured: Collection[str]) -> Iterator[str]:
        rules = self.rules
        bands = [
            f"{name.replace('_', ' ')} ({span_in_words(band)} Hz)"
            for name, band in rules.all_bands.items()
            if f"{name}_power" in measured or f"{name}_relative_power" in measured
        ]
        if bands:
            yield f"Power was integrated over {listed(bands)}."
        if any(f"{name}_relative_power" in measured for name in rules.all_bands):
            yield f"Relative power was a band's share of the power at {span_in_words(rules.total_hz)} Hz."
        if "swa" in measured or "swa_cycle1" in measured:
            yield f"Slow-wave activity was the power at {span_in_words(rules.swa_hz)} Hz."
        if "sigma_peak" in measured:
            yield f"The sigma peak was sought at {span_in_words(rules.peak_hz)} Hz."
        if "aperiodic_slope" in measured:
            yield (
                "The aperiodic slope was that of log power on log frequency at "
                f"{span_in_words(rules.slope_hz)} Hz, without 6–18 Hz."
            )

    def figures(self) -> Iterator[MeanCurve]:
        yield MeanCurve(
            "slow_wave_activity",
            x="Sleep cycle",
            y="Slow-wave activity (µV²)",
            caption="Slow-wave activity by sleep cycle.",
            file=CURVES_FILE,
            columns={cycle: f"swa_cycle{cycle}" for cycle in range(1, CYCLES_IN_REPORT + 1)},
            has_points=True,
        )

    def measure_eeg(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        from sleepbatch.kernels.screening import bridged

        rules, stages = self.rules, findings.stages
        top_hz = max(self.highest_hz, rules.swa_hz[1], _STORED_HZ[1])
        densities = bridged(
            self._densities(night, signal, top_hz), self.screened(night, signal).facts.hum_lines
        )
        eeg = self.window_eeg(night, signal, findings, densities)

        groups, in_stages = stages.by_stage(), stages.among(self.stages)
        self._add_spectra(findings, eeg)
        if in_stages is not None:
            groups |= self.pooled(night, signal, in_stages)
        for part, stage, in_stage in findings.with_parts(groups):
            epochs = in_stage & eeg.is_clean
            for measure, value, unit in _values(eeg, self._mean_density(eeg, epochs), rules):
                part.add_value(eeg.name, stage, measure, value, unit, minutes_of(epochs))
        if in_stages is not None and eeg.has_unit:
            self._add_cycles(findings, eeg, in_stages)
        if self.parts and in_stages is not None and self.main_stage in groups:
            self._add_course(findings, eeg, in_stages)
        if self.highest_hz > eeg.rate / 2:
            findings.warnings.add(
                "too_slow_for_spectra",
                f"{eeg.name} is sampled at {eeg.rate:g} Hz, so the measures that need frequencies over "
                f"{eeg.rate / 2:g} Hz are empty. To get relative power and the aperiodic slope, lower "
                "measure.spectra.total_hz and measure.spectra.slope_hz.",
            )

    def _densities(self, night: Night, signal: RoleSignal, top_hz: float) -> np.ndarray:
        from sleepbatch.kernels.band_power import epoch_densities

        stages, rate, screened = (
            night.staging.window,
            round(signal.rate),
            self.screened(night, signal),
        )
        if rate == RATE:
            return epoch_densities(screened.corrected(window_samples(night, signal)[0], rate), rate, top_hz)
        if screened.beats:
            samples, _ = window_rows(
                signal, stages, rate * EPOCH_S, lambda block: block.at(rate)[block.inner]
            )
            return epoch_densities(screened.corrected(samples, rate), rate, top_hz)
        width = epoch_densities(np.zeros((0, rate * EPOCH_S)), rate, top_hz).shape[1]
        return window_rows(
            signal, stages, width, lambda block: epoch_densities(block.at(rate)[block.inner], rate, top_hz)
        )[0]

    def _mean_density(self, eeg: WindowEeg, epochs: np.ndarray) -> np.ndarray:
        """It is NaN throughout if it would rest on too few minutes."""
        if not epochs.any() or minutes_of(epochs) < self.min_minutes:
            return np.full(eeg.rows.shape[1], np.nan)
        return eeg.rows[epochs].mean(axis=0, dtype="f8")

    def _add_spectra(self, findings: NightFindings, eeg: WindowEeg) -> None:
        from sleepbatch.kernels.band_power import frequencies

        hz = frequencies(eeg.rows)
        is_stored, spectra = (hz >= _STORED_HZ[0]) & (hz <= _STORED_HZ[1]) & (hz < eeg.rate / 2), {}
        # A spectrum shows a noise floor as what it is.
        is_stored &= [not eeg.ignoring_noise().is_spoiled((centre, centre)) for centre in hz]
        for stage, in_stage in findings.stages.by_stage().items():
            density = self._mean_density(eeg, in_stage & eeg.is_clean)[is_stored]
            if len(density) and not np.isnan(density).any():
                spectra[stage] = 10 * np.log10(np.maximum(density, 1e-30))
        if spectra:
            findings.spectra.append(spectra_table(hz[is_stored], spectra, eeg.name, has_unit=eeg.has_unit))

    def _add_cycles(self, findings: NightFindings, eeg: WindowEeg, in_stages: np.ndarray) -> None:
        for number, period in enumerate(findings.stages.nrem_periods(), 1):
            epochs = np.zeros(len(in_stages), bool)
            epochs[period] = (in_stages & eeg.is_clean)[period]
            power = _power(eeg, self._mean_density(eeg, epochs), self.rules.swa_hz)
            findings.add_value(
                eeg.name, self.main_stage, f"swa_cycle{number}", power, _POWER, minutes_of(epochs)
            )

    def _add_course(self, findings: NightFindings, eeg: WindowEeg, in_stages: np.ndarray) -> None:
        """The slope is of ratios, so it needs no unit."""
        course = {}
        for part, stage, epochs in findings.with_parts({self.main_stage: in_stages & eeg.is_clean}):
            power = _power(eeg, self._mean_density(eeg, epochs), self.rules.swa_hz)
            part.add_value(
                eeg.name, stage, "swa", power if eeg.has_unit else math.nan, _POWER, minutes_of(epochs)
            )
            if part.part and power > 0:
                course[part.part] = 10 * math.log10(power), minutes_of(epochs)
        for trend in self.trends():
            word = trend.name.rpartition("_")[2]
            rows = [
                (int(name.removeprefix(word)), *own) for name, own in course.items() if name.startswith(word)
            ]
            numbers, decibels, minutes = np.reshape(rows, (-1, 3)).T
            slope = np.polyfit(numbers, decibels, 1, w=np.sqrt(minutes))[0] if len(rows) > 1 else math.nan
            findings.add_value(eeg.name, self.main_stage, trend.name, slope, trend.unit, minutes.sum())
