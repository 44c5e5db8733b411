"""Learn a class or a quantity of people, with one row for each person."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.information import FOR_PEOPLE, thirds
from sleepbatch.learning.models import Factory, Params
from sleepbatch.learning.people_scores import HeldOut, main_score
from sleepbatch.learning.regressor import Regressor
from sleepbatch.learning.splits import first_subjects, stratified_folds

TUNING_FOLDS = 3


@dataclass(frozen=True)
class People:
    subjects: Sequence[str]
    columns: Sequence[str]
    x: np.ndarray
    y: np.ndarray
    """The index of each person's class, or their quantity."""
    classes: Sequence[str]
    """Empty for a quantity."""

    def subset(self, is_kept: np.ndarray) -> Self:
        subjects = list(itertools.compress(self.subjects, is_kept))
        return replace(self, subjects=subjects, x=self.x[is_kept], y=self.y[is_kept])

    def shuffled(self, seed: int, number: int) -> Self:
        """Give each person the outcome of another. A shuffle does not depend on which task makes it."""
        return replace(self, y=np.random.default_rng([seed, number]).permutation(self.y))

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.y, minlength=len(self.classes))

    @property
    def labels(self) -> np.ndarray:
        """What information gain is about."""
        return self.y if self.classes else thirds(self.y)

    @property
    def guess(self) -> np.ndarray:
        """The prediction without any measure: the share of each class, or the mean."""
        return self.counts / len(self.y) if self.classes else np.array([self.y.mean()])

    def folds(self, asked: int | str, seed: int) -> np.ndarray:
        """Every fold has every class, because people are only compared within a fold."""
        most = int(self.counts[self.counts > 0].min()) if self.classes else len(self.y)
        count = min(asked, most) if isinstance(asked, int) else most
        return stratified_folds(self.y if self.classes else np.zeros(len(self.y)), max(count, 2), seed)

    def first(self, count: int | None, seed: int) -> Self:
        """A sample of the people, in which the classes keep their shares."""
        if count is None or count >= len(self.y):
            return self
        strata = self.y if self.classes else np.zeros(len(self.y), int)
        sizes = np.bincount(strata)
        taken = np.zeros(len(sizes), int)
        for _ in range(count):
            taken[np.where(sizes > 0, taken / np.maximum(sizes, 1), np.inf).argmin()] += 1
        is_kept = np.zeros(len(strata), bool)
        for stratum, size in enumerate(taken):
            members = np.flatnonzero(strata == stratum)
            is_kept[members] = first_subjects([self.subjects[row] for row in members.tolist()], size, seed)
        return self.subset(is_kept)


class CrossValidated(NamedTuple):
    held_out: HeldOut
    training_subjects: float
    """The mean over the folds."""
    tuned: list[Params]
    """What tuning chose in each fold."""


def predictions(model: Classifier, x: np.ndarray) -> np.ndarray:
    """People × the probability of each class, or one column for a quantity."""
    return model.predict(x)[:, None] if isinstance(model, Regressor) else model.predict_proba(x)


@dataclass(frozen=True)
class PeopleRecipe:
    """The whole procedure. Whatever it chooses, it chooses from the people that it is fitted to."""

    model: str | Factory
    params: Params = field(default_factory=dict)
    tune: Mapping[str, Sequence[object]] = field(default_factory=dict)
    top_features: int | None = None
    scale: str = "standard"
    ranking: str = FOR_PEOPLE
    folds: int | str = 5
    training_subjects: int | None = None
    seed: int = 0

    def _tuned(self, people: People) -> Params:
        grid = [dict(zip(self.tune, own, strict=True)) for own in itertools.product(*self.tune.values())]
        if len(grid) == 1:
            return grid[0]
        inner = replace(self, tune={}, folds=TUNING_FOLDS, training_subjects=None)
        tried = [replace(inner, params=self.params | own).cross_validate(people) for own in grid]
        return grid[int(np.argmax(np.nan_to_num([main_score(own.held_out) for own in tried])))]

    def fit(self, people: People) -> tuple[Classifier, Params]:
        """Also return what tuning chose."""
        tuned = self._tuned(people)
        model = (Classifier if people.classes else Regressor)(
            self.model,
            self.params | tuned,
            classes=len(people.classes),
            seed=self.seed,
            scale=self.scale,
            top_features=self.top_features,
            ranking=self.ranking,
        )
        return model.fit(people.x, people.y), tuned

    def cross_validate(self, people: People) -> CrossValidated:
        folds = people.folds(self.folds, self.seed)
        predicted, guessed = np.empty((2, len(folds), max(len(people.classes), 1)))
        sizes, choices = [], []
        for fold in np.unique(folds):
            is_tested = folds == fold
            training = people.subset(~is_tested).first(self.training_subjects, self.seed)
            model, tuned = self.fit(training)
            predicted[is_tested], guessed[is_tested] = predictions(model, people.x[is_tested]), training.guess
            sizes.append(len(training.y))
            choices.append(tuned)
        return CrossValidated(HeldOut(people.y, predicted, guessed, folds), float(np.mean(sizes)), choices)
