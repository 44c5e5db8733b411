"""Divide a cohort into blocks of subjects, inner folds, and batches of nights. This depends on no label."""

import math
from dataclasses import dataclass

import numpy as np

from sleepbatch.experiments.learner import Learner
from sleepbatch.learning.models import OUT_OF_CORE, block_count
from sleepbatch.learning.splits import subject_folds

_INNER_FOLDS = 5
_NIGHTS_PER_BATCH, _CROPPED_NIGHTS_PER_BATCH = 16, 8
_VALUES_PER_WHOLE_BATCH = 10_000_000


@dataclass(frozen=True)
class CohortBlocks:
    block: np.ndarray
    """The block of each night."""
    inner_fold: np.ndarray
    """The inner fold of each night. With five folds by subject, these are the outer folds too."""
    batches: list[list[int]]
    """The nights of each batch. They are all in the same block."""


def _nights_per_batch(learner: Learner, lengths: np.ndarray) -> int:
    if learner.has_inner_folds:
        return _CROPPED_NIGHTS_PER_BATCH
    if learner.settings.model != OUT_OF_CORE:
        return _NIGHTS_PER_BATCH
    # Other fits sample their rows. This one takes them all, so long or wide nights need smaller batches.
    fitting = _VALUES_PER_WHOLE_BATCH // (lengths.mean() * learner.values_per_row)
    return int(np.clip(fitting, 1, _NIGHTS_PER_BATCH))


def divide_cohort(learner: Learner, lengths: np.ndarray) -> CohortBlocks:
    """`lengths` holds the number of epochs of each night."""
    names, subject_of_night = learner.dataset.subjects, learner.dataset.subject_numbers
    inner_folds = subject_folds(names, min(_INNER_FOLDS, len(names)))
    # Dealing out each inner fold in turn gives every block a share of it, from all over the cohort.
    turn = np.argsort(np.argsort(inner_folds, kind="stable"))
    block, inner_fold = (
        (turn % block_count(learner.settings.model, learner.settings.blocks, len(names)))[subject_of_night],
        inner_folds[subject_of_night],
    )

    # Models of the first pass are shared between folds, so its batches each lie in one inner fold.
    groups = block * _INNER_FOLDS + inner_fold if learner.has_inner_folds else block
    size, batches = _nights_per_batch(learner, lengths), []
    for group in np.unique(groups):
        nights = np.flatnonzero(groups == group).tolist()
        count = math.ceil(len(nights) / size)
        # Each batch mixes many subjects, so that no update of an incremental fit rests on a few.
        batches += [nights[start::count] for start in range(count)]
    return CohortBlocks(block, inner_fold, batches)
