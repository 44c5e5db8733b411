"""Rank features by information gain. Each batch of subjects gives class counts, which are then added up.

Leaving out each batch in turn gives the intervals.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.cluster.runner import Runner
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.selection import night_labels
from sleepbatch.experiments.study import Study
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import information
from sleepbatch.learning.splits import stratified_folds
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS
from sleepbatch.store import paths
from sleepbatch.store.outcomes import Ranking
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.version import RANKING

if TYPE_CHECKING:
    from distributed import Future

_SAMPLE_ROWS = 50_000
_MOST_TASKS = 32
_EVENT_FOLDS = 10
_AASM = list(GROUPINGS["aasm"])


def _settings(study: Study) -> Experiment:
    """The ranking takes its classes and trimming from the primary experiment, but covers every column."""
    settings = study.primary.settings
    return Experiment(classes=settings.classes, trim=settings.trim, per_stage=settings.per_stage)


def _dataset(study: Study) -> Dataset:
    """If no night tells the primary experiment's classes apart, there are no labels to rank by."""
    dataset = study.dataset_of(study.primary.settings)
    return (
        dataset if dataset.nights else replace(dataset, nights=[study.dataset.nights[0]._replace(stages="")])
    )


def ranking_keys(study: Study, version: int = RANKING) -> Keys:
    settings = _settings(study).model_dump(exclude_defaults=True)
    return {
        Input.DATASET: _dataset(study).key,
        Input.SETTINGS: fingerprint(settings, study.job.ranking, study.job.seed, version),
    }


def sample_rows(
    dataset: Dataset, settings: Experiment, nights: Sequence[int], columns: Sequence[str] | None = None
) -> np.ndarray:
    """Take evenly spaced labelled rows from these nights, as their share of a sample of the cohort."""
    samples = []
    for index in nights:
        rows = dataset.load(index, columns)
        labelled = np.flatnonzero(night_labels(dataset, index, rows, settings).classes != NO_CLASS)
        stride = len(labelled) * len(dataset.nights) // _SAMPLE_ROWS + 1
        samples.append(rows.x[labelled[::stride]])
    return np.vstack(samples)


def _bin_edges(method: str, *samples: np.ndarray) -> np.ndarray:
    return information.bin_edges(np.vstack(samples), method)


def _count_classes(
    dataset: Dataset, settings: Experiment, nights: Sequence[int], seed: int, edges: np.ndarray
) -> np.ndarray:
    """Return counts as stages × folds × features × bins × classes.

    There is only one stage and one fold, unless the job has an event model for each stage.
    """
    stages, folds = (len(_AASM), _EVENT_FOLDS) if settings.per_stage else (1, 1)
    classes = len(dataset.target.classes(settings))
    total = np.zeros((stages, folds, len(edges), edges.shape[1] + 2, classes), "i8")
    for index in nights:
        rows = dataset.load(index)
        labels, aasm_stages, _ = night_labels(dataset, index, rows, settings)
        cell = np.zeros(len(labels), int)
        if settings.per_stage:
            cell = aasm_stages * folds + stratified_folds(labels, folds, seed)
        for code in np.unique(cell[labels != NO_CLASS]):
            in_cell = (cell == code) & (labels != NO_CLASS)
            total[divmod(code, folds)] += information.class_counts(
                rows.x[in_cell], labels[in_cell], edges, classes
            )
    return total


def _training_sets(folds: np.ndarray) -> np.ndarray:
    """With several folds, the gain is the mean over their training sets."""
    return folds.sum(axis=0) - folds if len(folds) > 1 else folds


def _write_ranking(dataset: Dataset, keys: Keys, method: str, *counts: np.ndarray) -> Ranking:
    from sleepbatch.statistics.cohort import FEWEST_SUBJECTS, jackknife_interval

    batches = [batch for batch in counts if batch.any()]
    gains, entropies = {}, []
    for stage, of_batches in zip(_AASM, zip(*batches, strict=True), strict=False):
        if any(folds.any() for folds in of_batches):
            by_fold = list(zip(*map(_training_sets, of_batches), strict=True))
            gains[stage] = np.mean(
                [information.gains_without_each(parts, method) for parts in by_fold], axis=0
            )
            entropies += [information.class_entropy(np.sum(parts, axis=0)) for parts in by_fold]
    ranking = Ranking(keys=keys)
    if gains:
        overall = np.mean(list(gains.values()), axis=0)
        ranking.columns, ranking.bits = list(dataset.columns), overall[0].tolist()
        ranking.by_stage = {stage: rows[0].tolist() for stage, rows in gains.items() if len(counts[0]) > 1}
        ranking.class_entropy = float(np.mean(entropies))
        if len(batches) >= FEWEST_SUBJECTS:
            limits = np.clip(jackknife_interval(overall[0], overall[1:]), 0, ranking.class_entropy)
            ranking.low, ranking.high = limits.tolist()
    dataset.store.save(paths.RANKING, ranking)
    return ranking


def submit_ranking(runner: Runner, study: Study) -> list["Future"]:
    """Return the tasks. The last one stores the ranking, and returns it."""
    dataset, job, settings = _dataset(study), study.job, _settings(study)
    batch_of = dataset.subject_numbers % _MOST_TASKS
    batches = [np.flatnonzero(batch_of == batch).tolist() for batch in np.unique(batch_of)]
    samples = [runner.submit("sample", partial(sample_rows, dataset, settings, batch)) for batch in batches]
    edges = runner.submit("bins", partial(_bin_edges, job.ranking), *samples)
    counts = [
        runner.submit("count", partial(_count_classes, dataset, settings, batch, job.seed), edges)
        for batch in batches
    ]
    ranking = runner.submit(
        "rank", partial(_write_ranking, dataset, ranking_keys(study), job.ranking), *counts
    )
    return [*samples, *counts, ranking]
