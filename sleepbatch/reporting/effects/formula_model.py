"""Fit one formula to some nights, and give its terms, joint tests and fitted effects."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
from scipy import special

from sleepbatch.errors import counted
from sleepbatch.job.formula import SPLINE, TRANSFORMS, Term, Variable
from sleepbatch.reporting.effects.comparisons import FittedLine
from sleepbatch.reporting.effects.design import Coded, Design
from sleepbatch.reporting.effects.model_results import INTERCEPT, ODDS_RATIO, FittedEffect, ModelMethod
from sleepbatch.reporting.effects.model_words import column_heading, variable_in_words
from sleepbatch.reporting.effects.models import EffectPart
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.inference import (
    NotFittedError,
    RobustFit,
    means_by_subject,
    varies_within_subjects,
)
from sleepbatch.statistics.regression import (
    LogisticFit,
    differs_within_subjects,
    least_squares,
    mixed_model,
    with_subject_means,
)
from sleepbatch.statistics.survival import CoxFit
from sleepbatch.text import listed

_CURVE_POINTS = 25


def heading_of(variable: Variable, nights: CohortNights) -> str:
    return variable_in_words(variable, nights) if variable.is_comparison else column_heading(variable, nights)


class FormulaModel:
    """A linear or a logistic model, as the outcome demands."""

    def __init__(self, design: Design) -> None:
        self.design, subjects = design, design.subjects
        self.is_logistic = bool(design.outcome.levels) and not design.formula.time
        # Repeated nights add nothing to an outcome that is a trait of the person.
        self.uses_nights = varies_within_subjects(design.y, subjects) and (
            self.is_logistic or varies_within_subjects(design.matrix, subjects)
        )
        self.separated = self._separated() if self.method is ModelMethod.MIXED else []
        self.matrix = with_subject_means(design.matrix, subjects, self.separated)
        self.fit = self.fitted_to(self.matrix)
        self.unit_rows = np.eye(self.matrix.shape[1])

    @property
    def method(self) -> ModelMethod:
        if self.is_logistic:
            return ModelMethod.CLUSTERED_LOGISTIC if self.uses_nights else ModelMethod.LOGISTIC
        return ModelMethod.MIXED if self.uses_nights else ModelMethod.LINEAR

    @property
    def ratio(self) -> str:
        """What its estimates are, if they are not differences."""
        return ODDS_RATIO if self.is_logistic else ""

    def _separated(self) -> list[int]:
        design = self.design
        return [
            indices[0]
            for term, indices in design.indices.items()
            if len(term) == len(indices) == 1
            and design.stands_alone(term[0])
            and differs_within_subjects(design.matrix, design.y, design.subjects, indices[0])
        ]

    def fitted_to(self, matrix: np.ndarray) -> RobustFit | CoxFit:
        y, subjects = self.design.y, self.design.subjects
        if not self.uses_nights:
            matrix, y = (means_by_subject(values, subjects) for values in (matrix, y))
            subjects = np.arange(len(y))
        if self.is_logistic:
            return LogisticFit(matrix, y, subjects)
        return mixed_model(matrix, y, subjects) if self.uses_nights else least_squares(matrix, y)

    def row(self, name: str, contrast: np.ndarray) -> dict[str, object]:
        try:
            numbers = asdict(self.fit.coefficient(contrast))
        except NotFittedError as error:
            return {"term": name, "note": f"No estimate: {error}."}
        function = self.design.outcome.variable.function
        scale = "mean" if name == INTERCEPT else "difference"
        if self.ratio:
            scale = "odds" if name == INTERCEPT else self.ratio
            with np.errstate(over="ignore"):
                numbers |= {end: np.exp(numbers[end]) for end in ("estimate", "low", "high")}
        elif function in TRANSFORMS:
            scale += f" of {function}"
        return {"term": name, **numbers, "scale": scale}

    def _joint_row(self, name: str, indices: Sequence[int]) -> dict[str, object]:
        note = f"Joint test of {counted(len(indices), 'term')}"
        try:
            return {"term": name, "p": self.fit.joint_p(self.unit_rows[indices]), "note": f"{note}."}
        except NotFittedError as error:
            return {"term": name, "note": f"{note}: {error}."}

    def rows_of(self, term: Term) -> Iterator[dict[str, object]]:
        design, indices = self.design, self.design.indices[term]
        for index in indices:
            name, contrast = design.names[index], self.unit_rows[index]
            if index not in self.separated:
                yield self.row(name, contrast)
                continue
            extra = self.unit_rows[len(design.names) + self.separated.index(index)]
            yield self.row(f"{name}, {EffectPart.WITHIN}", contrast)
            yield self.row(f"{name}, {EffectPart.BETWEEN}", contrast + extra)
        if len(indices) > 1:
            yield self._joint_row(name := ":".join(map(str, term)), indices)
            if len(term) == 1 and term[0].function == SPLINE:
                yield self._joint_row(f"{name}, departure from a line", indices[1:])

    def rows_along(self, along: Coded, fixed: dict[Variable, float]) -> tuple[np.ndarray, np.ndarray]:
        """Values over the range of a variable, and the mean row of the design at each."""
        x = np.linspace(along.values.min(), along.values.max(), len(along.levels) or _CURVE_POINTS)
        rows = np.tile(self.matrix.mean(axis=0), (len(x), 1))
        for row, value in zip(rows, x, strict=True):
            averaged = self.design.with_values({along.variable: value, **fixed}).mean(axis=0)
            row[: len(averaged)] = averaged
        return x, rows

    @staticmethod
    def fixed_for_lines(by: Coded | None, nights: CohortNights) -> dict[str, dict[Variable, float]]:
        """For each line of a figure, its name and the value of the interacting variable."""
        if by is None:
            return {"": {}}
        if by.levels:
            return {level: {by.variable: index} for index, level in enumerate(by.levels)}
        quartiles = np.unique(np.quantile(by.values, [0.25, 0.75]))
        return {
            f"{column_heading(by.variable, nights)} {value:.3g}": {by.variable: value} for value in quartiles
        }

    def _line(self, along: Coded, fixed: dict[Variable, float]) -> FittedLine:
        x, rows = self.rows_along(along, fixed)
        band = self.fit.band(rows)
        return FittedLine(x, *(map(special.expit, band) if self.is_logistic else band))

    def effect(self, along: Coded, by: Coded | None, nights: CohortNights) -> FittedEffect:
        lines = {name: self._line(along, fixed) for name, fixed in self.fixed_for_lines(by, nights).items()}
        y_label = ("Probability of " if self.is_logistic else "") + self.outcome_in_words(nights)
        # Against all nights, a slope within subjects would look like a bad fit.
        has_points = not (self.is_logistic or along.levels or self.separated)
        observed = (along.values, self.design.y) if has_points else None
        return FittedEffect(heading_of(along.variable, nights), y_label, along.levels, lines, observed)

    def shown(self) -> Iterator[tuple[Coded, Coded | None]]:
        """The first variable, each spline and each interaction of two get a figure."""
        design = self.design
        for place, term in enumerate(design.formula.terms):
            parts = [design.predictors[variable] for variable in term]
            if len(term) == 1 and design.stands_alone(term[0]) and (not place or term[0].function == SPLINE):
                yield parts[0], None
            elif len(term) == 2:
                # A quantity suits the x axis best, and then a factor that varies within people.
                by, along = sorted(
                    parts,
                    key=lambda part: (not part.levels, varies_within_subjects(part.values, design.subjects)),
                )
                yield along, by

    def outcome_in_words(self, nights: CohortNights) -> str:
        outcome = self.design.outcome
        words = variable_in_words(outcome.variable, nights)
        return (
            f"{words} = {outcome.levels[1]}"
            if self.is_logistic and not outcome.variable.is_comparison
            else words
        )

    def meaning(self, nights: CohortNights) -> str:
        design, outcome = self.design, self.outcome_in_words(nights)
        sentences = [
            f"The estimates are {self.ratio}s for {outcome}."
            if self.ratio
            else f"The estimates are differences in {outcome}."
        ]
        references = [
            f"{column_heading(variable, nights)} = {predictor.levels[0]}"
            for variable, predictor in design.predictors.items()
            if predictor.levels and not variable.is_comparison
        ]
        if references:
            sentences.append(f"The reference is {listed(references)}.")
        if any(len(term) > 1 for term in design.formula.terms):
            sentences.append(
                "A term that is also part of an interaction holds where the other part is 0 or its reference."
            )
        return " ".join(sentences)
