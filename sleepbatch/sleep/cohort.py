"""Estimates across people. Every function takes one value a subject, never one a night."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

FEWEST_SUBJECTS = 3


@dataclass(frozen=True)
class Effect:
    """An estimate with its 95% interval, p-value, standardised size and number of subjects."""

    estimate: float
    low: float
    high: float
    p: float
    size: float
    size_name: str
    n: int


def mean_interval(values: np.ndarray) -> tuple[float, float]:
    """The 95% t interval of the mean."""
    if len(values) < FEWEST_SUBJECTS:
        return np.nan, np.nan
    half = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() - half, values.mean() + half


def slope(x: np.ndarray, y: np.ndarray) -> Effect | None:
    """The least-squares slope, with Pearson's r."""
    if len(x) < FEWEST_SUBJECTS or np.ptp(x) == 0 or np.ptp(y) == 0:
        return None
    fit = stats.linregress(x, y)
    half = stats.t.ppf(0.975, len(x) - 2) * fit.stderr
    return Effect(fit.slope, fit.slope - half, fit.slope + half, fit.pvalue, fit.rvalue, "r", len(x))


def difference(first: np.ndarray, second: np.ndarray) -> Effect | None:
    """Second group minus first, by Welch's test, with Hedges' g."""
    n1, n2 = len(first), len(second)
    if min(n1, n2) < FEWEST_SUBJECTS or np.ptp(first) + np.ptp(second) == 0:
        return None
    v1, v2 = first.var(ddof=1), second.var(ddof=1)
    gap, error = second.mean() - first.mean(), np.sqrt(v1 / n1 + v2 / n2)
    t = stats.t(error**4 / ((v1 / n1) ** 2 / (n1 - 1) + (v2 / n2) ** 2 / (n2 - 1)))
    pooled = np.sqrt(((n1 - 1) * v1 + (n2 - 1) * v2) / (n1 + n2 - 2))
    g = gap / pooled * (1 - 3 / (4 * (n1 + n2) - 9))
    half = t.ppf(0.975) * error
    return Effect(gap, gap - half, gap + half, 2 * t.sf(abs(gap) / error), g, "g", n1 + n2)


def paired(first: np.ndarray, second: np.ndarray) -> Effect | None:
    """Second minus first within each pair, by the paired t-test, with Cohen's dz."""
    change = second - first
    if len(change) < FEWEST_SUBJECTS or np.ptp(change) < 1e-12:
        return None
    p = stats.ttest_1samp(change, 0).pvalue
    size = change.mean() / change.std(ddof=1)
    return Effect(change.mean(), *mean_interval(change), p, size, "dz", len(change))


def intraclass(first: np.ndarray, second: np.ndarray) -> Effect | None:
    """ICC(1,1) of two nights, with its exact F interval (Shrout and Fleiss 1979)."""
    n = len(first)
    if n < FEWEST_SUBJECTS or np.array_equal(first, second):
        return None
    ratio = 2 * ((first + second) / 2).var(ddof=1) / (((first - second) ** 2).mean() / 2)
    bounds = ratio, ratio / stats.f.ppf(0.975, n - 1, n), ratio * stats.f.ppf(0.975, n, n - 1)
    icc, low, high = ((f - 1) / (f + 1) for f in bounds)
    return Effect(icc, low, high, stats.f.sf(ratio, n - 1, n), icc, "ICC", n)


def limits_of_agreement(differences: np.ndarray, subjects: np.ndarray) -> tuple[float, float, float]:
    """Bias and 95% limits for single nights, with repeated nights allowed for (Bland and Altman 2007)."""
    _, person, nights = np.unique(subjects, return_inverse=True, return_counts=True)
    means = np.bincount(person, differences) / nights
    if len(means) < FEWEST_SUBJECTS:
        return float(means.mean()), np.nan, np.nan
    within = ((differences - means[person]) ** 2).sum() / max(len(differences) - len(means), 1)
    half = 1.96 * np.sqrt(means.var(ddof=1) + (1 - (1 / nights).mean()) * within)
    return float(means.mean()), means.mean() - half, means.mean() + half
