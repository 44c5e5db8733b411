"""Scored spans of time become one stage for each 30 s epoch."""

from dataclasses import dataclass

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, STAGES, UNSCORED

_TOLERANCE_S = 0.05


@dataclass(frozen=True)
class Aligned:
    hypnogram: np.ndarray
    offset_s: float
    """Where epoch 0 starts, in seconds after the recording."""
    mixed: int
    """Epochs that hold more than one stage, one after another."""
    conflicts: int
    """Epochs in which different stages claim the same time."""


def _grid_offset(onsets: np.ndarray) -> float:
    """The phase that most onsets share; where there is no majority, the phase of the first."""
    phases = np.round(onsets % EPOCH_S, 2)
    phases[(phases < _TOLERANCE_S) | (phases > EPOCH_S - _TOLERANCE_S)] = 0
    values, counts = np.unique(phases, return_counts=True)
    return float(values[counts.argmax()] if 2 * counts.max() > len(phases) else phases[onsets.argmin()])


def covered(starts: np.ndarray, stops: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Seconds of each epoch that the union of the spans covers."""
    order = np.argsort(starts)
    reach = np.maximum.accumulate(stops[order])
    begin = np.maximum(starts[order], np.r_[-np.inf, reach[:-1]])
    total = np.cumsum(reach - begin)
    knots = np.column_stack([begin, reach]).ravel()
    return np.diff(np.interp(edges, knots, np.column_stack([total - (reach - begin), total]).ravel()))


def align(onsets: np.ndarray, durations: np.ndarray, stages: np.ndarray) -> Aligned:
    """Give each epoch the stage that covers most of it.

    An epoch is UNSCORED when stages cover less than half of it, or when they contradict each other.
    A tie goes to the stage that comes first in `STAGES`.
    """
    if not len(onsets):
        return Aligned(np.zeros(0, "i1"), 0.0, 0, 0)
    stops = onsets + durations
    scored = stages != UNSCORED
    offset = _grid_offset(onsets[scored]) if scored.any() else 0.0
    count = max(int((stops.max() - offset) / EPOCH_S + 0.5), 0)
    edges = offset + EPOCH_S * np.arange(count + 1)
    seconds = np.zeros((len(STAGES), count))
    for stage in np.unique(stages[scored]):
        seconds[stage] = covered(onsets[stages == stage], stops[stages == stage], edges)
    union = covered(onsets[scored], stops[scored], edges) if scored.any() else np.zeros(count)
    conflict = seconds.sum(axis=0) - union > EPOCH_S / 10
    hypnogram = seconds.round(3).argmax(axis=0).astype("i1")
    hypnogram[conflict | (union < EPOCH_S / 2 - _TOLERANCE_S)] = UNSCORED
    mixed = ((seconds > 0.9).sum(axis=0) > 1) & ~conflict
    return Aligned(hypnogram, offset, int(mixed.sum()), int(conflict.sum()))
