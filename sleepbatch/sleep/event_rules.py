"""The rules that relate scored events to each other. Spans are rows of a start and an end, in order."""

import numpy as np

from sleepbatch.sleep.events import are_listed_by_epoch

_MOVEMENT_S = (0.5, 10)
_SAME_MOVEMENT_S, _LONGEST_INTERVAL_S, _FEWEST_IN_SERIES = 5, 90, 4
NEAR_S = 0.5
"""Two events that are this close belong together."""
AROUSAL_DELAY_S = 5
"""An arousal may start this long after the breathing event that caused it."""
# The blood takes some time from the lungs to the finger.
_NADIR_AFTER_END_S = (-5, 45)


def overlapping(spans: np.ndarray, others: np.ndarray, before_s: float = 0, after_s: float = 0) -> np.ndarray:
    """Whether each span meets one of the others, which are first extended."""
    latest_ends = np.append(-np.inf, np.maximum.accumulate(others[:, 1]) + after_s)
    return latest_ends[np.searchsorted(others[:, 0] - before_s, spans[:, 1], "right")] >= spans[:, 0]


def is_first_mark(spans: np.ndarray) -> np.ndarray:
    """False for a span that starts within an earlier one, as when it is marked on each channel."""
    ends = np.maximum.accumulate(np.maximum(spans[:, 1], spans[:, 0] + 1e-3))
    return spans[:, 0] >= np.append(-np.inf, ends)[:-1]


def is_too_long(spans: np.ndarray) -> np.ndarray:
    return (spans[:, 1] - spans[:, 0]).round(3) > _MOVEMENT_S[1]


def limb_movements(spans: np.ndarray) -> np.ndarray:
    """Keep those of the right length, or without one. Those of both legs that start within 5 s become one."""
    durations, merged = (spans[:, 1] - spans[:, 0]).round(3), list[list[float]]()
    for start, end in spans[
        ((durations >= _MOVEMENT_S[0]) | (durations == 0)) & ~is_too_long(spans)
    ].tolist():
        if merged and round(start - merged[-1][0], 3) < _SAME_MOVEMENT_S:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return np.array(merged).reshape(-1, 2)


def _series(movements: np.ndarray) -> np.ndarray:
    return np.cumsum(np.diff(movements[:, 0], prepend=-np.inf).round(3) > _LONGEST_INTERVAL_S)


def in_series(movements: np.ndarray) -> np.ndarray:
    series = _series(movements)
    return np.bincount(series)[series] >= _FEWEST_IN_SERIES


def still_periodic(marked: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The scorer's series hold, but for those that lose a movement. What is left of them must be a series."""
    series = _series(marked)
    is_whole = ~np.isin(series, series[~is_kept])
    return marked[is_kept][is_whole[is_kept] | in_series(marked[is_kept])]


def nadir_windows(events: np.ndarray) -> np.ndarray:
    """When the desaturation of each event may reach its nadir. One listed by epoch may end early."""
    earliest_ends = events[:, 0 if are_listed_by_epoch(events) else 1]
    return np.c_[earliest_ends, events[:, 1]] + _NADIR_AFTER_END_S


def linked_drops(events: np.ndarray, nadirs: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The depth of each event's desaturation, or 0. Each serves only the last free event before it."""
    drops, (earliest, latest) = np.zeros(len(events)), nadir_windows(events).T
    for nadir, depth in sorted(zip(nadirs.tolist(), depths.tolist(), strict=True)):
        fitting = np.flatnonzero((earliest <= nadir) & (nadir <= latest))
        if len(free := fitting[drops[fitting] == 0]):
            drops[free[-1]] = depth
        elif len(fitting):
            drops[fitting[-1]] = max(drops[fitting[-1]], depth)
    return drops
