"""The inspect command, and the starter files that it writes."""

import json

import pandas as pd
import pytest
from builders import (
    QUICK,
    channel,
    cli,
    report,
    table,
    write_files,
)
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.cli import app

pytestmark = pytest.mark.page(drawn=False)

NAN = float("nan")


@pytest.mark.slow
def test_inspect_writes_a_manifest_and_job_that_run(cohort, store, client, tmp_path):
    found = json.loads(cli("inspect", cohort / "demo01_night1.edf", "--json").stdout)
    assert found["channels"][0] == {"label": "EEG C4-M1", "rate": 100, "unit": "uV"}
    assert (found["duration_s"], found["warnings"], found["conformance"]) == (
        30 * sum(found["stage_counts"].values()),
        [],
        "accepted by pyedflib",
    )
    assert "4 recordings of 4 subjects" in cli("inspect", cohort, "--write", tmp_path).stdout
    sleepbatch.run(
        tmp_path / "manifest.csv",
        tmp_path / "store",
        job=tmp_path / "job.toml",
        settings=QUICK,
        client=client,
    )
    pd.testing.assert_frame_equal(table(tmp_path / "store", "predictions"), table(store, "predictions"))
    assert report(tmp_path / "store", "nights")["age"].tolist() == report(store, "nights")["age"].tolist()


@pytest.mark.parametrize(
    ("files", "problem"),
    [
        ({}, None),
        ({"c_hypnogram.txt": "W\n"}, "belong to no recording"),
        ({"c.edf": {}}, "no scored stages"),
        ({"c.edf": {"seed": 0}, "c.txt": "W\nW\nW\n"}, "same signal as a"),
        ({"a.edf": {"channels": [channel(unit="")]}}, "no known unit"),
        ({"a.edf": {"channels": [channel(), channel("EMG-L")]}}, "EMG-L may fit"),
    ],
)
def test_inspect_finds_no_problems_only_when_there_are_none(tmp_path, files, problem):
    write_files(tmp_path, {"a.edf": {}, "a.txt": "W\nN2\nN2\n"} | files)
    shown = CliRunner().invoke(app, ["inspect", str(tmp_path)]).output
    assert (problem or "No problems found") in shown and ("Problems:" in shown) == bool(problem)
