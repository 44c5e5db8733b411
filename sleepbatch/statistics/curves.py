"""Smooth curves: natural splines, and percentiles along a covariate."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from sleepbatch.statistics.inference import NotFittedError

PERCENTILES = (2.5, 5, 10, 25, 50, 75, 90, 95, 97.5)
# A curve gains a degree of freedom at each of these numbers of subjects.
_SUBJECTS_TO_BEND = (70, 250, 800, 2_500)
_MOST_EXTREME_PERCENTILE = 0.5
_SKEW_FOR_LOGARITHM = 1
_TAILS = np.minimum(PERCENTILES, 100 - np.array(PERCENTILES)) / 100
_FEWEST_BEYOND = 2
"""With fewer subjects beyond it, a percentile is one person's value."""
_FEWEST_FOR_A_TERM = 3
"""With fewer beyond it for each of its terms, one person at an end bends the whole curve."""


def spline_knots(x: np.ndarray, freedom: int) -> np.ndarray:
    """Both ends and evenly spaced quantiles, as in R's `ns`. Tied values give fewer knots."""
    return np.unique(np.quantile(x, np.linspace(0, 1, freedom + 1)))


def natural_spline(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A basis of the natural cubic splines, without the constant.

    The first column is linear, and runs from 0 to 1 between the outer knots. Each other one is 1 at
    one inner knot, and 0 at all other knots.
    """
    bends = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")(x) if len(knots) > 2 else []
    return np.column_stack([(x - knots[0]) / (knots[-1] - knots[0]), *np.transpose(bends)])


def _quantile_regression(design: np.ndarray, y: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """The exact solution, from the dual linear program. statsmodels' QuantReg has no weights."""
    bounds = np.c_[(share - 1) * weights, share * weights]
    solved = optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds)
    if not solved.success:
        raise NotFittedError("the percentiles could not be computed")
    return -solved.eqlin.marginals


@dataclass(frozen=True)
class PercentileCurves:
    knots: np.ndarray
    coefficients: np.ndarray
    """Terms × PERCENTILES."""
    limits: tuple[float, float]
    """The lowest and the highest value that was seen. No curve leaves this range."""
    log_offset: float | None
    """If it is not None, the curves were fitted to the logarithm of each value plus this."""
    information: np.ndarray
    """Terms × terms: the cross product of the design, in which each subject has the weight 1."""

    def _design(self, x: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(x)), natural_spline(x, self.knots)]

    def subjects_near(self, x: np.ndarray) -> np.ndarray:
        """How many subjects of just this age would make a curve as certain as it is here."""
        design = self._design(x)
        return 1 / np.einsum("ij,jk,ik->i", design, np.linalg.pinv(self.information), design)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Points × PERCENTILES, with NaN where too few subjects lie beyond a percentile.

        Curves that cross are put in order (Chernozhukov et al. 2010).
        """
        values = self._design(x) @ self.coefficients
        if self.log_offset is not None:
            values = np.exp(values) - self.log_offset
        for_each_term = self.information[0, 0] / len(self.information)
        is_supported = self.subjects_near(x)[:, None] * _TAILS >= _FEWEST_BEYOND
        is_supported = (is_supported & (for_each_term * _TAILS >= _FEWEST_FOR_A_TERM)) | (_TAILS == 0.5)
        result = np.full(values.shape, np.nan)
        for row, columns in enumerate(is_supported):
            result[row, columns] = np.sort(values[row, columns])
        return np.clip(result, *self.limits).round(9)

    def percentile_of(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """NaN outside the range of the curves. Tied values, such as 0 minutes, get their middle rank."""
        percentiles = np.full(len(x), np.nan)
        known = np.flatnonzero((x >= self.knots[0]) & (x <= self.knots[-1]) & np.isfinite(y))
        for index, curves in zip(known, self.at(x[known]), strict=True):
            if np.isfinite(curves).sum() < 2:
                continue
            step = 1e-6 * np.ptp(self.limits)
            below = _share_below(y[index] - step, curves) if y[index] > self.limits[0] else 0
            up_to = _share_below(y[index] + step, curves) if y[index] < self.limits[1] else 1
            percentiles[index] = 50 * (below + up_to)
        # Among n people, the most extreme one has the middle of the last of n ranks.
        lowest = np.maximum(50 / self.subjects_near(x[known]), _MOST_EXTREME_PERCENTILE)
        percentiles[known] = np.clip(percentiles[known], lowest, 100 - lowest)
        return percentiles.round(1)


_Z_SCORES = stats.norm.ppf(np.array(PERCENTILES) / 100)


def _share_below(value: float, curves: np.ndarray) -> float:
    """Interpolate between the curves on the normal scale. Beyond them, go on as from the quartile."""
    curves, z_scores = curves[np.isfinite(curves)], _Z_SCORES[np.isfinite(curves)]
    if curves[0] <= value <= curves[-1]:
        return ndtr(np.interp(value, curves, z_scores))
    inner = max(len(curves) // 2 - 1, 1)
    outer, quartile = (0, inner) if value < curves[0] else (-1, -1 - inner)
    slope = (z_scores[outer] - z_scores[quartile]) / (curves[outer] - curves[quartile] or np.nan)
    if np.isnan(slope):
        return float(value > curves[-1])
    return ndtr(z_scores[outer] + slope * (value - curves[outer]))


def percentile_curves(x: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> PercentileCurves:
    """Fit each percentile of single nights by quantile regression. Every subject has the same weight."""
    counts = np.bincount(subjects)
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        raise NotFittedError("the values do not vary")
    knots = spline_knots(x, 1 + int(np.searchsorted(_SUBJECTS_TO_BEND, len(counts), side="right")))
    # Percentiles are the same on any scale, but those of a skewed measure bend less on a logarithmic one.
    log_offset = y.mean() / 10 if y.min() >= 0 and stats.skew(y) > _SKEW_FOR_LOGARITHM else None
    limits, y = (y.min(), y.max()), y if log_offset is None else np.log(y + log_offset)
    design, scale = np.c_[np.ones(len(x)), natural_spline(x, knots)], y.std()
    # A fitted curve lies nearer the middle than the true one, by about half a subject for each term.
    inward = design.shape[1] / len(counts)
    shares = np.clip((np.array(PERCENTILES) / 100 - inward / 2) / (1 - inward), 1e-3, 1 - 1e-3)
    coefficients = [_quantile_regression(design, y / scale, 1 / counts[subjects], share) for share in shares]
    return PercentileCurves(
        knots,
        scale * np.transpose(coefficients),
        limits,
        log_offset,
        design.T @ (design / counts[subjects, None]),
    )
