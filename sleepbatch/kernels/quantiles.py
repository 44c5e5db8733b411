"""The median and the interquartile range.

Counting vectorises and sorting does not. So a quantile is found by guessing a limit, and counting the
samples up to it. The samples are compared as keys: integers that have the same order as the floats.
"""

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

_LARGEST, _INFINITY = 2**31 - 1, 0x7F80_0000
_GUESSES = 12


@compiled
def _flip_negative(bits: np.int32) -> np.int32:
    """Convert a float's bits to a key, or a key back to the bits."""
    return np.int32(bits ^ (bits >> 31 & _LARGEST))


@compiled
def _key_to_float(key: np.int32) -> np.float64:
    return np.float64(np.int32(_flip_negative(key)).view(np.float32))


@compiled
def _count_up_to(keys: np.ndarray, limit: np.int32) -> np.int32:
    count = np.int32(0)
    for i in range(len(keys)):
        count = np.int32(count + (keys[i] <= limit))
    return count


@compiled
def _either_side(keys: np.ndarray, limit: np.int32) -> tuple[np.int32, np.int32]:
    """Return the largest key up to `limit`, and the smallest key above it."""
    lower, upper = np.int32(-_LARGEST), np.int32(_LARGEST)
    for i in range(len(keys)):
        lower = max(lower, keys[i] if keys[i] <= limit else np.int32(-_LARGEST))
        upper = min(upper, keys[i] if keys[i] > limit else np.int32(_LARGEST))
    return lower, upper


@compiled
def _ranked_pair(keys: np.ndarray, rank: int, least: int, most: int) -> tuple[np.int32, np.int32]:
    """Return the keys at `rank` and at the next rank, by searching for a limit that lies between them.

    Interpolation usually needs about eight counts. If ties or outliers slow it down, bisection takes over.
    """
    low, high, below, up_to, tries = least - 1, most, 0, len(keys), 0
    while high - low > 1:
        limit = (low + high) >> 1
        tries += 1
        if tries <= _GUESSES:
            share = min(max((rank + 1 - below) / (up_to - below), 0.1), 0.9)
            guess = np.float32(_key_to_float(low) + share * (_key_to_float(high) - _key_to_float(low)))
            limit = min(max(_flip_negative(guess.view(np.int32)), low + 1), high - 1)
        count = _count_up_to(keys, np.int32(limit))
        if count == rank + 1:
            return _either_side(keys, np.int32(limit))
        if count <= rank:
            low, below = limit, count
        else:
            high, up_to = limit, count
    return np.int32(high), np.int32(high)


@compiled
def _quantiles(x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return quantiles × windows, interpolated linearly. A window with a non-finite sample gives NaN."""
    out = np.full((len(shares), len(x)), np.nan)
    keys = np.empty(x.shape[1], np.int32)
    for index in range(len(x)):
        bits, least, most = x[index].view(np.int32), np.int32(_LARGEST), np.int32(-_LARGEST)
        for i in range(len(bits)):
            keys[i] = key = _flip_negative(bits[i])
            least, most = min(least, key), max(most, key)
        if least < -_INFINITY or most >= _INFINITY:
            continue
        for column, share in enumerate(shares):
            rank, weight = divmod(share * (len(keys) - 1), 1)
            lower, upper = _ranked_pair(keys, int(rank), least, most)
            out[column, index] = _key_to_float(lower) + weight * (_key_to_float(upper) - _key_to_float(lower))
    return out


@feature
def median(w: Windows) -> np.ndarray:
    """The median, which is the 50th percentile of x, as in `numpy.median`."""
    return _quantiles(w.x, np.array([0.5]))[0]


@feature
def iqr(w: Windows) -> np.ndarray:
    """The interquartile range: the 75th minus the 25th percentile of x, as in `scipy.stats.iqr`."""
    lower, upper = _quantiles(w.x, np.array([0.25, 0.75]))
    return upper - lower
