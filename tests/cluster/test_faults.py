"""Faults with real processes. Afterwards the store must equal the undisturbed one."""

import os
import resource
import signal
import subprocess
import sys
from functools import partial

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import tiny
from builders import (
    LOOPBACK,
    QUICK,
    QUICK_FLAGS,
    channel,
    cli,
    command,
    contents,
    free_port,
    table,
    wait_for_port,
    wait_until,
    write_edf,
)
from distributed import Client, LocalCluster

import sleepbatch
from sleepbatch.cluster import connect, forking
from sleepbatch.cluster.runner import Runner
from sleepbatch.job.settings import Cluster
from sleepbatch.progress import Progress

pytestmark = pytest.mark.page(drawn=False)

KILLER = """
import os, time
from distributed import WorkerPlugin

class Killer(WorkerPlugin):
    def transition(self, key, start, finish, **_):
        step = str(key).strip("('").split("-")[0]
        mark = os.path.join({folder!r}, step)
        steps = ("convert, features, measure", "count", "fit", "score", "train")
        steps += ("convert, features, predict, measure",)
        if finish == "executing" and step in steps and not os.path.exists(mark):
            open(mark, "w").close()
            # Dask's nanny gives up on a worker that dies in its first instant, so the task hangs a little.
            self.worker.executor.submit(lambda: (time.sleep(1), os._exit(1)))

def dask_setup(worker):
    worker.plugins["killer"] = Killer()
    Killer.worker = worker
"""


@pytest.mark.slow
def test_a_worker_killed_in_each_step(cohort, store, client, tmp_path):
    (tmp_path / "marks").mkdir()
    preload = KILLER.format(folder=str(tmp_path / "marks"))
    # Forked workers restart much faster than new processes.
    forking._start_server(
        [*forking.PIPELINE_MODULES, *forking.KERNEL_MODULES, "lightgbm"], forking._WORKER_ENVIRONMENT
    )
    config = {
        "distributed.scheduler.allowed-failures": 10,
        "distributed.worker.multiprocessing-method": "forkserver",
    }
    with (
        dask.config.set(connect._FAULT_TOLERANCE | config),
        LocalCluster(
            n_workers=1, threads_per_worker=1, preload=[preload], silence_logs=50, **LOOPBACK
        ) as cluster,
        Client(cluster, set_as_default=False) as fragile,
    ):
        sleepbatch.run(cohort, tmp_path / "store", settings=QUICK | {"cluster.wait_s": 60}, client=fragile)
        scores = sleepbatch.predict(cohort, store / "model", tmp_path / "predicted", client=fragile).scores
    assert len(list((tmp_path / "marks").iterdir())) == 6
    assert contents(tmp_path / "store") == contents(store)
    assert scores == sleepbatch.predict(cohort, store / "model", tmp_path / "calm", client=client).scores


def test_a_ctrl_c_during_a_garbage_collection_is_not_lost():
    script = """
import gc, signal, time
from sleepbatch.process import take_over
take_over()
gc.callbacks.append(lambda *_: gc.callbacks.clear() or signal.raise_signal(signal.SIGINT))
try:
    gc.collect()
    for _ in range(600):
        time.sleep(0.05)
except KeyboardInterrupt:
    print("interrupted")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("interrupted\n", "")


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_an_interrupted_run_holds_the_store_listens_on_loopback_and_is_finished_by_the_next(
    cohort, store, run, tmp_path, stop
):
    out = tmp_path / "store"
    arguments = command("run", cohort, "--out", out, "--workers", 1, *QUICK_FLAGS)
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        wait_until(lambda: list(out.glob("epochs/*/*/*")))
        # On a busy machine, the run could otherwise end before it is interrupted.
        process.send_signal(signal.SIGSTOP)
        try:
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
            connections = [own for member in family for own in member.net_connections()]
            listening = [own.laddr.ip for own in connections if own.status == "LISTEN"]
            assert len(listening) >= 4 and set(listening) == {"127.0.0.1"}
            with pytest.raises(sleepbatch.SleepbatchError, match="Another run is using"):
                run(cohort, out)
        finally:
            # A terminal sends Ctrl-C to the whole group. A kill hits the client alone.
            (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
            process.send_signal(signal.SIGCONT)
        errors = process.stderr.read()
    wait_until(lambda: not any(member.is_running() and member.status() != "zombie" for member in family))
    if stop == signal.SIGINT:
        assert (process.returncode, "Interrupted" in errors, "Traceback" in errors) == (130, True, False), (
            errors
        )
    run(cohort, out)
    assert contents(out) == contents(store)


@pytest.mark.slow
def test_a_recording_that_kills_its_worker_fails_alone(own_cohort, store, tmp_path):
    write_edf(own_cohort / "demo02_poison.edf", [channel(per_record=128)])
    (tmp_path / "own.py").write_text(
        "import os\ndef level(x, rate):\n    return os._exit(1) if rate == 128 else x.std(axis=1)\n"
    )
    (tmp_path / "job.toml").write_text(
        'plugins = ["own.py"]\n[[features]]\nchannels = ["eeg"]\ncompute = ["own:level", "std"]\n'
    )
    sleepbatch.convert(own_cohort, tmp_path / "store", job=tmp_path / "job.toml", workers=1)
    done = cli("features", tmp_path / "store", "--workers", 2)
    assert done.returncode == 3 and "Traceback" not in done.stderr, done.stderr
    assert "demo02_poison killed its worker" in done.stdout
    rows = table(tmp_path / "store", "features")
    assert len(rows) == len(table(store, "features"))
    np.testing.assert_allclose(rows["eeg_level"], rows["eeg_std"], rtol=1e-3)


def test_a_full_disk(cohort, store, run, tmp_path):
    """A limit on file size fails a write as a full disk does, and needs no privilege."""
    out = tmp_path / "store"
    done = cli(
        "convert",
        cohort,
        "--out",
        out,
        "--workers",
        1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
    )
    assert (done.returncode, "Free some space" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    ), done.stderr
    assert not list(out.glob("epochs/*/*/*")) and not sleepbatch.status(out).steps["convert"].failed
    run(cohort, out)
    assert contents(out) == contents(store)


def test_a_script_needs_no_main_guard_and_may_name_a_cluster_class(cohort, store, tmp_path):
    options = LOOPBACK | {"n_workers": 1, "processes": False, "protocol": "tcp://"}
    named = {"cluster.class": "distributed.deploy.local.LocalCluster", "cluster.options": options}
    (tmp_path / "script.py").write_text(
        "import os, sleepbatch\nprint('once')\n"
        f"sleepbatch.convert({str(cohort)!r}, 'a', workers=1)\nassert 'MALLOC_ARENA_MAX' not in os.environ\n"
        f"sleepbatch.convert({str(cohort)!r}, 'b', settings={named})\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300, check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")
    for name in "ab":
        pd.testing.assert_frame_equal(table(tmp_path / name, "stages"), table(store, "stages"))


@pytest.mark.parametrize(
    "temporary", ["t", "t" * 120], ids=["forked", "no room for the fork server's socket"]
)
def test_workers_start_whatever_the_working_and_temporary_folders(cohort, store, tmp_path, temporary):
    for module in ("dask", "pandas"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit('The working folder was imported.')")
    (tmp_path / temporary).mkdir()
    done = subprocess.run(
        ["sleepbatch", "convert", cohort, "--out", "store", "--workers", "1"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path / temporary)},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    pd.testing.assert_frame_equal(table(tmp_path / "store", "stages"), table(store, "stages"))


def test_a_scheduler_that_is_not_there(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(connect, "_CONNECT_TIMEOUT", "0.2s")
    with pytest.raises(sleepbatch.SleepbatchError, match="Cannot reach the scheduler"):
        sleepbatch.convert(cohort, tmp_path / "store", scheduler=f"tcp://127.0.0.1:{free_port()}")


SLOW_FEATURE = """
import os, time

def level(windows, rate):
    if not os.path.exists({started!r}):
        open({started!r}, "w").close()
        while not os.path.exists({go!r}):
            time.sleep(0.02)
    return windows.std(axis=1)
"""


def slow_job(folder):
    """The first task waits in its feature until the file "go" exists."""
    (folder / "slow.py").write_text(
        SLOW_FEATURE.format(started=str(folder / "started"), go=str(folder / "go"))
    )
    (folder / "job.toml").write_text(
        'plugins = ["slow.py"]\n[[features]]\nchannels = ["eeg"]\ncompute = ["slow:level"]\n'
    )
    return folder / "job.toml"


def test_a_task_of_an_interrupted_run_does_not_overwrite_the_next_run(tmp_path):
    source, out = tiny.write_cohort(tmp_path / "source", ["anna"]), tmp_path / "store"
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "protocol": "tcp://"}
    with LocalCluster(**options, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        arguments = ["run", source, "--out", out, "--job", slow_job(tmp_path), "--until", "features"]
        with subprocess.Popen(command(*arguments, "--scheduler", cluster.scheduler_address)) as first:
            wait_until((tmp_path / "started").exists)
            first.kill()
        sleepbatch.run(source, out, job="default", until="features", client=client)
        expected = tiny.every_file(out)
        (tmp_path / "go").touch()
        wait_until(lambda: not cluster.workers[0].active_keys)
    assert tiny.every_file(out) == expected and "eeg_level" not in table(out, "features")
    assert not sleepbatch.status(out).steps["features"].stale


def test_a_lost_scheduler_is_named(tmp_path):
    source, port = tiny.write_cohort(tmp_path / "source", ["anna"]), free_port()
    address, quiet = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    arguments = [
        "run",
        source,
        "--out",
        tmp_path / "store",
        "--job",
        slow_job(tmp_path),
        "--scheduler",
        address,
    ]
    with (
        subprocess.Popen(["dask", "scheduler", "--port", str(port), *quiet]) as scheduler,
        subprocess.Popen(["dask", "worker", address, "--no-nanny", "--nthreads", "1", *quiet]) as worker,
    ):
        try:
            wait_for_port(port)
            with subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True) as run:
                wait_until((tmp_path / "started").exists)
                scheduler.kill()
                errors = run.stderr.read()
        finally:
            scheduler.kill()
            worker.kill()
    assert run.returncode == 1 and "scheduler" in errors.splitlines()[-1] and "Traceback" not in errors, (
        errors
    )


@pytest.mark.slow
def test_only_the_task_that_kills_its_worker_fails_among_those_that_went_with_it():
    tasks = [partial(os._exit, 1) if number == 60 else partial(abs, number) for number in range(1, 150)]

    def after_death(task):
        return 0 if task.keywords else partial(lambda own, **_: own(), task, is_alone=True)

    runner = Runner(Cluster(), Progress(), workers=1)
    with runner.running():
        assert sorted(runner.each("quick", tasks, after_death)) == [*range(60), *range(61, 150)]
