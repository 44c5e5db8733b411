"""The classifier's selection, imputation and scaling, around a model of a quantity."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sleepbatch.errors import InputError
from sleepbatch.learning.classifier import Classifier, explaining_fit
from sleepbatch.learning.estimators import GradientBoosting
from sleepbatch.learning.information import thirds
from sleepbatch.learning.models import REGRESSORS, build_estimator


class Regressor(Classifier):
    """The model learns the standardised quantity, so that its parameters do not depend on the unit."""

    def fit(
        self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray | None = None, *, may_overwrite: bool = False
    ) -> Self:
        self.classes_ = np.empty(0, int)
        self.centre_, self.spread_ = float(y.mean()), float(y.std()) or 1.0
        self.fit_preparation(x, thirds(y), not isinstance(self.model, str) or self.model != "lightgbm")
        with warnings.catch_warnings(), explaining_fit(self.model, self.params):
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.estimator_ = build_estimator(self.model, self.params or {}, self.seed, REGRESSORS)
            self.estimator_.fit(self.prepared(x), (y - self.centre_) / self.spread_)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        estimator: Any = self.estimator_
        # A saved booster is loaded as a classifier's, which hands on whatever the booster gives.
        predict = estimator.predict_proba if isinstance(estimator, GradientBoosting) else estimator.predict
        predicted = np.ravel(predict(self.prepared(x))).astype(float)
        if not np.isfinite(predicted).all():
            raise InputError(
                "The model predicted values that are not numbers. Check its code and parameters."
            )
        return self.centre_ + self.spread_ * predicted
