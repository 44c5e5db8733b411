"""Measure how time and memory grow with workers and length, and beyond the workers' memory.

python benchmarks/scaling.py --twins FOLDER [workers] [length] [memory]

FOLDER is the one that speed.py has filled.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import ROOT, measure, size_of, sleepbatch

sys.path.append(str(ROOT / "tests"))
from builders import write_edf

# Conversion and features as `run` does them: one task for each recording, on one cluster.
CHAIN = """
import sys
from sleepbatch.pipeline.order import run_steps
from sleepbatch.pipeline.request import Request
source, out, workers, include = sys.argv[1:]
run_steps(Request(out, settings={"include": include}, workers=int(workers)), ["convert", "features"], source)
"""


def compare(label, first, second):
    print(f"{label}: {first}; against {second}; ratio {second.seconds / first.seconds:.2f}", flush=True)


def workers(twin, scratch):
    costs = [measure("-c", CHAIN, twin, scratch / f"out{count}", count, "SC4[01]") for count in (2, 1)]
    compare("Conversion and features of 40 twin nights on two workers and on one", *costs)


def length(twin, scratch):
    costs = []
    for days in (1, 10):
        write_edf(scratch / f"in{days}/n.edf", records=86_400 * days)
        costs.append(measure("-c", CHAIN, scratch / f"in{days}", scratch / f"out{days}", 1, ""))
    compare("Conversion and features of 1 and 10 days of one channel", *costs)


def memory(twin, scratch):
    random, limit = np.random.default_rng(0), 900
    (scratch / "table").mkdir()
    for night in range(160):
        stage = random.integers(0, 5, 12_000)
        x = random.standard_normal((len(stage), 250), "f4")
        x[np.arange(len(stage)), stage] += 4
        keys = {
            "subject": f"s{night}",
            "recording": f"r{night}",
            "epoch": np.arange(len(stage)),
            "stage": np.array(["W", "N1", "N2", "N3", "R"])[stage],
        }
        pd.concat([pd.DataFrame(keys), pd.DataFrame(x).add_prefix("f")], axis=1).to_parquet(
            scratch / f"table/{night}.parquet", use_dictionary=False
        )
    cluster = ["--workers=2", f"--set=cluster.options.memory_limit={limit}MiB"]
    sleepbatch("convert", scratch / "table", "--out", scratch / "store", *cluster, synthetic="true")
    print(
        f"A feature table of {size_of(scratch / 'store/features') / 2**20:,.0f} MB, and two workers "
        f"of {limit} MB:"
    )
    for model in ("sgd", "lightgbm"):
        cost = sleepbatch("train", scratch / "store", *cluster, model=model, context="none")
        print(
            f"  train {model}: {cost}",
            *json.loads((scratch / "store/model/model.json").read_text())["warnings"],
            flush=True,
        )


if __name__ == "__main__":
    parts = {function.__name__: function for function in (workers, length, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--twins", type=Path, required=True)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.twins / "sleep-edf", Path(folder))
