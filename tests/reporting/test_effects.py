"""Effects of covariates: against known truths, statsmodels, and simulations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from builders import report, write_files
from in_memory import ReportInMemory, inputs_of, night, nights_of
from scipy import stats
from statsmodels.stats.multitest import multipletests

from sleepbatch.errors import UsageError
from sleepbatch.reporting.effects.comparisons import covariate_effects
from sleepbatch.reporting.effects.models import EffectMethod, ModelNights, fit_effect
from sleepbatch.reporting.nights.table import cohort_nights
from sleepbatch.reporting.sections import night_to_night


def effects_on_sleep(tables, covariate):
    (effects,) = [effects for effects in tables.effects if effects.covariate == covariate]
    return list(effects.table.query("statistic == 'tst_min'").itertuples())


def effect_on_sleep(tables, covariate):
    (row,) = effects_on_sleep(tables, covariate)
    return row


def test_three_people_in_both_groups_do_not_replace_the_other_197():
    minutes = 420 - 64 * (np.arange(200) % 2) + np.repeat(np.random.default_rng(1).normal(0, 30, 100), 2)
    arms = ["a", "b"] * 100
    nights = nights_of(
        [*minutes, *minutes[[0, 2, 4]] + [4, 5, 6]], [*range(200), 0, 2, 4], arm=[*arms, *"bbb"]
    )
    row = effect_on_sleep(ReportInMemory(*nights, group_by="arm"), "arm")
    assert (row.n, row.nights, row.method) == (200, 203, "linear mixed model")
    assert row.low < -64 < row.high and row.estimate == pytest.approx(-64, abs=4)


@pytest.mark.parametrize("spread_between_people", [0, 3])
def test_a_dose_that_varies_within_people_is_not_averaged_away(spread_between_people):
    random, subjects = np.random.default_rng(2), np.repeat(range(40), 3)
    dose = np.tile([0.0, 10, 20], 40) + random.uniform(0, spread_between_people, 40)[subjects]
    minutes = 380 + 2 * dose + random.normal(0, 40, 40)[subjects] + random.normal(0, 5, 120)
    row = effect_on_sleep(
        ReportInMemory(*nights_of(minutes, subjects, dose=dose.tolist()), group_by="dose"), "dose"
    )
    assert row.low < 2 < row.high and row.estimate == pytest.approx(2, abs=0.15)
    assert (row.n, row.nights) == (40, 120)


def simulated(random, design, people, effect):
    """Up to three nights of each person, of which a fifth are missing."""
    subjects = np.repeat(range(people), 3)
    age = random.normal(50, 10, people)[subjects]
    x = {
        "groups": subjects % 2,
        "trait": random.normal(0, 1, people)[subjects] + age / 20,
        "conditions": np.tile([0, 1, 1], people),
        "dose": random.normal(0, 1, len(subjects)) + random.normal(0, 1, people)[subjects],
        "some cross over": np.where(subjects < people // 4, np.tile([0, 1, 0], people), subjects % 2),
    }[design]
    own_effects = effect + random.normal(0, 0.3, people)[subjects] * (design in ("conditions", "dose"))
    y = own_effects * x + random.normal(0, 2, people)[subjects] + random.normal(0, 1, len(subjects))
    kept = random.random(len(subjects)) > 0.2
    return np.unique(subjects[kept], return_inverse=True)[1], x[kept], y[kept], age[kept]


@pytest.mark.parametrize(("people", "is_adjusted"), [(12, False), (40, True)])
@pytest.mark.parametrize("design", ["groups", "trait", "conditions", "dose", "some cross over"])
def test_intervals_cover_the_true_effect(design, people, is_adjusted):
    random, covered = np.random.default_rng(3), []
    for _ in range(1000):
        subjects, x, y, age = simulated(random, design, people, effect=1.5)
        nights = ModelNights(subjects, x, y + 0.2 * age * is_adjusted, {"age": age} if is_adjusted else {})
        effect = fit_effect(nights, None if x.dtype.kind == "f" else 1)[0].effect
        covered.append(effect.low < 1.5 < effect.high)
    assert 0.92 <= np.mean(covered) <= 0.985


@pytest.mark.slow
def test_without_a_true_effect_about_one_cohort_in_twenty_has_a_finding():
    random, findings = np.random.default_rng(4), 0
    subjects, ones = np.repeat(range(20), 2), [1.0] * 40
    made = nights_of([60] * 40, subjects, age=ones, sex=["FM"[own % 2] for own in subjects], dose=ones)
    nights = cohort_nights(inputs_of(*made, group_by="dose"))
    measures = {name: nights.measures[name] for name in ("tst_min", "n3_min", "waso_min")}
    for _ in range(300):
        table = nights.analysed.assign(
            age=random.uniform(20, 80, 20)[subjects],
            dose=random.uniform(0, 9, 40),
            **{name: random.normal(60, 8, 20)[subjects] + random.normal(0, 5, 40) for name in measures},
        )
        cohort = replace(nights, groups={"all": table[random.random(40) > 0.15]}, measures=measures)
        effects = covariate_effects(cohort)
        assert sum(len(own.fitted) for own in effects) >= 9
        findings += any(own.discoveries for own in effects)
    assert stats.binom.ppf(0.01, 300, 0.05) <= findings <= stats.binom.ppf(0.99, 300, 0.05)


def test_the_mixed_model_gives_the_estimate_of_statsmodels():
    subjects, x, y, age = simulated(np.random.default_rng(5), "dose", 50, effect=1)
    (fit,) = fit_effect(ModelNights(subjects, x, y, {"age": age}), None)
    theirs = smf.mixedlm("y ~ x + age", pd.DataFrame({"y": y, "x": x, "age": age}), groups=subjects).fit()
    assert fit.method is EffectMethod.MIXED
    assert fit.effect.estimate == pytest.approx(theirs.params["x"], abs=1e-4)
    assert [fit.effect.low, fit.effect.high] == pytest.approx(theirs.conf_int().loc["x"].tolist(), abs=0.06)


def test_adjusting_removes_a_confounder_and_q_covers_the_report_and_each_covariate():
    random = np.random.default_rng(6)
    is_male = np.arange(60) % 2
    age = random.uniform(20, 60, 60) + 15 * is_male
    minutes = np.round(2 * (500 - 2 * age + random.normal(0, 8, 60))) / 2
    nights = nights_of(minutes, range(60), age=age.tolist(), sex=["FM"[own] for own in is_male])
    assert effect_on_sleep(ReportInMemory(*nights), "sex").p < 0.01
    tables = ReportInMemory(*nights, adjust="age")
    by_sex, by_age = effect_on_sleep(tables, "sex"), effect_on_sleep(tables, "age")
    theirs = smf.ols("y ~ male + age", {"y": minutes, "male": is_male, "age": age}).fit(
        cov_type="HC2", use_t=True
    )
    assert by_sex.estimate == pytest.approx(theirs.params["male"])
    # Fewer degrees of freedom and the permutations can only widen the interval.
    assert 1 <= (by_sex.high - by_sex.low) / np.ptp(theirs.conf_int().loc["male"].to_numpy()) < 1.06
    assert by_sex.adjusted_for == "age" and pd.isna(by_age.adjusted_for)
    assert by_sex.std_estimate == pytest.approx(by_sex.estimate / minutes.std(ddof=1))
    family = pd.concat([own.table for own in tables.effects]).query("family == 'main'").dropna(subset="p")
    in_report = multipletests(family["p"], method="fdr_bh")[1]
    in_covariate = family.groupby("comparison")["p"].transform(lambda p: multipletests(p, method="fdr_bh")[1])
    assert family["q"].tolist() == pytest.approx(np.maximum(in_report, in_covariate.to_numpy()))


@pytest.mark.parametrize(
    ("people", "months", "note"),
    [(20, lambda age: 12 * age, "the covariates are collinear"), (3, np.sin, "too few subjects")],
)
def test_a_model_that_cannot_be_fitted_gives_a_reason_and_no_number(people, months, note):
    age = np.linspace(20, 70, people)
    nights = nights_of(400 - age + np.cos(age), range(people), age=age.tolist(), months=months(age).tolist())
    row = effect_on_sleep(ReportInMemory(*nights, adjust="months"), "age")
    assert (row.note, row.n) == (note, people)
    assert np.isnan([row.estimate, row.low, row.high, row.p, row.q, row.std_estimate]).all()


def test_angles_on_both_sides_of_the_trough_differ_by_little():
    random, covered = np.random.default_rng(7), []
    group = np.arange(40) % 2
    for _ in range(300):
        degrees = np.degrees(random.vonmises(np.radians(170 + 25 * group), 5))
        effect = fit_effect(ModelNights(np.arange(40), group, degrees, {}), 1, is_circular=True)[0].effect
        first, second = (stats.circmean(degrees[group == own], 360) for own in (0, 1))
        assert effect.estimate == pytest.approx(second - first, abs=1e-3)
        covered.append(effect.low < 25 < effect.high)
    assert np.mean(covered) >= 0.92


def test_the_tenth_night_comes_after_the_second():
    nights = [
        night(f"p{subject}_night{number}", f"p{subject}", 100 * number + subject)
        for subject in range(4)
        for number in (1, 10, 2)
    ]
    tables = ReportInMemory(*nights)
    assert tables.table("nights")["recording"][:3].tolist() == ["p0_night1", "p0_night2", "p0_night10"]
    first, second = tables.drawn_from(night_to_night._figure)[1]["all"]
    assert (second - first).tolist() == [50] * 4


def unequal_spread(random):
    x, age = np.repeat([0, 1], [60, 15]), random.normal(50, 10, 75)
    return ModelNights(np.arange(75), x, age / 10 + random.normal(0, 1 + 2 * x), {"age": age}), False


def growing_spread(random):
    x = random.lognormal(0, 0.8, 80)
    return ModelNights(np.arange(80), x, random.normal(0, x), {}), False


def unequal_concentration(sizes, concentrations):
    def simulate(random):
        x = np.repeat([0, 1], sizes)
        degrees = np.degrees(random.vonmises(3, np.array(concentrations)[x]))
        return ModelNights(np.arange(len(x)), x, degrees, {}), True

    return simulate


def unequal_effects_within(random):
    subjects, x, y, _ = simulated(random, "dose", 30, effect=0)
    return ModelNights(subjects, x, y, {}), False


NULL_DESIGNS = {
    "60 against 15, adjusted": unequal_spread,
    "spread grows with x": growing_spread,
    "phase, 40 against 40": unequal_concentration((40, 40), (8, 1)),
    "phase, 60 against 15": unequal_concentration((60, 15), (8, 1.5)),
    "phase, 15 against 60": unequal_concentration((15, 60), (8, 1)),
    "a dose within people": unequal_effects_within,
}


@pytest.mark.parametrize("design", NULL_DESIGNS)
def test_without_an_effect_p_is_seldom_small(design):
    random, p_values = np.random.default_rng(8), []
    for _ in range(1000):
        nights, is_circular = NULL_DESIGNS[design](random)
        fits = fit_effect(nights, None if nights.x.dtype.kind == "f" else 1, is_circular=is_circular)
        p_values += [fit.effect.p for fit in fits]
    print(f"{design}: {np.mean(np.array(p_values) < 0.05):.1%}")
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.08


def test_effects_within_and_between_people_are_told_apart():
    random, subjects = np.random.default_rng(9), np.repeat(range(60), 3)
    usual = random.normal(50, 20, 60)[subjects]
    change = random.normal(0, 3, (60, 3))
    change = (change - change.mean(axis=1, keepdims=True)).ravel()
    minutes = 350 + usual - change + random.normal(0, 4, 60)[subjects] + random.normal(0, 2, 180)
    nights = nights_of(minutes, subjects, dose=usual + change)
    tables = ReportInMemory(*nights, group_by="dose", models="tst_min ~ dose")
    within, between = effects_on_sleep(tables, "dose")
    assert within.comparison.endswith("within subject") and between.comparison.endswith("between subjects")
    assert within.low < -1 < within.high < 0 < between.low < 1 < between.high
    assert [row["estimate"] for row in tables.models[0].rows[1:]] == pytest.approx(
        [within.estimate, between.estimate]
    )


def trial(visits=("pre", "post"), people=40):
    random, subjects = np.random.default_rng(10), np.repeat(range(people), len(visits))
    table = pd.DataFrame({"subject": subjects, "visit": list(visits) * people})
    table["arm"] = np.where(subjects % 2, "active", "placebo")
    table["minutes"] = 380 + random.normal(0, 30, people)[subjects] + random.normal(0, 10, len(table))
    table["minutes"] += 40 * ((table["arm"] == "active") & (table["visit"] != visits[0]))
    return table.assign(minutes=(2 * table["minutes"]).round() / 2)


def report_of(table, **settings):
    covariates = table.drop(columns=["minutes", "subject"]).to_dict("list")
    return ReportInMemory(*nights_of(table["minutes"], table["subject"], **covariates), **settings)


@pytest.mark.parametrize(
    "visits", [("pre", "post"), ("Vorher", "Nachher"), ("week 2", "week 12"), (1.0, 2.0), (0.0, 6.0, 12.0)]
)
@pytest.mark.parametrize("group_by", ["arm,visit", "visit,arm"])
def test_a_trial_compares_the_changes(visits, group_by):
    table = trial(visits).drop(index=[1, 2 * len(visits) + 1])
    tables = report_of(table, group_by=group_by)
    rows, first = effects_on_sleep(tables, "arm"), f"{visits[0]}".removesuffix(".0")
    wide = table.pivot(index=["arm", "subject"], columns="visit", values="minutes")
    for row, visit in zip(rows, visits[1:], strict=True):
        change = (wide[visit] - wide[visits[0]]).dropna()
        theirs = stats.ttest_ind(change["active"], change["placebo"], equal_var=False)
        assert row.estimate == pytest.approx(change["active"].mean() - change["placebo"].mean())
        assert [row.low, row.high] == pytest.approx(theirs.confidence_interval(), abs=0.4)
        assert (row.n, row.nights) == (len(change), 2 * len(change))
        assert row.comparison.startswith(f"active minus placebo, in the change from {first} to")
    assert tables.sources.table1.table.columns[2] == f"placebo, {first}"
    assert len(tables.sources.table1.table.columns) == 3 + 2 * len(visits)
    assert tables.table("night_to_night") is None and not tables.cohort.warnings


def test_a_trial_is_adjusted_for_values_at_baseline():
    table = trial().assign(weight=np.random.default_rng(11).normal(70, 9, 80))
    row = effect_on_sleep(report_of(table, group_by="arm,visit", adjust="weight,visit"), "arm")
    before, after = (table[table["visit"] == visit].set_index("subject") for visit in ("pre", "post"))
    theirs = smf.ols(
        "change ~ arm + weight", before.assign(change=after["minutes"] - before["minutes"])
    ).fit()
    assert (row.estimate, row.adjusted_for) == (pytest.approx(-theirs.params["arm[T.placebo]"]), "weight")


def test_the_job_can_name_the_references():
    table = trial(("Eingang", "Ausgang"))
    settings = {"group_by": "arm,visit", "models": "tst_min ~ arm * visit"}
    tables = report_of(table, factors="visit=Eingang, arm=active", **settings)
    row = effect_on_sleep(tables, "arm")
    assert row.comparison == "placebo minus active, in the change from Eingang to Ausgang" and row.high < 0
    assert tables.models[0].headlines[0]["estimate"] == pytest.approx(row.estimate)
    with pytest.raises(UsageError, match='Did you mean "Eingang"'):
        report_of(table, factors="visit=Eingng", **settings)


def test_numbered_sites_are_a_factor(cases, run, tmp_path):
    source, store = cases / "statistics-numbered-sites", tmp_path / "store"
    assert not run(source, store, group_by="group,site", adjust="site").warnings
    row = report(store, "effects_group").set_index("statistic").loc["tst_min"]
    assert row["estimate"] == pytest.approx(0, abs=1e-9) and row["p"] > 0.9
    assert set(report(store, "effects_site")["comparison"]) == {"2 minus 1", "3 minus 1"}
    for name in ("table1", "characteristics"):
        assert "site: 2" in set(report(store, name)["characteristic"])
    assert report(store, "nights")["site"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("heading", "settings", "is_factor"),
    [
        ("ort", {"adjust": "ort"}, True),
        ("ort", {"models": "tst_min ~ sex + ort"}, True),
        ("study_centre", {"group_by": "study_centre"}, True),
        ("scanner_id", {}, True),
        ("coffees", {"group_by": "coffees"}, False),
        ("coffees", {"models": "tst_min ~ coffees + sex"}, False),
        ("drug_dose", {"group_by": "drug_dose"}, False),
        ("site", {"models": "tst_min ~ log(site)"}, False),
    ],
)
def test_which_whole_numbers_are_a_factor(heading, settings, is_factor):
    nights = nights_of(range(400, 424), range(24), sex=list("FM") * 12, **{heading: [1.0, 2.0, 3.0] * 8})
    definitions = ReportInMemory(*nights, **settings).table("columns").set_index("column")["definition"]
    assert ("as a factor" in definitions[heading]) == is_factor


def test_a_star_chooses_several_outcomes_and_is_never_dropped():
    nights = [night(f"p{n}", f"p{n}", stages="W123R" * (n + 4), age=20.0 + n) for n in range(6)]
    outcomes = ReportInMemory(*nights, outcomes="n?_pct*,rem_*").cohort.outcomes
    expected = {"n1_pct", "n2_pct", "n3_pct", "rem_latency_min", "rem_min", "rem_pct", "rem_bout_min"}
    assert {measure.name for measure in outcomes} == expected
    for setting in ({"outcomes": "tst_min_*"}, {"adjust": "age*"}, {"norms": "age*"}):
        with pytest.raises(UsageError, match=r"\*"):
            ReportInMemory(*nights, **setting)


def test_the_chosen_outcomes_are_the_family():
    random = np.random.default_rng(12)
    nights = [
        night(
            f"p{n}",
            f"p{n}",
            stages="".join(random.choice(list("W123R"), 200)),
            age=20.0 + n,
            mood=random.normal(),
        )
        for n in range(20)
    ]
    (default,) = ReportInMemory(*nights).effects
    assert default.table.set_index("statistic").loc[["waso_min", "n3_pct"], "family"].tolist() == [
        "main",
        "further",
    ]
    tables = ReportInMemory(*nights, outcomes="waso_min,n3_pct,mood")
    table = tables.effects[0].table
    assert (
        table["statistic"].tolist()
        == [measure.name for measure in tables.cohort.plotted_measures]
        == ["waso_min", "n3_pct", "mood"]
    )
    assert table["q"].tolist() == pytest.approx(multipletests(table["p"], method="fdr_bh")[1])


@pytest.mark.slow
def test_any_column_of_a_wide_subject_table_can_be_used(run, tmp_path):
    values = np.random.default_rng(13).normal(50, 9, (12, 1500)).round(1)
    subjects = pd.DataFrame(values, [f"p{n}" for n in range(12)], [f"v{n}" for n in range(1500)])
    subjects = subjects.assign(**{"Weight, kg": values[:, 7] + 1})
    files = {f"p{n}.txt": "W\n" + "N2\n" * round(10 * values[n, 1499]) for n in range(12)}
    write_files(tmp_path / "in", files | {"subjects.csv": subjects.to_csv(index_label="subject")})
    result = run(tmp_path / "in", tmp_path / "store", models="tst_min ~ v1499", group_by="Weight, kg")
    assert report(result.store, "models")["estimate"][1] == pytest.approx(5)
    assert len(report(result.store, "effects_weight_kg")) and "v1498" in report(result.store, "nights")
    assert len(report(result.store, "table1")) < 140
