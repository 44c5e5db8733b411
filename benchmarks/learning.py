"""Measure evaluate with train: at scale, and on clusters of different sizes.

python benchmarks/learning.py scale 200 2000
python benchmarks/learning.py clusters
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA

TABLE = DATA / "features/sleep-edf-cassette-60.parquet"
NIGHT_EPOCHS = 1000


def learn(store, workers=2, memory="4GB", kill_after=0):
    script = Path(__file__).with_name("learning_run.py")
    command = [sys.executable, script, store, workers, memory, kill_after]
    output = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def convert(source, store):
    command = [sys.executable, "-m", "sleepbatch", "convert", source, "--out", store, "--workers=2"]
    subprocess.run(command, check=True, capture_output=True)
    return store


def describe(run):
    return (
        f"{run['seconds']:.0f} s, {run['tasks']:,} tasks, {run['work']:.0f} s of work, "
        f"the largest task {run['largest'] / run['work']:.1%} of it, "
        f"work over the longest chain {run['work'] / run['chain']:.0f}, "
        f"peak {run['worker_mb']:.0f} MB a worker, kappa {run['kappa']:.4f}"
    )


def write_cohort(path, count):
    """Repeat the real nights with a little noise. The copies leak, so the scores mean nothing."""
    random, nights = np.random.default_rng(0), []
    real = [night for _, night in pd.read_parquet(TABLE).groupby("recording")]
    for number in range(count):
        night = real[number % len(real)]
        start = max(np.flatnonzero(night["stage"] == "N2")[0] - 60, 0)
        night = night.iloc[start : start + NIGHT_EPOCHS].copy()
        columns = night.select_dtypes("floating").columns
        night[columns] *= random.normal(1, 0.01, (len(night), len(columns))).astype("f4")
        nights.append(night.assign(subject=f"s{number // 2}", recording=f"r{number}"))
    pd.concat(nights).to_parquet(path, row_group_size=10 * NIGHT_EPOCHS, index=False)
    return path


def scale(scratch, *counts):
    for count in map(int, counts):
        store = convert(write_cohort(scratch / f"{count}.parquet", count), scratch / str(count))
        print(f"{count:,} nights: {describe(learn(store, memory='2GB'))}", flush=True)


def clusters(scratch):
    first = None
    for number, cluster in enumerate([(2, "8GB", 0), (1, "1GB", 0), (2, "8GB", 25)]):
        store = convert(TABLE, scratch / str(number))
        run, predictions = learn(store, *cluster), pd.read_parquet(store / "predictions")
        first = predictions if first is None else first
        print(
            f"workers, memory, kill after s = {cluster}: {describe(run)}"
            f"; identical: {predictions.equals(first)}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        {"scale": scale, "clusters": clusters}[sys.argv[1]](Path(folder), *sys.argv[2:])
