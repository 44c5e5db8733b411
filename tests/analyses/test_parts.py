"""Measures by cycle, half and hour, on nights whose course is known."""

import numpy as np
import pytest
from builders import report, table, write_files, write_microvolts

import sleepbatch
from sleepbatch.sleep.night_stages import NightStages

pytestmark = pytest.mark.page(drawn=False)
STAGES = ["W"] * 10 + (["N2"] * 100 + ["R"] * 20) * 3 + ["W"] * 10
ALL_PARTS = {"measure.parts": "cycles,halves,hours", "model": "none"}


def parts_of(*bouts, kinds):
    labels = np.array([stage for stage, epochs in bouts for _ in range(epochs)])
    return {name: (own.start, own.stop) for name, own in NightStages(0, labels).parts(kinds).items()}


def test_parts_divide_the_time_from_the_first_sleep_to_the_last():
    night = [("W", 20), ("N2", 100), ("R", 20), ("W", 10), ("N3", 90), ("R", 30), ("N2", 10), ("W", 50)]
    assert parts_of(*night, kinds=["cycles"]) == {"cycle1": (20, 140), "cycle2": (140, 270)}
    assert parts_of(*night, kinds=["halves"]) == {"half1": (20, 150), "half2": (150, 280)}
    assert parts_of(*night, kinds=["hours"]) == {"hour1": (20, 140), "hour2": (140, 260), "hour3": (260, 280)}


def test_a_night_without_stages_has_no_cycles_and_one_without_sleep_no_parts():
    assert parts_of(("UNSCORED", 200), kinds=["cycles", "halves"]) == {"half1": (0, 100), "half2": (100, 200)}
    assert parts_of(("W", 200), kinds=["cycles", "halves", "hours"]) == {}


def by_part(store, measure, stage):
    rows = table(store, "measures").dropna(subset="part").query("measure == @measure and stage == @stage")
    return rows.set_index("part")["value"].sort_index().to_dict()


def test_a_power_that_halves_in_each_cycle(run, tmp_path):
    time, cycle = np.arange(len(STAGES) * 3000) / 100, np.repeat((np.arange(len(STAGES)) - 10) // 120, 3000)
    eeg = 60 * 0.5 ** (cycle / 2) * np.sin(2 * np.pi * 2 * time) + np.random.default_rng(0).normal(
        0, 0.5, len(time)
    )
    write_microvolts(tmp_path / "in/a.edf", {"C3-M2": eeg, "SpO2": 96.0 - cycle})
    write_files(tmp_path, {"in/a.txt": "\n".join(STAGES)})
    store = run(tmp_path / "in", tmp_path / "store", **ALL_PARTS, **{"measure.withhold": False}).store
    powers = {f"{word}{number + 1}": 1800 / 2**number for word in ("cycle", "hour") for number in range(3)}
    powers |= {"half1": (100 * 1800 + 60 * 900) / 160, "half2": (40 * 900 + 100 * 450) / 140}
    assert by_part(store, "swa", "N2+N3") == pytest.approx(powers, rel=0.002)
    assert by_part(store, "delta_power", "N2") == by_part(store, "swa", "N2+N3")
    assert [by_part(store, "spo2_mean", "sleep")[f"cycle{number}"] for number in (1, 2, 3)] == [96, 95, 94]
    assert report(store, "nights")["swa_change_per_cycle"][0] == pytest.approx(-3.01, abs=0.01)
    means = report(store, "parts").query("measure == 'swa' and parts == 'cycles'")
    assert means["mean"].tolist() == pytest.approx([1800, 900, 450], rel=0.002)

    with_parts = report(store, "nights")
    run(tmp_path / "in", store, **{"measure.parts": "", "model": "none"})
    assert (
        table(store, "measures")["part"].isna().all() and not (tmp_path / "store/report/parts.csv").exists()
    )
    without = report(store, "nights")
    assert without.equals(with_parts[without.columns])


def test_a_scored_event_counts_in_one_part_and_a_series_is_not_cut(run, tmp_path):
    hour = 300 + 3600
    events = [(400 + 300 * n, 20, "Obstructive apnea") for n in range(5)] + [
        (hour - 10, 20, "Obstructive apnea")
    ]
    events += [(2 * hour - 300 + 20 * n - 50, 2, "Limb movement") for n in range(5)]
    rows = [*((30 * n, 30, stage) for n, stage in enumerate(STAGES)), *events]
    write_files(
        tmp_path,
        {"in/a.csv": "\n".join(["onset,duration,event", *(",".join(map(str, row)) for row in rows)])},
    )
    store = run(tmp_path / "in", tmp_path / "store", **{"measure.parts": "hours"}).store
    assert by_part(store, "ahi", "sleep") == {"hour1": 6, "hour2": 0, "hour3": 0}
    assert by_part(store, "plm_index", "sleep") == {"hour1": 0, "hour2": 3, "hour3": 2}
    assert report(store, "parts").query("measure == 'ahi'")["mean"].tolist() == [6, 0, 0]


PLUGIN = """
import pandas as pd

def bumps(night):
    lengths = [{"part": name, "length_s": end - start} for name, (start, end) in night.parts.items()]
    return pd.DataFrame(lengths), pd.DataFrame({"onset_s": [400, 500, 600, 9000], "duration_s": 1})
"""


def test_a_users_function_gets_the_same_parts(run, tmp_path):
    write_files(tmp_path, {"in/a.txt": "\n".join(STAGES), "mine.py": PLUGIN})
    settings = {
        "plugins": str(tmp_path / "mine.py"),
        "measure.analyses": "mine:bumps",
        "measure.parts": "halves",
    }
    store = run(tmp_path / "in", tmp_path / "store", **settings, **{"source.label_seconds": 30}).store
    assert sleepbatch.open_night(store, "a").parts == {"half1": (300, 5700), "half2": (5700, 11_100)}
    assert by_part(store, "length_s", "all") == {"half1": 5400, "half2": 5400}
    assert by_part(store, "bumps_density", "sleep") == pytest.approx({"half1": 3 / 90, "half2": 1 / 90})
    assert set(report(store, "parts")["measure"]) == {"length_s", "bumps_density"}
