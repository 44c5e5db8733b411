"""Cross-validate an outcome of people on the cluster, with its permutation test, and rank its measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.cluster.runner import Runner
from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import OUTCOME_MODEL, Experiment
from sleepbatch.learning import information, people_scores
from sleepbatch.learning.cohorts import TrainingCohort
from sleepbatch.learning.models import REGRESSORS, instantiate
from sleepbatch.learning.people import TUNING_FOLDS, CrossValidated, People, PeopleRecipe
from sleepbatch.learning.people_scores import HeldOut
from sleepbatch.store.outcomes import Ranking
from sleepbatch.store.people import Metric, PeopleResult, Person
from sleepbatch.store.staleness import Keys
from sleepbatch.text import listed

if TYPE_CHECKING:
    from distributed import Future

_SHUFFLES_PER_TASK = 10
_SHUFFLES_OF_THE_RANKING = 200
_Shuffled = Sequence[dict[str, float]]


@dataclass(frozen=True)
class OutcomeLearner:
    """One experiment on its cohort. A task gets this, and loads any plugin itself."""

    cohort: TrainingCohort
    settings: Experiment
    plugins: Plugins
    seed: int
    ranking: str

    def check(self) -> None:
        """Only the cohort shows whether the outcome is a quantity, for which there are fewer models."""
        model, outcome = self.settings.model, self.cohort.outcome
        if self.cohort.people.classes or ":" in model:
            return
        if model not in REGRESSORS:
            raise UsageError(
                f"{outcome} is a quantity, which the model {model} cannot learn. "
                f"Choose {listed(list(REGRESSORS), 'or')}."
            )
        if model != "lightgbm":
            known = instantiate(REGRESSORS[model], {}).get_params()
            if unknown := [own for own in (*self.settings.params, *self.settings.tune) if own not in known]:
                raise UsageError(
                    f"For a quantity, the model {model} has no {abbreviate(unknown)}. Remove it."
                )

    @property
    def recipe(self) -> PeopleRecipe:
        model = self.settings.model
        return PeopleRecipe(
            resolve(self.plugins, model) if ":" in model else model,
            seed=self.seed,
            ranking=information.method_for_people(self.ranking),
            **self.settings.model_dump(
                include={"params", "tune", "top_features", "scale", "folds", "training_subjects"}
            ),
        )

    @property
    def model_in_words(self) -> str:
        if self.settings.model != OUTCOME_MODEL:
            return f"the model {self.settings.model}"
        return (
            "logistic regression with a ridge penalty" if self.cohort.people.classes else "ridge regression"
        )


def _gains(people: People, method: str, labels: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """The gains for each set of labels, and their entropy. A missing value counts as the mean."""
    x = np.where(np.isnan(people.x), np.nanmean(people.x, axis=0), people.x)
    edges, classes = information.bin_edges(x, method), int(labels[0].max()) + 1
    counts = (information.class_counts(x, own, edges, classes) for own in labels)
    gains = [information.information_gain(own, method) for own in counts]
    return np.array(gains), information.class_entropy(information.class_counts(x, labels[0], edges, classes))


def people_ranking(people: People, method: str, keys: Keys) -> Ranking:
    gains, entropy = _gains(people, information.method_for_people(method), [people.labels])
    return Ranking(keys=keys, columns=list(people.columns), bits=gains[0].tolist(), class_entropy=entropy)


def _chance_bits(learner: OutcomeLearner) -> float | None:
    """The method of Fayyad and Irani makes no cut that chance explains, so it needs no such level."""
    people, method = learner.cohort.people, information.method_for_people(learner.ranking)
    if method != information.FOR_PEOPLE:
        return None
    labels = [people.shuffled(learner.seed, number).labels for number in range(_SHUFFLES_OF_THE_RANKING)]
    return float(np.quantile(_gains(people, method, labels)[0].max(axis=1), 0.95))


def _shuffled_scores(learner: OutcomeLearner, numbers: range) -> _Shuffled:
    recipe, people = learner.recipe, learner.cohort.people
    results = (recipe.cross_validate(people.shuffled(learner.seed, number)) for number in numbers)
    return [people_scores.values(result.held_out) for result in results]


def metrics_of(held: HeldOut, shuffled: _Shuffled = ()) -> dict[str, Metric]:
    return {
        name: Metric(*score, people_scores.permutation_p(name, score.value, shuffled))
        for name, score in people_scores.scores(held).items()
    }


def _procedure_in_words(learner: OutcomeLearner, result: CrossValidated) -> list[str]:
    settings, people = learner.settings, learner.cohort.people
    folds = len(np.unique(result.held_out.folds))
    given = ", ".join(f"{name} = {value}" for name, value in settings.params.items())
    texts = [
        f"The outcome, {learner.cohort.outcome}, was predicted by {learner.model_in_words}"
        f"{f' ({given})' if given else ''}, "
        f"in {folds}-fold cross-validation over people{', stratified by class' if people.classes else ''}."
    ]
    if people.classes and folds != settings.folds:
        texts.append("There were as many folds as people in the smallest class.")
    if settings.training_subjects:
        texts.append(f"Each fit used {result.training_subjects:.0f} people.")
    if settings.model != "lightgbm":
        texts.append(
            "Missing values were replaced by the mean, and the measures scaled, within each training fold."
        )
    if settings.top_features and settings.top_features < len(people.columns):
        texts.append(
            f"Each training fold kept its {settings.top_features} measures of highest information gain."
        )
    if settings.model == OUTCOME_MODEL and "penalty" not in {*settings.params, *settings.tune}:
        texts.append("Each training fold chose the penalty by the leave-one-out error of a ridge regression.")
    if settings.tune:
        choices = [f"{name} = {', '.join(str(own[name]) for own in result.tuned)}" for name in settings.tune]
        texts.append(
            f"Tuning in up to {TUNING_FOLDS} folds inside each training fold chose {'; '.join(choices)}."
        )
    if people.classes:
        texts.append(
            "The AUC compared people within each fold"
            + (", and was averaged over the pairs of classes. " if len(people.classes) > 2 else ". ")
            + "A person got the class whose probability most exceeded its share in training, as a ratio. "
            "The 95% intervals were score intervals (after Newcombe and Wilson), with the variance doubled "
            "because the folds share people."
        )
    else:
        texts.append(
            "Chance was the prediction of the training folds' mean. The 95% intervals came from a jackknife "
            "over people. As the folds share people, its variance was multiplied by 1.4 for the mean "
            "absolute error. For R² it was doubled, and 9/n² was added."
        )
    if settings.permutations:
        texts.append(
            f"For the one-sided p-values, the outcomes were shuffled among the people "
            f"{settings.permutations:,} times, and the whole procedure was repeated."
        )
    return texts


def _result(learner: OutcomeLearner, keys: Keys, *shuffled: _Shuffled) -> PeopleResult:
    cohort, settings, people = learner.cohort, learner.settings, learner.cohort.people
    result = learner.recipe.cross_validate(people)
    held = result.held_out
    predicted = held.chosen if people.classes else held.predicted[:, 0]
    rows = [
        Person(
            subject=subject,
            observed=float(people.y[row]),
            predicted=float(predicted[row]),
            probabilities=held.predicted[row].tolist() if people.classes else [],
            fold=int(held.folds[row]),
        )
        for row, subject in enumerate(people.subjects)
    ]
    rows += [
        Person(subject=own, observed=None, predicted=None, remark=why) for own, why in cohort.left_out.items()
    ]
    receipt = PeopleResult(
        keys=keys,
        name=settings.name,
        outcome=cohort.outcome,
        classes=list(people.classes),
        columns=list(people.columns),
        people=rows,
        metrics=metrics_of(held, [own for batch in shuffled for own in batch]),
        training_subjects=result.training_subjects,
        chance_bits=_chance_bits(learner),
        method=f"{learner.model_in_words}; {len(np.unique(held.folds))} folds by person",
        notes=[*cohort.notes, *_procedure_in_words(learner, result)],
        warnings=list(cohort.warnings),
    )
    if cohort.baseline:
        plain = PeopleRecipe(
            OUTCOME_MODEL,
            folds=settings.folds,
            training_subjects=settings.training_subjects,
            seed=learner.seed,
        )
        receipt.baseline = metrics_of(plain.cross_validate(cohort.baseline).held_out)
        receipt.baseline_columns = [*dict.fromkeys(own.partition("=")[0] for own in cohort.baseline.columns)]
        receipt.notes.append(
            f"For comparison, a linear model with a ridge penalty got only "
            f"{listed(receipt.baseline_columns)}, in the same folds."
        )
    return receipt


def submit_evaluation(runner: Runner, learner: OutcomeLearner, keys: Keys) -> list["Future"]:
    """Return the tasks. The last one gives the receipt."""
    numbers = range(learner.settings.permutations)
    shuffles = [
        runner.submit(
            "shuffle", partial(_shuffled_scores, learner, numbers[start : start + _SHUFFLES_PER_TASK])
        )
        for start in numbers[::_SHUFFLES_PER_TASK]
    ]
    return [*shuffles, runner.submit("score", partial(_result, learner, keys), *shuffles)]
