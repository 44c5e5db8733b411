"""Oximetry: the desaturations and the SpO2 statistics of one night."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from sleepbatch.analyses.measurement import Measurement, NightFindings, mean_of
from sleepbatch.analyses.presentation import Caution, Counts, Level, Summary, Track, which_nights
from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.job.section import Amount, Section
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import setting
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.mask import LeftOut, scored_spans
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import WHOLE_WINDOW, NightStages
from sleepbatch.sleep.stages import EPOCH_S, touched
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import canonical, of_kind

if TYPE_CHECKING:
    from pandas import DataFrame

    from sleepbatch.kernels.desaturations import Desaturations
    from sleepbatch.night.signals import Block, RoleSignal

_SLOWEST_RATE = 0.2
_COARSEST_STEP = 1.02
_HIGHEST_VALID = 100.5
_LARGEST_FRACTION = 1.01
_LOST_SHARE_TO_WARN_OF = 0.1
_LEAST_FOR_A_TOTAL = 0.85
"""A number of minutes, unlike a rate, falls with the time that is lost."""
_MEASURES = (
    Measure("spo2_mean", "Mean SpO2", "%", "The mean of the valid SpO2."),
    Measure("spo2_min", "Lowest SpO2", "%", "The lowest valid SpO2."),
    Measure(
        "t90_pct",
        "T90",
        "%",
        "The time with an SpO2 under 90%, as a share of the time with a valid SpO2.",
        is_headline=True,
    ),
    Measure(
        "t90_min", "T90", "min", "The time with an SpO2 under 90%. It needs a valid SpO2 for 85% of the time."
    ),
    Measure(
        "odi3",
        "ODI 3%",
        "/h",
        "Desaturations of 3 points or more, per hour with a valid SpO2.",
        is_headline=True,
    ),
    Measure("odi4", "ODI 4%", "/h", "Desaturations of 4 points or more, per hour with a valid SpO2."),
    Measure(
        "hypoxic_burden",
        "Area of all desaturations",
        "%·min/h",
        "The summed area of all desaturations, per hour with a valid SpO2. It does not use scored events, "
        "unlike event_hypoxic_burden.",
    ),
)


class OximetryRules(Section):
    channel: list[str] = []
    """Names of the SpO2 channel, best first. By default it is found by its label."""
    whole_points: bool = True
    """Round to whole points, as most oximeters report them. Without it, indices depend on the device."""
    lowest_valid: Annotated[float, Field(gt=0, lt=100)] = 50
    """A lower value, or one over 100, is a dropout."""
    max_step: PositiveFloat = 7
    """A fall of more points than this within a second is a dropout."""
    min_depth: Annotated[float, Field(ge=2, le=3)] = 3
    """The least depth of a desaturation, in points. The desaturation area counts all of them."""
    min_duration_s: Amount = 10
    """The shortest desaturation, from the start of its fall to the end of its recovery."""
    longest_s: PositiveInt = 120
    """The depth counts only this many seconds of a fall, and the area only this many of the recovery."""
    min_minutes: Amount = 10
    """A value that rests on fewer minutes of valid SpO2 is empty."""


def in_percent(block: Block, rules: OximetryRules) -> np.ndarray:
    """The block's samples, with NaN for each that is out of range."""
    values = block.values.astype("f8")
    if np.mean((values > 0.5) & (values <= _LARGEST_FRACTION)) > np.mean((values > 50) & (values <= 100)):
        values *= 100
    # An oximeter's 96 and 92 may be stored as 96.094 and 92.187, which are not 4 points apart.
    values = values.round() if rules.whole_points else values.round(2)
    return np.where((values >= rules.lowest_valid) & (values <= _HIGHEST_VALID), values.clip(max=100), np.nan)


def _seconds_of_stretch(values: np.ndarray, rate: float, count: int) -> np.ndarray:
    """The median of five samples from each second. It is NaN if one of them is."""
    moments = np.arange(count)[:, None] + np.linspace(0.1, 0.9, 5)
    return np.median(np.append(values, np.nan)[(moments * rate).astype(int).clip(max=len(values))], axis=1)


def _each_second(role: RoleSignal, stages: NightStages, rules: OximetryRules) -> np.ndarray:
    """The SpO2 in each second of the window, with NaN in gaps and dropouts."""
    from sleepbatch.kernels.desaturations import without_jumps, without_settling

    seconds = np.full((len(stages.labels), EPOCH_S), np.nan)
    for block in role.blocks(range(stages.first_epoch, stages.stop_epoch)):
        values, bounds = in_percent(block, rules), block.bounds
        parts = [
            _seconds_of_stretch(
                values[bounds[rows.start] : bounds[rows.stop]],
                role.pick.rate,
                EPOCH_S * (rows.stop - rows.start),
            )
            for rows in block.stretches
        ]
        rows = block.epochs[block.inner] - stages.first_epoch
        seconds[rows] = np.concatenate(parts).reshape(-1, EPOCH_S)[block.inner]
    seconds_per_sample = min(max(1 / role.pick.rate, 1), 2)
    return without_settling(without_jumps(seconds.ravel(), rules.max_step * seconds_per_sample))


def clean_spo2(night: Night, signal: RoleSignal, stages: NightStages, rules: OximetryRules) -> np.ndarray:
    """The SpO2 in each second of the window, with NaN in gaps, dropouts and scored artefacts."""
    spo2 = _each_second(signal, stages, rules)
    artifacts = scored_spans(night, LeftOut.ARTIFACT, signal.pick.labels, "spo2")
    spo2[touched(artifacts - EPOCH_S * stages.first_epoch, len(spo2), 1)] = np.nan
    return spo2


def _values(
    spo2: np.ndarray, is_used: np.ndarray, events: Desaturations | None
) -> Iterator[tuple[str, float, str, int | None]]:
    from sleepbatch.kernels.desaturations import ROUNDING

    values = spo2[is_used]
    yield "spo2_mean", mean_of(values), "%", None
    yield "spo2_min", values.min() if len(values) else math.nan, "%", None
    yield "t90_pct", 100 * mean_of(values < 90), "%", None
    yield "t90_min", np.sum(values < 90) / 60, "min", None
    if events is not None:
        is_counted, hours = is_used[events.start], len(values) / 3600 or math.nan
        for points in (3, 4):
            count = int(np.sum(events.depth[is_counted] >= points - ROUNDING))
            yield f"odi{points}", count / hours, "/h", count
        yield "hypoxic_burden", events.area[is_counted].sum() / 60 / hours, "%min/h", int(is_counted.sum())


def _add_desaturations(
    findings: NightFindings, name: str, spo2: np.ndarray, rules: OximetryRules
) -> Desaturations:
    from sleepbatch.kernels.desaturations import find_desaturations

    events = find_desaturations(
        spo2, min_depth=rules.min_depth, min_duration_s=rules.min_duration_s, longest_s=rules.longest_s
    )
    columns = {"depth_pct": events.depth, "nadir_pct": spo2[events.nadir], "area_pct_s": events.area}
    findings.add_detections("desaturation", name, events.start, events.nadir, events.stop, **columns)
    counts = np.bincount(events.start // EPOCH_S, minlength=len(findings.stages.labels))
    findings.add_epoch_curve(name, "desaturations", counts)
    return events


def spo2_choice(rules: OximetryRules, montage: Montage) -> ChannelChoice:
    found = sorted(
        (channel.label for channel in of_kind(montage, "spo2")), key=lambda label: canonical(label) != "spo2"
    )
    names = rules.channel or found
    if pick := best_channel(montage, Channel(prefer=names)):
        return ChannelChoice({OximetryAnalysis.name: pick})
    text = f"It has no calibrated channel {abbreviate(names)}, so it has no oximetry."
    return ChannelChoice(warnings=[Notice("no_oximeter", text)] if names else [])


@dataclass(frozen=True)
class OximetryAnalysis(Measurement):
    name = "oximetry"
    version = 3
    needs = Need.STAGES | Need.MASK
    section = "Breathing"
    always_listed = ("spo2_mean", "t90_pct", "odi3", "odi4", "hypoxic_burden")
    flags = ("oximeter_dropouts", "coarse_oximeter")
    stand_in_column = "oximetry_during"

    rules: OximetryRules = setting("measure.oximetry", OximetryRules)

    def measures(self) -> Sequence[Measure]:
        return _MEASURES

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            f"The SpO2 was {'rounded to whole points, and ' * self.rules.whole_points}taken without "
            "dropouts, the values next to them, and scored artefacts.",
            f"A desaturation was a fall in SpO2 of at least {self.rules.min_depth:g} points from the "
            f"preceding peak that lasted at least {self.rules.min_duration_s:g} s with its recovery. The "
            "desaturation area was the summed area of all desaturations per hour.",
        ]

    def tracks(self) -> Iterator[Track]:
        yield Counts("desaturations")
        yield Level("SpO2 (%)", "spo2_lowest", "spo2_highest", usual=(80, 90, 100))

    def summary(self, groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
        names = [
            name
            for table in groups.values()
            if self.stand_in_column in table
            for name in table.loc[table[self.stand_in_column] == WHOLE_WINDOW, "recording"]
        ]
        if names:
            yield Caution(
                f"There are no sleep stages for {counted(len(names), 'night')}. Their oximetry covers wake "
                "too, which usually lowers the ODI, so it is not pooled with that of staged nights. "
                f"{which_nights(names)}"
            )

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        return spo2_choice(self.rules, montage)

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        stages, name = findings.stages, signal.pick.name
        rules = self.rules
        spo2, events = clean_spo2(night, signal, stages, rules), None
        if abs(signal.channels[0].gain) > _COARSEST_STEP:
            text = (
                f"{name} is stored in steps of over one point, so it has no desaturations. Export it with a "
                "narrower range."
            )
            findings.warnings.add("coarse_oximeter", text)
        elif signal.pick.rate >= _SLOWEST_RATE:
            events = _add_desaturations(findings, name, spo2, rules)
        else:
            findings.warnings.add(
                "too_slow_for_desaturations",
                f"{name} has a value only every {1 / signal.pick.rate:g} s, so it has no desaturations. "
                f"They need one every {1 / _SLOWEST_RATE:g} s.",
            )
        for part, stage, epochs in findings.with_parts(stages.with_sleep_and_whole()):
            is_used = np.repeat(epochs, EPOCH_S) & ~np.isnan(spo2)
            minutes = float(is_used.sum() / 60)
            has_enough = minutes > 0 and minutes >= rules.min_minutes
            is_whole = is_used.sum() >= _LEAST_FOR_A_TOTAL * EPOCH_S * epochs.sum()
            for measure, value, unit, count in _values(spo2, is_used, events):
                is_given = has_enough and (is_whole or unit != "min")
                part.add_value(name, stage, measure, value if is_given else math.nan, unit, minutes, count)
        by_epoch = spo2.reshape(-1, EPOCH_S)
        findings.add_epoch_curve(name, "spo2_lowest", np.fmin.reduce(by_epoch, axis=1))
        findings.add_epoch_curve(name, "spo2_highest", np.fmax.reduce(by_epoch, axis=1))
        if np.isnan(spo2).mean() >= _LOST_SHARE_TO_WARN_OF:
            findings.warnings.add(
                "oximeter_dropouts",
                f"{name} has no valid value for over {_LOST_SHARE_TO_WARN_OF:.0%} of the night. "
                "Its measures rest on the remaining time. Check the probe's signal.",
            )
