"""The heartbeats of one channel through the whole recording. They need no stages."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S

if TYPE_CHECKING:
    from sleepbatch.kernels.ecg import Beats
    from sleepbatch.night.signals import RoleSignal

SLOWEST_ECG = 99
"""Some exports write 100 Hz as 99.99."""


def _find(signal: RoleSignal) -> Beats:
    from sleepbatch.kernels.ecg import Beats, find_beats

    parts = [Beats(np.zeros(0), np.zeros(0, bool))]
    for block in signal.blocks():
        first, last = block.epochs[block.inner][[0, -1]]
        for rows in block.stretches:
            samples = block.values[block.bounds[rows.start] : block.bounds[rows.stop]]
            times, has_usual_shape = find_beats(samples, signal.pick.rate)
            times += EPOCH_S * block.epochs[rows.start]
            is_inner = (times >= EPOCH_S * first) & (times < EPOCH_S * (last + 1))
            parts.append(Beats(times[is_inner], has_usual_shape[is_inner]))
    return Beats(*map(np.concatenate, zip(*parts, strict=True)))


def beats_of(night: Night, signal: RoleSignal) -> Beats:
    """Their times count from the start of epoch 0. The night's analyses share them, so do not change them."""
    return night.remembered(("beats", signal.pick.labels), lambda: _find(signal))
