"""Features of the amplitude distribution and of the signal's first differences."""

from typing import NamedTuple

import numpy as np

from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import Pairs, Windows, feature

HISTOGRAM_BINS = 64


class Moments(NamedTuple):
    """The mean and the central moments of each window. The k-th central moment is Σ(x − mean)ᵏ / N."""

    mean: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


class Differences(NamedTuple):
    """The variances of the first and second differences, and the counts of sign changes in x and Δx."""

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
        first_step, last_step = np.float64(row[1]) - row[0], np.float64(row[-1]) - row[-2]
        first, second = last_step**2, 0.0
        crossings, turns = int((row[-1] < 0) != (row[-2] < 0)), 0
        for i in range(n - 2):
            before, after = row[i + 1] - row[i], row[i + 2] - row[i + 1]
            first += before * before
            second += (after - before) * (after - before)
            crossings += (row[i] < 0) != (row[i + 1] < 0)
            turns += (before < 0) != (after < 0)
        out[0, index] = first / (n - 1) - ((np.float64(row[-1]) - row[0]) / (n - 1)) ** 2
        out[1, index] = second / (n - 2) - ((last_step - first_step) / (n - 2)) ** 2
        out[2, index] = crossings
        out[3, index] = turns
    return out


def moments(w: Windows) -> Moments:
    """Return the mean and the central moments. For pairs, combine those of the two halves."""
    if not isinstance(w, Pairs):
        return Moments(*_moments(w.x))
    halves = _moments(w.halves.x)
    average = Moments(*((halves[:, 1:] + halves[:, :-1]) / 2))
    half_difference = Moments(*((halves[:, 1:] - halves[:, :-1]) / 2))
    # Each half's mean lies `shift` from the common mean. The binomial theorem moves its moments there.
    shift = half_difference.mean
    return Moments(
        average.mean,
        average.second + shift**2,
        average.third + 3 * shift * half_difference.second,
        average.fourth + 4 * shift * half_difference.third + 6 * shift**2 * average.second + shift**4,
    )


def differences(w: Windows) -> Differences:
    return Differences(*_differences(w.x))


@feature
def mean(w: Windows) -> np.ndarray:
    """The arithmetic mean, Σx / N, as in `numpy.mean`."""
    return w.shared(moments).mean


@feature
def variance(w: Windows) -> np.ndarray:
    """The sample variance, Σ(x − mean)² / (N − 1), as in `numpy.var` with `ddof=1`."""
    return w.shared(moments).second * w.size / (w.size - 1)


@feature
def std(w: Windows) -> np.ndarray:
    """The sample standard deviation, √(Σ(x − mean)² / (N − 1)), as in `numpy.std` with `ddof=1`."""
    return np.sqrt(variance(w))


@feature
def power(w: Windows) -> np.ndarray:
    """The average power of the signal, by its standard definition Σx² / N."""
    return w.shared(moments).second + mean(w) ** 2


@feature
def rms(w: Windows) -> np.ndarray:
    """The root mean square, √(Σx² / N), as used by Iskar and Kaşıkcı (2021)."""
    return np.sqrt(power(w))


@feature
def mean_deviation(w: Windows) -> np.ndarray:
    """The mean absolute deviation, Σ|x − mean| / N, as used by Iskar and Kaşıkcı (2021)."""
    return np.abs(w.x - mean(w)[:, None].astype("f4")).mean(axis=1)


@feature
def skewness(w: Windows) -> np.ndarray:
    """The skewness, m₃ / m₂^1.5, as in `scipy.stats.skew`. mₖ is the k-th central moment."""
    return w.shared(moments).third / w.shared(moments).second ** 1.5


@feature
def kurtosis(w: Windows) -> np.ndarray:
    """The excess kurtosis, m₄ / m₂² − 3, as in `scipy.stats.kurtosis`. mₖ is the k-th central moment."""
    return w.shared(moments).fourth / w.shared(moments).second ** 2 - 3


@feature
def sample_skewness(w: Windows) -> np.ndarray:
    """The skewness as in Qureshi et al. (2018): Σ(x − mean)³ / ((N − 1) SD³), with the sample SD."""
    return skewness(w) * np.sqrt(1 - 1 / w.size)


@feature
def sample_kurtosis(w: Windows) -> np.ndarray:
    """The kurtosis as in Qureshi et al. (2018): Σ(x − mean)⁴ / ((N − 1) SD⁴), with the sample SD.

    It is about 3 for Gaussian noise.
    """
    return (kurtosis(w) + 3) * (1 - 1 / w.size)


@feature
def maximum(w: Windows) -> np.ndarray:
    """The largest sample, max(x), as in `numpy.max`."""
    return w.x.max(axis=1)


@feature
def peak_distance(w: Windows) -> np.ndarray:
    """The distance between the highest and the lowest point, as used by Iskar and Kaşıkcı (2021).

    It is √((max(x) − min(x))² + t²), where t is the number of samples from one point to the other.
    """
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
    """The sum of absolute values, Σ|x|, as used by Aboalayon et al. (2015). Some papers call it energy."""
    return w.total(_absolute_sums)


def _energy_entropies(x: np.ndarray) -> np.ndarray:
    squares = np.square(x)
    logs = squares + np.finfo("f4").tiny
    return np.vecdot(squares, np.log(logs, out=logs))


@feature
def energy_entropy(w: Windows) -> np.ndarray:
    """The entropy as in Aboalayon et al. (2015): Σ x² ln x², where 0 ln 0 counts as 0."""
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
    """Return the Shannon entropy in bits of each row of counts or powers. A row of zeros gives NaN."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    return -(shares * np.log2(np.where(shares > 0, shares, 1))).sum(axis=1)


@feature
def shannon_entropy(w: Windows) -> np.ndarray:
    """The Shannon entropy of the amplitudes in bits, −Σ p log₂ p, as in `scipy.stats.entropy`.

    p is the share of the samples in each of 64 equal bins between the window's minimum and maximum.
    """
    return entropy_bits(_histograms(w.x, w.x.min(axis=1).astype("f8"), w.x.max(axis=1).astype("f8")))


@feature
def zero_crossings(w: Windows) -> np.ndarray:
    """The number of sign changes in x, as in `antropy.num_zerocross`. Zero counts as positive."""
    return w.shared(differences).crossings


@feature
def hjorth_activity(w: Windows) -> np.ndarray:
    """Hjorth's (1970) activity, which is the population variance Σ(x − mean)² / N."""
    return w.shared(moments).second


@feature
def hjorth_mobility(w: Windows) -> np.ndarray:
    """Hjorth's (1970) mobility, √(var(Δx) / var(x)). Its unit is per sample, and not per second."""
    return np.sqrt(w.shared(differences).first_variance / hjorth_activity(w))


@feature
def hjorth_complexity(w: Windows) -> np.ndarray:
    """Hjorth's (1970) complexity, mobility(Δx) / mobility(x)."""
    steps = w.shared(differences)
    return np.sqrt(steps.second_variance / steps.first_variance) / hjorth_mobility(w)
