"""A formula whose outcome is the time to an event: its hazard ratios, their check, and survival curves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.errors import abbreviate, counted
from sleepbatch.job.formula import SPLINE, Variable
from sleepbatch.reporting.effects.comparisons import FittedLine
from sleepbatch.reporting.effects.design import Coded, Design
from sleepbatch.reporting.effects.follow_up import FollowUp
from sleepbatch.reporting.effects.formula_model import FormulaModel, heading_of
from sleepbatch.reporting.effects.groups import share_that_varies
from sleepbatch.reporting.effects.model_results import (
    ALL_TERMS,
    HAZARD_RATIO,
    FittedEffect,
    ModelMethod,
    SurvivalCurves,
    SurvivalResult,
)
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.severity import CLASSES, class_in_words, limits_for, severity_class
from sleepbatch.statistics.cohort import ALPHA
from sleepbatch.statistics.inference import NotFittedError, means_by_subject, varies_within_subjects
from sleepbatch.statistics.survival import CoxFit, InfiniteHazardError, kaplan_meier
from sleepbatch.text import listed

_BREATHING_INDICES = ("ahi", "ahi3", "ahi4", "rei", "odi3", "odi4")
_MOST_CURVES = 7
_SEVERAL_LEVELS = "differs between nights"

_Groups = dict[str, np.ndarray]
"""For each group's name, whether each subject is in it."""


def _by_level(factor: Coded, subjects: np.ndarray) -> _Groups:
    lowest, highest = pd.Series(factor.values).groupby(subjects).agg(["min", "max"]).to_numpy().T
    groups = {level: (lowest == index) & (highest == index) for index, level in enumerate(factor.levels)}
    return groups | {_SEVERAL_LEVELS: lowest != highest}


def _by_severity(index: np.ndarray, ages: list[float]) -> _Groups:
    """Empty if the classes do not divide the subjects, or if children and adults are mixed."""
    limits = {limits_for(age) for age in ages}
    classes = np.array([severity_class(value, age) for value, age in zip(index, ages, strict=True)])
    if len(limits) > 1 or len(set(classes)) < 2:
        return {}
    return {class_in_words(name, min(limits)): classes == name for name in CLASSES}


def _by_tertile(values: np.ndarray) -> _Groups:
    """Equal values stay together, so there may be fewer than three groups."""
    edges = np.unique(np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf"))
    edges = edges[edges < values.max()]
    if not len(edges):
        edges = np.unique(values)[-2:-1]
    parts = [np.searchsorted(edges, values) == index for index in range(len(edges) + 1)]
    ends = [dict.fromkeys(f"{end:.5g}" for end in (values[own].min(), values[own].max())) for own in parts]
    names = [f"{place}: {' to '.join(own)}" for place, own in enumerate(ends, 1)]
    return dict(zip(names, parts, strict=True))


class CoxModel(FormulaModel):
    """Each subject has one row, with the means of their nights."""

    fit: CoxFit

    def __init__(self, design: Design, follow_up: FollowUp) -> None:
        self.follow_up = follow_up
        _, first_nights = np.unique(design.subjects, return_index=True)
        self.times, self.events = follow_up.times[first_nights], follow_up.events[first_nights]
        try:
            super().__init__(design)
        except InfiniteHazardError as error:
            raise NotFittedError(
                f"the fit does not converge, because the hazard ratio of "
                f"{abbreviate(design.names[column] for column in error.columns)} is 0 or infinite. That "
                "happens if a group has no event, or all of its events come first. Merge the group with "
                "another, or remove the term"
            ) from None

    @property
    def method(self) -> ModelMethod:
        return ModelMethod.COX

    @property
    def ratio(self) -> str:
        return HAZARD_RATIO

    def outcome_in_words(self, nights: CohortNights) -> str:
        return self.follow_up.event

    def fitted_to(self, matrix: np.ndarray) -> CoxFit:
        return CoxFit(means_by_subject(matrix, self.design.subjects), self.times, self.events)

    def meaning(self, nights: CohortNights) -> str:
        text = super().meaning(nights)
        if varies_within_subjects(self.design.matrix, self.design.subjects):
            text += " Each subject counts once, with the mean of each term over their nights."
        return text

    def shown(self) -> Iterator[tuple[Coded, Coded | None]]:
        """A single hazard ratio needs no figure."""
        return ((along, by) for along, by in super().shown() if by or along.variable.function == SPLINE)

    def effect(self, along: Coded, by: Coded | None, nights: CohortNights) -> FittedEffect:
        middle = 0 if along.levels else float(np.median(along.values))
        x_label = heading_of(along.variable, nights)
        reference = [f"{x_label} = {along.levels[0]}" if along.levels else f"{x_label} = {middle:.3g}"]
        fixed = self.fixed_for_lines(by, nights)
        first, held = next(iter(fixed.items()))
        if by:
            reference.append(f"{heading_of(by.variable, nights)} = {first}" if by.levels else first)
        origin = self.design.with_values({along.variable: middle, **held}).mean(axis=0)
        lines = {}
        for name, own in fixed.items():
            x, rows = self.rows_along(along, own)
            lines[name] = FittedLine(x, *np.exp(self.fit.band(rows - origin)))
        return FittedEffect(x_label, "Hazard ratio", along.levels, lines, None, listed(reference))

    def _curves(self, variable: Variable, table: pd.DataFrame, nights: CohortNights) -> SurvivalCurves:
        predictor, subjects = self.design.predictors[variable], self.design.subjects
        by, groups = heading_of(variable, nights), {}
        if predictor.levels:
            groups = _by_level(predictor, subjects)
        else:
            means = means_by_subject(predictor.values, subjects)
            if nights.named.in_formulas[variable.column] in _BREATHING_INDICES:
                ages = pd.to_numeric(table["age"], errors="coerce").groupby(subjects).mean()
                groups = _by_severity(means, ages.tolist())
            by, groups = (f"severity of {by}", groups) if groups else (f"tertile of {by}", _by_tertile(means))
        groups = {name: chosen for name, chosen in groups.items() if chosen.any()}
        if len(groups) > _MOST_CURVES:
            by, groups = "", {"all": np.ones(len(self.times), bool)}
        curves = {name: kaplan_meier(self.times[own], self.events[own]) for name, own in groups.items()}
        return SurvivalCurves(by, curves)

    def survival(self, table: pd.DataFrame, nights: CohortNights) -> SurvivalResult:
        """The first variable and the first factor get curves."""
        design = self.design
        tested = {":".join(map(str, term)): indices for term, indices in design.indices.items()}
        tests = self.fit.proportional_hazards([*tested.values(), range(1, len(design.names))])
        factors = [variable for variable, predictor in design.predictors.items() if predictor.levels]
        dividing = dict.fromkeys([design.formula.predictors[0], *factors[:1]])
        curves = {own.by: own for own in (self._curves(variable, table, nights) for variable in dividing)}
        return SurvivalResult(
            event=self.follow_up.event,
            events=int(self.events.sum()),
            time_heading=self.follow_up.time_heading,
            proportional_hazards=list(zip([*tested, ALL_TERMS], tests, strict=True)),
            curves=list(curves.values()),
        )


def survival_warnings(
    model: CoxModel, result: SurvivalResult, table: pd.DataFrame, nights: CohortNights
) -> Iterator[str]:
    for visit, (first, *_) in nights.design.visits.items():
        if share_that_varies(table, visit) and varies_within_subjects(model.matrix, model.design.subjects):
            yield (
                f"It averages nights that differ in {nights.heading(visit)}. Only those who survive have a "
                f"later visit. If the follow-up starts at the first, add --set keep.{visit}={first}."
            )
    *of_terms, overall = (
        name if test and test.p < ALPHA else "" for name, test in result.proportional_hazards
    )
    if failed := list(filter(None, of_terms)):
        yield (
            f"The hazards are not proportional for {listed(failed)} (p < {ALPHA}): the effect changes during "
            "the follow-up, and the hazard ratio is only an average over it. Look at the survival curves."
        )
    elif overall:
        yield (
            f"The hazards are not proportional for the terms together (p < {ALPHA}), so the hazard ratios "
            "are only averages over the follow-up. Look at the survival curves."
        )
    subjects = np.unique(table["subject"].to_numpy(str))
    if len(at_once := subjects[(model.events > 0) & (model.times == 0)]):
        yield (
            f"It includes {counted(len(at_once), 'event')} at time 0. If that means an event before the "
            f"night, leave those subjects out with report.keep. This concerns {abbreviate(at_once)}."
        )
