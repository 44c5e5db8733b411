"""The effect of each covariate on the scalp maps, the spectra and the course of the night.

These are tested by permutation. The tests are tasks, so that workers can run them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sleepbatch.reporting.effects.comparisons import GroupComparisons, compared_covariates, groups_to_compare
from sleepbatch.reporting.effects.groups import is_continuous
from sleepbatch.reporting.effects.models import EffectPart
from sleepbatch.reporting.nights.head import HeadValues
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.tasks import TaskRunner
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.statistics.circular import wrapped
from sleepbatch.statistics.cohort import ALPHA, FEWEST_SUBJECTS
from sleepbatch.statistics.permutation import Contrast, Permuted, corrected_p, permuted

# The tests of nights.csv may give a false finding too, so these get less than the usual 5%.
FINDING_LEVEL, TREND_LEVEL = 0.025, 0.01
_VALUES_PER_TASK, _COLUMNS_PER_TASK = 2**21, 3_000
_SHORTEST_MEAN_VECTOR = 0.3
_POWER = "µV²"


class Kind(Enum):
    MAP = auto()
    SPECTRUM = auto()
    TREND = auto()
    LOGARITHMS = auto()
    """Those of the map before it. They stand in for it where it is ranked among the other measures."""


class Profile(NamedTuple):
    """Columns that are corrected together: the electrodes of a measure, or the frequencies of a stage."""

    kind: Kind
    measure: Measure
    """That of a spectrum is named after its stage."""
    values: pd.DataFrame


@dataclass(frozen=True)
class PermutationTask:
    comparison: int
    first_profile: int
    contrast: Contrast
    families: Sequence[np.ndarray]

    def __call__(self) -> "TaskResult":
        return self.comparison, self.first_profile, permuted(self.contrast, self.families)

    @property
    def size(self) -> int:
        return sum(values.size for values in self.families)


TaskResult = tuple[int, int, list[Permuted]]
_FEWEST_VALUES_FOR_WORKERS = 500_000


@dataclass(frozen=True)
class ProfileEffect:
    kind: Kind
    measure: Measure
    table: pd.DataFrame
    """A row for each column: the fields of `Estimates`, p_corrected and p_overall."""
    sides: Mapping[str, np.ndarray]
    """The mean over subjects at each level, or in each half of a quantity."""

    @cached_property
    def strongest(self) -> pd.Series:
        return self.table.sort_values(["p_overall", "statistic"], ascending=[True, False]).iloc[0]

    @property
    def survivors(self) -> np.ndarray:
        return (self.table["p_corrected"] < ALPHA).to_numpy()

    @property
    def is_finding(self) -> bool:
        return bool(self.strongest["p_overall"] < (TREND_LEVEL if self.kind is Kind.TREND else FINDING_LEVEL))


@dataclass(frozen=True)
class ProfileComparison:
    covariate: str
    heading: str
    group: str
    description: str
    adjusted_for: Sequence[str]
    is_within: bool
    is_change: bool
    permutations: int
    effects: Sequence[ProfileEffect]
    """Those with a column that could be tested, the strongest evidence first."""

    def of_kind(self, kind: Kind) -> list[ProfileEffect]:
        return [effect for effect in self.effects if effect.kind is kind]


def _unwrapped(degrees: pd.DataFrame) -> pd.DataFrame:
    """Count each angle from its column's mean direction, which no permutation changes."""
    vectors = np.exp(1j * np.radians(degrees.to_numpy(float)))
    means = np.nansum(vectors, axis=0) / np.maximum(degrees.count().to_numpy(), 1)
    middle = np.where(np.abs(means) > _SHORTEST_MEAN_VECTOR, np.angle(means, deg=True), np.nan)
    return pd.DataFrame(middle + wrapped(degrees.to_numpy(float) - middle), degrees.index)


def _profiles(nights: CohortNights, group: str, head: HeadValues) -> Iterator[Profile]:
    for measure, values in head.maps.items():
        if measure.is_tested or measure.name in nights.named.outcomes:
            yield Profile(Kind.MAP, measure, _unwrapped(values) if measure.is_circular else values)
            # People differ in power several times over, which would bury even a doubling in everybody.
            if measure.unit == _POWER:
                yield Profile(Kind.LOGARITHMS, measure, np.log(values.where(values > 0)))
    for stage, values in head.spectra.items():
        # With maps, all nights have the same leads.
        bases = () if head.maps else (Basis.LEAD,)
        yield Profile(Kind.SPECTRUM, Measure(stage, f"Power in {stage}", "dB", "", rests_on=bases), values)
    for trend in nights.trends:
        yield Profile(Kind.TREND, trend, nights.groups[group][[trend.name]].set_axis([0], axis=1))


def _terms(column: pd.Series) -> np.ndarray:
    terms = (
        column.to_numpy(float)[:, None]
        if is_continuous(column)
        else pd.get_dummies(column, drop_first=True).to_numpy(float)
    )
    return terms[:, np.ptp(terms, axis=0) > 0]


class _Planned:
    """One comparison, on the rows that have its covariate, its adjusters and some value."""

    def __init__(self, compared: GroupComparisons, level: int | None, profiles: Iterable[Profile]) -> None:
        self.compared, self.level = compared, level
        self.profiles = [own for own in profiles if not compared.refusal(own.measure.rests_on)]
        change, index = compared.change, compared.table.index
        values = [
            (change.of(own.values) if change else own.values).loc[index].to_numpy() for own in self.profiles
        ]
        is_used = np.zeros(len(index), bool)
        for own in values:
            is_used |= ~np.isnan(own).all(axis=1)
        for column in compared.adjusters.values():
            is_used &= column.notna().to_numpy()
        if level is not None:
            is_used &= (compared.x == 0) | (compared.x == level)
        self._is_used, self.values = is_used, [own[is_used] for own in values]
        self.subjects = np.unique(compared.subjects[is_used], return_inverse=True)[1]
        self.x = (compared.x if level is None else compared.x == level)[is_used].astype(float)

    @property
    def is_possible(self) -> bool:
        if self.level is None:
            return len({*self.subjects}) >= FEWEST_SUBJECTS and np.ptp(self.x) > 0
        return min(len({*self.subjects[self.x == side]}) for side in (0, 1)) >= FEWEST_SUBJECTS

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        found = {name: _terms(column[self._is_used]) for name, column in self.compared.adjusters.items()}
        return {name: terms for name, terms in found.items() if terms.size}

    @cached_property
    def contrast(self) -> Contrast:
        adjusters = np.hstack([np.zeros((len(self.x), 0)), *self.terms.values()])
        return Contrast(self.subjects, self.x, adjusters, self.level is not None)

    def tasks(self, number: int) -> Iterator[PermutationTask]:
        columns = min(_VALUES_PER_TASK // len(self.x), _COLUMNS_PER_TASK)
        step = max(columns // max(own.shape[1] for own in self.values), 1)
        for first in range(0, len(self.values), step):
            yield PermutationTask(number, first, self.contrast, self.values[first : first + step])

    def _sides(self, values: np.ndarray) -> dict[str, np.ndarray]:
        if self.level is None:
            middle = (
                np.median(self.x) if np.median(self.x) < self.x.max() else self.x[self.x < self.x.max()].max()
            )
            limit = f"{middle * self.compared.x_unit:.4g}"
            names, is_upper = (f"up to {limit}", f"over {limit}"), self.x > middle
        else:
            names, is_upper = (self.compared.levels[0], self.compared.levels[self.level]), self.x > 0
        lower, upper = (
            pd.DataFrame(values[rows], dtype=float).groupby(self.subjects[rows]).mean()
            for rows in (~is_upper, is_upper)
        )
        if self.level is not None and self.contrast.is_within:
            # Somebody who has only one of the two would look like a difference.
            has_both = (upper - lower).notna()
            lower, upper = lower[has_both], upper[has_both]
        return {name: own.mean().to_numpy() for name, own in zip(names, (lower, upper), strict=True)}

    def _effects(self, results: Sequence[Permuted], comparisons: int) -> Iterator[ProfileEffect]:
        ranked = {own.measure: result for own, result in zip(self.profiles, results, strict=True)}
        # The few trends are a family of their own. Among thousands of columns, they would be lost.
        trends = {own.measure for own in self.profiles if own.kind is Kind.TREND}
        of_trends, of_others = (
            np.max(
                [own.maxima for measure, own in ranked.items() if (measure in trends) == is_trend]
                or [np.zeros(1)],
                axis=0,
            )
            for is_trend in (True, False)
        )
        for (kind, measure, _), values, (found, maxima) in zip(
            self.profiles, self.values, results, strict=True
        ):
            if kind is Kind.LOGARITHMS or np.isnan(found.p).all():
                continue
            corrected = np.maximum(corrected_p(found.statistic, maxima), found.p)
            statistic = np.where(
                np.isnan(found.p), np.nan, np.nan_to_num(ranked[measure].estimates.statistic)
            )
            overall = np.maximum(
                corrected_p(statistic, of_trends if kind is Kind.TREND else of_others), corrected
            )
            columns = {
                "statistic": statistic,
                "p_corrected": corrected,
                "p_overall": np.minimum(comparisons * overall, 1),
            }
            yield ProfileEffect(kind, measure, pd.DataFrame(found._asdict() | columns), self._sides(values))

    def finished(self, results: Sequence[Permuted], comparisons: int) -> ProfileComparison:
        effects = self._effects(results, comparisons)
        compared, is_within = self.compared, self.contrast.is_within
        return ProfileComparison(
            covariate=compared.covariate,
            heading=compared.nights.heading(compared.covariate),
            group=compared.group,
            description=compared.describe(self.level, EffectPart.WITHIN if is_within else None),
            adjusted_for=list(map(compared.nights.heading, self.terms)),
            is_within=is_within,
            is_change=compared.change is not None,
            permutations=len(results[0].maxima),
            effects=sorted(
                effects, key=lambda own: (own.strongest["p_overall"], -own.strongest["statistic"])
            ),
        )


def profile_effects(
    nights: CohortNights, heads: Mapping[str, HeadValues], run: TaskRunner
) -> list[ProfileComparison]:
    """Compare by the usual covariates, and by each condition."""
    profiles = {group: list(_profiles(nights, group, head)) for group, head in heads.items()}
    planned = [
        own
        for covariate in dict.fromkeys([*compared_covariates(nights), *nights.design.conditions])
        for compared in groups_to_compare(nights, covariate)
        if compared.can_compare and profiles[compared.group]
        for level in compared.compared_levels
        if (own := _Planned(compared, level, profiles[compared.group])).is_possible
    ]
    results: dict[int, list[Permuted]] = defaultdict(list)
    tasks = [task for number, own in enumerate(planned) for task in own.tasks(number)]
    is_much = sum(task.size for task in tasks) >= _FEWEST_VALUES_FOR_WORKERS
    ended = run("tests of maps and spectra", tasks, is_much=is_much)
    for number, _, found in sorted(ended, key=lambda result: result[:2]):
        results[number] += found
    tested = [
        number
        for number, found in results.items()
        if any(np.isfinite(own.estimates.p).any() for own in found)
    ]
    return [planned[number].finished(results[number], len(tested)) for number in tested]
