"""Find the epochs whose signal is flat, clipped or noisy."""

from typing import NamedTuple

import numpy as np

from sleepbatch.kernels.amplitude import moments
from sleepbatch.kernels.windows import Windows

CLIPPED_SHARE = 0.05
NOISY_TIMES = 8


class Quality(NamedTuple):
    """The signal quality of one channel, with one value for each epoch."""

    flat: np.ndarray
    """Whether all samples have the same value."""
    clipped: np.ndarray
    """Whether over 5% of the samples are at the digital limits. A flat epoch does not count as clipped."""
    spread: np.ndarray
    """The standard deviation."""


def measure(samples: np.ndarray, low: float, high: float) -> Quality:
    """Measure the quality of epochs × samples. `low` and `high` are the channel's digital limits."""
    least, most = samples.min(axis=1), samples.max(axis=1)
    reaches_limit = (least <= low) | (most >= high)
    clipped = np.zeros(len(samples), bool)
    at_limit = (samples[reaches_limit] <= low) | (samples[reaches_limit] >= high)
    clipped[reaches_limit] = at_limit.mean(axis=1) > CLIPPED_SHARE
    spread = np.sqrt(moments(Windows(samples.astype("f4", copy=False), 1)).second)
    return Quality(least == most, clipped & (least != most), spread)


def noisy(spread: np.ndarray) -> np.ndarray:
    """Flag the epochs whose standard deviation is over eight times the median of the non-flat epochs."""
    not_flat = spread[spread > 0]
    if not len(not_flat):
        return np.zeros(len(spread), bool)
    return spread > NOISY_TIMES * np.median(not_flat)
