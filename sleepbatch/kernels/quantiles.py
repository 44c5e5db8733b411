"""Quantiles by counting, which vectorises where sorting does not."""

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

_LARGEST, _INFINITY = 2**31 - 1, 0x7F80_0000
_GUESSES = 12


@compiled
def _flipped(bits: np.int32) -> np.int32:
    """Turns a float's bits into a key, an integer that sorts as the float does, and back."""
    return np.int32(bits ^ (bits >> 31 & _LARGEST))


@compiled
def _value(key: np.int32) -> np.float64:
    return np.float64(np.int32(_flipped(key)).view(np.float32))


@compiled
def _count_up_to(keys: np.ndarray, limit: np.int32) -> np.int32:
    count = np.int32(0)
    for i in range(len(keys)):
        count = np.int32(count + (keys[i] <= limit))
    return count


@compiled
def _either_side(keys: np.ndarray, limit: np.int32) -> tuple[np.int32, np.int32]:
    lower, upper = np.int32(-_LARGEST), np.int32(_LARGEST)
    for i in range(len(keys)):
        lower = max(lower, keys[i] if keys[i] <= limit else np.int32(-_LARGEST))
        upper = min(upper, keys[i] if keys[i] > limit else np.int32(_LARGEST))
    return lower, upper


@compiled
def _ranked_pair(keys: np.ndarray, rank: int, least: int, most: int) -> tuple[np.int32, np.int32]:
    """The keys at `rank` and the next rank, from a limit that falls between them.

    Interpolation finds one in about eight counts. Bisection takes over where ties or outliers defeat it.
    """
    low, high, below, up_to, tries = least - 1, most, 0, len(keys), 0
    while high - low > 1:
        limit = (low + high) >> 1
        if (tries := tries + 1) <= _GUESSES:
            share = min(max((rank + 1 - below) / (up_to - below), 0.1), 0.9)
            guess = np.float32(_value(low) + share * (_value(high) - _value(low)))
            limit = min(max(_flipped(guess.view(np.int32)), low + 1), high - 1)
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
    """With linear interpolation; NaN for a window that is not all finite."""
    out = np.full((len(shares), len(x)), np.nan)
    keys = np.empty(x.shape[1], np.int32)
    for index in range(len(x)):
        bits, least, most = x[index].view(np.int32), np.int32(_LARGEST), np.int32(-_LARGEST)
        for i in range(len(bits)):
            keys[i] = key = _flipped(bits[i])
            least, most = min(least, key), max(most, key)
        if least < -_INFINITY or most >= _INFINITY:
            continue
        for column, share in enumerate(shares):
            rank, weight = divmod(share * (len(keys) - 1), 1)
            lower, upper = _ranked_pair(keys, int(rank), least, most)
            out[column, index] = _value(lower) + weight * (_value(upper) - _value(lower))
    return out


@feature
def median(w: Windows) -> np.ndarray:
    """Median."""
    return _quantiles(w.x, np.array([0.5]))[0]


@feature
def iqr(w: Windows) -> np.ndarray:
    """Interquartile range, with linear interpolation."""
    lower, upper = _quantiles(w.x, np.array([0.25, 0.75]))
    return upper - lower
