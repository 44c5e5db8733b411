"""How much of the EEG was left out and why, what its recorder was like, and the flags that follow.

It runs with any measure of the EEG, and is not named in `measure.analyses`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.eeg import EegMeasurement, ScreenedEeg, bad_reference
from sleepbatch.analyses.faults import Fault, has_mild_high_pass
from sleepbatch.analyses.measurement import NightFindings, mean_of, minutes_of
from sleepbatch.errors import abbreviate
from sleepbatch.night.analysis import ChosenSignals, setting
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
_OF_CAP = (
    ("eeg_channels", "Measured electrodes", "", "The number of EEG channels that were measured."),
    ("eeg_bad_channels", "Bad electrodes", "", "The number of those that were bad for most of the night."),
)
_SPOILED_SHARE_TO_WARN_OF, _MOST_NAMED = 0.1, 8
_LEAST_OF_ALL, _LEAST_OF_A_PART = 0.75, 0.5
_CLEARLY_UPRIGHT = 3
MILD_HIGH_PASS, UNCONFIRMED_SIGN = "mild_high_pass", "unconfirmed_sign"
"""Two figures of its receipt. Whether they spoil a measure depends on the other nights."""


def _spoils(fault: Fault) -> bool:
    return fault.spoils_sign or any(map(fault.spoils, [(0.5, 4), (4, 8), (11, 16), (16, 30)]))


def _parts(findings: NightFindings, is_measured: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for stage, epochs in findings.stages.by_stage().items():
        yield stage, epochs & is_measured
    is_early = np.cumsum(is_measured) <= is_measured.sum() / 2
    yield "the first half of it", is_measured & is_early
    yield "the second half of it", is_measured & ~is_early


def _warn_of_reference(
    night: Night, signals: ChosenSignals, is_measured: np.ndarray, findings: NightFindings
) -> None:
    shares = {}
    for reference, signal in {own.pick.reference: own for own in signals.values()}.items():
        if reference and len(culprits := bad_reference(night, signal)):
            if reference.is_average:
                shares["Most electrodes were"] = mean_of(culprits[:, is_measured].max(axis=0))
            else:
                shares |= {
                    f"The reference {label} was": mean_of(own[is_measured])
                    for label, own in zip(reference.labels, culprits, strict=True)
                }
    for what, share in shares.items():
        if share >= _SPOILED_SHARE_TO_WARN_OF:
            findings.warnings.add(
                "bad_reference",
                f"{what} flat, clipped or noisy in {share:.0%} of the measured epochs, so the leads that "
                "need it leave those out. To keep them, name good electrodes in measure.reference.",
            )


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
        rows = [*shares, *_OF_CHANNEL, *_OF_CAP * self.takes_all]
        return [Measure(name, label, unit, text, is_tested=False) for name, label, unit, text in rows]

    def mapped(self) -> Sequence[Measure]:
        return super().mapped()[:1]

    def methods(self, channels: Sequence[str]) -> list[str]:
        left_out = ["flat, clipped or noisy signal", "a scored artefact or body movement"]
        left_out += ["a scored arousal"] * self.masks_arousals
        left_out += ["muscle activity or a swing far beyond that of their stage"] * self.masks_movements
        return [
            f"Epochs of EEG were left out if they had {listed(left_out, 'or')}.",
            *[
                "An electrode was also bad in an epoch if its amplitude was over four times the median of "
                "the head. It then stayed out of an average reference, and a bad electrode of any other "
                "reference cost that epoch."
            ]
            * bool(self.takes_all or self.reference),
            *["An electrode that was bad in over half of the epochs was left out for the night."]
            * self.takes_all,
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
            note = " The measures that it spoils are empty." if _spoils(fault) and self.withholds else ""
            findings.warnings.add(fault.notice.kind, fault.notice.text + note)
        if unknown := night.unknown_reversed_names():
            text = (
                f"reversed_eeg names {unknown[0]}, but the recording has no such channel. Write all, none, "
                "or its label."
            )
            findings.warnings.add("unknown_reversed_channel", text)

    def sum_up(self, night: Night, signals: ChosenSignals, findings: NightFindings) -> None:
        if not (findings.stages.by_stage() and (self.takes_all or self.reference)):
            return
        screened = {name: self.screened(night, signal) for name, signal in signals.items()}
        main = next(iter(screened.values()))
        _warn_of_reference(night, signals, main.is_measured, findings)
        if not self.takes_all:
            return
        lost = [eeg.facts.name for eeg in screened.values() if eeg.is_lost]
        for (measure, *_), count in zip(_OF_CAP, (len(screened), len(lost)), strict=True):
            findings.add_value(
                main.facts.name, self.main_stage, measure, count, "", minutes_of(main.is_measured)
            )
        for name in lost[:_MOST_NAMED]:
            findings.warnings.add(
                "bad_electrode", f"{name} is bad for most of the night, so it has no measures."
            )
        if len(lost) > _MOST_NAMED:
            text = (
                f"{len(lost)} of its {len(screened)} electrodes are bad for most of the night. Check the cap."
            )
            findings.warnings.add("many_bad_electrodes", text)
        by_fault = defaultdict(list)
        for eeg in (eeg for name, eeg in screened.items() if name not in self.channel_names):
            for kind in {fault.notice.kind for fault in eeg.faults if _spoils(fault)}:
                by_fault[kind.replace("_", " ")].append(eeg.facts.name)
        if by_fault:
            faults = "; ".join(
                f"{kind} in {abbreviate(names, 3)}" for kind, names in sorted(by_fault.items())
            )
            effect = "are empty" if self.withholds else "may be wrong"
            findings.warnings.add(
                "faults_of_further_electrodes",
                f"The recorder has spoiled some measures of further electrodes, which {effect}: {faults}.",
            )
