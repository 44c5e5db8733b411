"""Running means along the epochs of a night."""

import numpy as np

from sleepbatch.kernels.compiled import compiled


@compiled
def running_mean(x: np.ndarray, restarts: np.ndarray, decay: float, backward: bool) -> np.ndarray:
    """The exponentially weighted mean of each column of a float32 matrix, up to each row. NaN is skipped.

    The mean starts afresh at each row that is marked in `restarts`.
    """
    rows, columns = x.shape
    means = np.empty((rows, columns), np.float32)
    sums, weights = np.zeros(columns, np.float32), np.zeros(columns, np.float32)
    zero, one, least_weight = np.float32(0), np.float32(1), np.float32(1e-6)
    for step in range(rows):
        row = rows - 1 - step if backward else step
        kept = zero if restarts[row] else np.float32(decay)
        for column in range(columns):
            value = x[row, column]
            is_known = value == value
            total = kept * sums[column] + (value if is_known else zero)
            weight = kept * weights[column] + (one if is_known else zero)
            # Setting tiny sums to zero avoids denormal numbers, which are slow.
            has_weight = weight > least_weight
            sums[column], weights[column] = (total, weight) if has_weight else (zero, zero)
            means[row, column] = total / weight if has_weight else np.float32(np.nan)
    return means
