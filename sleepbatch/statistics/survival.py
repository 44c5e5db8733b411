"""Time to an event: Cox regression, its test of proportional hazards, and Kaplan–Meier curves.

Each row is one subject. `events` is 1 where the follow-up ended with the event, and 0 where it was censored.
statsmodels takes a while to import, and most reports do not need it, so it is imported late.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.errors import counted
from sleepbatch.statistics.cohort import UPPER_QUANTILE
from sleepbatch.statistics.inference import Coefficient, NotFittedError
from sleepbatch.statistics.regression import standardised_design

FEWEST_EVENTS = 5
_MOST_STEPS, _MOST_HALVINGS = 50, 30
_SMALLEST_GAIN, _SETTLED_STEP, _SINGULAR = 1e-9, 1e-3, 1e-9
_Z = float(stats.norm.ppf(UPPER_QUANTILE))


class InfiniteHazardError(NotFittedError):
    """The likelihood rises without end along these columns of the design."""

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__("a hazard ratio is 0 or infinite")
        self.columns = columns


class ChiSquare(NamedTuple):
    chi2: float
    df: int
    p: float


def _chi_square(values: np.ndarray, covariance: np.ndarray) -> ChiSquare:
    statistic = float(values @ np.linalg.solve(covariance, values))
    return ChiSquare(statistic, len(values), float(stats.chi2.sf(statistic, len(values))))


def _maximum_of(model: Any) -> np.ndarray:
    """Newton's method. PHReg's own never shortens a step, and so can diverge on a skewed measure."""
    estimates = np.zeros(model.exog.shape[1])
    likelihood, information = model.loglike(estimates), -model.hessian(estimates)
    if np.linalg.eigvalsh(information)[0] < _SINGULAR:
        raise NotFittedError("some term does not vary among the subjects who were followed until an event")
    step = np.linalg.solve(information, model.score(estimates))
    for _ in range(_MOST_STEPS):
        for halvings in range(_MOST_HALVINGS):
            tried = estimates + step / 2**halvings
            if np.isfinite(gain := model.loglike(tried) - likelihood) and gain > -_SMALLEST_GAIN:
                break
        else:
            break
        information = -model.hessian(tried)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < _SINGULAR**1.25:
            break
        estimates, likelihood = tried, likelihood + gain
        step = np.linalg.solve(information, model.score(estimates))
        if gain < _SMALLEST_GAIN:
            break
    # At a maximum the next step vanishes. Towards an infinite estimate it stays long, and gains nothing.
    if (unsettled := np.abs(step) > _SETTLED_STEP).any():
        raise InfiniteHazardError((np.flatnonzero(unsettled) + 1).tolist())
    return estimates + step


class CoxFit:
    """Cox regression with Efron's rule for ties, and Wald's tests. Its estimates are logarithms of hazards.

    The design's first column is the intercept, as in every other fit. Its estimate is 0.
    """

    def __init__(self, design: np.ndarray, times: np.ndarray, events: np.ndarray) -> None:
        from statsmodels.duration.hazard_regression import PHReg

        terms, count = design.shape[1] - 1, int(events.sum())
        if count < (needed := max(FEWEST_EVENTS, 2 * terms)):
            raise NotFittedError(
                f"it has {counted(count, 'event')}, and needs at least {needed} for "
                f"{counted(terms, 'term')}. Add subjects, or use fewer terms"
            )
        self._terms, self._times, self._events = standardised_design(design)[:, 1:], times, events
        # Only the order of the times counts. As ranks, none is 0, which is PHReg's time of entry.
        model = PHReg(stats.rankdata(times, "dense"), self._terms, events, ties="efron")
        with np.errstate(all="ignore"):
            self._standardised = _maximum_of(model)
        scales = design[:, 1:].std(axis=0)
        self.estimates = np.r_[0, self._standardised / scales]
        self._covariance = np.zeros((terms + 1, terms + 1))
        self._covariance[1:, 1:] = np.linalg.inv(-model.hessian(self._standardised)) / np.outer(
            scales, scales
        )

    def coefficient(self, contrast: np.ndarray) -> Coefficient:
        estimate, low, high = (float(values[0]) for values in self.band(contrast[None]))
        return Coefficient(estimate, low, high, self.joint_p(contrast[None]))

    def joint_p(self, contrasts: np.ndarray) -> float:
        return _chi_square(contrasts @ self.estimates, contrasts @ self._covariance @ contrasts.T).p

    def band(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row is the difference between two rows of a design."""
        fitted, margins = rows @ self.estimates, _Z * np.sqrt((rows @ self._covariance * rows).sum(axis=1))
        return fitted, fitted - margins, fitted + margins

    def _at_event_times(self) -> tuple[np.ndarray, np.ndarray]:
        """For each time with events, the sum of their Schoenfeld residuals, and its variance.

        statsmodels' residuals follow Breslow's rule for ties, even after a fit by Efron's.
        """
        risks = np.exp(self._terms @ self._standardised)
        columns = np.c_[np.ones(len(risks)), self._terms]
        weighted, at_risk = columns * risks[:, None], np.zeros((columns.shape[1],) * 2)
        residuals, variances, later = [], [], np.inf
        for time in np.unique(self._times[self._events == 1])[::-1]:
            joining = (self._times >= time) & (self._times < later)
            tied, later = (self._times == time) & (self._events == 1), time
            at_risk = at_risk + weighted[joining].T @ columns[joining]
            shares, of_tied = np.arange(tied.sum()) / tied.sum(), weighted[tied].T @ columns[tied]
            totals = at_risk[0, 0] - shares * of_tied[0, 0]
            means = (at_risk[0, 1:] - np.outer(shares, of_tied[0, 1:])) / totals[:, None]
            squares = at_risk[1:, 1:] * (1 / totals).sum() - of_tied[1:, 1:] * (shares / totals).sum()
            residuals.append(self._terms[tied].sum(axis=0) - means.sum(axis=0))
            variances.append(squares - means.T @ means)
        return np.array(residuals[::-1]), np.array(variances[::-1])

    def proportional_hazards(self, tested: Sequence[Sequence[int]]) -> list[ChiSquare | None]:
        """For each set of columns, test whether their effects change along the Kaplan–Meier scale of time.

        This is the score test of Grambsch and Therneau (1994). None means that the events cannot show it.
        """
        residuals, variances = self._at_event_times()
        curve = kaplan_meier(self._times, self._events)
        scale = 1 - curve["survival"].shift(fill_value=1)[curve["events"] > 0].to_numpy()
        scale -= scale.mean()
        plain, crossed, squared = (np.tensordot(scale**power, variances, 1) for power in range(3))
        scores, covariance = scale @ residuals, squared - crossed @ np.linalg.solve(plain, crossed)
        results: list[ChiSquare | None] = []
        for columns in tested:
            own = np.array(columns) - 1
            block = covariance[np.ix_(own, own)]
            results.append(
                _chi_square(scores[own], block) if np.linalg.eigvalsh(block)[0] > _SINGULAR else None
            )
        return results


def kaplan_meier(times: np.ndarray, events: np.ndarray) -> pd.DataFrame:
    """One row for time 0, and for each time at which a follow-up ends.

    The 95% interval is Greenwood's, on the log-log scale. There is none while the curve is at 1 or 0.
    """
    from statsmodels.duration.survfunc import SurvfuncRight

    steps = np.unique(np.r_[0, times])
    ended, with_event = (
        np.bincount(np.searchsorted(steps, own), minlength=len(steps)) for own in (times, times[events == 1])
    )
    survival, errors = np.ones(len(steps)), np.zeros(len(steps))
    with np.errstate(all="ignore"):
        if events.any():
            fit = SurvfuncRight(times, events)
            last = np.searchsorted(fit.surv_times, steps, "right")
            survival, errors = np.r_[1, fit.surv_prob][last], np.r_[0, fit.surv_prob_se][last]
        spread = np.exp(_Z * errors / (survival * -np.log(survival)))
        low, high = (np.where(survival % 1 > 0, survival**power, np.nan) for power in (spread, 1 / spread))
    counts = {"at_risk": ended[::-1].cumsum()[::-1], "events": with_event, "censored": ended - with_event}
    return pd.DataFrame({"time": steps, **counts, "survival": survival, "low": low, "high": high})
