"""Estimators that scikit-learn does not have in the form that we need.

Their labels must be 0, 1, 2 and so on, and each label must occur in the training rows.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Self

import lightgbm
import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.cluster import kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import NearestNeighbors
from sklearn.neural_network import MLPClassifier

from sleepbatch.learning.models import Params

# A tree takes longer to grow the more columns it may choose from, and more than this add little accuracy.
_COLUMNS_PER_TREE = 48


def lightgbm_aliases() -> dict[str, list[str]]:
    """Map each LightGBM parameter to all its names. LightGBM itself silently ignores a mistyped name."""
    return lightgbm.basic._ConfigAliases._get_all_param_aliases()


def _lightgbm_main_name(alias: str) -> str:
    return next(name for name, aliases in lightgbm_aliases().items() if alias in aliases)


class GradientBoosting:
    """Runs LightGBM on one thread, so that the same data always gives exactly the same model."""

    def __init__(self, seed: int = 0, **params: object) -> None:
        self.seed, self.params = seed, params

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        defaults = {
            "num_iterations": 120,
            "learning_rate": 0.1,
            "num_leaves": 15,
            "max_bin": 63,
            "lambda_l2": 10,
            "min_data_in_leaf": int(np.clip(len(x) // 200, 5, 100)),
            "feature_fraction": min(_COLUMNS_PER_TREE / x.shape[1], 0.7),
            "bin_construct_sample_cnt": 20_000,
        }
        user_params = {_lightgbm_main_name(name): value for name, value in self.params.items()}
        fixed_params = {
            "objective": "multiclass",
            "num_class": int(y.max()) + 1,
            "seed": self.seed,
            "verbosity": -1,
            "num_threads": 1,
            "deterministic": True,
            "force_col_wise": True,
        }
        params = defaults | user_params | fixed_params
        self.booster_ = lightgbm.train(params, lightgbm.Dataset(x, y))
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.booster_.predict(x, num_threads=1)


class NeuralNetwork:
    """Fits scikit-learn's MLPClassifier, and keeps only its weights, because a saved model holds arrays."""

    def __init__(self, seed: int = 0, **params: object) -> None:
        self.seed, self.params = seed, params

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        # Train for about 1,500 steps, but make at least five passes over a large table.
        batch = min(256, len(x))
        defaults: Params = {"hidden_layer_sizes": (128,), "alpha": 0.03, "batch_size": batch}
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
        if scores.shape[1] == 1:  # With two classes, the only output is the log-odds of the second.
            scores = np.hstack([np.zeros_like(scores), scores])
        return softmax(scores, axis=1)


_ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "logistic": lambda x: (1 + np.tanh(x / 2)) / 2,
    "identity": lambda x: x,
}


class KNearestNeighbours(BaseEstimator):
    """Classifies by the equal votes of the K nearest training rows.

    Unlike scikit-learn's KNeighborsClassifier, it takes several values of K and needs only one search
    for all of them. The result then has one set of columns for each K.
    """

    def __init__(self, n_neighbors: int | Sequence[int] = 5, metric: str = "euclidean") -> None:
        self.n_neighbors, self.metric = n_neighbors, metric

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.x_, self.y_ = x, y
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        k_values = np.minimum(np.atleast_1d(self.n_neighbors), len(self.y_))
        search = NearestNeighbors(n_neighbors=int(k_values.max()), metric=self.metric).fit(self.x_)
        neighbour_labels = self.y_[search.kneighbors(x, return_distance=False)]
        votes = np.eye(self.y_.max() + 1, dtype="f4")[neighbour_labels]
        return (np.cumsum(votes, axis=1)[:, k_values - 1] / k_values[:, None]).reshape(len(x), -1)


class KMeansClassifier(BaseEstimator):
    """Fits dask-ml's k-means with as many clusters as classes. Each cluster predicts its majority class."""

    def __init__(self, random_state: int = 0, max_iter: int = 30) -> None:
        self.random_state, self.max_iter = random_state, max_iter

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        import dask.array
        from dask_ml.cluster import KMeans

        classes = int(y.max()) + 1
        clusters = min(classes, len(np.unique(x, axis=0)))
        # dask-ml's own k-means++ fails with current scikit-learn.
        initial_centres = kmeans_plusplus(x.astype("f8"), clusters, random_state=self.random_state)[0]
        with dask.config.set(scheduler="synchronous"):
            kmeans = KMeans(
                clusters, init=initial_centres, max_iter=self.max_iter, random_state=self.random_state
            )
            kmeans.fit(dask.array.from_array(x.astype("f8"), -1))
            self.centres_ = np.asarray(kmeans.cluster_centers_)
        counts = np.full((clusters, classes), 1e-9)
        np.add.at(counts, (pairwise_distances_argmin(x, self.centres_), y), 1)
        self.shares_ = counts / counts.sum(axis=1, keepdims=True)
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.shares_[pairwise_distances_argmin(x, self.centres_)]
