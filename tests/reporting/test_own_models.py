"""report.models and report.norms, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from builders import report
from in_memory import ReportInMemory, nights_of
from scipy import stats

import sleepbatch
from sleepbatch.errors import UsageError
from sleepbatch.reporting.effects.own_models import models_table


def people(count=300):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"subject": range(count), "age": random.uniform(20, 80, count)})
    table["site"], table["sex"] = random.integers(1, 4, count) * 1.0, random.choice(["female", "male"], count)
    minutes = 440 - 0.04 * (table["age"] - 35) ** 2 + 20 * (table["site"] == 2) + random.normal(0, 25, count)
    table["tst_min"] = (2 * minutes).round() / 2
    table["ill"] = np.where(random.logistic(size=count) > (table["tst_min"] - 410) / 50, "yes", "no")
    return table


def tables_with(table, **settings):
    covariates = table.drop(columns=["tst_min", "subject"]).to_dict("list")
    return ReportInMemory(*nights_of(table["tst_min"], table["subject"], **covariates), **settings)


def fitted(table, formula, **settings):
    (result,) = tables_with(table, models=[formula], **settings).models
    return result, models_table([result]).set_index("term")


def test_a_yes_or_no_outcome_gets_the_odds_ratios_of_statsmodels():
    table = people()
    result, rows = fitted(table, 'ill ~ tst_min / 60 + factor(site, "2") + log(age)')
    formula = "y ~ C(site, Treatment(2)) + I(tst_min / 60) + np.log(age)"
    theirs = smf.logit(formula, table.assign(y=(table["ill"] == "yes") * 1)).fit(disp=False)
    terms = rows.loc[["intercept", "site[1]", "site[3]", "tst_min / 60", "log(age)"]]
    assert terms[["estimate", "low", "high"]].to_numpy() == pytest.approx(
        np.exp(np.c_[theirs.params, theirs.conf_int()])
    )
    assert terms["p"].tolist() == pytest.approx(theirs.pvalues.tolist())
    assert rows.loc["site", "p"] == pytest.approx(theirs.wald_test(np.eye(5)[1:3], scalar=True).pvalue)
    assert set(terms["scale"][1:]) == {"odds ratio"} and "ill = yes" in result.meaning


def test_repeating_every_night_makes_nothing_more_certain():
    table = people()
    for formula in ("ill ~ tst_min", "tst_min ~ age + sex"):
        once, twice = (fitted(nights, formula)[1] for nights in (table, pd.concat([table, table])))
        pd.testing.assert_frame_equal(once.drop(columns="nights"), twice.drop(columns="nights"))


def test_a_yes_or_no_outcome_of_repeated_nights_is_that_of_gee():
    table = pd.concat([people(), people()], ignore_index=True)
    table["tst_min"] += np.random.default_rng(1).integers(-20, 20, 600)
    _, rows = fitted(table, "tst_min < 400 ~ age + sex")
    table["y"] = (table["tst_min"] < 400) * 1
    theirs = smf.gee("y ~ sex + age", "subject", table, family=sm.families.Binomial()).fit(
        cov_type="bias_reduced"
    )
    ours = np.log(rows.loc[["intercept", "sex[male]", "age"], ["estimate", "low", "high"]].to_numpy())
    assert ours[:, 0] == pytest.approx(theirs.params.to_numpy())
    assert ours[:, 2] - ours[:, 1] == pytest.approx(2 * 1.96 * theirs.bse.to_numpy(), rel=0.02)


def test_a_spline_gives_the_curve_and_the_test_of_patsys_natural_spline():
    table = people()
    result, rows = fitted(table, "tst_min ~ spline(age, 4) + sex")
    knots = np.quantile(table["age"], [0.25, 0.5, 0.75]).tolist()
    theirs = smf.ols(f"tst_min ~ cr(age, knots={knots}, constraints='center') + sex", table).fit(
        cov_type="HC2"
    )
    line = result.effects[0].lines[""]
    assert line.y == pytest.approx([theirs.predict(table.assign(age=age)).mean() for age in line.x])
    assert rows.loc["sex[male]", "estimate"] == pytest.approx(theirs.params["sex[T.male]"])
    assert rows.loc[["spline(age)", "spline(age), departure from a line"], "p"].max() < 1e-6
    assert not result.warnings


def test_an_interaction_within_people_is_that_of_a_mixed_model():
    random, table = np.random.default_rng(2), people(80).loc[np.repeat(range(80), 2)].reset_index(drop=True)
    table["visit"], table["arm"] = ["pre", "post"] * 80, np.where(table["subject"] % 2, "drug", "placebo")
    table["tst_min"] += random.integers(-15, 15, 160) + 40 * (
        (table["visit"] == "post") & (table["arm"] == "drug")
    )
    table = table.drop(index=[1, 7, 30])
    result, rows = fitted(table, "tst_min ~ arm * visit + site", factors="site")
    formula = "tst_min ~ C(arm, Treatment('placebo')) * C(visit, Treatment('pre')) + C(site)"
    theirs = smf.mixedlm(formula, table, groups=table["subject"]).fit()
    assert rows["estimate"].dropna().tolist() == pytest.approx(theirs.fe_params.tolist(), abs=0.01)
    row = rows.loc["arm[drug]:visit[post]"]
    assert [row["low"], row["high"]] == pytest.approx(theirs.conf_int().iloc[5].tolist(), abs=0.3)
    assert [row["term"] for row in result.headlines] == ["arm[drug]:visit[post]"]


@pytest.mark.page(drawn=False)
@pytest.mark.slow
def test_the_crossover_of_sleep_edf_is_adjusted_for_its_period(data, run, tmp_path):
    store = run(data / "sleep-edf", tmp_path / "store", models="se_pct ~ drug + night").store
    row = report(store, "models").set_index("term").loc["drug[temazepam]"]
    nights = report(store, "nights").query("cohort == 'telemetry'")
    theirs, term = smf.ols("se_pct ~ drug + night + subject", nights).fit(), "drug[T.temazepam]"
    assert (row["estimate"], row["n"], row["nights"]) == (pytest.approx(theirs.params[term]), 22, 44)
    # Hills and Armitage compare half the difference of the periods between the two orders.
    first, second = (nights[nights["night"] == number].set_index("subject") for number in (1, 2))
    half, placebo_first = (second["se_pct"] - first["se_pct"]) / 2, first["drug"] == "placebo"
    by_order = stats.ttest_ind(half[placebo_first], half[~placebo_first], equal_var=False)
    assert [row["low"], row["high"]] == pytest.approx(by_order.confidence_interval(), abs=0.05)


@pytest.mark.parametrize(
    ("count", "formula", "warning"),
    [
        (300, "tst_min ~ age", "not a straight line. Try spline(age)"),
        (25, "ill ~ age + sex + tst_min", "too few cases"),
        (300, "tst_min < 400 ~ tst_min", "predict the outcome without error"),
        (300, "log(naps) ~ age", "Write log(naps + 1)"),
        (300, "tst_min ~ factor(site, 7)", 'no night has the value "7"'),
        (300, "factor(site) ~ age", "more than two levels"),
        (300, "tst_min ~ log(sex)", "needs numbers"),
        (300, "tst_min ~ age + age / 10", "collinear"),
        (300, "tst_min ~ rem_latency_min", "no analysed night has a value"),
        (300, "crp ~ age", "very skewed"),
        (300, "tst_min ~ typo", "One subject decides"),
    ],
)
def test_a_doubtful_model_gets_a_warning(count, formula, warning):
    random = np.random.default_rng(3)
    table = people(count).assign(
        crp=random.lognormal(0, 1.5, count), typo=np.r_[900, random.normal(size=count - 1)]
    )
    tables = tables_with(table.assign(naps=np.arange(count) / 2), models=[formula])
    assert warning in " ".join(notice.text for notice in tables.warnings)
    assert models_table(tables.models)["note"].str.contains(warning, regex=False).all()


@pytest.mark.parametrize("setting", [{"models": "tst_min ~ agee"}, {"outcomes": "agee"}, {"norms": "agee"}])
def test_an_unknown_column_is_named(setting):
    with pytest.raises(UsageError, match='Did you mean "age"'):
        tables_with(people(10), **setting)


def test_norms_come_from_the_kept_nights_and_rank_the_others_too():
    table = people(900)
    table["tst_min"] += 60 * (table["sex"] == "female") - 150 * (table["site"] == 3)
    tables = tables_with(table, norms="age", outcomes="tst_min", keep={"site": [1, 2]})
    assert [norm.sex for norm in tables.sources.norms.norms] == ["all", "female", "male"]
    percentiles = tables.table("nights").groupby(["used", "sex"])["tst_min_percentile"].mean()
    assert percentiles[True].tolist() == pytest.approx([50, 50], abs=2) and percentiles[False].max() < 2
    at_35 = tables.sources.norms.table.set_index(["sex", "at"]).loc["male", 35]
    assert at_35["p50"] == pytest.approx(450, abs=8)
    assert tables.table("columns")["column"].tolist() == list(tables.table("nights"))


@pytest.mark.slow
def test_no_percentile_of_sleep_edf_follows_its_longest_sleeper(data, run, client, tmp_path):
    store = run(data / "sleep-edf", tmp_path, include="SC", norms="age", outcomes="tst_min").store
    everybody = report(store, "norms").set_index("at").filter(regex=r"^p\d")
    sleepbatch.report(store, settings={"keep.tst_min.max": 650}, client=client)
    others = report(store, "norms").set_index("at").filter(regex=r"^p\d")
    assert everybody["p97_5"].isna().all() and everybody.loc[:90, "p25":"p75"].notna().all(axis=None)
    assert (everybody - others).abs().max(axis=None) < 20
