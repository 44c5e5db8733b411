"""Estimators that scikit-learn does not have in the form that we need.

Labels are 0, 1, 2 … with none absent.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import lightgbm
import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.cluster import kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import NearestNeighbors
from sklearn.neural_network import MLPClassifier

# The time to grow a tree follows the columns that it may choose from, and more of them gain little.
_COLUMNS_A_TREE = 48


class Boosted:
    """LightGBM on one thread, repeatable to the bit."""

    def __init__(self, seed: int = 0, **params: Any) -> None:
        self.seed, self.params = seed, params

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        defaults = {
            "num_iterations": 120,
            "learning_rate": 0.1,
            "num_leaves": 15,
            "max_bin": 63,
            "lambda_l2": 10,
            "min_data_in_leaf": int(np.clip(len(x) // 200, 5, 100)),
            "feature_fraction": min(_COLUMNS_A_TREE / x.shape[1], 0.7),
            "bin_construct_sample_cnt": 20_000,
        }
        params = defaults | {self.main_name(name): value for name, value in self.params.items()}
        params |= {
            "objective": "multiclass",
            "num_class": int(y.max()) + 1,
            "seed": self.seed,
            "verbosity": -1,
        }
        params |= {"num_threads": 1, "deterministic": True, "force_col_wise": True}
        self.booster_ = lightgbm.train(params, lightgbm.Dataset(x, y))
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.booster_.predict(x, num_threads=1)

    @staticmethod
    def names() -> dict[str, list[str]]:
        """Every parameter with its aliases. LightGBM itself passes over a mistyped one in silence."""
        return lightgbm.basic._ConfigAliases._get_all_param_aliases()

    @classmethod
    def main_name(cls, name: str) -> str:
        return next(main for main, aliases in cls.names().items() if name in aliases)


class Network:
    """scikit-learn's perceptron, kept as plain arrays once fitted."""

    def __init__(self, seed: int = 0, **params: Any) -> None:
        self.seed, self.params = seed, params

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        # About 1,500 steps, and no fewer than five passes over a large table.
        batch = min(256, len(x))
        defaults = {"hidden_layer_sizes": (128,), "alpha": 0.03, "batch_size": batch}
        defaults["max_iter"] = int(np.clip(1500 * batch // len(x), 5, 200))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = MLPClassifier(**(defaults | self.params), random_state=self.seed).fit(x, y)
        self.activation_ = fitted.activation
        self.layers_ = list(zip(fitted.coefs_, fitted.intercepts_, strict=True))
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        for weights, bias in self.layers_[:-1]:
            x = _ACTIVATIONS[self.activation_](x @ weights + bias)
        scores = x @ self.layers_[-1][0] + self.layers_[-1][1]
        return softmax(scores if scores.shape[1] > 1 else np.hstack([0 * scores, scores]), axis=1)


_ACTIVATIONS: dict[str, Any] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "logistic": lambda x: (1 + np.tanh(x / 2)) / 2,
    "identity": lambda x: x,
}


class Neighbours(BaseEstimator):
    """k-NN with equal votes. Given several K, one search answers them all, side by side in the result."""

    def __init__(self, n_neighbors: int | Sequence[int] = 5, metric: str = "euclidean") -> None:
        self.n_neighbors, self.metric = n_neighbors, metric

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.x_, self.y_ = x, y
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        sizes = np.minimum(np.atleast_1d(self.n_neighbors), len(self.y_))
        search = NearestNeighbors(n_neighbors=int(sizes.max()), metric=self.metric).fit(self.x_)
        votes = np.eye(self.y_.max() + 1, dtype="f4")[self.y_[search.kneighbors(x, return_distance=False)]]
        return (np.cumsum(votes, axis=1)[:, sizes - 1] / sizes[:, None]).reshape(len(x), -1)


class ClusterVote(BaseEstimator):
    """dask-ml's k-means with one cluster a class. A cluster takes its majority class."""

    def __init__(self, random_state: int = 0, max_iter: int = 30) -> None:
        self.random_state, self.max_iter = random_state, max_iter

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        import dask.array
        from dask_ml.cluster import KMeans

        classes = int(y.max()) + 1
        clusters = min(classes, len(np.unique(x, axis=0)))
        # dask-ml's own k-means++ fails with current scikit-learn.
        start = kmeans_plusplus(x.astype("f8"), clusters, random_state=self.random_state)[0]
        with dask.config.set(scheduler="synchronous"):
            means = KMeans(clusters, init=start, max_iter=self.max_iter, random_state=self.random_state)
            self.centres_ = np.asarray(means.fit(dask.array.from_array(x.astype("f8"), -1)).cluster_centers_)
        counts = np.full((clusters, classes), 1e-9)
        np.add.at(counts, (pairwise_distances_argmin(x, self.centres_), y), 1)
        self.shares_ = counts / counts.sum(axis=1, keepdims=True)
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.shares_[pairwise_distances_argmin(x, self.centres_)]


def combinations(grid: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
