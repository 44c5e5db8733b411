"""Measure a cohort that grows, and a large one. Each night is 20 minutes of one EEG, staged by YASA's model.

python benchmarks/growth.py add 2000      the CPU time of adding one night, against that of the first run
python benchmarks/growth.py large 10000   the client's memory and own work, and what 100 workers would need
"""

import argparse
import json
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
    cost = measure("-c", TIMED_CLIENT, *arguments(folder))
    check(folder, nights)
    own, with_dask = json.loads(cost.log.splitlines()[-1])
    workers = cost.cpu_seconds - with_dask
    print(f"{nights:,} nights: {cost}")
    print(
        f"CPU time: the client {own:.0f} s, Dask's threads {with_dask - own:.0f} s, workers {workers:.0f} s"
    )
    print(f"With 100 workers: about {own + max(workers / 100, with_dask - own):.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["add", "large"])
    parser.add_argument("nights", type=int)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"add": add, "large": large}[given.part](Path(scratch), given.nights)
