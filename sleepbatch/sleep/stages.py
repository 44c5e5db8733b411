"""Sleep stages, their classes, and where a night's stages come from.

A hypnogram is an int8 array of indices into `STAGES`, one for each epoch from epoch 0.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np

EPOCH_S = 30
STAGES = ("W", "N1", "N2", "N3", "N4", "R", "MOVEMENT", "UNSCORED")
W, N1, N2, N3, N4, R, MOVEMENT, UNSCORED = range(8)
NO_CLASS = -1

Grouping = Mapping[str, Sequence[str]]
"""Maps the name of each class to the stages that belong to it."""
_NREM = ["N1", "N2", "N3", "N4"]
GROUPINGS: dict[str, Grouping] = {
    "rk": {stage: [stage] for stage in STAGES[:MOVEMENT]},
    "aasm": {"W": ["W"], "N1": ["N1"], "N2": ["N2"], "N3": ["N3", "N4"], "R": ["R"]},
    "four": {"W": ["W"], "light": ["N1", "N2"], "deep": ["N3", "N4"], "R": ["R"]},
    "three": {"W": ["W"], "NREM": _NREM, "R": ["R"]},
    "two": {"W": ["W"], "sleep": [*_NREM, "R"]},
}

_LETTERS = b"W1234RM?"


def to_text(hypnogram: np.ndarray) -> str:
    """Write a hypnogram with one of the characters `W1234RM?` for each epoch."""
    return np.frombuffer(_LETTERS, "u1")[hypnogram].tobytes().decode()


def from_text(text: str) -> np.ndarray:
    """Read a hypnogram that `to_text` wrote."""
    letter_to_stage = bytes.maketrans(_LETTERS, bytes(range(len(STAGES))))
    return np.frombuffer(text.encode().translate(letter_to_stage), "i1")


def is_sleep(hypnogram: np.ndarray) -> np.ndarray:
    return (hypnogram >= N1) & (hypnogram <= R)


def stage_counts(hypnogram: np.ndarray) -> dict[str, int]:
    """Count the epochs of each stage. Stages that do not occur are left out."""
    return {STAGES[stage]: int(count) for stage, count in enumerate(np.bincount(hypnogram)) if count}


def stages_at(hypnogram: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """Return the stage at each of the given epoch numbers, or UNSCORED outside the hypnogram."""
    inside = (epochs >= 0) & (epochs < len(hypnogram))
    stages = np.full(np.shape(epochs), UNSCORED, "i1")
    stages[inside] = hypnogram[epochs[inside]]
    return stages


def on_every_epoch(values: np.ndarray, epochs: np.ndarray, elsewhere: object) -> np.ndarray:
    """Spread the rows of some ascending epochs over all epochs from 0 to the last of them."""
    result = np.full((epochs[-1] + 1, *values.shape[1:]), elsewhere, values.dtype)
    result[epochs] = values
    return result


@lru_cache
def _class_of_each_stage(groups: tuple[tuple[str, ...], ...]) -> np.ndarray:
    lookup = np.full(len(STAGES), NO_CLASS, "i1")
    for index, members in enumerate(groups):
        lookup[[STAGES.index(member) for member in members]] = index
    return lookup


def to_classes(stages: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Convert stages to class indices. A stage that is not in the grouping becomes NO_CLASS."""
    return _class_of_each_stage(tuple(map(tuple, grouping.values())))[stages]


def trimmed(hypnogram: np.ndarray, margin: int | None) -> np.ndarray:
    """Return the numbers of the epochs that count in classifier scores.

    Movement and unscored epochs are dropped first. Of the rest, the sleep period is kept, with `margin`
    epochs on either side. If `margin` is None, or the night has no sleep, all the rest are kept.
    """
    scored = np.flatnonzero(hypnogram < MOVEMENT)
    asleep = np.flatnonzero(is_sleep(hypnogram[scored]))
    if margin is None or not len(asleep):
        return scored
    return scored[max(asleep[0] - margin, 0) : asleep[-1] + margin + 1]


def runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and stop indices of each run of equal values. A stop is one past the run's end."""
    if not len(values):
        return np.zeros(0, int), np.zeros(0, int)
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    (edges,) = is_edge.nonzero()
    return edges[:-1].copy(), edges[1:]


def unbroken(epochs: np.ndarray) -> list[slice]:
    """Split ascending epoch numbers at their gaps, and return a slice for each part."""
    # An epoch's number minus its position changes only at a gap.
    starts, stops = runs(epochs - np.arange(len(epochs)))
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def tells_apart(merged_stages: Iterable[Iterable[int]], classes: Grouping) -> bool:
    """Whether a scoring that merges these groups of stages can give these classes."""
    merged = [{STAGES[stage] for stage in stages} for stages in merged_stages]
    return all(any(stages <= set(members) for members in classes.values()) for stages in merged)


class StagesFrom(StrEnum):
    """The values appear in the report's tables."""

    SCORER = "scorer"
    MODEL = "model"
    CORRECTED = "corrected"


@dataclass(frozen=True)
class Correction:
    labels: np.ndarray
    """For each epoch from epoch 0, the name of a class or of a stage."""
    classes: Grouping
    """The stages of each label that occurs and is a class."""
    is_changed: np.ndarray
    """For each epoch, whether its label differs from the prediction that the person was given."""

    @property
    def changed_epochs(self) -> int:
        return int(self.is_changed.sum())

    @property
    def stages(self) -> np.ndarray:
        """The hypnogram, in which a class is given by its first stage."""
        names, positions = np.unique(self.labels, return_inverse=True)
        return np.array([STAGES.index(self.classes.get(name, [name])[0]) for name in names], "i1")[positions]


def touched(spans: np.ndarray, count: int, length_s: float) -> np.ndarray:
    """For each of `count` intervals from time 0, whether a span overlaps it. A marker touches one."""
    firsts = np.floor(spans[:, 0] / length_s + 1e-6)
    stops = np.maximum(np.ceil(spans[:, 1] / length_s - 1e-6), firsts + 1)
    opened, closed = (
        np.bincount(edges.clip(0, count).astype(int), minlength=count + 1) for edges in (firsts, stops)
    )
    return np.cumsum(opened - closed)[:count] > 0
