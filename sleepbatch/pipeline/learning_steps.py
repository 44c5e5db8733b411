"""The rank and evaluate steps, and what they share with the train step."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from sleepbatch.cluster.runner import Pending
from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate
from sleepbatch.experiments.evaluation import CrossValidation, submit_cross_validation
from sleepbatch.experiments.ranking import ranking_keys, submit_ranking
from sleepbatch.experiments.study import Study
from sleepbatch.learning import metrics
from sleepbatch.learning.events import event_scores
from sleepbatch.pipeline.execution import Execution, Step, StepCheck
from sleepbatch.pipeline.view import StoreView
from sleepbatch.results import Score
from sleepbatch.store import paths
from sleepbatch.store.outcomes import Outcome, Ranking
from sleepbatch.store.schemas import EXPERIMENT_TABLES
from sleepbatch.store.staleness import Keys, Reason, Work, why_stale
from sleepbatch.version import LEARNING, RANKING, SOUND_LEARNING

_ITEM = "ranking"


def study_of(view: StoreView) -> Study:
    study = view.recordings.study
    assert study is not None, "A learning step is only checked or run when there is a study."
    return study


def kept_learners(view: StoreView) -> Sequence[int]:
    """The older learners whose results stay.

    Any do until a command is run that can replace them. A sound one's stay until an experiment has to run.
    Then all run, so that no table compares two learners.
    """
    if view.setup.steps.isdisjoint({"evaluate", "train"}):
        return range(1, LEARNING)
    study = study_of(view)
    return [
        version
        for version in range(SOUND_LEARNING, LEARNING)
        if not any(
            why_stale(view.outcomes.get(name), study.outcome_keys(trial, version), view.sizes)
            for name, trial in study.trials.items()
        )
    ]


def why_learned_again(
    view: StoreView, work: Work | None, keys_of_version: Callable[[int], Keys], kept: Sequence[int]
) -> Reason | None:
    older = map(keys_of_version, kept)
    return why_stale(work, keys_of_version(LEARNING), view.sizes, keeps_older=True, older=older)


def check_primary_columns(study: Study) -> None:
    if reason := study.missing_columns(study.primary.settings):
        raise UsageError(
            f"The experiment {study.primary.name} cannot run: {reason}. The columns are: "
            f"{abbreviate(study.dataset.columns)}."
        )


def explain_no_classifier(execution: Execution, view: StoreView) -> None:
    """`run` goes on without a classifier. A command that was meant only to fit one stops."""
    because = view.recordings.why_no_dataset()
    if not view.setup.source_is_read:
        raise SleepbatchError(f"There is nothing to learn from, because {because}.")
    execution.note(f"No classifier is trained, because {because}.")


def _why_stale(view: StoreView) -> Reason | None:
    """An older ranking stays in the report, until a command is run that can replace it."""
    study = study_of(view)
    older = (ranking_keys(study, version) for version in range(1, RANKING))
    keeps_older = "rank" not in view.setup.steps
    return why_stale(view.ranking, ranking_keys(study), view.sizes, keeps_older=keeps_older, older=older)


def fresh_ranking(view: StoreView) -> Ranking | None:
    """The ranking, if it is up to date."""
    return view.ranking if view.recordings.study and not _why_stale(view) else None


class RankStep(Step[Pending | None]):
    name = "rank"

    def applies(self, view: StoreView) -> bool:
        return view.recordings.may_have_study

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(_ITEM, _why_stale(view))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Pending | None:
        if not stale:
            return None
        execution.announce(self.name, stale[_ITEM])
        tasks = submit_ranking(execution.runner, study_of(view))
        return execution.runner.follow(self.name, tasks, wanted=tasks[-1:])

    def record(self, execution: Execution, view: StoreView, submitted: Pending | None) -> StoreView:
        if submitted is None:
            return view
        (ranking,) = execution.runner.gather(submitted)
        execution.did_work = True
        return view.with_ranking(ranking)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        # Otherwise the evaluate step gives the same reason, or the job has no use for a ranking.
        if "evaluate" not in execution.steps:
            execution.note(f"No features are ranked, because {view.recordings.why_no_dataset()}.")
        return view


def _reasons(view: StoreView) -> dict[str, Reason | None]:
    """For each experiment of the job, why it is stale, or None if it is up to date."""
    study = view.recordings.study
    if study is None or not study.job.has_classifier:
        return {}
    kept = kept_learners(view)
    return {
        name: why_learned_again(view, view.outcomes.get(name), partial(study.outcome_keys, trial), kept)
        for name, trial in study.trials.items()
    }


def stale_experiments(view: StoreView) -> dict[str, Reason]:
    return {name: reason for name, reason in _reasons(view).items() if reason}


def fresh_outcomes(view: StoreView) -> list[Outcome]:
    """The outcomes that are up to date, in the job's order."""
    return [view.outcomes[name] for name, reason in _reasons(view).items() if reason is None]


def score_of(outcome: Outcome) -> Score:
    numbers = metrics.headline(outcome.pooled_confusion)
    score = Score(
        experiment=outcome.name,
        split=outcome.split,
        accuracy=numbers["accuracy"],
        macro_f1=numbers["macro_f1"],
        kappa=numbers["kappa"],
        method=outcome.method,
    )
    if outcome.events:
        score["auc"] = math.nan if outcome.roc_auc is None else outcome.roc_auc
        if not outcome.events.by_epoch:
            score["precision"], score["recall"], score["f1"] = event_scores(*outcome.events.counts).values()
    return score


def has_older_scores(view: StoreView) -> bool:
    study, sound = view.recordings.study, range(SOUND_LEARNING, LEARNING + 1)
    return study is not None and any(
        all(outcome.keys != study.outcome_keys(study.trials[outcome.name], version) for version in sound)
        for outcome in fresh_outcomes(view)
    )


def _remove_all_but(view: StoreView, kept: Sequence[Outcome]) -> None:
    keep = [path for outcome in kept for path in (*outcome.files, paths.experiment_receipt(outcome.name))]
    folders = [paths.EXPERIMENT_RECEIPTS, *(table.name for table in EXPERIMENT_TABLES)]
    view.setup.store.remove_unclaimed(view.sizes, folders, keep)


class EvaluateStep(Step[CrossValidation]):
    name = "evaluate"

    def applies(self, view: StoreView) -> bool:
        return view.setup.job.has_classifier and view.recordings.may_have_study

    def check(self, view: StoreView) -> StepCheck:
        fresh = fresh_outcomes(view)
        refused = {outcome.name: outcome.error for outcome in fresh if outcome.error}
        return StepCheck(len(fresh) - len(refused), stale_experiments(view), refused)

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> CrossValidation:
        study = study_of(view)
        check_primary_columns(study)

        if not stale:
            return CrossValidation()
        execution.did_work = True
        execution.announce_items(self.name, "experiment", stale.values())
        submitted = submit_cross_validation(execution.runner, study, [study.trials[name] for name in stale])
        execution.warn(*(Notice("experiment", text) for text in submitted.notes))
        return submitted

    def record(self, execution: Execution, view: StoreView, submitted: CrossValidation) -> StoreView:
        outcomes = [*fresh_outcomes(view), *submitted.refused]
        for outcome in submitted.refused:
            view.setup.store.save(paths.experiment_receipt(outcome.name), outcome)
        if submitted.tasks:
            for batch in execution.runner.gather(submitted.tasks):
                outcomes += batch
        _remove_all_but(view, outcomes)
        # With many experiments the warnings would flood the terminal. The report has them all.
        if len(view.setup.job.experiments) < 2:
            execution.warn(
                *(Notice("experiment", warning.text) for outcome in outcomes for warning in outcome.warnings)
            )
        return view.with_only_outcomes(outcomes)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        if not view.setup.job.has_classifier:
            return view  # The results are kept for when the classifier is switched on again.
        explain_no_classifier(execution, view)
        _remove_all_but(view, [])
        return view.with_only_outcomes([])
