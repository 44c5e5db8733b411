"""The task that predicts the tested rows of some nights with one fold's stager."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.experiments.learner import NightBatch
from sleepbatch.experiments.selection import Fit, Selection
from sleepbatch.experiments.targets import NightRows
from sleepbatch.sleep.stages import NO_CLASS

if TYPE_CHECKING:
    from sleepbatch.learning.stager import Stager


class TestedRows(NamedTuple):
    fit: Fit
    rows: np.ndarray
    """Their indices in the selection."""
    probabilities: np.ndarray
    description: pa.Table
    """The columns of the predictions table that do not depend on the model."""
    hypnograms: dict[str, np.ndarray]
    notes: list[str]
    importances: np.ndarray | None
    """For a single decision tree, the importance of each feature."""


def predicted_hypnogram(epochs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The most probable class of each epoch from epoch 0, or NO_CLASS where there is no prediction."""
    hypnogram = np.full(max(epochs[-1] + 1, 0), NO_CLASS, "i1")
    known = ~np.isnan(probabilities[:, 0]) & (epochs >= 0)
    hypnogram[epochs[known]] = probabilities[known].argmax(axis=1)
    return hypnogram


def _describe(batch: NightBatch, position: int, fit: Fit, rows: NightRows, labels: np.ndarray) -> pa.Table:
    dataset, count = batch.learner.dataset, len(labels)
    night, true_classes = dataset.nights[position], pa.array(batch.learner.classes).take(labels)
    columns = {
        "subject": pa.repeat(night.subject, count),
        "recording": pa.repeat(night.recording, count),
        "epoch": rows.epochs,
        "fold": np.full(count, fit.fold, "i4"),
    }
    return pa.table(columns | dataset.target.prediction_columns(night.hypnogram, rows, true_classes))


def _importances(stager: Stager, column_count: int) -> np.ndarray | None:
    from sleepbatch.learning.classifier import Classifier

    (member, *others), has_context = stager.members, stager.context != "none"
    if others or has_context or not isinstance(member, Classifier):
        return None
    return member.tree_importances(column_count)


def predict_tested_rows(
    batch: NightBatch,
    fit: Fit,
    keep_hypnograms: bool,
    notes: Sequence[str],
    selection: Selection,
    stager: Stager,
) -> TestedRows:
    """With `keep_hypnograms`, the epochs that are not tested are predicted too."""
    needs_whole_nights = keep_hypnograms or stager.uses_crops or stager.context != "none"
    indices, tested_rows, probabilities, descriptions, hypnograms = [], [], [], [], {}
    for position, night in enumerate(batch.indices):
        loaded, tested = batch.load(position), selection.tested_rows(night, fit)
        indices.append(selection.starts[night] + tested)
        tested_rows.append(NightRows(loaded.epochs[tested], loaded.x[tested], loaded.extra.take(tested)))
        descriptions.append(_describe(batch, position, fit, tested_rows[-1], selection.labels[indices[-1]]))
        if needs_whole_nights:
            whole_night = stager.night_probabilities(loaded.epochs, loaded.x)
            probabilities.append(whole_night[tested])
        if keep_hypnograms:
            recording = batch.learner.dataset.nights[position].recording
            hypnograms[recording] = predicted_hypnogram(loaded.epochs, whole_night)
    if not needs_whole_nights:
        # One call for all nights is much faster for k-NN.
        epochs = np.concatenate([rows.epochs for rows in tested_rows])
        probabilities = [stager.night_probabilities(epochs, np.vstack([rows.x for rows in tested_rows]))]
    return TestedRows(
        fit=fit,
        rows=np.concatenate(indices),
        probabilities=np.vstack(probabilities),
        description=pa.concat_tables(descriptions),
        hypnograms=hypnograms,
        notes=[*notes, *stager.notes],
        importances=_importances(stager, len(batch.learner.columns)),
    )
