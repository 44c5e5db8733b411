"""Rapid eye movements in REM sleep, from the left and the right EOG."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.eeg import EPOCH_SAMPLES, RATE, window_samples
from sleepbatch.analyses.measurement import Measurement, NightFindings, mean_of, minutes_of
from sleepbatch.analyses.presentation import Counts, MeanCurve, Track
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import ChosenSignals, Output, for_choice, setting
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.mask import LeftOut, epoch_mask
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.stages import runs
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import Pick, canonical, of_kind

if TYPE_CHECKING:
    from sleepbatch.kernels.eye_movements import EyeMovements

_SIDES = {"E1": r"e1|leog|eog-?[l1]|l", "E2": r"e2|reog|eog-?[r2]|r"}
"""How the canonical label of the left and of the right EOG starts."""
_SLOWEST_RATE, _FEWEST_TO_JUDGE, _AVERAGE_SAMPLES = 20, 10, RATE
_MEASURES = (
    Measure(
        "eye_movement_density",
        "Eye movement density",
        "/min",
        "Rapid eye movements per minute of REM sleep with two clean EOGs.",
    ),
    Measure(
        "eye_movement_amplitude",
        "Eye movement amplitude",
        "µV",
        "Their mean size: the geometric mean of the two EOGs' deflections.",
    ),
)


def _eog_of(montage: Montage, side: str) -> Pick | None:
    """A horizontal and a vertical EOG are no pair, so the label must name its side."""
    labels = [
        own.label for own in of_kind(montage, "eog") if re.match(rf"({_SIDES[side]})\b", canonical(own.label))
    ]
    return best_channel(montage, Channel(prefer=[f"{side}-M2", *labels]))


def _in_rem(opposed: np.ndarray, is_rem: np.ndarray) -> EyeMovements:
    from sleepbatch.kernels.eye_movements import EyeMovements, find_eye_movements

    found = find_eye_movements(opposed)
    return EyeMovements(*(column[is_rem[found.start // EPOCH_SAMPLES]] for column in found))


@dataclass(frozen=True)
class EyeMovementAnalysis(Measurement):
    name = "eye_movements"
    needs = Need.STAGES | Need.CLEAN_EPOCHS | Need.MASK
    main_stage = "R"
    introduction = "These measures come from the epochs of REM sleep in which both EOGs are clean."
    without_input = "no left and right EOG"

    roles: Mapping[str, Channel] = for_choice("channels")
    min_minutes: float = setting("measure.min_minutes")

    def measures(self) -> Sequence[Measure]:
        return _MEASURES

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "A rapid eye movement was a deflection of the left and the right EOG (0.5–5 Hz) in opposite "
            "directions, of 0.3–1.2 s and with a geometric mean of 50–325 µV. They were counted in the "
            "clean epochs of REM sleep."
        ]

    def tracks(self) -> Iterator[Track]:
        yield Counts("eye_movements")

    def figures(self) -> Iterator[MeanCurve]:
        yield MeanCurve(
            "average_eye_movement",
            x="Time from the peak (s)",
            y="Half the difference of the EOGs (µV)",
            caption="The average rapid eye movement, unfiltered, and turned so that its peak is positive.",
            file="eye_movement_curves.csv",
        )

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        left, right = (_eog_of(montage, side) for side in _SIDES)
        if not (left and right) or min(left.rate, right.rate) < _SLOWEST_RATE:
            return ChannelChoice()
        units = (role.unit for role in self.roles.values() if role.kind == "eog" and role.unit)
        wanted = Channel(kind="eog", unit=next(units, None))
        return ChannelChoice(
            {self.name: replace(left, wanted=wanted), "right EOG": replace(right, wanted=wanted)}
        )

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings = NightFindings.of(night)
        if (is_rem := findings.stages.among(["R"])) is None or not is_rem.any():
            findings.explain("no REM sleep" if is_rem is not None else "the stages do not tell REM from NREM")
        else:
            self._measure(night, signals, is_rem, findings)
        return findings.output()

    def _measure(
        self, night: Night, signals: ChosenSignals, is_rem: np.ndarray, findings: NightFindings
    ) -> None:
        from sleepbatch.kernels.eye_movements import opposition

        window, name = (
            slice(findings.stages.first_epoch, findings.stages.stop_epoch),
            signals[self.name].pick.name,
        )
        is_clean = np.all(
            [epoch_mask(night, own)[window] == LeftOut.CLEAN for own in signals.values()], axis=0
        )
        (left, _), (right, _) = read = [window_samples(night, own) for own in signals.values()]
        for signal, (_, spread) in zip(signals.values(), read, strict=True):
            if problem := signal.unit_problem(spread[is_clean]):
                findings.explain(f"{problem}, so set channels.eog.unit")
                return
        opposed, is_rem = np.zeros(left.shape, "f4"), is_rem & is_clean
        for start, stop in zip(*runs(is_clean), strict=True):
            if is_rem[start:stop].any():
                both = left[start:stop].ravel(), right[start:stop].ravel()
                opposed[start:stop] = opposition(*both).reshape(stop - start, -1)
        found, together = (_in_rem(sign * opposed.ravel(), is_rem) for sign in (1, -1))
        if len(together.peak) > max(2 * len(found.peak), _FEWEST_TO_JUDGE):
            findings.explain("the two EOGs swing together, so one may be reversed, or they are no pair")
            return

        for part, stage, epochs in findings.with_parts({self.main_stage: is_rem}):
            amplitudes, minutes = found.amplitude[epochs[found.start // EPOCH_SAMPLES]], minutes_of(epochs)
            values = len(amplitudes) / (minutes or math.nan), mean_of(amplitudes)
            for measure, value, unit in zip(_MEASURES, values, ("/min", "uV"), strict=True):
                given = value if minutes >= self.min_minutes else math.nan
                part.add_value(name, stage, measure.name, given, unit, minutes, len(amplitudes))
        if not (has_enough := is_rem.any() and minutes_of(is_rem) >= self.min_minutes):
            findings.explain("too little REM sleep with two clean EOGs")
        times = (samples / RATE for samples in found[:3])
        findings.add_detections("eye_movement", name, *times, amplitude_uv=found.amplitude)
        findings.add_epoch_curve(
            name, "eye_movements", np.bincount(found.start // EPOCH_SAMPLES, minlength=len(is_rem))
        )
        if has_enough and len(found.peak):
            places = found.peak[:, None] + np.arange(-_AVERAGE_SAMPLES, _AVERAGE_SAMPLES + 1)
            around = (left.take(places, mode="clip") - right.take(places, mode="clip")) / 2
            around -= around.mean(axis=1, keepdims=True)
            average = (around * np.sign(around[:, [_AVERAGE_SAMPLES]])).mean(axis=0)
            findings.add_curve(name, "average_eye_movement", -_AVERAGE_SAMPLES / RATE, 1 / RATE, average)
