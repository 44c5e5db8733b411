"""What the recorder has done to one EEG: each fault, its remedy, and the frequencies that it spoils."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.errors import Notice
from sleepbatch.sleep.recorder import Filters

if TYPE_CHECKING:
    from sleepbatch.kernels.screening import SlowEnd

Band = tuple[float, float]
BETA = (16, 30)
NOISE_FLOOR = "noise_floor"
FAULT_KINDS = (
    "high_pass_filter",
    "low_pass_filter",
    "coarse_steps",
    NOISE_FLOOR,
    "folded_hum",
    "heartbeat",
    "reversed_polarity",
)
POLARITY_REMEDY = (
    "Check the recorder's documents or the K-complexes. Then set measure.reversed_eeg to all or to none, or "
    "add a column reversed_eeg to the manifest."
)
HEARTBEAT_FROM = 0.11
"""Up to this share, real EEG pulses by chance."""
MILD_HIGH_PASS_HZ = (0.35, 0.6)
"""Such a filter lowers slow waves. They can still be compared if all nights have it."""
_USUAL_LOW_PASS_HZ = 35
_REVERSED_BELOW, _SPINDLES_REVERSED_BELOW = -3, -4
"""Without any sign of its polarity, one channel in several hundred has a lower score."""
# The limits below are set with benchmarks/faults.py, so that a value which is kept errs by under 15%.
_NOISE_IN_BETA, _NOISE_IN_LOWER_BANDS, _WITH_HIDDEN_HEARTBEAT = 0.11, 0.075, 0.025
"""The share of a band that noise may make up."""
_MUCH_NOISE, _MOSTLY_NOISE = 0.15, 0.45
"""Shares of beta power."""
_HEARTBEAT_SPOILS = ((0.78, 0, 0), (0.3, 0.14, 4), (0.4, 0.095, 12), (0, HEARTBEAT_FROM, 16))
"""From this share before the subtraction and this after it, the frequencies above this one are spoiled."""
_SLOWEST_FOR_NOISE, _SLOWEST_FOR_LOW_PASS = 90, 70
_LEAST_SLOW_POWER = 1.3
"""Unfiltered NREM sleep has 4 to 10 times the density at 0.35 Hz that it has at 2–3 Hz."""


@dataclass(frozen=True)
class Fault:
    notice: Notice
    spoils: Callable[[Band], bool] = lambda band: False
    """Whether a measure of this band is too wrong to give."""
    spoils_sign: bool = False
    """Whether it is unknown which half of a slow wave is the trough."""
    blurs_spindles: bool = False
    """Whether it pulls the frequency of spindles to the middle of their band, and so changes their kind."""


@dataclass(frozen=True)
class ChannelFacts:
    """What is known of a channel. The facts of its signal come from a sample of its clean NREM epochs."""

    name: str
    rate: float
    filters: Filters
    has_true_filters: bool
    """True if the user has given them."""
    has_true_sign: bool
    """True if the user has said which way up the signal is."""
    step: float
    """In the unit of the signal."""
    has_unit: bool
    density: np.ndarray | None = None
    """The median spectrum, without hum and the subtracted heartbeat. None with too few epochs."""
    hum_lines: Sequence[float] = ()
    heartbeat: float = math.nan
    heartbeat_left: float = math.nan
    is_heartbeat_subtracted: bool = False
    polarity: tuple[float, float] = (math.nan, math.nan)
    slow_end: SlowEnd | None = None


def _above(hz: float) -> Callable[[Band], bool]:
    return lambda band: band[1] > hz


def _high_pass_fault(text: str, hz: float) -> Fault:
    return Fault(Notice("high_pass_filter", text), lambda band: hz > 1.2 * max(band[0], 0.5))


def _stated_filters(facts: ChannelFacts) -> Iterator[Fault]:
    high_pass, low_pass = facts.filters
    remedy = "Export it with wider filters. If the header is wrong, set measure.filters."
    if high_pass and high_pass > MILD_HIGH_PASS_HZ[1]:
        text = f"{facts.name} has a high-pass filter at {high_pass:g} Hz, which lowers slow waves and delta"
        yield _high_pass_fault(f"{text} power. {remedy}", high_pass)
    if low_pass and low_pass < min(_USUAL_LOW_PASS_HZ, 0.45 * facts.rate):
        text = f"{facts.name} has a low-pass filter at {low_pass:g} Hz, which lowers the power near and"
        yield Fault(Notice("low_pass_filter", f"{text} above it. {remedy}"), _above(low_pass))


def _lacks_slow_power(facts: ChannelFacts) -> bool:
    """A filter that is not stated has taken it. White noise lacks it too, but does not fall towards 0 Hz."""
    slow, is_stated = facts.slow_end, (facts.filters.high_pass or 0) > MILD_HIGH_PASS_HZ[0]
    if slow is None or is_stated or facts.has_true_filters:
        return False
    return slow.middle < 0.3 or (slow.middle < _LEAST_SLOW_POWER and slow.lowest < 0.6 * slow.middle)


def _has_unstated_high_pass(facts: ChannelFacts) -> bool:
    """A steep filter leaves almost nothing at 0.17 Hz. A gentle one that takes this much lies over 1 Hz."""
    if not (facts.slow_end and _lacks_slow_power(facts)):
        return False
    lowest, middle, highest = facts.slow_end
    return lowest > 0.06 * middle or highest < 2.5


def has_mild_high_pass(facts: ChannelFacts) -> bool:
    if MILD_HIGH_PASS_HZ[0] < (facts.filters.high_pass or 0) <= MILD_HIGH_PASS_HZ[1]:
        return True
    return _lacks_slow_power(facts) and not _has_unstated_high_pass(facts)


def _unstated_filters(facts: ChannelFacts, density: np.ndarray) -> Iterator[Fault]:
    from sleepbatch.kernels.screening import mean_density

    stated = {fault.notice.kind for fault in _stated_filters(facts)}
    remedy = "Export it with wider filters, or give those that it has in measure.filters."
    if _has_unstated_high_pass(facts):
        text = (
            f"{facts.name} has little power under 1 Hz, as after a high-pass filter. That lowers slow waves "
            "and delta power."
        )
        yield _high_pass_fault(f"{text} {remedy}", 1.6)
    theta, low_beta, high_beta = (mean_density(density, band) for band in ((6, 8), (18, 20), (28, 30)))
    may_have_low_pass = not ("low_pass_filter" in stated or facts.has_true_filters)
    if may_have_low_pass and high_beta < 0.06 * low_beta and facts.rate >= _SLOWEST_FOR_LOW_PASS:
        text = (
            f"{facts.name} has little power over 20 Hz, as after a low-pass filter. That lowers beta power "
            "and the aperiodic slope."
        )
        yield Fault(
            Notice("low_pass_filter", f"{text} {remedy}"), _above(12 if low_beta < 0.012 * theta else 18)
        )


def _hides_spindles(line: float, band: Band) -> bool:
    return 10 <= line <= 17 and band[0] - 1 <= line <= band[1] + 1


def _noise_faults(facts: ChannelFacts, density: np.ndarray) -> Iterator[Fault]:
    from sleepbatch.kernels.screening import mean_density, noise_floor

    def share(level: float, band: Band) -> float:
        top = min(0.45 * facts.rate, 40)
        return level / max(mean_density(density, (min(band[0], top - 1), min(band[1], top))), 1e-30)

    rounding = facts.step**2 / 12 / (facts.rate / 2)
    floor = noise_floor(density) if facts.rate >= _SLOWEST_FOR_NOISE else 0
    level = max(rounding, floor)
    of_beta = share(level, BETA)

    def spoils(band: Band) -> bool:
        if band[0] >= BETA[0]:
            return share(level, band) > _NOISE_IN_BETA
        if band[1] <= 4:
            return False
        # A heartbeat reaches down to theta. It is found at 16–36 Hz, so noise hinders that, or hides it.
        if of_beta > _MUCH_NOISE and facts.heartbeat_left >= HEARTBEAT_FROM:
            return True
        return share(level, band) > (
            _WITH_HIDDEN_HEARTBEAT if of_beta > _MOSTLY_NOISE else _NOISE_IN_LOWER_BANDS
        )

    if share(rounding, BETA) > _NOISE_IN_BETA:
        steps = f"steps of {facts.step:.3g}{' µV' * facts.has_unit}"
        text = (
            f"{facts.name} is stored in {steps}, which adds noise and hides spindles. Export it with a "
            "narrower range."
        )
        yield Fault(Notice("coarse_steps", text), spoils, blurs_spindles=of_beta > _MUCH_NOISE)
    elif of_beta > _NOISE_IN_BETA:
        text = (
            f"About {min(of_beta, 1):.0%} of the beta power of {facts.name} is white noise, from the "
            "amplifier or from muscle. It also flattens the aperiodic slope, and can hide spindles. "
            "Choose another channel in measure.channels."
        )
        yield Fault(Notice(NOISE_FLOOR, text), spoils, blurs_spindles=of_beta > _MUCH_NOISE)
    for line in facts.hum_lines:
        text = (
            f"{facts.name} has a line at {line:g} Hz, where its sampling rate folds mains hum into the EEG. "
            "The spectra are interpolated across it. If you can, export it with a notch filter."
        )
        # Interpolation would also remove a spindle peak, and the detector would take the line for background.
        yield Fault(Notice("folded_hum", text), partial(_hides_spindles, line))


def _heartbeat_fault(facts: ChannelFacts) -> Fault:
    lowest = min(
        (
            hz
            for before, after, hz in _HEARTBEAT_SPOILS
            if facts.heartbeat >= before and facts.heartbeat_left >= after
        ),
        default=math.inf,
    )
    effect = (
        "It was subtracted for the spectra, but may still raise"
        if facts.is_heartbeat_subtracted
        else "It raises"
    )
    text = (
        f"{facts.name} pulses with the heartbeat. {effect} beta power, and can hide spindles. "
        "Choose a lead with another reference in measure.channels."
    )
    return Fault(Notice("heartbeat", text), _above(lowest))


def faults_of(facts: ChannelFacts) -> list[Fault]:
    faults = list(_stated_filters(facts))
    if facts.density is not None:
        faults += [*_unstated_filters(facts, facts.density), *_noise_faults(facts, facts.density)]
    if facts.heartbeat >= HEARTBEAT_FROM:
        faults.append(_heartbeat_fault(facts))
    of_all_signs, of_spindles = facts.polarity
    looks_reversed = of_all_signs < _REVERSED_BELOW or (
        of_spindles < _SPINDLES_REVERSED_BELOW and of_all_signs < 0
    )
    if looks_reversed and not facts.has_true_sign:
        text = f"{facts.name} looks reversed, by the shape of its slow waves and the timing of its spindles."
        faults.append(Fault(Notice("reversed_polarity", f"{text} {POLARITY_REMEDY}"), spoils_sign=True))
    return faults
