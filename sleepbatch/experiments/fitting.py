"""Fit one model, and predict the rows of one fold with it."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sleepbatch.cluster.runner import worker_memory
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.selection import Fit, Selection
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.sleep.stages import NO_CLASS

if TYPE_CHECKING:
    from sleepbatch.learning.stager import Recipe, Stager

# What a worker needs beside the training matrix: Python, its libraries, and the night being prepared.
_BASE_BYTES = 400 * 2**20
_BATCH_ROWS = 20_000
_RECIPE_SETTINGS = {"params", "context", "passes", "balance", "scale", "max_rows", "top_features", "tune"}


@dataclass(frozen=True)
class Learner:
    """All that a task needs to fit one experiment's model."""

    dataset: Dataset
    settings: Experiment
    plugins: Plugins
    seed: int
    ranking: str

    @property
    def columns(self) -> list[str]:
        return self.dataset.chosen_columns(self.settings)

    def _recipe(self) -> Recipe:
        from sleepbatch.learning.stager import Recipe

        settings = self.settings
        model, companion = (
            resolve(self.plugins, name) if ":" in name else name
            for name in (settings.model, settings.companion)
        )
        return Recipe(
            columns=self.columns,
            classes=len(self.dataset.target.classes(settings)),
            model=model,
            companion=companion,
            ranking=self.ranking,
            by_subject=settings.split == "subjects",
            seed=self.seed,
            **settings.model_dump(include=_RECIPE_SETTINGS),
        )

    def fit(self, selection: Selection, is_training_row: np.ndarray) -> Stager:
        from sleepbatch.learning.stager import Stager, TrainingNights

        recipe = self._recipe()

        def load(index: int) -> tuple[np.ndarray, np.ndarray]:
            rows = self.dataset.load(index, recipe.columns)
            return rows.epochs, rows.x

        labels = selection.by_night(np.where(is_training_row, selection.labels, NO_CLASS))
        nights = TrainingNights(labels, self.dataset.subject_numbers, load)
        # More threads would compete with the other workers, and would change the last bits of sums.
        with threadpool_limits(1):
            return Stager(recipe).fit(nights, max(0.7 * worker_memory() - _BASE_BYTES, 2**24))


class FoldResult(NamedTuple):
    rows: np.ndarray
    """The tested rows, as indices into the selection."""
    probabilities: np.ndarray
    hypnograms: dict[str, np.ndarray]
    notes: list[str]
    seconds: float


def night_probabilities(stager: Stager, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Predict a whole night. An epoch without any feature gets a row of NaN."""
    has_no_features = np.isnan(x).all(axis=1, keepdims=True)
    return np.where(has_no_features, np.float32("nan"), stager.predict_proba(epochs, x))


def predicted_hypnogram(epochs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The most probable class of each epoch from epoch 0, or NO_CLASS where there is no prediction."""
    hypnogram = np.full(max(epochs[-1] + 1, 0), NO_CLASS, "i1")
    known = ~np.isnan(probabilities[:, 0]) & (epochs >= 0)
    hypnogram[epochs[known]] = probabilities[known].argmax(axis=1)
    return hypnogram


def run_fold(learner: Learner, fit: Fit, keep_hypnograms: bool, selection: Selection) -> FoldResult:
    """The task of one fold. With `keep_hypnograms` it also predicts the epochs that are not tested."""
    started = time.perf_counter()
    stager = learner.fit(selection, selection.training(fit))
    is_tested, columns = selection.testing(fit), learner.columns
    tested_nights = {
        index: tested for index, tested in enumerate(selection.by_night(is_tested)) if tested.any()
    }
    probabilities, batch, hypnograms = [], [], {}
    with threadpool_limits(1):
        for index, tested in tested_nights.items():
            rows = learner.dataset.load(index, columns)
            if keep_hypnograms or stager.recipe.needs_whole_nights:
                whole_night = night_probabilities(stager, rows.epochs, rows.x)
                probabilities.append(whole_night[tested])
                if keep_hypnograms:
                    recording = learner.dataset.nights[index].recording
                    hypnograms[recording] = predicted_hypnogram(rows.epochs, whole_night)
                continue
            # Without context the epoch numbers are not used, so rows of many nights can share a call.
            batch.append(rows.x[tested])
            if index == next(reversed(tested_nights)) or sum(map(len, batch)) > _BATCH_ROWS:
                probabilities.append(stager.predict_proba(rows.epochs, np.vstack(batch)))
                batch = []
    seconds = time.perf_counter() - started
    return FoldResult(np.flatnonzero(is_tested), np.vstack(probabilities), hypnograms, stager.notes, seconds)
