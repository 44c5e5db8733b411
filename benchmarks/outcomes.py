"""Check the intervals and p-values of an outcome, with random labels on Sleep-EDF's people.

Usage: python benchmarks/outcomes.py STORE, where the store has learned any outcome from Sleep-EDF.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.learning import people_scores
from sleepbatch.learning.people import People, PeopleRecipe

LABELLINGS, SHUFFLES = 400, 19


def check(name: str, people: People, recipe: PeopleRecipe, tested: int = 100) -> None:
    """Each labelling gets an interval. The first ones also get a permutation test of their own."""
    areas, ranks = [], []
    for number in range(LABELLINGS):
        labelled = people.shuffled(1, number)
        areas.append(people_scores.scores(recipe.cross_validate(labelled).held_out)["auc"])
        if number < tested:
            shuffled = (labelled.shuffled(2 + number, own) for own in range(SHUFFLES))
            values = [people_scores.values(recipe.cross_validate(own).held_out) for own in shuffled]
            ranks.append(people_scores.permutation_p("auc", areas[-1].value, values))
    p = np.array(ranks)
    fifths = np.bincount(np.ceil(p * 5 - 1e-9).astype(int) - 1, minlength=5)
    print(
        f"{name}: mean AUC {np.mean([own.value for own in areas]):.3f}; "
        f"covers 0.5 in {np.mean([own.low <= 0.5 <= own.high for own in areas]):.1%}; "
        f"p <= 0.05 in {np.mean(p <= 0.05):.0%}; "
        f"p by fifths {fifths} (uniform: p = {stats.chisquare(fifths)[1]:.2f})",
        flush=True,
    )


def main(store: str) -> None:
    columns = list(pd.read_csv(f"{store}/report/ranking.csv")["feature"])
    means = pd.read_csv(f"{store}/report/nights.csv").groupby("subject")[columns].mean()
    people = People(
        list(means.index), columns, means.to_numpy("f4"), (np.arange(len(means)) % 3 == 0) * 1, "ab"
    )
    check(f"{len(columns)} measures", people, PeopleRecipe("linear"), LABELLINGS)
    noise = np.random.default_rng(0).lognormal(size=(len(means), 500 - len(columns)))
    wide = replace(people, columns=list(map(str, range(500))), x=np.c_[people.x, noise].astype("f4"))
    check("500 measures, top 10", wide, PeopleRecipe("linear", top_features=10))
    check("500 measures", wide, PeopleRecipe("linear"))


if __name__ == "__main__":
    main(sys.argv[1])
