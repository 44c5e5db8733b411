"""Every feature by name, and their computation over a night."""

from collections.abc import Sequence

import numpy as np

# Importing a module registers its features.
from sleepbatch.kernels import amplitude, dynamics, fractal, quantiles, spectral, waveforms  # noqa: F401
from sleepbatch.kernels.windows import FEATURES, Feature, Pairs, Windows

__all__ = ["FEATURES", "compute"]

# A batch and its intermediates stay in the processor's cache.
_BATCH_SAMPLES = 2**18


def _batch(x: np.ndarray, rate: float, start: int, stop: int, paired: bool) -> Windows:
    rows = np.ascontiguousarray(x[start : stop + paired], "f4")
    windows = Windows(rows, rate, x[start - 1].astype("f4") if start else None)
    return Pairs(windows) if paired else windows


def compute(x: np.ndarray, rate: float, features: Sequence[Feature], *, paired: bool = False) -> np.ndarray:
    """Windows × features, as float32. A value that is not finite becomes NaN.

    With `paired`, a window is a row with the next one, and the last row has no values.
    """
    out = np.full((len(x), len(features)), np.nan, "f4")
    size = max(_BATCH_SAMPLES // x.shape[1], 1)
    with np.errstate(all="ignore"):
        for start in range(0, len(x) - paired, size):
            stop = min(start + size, len(x) - paired)
            windows = _batch(x, rate, start, stop, paired)
            for column, function in enumerate(features):
                out[start:stop, column] = windows.shared(function)
    out[~np.isfinite(out)] = np.nan
    return out
