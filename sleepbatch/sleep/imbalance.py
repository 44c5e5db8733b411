"""Measure class imbalance: how much more common one sleep stage is than another."""

from collections.abc import Mapping

import numpy as np

_NREM = ("N1", "N2", "N3")
# The two sides of each decision that the multi-layer hybrid model makes.
LAYERS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "W : sleep": (("W",), (*_NREM, "R")),
    "REM : NREM": (("R",), _NREM),
    "N1 : other NREM": (("N1",), ("N2", "N3")),
    "N2 : other NREM": (("N2",), ("N1", "N3")),
    "N3 : other NREM": (("N3",), ("N1", "N2")),
}


def imbalance_ratio(counts: Mapping[str, int]) -> float:
    """Divide the count of the largest class by that of the smallest class that occurs.

    A ratio of 1 means that the classes are balanced. It is NaN if fewer than two classes occur.
    """
    present = [count for count in counts.values() if count]
    return max(present) / min(present) if len(present) > 1 else np.nan


def missing_classes(counts: Mapping[str, int]) -> list[str]:
    return [name for name, count in counts.items() if not count]


def layer_ratios(counts: Mapping[str, int]) -> dict[str, float]:
    """Return the imbalance ratio of each decision in `LAYERS`, given the counts of the AASM classes."""
    return {
        layer: imbalance_ratio({"+".join(side): sum(counts[stage] for stage in side) for side in sides})
        for layer, sides in LAYERS.items()
    }


def percent_change(before: float, after: float) -> float:
    return 100 * (after - before) / before if before else np.nan
