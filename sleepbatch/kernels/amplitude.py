"""Features of the amplitude distribution and of the signal's first differences."""

from typing import NamedTuple

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Pairs, Windows, feature

HISTOGRAM_BINS = 64


class Moments(NamedTuple):
    mean: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


class Differences(NamedTuple):
    first_variance: np.ndarray
    second_variance: np.ndarray
    crossings: np.ndarray
    turns: np.ndarray


@compiled
def _moments(x: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    out = np.empty((4, len(x)))
    for index in range(len(x)):
        row = x[index]
        total = second = third = fourth = 0.0
        for i in range(n):
            total += row[i]
        centre = total / n
        for i in range(n):
            d = row[i] - centre
            second += d * d
            third += d * d * d
            fourth += d * d * d * d
        out[:, index] = centre, second / n, third / n, fourth / n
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
    """The mean and the central moments."""
    if not isinstance(w, Pairs):
        return Moments(*_moments(w.x))
    halves = _moments(w.halves.x)
    (centre, second, third, fourth), (shift, *gaps) = (
        (halves[:, 1:] + halves[:, :-1]) / 2,
        (halves[:, 1:] - halves[:, :-1]) / 2,
    )
    # Each half's moments, moved by `shift` to the common mean.
    return Moments(
        centre,
        second + shift**2,
        third + 3 * shift * gaps[0],
        fourth + 4 * shift * gaps[1] + 6 * shift**2 * second + shift**4,
    )


def differences(w: Windows) -> Differences:
    return Differences(*_differences(w.x))


@feature
def mean(w: Windows) -> np.ndarray:
    """Arithmetic mean."""
    return w.shared(moments).mean


@feature
def variance(w: Windows) -> np.ndarray:
    """Σ(x − mean)² / (N − 1)."""
    return w.shared(moments).second * w.size / (w.size - 1)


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
    return np.abs(w.x - mean(w)[:, None].astype("f4")).mean(axis=1)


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
    return skewness(w) * np.sqrt(1 - 1 / w.size)


@feature
def sample_kurtosis(w: Windows) -> np.ndarray:
    """Σ(x − mean)⁴ / ((N − 1) SD⁴); about 3 for Gaussian noise."""
    return (kurtosis(w) + 3) * (1 - 1 / w.size)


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


@compiled
def _absolute_sums(x: np.ndarray) -> np.ndarray:
    out = np.empty(len(x))
    for index in range(len(x)):
        row, total = x[index], np.float32(0)
        for i in range(len(row)):
            total += abs(row[i])
        out[index] = total
    return out


@feature
def absolute_sum(w: Windows) -> np.ndarray:
    """Σ|x|, which some papers call energy."""
    return w.total(_absolute_sums)


def _energy_entropies(x: np.ndarray) -> np.ndarray:
    squares = np.square(x)
    logs = squares + np.finfo("f4").tiny
    return np.vecdot(squares, np.log(logs, out=logs))


@feature
def energy_entropy(w: Windows) -> np.ndarray:
    """Σ x² ln x², with 0 ln 0 = 0."""
    return w.total(_energy_entropies)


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
