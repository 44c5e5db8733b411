"""How much of the EEG was left out and why, what its recorder was like, and the flags that follow.

It runs with any measure of the EEG, and is not named in `measure.analyses`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.eeg import EegMeasurement, ScreenedEeg
from sleepbatch.analyses.faults import has_mild_high_pass
from sleepbatch.analyses.measurement import NightFindings, mean_of, minutes_of
from sleepbatch.night.analysis import setting
from sleepbatch.night.mask import LEFT_OUT_CURVE, LeftOut
from sleepbatch.night.night import Night
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.schemas import CURVES, MEASURES
from sleepbatch.text import listed

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

_SHARES = {
    LeftOut.CLEAN: ("eeg_clean_pct", "Clean EEG", "were measured"),
    LeftOut.NO_SIGNAL: ("eeg_missing_pct", "Left out: no signal", "lie in a gap of the signal"),
    LeftOut.BAD_SIGNAL: ("eeg_bad_signal_pct", "Left out: bad signal", "are flat, clipped or noisy"),
    LeftOut.ARTIFACT: (
        "eeg_artifact_pct",
        "Left out: scored artefacts",
        "have a scored or marked artefact, or a scored movement",
    ),
    LeftOut.AROUSAL: ("eeg_arousal_pct", "Left out: scored arousals", "were left out for a scored arousal"),
    LeftOut.MOVEMENT: (
        "eeg_movement_pct",
        "Left out: movements",
        "stand out from their stage as movements do",
    ),
}
_OF_CHANNEL = (
    ("eeg_rate_hz", "Sampling rate", "Hz", "The sampling rate of the measured EEG."),
    (
        "eeg_highpass_hz",
        "High-pass filter",
        "Hz",
        "The high-pass filter of the measured EEG, if it is stated.",
    ),
    ("eeg_lowpass_hz", "Low-pass filter", "Hz", "The low-pass filter of the measured EEG, if it is stated."),
    ("eeg_step_uv", "Resolution", "µV", "The step between neighbouring values of the measured EEG."),
    (
        "eeg_heartbeat_pct",
        "Heartbeat",
        "%",
        "Roughly the share of the power at 16–36 Hz that pulses at a heart rate. Under 11 is chance.",
    ),
    (
        "eeg_polarity_score",
        "Polarity score",
        "",
        "A z-score that is positive if the EEG looks upright, and negative if it looks reversed.",
    ),
)
_LEAST_OF_ALL, _LEAST_OF_A_PART = 0.75, 0.5
_CLEARLY_UPRIGHT = 3
MILD_HIGH_PASS, UNCONFIRMED_SIGN = "mild_high_pass", "unconfirmed_sign"
"""Two figures of its receipt. Whether they spoil a measure depends on the other nights."""


def _parts(findings: NightFindings, is_measured: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for stage, epochs in findings.stages.by_stage().items():
        yield stage, epochs & is_measured
    is_early = np.cumsum(is_measured) <= is_measured.sum() / 2
    yield "the first half of it", is_measured & is_early
    yield "the second half of it", is_measured & ~is_early


@dataclass(frozen=True)
class ScreeningAnalysis(EegMeasurement):
    name = "screening"
    section = "Quality of the measured EEG"
    channel_advice = ""
    tables = (MEASURES, CURVES)

    masks_movements: bool = setting("measure.mask_movements")
    masks_arousals: bool = setting("measure.mask_arousals")

    @property
    def introduction(self) -> str:
        return f"These figures say how much of {self.main_stage} was left out, and how the EEG was recorded."

    def measures(self) -> Sequence[Measure]:
        shares = [
            (name, label, "%", f"The share of the epochs of {self.main_stage} that {what}.")
            for name, label, what in _SHARES.values()
        ]
        return [Measure(*declared, is_tested=False) for declared in (*shares, *_OF_CHANNEL)]

    def methods(self, channels: Sequence[str]) -> list[str]:
        left_out = ["flat, clipped or noisy signal", "a scored artefact or body movement"]
        left_out += ["a scored arousal"] * self.masks_arousals
        left_out += ["muscle activity or a swing far beyond that of their stage"] * self.masks_movements
        return [
            f"Epochs of EEG were left out if they had {listed(left_out, 'or')}.",
            "Spectra were interpolated across any line of folded mains hum.",
            *[
                "Where the EEG clearly showed the heartbeat, the mean beat was subtracted before the "
                "spectra, and if it was strong also before the detectors."
            ]
            * self.subtracts_heartbeat,
            *[
                "A measure was left empty where filters, noise, coarse steps, hum or the heartbeat had "
                "spoiled its band. So were slow waves and coupling where the polarity was in doubt."
            ]
            * self.withholds,
        ]

    def _warn_of_little_eeg(self, findings: NightFindings, eeg: ScreenedEeg) -> None:
        reasons = eeg.reasons[eeg.is_measured]
        if not len(reasons):
            return
        kept, parts = mean_of(reasons == LeftOut.CLEAN), dict(_parts(findings, eeg.is_measured))
        shares = {name: mean_of(eeg.is_clean[part]) for name, part in parts.items() if minutes_of(part) >= 5}
        thin = [f"{share:.0%} of {name}" for name, share in shares.items() if share < _LEAST_OF_A_PART]
        if kept >= _LEAST_OF_ALL and not thin and eeg.is_typical:
            return
        causes = [
            f"{label.removeprefix('Left out: ')} {mean_of(reasons == reason):.0%}"
            for reason, (_, label, _) in _SHARES.items()
            if reason and reason in reasons
        ]
        effect = ""
        if self.withholds and not eeg.is_typical:
            effect = (
                f" What remains has another mix of stages, so {self.main_stage} has no measures together."
            )
        findings.warnings.add(
            "little_clean_eeg",
            f"The measures of {eeg.facts.name} rest on {kept:.0%} of {self.main_stage}"
            f"{f', and on only {thin[0]}' if thin and kept >= _LEAST_OF_A_PART else ''}. Left out: "
            f"{', '.join(causes)}.{effect} Try another channel in measure.channels.",
        )

    def measure_eeg(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        eeg = self.screened(night, signal)
        facts, name = eeg.facts, signal.pick.name
        groups = findings.stages.by_stage()
        if findings.stages.among(self.stages) is not None:
            groups[self.main_stage] = eeg.is_measured
        for part, stage, epochs in findings.with_parts(groups):
            for reason, (measure, _, _) in _SHARES.items():
                share = 100 * mean_of(eeg.reasons[epochs] == reason)
                part.add_value(name, stage, measure, share, "%", minutes_of(epochs))
        step = facts.step if facts.has_unit else None
        values = [facts.rate, *facts.filters, step, 100 * facts.heartbeat, facts.polarity[0]]
        for (measure, _, unit, _), value in zip(_OF_CHANNEL, values, strict=True):
            minutes = minutes_of(eeg.is_measured & eeg.is_clean)
            findings.add_value(
                name,
                self.main_stage,
                measure,
                math.nan if value is None else value,
                unit.replace("µ", "u"),
                minutes,
            )
        findings.add_epoch_curve(name, LEFT_OUT_CURVE, eeg.reasons)
        self._warn_of_little_eeg(findings, eeg)
        if has_mild_high_pass(facts):
            findings.figures[MILD_HIGH_PASS] = 1
        if not (facts.has_true_sign or facts.polarity[0] > _CLEARLY_UPRIGHT):
            findings.figures[UNCONFIRMED_SIGN] = 1
        for fault in eeg.faults:
            spoils = fault.spoils_sign or any(map(fault.spoils, [(0.5, 4), (4, 8), (11, 16), (16, 30)]))
            note = " The measures that it spoils are empty." if spoils and self.withholds else ""
            findings.warnings.add(fault.notice.kind, fault.notice.text + note)
        if unknown := night.unknown_reversed_names():
            text = (
                f"reversed_eeg names {unknown[0]}, but the recording has no such channel. Write all, none, "
                "or its label."
            )
            findings.warnings.add("unknown_reversed_channel", text)
