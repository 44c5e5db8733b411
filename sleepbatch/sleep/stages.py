"""The stage vocabulary, class groupings and trimming.

A hypnogram is an int8 array of indices into `STAGES`, one for each epoch from epoch 0.
"""

from collections.abc import Mapping, Sequence

import numpy as np

EPOCH_S = 30
STAGES = ("W", "N1", "N2", "N3", "N4", "R", "MOVEMENT", "UNSCORED")
W, N1, N2, N3, N4, R, MOVEMENT, UNSCORED = range(8)
NO_CLASS = -1

Grouping = Mapping[str, Sequence[str]]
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
    """One character an epoch, from `W1234RM?`."""
    return np.frombuffer(_LETTERS, "u1")[hypnogram].tobytes().decode()


def from_text(text: str) -> np.ndarray:
    return np.frombuffer(text.encode().translate(bytes.maketrans(_LETTERS, bytes(range(8)))), "i1")


def is_sleep(hypnogram: np.ndarray) -> np.ndarray:
    return (hypnogram >= N1) & (hypnogram <= R)


def stage_counts(hypnogram: np.ndarray) -> dict[str, int]:
    """Epochs of each stage that occurs."""
    return {STAGES[stage]: int(count) for stage, count in enumerate(np.bincount(hypnogram)) if count}


def stages_at(hypnogram: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """The stage of each numbered epoch; UNSCORED outside the hypnogram."""
    inside = (epochs >= 0) & (epochs < len(hypnogram))
    return np.append(hypnogram, UNSCORED)[np.where(inside, epochs, -1)].astype("i1")


def to_classes(stages: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Each stage's class index, or NO_CLASS where the grouping leaves it out."""
    lookup = np.full(len(STAGES), NO_CLASS, "i1")
    for index, members in enumerate(grouping.values()):
        lookup[[STAGES.index(member) for member in members]] = index
    return lookup[stages]


def trimmed(hypnogram: np.ndarray, margin: int | None) -> np.ndarray:
    """The epochs that count in classifier scores.

    Movement and unscored epochs go first. Of those left, `margin` are kept on either side of sleep;
    None keeps them all. A night without sleep has nothing to trim around, and is kept whole.
    """
    scored = np.flatnonzero(hypnogram < MOVEMENT)
    asleep = np.flatnonzero(is_sleep(hypnogram[scored]))
    if margin is None or not len(asleep):
        return scored
    return scored[max(asleep[0] - margin, 0) : asleep[-1] + margin + 1]


def runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Start and stop indices of the runs of equal values."""
    if not len(values):
        return np.zeros(0, int), np.zeros(0, int)
    edges = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.r_[0, edges], np.r_[edges, len(values)]


def unbroken(epochs: np.ndarray) -> list[slice]:
    """The slices of a rising list of epoch numbers that hold no gap."""
    return [slice(*bounds) for bounds in zip(*runs(epochs - np.arange(len(epochs))), strict=True)]
