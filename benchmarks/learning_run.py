"""Run evaluate with train once, for learning.py, and print what its tasks cost. Start-up is included."""

import json
import os
import sys
import threading
import time
from pathlib import Path

from distributed import Client, LocalCluster, SchedulerPlugin


class TaskTimes(SchedulerPlugin):
    """Keeps each task's time, and the time of the longest chain of tasks that ends in it."""

    def __init__(self, scheduler):
        self.scheduler, self.inner, self.chain = scheduler, {}, {}

    def transition(self, key, start, finish, *_, startstops=(), **__):
        if (start, finish) == ("processing", "memory"):
            self.inner[key] = sum(s["stop"] - s["start"] for s in startstops if s["action"] == "compute")
            before = (self.chain.get(task.key, 0) for task in self.scheduler.tasks[key].dependencies)
            self.chain[key] = self.inner[key] + max(before, default=0)


def peak_mb():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def main(store, workers, memory, kill_after):
    started = time.perf_counter()
    from sleepbatch.pipeline.order import run_steps
    from sleepbatch.pipeline.request import Request

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    cluster = LocalCluster(n_workers=int(workers), threads_per_worker=1, memory_limit=memory, **loopback)
    with cluster, Client(cluster, set_as_default=False) as client:
        cluster.scheduler.add_plugin(times := TaskTimes(cluster.scheduler))
        if float(kill_after):
            threading.Timer(float(kill_after), os.kill, [min(client.run(os.getpid).values()), 9]).start()
        result = run_steps(Request(store, client=client), ["evaluate", "train"])
        seconds, own = time.perf_counter() - started, times.inner.values()
        costs = {"tasks": len(own), "work": sum(own), "largest": max(own), "chain": max(times.chain.values())}
        peak = max(client.run(peak_mb).values())
    print(json.dumps({"seconds": seconds, "worker_mb": peak, "kappa": result.scores[0]["kappa"], **costs}))


if __name__ == "__main__":
    main(*sys.argv[1:])
