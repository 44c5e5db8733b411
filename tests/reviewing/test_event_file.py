"""Corrected events. Each night has an hour of sleep, so an index equals the count of its planted events."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from builders import channel, report, table, write_edf, write_files
from matplotlib.text import Text
from pydantic import TypeAdapter

import sleepbatch
from sleepbatch.commands import demo_breathing as made
from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.night.mask import LeftOut, scored_spans
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import read_setup
from sleepbatch.pipeline.view import read_view
from sleepbatch.reviewing.corrections import CannotSaveNow
from sleepbatch.reviewing.event_file import EventChange, EventFile

pytestmark = pytest.mark.page(drawn=False)
PLUGIN = """
def apneas(night, shift=0, count=10, name="obstructive_apnea"):
    onsets = range(700 + shift, 700 + shift + 100 * count, 100)
    return [{"onset_s": onset, "duration_s": 15, "type": name} for onset in onsets]
"""
CHECK = {"kind": "breathing", "isChecked": True}
SCORED = (
    "".join(f"{1000 + 200 * number},20,Hypopnea - Drop 4.0 %\n" for number in range(4)) + "2500,5,Arousal\n"
)


class Page:
    """What the page does with one night."""

    def __init__(self, store, name, **settings):
        self.file = EventFile.of(read_view(read_setup(Request(str(store), settings=settings))), name)
        self.path, self.state = Path(store, f"corrected-events/{name}.csv"), self.file.state()

    def send(self, *changes, request=""):
        self.state = self.file.save(TypeAdapter(list[EventChange]).validate_python(changes), request)
        return self.state

    def change(self, number, **after):
        event = self.state["events"][number]
        return {"id": event["id"], "before": event, "after": event | after}

    def reject(self, number):
        return self.send(self.change(number, status="rejected"))

    def add(self, onset, type="hypopnea", duration=12):
        after = {"onset": onset, "duration": duration, "type": type, "status": "accepted"}
        return self.send({"id": f"{onset:.0f}e1", "before": None, "after": after})

    def index(self, kind="breathing"):
        return self.file.state()["kinds"][kind]["index"]["value"]


def write_night(folder, name, scored="", lost=slice(0, 0)):
    flow = np.resize([1000, 1400, 1000, 600], 4200)
    flow[: len(name)], flow[lost] = ord(name[0]), 0
    folder.mkdir(exist_ok=True)
    signal = channel("Flow", 1, samples=flow, physical=("-30000", "30000"), digital=(-30000, 30000))
    write_edf(folder / f"{name}.edf", [signal], 4200)
    write_files(folder, {f"{name}.csv": f"onset,duration,event\n0,600,W\n600,3600,N2\n{scored}"})


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("events")
    write_night(folder / "in", "anna")
    write_night(folder / "in", "bert", SCORED)
    write_night(folder / "in", "cleo", lost=slice(1800, 4200))
    (folder / "mine.py").write_text(PLUGIN)
    settings = {"model": "none", "plugins": str(folder / "mine.py"), "measure.detectors": "mine:apneas"}
    assert not sleepbatch.run(folder / "in", folder / "store", settings=settings, client=client).failed
    return folder


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original / "store", tmp_path / "store")


@pytest.fixture
def nights(store, client):
    def reported(**settings):
        sleepbatch.report(store, settings=settings, client=client)
        return report(store, "nights").set_index("recording")

    return reported


def mean_ahi(store):
    return (
        report(store, "characteristics").query("characteristic == 'Apneas and hypopneas (/h)'")["mean"].item()
    )


def test_the_indices_follow_the_edits_of_detected_and_of_scored_events(store, nights):
    anna, bert = Page(store, "anna"), Page(store, "bert")
    assert (anna.index(), bert.index(), bert.index("arousals"), anna.index("arousals")) == (10, 4, 1, None)
    anna.reject(0), anna.reject(1), anna.add(3000), anna.add(100)  # The last lies in wake.
    anna.send(anna.change(3, type="central_apnea"), anna.change(4, status="accepted"))
    bert.reject(0), bert.add(3000, "arousal"), bert.send(bert.change(1, onset=1195, duration=30))
    assert (anna.index(), bert.index(), bert.index("arousals")) == (9, 3, 2)
    assert "the corrected events changed" in sleepbatch.status(store).analyses["breathing"].stale["anna"]

    found = nights()
    columns = ["ahi", "ahi_nrem", "obstructive_apnea_index", "central_apnea_index", "changed_events"]
    assert found.loc["anna", columns].tolist() == [9, 9, 7, 1, 5]
    assert found.loc["anna", ["events_from", "events_checked"]].tolist() == ["corrected", "in part"]
    assert found.loc["anna", "events_reviewed_pct"] == 50
    # The moved hypopnea keeps the desaturation that its scorer gave it.
    assert found.loc["bert", ["ahi", "ahi4", "arousal_index", "breathing_event_longest_s"]].tolist() == [
        3,
        3,
        2,
        30,
    ]
    assert mean_ahi(store) == 3, "A half-checked night is not pooled with a scored one."
    night = sleepbatch.open_night(store, "anna")
    assert night.events["onset_s"].tolist() == [100, *range(900, 1700, 100), 3000]
    assert night.events_from == "corrected"
    drawn = {text.get_text() for text in night.plot(span=(690, 3100)).findobj(Text)}
    assert "central apnea (corrected)" in drawn and "obstructive apnea" not in drawn
    assert "In 2 nights, a person corrected some" in (store / "report/index.html").read_text()

    anna.send(CHECK)
    assert nights().loc["anna", ["ahi", "events_checked", "events_reviewed_pct"]].tolist() == [9, "yes", 100]
    assert mean_ahi(store) == 6
    anna.path.unlink()
    assert nights().loc["anna", ["ahi", "ahi_nrem", "events_from"]].tolist() == [10, 10, "model"]


def test_a_checked_night_does_not_push_the_detected_ones_out_of_the_statistics(store, nights):
    Page(store, "cleo").send(CHECK)
    nights(**{"keep.recording": ["anna", "cleo"]})
    assert mean_ahi(store) == (10 + 30) / 2


def test_the_mask_follows_the_corrected_arousals(store, client):
    bert = Page(store, "bert")
    bert.reject(4), bert.add(3000, "arousal")
    sleepbatch.measure(store, settings={"measure.mask_arousals": True}, client=client)
    night = sleepbatch.open_night(store, "bert")
    assert scored_spans(night, LeftOut.AROUSAL, ["C3"], "eeg").tolist() == [[3000, 3012]]


def test_a_detectors_own_events_are_a_kind_without_an_index(store, client):
    sleepbatch.measure(store, settings={"measure.apneas.name": "snore"}, client=client)
    bert = Page(store, "bert")
    assert bert.state["kinds"]["snore"]["types"] == ["snore"] and bert.index("snore") is None
    bert.reject(0), bert.add(50, "snore")
    snores = sleepbatch.open_night(store, "bert").events.query("type == 'snore'")
    assert snores["onset_s"].tolist() == [50, *range(800, 1700, 100)]


def test_only_a_check_of_the_whole_night_gives_a_withheld_or_unscored_index(store, nights, client):
    cleo, anna = Page(store, "cleo"), Page(store, "anna")
    cleo.reject(0), anna.add(2000, "arousal")
    assert (cleo.index(), anna.index("arousals")) == (None, None)
    found = nights()
    assert found.loc["cleo", "ahi_status"] == "withheld" and np.isnan(found.loc["anna", "arousal_index"])
    cleo.send(CHECK), anna.send(CHECK | {"kind": "arousals"}, CHECK | {"kind": "limbs"})
    # The airflow was lost after 20 minutes of sleep, and a check does not bring it back.
    assert (cleo.index(), anna.index("arousals"), anna.index("limbs")) == (27, 1, 0)
    found = nights()
    assert found.loc["cleo", ["ahi", "ahi_nrem", "ahi_class"]].tolist() == [27, 27, "moderate"]
    assert found.loc["anna", ["arousal_index", "lm_index", "events_checked"]].tolist() == [1, 0, "in part"]
    sleepbatch.run(store / "checked-nights.csv", store / "../next", settings={"model": "none"}, client=client)
    assert report(store / "../next", "nights").set_index("recording").loc["cleo", "ahi"] == 27
    cleo.add(3000)
    assert cleo.index() == 10, "Whoever finds an event in that stretch can read it."
    cleo.send(CHECK | {"isChecked": False})
    assert cleo.index() is None


def test_decisions_outlive_another_detector(store, nights, client):
    anna, cleo = Page(store, "anna"), Page(store, "cleo")
    anna.reject(0), anna.add(1702), cleo.send(CHECK)
    sleepbatch.measure(store, settings={"measure.apneas.shift": 2, "measure.apneas.count": 12}, client=client)
    # Of the 12 new ones, the first was rejected and the eleventh is the added one.
    assert nights()["ahi"].tolist() == [11, 4, 30]
    assert Page(store, "anna").index() == 11
    sleepbatch.measure(store, settings={"measure.detectors": []}, client=client)
    np.testing.assert_array_equal(nights()["ahi"], [np.nan, 4, 30])


def test_two_tabs_a_repeated_request_and_undo(store, nights):
    first, second = Page(store, "anna"), Page(store, "anna")
    start, rejection = first.state, first.change(0, status="rejected")
    first.send(rejection, request="one")
    state = second.send(second.change(0, duration=40), second.change(1, status="rejected"))
    assert state["refused"] == [rejection["id"]] and second.index() == 8
    second.send(second.change(0, status="unchecked"), second.change(1, status="unchecked"))
    assert first.send(rejection, request="one") == start
    assert len(first.add(702)["events"]) == 11
    assert first.send(first.change(1) | {"after": None}) == start
    assert nights().loc["anna", "events_from"] == "model"
    for bad in ({"type": "arousal"}, {"type": "=1+1"}, {"onset": 9000}, {"duration": 0}):
        with pytest.raises(UsageError):
            first.send(first.change(0, **bad))


def test_a_store_in_a_bucket_keeps_edits(original, s3):
    shutil.copytree(original / "store", s3.root / "events/store")
    s3.refresh()
    first, second = (Page("s3://events/store", "anna", **{"store.endpoint": s3.endpoint}) for _ in range(2))
    first.reject(0), second.reject(1)
    assert first.index() == 8


def test_a_spreadsheets_older_copy_erases_nothing(store, nights):
    anna = Page(store, "anna")
    anna.reject(0), anna.send(anna.change(1, onset=800.25))
    copy = pd.read_csv(anna.path).assign(note=["noisy", ""])
    anna.reject(2), anna.send(anna.change(1, duration=18))
    copy.loc[0, "status"], copy.loc[1, "duration_s"] = "accepted", 25.5
    copy.loc[2, ["type", "onset_s", "duration_s"]] = "Central Apnea", 3000, 20
    copy.to_csv(anna.path, sep=";", decimal=",", index=False)
    assert anna.index() == 10
    assert nights().loc["anna", ["ahi", "central_apnea_index", "breathing_event_longest_s"]].tolist() == [
        10,
        1,
        25.5,
    ]
    merged = pd.read_csv(anna.path, sep=";", decimal=",")
    assert merged["status"].tolist() == ["accepted", "unchecked", "rejected", "accepted"]
    assert merged["note"][0] == "noisy" and "18.00 s" in merged["conflict"][1]


def test_a_row_that_is_deleted_or_loses_its_id_counts_once(store):
    anna = Page(store, "anna")
    anna.send(CHECK)
    rows = pd.read_csv(anna.path)
    rows.loc[0, "id"] = None
    rows.drop(index=5).to_csv(anna.path, index=False)
    assert anna.index() == 10


@pytest.mark.slow
def test_the_index_follows_predicted_stages_and_their_correction(tiny_model, cohort, tmp_path, client):
    sleepbatch.predict(cohort, tiny_model, store := tmp_path / "store", client=client)
    name = report(store, "nights")["recording"][0]
    page, stages = Page(store, name), pd.read_csv(path := store / f"hypnograms/{name}.csv", comment="#")
    page.send(*(page.change(number, status="rejected") for number in range(len(page.state["events"]))))
    page.add(stages["onset"][15] + 5, "arousal"), page.send(CHECK | {"kind": "arousals"})
    stages.assign(stage=np.where(stages.index.isin(range(10, 40)), "N2", "W")).to_csv(path, index=False)
    sleepbatch.report(store, client=client)
    assert page.index("arousals") == report(store, "nights")["arousal_index"][0] == 4


@pytest.mark.parametrize("damage", [b"", b"kind,type,onset_s,duration_s,status,origin,id\n,apnoa,9,9,,,\n"])
def test_a_damaged_file_gives_no_index_until_it_is_mended(store, nights, client, damage):
    bert = Page(store, "bert")
    bert.reject(0)
    good = bert.path.read_bytes()
    bert.path.write_bytes(damage)
    assert "corrected-events/bert.csv" in sleepbatch.report(store, client=client).failed["bert"]
    assert report(store, "failures")["recording"].tolist() == ["bert"]
    found = report(store, "nights").set_index("recording").loc["bert"]
    assert found.filter(regex="^ahi(_nrem|4)?$|_index$|_per_h$").isna().all() and found["tst_min"] == 60
    assert "bert.csv" in bert.file.state()["obstacle"] and bert.index() is None
    with pytest.raises(CannotSaveNow):
        bert.reject(1)
    with pytest.raises(SleepbatchError, match=r"bert\.csv"):
        sleepbatch.open_night(store, "bert")
    assert bert.path.read_bytes() == damage
    bert.path.write_bytes(good)
    assert nights().loc["bert", ["ahi", "ahi_nrem"]].tolist() == [3, 3]


def test_edits_stay_when_a_recording_leaves_and_go_when_it_is_forgotten(original, store, tmp_path, client):
    source = shutil.copytree(original / "in", tmp_path / "in")
    Page(store, "bert").reject(0), Page(store, "anna").send(CHECK)
    for suffix in ("edf", "csv"):
        (source / f"bert.{suffix}").unlink()
    write_night(source, "anna", lost=slice(50, 55))
    result = sleepbatch.run(source, store, client=client)
    assert "its signal has been replaced" in result.failed["anna"]
    shutil.copytree(original / "in", source, dirs_exist_ok=True)
    assert not sleepbatch.run(source, store, client=client).failed
    assert report(store, "nights")["ahi"][:2].tolist() == [10, 3]
    sleepbatch.forget(store, ["anna"])
    assert not list(store.rglob("*anna*")) and not (store / "checked-nights.csv").exists()
    assert (store / "corrected-events/bert.csv").exists()


@pytest.mark.slow
def test_a_detector_learns_from_the_checked_nights_alone(original, tmp_path, client):
    """The toy's events are all false. A person rejects them, and adds the planted ones."""
    (source := tmp_path / "in").mkdir()
    planted, store = {}, tmp_path / "store"
    for seed, name in enumerate(["anna", "bert", "cleo", "half", "raw"]):
        random = np.random.default_rng(seed)
        planted[name] = made.synthetic_events(random, 1800, 40)
        made.write_breathing(
            source / f"{name}.edf", made.breathing_signals(random, 1800, planted[name]), 1800
        )
    made.write_events(source / "cleo.edf", [(5, 15, "Hypopnea")])
    settings = {"model": "none", "plugins": str(original / "mine.py"), "measure.detectors": "mine:apneas"}
    sleepbatch.run(source, store, settings=settings, client=client)
    for name in ("anna", "bert", "cleo", "half"):
        page = Page(store, name)
        changes = [page.change(number, status="rejected") for number in range(len(page.state["events"]))]
        for number, (onset, duration, _) in enumerate(planted[name]):
            after = {"onset": onset, "duration": duration, "type": "hypopnea", "status": "accepted"}
            changes.append({"id": str(number), "before": None, "after": after})
        page.send(*changes, CHECK)
    sleepbatch.report(store, client=client)
    rei = report(store, "nights").set_index("recording")["rei"]
    assert rei["half"] == page.index() == 2 * len(planted["half"])
    page.send(CHECK | {"isChecked": False})  # The manifest still lists it.

    quick = {"folds": 3, "companion": "none", "params.num_iterations": 25}
    trained = tmp_path / "trained"
    result = sleepbatch.run(store / "checked-nights.csv", trained, job="apnea", settings=quick, client=client)
    assert result.scores[0]["f1"] > 0.9
    learned = table(trained, "events").groupby("recording", observed=True)["onset_s"].agg(sorted).to_dict()
    assert learned == {name: [own[0] for own in planted[name]] for name in ("anna", "bert", "cleo")}
    assert set(report(trained, "detection_nights")["recording"]) == learned.keys()
    assert report(trained, "nights")["events_from"].dropna().tolist() == ["corrected"] * 3


def test_a_home_test_among_staged_nights_can_be_corrected(tiny_model, review, tmp_path, client):
    made.write_home_tests(source := tmp_path / "in", scored=1, unscored=0, hours=0.5)
    tiny.write_signal(source / "full.edf", 5)
    result = sleepbatch.predict(source, tiny_model, store := tmp_path / "store", client=client)
    assert not result.failed and "role_without_channel" not in [own.kind for own in result.warnings]
    served, planted = review(store), len(pd.read_csv(source / "person01_events.tsv"))
    assert [night["name"] for night in served.get("nights")["nights"]] == ["full", "person01"]
    Page(store, "person01").reject(0)
    sleepbatch.report(store, client=client)
    assert report(store, "nights")["rei"][1] == 2 * (planted - 1)
    served.change("person01", {epoch: ["N2", False, True] for epoch in range(60)})
    sleepbatch.predict(source, tiny_model, store, client=client)
    assert report(store, "nights").loc[1, ["ahi", "stages_from"]].tolist() == [2 * (planted - 1), "corrected"]
