"""Learning a column of the subject table, through the commands. The cohorts are made-up scorings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import DATA, QUICK, contents, report
from sklearn import metrics

import sleepbatch
from sleepbatch import UsageError
from sleepbatch.commands import demo

pytestmark = pytest.mark.page(drawn=False)
FAST = {"outcome": "diagnosis", "permutations": 19}


def write_clinic(folder, people=30, seed=0, prefix="p"):
    """Each person has two nights. Patients wake more, and older people have less deep sleep."""
    random, rows = np.random.default_rng(seed), []
    folder.mkdir()
    for number in range(people):
        name, is_patient, age = f"{prefix}{number:02}", number % 3 == 0, int(random.integers(20, 80))
        bouts = {
            "W": random.gamma(12, 0.6 + 1.0 * is_patient),
            "N1": 8,
            "N2": 70,
            "N3": 60 - age / 2,
            "R": 35,
        }
        for night in (1, 2):
            stages = [
                own for _ in range(5) for own, mean in bouts.items() for _ in range(random.poisson(mean))
            ]
            (folder / f"{name}_night{night}.eannot").write_text("\n".join(stages))
        rows.append(
            {
                "subject": name,
                "diagnosis": "=insomnia {x}" if is_patient else "control",
                "age": age,
                "sex": random.choice(["F", "M"]),
                "is_ill": int(is_patient),
                "grade": number % 3 + 1,
                "rare": "abc"[min(number // 14, 2)],
                "partly": None if number < 4 else number % 2,
            }
        )
    pd.DataFrame(rows).to_csv(folder / "subjects.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outcomes")
    return sleepbatch.run(write_clinic(folder / "clinic"), folder / "store", settings=FAST, workers=1)


@pytest.fixture
def own_store(trained, tmp_path):
    return shutil.copytree(trained.store, tmp_path / "store")


def test_the_scores_are_those_of_the_held_out_predictions(trained):
    scores, people = report(trained.store, "outcome_scores"), report(trained.store, "outcome_predictions")
    assert list(scores) == ["experiment", "outcome", "metric", "value", "low", "high", "chance", "p", "n"]
    assert len(people) == people["subject"].nunique() == scores["n"][0] == 30
    areas = [
        metrics.roc_auc_score(own["observed"] == "control", own["p_control"])
        for _, own in people.groupby("fold")
    ]
    balanced = metrics.balanced_accuracy_score(people["observed"], people["predicted"])
    assert scores["value"].tolist() == pytest.approx([np.mean(areas), balanced])
    assert scores["low"][0] > 0.5 and scores["p"][0] == 0.05
    assert [own["value"] for own in trained.outcome_scores] == pytest.approx(scores["value"].tolist())
    assert set(report(trained.store, "outcome_baseline")["columns"]) == {"age and sex"}
    assert report(trained.store, "outcome_classes")["imbalance_ratio"][0] == 2
    ranked = report(trained.store, "ranking")["feature"]
    assert ranked[0] in ("sol_min", "waso_min", "se_pct", "wake_bout_min")
    assert not {"age", "is_ill", "diagnosis", "tib_min", "window_end_s", "night"} & set(ranked)


def test_a_rerun_does_only_what_changed(trained, own_store):
    assert not sleepbatch.run(Path(trained.store).parent / "clinic", own_store).did_work
    assert not any(step.stale for step in sleepbatch.status(own_store).steps.values())
    sleepbatch.report(own_store, settings={"permutations": 9, "title": "Other"})
    stale = {name for name, step in sleepbatch.status(own_store).steps.items() if step.stale}
    assert stale == {"evaluate"} and not (own_store / "report/outcome_scores.csv").exists()
    assert sleepbatch.evaluate(own_store).outcome_scores[0]["p"] == 0.1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outcome": "diagnoses"}, 'no covariate "diagnoses".*diagnosis'),
        ({"experiment.features": "*,diagnosis"}, "names the outcome"),
        ({"experiment.features": "*,is_ill"}, "is_ill only repeats the outcome"),
        ({"experiment.features": "is_*"}, "named in full"),
        ({"experiment.features": "window_end_s"}, "no measure matches"),
        ({"outcome": "rare"}, r"c \(2\).*keep.rare=a,b"),
        ({"outcome": "age", "model": "naive_bayes"}, "is a quantity"),
        ({"split": "epochs"}, "setting for epochs"),
    ],
)
def test_what_cannot_be_learned_is_refused(own_store, settings, message):
    with pytest.raises(UsageError, match=message):
        sleepbatch.evaluate(own_store, settings=settings)
    assert not sleepbatch.evaluate(own_store).did_work


def test_numbered_classes_missing_outcomes_and_a_learning_curve(trained, tmp_path):
    (tmp_path / "job.toml").write_text(
        """
        experiment = { permutations = 0, top_features = 4 }
        experiments = [
            { name = "curve", outcome = "age", sweep = { training_subjects = [8, 24] } },
            { name = "three", outcome = "grade", tune = { penalty = [1, 100] } },
            { name = "gaps", outcome = "partly", model = "forest", params = { n_estimators = 5 } },
            { name = "few", outcome = "rare" },
        ]
        """
    )
    store = tmp_path / "store"
    result = sleepbatch.run(Path(trained.store).parent / "clinic", store, job=tmp_path / "job.toml")
    scores = report(store, "outcome_scores").set_index(["experiment", "metric"])
    assert result.outcome_scores[0]["experiment"] == "curve-24"
    assert scores["chance"]["three", "balanced_accuracy"] == pytest.approx(1 / 3)
    assert scores["n"]["gaps", "auc"] == 26 and scores["p"].isna().all()
    assert scores["high"]["curve-24", "mae"] < scores["chance"]["curve-24", "mae"]
    assert set(report(store, "outcome_learning_curve")["training_subjects"]) == {8, 24}
    assert list(sleepbatch.status(store).steps["evaluate"].failed) == ["few"]


@pytest.mark.parametrize(
    "settings",
    [{"experiment.features": "*,sex,age"}, {"outcome": "age"}, {"outcome": "age", "model": "lightgbm"}],
)
def test_the_model_applies_to_a_new_cohort(trained, own_store, tmp_path, settings):
    sleepbatch.train(own_store, settings=settings)
    new, out = write_clinic(tmp_path / "new", 24, seed=1, prefix="n"), tmp_path / "out"
    shutil.copy(Path(trained.store).parent / "clinic/p00_night1.eannot", new / "n00_night1.eannot")
    result = sleepbatch.predict(new, own_store / "model", out)
    people = report(out, "outcome_predictions")
    assert people["predicted"].notna().all() and "has learned from this" in people["not_scored_because"][0]
    score, others = result.outcome_scores[0], people[1:]
    if score["metric"] == "auc":
        expected = metrics.roc_auc_score(others["observed"] == "control", others["p_control"])
    else:
        expected = metrics.mean_absolute_error(others["observed"], others["predicted"])
    assert (score["value"], score["n"]) == (pytest.approx(expected), 23) and score["p"] < 0.01
    assert not sleepbatch.predict(new, own_store, out).did_work
    assert not sleepbatch.report(out).did_work


def test_a_model_refuses_a_cohort_that_it_does_not_fit(own_store, tmp_path):
    new = write_clinic(tmp_path / "new", 6, seed=1)
    with pytest.raises(UsageError, match="fixed in a model"):
        sleepbatch.predict(new, own_store, tmp_path / "out", settings={"measure.stages": "N2"})
    with pytest.raises(UsageError, match="a stager is needed"):
        sleepbatch.load_model(own_store)
    sleepbatch.predict(new, own_store, tmp_path / "out")
    assert report(tmp_path / "out", "outcome_predictions")["not_scored_because"].str.contains("name").all()
    for file in new.glob("*.eannot"):
        file.write_text(file.read_text().replace("N1", "light").replace("N2", "light"))
    with pytest.raises(UsageError, match="needs n1_min"):
        sleepbatch.predict(new, own_store, tmp_path / "coarse")


@pytest.mark.parametrize(
    ("outcome", "model"),
    [("diagnosis", "mine:bayes"), ("age", "mine:lasso"), ("age", "svm"), ("grade", "knn")],
)
def test_other_models_are_saved_and_applied(trained, own_store, tmp_path, outcome, model):
    (tmp_path / "mine.py").write_text(
        "from sklearn import linear_model, naive_bayes\n"
        "def bayes(): return naive_bayes.GaussianNB()\n"
        "def lasso(): return linear_model.Lasso(0.05)\n"
    )
    plugins = {"plugins": [str(tmp_path / "mine.py")]}
    sleepbatch.train(own_store, settings={"outcome": outcome, "model": model, "top_features": 5, **plugins})
    new = write_clinic(tmp_path / "new", 21, seed=1, prefix="n")
    assert (
        sleepbatch.predict(new, own_store, tmp_path / "out", settings=plugins).outcome_scores[0]["p"] < 0.05
    )


def test_a_forgotten_person_leaves_no_trace(own_store):
    sleepbatch.forget(own_store, ["p07"])
    files = [path for path in own_store.rglob("*") if path.is_file()]
    assert [path for path in files if b'"p07"' in path.read_bytes()] == []
    assert json.loads((own_store / "model/model.json").read_text())["outdated"]
    assert sleepbatch.evaluate(own_store).outcome_scores[0]["n"] == 29


@pytest.mark.slow
def test_signals_and_a_staged_store(tmp_path):
    source, own, staged = tmp_path / "source", tmp_path / "own", tmp_path / "staged"
    source.mkdir()
    random = np.random.default_rng(0)
    for number in range(12):
        demo.write_night(source / f"s{number:02}.edf", demo.synthetic_hypnogram(random, 40, 2), number)
    rows = [f"s{number:02},{'ab'[number % 2]}" for number in range(12)]
    (source / "subjects.csv").write_text("\n".join(["subject,diagnosis", *rows]))
    sleepbatch.run(source, own, settings=FAST | {"synthetic": True})
    assert not (own / "features").exists() and "spindle_density" in set(report(own, "ranking")["feature"])
    assert "Predicting diagnosis (synthetic signals)" in (own / "report/index.html").read_text("utf-8")

    sleepbatch.run(source, tmp_path / "stager", settings=QUICK)
    sleepbatch.predict(source, tmp_path / "stager", staged)
    before = contents(staged / "hypnograms")
    assert sleepbatch.run(source, staged, settings=FAST).outcome_scores[0]["n"] == 12
    assert not sleepbatch.predict(source, tmp_path / "stager", staged).did_work
    applied = sleepbatch.predict(source, own, staged)
    assert any("stages_from = model" in notice.text for notice in applied.warnings)
    assert contents(staged / "hypnograms") == before
    assert "ridge" in sleepbatch.evaluate(tmp_path / "stager", settings=FAST).outcome_scores[0]["method"]


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "sleep-edf").exists(), reason="Sleep-EDF's hypnograms are not here.")
def test_age_is_predicted_on_sleep_edf(tmp_path):
    error = sleepbatch.run(
        DATA / "sleep-edf", tmp_path / "store", settings={"outcome": "age"}
    ).outcome_scores[0]
    assert error["n"] == 100 and error["high"] < error["chance"] and error["p"] == 0.005
    with pytest.raises(UsageError, match="differs between the nights"):
        sleepbatch.evaluate(tmp_path / "store", settings={"outcome": "drug"})
