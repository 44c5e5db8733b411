"""The whole pipeline on a small synthetic cohort. Its scores check the plumbing, and are no accuracy."""

import json
import logging
import shutil

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from builders import QUICK, QUICK_FLAGS, channel, cli, contents, report, table, tal, write_edf
from sklearn.metrics import cohen_kappa_score, f1_score

import sleepbatch
from sleepbatch.analyses.registry import all_tables
from sleepbatch.commands.demo import write_night

pytestmark = pytest.mark.page(drawn=False)


def test_metrics_follow_from_the_predictions_and_no_subject_is_in_two_folds(store):
    rows, (scores,) = table(store, "predictions"), report(store, "metrics").itertuples()
    assert (rows.groupby("subject")["fold"].nunique() == 1).all() and rows["fold"].nunique() == 2
    assert scores.kappa == pytest.approx(cohen_kappa_score(rows["stage"], rows["predicted"]))
    assert scores.macro_f1 == pytest.approx(f1_score(rows["stage"], rows["predicted"], average="macro"))
    assert (scores.split, scores.synthetic, scores.kappa > 0.5) == ("subjects", True, True)
    assert (rows.filter(like="p_").idxmax(axis=1) == "p_" + rows["predicted"]).all()


def feature_table(path, label_of):
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"subject": np.repeat([f"s{n}" for n in range(12)], 400), "epoch": np.tile(np.arange(400), 12)}
    )
    rows["recording"] = rows["subject"] + np.where(rows["epoch"] < 200, "a", "b")
    rows["person"], rows["noise"] = rows.index // 400 * 1.0, random.normal(size=len(rows))
    rows.assign(stage=label_of(rows, random)).to_parquet(path)
    return path


def test_a_model_that_can_only_recognise_people_scores_nothing_by_subject(run, tmp_path):
    source = feature_table(tmp_path / "t.parquet", lambda rows, _: np.where(rows["person"] % 2, "N2", "R"))
    result = run(
        source,
        tmp_path / "store",
        model="tree",
        params={},
        folds="each",
        sweep={"split": ["subjects", "epochs"]},
        job="default",
    )
    assert [(score["split"], round(score["accuracy"])) for score in result.scores] == [
        ("subjects", 0),
        ("epochs", 1),
    ]


def test_a_large_feature_table_that_is_rewritten_is_read_anew(client, tmp_path):
    rows = pd.DataFrame({"subject": np.repeat(["a", "b"], 9000), "epoch": np.tile(np.arange(9000), 2)})
    for value in (1.0, 2.0):
        rows.assign(recording=rows["subject"], level=value + rows.index).to_parquet(tmp_path / "t.parquet")
        sleepbatch.convert(tmp_path / "t.parquet", tmp_path / "store", client=client)
        np.testing.assert_array_equal(table(tmp_path / "store", "features")["level"], value + rows.index)


@pytest.mark.slow
def test_shuffled_labels_give_kappa_near_zero_with_the_default_learner(store, run, tmp_path):
    rows = table(store, "features").iloc[:, [0, 1, *range(2, 12), -2, -1]]
    rows = pd.concat(
        [
            rows.assign(
                subject=rows["subject"] + tag, recording=rows["recording"] + tag, eeg_std=rows["eeg_std"] + n
            )
            for n, tag in enumerate("ab")
        ]
    )
    rows.assign(stage=np.random.default_rng(0).permutation(rows["stage"].to_numpy())).to_parquet(
        tmp_path / "t.parquet"
    )
    assert (
        abs(run(tmp_path / "t.parquet", tmp_path / "store", job="default", folds=2).scores[0]["kappa"]) < 0.06
    )


@pytest.mark.slow
def test_bad_recordings_fail_alone_and_the_rest_is_unchanged_on_two_workers(own_cohort, store, tmp_path):
    (own_cohort / "cut.edf").write_bytes((own_cohort / "demo01_night1.edf").read_bytes()[:100_000])
    (own_cohort / "text.edf").write_text("not a recording\n" * 50)
    write_edf(own_cohort / "heart.edf", [channel("ECG")])
    shutil.copy(own_cohort / "demo01_night1.edf", own_cohort / "twice.edf")
    done = cli("run", own_cohort, "--out", tmp_path / "store", "--workers", 2, *QUICK_FLAGS)
    assert done.returncode == 3 and "Traceback" not in done.stderr and "\x1b" not in done.stderr
    errors = table(tmp_path / "store", "recordings").set_index("recording")["error"].dropna()
    causes = {
        "cut": "truncated",
        "text": "not an EDF",
        "heart": "--set channels.eeg",
        "twice": "same signal as demo01",
    }
    assert set(errors.index) == set(causes)
    assert all(cause in errors[name] and errors[name] in done.stdout for name, cause in causes.items())
    pd.testing.assert_frame_equal(
        table(tmp_path / "store", "predictions"), table(store, "predictions"), check_exact=True
    )
    again = cli("run", own_cohort, "--out", tmp_path / "store")
    assert (again.returncode, again.stdout[:10], "to do" in again.stderr) == (3, "Up to date", False)
    assert "convert  5 done, 0 stale, 3 failed" in cli("status", tmp_path / "store").stdout


def test_other_readers_open_every_table_and_keep_ids_apart(own_cohort, run, tmp_path):
    names = ["001", "1", "2020-01-02", "é=a b%"]
    for path, name in zip(sorted(own_cohort.glob("*.edf")), names, strict=True):
        path.rename(own_cohort / f"{name}.edf")
    write_edf(
        own_cohort / "wide.bdf",
        [channel(digital=(-(2**23), 2**23 - 1))],
        bdf=True,
        notes=[tal(0, 90, "N2") + tal(3, 10, "Arousal")],
    )
    out = tmp_path / "store"
    run(own_cohort, out)
    expected = {"sub-001", "sub-1", "sub-2020-01-02", "é=a b%", "wide"}
    for name in ("recordings", "epochs", "stages", "features", "quality", "predictions", "events"):
        arrow = pq.read_table(out / name)
        duck = duckdb.sql(
            f"select * from read_parquet('{out / name}/**/*.parquet', hive_partitioning = true)"
        ).df()
        frames = [
            arrow.to_pandas(),
            duck,
            dd.read_parquet(out / name).compute(scheduler="sync"),
            sleepbatch.open_table(out, name).compute(scheduler="sync"),
        ]
        assert [set(frame["subject"]) for frame in frames] == [
            {"wide"} if name == "events" else expected
        ] * 4, name
        assert {len(frame) for frame in frames} == {len(arrow)}
        assert all(
            arrow.schema.field(column).type == kind
            for column, (kind, _) in all_tables()[name].columns.items()
        )
    assert set(pd.read_csv(out / "report/nights.csv", dtype=str)["original_subject"]) == {*names, "wide"}


@pytest.mark.slow
def test_only_what_depends_on_a_change_runs_again(own_cohort, run, client, tmp_path, caplog):
    out = tmp_path / "store"
    caplog.set_level(logging.INFO, "sleepbatch")

    def rewritten(change, **settings):
        before = {path: path.stat().st_mtime_ns for path in out.rglob("*.parquet")}
        change()
        caplog.clear()
        run(own_cohort, out, **settings)
        changed = [
            path.relative_to(out).parts
            for path in out.rglob("*.parquet")
            if before.get(path) != path.stat().st_mtime_ns
        ]
        return {
            (parts[0], parts[1].partition("=")[2])
            for parts in changed
            if parts[0] in ("epochs", "features", "predictions")
        }

    night, scoring = own_cohort / "demo02_night1.edf", own_cohort / "demo02_night1.csv"
    run(own_cohort, out)
    assert rewritten(lambda: None) == set()
    assert rewritten(night.touch) == {("epochs", "demo02")}
    everything = {("epochs", "demo02"), ("features", "demo02"), ("predictions", "default")}
    assert rewritten(lambda: scoring.write_text("onset,duration,stage\n0,900,W\n900,900,N2\n")) == everything
    assert "the source files changed" in caplog.text
    write_night(night, np.repeat([0, 2], 40), 5)
    assert sleepbatch.status(out).steps["convert"].stale == {"demo02_night1": "the source files changed"}
    assert rewritten(lambda: None) == everything
    assert rewritten(lambda: None, seed=1) == {("predictions", "default")}
    assert {name for name, _ in rewritten(lambda: None, features="yasa")} == {"features", "predictions"}
    assert rewritten(next(out.glob("features/*demo03/*/*")).unlink) == {("features", "demo03")}
    assert rewritten(lambda: (own_cohort / "subjects.csv").write_text("subject,age\ndemo01,99\n")) == set()
    assert report(out, "nights")["age"][0] == 99
    assert rewritten((own_cohort / "demo04_night1.edf").unlink) == {("predictions", "default")}
    assert not list(out.rglob("*demo04*"))
    assert rewritten(lambda: write_night(own_cohort / "new.edf", np.repeat([0, 2], 40), 6)) == {
        ("epochs", "new"),
        ("features", "new"),
        ("predictions", "default"),
    }
    assert contents(out) == contents(run(own_cohort, tmp_path / "fresh", seed=1, features="yasa").store)
    assert all(not step.stale for step in sleepbatch.status(out).steps.values())


def test_single_steps_give_what_run_gives_and_a_stale_score_is_never_shown(cohort, store, client, tmp_path):
    out = tmp_path / "store"
    sleepbatch.convert(cohort, out, settings=QUICK, client=client)
    for step in (
        sleepbatch.features,
        sleepbatch.rank,
        sleepbatch.train,
        sleepbatch.evaluate,
        sleepbatch.measure,
        sleepbatch.report,
    ):
        step(out, client=client)
    assert contents(out) == contents(store)
    assert json.loads((out / "model/model.json").read_text())["scores"]["kappa"] == pytest.approx(
        report(out, "metrics")["kappa"][0]
    )
    assert sleepbatch.report(out, settings={"seed": 3}).scores == [] and report(out, "metrics").empty


def test_a_refused_setting_is_not_remembered_and_a_role_can_be_left_out(cohort, client, tmp_path):
    out, one = tmp_path / "store", {"include": "demo01"}
    with pytest.raises(sleepbatch.UsageError, match=r"--set channels\.eeg=NAME --set channels\.emg=NAME"):
        sleepbatch.run(cohort, out, settings={"channels.eeg": "Oz", "channels.emg": "Jaw"})
    sleepbatch.convert(cohort, out, settings=one, client=client)
    with pytest.raises(sleepbatch.UsageError, match='matches "Jaw"'):
        sleepbatch.features(out, settings={"channels.emg": "Jaw"})
    sleepbatch.features(out, client=client)
    assert "emg_tone" in table(out, "features")
    sleepbatch.features(out, settings={"channels.emg": []}, client=client)
    assert table(out, "features").filter(like="emg").empty


@pytest.mark.page(drawn=True)
def test_a_new_grouping_that_waits_for_convert_is_named_every_time(cohort, store, tmp_path, caplog):
    caplog.set_level(logging.INFO, "sleepbatch")
    own = shutil.copytree(store, tmp_path / "store")
    sleepbatch.evaluate(own, settings={"subject_pattern": "(demo)", "include": "demo01"})
    sleepbatch.report(own)
    assert caplog.text.count("source.subject_pattern has no effect until") == 2
    assert "source.include has no effect until" in (own / "report/index.html").read_text("utf-8")


def test_a_lights_off_after_the_end_is_named_and_leaves_lights_on_in_place(run, tmp_path):
    write_edf(tmp_path / "in/n.edf", [channel("Flow")], 300, notes=[tal(0, 300, "N2")])
    (tmp_path / "in/subjects.csv").write_text("subject,lights_off,lights_on\nn,11:01,23:04\n")
    store = run(tmp_path / "in", tmp_path / "store").store
    assert report(store, "nights")[["window_start_s", "window_end_s"]].to_numpy().tolist() == [[0, 240]]
    assert "24-hour clock" in report(store, "warnings")["warning"][0]


def test_a_folder_that_is_not_ours_is_left_alone(cohort, store, tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(sleepbatch.UsageError, match=r"holds other files: thesis\.txt"):
        sleepbatch.run(cohort, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]
    write_edf(tmp_path / "other.edf")
    with pytest.raises(sleepbatch.UsageError, match="holds another cohort"):
        sleepbatch.run(tmp_path, store)
    with pytest.raises(sleepbatch.UsageError, match="holds another cohort"):
        sleepbatch.run(cohort / "demo01_night1.edf", store)
    (tmp_path / "sleepbatch.json").write_text('{"format": 99}')
    with pytest.raises(sleepbatch.SleepbatchError, match=r"format version 99.*Upgrade"):
        sleepbatch.run(cohort, tmp_path)
