"""Flags for epochs that a scorer would distrust."""

from typing import NamedTuple

import numpy as np

from sleepbatch.kernels.amplitude import moments
from sleepbatch.kernels.windows import Windows

CLIPPED_SHARE = 0.05
NOISY_TIMES = 8


class Quality(NamedTuple):
    flat: np.ndarray
    clipped: np.ndarray
    spread: np.ndarray


def measure(samples: np.ndarray, low: float, high: float) -> Quality:
    """Flat: one value throughout. Clipped: over 5% of the samples at the digital limits."""
    least, most = samples.min(axis=1), samples.max(axis=1)
    touching = (least <= low) | (most >= high)
    clipped = np.zeros(len(samples), bool)
    clipped[touching] = ((samples[touching] <= low) | (samples[touching] >= high)).mean(
        axis=1
    ) > CLIPPED_SHARE
    spread = np.sqrt(moments(Windows(samples.astype("f4", copy=False), 1)).second)
    return Quality(least == most, clipped & (least != most), spread)


def noisy(spread: np.ndarray) -> np.ndarray:
    """Epochs whose SD is over eight times the night's median."""
    moving = spread[spread > 0]
    return spread > NOISY_TIMES * np.median(moving) if len(moving) else np.zeros(len(spread), bool)
