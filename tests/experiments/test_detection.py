"""Learning to find events, and applying the detector. The planted events are the truth."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from builders import channel, read_signals, report, table, write_edf, write_files, write_microvolts
from sklearn.metrics import cohen_kappa_score, roc_auc_score

import sleepbatch
from sleepbatch.commands import demo_breathing as made
from sleepbatch.errors import UsageError
from sleepbatch.job.loading import load_job
from sleepbatch.pipeline.validation import validate

pytestmark = pytest.mark.page(drawn=False)
HOUR = 3600
QUICK = {"folds": 3, "companion": "none", "params.num_iterations": 25, "max_rows": 8000}


def new_night(seed, per_hour=30, seconds=HOUR):
    random = np.random.default_rng(seed)
    events = made.synthetic_events(random, seconds, per_hour)
    return events, made.breathing_signals(random, seconds, events)


@pytest.fixture(scope="module")
def trained(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("apnea")
    made.write_home_tests(folder / "in", scored=6, unscored=1, hours=1.5)
    result = sleepbatch.run(folder / "in", folder / "store", job="apnea", settings=QUICK, client=client)
    return result, folder / "store"


def test_scores_by_epoch_equal_scikit_learns(trained):
    result, store = trained
    scores = report(store, "detection_scores").set_index("experiment")
    assert list(scores["sensors"]) == ["flow thorax abdomen spo2 pulse", "spo2"]
    for name, rows in table(store, "predictions").groupby("experiment"):
        assert scores.loc[name, "auc"] == pytest.approx(
            roc_auc_score(rows["stage"] == "event", rows["p_event"])
        )
        assert scores.loc[name, "kappa"] == pytest.approx(cohen_kappa_score(rows["stage"], rows["predicted"]))
        assert rows.groupby("subject")["fold"].nunique().eq(1).all()
    assert (
        result.scores[0]["f1"] == pytest.approx(scores["f1"]["all-sensors"]) and result.scores[0]["f1"] > 0.95
    )


def test_scores_by_event_and_by_night_follow_from_the_planted_events(trained):
    store = trained[1]
    planted = {path.name[:8]: len(pd.read_csv(path, sep="\t")) for path in store.parent.glob("in/*.tsv")}
    nights = report(store, "detection_nights").query("experiment == 'all-sensors'").set_index("recording")
    assert nights["scored"].to_dict() == planted  # The unscored night is no example of quiet breathing.
    assert nights["scored_index"].to_dict() == pytest.approx(
        {name: own / 1.5 for name, own in planted.items()}
    )
    events = table(store, "tested_events").query("experiment == 'all-sensors'")
    scores = report(store, "detection_scores").iloc[0]
    assert scores["recall"] == pytest.approx(len(events.dropna()) / sum(planted.values()))
    assert scores["precision"] == pytest.approx(len(events.dropna()) / events["detected"].count())
    assert scores["index_bias"] == pytest.approx((nights["detected_index"] - nights["scored_index"]).mean())
    assert report(store, "detection_severity").groupby("experiment")["nights"].sum().tolist() == [6, 6]
    assert report(store, "sensor_ranking")["sensor"][0] == "flow"
    imbalance = report(store, "imbalance")
    assert list(imbalance["quiet"] + imbalance["event"]) == [180] * 6


def test_a_rerun_does_nothing(trained, client):
    assert not sleepbatch.run(trained[1].parent / "in", trained[1], client=client).did_work


@pytest.fixture(scope="module")
def archive(trained, client, tmp_path_factory):
    """Copies of one night, each with another fault, and what the saved detector makes of them."""
    folder, (events, signals) = tmp_path_factory.mktemp("archive"), new_night(1)
    (source := folder / "in").mkdir()
    noise = np.random.default_rng(0).normal(size=len(signals["Thorax"]))

    def flow_lost(first_s, stop_s):
        is_lost = (np.arange(len(noise)) >= 16 * first_s) & (np.arange(len(noise)) < 16 * stop_s)
        return signals | {"Nasal pressure": np.where(is_lost, 0.3 * noise, signals["Nasal pressure"])}

    names = {
        "Nasal pressure": "Flux",
        "Thorax": "Brust",
        "Abdomen": "Bauch",
        "SpO2": "SpO2",
        "Pulse": "Pulse",
    }
    for name, own in {
        "whole": signals,
        "other": {
            names[label]: values * (1 if label in ("SpO2", "Pulse") else -0.3)
            for label, values in signals.items()
        },
        "slipped": flow_lost(1200, 2100),
        "unplugged": flow_lost(0, HOUR),
        "noise": signals | {"Nasal pressure": 50 * noise},
        "oximeter": {"SpO2": signals["SpO2"]},
        "contradicted": new_night(2, per_hour=0.01)[1] | {"SpO2": signals["SpO2"]},
    }.items():
        made.write_breathing(source / f"{name}.edf", own, HOUR)
    model = Path(shutil.copytree(trained[1] / "model", folder / "model"))
    assert not sleepbatch.predict(source, model, folder / "store", client=client).failed
    shutil.rmtree(model)
    return events, folder / "store", report(folder / "store", "nights").set_index("recording")


@pytest.mark.parametrize("name", ["whole", "other", "unplugged", "noise", "oximeter"])
def test_the_saved_detector_counts_with_whichever_sensors_work(archive, name):
    events, _, nights = archive
    assert nights.loc[name, "rei"] == pytest.approx(len(events), abs=2)
    assert nights.loc[name, ["events_from", "events_verdict"]].tolist() == ["model", "ok"]
    assert np.isnan(nights.loc[name, "ahi"])


def test_types_need_the_sensors_that_show_them(archive):
    events, store, nights = archive
    central = sum(name == "Central apnea" for *_, name in events)
    assert nights.loc["whole", "central_apnea_rei"] == pytest.approx(central, abs=1)
    found = table(store, "detections").query("recording == 'oximeter' and type != 'desaturation'")
    assert {*found["type"]} <= {"apnea", "hypopnea", "apnea_or_hypopnea"}
    assert nights.loc["oximeter", ["central_apnea_rei", "obstructive_apnea_rei"]].isna().all()


def test_a_lost_sensor_is_neither_an_apnea_nor_analysed_time(archive):
    events, store, nights = archive
    found = table(store, "detections").query("recording == 'slipped' and type != 'desaturation'")
    assert not found["onset_s"].between(1200, 2100).any()
    assert nights.loc["slipped", "rei_min"] == pytest.approx(45, abs=1)
    outside = sum(not 1200 <= onset + duration / 2 < 2100 for onset, duration, _ in events)
    assert nights.loc["slipped", "rei"] == pytest.approx(outside / 0.75, abs=3)


def test_a_result_that_contradicts_the_desaturations_gives_no_index(archive):
    night = archive[2].loc["contradicted"]
    assert night["events_verdict"] == "unreliable" and night[["rei", "rei_class"]].isna().all()


def test_the_store_outlives_the_model_and_names_none_of_its_people(archive, client):
    store = archive[1]
    assert not sleepbatch.measure(store, client=client).did_work
    (card,) = store.glob("recorded-detectors/*/model.json")
    assert "person" not in card.read_text() and json.loads(card.read_text())["kind"] == "detector"
    page = (store / "report/index.html").read_text()
    assert str(store.parent) not in page and "trained on the events of 6 subjects" in page


def test_one_command_stages_full_studies_and_counts_home_tests(trained, tiny_model, client, tmp_path):
    events, signals = new_night(3, seconds=1800)
    tiny.write_night(tmp_path / "eeg", "full", 5)
    eeg = {
        label: np.resize(own, 1800 * 100) for label, own in read_signals(tmp_path / "eeg/full.edf").items()
    }
    (source := tmp_path / "in").mkdir()
    made.write_breathing(source / "home.edf", signals, 1800)
    made.write_breathing(source / "full.edf", eeg | signals, 1800)
    settings = {"measure.detectors": str(trained[1] / "model"), "channels.eeg.unit": "uV"}
    result = sleepbatch.predict(source, tiny_model, tmp_path / "store", settings=settings, client=client)
    nights = report(tmp_path / "store", "nights").set_index("recording")
    assert not result.failed
    assert nights.loc["home", "rei"] == pytest.approx(2 * len(events), abs=2)
    assert nights.loc["full", "ahi"] > 0 and nights.loc["full", "stages_from"] == "model"
    assert np.isnan([nights.loc["home", "ahi"], nights.loc["full", "rei"]]).all()
    assert not sleepbatch.predict(source, tiny_model, tmp_path / "store", client=client).did_work


def write_bursts(folder, name, seed, label, event, duration_s, hz):
    """Half an hour in which a burst comes about every minute. Those in the first 10 are in wake, unscored."""
    random, time = np.random.default_rng(seed), np.arange(1800 * 100) / 100
    onsets = np.arange(20, 1750, 60) + random.uniform(0, 25, 29).round(1)
    inside = ((time[:, None] >= onsets) & (time[:, None] < onsets + duration_s)).any(axis=1)
    signal = random.uniform(5, 20) * (
        random.normal(size=len(time)) + 4 * inside * np.sin(2 * np.pi * hz * time)
    )
    folder.mkdir(exist_ok=True)
    write_microvolts(folder / f"{name}.edf", {label: signal})
    rows = ["0\t600\tW", "600\t1200\tN2"] + [
        f"{onset}\t{duration_s}\t{event}" for onset in onsets[10:] if event
    ]
    write_files(folder, {f"{name}_events.tsv": "\n".join(["onset\tduration\ttrial_type", *rows])})


@pytest.mark.parametrize(
    ("label", "event", "duration_s", "hz", "settings", "index"),
    [
        ("EEG C4-M1", "Arousal", 6, 9, {"detect": "arousal"}, "arousal_index"),
        ("Leg L", "Limb movement", 1.5, 30, {"detect": "limb_movement"}, "lm_index"),
        (
            "Probe",
            "Jaw click",
            4,
            20,
            {"detect": "Jaw click", "source.event_names": {"Jaw click": "other"}, "channels.jaw": "Probe"},
            None,
        ),
    ],
)
@pytest.mark.slow
def test_other_events_take_only_another_job(client, tmp_path, label, event, duration_s, hz, settings, index):
    for seed, name in enumerate(["anna", "bert", "carl", "dora"]):
        write_bursts(tmp_path / "in", name, seed, label, "" if name == "dora" else event, duration_s, hz)
    store = tmp_path / "store"
    result = sleepbatch.run(tmp_path / "in", store, settings=QUICK | settings, client=client)
    assert report(store, "detection_scores")[["nights", "events"]].values.tolist() == [[3, 57]]
    # Bursts in wake were not marked. For a kind without an index, they count against the detector.
    assert result.scores[0]["f1"] > (0.95 if index else 0.7)
    sleepbatch.run(
        tmp_path / "in", store, settings={"measure.detectors": str(store / "model")}, client=client
    )
    nights = report(store, "nights").set_index("recording")
    if index:
        assert nights[index].tolist() == [57] * 4 and nights["events_from"].tolist() == ["scorer"] * 3 + [
            "model"
        ]
    else:
        assert len(table(store, "detections").query("recording == 'dora' and type == 'jaw_click'")) >= 19


@pytest.mark.slow
def test_apneas_alone_give_no_index_and_a_sweep_gives_a_learning_curve(trained, client, tmp_path):
    source, store = trained[1].parent / "in", tmp_path / "store"
    settings = QUICK | {"detect": "apnea", "sensors": "flow", "sweep.training_subjects": [1, 4]}
    sleepbatch.run(source, store, settings=settings, client=client)
    scores = report(store, "detection_scores")
    assert (
        list(scores["experiment"]) == ["default-1", "default-4"] and scores["severity_accuracy"].isna().all()
    )
    assert scores["auc"].is_unique
    sleepbatch.predict(source / "person07.edf", store, tmp_path / "new", client=client)
    night = report(tmp_path / "new", "nights").iloc[0]
    assert np.isnan(night["rei"]) and "finds only apnea" in night["events_verdict_reasons"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"detect": "apnea,arousal"}, "a job and a store for each"),
        ({"detect": "apnoe"}, "not a family of events"),
        ({"detect": "snore"}, "no sensors are usual"),
        ({"detect": "apnea", "split": "epochs"}, "takes no split"),
        ({"detect": "apnea", "sensors": "nose"}, 'the role "nose"'),
        ({"sensors": "eeg"}, "need detect"),
    ],
)
def test_a_wrong_job_is_explained(settings, words):
    with pytest.raises(UsageError, match=words):
        validate(load_job(None, settings))


def test_a_stager_is_no_detector(trained, tiny_model, client, tmp_path):
    for model, words in (
        (tiny_model, "holds a stager, but a detector"),
        (tmp_path / "none", "holds no model"),
    ):
        with pytest.raises(UsageError, match=words):
            settings = {"measure.detectors": str(model)}
            sleepbatch.run(trained[1].parent / "in", tmp_path / "store", settings=settings, client=client)


@pytest.mark.slow
def test_real_oximetry_beats_the_rough_trial_and_gives_no_index(data, client, tmp_path):
    """The floors are the figures of the trial in the data's README."""
    settings = {"detect": "apnea,hypopnea", "breathing_scored": True}
    sleepbatch.run(data / "apnea-oximetry", tmp_path / "store", settings=settings, client=client)
    scores = report(tmp_path / "store", "detection_scores").iloc[0]
    assert scores["nights"] == 57 and scores["auc"] > 0.927 and scores["kappa"] > 0.61
    assert scores[["f1", "index_bias", "index_icc"]].isna().all()
    (tmp_path / "bare").mkdir()
    shutil.copy(data / "apnea-oximetry/D1.edf", tmp_path / "bare")
    sleepbatch.predict(tmp_path / "bare", tmp_path / "store", tmp_path / "unscored", client=client)
    night = report(tmp_path / "unscored", "nights").iloc[0]
    assert np.isnan(night["rei"]) and "marked epochs" in night["events_verdict_reasons"]


@pytest.mark.slow
def test_real_airflow_beats_the_rough_trial(data, client, tmp_path):
    settings = {"detect": "apnea,hypopnea", "folds": "each"}
    result = sleepbatch.run(data / "airflow", tmp_path, until="evaluate", settings=settings, client=client)
    assert result.scores[0]["f1"] > 0.65


def test_an_ecg_gives_the_heart_rate_and_an_envelope_its_own_size(client, tmp_path):
    """In the event, the heart beats half as fast again, and the envelope is four times as high."""
    seconds, is_event = np.arange(1200), lambda time: (time >= 600) & (time < 630)
    time = np.arange(128 * 1200) / 128
    phase = np.cumsum(np.where(is_event(time), 1.5, 1.0)) / 128
    ecg = 1000 * np.exp(-(((phase % 1 - 0.5) / np.where(is_event(time), 1.5, 1) / 0.012) ** 2))
    chin = np.where(is_event(seconds), 400, 100) + seconds % 2
    channels = [channel("ECG", 128, samples=ecg.round()), channel("Chin", 1, samples=chin)]
    write_edf(tmp_path / "in/anna.edf", channels, 1200)
    write_files(tmp_path / "in", {"anna_events.tsv": "onset\tduration\ttrial_type\n600\t29\tArousal\n"})
    settings = {
        "detect": "arousal",
        "sensors": "heart,emg",
        "channels.heart": {"kind": "ecg", "fallback": True},
    }
    sleepbatch.run(tmp_path / "in", tmp_path / "store", until="features", settings=settings, client=client)
    inside = table(tmp_path / "store", "steps").set_index("time_s").loc[610:620]
    assert inside["heart_level"].median() == pytest.approx(np.log2(1.5), abs=0.03)
    assert inside["emg_level"].median() == pytest.approx(2, abs=0.1)
