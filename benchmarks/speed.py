"""Measure every row of the speed table in docs/performance.md, each in the same run as its baseline.

    python benchmarks/speed.py --twin FOLDER [kernels] [features] [whole] [full] [size]

FOLDER is a twin of Sleep-EDF: its real names, sizes and hypnograms, with synthetic signals. Scores on it
show only that two programs agree.
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA, measure, row, size_of, sleepbatch
from threadpoolctl import threadpool_limits

SCRIPT = Path(__file__).with_name("mne_yasa_script.py")
# The two sides filter differently, so their results are close but not equal.
MIN_CORRELATION = 0.98
MIN_EQUAL_PREDICTIONS = 0.95
PUBLISHED_COUNTS = {
    "cassette": [65951, 21522, 69132, 13039, 25835],
    "telemetry": [4203, 3653, 19851, 6415, 8349],
}


def kernels(twin, scratch):
    import kernels

    with threadpool_limits(1):
        kernels.against_yasa()
        kernels.papers()
        kernels.knn_sweep()


def joined(theirs, ours):
    ours = pd.read_parquet(ours).astype({"recording": str})
    both = (
        pd.read_parquet(theirs)
        .reset_index(drop=True)
        .merge(ours, on=["recording", "epoch"], suffixes=("_theirs", ""))
    )
    if len(both) != len(ours):
        raise SystemExit("The two programs kept different epochs.")
    return both


def features(twin, scratch):
    """Report the median of three rounds, because our time is so short that other load can double it."""
    rounds = []
    for _ in range(3):
        shutil.rmtree(scratch / "store", ignore_errors=True)
        theirs = measure(SCRIPT, twin, "SC40", scratch / "theirs.parquet", "features")
        steps = [
            sleepbatch("convert", twin, "--out", scratch / "store", "--workers=2", include="SC40"),
            sleepbatch("features", scratch / "store", "--workers=2"),
        ]
        rounds.append((theirs.seconds / sum(step.seconds for step in steps), theirs, steps))
    ratios = ", ".join(f"{ratio:.1f}" for ratio, *_ in rounds)
    _, theirs, steps = sorted(rounds)[1]
    both = joined(scratch / "theirs.parquet", scratch / "store/features")
    shared = ("eeg_std", "eeg_alpha", "eeg_sigma", "eeg_higuchi", "eog_iqr")
    least = np.min([both[name].corr(both[f"{name}_theirs"]) for name in shared])
    if not least >= MIN_CORRELATION:
        raise SystemExit(f"A shared feature correlates with the baseline's at only {least:.3f}.")
    detail = (
        f"shared features correlate at {least:.3f} or more; baseline {theirs}; convert {steps[0]}; "
        f"features {steps[1]}; the rounds gave {ratios}"
    )
    row("`convert` then `features`, 20 nights", theirs.seconds, sum(step.seconds for step in steps), detail)


def whole(twin, scratch):
    theirs = measure(SCRIPT, twin, "SC4[01]", scratch / "theirs.parquet", "learn")
    ours = sleepbatch(
        "run",
        twin,
        "--out",
        scratch / "store",
        "--workers=2",
        include="SC4[01]",
        synthetic="true",
        features="yasa",
        context="yasa",
    )
    both = joined(scratch / "theirs.parquet", scratch / "store/predictions")
    same = (both["predicted"].map(["W", "N1", "N2", "N3", "R"].index) == both["predicted_theirs"]).mean()
    if not same >= MIN_EQUAL_PREDICTIONS:
        raise SystemExit(f"Only {same:.1%} of the predictions agree.")
    row(
        "The whole run, 39 nights",
        theirs.seconds,
        ours.seconds,
        f"{same:.1%} of {len(both):,} predictions agree; baseline {theirs}; ours {ours}",
    )


def plain_io(twin, written, scratch):
    """Return the seconds to read every source file, and to write as many bytes as the store holds."""
    started = time.perf_counter()
    for path in twin.rglob("*.edf"):
        path.read_bytes()
    block, read = os.urandom(2**25), time.perf_counter() - started
    started = time.perf_counter()
    with open(scratch / "bytes", "wb") as file:
        for _ in range(written // len(block)):
            file.write(block)
    return read, time.perf_counter() - started


def full(twin, scratch):
    store = scratch / "store"
    steps = {"convert": sleepbatch("convert", twin, "--out", store, "--workers=2", synthetic="true")}
    steps |= {
        "features": sleepbatch("features", store, "--workers=2"),
        "rank": sleepbatch("rank", store, "--workers=2"),
    }
    steps["evaluate, train, report"] = sleepbatch("run", twin, "--out", store, "--workers=2")
    again = sleepbatch("run", twin, "--out", store, "--workers=2")
    counts = (
        pd.read_csv(store / "report/imbalance_pooled.csv")
        .set_index("group")
        .loc[list(PUBLISHED_COUNTS), "W":"R"]
    )
    scored = pd.read_parquet(store / "predictions", columns=["recording", "stage"])
    if (
        counts.T.to_dict("list") != PUBLISHED_COUNTS
        or scored["stage"].value_counts().to_dict() != counts.sum().to_dict()
    ):
        raise SystemExit(f"The trimmed counts are not the published ones:\n{counts}")
    row(
        "A rerun of the full twin",
        sum(step.seconds for step in steps.values()),
        again.seconds,
        f"{scored['recording'].nunique()} nights; trimmed counts equal the published ones; ours {again}",
    )
    for name, cost in steps.items():
        print(f"{name}: {cost}")
    sizes = {name: f"{size_of(store / name) / 1e6:,.0f} MB" for name in ("epochs", "features", "report")}
    print(
        sizes,
        "reading and writing alone: {:.1f} s and {:.1f} s".format(*plain_io(twin, size_of(store), scratch)),
    )


def size(twin, scratch):
    sleepbatch("convert", DATA / "ucddb", "--out", scratch / "store")
    print(
        "Size of epochs/ on ucddb over the EDF files: "
        f"{size_of(scratch / 'store/epochs') / size_of(DATA / 'ucddb', '*.rec'):.2f}"
    )
    print(f"sleepbatch --help: {min(measure('-m', 'sleepbatch', '--help').seconds for _ in range(3)):.2f} s")


if __name__ == "__main__":
    rows = {function.__name__: function for function in (kernels, features, whole, full, size)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--twin", type=Path, required=True)
    parser.add_argument("rows", nargs="*", default=list(rows))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # Both sides compile and cache their kernels on first use. That must not be in the measured time.
        sleepbatch("convert", arguments.twin, "--out", folder, include="SC4001|ST7011")
        sleepbatch("features", folder)
        measure(SCRIPT, arguments.twin, "SC4001", Path(folder, "warm"), "features")
    print("| Work | Baseline | Ours | Ratio | Check |\n|---|---|---|---|---|")
    for name in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            rows[name](arguments.twin, Path(folder))
