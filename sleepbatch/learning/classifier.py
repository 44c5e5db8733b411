"""Any model as one scikit-learn estimator, with its imputing, scaling and selection fitted beside it."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning

from sleepbatch.learning.information import best_columns
from sleepbatch.learning.models import MODELS, Factory, build
from sleepbatch.learning.splits import strata_of, stratified_sample

# Gradient descent is thrown by artefacts many standard deviations out.
_CLIPPED = {"mlp": 5.0, "sgd": 5.0}


def _centre_and_spread(x: np.ndarray, scale: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, and what to subtract and divide by."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        # A few columns at a time, as these functions copy their input.
        rows = []
        for start in range(0, x.shape[1], 32):
            part = x[:, start : start + 32].astype("f8")
            mean = np.nanmean(part, axis=0)
            low = np.nanmin(part, axis=0) if scale == "minmax" else mean
            rows.append(
                [mean, low, np.nanmax(part, axis=0) - low if scale == "minmax" else np.nanstd(part, axis=0)]
            )
    mean, centre, spread = np.nan_to_num(np.hstack(rows)).astype("f4")
    return mean, centre, np.where(spread > 0, spread, np.float32(1))


class Classifier(ClassifierMixin, BaseEstimator):
    """Labels are 0 to `classes` − 1, and any of them may be absent from the training rows.

    With `windows`, a matrix of column indices, a row is cut into shorter windows. Each inherits the
    row's label, and they vote for its prediction.
    """

    def __init__(
        self,
        model: str | Factory = "lightgbm",
        params: dict[str, Any] | None = None,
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

    def _cut(self, x: np.ndarray) -> np.ndarray:
        return x if self.windows is None else x[:, self.windows].reshape(-1, self.windows.shape[1])

    def prepared(self, x: np.ndarray) -> np.ndarray:
        """Windows as the fitted model sees them."""
        x = x if self.columns_ is None else x[:, self.columns_]
        if self.scaling_ is None:
            return x
        mean, centre, spread = self.scaling_
        x = np.subtract(x, centre, dtype="f4")
        np.copyto(x, mean - centre, where=np.isnan(x))
        x /= spread
        limit = _CLIPPED.get(self.model, 1e30) if isinstance(self.model, str) else 1e30
        return np.clip(x, -limit, limit, out=x)

    def fit(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray | None = None) -> Self:
        entry = MODELS[self.model] if isinstance(self.model, str) else None
        x = self._cut(x)
        repeats = len(x) // len(y)
        subjects = np.repeat(np.zeros(len(y), int) if subjects is None else subjects, repeats)
        y = np.repeat(y, repeats)
        self.notes_: list[str] = []
        if (cap := self.max_rows or (entry and entry.max_rows)) and len(x) > cap:
            rows = stratified_sample(strata_of(y, subjects), cap, self.seed)
            x, y = x[rows], y[rows]
            name = self.model if entry else "model"
            self.notes_.append(
                f"Each {name} fit took a sample of {cap:,} rows, stratified by subject and class (max_rows)."
            )
        self.classes_, compact = np.unique(y, return_inverse=True)
        self.columns_ = (
            best_columns(x, compact, self.top_features, self.ranking) if self.top_features else None
        )
        chosen = x if self.columns_ is None else x[:, self.columns_]
        self.scaling_ = None if entry and not entry.scaled else _centre_and_spread(chosen, self.scale)
        self.core_ = None
        if len(self.classes_) > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes")
                self.core_ = build(self.model, self.params or {}, self.seed)
                self.core_.fit(self.prepared(x), compact)
        return self

    def _core_probabilities(self, x: np.ndarray) -> np.ndarray:
        if self.core_ is None:
            return np.ones((len(x), np.size((self.params or {}).get("n_neighbors", 1))))
        if hasattr(self.core_, "predict_proba"):
            with np.errstate(all="ignore"):
                found = self.core_.predict_proba(x)
            return np.where(np.isnan(found).any(axis=1, keepdims=True), 1 / len(self.classes_), found)
        if not hasattr(self.core_, "decision_function"):
            return np.eye(len(self.classes_))[self.core_.predict(x)]
        margins = self.core_.decision_function(x)
        return softmax(margins if margins.ndim > 1 else np.column_stack([-margins, margins]), axis=1)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Rows × classes. A k-NN with several K gives each K's classes in turn."""
        found = self._core_probabilities(self.prepared(self._cut(x)))
        found = found.reshape(len(found), -1, len(self.classes_))
        full = np.zeros((*found.shape[:2], self.classes), "f4")
        full[..., self.classes_] = found
        if self.windows is not None:
            # The windows' mean probability weighs too little to outvote one, so it only breaks ties.
            ballots = 0.99 * np.eye(self.classes, dtype="f4")[full.argmax(axis=2)] + 0.01 * full
            full = ballots.reshape(len(x), len(self.windows), -1).mean(axis=1)
        return full.reshape(len(x), -1)

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(axis=1)
