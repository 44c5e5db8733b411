"""Information gain in bits.

scikit-learn's mutual_info_classif needs all rows at once. These counts can be summed across partitions.
"""

from itertools import pairwise

import numpy as np

# The minimum description length (MDL) method starts from narrow bins, and merges them.
BINS = {"quantile": 32, "mdl": 256}


def bin_edges(sample: np.ndarray, method: str) -> np.ndarray:
    """Return the quantiles of a sample as features × bin edges. Each edge is a value from the sample."""
    shares = np.arange(1, BINS[method]) / BINS[method]
    edges = np.zeros((sample.shape[1], len(shares)), "f4")
    for index, column in enumerate(sample.T):
        known = column[~np.isnan(column)]
        if len(known):
            edges[index] = np.quantile(known, shares, method="lower")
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


def _gain(table: np.ndarray) -> float:
    """Return H(class) − H(class | bin) for a table of counts, bins × classes."""
    sizes = table.sum(axis=1)
    return max(float(_entropy(table.sum(axis=0)) - sizes @ _entropy(table) / max(sizes.sum(), 1)), 0.0)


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


def _merged_by_mdl(table: np.ndarray) -> np.ndarray:
    """Merge the bins between the MDL cuts. The last bin, which counts NaN, stays as it is."""
    values = table[:-1][table[:-1].any(axis=1)]
    merged = [
        values[start:stop].sum(axis=0) for start, stop in pairwise([0, *_mdl_cuts(values), len(values)])
    ]
    return np.array([*merged, table[-1]])


def information_gain(counts: np.ndarray, method: str) -> np.ndarray:
    """Return each feature's gain in bits, from the result of `class_counts`."""
    return np.array([_gain(_merged_by_mdl(table) if method == "mdl" else table) for table in counts])


def best_columns(x: np.ndarray, labels: np.ndarray, count: int, method: str) -> np.ndarray:
    """Return the indices of the `count` most informative columns, in ascending order."""
    gains = information_gain(class_counts(x, labels, bin_edges(x, method), int(labels.max()) + 1), method)
    return np.sort(np.argsort(-gains, kind="stable")[:count])
