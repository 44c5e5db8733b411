"""BrainVision, EEGLAB and FIF recordings. Other libraries write them, and MNE gives the expected samples."""

import shutil
import sys
import tracemalloc
from datetime import UTC, datetime

import mne
import numpy as np
import pandas as pd
import pybv
import pytest
import tiny
from builders import all_samples, channel, find_cohort, read_night, report, stages_of, write_edf, write_files

import sleepbatch
from sleepbatch.errors import InputError, PassingFailure
from sleepbatch.sources.channels import microvolts_per

pytestmark = [pytest.mark.page(drawn=False), pytest.mark.filterwarnings("ignore:::(mne|pybv|eeglabio)")]
START = datetime(2021, 3, 2, 23, tzinfo=UTC)
STAGES = ["W", "N1", "N2", "N2", "N3", "R"]
SUFFIXES = [".vhdr", ".set", "_raw.fif"]


def raw_of(seconds=180, notes=(), volts=None):
    volts = np.random.default_rng(0).normal(0, 20e-6, (3, 100 * seconds)) if volts is None else volts
    raw = mne.io.RawArray(volts, mne.create_info(["C3", "C4", "Fz"], 100, "eeg"), verbose="error")
    raw.set_meas_date(START)
    if notes:
        raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)), verbose="error")
    return raw


def scored():
    return [(30 * epoch, 30, f"Sleep stage {stage}") for epoch, stage in enumerate(STAGES)]


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".fif":
        raw.save(path, verbose="error")
    else:
        raw.export(path, verbose="error")
    return path


def microvolts(night):
    samples = all_samples(night)
    return np.array(
        [samples[own.label] * own.gain * microvolts_per(own.unit) for own in night.signals.channels]
    )


@pytest.mark.parametrize(
    "name", ["Analyzer_nV_Export.vhdr", "test_NO.vhdr", "test_raw.set", "test_raw_chanloc.set"]
)
def test_real_files_have_the_samples_and_positions_that_mne_reads(data, tmp_path, name):
    path = data / "other-signals" / name
    night, raw = read_night(path, tmp_path), mne.io.read_raw(path, verbose="error")
    assert [own.label for own in night.signals.channels] == raw.ch_names
    # Half a step, or for a large offset half of single precision's step.
    np.testing.assert_allclose(microvolts(night), 1e6 * raw.get_data(), rtol=2**-24, atol=2**-9)
    positions = night.signals.files[0].header.positions
    assert bool(positions) == (name not in ("test_NO.vhdr", "test_raw.set"))
    for label, place in positions.items():
        assert place == pytest.approx(raw.get_montage().get_positions()["ch_pos"][label])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_markers_are_stages_and_events(tmp_path, suffix):
    raw = raw_of(notes=[*scored(), (70, 12, "Obstructive apnea"), (100, 5, "BAD_muscle")])
    night = read_night(save(raw, tmp_path / f"p01{suffix}").parent)
    assert stages_of(night) == "W1223R" and find_cohort(tmp_path).problems() == []
    found = [(event.onset, event.duration, night.event_families[event.type]) for event in night.events]
    assert found == [(70, 12, "obstructive_apnea"), (100, 5, "artifact")]
    assert find_cohort(tmp_path).entries[0].recording == "p01"
    assert night.timeline.clock_s == (None if suffix == ".set" else 23 * 3600)
    np.testing.assert_allclose(microvolts(night), 1e6 * raw.get_data(), atol=2e-4)


def write_integers(folder, name, digital, labels, resolution=0.125, **options):
    pybv.write_brainvision(
        data=(digital + 0.01 * np.sign(digital)) * resolution * 1e-6,
        sfreq=100,
        ch_names=labels,
        fname_base=name,
        folder_out=folder,
        resolution=resolution,
        fmt="binary_int16",
        meas_date=START,
        **options,
    )
    return folder / f"{name}.vhdr"


def test_integers_are_stored_exactly_and_triggers_are_no_stages(tmp_path):
    digital = np.random.default_rng(1).integers(-30_000, 30_000, (2, 6_000))
    triggers = np.array([[sample, 1 + sample % 3] for sample in range(5, 6_000, 97)])
    night = read_night(write_integers(tmp_path, "p", digital, ["C3", "C4"], 0.0488281, events=triggers))
    np.testing.assert_array_equal(list(all_samples(night).values()), digital)
    assert night.signals.channels[0].gain == pytest.approx(0.0488281) and not night.is_scored


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_samples_in_a_wrong_unit_and_one_wild_sample_lose_nothing(tmp_path, size):
    volts = raw_of().get_data() * size
    volts[0, 5], volts[1, 7] = 1e25, np.nan
    night = read_night(save(raw_of(volts=volts), tmp_path / "p_raw.fif"))
    assert {"absurd_samples", "missing_samples"} <= {notice.kind for notice in night.warnings}
    rows = slice(1 if size < 1 else 0, None)
    np.testing.assert_allclose(microvolts(night)[rows, 10:], 1e6 * volts[rows, 10:], atol=2e-3 * size)


def test_a_night_gives_the_same_as_brainvision_and_as_edf(run, tmp_path):
    tiny.write_night(tmp_path / "a", "night", 0)
    edf = read_night(tmp_path / "a")
    labels, digital = map(list, zip(*list(all_samples(edf).items())[:2], strict=True))
    digital = np.array(digital).clip(-2000, 2000)
    notes = [
        {"onset": 3_000 * epoch, "duration": 3_000, "description": stage, "type": "Comment"}
        for epoch, stage in enumerate(tiny.STAGES)
    ]
    write_integers(tmp_path / "brainvision", "night", digital, labels, events=notes)
    channels = [
        channel(label, 100, "uV", ("-4096", "4095.875"), (-32768, 32767), row)
        for label, row in zip(labels, digital, strict=True)
    ]
    write_edf(tmp_path / "edf/night.edf", channels, 30 * len(tiny.STAGES))
    tiny.write_scoring(tmp_path / "edf/night_hypnogram.csv")
    first, second = (
        report(
            run(tmp_path / name, tmp_path / f"{name}-store", **tiny.LOW_LIMITS, model="none").store, "nights"
        )
        for name in ("edf", "brainvision")
    )
    assert first["spindle_density"].notna().all() and first["tst_min"][0] == 16.5
    pd.testing.assert_frame_equal(first.select_dtypes("number"), second.select_dtypes("number"))


def paused(folder, suffix):
    """Two minutes are missing after the first."""
    notes = [*scored(), (70, 12, "Obstructive apnea")]
    path = save(raw_of(notes=notes + [(59.995, 120, "boundary")] * (suffix == ".set")), folder / f"p{suffix}")
    if suffix == ".vhdr":
        with open(path.with_suffix(".vmrk"), "a") as markers:
            markers.write("Mk99=New Segment,,6001,1,0,20210302230300000000\n")
    return path


@pytest.mark.parametrize("suffix", SUFFIXES[:2])
def test_a_boundary_is_a_gap_and_later_markers_follow_their_samples(tmp_path, suffix):
    night = read_night(paused(tmp_path, suffix))
    np.testing.assert_allclose(night.signals.stretches, [[0, 60], [180, 120]], atol=0.011)
    assert stages_of(night) == "W1????223R" and night.events[0].onset == pytest.approx(190, abs=0.011)
    assert night.signals.whole_epochs(0) == [(0, 2), (6, 10)]


@pytest.mark.parametrize(
    ("labels", "expected"), [("W W N2 N2 N2 R", "WW????222R"), ("W W W W W N1 N2 N2 N2 R", "WWWWW1222R")]
)
def test_a_scoring_beside_it_may_count_the_gap_or_not(tmp_path, labels, expected):
    write_files(tmp_path, {"p_hypnogram.txt": labels.replace(" ", "\n")})
    assert stages_of(read_night(paused(tmp_path, ".vhdr"))) == expected


def luna(*rows):
    return "".join(f"{label}\t.\t.\t{start}\t{stop}\t.\n" for label, start, stop in rows)


@pytest.mark.parametrize(
    ("stages", "expected", "arousal_s"),
    [
        ([], "W1????223R", 220),
        ([("W", 0, 90), ("N2", "23:03:30", "23:04:30"), ("R", 150, 180)], "WW????W22R", 220),
        ([("W", 0, "..."), ("N2", "23:03:30", "..."), ("R", 150, "...")], "WW????W22R", 220),
        ([("W", "23:00:00", "23:03:00"), ("N2", "23:03:00", "23:05:00")], "WWWWWW2222", 220),
        ([("W", 0, 210), ("N2", 210, 300)], "WWWWWWW222", 100),
    ],
)
def test_lunas_clock_times_among_seconds_pass_a_pause_once(tmp_path, stages, expected, arousal_s):
    """The signal pauses from 23:01 to 23:03, so its second 100 is at 23:03:40."""
    rows = [("arousal", 100, 105), ("hypopnea", "23:04:10", "23:04:25"), *stages]
    write_files(tmp_path, {"p.annot": luna(*rows)})
    night = read_night(paused(tmp_path, ".vhdr"))
    onsets = {event.type: event.onset for event in night.events}
    assert (onsets["hypopnea"], onsets["arousal"]) == pytest.approx((250, arousal_s), abs=0.011)
    assert stages_of(night) == expected


def test_a_row_of_luna_with_both_forms_of_time_is_refused_after_a_pause(tmp_path):
    write_files(tmp_path, {"p.annot": luna(("arousal", 100, "23:03:45"))})
    with pytest.raises(InputError, match="Give both in one form"):
        read_night(paused(tmp_path, ".vhdr"))


def test_lunas_last_stage_until_the_end_does_not_make_its_seconds_count_a_pause(tmp_path):
    write_files(tmp_path, {"p.annot": luna(("W", 0, "..."), ("N2", 90, "..."))})
    assert stages_of(read_night(paused(tmp_path, ".vhdr"))) == "WW????W222"


def test_lunas_mixed_times_are_refused_beside_stages_that_count_the_pause(tmp_path):
    events = luna(("arousal", 100, 105), ("hypopnea", "23:04:10", "23:04:25"))
    write_files(tmp_path, {"p_events.annot": events, "p_hypnogram.txt": "W\n" * 5 + "N2\n" * 5})
    paused(tmp_path, ".vhdr")
    with pytest.raises(InputError, match=r"p_events.annot mixes clock times with seconds"):
        read_night(tmp_path)


def paused_for_unknown_time(folder, suffix=".vhdr", notes=()):
    """The signal starts at 23:00, and pauses after its first minute. In truth it goes on at 23:03."""
    boundary = [] if suffix == ".vhdr" else [(59.995, 0, "boundary")]
    path = save(raw_of(notes=[*notes, *boundary]), folder / f"p{suffix}")
    if suffix == ".vhdr":
        with open(path.with_suffix(".vmrk"), "a") as markers:
            markers.write("Mk99=New Segment,,6001,1,0\n")
    write_files(folder, {"subjects.csv": "recording,start_time\np,23:00:00\n"})
    return folder


def clocked(*times):
    return "time,duration,stage\n" + "".join(
        f"23:{time},30,{stage}\n" for time, stage in zip(times, STAGES, strict=False)
    )


ON_THE_WALL_CLOCK = clocked("00:00", "00:30", "03:00", "03:30", "04:00", "04:30")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_clocked_stages_after_a_pause_of_unknown_length_are_refused(tmp_path, suffix):
    write_files(tmp_path, {"p_hypnogram.csv": ON_THE_WALL_CLOCK})
    with pytest.raises(InputError, match=r"p_hypnogram.csv has clock .* unknown length at 60 s.* seconds of"):
        read_night(paused_for_unknown_time(tmp_path, suffix))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p_events.csv", "time,duration,event\n23:02:10,12,Obstructive apnea\n"),
        ("p_events.csv", "time,duration,event\n23:00:10,0,Lights off\n23:02:10,0,Lights on\n"),
        ("p.annot", "arousal\t.\t.\t10\t15\t.\narousal\t.\t.\t23:02:10\t23:02:15\t.\n"),
        ("p_hypnogram.csv", "onset,duration,stage\n0,60,W\n60,240,N2\n"),
    ],
)
def test_nothing_else_is_placed_across_such_a_pause(tmp_path, name, text):
    write_files(paused_for_unknown_time(tmp_path, notes=scored()), {name: text})
    with pytest.raises(InputError, match="pause of unknown length at 60 s"):
        read_night(tmp_path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("stage\n" + "\n".join(STAGES), "W1223R"),
        (clocked("00:00", "00:30"), "W1"),
        (clocked("00:00", "00:30", "01:00", "01:30", "02:00", "02:30"), "W1223R"),
    ],
)
def test_stages_that_do_not_depend_on_the_length_of_a_pause_are_used(tmp_path, text, expected):
    write_files(tmp_path, {"p_hypnogram.csv": text})
    assert stages_of(read_night(paused_for_unknown_time(tmp_path))) == expected


@pytest.mark.parametrize("is_added_later", [False, True])
def test_a_tables_lights_after_such_a_pause_are_left_out(run, tmp_path, is_added_later):
    source, store = paused_for_unknown_time(tmp_path / "in", notes=scored()), tmp_path / "store"

    def night_with(column, value):
        table = f"recording,start_time,lights_off,{column}\np,23:00:00,23:00:30,{value}\n"
        write_files(source, {"subjects.csv": table})
        result = run(source, store, model="none")
        assert not result.failed
        return report(store, "nights").iloc[0], {own.kind: own.text for own in result.warnings}

    if is_added_later:
        run(source, store, model="none")
    night, warnings = night_with("lights_on", "23:02:00")
    assert (night["window_start_s"], night["window_end_s"]) == (30, 180)
    assert "lights-on cannot be placed" in night["doubts"]
    assert "lights_on_s" in warnings["lights_after_pause"] and "lights_without_start" not in warnings
    night, warnings = night_with("lights_on_s", 120)
    assert (night["window_start_s"], night["window_end_s"]) == (30, 120)
    assert "placed" not in str(night["doubts"]) and "lights_after_pause" not in warnings


def test_a_further_scorer_across_such_a_pause_costs_only_its_comparison(tmp_path):
    paused_for_unknown_time(tmp_path, notes=[*scored(), (70, 12, "Obstructive apnea")])
    lights = "recording,lights_off,lights_on_s\np,22:59:00,170\n"
    write_files(tmp_path, {"p_watch.csv": ON_THE_WALL_CLOCK, "subjects.csv": lights})
    night = read_night(tmp_path, scorers=["watch"])
    assert stages_of(night) == "W1223R" and night.events[0].onset == pytest.approx(70, abs=0.011)
    (reason,) = [own.text for own in night.warnings if own.kind == "scorer_not_read"]
    assert not night.other_scorers and "p_watch.csv has clock times" in reason


def test_fifs_pauses_and_joints_are_gaps_and_its_times_count_from_its_first_sample(tmp_path):
    raw = raw_of(
        240,
        [
            (30, 30, "N2"),
            (60, 30, "BAD_ACQ_SKIP"),
            (90, 30, "N3"),
            (150, 0, "BAD boundary"),
            (150, 0, "EDGE boundary"),
        ],
    )
    night = read_night(save(raw.crop(30), tmp_path / "p_raw.fif"))
    assert stages_of(night).startswith("2?3") and night.timeline.clock_s == 23 * 3600 + 30
    np.testing.assert_allclose(night.signals.stretches, [[0, 30], [60, 60], [120.01, 90]])
    np.testing.assert_allclose(
        microvolts(night), 1e6 * np.delete(raw.get_data(), np.s_[3_000:6_000], 1), atol=2e-4
    )


def test_a_split_fif_is_one_recording(tmp_path):
    raw = raw_of(2_400)
    raw.save(tmp_path / "p_raw.fif", split_size="2MB", verbose="error")
    (entry,) = find_cohort(tmp_path).entries
    assert len(entry.companions) > 1 and read_night(tmp_path).duration_s == 2_400


def test_renamed_files_are_read_and_a_missing_or_short_one_is_named(tmp_path):
    save(raw_of(notes=scored()), tmp_path / "old.vhdr")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("Nuit é 1"))
    assert stages_of(read_night(tmp_path)) == "W1223R"
    header = tmp_path / "Nuit é 1.vhdr"
    header.write_text(
        header.read_text("utf-8").replace("NumberOfChannels", "DataPoints=30000\nNumberOfChannels"), "utf-8"
    )
    with pytest.raises(InputError, match="18,000 of the 30,000 samples"):
        read_night(tmp_path)
    header.with_suffix(".eeg").unlink()
    with pytest.raises(InputError, match=r"1\.eeg is not there"):
        read_night(tmp_path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_file_and_a_missing_extra_are_named(tmp_path, monkeypatch, suffix):
    write_files(tmp_path, {f"p{suffix}": "not a recording"})
    with pytest.raises(InputError, match=f"p{suffix} .*again"):
        read_night(tmp_path)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(PassingFailure, match=r"pip install mne"):
        read_night(tmp_path)


def test_bids_from_a_bucket_and_edited_markers_are_read_again(client, s3, tmp_path):
    folder, table = s3.root / "amplifiers", "onset\tduration\ttrial_type\n0\t90\tW\n90\t90\tN2\n"
    for number, suffix in enumerate([".vhdr", ".set", ".fif"], 1):
        name = f"sub-0{number}/eeg/sub-0{number}_task-sleep"
        raw = raw_of(notes=scored() if number == 1 else (), volts=raw_of().get_data() * number)
        save(raw.set_montage("standard_1020"), folder / f"{name}_eeg{suffix}")
        write_files(folder, {f"{name}_events.tsv": table} if number > 1 else {})

    def convert():
        s3.refresh()
        result = sleepbatch.convert(
            "s3://amplifiers", tmp_path, settings={"source.endpoint": s3.endpoint}, client=client
        )
        assert not result.failed
        return [sleepbatch.open_night(tmp_path, f"sub-0{number}_task-sleep") for number in (1, 2, 3)]

    nights = convert()
    assert [list(night.hypnogram["stage"]) for night in nights] == [STAGES, *[["W"] * 3 + ["N2"] * 3] * 2]
    assert nights[2].channels["C3"].position[0] < 0 < nights[2].channels["C4"].position[0]
    np.testing.assert_allclose(nights[2].channels["C3"].samples, 3e6 * raw_of().get_data()[0], atol=1e-3)
    (markers,) = folder.rglob("*.vmrk")
    markers.write_text(markers.read_text("utf-8").replace("stage N3", "stage REM"), "utf-8")
    assert convert()[0].hypnogram["stage"][4] == "R"
    shutil.rmtree(folder)


def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepbatch.sources.mne_formats._BLOCK_VALUES", 2**15)
    monkeypatch.setattr("sleepbatch.sources.signals._BLOCK_SAMPLES", 2**17)
    peaks = []
    for seconds in (1_800, 1_800, 14_400):
        path = save(raw_of(seconds), tmp_path / str(len(peaks)) / "p.vhdr")
        tracemalloc.start()
        assert sum(len(rows.samples) for rows in read_night(path).signals.epoch_rows(0)) == 300 * seconds
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
