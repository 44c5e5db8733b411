"""Fit the primary experiment on every scored night, and save the model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.cluster.runner import Pending, Runner
from sleepbatch.errors import Notice
from sleepbatch.experiments.evaluation import run_selections
from sleepbatch.experiments.learner import Learner
from sleepbatch.experiments.ranking import sample_rows
from sleepbatch.experiments.selection import FINAL_FIT
from sleepbatch.experiments.study import Study
from sleepbatch.store.model import ModelCard, save_model

if TYPE_CHECKING:
    from sleepbatch.learning.saving import DumpedModel

_NIGHTS_FOR_USUAL_RANGE = 200


@dataclass(frozen=True)
class Training:
    tasks: Pending | None = None
    """Their only result is the model's card."""
    refusal: str | None = None
    """Why there can be no model, in words that follow "because"."""


def _describe_features(learner: Learner, unfitted: ModelCard) -> ModelCard:
    card, dataset = unfitted.model_copy(deep=True), learner.dataset
    sample = sample_rows(dataset, learner.settings, range(len(dataset.nights)), card.columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        card.usual_range = [(low, high) for low, high in np.nanpercentile(sample, [1, 99], axis=0).T.tolist()]
    card.usually_present = (np.isfinite(sample).mean(axis=0) > 0.95).tolist()
    return card


def _save(learner: Learner, notes: Sequence[str], described: ModelCard, model: DumpedModel) -> ModelCard:
    card = described.model_copy(deep=True)
    card.stager = model.description
    card.warnings = [Notice("experiment", text) for text in dict.fromkeys([*notes, *model.notes])]
    save_model(learner.dataset.store, card, model.files)
    return card


def submit_training(runner: Runner, study: Study, unfitted: ModelCard) -> Training:
    # These import scikit-learn, which a command with nothing to do should not wait for.
    from sleepbatch.cluster.graph import Graph
    from sleepbatch.experiments.detector_graph import graph_for
    from sleepbatch.experiments.driven_fits import run_driven_fits

    if obstacle := study.obstacle(study.primary.settings):
        return Training(refusal=obstacle)
    learner = study.learner(study.primary.settings)
    # The folds are not used. A hold-out is the split that also accepts a single subject.
    any_split = learner.settings.model_copy(update={"split": "holdout"})
    ((selection, outline),) = run_selections(runner, "train", study, [any_split])
    if outline.refusal:
        return Training(refusal=outline.refusal)
    graph = Graph(runner)
    fit_graph = graph_for(learner)(graph, learner, selection, outline, [FINAL_FIT])
    run_driven_fits(runner, "train", [fit_graph])
    model, plan = fit_graph.saved_form(FINAL_FIT), fit_graph.fits[FINAL_FIT]

    some_nights = plan.nights[:: len(plan.nights) // _NIGHTS_FOR_USUAL_RANGE + 1]
    described = graph.add("describe", partial(_describe_features, learner.with_nights(some_nights), unfitted))
    save = partial(_save, learner.with_nights([]), [*outline.notes, *plan.notes])
    return Training(graph.submit("train", [graph.add("train", save, described, model)]))
