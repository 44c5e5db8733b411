"""Information gain of every feature, from counts that each batch of partitions gives."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sleepbatch.job.experiments import primary
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import information
from sleepbatch.learning.splits import stratified_folds
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS
from sleepbatch.steps.dataset import Dataset
from sleepbatch.steps.selection import night_labels
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Ranking, fingerprint, why_stale
from sleepbatch.store.store import state_path
from sleepbatch.version import LEARNING

RANKING = state_path("ranking")
_SAMPLE_ROWS, _MOST_TASKS, _EVENT_FOLDS = 50_000, 32, 10
_AASM = list(GROUPINGS["aasm"])


def _settings(space: Workspace) -> Experiment:
    """The primary experiment's classes and trimming, on every column."""
    own = primary(space.job).settings
    return Experiment(classes=own.classes, trim=own.trim, per_stage=own.per_stage)


def ranking_keys(space: Workspace, dataset: Dataset) -> dict[str, str]:
    return {
        "the features or recordings": dataset.key,
        "the settings": fingerprint(
            _settings(space).model_dump(exclude_defaults=True), space.job.ranking, space.job.seed, LEARNING
        ),
    }


def sample_rows(
    dataset: Dataset, settings: Experiment, nights: Sequence[int], columns: Sequence[str] | None = None
) -> np.ndarray:
    """Evenly spaced labelled rows of these nights: their share of a sample of the whole cohort."""
    parts = []
    for index in nights:
        rows = dataset.load(index, columns)
        used = np.flatnonzero(night_labels(dataset.parts[index].stages, rows, settings)[0] != NO_CLASS)
        parts.append(rows.x[used[:: len(used) * len(dataset.parts) // _SAMPLE_ROWS + 1]])
    return np.vstack(parts)


def _edges(method: str, *samples: np.ndarray) -> np.ndarray:
    return information.bin_edges(np.vstack(samples), method)


def _counts(
    dataset: Dataset, settings: Experiment, nights: Sequence[int], seed: int, edges: np.ndarray
) -> np.ndarray:
    """Stages × folds × features × bins × classes.

    Only per-stage event models have more than one of the first two.
    """
    stages, folds = (len(_AASM), _EVENT_FOLDS) if settings.per_stage else (1, 1)
    classes = len(dataset.classes(settings))
    total = np.zeros((stages, folds, len(edges), edges.shape[1] + 2, classes), "i8")
    for index in nights:
        rows = dataset.load(index)
        labels, aasm, _ = night_labels(dataset.parts[index].stages, rows, settings)
        cell = (
            aasm * folds + stratified_folds(labels, folds, seed)
            if settings.per_stage
            else np.zeros(len(labels), int)
        )
        for code in np.unique(cell[labels != NO_CLASS]):
            own = (cell == code) & (labels != NO_CLASS)
            total[divmod(code, folds)] += information.class_counts(rows.x[own], labels[own], edges, classes)
    return total


def _ranking(dataset: Dataset, keys: dict[str, str], method: str, *counts: np.ndarray) -> None:
    gains = {}
    for stage, folds in zip(_AASM, sum(counts[1:], counts[0]), strict=False):
        if folds.any():
            training = folds.sum(axis=0) - folds if len(folds) > 1 else folds
            gains[stage] = np.mean(
                [information.information_gain(part, method) for part in training], axis=0
            ).tolist()
    bits = np.mean(list(gains.values()), axis=0).tolist() if gains else []
    ranking = Ranking(
        keys=keys,
        columns=list(dataset.columns)[: len(bits)],
        bits=bits,
        by_stage=gains if len(counts[0]) > 1 else {},
    )
    dataset.store.save(RANKING, ranking)


def saved_ranking(space: Workspace, dataset: Dataset) -> tuple[Ranking | None, str | None]:
    """The ranking if it is up to date, or else why not."""
    saved = space.store.load(Ranking, [RANKING] if RANKING in space.sizes else [])
    reason = why_stale(saved[0] if saved else None, ranking_keys(space, dataset), space.sizes)
    return (None, reason) if reason else (saved[0], None)


def rank(space: Workspace, dataset: Dataset) -> None:
    if (reason := saved_ranking(space, dataset)[1]) is None:
        return
    space.announce("rank", reason)
    runner, job, settings = space.runner, space.job, _settings(space)
    batches = [
        batch.tolist()
        for batch in np.array_split(
            np.arange(len(dataset.parts)), min(len(dataset.parts) // 8 + 1, _MOST_TASKS)
        )
    ]
    samples = [runner.submit("sample", partial(sample_rows, dataset, settings, batch)) for batch in batches]
    edges = runner.submit("bins", partial(_edges, job.ranking), *samples)
    counts = [
        runner.submit("count", partial(_counts, dataset, settings, batch, job.seed), edges)
        for batch in batches
    ]
    total = runner.submit(
        "rank", partial(_ranking, dataset, ranking_keys(space, dataset), job.ranking), *counts
    )
    runner.gather("rank", [*samples, *counts, total], wanted=[])
    space.ran["ranking"] += 1
    space.refresh()
