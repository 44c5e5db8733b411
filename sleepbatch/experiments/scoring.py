"""The task that scores an experiment's folds, and stores its predictions and its receipt."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.fitting import FoldResult
from sleepbatch.experiments.selection import Selection
from sleepbatch.experiments.targets import NightRows
from sleepbatch.learning import metrics
from sleepbatch.store import paths
from sleepbatch.store.predicted_stages import predicted_stages_table
from sleepbatch.store.receipts import Outcome
from sleepbatch.store.schemas import PREDICTED_STAGES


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
    table = predicted_stages_table(hypnograms, subjects, outcome.classes)
    outcome.files |= dataset.store.write_table(PREDICTED_STAGES.path(outcome.name), table)


def _columns_of_tested_rows(
    dataset: Dataset, selection: Selection, tested: np.ndarray, classes: list[str]
) -> dict[str, pa.Array]:
    """The columns of the predictions table that do not depend on the model."""
    bounds = np.searchsorted(tested, selection.starts)
    tables = []
    for index, night in enumerate(dataset.nights):
        own = tested[bounds[index] : bounds[index + 1]]
        if not len(own):
            continue
        loaded, within = dataset.load(index, []), own - selection.starts[index]
        rows = NightRows(loaded.epochs[within], loaded.x[within], loaded.extra.take(within))
        true_classes = pa.array(classes).take(selection.labels[own])
        columns = {
            "subject": pa.repeat(night.subject, len(own)),
            "recording": pa.repeat(night.recording, len(own)),
            "epoch": rows.epochs,
            "fold": selection.fold[own],
        }
        tables.append(
            pa.table(columns | dataset.target.prediction_columns(night.hypnogram, rows, true_classes))
        )
    table = pa.concat_tables(tables).combine_chunks()
    return dict(zip(table.column_names, table.columns, strict=True))


def _weighted_roc_auc(true: np.ndarray, probabilities: np.ndarray) -> float | None:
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
    outcome.roc_auc = _weighted_roc_auc(true, probabilities)


def score_folds(
    dataset: Dataset,
    unscored: Sequence[Outcome],
    all_classes: Sequence[str],
    selection: Selection,
    *folds: FoldResult,
) -> list[Outcome]:
    """Complete, store and return the outcomes.

    There are several outcomes if k-NN experiments that differ only in K share the folds. Their
    probabilities then stand side by side.
    """
    tested = np.concatenate([fold.rows for fold in folds])
    order = np.argsort(tested)
    tested, classes = tested[order], unscored[0].classes
    side_by_side = np.vstack([fold.probabilities for fold in folds])[order]
    shared_columns = _columns_of_tested_rows(dataset, selection, tested, classes)
    predictions = dataset.target.predictions_table
    schema = predictions.schema((f"p_{name}", pa.float32()) for name in all_classes)
    hypnograms = {name: hypnogram for fold in folds for name, hypnogram in fold.hypnograms.items()}

    outcomes = [outcome.model_copy(deep=True) for outcome in unscored]
    for outcome, probabilities in zip(outcomes, np.hsplit(side_by_side, len(outcomes)), strict=True):
        _add_scores(outcome, dataset, selection, tested, probabilities)
        outcome.warnings += dict.fromkeys(note for fold in folds for note in fold.notes)
        outcome.seconds = sum(fold.seconds for fold in folds) / len(outcomes)
        columns = shared_columns | probability_columns(classes, all_classes, probabilities)
        columns["predicted"] = pa.array(classes).take(probabilities.argmax(axis=1))
        table = pa.table(columns, schema=schema)
        outcome.files = dataset.store.write_table(predictions.path(outcome.name), table)
        if hypnograms:
            write_hypnograms(dataset, outcome, hypnograms)
        dataset.store.save(paths.experiment_receipt(outcome.name), outcome)
    return outcomes
