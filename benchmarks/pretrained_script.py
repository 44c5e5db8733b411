"""The baseline for staging: a pretrained stager's own package, in a loop of two processes.

Arguments: yasa or gssc, a folder for the stages, the channels with commas between them, and the EDF files.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed


def read(file, *channels):
    import mne

    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    return mne.io.read_raw_edf(file, include=channels, preload=True)


def stage_with_yasa(file, eeg, eog, emg):
    import yasa

    staging = yasa.SleepStaging(read(file, eeg, eog, emg), eeg, eog_name=eog, emg_name=emg)
    return staging.predict().proba.idxmax(axis=1).replace({"WAKE": "W", "REM": "R"}).to_numpy()


def stage_with_gssc(file, eeg, eog):
    from gssc.infer import EEGInfer

    from sleepbatch.stagers.gssc import load_networks

    # Batches of 16 epochs are faster than its default, the whole night at once.
    infer = EEGInfer(*load_networks(), use_cuda=False, chunk_n=16)
    stages, _ = infer.mne_infer(read(file, eeg, eog), eeg=[eeg], eog=[eog])
    return [["W", "N1", "N2", "N3", "R"][stage] for stage in stages]


if __name__ == "__main__":
    model, out, channels, *files = sys.argv[1:]
    stage = delayed({"yasa": stage_with_yasa, "gssc": stage_with_gssc}[model])
    nights = Parallel(2)(stage(file, *channels.split(",")) for file in files)
    for file, stages in zip(files, nights, strict=True):
        pd.Series(stages, name="stage").to_csv(Path(out, f"{Path(file).stem[:6]}.csv"))
