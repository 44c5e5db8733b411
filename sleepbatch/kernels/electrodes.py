"""Judge the electrodes of a cap beside each other. Arrays are electrodes × epochs."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from sleepbatch.kernels.quality import EpochShapes

# These are ratios of power. Over a healthy head, amplitudes stay within about twice their median.
_BESIDE_THE_HEAD = 4**2
_BESIDE_THE_OTHER_MASTOID, _MASTOID_BESIDE_THE_HEAD = 2**2, 1.5**2
_AROUND_EPOCHS = 21
_FAINT = 10**2
_FEWEST_TO_COMPARE = 3
_FAST_FROM_BIN = 32


def powers(shapes: EpochShapes) -> np.ndarray:
    """Each epoch's power at 0.5–25 Hz, and that above 16 Hz. Neither holds drift or mains hum."""
    return np.array([shapes.density.sum(axis=1), shapes.density[:, _FAST_FROM_BIN:].sum(axis=1)])


def is_faint(power: np.ndarray) -> np.ndarray:
    """The epochs of one electrode in which its input is shorted."""
    return power <= (np.median(power[power > 0]) / _FAINT if (power > 0).any() else 0)


def stand_out(both_powers: np.ndarray, is_bad: np.ndarray, mastoids: Sequence[int]) -> np.ndarray:
    """`both_powers` has the result of `powers` for each electrode.

    A mastoid enters every lead, so it has a stricter limit where the other one shows what to expect.
    """
    known = np.where(is_bad[:, None], np.nan, both_powers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # All may be bad at once.
        usual = np.nanmedian(known, axis=0)
    result = (known > _BESIDE_THE_HEAD * usual).any(axis=1) & ((~is_bad).sum(axis=0) >= _FEWEST_TO_COMPARE)
    for own, other in zip(mastoids, reversed(mastoids), strict=True):
        limit = np.maximum(_BESIDE_THE_OTHER_MASTOID * known[other, 0], _MASTOID_BESIDE_THE_HEAD * usual[0])
        result[own] |= known[own, 0] > limit
    # One that stands out in most epochs around has the same fault where it happens to be quiet.
    return result | (ndimage.uniform_filter1d(result.astype(float), _AROUND_EPOCHS, mode="mirror") > 0.5)


def without_drift(rows: np.ndarray, epochs: np.ndarray, is_good: np.ndarray) -> np.ndarray:
    """Subtract a line through the means of the good epochs, in place. `rows` is epochs × samples.

    Otherwise an electrode with an offset would leave a step in the average, wherever it drops out.
    """
    if is_good.any():
        means = rows.mean(axis=1, dtype="f8")[is_good]
        starts, ends = (np.interp(epochs + side, epochs[is_good], means).astype("f4") for side in (-0.5, 0.5))
        rows -= starts[:, None]
        rows -= (ends - starts)[:, None] * np.linspace(0, 1, rows.shape[1], endpoint=False, dtype="f4")
    return rows
