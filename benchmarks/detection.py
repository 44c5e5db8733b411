"""The detector of the job apnea: its accuracy on public data, its speed, and its training on a large cohort.

python benchmarks/detection.py accuracy     the real nights, with three seeds
python benchmarks/detection.py speed        against psgscoring, on the four real nights with airflow
python benchmarks/detection.py scale 1000   synthetic nights of 8 hours, which need 12 MB of disk each
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from learning import describe, learn
from measuring import DATA, measure, row, sleepbatch
from threadpoolctl import threadpool_limits

from sleepbatch.commands.demo_breathing import write_home_tests


def accuracy(scratch):
    for name, settings in (("apnea-oximetry", {"breathing_scored": "true"}), ("airflow", {"folds": "each"})):
        for seed in range(3):
            sleepbatch("run", DATA / name, "--job=apnea", "--out", scratch / name, seed=seed, **settings)
            scores = pd.read_csv(scratch / name / "report/detection_scores.csv").dropna(axis=1)
            print(name, "seed", seed, scores.drop(columns="method").round(3).to_csv(index=False), flush=True)


def _seconds_in_process(function):
    started = time.perf_counter()
    with threadpool_limits(1):
        function()
    return time.perf_counter() - started


def speed(scratch):
    """Each side goes from the EDF files, without stages, to events. Ours also makes its store and report."""
    from distributed import Client, LocalCluster
    from psgscoring_script import breathing_events

    import sleepbatch as library

    sleepbatch("run", DATA / "airflow", "--job=apnea", "--out", scratch / "store", "--until=train")
    (source := scratch / "in").mkdir()
    nights = [Path(shutil.copy(path, source)) for path in sorted((DATA / "airflow").glob("*/*.edf"))]
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1", **loopback
    )
    with cluster, Client(cluster) as client:

        def ours(name):
            settings = {"model": "none", "measure.detectors": str(scratch / "store/model")}
            library.run(source, scratch / name, until="measure", settings=settings, client=client)

        ours("warm"), breathing_events(nights[0])
        theirs = _seconds_in_process(lambda: [breathing_events(path) for path in nights])
        own = _seconds_in_process(lambda: ours("timed"))
    row(
        "A night, in a running process",
        theirs / len(nights),
        own / len(nights),
        "with conversion and measures",
    )
    theirs = measure(Path(__file__).with_name("psgscoring_script.py"), nights[0])
    own = sleepbatch("predict", nights[0], "--model", scratch / "store/model", "--out", scratch / "one")
    row("One night, with start-up", theirs.seconds, own.seconds, "ours with its report")


def scale(scratch, count):
    write_home_tests(scratch / "in", scored=int(count), unscored=0, hours=8)
    settings = {"detect": "apnea,hypopnea", "measure.analyses": "[]", "keep_channels": "used"}
    cost = sleepbatch("run", scratch / "in", "--out", scratch / "store", "--until=features", **settings)
    print(f"Features of {count} nights: {cost}", flush=True)
    print(f"Evaluating and training: {describe(learn(scratch / 'store', memory='2GB'))}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        {"accuracy": accuracy, "speed": speed, "scale": scale}[sys.argv[1]](Path(folder), *sys.argv[2:])
