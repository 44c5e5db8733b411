"""Marks and verdicts, on a real night of which one hour is spoiled."""

import shutil

import numpy as np
import pandas as pd
import pytest
from builders import real_night, report, table, write_microvolts
from scipy import signal

import sleepbatch
from sleepbatch.sleep.stages import from_text
from sleepbatch.sleep.verdicts import BadSignal, Evidence, judge, lost_sleep

RATE, SPOILED = 128, range(360, 480)
SAMPLES = slice(SPOILED.start * 30 * RATE, SPOILED.stop * 30 * RATE)


def faults():
    random, time = np.random.default_rng(0), np.arange(3600 * RATE) / RATE
    noise = random.normal(0, 1, len(time))
    muscle = signal.sosfilt(signal.butter(2, 10, "high", fs=RATE, output="sos"), noise)
    heart = 400 * np.exp(-(((time % 0.9 - 0.3) / 0.012) ** 2)) + 60 * np.exp(
        -(((time % 0.9 - 0.6) / 0.05) ** 2)
    )
    return {
        "flat": np.full(len(time), 7.0),
        "shorted": 0.2 * noise,
        "white": 22 * noise,
        "hum": 300 * np.sin(2 * np.pi * 50 * time) + signal.lfilter([7], [1, -0.95], noise),
        "swapped-emg": 15 * muscle,
        "swapped-ecg": heart + 2 * noise,
        "clipped": 5000 * np.sin(2 * np.pi * 0.3 * time),
    }


@pytest.fixture(scope="module")
def staged(data, client, tmp_path_factory):
    folder, clean = tmp_path_factory.mktemp("trust"), real_night()
    nights = {"clean": clean, "tiny": clean / 60}
    for name, values in faults().items():
        nights[name] = clean.copy()
        nights[name][SAMPLES] = values
    for name, values in nights.items():
        write_microvolts(folder / f"in/{name}.edf", {"EEG C3-A2": values}, RATE)
    assert not sleepbatch.predict(folder / "in", "yasa", folder / "out", client=client).failed
    return folder / "out"


def test_a_spoiled_hour_is_marked_everywhere_and_gets_a_verdict(staged):
    marks = dict.fromkeys(faults(), "noisy") | {"flat": "flat", "shorted": "flat", "clipped": "clipped"}
    predictions, nights = table(staged, "predictions"), report(staged, "nights").set_index("recording")
    clean = pd.read_csv(staged / "hypnograms/clean.csv")
    for name, mark in marks.items():
        hypnogram = pd.read_csv(staged / f"hypnograms/{name}.csv")
        assert (hypnogram["quality"][SPOILED] == mark).all(), name
        assert predictions.query("recording == @name")[mark].to_numpy()[SPOILED].all()
        assert (hypnogram["stage"][SPOILED] == "UNSCORED").all() and hypnogram["confidence"][
            SPOILED
        ].isna().all()
        assert (hypnogram["stage"] == clean["stage"]).drop(SPOILED).mean() > 0.9
        assert nights.loc[name, ["tst_min", "se_pct", "waso_min"]].isna().all()
        assert nights.loc[name, "sol_min"] == pytest.approx(nights.loc["clean", "sol_min"], abs=2)
        assert nights.loc[name, "verdict"] != "ok" and "lost signal" in nights.loc[name, "verdict_reasons"]
        assert nights.loc[name, "usable_pct"] < 86
        found = sleepbatch.inspect(staged.parent / f"in/{name}.edf")["bad_signal_s"]["EEG C3-A2"]
        assert found[mark] == 30 * predictions.query("recording == @name")[mark].sum()

    assert nights.loc["clean", "verdict"] == "ok"
    assert nights.loc["clean", "mean_confidence"] == pytest.approx(clean["confidence"].mean(), abs=1e-3)
    assert "features unlike those of training" in nights.loc["tiny", "verdict_reasons"]
    assert report(staged, "verdicts")["recording"].iloc[-1] == "clean"


@pytest.mark.parametrize("folder", ["five-stages", "dreams/recordings", "ucddb"])
def test_real_sleep_is_not_flagged(data, client, tmp_path, folder):
    sleepbatch.run(data / folder, tmp_path, until="features", settings={"features": "yasa"}, client=client)
    epochs = table(tmp_path, "quality").merge(table(tmp_path, "stages"), on=["recording", "epoch"])
    sleep = epochs[epochs["stage"].isin(["N1", "N2", "N3", "N4", "R"])]
    assert len(sleep) > 100 and (sleep["flat"] | sleep["noisy"]).mean() < 0.005


USUAL = {"tst_min": 400, "n1_pct": 8, "n2_pct": 52, "n3_pct": 18, "rem_pct": 22}


@pytest.mark.parametrize(
    ("statistics", "confidence", "flat_epochs", "trust", "reason"),
    [
        ({}, 0.9, 40, "ok", ""),
        ({}, 0.9, 60, "review", "lost signal: the EEG is flat or missing for 30 min (6%)"),
        ({}, 0.9, 300, "unreliable", "lost signal"),
        ({"rem_pct": 0}, 0.9, 0, "review", "implausible stage shares: REM is 0% of sleep"),
        ({"tst_min": 20}, 0.9, 0, "review", "only 20 min of sleep"),
        ({"n3_pct": 80}, 0.5, 0, "unreliable", "low confidence (0.50)"),
    ],
)
def test_the_rules_of_a_verdict(statistics, confidence, flat_epochs, trust, reason):
    none = np.zeros(1000, bool)
    eeg = BadSignal(np.arange(1000) < flat_epochs, none, none)
    verdict = judge(Evidence(eeg, {}, none, [], confidence, USUAL | statistics))
    assert verdict.trust == trust and reason in "; ".join(verdict.reasons)


@pytest.mark.page(drawn=True)
@pytest.mark.slow
def test_a_night_whose_lead_is_lost_halfway_stays_out_until_it_is_checked(data, client, tmp_path):
    clean = real_night()
    lost = np.where(
        np.arange(len(clean)) < len(clean) / 2, clean, np.random.default_rng(0).normal(0, 20, len(clean))
    )
    for name, values in {"clean": clean, "lost": lost}.items():
        write_microvolts(tmp_path / f"in/{name}.edf", {"EEG C3-A2": values}, RATE)
    store = tmp_path / "out"
    sleepbatch.predict(tmp_path / "in", "yasa", store, client=client)
    nights = report(store, "nights").set_index("recording")
    assert nights["used"].tolist() == [True, False] and "unreliable" in nights.loc["lost", "left_out_because"]
    total = report(store, "characteristics").set_index("characteristic").loc["Total sleep (min)"]
    assert (total["subjects"], total["mean"]) == (1, nights.loc["clean", "tst_min"])

    for name in ("clean", "lost"):
        shutil.copy(store / f"hypnograms/{name}.csv", tmp_path / f"in/{name}_hypnogram.csv")
    again = sleepbatch.run(
        tmp_path / "in", tmp_path / "again", settings={"model": "none"}, client=client
    ).store
    assert report(again, "nights")["tst_min"].notna().tolist() == [True, False]
    assert "2 recordings came from automatic staging" in (tmp_path / "again/report/index.html").read_text(
        "utf-8"
    )

    corrected = pd.read_csv(store / "hypnograms/lost.csv")
    corrected.assign(stage=pd.read_csv(store / "hypnograms/clean.csv")["stage"]).to_csv(
        store / "hypnograms/lost.csv", index=False
    )
    sleepbatch.report(store, client=client)
    nights = report(store, "nights")
    assert nights["used"].all() and nights["tst_min"].nunique(dropna=False) == 1


def test_a_lead_that_is_taken_off_after_waking_costs_nothing():
    awake, asleep = (from_text(f"WW{'2' * 700}{between}{'?' * 200}") for between in ("W" * 10, ""))
    assert (lost_sleep(awake).sum(), lost_sleep(asleep).sum()) == (0, 200)


def test_missing_signal_is_not_usable(data, run, tmp_path):
    write_microvolts(
        tmp_path / "in/a.edf",
        {"C3-M2": real_night()[400 * 3840 :][: 30 * 3840]},
        RATE,
        starts=[*range(450), *range(2550, 3000)],
    )
    (tmp_path / "in/a.txt").write_text("N2\n" * 100)
    night = report(run(tmp_path / "in", tmp_path / "out", model="none").store, "nights").iloc[0]
    assert night["usable_pct"] == pytest.approx(30, abs=1)
