"""The short-time spectrum of a signal, and what it says about each epoch. `quality.py` judges the result."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from sleepbatch.kernels.amplitude import moments
from sleepbatch.kernels.windows import Windows

SLOWEST_RATE = 50
"""A slower channel does not reach the frequencies that tell EEG from noise."""
BINS = 50
"""The spectrogram has this many frequencies, from 0.5 to 25 Hz."""
_PIECES = 15
_BATCH_SAMPLES = 2**17


class EpochShapes(NamedTuple):
    """Each field has a row for each epoch. An epoch is measured in 15 pieces of 2 s."""

    density: np.ndarray
    """The mean power density of the pieces, at each of the `BINS` frequencies."""
    power: np.ndarray
    """The power at 1–30 Hz."""
    tilt: np.ndarray
    """The mean density at 1–8 Hz over that at 18–30 Hz. It is 1 for white noise."""
    fast_share: np.ndarray
    """Of the power from 1 Hz up, the share above 30 Hz."""
    kurtosis: np.ndarray
    """The median of the pieces' excess kurtosis."""
    flat_share: np.ndarray
    """The share of the pieces that hold one value throughout."""


@cache
def _hann(size: int) -> np.ndarray:
    return signal.get_window("hann", size).astype("f4")


def _shapes_of_batch(samples: np.ndarray, rate: float) -> EpochShapes:
    size = samples.shape[1] // _PIECES
    pieces = np.ascontiguousarray(samples[:, : size * _PIECES], "f4").reshape(-1, size)
    mean, variance, _, fourth = moments(Windows(pieces, rate))
    taper = _hann(size)
    tapered = pieces - mean[:, None].astype("f4")
    tapered *= taper
    parts = fft.rfft(tapered).view("f4").reshape(len(samples), _PIECES, -1)
    squares = np.einsum("epf,epf->ef", parts, parts).astype("f8")
    density = (squares[:, ::2] + squares[:, 1::2]) * (2 / (_PIECES * rate * np.square(taper).sum()))
    hz = fft.rfftfreq(size, 1 / rate).round(1)

    def band(low: float, high: float) -> np.ndarray:
        return density[:, (hz >= low) & (hz <= high)]

    power = band(1, 30).sum(axis=1)
    kurtosis = np.where(variance > 0, fourth / variance**2 - 3, 0)
    return EpochShapes(
        density=density[:, 1 : BINS + 1].astype("f4"),
        power=power * hz[1],
        # The recorder's anti-aliasing filter has removed what lies near the Nyquist frequency.
        tilt=band(1, 8).mean(axis=1) / band(18, min(30, 0.45 * rate)).mean(axis=1),
        fast_share=1 - power / band(1, rate).sum(axis=1),
        kurtosis=np.median(kurtosis.reshape(-1, _PIECES), axis=1),
        flat_share=(variance == 0).reshape(-1, _PIECES).mean(axis=1),
    )


def joined(parts: Sequence[EpochShapes]) -> EpochShapes:
    return EpochShapes(*map(np.concatenate, zip(*parts, strict=True)))


def epoch_shapes(samples: np.ndarray, rate: float) -> EpochShapes:
    """Measure epochs × samples, whose rate is at least `SLOWEST_RATE`. A ratio of a flat epoch is NaN."""
    step = max(_BATCH_SAMPLES // samples.shape[1], 1)
    with np.errstate(all="ignore"):
        return joined(
            [_shapes_of_batch(samples[at : at + step], rate) for at in range(0, len(samples), step)]
        )
