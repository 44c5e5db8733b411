"""Fractal dimensions and the Hurst exponent."""

from functools import cache

import numpy as np

from sleepbatch.kernels.amplitude import differences
from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

HIGUCHI_KMAX = 10
SHORTEST_RANGE = 16


def slopes(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the least-squares slope of each row on `x`."""
    centred = x - x.mean()
    return np.vecdot(rows, centred) / (centred @ centred)


@cache
def _step_weights(n: int) -> np.ndarray:
    """Return the weight of each sample's step of k samples in Higuchi's curve length L(k), as k × n."""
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
    """The fractal dimension of Higuchi (1988): the slope of log L(k) on log(1 / k), for k from 1 to 10.

    L(k) is the mean normalised length of the k curves that take every k-th sample.
    """
    if w.size < 2 * HIGUCHI_KMAX:
        return np.full(len(w.x), np.nan)
    lengths = _curve_lengths(w.x, _step_weights(w.size))
    return slopes(-np.log(np.arange(1, HIGUCHI_KMAX + 1)), np.log(lengths))


@feature
def petrosian(w: Windows) -> np.ndarray:
    """The fractal dimension of Petrosian (1995): log N / (log N + log(N / (N + 0.4 T))).

    T is the number of sign changes in Δx.
    """
    n = w.size
    return np.log(n) / (np.log(n) + np.log(n / (n + 0.4 * w.shared(differences).turns)))


@feature
def katz(w: Windows) -> np.ndarray:
    """The fractal dimension of Katz (1988): log(L / a) / log(d / a).

    L is Σ|Δx|, a is the mean of |Δx|, and d is the largest distance of any sample from the first.
    """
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
    """The exponent of Hurst (1951): the slope of log(R / S) on log n, for n = 16, 32 … up to N / 2.

    The window is cut into pieces of n samples. In each, R is the range of the cumulative sum of x − mean,
    and S is the SD. R / S is averaged over the pieces.
    """
    sizes = 2 ** np.arange(int(np.log2(SHORTEST_RANGE)), int(np.log2(w.size)))
    if len(sizes) < 2:
        return np.full(len(w.x), np.nan)
    return slopes(np.log(sizes), np.log(_rescaled_ranges(w.x, sizes)))
