"""Turn probabilities over time into events, and match those with a scorer's.

An event is a row of a first step and the step after its last.
"""

from collections.abc import Sequence

import numpy as np

from sleepbatch.sleep.stages import runs

THRESHOLDS = np.arange(0.05, 0.96, 0.025).round(3)
# A run must last this share of the shortest real event. The probability is low at an event's edges.
_SHORTEST_RUN = 0.6
# For true probabilities, the best threshold is half of the best F1 (Lipton et al. 2014), which is about 0.6.
USUAL_THRESHOLD, _PULL_TO_USUAL = 0.3, 20


def smoothed(probabilities: np.ndarray) -> np.ndarray:
    """The mean of three steps. A step without a probability keeps NaN, and counts as 0 for its neighbours."""
    padded = np.pad(np.nan_to_num(probabilities), 1, "edge")
    return np.where(np.isnan(probabilities), np.nan, (padded[:-2] + padded[1:-1] + padded[2:]) / 3)


def runs_of(flags: np.ndarray) -> np.ndarray:
    starts, stops = runs(flags)
    return np.c_[starts, stops][flags[starts]]


def _widened(events: np.ndarray, with_signal: np.ndarray, shortest: int) -> np.ndarray:
    """A run that is shorter than any real event grows to `shortest` steps, as far as there is room."""
    if not len(events):
        return events
    starts, stops = events.T
    first, last = with_signal[np.searchsorted(with_signal[:, 0], starts, "right") - 1].T
    between = (stops[:-1] + starts[1:]) // 2
    first[1:], last[:-1] = np.maximum(first[1:], between), np.minimum(last[:-1], between)
    lacking = np.maximum(shortest - (stops - starts), 0)
    starts = np.maximum(np.minimum(starts - lacking // 2, last - shortest), first)
    return np.c_[starts, np.minimum(np.maximum(stops, starts + shortest), last)]


def find_events(probabilities: np.ndarray, threshold: float, shortest: int) -> np.ndarray:
    """`shortest` is the number of steps of the shortest real event. None has a step with NaN."""
    above = runs_of(probabilities >= threshold)
    is_long = above[:, 1] - above[:, 0] >= _SHORTEST_RUN * shortest
    return _widened(above[is_long], runs_of(~np.isnan(probabilities)), shortest)


def counted(events: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Whether each event starts or ends in a step that counts, as for an index in sleep."""
    return is_counted[events[:, 0]] | is_counted[events[:, 1] - 1]


def matches(scored: np.ndarray, detected: np.ndarray) -> np.ndarray:
    """The most pairs of a scored and a detected event that overlap, with no event in two pairs.

    Each list is in order of time, and has no overlap of its own.
    """
    pairs, place, found = [], 0, detected.tolist()
    for index, (start, stop) in enumerate(scored.tolist()):
        while place < len(found) and found[place][1] <= start:
            place += 1
        if place < len(found) and found[place][0] < stop:
            pairs.append((index, place))
            place += 1
    return np.array(pairs, int).reshape(-1, 2)


def flags_of(events: np.ndarray, length: int) -> np.ndarray:
    edges = np.bincount(events[:, 0], minlength=length + 1) - np.bincount(events[:, 1], minlength=length + 1)
    return np.cumsum(edges)[:length] > 0


def tally_events(
    probabilities: np.ndarray, scored: np.ndarray, is_counted: np.ndarray, shortest: int
) -> np.ndarray:
    """For each of `THRESHOLDS`: how many events were matched, scored and detected."""
    scored, tally = scored[counted(scored, is_counted)], []
    for threshold in THRESHOLDS:
        detected = find_events(probabilities, threshold, shortest)
        detected = detected[counted(detected, is_counted)]
        tally.append([len(matches(scored, detected)), len(scored), len(detected)])
    return np.array(tally)


def tally_epochs(probabilities: np.ndarray, has_event: np.ndarray) -> np.ndarray:
    """The same form as `tally_events`, for a scoring that only marks its epochs."""
    is_found, scored = probabilities >= THRESHOLDS[:, None], np.full(len(THRESHOLDS), has_event.sum())
    return np.c_[(is_found & has_event).sum(axis=1), scored, is_found.sum(axis=1)]


def event_scores(matched: int, scored: int, detected: int) -> dict[str, float]:
    return {
        "precision": matched / (detected or np.nan),
        "recall": matched / (scored or np.nan),
        "f1": 2 * matched / (scored + detected or np.nan),
    }


def f1_of(tally: np.ndarray) -> np.ndarray:
    return 2 * tally[..., 0] / np.maximum(tally[..., 1] + tally[..., 2], 1)


def best_threshold(tallies: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the threshold and its F1, given the tally of each night.

    The fewer nights there are, the more they must gain by leaving the usual threshold.
    """
    f1 = f1_of(np.sum(tallies, axis=0))
    best = np.argmax(f1 - _PULL_TO_USUAL / len(tallies) * (THRESHOLDS - USUAL_THRESHOLD) ** 2)
    return float(THRESHOLDS[best]), float(f1[best])
