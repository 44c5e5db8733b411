"""Imbalance ratios."""

from collections.abc import Mapping

import numpy as np

_NREM = ("N1", "N2", "N3")
# The two sides of each decision that the multi-layer hybrid model makes.
LAYERS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "W : sleep": (("W",), (*_NREM, "R")),
    "REM : NREM": (("R",), _NREM),
    **{f"{stage} : other NREM": ((stage,), tuple(s for s in _NREM if s != stage)) for stage in _NREM},
}


def imbalance_ratio(counts: Mapping[str, int]) -> float:
    """Largest class over smallest, among the classes present; 1 means balanced, NaN fewer than two."""
    present = [count for count in counts.values() if count]
    return max(present) / min(present) if len(present) > 1 else np.nan


def missing_classes(counts: Mapping[str, int]) -> list[str]:
    return [name for name, count in counts.items() if not count]


def layer_ratios(counts: Mapping[str, int]) -> dict[str, float]:
    """Majority over minority for each of `LAYERS`, from counts of the AASM classes."""
    return {
        layer: imbalance_ratio({"+".join(side): sum(counts[stage] for stage in side) for side in sides})
        for layer, sides in LAYERS.items()
    }


def percent_change(before: float, after: float) -> float:
    return 100 * (after - before) / before if before else np.nan
