"""Signs that an EEG shows its recorder or movements. docs/signal-faults.md has them in words."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from sleepbatch.kernels import DETECTOR_RATE as RATE
from sleepbatch.kernels import filters
from sleepbatch.kernels.band_power import BIN_HZ, frequencies
from sleepbatch.kernels.quality import mains_frequencies

_FEWEST_EPOCHS = 6
# In the real N2 that we have, K-complexes reach about twice the median swing, and bring no burst of muscle.
_BURST_ALONE, _BURST_WITH_SWING = 10, 4
_SWING_WITH_BURST, _SWING_ALONE = 1.5, 2
_LARGEST_WAVE_UV = 450
_SWING_WITHOUT_UNIT = 5
_FLOOR_BANDS_HZ = ((19, 22), (26, 30), (35, 39))
_SLOW_SEGMENT_S, _SLOW_BANDS_HZ = 15, ((0.12, 0.21), (0.25, 0.45), (0.45, 0.75), (2, 3))


def movements(burst: np.ndarray, swing: np.ndarray, *, in_microvolts: bool) -> np.ndarray:
    """Flag the epochs of one stage that stand out from the others. See `quality.EpochShapes`."""
    if len(burst) < _FEWEST_EPOCHS:
        return np.zeros(len(burst), bool)
    bursts, swings = (values / max(np.median(values), 1e-30) for values in (burst, swing))
    is_too_large = swing > _LARGEST_WAVE_UV if in_microvolts else swings > _SWING_WITHOUT_UNIT
    has_both = (bursts > _BURST_WITH_SWING) & (swings > _SWING_WITH_BURST)
    return (bursts > _BURST_ALONE) | has_both | ((swings > _SWING_ALONE) & is_too_large)


def step_size(integers: np.ndarray) -> float:
    """The distance between neighbouring values. It is over 1 if a coarse signal was exported again."""
    gaps = np.diff(np.unique(integers))
    return float(np.quantile(gaps, 0.1, method="lower")) if len(gaps) else math.nan


def mean_density(density: np.ndarray, band: tuple[float, float]) -> float:
    hz = frequencies(density)
    return float(density[(hz >= band[0]) & (hz <= band[1])].mean())


def noise_floor(density: np.ndarray) -> float:
    """The level of the white noise that, with a power law, explains the spectrum at 19–39 Hz."""
    hz = frequencies(density)
    low, middle, high = (float(np.median(density[(hz >= a) & (hz <= b)])) for a, b in _FLOOR_BANDS_HZ)
    if high >= middle or middle >= low:
        return min(low, middle, high)
    first, second = np.diff(np.log(np.mean(_FLOOR_BANDS_HZ, axis=1)))
    floors = np.linspace(0, high, 100, endpoint=False)
    bend = (
        np.log((low - floors) / (middle - floors)) / first
        - np.log((middle - floors) / (high - floors)) / second
    )
    # Sleep EEG at least halves over this range. What falls less is noise, however the spectrum bends.
    return float(floors[bend > 0].max(initial=max(2 * high - low, 0)))


def folded_hum(density: np.ndarray, rate: float) -> list[float]:
    """The lines up to 30 Hz to which sampling has folded the mains or an overtone."""
    hz, lines = frequencies(density), []
    for line in (line for line in mains_frequencies(rate) if 2 < line <= 30):
        distance = np.abs(hz - line)
        sides = [
            density[(distance > 0.6) & (distance < 1.3) & (side * (hz - line) > 0)].mean() for side in (-1, 1)
        ]
        if density[distance < 0.2].max() > 3 * max(sides):
            lines.append(line)
    return lines


def bridged(densities: np.ndarray, lines: Sequence[float]) -> np.ndarray:
    """Replace each line of the spectra by a straight one between its neighbours."""
    result = densities.copy()
    for line in lines:
        first, last = (round((line + side) / BIN_HZ) for side in (-1, 1))
        if first < result.shape[-1]:
            ends = result[..., first], result[..., last if last < result.shape[-1] else first]
            part = result[..., first : last + 1]
            part[...] = np.linspace(*ends, last + 1 - first, axis=-1)[..., : part.shape[-1]]
    return result


def notched(epochs: np.ndarray, lines: Sequence[float]) -> np.ndarray:
    for line in lines:
        notch = signal.butter(1, [line - 0.5, line + 0.5], "bandstop", fs=RATE, output="sos")
        epochs = filters.zero_phase(epochs.ravel(), notch).reshape(epochs.shape)
    return epochs


def _skewness(rows: np.ndarray) -> np.ndarray:
    squares = rows * rows
    return (squares * rows).mean(axis=1) / np.maximum(squares.mean(axis=1), 1e-20) ** 1.5


class SlowEnd(NamedTuple):
    """The density of NREM sleep around 0.17, 0.35 and 0.6 Hz, as multiples of that at 2–3 Hz."""

    lowest: float
    middle: float
    highest: float


def slow_end(epochs: np.ndarray) -> SlowEnd:
    hz, densities = signal.welch(epochs, RATE, nperseg=_SLOW_SEGMENT_S * RATE, detrend="linear")
    density = np.median(densities, axis=0)
    *levels, reference = (float(density[(hz >= low) & (hz <= high)].mean()) for low, high in _SLOW_BANDS_HZ)
    return SlowEnd(*(level / max(reference, 1e-30) for level in levels))


class Polarity(NamedTuple):
    """Two z-scores. They are positive if the EEG looks upright, and negative if it looks reversed."""

    of_all_signs: float = math.nan
    of_spindles: float = math.nan


def _z_score(values: np.ndarray) -> float:
    return float(values.mean() / max(values.std(ddof=1), 1e-6) * math.sqrt(len(values)))


def polarity(epochs: np.ndarray) -> Polarity:
    """Upright slow waves have deep, sharp troughs, and fast spindles ride on their peaks.

    Slow spindles say nothing, because they come on the way down. The epochs are NREM sleep at `RATE`.
    """
    if len(epochs) < 2 * _FEWEST_EPOCHS:
        return Polarity()
    seconds, size = epochs.shape[1] // RATE, 600
    centred = (epochs - epochs.mean(axis=1, keepdims=True)).astype("f8")
    spectrum = fft.rfft(centred / (centred.std() or 1) * signal.windows.tukey(epochs.shape[1], 0.1))
    hz = np.arange(size // 2 + 1) / seconds
    delta, slow = (spectrum[:, : len(hz)] * ((hz >= 0.3) & (hz <= top)) for top in (4, 1.5))
    sigma = np.abs(fft.ifft(spectrum[:, 13 * seconds : 16 * seconds], size))
    sigma, waves = sigma - sigma.mean(axis=1, keepdims=True), fft.irfft(slow)
    signs = np.array(
        [
            -_skewness(fft.irfft(delta)),
            _skewness(fft.irfft(-delta * hz**2)),
            (sigma * waves).mean(axis=1) / np.maximum(sigma.std(axis=1) * waves.std(axis=1), 1e-20),
        ]
    )
    combined = (signs / np.maximum(signs.std(axis=1, keepdims=True), 1e-6)).sum(axis=0)
    return Polarity(_z_score(combined), _z_score(signs[-1]))
