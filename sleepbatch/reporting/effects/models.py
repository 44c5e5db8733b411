"""Choose and fit the model for one effect, by how the covariate varies within and between subjects."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from sleepbatch.statistics import cohort
from sleepbatch.statistics.circular import wrapped
from sleepbatch.statistics.inference import (
    TOO_FEW,
    Coefficient,
    NotFittedError,
    means_by_subject,
    varies_within_subjects,
)
from sleepbatch.statistics.regression import (
    differs_within_subjects,
    least_squares,
    linearised_angles,
    mixed_model,
    with_subject_means,
)

_NO_SPREAD = "the result is the same in every subject, so it has no interval"
_NO_NUMBER = Coefficient(np.nan, np.nan, np.nan, np.nan)


class EffectMethod(StrEnum):
    SLOPE = "least squares on subject means"
    WELCH = "Welch's t-test"
    PAIRED = "paired t-test"
    ADJUSTED = "multiple regression on subject means"
    MIXED = "linear mixed model"


class EffectPart(StrEnum):
    """The two effects of a covariate whose effect within subjects differs from that between them."""

    WITHIN = "within subject"
    BETWEEN = "between subjects"


@dataclass(frozen=True)
class ModelNights:
    """The nights that have a value of the measure, of the covariate, and of everything to adjust for."""

    subjects: np.ndarray
    """Numbers from 0, with none left out."""
    x: np.ndarray
    """The covariate: floats, or the integer code of each level. The reference level is 0."""
    y: np.ndarray
    adjusters: Mapping[str, np.ndarray]
    """Floats or integer codes too. None of them is constant."""

    def varies_within_subjects(self, values: np.ndarray) -> bool:
        return varies_within_subjects(values, self.subjects)

    @cached_property
    def design(self) -> np.ndarray:
        """The intercept, then the terms of the covariate, then those of the adjusters."""
        terms = [
            column if column.dtype.kind == "f" else column[:, None] == np.unique(column)[1:]
            for column in (self.x, *self.adjusters.values())
        ]
        return np.column_stack([np.ones(len(self.y)), *terms])

    def means_at(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the subjects who were measured at a level, and the mean of each."""
        subjects, numbers = np.unique(self.subjects[self.x == level], return_inverse=True)
        return subjects, means_by_subject(self.y[self.x == level], numbers)


@dataclass(frozen=True)
class EffectFit:
    method: EffectMethod
    effect: cohort.Effect
    """Its numbers are NaN if the model could not be fitted. Its `n` is always there."""
    nights: int
    standardising: float
    """The factor that turns the estimate into standard deviations of the measure."""
    note: str | None = None
    """Why the model could not be fitted."""
    part: EffectPart | None = None

    @property
    def standardised(self) -> list[float]:
        """The estimate, and the low and high end of its interval."""
        return [
            value * self.standardising for value in (self.effect.estimate, self.effect.low, self.effect.high)
        ]


def _method(nights: ModelNights, level: int | None) -> EffectMethod:
    is_within = nights.varies_within_subjects(nights.x)
    if level is not None:
        first, second = (nights.means_at(number)[0] for number in (0, level))
        adjusters_change = any(map(nights.varies_within_subjects, nights.adjusters.values()))
        if len(first) and np.array_equal(first, second) and not adjusters_change:
            return EffectMethod.PAIRED
        if not nights.adjusters and not np.isin(first, second).any():
            return EffectMethod.WELCH
    if is_within:
        return EffectMethod.MIXED
    return EffectMethod.ADJUSTED if nights.adjusters else EffectMethod.SLOPE


def _check(nights: ModelNights, level: int | None) -> None:
    groups = [nights.subjects] if level is None else [nights.means_at(number)[0] for number in (0, level)]
    if min(len(np.unique(group)) for group in groups) < cohort.FEWEST_SUBJECTS:
        raise NotFittedError(TOO_FEW)
    if np.ptp(nights.x) == 0:
        raise NotFittedError("the covariate does not vary")
    if np.ptp(nights.y) == 0:
        raise NotFittedError("the measure does not vary")


def _on_subject_means(nights: ModelNights, term: int) -> Coefficient:
    design, y = (means_by_subject(values, nights.subjects) for values in (nights.design, nights.y))
    return least_squares(design, y).coefficient(np.eye(design.shape[1])[term])


def _classic_effect(nights: ModelNights, level: int | None, method: EffectMethod) -> cohort.Effect:
    """An effect without adjusters, with the effect size that readers know for it."""
    if level is None:
        x, y = (means_by_subject(values, nights.subjects) for values in (nights.x, nights.y))
        if np.ptp(y):
            return _effect(_on_subject_means(nights, 1), np.corrcoef(x, y)[0, 1], "r", len(x))
        raise NotFittedError(_NO_SPREAD)
    first, second = nights.means_at(0)[1], nights.means_at(level)[1]
    if method is EffectMethod.PAIRED:
        if effect := cohort.paired(first, second):
            return effect
    elif np.ptp(first) + np.ptp(second):
        y = np.r_[first, second]
        in_order_of_subjects = np.argsort(np.r_[nights.means_at(0)[0], nights.means_at(level)[0]])
        design = np.c_[np.ones(len(y)), np.arange(len(y)) >= len(first)]
        fit = least_squares(design[in_order_of_subjects], y[in_order_of_subjects])
        difference = fit.coefficient(np.array([0, 1]))
        return _effect(difference, cohort.hedges_g(first, second), "g", len(y))
    raise NotFittedError(_NO_SPREAD)


def _coefficients(
    nights: ModelNights, level: int | None, method: EffectMethod
) -> dict[EffectPart | None, Coefficient]:

    term = 1 if level is None else int(np.searchsorted(np.unique(nights.x), level))
    if method is EffectMethod.ADJUSTED:
        return {None: _on_subject_means(nights, term)}
    design, y, subjects = nights.design, nights.y, nights.subjects
    if not differs_within_subjects(design, y, subjects, term):
        return {None: mixed_model(design, y, subjects).coefficient(np.eye(design.shape[1])[term])}
    design = with_subject_means(design, subjects, [term])
    fit, terms = mixed_model(design, y, subjects), np.eye(design.shape[1])
    return {
        EffectPart.WITHIN: fit.coefficient(terms[term]),
        EffectPart.BETWEEN: fit.coefficient(terms[term] + terms[-1]),
    }


def _effect(coefficient: Coefficient, size: float, size_name: str, subjects: int) -> cohort.Effect:
    estimate, low, high, p = astuple(coefficient)
    return cohort.Effect(estimate, low, high, p, size, size_name, subjects)


def _within_half_a_turn(effect: cohort.Effect) -> cohort.Effect:
    turns = float(wrapped(np.array(effect.estimate))) - effect.estimate
    return replace(effect, estimate=effect.estimate + turns, low=effect.low + turns, high=effect.high + turns)


def fit_effect(
    nights: ModelNights, level: int | None, *, is_circular: bool = False, refusal: str | None = None
) -> list[EffectFit]:
    """Estimate a level's difference from the reference, or the slope if `level` is None.

    The result has one fit, or one for each `EffectPart`. With `refusal`, it has only that reason.
    """
    method = _method(nights, level)
    uses_two_levels = method in (EffectMethod.WELCH, EffectMethod.PAIRED)
    used = nights.subjects[(nights.x == 0) | (nights.x == level)] if uses_two_levels else nights.subjects
    subjects = len(np.unique(used))
    try:
        if refusal:
            raise NotFittedError(refusal)
        _check(nights, level)
        if is_circular:
            nights = replace(nights, y=linearised_angles(nights.design, nights.y, nights.subjects))
        standardising = (nights.x.std(ddof=1) if level is None else 1) / nights.y.std(ddof=1)
        if method in (EffectMethod.ADJUSTED, EffectMethod.MIXED):
            effects = {
                part: _effect(coefficient, coefficient.estimate * standardising, "beta", subjects)
                for part, coefficient in _coefficients(nights, level, method).items()
            }
        else:
            effects = {None: _classic_effect(nights, level, method)}
    except NotFittedError as error:
        return [EffectFit(method, _effect(_NO_NUMBER, np.nan, "", subjects), len(used), np.nan, str(error))]
    if is_circular and level is not None:
        effects = {part: _within_half_a_turn(effect) for part, effect in effects.items()}
    return [
        EffectFit(method, effect, len(used), standardising, part=part) for part, effect in effects.items()
    ]
