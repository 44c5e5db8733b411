"""Surv(time, event) in report.models. The expected numbers are those of R's package survival 3.8.12.

With `people().to_csv("people.csv")`, R gave them by:

    d <- read.csv("people.csv")
    fit <- coxph(Surv(days, died) ~ site + I(tst_min / 60) + log(odi) * sex, d)
    summary(fit); cox.zph(fit)
    summary(survfit(Surv(days, died) ~ sex, d, conf.type = "log-log"), times = c(360, 1800))
    curved <- coxph(Surv(days, died) ~ splines::ns(odi, 3), d)
    exp(diff(predict(curved, data.frame(odi = c(median(d$odi), max(d$odi))))))
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from builders import report, write_files
from in_memory import ReportInMemory, nights_of

from sleepbatch.errors import UsageError
from sleepbatch.job.formula import parse_formula
from sleepbatch.reporting.effects.own_models import models_table
from sleepbatch.reporting.sections.models import models_section

SIMPLE = "Surv(days, died) ~ tst_min + sex"
NUMBERS = ["estimate", "low", "high", "p"]


def people(count=120):
    """Follow-up is in whole months, so many times are tied, and some are 0."""
    random = np.random.RandomState(0)
    table = pd.DataFrame({"subject": range(count), "tst_min": random.randint(200, 480, count) * 1.0})
    table["odi"] = random.lognormal(2.2, 1, count).round(1)
    table["site"], table["sex"] = random.choice(list("ABC"), count), random.choice(["female", "male"], count)
    life = random.exponential(4000 * np.exp(-0.3 * np.log(table["odi"]) - 0.5 * (table["sex"] == "male")))
    contact = random.uniform(1000, 3000, count)
    return table.assign(days=np.minimum(life, contact) // 30 * 30, died=(life < contact) * 1.0)


def nights(table):
    covariates = table.drop(columns=["tst_min", "subject"]).to_dict("list")
    made = nights_of(table["tst_min"], table["subject"], **covariates)
    for night in made:
        for key in [key for key, value in night.entry.covariates.items() if pd.isna(value)]:
            del night.entry.covariates[key]
    return made


def fitted(table, formula=SIMPLE, **settings):
    (result,) = ReportInMemory(*nights(table), models=[formula], **settings).models
    return result, models_table([result]).set_index("term")


def test_hazard_ratios_and_their_check_are_those_of_r():
    result, rows = fitted(people(), "Surv(days, died) ~ site + tst_min / 60 + log(odi) * sex")
    expected = {
        "site[B]": [1.094787, 0.6730486, 1.780791, 0.71523],
        "site[C]": [0.63082, 0.3571531, 1.114183, 0.1124136],
        "tst_min / 60": [1.060498, 0.8889852, 1.265101, 0.5140216],
        "log(odi)": [1.5422, 1.111924, 2.138977, 0.009441906],
        "sex[male]": [2.053309, 0.6363595, 6.625306, 0.2286944],
        "log(odi):sex[male]": [0.8893816, 0.5740507, 1.377926, 0.5997184],
    }
    assert rows.loc[list(expected), NUMBERS].to_numpy() == pytest.approx(np.array([*expected.values()]), 1e-5)
    assert rows.loc["site", "p"] == pytest.approx(0.161116, 1e-5) and "intercept" not in rows.index
    assert set(rows["scale"].dropna()) == {"hazard ratio"}
    assert (set(rows["n"]), set(rows["events"])) == ({120}, {87})
    tests = np.array([test for _, test in result.survival.proportional_hazards])
    assert tests[:, 0] == pytest.approx(
        [6.194733, 0.002834751, 0.1122192, 0.06728343, 0.05626587, 7.243865], 1e-5
    )
    assert tests[:, 1].tolist() == [2, 1, 1, 1, 1, 6] and tests[-1, 2] == pytest.approx(0.2988825, 1e-5)


def test_survival_curves_are_those_of_r():
    tertiles, by_sex = fitted(people())[0].survival.curves
    expected = {
        ("female", 360): [55, 0.8730159, 0.7620869, 0.9343746],
        ("female", 1800): [17, 0.384265, 0.2624624, 0.5046724],
        ("male", 360): [39, 0.6666667, 0.5285403, 0.7727263],
        ("male", 1800): [8, 0.1867414, 0.09435924, 0.3033696],
    }
    for (sex, day), (at_risk, *numbers) in expected.items():
        curve = by_sex.by_level[sex].set_index("time")
        assert curve.loc[day:, "at_risk"].iloc[0] == at_risk
        assert curve.loc[:day, ["survival", "low", "high"]].iloc[-1].tolist() == pytest.approx(numbers, 1e-5)
    sizes = pd.qcut(people()["tst_min"], 3).value_counts(sort=False).tolist()
    assert [curve["at_risk"][0] for curve in tertiles.by_level.values()] == sizes


def test_a_spline_is_drawn_as_the_hazard_ratio_against_the_median():
    (effect,) = fitted(people(), "Surv(days, died) ~ spline(odi)")[0].effects
    assert effect.lines[""].y[-1] == pytest.approx(2.909391, 1e-5)


def test_a_breathing_index_is_divided_by_severity():
    table = people().rename(columns={"odi": "ahi"})
    (curves,) = fitted(table, "Surv(days, died) ~ log(ahi)")[0].survival.curves
    sizes = np.histogram(table["ahi"], [0, 5, 15, 30, np.inf])[0].tolist()
    assert [curve["at_risk"][0] for curve in curves.by_level.values()] == sizes
    assert list(curves.by_level)[-1] == "severe (30 or more)"


def test_a_person_with_two_nights_counts_once_with_their_mean():
    table, first = people(), people()[:50]
    shorter, longer = (first.assign(tst_min=first["tst_min"] + change) for change in (-20, 20))
    result, rows = fitted(pd.concat([shorter, table[50:], longer]))
    pd.testing.assert_frame_equal(rows.drop(columns="nights"), fitted(table)[1].drop(columns="nights"))
    assert sum(curve["at_risk"][0] for curve in result.survival.curves[0].by_level.values()) == 120


@pytest.mark.parametrize(
    ("event", "no", "yes"),
    [
        ("status", 1.0, 2.0),
        ("status", "FALSE", "TRUE"),
        ("status", "No", "Yes"),
        ("vital", "alive", "Dead"),
        ("status", "censored", "event"),
        ("vital == 0", 1.0, 0.0),
        ('status == "stroke"', "well", "stroke"),
    ],
)
def test_each_usual_coding_of_the_event_gives_the_same_result(event, no, yes):
    table = people()
    table[event.split()[0]] = [yes if died else no for died in table["died"]]
    _, rows = fitted(table, f"Surv(days / 365.25, {event}) ~ tst_min + sex")
    pd.testing.assert_frame_equal(rows[NUMBERS], fitted(people())[1][NUMBERS])


def test_a_group_of_only_ones_is_censored_if_the_others_have_twos():
    table = people()
    table["died"] = np.where(table["site"] == "A", 1, table["died"] + 1)
    results = ReportInMemory(*nights(table), models=[SIMPLE], apart="site").models
    assert "no subject has the event" in results[0].warnings[0] and results[1].survival.event == "died = 2"


def changed(**columns):
    return people().assign(**columns)


@pytest.mark.parametrize(
    ("table", "formula", "reason"),
    [
        (changed(died=np.arange(120.0) % 3), SIMPLE, 'died == "1" or died == "2"'),
        (changed(died=["a", "b"] * 60), SIMPLE, "do not show what is an event"),
        (changed(died=[-1.0, 0] * 60), SIMPLE, "do not show what is an event"),
        (changed(vital=[0.0, 1] * 60), "Surv(days, vital) ~ sex", "heading vital does not show"),
        (changed(censored=["yes", "no"] * 60), "Surv(days, censored) ~ sex", "does not show"),
        (people(), "Surv(died, days) ~ sex", "do not show what is an event"),
        (people(), "Surv(site, died) ~ sex", "the time site is no number"),
        (changed(days=np.arange(120.0) - 2), SIMPLE, "negative for 2 subjects (p0, p1)"),
        (changed(died=[1, np.nan] * 60), SIMPLE, "is empty for 60 subjects"),
        (changed(days=lambda own: own["days"].where(own["died"] == 1)), SIMPLE, "the last contact"),
        (changed(died=(np.arange(120) < 4) * 1.0), SIMPLE, "it has 4 events"),
        (changed(subject=np.arange(120) // 2), SIMPLE, "days differs between the nights"),
        (
            changed(died=lambda own: own["died"] * (own["sex"] == "male")),
            SIMPLE,
            "sex[male] is 0 or infinite",
        ),
        (changed(days=lambda own: own["tst_min"]), SIMPLE, "does not converge"),
    ],
)
def test_what_cannot_be_estimated_is_withheld_with_its_reason(table, formula, reason):
    result, rows = fitted(table, formula)
    assert reason in rows["note"].iloc[0] and rows[NUMBERS].isna().all(axis=None) and not result.survival


def test_a_later_visit_is_not_silently_averaged_into_the_baseline():
    table = pd.concat([changed(visit="baseline"), changed(visit="follow-up", tst_min=300.0)[:50]])
    assert "Only those who survive" in " ".join(fitted(table)[0].warnings)
    made = nights(table)
    dated = [replace(own, entry=replace(own.entry, day=1800 * (row >= 120))) for row, own in enumerate(made)]
    for night in dated:
        vars(night)["planted"] = []
    (result,) = ReportInMemory(*dated, models=[SIMPLE]).models
    assert result.method is None and "over 90 days apart" in result.warnings[0]
    kept = ReportInMemory(*dated, models=[SIMPLE], keep={"visit": "baseline"}).models
    assert models_table(kept)["estimate"].tolist() == pytest.approx(fitted(people())[1]["estimate"].tolist())


def test_a_follow_up_counted_from_each_night_is_no_visit():
    table = changed(subject=np.arange(120) // 2, months=[12.0, 11] * 60, arm=np.repeat(["a", "b"], 60))
    assert ReportInMemory(*nights(table), models=["Surv(months, died) ~ arm"]).cohort.trial is None


def test_crossing_hazards_and_few_events_get_a_warning():
    table = people()
    early_or_late = np.where(np.arange(120) % 2, table["days"] / 10, table["days"] + 3000)
    table["days"] = np.where(table["sex"] == "male", early_or_late, table["days"] + 300)
    assert "not proportional for sex" in fitted(table, "Surv(days, died) ~ sex")[0].warnings[0]
    assert fitted(people(), "Surv(days, died) ~ sex")[0].survival.proportional_hazards[0][1].p > 0.05
    assert (
        "12 subjects with the event for 2" in fitted(changed(died=(np.arange(120) < 12) * 1.0))[0].warnings[0]
    )


@pytest.mark.parametrize(
    "formula", ["Surv(days) ~ sex", "Surv(a, b, c) ~ sex", "Surv(log(a), b) ~ sex", "Surv(a, b) ~ a"]
)
def test_other_forms_of_surv_are_refused(formula):
    with pytest.raises(ValueError, match="the event"):
        parse_formula(formula)


def test_every_finding_says_how_many_people_it_used():
    table = people()
    table.loc[:9, "odi"] = np.nan
    formulas = ["tst_min ~ odi", "died ~ odi", "Surv(days, died) ~ odi", "site ~ odi"]
    section = models_section(ReportInMemory(*nights(pd.concat([table, table])), models=formulas).models)
    assert ["110 subjects" in finding for finding in section.findings] == [True] * 4
    assert f"with {table['died'][10:].sum():.0f} events (died = 1)" in section.findings[2]


def test_a_run_writes_the_tables_the_figure_and_the_methods(run, tmp_path):
    table = people(16).assign(subject=lambda own: "p" + own["subject"].astype(str), died="dead")
    files = {f"{name}.txt": "W\nN2\nR\n" for name in table["subject"]}
    subjects = table[["subject", "sex", "days", "died"]].to_csv(index=False)
    write_files(tmp_path / "in", files | {"subjects.csv": subjects})
    with pytest.raises(UsageError, match='no covariate or statistic "dayz"'):
        run(tmp_path / "in", tmp_path / "other", models=["Surv(dayz, died) ~ sex"])
    run(tmp_path / "in", store := tmp_path / "store", models=["Surv(days, died) ~ sex"])
    assert report(store, "survival")["events"].sum() == report(store, "models")["events"][0] == 16
    assert report(store, "proportional_hazards")["term"].tolist() == ["sex", "all terms"]
    (figure,) = (store / "report/figures").glob("survival-*.svg")
    assert "Number at risk" in figure.read_text() and "Efron" in (store / "report/index.html").read_text()
