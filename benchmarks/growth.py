"""Measure a cohort that grows, and a large one. Each night is 20 minutes of one EEG, staged by YASA's model.

python benchmarks/growth.py add 2000      the CPU time of adding one night, against that of the first run
python benchmarks/growth.py large 10000   the client's memory and work, also with 100 stand-in workers
"""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import twin
from measuring import measure, sleepbatch

# The client's own work is the CPU time of its main thread. The other threads are Dask's and the scheduler.
TIMED_CLIENT = """
import atexit, json, time
from sleepbatch.cli import main
if __name__ == "__main__":
    atexit.register(lambda: print(json.dumps([time.thread_time(), time.process_time()])))
    main()
"""
STAND_INS = Path(__file__).resolve().with_name("stand_ins.py")
ON_STAND_INS = """
import os, subprocess, sys, time
from sleepbatch.process import take_over
take_over()
# As docs/cluster.md advises for a scheduler of one's own.
os.environ["DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH"] = "0"
import sleepbatch
from distributed import Client, LocalCluster
script, source, store = sys.argv[1:]
with LocalCluster(0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
    workers = subprocess.Popen([sys.executable, script, cluster.scheduler_address, "100"])
    try:
        client.wait_for_workers(100, timeout=300)
        started, cpu = time.perf_counter(), time.process_time()
        sleepbatch.predict(source, "yasa", store, client=client)
        result = f"{time.perf_counter() - started:.0f} s, with {time.process_time() - cpu:.0f} s of CPU"
    finally:
        workers.kill()
print(result)
"""


def arguments(folder):
    return "predict", folder / "in", "--model=yasa", "--out", folder / "out", "--workers=2"


def check(folder, nights):
    found = pd.read_csv(folder / "out/report/nights.csv")["sigma_power"]
    if len(found) != nights or found.isna().mean() > 0.1:
        raise SystemExit(
            f"The report has {len(found)} nights, {found.isna().sum()} of them without measures."
        )


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def add(folder, nights):
    twin.write("short", folder / "in", nights)
    first, before = sleepbatch(*arguments(folder)), stamps(folder / "out")
    twin.short(folder / "in", 1, nights)
    second = sleepbatch(*arguments(folder))
    check(folder, nights + 1)
    written = len(stamps(folder / "out").items() - before.items())
    print(f"{nights:,} nights: {first}\nOne more: {second}; {written} files written")
    print(f"Share of the CPU time: {second.cpu_seconds / first.cpu_seconds:.1%}")
    print(f"A rerun with nothing to do: {sleepbatch(*arguments(folder))}")


def large(folder, nights):
    twin.write("short", folder / "in", nights)
    os.environ["RECORDED_TASKS"] = str(folder / "tasks")
    (folder / "tasks").mkdir()
    cost = measure("-c", TIMED_CLIENT, *arguments(folder), f"--set=cluster.options.preload=['{STAND_INS}']")
    check(folder, nights)
    own, with_dask = json.loads(cost.log.splitlines()[-1])
    workers = cost.cpu_seconds - with_dask
    print(f"{nights:,} nights: {cost}")
    print(
        f"CPU time: the client {own:.0f} s, Dask's threads {with_dask - own:.0f} s, workers {workers:.0f} s",
        flush=True,
    )
    table = (folder / "out/report/nights.csv").read_bytes()
    print(f"A rerun with nothing to do: {sleepbatch(*arguments(folder))}", flush=True)
    (folder / "out/report/index.html").unlink()
    (folder / "out/_state/cache/sections").unlink()
    print(f"The report alone, from the receipts: {sleepbatch('report', folder / 'out', '--workers=2')}")
    # The nights' tables stay, because the stand-ins write none. Without receipts, all is done again.
    for name in ("_state", "hypnograms", "report"):
        shutil.rmtree(folder / "out" / name)
    replay = measure("-c", ON_STAND_INS, STAND_INS, folder / "in", folder / "out")
    if (folder / "out/report/nights.csv").read_bytes() != table:
        raise SystemExit("The run on stand-in workers gave another table of nights.")
    print(f"With 100 stand-in workers: {replay.log.splitlines()[-1]}, client {replay.client_mb:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["add", "large"])
    parser.add_argument("nights", type=int)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"add": add, "large": large}[given.part](Path(scratch), given.nights)
