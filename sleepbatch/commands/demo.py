"""A small synthetic cohort, to show the whole pipeline without any data."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.errors import UsageError
from sleepbatch.sleep.stages import EPOCH_S, N1, N2, N3, STAGES, R, W, runs
from sleepbatch.sources.discovery import SYNTHETIC_MARKER

_RATE = 100
_HZ = np.fft.rfftfreq(_RATE * EPOCH_S, 1 / _RATE)
# Slow waves, theta, alpha, spindles and muscle: centre and width in Hz.
_RHYTHMS = np.array(
    [
        np.exp(-0.5 * ((_HZ - centre) / width) ** 2)
        for centre, width in [(1.2, 0.7), (6, 1.5), (10, 1), (13, 0.8), (28, 9)]
    ]
)
# The size of each rhythm, then of eye movements and chin tone.
_LEVELS = {
    W: (6, 2, 6, 1, 1.6, 40, 2.5),
    N1: (8, 4, 2.5, 1, 0.9, 25, 1.5),
    N2: (18, 4, 1.5, 4, 0.5, 12, 1.1),
    N3: (45, 4, 1.5, 2, 0.4, 18, 1.0),
    R: (7, 4, 2, 0.8, 0.6, 35, 0.5),
}


def synthetic_hypnogram(random: np.random.Generator, age: float, cycles: int) -> np.ndarray:
    """Cycles in which deep sleep fades and REM grows. Older sleepers wake more."""
    bouts = [(W, 24.0)]
    for cycle in range(cycles):
        deep = (60 - age / 2) / (cycle + 1)
        bouts += [(N1, 9), (N2, 36), (N3, deep), (N2, 20), (R, 16 + 8 * cycle), (W, age / 6)]
    return np.concatenate([np.full(1 + random.poisson(length), stage, "i1") for stage, length in bouts])


def _noise(random: np.random.Generator, spectrum: np.ndarray) -> np.ndarray:
    phases = np.exp(2j * np.pi * random.random(spectrum.shape))
    return np.fft.irfft(spectrum * phases).ravel() * 200


def write_night(path: Path, hypnogram: np.ndarray, seed: int) -> None:
    """An EDF+ file with EEG, EOG and EMG, and its stages as annotations."""
    random = np.random.default_rng(seed)
    levels = (
        np.array([_LEVELS[stage] for stage in hypnogram])
        * random.lognormal(0, 0.2, 7)
        * random.lognormal(0, 0.4, (len(hypnogram), 7))
    )
    background = 10 / (1 + _HZ)
    spectra = {
        "EEG C4-M1": levels[:, :5] @ _RHYTHMS + background,
        "EOG E1-M2": levels[:, 5:6] * _RHYTHMS[0] + background,
        "EMG chin": levels[:, 6:] * _RHYTHMS[4],
    }
    headers = pyedflib.highlevel.make_signal_headers(list(spectra), "uV", _RATE, -500, 500)
    with pyedflib.EdfWriter(str(path), len(spectra), pyedflib.FILETYPE_EDFPLUS) as writer:
        writer.setSignalHeaders(headers)
        writer.setStartdatetime(datetime(2020, 1, 1, 23))
        writer.writeSamples([_noise(random, spectrum).clip(-499, 499) for spectrum in spectra.values()])
        for start, stop in zip(*runs(hypnogram), strict=True):
            writer.writeAnnotation(
                EPOCH_S * start, EPOCH_S * (stop - start), f"Sleep stage {STAGES[hypnogram[start]]}"
            )


def write_cohort(folder: Path, subjects: int = 6, nights: int = 2, cycles: int = 3) -> None:
    """Files that are already there stay, so that a second demo finds everything up to date."""
    if folder.exists() and any(folder.iterdir()) and not (folder / SYNTHETIC_MARKER).exists():
        raise UsageError(
            f"{folder} holds other files, and the demo would write its recordings there. "
            "Choose another --out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / SYNTHETIC_MARKER).write_text(
        "These recordings are synthetic. Scores on them say nothing about real sleep.\n"
    )
    rows = ["subject,age,sex"]
    for subject in range(1, subjects + 1):
        age = 16 + 60 * subject // subjects
        rows.append(f"demo{subject:02},{age},{'FM'[subject % 2]}")
        for night in range(1, nights + 1):
            path, seed = folder / f"demo{subject:02}_night{night}.edf", 100 * subject + night
            if not path.exists():
                write_night(
                    draft := folder / ".draft.edf",
                    synthetic_hypnogram(np.random.default_rng(seed), age, cycles),
                    seed,
                )
                draft.replace(path)
    (folder / "subjects.csv").write_text("\n".join([*rows, ""]))
