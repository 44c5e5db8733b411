"""Fractal dimensions and the Hurst exponent."""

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


@compiled
def _curve_lengths(x: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    out = np.zeros((len(x), HIGUCHI_KMAX))
    sums = np.empty(64 * HIGUCHI_KMAX, np.float32)
    for index in range(len(x)):
        row = x[index]
        for k in range(1, HIGUCHI_KMAX + 1):
            # A block that is a multiple of k keeps the k interleaved curves apart, yet is read in order.
            block = 32 * k * -(-8 // k)
            sums[:block] = 0
            for start in range(0, n - k, block):
                here, ahead = row[start:], row[start + k :]
                for i in range(min(block, n - k - start)):
                    sums[i] += abs(ahead[i] - here[i])
            for curve in range(k):
                length = 0.0
                for i in range(block // k):
                    length += sums[np.uint64(curve + i * k)]
                out[index, k - 1] += length * (n - 1) / ((n - 1 - curve) // k * k**3)
    return out


@feature
def higuchi(w: Windows) -> np.ndarray:
    """Higuchi's (1988) dimension: the slope of log curve length on log 1/k, for k up to 10."""
    return slopes(-np.log(np.arange(1, HIGUCHI_KMAX + 1)), np.log(_curve_lengths(w.x)))


@feature
def petrosian(w: Windows) -> np.ndarray:
    """Petrosian's (1995) dimension: log N / (log N + log(N / (N + 0.4 × turning points)))."""
    n = w.x.shape[1]
    return np.log(n) / (np.log(n) + np.log(n / (n + 0.4 * w.shared(differences).turns)))


@feature
def katz(w: Windows) -> np.ndarray:
    """Katz's (1988) dimension: log(L / a) / log(d / a), for length L, mean step a and extent d."""
    step = np.abs(np.diff(w.x)).mean(axis=1).astype("f8")
    return np.log(w.x.shape[1] - 1) / np.log(np.abs(w.x - w.x[:, :1]).max(axis=1) / step)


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
    sizes = 2 ** np.arange(int(np.log2(SHORTEST_RANGE)), int(np.log2(w.x.shape[1])))
    if len(sizes) < 2:
        return np.full(len(w.x), np.nan)
    return slopes(np.log(sizes), np.log(_rescaled_ranges(w.x, sizes)))
