"""Linear models with a ridge penalty. They suit few rows with many columns, as the people of a study are."""

from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression, RidgeCV

# For each column. A weaker penalty lets a few dozen people be fitted exactly by chance.
_PENALTIES = np.logspace(-1.5, 2.5, 9)


def _ridge(x: np.ndarray, y: np.ndarray, penalty: float | None) -> RidgeCV:
    """Without a penalty, take the one with the least leave-one-out error, which has a closed form."""
    return RidgeCV(_PENALTIES * x.shape[1] if penalty is None else [penalty]).fit(x.astype("f8"), y)


class RidgeRegression(BaseEstimator):
    def __init__(self, penalty: float | None = None) -> None:
        self.penalty = penalty

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        fitted = _ridge(x, y, self.penalty)
        self.weights_, self.bias_ = fitted.coef_, float(fitted.intercept_)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x @ self.weights_ + self.bias_


class RidgeLogistic(BaseEstimator):
    """Logistic regression. It takes its penalty from a ridge regression on the classes, which is quick."""

    def __init__(self, penalty: float | None = None) -> None:
        self.penalty = penalty

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        members = np.eye(y.max() + 1)[y]
        ridge = _ridge(x, members, self.penalty)
        # The log-odds are about the ridge's weights divided by the variance that those leave unexplained.
        unexplained = max(-ridge.best_score_, 0.01)
        fitted = LogisticRegression(C=1 / (ridge.alpha_ * unexplained), max_iter=300).fit(x.astype("f8"), y)
        self.weights_, self.bias_ = fitted.coef_.T, fitted.intercept_
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        odds = x @ self.weights_ + self.bias_
        return softmax(np.c_[np.zeros(len(x)), odds] if odds.shape[1] == 1 else odds, axis=1)
