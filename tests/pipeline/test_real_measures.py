"""The measure step on real signals, against experts' marks, YASA, SciPy and plain recounts."""

import re
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import yasa
from builders import read_signals, real_night, report, table, write_microvolts
from scipy import signal

import sleepbatch


@pytest.fixture(scope="module")
def scoring_tool(data):
    return runpy.run_path(data.parent / "tools/score_spindles.py")


def measure(source, store, client, settings=None):
    sleepbatch.convert(source, store, client=client)
    assert not sleepbatch.measure(store, settings=settings, client=client).failed
    return table(store, "detections").rename(columns={"onset_s": "onset", "duration_s": "duration"})


@pytest.mark.parametrize("rate", [None, 50])
def test_spindles_agree_with_the_experts(data, scoring_tool, client, tmp_path, rate):
    source = data / "dreams/recordings"
    if rate:
        for file in source.glob("*.edf"):
            ((label, values),) = read_signals(file).items()
            slower = signal.resample_poly(values, rate, len(values) // 1800)
            write_microvolts(tmp_path / "in" / file.name, {label: slower}, rate)
            shutil.copy(source / f"{file.stem}_hypnogram.tsv", tmp_path / "in")
        source = tmp_path / "in"
    spindles = measure(source, tmp_path / "store", client).query("type == 'spindle'")
    assert scoring_tool["score"](spindles, pd.read_csv(data / "dreams/spindles.tsv", sep="\t"))["f1"] >= 0.67


def test_slow_waves_match_yasas_and_band_powers_scipys(data, scoring_tool, client, tmp_path):
    source = shutil.copytree(data / "five-stages", tmp_path / "in", copy_function=shutil.copyfile)
    source.chmod(0o755)
    write_microvolts(source / "ucd.edf", {"C3-A2": real_night()}, 128)
    codes = np.loadtxt(data / "ucddb/ucddb018_stage.txt", int)
    (source / "ucd.txt").write_text(
        "\n".join(np.array(["W", "R", "N1", "N2", "N3", "N3", "?", "?", "?"])[codes])
    )
    # This compares the arithmetic, so the UCD night's heartbeat and polarity must not empty its values.
    detections = measure(source, tmp_path / "store", client, {"measure.withhold": False})
    sleepbatch.features(tmp_path / "store", client=client)
    for name in ("segment", "ucd"):
        night = sleepbatch.open_night(tmp_path / "store", name)
        (eeg,) = night.channels.values()
        marks = table(tmp_path / "store", "quality").query("recording == @name").merge(night.hypnogram)
        is_clean = ~np.isnan(eeg.clean_samples[((marks["onset_s"] + 15) * eeg.rate).astype(int)])
        is_used = marks["stage"].isin(["N2", "N3", "N4"]).to_numpy() & is_clean
        size = int(30 * eeg.rate)
        epochs = eeg.samples[round(marks["onset_s"][0] * eeg.rate) :][: len(marks) * size].reshape(-1, size)

        theirs = yasa.sw_detect(epochs.ravel(), eeg.rate, hypno=np.repeat(2 * is_used, size)).summary()
        ours = scoring_tool["spans"](detections.query("recording == @name and type == 'slow_wave'"))
        same = scoring_tool["matches"](theirs[["Start", "End"]].to_numpy() + marks["onset_s"][0], ours)
        assert len(theirs) > 50 and 2 * same / (len(theirs) + len(ours)) >= 0.9

        hz, density = signal.welch(epochs[is_used], eeg.rate, nperseg=4 * eeg.rate)
        if name == "ucd":  # At 128 Hz, the third harmonic of the mains lies at 22 Hz.
            is_hum = np.abs(hz - 22) < 1
            density = np.array([np.interp(hz, hz[~is_hum], row[~is_hum]) for row in density])
        rows = table(tmp_path / "store", "measures").query("recording == @name and stage == 'N2+N3'")
        values, total = (
            rows.set_index("measure")["value"],
            density.mean(axis=0)[(hz >= 0.5) & (hz < 30)].sum() / 4,
        )
        for band, (low, high) in {"delta": (0.5, 4), "sigma": (12, 16), "beta": (16, 30)}.items():
            power = density.mean(axis=0)[(hz >= low) & (hz < high)].sum() / 4
            assert values[[f"{band}_power", f"{band}_relative_power"]].tolist() == pytest.approx(
                [power, power / total], 1e-4
            )


def scorers_drops(file, start_clock_s):
    """The start and the end of each scored event with a drop of 4 points or more."""
    pattern = r"^(\d\d):(\d\d):(\d\d) +\S+ +(?:PB|CS|EVENT| )*(\d+) +[\d.]+ +([\d.]+)"
    rows = np.array(re.findall(pattern, file.read_text("latin-1"), re.MULTILINE), float)
    starts = (rows[:, :3] @ [3600, 60, 1] - start_clock_s) % 86400
    return np.column_stack([starts, starts + rows[:, 3]])[rows[:, 4] >= 4]


def test_the_scorers_drops_are_found_and_the_statistics_equal_a_recount(data, run, tmp_path):
    store = run(data / "oximetry", tmp_path, codes="ucd").store
    detections, nights = table(store, "detections"), report(store, "nights").set_index("recording")
    for recording in table(store, "recordings").itertuples():
        name = recording.recording
        drops = scorers_drops(data / f"ucd-events/{name}_respevt.txt", recording.start_clock_s)
        falls = detections.loc[detections["recording"] == name, ["onset_s", "peak_s"]].to_numpy()
        # The fall must overlap the event or the 30 s in which its blood reaches the finger. Each counts once.
        found = 0
        for start, stop in drops:
            if len(near := np.flatnonzero((falls[:, 1] >= start) & (falls[:, 0] <= stop + 30))):
                found, falls = found + 1, np.delete(falls, near[0], axis=0)
        assert len(drops) > 50 and found / len(drops) >= 0.9

        spo2 = read_signals(data / f"oximetry/{name}.rec")["SpO2"]
        is_asleep = np.repeat(np.isin(np.loadtxt(data / f"oximetry/{name}_stage.txt"), [1, 2, 3, 4, 5]), 30)
        asleep = spo2[: len(is_asleep)][is_asleep[: len(spo2)]]
        asleep = asleep[asleep >= 49.5].round()
        assert nights.loc[name, "spo2_mean"] == pytest.approx(asleep.mean(), abs=0.005)
        assert nights.loc[name, "t90_pct"] == pytest.approx(100 * (asleep < 90).mean(), abs=0.05)
