"""A night without stages gets an REI over its valid recording, and a detector's night gets a verdict."""

import shutil

import numpy as np
import pytest
from builders import channel, report, table, write_edf, write_files

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)

RATE, SECONDS = 8, 7200
ONSETS = np.arange(100, SECONDS - 100, 120)
"""59 events in two hours."""
PLUGIN = """
import pandas as pd


def apneas(night, onsets=()):
    return pd.DataFrame({"onset_s": onsets, "duration_s": 20, "type": "apnea"})


def copied(night):
    events = night.events[night.events["type"].str.contains("pn|HYP", case=False)]
    return events.assign(type="apnea")
"""


def write_night(folder, name, onsets=ONSETS, *, rows=None, no_flow=(0, 0), no_spo2=(0, 0)):
    """The SpO2 falls after each event, by 5 points and by 3 in turn."""
    time, spo2 = np.arange(RATE * SECONDS) / RATE, np.full(SECONDS, 96.0)
    flow = 1000 * np.sin(2 * np.pi * time / 4)
    for number, onset in enumerate(onsets):
        flow[RATE * onset : RATE * (onset + 20)] *= 0.02
        spo2[onset + 10 : onset + 51] -= (3 if number % 2 else 5) * (1 - abs(np.linspace(-1, 1, 41)))
    flow[RATE * no_flow[0] : RATE * no_flow[1]] *= 0.005
    spo2[slice(*no_spo2)] = 0
    exact = {"physical": ("-30000", "30000"), "digital": (-30000, 30000)}
    signals = [
        channel("Flow", RATE, samples=flow.round(), **exact),
        channel("SpO2", 1, unit="%", samples=spo2.round(), **exact),
    ]
    folder.mkdir(exist_ok=True)
    write_edf(folder / f"{name}.edf", signals, SECONDS)
    if rows is not None:
        write_files(folder, {f"{name}.csv": f"onset,duration,event\n{rows}"})


def scored(onsets, name="Hypopnea", duration=20):
    return "".join(f"{onset},{duration},{name}\n" for onset in onsets)


@pytest.fixture
def run(client, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)

    def call(source=tmp_path / "in", **settings):
        settings |= {"model": "none", "plugins": str(tmp_path / "mine.py")}
        result = sleepbatch.run(source, tmp_path / "store", settings=settings, client=client)
        assert not result.failed
        return report(tmp_path / "store", "nights").set_index("recording")

    return call


def means(tmp_path):
    rows = report(tmp_path / "store", "characteristics")
    return dict(zip(rows["characteristic"], rows["mean"], strict=True))


def test_the_rei_counts_only_valid_recording_and_is_never_pooled_with_the_ahi(run, tmp_path):
    folder = tmp_path / "in"
    write_night(folder, "anna", rows=scored(ONSETS))
    write_night(
        folder, "bert", ONSETS[::2], rows=scored(ONSETS[::2]), no_flow=(0, 1800), no_spo2=(6300, 7200)
    )
    write_night(folder, "cleo", ONSETS[:10], rows=f"0,{SECONDS},N2\n{scored(ONSETS[:10])}")
    write_night(folder, "dora", ONSETS[:19], rows=scored(ONSETS[:19]), no_flow=(2400, 7200))
    write_night(folder, "emil", ONSETS[:9], rows=scored(ONSETS[:9] - 10, duration=30))
    nights = run()
    left = np.sum((ONSETS[::2] > 1800) & (ONSETS[::2] < 6300))
    np.testing.assert_allclose(nights["rei"], [59 / 2, left / 1.25, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(nights["rei_min"], [120, 75, np.nan, 40, 120])
    np.testing.assert_array_equal(nights["ahi"], [np.nan, np.nan, 5, np.nan, np.nan])
    assert nights.loc["anna", ["rei3", "rei4", "odi4", "rei_class"]].tolist() == [29.5, 15, 15, "moderate"]
    assert nights.loc["anna", ["ahi_status", "events_from"]].tolist() == ["no_stages", "scorer"]
    assert nights.loc["anna", ["stages_from", "ahi_class", "ahi3"]].isna().all()
    assert nights.loc["dora", "home_tests_remarks"] == "too little valid recording"
    assert "marks epochs" in nights.loc["emil", "home_tests_remarks"]
    assert means(tmp_path)["Apneas and hypopneas (/h)"] == 5
    assert means(tmp_path)["REI (/h)"] == pytest.approx((59 / 2 + left / 1.25) / 2, abs=0.01)
    assert table(tmp_path / "store", "measures").query("measure == 'rei'")["events"].sum() == 59 + left


def test_the_rei_leaves_out_scored_artefacts_and_the_time_with_the_lights_on(run, tmp_path):
    rows = f"600,0,Lights off\n6000,0,Lights on\n3000,1800,Artifact\n{scored(ONSETS)}"
    write_night(tmp_path / "in", "anna", rows=rows)
    is_counted = ((ONSETS > 600) & (ONSETS < 3000)) | ((ONSETS > 4800) & (ONSETS < 6000))
    assert run().loc["anna", ["rei", "rei_min"]].tolist() == [is_counted.sum(), 60]


def test_a_detectors_index_needs_its_sensors_and_the_desaturations(run, tmp_path):
    folder, asleep = tmp_path / "in", f"0,{SECONDS},N2\n"
    write_night(folder, "anna", ONSETS[:29], no_flow=(3600, 5400), rows=asleep)
    write_night(folder, "bert", ONSETS[:29], no_spo2=(3600, 7200))
    write_night(folder, "cleo", ONSETS[:0], rows=asleep)
    write_night(folder, "dora", ONSETS[:3], no_flow=(1800, 7200), rows=asleep)
    write_night(folder, "emil", ONSETS[:8], rows=scored(ONSETS[:8]))
    onsets = [*ONSETS.tolist(), 10, 40]
    nights = run(**{"measure.detectors": "mine:apneas", "measure.apneas.onsets": onsets})
    in_anna = sum(not 3600 <= onset + 10 < 5400 for onset in onsets)
    np.testing.assert_allclose(nights["ahi"], [in_anna / 1.5, np.nan, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(nights["rei"], [np.nan, 32, np.nan, np.nan, 4])
    assert nights["events_verdict"][:4].tolist() == ["ok", "review", "unreliable", "unreliable"]
    assert nights["ahi_status"].tolist() == ["detected", "no_stages", "withheld", "withheld", "no_stages"]
    assert "the SpO2 falls by 2 points after only 0%" in nights.loc["cleo", "breathing_remarks"]
    assert "only 30 min (25%) of the sleep could be analysed" in nights.loc["dora", "events_verdict_reasons"]
    assert nights.loc["cleo", ["ahi3", "ahi4", "ahi_nrem", "ahi_class", "apnea_per_h"]].isna().all()
    detections = table(tmp_path / "store", "detections").query("type == 'apnea'")
    assert (detections["recording"] == "cleo").sum() == 61
    assert means(tmp_path)["REI (/h)"] == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["airflow", "oximetry"])
def test_the_events_of_real_scorers_pass_and_none_at_all_do_not(run, data, name):
    settings = {"source.breathing_scored": False}
    nights = run(data / name, **settings, **{"measure.detectors": "mine:copied"})
    assert (nights["ahi"] > 10).all() and (nights["events_verdict"] != "unreliable").all()
    nights = run(data / name, **settings, **{"measure.detectors": "mine:apneas"})
    assert len(severe := nights[nights["odi4"] > 20]) and (severe["ahi_status"] == "withheld").all()


def test_real_labels_of_epochs_give_no_rei(run, data, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("C37.edf", "C37_events.tsv", "D1.edf", "D1_events.tsv"):
        shutil.copy(data / "apnea-oximetry" / name, tmp_path / "in")
    nights = run(**{"source.breathing_scored": True})
    assert nights[["rei", "ahi", "rei_class"]].isna().all(axis=None) and nights["odi3"].notna().all()
