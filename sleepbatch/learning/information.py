"""Information gain in bits, from counts that can be summed across partitions."""

from itertools import pairwise

import numpy as np

# MDL merges fine bins itself.
BINS = {"quantile": 32, "mdl": 256}


def bin_edges(sample: np.ndarray, method: str) -> np.ndarray:
    """Features × cut points, at equal shares of a sample. Each is a value that occurs."""
    shares = np.arange(1, BINS[method]) / BINS[method]
    columns = [column[~np.isnan(column)] for column in sample.T]
    return np.array([np.quantile(c, shares, method="lower") if len(c) else 0 * shares for c in columns], "f4")


def binned(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each value's bin. NaN has the last bin to itself."""
    bins = np.column_stack([np.searchsorted(cuts, column) for cuts, column in zip(edges, x.T, strict=True)])
    return np.where(np.isnan(x), edges.shape[1] + 1, bins)


def class_counts(x: np.ndarray, labels: np.ndarray, edges: np.ndarray, classes: int) -> np.ndarray:
    """Features × bins × classes."""
    shape = (len(edges), edges.shape[1] + 2, classes)
    cells = (np.arange(shape[0]) * shape[1] + binned(x, edges)) * classes + labels[:, None]
    return np.bincount(cells.ravel(), minlength=int(np.prod(shape))).reshape(shape)


def _entropy(counts: np.ndarray) -> np.ndarray:
    shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return -(shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=-1)


def _gain(table: np.ndarray) -> float:
    """H(class) − H(class | bin), for bins × classes."""
    sizes = table.sum(axis=1)
    return max(float(_entropy(table.sum(axis=0)) - sizes @ _entropy(table) / max(sizes.sum(), 1)), 0.0)


def _mdl_cuts(table: np.ndarray) -> list[int]:
    """Fayyad and Irani (1993): split where the gain is greatest, while it pays for describing the split."""
    if len(table) < 2:
        return []
    whole = table.sum(axis=0)
    left = np.cumsum(table, axis=0)[:-1]
    right, n = whole - left, whole.sum()
    gains = _entropy(whole) - (left.sum(axis=1) * _entropy(left) + right.sum(axis=1) * _entropy(right)) / n
    at = int(gains.argmax())
    costs = [np.count_nonzero(part) * _entropy(part) for part in (whole, left[at], right[at])]
    description = (
        np.log2(n - 1) + np.log2(3.0 ** np.count_nonzero(whole) - 2) - costs[0] + costs[1] + costs[2]
    )
    if gains[at] <= description / n:
        return []
    return [*_mdl_cuts(table[: at + 1]), at + 1, *(at + 1 + cut for cut in _mdl_cuts(table[at + 1 :]))]


def _merged_by_mdl(table: np.ndarray) -> np.ndarray:
    values = table[:-1][table[:-1].any(axis=1)]
    merged = [
        values[start:stop].sum(axis=0) for start, stop in pairwise([0, *_mdl_cuts(values), len(values)])
    ]
    return np.array([*merged, table[-1]])


def information_gain(counts: np.ndarray, method: str) -> np.ndarray:
    """Bits for each feature, from `class_counts`."""
    return np.array([_gain(_merged_by_mdl(table) if method == "mdl" else table) for table in counts])


def best_columns(x: np.ndarray, labels: np.ndarray, count: int, method: str) -> np.ndarray:
    """The rising indices of the `count` most informative columns."""
    gains = information_gain(class_counts(x, labels, bin_edges(x, method), int(labels.max()) + 1), method)
    return np.sort(np.argsort(-gains, kind="stable")[:count])
