"""A detector's features: the traces that each kind of signal gives, and how they are read from a night."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sleepbatch.analyses.oximetry import OximetryRules, in_percent
from sleepbatch.analyses.sensors import lost_breathing
from sleepbatch.learning.columns import STEP_FEATURES
from sleepbatch.sleep.stages import EPOCH_S

if TYPE_CHECKING:
    from sleepbatch.night.analysis import ChosenSignals
    from sleepbatch.night.signals import Block, RoleSignal


class SensorBand(NamedTuple):
    band_hz: tuple[float, float | None] | None
    """The band whose amplitude it follows. None for the signal's own level."""
    baseline_percentile: int = 50
    """Higher for a trace that falls in an event, because events can fill half of the time."""


_BREATHING, _MUSCLE = {"": SensorBand((0.1, 1), 75)}, {"": SensorBand((10, None))}
_TRACES = {
    "airflow": _BREATHING,
    "effort": _BREATHING,
    "spo2": {"": SensorBand(None, 75)},
    "pulse": {"": SensorBand(None)},
    "ecg": {"": SensorBand(None)},
    "eeg": {
        "delta": SensorBand((0.5, 4)),
        "alpha": SensorBand((7, 11)),
        "sigma": SensorBand((11, 16)),
        "beta": SensorBand((16, 30)),
    },
    "eog": {"": SensorBand((0.3, 5))},
    "emg": _MUSCLE,
    "legs": _MUSCLE,
    "snoring": _MUSCLE,
    "other": {"value": SensorBand(None), "amplitude": SensorBand((0.1, None))},
}
_BREATHING_HZ, _SLOWEST_MUSCLE_HZ, _SLOWEST_ECG_HZ = 8, 40, 60
_VALID_PULSE = (25, 220)
# An oximeter drops out briefly at each movement, which is just when events end.
_LONGEST_BRIDGE_S = 30


def _trace_names(role: str, kind: str) -> list[str]:
    return ["_".join(filter(None, [role, name])) for name in _TRACES[kind]]


def step_columns(kinds: Mapping[str, str]) -> dict[str, str]:
    """The role of each column, given the kind of each role."""
    return {
        f"{trace}_{feature}": role
        for role, kind in kinds.items()
        for trace in _trace_names(role, kind)
        for feature in STEP_FEATURES
    }


def _levels(block: Block, steps: int) -> np.ndarray:
    """The mean of the valid values at a few moments of each step."""
    kind, values = block.role.wanted.kind, block.values
    if kind == "spo2":
        values = in_percent(block, OximetryRules())
    elif limits := _VALID_PULSE if kind == "pulse" else block.role.wanted.valid:
        values = np.where((values >= limits[0]) & (values <= limits[1]), values, np.nan)
    by_epoch = block.by_epoch(values)
    moments = by_epoch[:, ((np.arange(4 * steps) + 0.5) * by_epoch.shape[1] / (4 * steps)).astype(int)]
    moments = moments.reshape(len(by_epoch), steps, 4)
    valid = np.isfinite(moments).sum(axis=2)
    return np.nansum(moments, axis=2) / np.where(valid, valid, np.nan)


def _heart_rates(block: Block, steps: int) -> np.ndarray:
    from sleepbatch.kernels.ecg import find_beats, plausible_intervals

    rates = np.full((len(block.epochs), steps), np.nan)
    for rows in block.stretches if block.role.rate >= _SLOWEST_ECG_HZ else ():
        beats = find_beats(block.values[block.bounds[rows.start] : block.bounds[rows.stop]], block.role.rate)
        per_minute = np.where(plausible_intervals(beats), 60 / np.diff(beats.times, prepend=-np.inf), np.nan)
        moments = (np.arange(rates[rows].size) + 0.5) * EPOCH_S / steps
        rates[rows] = np.append(per_minute, np.nan)[np.searchsorted(beats.times, moments)].reshape(-1, steps)
    return rates


def _powers(block: Block, band_hz: tuple[float, float | None], steps: int) -> np.ndarray:
    from sleepbatch.kernels import filters, traces

    (low, high), native = band_hz, block.role.rate
    if high is None and low >= 1 and native < _SLOWEST_MUSCLE_HZ:  # So slow a channel is an envelope already.
        return np.square(_levels(block, steps))
    if low >= native / 2:
        return np.full((len(block.epochs), steps), np.nan)
    # Every step must hold a whole number of samples.
    rate = _BREATHING_HZ if high and high <= 1 else 4 * max(round(native / 4), 1)
    sos = filters.butterworth(low, high if high and high < rate / 2 else None, 2, rate)
    night, size = block.at(rate), rate * EPOCH_S // steps
    parts = [
        traces.power_by_step(filters.zero_phase(night[rows].ravel(), sos), size) for rows in block.stretches
    ]
    return np.concatenate(parts).reshape(-1, steps)


def _traces_of(signal: RoleSignal, epoch_count: int, step_s: float) -> Iterator[np.ndarray]:
    """Each has all steps from epoch 0, with NaN in gaps and while the sensor is lost."""
    from sleepbatch.kernels.traces import bridged, log_amplitude

    kind, steps = signal.wanted.kind, round(EPOCH_S / step_s)
    wanted, is_breathing = list(_TRACES[kind].values()), _TRACES[kind] is _BREATHING
    values = np.full((len(wanted), epoch_count, steps), np.nan)
    for block in signal.blocks():
        for own, trace in zip(values, wanted, strict=True):
            if trace.band_hz:
                part = _powers(block, trace.band_hz, steps)
            else:
                part = _heart_rates(block, steps) if kind == "ecg" else _levels(block, steps)
            if trace.band_hz and not is_breathing and kind != "other":
                part[block.flat] = np.nan
            own[block.epochs[block.inner]] = part[block.inner]
    if is_breathing:
        values[:, lost_breathing(signal, epoch_count)] = np.nan
    for own, trace in zip(values.reshape(len(wanted), -1), wanted, strict=True):
        known = own[np.isfinite(own)]
        if not len(known) or np.ptp(known) == 0:
            yield np.full(len(own), np.nan)
        elif trace.band_hz:
            yield log_amplitude(own)
        else:
            level = bridged(own, round(_LONGEST_BRIDGE_S / step_s))
            yield level if kind == "spo2" else level / known.std() if kind == "other" else np.log2(level)


def step_features(
    signals: ChosenSignals, kinds: Mapping[str, str], epoch_count: int, step_s: float
) -> np.ndarray:
    """All steps from epoch 0 × `step_columns`. A role without a channel has NaN."""
    from sleepbatch.kernels.traces import describe_trace

    position = {column: index for index, column in enumerate(step_columns(kinds))}
    x = np.full((epoch_count * round(EPOCH_S / step_s), len(position)), np.nan, "f4", order="F")
    for role, signal in signals.items():
        kind = kinds[role]
        traces = _traces_of(signal, epoch_count, step_s)
        for name, wanted, trace in zip(_trace_names(role, kind), _TRACES[kind].values(), traces, strict=True):
            for feature, values in describe_trace(trace, wanted.baseline_percentile).items():
                x[:, position[f"{name}_{feature}"]] = values
    return x
