"""Warn of a model that has too few cases, or fits badly."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from sleepbatch.errors import counted
from sleepbatch.job.formula import SPLINE
from sleepbatch.reporting.effects.formula_model import FormulaModel
from sleepbatch.statistics.curves import natural_spline, spline_knots
from sleepbatch.statistics.inference import NotFittedError, RobustFit

_CASES_PER_TERM = 10
_MAX_SKEW = 2
_MAX_INFLUENCE, _FEWEST_TO_JUDGE = 0.5, 20
_MISFIT_P = 0.01


def too_few_cases(model: FormulaModel) -> Iterator[str]:
    design = model.design
    terms, cases = model.matrix.shape[1] - 1, design.subjects.max() + 1
    without, with_outcome = (len(np.unique(design.subjects[design.y == value])) for value in (0, 1))
    which = ""
    if design.formula.time:
        cases, which = with_outcome, " with the event"
    elif model.is_logistic:
        cases, which = min(without, with_outcome), " with the rarer outcome"
    if cases < _CASES_PER_TERM * terms:
        yield (
            f"It has too few cases: {counted(int(cases), 'subject')}{which} for {counted(terms, 'term')}, "
            f"where {_CASES_PER_TERM} for each term are advised. Use fewer terms."
        )


def curved_effects(model: FormulaModel) -> Iterator[str]:
    for variable, predictor in model.design.predictors.items():
        if predictor.levels or variable.function == SPLINE or len(np.unique(predictor.values)) < 3:
            continue
        (values,) = predictor.columns(predictor.values).values()
        distinct = np.unique(values)
        spline = natural_spline(values, spline_knots(distinct, min(len(distinct) - 1, 3)))
        matrix = np.c_[model.matrix, spline[:, 1:]]
        try:
            p = model.fitted_to(matrix).joint_p(np.eye(matrix.shape[1])[model.matrix.shape[1] :])
        except NotFittedError:
            continue
        if p < _MISFIT_P:
            yield (
                f"It fits badly: the effect of {variable} is not a straight line. Try "
                f"spline({variable.column})."
            )


def uneven_residuals(model: FormulaModel) -> Iterator[str]:
    if not isinstance(model.fit, RobustFit):
        return
    design, residuals = model.design, model.fit.residuals
    if design.subjects.max() + 1 < _FEWEST_TO_JUDGE or residuals.std() < 1e-9 * design.y.std():
        return
    if not model.is_logistic and abs(skew := stats.skew(residuals)) > _MAX_SKEW:
        remedy = "Try the logarithm of the outcome." if skew > 0 else "Look for nights with extreme values."
        yield f"It fits badly: its residuals are very skewed (skewness {skew:.1f}). {remedy}"
    for variable, predictor in design.predictors.items():
        index = design.indices[variable,][0]
        if not predictor.levels and model.fit.influence(model.unit_rows[index]) > _MAX_INFLUENCE:
            yield f"One subject decides most of the error of {variable}. Look for an extreme or wrong value."
