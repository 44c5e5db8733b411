"""Label real people at random, and count the reports with a finding. SIMULATIONS=1000 gives finer figures."""

import os
from dataclasses import replace

import numpy as np
import pytest
from builders import report
from in_memory import inputs_of, nights_of
from scipy import stats

import sleepbatch
from sleepbatch.reporting.effects.comparisons import _effects_of, _with_q_values
from sleepbatch.reporting.nights.columns import FURTHER_MEASURES, TESTED_MEASURES
from sleepbatch.reporting.nights.table import cohort_nights
from sleepbatch.statistics.survival import CoxFit

pytestmark = [pytest.mark.slow, pytest.mark.page(drawn=False)]
SIMULATIONS = int(os.environ.get("SIMULATIONS", "150"))
MEASURES = {
    measure.name: measure for measure in (*TESTED_MEASURES, *FURTHER_MEASURES) if measure.name != "ahi"
}


@pytest.fixture(scope="module")
def cassette(data, client, tmp_path_factory):
    store = tmp_path_factory.mktemp("cassette")
    sleepbatch.run(data / "sleep-edf", store, settings={"include": "SC"}, client=client)
    return report(store, "nights")[["subject", "age", "sex", *MEASURES]].astype({"age": float})


def labelled_at_random(cassette, size, adjust, change=lambda table: table):
    """Yield the label's effects. The true effects of age and sex are in the same report."""
    one = nights_of([60] * 4, range(4), age=[1.5, 2, 3, 4], sex=list("abab"), label=list("aabb"))
    nights = cohort_nights(inputs_of(*one, group_by="label", adjust=adjust))
    nights = replace(nights, groups={"all": cassette}, measures=MEASURES)
    others, random = [_effects_of(nights, name) for name in ("age", "sex")], np.random.default_rng(size)
    for _ in range(SIMULATIONS):
        chosen = random.choice(cassette["subject"].unique(), size, replace=False)
        table = change(cassette.assign(label=np.where(cassette["subject"].isin(chosen), "b", "a")))
        yield (
            table,
            next(_with_q_values([_effects_of(replace(nights, groups={"all": table}), "label"), *others])),
        )


@pytest.mark.parametrize("adjust", ["", "age,sex"])
@pytest.mark.parametrize("size", [3, 5, 10, 39])
def test_few_reports_have_a_false_finding(cassette, size, adjust):
    rows = [effects.comparisons for _, effects in labelled_at_random(cassette, size, adjust)]
    assert np.mean([comparison.fit.note is None for row in rows for comparison in row]) > 0.95
    share = np.mean([any(comparison.q < 0.05 for comparison in row) for row in rows])
    print(f"{size} people, adjusted for [{adjust}]: {share:.1%}")
    assert share <= 0.08


@pytest.mark.parametrize("name", ["tst_min", "waso_min"])
def test_power_is_that_of_welchs_test(cassette, name):
    shift = 0.7 * cassette.groupby("subject")[name].mean().std()
    family = [measure.name for measure in TESTED_MEASURES if measure.name in MEASURES]

    def with_effect(table):
        return table.assign(**{name: table[name] + shift * (table["label"] == "b")})

    found = []
    for table, effects in labelled_at_random(cassette, 39, "", with_effect):
        means = table.groupby(["label", "subject"])[family].mean()
        p_values = stats.ttest_ind(means.loc["a"], means.loc["b"], equal_var=False).pvalue
        (ours,) = [comparison for comparison in effects.fitted if comparison.measure.name == name]
        index = family.index(name)
        found.append(
            [ours.fit.effect.p, ours.q, p_values[index], stats.false_discovery_control(p_values)[index]]
        )
    power = np.mean(np.array(found) < 0.05, axis=0)
    print(f"{name}: by p and q {power[:2]}, Welch {power[2:]}")
    assert (power[:2] >= power[2:] - 0.05).all()


@pytest.mark.parametrize("events", [20, 50])
def test_few_cox_models_have_a_false_finding(cassette, events):
    """Age raises the hazard, and sleep does not. The times are tied, as whole months are."""
    people = cassette.groupby("subject")[["age", "waso_min", "sol_min", "n3_min", "tst_min"]].mean().dropna()
    random, of_effect, of_check = np.random.default_rng(events), [], []
    for index in range(4 * SIMULATIONS):
        design = np.c_[np.ones(len(people)), people.iloc[:, [1 + index % 4, 0]]]
        lives = random.exponential(np.exp(-0.03 * people["age"].to_numpy()))
        end = np.sort(lives)[events - 1]
        fit = CoxFit(design, np.ceil(120 * np.minimum(lives, end) / end), (lives <= end).astype(int))
        of_effect.append(fit.joint_p(np.eye(3)[[1]]) < 0.05)
        of_check.append(fit.proportional_hazards([[1, 2]])[0].p < 0.05)
    print(f"{len(people)} people, {events} events: {np.mean(of_effect):.1%} and {np.mean(of_check):.1%}")
    for found in (of_effect, of_check):
        assert 0.02 < np.mean(found) < 0.08
