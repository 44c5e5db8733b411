"""Clusters whose workers come late, are unfit, pause or end."""

import gc
import itertools
import re
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import pandas as pd
import pytest
from builders import LOOPBACK, free_port, table, wait_for_port, wait_until
from dask.task_spec import Task
from distributed import Client, LocalCluster, get_task_stream, get_worker
from distributed.core import Status

import sleepbatch
from sleepbatch.cluster.graph import Graph
from sleepbatch.cluster.runner import Runner
from sleepbatch.job.settings import Cluster
from sleepbatch.progress import Progress

IN_PROCESS = LOOPBACK | {"threads_per_worker": 1, "processes": False, "protocol": "tcp://", "memory_limit": 0}
UNFIT = {
    "A worker cannot load sleepbatch": "import sys; sys.modules['sleepbatch'] = None",
    "A worker has sleepbatch 0.0.1": "import sleepbatch.version as own; own.__version__ = '0.0.1'",
    "A worker cannot see": "from sleepbatch.files import Location; Location.info = lambda self: None",
}


@contextmanager
def cluster_of(workers):
    with (
        LocalCluster(n_workers=workers, **IN_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


@contextmanager
def dask_process(*arguments):
    listening = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
    with subprocess.Popen(
        [sys.executable, "-m", "dask", *arguments, *listening], stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield
        finally:
            process.kill()


def test_an_adaptive_cluster_without_workers_runs(cohort, store, tmp_path):
    with cluster_of(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        sleepbatch.convert(cohort, tmp_path, settings={"cluster.wait_s": 30}, client=client)
    pd.testing.assert_frame_equal(table(tmp_path, "stages"), table(store, "stages"))


@pytest.mark.parametrize("message", UNFIT)
def test_an_unfit_worker_that_joins_late_is_refused_and_no_recording_is_blamed(cohort, tmp_path, message):
    with cluster_of(0) as (cluster, client):
        worker = ["worker", cluster.scheduler_address, "--nthreads=1", "--no-nanny", "--preload"]
        # The worker joins only when the first task waits for it.
        waiting = f"import os, time\nwhile not os.path.exists({str(tmp_path / 'go')!r}): time.sleep(0.05)\n"
        go = threading.Thread(
            target=lambda: (wait_until(lambda: cluster.scheduler.tasks), (tmp_path / "go").touch())
        )
        go.start()
        with (
            dask_process(*worker, waiting + UNFIT[message]),
            pytest.raises(sleepbatch.SleepbatchError, match=message),
        ):
            sleepbatch.convert(cohort, tmp_path / "store", settings={"cluster.wait_s": 60}, client=client)
        go.join()
    state = sleepbatch.status(tmp_path / "store").steps["convert"]
    assert not state.failed and not state.done


def test_a_scheduler_without_sleepbatch_is_named(cohort, tmp_path):
    port = free_port()
    with dask_process(
        "scheduler", f"--port={port}", "--preload", "import sys\nsys.modules['sleepbatch'] = None"
    ):
        wait_for_port(port)
        with pytest.raises(
            sleepbatch.SleepbatchError, match=r"The scheduler cannot load sleepbatch.*Install"
        ):
            sleepbatch.convert(cohort, tmp_path, scheduler=f"tcp://127.0.0.1:{port}")


def test_a_paused_worker_stops_the_run_with_the_cause(cohort, tmp_path):
    with cluster_of(1) as (cluster, client):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        wait_until(lambda: not cluster.scheduler.running)
        with pytest.raises(sleepbatch.SleepbatchError, match="paused workers that are short of memory: 0"):
            sleepbatch.convert(cohort, tmp_path, settings={"cluster.wait_s": 1}, client=client)


def record_call(path, *_):
    with open(path, "a") as file:
        file.write("x")
    return path.name


def wait_for_file(path):
    while not path.exists():
        time.sleep(0.05)
    return path.name


def test_a_worker_that_ends_costs_no_finished_task_even_of_a_step_that_is_gathered_later(tmp_path):
    with cluster_of(1) as (cluster, client):
        runner = Runner(Cluster(), Progress(), given=client)
        graph = Graph(runner)
        early = graph.add("early", partial(record_call, tmp_path / "calls"), counts=True)
        late = dask.delayed(wait_for_file)(tmp_path / "go")
        second = graph.submit("second", [early])
        # This task can only run on the worker that comes next.
        first = runner.follow("first", [client.compute(late, workers=["next"])])

        def replace_the_worker():
            wait_until(lambda: (tmp_path / "calls").exists() and len(cluster.scheduler.tasks) == 1)
            cluster.sync(cluster.workers[0].close)
            cluster.worker_spec["next"] = cluster.new_spec
            cluster.scale(2)
            (tmp_path / "go").touch()

        thread = threading.Thread(target=replace_the_worker)
        thread.start()
        assert (runner.gather(first), runner.gather(second)) == (["go"], ["calls"])
        thread.join()
    assert (tmp_path / "calls").read_text() == "x"


def wait_for_the_scheduler(*_):
    """Last until the worker has heard of the task that counts each earlier fit, however slow the machine."""

    def logged(name, event):
        entries = list(get_worker().state.log)
        return {key for key, what, *_ in entries if str(key).startswith(name) and what == event}

    deadline = time.monotonic() + 60
    while len(logged("done", "compute-task")) < len(logged("fit", "put-in-memory")):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_progress_is_counted_as_tasks_end_and_not_after_all_of_them():
    with cluster_of(1) as (_, client), get_task_stream(client) as stream:
        runner = Runner(Cluster(), Progress(), given=client)
        graph, work = Graph(runner), wait_for_the_scheduler
        shared = [graph.add("fit", work, counts=True) for _ in range(5)]
        folds = [
            graph.add("fit", work, *shared[:fold], *shared[fold + 1 :], counts=True) for fold in range(5)
        ]
        runner.gather(graph.submit("evaluate", [graph.add("score", work, *folds)]))
    in_order = sorted(stream.data, key=lambda task: task["startstops"][-1]["start"])
    names = [task["key"].split("-")[0] for task in in_order]
    uncounted = itertools.accumulate((name == "fit") - (name == "done") for name in names)
    # The worker may start one further task before it hears of the one that counts.
    assert names.count("fit") == 10 and max(uncounted) <= 2


def test_a_later_steps_error_waits_until_the_earlier_step_has_ended(client):
    runner = Runner(Cluster(), Progress(), given=client)
    failing = runner.submit("train", partial(int, "many"))
    failing.exception()
    second = runner.follow("train", [failing])
    assert runner.gather(runner.follow("evaluate", [runner.submit("evaluate", partial(int, "7"))])) == [7]
    with pytest.raises(sleepbatch.SleepbatchError, match=r"The train step failed: .*many"):
        runner.gather(second)


def test_the_fargate_recipe_lets_its_workers_into_s3():
    manual = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
    options = tomllib.loads(re.search(r"\[cluster\]  # AWS[^`]*", manual)[0])["cluster"]["options"]
    assert "arn:aws:iam::aws:policy/AmazonS3FullAccess" in options["task_role_policies"]


def test_quick_tasks_go_together_and_each_gives_its_result(client):
    with get_task_stream(client) as stream:
        tasks = [partial(str, number) for number in range(2000)]
        results = Runner(Cluster(), Progress(), given=client).each("quick", tasks, after_death=str)
        assert sorted(map(int, results)) == list(range(2000))
    assert sum(task["key"].startswith("quick") for task in stream.data) < 400


def test_the_first_tasks_fill_every_thread_of_a_local_cluster(tmp_path):
    def meet(number):
        (tmp_path / str(number)).touch()
        deadline = time.monotonic() + 20
        while len(list(tmp_path.iterdir())) < 12 and time.monotonic() < deadline:
            time.sleep(0.05)
        return len(list(tmp_path.iterdir()))

    runner = Runner(Cluster(options={"threads_per_worker": 12}), Progress(), workers=1)
    with runner.running():
        assert list(runner.each("meet", [partial(meet, number) for number in range(12)], str)) == [12] * 12


def test_the_client_and_its_scheduler_let_go_of_finished_tasks():
    def held():
        gc.collect()
        return sum(type(own) is Task and str(own.key).startswith("sized-") for own in gc.get_objects())

    runner = Runner(Cluster(), Progress(), workers=1)
    with runner.running():
        assert sum(runner.each("sized", [partial(len, "night")] * 8, str)) == 40
        wait_until(lambda: held() <= 2)
