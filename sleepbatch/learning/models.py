"""The built-in models, and the parameters that each accepts. One that can have no effect is left out."""

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

Params = dict[str, Any]
"""A model's parameters. They come from the job file and go to the model's library as they are."""
FIXED_LIGHTGBM = {"objective": "multiclass", "deterministic": True, "force_col_wise": True}
"""These make a fit repeatable."""
# The others are for other objectives, validation sets, files, GPUs or LightGBM's own networking.
_LIGHTGBM_PARAMETERS = """
    num_threads
    boosting data_sample_strategy num_iterations learning_rate num_leaves seed verbosity histogram_pool_size
    max_depth min_data_in_leaf min_sum_hessian_in_leaf bagging_fraction bagging_freq bagging_seed
    feature_fraction feature_fraction_bynode feature_fraction_seed extra_trees extra_seed max_delta_step
    lambda_l1 lambda_l2 linear_lambda min_gain_to_split drop_rate max_drop skip_drop xgboost_dart_mode
    uniform_drop drop_seed top_rate other_rate cegb_tradeoff cegb_penalty_split path_smooth linear_tree
    use_quantized_grad num_grad_quant_bins quant_train_renew_leaf stochastic_rounding max_bin min_data_in_bin
    bin_construct_sample_cnt data_random_seed is_enable_sparse enable_bundle use_missing zero_as_missing
    feature_pre_filter boost_from_average interaction_constraints feature_contri max_bin_by_feature
"""
_NOT_IN_INCREMENTAL_FITS = ("tol", "early_stopping", "n_iter_no_change", "validation_fraction")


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
    "knn": ModelEntry("sleepbatch.learning.estimators.KNearestNeighbours", max_rows=50_000),
    "kmeans": ModelEntry(f"{_ESTIMATORS}.KMeansClassifier"),
    "tree": ModelEntry("sklearn.tree.DecisionTreeClassifier"),
    "forest": ModelEntry("sklearn.ensemble.RandomForestClassifier", is_ensemble=True),
    "svm": ModelEntry("sklearn.svm.SVC", max_rows=10_000),
    "svm_ovr": ModelEntry("sklearn.svm.SVC", max_rows=10_000),
    "linear_svm": ModelEntry("sklearn.svm.LinearSVC"),
    "linear": ModelEntry("sleepbatch.learning.linear.RidgeLogistic"),
    "naive_bayes": ModelEntry("sklearn.naive_bayes.GaussianNB"),
    "sgd": ModelEntry(
        "sklearn.linear_model.SGDClassifier", {"loss": "log_loss", "alpha": 1e-3, "average": True}
    ),
}
REGRESSORS = {
    "linear": ModelEntry("sleepbatch.learning.linear.RidgeRegression"),
    "lightgbm": ModelEntry(f"{_ESTIMATORS}.BoostedRegression"),
    "knn": ModelEntry("sklearn.neighbors.KNeighborsRegressor", {"algorithm": "brute"}),
    "tree": ModelEntry("sklearn.tree.DecisionTreeRegressor"),
    "forest": ModelEntry("sklearn.ensemble.RandomForestRegressor"),
    "svm": ModelEntry("sklearn.svm.SVR"),
    "linear_svm": ModelEntry("sklearn.svm.LinearSVR"),
}
"""What a model's name stands for if the outcome is a quantity."""
HYBRID = "hybrid"
OUT_OF_CORE = "sgd"
_SUBJECTS_PER_BLOCK = 100
# A prediction asks the models of every block. Beyond this number, the blocks grow instead.
_MOST_BLOCKS = 6


def block_count(model: str, blocks: int | Literal["auto"], subjects: int) -> int:
    if blocks != "auto":
        return min(blocks, subjects)
    if model not in MODELS or not MODELS[model].is_ensemble:
        return 1
    return min(math.ceil(subjects / _SUBJECTS_PER_BLOCK), _MOST_BLOCKS)


def instantiate(entry: ModelEntry, params: Params) -> Any:
    module, _, class_name = entry.class_path.rpartition(".")
    return getattr(import_module(module), class_name)(**(entry.defaults | params))


def build_estimator(
    model: str | Factory, params: Params, seed: int, entries: dict[str, ModelEntry] = MODELS
) -> Estimator:
    """Create an unfitted estimator from a model's name or from a user's function.

    It is seeded with `seed`, unless `params` gives another.
    """
    # The class comes from an untyped library or from a plugin.
    estimator: Any = instantiate(entries[model], params) if isinstance(model, str) else model(**params)
    if hasattr(estimator, "get_params"):
        unseeded = [
            key for key in estimator.get_params() if key.endswith("random_state") and key not in params
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed))
    elif isinstance(model, str):
        estimator.seed = seed
    if model in ("svm", "svm_ovr") and entries is MODELS:
        # An SVC always trains one-against-one. This only sets the form of its margins.
        estimator.set_params(decision_function_shape="ovr")
    if model == "svm_ovr":
        return import_module("sklearn.multiclass").OneVsRestClassifier(estimator)
    return estimator


@cache
def _lightgbm_main_names() -> dict[str, str]:
    import lightgbm

    aliases_by_name = lightgbm.basic._ConfigAliases._get_all_param_aliases()
    return {alias: name for name, aliases in aliases_by_name.items() for alias in aliases}


def lightgbm_main_name(alias: str) -> str:
    return _lightgbm_main_names()[alias]


def parameter_names(model: str) -> list[str]:
    """List the names that the model's library knows. LightGBM itself silently ignores a mistyped name."""
    if model == HYBRID:
        return ["layers"]
    if model == "lightgbm":
        return list(_lightgbm_main_names())
    if model == "mlp":
        from sklearn.neural_network import MLPClassifier

        return list(MLPClassifier().get_params())
    return list(instantiate(MODELS[model], {}).get_params())


def why_ignored(model: str, name: str, value: object) -> str | None:
    """For one of `parameter_names`, say why this value cannot be honoured, in words that follow "because"."""
    if model == "lightgbm":
        name = _lightgbm_main_names().get(name, name)
        if name in FIXED_LIGHTGBM:
            fixed = FIXED_LIGHTGBM[name]
            return None if value == fixed else f"sleepbatch always fits with {name} = {fixed}"
        if name not in _LIGHTGBM_PARAMETERS.split():
            return "it has no effect on a multiclass fit in one task, without a validation set"
    if model == OUT_OF_CORE and name in _NOT_IN_INCREMENTAL_FITS:
        return "an out-of-core fit always makes max_iter passes"
    if model in ("svm", "svm_ovr") and name == "break_ties" and not value:
        return "ties between classes are always broken by their margins"
    return None
