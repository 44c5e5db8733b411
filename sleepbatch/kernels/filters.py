"""Zero-phase IIR filters and resampling, for one unbroken stretch of signal."""

from fractions import Fraction
from functools import cache

import numpy as np
from scipy import signal

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.transpose import SIDE, transpose_block

_LANES = 32
_TILE = 64
# What may be left of a lane's wrong starting state: less than float32 can hold.
_FORGOTTEN = 1e-9
_PASS_RIPPLE_DB, _STOP_DB, _TRANSITION_HZ = 3, 20, 2.0


@cache
def butterworth(low: float | None, high: float | None, order: int | None, rate: float) -> np.ndarray:
    """Sections of a band-, low- or high-pass filter. `order` is SciPy's: a band-pass has twice as many poles.

    Without an order, the lowest that loses at most 3 dB in the band and 20 dB from 2 Hz outside it.
    """
    edges = [edge for edge in (low, high) if edge]
    kind = "bandpass" if low and high else "highpass" if low else "lowpass"
    if order is None:
        stops = [max(low - _TRANSITION_HZ, low / 2)] if low else []
        stops += [min(high + _TRANSITION_HZ, (high + rate / 2) / 2)] if high else []
        order, edges = signal.buttord(
            np.squeeze(edges), np.squeeze(stops), _PASS_RIPPLE_DB, _STOP_DB, fs=rate
        )
    return signal.butter(order, np.squeeze(edges), kind, fs=rate, output="sos")


@cache
def notch(frequency: float, width: float, order: int, rate: float) -> np.ndarray:
    """Sections of a Butterworth band-stop filter."""
    edges = [frequency - width / 2, frequency + width / 2]
    return signal.butter(order, edges, "bandstop", fs=rate, output="sos")


@compiled
def _run_section(tile: np.ndarray, section: np.ndarray, state: np.ndarray) -> None:
    """One biquad over a flat tile of steps × lanes. Four steps at a time keep the state in registers."""
    b0, b1, b2, a1, a2 = section[0], section[1], section[2], section[4], section[5]
    for start in range(0, _TILE * _LANES, 4 * _LANES):
        rows = tile[start : start + 4 * _LANES]
        for lane in range(_LANES):
            near, far = state[lane], state[_LANES + lane]
            for step in range(4):
                value = rows[step * _LANES + lane]
                result = b0 * value + near
                near = (b1 * value + far) - a1 * result
                far = b2 * value - a2 * result
                rows[step * _LANES + lane] = result
            state[lane], state[_LANES + lane] = near, far


@compiled
def _aligned(size: int) -> np.ndarray:
    """A vector that straddles two cache lines takes a third longer."""
    room = np.empty(size + 8)
    return room[-np.int64(room.ctypes.data) % 64 // 8 :][:size]


@compiled
def _filter_in_place(
    x: np.ndarray, length: int, warm_up: int, sos: np.ndarray, steady: np.ndarray, backward: bool
) -> None:
    """One pass over `x`, which holds `_LANES` lanes of `length` between two margins of `warm_up`.

    A recursive filter cannot be vectorised along time. So the lanes advance together, and each
    starts `warm_up` samples early to forget that its first state was a guess.
    """
    tile = _aligned(_TILE * _LANES)
    state = _aligned(len(sos) * 2 * _LANES).reshape(len(sos), 2, _LANES)
    for lane in range(_LANES):
        state[:, :, lane] = steady * x[lane * length + (length + 2 * warm_up - 1 if backward else 0)]
    top, down = ((_TILE - 1) * _LANES, -_LANES) if backward else (0, _LANES)
    for time in range(-warm_up, length, _TILE):
        start = warm_up + (length - _TILE - time if backward else time)
        for lane in range(0, _LANES, SIDE):
            for step in range(0, _TILE, SIDE):
                transpose_block(x, start + lane * length + step, length, tile, top + step * down + lane, down)
        for index in range(len(sos)):
            _run_section(tile, sos[index], state[index].reshape(-1))
        for lane in range(0, _LANES if time >= 0 else 0, SIDE):
            for step in range(0, _TILE, SIDE):
                transpose_block(tile, top + step * down + lane, down, x, start + lane * length + step, length)


@cache
def _prepared(coefficients: bytes) -> tuple[np.ndarray, int, int]:
    """A filter's steady state, SciPy's padding for it, and the samples it takes to forget a state."""
    sos = np.frombuffer(coefficients).reshape(-1, 6)
    radius = max(np.abs(np.roots(section[3:])).max() for section in sos)
    warm_up = _TILE * int(np.log(_FORGOTTEN) / np.log(max(radius, 0.5)) / _TILE + 2)
    padding = 3 * (2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum()))
    return signal.sosfilt_zi(sos), int(padding), warm_up


def zero_phase(x: np.ndarray, sos: np.ndarray) -> np.ndarray:
    """`scipy.signal.sosfiltfilt`, to float32 precision."""
    steady, padding, warm_up = _prepared(sos.tobytes())
    if len(x) < 4 * warm_up:
        return signal.sosfiltfilt(sos, x.astype("f8"), padlen=min(padding, len(x) - 1)).astype("f4")
    pieces = [2 * x[0] - x[padding:0:-1], x, 2 * x[-1] - x[-2 : -padding - 2 : -1]]
    stop = warm_up + len(x) + 2 * padding
    # An odd number of tiles keeps the lanes out of each other's cache lines.
    length = (-(-(stop - warm_up) // (_LANES * _TILE)) | 1) * _TILE
    lanes = np.empty(_LANES * length + 2 * warm_up, "f4")
    np.concatenate(pieces, out=lanes[warm_up:stop])
    for backward in (False, True):
        # A constant before the first sample leaves the filter in the steady state that SciPy starts from.
        lanes[:warm_up], lanes[stop:] = lanes[warm_up], lanes[stop - 1]
        _filter_in_place(lanes, length, warm_up, sos, steady, backward)
    return lanes[warm_up + padding : stop - padding]


def resample(x: np.ndarray, rate: Fraction, new_rate: Fraction, length: int) -> np.ndarray:
    """`length` samples at the new rate, starting when `x` does."""
    ratio = new_rate / rate
    if ratio == 1:
        return x[:length]
    # Without its mean, a DC offset would ripple at the ratio's period.
    level = np.float32(x.mean(dtype="f8"))
    if max(ratio.numerator, ratio.denominator) <= 1000:
        result = signal.resample_poly(x - level, ratio.numerator, ratio.denominator, padtype="edge")
    else:
        result = signal.resample(x - level, length)
    return np.pad(result[:length] + level, (0, max(length - len(result), 0)), "edge").astype("f4", copy=False)
