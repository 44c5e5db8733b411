"""The tasks that fit models: one for each fold, then one that writes an experiment's predictions."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from sleepbatch.cluster.runner import worker_memory
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import NO_CLASS, from_text, stages_at
from sleepbatch.steps.dataset import Dataset
from sleepbatch.steps.selection import Selection
from sleepbatch.store.epochs import stage_names
from sleepbatch.store.receipts import Outcome
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import partition, state_path

# Python, its libraries and a night in the making.
_BASE_BYTES = 400 * 2**20
_BATCH_ROWS = 20_000


@dataclass(frozen=True)
class Learner:
    dataset: Dataset
    settings: Experiment
    plugins: Plugins
    seed: int
    ranking: str

    def fit(self, selection: Selection, training: np.ndarray) -> Any:
        from sleepbatch.learning.stager import Recipe, Stager, TrainingNights

        settings, columns = self.settings, self.dataset.chosen_columns(self.settings)
        own = settings.model_dump(
            include={"params", "context", "passes", "balance", "scale", "max_rows", "top_features", "tune"}
        )
        model, companion = (
            resolve(self.plugins, name) if ":" in name else name
            for name in (settings.model, settings.companion)
        )
        classes = len(self.dataset.classes(settings))
        recipe = Recipe(
            columns,
            classes,
            model,
            companion=companion,
            ranking=self.ranking,
            by_subject=settings.split == "subjects",
            seed=self.seed,
            **own,
        )
        labels = selection.by_night(np.where(training, selection.labels, NO_CLASS))
        nights = TrainingNights(
            labels, self.dataset.subject_numbers, lambda index: self.dataset.load(index, columns)[:2]
        )
        # More threads would fight the other workers, and would change the sums' last bits.
        with threadpool_limits(1):
            return Stager(recipe).fit(nights, max(0.7 * worker_memory() - _BASE_BYTES, 2**24))


class FoldResult(NamedTuple):
    rows: np.ndarray
    probabilities: np.ndarray
    hypnograms: dict[str, str]
    notes: list[str]
    seconds: float


def predicted_text(epochs: np.ndarray, probabilities: np.ndarray) -> str:
    """See `Outcome.hypnograms`. A row of NaN is no prediction."""
    text = np.full(max(epochs[-1] + 1, 0), ord("."), "u1")
    known = ~np.isnan(probabilities[:, 0]) & (epochs >= 0)
    text[epochs[known]] = ord("0") + probabilities[known].argmax(axis=1)
    return text.tobytes().decode()


def night_probabilities(stager: Any, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An epoch without any feature gets no prediction."""
    return np.where(
        np.isnan(x).all(axis=1, keepdims=True), np.float32("nan"), stager.predict_proba(epochs, x)
    )


def run_fold(learner: Learner, scope: int, fold: int, whole_nights: bool, selection: Selection) -> FoldResult:
    started = time.perf_counter()
    stager = learner.fit(selection, selection.training(scope, fold))
    testing = selection.testing(scope, fold)
    columns = learner.dataset.chosen_columns(learner.settings)
    found, waiting, hypnograms = [], [], {}
    nights = [(index, tested) for index, tested in enumerate(selection.by_night(testing)) if tested.any()]
    with threadpool_limits(1):
        for index, tested in nights:
            epochs, x = learner.dataset.load(index, columns)[:2]
            if whole_nights or stager.recipe.needs_whole_nights:
                probabilities = night_probabilities(stager, epochs, x)
                found.append(probabilities[tested])
                if whole_nights:
                    hypnograms[learner.dataset.parts[index].recording] = predicted_text(epochs, probabilities)
                continue
            waiting.append(x[tested])
            if index == nights[-1][0] or sum(map(len, waiting)) > _BATCH_ROWS:
                found.append(stager.predict_proba(epochs, np.vstack(waiting)))
                waiting = []
    return FoldResult(
        np.flatnonzero(testing), np.vstack(found), hypnograms, stager.notes, time.perf_counter() - started
    )


def probability_columns(
    classes: Sequence[str], all_classes: Sequence[str], probabilities: np.ndarray
) -> dict[str, pa.Array]:
    """Every experiment of a job has the same columns, so that readers can take them as one table."""
    empty = pa.nulls(len(probabilities), pa.float32())
    return {
        f"p_{name}": pa.array(probabilities[:, classes.index(name)], from_pandas=True)
        if name in classes
        else empty
        for name in all_classes
    }


def _identifying_columns(
    dataset: Dataset, selection: Selection, rows: np.ndarray, classes: list[str]
) -> dict[str, Any]:
    nights = np.searchsorted(selection.starts, rows, "right") - 1
    pieces: dict[str, list[np.ndarray]] = {"epoch": [], "stage": [], "time_s": [], "event": []}
    for index, own in zip(
        np.unique(nights), np.split(rows, np.flatnonzero(np.diff(nights)) + 1), strict=True
    ):
        loaded, within = dataset.load(index), own - selection.starts[index]
        pieces["epoch"].append(loaded.epochs[within])
        if loaded.time_s is not None and loaded.event is not None:
            pieces["stage"].append(stages_at(from_text(dataset.parts[index].stages), loaded.epochs[within]))
            pieces["time_s"].append(loaded.time_s[within])
            pieces["event"].append(loaded.event[within])
    columns: dict[str, Any] = {name: np.concatenate(parts) for name, parts in pieces.items() if parts}
    columns |= {
        key: pa.array([getattr(part, key) for part in dataset.parts]).take(nights)
        for key in ("subject", "recording")
    }
    true = pa.array(classes).take(selection.labels[rows])
    columns |= (
        {"stage": stage_names(columns["stage"]), "type": true} if "stage" in columns else {"stage": true}
    )
    return columns | {"fold": selection.fold[rows]}


def _weighted_roc_auc(true: np.ndarray, probabilities: np.ndarray) -> float | None:
    from sklearn.metrics import roc_auc_score

    present, counts = np.unique(true, return_counts=True)
    return (
        float(np.average([roc_auc_score(true == c, probabilities[:, c]) for c in present], weights=counts))
        if len(present) > 1
        else None
    )


def write_outcomes(
    dataset: Dataset,
    outcomes: Sequence[Outcome],
    all_classes: Sequence[str],
    selection: Selection,
    *folds: FoldResult,
) -> None:
    """Score the folds and store the result. Several outcomes share the folds when they differ in K alone."""
    rows = np.concatenate([fold.rows for fold in folds])
    order = np.argsort(rows)
    rows, classes = rows[order], outcomes[0].classes
    side_by_side = np.vstack([fold.probabilities for fold in folds])[order]
    true, tested_in = selection.labels[rows], selection.fold[rows]
    bounds = np.searchsorted(rows, selection.starts)
    shared = _identifying_columns(dataset, selection, rows, classes)
    name = "predictions" if dataset.event_types is None else "event_predictions"
    schema = TABLES[name].schema((f"p_{c}", pa.float32()) for c in all_classes)
    for template, probabilities in zip(outcomes, np.hsplit(side_by_side, len(outcomes)), strict=True):
        predicted = probabilities.argmax(axis=1)
        outcome = template.model_copy(deep=True)
        outcome.warnings += dict.fromkeys(note for fold in folds for note in fold.notes)
        for part, start, stop in zip(dataset.parts, bounds[:-1], bounds[1:], strict=True):
            if stop > start:
                outcome.confusions[part.recording] = metrics.confusion(
                    true[start:stop], predicted[start:stop], len(classes)
                ).tolist()
        outcome.fold_accuracy = {
            str(f): float((true == predicted)[tested_in == f].mean()) for f in np.unique(tested_in)
        }
        outcome.confidence = metrics.confidence_counts(true, probabilities).tolist()
        outcome.roc_auc = _weighted_roc_auc(true, probabilities)
        outcome.seconds = sum(fold.seconds for fold in folds) / len(outcomes)
        outcome.hypnograms = dict(sorted(item for fold in folds for item in fold.hypnograms.items()))
        columns = (
            shared
            | {"predicted": pa.array(classes).take(predicted)}
            | probability_columns(classes, all_classes, probabilities)
        )
        outcome.files = dataset.store.write_table(
            partition(name, outcome.name), pa.table(columns, schema=schema)
        )
        dataset.store.save(state_path("experiments", outcome.name), outcome)
