"""The design of a study is found from its table, its dates and its names."""

import numpy as np
import pandas as pd
import pytest
from builders import report, write_files
from in_memory import ReportInMemory, inputs_of, night
from scipy import stats

from sleepbatch.sources.private_columns import without_private_columns
from sleepbatch.sources.visits import order_by_names

pytestmark = pytest.mark.page(drawn=False)


def trial(visits=("pre", "post"), arms=("placebo", "active"), people=20):
    """The second arm sleeps 40 minutes longer after the first visit."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(people), len(visits)), "visit": list(visits) * people})
    is_treated = table["subject"] % 2 == 1
    noise = (table["subject"] // 2 % 3) * (table["visit"] != visits[0])  # It is the same in both arms.
    minutes = 380 + random.integers(-30, 30, people)[table["subject"]] + noise
    return table.assign(
        arm=np.where(is_treated, *arms[::-1]),
        minutes=minutes + 40 * (is_treated & (table["visit"] != visits[0])),
    )


def sleep_effects(table, covariate, **settings):
    nights = [
        night(f"n{index}", f"p{row.pop('subject')}", 2 * row.pop("minutes"), **row)
        for index, row in enumerate(table.to_dict("records"))
    ]
    cohort = without_private_columns(inputs_of(*nights).cohort, [])
    for own, entry in zip(nights, cohort.entries, strict=True):
        own.entry.day, own.entry.covariates = entry.day, entry.covariates
    tables = ReportInMemory(*nights, **settings)
    (effects,) = [effects for effects in tables.effects if effects.covariate == covariate]
    return effects.table.query("statistic == 'tst_min'"), tables


@pytest.mark.parametrize(
    ("arm", "arms", "visit", "visits", "settings"),
    [
        ("drug", ("placebo", "active"), "visit", ("pre", "post"), {}),
        ("drug", ("A", "B"), "timepoint", (1.0, 2.0), {}),
        ("arm", ("A", "B"), "week", (0.0, 4.0, 12.0), {}),
        ("gruppe", ("Placebo", "Verum"), "nacht", ("vorher", "nachher"), {}),
        ("therapy", ("A", "B"), "visit", ("Screening", "Month 3", "Month 12"), {"group_by": "therapy"}),
        ("arm", ("control", "cbt"), "session", ("T0", "T1"), {"group_by": "arm"}),
    ],
)
def test_a_trial_needs_no_setting(arm, arms, visit, visits, settings):
    rows, _ = sleep_effects(trial(visits, arms).rename(columns={"arm": arm, "visit": visit}), arm, **settings)
    assert rows["estimate"].tolist() == pytest.approx([40] * (len(visits) - 1))


def test_groups_that_may_be_traits_get_the_change_and_the_difference_at_baseline():
    table = trial(arms=("A", "B")).rename(columns={"arm": "group"})
    rows, _ = sleep_effects(table, "group", group_by="group")
    before = table[table["visit"] == "pre"].groupby("group")["minutes"].mean()
    assert rows["comparison"].tolist() == ["B minus A, in the change from pre to post", "B minus A, at pre"]
    assert rows["estimate"].tolist() == pytest.approx([40, before["B"] - before["A"]])


@pytest.mark.parametrize(("arm", "visit"), [("diagnosis", "visit"), ("drug", "night")])
def test_repeated_nights_are_still_averaged(arm, visit):
    table = trial((1.0, 2.0), ("A", "B")).rename(columns={"arm": arm, "visit": visit})
    rows, _ = sleep_effects(table, arm, group_by=arm)
    assert rows["estimate"].item() == pytest.approx(table.groupby(arm)["minutes"].mean().diff().iloc[1])


def test_a_dose_is_compared_in_the_change():
    table = trial().drop(columns="arm")
    table["dose"] = 10.0 * (table["subject"] % 4)
    table["minutes"] = (
        380 + table["subject"] + (table["dose"] * (table["visit"] == "post")).astype(int) + table.index % 3
    )
    rows, _ = sleep_effects(table, "dose", group_by="dose")
    assert rows["estimate"].item() == pytest.approx(1, abs=0.1)


def test_a_crossover_with_a_baseline_in_each_period_compares_each_person_s_changes():
    table = trial(people=24)
    table["subject"] //= 2
    table["minutes"] += table.index % 7
    rows, _ = sleep_effects(table.rename(columns={"arm": "drug"}), "drug")
    wide = table.pivot(index="subject", columns=["arm", "visit"], values="minutes")
    theirs = stats.ttest_rel(*(wide[arm, "post"] - wide[arm, "pre"] for arm in ("active", "placebo")))
    assert rows[["low", "high"]].to_numpy()[0] == pytest.approx(theirs.confidence_interval(), abs=0.3)
    assert rows[["n", "nights"]].to_numpy().tolist() == [[12, 48]]


def test_the_first_visit_follows_from_dates_and_never_from_the_alphabet():
    table = trial(("Zulassung", "Kontrolltermin"))
    rows, tables = sleep_effects(table, "arm")
    assert rows["estimate"].isna().all() and "report.factors=visit=" in tables.warnings[0].text
    dated = table.assign(date=np.where(table["visit"] == "Zulassung", "2020-03-01", "2020-04-20"))
    for rows, _ in (sleep_effects(dated, "arm"), sleep_effects(table, "arm", factors="visit=zulassung")):
        assert rows["estimate"].item() == pytest.approx(40)


@pytest.mark.parametrize(
    "levels",
    [
        ["Screening", "Baseline", "Day 3", "Week 2", "Month 1", "12 months"],
        ["pre", "mid", "post", "follow-up"],
        ["V2", "V10"],
        ["Day -7", "Day 1"],
        ["first", "second"],
        ["whatever", "post"],
    ],
)
def test_the_order_of_known_names(levels):
    assert order_by_names(sorted(levels)) == levels


@pytest.mark.parametrize(
    ("case", "settings", "covariate", "expected"),
    [
        ("trial-without-settings", {}, "drug", [40]),
        ("statistics-first-visit", {"group_by": "arm,visit"}, "arm", [15, 30]),
    ],
)
def test_the_cases(cases, run, tmp_path, case, settings, covariate, expected):
    run(cases / case, tmp_path, **settings)
    rows = report(tmp_path, f"effects_{covariate}").query("statistic == 'tst_min'")
    assert rows["estimate"].tolist() == pytest.approx(expected, abs=1)


def test_visits_that_only_the_file_names_give(run, tmp_path):
    table = trial(people=8)
    files = {
        f"p{row.subject:02}_{row.visit}.csv": f"onset,duration,stage\n0,{60 * row.minutes},N2\n"
        for row in table.itertuples()
    }
    files["subjects.csv"] = "subject,drug\n" + "".join(
        f"p{n:02},{('placebo', 'active')[n % 2]}\n" for n in range(8)
    )
    run(write_files(tmp_path / "in", files), tmp_path / "store")
    rows = report(tmp_path / "store", "effects_drug").query("statistic == 'tst_min'")
    assert rows["estimate"].item() == pytest.approx(40)


def test_figures_keep_naps_and_nights_apart(run, tmp_path):
    from sleepbatch.commands.demo import write_night

    (tmp_path / "in").mkdir()
    for seed, name in enumerate(
        f"{person}_{kind}" for person in ("anna", "bert", "carl") for kind in ("nap", "night")
    ):
        stage = 2 if name.endswith("nap") else 3
        write_night(tmp_path / f"in/{name}.edf", np.repeat([0, stage, 5], [2, 40, 4]), seed)
    store = run(tmp_path / "in", tmp_path / "store", model="none", features=[]).store
    curves = report(store, "eeg_curves").query("curve == 'slow_wave_activity'").set_index("group")["mean"]
    assert curves.to_dict() == pytest.approx(
        report(store, "nights").groupby("condition")["swa_cycle1"].mean().to_dict()
    )
    for name in ("transitions", "stage_probability"):
        assert set(report(store, name)["group"]) == {"nap", "night"}
