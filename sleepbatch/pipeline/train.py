"""The train step: describe the primary experiment's model, fit it on every scored night, and save it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version

from sleepbatch.analyses.roles import Slot
from sleepbatch.errors import Notice
from sleepbatch.experiments.study import Study
from sleepbatch.experiments.targets import DetectionTarget
from sleepbatch.experiments.training import Training, submit_training
from sleepbatch.job.loading import TomlTable
from sleepbatch.job.settings import Channel, Job
from sleepbatch.pipeline.execution import Execution, Step, StepCheck
from sleepbatch.pipeline.learning_steps import (
    check_primary_columns,
    explain_no_classifier,
    fresh_outcomes,
    kept_learners,
    score_of,
    study_of,
    why_learned_again,
)
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.model import ModelCard, ModelKind, files_of_earlier_models, write_card
from sleepbatch.store.staleness import Cause, Input, Reason, why_stale
from sleepbatch.version import KERNELS, __version__

_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "lightgbm", "dask", "dask-ml", "pyarrow")
# A slower channel is usually an envelope, such as the EMG of Sleep-EDF.
_SLOWEST_WAVEFORM_HZ = 50
_ITEM = "model"


def library_versions() -> dict[str, str]:
    return {"sleepbatch": __version__} | {name: version(name) for name in _LIBRARIES}


def _at_training_rate(slot: Slot, receipts: Sequence[BriefReceipt]) -> Slot:
    """Fix a slot to its channel's rate in training, because its features change with the rate."""
    rates = {
        channel.rate
        for receipt in receipts
        for channel in receipt.conversion.channels
        if channel.label in receipt.channels_used.get(slot.role, ())
    }
    if slot.rate is not None or len(rates) != 1:
        return slot
    (rate,) = rates
    return replace(slot, rate=int(rate)) if rate >= _SLOWEST_WAVEFORM_HZ and rate.is_integer() else slot


def _channel_as_trained(
    role: str, wanted: Channel, receipts: Sequence[BriefReceipt], is_optional: bool
) -> Channel:
    used = [receipt.channels_used.get(role) for receipt in receipts]
    names = {"-".join(labels) for labels in used if labels}
    return Channel(prefer=sorted(names), kind=wanted.kind, required=all(used) and not is_optional)


def _job_as_trained(
    study: Study, slots: Sequence[Slot], receipts: Sequence[BriefReceipt], optional_columns: Sequence[str]
) -> TomlTable:
    """Keep only the features that the model reads, and for each role only the channels that it has seen.

    Settings that describe the training source, such as its units and stage codes, must not reach new nights.
    """
    roles = dict.fromkeys(slot.role for slot in slots)
    optional_roles = {slot.role for slot in slots if set(slot.columns) & set(optional_columns)}
    channels = {
        role: _channel_as_trained(role, study.job.channels[role], receipts, role in optional_roles)
        for role in roles
    }
    settings = study.primary.settings
    if isinstance(target := study.dataset.target, DetectionTarget):
        # A detector's features have no scale, so any sensor of the same kind will do.
        sensors = target.layout(study.dataset.chosen_columns(settings)).kinds
        free = {"fallback": True, "required": False, "unit": None}
        channels = {role: study.job.channels[role].model_copy(update=free) for role in sensors}
        settings = settings.model_copy(update={"sensors": list(sensors)})
    job = Job(
        name=study.job.name,
        seed=study.job.seed,
        channels=channels,
        features=[_at_training_rate(slot, receipts).as_group() for slot in slots],
        experiment=settings,
    )
    return job.model_dump(mode="json", exclude={"cluster", "store", "source"})


def unfitted_card(recordings: RecordingsView, study: Study) -> ModelCard:
    """The card of the primary experiment's model. Training fills in the fields that are empty here."""
    settings, plan = study.primary.settings, recordings.planning.plan
    columns = study.dataset.chosen_columns(settings)
    slots = [slot for slot in plan.slots if set(slot.columns) & set(columns)] if plan else []
    receipts = [recordings.receipts[night.recording] for night in study.dataset_of(settings).nights]
    learner = study.learner(settings)
    # Only training on crops shows the model nights that lack a channel.
    optional = [
        columns[index]
        for of_channel in learner.optional_channels
        for index in of_channel
        if learner.uses_crops
    ]
    return ModelCard(
        keys=study.model_keys(settings),
        kind=ModelKind.DETECTOR if study.job.sought else ModelKind.STAGER,
        experiment=settings.name,
        job=_job_as_trained(study, slots, receipts, optional),
        optional_columns=optional,
        imported_features=recordings.setup.has_imported_features,
        columns=columns,
        classes=study.dataset.target.stages_of_classes(settings),
        scores={},
        synthetic=recordings.setup.is_synthetic,
        versions=library_versions(),
        kernels=KERNELS,
        subjects=learner.dataset.subjects,
        identities=sorted(str(receipt.conversion.identity) for receipt in receipts),
        usual_range=[],
        stager={},
    )


def _why_stale(view: StoreView) -> Reason | None:
    study = view.recordings.study
    if study is None:
        return Reason(Cause.INPUT_CHANGED, (Input.DATASET,))
    if not study.job.has_classifier:  # The job no longer says which model is wanted.
        return why_stale(
            view.model_card, {Input.DATASET: study.dataset_of(study.primary.settings).key}, view.sizes
        )
    keys_of_version = partial(study.model_keys, study.primary.settings)
    return why_learned_again(view, view.model_card, keys_of_version, kept_learners(view))


def without_earlier_models(view: StoreView) -> StoreView:
    """Every run does this, so that one that was killed just after training leaves nothing behind."""
    view.setup.store.remove(earlier := files_of_earlier_models(view.sizes, view.model_card))
    return view.without_files(earlier)


def _remove_model(view: StoreView) -> StoreView:
    if view.model_card:
        view.setup.store.remove([paths.MODEL_CARD])
        view = view.without_files([paths.MODEL_CARD])
    return without_earlier_models(view.with_model_card(None))


def _cross_validated_scores(view: StoreView, card: ModelCard) -> dict[str, str | float]:
    for outcome in fresh_outcomes(view):
        if outcome.name == card.experiment and outcome.confusions:
            numbers = {name: own for name, own in score_of(outcome).items() if isinstance(own, float)}
            return {"method": outcome.method, **numbers}
    return {}


def update_model_card(
    execution: Execution, view: StoreView, reason: Reason | None, scores: dict[str, str | float]
) -> None:
    """Give the model its cross-validated scores, or mark it as out of date.

    `predict` reads only the model, so the model itself must say when it no longer fits its store.
    """
    if (card := view.model_card) is None:
        return
    changes: dict[str, object]
    if reason:
        store = view.setup.store.root
        execution.warn(
            Notice(
                "model_outdated", f"The model is out of date, because {reason}. Run: sleepbatch train {store}"
            )
        )
        changes = {"outdated": str(reason)}
    else:
        changes = {"outdated": None, "scores": scores or card.scores, "synthetic": view.setup.is_synthetic}
    if any(getattr(card, name) != value for name, value in changes.items()):
        write_card(view.setup.store, card.model_copy(update=changes))


class TrainStep(Step[Training]):
    name = "train"

    def applies(self, view: StoreView) -> bool:
        job = view.setup.job
        return job.has_classifier and not job.events and view.recordings.may_have_study

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(_ITEM, _why_stale(view))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Training:
        study = study_of(view)
        check_primary_columns(study)
        if not stale:
            return Training()
        execution.did_work = True
        execution.announce(self.name, stale[_ITEM])
        return submit_training(execution.runner, study, unfitted_card(view.recordings, study))

    def record(self, execution: Execution, view: StoreView, submitted: Training) -> StoreView:
        if submitted.refusal:
            execution.warn(Notice("no_model", f"There is no model, because {submitted.refusal}."))
            return _remove_model(view)
        card = view.model_card
        if submitted.tasks:
            (card,) = execution.runner.gather(submitted.tasks)
        assert card is not None, "A missing model is stale, so it has just been trained."
        execution.warn(*(Notice("experiment", warning.text) for warning in card.warnings))
        return view.with_model_card(card)

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        if card := view.model_card:
            update_model_card(execution, view, _why_stale(view), _cross_validated_scores(view, card))
        return without_earlier_models(view)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        if not view.setup.job.has_classifier:
            # The model is kept for when the classifier is switched on again.
            return without_earlier_models(view)
        if view.recordings.study is None:
            explain_no_classifier(execution, view)
        else:
            execution.note("An events job is evaluated, but gives no model to predict with.")
        return _remove_model(view)
