"""Fit the model of an outcome on all people and save it, and apply a saved one to a new cohort."""

from collections.abc import Collection, Iterator

import numpy as np

from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate, counted
from sleepbatch.experiments.people import OutcomeLearner, metrics_of
from sleepbatch.job.plugins import MODULE_PREFIX, Plugins, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import people_scores
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.cohorts import MOST_MISSING, NewCohort
from sleepbatch.learning.people import predictions
from sleepbatch.learning.people_scores import HeldOut
from sleepbatch.learning.regressor import Regressor
from sleepbatch.learning.saving import dump_member, load_classifier
from sleepbatch.store.model import ModelCard, OutcomeCard, SavedModel, read_files, save_model
from sleepbatch.store.people import APPLIED, PeopleResult, Person
from sleepbatch.store.staleness import Keys
from sleepbatch.store.store import Store

_FEWEST_SCORED = 5
_SHUFFLES = 999


def train(learner: OutcomeLearner, store: Store, card: ModelCard) -> ModelCard:
    """`card` lacks what only the fit can tell."""
    cohort, people, files = learner.cohort, learner.cohort.people, dict[str, bytes]()
    model, _ = learner.recipe.fit(people)
    card.stager = dump_member(model, "final", files)
    card.usual_range = [(low, high) for low, high in np.nanpercentile(people.x, [1, 99], axis=0).T.tolist()]
    card.usually_present = (np.isnan(people.x).mean(axis=0) < 0.05).tolist()
    card.outcome = OutcomeCard(
        heading=cohort.outcome,
        method=learner.model_in_words,
        covariates=list(cohort.covariates),
        guess=people.guess.tolist(),
        spread=model.spread_ if isinstance(model, Regressor) else None,
        origins={name: list(values) for name, values in cohort.origins.items()},
    )
    save_model(store, card, files)
    return card


def _load(saved: SavedModel, outcome: OutcomeCard, plugins: Plugins) -> Classifier:
    card = saved.card
    trusted: tuple[str, ...] = ()
    if ":" in (name := Experiment.model_validate(card.job["experiment"]).model):
        resolve(plugins, name)
        trusted += (MODULE_PREFIX, "sklearn.")
    files = read_files(saved.folder, card)
    try:
        model = load_classifier(card.stager, len(card.classes), files, lambda kind: kind.startswith(trusted))
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise SleepbatchError(
            f"The model in {saved.folder} cannot be loaded: {error}. Copy it again, or train it again."
        ) from None
    if outcome.spread is None:
        return model
    regressor = Regressor()
    regressor.__dict__.update(vars(model), centre_=outcome.guess[0], spread_=outcome.spread)
    return regressor


def _lacks_too_much(
    saved: SavedModel, outcome: OutcomeCard, cohort: NewCohort, used: np.ndarray
) -> np.ndarray:
    """For each person. A gap that training has hardly seen in anybody must not be filled in for everybody."""
    card, is_missing = saved.card, np.isnan(cohort.x)
    absent = [card.columns[at] for at in used if is_missing[:, at].all() and card.usually_present[at]]
    named = [at for at in used if card.columns[at] in outcome.covariates and card.usually_present[at]]
    lacks = (is_missing[:, used].mean(axis=1) > MOST_MISSING) | is_missing[:, named].any(axis=1)
    if absent or lacks.all():
        names = absent or [card.columns[at] for at in used if is_missing[:, at].any()]
        raise UsageError(
            f"The model in {saved.folder} needs {abbreviate(names)}, which the new nights lack. If they have "
            "no stages, first run sleepbatch predict with a stager, such as --model yasa, and then this "
            "command with the same --out. Otherwise add what is missing, or train without it by "
            "experiment.features."
        )
    return lacks


def _differences(card: ModelCard, outcome: OutcomeCard, cohort: NewCohort, used: np.ndarray) -> Iterator[str]:
    if card.synthetic:
        yield "The model was trained on synthetic signals, so its predictions say nothing about real people."
    if card.outdated:
        yield f"The model is older than its store, where {card.outdated}. It is used as it is."
    for name, values in cohort.origins.items():
        if (known := outcome.origins.get(name)) and (new := [own for own in values if own not in known]):
            yield (
                f"The new nights have {name} = {abbreviate(new)}, and those of the training had "
                f"{abbreviate(known)}. The model's scores from its training may not hold here."
            )
    low, high = np.array(card.usual_range).T
    is_outside = ((cohort.x < low) | (cohort.x > high)).mean(axis=0) > 0.5
    if len(cohort.subjects) >= _FEWEST_SCORED and (
        names := [card.columns[at] for at in used if is_outside[at]]
    ):
        yield f"Most new people lie outside the training's range of {abbreviate(names)}. Check their units."


def _add_scores(result: PeopleResult, held: HeldOut, seed: int) -> None:
    """The model is fixed, so a shuffle needs no new fit."""
    sizes = np.bincount(held.y, minlength=len(result.classes)) if result.classes else np.array([len(held.y)])
    if sizes.min() < _FEWEST_SCORED or np.ptp(held.y) == 0:
        result.notes.append(
            f"There are no scores. They need {_FEWEST_SCORED} people with a known outcome"
            f"{' in each class' if result.classes else ''}, from whom the model has not learned."
        )
        return
    random = np.random.default_rng(seed)
    shuffled = [people_scores.values(held._replace(y=random.permutation(held.y))) for _ in range(_SHUFFLES)]
    result.metrics = metrics_of(held, shuffled)
    intervals = "were score intervals" if result.classes else "came from a jackknife over people"
    result.notes.append(
        f"The 95% intervals {intervals}. The one-sided p-values came from {_SHUFFLES} shuffles."
    )


def apply(
    saved: SavedModel,
    plugins: Plugins,
    cohort: NewCohort,
    same_nights: Collection[str],
    same_names: Collection[str],
    keys: Keys,
    seed: int,
) -> PeopleResult:
    """`same_nights` and `same_names` are the subjects from whom the model has, or may have, learned."""
    card, outcome = saved.card, saved.card.outcome
    assert outcome is not None, "read_card has checked that."
    model = _load(saved, outcome, plugins)
    used = np.arange(len(card.columns)) if model.columns_ is None else model.columns_
    lacks, count = _lacks_too_much(saved, outcome, cohort, used), len(cohort.subjects)
    guessed = np.tile(outcome.guess, (count, 1))
    held = HeldOut(cohort.observed, predictions(model, cohort.x).astype(float), guessed, np.zeros(count, int))
    predicted, people = held.chosen if card.classes else held.predicted[:, 0], []
    for row, subject in enumerate(cohort.subjects):
        person = Person(subject=subject, observed=None, predicted=None)
        if np.isnan(cohort.observed[row]):
            person.remark = "the outcome is missing"
        else:
            person.observed = float(cohort.observed[row])
        if subject in same_nights:
            person.remark = "the model has learned from this person"
        elif subject in same_names:
            person.remark = "the model has learned from a person of this name"
        if lacks[row]:
            person.remark = "no night is analysed, or too much of what the model needs is missing"
        else:
            person.predicted = float(predicted[row])
            person.probabilities = held.predicted[row].tolist() if card.classes else []
        people.append(person)

    texts = list(_differences(card, outcome, cohort, used))
    if same_nights:
        texts.append(
            f"The model has learned from {counted(len(same_nights), 'subject')} of this cohort "
            f"({abbreviate(sorted(same_nights))}). Their predictions are too good, and are not scored."
        )
    if namesakes := sorted({*same_names} - {*same_nights}):
        texts.append(
            f"The model has learned from people named {abbreviate(namesakes)}, so these are not scored. If "
            "they are other people, add --set predict.new_people=true"
        )
    if lacks.any():
        texts.append(
            f"There is no prediction for {abbreviate(np.array(cohort.subjects)[lacks])}, because no night is "
            "analysed, or too much of what the model needs is missing. nights.csv shows which."
        )
    result = PeopleResult(
        keys=keys,
        name=APPLIED,
        outcome=outcome.heading,
        classes=list(card.classes),
        columns=[card.columns[at] for at in used],
        people=people,
        method=f"a saved model of {counted(len(card.subjects), 'subject')}; {outcome.method}",
        notes=[
            f"The outcome, {outcome.heading}, was predicted by {outcome.method}, which had been fitted to "
            f"{counted(len(card.subjects), 'subject')} and was not changed. It got "
            f"{counted(len(used), 'column')}, averaged over each person's nights."
        ],
        warnings=[*cohort.warnings, *(Notice(f"applied_model_{at}", text) for at, text in enumerate(texts))],
        synthetic_model=card.synthetic,
    )
    held = HeldOut(*(part[[person.remark is None for person in people]] for part in held))
    _add_scores(result, held._replace(y=held.y.astype(int)) if card.classes else held, seed)
    return result
