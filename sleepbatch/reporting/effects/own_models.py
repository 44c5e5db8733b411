"""Fit the user's own models: their terms, joint tests, fitted effects, and checks of the fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sleepbatch.errors import Notice, counted
from sleepbatch.job.formula import SPLINE, TRANSFORMS, Formula, Term, Variable
from sleepbatch.reporting.effects.comparisons import FittedLine
from sleepbatch.reporting.effects.design import Coded, Design
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.models import EffectPart
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.curves import natural_spline, spline_knots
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
from sleepbatch.text import listed

ODDS_RATIO, INTERCEPT = "odds ratio", "intercept"
_COLUMNS = [
    "model",
    "term",
    "estimate",
    "low",
    "high",
    "p",
    "scale",
    "method",
    "n",
    "nights",
    "note",
    "group",
]
_CASES_PER_TERM = 10
_CURVE_POINTS = 25
_MAX_SKEW = 2
_MAX_INFLUENCE, _FEWEST_TO_JUDGE = 0.5, 20
_MISFIT_P = 0.01


class ModelMethod(StrEnum):
    LINEAR = "least squares on subject means"
    MIXED = "linear mixed model"
    LOGISTIC = "logistic regression on subject means"
    CLUSTERED_LOGISTIC = "logistic regression, clustered by subject"


@dataclass(frozen=True)
class FittedEffect:
    """The fitted outcome along one variable. All others are averaged over the nights."""

    x_label: str
    y_label: str
    levels: Sequence[str]
    """The names of the positions on the x axis. Empty for a quantity."""
    lines: dict[str, FittedLine]
    """One for each level of a variable that interacts with it, or else one without a name."""
    observed: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class ModelResult:
    formula: str
    group: str
    rows: Sequence[dict[str, Any]]
    method: ModelMethod | None = None
    """None if it could not be fitted."""
    meaning: str = ""
    """What is estimated, and against which levels."""
    headlines: Sequence[dict[str, Any]] = ()
    """The rows that answer the formula's question: its highest interactions, or else its first term."""
    effects: Sequence[FittedEffect] = ()
    warnings: Sequence[str] = ()
    features: set[str] = field(default_factory=set)
    """Which of "spline", "joint" and "separated" it has, for the methods."""


class _Model:
    def __init__(self, design: Design) -> None:
        self.design, subjects = design, design.subjects
        self.is_logistic = bool(design.outcome.levels)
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

    def _separated(self) -> list[int]:
        design = self.design
        return [
            indices[0]
            for term, indices in design.indices.items()
            if len(term) == len(indices) == 1
            and design.stands_alone(term[0])
            and differs_within_subjects(design.matrix, design.y, design.subjects, indices[0])
        ]

    def fitted_to(self, matrix: np.ndarray) -> RobustFit:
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
        if self.is_logistic:
            scale = "odds" if name == INTERCEPT else ODDS_RATIO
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

    def _line(self, along: Coded, fixed: dict[Variable, float]) -> FittedLine:
        x = np.linspace(along.values.min(), along.values.max(), len(along.levels) or _CURVE_POINTS)
        rows = np.tile(self.matrix.mean(axis=0), (len(x), 1))
        for row, value in zip(rows, x, strict=True):
            averaged = self.design.with_values({along.variable: value, **fixed}).mean(axis=0)
            row[: len(averaged)] = averaged
        band = self.fit.band(rows)
        return FittedLine(x, *(map(special.expit, band) if self.is_logistic else band))

    def effect(self, along: Coded, by: Coded | None, nights: CohortNights) -> FittedEffect:
        def heading(variable: Variable) -> str:
            return (
                str(variable)
                if variable.is_comparison
                else nights.heading(nights.named.in_formulas[variable.column])
            )

        if by is None:
            lines = {"": self._line(along, {})}
        elif by.levels:
            lines = {level: self._line(along, {by.variable: index}) for index, level in enumerate(by.levels)}
        else:
            quartiles = np.unique(np.quantile(by.values, [0.25, 0.75]))
            lines = {
                f"{by.variable.column} {value:.3g}": self._line(along, {by.variable: value})
                for value in quartiles
            }
        outcome = self.design.outcome.variable
        if self.is_logistic:
            y_label = f"Probability of {self.event}"
        else:
            y_label = str(outcome) if outcome.function else heading(outcome)
        # Against all nights, a slope within subjects would look like a bad fit.
        has_points = not (self.is_logistic or along.levels or self.separated)
        observed = (along.values, self.design.y) if has_points else None
        return FittedEffect(heading(along.variable), y_label, along.levels, lines, observed)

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

    @property
    def event(self) -> str:
        outcome = self.design.outcome
        return str(outcome.variable) + ("" if outcome.variable.is_comparison else f" = {outcome.levels[1]}")

    def meaning(self) -> str:
        design = self.design
        sentences = [
            f"The estimates are odds ratios for {self.event}."
            if self.is_logistic
            else f"The estimates are differences in {design.outcome.variable}."
        ]
        references = [
            f"{variable} = {predictor.levels[0]}"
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


def _too_few_cases(model: _Model) -> Iterator[str]:
    design = model.design
    terms, cases = model.matrix.shape[1] - 1, design.subjects.max() + 1
    if model.is_logistic:
        cases = min(len(np.unique(design.subjects[design.y == value])) for value in (0, 1))
    if cases < _CASES_PER_TERM * terms:
        yield (
            "It has too few cases: "
            f"{counted(int(cases), 'subject')}{' with the rarer outcome' * model.is_logistic} for "
            f"{counted(terms, 'term')}, where {_CASES_PER_TERM} for each term are advised. Use fewer terms."
        )


def _curved_effects(model: _Model) -> Iterator[str]:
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


def _uneven_residuals(model: _Model) -> Iterator[str]:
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


def _headlines(by_term: Mapping[Term, Sequence[dict[str, object]]]) -> list[dict[str, object]]:
    order = max(map(len, by_term))
    terms = [term for term in by_term if len(term) == order][: None if order > 1 else 1]
    headlines = []
    for term in terms:
        tested = [row for row in by_term[term] if "p" in row]
        headlines += [row for row in tested if "estimate" not in row] or tested
    return headlines


def _fitted(formula: Formula, group: str, table: pd.DataFrame, nights: CohortNights) -> ModelResult:
    sizes: dict[str, object] = {"n": table["subject"].nunique(), "nights": len(table)}
    try:
        if table.empty:
            raise NotFittedError("no analysed night has a value in all of its columns")
        model = _Model(Design(formula, table, nights.named))
    except NotFittedError as error:
        warning = f"It was not fitted: {error}."
        return ModelResult(formula.text, group, [sizes | {"note": warning}], warnings=[warning])
    warnings = [*_too_few_cases(model), *_curved_effects(model), *_uneven_residuals(model)]
    by_term = {term: list(model.rows_of(term)) for term in formula.terms}
    rows = [
        model.row(INTERCEPT, model.unit_rows[0]),
        *(row for of_term in by_term.values() for row in of_term),
    ]
    rows = [row | sizes | {"method": model.method.value} for row in rows]
    for row in rows:
        # Whoever reads only the file must see the warnings too.
        row["note"] = " ".join([str(row.get("note", "")), *warnings]).strip() or None
    has = {
        "spline": any(variable.function == SPLINE for variable in formula.predictors),
        "joint": any(len(indices) > 1 for indices in model.design.indices.values()),
        "separated": bool(model.separated),
    }
    return ModelResult(
        formula=formula.text,
        group=group,
        rows=rows,
        method=model.method,
        meaning=model.meaning(),
        headlines=_headlines(by_term),
        effects=[model.effect(along, by, nights) for along, by in model.shown()],
        warnings=warnings,
        features={name for name, is_there in has.items() if is_there},
    )


def own_models(nights: CohortNights) -> list[ModelResult]:
    """Fit each formula in each group that has its columns, or to all nights if it names `report.apart`."""
    results = []
    for formula in nights.named.formulas:
        columns = [nights.named.in_formulas[name] for name in formula.columns]
        groups = {WHOLE_COHORT: nights.analysed} if nights.named.apart in columns else nights.groups
        complete = {group: table.dropna(subset=columns) for group, table in groups.items()}
        complete = {group: table for group, table in complete.items() if len(table)}
        for group, table in (complete or {WHOLE_COHORT: nights.analysed[:0]}).items():
            results.append(_fitted(formula, group, table, nights))
    return results


def models_table(results: Sequence[ModelResult]) -> pd.DataFrame:
    names = [(result, {"model": result.formula, "group": result.group}) for result in results]
    return pd.DataFrame([row | named for result, named in names for row in result.rows], columns=_COLUMNS)


def model_warnings(results: Sequence[ModelResult]) -> list[Notice]:
    return [
        Notice(
            "model_doubtful" if result.method else "model_not_fitted",
            f"The model {result.formula}{'' if result.group == WHOLE_COHORT else f' ({result.group})'}: "
            + " ".join(result.warnings),
        )
        for result in results
        if result.warnings
    ]
