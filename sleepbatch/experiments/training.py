"""The task that fits the primary experiment on every scored night, and saves the model."""

import warnings
from typing import NamedTuple

import numpy as np

from sleepbatch.experiments.fitting import Learner
from sleepbatch.experiments.ranking import sample_rows
from sleepbatch.experiments.selection import select
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.store.model import ModelCard, save_model


class NoModel(NamedTuple):
    because: str


def train_model(learner: Learner, unfitted: ModelCard) -> ModelCard | NoModel:
    """Complete the card, store it with the model's files, and return it."""
    from sleepbatch.learning.saving import dump_stager

    dataset, settings = learner.dataset, learner.settings
    # The folds are not used. A hold-out is the split that also accepts a single subject.
    selection = select(dataset, settings.model_copy(update={"split": "holdout"}), learner.seed)
    if selection.refusal:
        return NoModel(selection.refusal)
    stager = learner.fit(selection, selection.labels != NO_CLASS)

    card = unfitted.model_copy(deep=True)
    card.stager, files = dump_stager(stager)
    card.warnings = selection.notes + stager.notes
    sample = sample_rows(dataset, settings, range(len(dataset.nights)), card.columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        card.usual_range = [(low, high) for low, high in np.nanpercentile(sample, [1, 99], axis=0).T.tolist()]
    card.usually_present = (np.isfinite(sample).mean(axis=0) > 0.95).tolist()
    save_model(dataset.store, card, files)
    return card
