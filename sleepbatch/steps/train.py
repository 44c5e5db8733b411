"""Fit the primary experiment on every scored night, and save it with all that is needed to apply it."""

import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from sleepbatch.job.experiments import primary
from sleepbatch.job.settings import Channel, Job
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.steps.dataset import Dataset, dataset_of
from sleepbatch.steps.evaluate import Experiments, learning_keys
from sleepbatch.steps.feature_plan import Slot
from sleepbatch.steps.fitting import Learner
from sleepbatch.steps.rank import sample_rows
from sleepbatch.steps.selection import select
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.model import MODEL_CARD, ModelCard, save_model, write_card
from sleepbatch.store.receipts import why_stale
from sleepbatch.version import KERNELS, __version__

_SLOWEST_WAVEFORM = 50


def versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "scikit-learn", "lightgbm", "dask", "dask-ml", "pyarrow")
    return {"sleepbatch": __version__} | {name: version(name) for name in libraries}


def _at_training_rate(space: Workspace, dataset: Dataset, slot: Slot) -> Slot:
    """Features taken at a channel's own rate mean something else at another. An envelope is left as it is."""
    rates = {
        channel.rate
        for receipt in (space.receipts[part.recording] for part in dataset.parts)
        for channel in receipt.converted.channels
        if receipt.featured and channel.label in receipt.featured.channels.get(slot.role, "").split(" minus ")
    }
    fixed = (
        slot.rate is None and len(rates) == 1 and min(rates) >= _SLOWEST_WAVEFORM and min(rates).is_integer()
    )
    return replace(slot, rate=int(min(rates))) if fixed else slot


def _job_as_trained(space: Workspace, dataset: Dataset, columns: list[str]) -> dict[str, Any]:
    """Only the features that the model reads, and for each role only the channels that it has seen.

    What describes the training source, such as its units and code table, must not reach new nights.
    """
    plan = space.feature_plan()
    slots = [slot for slot in plan.slots if set(slot.columns) & set(columns)] if plan else []
    used = [
        featured.channels for part in dataset.parts if (featured := space.receipts[part.recording].featured)
    ]
    channels = {
        role: Channel(
            prefer=sorted({night[role].replace(" minus ", "-") for night in used if role in night}),
            kind=space.job.channels[role].kind,
            required=all(role in night for night in used),
        )
        for role in dict.fromkeys(slot.role for slot in slots)
    }
    job = Job(
        name=space.job.name,
        seed=space.job.seed,
        channels=channels,
        features=[_at_training_rate(space, dataset, slot).as_group() for slot in slots],
        experiment=primary(space.job).settings,
    )
    return job.model_dump(mode="json", exclude={"cluster", "store", "source"})


def _train(learner: Learner, card: ModelCard) -> str | None:
    """Returns why there is no model, if there is none."""
    from sleepbatch.learning.saving import dump_stager

    dataset, settings = learner.dataset, learner.settings
    selection = select(dataset, settings.model_copy(update={"split": "holdout"}), learner.seed)
    if selection.refusal:
        return selection.refusal
    stager = learner.fit(selection, selection.labels != NO_CLASS)
    card.stager, files = dump_stager(stager)
    card.warnings = selection.notes + stager.notes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        sample = sample_rows(dataset, settings, range(len(dataset.parts)), card.columns)
        card.usual_range = [(low, high) for low, high in np.nanpercentile(sample, [1, 99], axis=0).T.tolist()]
    card.usually_present = (np.isfinite(sample).mean(axis=0) > 0.95).tolist()
    save_model(dataset.store, card, files)
    return None


def saved_card(space: Workspace) -> ModelCard | None:
    return next(iter(space.store.load(ModelCard, [MODEL_CARD] if MODEL_CARD in space.sizes else [])), None)


def why_train(space: Workspace, dataset: Dataset) -> str | None:
    return why_stale(
        saved_card(space), learning_keys(space, dataset, primary(space.job).settings), space.sizes
    )


def start_training(space: Workspace, dataset: Dataset) -> Any:
    """The future of the fit, which runs beside the folds; None when there is nothing to train."""
    if space.job.events or (reason := why_train(space, dataset)) is None:
        return None
    space.announce("train", reason)
    settings = primary(space.job).settings
    columns = dataset.chosen_columns(settings)
    card = ModelCard(
        keys=learning_keys(space, dataset, settings),
        experiment=settings.name,
        job=_job_as_trained(space, dataset, columns),
        imported_features=space.imported,
        columns=columns,
        classes={name: list(stages) for name, stages in settings.grouping.items()},
        scores={},
        synthetic=space.synthetic,
        versions=versions(),
        kernels=KERNELS,
        subjects=sorted({part.subject for part in dataset.parts}),
        identities=sorted(str(space.receipts[part.recording].converted.identity) for part in dataset.parts),
        usual_range=[],
        stager={},
    )
    return space.runner.submit(
        "train",
        partial(_train, Learner(dataset, settings, space.plugins, space.job.seed, space.job.ranking), card),
    )


def mark_if_outdated(space: Workspace) -> None:
    """Predict reads the model alone, so the model itself must say that its store has moved on."""
    if (card := saved_card(space)) is None:
        return
    dataset = dataset_of(space)
    reason = why_train(space, dataset) if dataset else "the features or recordings changed"
    if reason:
        space.note(f"The model is out of date, because {reason}. Run: sleepbatch train {space.store.root}")
    if reason != card.outdated:
        card.outdated = reason
        write_card(space.store, card)


def remove_model(space: Workspace) -> None:
    if card := saved_card(space):
        space.store.remove([MODEL_CARD, *card.files])


def finish_training(space: Workspace, dataset: Dataset, future: Any) -> None:
    """Wait for the fit, and give the model its cross-validated scores if they are there."""
    if future is not None:
        if refusal := space.runner.gather("train", [future], wanted=[future])[0]:
            space.note(f"There is no model, because {refusal}.")
            remove_model(space)
        space.ran["model"] += 1
        space.refresh()
    card = saved_card(space)
    if card is None or why_train(space, dataset):
        return
    for note in card.warnings:
        space.note(note)
    scores: dict[str, Any] = {}
    for outcome in Experiments(space, dataset).fresh():
        if outcome.name == card.experiment and outcome.confusions:
            scores = {"method": outcome.method, **metrics.headline(outcome.pooled_confusion)}
    if (scores, space.synthetic) != (card.scores, card.synthetic):
        card.scores, card.synthetic = scores, space.synthetic
        write_card(space.store, card)
