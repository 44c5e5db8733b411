"""What a scorer looks for: spindles, slow waves, eye movements and chin tone.

Each expects a signal in µV that the job has filtered to the band that its docstring names.
"""

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

SLOW_WAVE_UV = 75
EYE_STEP_UV = 25


def _half_second_levels(w: Windows) -> np.ndarray:
    """The RMS of each half second, in rising order."""
    size = max(int(w.rate / 2), 1)
    pieces = w.x[:, : w.size // size * size].reshape(len(w.x), -1, size)
    return np.sort(np.sqrt(np.einsum("wps,wps->wp", pieces, pieces) / size), axis=1)


@feature
def tone(w: Windows) -> np.ndarray:
    """The median half-second RMS: chin tone without its twitches, on raw EMG or on an envelope."""
    levels = w.shared(_half_second_levels)
    return (levels[:, levels.shape[1] // 2] + levels[:, (levels.shape[1] - 1) // 2]) / 2


@feature
def burst_peak(w: Windows) -> np.ndarray:
    """The largest half-second RMS over the median one: spindles at 11–16 Hz, twitches in EMG."""
    return w.shared(_half_second_levels)[:, -1] / tone(w)


@feature
def burst_share(w: Windows) -> np.ndarray:
    """The share of half seconds whose RMS is over twice the median."""
    return (w.shared(_half_second_levels) > 2 * tone(w)[:, None]).mean(axis=1)


@compiled
def _slow_wave_samples(x: np.ndarray) -> np.ndarray:
    out = np.zeros(len(x))
    for index in range(len(x)):
        row = x[index]
        start, high, low = 0, row[0], row[0]
        for i in range(1, len(row) + 1):
            if i == len(row) or row[i] < 0 <= row[i - 1]:
                if high - low >= SLOW_WAVE_UV:
                    out[index] += i - start
                start, high, low = i, np.float32(0), np.float32(0)
            if i < len(row):
                high, low = max(high, row[i]), min(low, row[i])
    return out


@feature
def slow_wave_share(w: Windows) -> np.ndarray:
    """The share of time in waves of 75 µV or more from trough to peak, at 0.5–2 Hz."""
    return _slow_wave_samples(w.x) / w.size


def _tenth_second_steps(w: Windows) -> np.ndarray:
    return np.abs(np.diff(w.x[:, :: max(round(w.rate / 10), 1)]))


@feature
def eye_movement_share(w: Windows) -> np.ndarray:
    """The share of tenths of a second in which the EOG moves by more than 25 µV."""
    return (w.shared(_tenth_second_steps) > EYE_STEP_UV).mean(axis=1)


@feature
def eye_movement_peak(w: Windows) -> np.ndarray:
    """The largest movement in a tenth of a second over the mean one: high for rapid eye movements."""
    steps = w.shared(_tenth_second_steps)
    return steps.max(axis=1) / steps.mean(axis=1)
