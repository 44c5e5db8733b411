"""Test one effect in many columns at once, such as electrodes, by permutations that respect the design.

Each permutation's largest statistic corrects for all columns (Westfall and Young 1993). A value may be
missing in any cell. The permutations follow from the design alone, so columns can be tested apart.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import stats

from sleepbatch.statistics.cohort import ALPHA, FEWEST_SUBJECTS, UPPER_QUANTILE
from sleepbatch.statistics.inference import MOST_PERMUTATIONS, means_by_subject, sums_by_subject

_FEWEST_PERMUTATIONS, _MOST_PERMUTED_VALUES = 999, 250_000
_MOST_ENUMERATED, _MOST_ORDERS_OF_A_SUBJECT = 2**13, 24
_CHUNK_STATISTICS, _CHUNK_VALUES = 2**16, 2**21
_TINY = 1e-9
_ERROR_OF_AN_EXACT_FIT = 1e-3
"""Counts can differ by the same in everybody. An infinite statistic would then hide all other columns."""


@dataclass(frozen=True)
class Contrast:
    """Each array has a row for each night."""

    subjects: np.ndarray
    """Numbers from 0, with none left out."""
    x: np.ndarray
    """A quantity, or 0 and 1 for two levels."""
    adjusters: np.ndarray
    """A column for each term that is adjusted for. None is constant."""
    is_factor: bool

    @cached_property
    def is_within(self) -> bool:
        """Whether the covariate varies mainly within subjects."""
        deviations = self.x - means_by_subject(self.x, self.subjects)[self.subjects]
        if self.is_factor:
            return bool((sums_by_subject(np.abs(deviations), self.subjects) > _TINY).mean() >= 0.5)
        return bool(deviations.var() > self.x.var() / 2)

    @property
    def standard_adjusters(self) -> np.ndarray:
        return (self.adjusters - self.adjusters.mean(axis=0)) / self.adjusters.std(axis=0)


class Estimates(NamedTuple):
    """A value for each column. All but `subjects` are NaN where the data allow no test."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    subjects: np.ndarray
    statistic: np.ndarray
    """Roughly the square of a z-score, so that columns with fewer subjects are comparable."""


class Permuted(NamedTuple):
    estimates: Estimates
    maxima: np.ndarray
    """The largest statistic of each permutation. The first permutation changes nothing."""


def corrected_p(statistic: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The share of the permutations whose largest statistic is at least as large."""
    smaller = np.searchsorted(np.sort(maxima), statistic * (1 - 1e-7))
    return np.where(np.isnan(statistic), np.nan, (len(maxima) - smaller) / len(maxima))


def _own_p(statistics: np.ndarray) -> np.ndarray:
    return (statistics >= statistics[0] * (1 - 1e-7)).mean(axis=0)


def _count(subjects: int) -> int:
    return int(np.clip(_MOST_PERMUTED_VALUES // subjects, _FEWEST_PERMUTATIONS, MOST_PERMUTATIONS)) + 1


class _Fits:
    """A regression for each column. Arrays are columns × subjects, with 0 for a missing subject."""

    def __init__(self, x: np.ndarray, adjusters: np.ndarray, y: np.ndarray, is_known: np.ndarray) -> None:
        """`adjusters` has one more axis, for its terms."""
        sizes, axes = np.linalg.eigh(adjusters.swapaxes(1, 2) @ adjusters)
        self._whitening = axes * np.where(sizes > _TINY, np.maximum(sizes, _TINY) ** -0.5, 0)[:, None]
        self.basis, self.subjects = adjusters @ self._whitening, is_known.sum(axis=1)
        self.freedom = self.subjects - (sizes > _TINY).sum(axis=1) - 1
        self._y, self.residuals, own = y, self._adjusted(y), self._adjusted(x)
        self._length = np.linalg.norm(own, axis=1)
        self.is_possible = (self._length > 1e-3 * np.linalg.norm(x, axis=1)) & (self.freedom >= 2)
        self.direction = own * (self.is_possible / np.maximum(self._length, _TINY))[:, None]

    def _adjusted(self, values: np.ndarray) -> np.ndarray:
        return values - np.einsum("cnk,ck->cn", self.basis, np.einsum("cnk,cn->ck", self.basis, values))

    @property
    def null_coefficients(self) -> np.ndarray:
        """Those of the adjusters, in the model without the covariate."""
        return np.einsum("cjk,ck->cj", self._whitening, np.einsum("cnk,cn->ck", self.basis, self._y))

    def estimates(self, statistic: np.ndarray, is_enough: np.ndarray | bool = True) -> Estimates:
        """With HC2 errors and Bell and McCaffrey's degrees of freedom. For pairs, that is the t-test."""
        along = (self.direction * self.residuals).sum(axis=1)
        basis = np.concatenate([self.basis, self.direction[:, :, None]], axis=2)
        leverage = np.square(basis).sum(axis=2)
        weights = np.where(leverage < 1 - _TINY, self.direction**2 / np.maximum(1 - leverage, _TINY), 0)
        error = np.sqrt((weights * (self.residuals - along[:, None] * self.direction) ** 2).sum(axis=1))
        shared = np.square((basis * weights[:, :, None]).swapaxes(1, 2) @ basis).sum(axis=(1, 2))
        kept = (weights * (1 - leverage)).sum(axis=1)
        freedom = kept**2 / ((weights**2 * (1 - 2 * leverage)).sum(axis=1) + shared)
        is_tested = self.is_possible & is_enough & (kept > 0.9)
        along, margin = np.where(is_tested, along, np.nan), stats.t.ppf(UPPER_QUANTILE, freedom) * error
        interval = [(along + side * margin) / self._length for side in (0, -1, 1)]
        p = 2 * stats.t.sf(np.abs(along) / np.maximum(error, _TINY), freedom)
        return Estimates(
            interval[0], interval[1], interval[2], p, self.subjects, np.where(is_tested, statistic, np.nan)
        )


class _WithinSubjects:
    """Each subject gives one difference or slope. A permutation swaps the labels of a subject's own nights.

    What the adjusters explain is taken out of the nights first (Freedman and Lane 1983).
    """

    def __init__(self, contrast: Contrast) -> None:
        self._contrast, random = contrast, np.random.default_rng(0)
        in_order = np.argsort(contrast.subjects, kind="stable")
        of_subject = np.split(in_order, np.cumsum(np.bincount(contrast.subjects))[:-1])
        self._nights = [rows for rows in of_subject if np.ptp(contrast.x[rows])]
        self._orders = [self._orders_of(contrast.x[rows], random) for rows in self._nights]
        counts = np.array(list(map(len, self._orders)))
        if math.prod(counts.tolist()) <= _MOST_ENUMERATED:
            choices = np.array(list(product(*map(range, counts))))
        else:
            choices = random.integers(counts, size=(_count(len(counts)), len(counts)))
            choices[0] = 0
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._chosen = np.zeros((len(choices), counts.sum()))
        np.put_along_axis(self._chosen, choices + np.cumsum(counts) - counts, 1, axis=1)
        self.permutations = len(choices)

    @staticmethod
    def _orders_of(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The true order comes first."""
        if math.factorial(len(x)) <= _MOST_ORDERS_OF_A_SUBJECT:
            return np.array(list(dict.fromkeys(permutations(x.tolist()))))
        return np.array([x, *(random.permutation(x) for _ in range(_MOST_ORDERS_OF_A_SUBJECT - 1))])

    def _weights(self, orders: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """Orders × nights × columns. Each subject's difference counts alike, and a slope by its precision."""
        means = orders @ is_known / np.maximum(is_known.sum(axis=0), 1)
        centred = (orders[:, :, None] - means[:, None]) * is_known
        squares = np.square(centred).sum(axis=1, keepdims=True)
        scale = squares if self._contrast.is_factor else np.sqrt(squares)
        return np.where(squares > _TINY * orders.var(), centred / scale, 0)

    def test(self, values: np.ndarray) -> tuple[Estimates, np.ndarray]:
        contrast, is_known, y = self._contrast, ~np.isnan(values), np.nan_to_num(values)
        adjusters = np.c_[np.zeros(len(y)), contrast.standard_adjusters]
        own = [
            (rows, self._weights(orders, is_known[rows]))
            for rows, orders in zip(self._nights, self._orders, strict=True)
        ]
        x = np.array([contrast.x[rows] @ weights[0] for rows, weights in own]).T
        differences = np.array([(y[rows] * weights[0]).sum(axis=0) for rows, weights in own]).T
        changes = np.stack([weights[0].T @ adjusters[rows] for rows, weights in own], axis=1)
        fits = _Fits(x, changes, differences, x != 0)
        y = y - adjusters @ fits.null_coefficients.T
        relabelled = np.vstack([(y[rows] * weights).sum(axis=1) for rows, weights in own])
        relabelled *= (x != 0).T[self._owners]
        squares = self._chosen @ relabelled**2
        for term in fits.basis.T[fits.basis.any(axis=(0, 1))]:
            squares -= (self._chosen @ (relabelled * term[self._owners])) ** 2
        along = self._chosen @ (relabelled * fits.direction.T[self._owners])
        explained = along**2 / np.maximum(squares, 1e-20)
        is_exact = explained > 1 - _TINY
        explained[is_exact] = 1 - _ERROR_OF_AN_EXACT_FIT
        # This turns Student's t into a z-score (Wallace 1959).
        statistics = (0.5 - np.maximum(fits.freedom, 1)) * np.log1p(-explained)
        found = fits.estimates(statistics[0])
        return found._replace(p=np.maximum(found.p, is_exact[0] * _own_p(statistics))), statistics


class _BetweenSubjects:
    """Each subject gives the mean of their nights. A permutation shuffles the covariate among subjects.

    What the adjusters explain of it stays in place (Dekker et al. 2007). The statistic is Wald's with a
    robust error, so groups may differ in spread.
    """

    def __init__(self, contrast: Contrast) -> None:
        self._contrast, self._x = contrast, means_by_subject(contrast.x, contrast.subjects)
        terms = np.c_[np.ones(len(contrast.x)), contrast.standard_adjusters]
        self._adjusters = means_by_subject(terms, contrast.subjects)
        inverse = np.linalg.pinv(self._adjusters, rcond=_TINY)
        own = self._x - self._adjusters @ (inverse @ self._x)
        self.permutations = _count(len(own))
        shuffled = np.random.default_rng(0).permuted(np.tile(own, (self.permutations, 1)), axis=1)
        shuffled[0] = own
        shuffled -= shuffled @ inverse.T @ self._adjusters.T
        self._scale = own.std() or 1
        self._powers = np.cumprod([shuffled / self._scale] * 4, axis=0)

    def _wald(self, residuals: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each permutation and column: the statistic, the subjects that it rests on, and the error.

        The covariate is centred on each column's own subjects, so every sum is expanded around that mean.
        """
        count = np.maximum(is_known.sum(axis=0), 1)
        x1, x2, x3, x4 = self._powers @ is_known.astype(float)
        (y1, y2, y3), (square1, square2) = self._powers[:3] @ residuals, self._powers[:2] @ residuals**2
        mean = x1 / count
        spread = x2 - mean * x1
        is_possible = spread > 1e-6
        slope = y1 / np.where(is_possible, spread, np.inf)
        fourth = x4 - mean * (4 * x3 - mean * (6 * x2 - 3 * mean * x1))
        of_null = square2 - mean * (2 * square1 - mean * np.square(residuals).sum(axis=0))
        variance = of_null - slope * (2 * (y3 - 3 * mean * (y2 - mean * y1)) - slope * fourth)
        variance = np.where(variance > _TINY * of_null, variance, _ERROR_OF_AN_EXACT_FIT * of_null)
        variance[~is_possible | (of_null < 1e-20)] = np.inf
        effective = np.maximum(spread**2 / np.maximum(fourth, 1e-20), 2)
        return y1**2 / variance, effective, np.sqrt(variance[0]) / spread[0] / self._scale

    def test(self, values: np.ndarray) -> tuple[Estimates, np.ndarray]:
        counts = sums_by_subject(~np.isnan(values), self._contrast.subjects)
        y = sums_by_subject(np.nan_to_num(values), self._contrast.subjects) / np.maximum(counts, 1)
        is_known = (counts > 0).T
        centred = self._x - self._x.mean()
        fits = _Fits(is_known * centred, is_known[:, :, None] * self._adjusters, y.T, is_known)
        wald, effective, error = self._wald(fits.residuals.T, is_known.T)
        is_enough = (fits.subjects >= 2 * FEWEST_SUBJECTS) & (fits.freedom >= 2)
        statistics = (effective - 1.5) * np.log1p(wald / effective) * is_enough
        for at_level in (self._x < 0.5, self._x > 0.5) if self._contrast.is_factor else ():
            is_enough &= is_known[:, at_level].sum(axis=1) >= FEWEST_SUBJECTS
        found = fits.estimates(statistics[0], is_enough)
        # No standard error allows for a skewed measure in a small group, so the permutations must agree.
        p = np.maximum(found.p, _own_p(statistics))
        place = int((1 - ALPHA) * len(statistics))
        critical = np.partition(statistics, place, axis=0)[place]
        margin = error * np.sqrt(effective[0] * np.expm1(critical / (effective[0] - 1.5)))
        margin = np.maximum(found.high - found.estimate, np.nan_to_num(margin, posinf=0))
        return found._replace(low=found.estimate - margin, high=found.estimate + margin, p=p), statistics


def _chunks(design: _WithinSubjects | _BetweenSubjects, values: np.ndarray, terms: int) -> Iterator[Permuted]:
    size = max(min(_CHUNK_STATISTICS // design.permutations, _CHUNK_VALUES // (len(values) * terms)), 1)
    for start in range(0, values.shape[1], size):
        chunk = values[:, start : start + size].astype(float)
        units = np.fmax.reduce(np.abs(chunk), axis=0, initial=1e-30)
        with np.errstate(all="ignore"):
            found, statistics = design.test(chunk / units)
        scaled = found._replace(
            estimate=found.estimate * units, low=found.low * units, high=found.high * units
        )
        yield Permuted(scaled, statistics.max(axis=1))


def permuted(contrast: Contrast, families: Sequence[np.ndarray]) -> list[Permuted]:
    """Each family is an array of nights × columns, and gets its own maxima."""
    design = _WithinSubjects(contrast) if contrast.is_within else _BetweenSubjects(contrast)
    results = []
    for values in families:
        estimates, maxima = zip(*_chunks(design, values, contrast.adjusters.shape[1] + 2), strict=True)
        results.append(
            Permuted(Estimates(*map(np.concatenate, zip(*estimates, strict=True))), np.max(maxima, axis=0))
        )
    return results
