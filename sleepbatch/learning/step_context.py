"""The design matrix of a detector: each step's features, and those of the steps around it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from sleepbatch.learning.columns import STEP_FEATURES

_NEIGHBOURS = {
    "level": (-3, -2, -1, 1, 2, 3),
    "smooth": (-20, -15, -10, -5, 5, 10, 15, 20, 25),
    "dip": (-15, -7, 7, 15),
    **dict.fromkeys(("drop", "recovery", "coming_fall", "range"), (-15, -5, 5, 15)),
}
# Events come in trains, so a long mean tells much. Each has a length and the place of its middle, in steps.
_MEANS = {
    "dip": ((15, 0), (91, 0), (301, 0), (45, -23), (45, 22), (225, -113), (225, 112)),
    **dict.fromkeys(("range", "swing", "jitter", "slowness"), ((61, 0), (901, 0))),
}


def _feature_of(column: str) -> str:
    return max((name for name in STEP_FEATURES if column.endswith(f"_{name}")), key=len)


def sources(columns: Sequence[str]) -> np.ndarray:
    """For each column of the design matrix, the feature that it is made from."""
    widths = [
        1 + len(_NEIGHBOURS.get(own, ())) + len(_MEANS.get(own, ())) for own in map(_feature_of, columns)
    ]
    return np.repeat(np.arange(len(columns)), widths)


def step_design(columns: Sequence[str], x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The design matrix of these rows of one night. Steps in which a sensor was lost are skipped over."""
    design, place = np.full((len(sources(columns)), len(rows)), np.nan, "f4"), 0
    for values, feature in zip(x.T, map(_feature_of, columns), strict=True):
        shifts, means = (0, *_NEIGHBOURS.get(feature, ())), _MEANS.get(feature, ())
        is_known = np.isfinite(values)
        if is_known.any():
            known, at = values[is_known], np.cumsum(is_known)[rows] - 1
            series = [(known, shift) for shift in shifts]
            series += [(ndimage.uniform_filter1d(known, steps), shift) for steps, shift in means]
            for offset, (own, shift) in enumerate(series):
                design[place + offset] = own.take(at + shift, mode="clip")
            design[place : place + len(series), ~is_known[rows]] = np.nan
        place += len(shifts) + len(means)
    return np.ascontiguousarray(design.T)
