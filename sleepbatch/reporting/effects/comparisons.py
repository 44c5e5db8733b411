"""The effect of each covariate on each tested measure, corrected for the number of tests."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.reporting.effects.groups import MAX_LEVELS, is_continuous, level_names
from sleepbatch.reporting.effects.models import (
    EffectFit,
    EffectMethod,
    EffectPart,
    ModelNights,
    fit_effect,
)
from sleepbatch.reporting.effects.recorders import leads_differ
from sleepbatch.reporting.effects.trial import Change, changes
from sleepbatch.reporting.nights.table import CohortNights, Family
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.statistics import cohort
from sleepbatch.statistics.cohort import FEWEST_SUBJECTS
from sleepbatch.statistics.inference import means_by_subject
from sleepbatch.statistics.regression import least_squares

_LINE_POINTS = 30
MIN_SUBJECTS = FEWEST_SUBJECTS
FALSE_DISCOVERY_RATE = 0.05
_ALWAYS_COMPARED = ("age", "sex", "drug")
_YEARS_PER_DECADE = 10


@dataclass(frozen=True)
class FittedLine:
    """Points on a least-squares line, with the 95% confidence band of its mean."""

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class SlopeValues:
    x: np.ndarray
    y: np.ndarray
    are_nights: bool
    """False if there is one value for each subject."""
    line: FittedLine | None
    """None unless the reported estimate is the slope of this line."""


@dataclass(frozen=True)
class LevelValues:
    """One value for each subject at one level of a covariate, and the mean with its 95% interval."""

    level: str
    values: np.ndarray
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class TwoLevels:
    reference: LevelValues
    other: LevelValues
    pairs: np.ndarray
    """The values at the two levels, in two rows, of the subjects who have both."""


def slope_values(nights: ModelNights, method: EffectMethod, x_unit: float) -> SlopeValues:
    if method is EffectMethod.MIXED:
        return SlopeValues(nights.x * x_unit, nights.y, are_nights=True, line=None)
    x, y = (means_by_subject(values, nights.subjects) for values in (nights.x * x_unit, nights.y))
    grid = np.linspace(x.min(), x.max(), _LINE_POINTS)
    line = None
    if method is EffectMethod.SLOPE:
        fit = least_squares(np.c_[np.ones(len(x)), x], y)
        line = FittedLine(grid, *fit.band(np.c_[np.ones(len(grid)), grid]))
    return SlopeValues(x, y, are_nights=False, line=line)


def two_levels(nights: ModelNights, level: int, names: tuple[str, str]) -> TwoLevels:
    (first_subjects, first), (second_subjects, second) = nights.means_at(0), nights.means_at(level)
    reference, other = (
        LevelValues(name, values, values.mean(), *cohort.mean_interval(values))
        for name, values in zip(names, (first, second), strict=True)
    )
    _, in_first, in_second = np.intersect1d(first_subjects, second_subjects, return_indices=True)
    return TwoLevels(reference, other, np.array([first[in_first], second[in_second]]))


@dataclass(frozen=True)
class Comparison:
    """The effect of a covariate on one measure, in one group."""

    group: str
    measure: Measure
    family: Family
    description: str
    """What was estimated, such as "per decade of age" or "M minus F"."""
    is_slope: bool
    fit: EffectFit
    adjusted_for: Sequence[str]
    values: SlopeValues | TwoLevels | None
    """What its figure shows, if it has one."""
    is_change: bool = False
    """True if the arms of a trial are compared in their change from the first visit."""
    q: float = np.nan

    @property
    def method(self) -> str:
        method = f"{self.fit.method}{', of the changes' if self.is_change else ''}"
        return f"circular regression, {method}" if self.measure.is_circular else method


@dataclass(frozen=True)
class CovariateEffects:
    covariate: str
    heading: str
    was_requested: bool
    """True if `report.group_by` names the covariate, or if it is the treatment of a trial."""
    comparisons: Sequence[Comparison]
    """Those that could not be fitted are among them."""

    @property
    def fitted(self) -> list[Comparison]:
        """The fitted comparisons of the main family, which are those that the page shows."""
        return [
            comparison
            for comparison in self.comparisons
            if comparison.fit.note is None and comparison.family is Family.MAIN
        ]

    @property
    def discoveries(self) -> list[Comparison]:
        """The comparisons that stand out after correction, the strongest evidence first."""
        found = [comparison for comparison in self.fitted if comparison.q < FALSE_DISCOVERY_RATE]
        return sorted(found, key=lambda comparison: comparison.fit.effect.p)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            [
                _row(comparison)
                for comparison in sorted(self.comparisons, key=lambda comparison: comparison.group)
            ]
        )


def _row(comparison: Comparison) -> dict[str, object]:
    fit = comparison.fit
    return {
        "group": comparison.group,
        "statistic": comparison.measure.name,
        "label": comparison.measure.label_with_unit,
        "comparison": comparison.description,
        **asdict(fit.effect),
        "q": comparison.q,
        "method": comparison.method,
        "adjusted_for": "; ".join(comparison.adjusted_for) or None,
        "nights": fit.nights,
        **dict(zip(("std_estimate", "std_low", "std_high"), fit.standardised, strict=True)),
        "note": fit.note,
        "family": comparison.family.value,
    }


class GroupComparisons:
    """Compares the measures by one covariate, in the nights of one group that have that covariate."""

    def __init__(
        self, nights: CohortNights, group: str, covariate: str, change: Change | None = None, visit: str = ""
    ) -> None:
        """With `visit`, only the nights of that visit of the trial are compared."""
        self.nights, self.group, self.covariate, self.change = nights, group, covariate, change
        self.table = (change.at_first_visit if change else nights.groups[group]).dropna(subset=covariate)
        self.visit = visit
        if visit and nights.trial:
            self.table = self.table[self.table[nights.trial.visit] == visit]
        self.outcomes = change.differences.loc[self.table.index] if change else self.table
        self.subjects = pd.factorize(self.table["subject"], sort=True)[0]
        self.x_unit = _YEARS_PER_DECADE if covariate == "age" else 1
        column = self.table[covariate]
        self.is_slope = is_continuous(column)
        self.levels = [] if self.is_slope else nights.levels(column)
        if self.is_slope:
            self.x = column.to_numpy(float) / self.x_unit
        else:
            self.x = pd.Index(self.levels).get_indexer(level_names(column))
        self.adjusters = {name: self.table[name] for name in nights.named.adjust if name != covariate}

    @property
    def can_compare(self) -> bool:
        return len(np.unique(self.x)) > 1 and len(self.levels) <= MAX_LEVELS

    @property
    def compared_levels(self) -> Sequence[int | None]:
        """Each is compared with level 0. None stands for a slope."""
        return [None] if self.is_slope else range(1, len(self.levels))

    def _known(self, measure: Measure) -> np.ndarray:
        known = np.isfinite(self.outcomes[measure.name].to_numpy(float))
        for name, column in self.adjusters.items():
            if name != measure.name:
                known &= column.notna().to_numpy()
        return known

    def _model_nights(self, measure: Measure) -> ModelNights:
        y, known = self.outcomes[measure.name].to_numpy(float), self._known(measure)
        adjusters = {
            self.nights.heading(name): (
                column[known].to_numpy(float) if is_continuous(column) else pd.factorize(column[known])[0]
            )
            for name, column in self.adjusters.items()
            if name != measure.name and column[known].nunique() != 1
        }
        subjects = np.unique(self.subjects[known], return_inverse=True)[1]
        return ModelNights(subjects, self.x[known], y[known], adjusters)

    def describe(self, level: int | None, part: EffectPart | None) -> str:
        if level is not None:
            what = f"{self.levels[level]} minus {self.levels[0]}"
        elif self.covariate == "age":
            what = "per decade of age"
        else:
            what = f"per unit of {self.nights.heading(self.covariate)}"
        if self.change:
            return f"{what}, in the change from {self.change.first} to {self.change.later}"
        if self.visit:
            return f"{what}, at {self.visit}"
        return f"{what}, {part}" if part else what

    def _values(
        self, nights: ModelNights, level: int | None, fit: EffectFit
    ) -> SlopeValues | TwoLevels | None:
        if fit.note or fit.part is EffectPart.BETWEEN or self.change:
            return None
        if level is None:
            return slope_values(nights, fit.method, self.x_unit)
        return two_levels(nights, level, (self.levels[0], self.levels[level]))

    @cached_property
    def _leads_differ(self) -> bool:
        return not self.change and leads_differ(self.nights, self.group, self.covariate)

    def refusal(self, bases: Collection[Basis]) -> str | None:
        if Basis.LEAD in bases and self._leads_differ:
            return "the levels were measured in different leads"
        if self.nights.trial and (self.change or self.visit) and not self.nights.design.knows_first_visit:
            visit = self.nights.trial.visit
            return f"nothing shows which {visit} is the first. Add --set report.factors={visit}=NAME"
        return None

    def compare(self, measure: Measure, family: Family) -> Iterator[Comparison]:
        if self.outcomes[measure.name].isna().all() or measure.name == self.covariate:
            return
        nights, is_plotted = self._model_nights(measure), measure in self.nights.plotted_measures
        for level in self.compared_levels:
            for fit in fit_effect(
                nights, level, is_circular=measure.is_circular, refusal=self.refusal(measure.rests_on)
            ):
                yield Comparison(
                    group=self.group,
                    measure=measure,
                    family=family,
                    description=self.describe(
                        level, EffectPart.WITHIN if fit.method is EffectMethod.PAIRED else fit.part
                    ),
                    is_slope=self.is_slope,
                    fit=replace(fit, nights=self._nights_behind(measure, level, fit)) if self.change else fit,
                    adjusted_for=[*nights.adjusters],
                    values=self._values(nights, level, fit) if is_plotted else None,
                    is_change=self.change is not None,
                )

    def _nights_behind(self, measure: Measure, level: int | None, fit: EffectFit) -> int:
        """A change rests on at least two nights."""
        assert self.change is not None
        used = self._known(measure)
        if fit.method is EffectMethod.WELCH:
            used &= (self.x == 0) | (self.x == level)
        return int(self.change.nights.loc[self.table.index[used], measure.name].sum())


def groups_to_compare(nights: CohortNights, covariate: str) -> Iterator[GroupComparisons]:
    for group in nights.groups:
        of_group = changes(nights, group, covariate) if covariate in nights.design.treatments else []
        yield from (GroupComparisons(nights, group, covariate, change) for change in of_group)
        if of_group and covariate in nights.design.doubtful_treatments:
            yield GroupComparisons(nights, group, covariate, visit=of_group[0].first)
        # The mean over a baseline and a follow-up hides half of a treatment's effect. Sex is no treatment.
        if not of_group or covariate == "sex":
            yield GroupComparisons(nights, group, covariate)


def _effects_of(nights: CohortNights, covariate: str) -> CovariateEffects:
    groups = [group for group in groups_to_compare(nights, covariate) if group.can_compare]
    comparisons = [
        comparison
        for measure, family in nights.tested_measures.items()
        for group in groups
        for comparison in group.compare(measure, family)
    ]
    is_requested = covariate in (*nights.named.group_by, *nights.design.treatments)
    effects = CovariateEffects(covariate, nights.heading(covariate), is_requested, comparisons)
    # A very small cohort needs no table of refusals that nobody has asked for.
    has_line = any(
        comparison.is_slope and comparison.fit.effect.n >= MIN_SUBJECTS for comparison in comparisons
    )
    if not (effects.fitted or has_line or effects.was_requested or nights.named.adjust):
        return replace(effects, comparisons=[])
    return effects


def _q_of_p(comparisons: Sequence[Comparison], *families: Family) -> dict[float, float]:
    """Benjamini and Hochberg's correction of the fitted comparisons of these families."""
    p_values = [
        comparison.fit.effect.p
        for comparison in comparisons
        if comparison.fit.note is None and comparison.family in families
    ]
    return dict(zip(p_values, stats.false_discovery_control(p_values), strict=True)) if p_values else {}


def _with_q_values(all_effects: Sequence[CovariateEffects]) -> Iterator[CovariateEffects]:
    """Take the larger of two corrections: over the whole family, and over the tests of one covariate.

    With the first alone, strong effects of age would lower the bar for every other covariate.
    """
    everything = [comparison for effects in all_effects for comparison in effects.comparisons]
    in_report = {family: _q_of_p(everything, family) for family in Family}
    for effects in all_effects:
        in_covariate = {family: _q_of_p(effects.comparisons, Family.MAIN, family) for family in Family}
        corrected = []
        for comparison in effects.comparisons:
            both = (in_report[comparison.family], in_covariate[comparison.family])
            q = max(q_of_p.get(comparison.fit.effect.p, np.nan) for q_of_p in both)
            corrected.append(replace(comparison, q=q))
        yield replace(effects, comparisons=corrected)


def compared_covariates(nights: CohortNights) -> list[str]:
    """Age, sex, drug, each covariate of `report.group_by`, and the treatment of a trial."""
    covariates = dict.fromkeys([*_ALWAYS_COMPARED, *nights.named.group_by, *nights.design.treatments])
    return [name for name in covariates if name in nights.covariates]


def covariate_effects(nights: CohortNights) -> list[CovariateEffects]:
    return list(_with_q_values([_effects_of(nights, name) for name in compared_covariates(nights)]))
