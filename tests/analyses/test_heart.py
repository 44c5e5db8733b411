"""Heartbeats against cardiologists' marks, and variability against theory."""

import numpy as np
import pandas as pd
import pytest
from builders import read_signals, report, table, write_microvolts
from scipy import signal

import sleepbatch
from sleepbatch.analyses.heart import HeartAnalysis, HeartRules
from sleepbatch.kernels.ecg import Beats, find_beats
from sleepbatch.kernels.heart_variability import Tachogram
from sleepbatch.sources.channels import Offered

pytestmark = pytest.mark.page(drawn=False)


def f1(found, marks):
    """Beats are over 200 ms apart, so each mark is paired with its nearest detection."""
    pairs = 0
    for name, times in found.items():
        true = marks.loc[marks["recording"] == name, "onset"].to_numpy()
        distances = np.abs(times[:, None] - true)
        pairs += len(set(distances.argmin(axis=0)[distances.min(axis=0) <= 0.15]))
    return 2 * pairs / (len(marks) + sum(map(len, found.values())))


def test_real_beats_and_variability(data, client, tmp_path):
    store, marks = tmp_path / "store", pd.read_csv(data / "ecg/beats.tsv", sep="\t")
    assert not sleepbatch.run(
        data / "ecg/recordings", store, settings={"model": "none"}, client=client
    ).failed
    found = {name: rows["onset_s"].to_numpy() for name, rows in table(store, "beats").groupby("recording")}
    assert f1(found, marks) >= 0.995
    nights = report(store, "nights").set_index("recording")
    experts = pd.Series({"mit100": 27.5, "mit105": 41.5, "mit108": 87.2, "mit116": 18.2, "mit119": 34.4})
    assert ((nights["rmssd"] / experts - 1).abs() <= 0.2).sum() >= 4
    fibrillating = nights.loc[["mit201", "mit203", "mit222"]]
    assert fibrillating["rmssd"].isna().all() and fibrillating["heart_rate"].notna().all()
    assert fibrillating["signal_flags"].str.contains("irregular_rhythm").all()


@pytest.mark.parametrize("rate", [100, 128])
def test_real_beats_inverted_at_a_low_rate(data, rate):
    found = {}
    for path in (data / "ecg/recordings").glob("*.edf"):
        (values,) = read_signals(path).values()
        found[path.stem] = find_beats(-signal.resample_poly(values, rate, 360), rate).times
    assert f1(found, pd.read_csv(data / "ecg/beats.tsv", sep="\t")) >= 0.99


def beat_times(seconds, low_s=0.04, high_s=0.03):
    times = [0.5]
    while times[-1] < seconds - 2:
        phase = 2 * np.pi * times[-1]
        times.append(times[-1] + 0.9 + low_s * np.sin(0.1 * phase) + high_s * np.sin(0.25 * phase))
    return np.array(times)


def ecg_of(times, seconds, rate):
    x, moments = np.random.default_rng(0).normal(0, 10, seconds * rate), np.arange(seconds * rate) / rate
    for time in times:
        near = slice(max(int((time - 0.3) * rate), 0), int((time + 0.5) * rate))
        since = moments[near] - time
        x[near] += 1000 * np.exp(-((since / 0.015) ** 2)) + 200 * np.exp(-(((since - 0.25) / 0.06) ** 2))
    return x + 100 * np.sin(2 * np.pi * 0.2 * moments)


@pytest.mark.parametrize(("rate", "sign"), [(100, 1), (512, -1)])
def test_known_power_is_recovered_despite_faults(client, tmp_path, rate, sign):
    true = beat_times(1800)
    times = np.delete(true, [300, 1300])
    times[[700, 1500]] -= 0.3
    x = sign * ecg_of(times, 1800, rate)
    x[1790 * rate :] = 0
    write_microvolts(tmp_path / "night.edf", {"EKG": x}, rate)
    (tmp_path / "night.csv").write_text("onset,duration,stage\n0,900,N2\n900,900,R\n")
    sleepbatch.run(tmp_path / "night.edf", tmp_path / "store", settings={"model": "none"}, client=client)
    values = table(tmp_path / "store", "measures").pivot_table("value", "stage", "measure")
    intervals = 1000 * np.diff(true)
    expected = {"lf_power": 40**2 / 2, "hf_power": 30**2 / 2, "heart_rate": 60_000 / intervals.mean()}
    expected |= {"sdnn": intervals.std(), "rmssd": np.sqrt(np.mean(np.diff(intervals) ** 2))}
    for stage in ("N2", "R", "sleep"):
        assert values.loc[stage, list(expected)].to_dict() == pytest.approx(expected, rel=0.05), stage
    assert 0.2 < values.loc["sleep", "beats_left_out_pct"] < 1


def test_a_child_s_deep_sinus_arrhythmia_is_no_irregular_rhythm():
    times = beat_times(600, 0.03, 0.15)
    series = Tachogram(Beats(times, np.ones(len(times), bool)), 600)
    assert not series.is_irregular(0)
    assert series.variability(0)["rmssd"] == pytest.approx(1000 * np.diff(times, 2).std(), rel=0.03)


@pytest.mark.parametrize("size", [0, 50], ids=["flat", "noise"])
def test_a_lead_without_a_heartbeat_gives_no_number(client, tmp_path, size):
    write_microvolts(
        tmp_path / "night.edf", {"ECG": np.random.default_rng(0).normal(0, size, 1800 * 200)}, 200
    )
    settings = {"model": "none", "measure.heart.min_minutes": 5}
    (tmp_path / "night.csv").write_text("onset,duration,stage\n0,1800,N2\n")
    assert not sleepbatch.run(
        tmp_path / "night.edf", tmp_path / "store", settings=settings, client=client
    ).failed
    night = report(tmp_path / "store", "nights").iloc[0]
    assert night[["heart_rate", "rmssd"]].isna().all() and "beats_left_out" in night["signal_flags"]


@pytest.mark.parametrize(("size", "spare"), [(0, "ECG2"), (50, "ECG2"), (0, "Pulse")])
def test_another_channel_stands_in_for_a_dead_lead(client, tmp_path, size, spare):
    times = beat_times(900)
    rate = 60 / np.diff(times).mean()
    dead = np.random.default_rng(0).normal(0, size, 900 * 200)
    good = ecg_of(times, 900, 200) if spare == "ECG2" else np.full(900 * 200, rate)
    write_microvolts(tmp_path / "night.edf", {"ECG1": dead, spare: good}, 200)
    (tmp_path / "night.csv").write_text("onset,duration,stage\n0,900,N2\n")
    sleepbatch.run(tmp_path / "night.edf", tmp_path / "store", settings={"model": "none"}, client=client)
    night = report(tmp_path / "store", "nights").iloc[0]
    assert (
        night["heart_rate"] == pytest.approx(rate, rel=0.01) and f"{spare} was used" in night["heart_remarks"]
    )
    assert set(table(tmp_path / "store", "measures")["channel"]) == {spare}


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"Pulse": 1, "ECG Impedance": 200, "EKG2": 200}, "EKG2"),
        ({"ECG": 50, "H.R.": 1}, "H.R."),
        ({"Pulse Waveform": 75, "HRate": 1}, "HRate"),
        ({"Heart Rate": 200, "ECG II": 200}, "ECG II"),
    ],
)
def test_an_ecg_is_chosen_before_a_pulse_channel(rates, expected):
    montage = tuple(Offered(label, rate, "") for label, rate in rates.items())
    assert HeartAnalysis(HeartRules()).choose("night", montage).labels["heart"] == (expected,)


STAGER = """
import numpy as np


def by_pulse(night):
    beats = night.channels["ECG"].beats
    return np.where(np.bincount((beats // 30).astype(int), minlength=len(night.epochs)) > 35, "W", "N2")
"""


@pytest.mark.page(drawn=False)
def test_beats_are_found_before_the_stages_and_a_stager_can_use_them(client, tmp_path):
    true = np.r_[np.arange(0.4, 300, 0.75), np.arange(300.4, 1200, 1.0)]
    eeg = np.convolve(np.random.default_rng(0).normal(0, 80, 1200 * 100), np.hanning(15) / 7, "same")
    write_microvolts(tmp_path / "night.edf", {"C4-M1": eeg, "ECG": ecg_of(true, 1200, 100)}, 100)
    (tmp_path / "mine.py").write_text(STAGER)
    store, settings = tmp_path / "store", {"plugins": str(tmp_path / "mine.py")}
    sleepbatch.predict(tmp_path / "night.edf", "mine:by_pulse", store, settings=settings, client=client)
    hypnogram = pd.read_csv(store / "hypnograms/night.csv")
    assert list(hypnogram["stage"]) == ["W"] * 10 + ["N2"] * 30
    assert table(store, "beats")["onset_s"].to_numpy() == pytest.approx(true, abs=0.02)

    (beats,) = store.glob("beats/*/*/*")
    written = beats.stat().st_mtime_ns
    hypnogram.assign(stage="N2").to_csv(store / "hypnograms/night.csv", index=False)
    sleepbatch.report(store, client=client)
    assert report(store, "nights")["heart_rate"][0] == pytest.approx(len(true) / 20, rel=0.01)
    assert beats.stat().st_mtime_ns == written
