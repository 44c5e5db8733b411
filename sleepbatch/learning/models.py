"""The classifiers that a job can name. A new one is one entry."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple


class Model(NamedTuple):
    estimator: str
    """Where it lives. Importing it waits until it is used."""
    defaults: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    scaled: bool = True
    max_rows: int | None = None
    """A cap without which a fit or its predictions would not finish."""


_CORES = "sleepbatch.learning.cores"
MODELS = {
    "lightgbm": Model(f"{_CORES}.Boosted", scaled=False),
    "mlp": Model(f"{_CORES}.Network"),
    "knn": Model(f"{_CORES}.Neighbours", max_rows=50_000),
    "kmeans": Model(f"{_CORES}.ClusterVote"),
    "tree": Model("sklearn.tree.DecisionTreeClassifier"),
    "forest": Model("sklearn.ensemble.RandomForestClassifier", max_rows=50_000),
    "svm": Model("sklearn.svm.SVC", max_rows=10_000),
    "svm_ovr": Model("sklearn.svm.SVC", max_rows=10_000),
    "linear_svm": Model("sklearn.svm.LinearSVC"),
    "naive_bayes": Model("sklearn.naive_bayes.GaussianNB"),
    "sgd": Model("sklearn.linear_model.SGDClassifier", {"loss": "log_loss", "alpha": 1e-3, "average": True}),
}
HYBRID = "hybrid"
OUT_OF_CORE = "sgd"
Factory = Callable[..., Any]


def build(model: str | Factory, params: dict[str, Any], seed: int) -> Any:
    """An unfitted estimator, from a name or from a user's function. Its seed is the job's unless given."""
    if isinstance(model, str):
        module, _, name = MODELS[model].estimator.rpartition(".")
        estimator = getattr(import_module(module), name)(**(MODELS[model].defaults | params))
    else:
        estimator = model(**params)
    if hasattr(estimator, "get_params"):
        unseeded = [
            key for key in estimator.get_params() if key.endswith("random_state") and key not in params
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed))
    elif isinstance(model, str):
        estimator.seed = seed
    if model == "svm_ovr":
        return import_module("sklearn.multiclass").OneVsRestClassifier(estimator)
    return estimator


def parameter_names(model: str) -> list[str]:
    if model == HYBRID:
        return ["layers"]
    if model == "lightgbm":
        return [name for aliases in import_module(_CORES).Boosted.names().values() for name in aliases]
    if model == "mlp":
        return list(import_module("sklearn.neural_network").MLPClassifier().get_params())
    return list(build("svm" if model == "svm_ovr" else model, {}, 0).get_params())
