"""The estimators that are our own, or that wrap a library's so that its results repeat.

Their labels must be 0, 1, 2 and so on, and each label must occur in the training rows.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Self

import lightgbm
import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import VALID_METRICS, NearestNeighbors
from sklearn.neural_network import MLPClassifier

from sleepbatch.learning.models import FIXED_LIGHTGBM, Params, lightgbm_main_name
from sleepbatch.learning.network import SmallNetwork

# A tree takes longer to grow the more columns it may choose from, and more than this add little accuracy.
_COLUMNS_PER_TREE = 48


_KMEANS_SAMPLE_ROWS = 20_000
_MOST_COLUMNS_FOR_A_TREE = 15
# The columns are scaled, so smaller differences between distances are rounding errors.
_DECIMALS = 6
_NEIGHBOURS_AT_A_TIME = 2**22


class GradientBoosting:
    """Runs LightGBM on one thread by default, so that the same data always gives exactly the same model."""

    def __init__(self, seed: int = 0, /, **params: object) -> None:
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
            "seed": self.seed,
            "verbosity": -1,
            "num_threads": 1,
        }
        user_params = {lightgbm_main_name(name): value for name, value in self.params.items()}
        params = defaults | user_params | FIXED_LIGHTGBM | self._objective(y)
        self.booster_ = lightgbm.train(params, lightgbm.Dataset(x, y))
        return self

    def _objective(self, y: np.ndarray) -> Params:
        return {"num_class": int(y.max()) + 1}

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.booster_.predict(x, num_threads=1)


class BoostedRegression(GradientBoosting):
    """The same for a quantity."""

    def _objective(self, y: np.ndarray) -> Params:
        return {"objective": "regression"}


class NeuralNetwork:
    """Fits scikit-learn's MLPClassifier, and keeps only its weights, because a saved model holds arrays."""

    def __init__(self, seed: int = 0, /, **params: object) -> None:
        self.seed, self.params = seed, params

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        # Train for about 1,500 steps, but make at least five passes over a large table.
        batch = min(256, len(x))
        defaults: Params = {"hidden_layer_sizes": (128,), "alpha": 0.03, "batch_size": batch}
        defaults["random_state"] = self.seed
        defaults["max_iter"] = int(np.clip(1500 * batch // len(x), 5, 200))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = MLPClassifier(**(defaults | self.params)).fit(x, y)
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


class AveragedNetwork(NeuralNetwork):
    """The stager's companion: a short training, whose later weights are averaged to remove their noise."""

    _ROUNDS, _ROUNDS_AVERAGED = 20, 12
    _BATCH, _PASSES, _STEPS = 256, 12, (100, 800)

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        batch = min(self._BATCH, len(x))
        steps = int(np.clip(self._PASSES * len(x) // batch, *self._STEPS))
        row_count = steps // self._ROUNDS * self._ROUNDS * batch
        random = np.random.default_rng(self.seed)
        order = np.concatenate([random.permutation(len(x)) for _ in range(row_count // len(x) + 1)])
        network, history = SmallNetwork(x.shape[1], int(y.max()) + 1, self.seed), []
        for batches in order[:row_count].reshape(self._ROUNDS, -1, batch):
            for rows in batches:
                network.learn(x[rows], y[rows])
            history.append(network.weights.copy())
        mean = np.mean(history[-self._ROUNDS_AVERAGED :], axis=0)
        # The weights of an unused column decay to denormal numbers, which make predictions slow.
        hidden, output, hidden_bias, output_bias = network.parts(np.where(abs(mean) < 1e-20, 0, mean))
        self.activation_, self.layers_ = "relu", [(hidden, hidden_bias), (output, output_bias)]
        return self


_ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "logistic": lambda x: (1 + np.tanh(x / 2)) / 2,
    "identity": lambda x: x,
}


class KMeansClassifier(BaseEstimator):
    """K-means with as many clusters as classes. Each cluster predicts its majority class.

    `fit` is for rows that one task already holds. `on_cluster.fit_kmeans` fits a partitioned table.
    """

    def __init__(self, random_state: int = 0, max_iter: int = 30) -> None:
        self.random_state, self.max_iter = random_state, max_iter

    @staticmethod
    def sampling_stride(row_count: int) -> int:
        return row_count // _KMEANS_SAMPLE_ROWS + 1

    def initial_centres(self, sample: np.ndarray, classes: int) -> np.ndarray:
        clusters = min(classes, len(np.unique(sample, axis=0)))
        return kmeans_plusplus(sample, clusters, random_state=self.random_state)[0]

    def label_clusters(self, centres: np.ndarray, clusters: np.ndarray, y: np.ndarray) -> Self:
        """Finish a fit, given the cluster and the class of each training row."""
        counts = np.full((len(centres), int(y.max()) + 1), 1e-9)
        np.add.at(counts, (clusters, y), 1)
        self.centres_, self.shares_ = centres, counts / counts.sum(axis=1, keepdims=True)
        return self

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        x = x.astype("f8")
        centres = self.initial_centres(x[:: self.sampling_stride(len(x))], int(y.max()) + 1)
        kmeans = KMeans(len(centres), init=centres, max_iter=self.max_iter).fit(x)
        return self.label_clusters(kmeans.cluster_centers_, kmeans.labels_, y)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return self.shares_[pairwise_distances_argmin(x, self.centres_)]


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
