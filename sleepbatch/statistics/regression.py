"""Regression with several covariates: on subject means, with a random intercept, logistic, and of angles.

`inference.py` says what a design and `subjects` are.
"""

import warnings

import numpy as np
from scipy import optimize, stats

from sleepbatch.statistics.cohort import FEWEST_SUBJECTS, UPPER_QUANTILE
from sleepbatch.statistics.inference import (
    TOO_FEW,
    Coefficient,
    NotFittedError,
    RobustFit,
    means_by_subject,
)

SEPARATION_P = 0.01
"""The effects within and between subjects are given apart if they differ with a smaller p.

At 0.05, chance differences would raise the share of false findings to nearly 8%.
"""
_FEWEST_TO_SEPARATE = 5
_NOT_CONVERGED = "the model did not converge"
_COLLINEAR = "the covariates are collinear"
_SINGULAR = 1e-9
_MAX_CIRCULAR_STEPS = 500
# Rayleigh's n·R² exceeds this in about 2% of samples without any preferred direction.
_MIN_RAYLEIGH = 4
_SHORTEST_MEAN_VECTOR = 0.1


def standardised_design(design: np.ndarray) -> np.ndarray:
    """Return the design with terms of mean 0 and SD 1. Refuse collinear terms."""
    terms = design[:, 1:]
    if (np.ptp(terms, axis=0) <= _SINGULAR * np.abs(terms).max(axis=0)).any():
        raise NotFittedError(_COLLINEAR)
    standardised = np.c_[design[:, 0], (terms - terms.mean(axis=0)) / terms.std(axis=0)]
    # A term that repeats another up to its rounding, such as age in years and in months, is collinear too.
    if np.linalg.eigvalsh(standardised.T @ standardised / len(design))[0] < 1e-4:
        raise NotFittedError(_COLLINEAR)
    return standardised


def _check(design: np.ndarray) -> None:
    rows, terms = design.shape
    if rows < (FEWEST_SUBJECTS if terms == 2 else terms + 2):
        raise NotFittedError(TOO_FEW)
    standardised_design(design)


def least_squares(design: np.ndarray, y: np.ndarray) -> RobustFit:
    """Fit one row for each subject."""
    _check(design)
    return RobustFit(design, y, np.arange(len(y)))


def _variance_ratio(columns: np.ndarray, subjects: np.ndarray) -> float:
    """Estimate the variance between subjects over that within them, by REML. The last column is y.

    statsmodels' MixedLM gives the same ratio, but needs seconds where a report has hundreds of models.
    """
    counts, means = np.bincount(subjects), means_by_subject(columns, subjects)
    deviations = columns - means[subjects]
    within = deviations.T @ deviations
    degrees_of_freedom = len(columns) - (columns.shape[1] - 1)

    def deviance(log_ratio: float) -> float:
        inflation = 1 + counts * np.expm1(log_ratio)
        products = within + (means.T * (counts / inflation)) @ means
        xx, xy = products[:-1, :-1], products[:-1, -1]
        squares = max(products[-1, -1] - xy @ np.linalg.solve(xx, xy), 1e-12)
        return degrees_of_freedom * np.log(squares) + np.linalg.slogdet(xx)[1] + np.log(inflation).sum()

    # A few repeated nights can agree by chance. Without this limit, they would outweigh all other subjects.
    highest = ((len(columns) - len(counts)) / 3) ** 2
    best = optimize.minimize_scalar(deviance, bounds=(0, np.log1p(highest)), method="bounded")
    if not best.success:
        raise NotFittedError(_NOT_CONVERGED)
    return float(np.expm1(best.x))


def mixed_model(design: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> RobustFit:
    """Fit all nights, with a random intercept for each subject. The effects may differ between subjects."""
    counts = np.bincount(subjects)
    if len(counts) < FEWEST_SUBJECTS or len(y) - design.shape[1] < FEWEST_SUBJECTS:
        raise NotFittedError(TOO_FEW)
    ratio = _variance_ratio(np.c_[standardised_design(design), (y - y.mean()) / y.std()], subjects)
    # Taking this share of each subject's mean away leaves independent errors of equal variance.
    share, columns = 1 - (1 + counts * ratio) ** -0.5, np.c_[design, y]
    columns = columns - (share[:, None] * means_by_subject(columns, subjects))[subjects]
    return RobustFit(columns[:, :-1], columns[:, -1], subjects)


def with_subject_means(design: np.ndarray, subjects: np.ndarray, terms: list[int]) -> np.ndarray:
    """Append each subject's mean of these terms (Mundlak 1978).

    The terms then stand for their effects within subjects. The new ones say how much larger the effects
    between subjects are.
    """
    return np.c_[design, means_by_subject(design[:, terms], subjects)[subjects]]


def differs_within_subjects(design: np.ndarray, y: np.ndarray, subjects: np.ndarray, term: int) -> bool:
    """Say whether there is evidence that a term has another effect within subjects than between them."""
    extended = with_subject_means(design, subjects, [term])
    changes = ~np.isclose(extended[:, -1], design[:, term], rtol=_SINGULAR, atol=0)
    if len(np.unique(subjects[changes])) < _FEWEST_TO_SEPARATE:
        return False
    try:
        return mixed_model(extended, y, subjects).joint_p(np.eye(extended.shape[1])[-1:]) < SEPARATION_P
    except NotFittedError:
        return False


class LogisticFit(RobustFit):
    """Logistic regression by maximum likelihood. Its estimates are logarithms of odds.

    With repeated nights, the errors are clustered by subject. Without them, they are the usual ones.
    """

    def __init__(self, design: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> None:
        # This takes a while to import, and most reports do not need it.
        from statsmodels.genmod.families import Binomial
        from statsmodels.genmod.generalized_linear_model import GLM

        _check(design)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about separation, which is refused below.
            fit = GLM(y, standardised_design(design), Binomial()).fit(tol=1e-12, maxiter=200)
        # Under separation, the estimates grow until the fit stops, and their errors grow faster.
        if not fit.converged or fit.bse.max() > 100:
            raise NotFittedError(
                "some covariates predict the outcome without error, so the odds are infinite"
            )
        weights = np.sqrt(np.maximum(fit.mu * (1 - fit.mu), 1e-300))
        working = weights * (fit.model.exog @ fit.params) + (y - fit.mu) / weights
        super().__init__(design * weights[:, None], working, subjects)

    def standard_error(self, contrast: np.ndarray) -> float:
        if not self._has_one_row_each:
            return super().standard_error(contrast)
        return float(np.linalg.norm(contrast @ self._from_basis))

    def coefficient(self, contrast: np.ndarray) -> Coefficient:
        if not self._has_one_row_each:
            return super().coefficient(contrast)
        estimate = float(contrast @ self.estimates)
        margin = stats.norm.ppf(UPPER_QUANTILE) * self.standard_error(contrast)
        return Coefficient(estimate, estimate - margin, estimate + margin, self.joint_p(contrast[None]))

    def joint_p(self, contrasts: np.ndarray) -> float:
        if not self._has_one_row_each:
            return super().joint_p(contrasts)
        estimates, roots = contrasts @ self.estimates, contrasts @ self._from_basis
        return float(stats.chi2.sf(estimates @ np.linalg.solve(roots @ roots.T, estimates), len(contrasts)))


def linearised_angles(design: np.ndarray, degrees: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Fit a von Mises regression of the mean direction, and return its working values, in degrees.

    A linear model of those values gives the circular estimate, and its large-sample error.
    """
    counts = np.bincount(subjects)
    if len(counts) <= design.shape[1]:
        raise NotFittedError(TOO_FEW)
    standardised = standardised_design(design)
    weights, radians = 1 / counts[subjects], np.radians(degrees)
    weighted = standardised.T * weights
    projection = np.linalg.solve(weighted @ standardised, weighted)
    fitted = np.full(len(radians), np.angle(weights @ np.exp(1j * radians)))
    for _ in range(_MAX_CIRCULAR_STEPS):
        step = standardised @ (projection @ np.sin(radians - fitted))
        fitted += step
        if np.abs(step).max() < 1e-7:
            break
    else:
        raise NotFittedError(_NOT_CONVERGED)
    cosines = np.cos(radians - fitted)
    if (len(counts) - design.shape[1] + 1) * np.average(cosines, weights=weights) ** 2 < _MIN_RAYLEIGH:
        raise NotFittedError("the angles have no clear mean direction")
    # A group whose angles are spread widely has a short mean vector, and so a less certain direction.
    lengths = np.maximum(standardised @ (projection @ cosines), _SHORTEST_MEAN_VECTOR)
    errors = np.sin(radians - fitted) / lengths
    return np.degrees(fitted + errors - standardised @ (projection @ errors))
