"""Find rapid eye movements in the two EOGs. docs/measures.md gives the definition in words."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import signal

from sleepbatch.kernels import DETECTOR_RATE
from sleepbatch.kernels.fir import fir_bandpass

AMPLITUDE_UV, DURATION_S = (50, 325), (0.3, 1.2)
_LEAST_PROMINENCE = 0.8


class EyeMovements(NamedTuple):
    """Times are in samples."""

    start: np.ndarray
    peak: np.ndarray
    stop: np.ndarray
    amplitude: np.ndarray
    """The geometric mean of the two deflections, in µV."""


@cache
def _taps() -> np.ndarray:
    """They pass 0.5 to 5 Hz, with transitions of 0.5 Hz below and 2 Hz above."""
    below, up_to_top = (signal.firwin(length, hz, fs=DETECTOR_RATE) for length, hz in ((661, 0.25), (165, 6)))
    return np.pad(up_to_top, (len(below) - len(up_to_top)) // 2) - below


def opposition(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Large where the two swing apart, as they do when both eyes turn. Give at least 30 s without a gap."""
    return -fir_bandpass(left, _taps()) * fir_bandpass(right, _taps())


def find_eye_movements(opposed: np.ndarray) -> EyeMovements:
    least, most = np.square(AMPLITUDE_UV)
    shortest, longest = (round(seconds * DETECTOR_RATE) for seconds in DURATION_S)
    peaks, found = signal.find_peaks(
        opposed, (least, most), distance=shortest, prominence=_LEAST_PROMINENCE * least, wlen=longest
    )
    start, stop = found["left_bases"], found["right_bases"]
    fits = (stop - start >= shortest) & (stop - start < longest)
    return EyeMovements(start[fits], peaks[fits], stop[fits], np.sqrt(found["peak_heights"][fits]))
