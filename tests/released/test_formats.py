"""A store, its model and its job of every released format must keep opening.

The archives are never rewritten.
"""

import hashlib
import json
import os
import re
import shutil
import warnings
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from builders import read_signals, report, table, write_files

import sleepbatch
from sleepbatch.errors import UsageError
from sleepbatch.files import Location
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.layouts import PLAIN_GROUPING
from sleepbatch.version import READERS

# From format 2 on, an archive also holds the CSV files of each report, and the store staged/. The release's
# `predict` wrote that store with these settings. Then CORRECTIONS were typed into the hypnogram of s3, the
# night without a scoring, and the release's `report` ran.
STAGED_SETTINGS = {
    "channels.eeg": "C3-M2",
    "report.title": "Staged nights",
    "report.keep.age.max": 60,
    "measure.spindles.threshold": 2.5,
    "measure.min_minutes": 1,
    "measure.oximetry.min_minutes": 1,
    "measure.export": True,
}
CORRECTIONS = {4: "N1", 13: "W", 14: "W"}
TABLES = (
    *("recordings", "epochs", "stages", "events", "features", "quality", "spectrograms", "spectra"),
    *("detections", "measures", "curves", "predictions", "predicted_stages"),
)


def unpack(name, folder):
    with zipfile.ZipFile(Path(__file__).with_name(name)) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(params=["format-2.zip", "format-3.zip", "format-4.zip", "format-5.zip", "format-6.zip"])
def released(request, tmp_path):
    return unpack(request.param, tmp_path)


@pytest.fixture(autouse=True)
def _without_the_remembered_source(tmp_path, monkeypatch):
    """A store remembers where its source was at the release. Whatever lies there now must not count."""

    def discover_within_test(source, *arguments, **keywords):
        if not Path(source.url).is_relative_to(tmp_path):
            source = Location.of(tmp_path / "gone")
        return discover(source, *arguments, **keywords)

    monkeypatch.setattr("sleepbatch.pipeline.setup.discover", discover_within_test)


def test_a_store_of_format_1_opens_whole(client, tmp_path):
    unpack("format-1.zip", tmp_path)
    store = tmp_path / "store"
    assert [step.done for step in sleepbatch.status(store).steps.values()][:5] == [3, 3, 1, 1, 1]
    before = report(store, "metrics")
    assert sleepbatch.report(store, settings={"title": "again"}).scores[0]["kappa"] == pytest.approx(
        before["kappa"][0]
    )
    for name, rows in {
        "recordings": 3,
        "epochs": 30,
        "stages": 30,
        "features": 30,
        "predictions": 30,
    }.items():
        assert len(sleepbatch.open_table(store, name).compute(scheduler="sync")) == rows
    converted = {path: path.stat().st_mtime_ns for path in (store / "epochs").rglob("*.parquet")}
    assert not sleepbatch.measure(store, client=client).failed
    assert table(store, "measures")["recording"].nunique() == 3
    assert converted == {path: path.stat().st_mtime_ns for path in converted}
    sleepbatch.predict(tmp_path / "source", store / "model", tmp_path / "staged", client=client)
    expected = table(tmp_path / "expected", "predictions")
    pd.testing.assert_frame_equal(
        table(tmp_path / "staged", "predictions")[expected.columns], expected, atol=1e-3
    )
    assert not sleepbatch.run(
        tmp_path / "source", tmp_path / "new", job=tmp_path / "job.toml", client=client
    ).failed


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def take_report(store):
    """Read the report's tables and delete them, so that the next ones cannot be the release's."""
    tables = {path.stem: pd.read_csv(path) for path in (store / "report").glob("*.csv")}
    shutil.rmtree(store / "report")
    return tables


# CHANGELOG.md lists what later releases have corrected. The synthetic night s3 has a floor of white noise.
CORRECTED = re.compile(
    r"^(spo2_|t90_|odi|hypoxic_burden|ahi_n?rem$|coupl|eeg_polarity_score|breathing_remarks|beta_|aperiodic)|"
    r"^((mean|lowest) spo2|t90|area of all|hypoxic burden|ahi in n?rem|(relative )?beta power|polarity)",
    re.IGNORECASE,
)
ROW_NAMES = ("statistic", "characteristic", "column", "curve")


def without_corrected(rows):
    for column in rows.columns.intersection(ROW_NAMES):
        rows = rows[~rows[column].map(lambda name: bool(CORRECTED.match(name)))]
    return rows[[column for column in rows if not CORRECTED.match(column)]]


def assert_keeps_values(store, name, before):
    """Later releases may add rows and columns. Outside nights.csv, they may also reword the text."""
    after = report(store, name)
    assert [column for column in before if column not in after] == [], f"{name}.csv has lost columns"
    before = without_corrected(before).drop(columns="seconds", errors="ignore")
    if (
        "doubts" in before and before["doubts"].notna().any()
    ):  # These short nights now pass for a study of naps.
        doubts = before["doubts"].str.replace(r"shorter than 3 h(; )?", "", regex=True).str.rstrip("; ")
        before = before.assign(doubts=doubts.replace("", np.nan))
    if name == "nights" and "stages_from" in before:  # A night without stages no longer names their origin.
        before = before.assign(stages_from=before["stages_from"].where(before["periods"] > 0))
    if name == "severity":  # The classes now follow ahi3.
        before = before[before["statistic"] != "ahi"]
    if name == "table1":  # Nights that lacked a measure may have it now.
        before = before[~before["characteristic"].str.endswith(": missing")]
    if name.startswith("effects_"):
        # The family of tests has grown. Format 2 also had intervals that assumed equal spread.
        intervals = [] if "family" in before else ["low", "high", "p", "std_low", "std_high"]
        before = before.drop(columns=["q", *intervals])
        # Its three values are so alike that their rounding decides the interval.
        before = before[before["statistic"] != "spindle_frequency"]
    for column in before.columns.intersection(ROW_NAMES):
        after = after[after[column].isin(before[column])]
    before, after = (rows[before.columns].reset_index(drop=True) for rows in (before, after))
    if name != "nights":
        for column in before.select_dtypes(exclude=["number", "bool"]):
            for rows in (before, after):
                rows[column] = [" ".join(re.findall(r"-?\d+(?:\.\d+)?", str(text))) for text in rows[column]]
    # Measures are computed again, in single precision and perhaps on another processor. The SD of three
    # nearly equal values magnifies that.
    rtol = 1e-4 if name == "nights" else 5e-3
    pd.testing.assert_frame_equal(after, before, check_dtype=False, rtol=rtol, atol=1e-9, obj=f"{name}.csv")


def costly_files(store, folders=("features", "predictions", "model")):
    return {
        path: (path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).hexdigest())
        for folder in folders
        for path in (store / folder).rglob("*")
        if path.is_file()
    }


def assert_is_corrected(store):
    night = sleepbatch.open_night(store, "s3")
    expected = table(store, "predictions").query("recording == 's3'").set_index("epoch")["predicted"]
    assert all(expected[epoch] != stage for epoch, stage in CORRECTIONS.items())
    assert night.stages_from == "corrected"
    assert night.hypnogram.set_index("epoch")["stage"].to_dict() == expected.to_dict() | CORRECTIONS


@pytest.mark.parametrize(
    ("name", "learning_steps"), [("store", ["rank", "evaluate", "train"]), ("staged", ["predict"])]
)
def test_the_tables_and_nights_open(released, name, learning_steps):
    store = released / name
    steps = sleepbatch.status(store).steps
    assert [steps[step].done for step in ("convert", "features")] == [4, 4]
    assert sleepbatch.status(store).analyses["oximetry"].done == 4
    assert all(steps[step].done == 1 for step in learning_steps)
    for table_name in TABLES:
        opened = sleepbatch.open_table(store, table_name).compute(scheduler="sync")
        written = table(store, table_name)
        assert len(opened) == len(written) > 0 and set(written) <= set(opened), table_name
    for path in (store / "report").glob("*.csv"):
        assert len(sleepbatch.open_table(store, f"report/{path.stem}")) == len(pd.read_csv(path)), path.name
    for recording in ("s0", "s1", "s3"):
        night = sleepbatch.open_night(store, recording)
        for label, samples in read_signals(released / "source" / f"{recording}.edf").items():
            np.testing.assert_allclose(night.channels[label].samples, samples, atol=1e-4)
    assert sleepbatch.open_night(store, "s0").plot().axes


def test_a_night_that_the_report_leaves_out_opens(released):
    night = sleepbatch.open_night(released / "staged", "s2")
    assert (night.stages_from, len(night.hypnogram)) == ("model", 20)
    assert night.plot().axes


def test_a_corrected_night_opens_with_its_corrections(released):
    assert_is_corrected(released / "staged")
    assert sleepbatch.open_night(released / "staged", "s3").plot().axes


def test_the_model_predicts_as_it_did(released):
    model = sleepbatch.load_model(released / "store" / "model")
    assert (model.classes, model.roles) == (["W", "N1", "N2", "N3", "R"], ["eeg"])
    columns = [f"p_{stage}" for stage in model.classes]
    for recording, expected in table(released / "expected", "predictions").groupby("recording"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The model learned from synthetic signals.
            found = model.predict(sleepbatch.open_night(released / "store", recording))
        assert list(found["stage"]) == list(expected["predicted"])
        assert found[columns].to_numpy() == pytest.approx(expected[columns].to_numpy(), abs=1e-3)


@pytest.mark.parametrize("name", ["store", "staged"])
@pytest.mark.slow
def test_a_new_report_has_the_numbers_of_the_release(released, name, client):
    store = released / name
    shutil.rmtree(released / "source")
    before = take_report(store)
    assert not sleepbatch.report(store, client=client).failed
    # Later releases compute these spectra differently, so only the columns are compared.
    assert set(before.pop("spectra")) <= set(report(store, "spectra"))
    # CHANGELOG.md says where the rows of the last two are now.
    for gone in ("warnings", "primary_classes", "primary_subjects"):
        before.pop(gone, None)
    for table_name, rows in before.items():
        assert_keeps_values(store, table_name, rows)
    if name == "staged":
        assert_is_corrected(store)


@pytest.mark.slow
def test_run_computes_nothing_again(released, client):
    store = released / "store"
    files, nights = costly_files(store), take_report(store)["nights"]
    assert not sleepbatch.run(released / "source", store, client=client).failed
    assert costly_files(store) == files
    assert_keeps_values(store, "nights", nights)


def test_one_table_never_compares_the_learner_of_a_release_with_the_new_one(tmp_path, client):
    store = unpack("format-6.zip", tmp_path) / "store"
    assert "older_scores" not in [notice.kind for notice in sleepbatch.report(store).warnings]
    job = tmp_path / "job.toml"
    job.write_text(
        job.read_text() + "[[experiments]]\nname = 'default'\n[[experiments]]\nname = 'other'\nfolds = 2\n"
    )
    for out in (store, tmp_path / "fresh"):
        sleepbatch.run(tmp_path / "source", out, job=job, until="train", client=client)
    again, fresh = (table(out, "predictions") for out in (store, tmp_path / "fresh"))
    pd.testing.assert_frame_equal(again, fresh, atol=1e-3)
    assert not sleepbatch.run(tmp_path / "source", store, until="train", client=client).did_work


def predict_again(released, client, settings):
    store = released / "staged"
    model = released / "store" / "model"
    assert not sleepbatch.predict(released / "source", model, store, settings=settings, client=client).failed


def test_predict_keeps_the_features_the_stages_and_the_corrections(released, client):
    store = released / "staged"
    files, nights = costly_files(store, ["features"]), take_report(store)["nights"]
    stages = table(store, "predictions")
    corrected = (store / "hypnograms" / "s3.csv").read_bytes()
    predict_again(released, client, STAGED_SETTINGS)
    assert costly_files(store, ["features"]) == files
    pd.testing.assert_frame_equal(table(store, "predictions")[stages.columns], stages, atol=1e-3)
    assert_keeps_values(store, "nights", nights)
    assert (store / "hypnograms" / "s3.csv").read_bytes() == corrected


def test_predict_without_settings_keeps_those_of_the_store(released, client):
    store = released / "staged"
    before = take_report(store)["nights"]
    predict_again(released, client, None)
    nights = report(store, "nights")
    assert set(nights["channels_used"]) == {"eeg = EEG C3-M2"}
    assert "Staged nights" in (store / "report" / "index.html").read_text("utf-8")
    assert list(nights["used"]) == list(nights["age"] <= 60) == [True, True, False, True]
    # Both the threshold and the least number of minutes show in this value.
    assert list(nights["spindle_duration"]) == pytest.approx(list(before["spindle_duration"]))
    assert len(list((store / "annotations").glob("*.edf"))) == 4


def test_the_release_is_measured_again_with_its_filters_and_is_not_converted(tmp_path, client):
    store, file = unpack("format-2.zip", tmp_path) / "store", tmp_path / "source/s0.edf"
    sleepbatch.convert(tmp_path / "source", store, client=client)
    # The release never read this field, so it is as if the header had always had it.
    for path in (store / "_state/recordings").glob("*.json"):
        receipt = json.loads(path.read_text())
        del receipt["conversion"]["filters"]
        path.write_text(json.dumps(receipt))
    header, before = bytearray(file.read_bytes()), file.stat()
    field = 256 + 136 * int(header[252:256])
    header[field : field + 8] = b"HP:1.6Hz"
    file.write_bytes(header)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    epochs = {path: path.stat().st_mtime_ns for path in (store / "epochs").rglob("*.parquet")}
    assert not sleepbatch.measure(store, client=client).failed
    sleepbatch.report(store, client=client)
    assert report(store, "nights")["eeg_highpass_hz"].tolist()[0] == 1.6
    assert epochs == {path: path.stat().st_mtime_ns for path in epochs}


def test_a_report_measures_again_what_was_corrected_and_starts_new_analyses(tmp_path, client):
    store = unpack("format-2.zip", tmp_path) / "store"
    shutil.rmtree(tmp_path / "source")
    before = take_report(store)["nights"]
    sleepbatch.report(store, client=client)
    unpack("format-2.zip", tmp_path / "again")
    source, job = tmp_path / "again/source", tmp_path / "again/job.toml"
    sleepbatch.run(source, tmp_path / "new", job=job, settings={"model": "none"}, client=client)
    columns = ["t90_pct", "spo2_mean", "odi3", "ahi3", "spindle_density", "slow_wave_density", "sigma_power"]
    after = report(store, "nights")[columns]
    pd.testing.assert_frame_equal(after, report(tmp_path / "new", "nights")[columns])
    assert "ahi3" not in before and not after["t90_pct"].equals(before["t90_pct"])


@pytest.mark.parametrize("named", [None, ["spectra", "oximetry"]])
def test_a_store_remembers_only_the_analyses_that_were_named(released, client, named):
    marker = released / "store/sleepbatch.json"
    if named:
        fields = json.loads(marker.read_text())
        fields["job"]["measure"]["analyses"] = named
        marker.write_text(json.dumps(fields))
    sleepbatch.measure(released / "store", client=client)
    assert json.loads(marker.read_text())["job"]["measure"]["analyses"] == named


def test_a_report_asks_if_a_release_may_have_split_one_person(run, client, tmp_path):
    write_files(tmp_path / "in", {f"{name}.txt": "W\nN2\nR\n" for name in ("101_1", "101_2", "102_1")})
    store = tmp_path / "store"
    run(tmp_path / "in", store, **{"source.subject_pattern": ".+"})
    as_released = {
        f'"readers":"{READERS}"': '"readers":"5"',
        "by the pattern .+": PLAIN_GROUPING,
        '"subject_pattern":".+"': '"subject_pattern":null',
    }
    for path in store.rglob("*.json"):
        text = json.dumps(json.loads(path.read_text("utf-8")), separators=(",", ":"))
        for now, then in as_released.items():
            text = text.replace(now, then)
        path.write_text(text, "utf-8")
    with pytest.raises(UsageError, match="counted 101_1, 101_2 as different people"):
        sleepbatch.report(store, client=client)
    sleepbatch.run(tmp_path / "in", store, client=client)
    assert report(store, "nights")["subject"].nunique() == 2
