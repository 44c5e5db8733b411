"""A scikit-learn estimator that wraps any model with its feature selection, imputation and scaling."""

import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import NamedTuple, Protocol, Self, cast

import cloudpickle
import numpy as np
from scipy.special import softmax
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sleepbatch.errors import InputError, SleepbatchError, counted
from sleepbatch.learning.information import best_columns
from sleepbatch.learning.models import AVERAGED_NETWORK, MODELS, Estimator, Factory, Params, build_estimator
from sleepbatch.learning.splits import strata_of, stratified_sample

# Artefacts that lie many standard deviations out disturb gradient descent, so these models get clipped input.
_CLIP_LIMITS = {"mlp": 5.0, AVERAGED_NETWORK: 5.0, "sgd": 5.0, "linear": 5.0}
_DEFAULT_CLIP_LIMIT = 1e30
# The scalers copy their input, so they get only a few columns at a time.
_COLUMNS_AT_A_TIME, _VALUES_AT_A_TIME = 32, 100_000
# On all rows, the scaler would take half as long as the companion's whole training.
_COMPANION_SCALER_ROWS = 4_000


class _LabelPredictor(Protocol):
    def predict(self, x: np.ndarray, /) -> np.ndarray: ...


class Scaling(NamedTuple):
    """Float32 values for each column. NaN is replaced by `mean`, and x becomes (x − centre) / spread."""

    mean: np.ndarray
    centre: np.ndarray
    spread: np.ndarray


def _fit_scaling(x: np.ndarray, scale: str) -> Scaling:
    """Fit "standard" or "minmax" scaling to the values that are not NaN.

    A constant column gets a spread of 1. A column that is all NaN also gets a mean and a centre of 0.
    """
    statistics, step = [], max(_COLUMNS_AT_A_TIME, _VALUES_AT_A_TIME // len(x))
    # Without assume_finite, the scalers would refuse a column that holds an infinite value.
    with warnings.catch_warnings(), config_context(assume_finite=True):
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        for start in range(0, x.shape[1], step):
            columns = x[:, start : start + step].astype("f8")
            if scale == "minmax":
                means = StandardScaler(with_std=False).fit(columns).mean_
                scaler = MinMaxScaler().fit(columns)
                statistics.append([means, scaler.data_min_, scaler.data_range_])
            else:
                scaler = StandardScaler().fit(columns)
                # Not scale_, which would also treat a nearly constant column as constant.
                statistics.append([scaler.mean_, scaler.mean_, np.sqrt(scaler.var_)])
    mean, centre, spread = np.nan_to_num(np.hstack(statistics)).astype("f4")
    return Scaling(mean, centre, np.where(spread > 0, spread, np.float32(1)))


def _name_of(model: str | Factory) -> str:
    return model if isinstance(model, str) else getattr(model, "__name__", "of the plugin")


@contextmanager
def explaining_fit(model: str | Factory, params: Params | None) -> Iterator[None]:
    """A library that refuses to fit may be objecting to a parameter. A plugin's error has its own line."""
    try:
        yield
    except Exception as error:
        if not (params and isinstance(model, str)) or isinstance(
            error, MemoryError | SleepbatchError | CancelledError
        ):
            raise
        raise SleepbatchError(
            f"The model {model} could not be fitted: {str(error).strip().rstrip('.')}. "
            f"Check its parameters in experiment.params: {', '.join(params)}."
        ) from error


class Classifier(ClassifierMixin, BaseEstimator):
    """Selects, imputes and scales the features, and fits a model to them.

    Labels run from 0 to `classes` − 1. The training rows need not hold all of them.

    `windows` is a matrix of column indices, windows × features. If it is given, each row is split into
    these shorter windows. Each window is trained with the row's label, and the windows vote on the
    row's prediction.
    """

    def __init__(
        self,
        model: str | Factory = "lightgbm",
        params: Params | None = None,
        classes: int = 2,
        seed: int = 0,
        scale: str = "standard",
        max_rows: int | None = None,
        top_features: int | None = None,
        ranking: str = "quantile",
        windows: np.ndarray | None = None,
    ) -> None:
        self.model = model
        self.params = params
        self.classes = classes
        self.seed = seed
        self.scale = scale
        self.max_rows = max_rows
        self.top_features = top_features
        self.ranking = ranking
        self.windows = windows

    def __getstate__(self) -> dict[str, object] | bytes:
        """A plugin's classes cannot be imported, so only cloudpickle can send them to another worker."""
        is_built_in = isinstance(self.model, str) and self.model in MODELS
        return self.__dict__ if is_built_in else cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: dict[str, object] | bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state) if isinstance(state, bytes) else state)

    def _split_into_windows(self, x: np.ndarray) -> np.ndarray:
        if self.windows is None:
            return x
        return x[:, self.windows].reshape(-1, self.windows.shape[1])

    def _select_columns(self, x: np.ndarray) -> np.ndarray:
        return x if self.columns_ is None else x[:, self.columns_]

    def prepared(self, x: np.ndarray, *, may_overwrite: bool = False) -> np.ndarray:
        """Select, impute, scale and clip the columns. The rows must already be split into windows."""
        x = self._select_columns(x)
        if self.scaling_ is None:
            return x
        # A saved model holds plain arrays and no scalers, so the scaling is applied here.
        mean, centre, spread = self.scaling_
        x = np.subtract(x, centre, dtype="f4", out=x if may_overwrite and x.dtype == "f4" else None)
        np.copyto(x, mean - centre, where=np.isnan(x))
        x /= spread
        limit = _DEFAULT_CLIP_LIMIT
        if isinstance(self.model, str) and self.model in _CLIP_LIMITS:
            limit = _CLIP_LIMITS[self.model]
        return np.clip(x, -limit, limit, out=x)

    def fit_preparation(self, x: np.ndarray, labels: np.ndarray, needs_scaling: bool) -> None:
        """Choose the columns and their scaling, which `prepared` then applies."""
        self.columns_: np.ndarray | None = None
        if self.top_features:
            self.columns_ = best_columns(x, labels, self.top_features, self.ranking)
        self.scaling_: Scaling | None = None
        if needs_scaling:
            stride = len(x) // _COMPANION_SCALER_ROWS + 1 if self.model == AVERAGED_NETWORK else 1
            self.scaling_ = _fit_scaling(self._select_columns(x[::stride]), self.scale)

    def fit(
        self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray | None = None, *, may_overwrite: bool = False
    ) -> Self:
        """With `may_overwrite`, `x` is scaled in place, which saves a copy of it."""
        if isinstance(self.model, str):
            entry = MODELS[self.model]
            name, max_rows, needs_scaling = self.model, self.max_rows or entry.max_rows, entry.needs_scaling
        else:
            name, max_rows, needs_scaling = "model", self.max_rows, True
        if subjects is None:
            subjects = np.zeros(len(y), int)
        x = self._split_into_windows(x)
        windows_per_row = len(x) // len(y)
        subjects = np.repeat(subjects, windows_per_row)
        y = np.repeat(y, windows_per_row)

        self.notes_: list[str] = []
        if max_rows and len(x) > max_rows:
            rows = stratified_sample(strata_of(y, subjects), max_rows, self.seed)
            x, y = x[rows], y[rows]
            self.notes_.append(
                f"Each {name} fit took a sample of {max_rows:,} rows, stratified by subject and class. "
                "The setting max_rows changes this limit."
            )
        self.classes_, class_indices = np.unique(y, return_inverse=True)
        self.fit_preparation(x, class_indices, needs_scaling)
        # With only one class there is nothing to learn, and the estimator stays None.
        self.estimator_: Estimator | None = None
        if len(self.classes_) > 1:
            with warnings.catch_warnings(), explaining_fit(self.model, self.params):
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes")
                self.estimator_ = build_estimator(self.model, self.params or {}, self.seed)
                self.estimator_.fit(self.prepared(x, may_overwrite=may_overwrite), class_indices)
        return self

    def _estimator_probabilities(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities of the classes seen in training, by the estimator's best method."""
        if self.estimator_ is None:
            values_of_k = (self.params or {}).get("n_neighbors", 1)
            return np.ones((len(x), np.size(values_of_k)))
        if hasattr(self.estimator_, "predict_proba"):
            with np.errstate(all="ignore"):
                return self.estimator_.predict_proba(x)
        if hasattr(self.estimator_, "decision_function"):
            margins = self.estimator_.decision_function(x)
            if margins.ndim == 1:  # With two classes, there is only the margin of the second.
                margins = np.column_stack([-margins, margins])
            return softmax(margins, axis=1)
        predicted = cast(_LabelPredictor, self.estimator_).predict(x)
        return np.eye(len(self.classes_))[predicted]

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return rows × classes. A k-NN with several values of K returns one set of columns for each."""
        of_seen_classes = self._estimator_probabilities(self.prepared(self._split_into_windows(x)))
        if undefined := np.count_nonzero(~np.isfinite(of_seen_classes).all(axis=1)):
            raise InputError(
                f"The model {_name_of(self.model)} gave probabilities that are not numbers (NaN) for "
                f"{counted(int(undefined), 'row')}, so those have no class. Check its code and parameters, "
                "and that the features vary."
            )
        of_seen_classes = of_seen_classes.reshape(len(of_seen_classes), -1, len(self.classes_))
        probabilities = np.zeros((*of_seen_classes.shape[:2], self.classes), "f4")
        probabilities[..., self.classes_] = of_seen_classes
        if self.windows is not None:
            # Each window has one vote. Its probabilities get a small weight, so they only break ties.
            votes = np.eye(self.classes, dtype="f4")[probabilities.argmax(axis=2)]
            votes = 0.99 * votes + 0.01 * probabilities
            probabilities = votes.reshape(len(x), len(self.windows), -1).mean(axis=1)
        return probabilities.reshape(len(x), -1)

    def tree_importances(self, column_count: int) -> np.ndarray | None:
        """For a decision tree, each column's share of the decrease in impurity. It is 0 for an unused one."""
        if self.model != "tree" or self.windows is not None:
            return None
        importances = np.zeros(column_count)
        if self.estimator_ is not None:
            used = slice(None) if self.columns_ is None else self.columns_
            importances[used] = cast(DecisionTreeClassifier, self.estimator_).feature_importances_
        return importances

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(axis=1)
