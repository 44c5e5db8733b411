"""Time `predict` against a pretrained stager's own package in a two-process loop, and compare their stages.

    python benchmarks/pretrained.py TWIN yasa
    python benchmarks/pretrained.py TWIN gssc

Both sides stage 20 telemetry nights of the twin from the same channels. YASA also gets age and sex.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from measuring import DATA, measure, row, sleepbatch

NIGHTS = "ST70|ST71[01]"
EEG, EOG, EMG = "EEG Fpz-Cz", "EOG horizontal", "EMG submental"


def read(file, *channels):
    import mne

    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    return mne.io.read_raw_edf(file, include=channels, preload=True)


def stage_with_yasa(file, person):
    import yasa

    metadata = {"age": person["age"], "male": person["sex"][0].lower() == "m"}
    staging = yasa.SleepStaging(read(file, EEG, EOG, EMG), EEG, eog_name=EOG, emg_name=EMG, metadata=metadata)
    return staging.predict().proba.idxmax(axis=1).replace({"WAKE": "W", "REM": "R"}).to_numpy()


def stage_with_gssc(file, person):
    from gssc.infer import EEGInfer

    from sleepbatch.stagers.gssc import load_networks

    # Batches of 16 epochs are faster than its default, the whole night at once.
    infer = EEGInfer(*load_networks(), use_cuda=False, chunk_n=16)
    stages, _ = infer.mne_infer(read(file, EEG, EOG), eeg=[EEG], eog=[EOG])
    return [["W", "N1", "N2", "N3", "R"][stage] for stage in stages]


def loop(twin, model, out):
    from joblib import Parallel, delayed

    people = pd.read_csv(DATA / "reference/sleep-edf-nights.tsv", sep="\t", index_col=0)
    people = people[people.index.str.match(NIGHTS)]
    stage = delayed({"yasa": stage_with_yasa, "gssc": stage_with_gssc}[model])
    nights = Parallel(2)(stage(Path(twin, person["psg"]), person) for _, person in people.iterrows())
    for name, stages in zip(people.index, nights, strict=True):
        pd.Series(stages, name="stage").to_csv(Path(out, f"{name}.csv"))


def compare(twin, model):
    with tempfile.TemporaryDirectory() as scratch:
        store, settings = Path(scratch, "staged"), {"include": NIGHTS, "measure.analyses": ""}
        theirs = measure(__file__, twin, model, scratch)
        ours = sleepbatch("predict", Path(twin), "--model", model, "--out", store, "--workers=2", **settings)
        same = []
        for file in Path(scratch).glob("*.csv"):
            stages = pd.read_csv(file)["stage"]
            same.append(stages == pd.read_csv(store / "hypnograms" / file.name)["stage"][: len(stages)])
    detail = f"{pd.concat(same).mean():.2%} of stages are equal; worker {ours.worker_mb:.0f} MB"
    row(f"staging {len(same)} nights with {model}", theirs.seconds, ours.seconds, detail)


if __name__ == "__main__":
    (loop if len(sys.argv) == 4 else compare)(*sys.argv[1:])
