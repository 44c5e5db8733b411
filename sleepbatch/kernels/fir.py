"""Filters of finite length: running means, windowed filters, and those of the pretrained stagers.

The tests compare the resulting probabilities with those of YASA and GSSC.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import fft, signal

from sleepbatch.kernels.compiled import compiled

_FFT_SIZE, _FFTS_IN_BATCH = 2**13, 16


def extended(x: np.ndarray, before: int, after: int) -> np.ndarray:
    """Continue a signal at both ends by its odd reflection. Both lengths must be under that of `x`."""
    return np.concatenate([2 * x[0] - x[before:0:-1], x, 2 * x[-1] - x[-2 : -after - 2 : -1]])


@cache
def _response(taps: bytes) -> np.ndarray:
    return fft.rfft(np.frombuffer(taps), _FFT_SIZE).astype("c8")


def fir_bandpass(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """`taps` is odd in length, under 4,000 long, and under twice as long as `x`. It must pass no DC."""
    overlap, response = len(taps) - 1, _response(taps.astype("f8").tobytes())
    step = _FFT_SIZE - overlap
    # Overlap-save convolution. The batches stay in the processor's cache, unlike in SciPy's oaconvolve.
    padded = np.zeros(math.ceil(len(x) / step) * step + overlap, "f4")
    padded[: len(x) + overlap] = extended(x, overlap // 2, overlap // 2)
    padded[: len(x) + overlap] -= np.float32(x.mean(dtype="f8"))  # A DC offset would cost precision.
    pieces = np.lib.stride_tricks.sliding_window_view(padded, _FFT_SIZE)[::step]
    result = np.empty((len(pieces), step), "f4")
    for start in range(0, len(pieces), _FFTS_IN_BATCH):
        spectra = fft.rfft(pieces[start : start + _FFTS_IN_BATCH])
        spectra *= response
        result[start : start + _FFTS_IN_BATCH] = fft.irfft(spectra, overwrite_x=True)[:, overlap:]
    return result.ravel()[: len(x)]


@compiled
def running_mean(x: np.ndarray, restarts: np.ndarray, decay: float, backward: bool) -> np.ndarray:
    """The exponentially weighted mean of each column of a float32 matrix, up to each row. NaN is skipped.

    The mean starts afresh at each row that is marked in `restarts`.
    """
    rows, columns = x.shape
    means = np.empty((rows, columns), np.float32)
    sums, weights = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    zero, one, least_weight = np.float32(0), np.float32(1), np.float32(1e-6)
    for step in range(rows):
        row = rows - 1 - step if backward else step
        kept = zero if restarts[row] else np.float32(decay)
        for column in range(columns):
            value = x[row, column]
            is_known = value == value
            total = kept * sums[column] + (value if is_known else zero)
            weight = kept * weights[column] + (one if is_known else zero)
            # Setting tiny sums to zero avoids denormal numbers, which are slow.
            has_weight = weight > least_weight
            sums[column], weights[column] = (total, weight) if has_weight else (zero, zero)
            means[row, column] = total / weight if has_weight else np.float32(np.nan)
    return means


def _lowpass_taps(rate: float, cutoff_hz: float, transition_hz: float) -> np.ndarray:
    """A Hamming window of this length gives that width of transition."""
    return signal.firwin(round(3.3 * rate / transition_hz) | 1, cutoff_hz, fs=rate)


@cache
def _bandpass_taps(rate: float, low: float, high: float) -> np.ndarray:
    """The difference between two low-pass filters."""
    below_band, up_to_top = _lowpass_taps(rate, low / 2, low), _lowpass_taps(rate, 1.125 * high, high / 4)
    return np.pad(up_to_top, (len(below_band) - len(up_to_top)) // 2) - below_band


def mne_bandpass(x: np.ndarray, rate: float, low: float, high: float) -> np.ndarray:
    """Filter at least 30 s as `mne.filter.filter_data` does, from under 2 Hz to over 8 Hz."""
    return fir_bandpass(x, _bandpass_taps(rate, low, high))


def yasa_bandpass(x: np.ndarray) -> np.ndarray:
    return mne_bandpass(x, 100, 0.4, 30)


def fft_resample(x: np.ndarray, rate: Fraction, new_rate: Fraction, length: int) -> np.ndarray:
    """Return `length` samples at the new rate, as MNE's `Raw.resample` does.

    The signal is extended to a power of two, and resampled in one Fourier transform.
    """
    ratio = float(new_rate / rate)
    size = 2 ** math.ceil(math.log2(len(x) + 2 * min(len(x) // 8, 100)))
    before = (size - len(x)) // 2
    level = np.float32(x.mean(dtype="f8"))
    result = signal.resample(extended(x - level, before, size - len(x) - before), round(ratio * size))
    start = round(ratio * before)
    return (result[start : start + length] + level).astype("f4", copy=False)
