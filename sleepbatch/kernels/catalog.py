"""Every feature by name, and their computation over a night."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.kernels import amplitude, dynamics, fractal, spectral, waveforms  # noqa: F401 (they register)
from sleepbatch.kernels.windows import FEATURES, Feature, Windows

__all__ = ["FEATURES", "compute"]

# A batch and its intermediates stay in the processor's cache.
_BATCH_SAMPLES = 2**18


def compute(x: np.ndarray, rate: float, features: Sequence[Feature]) -> np.ndarray:
    """Windows × features, as float32. A value that is not finite becomes NaN."""
    out = np.empty((len(x), len(features)), "f4")
    size = max(_BATCH_SAMPLES // x.shape[1], 1)
    with np.errstate(all="ignore"):
        for start in range(0, len(x), size):
            batch = np.ascontiguousarray(x[start : start + size], "f4")
            windows = Windows(batch, rate, x[start - 1].astype("f4") if start else None)
            for column, function in enumerate(features):
                out[start : start + size, column] = windows.shared(function)
    out[~np.isfinite(out)] = np.nan
    return out
