"""What the results about people's outcomes depend on, and which of them are up to date."""

from sleepbatch.job.experiments import Trial, primary, trials
from sleepbatch.job.plugins import code_behind
from sleepbatch.job.settings import Experiment
from sleepbatch.pipeline.view import StoreView
from sleepbatch.results import OutcomeScore
from sleepbatch.store.outcomes import Ranking
from sleepbatch.store.people import APPLIED, PeopleResult
from sleepbatch.store.staleness import Input, Keys, Reason, fingerprint, why_stale

_OF_A_FIT = {"outcome", "features", "model", "params", "tune", "top_features", "scale"}
_OF_SCORES = {"folds", "permutations", "training_subjects"}


def _experiment_keys(view: StoreView, settings: Experiment, names: set[str]) -> Keys:
    job, code = view.setup.job, code_behind(view.setup.plugins, [settings.model])
    return {
        **view.people_keys,
        Input.EXPERIMENT: fingerprint(settings.model_dump(include=names), job.seed, job.ranking),
        **({} if code is None else {Input.LEARNER: fingerprint(code)}),
    }


def result_keys(view: StoreView, trial: Trial) -> Keys:
    return _experiment_keys(view, trial.settings, _OF_A_FIT | _OF_SCORES)


def model_keys(view: StoreView) -> Keys:
    return _experiment_keys(view, primary(view.setup.job).settings, _OF_A_FIT)


def ranking_keys(view: StoreView) -> Keys:
    job = view.setup.job
    settings = primary(job).settings
    return view.people_keys | {
        Input.EXPERIMENT: fingerprint(settings.outcome, settings.features, job.ranking)
    }


def applied_keys(view: StoreView) -> Keys:
    """Only `predict` knows the model. Other commands take the predictions to be those of the right one."""
    keys = view.people_keys | {Input.JOB: fingerprint(view.setup.job.predict.new_people, view.setup.job.seed)}
    if saved := view.setup.outcome_model:
        keys[Input.MODEL] = fingerprint(saved.card)
    return keys


def why_applied_again(view: StoreView) -> Reason | None:
    return why_stale(view.people.get(APPLIED), applied_keys(view), view.sizes)


def experiment_reasons(view: StoreView) -> dict[str, Reason | None]:
    """For each experiment of the job, why it is stale, or None if it is up to date."""
    job = view.setup.job
    return {
        trial.name: why_stale(view.people.get(trial.name), result_keys(view, trial), view.sizes)
        for trial in (trials(job) if job.learns_outcome else ())
    }


def fresh_people(view: StoreView) -> list[PeopleResult]:
    """The results that are up to date: a saved model's, the primary experiment's, and then the others."""
    names = [name for name, reason in experiment_reasons(view).items() if reason is None]
    if names:
        first = primary(view.setup.job).name
        names.sort(key=lambda name: name != first)
    if APPLIED in view.people and not why_applied_again(view):
        names.insert(0, APPLIED)
    return [view.people[name] for name in names]


def fresh_people_ranking(view: StoreView) -> Ranking | None:
    return None if why_stale(view.ranking, ranking_keys(view), view.sizes) else view.ranking


def outcome_scores(result: PeopleResult) -> list[OutcomeScore]:
    return [
        OutcomeScore(
            experiment=result.title,
            outcome=result.outcome,
            metric=name,
            value=own.value,
            low=own.low,
            high=own.high,
            chance=own.chance,
            p=own.p,
            n=len(result.scored),
            method=result.method,
        )
        for name, own in result.metrics.items()
    ]
