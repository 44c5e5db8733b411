"""Notice that two hypnograms of one night are on different clocks."""

from typing import NamedTuple

import numpy as np

from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import NO_CLASS

_SHIFTS = np.array([0, *(sign * epochs for epochs in (*range(1, 21), 120) for sign in (1, -1))])
"""In epochs. An hour is among them because of summer time."""
# Two people who score the same epochs often differ by one epoch at a change of stage. That gains less.
_LEAST_GAIN, _LEAST_SHARE_OF_GAP = 0.03, 0.12
_FEWEST_EPOCHS, _FEWEST_GAINED_EPOCHS = 30, 10
# By chance alone, some shift helps a quarter of unrelated hypnograms. It rarely takes them this far.
_LEAST_KAPPA = 0.3


class Shift(NamedTuple):
    epochs: int
    """By how many epochs the other hypnogram is later than the reference."""
    kappa: float
    unshifted_kappa: float


def shifted_confusions(reference: np.ndarray, other: np.ndarray, classes: int) -> np.ndarray:
    """The confusion matrix at each shift that is tried. Both hypnograms have the same length."""
    margin = np.abs(_SHIFTS).max()
    padded = np.full(len(other) + 2 * margin, NO_CLASS, int)
    padded[margin:-margin] = other
    moved = padded[margin + _SHIFTS[:, None] + np.arange(len(reference))]
    cells = (np.arange(len(_SHIFTS))[:, None] * classes + reference) * classes + moved
    both = (reference != NO_CLASS) & (moved != NO_CLASS)
    return np.bincount(cells[both], minlength=len(_SHIFTS) * classes**2).reshape(-1, classes, classes)


def better_shift(matrices: np.ndarray) -> Shift | None:
    """The shift that fits much better than none. `matrices` may be the sum of several nights."""
    kappas, epochs = metrics.scores(matrices)["kappa"], matrices.sum(axis=(1, 2))
    kappas[(epochs < max(_FEWEST_EPOCHS, epochs[0] / 2)) | np.isnan(kappas)] = -np.inf
    best = kappas.argmax()
    if np.isinf(kappas[0]):
        return None
    least = max(_LEAST_GAIN, _LEAST_SHARE_OF_GAP * (1 - kappas[0]), _FEWEST_GAINED_EPOCHS / epochs[0])
    if kappas[best] - kappas[0] < least or kappas[best] < _LEAST_KAPPA:
        return None
    return Shift(int(_SHIFTS[best]), float(kappas[best]), float(kappas[0]))
