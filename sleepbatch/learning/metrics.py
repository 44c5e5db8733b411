"""Scores from confusion matrices, with true classes in rows. Leading axes are carried through."""

import numpy as np

HEADLINE = ("accuracy", "macro_f1", "kappa")
BOOTSTRAP_DRAWS = 2000
CONFIDENCE_BINS = 100


def confusion(true: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    return np.bincount(true.astype("i8") * classes + predicted, minlength=classes**2).reshape(
        classes, classes
    )


def _over(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    return _over(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1))


def per_class(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Each class against the rest. `balanced_auc` is (sensitivity + specificity) / 2, not ROC AUC."""
    hits = np.diagonal(matrix, axis1=-2, axis2=-1)
    true, called = matrix.sum(axis=-1), matrix.sum(axis=-2)
    total = true.sum(axis=-1, keepdims=True)
    rejections = total - true - called + hits
    sensitivity, specificity = _over(hits, true), _over(rejections, total - true)
    return {
        "support": true,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "precision": _over(hits, called),
        "f1": _over(2 * hits, true + called),
        "class_accuracy": _over(hits + rejections, total),
        "balanced_auc": (sensitivity + specificity) / 2,
    }


def scores(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Macro means leave out a class that is neither present nor predicted, as scikit-learn does."""
    classes = per_class(matrix)
    total = matrix.sum(axis=(-2, -1)).astype(float)
    accuracy = _over(np.trace(matrix, axis1=-2, axis2=-1), total)
    chance = _over((matrix.sum(axis=-1) * matrix.sum(axis=-2).astype(float)).sum(axis=-1), total**2)
    return {
        "accuracy": accuracy,
        "macro_f1": _mean_of_known(classes["f1"]),
        "kappa": _over(accuracy - chance, 1 - chance),
        "weighted_f1": _over(np.nansum(classes["f1"] * classes["support"], axis=-1), total),
        "mean_class_accuracy": _mean_of_known(classes["class_accuracy"] + 0 * classes["f1"]),
        "balanced_auc": _mean_of_known(classes["balanced_auc"]),
    }


def resampled(by_subject: np.ndarray, seed: int) -> np.ndarray:
    """Pooled matrices of cohorts drawn from the subjects with replacement. One seed gives paired draws."""
    count = len(by_subject)
    random = np.random.default_rng(seed)
    flat = by_subject.reshape(count, -1).astype(float)
    draws = [
        np.bincount(random.integers(count, size=count), minlength=count) @ flat
        for _ in range(BOOTSTRAP_DRAWS)
    ]
    return np.reshape(draws, (BOOTSTRAP_DRAWS, *by_subject.shape[1:]))


def interval(draws: np.ndarray) -> tuple[float, float]:
    """The central 95% of bootstrap draws."""
    known = draws[np.isfinite(draws)]
    low, high = np.percentile(known, [2.5, 97.5]) if len(known) else (np.nan, np.nan)
    return float(low), float(high)


def confidence_counts(true: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Rows, correct rows and summed confidence, in 100 bins of the winning probability."""
    confidence = probabilities.max(axis=1)
    bins = np.minimum((confidence * CONFIDENCE_BINS).astype(int), CONFIDENCE_BINS - 1)
    weights = (np.ones(len(true)), probabilities.argmax(axis=1) == true, confidence)
    return np.array([np.bincount(bins, weight, CONFIDENCE_BINS) for weight in weights])


def review_curve(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share reviewed, least certain first, and the accuracy if the reviewer agrees with the scorer."""
    rows, correct = counts[0], counts[1]
    return np.r_[0, np.cumsum(rows)] / rows.sum(), (
        correct.sum() + np.r_[0, np.cumsum(rows - correct)]
    ) / rows.sum()


def headline(matrix: np.ndarray) -> dict[str, float]:
    found = scores(matrix)
    return {name: float(found[name]) for name in HEADLINE}
