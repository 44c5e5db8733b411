"""For growth.py: record what a run's tasks return, and replay that on workers which only wait as long.

As a worker's preload, it records. With the arguments ADDRESS COUNT, it runs that many stand-in workers.
The variable RECORDED_TASKS names the folder of the results.
"""

import asyncio
import os
import pickle
import sys
import time
from pathlib import Path

import dask
from distributed import Worker

from sleepbatch.cluster import runner
from sleepbatch.pipeline.night_checks import CheckedTask
from sleepbatch.reporting.tasks import _placed


def file_of(task):
    if isinstance(task, CheckedTask):
        name = task.task.entry.recording
    elif getattr(task, "func", None) is _placed:
        name = f"{task.args[0].func.__name__}-{task.args[1]}"
    else:
        return None
    return Path(os.environ["RECORDED_TASKS"], name)


def recorded(task):
    started, result = time.perf_counter(), task()
    if file := file_of(task):
        file.write_bytes(pickle.dumps((result, time.perf_counter() - started)))
    return result


def replayed(task):
    if not (file := file_of(task)):
        return task()
    result, seconds = pickle.loads(file.read_bytes())
    time.sleep(seconds)
    return result


def run_tasks_through(function):
    in_turn = runner._in_turn
    runner._in_turn = lambda tasks: in_turn([lambda task=task: function(task) for task in tasks])


def dask_setup(_):
    run_tasks_through(recorded)


async def serve(address, count):
    options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    workers = await asyncio.gather(*(Worker(address, dashboard=False, **options) for _ in range(count)))
    await asyncio.gather(*(worker.finished() for worker in workers))


if __name__ == "__main__":
    run_tasks_through(replayed)
    # A hundred workers share this process, and must leave a core to the client and the scheduler.
    quiet = {
        "worker.profile.enabled": False,
        "admin.tick.interval": "5s",
        "admin.system-monitor.interval": "30s",
    }
    with dask.config.set({f"distributed.{name}": value for name, value in quiet.items()}):
        asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
