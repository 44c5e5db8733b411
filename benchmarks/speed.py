"""Measure every row of the speed table in docs/performance.md, each in the same run as its baseline.

    python benchmarks/speed.py --twins FOLDER [--luna PYTHON] [--release COMMIT] [ROW ...]

The rows are laboratory, features, whole, luna, short, demo, learning, full, kernels and gssc. The synthetic
cohorts of twin.py are written to FOLDER if they are not there yet, which takes 12 GB. Scores on them show
only that two programs agree. PYTHON is a Python that has lunapi, which is under the GPL. COMMIT is a version
of sleepbatch to compare with, whose dependencies must be installed too. Without it, short, demo and learning
are left out.
"""

import argparse
import compileall
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import twin
from lengths import kappa_by_length
from measuring import DATA, ROOT, measure, row, size_of, sleepbatch
from threadpoolctl import threadpool_limits

SCRIPT = Path(__file__).with_name("mne_yasa_script.py")
PRETRAINED_SCRIPT = SCRIPT.with_name("pretrained_script.py")
# The two sides filter differently, so their results are close but not equal.
MIN_CORRELATION = 0.98
MIN_EQUAL_PREDICTIONS = 0.95
MAX_POWER_DIFFERENCE = 0.1
MAX_KAPPA_DIFFERENCE = 0.02
MAX_DIFFERENCE_BY_LENGTH = 0.003
MIN_EQUAL_STAGES = 0.98


def read_into_cache(files):
    """Otherwise, whichever side comes first would wait for the disk."""
    for path in files:
        with path.open("rb") as file:
            while file.read(2**22):
                pass


def staging(model, folder, files, channels, scratch, variants):
    """`variants` has our settings for each row. Our measures are off, because the baseline has none."""
    read_into_cache(files)
    theirs = measure(PRETRAINED_SCRIPT, model, scratch, ",".join(channels), *files)
    for number, (work, settings) in enumerate(variants.items()):
        store, settings = scratch / f"store{number}", settings | {"measure.analyses": ""}
        read_into_cache(files)
        ours = sleepbatch("predict", folder, f"--model={model}", "--out", store, "--workers=2", **settings)
        same = pd.concat(
            (stages := pd.read_csv(file)["stage"])
            == pd.read_csv(store / "hypnograms" / file.name)["stage"][: len(stages)]
            for file in scratch.glob("*.csv")
        ).mean()
        if not same >= MIN_EQUAL_STAGES:
            raise SystemExit(f"Only {same:.1%} of the stages are equal.")
        row(
            work,
            theirs.seconds,
            ours.seconds,
            f"{same:.2%} of stages are equal; baseline {theirs}; ours {ours}",
        )
        print_steps(ours)


def laboratory(options, scratch):
    variants = {"Staging 8 nights of 24 channels": {}, "The same, storing all": {"keep_channels": "all"}}
    files = sorted(options.laboratory.glob("*.edf"))
    staging("yasa", options.laboratory, files, ["C4-M1", "E1-M2", "Chin"], scratch, variants)


def gssc(options, scratch):
    variants = {"Staging 20 nights with GSSC": {"include": "ST70"}}
    files = sorted(options.twin.glob("ST70*PSG.edf"))
    staging("gssc", options.twin, files, ["EEG Fpz-Cz", "EOG horizontal"], scratch, variants)


def kernels(options, scratch):
    if not DATA.exists():
        print("The rows of the kernels need the public data that CONTRIBUTING.md lists.")
        return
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
    read_into_cache(options.twin.glob("SC40*"))
    theirs = measure(SCRIPT, options.twin, "SC40", scratch / "theirs.parquet", "features")
    arguments = "run", options.twin, "--until=features", "--workers=2", "--set=include=SC40", "--out"
    read_into_cache(options.twin.glob("SC40*"))
    ours = sleepbatch(*arguments, store)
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
    if options.release:
        read_into_cache(options.twin.glob("SC40*"))
        before = sleepbatch(*arguments, scratch / "before", checkout=options.checkout)
        tables = (pd.read_parquet(own / "features") for own in (scratch / "before", store))
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)
        row(f"The same, against {options.release}", before.seconds, ours.seconds, "equal features")


def against_release(options, scratch, *arguments):
    """Return the costs of the release and ours. The stores are `theirs` and `ours` in `scratch`."""
    return [
        sleepbatch(*arguments, "--workers=2", "--out", scratch / name, checkout=checkout)
        for name, checkout in (("theirs", options.checkout), ("ours", ROOT))
    ]


def short(options, scratch):
    theirs, ours = against_release(options, scratch, "predict", DATA / "five-stages", "--model=yasa")
    before, now = (
        pd.read_parquet(scratch / side / "predictions")["predicted"] for side in ("theirs", "ours")
    )
    pd.testing.assert_series_equal(before, now)
    row(
        "Staging one short file",
        theirs.seconds,
        ours.seconds,
        f"equal stages; baseline {theirs}; ours {ours}",
    )


def demo(options, scratch):
    theirs, ours = against_release(options, scratch, "demo")
    row("The demo", theirs.seconds, ours.seconds, agreement_of_reports(scratch))
    print_steps(theirs)
    print_steps(ours)


def learning(options, scratch):
    table = DATA / "features/sleep-edf-cassette-60.parquet"
    theirs, ours = against_release(options, scratch, "run", table, "--until=train")
    before, now = (kappa_by_length(checkout=checkout) for checkout in (options.checkout, ROOT))
    detail = "; ".join(f"{kind} {before[kind]:.4f} and {now[kind]:.4f}" for kind in now)
    if not all(abs(now[kind] - before[kind]) <= MAX_DIFFERENCE_BY_LENGTH for kind in now):
        raise SystemExit(f"Kappa has changed: {detail}.")
    row("Learning on the real feature table", theirs.seconds, ours.seconds, f"kappa for {detail}")


def agreement_of_reports(scratch):
    """The night statistics of both stores must be equal, and their kappas close."""
    reports = [scratch / side / "report" for side in ("theirs", "ours")]
    statistics = ["recording", "tst_min", "waso_min", "n3_min", "rem_latency_min"]
    pd.testing.assert_frame_equal(*(pd.read_csv(own / "nights.csv")[statistics] for own in reports))
    before, now = (pd.read_csv(own / "metrics.csv")["kappa"][0] for own in reports)
    if not abs(now - before) <= MAX_KAPPA_DIFFERENCE:
        raise SystemExit(f"Kappa is {now:.3f}, and {before:.3f} in the earlier version.")
    return f"equal night statistics; kappa {before:.3f} and {now:.3f}"


def whole(options, scratch):
    read_into_cache(options.twin.glob("SC4[01]*"))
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
        "The whole run, 40 nights",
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
    store = scratch / "store"
    spectra_only = {"model": "none", "features": "[]", "measure.analyses": "spectra", "keep_channels": "used"}
    # Luna masks no movements, so with our mask the two would average different epochs.
    spectra_only["measure.mask_movements"] = "false"
    read_into_cache(options.twin.glob("SC40*"))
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


def full(options, scratch):
    arguments = "run", options.twin, "--workers=2", "--out"
    ours = sleepbatch(*arguments, scratch / "ours")
    print(f"The default run on the full twin: {ours}")
    print_steps(ours)
    print(f"A rerun: {sleepbatch(*arguments, scratch / 'ours')}")
    print({name: f"{size_of(scratch / 'ours' / name) / 1e6:,.0f} MB" for name in ("epochs", "features", "")})
    if not options.release:
        return
    shutil.rmtree(scratch / "ours/epochs")
    theirs = sleepbatch(*arguments, scratch / "theirs", checkout=options.checkout)
    print(f"The same at {options.release}: {theirs}", flush=True)
    print_steps(theirs)
    row("The default run on the full twin", theirs.seconds, ours.seconds, agreement_of_reports(scratch))


def cohort(kind, folder, *arguments):
    return folder if (folder / "SYNTHETIC.txt").exists() else twin.write(kind, folder, *arguments)


def warm_up(options, scratch):
    """Every side compiles and caches its code on first use. That must not be in the measured time."""
    checkouts = [ROOT]
    if options.release:
        checkouts.append(options.checkout)
        options.checkout.mkdir()
        archive = subprocess.run(
            ["git", "archive", options.release], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], cwd=options.checkout, input=archive.stdout, check=True)
    few = {"include": "ST70[12]1", "params.num_iterations": 2, "max_rows": 500}
    for number, checkout in enumerate(checkouts):
        compileall.compile_dir(checkout / "sleepbatch", quiet=1)
        sleepbatch("run", options.twin, "--out", scratch / f"store{number}", checkout=checkout, **few)
        staged = scratch / f"staged{number}"
        sleepbatch(
            "predict", options.twin, "--model=yasa", "--out", staged, checkout=checkout, include="ST7011"
        )
    measure(SCRIPT, options.twin, "ST7011", scratch / "warm", "features")


if __name__ == "__main__":
    rows = {
        own.__name__: own
        for own in (laboratory, features, whole, luna, short, demo, learning, full, kernels, gssc)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--twins", type=Path, required=True)
    parser.add_argument("--luna", type=Path)
    parser.add_argument("--release")
    parser.add_argument("rows", nargs="*", default=[name for name in rows if name != "gssc"])
    options = parser.parse_args()
    options.twin = cohort("sleep-edf", options.twins.resolve() / "sleep-edf")
    options.laboratory = cohort("laboratory", options.twins.resolve() / "laboratory", 8)
    with tempfile.TemporaryDirectory() as folder:
        options.checkout = Path(folder, "release")
        warm_up(options, Path(folder))
        print("| Work | Baseline | Ours | Ratio | Check |\n|---|---|---|---|---|")
        for name in options.rows:
            if name in ("short", "demo", "learning") and not options.release:
                continue
            with tempfile.TemporaryDirectory() as scratch:
                rows[name](options, Path(scratch))
