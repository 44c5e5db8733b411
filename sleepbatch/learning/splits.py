"""Which rows are sampled, and which fold tests each."""

import re
from collections.abc import Sequence

import numpy as np

from sleepbatch.sleep.stages import NO_CLASS, runs

NEVER_TESTED = -1


def _shuffled_within(strata: np.ndarray, seed: int) -> np.ndarray:
    """Row indices, stratum after stratum, in random order inside each."""
    return np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))


def stratified_sample(strata: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Rising indices of `size` rows, with each stratum's share kept to within one row."""
    if size >= len(strata):
        return np.arange(len(strata))
    return np.sort(_shuffled_within(strata, seed)[(2 * np.arange(size) + 1) * len(strata) // (2 * size)])


def strata_of(labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One stratum for each class and group, ordered so that a sample keeps the classes' shares exactly."""
    return labels.astype("i8") * (int(groups.max(initial=0)) + 1) + groups


def stratified_folds(strata: np.ndarray, folds: int, seed: int) -> np.ndarray:
    fold = np.empty(len(strata), "i4")
    fold[_shuffled_within(strata, seed)] = np.arange(len(strata)) % folds
    return fold


def holdout(strata: np.ndarray, test_share: float, seed: int) -> np.ndarray:
    fold = np.full(len(strata), NEVER_TESTED, "i4")
    fold[stratified_sample(strata, max(round(test_share * len(strata)), 1), seed)] = 0
    return fold


def event_folds(events: np.ndarray, strata: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """All rows of an event share a fold."""
    _, first, inverse = np.unique(events, return_index=True, return_inverse=True)
    return stratified_folds(strata[first], folds, seed)[inverse]


def subject_folds(subjects: Sequence[str], folds: int) -> np.ndarray:
    """The fold of each subject: the number that ends its name, modulo `folds`.

    That stays the same when subjects are added. Where it would leave a fold empty or of over twice
    the mean size, the subjects are dealt out in order of name.
    """
    numbers = [re.search(r"\d{1,15}$", subject) for subject in subjects]
    fold = np.array([int(number[0]) % folds for number in numbers if number], "i4")
    sizes = np.bincount(fold, minlength=folds)
    if len(fold) == len(subjects) and sizes.min() > 0 and sizes.max() <= 2 * sizes.mean():
        return fold
    return (np.argsort(np.argsort(subjects)) % folds).astype("i4")


def pair_starts(epochs: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """Whether each row opens a 60 s window: two adjacent epochs of one stage, in no other window."""
    rows = np.arange(len(epochs))
    starts, stops = runs((epochs - rows) * 16 + stages - NO_CLASS)
    first, stop = np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)
    return ((rows - first) % 2 == 0) & (rows + 1 < stop)
