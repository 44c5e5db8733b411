"""Scores computed from confusion matrices, whose rows are the true classes.

The functions also take a stack of matrices, and then return a score for each. That is why they do not
use sklearn.metrics, which needs the labels and would be called once for each subject of a jackknife.
"""

import numpy as np

HEADLINE = ("accuracy", "macro_f1", "kappa")
FEWEST_SUBJECTS_FOR_INTERVAL = 3
CONFIDENCE_BINS = 100


def confusion(true: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    cells = true.astype("i8") * classes + predicted
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    return _divide(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1))


def per_class(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Score each class against the rest. `balanced_auc` is (sensitivity + specificity) / 2, not ROC AUC."""
    true_positives = np.diagonal(matrix, axis1=-2, axis2=-1)
    true, predicted = matrix.sum(axis=-1), matrix.sum(axis=-2)
    total = true.sum(axis=-1, keepdims=True)
    true_negatives = total - true - predicted + true_positives
    sensitivity, specificity = _divide(true_positives, true), _divide(true_negatives, total - true)
    return {
        "support": true,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "precision": _divide(true_positives, predicted),
        "f1": _divide(2 * true_positives, true + predicted),
        "class_accuracy": _divide(true_positives + true_negatives, total),
        "balanced_auc": (sensitivity + specificity) / 2,
    }


def kappa(matrix: np.ndarray) -> np.ndarray:
    # For a stack of small matrices, einsum is several times as fast as sum.
    true, predicted = (np.einsum(f"...ij->...{side}", matrix).astype(float) for side in "ij")
    total = np.einsum("...i->...", true)
    accuracy = _divide(np.einsum("...ii->...", matrix), total)
    chance = _divide(np.einsum("...i,...i->...", true, predicted), total**2)
    return _divide(accuracy - chance, 1 - chance)


def scores(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Return the overall scores.

    As in scikit-learn, macro averages leave out a class that is neither present nor predicted.
    """
    classes = per_class(matrix)
    total = matrix.sum(axis=(-2, -1)).astype(float)
    accuracy = _divide(np.trace(matrix, axis1=-2, axis2=-1), total)
    class_accuracy = np.where(np.isnan(classes["f1"]), np.nan, classes["class_accuracy"])
    return {
        "accuracy": accuracy,
        "macro_f1": _mean_of_known(classes["f1"]),
        "kappa": kappa(matrix),
        "weighted_f1": _divide(np.nansum(classes["f1"] * classes["support"], axis=-1), total),
        "mean_class_accuracy": _mean_of_known(class_accuracy),
        "balanced_auc": _mean_of_known(classes["balanced_auc"]),
    }


def intervals(by_subject: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return the 95% intervals of the headline scores of the subjects' summed matrices.

    The standard error is the jackknife's, over subjects. Student's t is applied on the logit scale, which
    keeps an interval inside the score's range. With too few subjects, or a perfect score, it is NaN.
    """
    from scipy.special import expit, logit, stdtrit

    count, pooled = len(by_subject), by_subject.sum(axis=0)
    result = dict.fromkeys(HEADLINE, (np.nan, np.nan))
    if count < FEWEST_SUBJECTS_FOR_INTERVAL:
        return result
    without_one = scores(pooled - by_subject)
    for name, score in headline(pooled).items():
        lowest = -1 if name == "kappa" else 0
        share = (score - lowest) / (1 - lowest)
        if 0 < share < 1:
            error = np.sqrt((count - 1) * without_one[name].var()) / (1 - lowest)
            margin = stdtrit(count - 1, 0.975) * error / (share * (1 - share))
            low, high = lowest + (1 - lowest) * expit(logit(share) + np.array([-margin, margin]))
            result[name] = float(low), float(high)
    return result


def confidence_counts(true: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Count the rows and the correct rows, and sum the confidence, in 100 bins of the top probability."""
    confidence = probabilities.max(axis=1)
    bins = np.minimum((confidence * CONFIDENCE_BINS).astype(int), CONFIDENCE_BINS - 1)
    weights = (np.ones(len(true)), probabilities.argmax(axis=1) == true, confidence)
    return np.array([np.bincount(bins, weight, CONFIDENCE_BINS) for weight in weights])


def review_curve(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of epochs that a person reviews, and the accuracy after that review.

    The least certain epochs are reviewed first, and the reviewer is assumed to agree with the scorer.
    """
    rows, correct = counts[0], counts[1]
    reviewed = np.r_[0, np.cumsum(rows)]
    corrected = np.r_[0, np.cumsum(rows - correct)]
    return reviewed / rows.sum(), (correct.sum() + corrected) / rows.sum()


def headline(matrix: np.ndarray) -> dict[str, float]:
    all_scores = scores(matrix)
    return {name: float(all_scores[name]) for name in HEADLINE}
