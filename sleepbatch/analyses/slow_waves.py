"""Slow waves: their detection, and their measures by stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, Field

from sleepbatch.analyses.eeg import CURVES_FILE, RATE
from sleepbatch.analyses.eeg_events import EegDetector, EventSearch
from sleepbatch.analyses.measurement import span_in_words
from sleepbatch.analyses.presentation import Counts, MeanCurve, Track
from sleepbatch.job.section import Limits, Section, ascending
from sleepbatch.night.analysis import setting
from sleepbatch.night.night import Night
from sleepbatch.sleep.statistics import Basis, Measure, resting_on

_SlowHz = Annotated[float, Field(ge=0.2, le=4.5)]
# The samples before and after the trough that the average wave shows.
_AVERAGE_SPAN = (100, 150)


class SlowWaveRules(Section):
    band_hz: Annotated[tuple[_SlowHz, _SlowHz], AfterValidator(ascending)] = (0.3, 1.5)
    """The band that the EEG is filtered to."""
    negative_s: Limits = (0.3, 1.5)
    """The duration of the negative half-wave."""
    positive_s: Limits = (0.1, 1)
    """The duration of the positive half-wave."""
    trough_uv: Limits = (40, 200)
    """The depth of the trough."""
    peak_uv: Limits = (10, 150)
    """The height of the peak."""
    peak_to_peak_uv: Limits = (75, 350)
    """The distance from the trough to the peak."""


@dataclass(frozen=True)
class SlowWaveAnalysis(EegDetector):
    name = "slow_waves"
    always_listed = ("slow_wave_density",)

    rules: SlowWaveRules = setting("measure.slow_waves", SlowWaveRules)

    def measures(self) -> list[Measure]:
        measures = [
            Measure(
                "slow_wave_density",
                "Slow-wave density",
                "/min",
                "Slow waves per minute of clean EEG.",
                is_headline=True,
            ),
            Measure(
                "slow_wave_duration", "Slow-wave duration", "s", "The mean time of both half-waves together."
            ),
            Measure(
                "slow_wave_trough", "Slow-wave trough", "µV", "The mean lowest value of the filtered waves."
            ),
            Measure(
                "slow_wave_peak_to_peak", "Slow-wave peak-to-peak", "µV", "The mean rise from trough to peak."
            ),
            Measure(
                "slow_wave_slope", "Slow-wave slope", "µV/s", "The mean slope from the trough up to zero."
            ),
        ]
        return resting_on(measures, Basis.SLOW_EEG, Basis.POLARITY, Basis.LEAD)

    def methods(self, channels: Sequence[str]) -> list[str]:
        rules = self.rules
        return [
            *super().methods(channels),
            f"A slow wave ({span_in_words(rules.band_hz)} Hz) had a negative half-wave of "
            f"{span_in_words(rules.negative_s)} s and {span_in_words(rules.trough_uv)} µV, a "
            f"positive one of {span_in_words(rules.positive_s)} s and {span_in_words(rules.peak_uv)} µV, "
            f"and a peak-to-peak amplitude of {span_in_words(rules.peak_to_peak_uv)} µV.",
        ]

    def tracks(self) -> Iterator[Track]:
        yield Counts("slow_waves")

    def figures(self) -> Iterator[MeanCurve]:
        yield MeanCurve(
            "average_slow_wave",
            x="Time from the trough (s)",
            y="EEG (µV)",
            caption="The average slow wave, unfiltered.",
            file=CURVES_FILE,
            rests_on=(Basis.SLOW_EEG, Basis.POLARITY),
        )

    def detect(self, night: Night, search: EventSearch) -> None:
        from sleepbatch.kernels.slow_waves import SlowWaves, find_slow_waves, slow_activity

        if not search.eeg.shows_slow_waves(self.rules.band_hz):
            return
        limits = self.rules.model_dump(exclude={"band_hz"})
        parts = [find_slow_waves(slow_activity(x, self.rules.band_hz), **limits) for _, x in search.stretches]
        waves = search.joined(SlowWaves, parts)
        start, trough, stop = waves.start / RATE, waves.trough / RATE, waves.stop / RATE
        columns = {
            "trough_uv": waves.trough_uv,
            "peak_to_peak_uv": waves.peak_to_peak_uv,
            "slope_uv_s": waves.slope,
        }
        search.findings.add_detections("slow_wave", search.eeg.name, start, trough, stop, **columns)
        search.add_events(
            "slow_wave",
            waves.start,
            duration=(stop - start, "s"),
            trough=(waves.trough_uv, "uV"),
            peak_to_peak=(waves.peak_to_peak_uv, "uV"),
            slope=(waves.slope, "uV/s"),
        )
        search.add_counts("slow_waves", waves.start)
        search.add_average("average_slow_wave", waves.trough, *_AVERAGE_SPAN)
