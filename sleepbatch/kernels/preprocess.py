"""Steps that turn a night of epochs × samples into another of the same shape."""

from collections.abc import Sequence

import numpy as np
import pywt

from sleepbatch.kernels.filters import zero_phase

WAVELETS = pywt.wavelist(kind="discrete")


def filtered(night: np.ndarray, stretches: Sequence[slice], sos: np.ndarray) -> np.ndarray:
    """Filter each unbroken stretch of epochs by itself, so that nothing reaches across a gap."""
    parts = [zero_phase(night[stretch].ravel(), sos) for stretch in stretches]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(night.shape)


def _mean_and_sd(night: np.ndarray) -> tuple[np.float32, np.float32]:
    mean = np.float32(night.mean(dtype="f8"))
    return mean, np.float32(np.sqrt(np.square(night - mean).mean(dtype="f8")))


def zscore(night: np.ndarray) -> np.ndarray:
    mean, sd = _mean_and_sd(night)
    return (night - mean) / (sd or 1)


def minmax(night: np.ndarray) -> np.ndarray:
    low, high = night.min(), night.max()
    shifted = night - low
    return np.divide(shifted, high - low or 1, out=shifted)


def replace_outliers(night: np.ndarray, limit: float) -> np.ndarray:
    """Samples more than `limit` standard deviations from the night's mean become that mean."""
    mean, sd = _mean_and_sd(night)
    return np.where(np.abs(night - mean) > limit * sd, mean, night)


def wavelet_parts(levels: int) -> list[str]:
    """The names of a transform's parts, slowest first: A5, D5 … D1 for five levels."""
    return [f"A{levels}", *(f"D{level}" for level in range(levels, 0, -1))]


def wavelet_band(night: np.ndarray, wavelet: str, levels: int, keep: Sequence[str]) -> np.ndarray:
    """Each epoch rebuilt from the named parts of its discrete wavelet transform."""
    parts = pywt.wavedec(night, wavelet, level=levels, axis=1)
    named = zip(wavelet_parts(levels), parts, strict=True)
    kept = [part if name in keep else np.zeros_like(part) for name, part in named]
    return np.ascontiguousarray(pywt.waverec(kept, wavelet, axis=1)[:, : night.shape[1]])
