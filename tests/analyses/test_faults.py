"""Faults of the recorder: each value is right or withheld."""

import edfio
import numpy as np
import pandas as pd
import pytest
from builders import report, table, write_files
from scipy import signal

import sleepbatch
from sleepbatch.analyses.registry import measurements, with_analysis_settings
from sleepbatch.commands.demo import write_cohort
from sleepbatch.job.loading import load_job
from sleepbatch.sleep.recorder import parse_filters

pytestmark = pytest.mark.page(drawn=False)


@pytest.fixture
def nights(run, tmp_path):
    def call(source, **settings):
        call.result = run(source, tmp_path / "store", model="none", **settings)
        assert not call.result.failed
        return report(tmp_path / "store", "nights").set_index("recording")

    return call


@pytest.mark.parametrize(
    ("case", "name", "expected", "flags"),
    [
        ("measures-mains-hum", "night", {"slow_wave_density": 8.6, "eeg_clean_pct": 100}, "none"),
        ("measures-polarity", "upright", {"slow_wave_density": 4}, "none"),
        (
            "measures-polarity",
            "other",
            {"coupling_phase": np.nan, "slow_wave_density": np.nan},
            "reversed_polarity",
        ),
        (
            "measures-reversed",
            "other",
            {"fast_coupling_phase": np.nan, "spindle_density": 4},
            "reversed_polarity",
        ),
        (
            "measures-unstated-high-pass",
            "other",
            {"slow_wave_density": np.nan, "delta_power": np.nan, "spindle_density": 4},
            "high_pass_filter",
        ),
        ("measures-unstated-high-pass", "clean0", {"slow_wave_density": 4}, "none"),
        (
            "measures-header-filter",
            "wide",
            {"slow_wave_density": 4, "eeg_highpass_hz": 0.16, "eeg_lowpass_hz": 35},
            "none",
        ),
        (
            "measures-header-filter",
            "other",
            {"slow_wave_density": np.nan, "delta_power": np.nan, "spindle_density": 4},
            "high_pass_filter",
        ),
        (
            "measures-scored-artifacts",
            "night",
            {"slow_wave_density": 4, "delta_power": 371, "eeg_artifact_pct": 25},
            "none",
        ),
        ("measures-heartbeat", "other", {"beta_power": 1.8, "spindle_density": 4}, "heartbeat"),
        (
            "measures-coarse-steps",
            "other",
            {"beta_power": np.nan, "spindle_density": np.nan, "eeg_step_uv": 30.5},
            "coarse_steps",
        ),
        ("oximetry-settling", "night", {"spo2_min": 96, "t90_min": 0}, None),
        ("oximetry-grid", "night", {"odi4": 30}, "none"),
    ],
)
def test_each_case_gives_its_right_result(cases, nights, case, name, expected, flags):
    night = nights(cases / case).loc[name]
    assert night.reindex(list(expected)).tolist() == pytest.approx(
        list(expected.values()), rel=0.01, nan_ok=True
    )
    assert flags in (None, night["signal_flags"])


@pytest.fixture(scope="module")
def eeg(data):
    return edfio.read_edf(data / "five-stages/segment.edf").signals[0].data


def write_night(data, path, channels, events="", header=""):
    path.parent.mkdir(exist_ok=True)
    signals = [
        edfio.EdfSignal(samples, 100, label=label, physical_dimension="uV", prefiltering=header)
        for label, samples in channels.items()
    ]
    edfio.Edf(signals).write(path.with_suffix(".edf"))
    path.with_name(f"{path.name}_hypnogram.tsv").write_bytes(
        (data / "five-stages/segment_hypnogram.tsv").read_bytes()
    )
    if events:
        path.with_name(f"{path.name}_events.csv").write_text(f"onset,duration,event,channel\n{events}")


@pytest.mark.slow
def test_real_eeg_is_flagged_only_when_it_is_reversed_and_is_flipped_only_on_request(
    data, eeg, nights, tmp_path
):
    for name, samples in {
        "up": eeg,
        "down": -eeg,
        "told": -eeg * 1.0001 + 0.2 * np.sin(np.arange(len(eeg))),
    }.items():
        write_night(data, tmp_path / "in" / name, {"C3-M2": samples})
    rows = [
        f"{name}.edf,{name}_hypnogram.tsv,{told}"
        for name, told in (("up", "no"), ("down", ""), ("told", "C3"))
    ]
    write_files(tmp_path / "in", {"manifest.csv": "\n".join(["signal,scoring,reversed_eeg", *rows])})
    found = nights(tmp_path / "in")
    assert found["signal_flags"].to_dict() == {"up": "none", "down": "reversed_polarity", "told": "none"}
    phases = found["coupling_phase"]
    assert found.loc["down", ["coupling_phase", "slow_wave_density", "slow_wave_trough"]].isna().all()
    assert "slow_wave" not in set(
        table(tmp_path / "store", "detections").query("recording == 'down'")["type"]
    )
    kept = ["spindle_density", "delta_power", "sigma_power"]
    assert found.loc["down", kept].tolist() == pytest.approx(found.loc["up", kept].tolist(), rel=1e-3)
    assert abs(nights(tmp_path / "in", **{"measure.reversed_eeg": False}).loc["down", "coupling_phase"]) > 135
    assert phases["told"] == pytest.approx(phases["up"], abs=3)
    found = nights(tmp_path / "in", **{"measure.reversed_eeg": True})
    assert found["coupling_phase"].tolist() == pytest.approx([phases["up"]] * 3, abs=3)
    np.testing.assert_allclose(
        sleepbatch.open_night(tmp_path / "store", "down").channels["C3-M2"].samples, eeg, atol=0.1
    )


def test_clean_real_eeg_loses_under_a_twentieth(data, nights, run, tmp_path):
    dreams = report(run(data / "dreams/recordings", tmp_path / "dreams", model="none").store, "nights")
    assert min(*dreams["eeg_clean_pct"], *nights(data / "five-stages")["eeg_clean_pct"]) > 95


def test_movements_are_left_out_and_large_k_complexes_are_not(data, eeg, nights, tmp_path):
    random, time = np.random.default_rng(0), np.arange(200) / 100
    moved, with_complexes = eeg.copy(), eeg.copy()
    for start in range(4_000, len(eeg) - 3000, 30_000):
        moved[start : start + 400] += np.hanning(400) * (
            250 * np.sin(np.arange(400) / 20) + random.normal(0, 25, 400)
        )
        with_complexes[start : start + 200] -= (
            220 * np.sin(2 * np.pi * 0.7 * (time - 1) + np.pi) * np.hanning(200) ** 2
        )
    for name, samples in {"clean": eeg, "moved": moved, "complexes": with_complexes}.items():
        write_night(data, tmp_path / "in" / name, {"C3-M2": samples})
    found = nights(tmp_path / "in")
    assert found.loc["moved", "delta_power"] == pytest.approx(found.loc["clean", "delta_power"], rel=0.05)
    assert found.loc["complexes", "eeg_movement_pct"] == found.loc["clean", "eeg_movement_pct"]
    unmasked = nights(tmp_path / "in", **{"measure.mask_movements": False})
    assert unmasked.loc["moved", "delta_power"] > 1.3 * found.loc["clean", "delta_power"]


def test_a_scored_artefact_masks_its_channel_or_all_also_for_a_users_function(data, eeg, nights, tmp_path):
    events = [
        (1205, "Artifact", "", "both"),
        (1265, "Artefakt", "C4", "C4"),
        (1325, "Artifact C3-M2", "", "C3"),
        (1385, "EEG artifact", "", "both"),
        (1445, "SpO2 artifact", "", ""),
        (1505, "Artifact", "O1-M2", ""),
        (1565, "Arousal", "", ""),
    ]
    rows = "".join(f"{onset},4,{name},{channel}\n" for onset, name, channel, _ in events)
    write_night(data, tmp_path / "in/a", {"C3-M2": eeg, "C4-M1": eeg * 0.9}, rows)
    plugin = (
        "import pandas as pd\ndef tick(night):\n    return "
        "pd.DataFrame({'onset_s': [1206, 1266, 1446], 'channel': 'C4-M1'})"
    )
    write_files(tmp_path, {"mine.py": plugin})
    settings = {
        "measure.channels": "C3-M2,C4-M1",
        "measure.mask_movements": False,
        "plugins": str(tmp_path / "mine.py"),
    }
    nights(tmp_path / "in", **settings, **{"measure.analyses": "spectra,mine:tick"})

    def masked(label):
        samples = sleepbatch.open_night(tmp_path / "store", "a").channels[label].clean_samples
        return [onset for onset, *_ in events if np.isnan(samples[100 * onset])]

    for lead, label in (("C3", "C3-M2"), ("C4", "C4-M1")):
        assert masked(label) == [onset for onset, _, _, meant in events if meant in (lead, "both")]
    assert (
        table(tmp_path / "store", "measures")
        .query("measure == 'tick_density' and stage == 'all'")["events"]
        .item()
        == 1
    )
    assert "rows_left_out" not in {warning.kind for warning in nights.result.warnings}
    nights(tmp_path / "in", **{"measure.mask_arousals": True})
    assert 1565 in masked("C3-M2")


def test_a_night_that_rests_on_a_small_or_selected_part_is_flagged(data, eeg, nights, tmp_path):
    stages = pd.read_csv(data / "five-stages/segment_hypnogram.tsv", sep="\t")
    deep = stages[stages.iloc[:, -1].astype(str).str.contains("3")]
    spans = {
        "small": "600,2400,Artifact,\n",
        "selected": "".join(f"{row[0]},{0.7 * row[1]},Artifact,\n" for row in deep.to_numpy()),
    }
    for index, (name, events) in enumerate(spans.items()):
        write_night(data, tmp_path / "in" / name, {"C3-M2": np.roll(eeg, index)}, events)
    found = nights(tmp_path / "in", **{"measure.mask_movements": False})
    assert set(found["signal_flags"]) == {"little_clean_eeg"} and found.loc["selected", "eeg_clean_pct"] > 75
    assert np.isnan(found.loc["selected", "delta_power"]), "It would stand for N2 more than for N3."
    by_stage = table(tmp_path / "store", "measures").query(
        "recording == 'selected' and measure == 'delta_power'"
    )
    assert by_stage.set_index("stage").loc["N2", "value"] > 0
    assert "scored artefacts" in " ".join(warning.text for warning in nights.result.warnings)


@pytest.mark.slow
def test_filters_withhold_what_they_spoil_and_differences_between_groups_are_named(
    data, eeg, nights, tmp_path
):
    narrow = signal.sosfilt(signal.butter(4, 15, fs=100, output="sos"), eeg)
    for index in range(6):
        samples, header = (narrow, "LP:15Hz") if index % 2 else (eeg, "")
        write_night(data, tmp_path / f"in/p{index}", {"C3-M2": np.roll(samples, 7 * index)}, header=header)
    write_night(data, tmp_path / "in/unstated", {"C3-M2": np.roll(narrow, 99)})
    write_files(
        tmp_path / "in",
        {"subjects.csv": "subject,site\n" + "".join(f"p{n},{'ab'[n % 2]}\n" for n in range(6))},
    )
    found = nights(tmp_path / "in", group_by="site")
    assert found.loc["p1", ["aperiodic_slope", "beta_power", "spindle_density"]].isna().all()
    assert found.loc["p1", "delta_power"] == pytest.approx(found.loc["p0", "delta_power"], rel=0.05)
    assert found.loc["unstated", "signal_flags"] == "low_pass_filter"
    assert found.loc["unstated", ["beta_power", "sigma_power", "spindle_density"]].isna().all()
    (warning,) = [warning for warning in nights.result.warnings if warning.kind == "recorders_differ"]
    assert "by site in the low-pass filter (15 Hz in 100% of b and 0% of a)" in warning.text
    assert not {"coupling_strength", "eeg_clean_pct"} & set(
        report(tmp_path / "store", "effects_site")["statistic"]
    )
    assert nights(tmp_path / "in", **{"measure.withhold": False})["beta_power"].notna().all()


def test_phase_consistency_is_the_mean_cosine_of_all_pairs(data, nights, tmp_path):
    found = nights(data / "five-stages")
    phases = np.radians(table(tmp_path / "store", "detections")["phase_deg"].dropna().to_numpy(float))
    pairs = np.cos(phases[:, None] - phases)[np.triu_indices(len(phases), 1)]
    assert found["coupling_ppc"].item() == pytest.approx(pairs.mean(), abs=1e-5)


def test_the_real_oximeter_is_read_in_whole_points(data, nights):
    assert nights(data / "oximetry").loc["ucddb027", "t90_pct"] == pytest.approx(5.9, abs=0.3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("HP:0.5Hz LP:100Hz [enhanced cassette BW]", (0.5, 100)),
        ("HP: DC; LP: 417 Hz", (None, 417)),
        ("HP:0.16s LP:0.07kHz N:50", (0.995, 70)),
        ("LFF=0,3 HFF=35 Notch", (0.3, 35)),
        ("TC 0.3 HP:.1Hz", (0.531, None)),
        ("HP:35Hz LP:0.3Hz", (0.3, 35)),
        ("Highpass 1 Hz, Lowpass off", (1, None)),
        ("HP:0 LP:0", (0, None)),
        ("no filtering", (None, None)),
    ],
)
def test_filters_are_read_as_recorders_write_them(text, expected):
    assert parse_filters(text) == pytest.approx(expected, abs=1e-3)


def high_passed(eeg, hz, order=1):
    return signal.sosfilt(signal.butter(order, hz, "high", fs=100, output="sos"), eeg)


@pytest.mark.parametrize(
    ("hz", "order", "is_kept"),
    [(1.6, 1, False), (1, 1, False), (2, 4, False), (0.3, 1, True), (0.3, 2, True)],
)
def test_a_filter_that_no_header_states(data, eeg, nights, tmp_path, hz, order, is_kept):
    write_night(data, tmp_path / "in/a", {"C3-M2": high_passed(eeg, hz, order)})
    night = nights(tmp_path / "in").iloc[0]
    assert (
        night.reindex(["slow_wave_density", "delta_power", "coupling_phase"]).notna().tolist()
        == [is_kept] * 3
    )
    assert night["spindle_density"] > 0 and (night["signal_flags"] == "none") == is_kept


@pytest.mark.page(drawn=True)
@pytest.mark.slow
def test_a_mild_filter_keeps_its_values_only_among_its_like(data, eeg, nights, tmp_path):
    for index in range(2):
        write_night(
            data,
            tmp_path / f"in/p{index}",
            {"C3-M2": np.roll(high_passed(eeg, 0.5), index)},
            header="HP:0.5Hz",
        )
    shared = nights(tmp_path / "in")
    assert shared["slow_wave_density"].notna().all() and set(shared["signal_flags"]) == {"none"}
    assert "a high-pass filter at 0.5 Hz" in (tmp_path / "store/report/index.html").read_text("utf-8")
    write_night(data, tmp_path / "in/p2", {"C3-M2": eeg})
    write_files(tmp_path / "in", {"subjects.csv": "subject,site\np0,a\np1,a\np2,b\n"})
    mixed = nights(tmp_path / "in")
    assert (
        mixed["delta_power"].notna().tolist() == [False, False, True]
        and mixed["spindle_density"].notna().all()
    )
    assert mixed.loc["p0", "signal_flags"] == "high_pass_filter"
    assert set(
        report(tmp_path / "store", "eeg_curves").query("curve == 'average_slow_wave'")["subjects"]
    ) == {1}
    assert nights(tmp_path / "in", apart="site")["delta_power"][:2].tolist() == shared["delta_power"].tolist()


def test_a_night_of_unclear_polarity_follows_a_reversed_cohort(data, eeg, nights, tmp_path):
    for index in range(3):
        write_night(data, tmp_path / f"in/p{index}", {"C3-M2": -np.roll(eeg, index)})
    # Every other epoch is flipped, so the signs cancel.
    write_night(
        data,
        tmp_path / "in/unclear",
        {"C3-M2": eeg * (-1) ** (np.arange(-1000, len(eeg) - 1000) // 3000 % 2)},
    )
    write_night(data, tmp_path / "in/upright", {"C3-M2": eeg})
    assert nights(tmp_path / "in")["slow_wave_density"].dropna().index.tolist() == ["upright"]


def test_noise_empties_the_bands_that_it_fills(data, eeg, nights, tmp_path):
    noise = np.random.default_rng(0).normal(size=len(eeg))
    for size in (0, 2, 8):
        write_night(data, tmp_path / f"in/noise{size}", {"C3-M2": eeg + size * noise})
    found = nights(tmp_path / "in")[["delta_power", "spindle_density", "sigma_power", "beta_power"]]
    assert found.notna().sum(axis=1).tolist() == [4, 3, 1]
    assert ((found / found.iloc[0] - 1).abs().max() < 0.15).all()


def test_clean_real_eeg_keeps_its_measures(data, nights, run, tmp_path):
    dreams = report(run(data / "dreams/recordings", tmp_path / "dreams", model="none").store, "nights")
    assert dreams[["spindle_density", "fast_spindle_density", "sigma_power"]].notna().all(axis=None)
    kept, everything = (
        nights(data / "five-stages"),
        nights(data / "five-stages", **{"measure.withhold": False}),
    )
    pd.testing.assert_frame_equal(kept, everything)


def test_each_kind_of_spindle_has_its_own_coupling(cases, nights):
    night = nights(cases / "measures-two-kinds-of-spindle").iloc[0]
    assert min(night["fast_coupling_strength"], night["slow_coupling_strength"]) > 0.8
    assert abs(night["fast_coupling_phase"]) < 45 and abs(night["slow_coupling_phase"]) > 135
    assert night["signal_flags"] == "none"


def test_only_the_coupling_of_each_kind_is_tested():
    measures = [
        measure
        for kind in measurements(with_analysis_settings(load_job(None, {}), {}), {}, {})
        for measure in kind.measures()
    ]
    tested = {measure.name for measure in measures if measure.is_tested and "coupl" in measure.name}
    assert tested == {
        f"{kind}_{name}"
        for kind in ("slow", "fast")
        for name in ("coupled_pct", "coupling_phase", "coupling_ppc")
    }


@pytest.mark.slow
def test_the_demo_has_no_fault(run, tmp_path):
    write_cohort(tmp_path / "in")
    assert not run(tmp_path / "in", tmp_path / "store", model="none", features=[]).warnings


@pytest.mark.slow
def test_groups_with_different_leads_are_compared_only_if_that_is_adjusted_for(data, eeg, nights, tmp_path):
    leads = ["C3-M2"] * 5 + ["Fpz-Cz"] * 7 + ["C3-M2"] * 2
    for index, lead in enumerate(leads):
        write_night(
            data,
            tmp_path / f"in/p{index}",
            {lead: np.roll(eeg, 500 * index) * (1.5 if lead == "Fpz-Cz" else 1)},
        )
    table = "".join(f"p{index},{'ab'[index > 6]}\n" for index in range(14))
    write_files(tmp_path / "in", {"subjects.csv": f"subject,group\n{table}"})

    def effect(**settings):
        found = nights(tmp_path / "in", group_by="group", **settings)
        return report(tmp_path / "store", "effects_group").set_index("statistic").loc["sigma_power"], found

    assert "different leads" in effect()[0]["note"]
    row, found = effect(adjust="measured_eeg")
    assert abs(row["estimate"]) < 0.1 * found["sigma_power"].min()
