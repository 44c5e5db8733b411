"""Notice that two hypnograms of one night are on different clocks."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sleepbatch.learning import metrics

_SHIFTS = np.array([0, *(sign * epochs for epochs in range(1, 481) for sign in (1, -1))])
"""In epochs, up to four hours."""
# Clocks drift by minutes or miss summer time, and time zones differ by half hours.
_IS_NEAR = (np.abs(_SHIFTS) <= 20) | (np.abs(_SHIFTS) == 120)
_IS_USUAL = _IS_NEAR | (_SHIFTS % 60 == 0)
# Two people who score the same epochs often differ by one epoch at a change of stage. That gains less.
_LEAST_GAIN, _LEAST_SHARE_OF_GAP = 0.03, 0.12
_FEWEST_EPOCHS, _FEWEST_GAINED_EPOCHS = 30, 10
# By chance alone, some shift helps a quarter of unrelated hypnograms. It rarely takes them this far.
_LEAST_KAPPA = 0.3
# Among so many other shifts, one may lay a sleep cycle on the next. So those must do much more.
_LEAST_UNUSUAL_KAPPA, _LEAST_UNUSUAL_KAPPA_OF_TWO, _LEAST_UNUSUAL_GAIN = 0.45, 0.6, 0.25


class Shift(NamedTuple):
    epochs: int
    """By how many epochs the other hypnogram is later than the reference."""
    kappa: float
    unshifted_kappa: float


def shifted_confusions(reference: np.ndarray, other: np.ndarray, classes: int) -> np.ndarray:
    """The confusion matrix at each shift that is tried. Both hypnograms have the same length."""
    size = fft.next_fast_len(len(reference) + int(_SHIFTS.max()), real=True)
    first, second = (
        fft.rfft((own == np.arange(classes)[:, None]).astype(float), size) for own in (reference, other)
    )
    # The cross-correlation of two classes counts the epochs in which they meet.
    counts = fft.irfft(first.conj()[:, None] * second, size)[:, :, _SHIFTS]
    return counts.round().astype(int).transpose(2, 0, 1)


def better_shift(matrices: np.ndarray) -> Shift | None:
    """The shift that fits much better than none. `matrices` may be the sum of several nights."""
    kappas, epochs = metrics.kappa(matrices), np.einsum("sij->s", matrices)
    kappas[(epochs < max(_FEWEST_EPOCHS, epochs[0] / 2)) | np.isnan(kappas)] = -np.inf
    # With only sleep and wake, any shift that makes the two mornings meet gains much.
    is_usual, bar = (
        (_IS_USUAL, _LEAST_UNUSUAL_KAPPA)
        if matrices.shape[1] > 2
        else (_IS_NEAR, _LEAST_UNUSUAL_KAPPA_OF_TWO)
    )
    kappas[~is_usual & (kappas < max(bar, kappas[0] + _LEAST_UNUSUAL_GAIN))] = -np.inf
    best = kappas.argmax()
    if np.isinf(kappas[0]):
        return None
    least = max(_LEAST_GAIN, _LEAST_SHARE_OF_GAP * (1 - kappas[0]), _FEWEST_GAINED_EPOCHS / epochs[0])
    if kappas[best] - kappas[0] < least or kappas[best] < _LEAST_KAPPA:
        return None
    return Shift(int(_SHIFTS[best]), float(kappas[best]), float(kappas[0]))
