"""predict --model gssc, against GSSC itself."""

import pickle
import shutil
from importlib.util import find_spec

import mne
import numpy as np
import pandas as pd
import pytest
from builders import report, table, write_microvolts

import sleepbatch
from sleepbatch.stagers import gssc

needs_gssc = pytest.mark.skipif(not find_spec("gssc"), reason="the extra gssc is absent; run make gssc")
pytestmark = pytest.mark.filterwarnings("ignore:WARNING. GSSC was trained")
STAGES = np.array(["W", "N1", "N2", "N3", "R"])
ONLY_STAGES = {"measure.analyses": ""}


def by_gssc(path, eeg=None, eog=(), start_s=0):
    from gssc.infer import EEGInfer

    raw = mne.io.read_raw_edf(path, preload=True, verbose="error").crop(start_s)
    with mne.use_log_level("error"):
        # Without one more sample, GSSC drops the last epoch.
        padded = mne.io.RawArray(np.pad(raw.get_data(), [(0, 0), (0, 2)], "edge"), raw.info)
        infer = EEGInfer(*gssc.load_networks(), use_cuda=False, chunk_n=16)
        stages, _ = infer.mne_infer(padded, eeg=eeg or raw.ch_names[:1], eog=list(eog))
    return STAGES[stages]


def predicted(store, recording):
    return table(store, "predictions").query("recording == @recording")["predicted"].to_numpy(str)


@pytest.fixture(scope="module")
def eeg(data):
    return mne.io.read_raw_edf(data / "five-stages/segment.edf", verbose="error").get_data()[0] * 1e6


@needs_gssc
@pytest.mark.slow
def test_real_eeg_gets_the_stages_that_gssc_gives(data, client, tmp_path):
    dreams = sorted((data / "dreams/recordings").glob("*.edf"))
    shutil.copytree(data / "five-stages", tmp_path / "in")
    for file in dreams:
        shutil.copy(file, tmp_path / "in")
    out = tmp_path / "out"
    assert not sleepbatch.predict(tmp_path / "in", "gssc", out, client=client).failed
    # The epochs of its scoring start 10 s into the recording.
    assert (predicted(out, "segment") == by_gssc(data / "five-stages/segment.edf", start_s=10)).mean() >= 0.99
    assert np.concatenate([predicted(out, file.stem) == by_gssc(file) for file in dreams]).mean() >= 0.99
    assert np.allclose(table(out, "predictions").filter(like="p_").sum(axis=1), 1, atol=1e-5)
    assert report(out, "metrics")["kappa"].item() == pytest.approx(0.85, abs=0.02)  # The data's README.
    assert "Hanna J, Flöel A (2023)" in (out / "report/index.html").read_text()

    night = sleepbatch.open_night(out, dreams[0].stem)
    assert list(sleepbatch.load_model("gssc").predict(night)["stage"]) == list(predicted(out, dreams[0].stem))

    file = out / "hypnograms/segment.csv"
    pd.read_csv(file).assign(stage="N2").to_csv(file, index=False)
    sleepbatch.report(out, client=client)
    row = report(out, "nights").set_index("recording").loc["segment"]
    assert (row["stages_from"], row["n2_pct"]) == ("corrected", 100) and row["spindle_density"] > 0


@needs_gssc
@pytest.mark.page(drawn=False)
def test_leads_and_the_eog_vote_as_in_gssc_and_a_flat_channel_has_no_vote(eeg, client, tmp_path):
    first, second, eye = eeg[: 3000 * 150].reshape(3, -1)
    write_microvolts(tmp_path / "in/all.edf", {"C4-M1": first, "C3-M2": second, "E1-M2": eye})
    write_microvolts(tmp_path / "in/flat.edf", {"C4-M1": first * 0, "C3-M2": second, "E1-M2": eye * 0})
    write_microvolts(tmp_path / "in/dead.edf", {"C4-M1": first * 0, "E1-M2": eye})
    settings = ONLY_STAGES | {"predict.leads": "C4-M1,C3-M2"}
    out, file = tmp_path / "out", tmp_path / "in/all.edf"
    sleepbatch.predict(tmp_path / "in", "gssc", out, settings=settings, client=client)
    is_clean = ~table(out, "quality").query("recording == 'all'").groupby("epoch")[
        ["noisy", "clipped"]
    ].any().any(axis=1)
    assert is_clean.sum() > 40
    assert (predicted(out, "all") == by_gssc(file, ["C4-M1", "C3-M2"], ["E1-M2"]))[is_clean].all()
    assert list(predicted(out, "flat")) == list(by_gssc(file, ["C3-M2"]))
    assert set(predicted(out, "dead")) == {"UNSCORED"}
    assert report(out, "verdicts").set_index("recording").loc["dead", "verdict"] == "unreliable"


@needs_gssc
def test_a_gap_or_a_loose_lead_leaves_the_other_stages_as_they_are(eeg):
    model, eeg = sleepbatch.load_model("gssc"), eeg[: 3000 * 100]
    whole = model.predict(eeg, rate=100)["stage"].to_numpy()
    fault = np.random.default_rng(0).normal(0, 1500, 3000 * 20)
    for middle in (fault * np.nan, fault * 0, fault):
        staged = model.predict(np.r_[eeg[:150_000], middle, eeg[150_000:]], rate=100).set_index("epoch")
        assert (staged.loc[[*range(50), *range(70, 120)], "stage"] == whole).mean() >= 0.9
        assert (staged["quality"].loc[50:69] != "ok").all()
    assert gssc.load_networks.cache_info().currsize == 1


@needs_gssc
def test_a_slow_eeg_is_flagged_and_a_useless_one_is_refused(eeg):
    model = sleepbatch.load_model("gssc")
    with pytest.warns(UserWarning, match="sampled more slowly"):
        assert len(model.predict(eeg[:3000:2], rate=50)) == 1
    with pytest.raises(sleepbatch.SleepbatchError, match="only 10 samples a second"):
        model.predict(eeg[:30_000:10], rate=10)


def test_without_the_extra_there_is_one_message(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepbatch.analyses.packages.util.find_spec", lambda _: None)
    with pytest.raises(sleepbatch.UsageError, match=r"package gssc.*sleepbatch\[gssc\].*pip install gssc=="):
        sleepbatch.predict(cohort, "gssc", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_other_pickle_is_loaded(tmp_path, monkeypatch):
    (tmp_path / "nets").mkdir()
    (tmp_path / "nets/sig_net_v1.pt").write_bytes(pickle.dumps("another network"))
    monkeypatch.setattr("sleepbatch.stagers.packages.ModelPackage.installed", lambda _: (tmp_path, "0.0.9"))
    with pytest.raises(sleepbatch.UsageError, match="is not the file that GSSC published"):
        gssc.load_networks.__wrapped__()
