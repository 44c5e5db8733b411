"""The column names of features, which say which window a value comes from.

A row is always one epoch. The column `name` covers its 30 s, the columns `name__5s_0` to `name__5s_5`
cover its six 5 s windows, and `name__60s_0` covers this epoch and the next.
"""

import re
from collections.abc import Sequence

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S

_WINDOWED = re.compile(r"(.+)__(\d+)s_\d+")


def column_names(name: str, seconds: int) -> list[str]:
    if seconds == EPOCH_S:
        return [name]
    windows_per_epoch = max(EPOCH_S // seconds, 1)
    return [f"{name}__{seconds}s_{index}" for index in range(windows_per_epoch)]


def parse_column(column: str) -> tuple[str, int]:
    """Return the feature's name and its window length in seconds."""
    if match := _WINDOWED.fullmatch(column):
        return match[1], int(match[2])
    return column, EPOCH_S


def by_window(columns: Sequence[str]) -> dict[int, np.ndarray]:
    """Map each window length to a matrix of column indices, windows × features."""
    indices: dict[int, dict[str, list[int]]] = {}
    for index, column in enumerate(columns):
        name, seconds = parse_column(column)
        indices.setdefault(seconds, {}).setdefault(name, []).append(index)
    return {seconds: np.array(list(features.values())).T for seconds, features in indices.items()}


STEP_FEATURES = (
    *("level", "smooth", "peak", "drop", "recovery", "coming_fall", "dip", "range", "swing"),
    *("usual_range", "hourly_range", "jitter", "slowness"),
)
"""A detector's row is a short step, and has these features of each trace. `kernels/traces.py` gives them."""
