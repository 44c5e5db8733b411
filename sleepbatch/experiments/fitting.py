"""The tasks that build training rows and fit models. `fit_graph.py` connects them."""

import zlib
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from sleepbatch.experiments.learner import Learner, NightBatch
from sleepbatch.experiments.selection import Fit, Selection
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.crops import Crops, training_crops
from sleepbatch.learning.designs import Designs
from sleepbatch.learning.models import Params
from sleepbatch.learning.recipe import TrainingRows, stack_rows
from sleepbatch.learning.stager import Member, plain_design
from sleepbatch.sleep.stages import NO_CLASS

BatchCrops = list[list[Crops]]
"""The crops of each night of a batch."""
MOST_USES = 2
"""A small cohort would fill a fit with crops of the same epochs. On average, each serves only this often."""
_ROWS_FOR_TREES = 20_000
"""Beside a network, LightGBM gains nothing from more. Half of its time goes into putting rows into bins."""


class Part(Enum):
    """Which of an experiment's two classifiers to fit."""

    MODEL = auto()
    COMPANION = auto()


class FinalRows(NamedTuple):
    whole_nights: TrainingRows
    crops: TrainingRows


def evenly_spaced(rows: np.ndarray, size: float, phase: float = 0.5) -> np.ndarray:
    count = max(int(size), 1)
    if count >= len(rows):
        return rows
    return rows[((np.arange(count) + phase) * len(rows) / count).astype(int)]


def _training_rows(x: np.ndarray, labels: np.ndarray, subject: int) -> TrainingRows:
    return TrainingRows(x, labels, np.full(len(labels), subject))


def plain_rows(batch: NightBatch, fit: Fit, share: float, selection: Selection) -> TrainingRows:
    """Take a share of each night's training rows, for a stager that is not trained on crops."""
    parts = []
    for position, night in enumerate(batch.indices):
        loaded, labels = batch.load(position), selection.training_labels(night, fit)
        rows = np.flatnonzero(labels != NO_CLASS)
        rows = evenly_spaced(rows, share * len(rows))
        design = plain_design(batch.learner.settings.context, loaded.epochs, loaded.x)
        parts.append(_training_rows(design[rows], labels[rows], batch.subjects[position]))
    return stack_rows(parts)


def crop_nights(batch: NightBatch, cohort_nights: int, selection: Selection) -> BatchCrops:
    """Crop and scale each night, once for all folds."""
    learner, result = batch.learner, []
    for position, night in enumerate(batch.indices):
        labelled = np.flatnonzero(selection.labels[selection.of_night(night)] != NO_CLASS)
        seed = learner.seed, zlib.crc32(learner.dataset.nights[position].recording.encode())
        x = batch.load(position).x
        result.append(
            training_crops(x, labelled, learner.optional_channels, seed, cohort_nights)
            if len(labelled)
            else []
        )
    return result


class _Sample(NamedTuple):
    designs: Designs
    rows: np.ndarray
    labels: np.ndarray
    subject: int
    is_whole_night: bool


def _samples(
    batch: NightBatch,
    fit: Fit,
    quotas: Sequence[tuple[float, float]],
    selection: Selection,
    crops: BatchCrops,
) -> Iterator[_Sample]:
    """`quotas` holds, for each night, the most rows to take from whole nights and from shorter crops."""
    for position, night in enumerate(batch.indices):
        loaded, night_labels = batch.load(position), selection.training_labels(night, fit)
        for is_whole_night, quota in zip((True, False), quotas[position], strict=True):
            chosen = [crop for crop in crops[position] if crop.is_whole_night == is_whole_night]
            for index, crop in enumerate(chosen):
                labels = night_labels[crop.rows.ravel()]
                # Crops overlap, so each starts at another phase and takes other rows.
                rows = evenly_spaced(
                    np.flatnonzero(labels != NO_CLASS), quota / len(chosen), index / len(chosen)
                )
                designs = Designs(loaded.epochs, loaded.x, crop)
                yield _Sample(designs, rows, labels[rows], batch.subjects[position], is_whole_night)


def first_pass_rows(
    batch: NightBatch, fit: Fit, quota: float, selection: Selection, crops: BatchCrops
) -> TrainingRows:
    """Take up to `quota` rows of each night, half of them from whole nights and half from shorter crops."""
    labelled = [
        np.count_nonzero(selection.training_labels(night, fit) != NO_CLASS) for night in batch.indices
    ]
    halves = [min(quota, MOST_USES * int(count)) / 2 for count in labelled]
    quotas = [(half, half) for half in halves]
    context = batch.learner.settings.context
    return stack_rows(
        [
            _training_rows(sample.designs.first_pass(context, sample.rows), sample.labels, sample.subject)
            for sample in _samples(batch, fit, quotas, selection, crops)
        ]
    )


def final_rows(
    batch: NightBatch,
    fit: Fit,
    quotas: Sequence[tuple[float, float]],
    selection: Selection,
    crops: BatchCrops,
    first_pass: Member | None = None,
) -> FinalRows:
    """The rows of the last pass. `first_pass` is a model that has not seen these nights' subjects."""
    context, parts = batch.learner.settings.context, {True: list[TrainingRows](), False: list[TrainingRows]()}
    for designs, rows, labels, subject, is_whole_night in _samples(batch, fit, quotas, selection, crops):
        if first_pass is None:
            x = designs.first_pass(context, rows)
        else:
            x = designs.second_pass(first_pass.predict_proba(designs.first_pass(context)), rows)
        parts[is_whole_night].append(_training_rows(x, labels, subject))
    return FinalRows(stack_rows(parts[True]), stack_rows(parts[False]))


def fit_member(learner: Learner, part: Part, tuned: Params, *parts: TrainingRows) -> Member:
    rows, recipe = stack_rows(parts), learner.recipe(tuned)
    member = recipe.new_model(rows.x.shape[1]) if part is Part.MODEL else recipe.new_companion()
    return member.fit(*rows, may_overwrite=True) if isinstance(member, Classifier) else member.fit(*rows)


def _fit_final(learner: Learner, part: Part, tuned: Params, parts: Sequence[TrainingRows]) -> Member:
    settings, count = learner.settings, sum(len(rows.y) for rows in parts)
    is_beside_network = part is Part.MODEL and (settings.model, settings.companion) == ("lightgbm", "mlp")
    if is_beside_network and not settings.max_rows and count > _ROWS_FOR_TREES:
        kept = (
            evenly_spaced(np.arange(len(rows.y)), len(rows.y) * _ROWS_FOR_TREES / count) for rows in parts
        )
        parts = [TrainingRows(*(array[own] for array in rows)) for rows, own in zip(parts, kept, strict=True)]
    return fit_member(learner, part, tuned, *parts)


def fit_on_whole_nights(learner: Learner, part: Part, tuned: Params, *parts: FinalRows) -> Member:
    return _fit_final(learner, part, tuned, [rows.whole_nights for rows in parts])


def fit_on_crops(learner: Learner, part: Part, tuned: Params, *parts: FinalRows) -> Member:
    if not any(len(rows.crops.y) for rows in parts):  # In a tiny cohort, the crops may hold only tested rows.
        return fit_on_whole_nights(learner, part, tuned, *parts)
    return _fit_final(learner, part, tuned, [rows.crops for rows in parts])
