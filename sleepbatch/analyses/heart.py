"""The heart: each beat of the ECG, and the heart rate and its variability by stage."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pydantic import Field

from sleepbatch.analyses.measurement import Measurement, NightFindings, mean_of
from sleepbatch.analyses.presentation import Level, Track
from sleepbatch.errors import Notice, abbreviate
from sleepbatch.job.section import Amount, Section
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import setting
from sleepbatch.night.channels import ChannelChoice, ChosenChannel, Montage, best_channel
from sleepbatch.night.mask import LeftOut, scored_spans, touched
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.stages import EPOCH_S, runs
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import kind_of, of_kind
from sleepbatch.store.schemas import BEATS, CURVES, MEASURES

if TYPE_CHECKING:
    from sleepbatch.kernels.ecg import Beats
    from sleepbatch.night.signals import RoleSignal

# Some exports write 100 Hz as 99.99.
_SLOWEST_ECG = 99
_PULSE_LIMITS = (25, 250)
_LARGEST_PULSE_SPREAD = 0.2
_LOST_SHARE_TO_WARN_OF = 0.2
# Fibrillation has calmer stretches, which would pass for a sinus rhythm with a large variability.
_MOST_IRREGULAR_SHARE = 0.5
_IN_WINDOWS = "The mean over clean windows of five minutes."
_VARIABILITY = (
    Measure("sdnn", "SDNN index", "ms", f"The SD of the intervals between normal beats. {_IN_WINDOWS}"),
    Measure("rmssd", "RMSSD", "ms", f"The root mean square of their successive changes. {_IN_WINDOWS}"),
    Measure("pnn50", "pNN50", "%", f"The share of those changes that exceed 50 ms. {_IN_WINDOWS}"),
    Measure("lf_power", "LF power", "ms²", f"The intervals' power at 0.04–0.15 Hz. {_IN_WINDOWS}"),
    Measure("hf_power", "HF power", "ms²", f"The intervals' power at 0.15–0.4 Hz. {_IN_WINDOWS}"),
)
_MEASURES = (
    Measure("heart_rate", "Heart rate", "/min", "The mean rate of the normal beats, or of a pulse channel."),
    *_VARIABILITY,
    Measure(
        "beats_left_out_pct",
        "Beats left out",
        "%",
        "The share of the intervals that an ectopic, missed or false beat has spoiled.",
        is_tested=False,
    ),
)


class HeartRules(Section):
    channel: list[str] = Field([])
    """Names of the ECG or the pulse channel, best first. By default it is found by its label."""
    min_minutes: Amount = 5
    """A value that rests on fewer minutes is empty."""


def _usual_names(montage: Montage) -> list[str]:
    leads = [channel for channel in of_kind(montage, "ecg") if channel.rate >= _SLOWEST_ECG]
    return [channel.label for channel in (*leads, *of_kind(montage, "pulse"))]


def _is_pulse(signal: RoleSignal) -> bool:
    return signal.pick.rate < _SLOWEST_ECG or kind_of(signal.pick.name) == "pulse"


def _beats(signal: RoleSignal, window: range) -> Beats:
    """Their times count from the start of the window."""
    from sleepbatch.kernels.ecg import Beats, find_beats

    parts = [Beats(np.zeros(0), np.zeros(0, bool))]
    for block in signal.blocks(window):
        first, last = block.epochs[block.inner][[0, -1]] - window.start
        for rows in block.stretches:
            samples = block.values[block.bounds[rows.start] : block.bounds[rows.stop]]
            times, has_usual_shape = find_beats(samples, signal.pick.rate)
            times += EPOCH_S * (block.epochs[rows.start] - window.start)
            is_inner = (times >= EPOCH_S * first) & (times < EPOCH_S * (last + 1))
            parts.append(Beats(times[is_inner], has_usual_shape[is_inner]))
    return Beats(*map(np.concatenate, zip(*parts, strict=True)))


def _pulse_by_epoch(signal: RoleSignal, window: range) -> np.ndarray:
    """NaN where most values are no heart rate, or swing as a pulse wave does."""
    rates = np.full(len(window), np.nan)
    for block in signal.blocks(window):
        values = block.by_epoch(block.values)[block.inner]
        is_valid = (values >= _PULSE_LIMITS[0]) & (values <= _PULSE_LIMITS[1])
        valid = np.ma.masked_array(values, ~is_valid)
        means, spreads = valid.mean(axis=1).filled(np.nan), valid.std(axis=1).filled(np.nan)
        is_rate = (is_valid.mean(axis=1) > 0.5) & (spreads < _LARGEST_PULSE_SPREAD * means)
        rates[block.epochs[block.inner] - window.start] = np.where(is_rate, means, np.nan)
    return rates


def _stage_in_report(findings: NightFindings) -> str:
    return SLEEP if SLEEP in findings.stages.with_sleep_and_whole() else WHOLE_WINDOW


def _window_starts(epochs: np.ndarray, window_s: int) -> Iterator[int]:
    for start, stop in zip(*runs(epochs), strict=True):
        if epochs[start]:
            yield from range(EPOCH_S * start, EPOCH_S * stop - window_s + 1, window_s)


@dataclass(frozen=True)
class HeartAnalysis(Measurement):
    name = "heart"
    needs = Need.STAGES | Need.MASK
    tables = (MEASURES, CURVES, BEATS)
    always_listed = ("heart_rate", "sdnn", "rmssd")
    flags = ("irregular_rhythm", "beats_left_out")
    stand_in_column = "heart_during"
    without_input = "no ECG or pulse channel"

    rules: HeartRules = setting("measure.heart", HeartRules)

    def measures(self) -> Sequence[Measure]:
        return _MEASURES

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "Where a night had an ECG, heartbeats were detected from its energy at 8–20 Hz. Beats that were "
            "premature, or unlike their neighbours in shape, were left out, and so were the intervals of "
            "missed beats. Heart-rate variability was the mean over windows of five minutes, and was not "
            "computed in an irregular rhythm. A pulse channel gave only the heart rate."
        ]

    def tracks(self) -> Iterator[Track]:
        yield Level("Heart rate (/min)", "heart_rate")

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        names = self.rules.channel or _usual_names(montage)
        if pick := best_channel(montage, Channel(prefer=names)):
            return ChannelChoice({self.name: ChosenChannel(Channel(), pick)})
        text = f"It has no calibrated channel {abbreviate(names)}, so it has no heart rate."
        return ChannelChoice(warnings=[Notice("no_heart_channel", text)] if names else [])

    def _add(
        self, findings: NightFindings, where: tuple[str, str], measure: Measure, value: float, minutes: float
    ) -> None:
        has_enough = minutes > 0 and minutes >= self.rules.min_minutes
        findings.add_value(*where, measure.name, value if has_enough else math.nan, measure.unit, minutes)
        if not has_enough and where[1] == _stage_in_report(findings):
            findings.explain("too little clean signal for some measures")

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        if _stage_in_report(findings) != SLEEP:
            findings.explain("no sleep stages, so wake is included")
        window = range(findings.stages.first_epoch, findings.stages.stop_epoch)
        artifacts = scored_spans(night, LeftOut.ARTIFACT, signal.pick.labels, "ecg") - EPOCH_S * window.start
        if _is_pulse(signal):
            rates = _pulse_by_epoch(signal, window)
            rates[touched(artifacts, len(window), EPOCH_S)] = np.nan
            findings.explain("a pulse channel gives no variability")
            for stage, epochs in findings.stages.with_sleep_and_whole().items():
                values = rates[epochs & ~np.isnan(rates)]
                minutes = len(values) * EPOCH_S / 60
                self._add(findings, (signal.pick.name, stage), _MEASURES[0], mean_of(values), minutes)
        else:
            beats = _beats(signal, window)
            beats.has_usual_shape[touched(artifacts, EPOCH_S * len(window), 1)[beats.times.astype(int)]] = (
                False
            )
            rates = self.measure_beats(beats, signal.pick.name, findings)
        findings.add_epoch_curve(signal.pick.name, "heart_rate", rates)

    def measure_beats(self, beats: Beats, channel: str, findings: NightFindings) -> np.ndarray:
        """Return the heart rate of each epoch."""
        from sleepbatch.kernels.heart_variability import WINDOW_S, Tachogram

        count, groups = len(findings.stages.labels), findings.stages.with_sleep_and_whole()
        series, epoch_of = Tachogram(beats, EPOCH_S * count), (beats.times // EPOCH_S).astype(int)
        is_irregular, variability = cache(series.is_irregular), cache(series.variability)
        all_starts = list(_window_starts(groups[WHOLE_WINDOW], WINDOW_S))
        irregular = [start for start in all_starts if is_irregular(start)]
        judged = sum(is_irregular(start) or bool(variability(start)) for start in all_starts)
        is_withheld = len(irregular) > _MOST_IRREGULAR_SHARE * judged
        # In an irregular rhythm no beat is out of time, and all count towards the rate.
        gives_rate = np.where(
            np.isin(beats.times // WINDOW_S * WINDOW_S, irregular), series.is_plausible, series.is_normal
        )
        used, seconds, normal, found = (
            np.bincount(epoch_of, weights, count)
            for weights in (gives_rate, gives_rate * series.intervals, series.is_normal, None)
        )
        if is_withheld:
            findings.explain("an irregular rhythm gives no variability")
        for stage, epochs in groups.items():
            where, minutes = (channel, stage), seconds[epochs].sum() / 60
            self._add(findings, where, _MEASURES[0], used[epochs].sum() / (minutes or math.nan), minutes)
            lost = 1 - normal[epochs].sum() / (found[epochs].sum() or math.nan)
            findings.add_value(*where, _MEASURES[-1].name, 100 * lost, "%", epochs.sum() * EPOCH_S / 60)
            starts = [start for start in _window_starts(epochs, WINDOW_S) if not is_irregular(start)]
            for measure in () if is_withheld else _VARIABILITY:
                values = [row[measure.name] for row in map(variability, starts) if measure.name in row]
                self._add(findings, where, measure, mean_of(np.array(values)), len(values) * WINDOW_S / 60)
        if irregular:
            effect = "it has no variability" if is_withheld else "its variability rests on the rest"
            findings.warn(
                "irregular_rhythm",
                f"{channel} shows an irregular rhythm for {len(irregular) * WINDOW_S // 60} minutes, so "
                f"{effect}. Look at the ECG: it may be fibrillation, frequent extra beats or noise.",
            )
        elif seconds.sum() < (1 - _LOST_SHARE_TO_WARN_OF) * EPOCH_S * count:
            findings.warn(
                "beats_left_out",
                f"{channel} has no normal beats for over {_LOST_SHARE_TO_WARN_OF:.0%} of the night. Its "
                "measures rest on the remaining time. Look at the ECG, or choose another lead in "
                "measure.heart.channel.",
            )
        columns = [(findings.origin_s + beats.times).round(4), series.is_normal_beat]
        findings.further_tables[BEATS.name] = pa.table(columns, schema=BEATS.schema())
        return 60 * used / np.where(seconds > EPOCH_S / 3, seconds, np.nan)
