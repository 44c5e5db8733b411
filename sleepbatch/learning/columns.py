"""How a feature's column name says which window it comes from.

A row is always one epoch. `name` covers its 30 s, `name__5s_0` to `name__5s_5` its six 5 s windows,
and `name__60s_0` the epoch with the next.
"""

import re
from collections.abc import Sequence

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S

_WINDOWED = re.compile(r"(.+)__(\d+)s_\d+")


def column_names(name: str, seconds: int) -> list[str]:
    return (
        [name]
        if seconds == EPOCH_S
        else [f"{name}__{seconds}s_{i}" for i in range(max(EPOCH_S // seconds, 1))]
    )


def parse_column(column: str) -> tuple[str, int]:
    """The feature's name and its window in seconds."""
    return (match[1], int(match[2])) if (match := _WINDOWED.fullmatch(column)) else (column, EPOCH_S)


def by_window(columns: Sequence[str]) -> dict[int, np.ndarray]:
    """For each window length, column indices as windows × features."""
    found: dict[int, dict[str, list[int]]] = {}
    for index, column in enumerate(columns):
        name, seconds = parse_column(column)
        found.setdefault(seconds, {}).setdefault(name, []).append(index)
    return {seconds: np.array(list(features.values())).T for seconds, features in found.items()}
