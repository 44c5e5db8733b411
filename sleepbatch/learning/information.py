"""Information gain in bits.

scikit-learn's mutual_info_classif needs all rows at once. These counts can be summed across partitions.
"""

from collections.abc import Sequence

import numpy as np

# The minimum description length (MDL) method starts from narrow bins, and merges them.
BINS = {"quantile": 32, "mdl": 256, "quartile": 4}
FOR_PEOPLE = "quartile"
"""With 32 bins for a hundred people, most of each gain would be chance."""


def method_for_people(method: str) -> str:
    return method if method == "mdl" else FOR_PEOPLE


def thirds(quantity: np.ndarray) -> np.ndarray:
    """The classes that stand for a quantity: its lowest, middle and highest third."""
    low, high = np.quantile(quantity, [1 / 3, 2 / 3])
    # If most people share the lowest or the highest value, they still get a class of their own.
    return (quantity > low).astype(int) + (quantity >= high if high > low else quantity >= low)


def bin_edges(sample: np.ndarray, method: str) -> np.ndarray:
    """Return the quantiles of a sample as features × bin edges. Each edge is a value from the sample."""
    shares = np.arange(1, BINS[method]) / BINS[method]
    edges = np.zeros((sample.shape[1], len(shares)), "f4")
    known = np.count_nonzero(~np.isnan(sample), axis=0)
    places = ((known[known > 0, None] - 1) * shares).astype(int)
    # NaN is sorted last.
    edges[known > 0] = np.take_along_axis(np.sort(sample.T[known > 0]), places, axis=1)
    return edges


def binned(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the bin of each value. The last bin holds only NaN."""
    bins = np.column_stack([np.searchsorted(cuts, column) for cuts, column in zip(edges, x.T, strict=True)])
    return np.where(np.isnan(x), edges.shape[1] + 1, bins)


def class_counts(x: np.ndarray, labels: np.ndarray, edges: np.ndarray, classes: int) -> np.ndarray:
    """Count the rows of each class in each bin, as features × bins × classes."""
    shape = (len(edges), edges.shape[1] + 2, classes)
    cells = (np.arange(shape[0]) * shape[1] + binned(x, edges)) * classes + labels[:, None]
    return np.bincount(cells.ravel(), minlength=int(np.prod(shape))).reshape(shape)


def _entropy(counts: np.ndarray) -> np.ndarray:
    shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return -(shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=-1)


def _gain(table: np.ndarray) -> np.ndarray:
    """Return H(class) − H(class | bin) for tables of counts, whose last axes are bins × classes."""
    sizes = table.sum(axis=-1)
    remaining = (sizes * _entropy(table)).sum(axis=-1) / np.maximum(sizes.sum(axis=-1), 1)
    return np.maximum(_entropy(table.sum(axis=-2)) - remaining, 0)


def _mdl_cuts(table: np.ndarray) -> list[int]:
    """Return the bins at which to cut, by the method of Fayyad and Irani (1993).

    It cuts where the gain is greatest, and repeats on both sides for as long as the gain is larger
    than the cost of describing the cut.
    """
    if len(table) < 2:
        return []
    whole = table.sum(axis=0)
    left = np.cumsum(table, axis=0)[:-1]
    right, n = whole - left, whole.sum()
    gains = _entropy(whole) - (left.sum(axis=1) * _entropy(left) + right.sum(axis=1) * _entropy(right)) / n
    best = int(gains.argmax())
    costs = [np.count_nonzero(part) * _entropy(part) for part in (whole, left[best], right[best])]
    description = (
        np.log2(n - 1) + np.log2(3.0 ** np.count_nonzero(whole) - 2) - costs[0] + costs[1] + costs[2]
    )
    if gains[best] <= description / n:
        return []
    cut = best + 1
    cuts_after = [cut + later for later in _mdl_cuts(table[cut:])]
    return [*_mdl_cuts(table[:cut]), cut, *cuts_after]


def _first_bins(table: np.ndarray) -> np.ndarray:
    """The first of each run of bins that are merged. The last bin, which counts NaN, stays as it is."""
    filled = np.flatnonzero(table[:-1].any(axis=1))
    return np.r_[0, filled[_mdl_cuts(table[filled])], len(table) - 1]


def information_gain(counts: np.ndarray, method: str) -> np.ndarray:
    """Return each feature's gain in bits, from the result of `class_counts`."""
    return gains_without_each([counts], method)[0]


def gains_without_each(parts: Sequence[np.ndarray], method: str) -> np.ndarray:
    """Return the gains of all parts together, and then those without each part, as rows × features."""
    if method != "mdl":
        total = np.sum(parts, axis=0)
        return np.array([_gain(total), *(_gain(total - part) for part in parts)])
    gains = []
    for tables in np.stack(parts, axis=1):
        merged = np.add.reduceat(tables, _first_bins(tables.sum(axis=0)), axis=1)
        whole = merged.sum(axis=0, keepdims=True)
        gains.append(_gain(np.concatenate([whole, whole - merged])))
    return np.transpose(gains)


def class_entropy(counts: np.ndarray) -> float:
    """The gain of a perfect feature."""
    return float(_entropy(counts[0].sum(axis=0)))


def best_columns(x: np.ndarray, labels: np.ndarray, count: int, method: str) -> np.ndarray:
    """Return the indices of the `count` most informative columns, in ascending order."""
    gains = information_gain(class_counts(x, labels, bin_edges(x, method), int(labels.max()) + 1), method)
    return np.sort(np.argsort(-gains, kind="stable")[:count])
