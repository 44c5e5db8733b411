"""predict --model yasa, against YASA itself."""

import pickle
import shutil
import subprocess
import sys

import mne
import numpy as np
import pytest
import yasa
from builders import read_signals, report, table, write_microvolts

import sleepbatch
from sleepbatch.stagers import yasa as yasa_models

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
CLASSES = {"WAKE": "W", "N1": "N1", "N2": "N2", "N3": "N3", "REM": "R"}


def by_yasa(path, metadata=None, **names):
    raw = mne.io.read_raw_edf(path, include=list(names.values()), preload=True, verbose="error")
    names = {f"{role}_name": name for role, name in (names or {"eeg": raw.ch_names[0]}).items()}
    return yasa.SleepStaging(raw, metadata=metadata, **names).predict().proba.rename(columns=CLASSES)


def assert_same_stages(store, recording, expected):
    ours = table(store, "predictions").query("recording == @recording")
    assert (ours["predicted"].to_numpy() == expected.idxmax(axis=1).to_numpy()).mean() >= 0.99
    assert np.abs(ours[[f"p_{name}" for name in expected]].to_numpy() - expected.to_numpy()).mean() < 0.002


@pytest.mark.slow
def test_real_eeg_gets_the_stages_that_yasa_gives(data, client, tmp_path):
    files = [data / "five-stages/segment.edf", *sorted((data / "dreams/recordings").glob("*.edf"))]
    (tmp_path / "in").mkdir()
    for file in files:
        shutil.copy(file, tmp_path / "in")
    assert not sleepbatch.predict(tmp_path / "in", "yasa", tmp_path / "out", client=client).failed
    for file in files:
        assert_same_stages(tmp_path / "out", file.stem, by_yasa(file))
    assert "Vallat R, Walker MP (2021)" in (tmp_path / "out/report/index.html").read_text()


def test_a_twin_night_gets_the_model_for_three_channels_with_age_and_sex(data, client, tmp_path):
    script = data.parent / "tools/make_twin.py"
    subprocess.run([sys.executable, script, tmp_path / "in", "--only", "ST7011"], check=True)
    sleepbatch.predict(tmp_path / "in", "yasa", tmp_path / "out", client=client)
    night = report(tmp_path / "out", "nights").query("recording == 'ST7011'").iloc[0]
    assert (night["yasa_model"], night["age"], night["sex"]) == ("eeg+eog+emg+demo", 60, "male")
    names = {"eeg": "EEG Fpz-Cz", "eog": "EOG horizontal", "emg": "EMG submental"}
    expected = by_yasa(next(tmp_path.rglob("ST7011*PSG.edf")), {"age": 60, "male": True}, **names)
    assert_same_stages(tmp_path / "out", "ST7011", expected)


def test_leads_are_averaged_and_a_flat_one_is_left_out(data, client, tmp_path):
    first = mne.io.read_raw_edf(data / "five-stages/segment.edf", verbose="error").get_data()[0] * 1e6
    second = np.roll(first, 3000 * 40)
    write_microvolts(tmp_path / "in/both.edf", {"C4-M1": first, "C3-M2": second})
    write_microvolts(tmp_path / "in/flat.edf", {"C4-M1": first * 0, "C3-M2": second})
    write_microvolts(tmp_path / "in/one.edf", {"C3-M2": second})
    settings = {"predict.leads": "C4-M1,C3-M2"}
    sleepbatch.predict(tmp_path / "in", "yasa", tmp_path / "out", settings=settings, client=client)
    c4, c3 = (by_yasa(tmp_path / "in/both.edf", eeg=name) for name in ("C4-M1", "C3-M2"))
    assert_same_stages(tmp_path / "out", "both", (c4 + c3) / 2)
    assert_same_stages(tmp_path / "out", "flat", c3)
    assert_same_stages(tmp_path / "out", "one", c3)


@pytest.mark.parametrize(
    ("patched", "value", "message"),
    [
        ("util.find_spec", None, r"needs the package yasa.*sleepbatch\[yasa\].*pip install yasa==0.8.1"),
        ("metadata.version", "9.0", "yasa 9.0 is installed, but sleepbatch knows only"),
    ],
)
def test_a_missing_or_unknown_yasa_is_refused_at_once(cohort, tmp_path, monkeypatch, patched, value, message):
    monkeypatch.setattr(f"sleepbatch.analyses.packages.{patched}", lambda _: value)
    with pytest.raises(sleepbatch.UsageError, match=message):
        sleepbatch.predict(cohort, "yasa", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_other_pickle_is_loaded(tmp_path, monkeypatch):
    (tmp_path / "classifiers").mkdir()
    (tmp_path / "classifiers/clf_eeg_lgb_0.5.0.joblib").write_bytes(pickle.dumps("another model"))
    monkeypatch.setattr("sleepbatch.stagers.packages.ModelPackage.installed", lambda _: (tmp_path, "0.8.1"))
    for load in (lambda: sleepbatch.load_model("yasa"), lambda: yasa_models.load_booster.__wrapped__("eeg")):
        with pytest.raises(sleepbatch.UsageError, match="is not the file that YASA published"):
            load()


@pytest.mark.slow
def test_run_on_unscored_nights_names_the_next_step(cohort, run, tmp_path, caplog):
    write_microvolts(tmp_path / "my nights/a.edf", read_signals(cohort / "demo01_night1.edf"))
    with caplog.at_level("INFO", "sleepbatch"):
        run(tmp_path / "my nights", tmp_path / "store")
    assert f"sleepbatch predict '{tmp_path}/my nights' --model yasa --out staged" in caplog.text
    assert "--model yasa" in (tmp_path / "store/report/index.html").read_text()
