"""A plugin's events give the indices of a night that no scorer has given such events."""

import numpy as np
import pytest
from builders import channel, report, table, write_edf, write_files

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)

PLUGIN = """
import numpy as np
import pandas as pd


def find(night, kind="Obstructive Apnea"):
    flow = next((own for own in night.channels.values() if own.signal == "airflow"), None)
    if flow is None:
        return None
    edges = np.flatnonzero(np.diff(np.r_[0, flow.samples < 0.1 * np.nanmax(flow.samples), 0])) / flow.rate
    return pd.DataFrame([{"onset_s": a, "duration_s": b - a, "type": kind} for a, b in edges.reshape(-1, 2)])


def arousals(night):
    return []
"""


def write_night(folder, name, pauses, scored="", label="Flow"):
    """Ten minutes awake and an hour asleep. The flow stops once in wake, and `pauses` times in sleep."""
    flow = np.resize([1000, 1400, 1000, 600], 4200)
    for onset in [100] * (pauses > 0) + list(700 + 100 * np.arange(pauses)):
        flow[onset : onset + 15] = 0
    folder.mkdir(exist_ok=True)
    signal = channel(label, 1, samples=flow, physical=("-30000", "30000"), digital=(-30000, 30000))
    write_edf(folder / f"{name}.edf", [signal], 4200)
    write_files(folder, {f"{name}.csv": f"onset,duration,event\n0,600,W\n600,3600,N2\n{scored}"})


def hypopneas(count):
    return "".join(f"{1000 + 200 * number},20,Hypopnea\n" for number in range(count))


@pytest.fixture
def run(client, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)

    def call(detectors="mine:find", **settings):
        settings |= {"model": "none", "plugins": str(tmp_path / "mine.py"), "measure.detectors": detectors}
        return sleepbatch.run(tmp_path / "in", tmp_path / "store", settings=settings, client=client)

    return call


def nights(tmp_path):
    return report(tmp_path / "store", "nights").set_index("recording")


def mean_ahi(tmp_path):
    rows = report(tmp_path / "store", "characteristics").query(
        "characteristic == 'Apneas and hypopneas (/h)'"
    )
    return dict(zip(rows["group"], rows["mean"], strict=True))


def test_a_plugins_apneas_give_the_ahi_and_none_is_zero(run, client, tmp_path):
    for name, pauses in {"anna": 20, "bert": 6, "cleo": 0}.items():
        write_night(tmp_path / "in", name, pauses)
    write_night(tmp_path / "in", "dora", 9, label="Light")
    assert not run([]).failed and nights(tmp_path)["ahi"].isna().all()
    (tmp_path / "in").rename(tmp_path / "away")

    store = tmp_path / "store"
    assert not sleepbatch.measure(store, settings={"measure.detectors": "mine:find"}, client=client).failed
    assert not sleepbatch.measure(store, client=client).did_work
    sleepbatch.report(store, client=client)
    found = nights(tmp_path)
    for column in ("ahi", "ahi_nrem", "obstructive_apnea_index", "obstructive_apnea_per_h"):
        np.testing.assert_array_equal(found[column], [20, 6, 0, np.nan], column)
    assert found["events_from"].fillna("").tolist() == ["model"] * 3 + [""]
    assert found["ahi_status"].tolist() == ["detected"] * 3 + ["not_scored"]
    assert (
        found["ahi_class"][:3].tolist() == ["moderate", "mild", "none"]
        and found["arousal_index"].isna().all()
    )
    assert set(table(store, "detections")["type"]) == {"obstructive_apnea"}
    assert sorted(table(store, "measures").query("measure == 'ahi'")["value"]) == [0, 6, 20]
    page = (store / "report/index.html").read_text()
    assert "was found by mine:find, and not by a scorer" in page and "Detected apneas and hypopneas" in page

    sleepbatch.measure(store, settings={"measure.detectors": []}, client=client)
    sleepbatch.report(store, client=client)
    assert nights(tmp_path)[["ahi", "ahi_nrem"]].isna().all(axis=None) and not list(
        store.glob("detections/*/*/*")
    )


def test_a_scorers_events_come_first_and_are_not_pooled_with_detections(run, tmp_path):
    write_night(tmp_path / "in", "anna", 20, hypopneas(4))
    write_night(tmp_path / "in", "bert", 21, hypopneas(8))
    write_night(tmp_path / "in", "cleo", 30, "900,5,Arousal\n")
    result = run()
    found = nights(tmp_path)
    assert found["ahi"].tolist() == [4, 8, 30] and found["events_from"].tolist() == [
        "scorer",
        "scorer",
        "model",
    ]
    assert found.loc["cleo", "arousal_index"] == 1 and np.isnan(
        found.loc["cleo", "respiratory_arousal_index"]
    )
    assert mean_ahi(tmp_path) == {"all": 6} and "detections_not_pooled" in {
        own.kind for own in result.warnings
    }
    assert report(tmp_path / "store", "severity").query("statistic == 'ahi'")["subjects"].sum() == 2

    run(apart="events_from")
    assert mean_ahi(tmp_path) == {"model": 30, "scorer": 6}
    run(apart="cohort", keep={"events_from": ["scorer", "model"]})
    assert mean_ahi(tmp_path) == {"all": 14}


def test_a_detector_that_never_finds_anything_is_known_by_its_name(run, tmp_path):
    write_night(tmp_path / "in", "anna", 0)
    run("mine:arousals,mine:find")
    night = nights(tmp_path).iloc[0]
    assert night["arousal_index"] == 0 and np.isnan(night["ahi"])
    assert night["detectors_used"] == "arousals = mine:arousals"


def test_an_unknown_type_of_event_fails_only_the_detector(run, tmp_path):
    write_night(tmp_path / "in", "anna", 3, hypopneas(4))
    result = run(**{"measure.find.kind": "hiccup"})
    assert 'events of the type "hiccup". Give each a type such as' in result.failed["anna"]
    assert nights(tmp_path).loc["anna", ["ahi", "ahi_nrem"]].tolist() == [4, 4]
    with pytest.raises(sleepbatch.UsageError, match="find holds no model"):
        run("find")
