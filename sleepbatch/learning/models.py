"""The classifiers that a job can name. To add one, add an entry to `MODELS`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import numpy as np

Params = dict[str, Any]
"""A model's parameters. They come from the job file and go to the model's library as they are."""


class Estimator(Protocol):
    """A model with scikit-learn's interface.

    It also needs one of the methods `predict_proba`, `decision_function` and `predict`.
    """

    def fit(self, x: np.ndarray, y: np.ndarray, /) -> object: ...


Factory = Callable[..., Estimator]


class ModelEntry(NamedTuple):
    class_path: str
    """The module and name of the estimator's class. It is imported only when it is used."""
    defaults: Params = {}  # noqa: RUF012 (never changed)
    needs_scaling: bool = True
    max_rows: int | None = None
    """The default limit on training rows, for a model that would be too slow on a large table."""
    is_ensemble: bool = False
    """Whether the mean of several such models is still a model of this kind, so that blocks suit it."""


AVERAGED_NETWORK = "averaged_mlp"
"""What `companion = "mlp"` stands for. A job cannot name it."""
_ESTIMATORS = "sleepbatch.learning.estimators"
MODELS = {
    "lightgbm": ModelEntry(f"{_ESTIMATORS}.GradientBoosting", needs_scaling=False, is_ensemble=True),
    "mlp": ModelEntry(f"{_ESTIMATORS}.NeuralNetwork", is_ensemble=True),
    AVERAGED_NETWORK: ModelEntry(f"{_ESTIMATORS}.AveragedNetwork"),
    "knn": ModelEntry("sleepbatch.learning.neighbours.KNearestNeighbours", max_rows=50_000),
    "kmeans": ModelEntry(f"{_ESTIMATORS}.KMeansClassifier"),
    "tree": ModelEntry("sklearn.tree.DecisionTreeClassifier"),
    "forest": ModelEntry("sklearn.ensemble.RandomForestClassifier", is_ensemble=True),
    "svm": ModelEntry("sklearn.svm.SVC", max_rows=10_000),
    "svm_ovr": ModelEntry("sklearn.svm.SVC", max_rows=10_000),
    "linear_svm": ModelEntry("sklearn.svm.LinearSVC"),
    "naive_bayes": ModelEntry("sklearn.naive_bayes.GaussianNB"),
    "sgd": ModelEntry(
        "sklearn.linear_model.SGDClassifier", {"loss": "log_loss", "alpha": 1e-3, "average": True}
    ),
}
HYBRID = "hybrid"
OUT_OF_CORE = "sgd"


def instantiate(entry: ModelEntry, params: Params) -> Any:
    module, _, class_name = entry.class_path.rpartition(".")
    return getattr(import_module(module), class_name)(**(entry.defaults | params))


def build_estimator(model: str | Factory, params: Params, seed: int) -> Estimator:
    """Create an unfitted estimator from a model's name or from a user's function.

    It is seeded with `seed`, unless `params` gives another.
    """
    # The class comes from an untyped library or from a plugin.
    estimator: Any = instantiate(MODELS[model], params) if isinstance(model, str) else model(**params)
    if hasattr(estimator, "get_params"):
        unseeded = [
            key for key in estimator.get_params() if key.endswith("random_state") and key not in params
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed))
    elif isinstance(model, str):
        estimator.seed = seed
    if model in ("svm", "svm_ovr"):
        # An SVC always trains one-against-one. This only sets the form of its margins.
        estimator.set_params(decision_function_shape="ovr")
    if model == "svm_ovr":
        return import_module("sklearn.multiclass").OneVsRestClassifier(estimator)
    return estimator
