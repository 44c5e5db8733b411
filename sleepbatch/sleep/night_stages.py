"""The stages, the sleep cycles and the other parts of a night's window, as the measures use them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from sleepbatch.sleep.stages import GROUPINGS, MOVEMENT, STAGES, UNSCORED
from sleepbatch.sleep.window import HOUR

SLEEP, WHOLE_WINDOW = "sleep", "all"
"""Two more values of the column `stage` in the measures table."""
PART_WORDS = {"cycles": "cycle", "halves": "half", "hours": "hour"}
"""For each choice of measure.parts, the word in the names of its parts."""
_AASM = GROUPINGS["aasm"]
_SHORTEST_NREM, _SHORTEST_REM = HOUR // 4, HOUR // 12
_LONGEST_NREM, _LIGHTENING = 2 * HOUR, HOUR // 5


def pooled_name(stages: Collection[str]) -> str:
    """Name some stages together, such as "N2+N3". N4 counts as N3."""
    return "+".join(name for name, members in _AASM.items() if set(members) & set(stages))


@dataclass(frozen=True)
class NightStages:
    first_epoch: int
    labels: np.ndarray
    """For each epoch of the window its AASM stage. Stages that the hypnogram merges are joined by "+"."""

    @classmethod
    def of(cls, hypnogram: np.ndarray, first_epoch: int, classes: Iterable[Collection[str]]) -> Self:
        """`hypnogram` covers the window. Each of `classes` is stored in it as one of its stages."""
        groups = list(classes)
        names = [
            pooled_name({stage}.union(*(group for group in groups if stage in group)))
            for stage in STAGES[:MOVEMENT]
        ]
        return cls(first_epoch, np.array([*names, *STAGES[MOVEMENT:]])[hypnogram])

    @classmethod
    def unscored(cls, window: range) -> Self:
        return cls.of(np.full(len(window), UNSCORED), window.start, [])

    @property
    def stop_epoch(self) -> int:
        return self.first_epoch + len(self.labels)

    def by_stage(self) -> dict[str, np.ndarray]:
        """The epochs of each stage that occurs, from wake to REM."""
        names = set(np.unique(self.labels).tolist()) - set(STAGES[MOVEMENT:])
        in_order = sorted(names, key=lambda name: [*map(list(_AASM).index, name.split("+"))])
        return {name: self.labels == name for name in in_order}

    def with_sleep_and_whole(self) -> dict[str, np.ndarray]:
        """Like `by_stage`, and also the epochs of sleep, if the stages tell them, and the whole window."""
        groups = self.by_stage()
        if groups and (is_asleep := self.among(["N1", "N2", "N3", "R"])) is not None:
            groups[SLEEP] = is_asleep
        return groups | {WHOLE_WINDOW: np.ones(len(self.labels), bool)}

    def among(self, stages: Collection[str]) -> np.ndarray | None:
        """The epochs of these stages. None if the hypnogram merges one of them with another stage."""
        result = np.zeros(len(self.labels), bool)
        for name, epochs in self.by_stage().items():
            inside = [stage in stages for stage in name.split("+")]
            if any(inside) != all(inside):
                return None
            result |= epochs & all(inside)
        return result

    def nrem_periods(self) -> list[slice]:
        """It is empty if the stages do not tell REM from NREM."""
        is_nrem, is_rem = self.among(["N1", "N2", "N3"]), self.among(["R"])
        return [] if is_nrem is None or is_rem is None else nrem_periods(is_nrem, is_rem, self.among(["N3"]))

    def _cycle_edges(self, onset: int, end: int) -> list[int]:
        """A cycle is an NREM period, and the REM period after it."""
        if not (periods := self.nrem_periods()):
            return []
        last_rem = np.flatnonzero(self.labels == "R").max(initial=0)
        edges = [*(period.start for period in periods), max(periods[-1].stop, int(last_rem) + 1)]
        return np.clip(edges, onset, end).tolist()

    def parts(self, kinds: Collection[str]) -> dict[str, slice]:
        """The epochs of each part, by a name such as "half1".

        Parts divide the time from the first sleep to the last. Without stages, they divide the window.
        """
        if not kinds:
            return {}
        is_asleep = self.with_sleep_and_whole().get(SLEEP, np.ones(len(self.labels), bool))
        if not is_asleep.any():
            return {}
        onset, end = int(is_asleep.argmax()), len(is_asleep) - int(is_asleep[::-1].argmax())
        edges = {
            "cycles": self._cycle_edges(onset, end),
            "halves": [onset, (onset + end) // 2, end],
            "hours": [*range(onset, end, HOUR), end],
        }
        return {
            f"{word}{number}": slice(*span)
            for kind, word in PART_WORDS.items()
            if kind in kinds
            for number, span in enumerate(pairwise(edges[kind]), 1)
        }


def _split_at_skipped_rem(period: slice, is_nrem: np.ndarray, is_deep: np.ndarray) -> list[slice]:
    """A first period of over 2 h ends where deep sleep returns after over 12 minutes without it."""
    deep = period.start + np.flatnonzero(is_deep[period])
    for start in deep[1:][np.diff(deep) - 1 > _LIGHTENING].tolist():
        parts = [slice(period.start, start), slice(start, period.stop)]
        lengths = [int(is_nrem[part].sum()) for part in parts]
        if sum(lengths) > _LONGEST_NREM and min(lengths) >= _SHORTEST_NREM:
            return parts
    return [period]


def nrem_periods(is_nrem: np.ndarray, is_rem: np.ndarray, is_deep: np.ndarray | None = None) -> list[slice]:
    """The epochs of each cycle's NREM period, which holds at least 15 minutes of NREM sleep.

    REM epochs with less NREM sleep between them form one REM period. It ends the cycle if it holds 5 minutes
    of REM sleep, or if it is the night's first. A last NREM period needs no REM period after it.
    """
    nrem_before, rem = np.cumsum(is_nrem), np.flatnonzero(is_rem)
    periods: list[slice] = []
    start = 0

    def is_long_enough(stop: int) -> bool:
        return bool(is_nrem[start:stop].sum() >= _SHORTEST_NREM)

    rem_periods = np.split(rem, np.flatnonzero(np.diff(nrem_before[rem]) >= _SHORTEST_NREM) + 1)
    for epochs in rem_periods if len(rem) else []:
        if periods and len(epochs) < _SHORTEST_REM:
            continue
        if is_long_enough(epochs[0]):
            periods.append(slice(start, int(epochs[0])))
        start = int(epochs[-1]) + 1
    if is_long_enough(len(is_nrem)):
        periods.append(slice(start, len(is_nrem)))
    if periods and is_deep is not None:
        periods[:1] = _split_at_skipped_rem(periods[0], is_nrem, is_deep)
    return periods
