"""The predict step: stage a store's recordings with a model, and sum them up."""

from collections.abc import Iterator, Mapping

from sleepbatch.errors import UsageError
from sleepbatch.experiments.prediction_outcome import prediction_outcome
from sleepbatch.pipeline.execution import Execution, StepCheck
from sleepbatch.pipeline.hypnograms import read_edits, update_hypnograms
from sleepbatch.pipeline.night_steps import NightStep
from sleepbatch.pipeline.setup import Setup
from sleepbatch.pipeline.view import StoreView
from sleepbatch.stagers.prediction import PredictionAnalysis
from sleepbatch.stagers.stager import NightStager
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.predictions import PREDICT
from sleepbatch.store.receipts import PREDICTION
from sleepbatch.store.staleness import Reason


def check_stager(setup: Setup, stager: NightStager) -> None:
    """Raise an error if the stager is damaged or is for another kind of source."""
    if stager.card.imported_features != setup.has_imported_features:
        needs = "recordings, not a feature table"
        if stager.card.imported_features:
            needs = "a feature table with the same columns"
        raise UsageError(f"{stager.name} needs {needs}. Use a model that was trained on such a source.")
    stager.check(setup.job)


class PredictStep(NightStep):
    name = "predict"
    item = "predictions"

    def applies(self, view: StoreView) -> bool:
        return view.setup.by_model

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, view.why_predict_again)

    def prepare(self, execution: Execution, view: StoreView) -> StoreView:
        # The task that stages a night measures it too, and for that it needs the night's correction.
        return read_edits(view) if self.name in execution.steps else view

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> Iterator[BriefReceipt]:
        return super().submit(execution, view, super().check(view).stale)

    def record(self, execution: Execution, view: StoreView, submitted: Iterator[BriefReceipt]) -> StoreView:
        view = super().record(execution, view, submitted)
        recordings, store = view.recordings, view.setup.store
        if not any(receipt.staged for receipt in recordings.usable.values()):
            recordings.require_usable()
            source = view.setup.cohort.source
            raise UsageError(
                f"{source} has no whole epoch of signal to stage. Give recordings, not scorings."
            )
        if view.prediction is None:
            analysis = recordings.analyses.by_name[PREDICTION]
            assert isinstance(analysis, PredictionAnalysis)
            store.remove([paths.experiment_receipt(PREDICT)] if PREDICT in view.outcomes else [])
            outcome = prediction_outcome(store, analysis, recordings.usable, view.prediction_keys())
            store.save(paths.experiment_receipt(PREDICT), outcome)
            execution.did_work = True
            view = view.with_only_outcomes([outcome])
        execution.warn(*view.outcomes[PREDICT].warnings)
        return view

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        if not self.applies(view):
            return view
        if execution.attempted or self.name not in execution.steps:
            view = read_edits(view)
        update_hypnograms(execution, view)
        return view
