"""Features of the amplitude distribution and of the signal's first differences."""

from typing import NamedTuple

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Windows, feature

HISTOGRAM_BINS = 64


class Moments(NamedTuple):
    mean: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray
    deviation: np.ndarray


class Differences(NamedTuple):
    first_variance: np.ndarray
    second_variance: np.ndarray
    crossings: np.ndarray
    turns: np.ndarray


@compiled
def _moments(x: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    out = np.empty((5, len(x)))
    for index in range(len(x)):
        row = x[index]
        total = second = third = fourth = deviation = 0.0
        for i in range(n):
            total += row[i]
        centre = total / n
        for i in range(n):
            d = row[i] - centre
            second += d * d
            third += d * d * d
            fourth += d * d * d * d
            deviation += abs(d)
        out[:, index] = centre, second / n, third / n, fourth / n, deviation / n
    return out


@compiled
def _differences(x: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    out = np.empty((4, len(x)))
    for index in range(len(x)):
        row = x[index]
        opening, closing = np.float64(row[1]) - row[0], np.float64(row[-1]) - row[-2]
        first, second = closing**2, 0.0
        crossings, turns = int((row[-1] < 0) != (row[-2] < 0)), 0
        for i in range(n - 2):
            before, after = row[i + 1] - row[i], row[i + 2] - row[i + 1]
            first += before * before
            second += (after - before) * (after - before)
            crossings += (row[i] < 0) != (row[i + 1] < 0)
            turns += (before < 0) != (after < 0)
        out[0, index] = first / (n - 1) - ((np.float64(row[-1]) - row[0]) / (n - 1)) ** 2
        out[1, index] = second / (n - 2) - ((closing - opening) / (n - 2)) ** 2
        out[2, index] = crossings
        out[3, index] = turns
    return out


def moments(w: Windows) -> Moments:
    return Moments(*_moments(w.x))


def differences(w: Windows) -> Differences:
    return Differences(*_differences(w.x))


@compiled
def _count_up_to(row: np.ndarray, limit: np.float32) -> int:
    count = np.float32(0)
    for i in range(len(row)):
        count += np.float32(row[i] <= limit)
    return int(count)


@compiled
def _ranked_pairs(x: np.ndarray, rank: int, centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The samples at `rank` and the next rank, for a rank between the quartiles.

    Counting vectorises where sorting does not. So a bracket is halved by counting until few samples
    lie in it, and only those are sorted. By Cantelli's inequality, 3 SD either side is a safe start.
    """
    out = np.empty((2, len(x)))
    inside = np.empty(x.shape[1] + 1, np.float32)
    for index in range(len(x)):
        row, reach = x[index], 3 * spreads[index]
        low, high = np.float32(centres[index] - reach), np.float32(centres[index] + reach)
        below, up_to = _count_up_to(row, low), _count_up_to(row, high)
        if below > rank or up_to < rank + 2:
            low, high, below, up_to = np.float32(-np.inf), np.float32(np.inf), 0, 0
        for _ in range(24):
            middle = np.float32((low + high) / 2)
            count = _count_up_to(row, middle)
            if up_to - below <= 16 or count == rank + 1:
                break
            if count <= rank:
                low, below = middle, count
            else:
                high, up_to = middle, count
        found = np.uint64(0)
        for value in row:
            inside[found] = value
            found += np.uint64((value > low) & (value <= high))
        ordered = inside[:found]
        ordered.sort()
        out[0, index], out[1, index] = ordered[rank - below], ordered[rank - below + 1]
    return out


def _quantile(w: Windows, share: float) -> np.ndarray:
    rank, weight = divmod(share * (w.x.shape[1] - 1), 1)
    centres, variances = w.shared(moments)[:2]
    if not np.isfinite(variances).all():
        return np.quantile(w.x, share, axis=1)
    lower, upper = _ranked_pairs(w.x, int(rank), centres, np.sqrt(variances))
    return lower + weight * (upper - lower)


@feature
def mean(w: Windows) -> np.ndarray:
    """Arithmetic mean."""
    return w.shared(moments).mean


@feature
def variance(w: Windows) -> np.ndarray:
    """Σ(x − mean)² / (N − 1)."""
    return w.shared(moments).second * w.x.shape[1] / (w.x.shape[1] - 1)


@feature
def std(w: Windows) -> np.ndarray:
    """Standard deviation, with N − 1."""
    return np.sqrt(variance(w))


@feature
def power(w: Windows) -> np.ndarray:
    """Mean of x²."""
    return w.shared(moments).second + mean(w) ** 2


@feature
def rms(w: Windows) -> np.ndarray:
    """Root mean square."""
    return np.sqrt(power(w))


@feature
def mean_deviation(w: Windows) -> np.ndarray:
    """Mean of |x − mean|."""
    return w.shared(moments).deviation


@feature
def skewness(w: Windows) -> np.ndarray:
    """m₃ / m₂^1.5, from the central moments, as SciPy's default."""
    return w.shared(moments).third / w.shared(moments).second ** 1.5


@feature
def kurtosis(w: Windows) -> np.ndarray:
    """m₄ / m₂² − 3, as SciPy's default."""
    return w.shared(moments).fourth / w.shared(moments).second ** 2 - 3


@feature
def sample_skewness(w: Windows) -> np.ndarray:
    """Σ(x − mean)³ / ((N − 1) SD³)."""
    return skewness(w) * np.sqrt(1 - 1 / w.x.shape[1])


@feature
def sample_kurtosis(w: Windows) -> np.ndarray:
    """Σ(x − mean)⁴ / ((N − 1) SD⁴); about 3 for Gaussian noise."""
    return (kurtosis(w) + 3) * (1 - 1 / w.x.shape[1])


@feature
def median(w: Windows) -> np.ndarray:
    """Median."""
    return _quantile(w, 0.5)


@feature
def iqr(w: Windows) -> np.ndarray:
    """Interquartile range, with linear interpolation."""
    return _quantile(w, 0.75) - _quantile(w, 0.25)


@feature
def maximum(w: Windows) -> np.ndarray:
    """The largest sample."""
    return w.x.max(axis=1)


@feature
def peak_distance(w: Windows) -> np.ndarray:
    """Euclidean distance between the highest and the lowest point, with time in samples."""
    high, low = w.x.argmax(axis=1), w.x.argmin(axis=1)
    rows = np.arange(len(w.x))
    return np.hypot(high - low, w.x[rows, high] - w.x[rows, low])


@feature
def absolute_sum(w: Windows) -> np.ndarray:
    """Σ|x|, which some papers call energy."""
    return np.abs(w.x).sum(axis=1)


@feature
def energy_entropy(w: Windows) -> np.ndarray:
    """Σ x² ln x², with 0 ln 0 = 0."""
    squares = np.square(w.x)
    return np.vecdot(squares, np.log(squares + np.finfo("f4").tiny))


@compiled
def _histograms(x: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    counts = np.zeros((len(x), HISTOGRAM_BINS))
    for index in range(len(x)):
        if highs[index] > lows[index]:
            scale = HISTOGRAM_BINS / (highs[index] - lows[index])
            for value in x[index]:
                counts[index, min(int((value - lows[index]) * scale), HISTOGRAM_BINS - 1)] += 1
    return counts


def entropy_bits(weights: np.ndarray) -> np.ndarray:
    """Shannon entropy of each row of counts or powers; NaN for a row of zeros."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    return -(shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=1)


@feature
def shannon_entropy(w: Windows) -> np.ndarray:
    """Entropy in bits of a 64-bin histogram between the window's extremes."""
    return entropy_bits(_histograms(w.x, w.x.min(axis=1).astype("f8"), w.x.max(axis=1).astype("f8")))


@feature
def zero_crossings(w: Windows) -> np.ndarray:
    """The number of sign changes; zero counts as positive."""
    return w.shared(differences).crossings


@feature
def hjorth_activity(w: Windows) -> np.ndarray:
    """Variance, with N (Hjorth 1970)."""
    return w.shared(moments).second


@feature
def hjorth_mobility(w: Windows) -> np.ndarray:
    """√(var(Δx) / var(x)), per sample (Hjorth 1970)."""
    return np.sqrt(w.shared(differences).first_variance / hjorth_activity(w))


@feature
def hjorth_complexity(w: Windows) -> np.ndarray:
    """The mobility of Δx over the mobility of x (Hjorth 1970)."""
    steps = w.shared(differences)
    return np.sqrt(steps.second_variance / steps.first_variance) / hjorth_mobility(w)
