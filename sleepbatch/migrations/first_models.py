"""Predict with a model of format 1. Nothing is trained this way any more.

Every line here decides what such a model predicts, so none of the arithmetic may change.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter
from sklearn.neighbors import NearestNeighbors

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.context import EPOCHS_AN_HOUR, Neighbourhood, scaled_per_night, yasa_context
from sleepbatch.learning.estimators import GradientBoosting, KNearestNeighbours
from sleepbatch.learning.stager import Member, NightClassifier, mean_probabilities

_LONGEST_OVER_TYPICAL = 1.25


class Format1Neighbourhood(Neighbourhood):
    """Computes its running means with SciPy, whose rounding the models depend on."""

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
        known = ~np.isnan(x)
        counts = np.ones((len(x), 1)) if known.all() else known.astype("f8")
        weights = self._decayed_sums(counts, epochs, ahead)
        sums = self._decayed_sums(np.where(known, x, 0), epochs, ahead)
        return (sums / np.where(weights > 1e-6, weights, np.nan)).astype("f4")


def _compressed(x: np.ndarray) -> np.ndarray:
    """Scale the features per night and compress their tails, so that one artefact cannot dominate a mean."""
    return np.arcsinh(3 * scaled_per_night(x))


def _multiscale(night: Neighbourhood, x: np.ndarray) -> np.ndarray:
    z = _compressed(x)
    neighbours = [night.shifted(z, -1), night.shifted(z, 1)]
    means = [
        night.running_mean(z, 4, ahead=False),
        night.running_mean(z, 4, ahead=True),
        night.two_sided_mean(z, 10),
    ]
    return np.hstack([x, z, *neighbours, *means, night.time], dtype="f4")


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


def _second_pass(night: Neighbourhood, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Build the second pass's columns from the first pass's probabilities. Class 0 is taken to be wake."""
    logs = np.log(probabilities + 1e-3)
    neighbours = [night.shifted(logs, by) for by in range(-3, 4)]
    means = [
        night.running_mean(probabilities, n, ahead=ahead) for n in (4, 12, 40, 120) for ahead in (False, True)
    ]
    hours = np.cumsum(probabilities, axis=0) / EPOCHS_AN_HOUR
    progress = [hours / (hours[-1] + 1e-3), hours[:, 1:].sum(axis=1, keepdims=True)]
    return np.hstack(
        [*neighbours, *means, *progress, *_adapted_to_night(night, x, probabilities), x], dtype="f4"
    )


class Format1Stager(NightClassifier):
    def __init__(
        self, context: str, weights: np.ndarray, first: Sequence[Member], final: Sequence[Member]
    ) -> None:
        self.context, self.weights, self.first, self.final = context, weights, first, final

    def _unweighted_probabilities(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        night, design = Format1Neighbourhood(epochs), x
        if self.context != "none":
            design = yasa_context(night, x) if self.context == "yasa" else _multiscale(night, x)
        if self.first:
            design = _second_pass(night, x, mean_probabilities(self.first, design))
        return mean_probabilities(self.final, design)

    def _typical_hours(self) -> float | None:
        """Estimate the length of the training recordings, which format 1 does not store.

        The last two columns of the context are the hours since the start, and the same time as a share of
        the recording. Their ratio is the recording's length.
        """
        members = [member for member in self.first or self.final if isinstance(member, Classifier)]
        members = [member for member in members if member.columns_ is None]
        for member in members:
            if member.scaling_ is not None and member.scaling_.mean[-1] > 0:
                return float(member.scaling_.mean[-2] / member.scaling_.mean[-1])
        for member in members:
            if isinstance(member.estimator_, GradientBoosting):
                ranges = member.estimator_.booster_.dump_model(num_iteration=1)["feature_infos"]
                names = member.estimator_.booster_.feature_name()[-2:]
                if all(name in ranges for name in names):
                    hours, share = (ranges[name]["max_value"] for name in names)
                    return hours / share
        return None

    def usual_hours(self) -> tuple[float, float] | None:
        if self.context == "none" and not self.first:
            return 0, np.inf
        typical = self._typical_hours() if self.context != "none" else None
        if typical is None:
            return None
        return typical / _LONGEST_OVER_TYPICAL, typical * _LONGEST_OVER_TYPICAL


class Format1Neighbours(KNearestNeighbours):
    """The k-NN of a model of format 1, which leaves ties to scikit-learn."""

    def _nearest(self, x: np.ndarray, k: int) -> np.ndarray:
        search = NearestNeighbors(n_neighbors=k, metric=self.metric).fit(self.x_)
        return search.kneighbors(x, return_distance=False)
