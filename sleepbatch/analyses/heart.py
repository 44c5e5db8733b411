"""The heart: each beat of the ECG, and the heart rate and its variability by stage."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pydantic import Field

from sleepbatch.analyses.measurement import Measurement, NightFindings, mean_of
from sleepbatch.analyses.presentation import Level, Track
from sleepbatch.errors import Notice, PassingFailure, abbreviate
from sleepbatch.job.section import Amount, Section
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output, for_choice, setting
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.heartbeats import SLOWEST_ECG, beats_of
from sleepbatch.night.mask import LeftOut, scored_spans
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.stages import EPOCH_S, runs, touched
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import Pick, kind_of, of_kind
from sleepbatch.store.schemas import BEATS, CURVES, MEASURES

if TYPE_CHECKING:
    from sleepbatch.kernels.ecg import Beats
    from sleepbatch.night.signals import RoleSignal

_PULSE_LIMITS = (25, 250)
_LARGEST_PULSE_SPREAD = 0.2
_LOST_SHARE_TO_WARN_OF = 0.2
_MOST_LEADS = 3
# A spare channel is used only if it shows the heart for this many times as long.
_GAIN_OF_A_SPARE = 1.5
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
    leads = [channel for channel in of_kind(montage, "ecg") if channel.rate >= SLOWEST_ECG]
    return [channel.label for channel in (*leads, *of_kind(montage, "pulse"))]


def _is_pulse(pick: Pick) -> bool:
    return pick.rate < SLOWEST_ECG or kind_of(pick.name) == "pulse"


def _choice(rules: HeartRules, montage: Montage) -> ChannelChoice:
    names = rules.channel or _usual_names(montage)
    found = (best_channel(montage, Channel(prefer=names[first:])) for first in range(len(names)))
    if picks := list(dict.fromkeys(filter(None, found))):
        # The others stand in if the first is an ECG that turns out to be dead.
        leads, pulses = (
            list(takewhile(lambda pick: not _is_pulse(pick), picks)),
            list(filter(_is_pulse, picks)),
        )
        first, *spares = [*leads[:_MOST_LEADS], *pulses[:1]]
        return ChannelChoice(
            {HeartAnalysis.name: first} | {f"spare {n}": own for n, own in enumerate(spares, 1)}
        )
    text = f"It has no calibrated channel {abbreviate(names)}, so it has no heart rate."
    return ChannelChoice(warnings=[Notice("no_heart_channel", text)] if names else [])


@dataclass(frozen=True)
class BeatAnalysis(Analysis):
    """It needs no stages, so it runs before a stager, and not again when the stages are corrected."""

    name = "beats"
    step = "measure"
    needs = Need.MASK
    tables = (BEATS,)

    rules: HeartRules = for_choice("measure.heart", HeartRules)

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        chosen = _choice(self.rules, montage).channels
        return ChannelChoice({name: own for name, own in chosen.items() if not _is_pulse(own)})

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.whole and choice.channels)

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        from sleepbatch.kernels.ecg import normal_beats

        best, covered_s, seconds = None, -math.inf, EPOCH_S * len(night.conversion.whole_epochs)
        for signal in signals.values():
            if _GAIN_OF_A_SPARE * covered_s < seconds:
                beats = _beats_outside_artifacts(night, signal)
                if (own_s := _seconds_with_beats(beats)) > _GAIN_OF_A_SPARE * covered_s:
                    best, covered_s = (signal, beats), own_s
        assert best is not None
        signal, beats = best
        columns = [night.conversion.offset_s + beats.times, normal_beats(beats)[0], beats.has_usual_shape]
        facts = {"channels": {HeartAnalysis.name: signal.pick.labels}}
        return Output({BEATS.name: pa.table(columns, schema=BEATS.schema())}, facts=facts)


def _beats_outside_artifacts(night: Night, signal: RoleSignal) -> Beats:
    beats, seconds = beats_of(night, signal), EPOCH_S * night.conversion.epoch_count
    is_artifact = touched(scored_spans(night, LeftOut.ARTIFACT, signal.pick.labels, "ecg"), seconds, 1)
    return beats._replace(has_usual_shape=beats.has_usual_shape & ~is_artifact[beats.times.astype(int)])


def _seconds_with_beats(beats: Beats) -> float:
    from sleepbatch.kernels.ecg import plausible_intervals

    return float(np.diff(beats.times, prepend=-np.inf)[plausible_intervals(beats)].sum())


def _beats_in_window(night: Night, findings: NightFindings) -> Beats:
    """Their times count from the start of the window."""
    from sleepbatch.kernels.ecg import Beats

    if BeatAnalysis.name not in night.used:
        raise PassingFailure(f"{night.recording}: its heartbeats could not be found. See sleepbatch status.")
    table = night.table_of(BeatAnalysis.name, BEATS)
    times = table["onset_s"].to_numpy() - findings.origin_s
    is_inside = (times >= 0) & (times < EPOCH_S * len(findings.stages.labels))
    return Beats(times[is_inside], table["usual_shape"].to_numpy()[is_inside])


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
    version = 2
    needs = Need.STAGES | Need.MASK
    tables = (MEASURES, CURVES)
    always_listed = ("heart_rate", "sdnn", "rmssd")
    flags = ("irregular_rhythm", "beats_left_out")
    stand_in_column = "heart_during"
    without_input = "no ECG or pulse channel"

    rules: HeartRules = setting("measure.heart", HeartRules)

    @property
    def uses(self) -> Sequence[str]:
        return [BeatAnalysis.name]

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
        return _choice(self.rules, montage)

    def _add(
        self, findings: NightFindings, where: tuple[str, str], measure: Measure, value: float, minutes: float
    ) -> None:
        has_enough = minutes > 0 and minutes >= self.rules.min_minutes
        findings.add_value(*where, measure.name, value if has_enough else math.nan, measure.unit, minutes)
        if not has_enough and where[1] == _stage_in_report(findings):
            findings.explain("too little clean signal for some measures")

    def _working_signal(self, night: Night, signals: ChosenSignals) -> RoleSignal:
        """The lead whose beats were kept. If it shows few of them, a pulse channel says more."""
        found, last = night.used.get(BeatAnalysis.name), list(signals.values())[-1]
        labels = tuple(found.channels.get(self.name, ())) if found else ()
        lead = next((own for own in signals.values() if own.pick.labels == labels), signals[self.name])
        if lead is last or not _is_pulse(last.pick):
            return lead
        findings = NightFindings.of(night)
        window = range(findings.stages.first_epoch, findings.stages.stop_epoch)
        lead_s = _GAIN_OF_A_SPARE * _seconds_with_beats(_beats_in_window(night, findings))
        is_dead = lead_s < _LOST_SHARE_TO_WARN_OF * EPOCH_S * len(window)
        return (
            last if is_dead and EPOCH_S * np.isfinite(_pulse_by_epoch(last, window)).sum() > lead_s else lead
        )

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings, signal = (
            NightFindings.of(night),
            self._working_signal(night, signals),
        )
        if signal is not signals[self.name]:
            findings.explain(
                f"{signals[self.name].pick.name} shows too few beats, so {signal.pick.name} was used"
            )
        if len(findings.stages.labels):
            self.measure(night, signal, findings)
        output = findings.output()
        return replace(output, facts={**output.facts, "channels": {self.name: signal.pick.labels}})

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        if _stage_in_report(findings) != SLEEP:
            findings.explain("no sleep stages, so wake is included")
        window = range(findings.stages.first_epoch, findings.stages.stop_epoch)
        if _is_pulse(signal.pick):
            rates = _pulse_by_epoch(signal, window)
            artifacts = scored_spans(night, LeftOut.ARTIFACT, signal.pick.labels, "ecg")
            rates[touched(artifacts - EPOCH_S * window.start, len(window), EPOCH_S)] = np.nan
            findings.explain("a pulse channel gives no variability")
            for part, stage, epochs in findings.with_parts(findings.stages.with_sleep_and_whole()):
                values = rates[epochs & ~np.isnan(rates)]
                minutes = len(values) * EPOCH_S / 60
                self._add(part, (signal.pick.name, stage), _MEASURES[0], mean_of(values), minutes)
        else:
            rates = self.measure_beats(_beats_in_window(night, findings), signal.pick.name, findings)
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
        for part, stage, epochs in findings.with_parts(groups):
            where, minutes = (channel, stage), seconds[epochs].sum() / 60
            self._add(part, where, _MEASURES[0], used[epochs].sum() / (minutes or math.nan), minutes)
            lost = 1 - normal[epochs].sum() / (found[epochs].sum() or math.nan)
            part.add_value(*where, _MEASURES[-1].name, 100 * lost, "%", epochs.sum() * EPOCH_S / 60)
            starts = [start for start in _window_starts(epochs, WINDOW_S) if not is_irregular(start)]
            for measure in () if is_withheld else _VARIABILITY:
                values = [row[measure.name] for row in map(variability, starts) if measure.name in row]
                self._add(part, where, measure, mean_of(np.array(values)), len(values) * WINDOW_S / 60)
        if irregular:
            effect = "it has no variability" if is_withheld else "its variability rests on the rest"
            findings.warnings.add(
                "irregular_rhythm",
                f"{channel} shows an irregular rhythm for {len(irregular) * WINDOW_S // 60} minutes, so "
                f"{effect}. Look at the ECG: it may be fibrillation, frequent extra beats or noise.",
            )
        elif seconds.sum() < (1 - _LOST_SHARE_TO_WARN_OF) * EPOCH_S * count:
            findings.warnings.add(
                "beats_left_out",
                f"{channel} has no normal beats for over {_LOST_SHARE_TO_WARN_OF:.0%} of the night. Its "
                "measures rest on the remaining time. Look at the ECG, or choose another lead in "
                "measure.heart.channel.",
            )
        return 60 * used / np.where(seconds > EPOCH_S / 3, seconds, np.nan)
