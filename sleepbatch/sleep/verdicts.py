"""The marks on bad signal, and whether a night's predicted stages can be trusted. See docs/staging.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep, runs
from sleepbatch.sleep.statistics import MINUTES
from sleepbatch.sleep.window import HOUR, Window, WindowStart, WindowStop

_USUAL_LONGEST_NIGHT = 10 * HOUR
_SOME_BAD_SIGNAL, _MUCH_BAD_SIGNAL = 0.05, 0.25
_LONG_FAULT_S = 300
_NEXT_TO_SLEEP = 4
"""In epochs. Somebody who was awake for longer before the signal ended had got up."""
_BAD_OTHER_CHANNEL = 0.1
_LEAST_CONFIDENCE = 0.6
# The shares of sleep are judged only in a night that is long enough to have several cycles.
_NIGHT_LENGTH, _LEAST_SLEEP_MIN = 5 * HOUR, 120
_PLAUSIBLE_PERCENT = {"n1": (0, 50), "n2": (15, 90), "n3": (0, 60), "rem": (1, 50)}


def _in_long_runs(flags: np.ndarray) -> np.ndarray:
    starts, stops = runs(flags)
    return flags & np.repeat((stops - starts) * EPOCH_S > _LONG_FAULT_S, stops - starts)


def lost_sleep(hypnogram: np.ndarray) -> np.ndarray:
    """The epochs of each long unscored stretch that lies within the sleep, or that cuts it off."""
    is_lost, asleep = _in_long_runs(hypnogram == UNSCORED), np.flatnonzero(is_sleep(hypnogram))
    for start, stop in zip(*runs(is_lost), strict=True):
        if not len(asleep) or stop + _NEXT_TO_SLEEP <= asleep[0] or start - _NEXT_TO_SLEEP > asleep[-1]:
            is_lost[start:stop] = False
    return is_lost


class BadSignal(NamedTuple):
    """Three flags for each whole epoch of one channel. `kernels/quality.py` defines them."""

    flat: np.ndarray
    clipped: np.ndarray
    noisy: np.ndarray

    @classmethod
    def none(cls, epoch_count: int) -> "BadSignal":
        return cls(*np.zeros((3, epoch_count), bool))

    @property
    def any(self) -> np.ndarray:
        return self.flat | self.clipped | self.noisy

    @property
    def lost(self) -> np.ndarray:
        """The epochs that cannot be staged: flat ones, and bad ones in a long stretch.

        A short stretch is usually a movement, which shows that the sleeper is awake.
        """
        is_bad = self.any
        in_stretch = is_bad.copy()
        for start, stop in zip(*runs(is_bad), strict=True):
            if start > 0 and stop < len(is_bad) and stop - start == 1:
                in_stretch[start] = True
        return self.flat | (is_bad & _in_long_runs(in_stretch))

    def in_words(self) -> np.ndarray:
        """For each epoch the name of its worst flag, or "ok"."""
        return np.select(list(self), self._fields, "ok")


class Mismatch(StrEnum):
    """How a recording differs from those that a model was trained on. Receipts store these values."""

    FEATURES = "features"
    CHANNELS = "channels"
    LENGTH = "length"
    RATE = "rate"


_UNLIKE = "features unlike those of training"
MISMATCH_IN_WORDS = {
    Mismatch.FEATURES: _UNLIKE,
    Mismatch.CHANNELS: f"{_UNLIKE}, as a usual channel is missing",
    Mismatch.LENGTH: "length unlike that of training",
    Mismatch.RATE: "EEG sampled more slowly than in training",
}


class Trust(StrEnum):
    """The values appear in the report's tables. The worst comes first."""

    UNRELIABLE = "unreliable"
    REVIEW = "review"
    OK = "ok"


@dataclass(frozen=True)
class Verdict:
    trust: Trust
    reasons: Sequence[str]
    confidence: float
    """The mean of the highest probability of each staged epoch in the night's window."""
    kappa: float = np.nan
    """The agreement with the night's scoring, if it has one. It does not enter the verdict."""

    def in_words(self) -> str:
        sentences = [f"Verdict: {self.trust}", *(reason[0].upper() + reason[1:] for reason in self.reasons)]
        if not np.isnan(self.confidence):
            sentences.append(f"Mean confidence: {self.confidence:.2f}")
        if not np.isnan(self.kappa):
            sentences.append(f"Kappa against its scoring: {self.kappa:.2f}")
        return f"{'. '.join(sentences)}."


@dataclass(frozen=True)
class Evidence:
    """What is known of the epochs that are judged. An epoch in a gap counts as flat."""

    eeg: BadSignal
    other_channels: Mapping[str, BadSignal]
    unusual: np.ndarray
    mismatches: Sequence[Mismatch]
    confidence: float
    statistics: Mapping[str, float]
    """The statistics of the main night. Empty if no epoch was staged."""
    staged_from_lost_signal: bool = False
    """True if an earlier release has given stages to much of a lost lead."""


def judged_epochs(window: Window | None, epoch_count: int) -> range:
    """The main night, widened at each end that no lights marker fixes, up to the length of a long night.

    A lead that falls off ends the sleep that was found, and so the window. The loss must still count.
    """
    if window is None:
        return range(epoch_count)
    start, stop = window.start, window.stop
    if window.start_from != WindowStart.LIGHTS_OFF:
        start = min(start, window.stop - _USUAL_LONGEST_NIGHT)
    if window.stop_from != WindowStop.LIGHTS_ON:
        stop = max(stop, window.start + _USUAL_LONGEST_NIGHT)
    return range(max(start, 0), min(stop, epoch_count))


def _how_long(flags: np.ndarray) -> str:
    return f"{flags.sum() * MINUTES:g} min ({flags.mean():.0%})"


def _signal_reasons(eeg: BadSignal) -> list[str]:
    if eeg.any.mean() < _SOME_BAD_SIGNAL:
        return []
    kinds = {"flat or missing": eeg.flat, "noisy or clipped": eeg.noisy | eeg.clipped}
    parts = [f"{kind} for {_how_long(flags)}" for kind, flags in kinds.items() if flags.mean() >= 0.01]
    return [f"lost signal: the EEG is {' and '.join(parts)}"]


def _share_reasons(statistics: Mapping[str, float], epoch_count: int) -> list[str]:
    if not statistics or epoch_count < _NIGHT_LENGTH:
        return []
    if statistics["tst_min"] < _LEAST_SLEEP_MIN:
        return [f"implausible stage shares: only {statistics['tst_min']:g} min of sleep"]
    # A share that the model's classes cannot give is NaN, and so is never out of range.
    odd = [
        f"{stage.upper()} is {percent:.0f}% of sleep"
        for stage, (low, high) in _PLAUSIBLE_PERCENT.items()
        if (percent := statistics[f"{stage}_pct"]) < low or percent > high
    ]
    return [f"implausible stage shares: {' and '.join(odd)}"] if odd else []


def judge(evidence: Evidence) -> Verdict:
    """One reason asks for a review. Much lost signal, or two serious reasons, make a night unreliable."""
    eeg, mismatches = evidence.eeg, evidence.mismatches
    serious = _signal_reasons(eeg)
    unusual = evidence.unusual & ~eeg.any
    if Mismatch.FEATURES in mismatches:
        serious.append(_UNLIKE)
    elif unusual.mean() >= _SOME_BAD_SIGNAL:
        serious.append(f"{_UNLIKE} for {_how_long(unusual)}")
    serious += _share_reasons(evidence.statistics, len(eeg.flat))
    if evidence.confidence < _LEAST_CONFIDENCE:
        serious.append(f"low confidence ({evidence.confidence:.2f})")

    lesser = [
        f"the channel {name} is flat, noisy or clipped for {_how_long(flags.any)}"
        for name, flags in evidence.other_channels.items()
        if flags.any.mean() >= _BAD_OTHER_CHANNEL
    ]
    lesser += [MISMATCH_IN_WORDS[mismatch] for mismatch in mismatches if mismatch != Mismatch.FEATURES]
    if evidence.staged_from_lost_signal:
        serious.append("an earlier version staged the lost signal, so run sleepbatch predict again")
    if len(serious) > 1 or evidence.staged_from_lost_signal or eeg.any.mean() >= _MUCH_BAD_SIGNAL:
        trust = Trust.UNRELIABLE
    else:
        trust = Trust.REVIEW if serious or lesser else Trust.OK
    return Verdict(trust, [*serious, *lesser], evidence.confidence)
