"""The rows and columns of a detector's features, and which of them one night can use."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S

# A sensor with less of the best one's time is taken as absent. Otherwise its loss would cost the night.
_LEAST_SHARE = 1 / 3
SensorSet = tuple[str, ...]
"""Kinds of signal, in alphabetical order."""


class SensedNight(NamedTuple):
    x: np.ndarray
    """NaN for the sensors that are not used."""
    sensors: SensorSet
    roles: list[str]
    is_analysed: np.ndarray
    """Whether each step has every kind of signal that the night has."""


@dataclass(frozen=True)
class StepLayout:
    """What the rows and columns of a detector's features are. The rows are all steps from epoch 0."""

    columns: Sequence[str]
    roles: Sequence[str]
    """The role of each column."""
    kinds: Mapping[str, str]
    """The kind of signal of each role."""
    step_s: float
    shortest_s: float
    by_epoch: bool
    """True if the scorers have only marked the epochs with an event. The middle step then stands for each."""

    @property
    def steps_per_epoch(self) -> int:
        return round(EPOCH_S / self.step_s)

    @property
    def shortest_steps(self) -> int:
        return max(round(self.shortest_s / self.step_s), 1)

    @cached_property
    def kind_of_column(self) -> np.ndarray:
        return np.array([self.kinds[role] for role in self.roles])

    def sensor_sets(self) -> Iterator[SensorSet]:
        kinds = sorted(set(self.kind_of_column.tolist()))
        return (own for size in range(len(kinds), 0, -1) for own in combinations(kinds, size))

    def is_row(self, length: int) -> np.ndarray:
        """Which steps are learned from and predicted."""
        if not self.by_epoch:
            return np.ones(length, bool)
        return np.arange(length) % self.steps_per_epoch == self.steps_per_epoch // 2

    def by_epochs(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.steps_per_epoch)

    def night(self, x: np.ndarray, only: Collection[str] | None = None) -> SensedNight:
        """`only` has the kinds of signal to keep."""
        is_known = np.isfinite(x)
        steps = is_known.sum(axis=0) * (True if only is None else np.isin(self.kind_of_column, list(only)))
        is_kept = (steps > 0) & (steps >= _LEAST_SHARE * steps.max())
        sensors = tuple(sorted(set(self.kind_of_column[is_kept].tolist())))
        # The pulse adds little, and is lost at every movement.
        essential = [kind for kind in sensors if kind != "pulse"] or sensors
        has_signal = [is_known[:, is_kept & (self.kind_of_column == kind)].any(axis=1) for kind in essential]
        return SensedNight(
            x if is_kept.all() else np.where(is_kept, x, np.nan),
            sensors,
            sorted({role for role, own in zip(self.roles, is_kept, strict=True) if own}),
            np.all(has_signal, axis=0) if sensors else np.zeros(len(x), bool),
        )
