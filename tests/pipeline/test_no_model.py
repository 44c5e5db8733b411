"""`model = none` gives everything but the classifier."""

import logging
import shutil

import pandas as pd
import pytest
from builders import channel, report, table, write_files

import sleepbatch

STAGES = "W\nN2\nR\n"


@pytest.mark.slow
def test_everything_else_is_the_same(cohort, store, run, tmp_path):
    result = run(cohort, tmp_path, model="none")
    assert result.report and not result.scores
    assert not (tmp_path / "model").exists() and not (tmp_path / "predictions").exists()
    assert not (tmp_path / "features").exists()
    for name in ("nights", "spectra"):
        pd.testing.assert_frame_equal(report(tmp_path, name), report(store, name))
    assert not {name: step for name, step in sleepbatch.status(tmp_path).steps.items() if step.stale}
    sleepbatch.rank(tmp_path)
    run(cohort, tmp_path, model="none")
    for name in ("nights", "ranking", "spectra", "imbalance"):
        pd.testing.assert_frame_equal(report(tmp_path, name), report(store, name))
    status = sleepbatch.status(tmp_path)
    assert list(status.steps) == ["convert", "features", "rank", "measure", "report"]
    assert not any(step.stale for step in status.steps.values())
    with pytest.raises(sleepbatch.UsageError, match="model = none"):
        sleepbatch.train(tmp_path)


def test_a_night_without_an_eeg_is_kept(run, tmp_path):
    files = {"a.edf": {}, "a.txt": STAGES, "b.edf": {"channels": [channel("SpO2", 1, "%")]}, "b.txt": STAGES}
    source = write_files(tmp_path / "source", files)
    assert list(run(source, tmp_path / "store").failed) == ["b"]
    assert not run(source, tmp_path / "store", model="none").failed
    assert report(tmp_path / "store", "nights")["tst_min"].tolist() == [1, 1]
    assert set(table(tmp_path / "store", "features")["recording"]) == {"a"}
    assert list(run(source, tmp_path / "store", model="lightgbm").failed) == ["b"]


def test_a_mistyped_channel_is_named(run, tmp_path, caplog):
    source = write_files(tmp_path / "source", {"a.edf": {}, "a.txt": STAGES})
    with caplog.at_level(logging.INFO, "sleepbatch"):
        assert run(source, tmp_path / "store", model="none", **{"channels.eeg": "Fpz"}).report
    assert "No recording has the channel Fpz for the role eeg." in caplog.messages


def test_the_classifier_can_be_switched_off_and_on_without_fitting_again(cohort, store, run, tmp_path):
    own = shutil.copytree(store, tmp_path / "store")
    files = [*(own / "predictions").rglob("*.parquet"), *(own / "model").iterdir()]
    times = [path.stat().st_mtime_ns for path in files]
    assert not run(cohort, own, model="none").scores and report(own, "metrics").empty
    assert run(cohort, own, model="lightgbm").scores
    assert [path.stat().st_mtime_ns for path in files] == times


def test_an_ordinary_cohort_prints_each_warning_once(run, tmp_path, caplog):
    eegs = [channel(label, unit="") for label in ("C3-M2", "Fz", "Cz", "P3")]
    files = {f"site{n}/p1.edf": {"channels": eegs, "records": 600} for n in (1, 2, 3)}
    files |= {name.replace(".edf", ".txt"): "N2\n" * 20 for name in files}
    files["subjects.csv"] = "recording,subject\nsite1_p1,a\nsite2_p1,b\nsite3_p1,c\n"
    settings = {"model": "none", "measure.channels": "C3-M2,Fz,Cz,P3"}
    result = run(write_files(tmp_path / "source", files), tmp_path / "store", **settings)
    assert not {"empty_role", "folders_as_sites"} & {warning.kind for warning in result.warnings}
    (unit,) = [text for text in caplog.messages if "set measure.unit" in text]
    assert unit.count("has no unit") == 1 and all(name in unit for name in ("C3-M2", "Fz", "Cz", "P3"))
    assert report(tmp_path / "store", "nights")["doubts"].isna().all()
    caplog.clear()
    again = sleepbatch.report(tmp_path / "store", settings={"title": "Again"})
    assert caplog.messages == [] and again.warnings == result.warnings


def test_a_short_night_is_flagged_and_a_nap_is_not(run, tmp_path):
    hours = {"a_night1": 7, "b_night1": 7, "c_night1": 1, "d_nap": 1}
    files = {f"{name}.txt": "W\n" + "N2\n" * 120 * length for name, length in hours.items()}
    files["e.csv"] = "time,duration,stage\n14:00:00,3600,N2\n"
    files |= {f"{name}.txt": files["a_night1.txt"] for name in "fg"}
    nights = report(run(write_files(tmp_path / "source", files), tmp_path / "store").store, "nights")
    assert nights.dropna(subset="doubts")["recording"].tolist() == ["c_night1"]
