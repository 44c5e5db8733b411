import json
import logging
import shutil
from datetime import datetime

import edfio
import mne
import numpy as np
import pandas as pd
import pyedflib
import pytest
from builders import channel, cli, report, table, tal, write_edf

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)


@pytest.fixture(scope="module")
def model(cohort, client, tmp_path_factory):
    """The default two-pass learner, trained on three of the four subjects."""
    out = tmp_path_factory.mktemp("trained")
    sleepbatch.convert(
        cohort, out, settings={"include": "demo0[123]", "params.num_iterations": 10}, client=client
    )
    sleepbatch.train(out, client=client)
    assert json.loads((out / "model/model.json").read_text())["stager"]["blocks"][0]["first"]
    return out / "model"


@pytest.fixture(scope="module")
def predicted(cohort, model, client, tmp_path_factory):
    return sleepbatch.predict(cohort, model, tmp_path_factory.mktemp("predicted"), client=client)


@pytest.mark.slow
def test_predictions_are_identical_with_the_labels_hidden_and_in_another_process(
    own_cohort, model, predicted, tmp_path
):
    for path in own_cohort.glob("*.edf"):
        path.write_bytes(path.read_bytes().replace(b"Sleep stage", b"Other notes"))
    done = cli("predict", own_cohort, "--model", model, "--out", tmp_path / "out", "--workers", 1)
    assert done.returncode == 0, done.stderr
    hidden = table(tmp_path / "out", "predictions")
    assert set(hidden["stage"]) == {"UNSCORED"}
    pd.testing.assert_frame_equal(
        hidden.drop(columns="stage"),
        table(predicted.store, "predictions").drop(columns="stage"),
        check_exact=True,
    )
    asleep = (hidden["predicted"] != "W").groupby(hidden["recording"]).sum() / 2
    assert report(tmp_path / "out", "nights")["tst_min"].tolist() == asleep.tolist()


def test_scored_nights_are_scored_and_training_subjects_are_named(cohort, model, predicted, client, tmp_path):
    (row,) = report(predicted.store, "metrics").itertuples()
    assert row.split == "seen_subjects" and "demo01, demo02, demo03" in row.notes
    assert "3 of them also among those tested" in row.method
    shutil.copy(cohort / "demo01_night1.edf", tmp_path / "renamed.edf")
    assert (
        sleepbatch.predict(tmp_path / "renamed.edf", model, tmp_path / "a", client=client).scores[0]["split"]
        == "seen_subjects"
    )
    new = sleepbatch.predict(cohort / "demo04_night1.edf", model, tmp_path / "b", client=client)
    assert new.scores[0]["split"] == "subjects" and new.scores[0]["kappa"] > 0.5
    assert not sleepbatch.predict(cohort / "demo04_night1.edf", model, tmp_path / "b", client=client).did_work


def test_a_model_that_its_store_has_left_behind_says_so(cohort, store, client, tmp_path, caplog):
    caplog.set_level(logging.INFO, "sleepbatch")
    own, night = shutil.copytree(store, tmp_path / "store"), cohort / "demo04_night1.edf"
    sleepbatch.features(own, settings={"classes": "three"})
    assert "The model is out of date" in caplog.text
    with pytest.raises(sleepbatch.UsageError, match="classes is fixed in a model"):
        sleepbatch.predict(night, own / "model", tmp_path / "a", settings={"classes": "two"}, client=client)
    sleepbatch.predict(night, own / "model", tmp_path / "a", client=client)
    assert "older than its store" in caplog.text
    sleepbatch.features(own, settings={"classes": "aasm"})
    caplog.clear()
    sleepbatch.predict(night, own / "model", tmp_path / "a", client=client)
    assert "older than its store" not in caplog.text


def test_a_night_without_a_usual_channel_is_in_doubt(cohort, model, predicted, client, tmp_path):
    night = cohort / "demo01_night1.edf"
    sleepbatch.predict(night, model, tmp_path, settings={"channels.emg": []}, client=client)
    assert "unlike those of training" in report(tmp_path, "nights")["doubts"][0]
    assert "unlike" not in str(report(predicted.store, "nights")["doubts"][0])


def test_the_review_list_holds_the_least_certain_epochs(predicted):
    rows = table(predicted.store, "predictions").query("subject == 'demo04'")
    review = report(predicted.store, "review").query("recording == 'demo04_night1'")
    least = np.sort(rows.filter(like="p_").max(axis=1))[: -(-len(rows) // 10)]
    np.testing.assert_allclose(review["confidence"], least, atol=1e-4)


@pytest.mark.page(drawn=True)
def test_exports_are_read_back_and_strange_or_missing_channels_are_caught(model, client, tmp_path):
    labels = ("C4-A1", "E1-M2", "Chin")
    channels = [channel("EMG chin" if label == "Chin" else label, 200, "mV") for label in labels]
    write_edf(
        tmp_path / "in/n.edf",
        channels,
        280,
        starts=[0.5 + s for s in (*range(140), *range(240, 380))],
        notes=[tal(12.5, 30, "N2")],
        time="22.15.07",
    )
    write_edf(tmp_path / "in/lacking.edf", [channel("E1-M2")])
    result = sleepbatch.predict(tmp_path / "in", model, tmp_path / "out", client=client)
    assert 'no channel matches "EEG C4-M1"' in result.failed["lacking"]
    assert "far from those of training" in (tmp_path / "out/report/index.html").read_text()
    rows, path = table(result.store, "predictions"), tmp_path / "out/hypnograms/n.edf"
    expected = {12 + 30 * row.epoch: f"Sleep stage {row.predicted}" for row in rows.itertuples()}
    with pyedflib.EdfReader(str(path)) as reader:
        assert reader.getStartdatetime().replace(microsecond=0) == datetime(2021, 3, 2, 22, 15, 7)
        assert reader.starttime_subsecond == 5_000_000
        strict = reader.readAnnotations()
    # The scoring's first epoch is 12 s after the first sample, and both readers count from that sample.
    notes = mne.read_annotations(path)
    for annotations in (strict, (notes.onset, notes.duration, notes.description)):
        assert {
            onset + step: text
            for onset, length, text in zip(*annotations, strict=True)
            for step in range(0, int(length), 30)
        } == expected
    exported = pd.read_csv(tmp_path / "out/hypnograms/n.csv")
    assert (
        exported["stage"].tolist() == rows["predicted"].tolist()
        and exported["onset"].tolist() == (12 + 30 * rows["epoch"]).tolist()
    )


def test_a_feature_table_is_predicted_by_a_model_of_feature_tables_alone(store, model, run, client, tmp_path):
    run(store / "features", tmp_path / "trained", classes="three")
    rows = table(store, "features").drop(columns="stage")
    rows[rows.columns[::-1]].to_parquet(tmp_path / "new.parquet")
    sleepbatch.predict(tmp_path / "new.parquet", tmp_path / "trained/model", tmp_path / "out", client=client)
    assert (
        table(tmp_path / "out", "predictions")["predicted"]
        == table(store, "features")["stage"].replace(r"N\d", "NREM", regex=True)
    ).mean() > 0.9
    nights = report(tmp_path / "out", "nights")
    assert nights["n1_min"].isna().all() and nights["rem_min"].notna().all()
    with pytest.raises(sleepbatch.UsageError, match="needs recordings"):
        sleepbatch.predict(tmp_path / "new.parquet", model, tmp_path / "other", client=client)


def test_a_new_night_is_resampled_to_the_rate_of_training(cohort, client, tmp_path):
    own_rate = [{"channels": ["eeg"], "compute": ["hjorth_mobility"]}]
    sleepbatch.convert(
        cohort, tmp_path / "a", settings={"features": own_rate, "model": "tree"}, client=client
    )
    sleepbatch.train(tmp_path / "a", client=client)
    wave = np.round(1000 * np.sin(2 * np.pi * 10 * np.arange(90 * 256) / 256))
    write_edf(tmp_path / "n.edf", [channel(per_record=256, samples=wave)])
    sleepbatch.predict(tmp_path / "n.edf", tmp_path / "a/model", tmp_path / "b", client=client)
    np.testing.assert_allclose(
        table(tmp_path / "b", "features")["eeg_hjorth_mobility"], 2 * np.sin(np.pi / 10), rtol=0.01
    )


def test_a_damaged_model_is_refused_and_windows_line_ends_are_not_damage(
    cohort, model, predicted, client, tmp_path
):
    copy = shutil.copytree(model, tmp_path / "model")
    assert {path.suffix for path in copy.iterdir()} == {".json", ".txt", ".npz"}
    text = next(copy.glob("final*.txt"))
    text.write_bytes(text.read_bytes().replace(b"\n", b"\r\n"))
    assert sleepbatch.predict(cohort, copy, tmp_path / "a", client=client).scores == predicted.scores
    text.write_bytes(text.read_bytes()[:-200])
    with pytest.raises(sleepbatch.SleepbatchError, match="does not match its checksum"):
        sleepbatch.predict(cohort, copy, tmp_path / "b", client=client)


def test_a_model_cannot_name_code_to_run(cohort, model, client, tmp_path):
    copy = shutil.copytree(model, tmp_path / "model")
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    card = json.loads((copy / "model.json").read_text())
    card["job"]["plugins"], card["job"]["features"][0]["compute"] = (
        [str(tmp_path / "planted.py")],
        ["planted:anything"],
    )
    (copy / "model.json").write_text(json.dumps(card))
    with pytest.raises(sleepbatch.UsageError, match=r"needs the plugin planted\.py"):
        sleepbatch.predict(cohort, copy, tmp_path / "out", client=client)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("stage", ["W", "N2"])
def test_a_short_recording_of_one_stage_without_eog_and_emg_is_staged_as_that_stage(
    model, client, tmp_path, stage
):
    from sleepbatch.commands.demo import write_cohort

    write_cohort(tmp_path / "all", subjects=5, nights=1, cycles=1)
    night = edfio.read_edf(tmp_path / "all/demo05_night1.edf")
    bout = max(
        (own for own in night.annotations if own.text.endswith(stage[-1])), key=lambda own: own.duration
    )
    eeg = night.signals[0]
    samples = eeg.get_data_slice(bout.onset, bout.onset + bout.duration)
    signal = edfio.EdfSignal(samples, eeg.sampling_frequency, label=eeg.label, physical_dimension="uV")
    edfio.Edf([signal]).write(tmp_path / "short.edf")
    result = sleepbatch.predict(tmp_path / "short.edf", model, tmp_path / "out", client=client)
    assert (table(result.store, "predictions")["predicted"] == stage).mean() > 0.8
    assert "no channel for the role eog" in " ".join(report(result.store, "warnings")["warning"])
