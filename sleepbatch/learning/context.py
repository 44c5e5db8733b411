"""Temporal context: extra columns that describe the epochs before and after each epoch.

Everything here is computed from the features of one whole night, and never from its labels. Neighbours
and running means stop at a gap in the recording. Scaling and totals use the whole night.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from sleepbatch.sleep.stages import EPOCH_S, runs

_EPOCHS_AN_HOUR = 3600 / EPOCH_S


class Neighbourhood:
    """Computes shifts and means along one night, given its epoch numbers in ascending order.

    A stretch is a run of epochs without a gap. No shift or mean reaches outside a row's stretch.
    """

    def __init__(self, epochs: np.ndarray) -> None:
        self.rows = np.arange(len(epochs))
        starts, stops = runs(epochs - self.rows)
        self.stretch_first = np.repeat(starts, stops - starts)
        self.stretch_last = np.repeat(stops - 1, stops - starts)
        self.time = np.column_stack([epochs / _EPOCHS_AN_HOUR, epochs / max(epochs[-1], 1)])

    def shifted(self, x: np.ndarray, by: int) -> np.ndarray:
        """Return for each row the row `by` places later, or the nearest one inside its stretch."""
        return x[np.clip(self.rows + by, self.stretch_first, self.stretch_last)]

    def _decayed_sums(self, x: np.ndarray, epochs: float, ahead: bool) -> np.ndarray:
        if ahead:
            order = slice(None, None, -1)
            stretch_start = (len(x) - 1 - self.stretch_last)[order]
        else:
            order = slice(None)
            stretch_start = self.stretch_first
        decay = 1 - 1 / epochs
        sums = lfilter([1.0], [1.0, -decay], x[order], axis=0)
        has_gaps = stretch_start[-1] > 0
        if has_gaps:
            # The filter ran across the gaps, so subtract what it carried into each stretch.
            carried_share = np.where(stretch_start > 0, decay ** (self.rows - stretch_start + 1), 0)
            sums -= carried_share[:, None] * sums[stretch_start - 1]
        return sums[order]

    def running_mean(self, x: np.ndarray, epochs: float, *, ahead: bool) -> np.ndarray:
        """Return the exponentially weighted mean of the past or, with `ahead`, the future. NaN is skipped."""
        # pandas' ewm gives the same means, but it does not stop at gaps.
        known = ~np.isnan(x)
        counts = np.ones((len(x), 1)) if known.all() else known.astype("f8")
        weights = self._decayed_sums(counts, epochs, ahead)
        sums = self._decayed_sums(np.where(known, x, 0), epochs, ahead)
        return (sums / np.where(weights > 1e-6, weights, np.nan)).astype("f4")

    def two_sided_mean(self, x: np.ndarray, epochs: float) -> np.ndarray:
        return (self.running_mean(x, epochs, ahead=False) + self.running_mean(x, epochs, ahead=True)) / 2

    def weighted_mean(self, x: np.ndarray, weights: dict[int, float]) -> np.ndarray:
        """Return the mean of each row's neighbours. `weights` maps a shift to its weight. NaN is skipped."""
        sums, total_weight = np.zeros(x.shape), np.zeros(x.shape)
        for by, weight in weights.items():
            neighbours = self.shifted(x, by)
            in_stretch = (self.rows + by >= self.stretch_first) & (self.rows + by <= self.stretch_last)
            counted = in_stretch[:, None] & ~np.isnan(neighbours)
            sums += weight * np.where(counted, neighbours, 0)
            total_weight += np.where(counted, weight, 0)
        return sums / np.where(total_weight > 0, total_weight, np.nan)


def scaled_per_night(x: np.ndarray) -> np.ndarray:
    """Subtract each column's median, and divide by its range from the 5th to the 95th percentile."""
    # scikit-learn's robust_scale rounds differently in float32, and saved models depend on these values.
    percentile = np.nanpercentile if np.isnan(x).any() else np.percentile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A channel that the night lacks is all NaN.
        low, median, high = percentile(x, [5, 50, 95], axis=0)
    return ((x - median) / np.where(high > low, high - low, 1)).astype("f4")


def _compressed(x: np.ndarray) -> np.ndarray:
    """Scale the features per night and compress their tails, so that one artefact cannot dominate a mean."""
    return np.arcsinh(3 * scaled_per_night(x))


def _yasa(night: Neighbourhood, x: np.ndarray) -> np.ndarray:
    centred = night.weighted_mean(x, {by: 8.0 - abs(by) for by in range(-7, 8)})
    trailing = night.weighted_mean(x, dict.fromkeys(range(-3, 1), 1.0))
    return np.hstack([x, scaled_per_night(centred), scaled_per_night(trailing), night.time], dtype="f4")


def _multiscale(night: Neighbourhood, x: np.ndarray) -> np.ndarray:
    z = _compressed(x)
    neighbours = [night.shifted(z, -1), night.shifted(z, 1)]
    means = [
        night.running_mean(z, 4, ahead=False),
        night.running_mean(z, 4, ahead=True),
        night.two_sided_mean(z, 10),
    ]
    return np.hstack([x, z, *neighbours, *means, night.time], dtype="f4")


CONTEXTS: dict[str, Callable[[Neighbourhood, np.ndarray], np.ndarray]] = {
    "none": lambda _, x: x,
    "yasa": _yasa,
    "multiscale": _multiscale,
}


def _adapted_to_night(night: Neighbourhood, x: np.ndarray, probabilities: np.ndarray) -> list[np.ndarray]:
    """Rescale the features by this night's own epochs, as the first pass staged them.

    The scaling uses only the epochs of sleep, so it does not depend on how much daytime was recorded.
    A linear discriminant, fitted to the night's confidently staged epochs, then scores each class
    for this sleeper.
    """
    z = _compressed(x)
    known = ~np.isnan(z)
    z = np.where(known, z, 0)
    asleep = 1 - probabilities[:, :1]
    weight = (asleep**2 * night.two_sided_mean(asleep, 25)).ravel() + 1e-6
    weight /= weight.sum()
    z -= weight @ z
    z = np.clip(z / (np.sqrt(weight @ z**2) + 1e-3), -6, 6) * known

    # scikit-learn's LinearDiscriminantAnalysis needs labels, and here there are only probabilities.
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
        z - night.two_sided_mean(z, 7),
        scores,
        night.two_sided_mean(scores, 2),
    ]


def second_pass(night: Neighbourhood, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Build the second pass's columns from the first pass's probabilities. Class 0 is taken to be wake."""
    logs = np.log(probabilities + 1e-3)
    neighbours = [night.shifted(logs, by) for by in range(-3, 4)]
    means = [
        night.running_mean(probabilities, n, ahead=ahead) for n in (4, 12, 40, 120) for ahead in (False, True)
    ]
    hours = np.cumsum(probabilities, axis=0) / _EPOCHS_AN_HOUR
    progress = [hours / (hours[-1] + 1e-3), hours[:, 1:].sum(axis=1, keepdims=True)]
    return np.hstack(
        [*neighbours, *means, *progress, *_adapted_to_night(night, x, probabilities), x], dtype="f4"
    )
