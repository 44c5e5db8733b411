"""No fault, name or refused setting blocks a store, and another machine can repeat its job."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

import pandas as pd
import psutil
import pytest
import tiny
from builders import report, table, write_files

import sleepbatch
from sleepbatch.errors import StorageError
from sleepbatch.files import Location
from sleepbatch.store import lock
from sleepbatch.store.store import Store

QUIET = tiny.LOW_LIMITS | {"model": "none"}


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "in", ("anna", "bert"))


def test_a_lock_that_an_outage_left_behind_lapses(tmp_path, monkeypatch):
    def outage(*_):
        raise StorageError("The bucket cannot be reached.")

    store = Store(Location.of(tmp_path))
    with monkeypatch.context() as patch, lock.locked(store) as lease:
        assert lock.is_held(store)
        patch.setattr(Store, "remove", outage)
    assert lease.is_ours() and not lock.is_held(store)

    notebook = psutil.Process().parent()
    for age_s, is_held in ((1, True), (lock.LAPSES_AFTER_S + 1, False)):
        fields = {"pid": notebook.pid, "started": notebook.create_time(), "renewed": time.time() - age_s}
        store.save("_state/lock.json", lease.lock.model_copy(update=fields))
        assert lock.is_held(store) == is_held


@pytest.mark.parametrize("length", [25, 28, 80])
def test_a_long_chinese_name_is_a_name_like_any_other(tiny_model, client, tmp_path, length):
    name, store = ("睡眠监测记录" * 20)[:length], tmp_path / "out"
    tiny.write_night(tmp_path / "in", name, 0)
    for n in range(21 * (length == 25)):
        tiny.write_signal(tmp_path / f"in/p{n:02}.edf", n + 1)
    assert not sleepbatch.predict(tmp_path / "in", tiny_model, store, client=client).failed
    (stored,) = table(store, "recordings").query("original_recording == @name")["recording"]
    assert stored == name or length == 80
    assert stored in set(sleepbatch.open_table(store, "features").compute(scheduler="sync")["recording"])
    assert len(sleepbatch.open_night(store, stored).hypnogram) == len(tiny.STAGES)
    assert not sleepbatch.predict(tmp_path / "in", tiny_model, store, client=client).did_work


def test_a_refused_setting_is_not_remembered(source, run, client, tmp_path):
    store = run(source, tmp_path / "out", **QUIET).store
    marker = (tmp_path / "out/sleepbatch.json").read_text()
    for settings in ({"keep_channels": "used"}, {"source.label_seconds": 20}):
        with pytest.raises(sleepbatch.SleepbatchError, match="must be converted first"):
            sleepbatch.report(store, settings=settings, client=client)
        assert (tmp_path / "out/sleepbatch.json").read_text() == marker
    # The release did remember it.
    (tmp_path / "out/sleepbatch.json").write_text(
        marker.replace('"keep_channels": "all"', '"keep_channels": "used"')
    )
    assert sleepbatch.report(store, client=client).report and sleepbatch.open_night(store, "anna").channels


def test_a_missing_source_file_costs_only_its_own_new_measures(source, run, client, tmp_path):
    store = run(
        source, tmp_path / "out", keep_channels="used", **QUIET, **{"measure.analyses": "spectra"}
    ).store
    (source / "anna.edf").rename(tmp_path / "away.edf")
    result = sleepbatch.measure(store, settings={"measure.analyses": "spectra,oximetry"}, client=client)
    assert list(result.failed) == ["anna"] and "Restore" in result.failed["anna"]
    sleepbatch.report(store, client=client)
    assert report(store, "nights")[["odi3", "delta_power"]].notna().values.tolist() == [
        [False, True],
        [True, True],
    ]
    (tmp_path / "away.edf").rename(source / "anna.edf")
    assert not sleepbatch.measure(store, client=client).failed


@pytest.mark.parametrize("name", ["nights.csv", "index.html"])
def test_a_report_file_of_the_same_size_is_made_again(source, run, tmp_path, name):
    run(source, tmp_path / "out", **QUIET)
    file = tmp_path / "out/report" / name
    content, before = file.read_bytes(), file.stat()
    file.write_bytes(content.replace(b"anna", b"anne"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert sleepbatch.status(tmp_path / "out").steps["report"].stale
    assert run(source, tmp_path / "out", **QUIET).did_work and file.read_bytes() == content


def test_the_next_command_sweeps_what_a_killed_one_left(source, run, tmp_path, monkeypatch):
    (home := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    script = (
        "import pathlib, sys; from sleepbatch.files import Location; from sleepbatch.store.store import "
        "Store\nwith Store(Location.of('s3://bucket/store')).scratch() as folder:\n"
        "    (folder / 'night.edf').write_text('Anna Smith'); print(flush=True); sys.stdin.read()"
    )
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(home)}}
    store = run(source, tmp_path / "out", **QUIET).store
    with subprocess.Popen([sys.executable, "-c", script], **options) as task:
        task.stdout.readline()
        sleepbatch.status(store)
        assert len(list(home.rglob("*.edf"))) == 1
        task.kill()
    sleepbatch.status(store)
    assert not list(home.rglob("*.edf"))


def test_another_machine_repeats_the_job_of_a_store(source, run, client, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w').close()\n"
    code += "def epochs(night):\n    return {'counted': len(night.epochs)}\n"
    plugin = write_files(tmp_path, {"mine.py": code}) / "mine.py"
    settings = {
        "plugins": str(plugin),
        "measure.analyses": "spindles,mine:epochs",
        "measure.spindles.threshold": 2.5,
    }
    run(source, tmp_path / "first", **QUIET, **settings)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "sent")
    (tmp_path / "ran").unlink()
    with pytest.raises(sleepbatch.UsageError, match=r"sent/recorded-plugins/mine\.py"):
        run(source, tmp_path / "second", job=copy)
    assert not (tmp_path / "ran").exists() and (copy / "recorded-plugins/mine.py").read_text() == code
    plugin.unlink()
    with pytest.raises(sleepbatch.UsageError, match="does not exist"):
        sleepbatch.measure(copy, client=client)
    run(source, tmp_path / "second", job=copy, plugins=str(copy / "recorded-plugins/mine.py"))
    pd.testing.assert_frame_equal(report(tmp_path / "second", "nights"), report(copy, "nights"))
