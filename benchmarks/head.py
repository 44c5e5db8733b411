"""The speed and the memory of measuring a whole head, and the time of its tests.

    python benchmarks/head.py speed FOLDER     # 64 channels beside YASA; YASA takes about 15 minutes
    python benchmarks/head.py memory FOLDER    # 256 channels; FOLDER needs 20 GB
    python benchmarks/head.py tests FOLDER     # 100 people with 256 channels

The nights are the real EEG of five-stages, repeated, and shifted in time for each electrode.
"""

import shutil
import sys
import time
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
from measures import nights_of, with_yasa
from measuring import DATA, row, sleepbatch
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

from sleepbatch.sleep.stages import STAGES

WHOLE_HEAD = {"model": "none", "measure.channels": "all", "measure.analyses": "spindles,slow_waves,spectra"}
EGI = [f"E{number}" for number in range(1, 257)]
STEP_UV = 0.1


def write_night(path, labels, eeg, rate, stages, random):
    """Half of each electrode is its own, and the mastoids are weak. `eeg` is repeated for all the stages."""
    seconds, calibration = (
        30 * len(stages),
        {"physical_range": (-3000, 3000), "digital_range": (-30000, 30000)},
    )
    empty = [
        edfio.EdfSignal(np.zeros(rate), rate, label=label, physical_dimension="uV", **calibration)
        for label in labels
    ]
    header = bytearray(edfio.Edf(empty).to_bytes()[: 256 * (len(labels) + 1)])
    header[236:244] = f"{seconds:<8}".encode()
    gains = random.normal(1, 0.1, len(labels)) * np.where(
        np.isin(labels, ["M1", "M2", "E94", "E190"]), 0.15, 1
    )
    shifts = random.integers(3 * rate, 8 * rate, size=len(labels))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(header)
        for start in range(0, seconds * rate, 30 * rate):
            times = np.arange(start, start + 30 * rate)
            values = gains[:, None] * (
                0.9 * eeg.take(times, mode="wrap") + 0.4 * eeg.take(times + shifts[:, None], mode="wrap")
            )
            file.write(
                (values / STEP_UV).round().astype("<i2").reshape(-1, 30, rate).swapaxes(0, 1).tobytes()
            )
    path.with_suffix(".txt").write_text("".join(f"{STAGES[stage]}\n" for stage in stages))


def whole_night(folder, labels):
    ((_, eeg, _, stages),) = nights_of(DATA / "five-stages")
    stages, path = np.resize(stages, 960), Path(folder, f"{len(labels)}-channels/night.edf")
    if not path.with_suffix(".txt").exists():
        write_night(path, labels, resample_poly(eeg, 5, 1), 500, stages, np.random.default_rng(0))
    return path, stages


def ours(path, **settings):
    """From the file to the report, with start-up."""
    shutil.rmtree(store := path.parent.with_suffix(".store"), ignore_errors=True)
    return sleepbatch("run", path.parent, "--out", store, "--workers", 1, **WHOLE_HEAD, **settings), store


def speed(folder):
    """Both sides read the samples from the disk, subtract the linked mastoids, and find the coupling too."""
    labels = mne.channels.make_standard_montage("biosemi64").ch_names
    path, stages = whole_night(folder, [*labels, "M1", "M2"])
    ours(path)  # This compiles the kernels, and brings the file into the cache for both sides.
    whole_run, store = ours(path)
    shutil.rmtree(store)
    sleepbatch("convert", path.parent, "--out", store, "--workers", 1, model="none")
    measuring = sleepbatch("measure", store, "--workers", 1, **WHOLE_HEAD)
    with threadpool_limits(1):
        started = time.perf_counter()
        raw = mne.io.read_raw_edf(path, preload=True, verbose="error").set_eeg_reference(
            ["M1", "M2"], verbose="error"
        )
        events = 0
        for label in labels:
            spindles, waves, _ = with_yasa(raw.get_data(label, units="uV")[0], 500, stages)
            events += spindles["Count"].sum() + waves["Count"].sum()
        theirs = time.perf_counter() - started
    found = len(pd.read_parquet(store / "detections", columns=["onset_s"]))
    row("measure, from the store", theirs, measuring.seconds, f"{events:,} and {found:,} events; {measuring}")
    row("run, which also stores every sample", theirs, whole_run.seconds, whole_run)


def memory(folder):
    path, _ = whole_night(folder, EGI)
    print(ours(path, **{"measure.reference": "average", "measure.parts": "cycles,halves,hours"})[0])


def tests(folder):
    """The report with three comparisons, and with none. The tests do not depend on a night's length."""
    ((_, eeg, _, stages),) = nights_of(DATA / "five-stages")
    source, store, random = Path(folder, "cohort"), Path(folder, "cohort.store"), np.random.default_rng(0)
    in_n2 = eeg.reshape(len(stages), -1)[stages == STAGES.index("N2")]
    for person in range(100):
        if not (path := source / f"p{person:03}.edf").exists():
            own = random.lognormal(0, 0.2) * in_n2[random.permutation(len(in_n2))[:30]].ravel()
            write_night(path, EGI, own, 100, np.repeat([2, 3, 5], 10), random)
    (source / "subjects.csv").unlink(missing_ok=True)
    sleepbatch("run", source, "--out", store, "--workers", 2, **WHOLE_HEAD)
    people = {"subject": [f"p{person:03}" for person in range(100)], "age": random.integers(20, 80, 100)}
    people |= {"sex": random.choice(["F", "M"], 100), "group": random.choice(["control", "patient"], 100)}
    costs = []
    for columns, group_by in ((["subject"], ""), (list(people), "group")):
        pd.DataFrame(people).assign(site="a")[[*columns, "site"]].to_csv(source / "subjects.csv", index=False)
        shutil.rmtree(store / "_state/cache")
        costs.append(sleepbatch("run", source, "--out", store, "--workers", 2, group_by=group_by))
    print(f"without comparisons: {costs[0]}\nwith three: {costs[1]}\n{costs[1].log}")
    print(f"{len(pd.read_csv(store / 'report/scalp.csv')):,} rows of scalp.csv")


if __name__ == "__main__":
    {"speed": speed, "memory": memory, "tests": tests}[sys.argv[1]](*sys.argv[2:])
