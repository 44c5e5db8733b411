"""The features of whole nights, from EDF files to the table."""

import numpy as np
import pandas as pd
import pytest
from builders import channel, report, table, write_edf
from scipy import signal

import sleepbatch


def features_of(source, out, client, **settings):
    sleepbatch.convert(source, out, client=client, settings=settings)
    sleepbatch.features(out, client=client)
    return table(out, "features")


def test_hiding_the_labels_changes_no_feature(own_cohort, store, client, tmp_path):
    for path in own_cohort.glob("*.edf"):
        path.write_bytes(path.read_bytes().replace(b"Sleep stage", b"Other notes"))
    hidden = features_of(own_cohort, tmp_path / "store", client)
    assert set(hidden["stage"]) == {"UNSCORED"}
    pd.testing.assert_frame_equal(
        hidden.drop(columns="stage"), table(store, "features").drop(columns="stage"), check_exact=True
    )


def test_features_are_scipys_across_gaps_flat_and_partial_epochs(client, tmp_path):
    x = np.random.default_rng(0).integers(-200, 200, 195 * 100)
    x[3000:6000] = 17
    starts = [*range(0, 105, 15), *range(150, 240, 15)]
    write_edf(
        tmp_path / "in/n.edf",
        [channel(per_record=1500, samples=x)],
        13,
        15,
        starts,
        patient="4711 F 01-JAN-1950 Jane_Doe",
    )
    rows = features_of(tmp_path / "in", tmp_path / "store", client)
    assert rows["epoch"].tolist() == [0, 1, 2, 5, 6, 7] and rows.filter(like="eeg_").iloc[1].isna().all()
    after_gap = signal.sosfiltfilt(
        signal.butter(4, [0.4, 30], "bandpass", fs=100, output="sos"), x[10_500:] * 1000 / 4095 + 0.122
    )
    np.testing.assert_allclose(rows["eeg_std"][3:], after_gap.reshape(3, -1).std(axis=1, ddof=1), rtol=1e-4)
    assert table(tmp_path / "store", "epochs")["samples"].map(len).tolist() == [
        3000,
        3000,
        3000,
        1500,
        3000,
        3000,
        3000,
    ]
    assert table(tmp_path / "store", "quality")["flat"].tolist() == [False, True, False, False, False, False]
    assert not any(b"Jane" in path.read_bytes() for path in (tmp_path / "store").rglob("*") if path.is_file())


def test_blocks_of_a_long_recording_leave_no_seams(cohort, store, client, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepbatch.night.signals._BLOCK_EPOCHS", 50)
    own, whole = (
        features_of(cohort, tmp_path / "store", client, include="demo01"),
        table(store, "features").query("subject == 'demo01'"),
    )
    pd.testing.assert_frame_equal(own.filter(like="eeg_"), whole.filter(like="eeg_"), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_mixed_cohort_of_layouts_rates_and_units_gives_the_same_features(run, tmp_path):
    def wave(rate, size=1):
        time = np.arange(round(210 * rate)) / rate
        return np.round(size * (8000 * np.sin(2 * np.pi * 10 * time) + 3000 * np.sin(2 * np.pi * 2 * time)))

    def eeg(label, count, rate, unit, limit, size=1):
        return channel(label, count, unit, (f"-{limit}", limit), (-32767, 32767), wave(rate, size))

    write_edf(tmp_path / "clinic/a b.edf", [eeg("EEG C4-A1", 100, 100, "uV", "200")], 210)
    write_edf(tmp_path / "nsrr/b.edf", [eeg("C4:M1", 1000, 1000 / 7, "mV", "0.2")], 30, 7)
    write_edf(
        tmp_path / "bids/c.bdf",
        [eeg("C4", 128, 256, "V", "0.0002", 1.5), eeg("M1", 128, 256, "V", "0.0002", 0.5)],
        420,
        0.5,
        bdf=True,
    )
    write_edf(tmp_path / "wrong/d.edf", [eeg("c4_m1", 200, 200, "V", "200")], 210)
    (tmp_path / "a.txt").write_text("0\n0\n2\n2\n2\n4\n4\n")
    (tmp_path / "b.xml").write_text(
        "<a>" + "".join(f"<SleepStage>{code}</SleepStage>" for code in "0022255") + "</a>"
    )
    (tmp_path / "c.tsv").write_text("onset\tduration\ttrial_type\n0\t60\tW\n60\t90\tN2\n150\t60\tR\n")
    (tmp_path / "list.csv").write_text(
        "subject;signal;scoring;codes;site\nA;clinic\\a b.edf;a.txt;yasa;x\nB;nsrr/b.edf;b.xml;;y\n"
        "C;bids/c.bdf;c.tsv;;y\nD;wrong/d.edf;;;y\nE;gone.edf;;;y\n"
    )
    result = run(tmp_path / "list.csv", tmp_path / "store")
    assert list(result.failed) == ["gone"] and "not there" in result.failed["gone"]
    rows = table(result.store, "features").query("subject != 'D' and 0 < epoch < 6")
    np.testing.assert_allclose(rows["eeg_std"], np.hypot(8000, 3000) / np.sqrt(2) * 200 / 32767, rtol=0.01)
    assert report(result.store, "nights")["rem_min"].tolist()[:3] == [1, 1, 1]
    assert "implausible for V" in report(result.store, "warnings").set_index("recordings")["warning"]["d"]
