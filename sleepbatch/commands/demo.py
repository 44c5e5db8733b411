"""Write a small synthetic cohort, to show the whole pipeline without any data."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.errors import StorageError, UsageError
from sleepbatch.sleep.stages import EPOCH_S, N1, N2, N3, STAGES, R, W, runs
from sleepbatch.sources.discovery import SYNTHETIC_MARKER

_RATE = 100
_FREQUENCIES = np.fft.rfftfreq(_RATE * EPOCH_S, 1 / _RATE)
# The spectra of slow waves, theta, alpha, spindles and muscle activity, each from its centre and width in Hz.
_RHYTHMS = np.array(
    [
        np.exp(-0.5 * ((_FREQUENCIES - centre) / width) ** 2)
        for centre, width in [(1.2, 0.7), (6, 1.5), (10, 1), (13, 0.8), (28, 9)]
    ]
)
# For each stage: the amplitudes of the five rhythms in the EEG, then of eye movements and of chin tone.
_AMPLITUDES = {
    W: (6, 2, 6, 1, 1.6, 40, 2.5),
    N1: (8, 4, 2.5, 1, 0.9, 25, 1.5),
    N2: (18, 4, 1.5, 4, 0.5, 12, 1.1),
    N3: (45, 4, 1.5, 2, 0.4, 18, 1.0),
    R: (7, 4, 2, 0.8, 0.6, 35, 0.5),
}


def synthetic_hypnogram(random: np.random.Generator, age: float, cycles: int) -> np.ndarray:
    """Draw sleep cycles in which deep sleep shortens and REM lengthens. Older people wake for longer."""
    bouts = [(W, 24.0)]
    for cycle in range(cycles):
        deep = (60 - age / 2) / (cycle + 1)
        bouts += [(N1, 9), (N2, 36), (N3, deep), (N2, 20), (R, 16 + 8 * cycle), (W, age / 6)]
    return np.concatenate([np.full(1 + random.poisson(length), stage, "i1") for stage, length in bouts])


def _noise(random: np.random.Generator, spectrum: np.ndarray) -> np.ndarray:
    """Return a signal with one epoch for each row of `spectrum`, from random phases."""
    angles, sizes = (2 * np.pi * random.random(spectrum.shape)).astype("f4"), spectrum.astype("f4")
    return np.fft.irfft(sizes * (np.cos(angles) + 1j * np.sin(angles))).ravel().astype(float) * 200


def write_seconds(writer: pyedflib.EdfWriter, path: Path, signals: list[np.ndarray]) -> None:
    """Each signal is seconds × samples. pyEDFlib's writeSamples is much slower than this."""
    for record in np.hstack(signals):
        if writer.blockWritePhysicalSamples(record) < 0:
            raise StorageError(f"Cannot write {path}. Free some space there, then run the command again.")


def write_night(path: Path, hypnogram: np.ndarray, seed: int) -> None:
    """Write an EDF+ file with EEG, EOG and EMG, and its stages as annotations."""
    random = np.random.default_rng(seed)
    amplitudes = (
        np.array([_AMPLITUDES[stage] for stage in hypnogram])
        * random.lognormal(0, 0.2, 7)
        * random.lognormal(0, 0.4, (len(hypnogram), 7))
    )
    background = 10 / (1 + _FREQUENCIES)
    spectra = {
        # Without the recorder's usual filter, the power above the EEG's bands would be taken for noise.
        "EEG C4-M1": (amplitudes[:, :5] @ _RHYTHMS + background) * np.where(_FREQUENCIES < 34, 1, 0.1),
        "EOG E1-M2": amplitudes[:, 5:6] * _RHYTHMS[0] + background,
        "EMG chin": amplitudes[:, 6:] * _RHYTHMS[4],
    }
    headers = pyedflib.highlevel.make_signal_headers(list(spectra), "uV", _RATE, -500, 500)
    with pyedflib.EdfWriter(str(path), len(spectra), pyedflib.FILETYPE_EDFPLUS) as writer:
        writer.setSignalHeaders(headers)
        writer.setStartdatetime(datetime(2020, 1, 1, 23))
        signals = [
            _noise(random, spectrum).clip(-499, 499).reshape(-1, _RATE) for spectrum in spectra.values()
        ]
        write_seconds(writer, path, signals)
        for start, stop in zip(*runs(hypnogram), strict=True):
            writer.writeAnnotation(
                EPOCH_S * start, EPOCH_S * (stop - start), f"Sleep stage {STAGES[hypnogram[start]]}"
            )


def claim_folder(folder: Path) -> None:
    if folder.exists() and any(folder.iterdir()) and not (folder / SYNTHETIC_MARKER).exists():
        raise UsageError(
            f"The demo would write its recordings to {folder}, but that folder holds other files. "
            "Choose another --out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / SYNTHETIC_MARKER).write_text(
        "These recordings are synthetic. Scores on them say nothing about real sleep.\n"
    )


def write_cohort(folder: Path, subjects: int = 6, nights: int = 2, cycles: int = 3) -> None:
    """Write the recordings and subjects.csv. Existing recordings are kept, so a rerun has no work."""
    claim_folder(folder)
    rows = ["subject,age,sex"]
    for subject in range(1, subjects + 1):
        age = 16 + 60 * subject // subjects
        sex = "M" if subject % 2 else "F"
        rows.append(f"demo{subject:02},{age},{sex}")
        for night in range(1, nights + 1):
            path = folder / f"demo{subject:02}_night{night}.edf"
            seed = 100 * subject + night
            if not path.exists():
                draft = folder / ".draft.edf"
                write_night(draft, synthetic_hypnogram(np.random.default_rng(seed), age, cycles), seed)
                draft.replace(path)
    (folder / "subjects.csv").write_text("\n".join(rows) + "\n")
