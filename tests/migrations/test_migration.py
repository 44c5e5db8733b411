"""A store of format 1 becomes one of format 2, and nothing in it is computed again."""

import base64
import json
import zipfile

import numpy as np
import pytest
from builders import ROOT, report, table

import sleepbatch
from sleepbatch.store.store import Store

pytestmark = pytest.mark.page(drawn=False)


@pytest.fixture
def old(tmp_path):
    zipfile.ZipFile(ROOT / "tests/released/format-1.zip").extractall(tmp_path)
    return tmp_path / "store"


def all_bytes(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def json_at(path):
    return json.loads(path.read_text())


def test_status_reads_an_old_store_without_changing_it(old):
    before = all_bytes(old)
    status = sleepbatch.status(old)
    assert {name: own.done for name, own in status.analyses.items()} == {
        "features": 3,
        "quality": 3,
        "spectra": 3,
        "screening": 0,
        "arousals": 0,
        "spindles": 0,
        "slow_waves": 0,
    }
    assert all_bytes(old) == before


def test_bulky_results_move_from_the_receipts_to_tables(old, client):
    spectra = json_at(old / "_state/recordings/s1.json")["featured"]["spectra"]
    outcome = json_at(old / "_state/experiments/default.json")
    results = {path: content for path, content in all_bytes(old).items() if "=" in str(path)}

    result = sleepbatch.rank(old, client=client)
    assert result.scores and report(old, "ranking")["low"].notna().all()
    assert json_at(old / "sleepbatch.json")["format"] == 6
    assert results.items() <= all_bytes(old).items()

    rows = sleepbatch.open_table(old, "spectra").compute(scheduler="sync").query("recording == 's1'")
    assert spectra and set(rows["stage"]) == set(spectra)
    for stage, text in spectra.items():
        expected = np.frombuffer(base64.b64decode(text), "<f4")
        np.testing.assert_array_equal(rows.loc[rows["stage"] == stage, "db"], expected)
    predicted = table(old, "predicted_stages").groupby("recording")["predicted"].agg(list).to_dict()
    assert predicted == {
        name: [outcome["classes"][int(digit)] for digit in text]
        for name, text in outcome["hypnograms"].items()
    }
    assert "hypnograms" not in json_at(old / "_state/experiments/default.json")


@pytest.mark.parametrize("writes", [0, 1, 2, 5, 7])
def test_an_interrupted_migration_is_finished_by_the_next_command(old, client, monkeypatch, writes):
    write, allowed = Store.write, iter(range(writes))
    results = {path: content for path, content in all_bytes(old).items() if "=" in str(path)}

    def failing_write(self, path, content):
        if next(allowed, None) is None:
            raise sleepbatch.SleepbatchError("The disk is full.")
        return write(self, path, content)

    with monkeypatch.context() as patch, pytest.raises(sleepbatch.SleepbatchError, match="disk is full"):
        patch.setattr(Store, "write", failing_write)
        sleepbatch.rank(old, client=client)
    result = sleepbatch.rank(old, client=client)
    assert result.scores and results.items() <= all_bytes(old).items()
    assert not sleepbatch.rank(old, client=client).did_work
    assert table(old, "spectra")["recording"].nunique() == 3


@pytest.mark.page(drawn=True)
def test_scores_of_the_older_learner_are_shown_with_a_warning_until_they_are_replaced(old, client):
    warning = "An earlier version of sleepbatch computed the classifier scores"
    assert sleepbatch.report(old).scores and warning in (old / "report/index.html").read_text()
    assert sleepbatch.evaluate(old, client=client).did_work
    assert sleepbatch.report(old).scores and warning not in (old / "report/index.html").read_text()
