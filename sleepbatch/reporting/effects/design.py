"""Turn a formula and some nights into the outcome and the design of a regression."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from sleepbatch.errors import abbreviate, counted
from sleepbatch.job.formula import FACTOR, SPLINE, Formula, Term, Variable
from sleepbatch.reporting.effects.groups import is_continuous, level_names, ordered_levels
from sleepbatch.reporting.nights.choice import matching
from sleepbatch.reporting.nights.columns import NamedColumns
from sleepbatch.statistics.curves import natural_spline, spline_knots
from sleepbatch.statistics.inference import NotFittedError

_TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MOST_LEVELS = 100


def _numbers(variable: Variable, column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        raise NotFittedError(f"{variable} needs numbers, but {variable.column} holds text")
    return numbers


def _level_named(variable: Variable, column: pd.Series) -> np.ndarray:
    matches = matching(column, variable.argument).to_numpy(bool)
    if not matches.any():
        raise NotFittedError(
            f'no night has the value "{variable.argument}" of {variable.column}. '
            f"The values are: {abbreviate(ordered_levels(column), 12)}"
        )
    return matches


def compared(variable: Variable, column: pd.Series) -> np.ndarray:
    if variable.function not in _ORDERINGS:
        return _level_named(variable, column) == (variable.function == "==")
    limit = pd.to_numeric(variable.argument, errors="coerce")
    if np.isnan(limit):
        raise NotFittedError(f"{variable} needs a number on its right")
    return _ORDERINGS[variable.function](_numbers(variable, column), limit)


def _transformed(variable: Variable, numbers: np.ndarray) -> np.ndarray:
    if variable.function == "/":
        return numbers / float(variable.argument)
    if variable.function not in _TRANSFORMS:
        return numbers
    with np.errstate(all="ignore"):
        values = _TRANSFORMS[variable.function](numbers + float(variable.argument or 0))
    # Leaving these nights out would select on the value, and bias the result.
    if count := np.count_nonzero(~np.isfinite(values)):
        shift = 1 - np.floor(numbers.min())
        raise NotFittedError(
            f"{variable} is undefined in {counted(int(count), 'night')}, as the lowest value is "
            f"{numbers.min():g}. Write {variable.function}({variable.column} + {shift:g})"
        )
    return values


@dataclass(frozen=True)
class Coded:
    """A variable of a formula, as it was found in some nights."""

    variable: Variable
    values: np.ndarray
    """For each night, the number before any transform, or the index of its level."""
    levels: Sequence[str]
    """Empty for a quantity. The first is the reference."""

    @property
    def knots(self) -> np.ndarray:
        return spline_knots(self.values, int(self.variable.argument))

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Its columns of the design for these values, by their names."""
        variable = self.variable
        if variable.is_comparison:
            return {str(variable): values * 1.0}
        if self.levels:
            return {
                f"{variable}[{level}]": (values == index) * 1.0
                for index, level in enumerate(self.levels)
                if index
            }
        if variable.function == SPLINE:
            basis = natural_spline(values, self.knots)
            return {f"{variable}[{index}]": column for index, column in enumerate(basis.T, 1)}
        return {str(variable): _transformed(variable, values)}


def _coded(variable: Variable, table: pd.DataFrame, named: NamedColumns) -> Coded:
    column = table[named.in_formulas[variable.column]]
    if variable.is_comparison:
        result = Coded(variable, compared(variable, column).astype(int), ["no", "yes"])
    elif variable.function == FACTOR or not (variable.function or is_continuous(column)):
        names, levels = level_names(column), ordered_levels(column, named.references.get(column.name))
        if len(levels) > _MOST_LEVELS:
            raise NotFittedError(f"{variable} has {len(levels):,} levels, which is too many for a factor")
        if variable.argument:
            reference = names[_level_named(variable, column)].iloc[0]
            levels.sort(key=lambda level: level != reference)
        result = Coded(variable, pd.Index(levels).get_indexer(names), levels)
    else:
        result = Coded(variable, _numbers(variable, column), [])
    if np.ptp(result.values) == 0:
        raise NotFittedError(f"{variable} is the same in all nights")
    return result


class Design:
    """The nights must have a value in every column that the formula names."""

    def __init__(
        self, formula: Formula, nights: pd.DataFrame, named: NamedColumns, outcome: Coded | None = None
    ) -> None:
        """`outcome` is given if it has been read already."""
        self.formula = formula
        self.outcome = outcome or _coded(formula.outcome, nights, named)
        if len(self.outcome.levels) > 2:
            example = f'{formula.outcome} == "{self.outcome.levels[-1]}"'
            raise NotFittedError(
                f"the outcome is a factor with more than two levels. Choose one, as in {example}"
            )
        self.predictors = {variable: _coded(variable, nights, named) for variable in formula.predictors}
        self.subjects = pd.factorize(nights["subject"], sort=True)[0]
        (self.y,) = self.outcome.columns(self.outcome.values).values()
        columns = self._columns({})
        self.names = ["intercept", *(name for of_term in columns.values() for name in of_term)]
        self.indices: dict[Term, list[int]] = {
            term: [self.names.index(name, 1) for name in of_term] for term, of_term in columns.items()
        }
        self.matrix = self.with_values({})

    def _columns(self, fixed: Mapping[Variable, float]) -> dict[Term, dict[str, np.ndarray]]:
        single = {
            variable: predictor.columns(
                np.full(len(self.y), fixed[variable]) if variable in fixed else predictor.values
            )
            for variable, predictor in self.predictors.items()
        }
        return {
            term: {
                ":".join(name for name, _ in parts): np.prod([column for _, column in parts], axis=0)
                for parts in product(*(single[variable].items() for variable in term))
            }
            for term in self.formula.terms
        }

    def with_values(self, fixed: Mapping[Variable, float]) -> np.ndarray:
        """The design as it would be if every night had these values."""
        columns = [column for of_term in self._columns(fixed).values() for column in of_term.values()]
        return np.column_stack([np.ones(len(self.y)), *columns])

    def stands_alone(self, variable: Variable) -> bool:
        """True if no interaction has this variable."""
        return sum(variable in term for term in self.formula.terms) == 1
