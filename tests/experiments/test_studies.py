import numpy as np
import pandas as pd
import pytest
from builders import report, table
from scipy import stats
from sklearn.metrics import accuracy_score, balanced_accuracy_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sleepbatch


def compared_with_paper(run, cohort, out, job, **settings):
    result = run(cohort, out, job=job, **{"include": "demo0[12]"} | settings)
    published = report(result.store, "published")
    assert not result.failed and published[["paper_protocol", "by_subject"]].notna().all(axis=None)
    assert (
        not published["comparable"].any() and "cannot be compared" in (out / "report/index.html").read_text()
    )
    return table(out, "predictions")


@pytest.mark.slow
def test_qureshi_and_its_shared_search_against_scikit_learn(run, cohort, tmp_path):
    rows = compared_with_paper(run, cohort, tmp_path, "qureshi2018", folds=2)
    assert rows["experiment"].nunique() == 128
    own = rows.query("experiment == 'knn-epochs-aasm-manhattan-3'").merge(
        table(tmp_path, "features").drop(columns="stage")
    )
    x, train = own.filter(like="eeg_"), own["fold"] == 0
    labels = own["stage"].map(["W", "N1", "N2", "N3", "R"].index)
    x = x.fillna(x[train].mean())
    expected = (
        make_pipeline(StandardScaler(), KNeighborsClassifier(3, metric="manhattan"))
        .fit(x[train], labels[train])
        .predict_proba(x[~train])
    )
    np.testing.assert_allclose(own.loc[~train, ["p_W", "p_N1", "p_N2", "p_N3", "p_R"]], expected, atol=1e-6)
    assert "notch filter at 50 Hz is left out" in " ".join(report(tmp_path, "warnings")["warning"])


@pytest.mark.slow
def test_ijsred(run, cohort, tmp_path):
    rows = compared_with_paper(run, cohort, tmp_path, "ijsred2025", folds=2)
    assert set(rows.query("experiment == 'run-epochs-four-svm'")["stage"]) == {"W", "light", "deep", "R"}


def test_aboalayon_takes_pairs_of_one_stage(run, cohort, tmp_path):
    rows = compared_with_paper(run, cohort, tmp_path, "aboalayon2015").query("experiment == 'subjects-tree'")
    stages = table(tmp_path, "stages").set_index(["recording", "epoch"])["stage"]
    assert all(
        stages[row.recording, row.epoch] == stages[row.recording, row.epoch + 1] for row in rows.itertuples()
    )
    assert rows.groupby("recording")["epoch"].diff().min() == 2
    notes = report(tmp_path, "metrics")["notes"].iloc[-1]
    assert "No row has the class N4" in notes and "2 folds instead of 10" in notes


def test_iskar_holds_out_three_tenths_of_each_night(run, cohort, tmp_path):
    sizes = (
        compared_with_paper(run, cohort, tmp_path, "iskar2021").groupby(["experiment", "recording"]).size()
    )
    assert sizes["run-within_night-tree"].tolist() == (0.3 * sizes["run-subjects-tree"]).round().tolist()


@pytest.mark.slow
def test_the_hybrid_with_its_layers_and_paired_tests(run, cohort, tmp_path):
    compared_with_paper(run, cohort, tmp_path, "wongsirichot2018-stages", include="demo0[123]", folds=2)
    counts = report(tmp_path, "imbalance").sum(numeric_only=True)
    layers = report(tmp_path, "layers").query("experiment == 'hybrid-subjects'").set_index("layer")
    assert layers["pooled_ratio"]["W : sleep"] == pytest.approx(
        (counts["epochs"] - counts["W"]) / counts["W"]
    )
    classes = report(tmp_path, "classes").set_index(["experiment", "class"])
    assert layers["pooled_auc"]["W : sleep"] == pytest.approx(classes["balanced_auc"]["hybrid-subjects", "W"])
    assert "Chosen layers" in " ".join(report(tmp_path, "metrics")["notes"].dropna())
    assert set(report(tmp_path, "paired_tests")["against"]) == {"hybrid-holdout", "hybrid-subjects"}

    rows = table(tmp_path, "predictions")

    def by_subject(experiment, score, stage):
        own = rows[rows["experiment"] == experiment].groupby("subject")
        return [score(night["stage"] == stage, night["predicted"] == stage) for _, night in own]

    aucs = (by_subject(name, balanced_accuracy_score, "N2") for name in ("tree-holdout-30", "hybrid-holdout"))
    tests = report(tmp_path, "paired_auc_tests").set_index(["experiment", "class"])
    assert tests["p"]["tree-holdout-30", "N2"] == pytest.approx(stats.ttest_rel(*aucs).pvalue)
    accuracies = [
        by_subject("hybrid-holdout", accuracy_score, stage) for stage in ("W", "N1", "N2", "N3", "R")
    ]
    published = report(tmp_path, "published").set_index("published")
    assert published["paper_protocol"][0.694] == pytest.approx(np.mean(accuracies))


@pytest.mark.slow
def test_events_on_real_oximetry(data, run, tmp_path):
    import edfio

    run(data / "oximetry", tmp_path, job="wongsirichot2018-events", folds=2, max_rows=300)
    instants = table(tmp_path, "instants").query("recording == 'ucddb024'")
    spo2 = edfio.read_edf(data / "oximetry/ucddb024.rec").get_signal("SpO2").data
    np.testing.assert_allclose(instants["spo2"], spo2[instants["time_s"].astype(int)], rtol=1e-5)
    events = pd.read_csv(data / "oximetry/ucddb024_events.tsv", sep="\t").loc[instants["event"]].reset_index()
    assert (instants["time_s"] - events["onset"]).between(0, events["duration"], inclusive="left").all()
    assert instants["spo2"].min() >= 50 and "POSSIBLE" not in set(instants["type"])
    rows = table(tmp_path, "event_predictions").query("experiment == 'oximeter-events'")
    assert (rows.groupby(["recording", "event"])["fold"].nunique() == 1).all() and "W" not in set(
        rows["stage"]
    )
    accuracy = report(tmp_path, "metrics").set_index("experiment")["accuracy"]
    assert (
        accuracy["oximeter-epochs"] > accuracy["oximeter-events"]
        and accuracy["knn-epochs-2"] == accuracy["oximeter-epochs"]
    )
    by_stage = report(tmp_path, "stage_scores").query("experiment == 'oximeter-events'").set_index("stage")
    is_right = (rows["type"] == rows["predicted"]).groupby(rows["stage"].replace("N4", "N3")).mean()
    assert by_stage["accuracy"].to_dict() == pytest.approx(is_right.to_dict())
    chosen = report(tmp_path, "tree_variables").query("experiment == 'cart-epochs' and stage == 'N2'")
    assert set(chosen["feature"]) == {"pulse", "spo2"} and chosen["importance"].sum() == pytest.approx(1)
    assert set(report(tmp_path, "ranking")["feature"]) == {"pulse", "spo2"}
    # The database's own index is 24 and 55; these events were rebuilt from per-second labels.
    assert report(tmp_path, "nights")["ahi"].tolist() == pytest.approx([24, 55], rel=0.1)
    with pytest.raises(sleepbatch.UsageError, match=r"no model\.json"):
        sleepbatch.predict(data / "oximetry", tmp_path / "model", tmp_path / "out")


@pytest.mark.slow
def test_a_sweep_over_training_subjects_draws_a_learning_curve(run, cohort, tmp_path):
    settings = {"folds": "each", "sweep.training_subjects": [1, 3, 9], "primary": "default-3"}
    run(cohort, tmp_path / "curve", **settings, **{"measure.analyses": []})
    run(cohort, tmp_path / "all", folds="each", **{"measure.analyses": []})
    kappas = report(tmp_path / "curve", "metrics").set_index("experiment")["kappa"]
    # A fold of these four people has three to train on.
    assert kappas["default-3"] == report(tmp_path / "all", "metrics")["kappa"][0] != kappas["default-1"]
    assert "default-9" not in kappas
