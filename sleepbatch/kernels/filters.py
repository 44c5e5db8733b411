"""Filter and resample signals, and the preprocessing steps that a job can apply to a night.

A recursive filter cannot be vectorised along time. So `zero_phase` cuts the signal into consecutive
pieces, called lanes, and filters them side by side with SIMD instructions. A tile is a buffer that holds
a few time steps of every lane.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import numpy as np
import pywt
from scipy import signal

from sleepbatch.kernels.compiled import SIDE, compiled, transpose_block

_LANES = 32
_TILE = 64
_PIECE = 2**12
"""The resampler works on this many samples at a time, which stay in the cache."""
# A lane starts from a guessed state. It warms up until this share of the error is left, which float32 loses.
_WARM_UP_ERROR = 1e-9
_PASS_RIPPLE_DB, _STOP_DB, _TRANSITION_HZ = 3, 20, 2.0
WAVELETS = pywt.wavelist(kind="discrete")


@cache
def butterworth(low: float | None, high: float | None, order: int | None, rate: float) -> np.ndarray:
    """Design a band-pass, low-pass or high-pass Butterworth filter, as second-order sections.

    `order` has SciPy's meaning, so a band-pass filter has twice as many poles. If it is None, the order is
    the lowest that loses at most 3 dB inside the band, and at least 20 dB from 2 Hz outside it.
    """
    edges = [edge for edge in (low, high) if edge]
    if low and high:
        kind = "bandpass"
    elif low:
        kind = "highpass"
    else:
        kind = "lowpass"
    if order is None:
        stops = []
        if low:
            stops.append(max(low - _TRANSITION_HZ, low / 2))
        if high:
            stops.append(min(high + _TRANSITION_HZ, (high + rate / 2) / 2))
        order, edges = signal.buttord(
            np.squeeze(edges), np.squeeze(stops), _PASS_RIPPLE_DB, _STOP_DB, fs=rate
        )
    return signal.butter(order, np.squeeze(edges), kind, fs=rate, output="sos")


@cache
def notch(frequency: float, width: float, order: int, rate: float) -> np.ndarray:
    """Design a Butterworth band-stop filter, as second-order sections."""
    edges = [frequency - width / 2, frequency + width / 2]
    return signal.butter(order, edges, "bandstop", fs=rate, output="sos")


@compiled
def _run_section(tile: np.ndarray, section: np.ndarray, state: np.ndarray) -> None:
    """Apply one second-order section, in place, to a flat tile of steps × lanes.

    It takes four steps at a time, so that the filter's state stays in registers.
    """
    b0, b1, b2, a1, a2 = section[0], section[1], section[2], section[4], section[5]
    for start in range(0, _TILE * _LANES, 4 * _LANES):
        rows = tile[start : start + 4 * _LANES]
        for lane in range(_LANES):
            delay1, delay2 = state[lane], state[_LANES + lane]
            for step in range(4):
                value = rows[step * _LANES + lane]
                result = b0 * value + delay1
                delay1 = (b1 * value + delay2) - a1 * result
                delay2 = b2 * value - a2 * result
                rows[step * _LANES + lane] = result
            state[lane], state[_LANES + lane] = delay1, delay2


@compiled
def _aligned_buffer(size: int) -> np.ndarray:
    """Allocate an array that starts at a cache line. A vector across two lines takes a third longer."""
    buffer = np.empty(size + 8)
    return buffer[-np.int64(buffer.ctypes.data) % 64 // 8 :][:size]


@compiled
def _filter_in_place(
    x: np.ndarray, length: int, warm_up: int, sos: np.ndarray, steady: np.ndarray, backward: bool
) -> None:
    """Filter `x` in one direction.

    `x` holds `_LANES` lanes of `length` samples, between two margins of `warm_up` samples. Each lane starts
    `warm_up` samples early, so that the error of its guessed first state has died away.
    """
    tile = _aligned_buffer(_TILE * _LANES)
    state = _aligned_buffer(len(sos) * 2 * _LANES).reshape(len(sos), 2, _LANES)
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
        if time < 0:  # The output of the warm-up is discarded.
            continue
        for lane in range(0, _LANES, SIDE):
            for step in range(0, _TILE, SIDE):
                transpose_block(tile, top + step * down + lane, down, x, start + lane * length + step, length)


@cache
def _filter_constants(coefficients: bytes) -> tuple[np.ndarray, int, int]:
    """Return a filter's steady state, the padding that SciPy uses for it, and its warm-up in samples."""
    sos = np.frombuffer(coefficients).reshape(-1, 6)
    radius = max(np.abs(np.roots(section[3:])).max() for section in sos)
    warm_up = _TILE * int(np.log(_WARM_UP_ERROR) / np.log(max(radius, 0.5)) / _TILE + 2)
    padding = 3 * (2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum()))
    return signal.sosfilt_zi(sos), int(padding), warm_up


def zero_phase(x: np.ndarray, sos: np.ndarray) -> np.ndarray:
    """Filter forward and backward. The result equals `scipy.signal.sosfiltfilt` to float32 precision."""
    steady, padding, warm_up = _filter_constants(sos.tobytes())
    if len(x) < 4 * warm_up:
        return signal.sosfiltfilt(sos, x.astype("f8"), padlen=min(padding, len(x) - 1)).astype("f4")
    # Extend both ends by odd reflection, as SciPy does.
    pieces = [2 * x[0] - x[padding:0:-1], x, 2 * x[-1] - x[-2 : -padding - 2 : -1]]
    stop = warm_up + len(x) + 2 * padding
    tiles_per_lane = math.ceil((stop - warm_up) / (_LANES * _TILE))
    # With an odd number of tiles, the lanes do not compete for the same cache lines.
    if tiles_per_lane % 2 == 0:
        tiles_per_lane += 1
    length = tiles_per_lane * _TILE
    lanes = np.empty(_LANES * length + 2 * warm_up, "f4")
    np.concatenate(pieces, out=lanes[warm_up:stop])
    for backward in (False, True):
        # A constant before the first sample leaves the filter in the steady state that SciPy starts from.
        lanes[:warm_up], lanes[stop:] = lanes[warm_up], lanes[stop - 1]
        _filter_in_place(lanes, length, warm_up, sos, steady, backward)
    return lanes[warm_up + padding : stop - padding]


@cache
def _phases(up: int, down: int) -> np.ndarray:
    """The filter of SciPy's resample_poly, with a row of taps for each phase, from the oldest sample on."""
    taps = up * signal.firwin(20 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    # Whole vectors are faster than a few taps less.
    taps = np.pad(taps, (0, -len(taps) % (up * 4 * SIDE)))
    return np.ascontiguousarray(taps.reshape(-1, up).T[:, ::-1], "f4")


@compiled
def _polyphase(x: np.ndarray, level: np.float32, phases: np.ndarray, down: int, length: int) -> np.ndarray:
    """As SciPy's resample_poly of `x - level` with the padding "edge", which uses no vector instructions."""
    up, width = phases.shape
    result, piece = np.empty(length, np.float32), np.empty(_PIECE + width, np.float32)
    newest, phase = divmod(10 * max(up, down), up)
    whole_steps, further = divmod(down, up)
    first = newest - width - _PIECE - 1
    for index in range(length):
        if newest - width + 1 - first > _PIECE:
            first = newest - width + 1
            inside = x[max(first, 0) : first + len(piece)]
            before = max(-first, 0)
            piece[:before], piece[before + len(inside) :] = x[0] - level, x[-1] - level
            within = piece[before : before + len(inside)]
            for place in range(len(inside)):
                within[place] = inside[place] - level
        taps, samples, total = phases[phase], piece[newest - width + 1 - first :], np.float32(0)
        for tap in range(width):
            total += taps[tap] * samples[tap]
        result[index] = total
        newest, phase = newest + whole_steps, phase + further
        if phase >= up:
            newest, phase = newest + 1, phase - up
    return result


def resample(x: np.ndarray, rate: Fraction, new_rate: Fraction, length: int) -> np.ndarray:
    """Return `length` samples at the new rate. The first one is at the same time as the first of `x`."""
    ratio = new_rate / rate
    if ratio == 1:
        return x[:length]
    # Remove the mean first, because resampling a DC offset would add a ripple.
    level = np.float32(x.mean(dtype="f8"))
    if max(ratio.numerator, ratio.denominator) <= 1000:
        result = _polyphase(
            x, level, _phases(*ratio.as_integer_ratio()), ratio.denominator, math.ceil(len(x) * ratio)
        )
    else:
        result = signal.resample(x - level, length)
    result += level
    if len(result) < length:
        result = np.pad(result, (0, length - len(result)), "edge")
    return result[:length].astype("f4", copy=False)


def by_stretch(
    night: np.ndarray, stretches: Sequence[slice], apply_filter: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Filter each stretch of epochs between gaps separately, so that the filter never crosses a gap."""
    parts = [apply_filter(night[stretch].ravel()) for stretch in stretches]
    if len(parts) == 1:  # This avoids a copy of the whole night.
        return parts[0].reshape(night.shape)
    return np.concatenate(parts).reshape(night.shape)


def filtered(night: np.ndarray, stretches: Sequence[slice], sos: np.ndarray) -> np.ndarray:
    return by_stretch(night, stretches, lambda stretch: zero_phase(stretch, sos))


def _mean_and_sd(night: np.ndarray) -> tuple[np.float32, np.float32]:
    mean = np.float32(night.mean(dtype="f8"))
    return mean, np.float32(np.sqrt(np.square(night - mean).mean(dtype="f8")))


def zscore(night: np.ndarray) -> np.ndarray:
    """Scale the night to a mean of 0 and a standard deviation of 1. A flat night becomes all 0."""
    mean, sd = _mean_and_sd(night)
    return (night - mean) / (sd or 1)


def minmax(night: np.ndarray) -> np.ndarray:
    """Scale the night to the range from 0 to 1. A flat night becomes all 0."""
    low, high = night.min(), night.max()
    shifted = night - low
    return np.divide(shifted, (high - low) or 1, out=shifted)


def replace_outliers(night: np.ndarray, limit: float) -> np.ndarray:
    """Replace each sample that is over `limit` standard deviations from the night's mean by that mean."""
    mean, sd = _mean_and_sd(night)
    return np.where(np.abs(night - mean) > limit * sd, mean, night)


def wavelet_parts(levels: int) -> list[str]:
    """Name the parts of a wavelet transform from low to high frequency: A5, D5 … D1 for five levels."""
    return [f"A{levels}", *(f"D{level}" for level in range(levels, 0, -1))]


def wavelet_band(night: np.ndarray, wavelet: str, levels: int, keep: Sequence[str]) -> np.ndarray:
    """Rebuild each epoch from the parts of its discrete wavelet transform that `keep` names."""
    parts = pywt.wavedec(night, wavelet, level=levels, axis=1)
    named = zip(wavelet_parts(levels), parts, strict=True)
    kept = [part if name in keep else np.zeros_like(part) for name, part in named]
    return np.ascontiguousarray(pywt.waverec(kept, wavelet, axis=1)[:, : night.shape[1]])
