"""Our events equal those of a direct call of the package."""

import os
import shutil
import subprocess
import sys
from importlib import metadata, util

import numpy as np
import pytest
from builders import channel, report, table, write_edf, write_files, write_microvolts

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)
needs_package = pytest.mark.skipif(not util.find_spec("psgscoring"), reason="run `make psgscoring` first")
SETTINGS = {"model": "none", "measure.detectors": "psgscoring"}


@pytest.fixture(autouse=True)
def _keep_the_environment(monkeypatch):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("PSGSCORING_PLM_EVENT_LIST_CAP", "0")


def direct_call(path, hypnogram=None, start_s=0):
    import mne
    from psgscoring import run_pneumo_analysis
    from psgscoring.polygraphy import polygraphy_hypnogram_from_raw

    raw = mne.io.read_raw_edf(path, preload=True, verbose="error").crop(start_s)
    return run_pneumo_analysis(raw, hypnogram or polygraphy_hypnogram_from_raw(raw)[0])


def assert_equal_events(store, families, events, start_s=0):
    ours = table(store, "detections")
    ours = ours[ours["type"].str.contains(families)].sort_values(["onset_s", "duration_s"])
    theirs = sorted((start_s + event["onset_s"], event["duration_s"]) for event in events)
    assert len(theirs) > 0
    np.testing.assert_allclose(ours[["onset_s", "duration_s"]], theirs, atol=1e-5)
    return ours


def write_study(folder, minutes=25):
    """An arousal every 100 s, and a leg movement every 6 s, which are more than the package would list."""
    random, time = np.random.default_rng(0), np.arange(60 * minutes * 128) / 128
    is_aroused, is_moving = (time % 100 > 60) & (time % 100 < 68), (time % 6 > 3) & (time % 6 < 4)
    slow = np.convolve(random.normal(size=len(time)), np.hanning(40), "same") * 8
    noise = random.normal(size=(5, len(time)))
    signals = {
        "EEG C4-M1": np.where(is_aroused, 30 * np.sin(20 * np.pi * time) + 20 * noise[0], slow + noise[0]),
        "EOG E1": slow[::-1] + noise[1],
        "Chin": noise[2] * np.where(is_aroused, 30, 3),
        "Leg L": noise[3] * np.where(is_moving, 50, 1),
        "Leg R": noise[4],
    }
    folder.mkdir()
    write_microvolts(folder / "anna.edf", signals, 128)
    write_files(folder, {"anna.txt": "W\n" * 2 + "N2\n" * (2 * minutes - 2)})
    return ["W"] * 2 + ["N2"] * (2 * minutes - 2)


@needs_package
def test_arousals_and_leg_movements_equal_the_packages(client, tmp_path):
    hypnogram, store = write_study(tmp_path / "in"), tmp_path / "store"
    assert not sleepbatch.run(tmp_path / "in", store, settings=SETTINGS, client=client).failed
    result = direct_call(tmp_path / "in/anna.edf", hypnogram)
    arousals = assert_equal_events(store, "arousal", result["arousal"]["events"])
    assert len(assert_equal_events(store, "limb_movement", result["plm"]["events"])) == 240
    night = report(store, "nights").iloc[0]
    assert night["lm_index"] == 600 and night["arousal_index"] == pytest.approx(len(arousals) / 0.4)
    assert night["ahi_status"] == "not_scored" and night["events_verdict"] == "ok"
    assert not sleepbatch.run(tmp_path / "in", store, settings=SETTINGS, client=client).did_work


@needs_package
@pytest.mark.slow
@pytest.mark.parametrize(("name", "has_stages"), [("AP05", True), ("AP02", False)])
def test_breathing_events_equal_the_packages(client, data, tmp_path, name, has_stages):
    folder, store = tmp_path / "in", tmp_path / "store"
    unwanted = shutil.ignore_patterns("Flow*", *([] if has_stages else ["Sleep*"]))
    shutil.copytree(data / "airflow" / name, folder, ignore=unwanted)
    assert not sleepbatch.run(folder, store, settings=SETTINGS, client=client).failed
    night = report(store, "nights").iloc[0]
    opened = sleepbatch.open_night(store, night["recording"])
    stages, start_s = opened.hypnogram["stage"], opened.epochs["onset_s"][0]
    hypnogram = [stage if stage in ("N1", "N2", "N3", "R") else "W" for stage in stages]
    result = direct_call(folder / f"{name}.edf", hypnogram, start_s)["respiratory"]
    assert_equal_events(store, "pnea", result["events"], start_s)
    index = night["ahi" if has_stages else "rei"]
    assert index == pytest.approx(result["summary"]["ahi_incl_uncertain"], rel=0.1)
    assert "psgscoring 0.37.0 with its profile aasm_v3_rec" in (store / "report/index.html").read_text()


@needs_package
def test_an_airflow_in_microvolts_keeps_its_apneas(client, tmp_path):
    """In volts, as MNE reads it, the package finds none of these 40 apneas an hour."""
    time = np.arange(16 * 3600) / 16
    flow = 100 * np.sin(np.pi * time / 2) * np.where(time % 90 < 20, 0.02, 1)
    spo2 = 96 - np.interp(np.arange(3600) % 90, [10, 35, 50], [0, 6, 0]).round()
    signals = [
        channel("Nasal pressure", 16, digital=(-5000, 5000), samples=(10 * flow).round()),
        channel("SpO2", 1, "%", ("0", "100"), (0, 100), spo2),
    ]
    (folder := tmp_path / "in").mkdir()
    write_edf(folder / "anna.edf", signals, 3600)
    write_files(folder, {"anna.txt": "N2\n" * 120})
    assert direct_call(folder / "anna.edf", ["N2"] * 120)["respiratory"]["summary"]["ahi_total"] == 0
    assert not sleepbatch.run(folder, tmp_path / "store", settings=SETTINGS, client=client).failed
    night = report(tmp_path / "store", "nights").iloc[0]
    assert night["ahi"] == pytest.approx(40, abs=1)
    assert night[["ahi_status", "events_verdict", "odi4"]].tolist() == ["detected", "ok", 40]


@needs_package
@pytest.mark.slow
def test_it_leaves_no_file_outside_the_store(tmp_path):
    """ONNX Runtime's telemetry starts by writing an identifier under the home folder."""
    write_study(tmp_path / "in", minutes=10)
    (home := tmp_path / "home").mkdir()
    (caches := tmp_path / "caches").mkdir()
    environment = {name: own for name, own in os.environ.items() if not name.startswith(("ORT_", "XDG_"))}
    environment |= {"HOME": str(home), "MPLCONFIGDIR": str(caches)}
    flags = [text for name, value in SETTINGS.items() for text in ("--set", f"{name}={value}")]
    arguments = [sys.executable, "-m", "sleepbatch", "run", "../in", "--out", "../store", *flags]
    subprocess.run(arguments, cwd=home, env=environment, check=True, capture_output=True)
    assert "arousal" in set(table(tmp_path / "store", "detections")["type"])
    assert [path for path in home.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(("version", "message"), [(None, "it is missing"), ("0.38.0", "psgscoring")])
def test_another_version_is_refused_before_any_work(client, tmp_path, monkeypatch, version, message):
    real = metadata.version

    def pretended(name):
        if name == "psgscoring" and version is None:
            raise metadata.PackageNotFoundError(name)
        return version if name == "psgscoring" else real(name)

    write_study(tmp_path / "in", minutes=2)
    monkeypatch.setattr(metadata, "version", pretended)
    with pytest.raises(sleepbatch.UsageError, match=rf"{message}.*pip install 'psgscoring\[ml\]==0.37.0'"):
        sleepbatch.run(tmp_path / "in", tmp_path / "store", settings=SETTINGS, client=client)
    assert not list(tmp_path.glob("store/epochs/*"))
