"""The accuracy and the speed of the measure step, beside YASA and Luna.

    python benchmarks/measures.py spindles
    python benchmarks/measures.py speed [PYTHON_WITH_LUNAPI]

lunapi is under the GPL, so it lives in an environment of its own.
"""

import itertools
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pyarrow as pa
from measuring import DATA, race, row, sleepbatch
from threadpoolctl import threadpool_limits

from sleepbatch import open_night
from sleepbatch.analyses.eeg import EegMeasurement
from sleepbatch.analyses.registry import measurements, measuring_analyses, with_analysis_settings
from sleepbatch.job.loading import load_job
from sleepbatch.night.night import Night, NightMemory
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.samples import ArrayNight
from sleepbatch.night.task import analysed_in_memory
from sleepbatch.sleep.stages import STAGES, to_text
from sleepbatch.sources.entry import Entry
from sleepbatch.store.receipts import Receipt

LUNA = """
import sys, time, lunapi
project, times = lunapi.proj(False), []
project.silence(True)
for _ in range(2):
    night = project.inst("night")
    night.attach_edf(sys.argv[1])
    night.attach_annot(sys.argv[2])
    started = time.perf_counter()
    night.eval("MASK ifnot=N2,N3 & RE & SPINDLES fc=13.5 so mag=2 & PSD")
    times.append(time.perf_counter() - started)
assert len(night.table("SPINDLES", "CH_F")) and len(night.table("PSD", "B_CH"))
print(min(times))
"""


def nights_of(source):
    """Each night's name, samples, rate and stages."""
    with tempfile.TemporaryDirectory() as store:
        sleepbatch("convert", source, "--out", store)
        for name in pd.read_parquet(Path(store, "recordings"))["recording"]:
            night = open_night(store, name)
            (eeg,) = night.channels.values()
            stages = (
                night.hypnogram["stage"].map(STAGES.index).to_numpy()[: int(len(eeg.samples) / eeg.rate / 30)]
            )
            yield name, eeg.samples[: int(len(stages) * 30 * eeg.rate)], eeg.rate, stages


def measured(samples, rate, stages, job):
    """This includes the check for bad signal, which the other tools do not make."""
    arrays = ArrayNight({"C3-M2": samples}, {"C3-M2": rate})
    conversion = arrays.conversion.model_copy(
        update={"stages": to_text(stages), "lights": {"off": 0, "on": 30 * len(stages)}}
    )
    memory = NightMemory(arrays, checks_signals=True)
    night = Night(
        Entry("night", "person"),
        Receipt(recording="night", subject="person", conversion=conversion),
        memory=memory,
    )
    job = with_analysis_settings(job, {})
    analyses = measuring_analyses(job, measurements(job, {}, {}))
    analysed_in_memory(night, JobAnalyses([own for own in analyses if isinstance(own, EegMeasurement)]))
    return {
        name: pa.concat_tables(rows for path, rows in memory.tables.items() if path.startswith(name))
        for name in ("measures", "detections")
    }


def spindles():
    """Score the defaults. Then choose the thresholds on three excerpts, and test them on the fourth."""
    score = runpy.run_path(DATA.parent / "tools/score_spindles.py")["score"]
    marks, nights = (
        pd.read_csv(DATA / "dreams/spindles.tsv", sep="\t"),
        list(nights_of(DATA / "dreams/recordings")),
    )

    def detected(**rules):
        job = load_job(None, {"measure.spindles": rules, "measure.analyses": "spindles"})
        rows = [
            measured(*night, job)["detections"].to_pandas().assign(recording=name) for name, *night in nights
        ]
        return pd.concat(rows).rename(columns={"onset_s": "onset", "duration_s": "duration"})

    defaults = detected()
    print("defaults:", score(defaults, marks))
    grid = itertools.product([1.75, 2, 2.25, 2.5], [1.25, 1.5, 1.75], [0.3, 0.35, 0.4, 0.45, 0.5])
    candidates = [
        detected(threshold=threshold, edge=edge, min_share=share) for threshold, edge, share in grid
    ]
    held_out = []
    for name, own in marks.groupby("recording"):
        print(f"  {name}: F1 {score(defaults, own)['f1']:.2f}")
        best = max(candidates, key=lambda found: score(found, marks.drop(own.index))["f1"])
        held_out.append(best[best["recording"] == name])
    print("leaving one excerpt out:", score(pd.concat(held_out), marks))


def with_yasa(samples, rate, stages):
    import yasa

    hypno = np.repeat(np.array([0, 1, 2, 3, 3, 4, -1, -2])[stages], int(30 * rate))
    return (
        yasa.spindles_detect(samples, rate, hypno=hypno, include=(2, 3)).summary(grp_stage=True),
        yasa.sw_detect(samples, rate, hypno=hypno, coupling=True).summary(grp_stage=True),
        yasa.bandpower(samples, rate, hypno=hypno, include=(0, 1, 2, 3, 4)),
    )


def luna_seconds(python, samples, rate, stages):
    with tempfile.TemporaryDirectory() as folder:
        edf, scoring = Path(folder, "night.edf"), Path(folder, "night.eannot")
        edfio.Edf([edfio.EdfSignal(samples, rate, label="C3", physical_dimension="uV")]).write(edf)
        scoring.write_text(
            "".join(f"{name}\n" for name in np.array(["W", "N1", "N2", "N3", "N3", "R", "?", "?"])[stages])
        )
        return float(subprocess.check_output([python, "-c", LUNA, edf, scoring], text=True).split()[-1])


def speed(luna_python=None):
    """The night is the real EEG of five-stages, repeated to 8 h."""
    ((_, samples, rate, stages),) = nights_of(DATA / "five-stages")
    night, job = (np.resize(samples, int(8 * 3600 * rate)), rate, np.resize(stages, 960)), load_job(None, {})
    with threadpool_limits(1):
        _, tables, theirs, ours = race(lambda: with_yasa(*night), lambda: measured(*night, job), 4)
    row("YASA", theirs, ours, f"{len(tables['detections']):,} events")
    if luna_python:
        row("Luna", luna_seconds(luna_python, *night), ours, "")


if __name__ == "__main__":
    {"spindles": spindles, "speed": speed}[sys.argv[1]](*sys.argv[2:])
