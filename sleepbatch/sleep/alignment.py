"""Convert scored spans of time to a hypnogram, which has one stage for each 30 s epoch."""

from dataclasses import dataclass

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, STAGES, UNSCORED

_TOLERANCE_S = 0.05
# An epoch counts as mixed only if two stages each cover more than this.
_SHORTEST_PART_S = 0.9


@dataclass(frozen=True)
class Aligned:
    hypnogram: np.ndarray
    offset_s: float
    """The start of epoch 0, in seconds after the start of the recording."""
    mixed: int
    """The number of epochs in which the stage changes."""
    conflicts: int
    """The number of epochs in which spans of different stages overlap."""


def _grid_offset(onsets: np.ndarray) -> float:
    """Return the offset from the 30 s grid that most onsets share, or else that of the earliest onset."""
    phases = np.round(onsets % EPOCH_S, 2)
    phases[(phases < _TOLERANCE_S) | (phases > EPOCH_S - _TOLERANCE_S)] = 0
    values, counts = np.unique(phases, return_counts=True)
    if counts.max() > len(phases) / 2:
        return float(values[counts.argmax()])
    return float(phases[onsets.argmin()])


def covered(starts: np.ndarray, stops: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the seconds of each epoch that lie in at least one span. `edges` are the epoch boundaries."""
    order = np.argsort(starts)
    # Remove from each span the part that earlier spans already cover.
    stops = np.maximum.accumulate(stops[order])
    starts = np.maximum(starts[order], np.r_[-np.inf, stops[:-1]])
    # The running total of covered time rises during a span, and is flat between spans.
    total_at_stop = np.cumsum(stops - starts)
    total_at_start = total_at_stop - (stops - starts)
    times = np.column_stack([starts, stops]).ravel()
    totals = np.column_stack([total_at_start, total_at_stop]).ravel()
    return np.diff(np.interp(edges, times, totals))


def align(
    onsets: np.ndarray, durations: np.ndarray, stages: np.ndarray, offset: float | None = None
) -> Aligned:
    """Give each epoch the stage that covers most of it. Without an `offset`, the epochs follow the spans.

    An epoch is UNSCORED when stages cover less than half of it, or when they contradict each other.
    A tie goes to the stage that comes first in `STAGES`.
    """
    if not len(onsets):
        return Aligned(np.zeros(0, "i1"), 0.0, 0, 0)
    stops = onsets + durations
    scored = stages != UNSCORED
    if offset is None:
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
    mixed = ((seconds > _SHORTEST_PART_S).sum(axis=0) > 1) & ~conflict
    return Aligned(hypnogram, offset, int(mixed.sum()), int(conflict.sum()))
