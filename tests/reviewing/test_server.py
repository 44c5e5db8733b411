"""What the server gives, what it saves, and whom it refuses."""

import base64
import shutil
import signal
import subprocess

import edfio
import numpy as np
import pandas as pd
import psutil
import pytest
import tiny
from builders import channel, command, report, table, write_edf, write_files, write_microvolts

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)


def samples(trace):
    values = np.frombuffer(base64.b64decode(trace["values"]), "<f4")
    return trace["start"] + trace["step"] * np.arange(len(values)), values


def stages(store, name="anna"):
    return pd.read_csv(store / f"hypnograms/{name}.csv", keep_default_na=False)


def test_the_samples_are_those_of_the_file_also_after_a_gap(review, client, tmp_path):
    starts = [*range(100), *range(200, 215), *range(222, 330)]
    labels = [("C4", 256), ("M1", 256), ("Flow", 10)]
    write_edf(
        tmp_path / "in/a.edf", [channel(label, rate) for label, rate in labels], len(starts), starts=starts
    )
    write_files(tmp_path / "in", {"a.csv": "onset,duration,stage\n12,300,N2\n"})
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    served, expected = review(tmp_path / "out"), {}
    for (label, rate), stored in zip(labels, edfio.read_edf(tmp_path / "in/a.edf").signals, strict=True):
        expected[label] = np.full((340, rate), np.nan)
        expected[label][starts] = stored.data.reshape(-1, rate)
    expected["C4 minus M1"] = expected["C4"] - expected["M1"]
    for start in (12, 72, 132, 192, 252, 312 - 15):
        query = {"night": "a", "start": start, "seconds": 30, "filters": "none", "channel": list(expected)}
        for trace in served.get("signals", **query)["traces"]:
            times, values = samples(trace)
            assert times[0] == start and times[-1] == pytest.approx(start + 30)
            truth = expected[trace["name"]].ravel()[np.round(times / trace["step"]).astype(int)]
            np.testing.assert_allclose(values, truth, atol=1e-4)

    lines = (
        sleepbatch.open_night(tmp_path / "out", "a").plot(7, channels=["Flow"], filters=False).axes[0].lines
    )
    times, heights = lines[0].get_data()
    assert times[0] == 222 and np.corrcoef(heights[:-1], expected["Flow"][222:252].ravel())[0, 1] < -0.9999


def test_the_display_filters_keep_the_eeg_in_place_and_remove_drift_and_hum(review, client, tmp_path):
    time = np.arange(256 * 90) / 256
    wave = 40 * np.sin(2 * np.pi * 5 * time)
    dirty = wave + 500 + 3 * time + 30 * np.sin(2 * np.pi * 50 * time)
    write_microvolts(
        tmp_path / "in/a.edf", {"Thorax": dirty, "Chin": dirty, "E1-M2": dirty, "C4-M1": dirty}, 256
    )
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    traces = review(tmp_path / "out").get("signals", night="a", start=30, seconds=30, filters="50")["traces"]
    assert [trace["name"] for trace in traces] == ["C4-M1", "E1-M2", "Chin", "Thorax"]
    assert [trace["slowWave"] for trace in traces] == [75, None, None, None]
    eeg, _, chin, belt = (samples(trace)[1][:-1] for trace in traces)
    assert np.abs(eeg - wave[7680:15360]).max() < 1 and np.abs(chin).max() < 4
    assert np.abs(belt - dirty[7680:15360]).max() < 0.1


def test_events_detections_and_masks_lie_on_the_traces(review, run, tmp_path):
    tiny.write_night(tmp_path / "in", "a", 0)
    write_files(tmp_path / "in", {"a_events.csv": "onset,duration,event\n305,20,Obstructive apnea\n"})
    run(tmp_path / "in", tmp_path / "out", model="none", **tiny.LOW_LIMITS)
    overlays = pd.DataFrame(
        review(tmp_path / "out").get("signals", night="a", start=300, seconds=300)["overlays"]
    )
    assert overlays.query("kind == 'scored'")[["start_s", "end_s"]].values.tolist() == [[305, 325]]
    spindles = table(tmp_path / "out", "detections").query(
        "type == 'spindle' and 300 - duration_s < onset_s < 600"
    )
    assert len(spindles) > 5
    assert sorted(overlays.query("text == 'spindle' and channel == 'EEG C4-M1'")["start_s"]) == sorted(
        spindles["onset_s"]
    )
    night = sleepbatch.open_night(tmp_path / "out", "a")
    axes = night.plot(span=(300, 330)).axes[0]
    assert (
        "epoch 10 (counted from 0): N2" in axes.get_title("left")
        and axes.get_xticklabels()[0].get_text() == "23:05:00"
    )
    assert "Obstructive apnea" in [text.get_text() for text in axes.texts]
    for wrong in ({"epoch": 40}, {"span": (2000, 2030)}, {"epoch": 1, "channels": ["Fz"]}):
        with pytest.raises(sleepbatch.UsageError):
            night.plot(**wrong)


def test_a_request_without_the_token_or_from_elsewhere_is_refused(review, staged):
    served, before = review(staged), tiny.every_file(staged)
    state = served.get("stages", night="anna")["epochs"][0]
    change = {"changes": [[0, state, ["R", True, True]]]}
    strangers = [
        {"token": ""},
        {"token": served.token[:-1] + "é"},
        {"headers": {"Origin": "http://example.invalid"}},
        {"headers": {"Origin": "http://127.0.0.1:1"}},
        {"headers": {"Origin": "null"}},
        {"headers": {"Host": "example.invalid"}},
        {"headers": {"Host": "127.0.0.1.example.invalid"}},
    ]
    for stranger in strangers:
        for path, body in [
            ("", None),
            ("nights", None),
            ("signals", None),
            ("stages", change),
            ("events", change),
            ("listed", None),
            ("choices", {"isBlind": True}),
            ("other", None),
        ]:
            status, text = served.request(path, body, night="anna", **stranger)
            assert status == 403 and "anna" not in text
    for path in ("sleepbatch.json", "../sleepbatch.json", "report/index.html", "hypnograms/anna.csv"):
        assert served.request(path)[0] == 404
    assert served.request("stages", change, night="../anna")[0] == 400
    for wrong in ([99, state, state], [0, state, ["=1+1", False, False]], "text"):
        assert served.request("stages", {"changes": [wrong]}, night="anna")[0] == 400
    assert tiny.every_file(staged) == before
    tunnel = {"Host": "localhost:9999", "Origin": "http://localhost:9999"}
    assert served.request("stages", change, tunnel, night="anna")[0] == 200


def test_an_edit_from_elsewhere_is_never_overwritten(review, staged):
    served, file = review(staged), staged / "hypnograms/anna.csv"
    seen = served.get("stages", night="anna")["epochs"]
    rows = stages(staged).assign(note="")
    rows.loc[1, ["stage", "note"]] = "R", "Ünsicher; ja"
    rows[::-1].to_csv(file, sep=";", decimal=",", index=False, encoding="utf-16")
    content = file.read_bytes()
    state = served.get("stages", night="anna", body={"changes": [[1, seen[1], ["N3", False, True]]]})
    assert state["refused"] == [1] and file.read_bytes() == content
    state = served.get("stages", night="anna", body={"changes": [[2, seen[2], ["N3", False, True]]]})
    assert [stage for stage, *_ in state["epochs"][1:3]] == ["R", "N3"]
    saved = pd.read_csv(file, sep=";", encoding="utf-8-sig").set_index("epoch")
    assert saved.loc[1, ["stage", "note"]].tolist() == ["R", "Ünsicher; ja"] and saved.loc[2, "stage"] == "N3"

    file.write_text("epoch,stage\n0,dozing\n")
    status, text = served.request("stages", {"changes": [[3, seen[3], ["N3", False, True]]]}, night="anna")
    assert status == 409 and "line 2" in text and "dozing" in file.read_text()
    file.unlink()
    rows.to_excel(file.with_suffix(".xlsx"), index=False)
    assert "corrected in hypnograms/anna.xlsx" in served.get("stages", night="anna")["obstacle"]


@pytest.mark.slow
def test_a_killed_server_loses_nothing_and_listens_on_loopback_alone(review, staged):
    for stop, status in ((signal.SIGKILL, -9), (signal.SIGINT, 0)):
        with subprocess.Popen(
            command("review", staged, "--no-browser"), stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                served = type(review(staged))(server.stdout.readline().split()[1])
                listening = [
                    own.laddr.ip
                    for own in psutil.Process(server.pid).net_connections()
                    if own.status == "LISTEN"
                ]
                served.change("anna", {int(stop): ["UNSCORED", False, True]})
            finally:
                server.send_signal(stop)
            assert server.wait(60) == status and listening == ["127.0.0.1"]
            assert status or f"sleepbatch report {staged}" in server.stdout.read()
    assert list(stages(staged)["stage"][[2, 9]]) == ["UNSCORED"] * 2


def test_artefacts_are_left_out_of_the_measures_and_outlast_a_new_model(review, staged, client, tmp_path):
    def spindle_epochs():
        return set(
            table(staged, "detections").query("recording == 'anna' and type == 'spindle'")["onset_s"] // 30
        )

    served, before = review(staged), report(staged, "nights").set_index("recording")
    marked, had = {10, 11, 12}, spindle_epochs()
    served.change("anna", {epoch: ["N2", True, False] for epoch in marked})
    result = sleepbatch.report(staged, client=client)
    row = report(staged, "nights").set_index("recording").loc["anna"]
    assert not result.warnings or "missing_step" not in {warning.kind for warning in result.warnings}
    assert marked <= had and not marked & spindle_epochs() and row["eeg_artifact_pct"] > 10
    assert (row["stages_from"], row["review_artifacts"]) == ("model", 3)
    channels = sleepbatch.open_night(staged, "anna").channels
    for label, is_clean in {"EEG C4-M1": False, "SpO2": True}.items():
        assert any(start < 375 < end for start, end in channels[label].clean_spans) == is_clean

    plugin = (
        write_files(tmp_path, {"mine.py": "def stage(night):\n    return ['N2'] * len(night.epochs)\n"})
        / "mine.py"
    )
    source = sleepbatch.status(staged).source
    sleepbatch.predict(source, "mine:stage", staged, settings={"plugins": str(plugin)}, client=client)
    state = served.change("anna", {0: ["W", False, True]})["epochs"]
    assert [stage for stage, *_ in state] == ["W", *["N2"] * 39] and state[10][1]
    sleepbatch.report(staged, client=client)
    assert report(staged, "nights").set_index("recording").loc["anna", "changed_epochs"] == 1

    (staged / "hypnograms/anna.csv").unlink()
    sleepbatch.report(staged, client=client)
    assert marked <= spindle_epochs() and "review_artifacts" not in before


def test_a_scorers_stages_are_corrected_without_touching_the_source(review, run, client, tmp_path):
    source, store = tiny.write_cohort(tmp_path / "in", ["anna", "bert"]), tmp_path / "out"
    tiny.write_scoring(source / "anna.csv", ["N4" if stage == "N3" else stage for stage in tiny.STAGES])
    run(source, store, model="none", **tiny.LOW_LIMITS)
    files, first, served = tiny.every_file(source), report(store, "nights"), review(store)
    served.change("anna", {epoch: ["W", False, True] for epoch in (8, 9, 10, 11)})
    served.change("bert", {epoch: [stage, False, True] for epoch, stage in enumerate(tiny.STAGES)})
    assert [(row["changed"], row["isChecked"]) for row in served.get("nights")["nights"]] == [
        (4, False),
        (0, True),
    ]
    sleepbatch.report(store, client=client)
    nights = report(store, "nights")
    assert list(nights["stages_from"]) == ["corrected", "scorer"] and list(nights["review_checked"]) == [
        "in part",
        "yes",
    ]
    assert list(first["tst_min"] - nights["tst_min"]) == [2, 0] and nights["spindle_density"].notna().all()
    assert not (
        table(store, "detections").query("recording == 'anna' and type == 'spindle'")["onset_s"] < 360
    ).any()
    assert tiny.every_file(source) == files and list(stages(store)["stage"][22:24]) == ["N4", "N4"]
    assert list(stages(store)["clock"][:2]) == ["23:00:00", "23:00:30"]
    assert not run(source, store, model="none", **tiny.LOW_LIMITS).did_work

    tiny.write_scoring(source / "anna.csv", ["R"] * 40)
    assert "scoring_changed_since" in {warning.kind for warning in run(source, store, model="none").warnings}
    assert report(store, "nights")["tst_min"][0] == nights["tst_min"][0]
    tiny.write_signal(source / "anna.edf", 9)
    assert "its signal has been replaced" in run(source, store, model="none").failed["anna"]
    (store / "hypnograms/anna.csv").unlink()
    assert not run(source, store, model="none").failed and report(store, "nights")["rem_min"][0] == 20


def test_a_store_in_a_bucket_is_reviewed(review, staged, s3):
    shutil.copytree(staged, s3.root / "review/staged")
    s3.refresh()
    served = review("s3://review/staged", **{"store.endpoint": s3.endpoint})
    assert served.get("signals", night="bert #é", start=30, seconds=30)["traces"][0]["name"] == "EEG C4-M1"
    for epoch in (3, 4):
        served.change("bert #é", {epoch: ["R", False, True]})
    listed = served.get("nights")
    assert [row["changed"] for row in listed["nights"]] == [0, 2] and s3.endpoint in listed["command"]
