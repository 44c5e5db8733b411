"""What a model sees of an epoch's surroundings.

Everything here is computed from one whole night's features, and never from its labels. Neighbours and
running means stop at a gap; scaling and totals are properties of the whole night.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from sleepbatch.sleep.stages import EPOCH_S, runs

_EPOCHS_AN_HOUR = 3600 / EPOCH_S


class Neighbourhood:
    """Shifts and means along a night, given its rising epoch numbers."""

    def __init__(self, epochs: np.ndarray) -> None:
        self.rows = np.arange(len(epochs))
        starts, stops = runs(epochs - self.rows)
        self.first, self.last = np.repeat(starts, stops - starts), np.repeat(stops - 1, stops - starts)
        self.time = np.column_stack([epochs / _EPOCHS_AN_HOUR, epochs / max(epochs[-1], 1)])

    def shifted(self, x: np.ndarray, by: int) -> np.ndarray:
        """Each row's neighbour; at the edge of a stretch, the last row inside it."""
        return x[np.clip(self.rows + by, self.first, self.last)]

    def _decayed_sums(self, x: np.ndarray, epochs: float, ahead: bool) -> np.ndarray:
        order = slice(None, None, -1 if ahead else 1)
        opening = (len(x) - 1 - self.last)[order] if ahead else self.first
        decay = 1 - 1 / epochs
        sums = lfilter([1.0], [1.0, -decay], x[order], axis=0)
        if opening[-1]:
            # Take out what each stretch inherited from before its gap.
            sums -= ((opening > 0) * decay ** (self.rows - opening + 1))[:, None] * sums[opening - 1]
        return sums[order]

    def running_mean(self, x: np.ndarray, epochs: float, *, ahead: bool) -> np.ndarray:
        """An exponential mean of the past or of the future, which skips NaN."""
        known = ~np.isnan(x)
        weights = self._decayed_sums(np.ones((len(x), 1)) if known.all() else 1.0 * known, epochs, ahead)
        sums = self._decayed_sums(np.where(known, x, 0), epochs, ahead)
        return (sums / np.where(weights > 1e-6, weights, np.nan)).astype("f4")

    def around(self, x: np.ndarray, epochs: float) -> np.ndarray:
        return (self.running_mean(x, epochs, ahead=False) + self.running_mean(x, epochs, ahead=True)) / 2

    def weighted_mean(self, x: np.ndarray, weights: dict[int, float]) -> np.ndarray:
        """A mean over the given shifts, which skips NaN."""
        sums, total = np.zeros(x.shape), np.zeros(x.shape)
        for by, weight in weights.items():
            other = self.shifted(x, by)
            counted = ((self.rows + by >= self.first) & (self.rows + by <= self.last))[:, None] & ~np.isnan(
                other
            )
            sums += weight * np.where(counted, other, 0)
            total += weight * counted
        return sums / np.where(total > 0, total, np.nan)


def scaled_per_night(x: np.ndarray) -> np.ndarray:
    """Less the night's median, over its range from the 5th to the 95th percentile."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A channel that the night lacks is all NaN.
        low, middle, high = (np.nanpercentile if np.isnan(x).any() else np.percentile)(x, [5, 50, 95], axis=0)
    return ((x - middle) / np.where(high > low, high - low, 1)).astype("f4")


def _compressed(x: np.ndarray) -> np.ndarray:
    """Per-night scaling with the tails pulled in, so that one artefact cannot rule a mean."""
    return np.arcsinh(3 * scaled_per_night(x))


def _yasa(night: Neighbourhood, x: np.ndarray) -> np.ndarray:
    centred = night.weighted_mean(x, {by: 8.0 - abs(by) for by in range(-7, 8)})
    trailing = night.weighted_mean(x, dict.fromkeys(range(-3, 1), 1.0))
    return np.hstack([x, scaled_per_night(centred), scaled_per_night(trailing), night.time], dtype="f4")


def _multiscale(night: Neighbourhood, x: np.ndarray) -> np.ndarray:
    z = _compressed(x)
    near = [night.shifted(z, -1), night.shifted(z, 1)]
    means = [night.running_mean(z, 4, ahead=False), night.running_mean(z, 4, ahead=True), night.around(z, 10)]
    return np.hstack([x, z, *near, *means, night.time], dtype="f4")


CONTEXTS: dict[str, Callable[[Neighbourhood, np.ndarray], np.ndarray]] = {
    "none": lambda _, x: x,
    "yasa": _yasa,
    "multiscale": _multiscale,
}


def _adapted(night: Neighbourhood, x: np.ndarray, probabilities: np.ndarray) -> list[np.ndarray]:
    """The night seen against itself, as the first pass stages it.

    Features are scaled by the night's sleep alone, whatever length of day surrounds it. A linear
    discriminant, fitted to the first pass's confident epochs, then scores each class in this
    sleeper's own terms.
    """
    z = _compressed(x)
    known = ~np.isnan(z)
    z = np.where(known, z, 0)
    asleep = 1 - probabilities[:, :1]
    weight = (asleep**2 * night.around(asleep, 25)).ravel() + 1e-6
    weight /= weight.sum()
    z -= weight @ z
    z = np.clip(z / (np.sqrt(weight @ z**2) + 1e-3), -6, 6) * known

    confidence = probabilities**2
    centres = confidence.T @ z / (confidence.sum(axis=0)[:, None] + 1)
    residuals = z - probabilities @ centres
    directions = np.linalg.solve((residuals.T * weight) @ residuals + 0.1 * np.eye(z.shape[1]), centres.T)
    scores = z @ directions - (centres * directions.T).sum(axis=1) / 2
    scores = -np.log1p(scores.max(axis=1, keepdims=True) - scores)
    return [
        z,
        night.shifted(z, -1),
        night.shifted(z, 1),
        z - night.around(z, 7),
        scores,
        night.around(scores, 2),
    ]


def second_pass(night: Neighbourhood, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The columns of the second pass. The first class must be wake for `_adapted` to mean what it says."""
    logs = np.log(probabilities + 1e-3)
    near = [night.shifted(logs, by) for by in range(-3, 4)]
    means = [
        night.running_mean(probabilities, n, ahead=ahead) for n in (4, 12, 40, 120) for ahead in (False, True)
    ]
    hours = np.cumsum(probabilities, axis=0) / _EPOCHS_AN_HOUR
    progress = [hours / (hours[-1] + 1e-3), hours[:, 1:].sum(axis=1, keepdims=True)]
    return np.hstack([*near, *means, *progress, *_adapted(night, x, probabilities), x], dtype="f4")
