"""Test a fold's models on their nights, and sum up the folds of an experiment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.errors import Notice
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.learner import NightBatch
from sleepbatch.experiments.selection import Fit, Selection
from sleepbatch.experiments.targets import NightRows
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS
from sleepbatch.store import paths
from sleepbatch.store.outcomes import Outcome, TreeVariable
from sleepbatch.store.predictions import predicted_stages_file
from sleepbatch.store.schemas import PREDICTED_STAGES

if TYPE_CHECKING:
    from sleepbatch.learning.stager import Stager

_AASM = list(GROUPINGS["aasm"])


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


def probability_columns(
    classes: Sequence[str], all_classes: Sequence[str], probabilities: np.ndarray
) -> dict[str, pa.Array]:
    """A column for each of `all_classes`, so that all of a job's experiments can be read as one table."""
    columns = {f"p_{name}": pa.nulls(len(probabilities), pa.float32()) for name in all_classes}
    for index, name in enumerate(classes):
        columns[f"p_{name}"] = pa.array(probabilities[:, index], from_pandas=True)
    return columns


def write_hypnograms(dataset: Dataset, outcome: Outcome, hypnograms: Mapping[str, np.ndarray]) -> None:
    """Write an experiment's partition of the predicted_stages table, and add it to the outcome's files."""
    subjects = {night.recording: night.subject for night in dataset.nights}
    content = predicted_stages_file(hypnograms, subjects, outcome.classes)
    outcome.files |= dataset.store.write(PREDICTED_STAGES.path(outcome.name), content)


def weighted_roc_auc(true: np.ndarray, probabilities: np.ndarray) -> float | None:
    """The mean of each class's ROC AUC against the rest, weighted by the size of the class."""
    from sklearn.metrics import roc_auc_score

    present, counts = np.unique(true, return_counts=True)
    if len(present) < 2:
        return None
    areas = [roc_auc_score(true == label, probabilities[:, label]) for label in present]
    return float(np.average(areas, weights=counts))


def _add_scores(
    outcome: Outcome, dataset: Dataset, selection: Selection, tested: np.ndarray, probabilities: np.ndarray
) -> None:
    true, predicted, folds = selection.labels[tested], probabilities.argmax(axis=1), selection.fold[tested]
    bounds = np.searchsorted(tested, selection.starts)
    for night, start, stop in zip(dataset.nights, bounds[:-1], bounds[1:], strict=True):
        if stop > start:
            confusion = metrics.confusion(true[start:stop], predicted[start:stop], len(outcome.classes))
            outcome.confusions[night.recording] = confusion.tolist()
    is_right = true == predicted
    outcome.fold_accuracy = {str(fold): float(is_right[folds == fold].mean()) for fold in np.unique(folds)}
    outcome.confidence = metrics.confidence_counts(true, probabilities).tolist()
    outcome.roc_auc = weighted_roc_auc(true, probabilities)


def _stage_of(scope: int | np.ndarray) -> np.ndarray:
    """With `per_stage`, a scope is a night's number and a stage in one integer."""
    return np.asarray(scope) % len(_AASM)


def _stage_confusions(
    selection: Selection, tested: np.ndarray, probabilities: np.ndarray
) -> dict[str, list[list[int]]]:
    stages, true, predicted = (
        _stage_of(selection.scope[tested]),
        selection.labels[tested],
        probabilities.argmax(axis=1),
    )
    return {
        _AASM[stage]: metrics.confusion(
            true[stages == stage], predicted[stages == stage], probabilities.shape[1]
        ).tolist()
        for stage in np.unique(stages)
    }


def _tree_variables(
    columns: Sequence[str], per_stage: bool, importances: Mapping[Fit, np.ndarray]
) -> list[TreeVariable]:
    by_stage: dict[str, list[np.ndarray]] = {}
    for fit, values in sorted(importances.items()):
        by_stage.setdefault(_AASM[_stage_of(fit.scope)] if per_stage else "all", []).append(values)
    return [
        TreeVariable(stage, column, len(fits), int(np.count_nonzero(values)), float(values.mean()))
        for stage, fits in by_stage.items()
        for column, values in zip(columns, np.transpose(fits), strict=True)
    ]


def score_folds(
    dataset: Dataset,
    settings: Experiment,
    unscored: Sequence[Outcome],
    all_classes: Sequence[str],
    selection: Selection,
    seconds: float,
    *parts: TestedRows,
) -> list[Outcome]:
    """Complete, store and return the outcomes.

    There are several outcomes if k-NN experiments that differ only in K share the folds. Their
    probabilities then stand side by side, and each has the full time that it would take alone.
    """
    tested = np.concatenate([part.rows for part in parts])
    order = np.argsort(tested)
    tested, classes = tested[order], unscored[0].classes
    side_by_side = np.vstack([part.probabilities for part in parts])[order]
    described = pa.concat_tables(part.description for part in parts).take(order).combine_chunks()
    shared_columns = dict(zip(described.column_names, described.columns, strict=True))
    predictions = dataset.target.predictions_table
    schema = predictions.schema((f"p_{name}", pa.float32()) for name in all_classes)
    hypnograms = {name: hypnogram for part in parts for name, hypnogram in part.hypnograms.items()}
    importances = {part.fit: part.importances for part in parts if part.importances is not None}

    outcomes = [outcome.model_copy(deep=True) for outcome in unscored]
    for outcome, probabilities in zip(outcomes, np.hsplit(side_by_side, len(outcomes)), strict=True):
        _add_scores(outcome, dataset, selection, tested, probabilities)
        if settings.per_stage:
            outcome.stage_confusions = _stage_confusions(selection, tested, probabilities)
        outcome.tree_variables = _tree_variables(
            dataset.chosen_columns(settings), settings.per_stage, importances
        )
        outcome.warnings += dict.fromkeys(Notice("experiment", note) for part in parts for note in part.notes)
        outcome.seconds = seconds + (outcome.seconds or 0)
        columns = shared_columns | probability_columns(classes, all_classes, probabilities)
        columns["predicted"] = pa.array(classes).take(probabilities.argmax(axis=1))
        table = pa.table(columns, schema=schema)
        dataset.store.remove([paths.experiment_receipt(outcome.name)])
        outcome.files = dataset.store.write_table(predictions.path(outcome.name), table)
        if hypnograms:
            write_hypnograms(dataset, outcome, hypnograms)
        dataset.store.save(paths.experiment_receipt(outcome.name), outcome)
    return outcomes
