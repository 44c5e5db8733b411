"""Score the predictions of people's outcomes, with intervals, chance levels and p-values."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

# Each person is tested in one fold and trains the models of the others, so the folds' errors go together.
# Without a true effect, that doubles the variance of a linear model's score.
_VARIANCE_FACTOR_OF_FOLDS = 2.0
_TIE = 1e-9


class HeldOut(NamedTuple):
    """The predictions for people whom the model has not seen."""

    y: np.ndarray
    predicted: np.ndarray
    """People × classes, or one column for a quantity."""
    guessed: np.ndarray
    """The same from the training's outcomes alone: the shares of the classes, or the mean."""
    folds: np.ndarray

    @property
    def is_quantity(self) -> bool:
        return self.predicted.shape[1] == 1

    @property
    def chosen(self) -> np.ndarray:
        """The class whose probability has risen most over its share. So a rare class is chosen too."""
        return (self.predicted / np.where(self.guessed > 0, self.guessed, np.inf)).argmax(axis=1)


class Bounded(NamedTuple):
    value: float
    low: float
    high: float
    chance: float


def _class_pairs(held: HeldOut) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """For each pair of classes and each fold, how far the people of either class lean to the second."""
    for first, second in itertools.combinations(np.unique(held.y), 2):
        both = held.predicted[:, first] + held.predicted[:, second]
        leaning = np.divide(held.predicted[:, second], both, out=np.full(len(both), 0.5), where=both > 0)
        in_folds = (held.folds == fold for fold in np.unique(held.folds))
        pairs = [(leaning[own & (held.y == first)], leaning[own & (held.y == second)]) for own in in_folds]
        if pairs := [pair for pair in pairs if len(pair[0]) and len(pair[1])]:
            yield pairs


def _auc(held: HeldOut) -> float:
    """Only people of one fold are compared. Pooling the folds' predictions would bias it downwards."""
    areas = []
    for folds in _class_pairs(held):
        signs = np.concatenate([np.sign(second[:, None] - first).ravel() for first, second in folds])
        areas.append((1 + signs.mean()) / 2)
    return float(np.mean(areas)) if areas else np.nan


def _auc_variance(held: HeldOut, auc: float) -> float:
    """Hanley and McNeil's variance in Newcombe's symmetrical form, for a true AUC of this size."""
    shape, variances = (1 - auc) / (2 - auc) + auc / (1 + auc), []
    for folds in _class_pairs(held):
        m, n = np.array([(len(first), len(second)) for first, second in folds]).T
        variances.append(auc * (1 - auc) * (m * n * (1 + ((m + n) / 2 - 1) * shape)).sum() / (m @ n) ** 2)
    # The classes form half as many independent pairs.
    return float(np.mean(variances)) * 2 / len(np.unique(held.y))


def _score_interval(value: float, variance: Callable[[float], float]) -> tuple[float, float]:
    """The true values from which this score is no surprise, as in Wilson's interval. It suits 1.0 too."""

    def excess(true: float) -> float:
        return abs(value - true) - ndtri(0.975) * np.sqrt(variance(true))

    inside = float(np.clip(value, _TIE, 1 - _TIE))
    return (brentq(excess, 0, inside) if value > 0 else 0.0, brentq(excess, inside, 1) if value < 1 else 1.0)


def _log_interval(
    value: float, without_one: np.ndarray, factor: float, added: float = 0
) -> tuple[float, float]:
    """A jackknife over people, for a value that is positive and skewed. `added` is further variance."""
    count = len(without_one)
    with np.errstate(all="ignore"):
        margin = stdtrit(count - 1, 0.975) * np.sqrt(factor * (count - 1) * np.log(without_one).var() + added)
    return float(value * np.exp(-margin)), float(value * np.exp(margin))


def values(held: HeldOut) -> dict[str, float]:
    """The main metric comes first."""
    if held.is_quantity:
        errors = held.predicted[:, 0] - held.y
        return {"mae": float(np.abs(errors).mean()), "r2": float(1 - (errors**2).mean() / held.y.var())}
    is_right = held.chosen == held.y
    recalls = [is_right[held.y == label].mean() for label in np.unique(held.y)]
    return {"auc": _auc(held), "balanced_accuracy": float(np.mean(recalls))}


def _merit(metric: str, value: float) -> float:
    return -value if metric == "mae" else value


def main_score(held: HeldOut) -> float:
    """Higher is better."""
    return _merit(*next(iter(values(held).items())))


def scores(held: HeldOut) -> dict[str, Bounded]:
    """Each metric with its 95% interval and its chance level."""
    found, count = values(held), len(held.y)
    factor = _VARIANCE_FACTOR_OF_FOLDS if len(np.unique(held.folds)) > 1 else 1.0
    if held.is_quantity:
        errors, chance = np.abs(held.predicted[:, 0] - held.y), values(held._replace(predicted=held.guessed))
        squares = (held.y - held.y.mean()) ** 2
        with np.errstate(all="ignore"):
            unexplained = (errors @ errors - errors**2) / (squares.sum() - squares * count / (count - 1))
        # A model that has found nothing predicts a near constant, and a jackknife then sees almost no spread.
        least, most = _log_interval(1 - found["r2"], unexplained, factor, (3 / count) ** 2)
        # The errors' size is mostly the people's own, so the folds add little to its variance.
        of_errors = _log_interval(found["mae"], (errors.sum() - errors) / (count - 1), np.sqrt(factor))
        return {
            "mae": Bounded(found["mae"], *of_errors, chance["mae"]),
            "r2": Bounded(found["r2"], 1 - most, 1 - least, chance["r2"]),
        }
    sizes = np.unique(held.y, return_counts=True)[1]
    auc, accuracy = found["auc"], found["balanced_accuracy"]
    of_auc = _score_interval(auc, lambda true: factor * _auc_variance(held, true))
    of_accuracy = _score_interval(
        accuracy, lambda true: factor * true * (1 - true) * (1 / sizes).sum() / len(sizes) ** 2
    )
    return {
        "auc": Bounded(auc, *of_auc, 0.5),
        "balanced_accuracy": Bounded(accuracy, *of_accuracy, 1 / held.predicted.shape[1]),
    }


def permutation_p(metric: str, value: float, shuffled: Sequence[dict[str, float]]) -> float:
    """The true outcomes count as one of the shuffles, so that p is never 0. NaN without any shuffle."""
    as_good = sum(_merit(metric, own[metric]) >= _merit(metric, value) - _TIE for own in shuffled)
    return (1 + as_good) / (1 + len(shuffled)) if shuffled else np.nan
