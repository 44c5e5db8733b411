"""Take samples of rows, and assign rows to test folds.

scikit-learn's splitters would assign other rows, which would change published results. Its stratified
ones also warn or fail when a stratum has very few rows, which is common for one stage in one subject.
"""

import re
import zlib
from collections.abc import Sequence

import numpy as np

from sleepbatch.sleep.stages import NO_CLASS, Grouping, runs, stages_at, to_classes, trimmed

NEVER_TESTED = -1


def _shuffled_within(strata: np.ndarray, seed: int) -> np.ndarray:
    """Return the row indices sorted by stratum, in random order within each stratum."""
    return np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))


def stratified_sample(strata: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Return the sorted indices of `size` rows. Each stratum keeps its share, to within one row."""
    if size >= len(strata):
        return np.arange(len(strata))
    evenly_spaced = (2 * np.arange(size) + 1) * len(strata) // (2 * size)
    return np.sort(_shuffled_within(strata, seed)[evenly_spaced])


def strata_of(labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Number each pair of class and group. They are ordered by class, so a sample keeps the class shares."""
    return labels.astype("i8") * (int(groups.max(initial=0)) + 1) + groups


def stratified_folds(strata: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Return each row's fold. The rows of each stratum are spread evenly over the folds."""
    fold = np.empty(len(strata), "i4")
    fold[_shuffled_within(strata, seed)] = np.arange(len(strata)) % folds
    return fold


def holdout(strata: np.ndarray, test_share: float, seed: int) -> np.ndarray:
    """Put a stratified sample of the rows in test fold 0. All other rows get NEVER_TESTED."""
    fold = np.full(len(strata), NEVER_TESTED, "i4")
    fold[stratified_sample(strata, max(round(test_share * len(strata)), 1), seed)] = 0
    return fold


def event_folds(events: np.ndarray, strata: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Assign stratified folds so that all rows of an event are in the same fold."""
    _, first, inverse = np.unique(events, return_index=True, return_inverse=True)
    return stratified_folds(strata[first], folds, seed)[inverse]


def subject_folds(subjects: Sequence[str], folds: int) -> np.ndarray:
    """Return each subject's fold: the number at the end of its name, modulo `folds`.

    A subject then keeps its fold when others are added. If a name has no number, or a fold would be empty
    or over twice the mean size, the subjects are instead assigned to the folds in turn, in order of name.
    """
    numbers = [re.search(r"\d{1,15}$", subject) for subject in subjects]
    fold = np.array([int(number[0]) % folds for number in numbers if number], "i4")
    sizes = np.bincount(fold, minlength=folds)
    if len(fold) == len(subjects) and sizes.min() > 0 and sizes.max() <= 2 * sizes.mean():
        return fold
    return (np.argsort(np.argsort(subjects)) % folds).astype("i4")


def first_subjects(subjects: Sequence[str], count: int, seed: int) -> np.ndarray:
    """Mark `count` random subjects. A smaller count gives some of the same, so a learning curve is smooth."""
    draws = [np.random.default_rng([seed, zlib.crc32(name.encode())]).random() for name in subjects]
    return np.argsort(np.argsort(draws)) < count


def pair_starts(epochs: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """Mark the rows that start a 60 s window: two adjacent epochs of one stage. Windows do not overlap."""
    rows = np.arange(len(epochs))
    # This number changes at every gap and at every change of stage.
    starts, stops = runs((epochs - rows) * 16 + stages - NO_CLASS)
    first, stop = np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)
    return ((rows - first) % 2 == 0) & (rows + 1 < stop)


def tested_classes(
    hypnogram: np.ndarray, epochs: np.ndarray, classes: Grouping, trim: int | None, *, in_pairs: bool
) -> np.ndarray:
    """The class of each epoch, or NO_CLASS for one that is neither learned from nor tested."""
    stages = stages_at(hypnogram, epochs)
    labels = np.where(np.isin(epochs, trimmed(hypnogram, trim)), to_classes(stages, classes), NO_CLASS)
    if in_pairs:
        return np.where(pair_starts(epochs, np.where(labels == NO_CLASS, NO_CLASS, stages)), labels, NO_CLASS)
    return labels
