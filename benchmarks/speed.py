"""Measure every row of the speed table in docs/performance.md, each in the same run as its baseline.

    python benchmarks/speed.py --twin FOLDER [--luna PYTHON] [kernels] [features] [whole] [luna] [demo] [full]

FOLDER is a twin of Sleep-EDF: its real names, sizes and hypnograms, with synthetic signals. Scores on it
show only that two programs agree. PYTHON is a Python that has lunapi, which is under the GPL.
"""

import argparse
import compileall
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DATA, ROOT, measure, row, size_of, sleepbatch
from threadpoolctl import threadpool_limits

SCRIPT = Path(__file__).with_name("mne_yasa_script.py")
RELEASE = "5e9f803"
# The two sides filter differently, so their results are close but not equal.
MIN_CORRELATION = 0.98
MIN_EQUAL_PREDICTIONS = 0.95
MAX_POWER_DIFFERENCE = 0.1
MAX_KAPPA_DIFFERENCE = 0.02
PUBLISHED_COUNTS = {
    "cassette": [65951, 21522, 69132, 13039, 25835],
    "telemetry": [4203, 3653, 19851, 6415, 8349],
}


def kernels(options, scratch):
    import kernels

    with threadpool_limits(1):
        kernels.against_yasa()
        kernels.papers()
        kernels.knn_sweep()
    sleepbatch("convert", DATA / "ucddb", "--out", scratch)
    share = size_of(scratch / "epochs") / size_of(DATA / "ucddb", "*.rec")
    print(f"Size of epochs/ on ucddb over the EDF files: {share:.2f}")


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


def print_steps(cost):
    print(
        "  " + "; ".join(match[0] for match in re.finditer(r"^[a-z, ]+: (\S+)/\1 in .*", cost.log, re.M)),
        flush=True,
    )


def features(options, scratch):
    store = scratch / "store"
    theirs = measure(SCRIPT, options.twin, "SC40", scratch / "theirs.parquet", "features")
    ours = sleepbatch("run", options.twin, "--out", store, "--until=features", "--workers=2", include="SC40")
    both = joined(scratch / "theirs.parquet", store / "features")
    shared = {
        name: f"{name}_theirs" for name in ("eeg_std", "eeg_alpha", "eeg_sigma", "eeg_higuchi", "eog_iqr")
    }
    shared["eeg2_alpha"] = "second_eeg_alpha"
    least = np.min([both[name].corr(both[other]) for name, other in shared.items()])
    if not least >= MIN_CORRELATION:
        raise SystemExit(f"A shared feature correlates with the baseline's at only {least:.3f}.")
    detail = f"shared features correlate at {least:.3f} or more; baseline {theirs}; ours {ours}"
    row("EDF to features, 20 nights", theirs.seconds, ours.seconds, detail)
    print_steps(ours)


def whole(options, scratch):
    theirs = measure(SCRIPT, options.twin, "SC4[01]", scratch / "theirs.parquet", "learn")
    ours = sleepbatch(
        "run",
        options.twin,
        "--out",
        scratch / "store",
        "--workers=2",
        include="SC4[01]",
        synthetic="true",
        features="yasa",
        context="yasa",
        **{"channels.emg": "EEG Pz-Oz", "measure.analyses": ""},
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
    print_steps(ours)


def luna(options, scratch):
    """Luna gets the stages of each night's window ready-made, and we find them ourselves."""
    if not options.luna:
        print("The row for Luna needs --luna.")
        return
    store, spectra_only = (
        scratch / "store",
        {"model": "none", "features": "[]", "measure.analyses": "spectra"},
    )
    ours = sleepbatch(
        "run", options.twin, "--out", store, "--until=measure", "--workers=2", include="SC40", **spectra_only
    )
    sleepbatch("report", store)
    stages = pd.read_parquet(store / "stages").replace({"stage": {"N4": "N3"}})
    epochs = (
        pd.read_parquet(store / "epochs", columns=["recording", "epoch"]).groupby("recording")["epoch"].max()
        + 1
    )
    for night in pd.read_csv(store / "report/nights.csv").itertuples():
        own = stages[stages["recording"] == night.recording].set_index("epoch")["stage"]
        own = own.loc[int(night.window_start_s) // 30 : int(night.window_end_s) // 30 - 1]
        labels = own.reindex(range(epochs[night.recording]), fill_value="?")
        (scratch / f"{night.recording}.eannot").write_text("\n".join(labels) + "\n")
    script = SCRIPT.with_name("luna_script.py")
    theirs = measure(script, options.twin, scratch, scratch / "luna.csv", python=options.luna)
    powers = pd.read_parquet(store / "measures").astype({"recording": str}).query("measure == 'theta_power'")
    both = powers.merge(pd.read_csv(scratch / "luna.csv").query("B == 'THETA'"), on=["recording", "stage"])
    difference = (both["value"] / both["PSD"] - 1).abs().dropna()
    if not difference.max() <= MAX_POWER_DIFFERENCE:
        raise SystemExit(f"A theta power differs from Luna's by {difference.max():.1%}.")
    detail = (
        f"{len(difference)} theta powers are within {difference.max():.1%}; baseline {theirs}; ours {ours}"
    )
    row("Band power by stage, 20 nights", theirs.seconds, ours.seconds, detail)
    print_steps(ours)


def against_release(work, options, scratch, *arguments, **settings):
    """Run one command with both versions. Their night statistics must be equal, and their kappas close."""
    ours = sleepbatch(*arguments, "--out", scratch / "ours", "--workers=2", **settings)
    print(f"  ours: {ours}")
    print_steps(ours)
    theirs = sleepbatch(
        *arguments, "--out", scratch / "theirs", "--workers=2", checkout=options.release, **settings
    )
    print(f"  the release: {theirs}", flush=True)
    reports = [scratch / side / "report" for side in ("theirs", "ours")]
    statistics = ["recording", "tst_min", "waso_min", "n3_min", "rem_latency_min"]
    pd.testing.assert_frame_equal(*(pd.read_csv(own / "nights.csv")[statistics] for own in reports))
    before, now = (pd.read_csv(own / "metrics.csv")["kappa"][0] for own in reports)
    if not abs(now - before) <= MAX_KAPPA_DIFFERENCE:
        raise SystemExit(f"Kappa is {now:.3f}, and {before:.3f} in the release.")
    detail = f"equal night statistics; kappa {before:.3f} and {now:.3f}; baseline {theirs}; ours {ours}"
    row(work, theirs.seconds, ours.seconds, detail)


def demo(options, scratch):
    against_release("The demo", options, scratch, "demo")


def full(options, scratch):
    against_release(
        "The default run on the full twin", options, scratch, "run", options.twin, synthetic="true"
    )
    store = scratch / "ours"
    counts = pd.read_csv(store / "report/imbalance_pooled.csv").set_index("group")
    if counts.loc[list(PUBLISHED_COUNTS), "W":"R"].T.to_dict("list") != PUBLISHED_COUNTS:
        raise SystemExit(f"The trimmed counts are not the published ones:\n{counts}")
    print(f"A rerun: {sleepbatch('run', options.twin, '--out', store, '--workers=2')}")
    print(
        {name: f"{size_of(store / name) / 1e6:,.0f} MB" for name in ("epochs", "features", "detections", "")}
    )


def warm_up(options, scratch):
    """Every side compiles and caches its code on first use. That must not be in the measured time."""
    options.release.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], cwd=options.release, input=archive, check=True)
    few = {"include": "ST70[12]1", "params.num_iterations": 2, "max_rows": 500}
    for name, checkout in {"ours": ROOT, "theirs": options.release}.items():
        compileall.compile_dir(checkout / "sleepbatch", quiet=1)
        if name == "ours" or {"demo", "full"} & set(options.rows):
            sleepbatch("run", options.twin, "--out", scratch / name, checkout=checkout, **few)
    measure(SCRIPT, options.twin, "ST7011", scratch / "warm", "features")


if __name__ == "__main__":
    rows = {function.__name__: function for function in (kernels, features, whole, luna, demo, full)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--twin", type=Path, required=True)
    parser.add_argument("--luna", type=Path)
    parser.add_argument("rows", nargs="*", default=list(rows))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.release = Path(folder, "release")
        warm_up(options, Path(folder))
        print("| Work | Baseline | Ours | Ratio | Check |\n|---|---|---|---|---|")
        for name in options.rows:
            with tempfile.TemporaryDirectory() as scratch:
                rows[name](options, Path(scratch))
