"""The scores of people's outcomes, against scikit-learn and against simulations without an effect."""

import numpy as np
import pytest
from sklearn import metrics

from sleepbatch.learning import people_scores
from sleepbatch.learning.people import People, PeopleRecipe
from sleepbatch.learning.people_scores import HeldOut


def noise(seed, people=40, columns=20, classes="ab"):
    random = np.random.default_rng(seed)
    x = random.lognormal(size=(people, columns)).astype("f4")
    y = np.arange(people) % 4 % len(classes) if classes else random.normal(size=people)
    return People([f"s{row}" for row in range(people)], [f"m{at}" for at in range(columns)], x, y, classes)


def test_the_auc_of_three_classes_is_the_mean_over_pairs():
    random = np.random.default_rng(0)
    y, predicted = np.arange(60) % 3, random.dirichlet([1, 1, 1], 60)
    held = HeldOut(y, predicted, np.full((60, 3), 1 / 3), np.zeros(60))
    areas = [
        metrics.roc_auc_score(y[own] == b, predicted[own, b] / predicted[own, a])
        for a, b in ((0, 1), (0, 2), (1, 2))
        for own in [(y == a) | (y == b)]
    ]
    balanced = metrics.balanced_accuracy_score(y, predicted.argmax(axis=1))
    assert people_scores.values(held) == pytest.approx({"auc": np.mean(areas), "balanced_accuracy": balanced})


def test_the_scores_of_a_quantity_are_scikit_learns():
    held = PeopleRecipe("linear").cross_validate(noise(0, classes="")).held_out
    expected = metrics.mean_absolute_error(held.y, held.predicted), metrics.r2_score(held.y, held.predicted)
    assert tuple(people_scores.values(held).values()) == pytest.approx(expected)


def test_a_perfect_score_of_few_people_is_still_uncertain():
    y = np.arange(10) % 2
    auc = people_scores.scores(HeldOut(y, np.eye(2)[y], np.full((10, 2), 0.5), np.zeros(10)))["auc"]
    assert auc.value == auc.high == 1 and 0.5 < auc.low < 0.8


def test_selection_among_500_measures_finds_nothing_in_noise():
    recipe = PeopleRecipe("linear", top_features=5)
    held = (recipe.cross_validate(noise(seed, columns=500)).held_out for seed in range(100))
    areas = [people_scores.scores(own)["auc"] for own in held]
    assert np.mean([own.value for own in areas]) == pytest.approx(0.5, abs=0.04)
    assert np.mean([own.low < 0.5 < own.high for own in areas]) >= 0.9


def test_a_held_out_persons_outcome_does_not_reach_their_prediction():
    recipe, people = PeopleRecipe("linear", tune={"penalty": [1, 100]}, top_features=3), noise(0, classes="")
    before = recipe.cross_validate(people).held_out
    people.y[before.folds == 0] += 100 * people.x[before.folds == 0, 7]
    after = recipe.cross_validate(people).held_out
    assert ((before.predicted == after.predicted)[:, 0] == (before.folds == 0)).all()


def test_the_samples_of_a_learning_curve_are_nested_and_stratified():
    people = noise(0, classes="abc")
    small, large = people.first(8, 0), people.first(20, 0)
    assert small.counts.tolist() == [4, 2, 2] and {*small.subjects} < {*large.subjects}
