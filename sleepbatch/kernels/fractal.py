"""Fractal dimensions and the Hurst exponent."""

from functools import cache

import numpy as np

from sleepbatch.kernels.amplitude import differences
from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

HIGUCHI_KMAX = 10
SHORTEST_RANGE = 16


def slopes(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The least-squares slope of each row on `x`."""
    centred = x - x.mean()
    return np.vecdot(rows, centred) / (centred @ centred)


@cache
def _step_weights(n: int) -> np.ndarray:
    """What a step of k samples from each sample adds to the mean length of the k interleaved curves."""
    k = np.arange(1, HIGUCHI_KMAX + 1)[:, None]
    return ((n - 1) / ((n - 1 - np.arange(n) % k) // k * k**3)).astype("f4")


@compiled
def _curve_lengths(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.empty((len(x), HIGUCHI_KMAX))
    for index in range(len(x)):
        for k in range(1, HIGUCHI_KMAX + 1):
            here, ahead, weight = x[index], x[index, k:], weights[k - 1]
            length = np.float32(0)
            for i in range(len(ahead)):
                length += abs(ahead[i] - here[i]) * weight[i]
            out[index, k - 1] = length
    return out


@feature
def higuchi(w: Windows) -> np.ndarray:
    """Higuchi's (1988) dimension: the slope of log curve length on log 1/k, for k up to 10."""
    if w.size < 2 * HIGUCHI_KMAX:
        return np.full(len(w.x), np.nan)
    lengths = _curve_lengths(w.x, _step_weights(w.size))
    return slopes(-np.log(np.arange(1, HIGUCHI_KMAX + 1)), np.log(lengths))


@feature
def petrosian(w: Windows) -> np.ndarray:
    """Petrosian's (1995) dimension: log N / (log N + log(N / (N + 0.4 × turning points)))."""
    n = w.size
    return np.log(n) / (np.log(n) + np.log(n / (n + 0.4 * w.shared(differences).turns)))


@feature
def katz(w: Windows) -> np.ndarray:
    """Katz's (1988) dimension: log(L / a) / log(d / a), for length L, mean step a and extent d."""
    step = np.abs(np.diff(w.x)).mean(axis=1).astype("f8")
    return np.log(w.size - 1) / np.log(np.abs(w.x - w.x[:, :1]).max(axis=1) / step)


@compiled
def _rescaled_ranges(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    out = np.empty((len(x), len(sizes)))
    for index in range(len(x)):
        for column, size in enumerate(sizes):
            total, count = 0.0, 0
            for start in range(0, x.shape[1] - size + 1, size):
                piece = x[index, start : start + size]
                centre = 0.0
                for i in range(size):
                    centre += piece[i]
                centre /= size
                walk = high = low = squares = 0.0
                for i in range(size):
                    step = piece[i] - centre
                    squares += step * step
                    walk += step
                    high, low = max(high, walk), min(low, walk)
                if high > low:
                    total += (high - low) / np.sqrt(squares / (size - 1))
                    count += 1
            out[index, column] = total / count
    return out


@feature
def hurst(w: Windows) -> np.ndarray:
    """The slope of log rescaled range on log size, for sizes 16, 32 … up to half the window (Hurst 1951)."""
    sizes = 2 ** np.arange(int(np.log2(SHORTEST_RANGE)), int(np.log2(w.size)))
    if len(sizes) < 2:
        return np.full(len(w.x), np.nan)
    return slopes(np.log(sizes), np.log(_rescaled_ranges(w.x, sizes)))
