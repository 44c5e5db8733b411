"""The measure step, on synthetic events of known time, size and phase."""

import shutil

import edfio
import numpy as np
import pandas as pd
import pytest
from builders import channel, read_signals, report, table, write_edf, write_files, write_microvolts
from scipy import signal

import sleepbatch

MINUTES = 20
# Every 12 s there is a slow wave, and every 24 s a spindle. The events fall at every place within an epoch.
WAVES = np.arange(5.3, 60 * MINUTES - 5, 12)
SPINDLE_HZ = (11.8, 14.2)


def eeg_with_events(rate, phase_deg=-60):
    """A slow wave is one period of 0.8 Hz within a fading train, so that the filter leaves its shape."""
    time = np.arange(60 * MINUTES * rate) / rate
    eeg = signal.resample(np.random.default_rng(0).normal(0, 3, 60 * MINUTES * 40), len(time))
    peaks = WAVES[::2] + (phase_deg + 180) / 360 / 0.8
    for trough in WAVES:
        near = np.abs(time - trough) < 4
        offset = time[near] - trough
        eeg[near] -= 60 * np.cos(2 * np.pi * 0.8 * offset) * np.exp(-(((offset - 0.3) / 1.2) ** 4))
    for index, peak in enumerate(peaks):
        near = np.abs(time - peak) < 0.6
        offset = time[near] - peak
        eeg[near] += (
            20 * np.sin(2 * np.pi * SPINDLE_HZ[index % 2] * offset) * np.cos(np.pi * offset / 1.2) ** 2
        )
    return eeg, peaks


@pytest.fixture
def measured(client, tmp_path):
    def call(**settings):
        sleepbatch.convert(tmp_path / "in", tmp_path / "store", settings={"model": "none"}, client=client)
        assert not sleepbatch.measure(tmp_path / "store", settings=settings, client=client).failed
        return table(tmp_path / "store", "detections"), table(tmp_path / "store", "measures")

    return call


def values_of(measures, stage="N2+N3", column="value"):
    return measures[measures["stage"] == stage].set_index("measure")[column]


def warnings_of(store):
    sleepbatch.report(store)
    return " ".join(report(store, "warnings")["warning"])


@pytest.mark.parametrize(("rate", "phase"), [(50, -60), (100, 175), (256, 20)])
def test_events_of_known_time_size_and_phase_are_recovered(measured, tmp_path, rate, phase):
    eeg, peaks = eeg_with_events(rate, phase if phase < 90 else phase - 360)
    write_microvolts(tmp_path / "in/a.edf", {"F4-M1": eeg[::-1], "Cz-M1": eeg}, rate)
    write_files(tmp_path, {"in/a.txt": "N2\n" * 2 * MINUTES})
    # The signal ends at 20 Hz, and its spindles may lie in the troughs. Both look like faults.
    detections, measures = measured(**{"measure.withhold": False})
    spindles, waves = (detections[detections["type"] == kind] for kind in ("spindle", "slow_wave"))
    assert set(detections["channel"]) == {"Cz-M1"}
    np.testing.assert_allclose(spindles["peak_s"], peaks, atol=0.1)
    errors_hz = spindles["frequency_hz"].to_numpy().reshape(-1, 2) - SPINDLE_HZ
    assert np.abs(errors_hz.mean(axis=0)).max() < 0.15 and errors_hz.std(axis=0).max() < 0.1
    np.testing.assert_allclose(waves["peak_s"], WAVES, atol=0.06)

    values = values_of(measures)
    assert values[["spindle_density", "fast_spindle_density", "slow_wave_density"]].tolist() == [2.5, 1.25, 5]
    expected = {
        "slow_spindle_amplitude": 40,
        "fast_spindle_amplitude": 40,
        "slow_wave_trough": -60,
        "slow_wave_peak_to_peak": 120,
        "slow_wave_duration": 1.25,
        "slow_wave_slope": 60 / (1.25 / 4),
        "coupled_pct": 100,
        "coupling_strength": 1,
    }
    np.testing.assert_allclose(values[list(expected)], list(expected.values()), rtol=0.1)
    assert 0.8 < values["spindle_duration"] < 1.2
    assert abs((values["coupling_phase"] - phase + 180) % 360 - 180) < 6
    assert np.isnan(values["beta_power"]) == np.isnan(values["sigma_relative_power"]) == (rate == 50)


def test_only_clean_signal_in_the_window_counts_and_no_event_spans_a_gap(measured, tmp_path):
    eeg, _ = eeg_with_events(100)
    eeg[30_000:36_000] = np.random.default_rng(1).normal(0, 20, 6000)
    eeg[45_000:48_000] = 0
    # The gap of 60 s cuts the slow wave and the spindle at 749.3 s.
    starts = [*range(750), *range(810, 60 * MINUTES + 60)]
    write_microvolts(tmp_path / "in/a.edf", {"C4-M1": eeg}, starts=starts)
    scoring = "onset,duration,event\n0,1140,N2\n1140,120,N3\n120,0,Lights off\n"
    write_files(tmp_path, {"in/a.csv": scoring})
    detections, measures = measured()
    onsets, ends = detections["onset_s"], detections["onset_s"] + detections["duration_s"]
    for start, stop in [(0, 120), (300, 360), (450, 480), (750, 810)]:
        assert not ((ends > start) & (onsets < stop)).any()
    minutes = MINUTES - 2 - 1.5
    of_mask = measures["measure"].str.startswith("eeg_")
    shares = values_of(measures)[["eeg_clean_pct", "eeg_missing_pct", "eeg_bad_signal_pct"]]
    assert shares.tolist() == pytest.approx(np.array([minutes, 1, 1.5]) * 100 / 19)
    measures = measures[~of_mask]
    assert set(values_of(measures, column="minutes").drop("swa_cycle1")) == {minutes}
    assert values_of(measures)["slow_wave_density"] == (detections["type"] == "slow_wave").sum() / minutes
    assert values_of(measures, "N3").isna().all() and set(values_of(measures, "N3", "minutes")) == {2}


def test_blocks_leave_no_seam(measured, tmp_path, monkeypatch):
    write_microvolts(tmp_path / "in/a.edf", {"C4-M1": eeg_with_events(256)[0]}, 256)
    write_files(tmp_path, {"in/a.txt": "N2\n" * 2 * MINUTES})
    whole = measured()
    shutil.rmtree(tmp_path / "store")
    monkeypatch.setattr("sleepbatch.night.signals._BLOCK_EPOCHS", 3)
    for in_blocks, expected in zip(measured(), whole, strict=True):
        pd.testing.assert_frame_equal(in_blocks, expected, rtol=1e-3, atol=1e-3)


def test_a_channel_without_a_unit_or_with_merged_stages_gets_what_it_can(measured, tmp_path):
    samples = (eeg_with_events(100)[0] * 10).round()
    own = {"physical": ("-3000", "3000"), "digital": (-30000, 30000)}
    for name, unit, shift in (("bare", "", 0), ("volts", "V", 1), ("light", "uV", 2)):
        write_edf(
            tmp_path / f"in/{name}.edf", [channel(unit=unit, samples=samples + shift, **own)], 60 * MINUTES
        )
        write_files(tmp_path, {f"in/{name}.txt": ("light\n" if name == "light" else "N2\n") * 2 * MINUTES})
    sleepbatch.convert(tmp_path / "in", tmp_path / "store", settings={"codes": {"light": "N1+N2"}})
    detections, measures = measured()
    for name in ("bare", "volts"):
        rows = measures[(measures["recording"] == name) & measures["value"].notna()]
        assert values_of(rows)["spindle_density"] == 2.5 and not rows["unit"].str.contains("uV").any()
    assert set(detections["type"]) == {"spindle"} and detections["amplitude_uv"].isna().all()
    assert set(measures.query("recording == 'light' and not measure.str.startswith('eeg_')")["stage"]) == {
        "N1+N2"
    }
    warnings = warnings_of(tmp_path / "store")
    assert "has no unit. So it has no slow waves" in warnings and "does not tell N2+N3" in warnings
    _, measures = measured(**{"measure.unit": "uV", "measure.stages": "N1,N2,N3"})
    assert values_of(measures, "N1+N2+N3")["slow_wave_density"].tolist() == [5, 5, 5]


def test_named_channels_and_stages_enter_the_nights_table(measured, tmp_path):
    eeg = eeg_with_events(100)[0]
    write_microvolts(tmp_path / "in/a.edf", {"C3": eeg + 5, "M2": eeg * 0 + 5, "EEG F3-A2": eeg / 4})
    write_microvolts(tmp_path / "in/b.edf", {"EEG F3-A2": eeg})
    write_files(tmp_path, dict.fromkeys(["in/a.txt", "in/b.txt"], "N2\n" * 2 * MINUTES))
    with pytest.raises(sleepbatch.UsageError, match='no recording has the channel "C5-M2"'):
        measured(**{"measure.channels": "C5-M2"})
    measured(**{"measure.channels": "C3-M2,F3-M2", "report.measure_stages": "N2"})
    assert "It has no channel C3-M2 to measure" in warnings_of(tmp_path / "store")
    columns = ["slow_wave_density", "slow_wave_density_f3_m2", "spindle_density_n2_f3_m2"]
    np.testing.assert_array_equal(
        report(tmp_path / "store", "nights")[columns], [[5, 0, 2.5], [np.nan, 5, 2.5]]
    )


@pytest.mark.parametrize(("rate", "unit", "top"), [(1, "%", "127"), (16, "", "1.27"), (0.25, "%", "127")])
def test_oximetry_needs_no_eeg_and_no_stages(run, tmp_path, rate, unit, top):
    time = np.arange(3600 * rate) / rate
    spo2 = np.interp(time % 120, [40, 60, 68, 80], [95, 89, 89, 95]).round()
    spo2[(time >= 600) & (time < 720)], spo2[(time >= 1200) & (time < 1320)] = 0, 127
    for name, shift in (("staged", 0), ("unstaged", 1)):
        oximeter = channel(
            "SaO2",
            int(4 * rate),
            unit,
            ("0", top),
            (0, 4095),
            ((spo2 + shift).clip(0, 127) / 127 * 4095).round(),
        )
        write_edf(tmp_path / f"in/{name}.edf", [oximeter], 900, record_s=4)
    write_files(tmp_path, {"in/staged.txt": "W\n" * 4 + "N2\n" * 116})
    nights = report(run(tmp_path / "in", tmp_path / "store").store, "nights")
    valid = spo2[(time >= 120) & (spo2 > 0) & (spo2 < 127)]
    assert nights[["odi3", "odi4", "spo2_min"]].values.tolist() == [[30, 30, 89], [30, 30, 90]]
    assert nights["t90_pct"].tolist() == [pytest.approx(100 * (valid < 90).mean(), abs=0.5), 0]
    assert nights["spo2_mean"][0] == pytest.approx(valid.mean(), abs=0.02)
    assert nights["hypoxic_burden"][0] == pytest.approx((95 - valid).mean() * 60, 0.02)
    assert nights["oximetry_during"].tolist() == ["sleep", "all"]
    severity = report(tmp_path / "store", "severity").query("statistic == 'odi3'")
    # The night without stages includes wake, so it is not pooled with the other.
    assert severity["subjects"].tolist() == [0, 0, 0, 1]


def modified(store):
    return {
        path.relative_to(store).as_posix(): path.stat().st_mtime_ns for path in store.glob("*/*/*/*.parquet")
    }


def test_a_corrected_hypnogram_measures_that_night_again_and_nothing_else(cohort, store, client, tmp_path):
    for name in ("demo01_night1", "demo02_night1"):
        write_microvolts(tmp_path / f"in/{name}.edf", read_signals(cohort / f"{name}.edf"))
    staged = tmp_path / "staged"
    sleepbatch.predict(tmp_path / "in", store, staged, client=client)
    before, minutes = (
        modified(staged),
        values_of(table(staged, "measures"), column="minutes")["spindle_density"],
    )
    rows = pd.read_csv(staged / "hypnograms/demo01_night1.csv")
    rows.loc[rows.index[rows["stage"] == "N2"][5:11], "stage"] = "W"
    rows.to_csv(staged / "hypnograms/demo01_night1.csv", index=False)
    assert list(sleepbatch.status(staged).steps["measure"].stale) == ["demo01_night1"]
    sleepbatch.report(staged, client=client)
    changed = {path.rpartition("/")[0] for path, time in modified(staged).items() if before[path] != time}
    assert changed == {
        f"{name}/subject=demo01/recording=demo01_night1"
        for name in ("measures", "detections", "curves", "spectra")
    }
    assert (minutes - values_of(table(staged, "measures"), column="minutes")["spindle_density"]).tolist() == [
        3,
        0,
    ]
    assert report(staged, "nights")["spindle_density"].notna().all()


def test_stale_measures_are_left_out_and_switching_the_step_off_removes_them(store, client, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    sleepbatch.report(copy, settings={"measure.spindles.threshold": 3})
    assert report(copy, "nights")["spindle_density"].isna().all()
    assert "Run sleepbatch measure" in (copy / "report/index.html").read_text()
    sleepbatch.measure(copy, settings={"measure.analyses": []}, client=client)
    assert not list(copy.glob("measures/*/*/*")) and "measure" not in sleepbatch.status(copy).steps


def test_detections_are_exported_for_a_viewer_and_never_come_back_as_scored(measured, tmp_path):
    write_microvolts(tmp_path / "in/a.edf", {"C4-M1": eeg_with_events(100)[0]})
    write_files(tmp_path, {"in/a.csv": f"onset,duration,stage\n7,{60 * MINUTES - 30},N2\n"})
    detections, _ = measured(**{"measure.export": True})
    file = tmp_path / "store/annotations/a.edf"
    edf = edfio.read_edf(file)
    assert str(edf.starttime) == "23:00:00" and edf.annotations[0].text == "Detected slow wave C4-M1"
    np.testing.assert_allclose(
        [own[:2] for own in edf.annotations],
        detections.sort_values("onset_s")[["onset_s", "duration_s"]],
        atol=1e-4,
    )
    np.testing.assert_allclose(detections.query("type == 'slow_wave'")["peak_s"], WAVES[1:-2], atol=0.06)
    shutil.copy(file, tmp_path / "in/a_events.edf")
    found = sleepbatch.inspect(tmp_path / "in/a.edf")
    assert found["events"] == {} and "holds events that sleepbatch detected" in str(found["warnings"])

    edf.set_annotations(edf.annotations[1:])
    edf.write(file)
    edited = file.read_bytes()
    measured(**{"measure.spindles.threshold": 3})
    assert file.read_bytes() == edited and "annotations/a.edf was edited" in warnings_of(tmp_path / "store")
