"""The steps rank, evaluate and train of a job with an outcome, and the step that applies such a model.

They follow the measures, and import the learning only when they have work.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from sleepbatch.cluster.runner import Pending
from sleepbatch.errors import Notice, UsageError
from sleepbatch.job.experiments import primary, trials
from sleepbatch.job.settings import Experiment
from sleepbatch.pipeline import people
from sleepbatch.pipeline.execution import Execution, Step, StepCheck
from sleepbatch.pipeline.night_digests import night_digests
from sleepbatch.pipeline.report import night_inputs
from sleepbatch.pipeline.train import library_versions, update_model_card, without_earlier_models
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.model import OF_THE_SOURCE, ModelCard, ModelKind
from sleepbatch.store.outcomes import Ranking
from sleepbatch.store.people import APPLIED, PeopleResult
from sleepbatch.store.staleness import Reason, why_stale
from sleepbatch.version import KERNELS

if TYPE_CHECKING:
    from sleepbatch.experiments.people import OutcomeLearner
    from sleepbatch.reporting.nights.table import CohortNights


def _nights(execution: Execution, view: StoreView) -> "CohortNights":
    """The report's table of nights, so that what is learned from is what nights.csv shows."""
    from sleepbatch.reporting.nights.table import cohort_nights

    if execution.nights is None:
        view.require_predictions()
        execution.nights = cohort_nights(night_inputs(view, night_digests(execution, view)))
    return execution.nights


def _learner(execution: Execution, view: StoreView, settings: Experiment) -> "OutcomeLearner":
    from sleepbatch.experiments.people import OutcomeLearner
    from sleepbatch.reporting.scores.people import training_cohort

    job, cohort = view.setup.job, training_cohort(_nights(execution, view), settings)
    return OutcomeLearner(cohort, settings, view.setup.plugins, job.seed, job.ranking)


def _identity(receipt: BriefReceipt) -> str:
    """A night without a signal is known by its scoring."""
    return receipt.conversion.identity or receipt.conversion.content


class RankPeopleStep(Step[Ranking | None]):
    name = "rank"
    item = "ranking"

    def applies(self, view: StoreView) -> bool:
        return True

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, why_stale(view.ranking, people.ranking_keys(view), view.sizes))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Ranking | None:
        if not stale:
            return None
        from sleepbatch.experiments.people import people_ranking

        learner = _learner(execution, view, primary(view.setup.job).settings)
        execution.announce(self.name, stale[self.item])
        return people_ranking(learner.cohort.people, learner.ranking, people.ranking_keys(view))

    def record(self, execution: Execution, view: StoreView, submitted: Ranking | None) -> StoreView:
        if submitted is None:
            return view
        view.setup.store.save(paths.RANKING, submitted)
        execution.did_work = True
        return view.with_ranking(submitted)


class _Evaluations(NamedTuple):
    tasks: Pending | None
    refused: list[PeopleResult]


class EvaluatePeopleStep(Step[_Evaluations]):
    name = "evaluate"

    def applies(self, view: StoreView) -> bool:
        return True

    def check(self, view: StoreView) -> StepCheck:
        reasons = people.experiment_reasons(view)
        stale = {name: reason for name, reason in reasons.items() if reason}
        failed = {name: error for name in reasons.keys() - stale.keys() if (error := view.people[name].error)}
        return StepCheck(len(reasons) - len(stale) - len(failed), stale, failed)

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> _Evaluations:
        if not stale:
            return _Evaluations(None, [])
        from sleepbatch.experiments.people import submit_evaluation

        job, runnable, refused = view.setup.job, [], []
        for trial in (trial for trial in trials(job) if trial.name in stale):
            keys = people.result_keys(view, trial)
            try:
                (learner := _learner(execution, view, trial.settings)).check()
                runnable.append((learner, keys))
            except UsageError as error:
                if trial.name == primary(job).name:
                    raise
                outcome = str(trial.settings.outcome)
                refused.append(PeopleResult(keys=keys, name=trial.name, outcome=outcome, error=str(error)))
        execution.announce_items(self.name, "experiment", stale.values())
        execution.did_work = True
        batches = [submit_evaluation(execution.runner, learner, keys) for learner, keys in runnable]
        tasks, last = [task for own in batches for task in own], [own[-1] for own in batches]
        return _Evaluations(
            execution.runner.follow(self.name, tasks, wanted=last) if tasks else None, refused
        )

    def record(self, execution: Execution, view: StoreView, submitted: _Evaluations) -> StoreView:
        store, wanted = view.setup.store, {APPLIED, *people.experiment_reasons(view)}
        new = [*submitted.refused, *(execution.runner.gather(submitted.tasks) if submitted.tasks else ())]
        for result in new:
            store.save(paths.people_receipt(result.name), result)
        store.remove(map(paths.people_receipt, view.people.keys() - wanted))
        view = view.with_people([*(own for name, own in view.people.items() if name in wanted), *new])
        for result in people.fresh_people(view):
            execution.warn(*result.warnings)
            if result.error:
                execution.warn(Notice("experiment", f"{result.name} was not run. {result.error}"))
        return view


def _unfitted_card(view: StoreView, learner: "OutcomeLearner") -> ModelCard:
    job, trained = view.setup.job, learner.cohort.people
    receipts = [own for own in view.recordings.usable.values() if own.subject in trained.subjects]
    return ModelCard(
        kind=ModelKind.OUTCOME,
        keys=people.model_keys(view),
        experiment=learner.settings.name,
        job={
            "experiment": learner.settings.model_dump(mode="json"),
            "measure": job.measure.model_dump(mode="json", exclude=set(OF_THE_SOURCE)),
            "report": job.report.model_dump(mode="json", include={"measure_stages"}),
        },
        imported_features=False,
        columns=list(trained.columns),
        classes={name: [] for name in trained.classes},
        scores={},
        synthetic=view.setup.is_synthetic,
        versions=library_versions(),
        kernels=KERNELS,
        subjects=list(trained.subjects),
        identities=sorted(map(_identity, receipts)),
        usual_range=[],
        stager={},
    )


class TrainPeopleStep(Step[Pending | None]):
    name = "train"
    item = "model"

    def applies(self, view: StoreView) -> bool:
        return True

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, why_stale(view.model_card, people.model_keys(view), view.sizes))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Pending | None:
        if not stale:
            return None
        from sleepbatch.experiments.outcome_model import train

        (learner := _learner(execution, view, primary(view.setup.job).settings)).check()
        execution.announce(self.name, stale[self.item])
        if view.model_card and view.model_card.kind is not ModelKind.OUTCOME:
            execution.note(f"The model of the outcome replaces the store's {view.model_card.kind}.")
        execution.did_work = True
        task = execution.runner.submit(
            self.name, partial(train, learner, view.setup.store, _unfitted_card(view, learner))
        )
        return execution.runner.follow(self.name, [task], wanted=[task])

    def record(self, execution: Execution, view: StoreView, submitted: Pending | None) -> StoreView:
        return view.with_model_card(*execution.runner.gather(submitted)) if submitted else view

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        if (card := view.model_card) and card.kind is ModelKind.OUTCOME:
            scores: dict[str, str | float] = {}
            for result in people.fresh_people(view):
                if result.name == card.experiment and result.metrics:
                    scores = {"method": result.method} | {
                        key: own.value for key, own in result.metrics.items()
                    }
            update_model_card(execution, view, self.check(view).stale.get(self.item), scores)
        return without_earlier_models(view)


def _subjects_with(view: StoreView, identities: Collection[str]) -> set[str]:
    return {own.subject for own in view.recordings.usable.values() if _identity(own) in identities}


class ApplyStep(Step[PeopleResult | None]):
    name = "apply"
    item = "outcomes"

    def applies(self, view: StoreView) -> bool:
        return view.setup.outcome_model is not None or APPLIED in view.people

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, people.why_applied_again(view))

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> PeopleResult | None:
        if not stale:
            return None
        from sleepbatch.experiments.outcome_model import apply
        from sleepbatch.reporting.scores.people import new_cohort

        setup, saved = view.setup, view.setup.outcome_model
        assert saved and saved.card.outcome, "Only predict runs this step."
        card, outcome = saved.card, saved.card.outcome
        execution.announce(self.name, stale[self.item])
        nights = _nights(execution, view)
        cohort = new_cohort(nights, outcome.heading, list(card.classes), card.columns, outcome.covariates)
        same_names = set() if setup.job.predict.new_people else {*cohort.subjects} & {*card.subjects}
        same_nights, keys = _subjects_with(view, {*card.identities}), people.applied_keys(view)
        return apply(saved, setup.plugins, cohort, same_nights, same_names, keys, setup.job.seed)

    def record(self, execution: Execution, view: StoreView, submitted: PeopleResult | None) -> StoreView:
        if submitted:
            view.setup.store.save(paths.people_receipt(APPLIED), submitted)
            execution.did_work = True
            view = view.with_people([*view.people.values(), submitted])
        execution.warn(*view.people[APPLIED].warnings)
        execution.note(f"Each person's prediction is in {view.setup.store.root / paths.OUTCOME_PREDICTIONS}")
        return view
