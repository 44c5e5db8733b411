"""Intervals and p-values of a least-squares fit that assume neither equal spread nor a normal distribution.

A design has one row for each value and one column for each term. Its first column is the intercept.
`subjects` numbers the subject of each row from 0, with no number left out.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from sleepbatch.statistics.cohort import ALPHA, UPPER_QUANTILE

TOO_FEW = "too few subjects"
MOST_PERMUTATIONS = 4_999
PERMUTED_UP_TO_DF = 200
"""With more degrees of freedom, skewed sleep measures follow the t distribution closely enough."""
_FEWEST_PERMUTATIONS, _MOST_PERMUTED_VALUES = 999, 2_000_000
_VALUES_AT_ONCE = 2**15
"""They fit the processor's cache, which makes a test several times as fast."""
_TAIL_COUNT = 10
_SINGULAR = 1e-9


class NotFittedError(Exception):
    """The data cannot support the model. The message gives the reason."""


@dataclass(frozen=True)
class Coefficient:
    estimate: float
    low: float
    high: float
    p: float


def sums_by_subject(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    sums = np.zeros((subjects.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(sums, subjects, values)
    return sums


def means_by_subject(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    return sums_by_subject(values, subjects) / np.bincount(subjects).reshape(-1, *[1] * (values.ndim - 1))


def varies_within_subjects(values: np.ndarray, subjects: np.ndarray) -> bool:
    one_of_each = np.zeros_like(values)
    one_of_each[subjects] = values
    return bool((values != one_of_each[subjects]).any())


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, :, None] * second[:, None, :]


def _quadratic_form(estimates: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Wald's statistic for each row of estimates. It is huge, but finite, if they have no error."""
    if estimates.shape[1] == 1:
        return estimates[:, 0] ** 2 / np.maximum(covariances[:, 0, 0], 1e-24)
    ridge = np.eye(estimates.shape[1]) * (1e-24 + 1e-12 * covariances.max(axis=(1, 2), keepdims=True))
    return (estimates * np.linalg.solve(covariances + ridge, estimates[:, :, None])[:, :, 0]).sum(axis=1)


@lru_cache(maxsize=4)
def _permutations(length: int) -> np.ndarray:
    """One in each row. They are always the same, so that the same data give the same p."""
    count = np.clip(_MOST_PERMUTED_VALUES // length, _FEWEST_PERMUTATIONS, MOST_PERMUTATIONS)
    return np.random.default_rng(0).permuted(np.tile(np.arange(length, dtype="i4"), (count, 1)), axis=1)


class _Test(NamedTuple):
    p: float
    critical: float
    """The value of Wald's statistic at which p would be 0.05."""


class RobustFit:
    """Least squares with CR2 errors, clustered by subject (Bell and McCaffrey 2002).

    Unlike statsmodels' sandwich, these hold with few subjects. Where each subject has one row, a test must
    also pass a permutation test, because no standard error allows for a skewed measure in a small group.
    """

    def __init__(self, design: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> None:
        self._subjects, self._has_one_row_each = subjects, subjects.max() + 1 == len(y)
        self._basis, triangle = np.linalg.qr(design)
        self._from_basis = np.linalg.inv(triangle)
        self._coordinates = self._basis.T @ y
        self.estimates = self._from_basis @ self._coordinates
        self.residuals = y - self._basis @ self._coordinates
        self._unit = np.abs(y).max() or 1
        self._corrected = self._corrected_basis()

    def _corrected_basis(self) -> np.ndarray:
        """A subject pulls the fit towards their own values. This makes up for their smaller residuals."""

        def correction(leverage: np.ndarray) -> np.ndarray:
            return np.where(leverage < 1 - _SINGULAR, np.maximum(1 - leverage, _SINGULAR) ** -0.5, 0)

        if self._has_one_row_each:
            return self._basis * correction((self._basis**2).sum(axis=1, keepdims=True))
        shares, axes = np.linalg.eigh(sums_by_subject(_outer(self._basis, self._basis), self._subjects))
        corrections = (axes * correction(shares)[:, None, :]) @ axes.transpose(0, 2, 1)
        return np.einsum("ni,nij->nj", self._basis, corrections[self._subjects])

    def scores(self, directions: np.ndarray) -> np.ndarray:
        """Each subject's part in the error of each direction, as subjects × directions."""
        return sums_by_subject(self._corrected @ directions * self.residuals[:, None], self._subjects)

    def _degrees_of_freedom(self, directions: np.ndarray) -> float:
        """Satterthwaite's for one direction, and those of Tipton and Pustejovsky (2015) for several."""
        count, weights = directions.shape[1], self._corrected @ directions
        pulls = sums_by_subject(_outer(self._basis, weights), self._subjects)
        shared = pulls.transpose(0, 2, 1) @ pulls
        kept = sums_by_subject(_outer(weights, weights), self._subjects) - shared
        # The residuals cannot show the error of an estimate that rests on a single subject.
        if np.linalg.eigvalsh(kept.sum(axis=0))[0] < 0.9:
            raise NotFittedError(TOO_FEW)
        crossed = np.tensordot(pulls, pulls, (0, 0))
        spread = (crossed * (crossed + crossed.transpose(0, 3, 2, 1))).sum()
        for sign, parts in ((1, kept), (-1, shared)):
            spread += sign * ((parts**2).sum() + (np.trace(parts, axis1=1, axis2=2) ** 2).sum())
        return count * (count + 1) * (np.trace(kept.sum(axis=0)) / count) ** 2 / spread

    def _permuted_statistics(self, directions: np.ndarray) -> np.ndarray:
        """Wald's statistic for shuffled residuals of the null model (Freedman and Lane 1983)."""
        weights, tested = self._corrected @ directions, self._basis @ directions
        residuals = (self.residuals + tested @ (directions.T @ self._coordinates)) / self._unit
        products, orders = _outer(weights, weights), _permutations(len(residuals))
        estimates, covariances, step = [], [], _VALUES_AT_ONCE // len(residuals) + 1
        for start in range(0, len(orders), step):
            shuffled = residuals.take(orders[start : start + step])
            estimates.append(shuffled @ tested)
            shuffled -= (shuffled @ self._basis) @ self._basis.T
            covariances.append(np.tensordot(np.square(shuffled, out=shuffled), products, 1))
        return np.sort(_quadratic_form(np.concatenate(estimates), np.concatenate(covariances)))

    def _test(self, contrasts: np.ndarray) -> _Test:
        directions = np.linalg.qr(self._from_basis.T @ contrasts.T)[0]
        count, scores = len(contrasts), self.scores(directions) / self._unit
        estimates = directions.T @ self._coordinates / self._unit
        statistic = _quadratic_form(estimates[None], (scores.T @ scores)[None])[0]
        freedom = self._degrees_of_freedom(directions)
        if freedom - count + 1 < 0.5:
            raise NotFittedError(TOO_FEW)
        shape = (count, freedom - count + 1, 0, freedom * count / (freedom - count + 1))
        p, critical = stats.f.sf(statistic, *shape), stats.f.isf(ALPHA, *shape)
        if not self._has_one_row_each or freedom > PERMUTED_UP_TO_DF:
            return _Test(p, critical)
        permuted = self._permuted_statistics(directions)
        as_large, total = np.count_nonzero(permuted >= statistic * (1 - _SINGULAR)), len(permuted) + 1
        if as_large >= _TAIL_COUNT:
            permuted_p = (as_large + 1) / total
        else:  # Too few permutations reach this far, so the tail is continued along the F distribution.
            permuted_p = _TAIL_COUNT / total * p / max(stats.f.sf(permuted[-_TAIL_COUNT], *shape), 1e-300)
        return _Test(max(p, permuted_p), max(critical, permuted[-round(ALPHA * total) + 1]))

    def standard_error(self, contrast: np.ndarray) -> float:
        return float(np.linalg.norm(self.scores(self._from_basis.T @ contrast[:, None])))

    def coefficient(self, contrast: np.ndarray) -> Coefficient:
        """Estimate and test a weighted sum of the terms."""
        estimate, test = float(contrast @ self.estimates), self._test(contrast[None])
        margin = np.sqrt(test.critical) * self.standard_error(contrast)
        return Coefficient(estimate, estimate - margin, estimate + margin, test.p)

    def joint_p(self, contrasts: np.ndarray) -> float:
        """Test that several weighted sums, one in each row, are all 0."""
        return self._test(contrasts).p

    def band(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fitted mean at these rows of a design, and the low and high edge of its 95% band."""
        margins = np.full(len(rows), np.nan)
        for index, row in enumerate(rows):
            direction = self._from_basis.T @ row[:, None]
            try:
                freedom = self._degrees_of_freedom(direction / np.linalg.norm(direction))
            except NotFittedError:
                continue
            margins[index] = stats.t.ppf(UPPER_QUANTILE, freedom) * self.standard_error(row)
        fitted = rows @ self.estimates
        return fitted, fitted - margins, fitted + margins

    def influence(self, contrast: np.ndarray) -> float:
        """The largest share that a single subject has in the variance of a weighted sum of the terms."""
        squares = self.scores(self._from_basis.T @ contrast[:, None]) ** 2
        return float(squares.max() / max(squares.sum(), 1e-300))
