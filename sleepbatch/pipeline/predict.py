"""The predict step: stage a store's recordings with a saved model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.prediction import HYPNOGRAMS, PREDICT, prediction_outcome, submit_prediction
from sleepbatch.experiments.saved_model import load_model
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.setup import ModelInUse, Purpose, Setup
from sleepbatch.pipeline.step import Step, StepCheck
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store import paths
from sleepbatch.store.model import read_files
from sleepbatch.store.receipts import Outcome
from sleepbatch.store.schemas import PREDICTED_STAGES, PREDICTIONS
from sleepbatch.store.staleness import Input, Keys, Reason, fingerprint, why_stale
from sleepbatch.version import KERNELS

if TYPE_CHECKING:
    from distributed import Future

    from sleepbatch.learning.stager import NightClassifier

    Staging = tuple[NightClassifier, list[Future]]

_OWN_FOLDERS = (f"{PREDICTIONS.name}/", f"{PREDICTED_STAGES.name}/", f"{HYPNOGRAMS}/")
_CARD_FIELDS_IN_RESULTS = {"subjects", "identities", "synthetic", "usual_range", "usually_present", "job"}
_KEYS_NEW_IN_FORMAT_2 = (Input.MODEL_CARD, Input.START_TIMES)


def check_model(setup: Setup, model: ModelInUse) -> list[str]:
    """Raise an error if the model is damaged or is for another kind of source. Return its warnings."""
    folder, card = model
    if card.imported_features != setup.has_imported_features:
        needs = "recordings, not a feature table"
        if card.imported_features:
            needs = "a feature table with the same columns"
        raise UsageError(
            f"The model in {folder} needs {needs}. Use a model that was trained on such a source."
        )
    read_files(folder, card)
    warnings = []
    if card.kernels != KERNELS and not card.imported_features:
        warnings.append(
            "The model was trained before a feature's formula was corrected. "
            "Train it again for the best results."
        )
    if card.outdated:
        warnings.append(
            f"Warning: the model is older than its store, where {card.outdated}. "
            "It is used as it is. For a model of the current job, run sleepbatch train on that store."
        )
    return warnings


def _keys(view: StoreView) -> Keys:
    """Only `predict` knows the model. Other commands take the predictions to be those of the right one."""
    dataset = view.recordings.dataset
    conversions = [receipt.conversion for receipt in view.recordings.usable.values()]
    keys = {
        Input.DATASET: dataset.key if dataset else "",
        Input.START_TIMES: fingerprint([(own.start_date, own.start_clock_s) for own in conversions]),
    }
    if model := view.setup.model:
        keys[Input.MODEL] = model.card.identity
        keys[Input.MODEL_CARD] = fingerprint(model.card.model_dump(include=_CARD_FIELDS_IN_RESULTS))
    return keys


def _why_stale(view: StoreView) -> Reason | None:
    saved, keys = view.outcomes.get(PREDICT), _keys(view)
    for name in _KEYS_NEW_IN_FORMAT_2:
        if saved and name not in saved.keys:
            keys.pop(name, None)
    return why_stale(saved, keys, view.sizes)


def fresh_prediction(view: StoreView) -> Outcome | None:
    """The outcome of the prediction, if it is up to date."""
    return None if _why_stale(view) else view.outcomes[PREDICT]


def _dataset_and_model(view: StoreView) -> tuple[Dataset, ModelInUse]:
    dataset, model, source = view.recordings.dataset, view.setup.model, view.setup.cohort.source
    assert model is not None, "Only the predict command runs this step, and it always has a model."
    if dataset is None:
        raise UsageError(f"{source} has no whole epoch of signal to stage. Give recordings, not scorings.")
    available = {*dataset.columns, *model.card.optional_columns}
    if absent := [column for column in model.card.columns if column not in available]:
        raise UsageError(f"The model needs columns that {source} does not give: {abbreviate(absent)}.")
    return dataset, model


def _remove_predictions(view: StoreView) -> None:
    own = [
        path
        for path in view.sizes
        if path.startswith(_OWN_FOLDERS) and path.endswith((".parquet", ".csv", ".edf"))
    ]
    view.setup.store.remove([paths.experiment_receipt(PREDICT), *own])


class PredictStep(Step["Staging | None"]):
    name = "predict"
    item = "predictions"

    def applies(self, view: StoreView) -> bool:
        return view.setup.purpose is Purpose.PREDICTIONS

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, _why_stale(view))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> "Staging | None":
        dataset, (folder, card) = _dataset_and_model(view)
        if not stale:
            return None
        execution.announce(self.name, stale[self.item])
        model = load_model(folder, card, view.setup.plugins)
        _remove_predictions(view)
        return model, submit_prediction(execution.runner, dataset, view.recordings.receipts, model, card)

    def record(self, execution: Execution, view: StoreView, submitted: "Staging | None") -> StoreView:
        if submitted:
            (model, tasks), (dataset, (_, card)) = submitted, _dataset_and_model(view)
            staged = [
                night for batch in execution.runner.gather(self.name, tasks, wanted=tasks) for night in batch
            ]
            outcome = prediction_outcome(dataset, view.recordings.receipts, model, card, _keys(view), staged)
            view.setup.store.save(paths.experiment_receipt(PREDICT), outcome)
            execution.did_work = True
            view = view.with_only_outcomes([outcome])
        execution.note(*view.outcomes[PREDICT].warnings)
        return view
