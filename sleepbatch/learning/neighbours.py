"""A k-NN classifier that answers several values of K with one search."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

_MOST_COLUMNS_FOR_A_TREE = 15
# The columns are scaled, so smaller differences between distances are rounding errors.
_DECIMALS = 6
_NEIGHBOURS_AT_A_TIME = 2**22


class KNearestNeighbours(BaseEstimator):
    """Classifies by the equal votes of the K nearest training rows. There is one set of columns for each K.

    Of rows at the same distance, the earlier one is nearer. scikit-learn's choice between them depends on K.
    """

    def __init__(self, n_neighbors: int | Sequence[int] = 5, metric: str = "euclidean") -> None:
        self.n_neighbors, self.metric = n_neighbors, metric

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.x_, self.y_ = x, y
        return self

    def _candidates(self, k: int) -> np.ndarray:
        """Leave out each row that has k identical rows before it, as it can never be a neighbour."""
        order = np.lexsort(self.x_.T)
        is_new = np.r_[True, (self.x_[order[1:]] != self.x_[order[:-1]]).any(axis=1)]
        positions = np.arange(len(order))
        earlier_copies = positions - np.maximum.accumulate(np.where(is_new, positions, 0))
        return np.sort(order[earlier_copies < k])

    def _nearest(self, x: np.ndarray, k: int) -> np.ndarray:
        """Return the indices of each row's k nearest training rows, the nearest first."""
        candidates = self._candidates(k)
        suits_tree = x.shape[1] <= _MOST_COLUMNS_FOR_A_TREE and self.metric in VALID_METRICS["kd_tree"]
        search = NearestNeighbors(metric=self.metric, algorithm="kd_tree" if suits_tree else "brute")
        search.fit(self.x_[candidates])
        nearest = np.empty((len(x), k), int)
        undecided, width = np.arange(len(x)), k + 1
        while len(undecided):
            width, tied = min(width, len(candidates)), []
            for rows in np.array_split(undecided, len(undecided) * width // _NEIGHBOURS_AT_A_TIME + 1):
                distances, found = search.kneighbors(x[rows], width)
                distances = distances.round(_DECIMALS)
                nearest[rows] = np.take_along_axis(found, np.lexsort((found, distances))[:, :k], axis=1)
                # If the last row found is as near as the k-th, an earlier one may be just as near.
                tied.append(rows[(distances[:, -1] == distances[:, k - 1]) & (width < len(candidates))])
            undecided, width = np.concatenate(tied), 4 * width
        return candidates[nearest]

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        k_values = np.minimum(np.atleast_1d(self.n_neighbors), len(self.y_))
        votes = np.eye(self.y_.max() + 1, dtype="f4")[self.y_[self._nearest(x, int(k_values.max()))]]
        return (np.cumsum(votes, axis=1)[:, k_values - 1] / k_values[:, None]).reshape(len(x), -1)


class Format1Neighbours(KNearestNeighbours):
    """The k-NN of a model of format 1, which leaves ties to scikit-learn."""

    def _nearest(self, x: np.ndarray, k: int) -> np.ndarray:
        search = NearestNeighbors(n_neighbors=k, metric=self.metric).fit(self.x_)
        return search.kneighbors(x, return_distance=False)
