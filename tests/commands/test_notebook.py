"""open_night, load_model and the report's tables."""

import sys

import edfio
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest
from builders import channel, report, table, write_edf, write_files

import sleepbatch

NIGHT = "demo01_night1"


def test_channels_have_their_units_and_rates_and_gaps_stay_in_place(client, tmp_path):
    channels = [
        channel("EEG C4-M1", 64, "V", ("-0.001", "0.001"), (-1000, 1000)),
        channel("EOG", 32, "", ("-1", "1"), (-1000, 1000)),
        channel("SpO2", 1, "%", ("0", "100"), (0, 1000)),
    ]
    # The first gap lies inside an epoch, and the second spans several.
    starts = [*range(40), *range(45, 100), *range(200, 265)]
    eeg, eog, spo2 = write_edf(tmp_path / "in/007.edf", channels, 160, starts=starts)
    write_files(tmp_path, {"in/007.csv": "onset,duration,event\n10,60,N2\n70,30,R\n12,15,Hypopnea\n"})
    settings = {"channels.eog.unit": "mV"}
    sleepbatch.run(tmp_path / "in", tmp_path / "store", until="features", settings=settings, client=client)

    night = sleepbatch.open_night(tmp_path / "store", "007")
    assert night.gaps == [(40, 45), (100, 200)]
    expected = {"EEG C4-M1": (64, "uV", eeg), "EOG": (32, "uV", eog), "SpO2": (1, "%", spo2 / 10)}
    for label, (rate, unit, values) in expected.items():
        own = night.channels[label]
        assert (own.rate, own.unit, len(own.samples)) == (rate, unit, 265 * rate)
        seconds = own.samples.reshape(265, rate)
        np.testing.assert_allclose(seconds[starts].ravel(), values, atol=1e-6)
        assert np.isnan(np.delete(seconds, starts, axis=0)).all()
    assert night.hypnogram.values.tolist() == [[0, 10, "N2"], [1, 40, "N2"], [2, 70, "R"]]
    assert night.events.values.tolist() == [[12, 15, "Hypopnea"]]

    raw = night.to_mne()
    assert (raw.get_channel_types(), raw.info["meas_date"].isoformat()[:19]) == (
        ["eeg", "eog", "misc"],
        "2021-03-02T23:00:00",
    )
    np.testing.assert_allclose(raw.get_data()[2, : 40 * 64 : 64], spo2[:40] / 10)
    notes = {(note["onset"], note["duration"], note["description"]) for note in raw.annotations}
    assert {(100, 100, "BAD_ACQ_SKIP"), (10, 60, "Sleep stage N2"), (12, 15, "Hypopnea")} < notes


def test_the_raw_is_the_one_that_mne_reads(store, cohort, monkeypatch):
    night, label = sleepbatch.open_night(store, NIGHT), "EEG C4-M1"
    expected = mne.io.read_raw_edf(cohort / f"{NIGHT}.edf", include=[label], verbose="error")
    np.testing.assert_allclose(night.to_mne([label]).get_data(), expected.get_data(), atol=1e-12)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(sleepbatch.UsageError, match="pip install mne"):
        night.to_mne()
    with pytest.raises(sleepbatch.UsageError, match=NIGHT):
        sleepbatch.open_night(store, "demo1_night1")


@pytest.mark.filterwarnings("ignore:.*the stages may be wrong")
@pytest.mark.parametrize("is_yasa", [False, True])
def test_a_loaded_model_gives_the_stages_of_predict(store, cohort, client, tmp_path, is_yasa):
    place = "yasa" if is_yasa else store / "model"
    sleepbatch.predict(cohort, place, tmp_path, settings={"include": NIGHT}, client=client)
    expected, model = table(tmp_path, "predictions"), sleepbatch.load_model(place)
    night, columns = sleepbatch.open_night(tmp_path, NIGHT), [f"p_{name}" for name in model.classes]
    staged = model.predict(night)
    pd.testing.assert_frame_equal(staged[columns], expected[columns])
    assert staged["stage"].tolist() == expected["predicted"].tolist() == night.hypnogram["stage"].tolist()

    signals = dict(zip(model.roles, edfio.read_edf(cohort / f"{NIGHT}.edf").signals, strict=False))
    arrays = {role: signal.data for role, signal in signals.items()}
    rates = {role: signal.sampling_frequency for role, signal in signals.items()}
    age, sex = report(tmp_path, "nights").loc[0, ["age", "sex"]]
    assert (model.predict(arrays, rates, age=age, sex=sex)["stage"] == staged["stage"]).mean() >= 0.99

    figure = night.plot()
    assert [axes.get_ylabel() for axes in figure.axes][:4] == [
        "Frequency (Hz)",
        "scored",
        "predicted",
        "probability",
    ]
    plt.close(figure)


def test_arrays_that_are_wrong_are_refused_or_warned_of(store):
    model = sleepbatch.load_model("yasa")
    eeg = sleepbatch.open_night(store, NIGHT).channels["EEG C4-M1"].samples.copy()
    for signals, rate, message in [
        (eeg, None, "no valid sampling rate"),
        (np.stack([eeg, eeg]), 100, "has the shape"),
        (eeg[:2000], 100, "no whole epoch"),
        ({"eeg": eeg, "eog": eeg[::2]}, 100, "must cover the same time"),
        ({"eog": eeg}, 100, "no channel is an EEG.*Name the arrays eeg, eog, emg"),
    ]:
        with pytest.raises(sleepbatch.UsageError, match=message):
            model.predict(signals, rate)
    eeg[3100], eeg[9000:12000] = np.nan, 0
    with pytest.warns(UserWarning) as caught:
        staged = model.predict(eeg * 1e-6, 100)
    assert "implausible" in str(caught[0].message)
    assert staged["epoch"][:3].tolist() == [0, 2, 3] and staged.loc[2, ["stage", "quality"]].tolist() == [
        "UNSCORED",
        "flat",
    ]


def test_the_reports_tables_open_with_their_text_as_it_was(run, tmp_path):
    manifest = "recording,subject,scoring,arm\n007,001,a.txt,=1+1\nb,1,b.txt,None of them\n"
    write_files(tmp_path, {"manifest.csv": manifest, "a.txt": "W\nN2\nN2\n", "b.txt": "W\nR\n"})
    store = run(tmp_path / "manifest.csv", tmp_path / "store").store
    nights = sleepbatch.open_table(store, "nights").compute(scheduler="sync").sort_values("tst_min")
    assert nights[["original_subject", "arm", "tst_min"]].values.tolist() == [
        ["1", "None of them", 0.5],
        ["001", "=1+1", 1],
    ]
    assert sleepbatch.open_night(store, "007").hypnogram["stage"].tolist() == ["W", "N2", "N2"]
    with pytest.raises(sleepbatch.UsageError, match=r'no table "night".*nights'):
        sleepbatch.open_table(store, "night")
