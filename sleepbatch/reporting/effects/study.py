"""Find the design of the study in the nights table: its visits, its treatments and its conditions."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import permutations
from typing import NamedTuple

import pandas as pd

from sleepbatch.reporting.effects.groups import (
    MAX_LEVELS,
    is_continuous,
    is_untreated,
    level_names,
    ordered_levels,
    share_that_varies,
)
from sleepbatch.reporting.nights.columns import NamedColumns
from sleepbatch.sources.shared_names import is_condition, words_of
from sleepbatch.sources.visits import is_baseline, is_before_trial, names_visits, order_by_names
from sleepbatch.text import column_key

_MOSTLY, _NEARLY_ALWAYS = 0.5, 0.8
_MOST_CONDITIONS = 2
_TREATMENT = re.compile(
    r"(^|_)(drug|arm|treatment|therapy|intervention|allocation|randomi[sz]\w+|dose|behandlung|traitement|"
    r"tratamiento)(_|$)"
)
_TREATMENT_LEVEL = re.compile(r"placebo|sham|verum|active|treatment|intervention|wait(list)?|usual|tau")
_TRAIT = re.compile(r"(^|_)(sex|diagnosis|genotype|site|cent(er|re)|race|ethnicity)(_|$)")
_TRAIT_LEVEL = re.compile(r"patients?|cases?|healthy")
_CONDITION = re.compile(r"(^|_)(condition|bedingung|stim(ulation)?|protocol)(_|$)")


class TrialDesign(NamedTuple):
    arm: str
    """What the people were given."""
    visit: str
    """A factor that differs between a person's nights in one arm."""


@dataclass(frozen=True)
class StudyDesign:
    trial: TrialDesign | None
    treatments: Sequence[str]
    """The covariates that are compared in the change from the first visit."""
    doubtful_treatments: Collection[str]
    """Those of them that may be traits. They are also compared at the first visit."""
    visits: Mapping[str, Sequence[str]]
    """For each factor whose order in time is known, its levels, starting with the one to count from."""
    conditions: Sequence[str]
    """The factors whose nights a figure keeps apart."""
    in_question: Collection[str]
    """The covariates that the study is about: those that the job compares, its treatments and conditions."""
    knows_first_visit: bool


def _has_level(column: pd.Series, pattern: re.Pattern[str]) -> bool:
    levels = [] if is_continuous(column) else column.dropna().unique()
    return any(pattern.fullmatch(word) for level in levels for word in words_of(level))


def _order_by_dates(nights: pd.DataFrame, column: str, days: pd.Series) -> list[str] | None:
    """None unless one level comes first in nearly everybody."""
    first_days = days.groupby([nights["subject"], level_names(nights[column])]).min().unstack()
    earlier: dict[str, list[str]] = {level: [] for level in first_days}
    for level, other in permutations(earlier, 2):
        gaps = (first_days[level] - first_days[other]).dropna()
        if len(gaps) and (gaps > 0).mean() >= _NEARLY_ALWAYS:
            earlier[level].append(other)
    if sum(not before for before in earlier.values()) != 1:
        return None
    try:
        return list(TopologicalSorter(earlier).static_order())
    except CycleError:
        return None


def _in_time(nights: pd.DataFrame, column: str, days: pd.Series) -> list[str] | None:
    order = _order_by_dates(nights, column, days) or order_by_names(ordered_levels(nights[column]))
    # A night for screening or adaptation is no baseline if the study has one.
    first = next((level for level in order or [] if not is_before_trial(level)), None)
    return (
        sorted(order, key=lambda level: level != first) if order and first and is_baseline(first) else order
    )


def first_visit_columns(nights: pd.DataFrame, covariates: Sequence[str]) -> list[str]:
    """The covariates whose levels, such as pre and post, show that something happened between the nights."""
    if not nights["subject"].duplicated().any():
        return []
    return [
        name
        for name in covariates
        if not is_continuous(nights[name])
        and any(is_baseline(level) or is_before_trial(level) for level in nights[name].dropna().unique())
        and share_that_varies(nights, name) > _MOSTLY
    ]


def _is_treatment(column: pd.Series) -> bool:
    return bool(_TREATMENT.search(str(column.name))) or _has_level(column, _TREATMENT_LEVEL)


def _is_trait(column: pd.Series) -> bool:
    return is_continuous(column) or bool(_TRAIT.search(str(column.name))) or _has_level(column, _TRAIT_LEVEL)


def _is_condition(column: pd.Series) -> bool:
    levels = [] if is_continuous(column) else column.dropna().unique()
    is_named = any(is_condition(word) for level in levels for word in words_of(level) if word != "night")
    return is_named or bool(_CONDITION.search(str(column.name))) or _is_treatment(column)


class _Columns:
    """The covariates that could be part of a design."""

    def __init__(self, nights: pd.DataFrame, shown: Sequence[str], named: NamedColumns) -> None:
        self.nights, self.requested = nights, [name for name in named.group_by if name != named.apart]
        # A follow-up that is counted from each night, under a heading such as "months", is no visit.
        times = [column_key(formula.time.column) for formula in named.formulas if formula.time]
        skipped = (named.apart, "age", *times)
        others = [name for name in shown if name not in skipped and nights[name].nunique() > 1]
        self.all = [name for name in dict.fromkeys([*self.requested, *others]) if name in others]
        self.few = [name for name in self.all if nights[name].nunique() <= MAX_LEVELS]
        self.within = [name for name in self.few if share_that_varies(nights, name) > _MOSTLY]
        self.before_and_after = first_visit_columns(nights, self.within)

    def visit(self) -> str | None:
        """Its levels or its heading show it. Otherwise it is what the job compares within people."""
        visits = [*self.before_and_after, *filter(names_visits, self.within)]
        requested = [name for name in self.within if name in self.requested]
        # The visits of a crossover only number its periods.
        if any(_is_treatment(self.nights[name]) for name in self.within):
            visits = [name for name in visits if name in self.before_and_after or name in requested]
        return next(iter([*(name for name in visits if name in requested), *visits, *requested]), None)

    def is_crossed(self, name: str, visit: str) -> bool:
        """Whether a person has several visits at one level of this covariate."""
        if name not in self.within:
            return share_that_varies(self.nights, name) <= _MOSTLY
        visits = self.nights.groupby(["subject", name])[visit].nunique()
        return visit in self.before_and_after and (visits > 1).mean() > _MOSTLY

    def treatments(self, visit: str) -> dict[str, bool]:
        """For each, whether it may be a trait instead."""
        found = {}
        for name in self.all:
            column, is_requested = self.nights[name], name in self.requested
            if name == visit or (name not in self.few and not (is_requested and is_continuous(column))):
                continue
            is_plain = name in ("drug", "arm", "treatment") or _has_level(column, _TREATMENT_LEVEL)
            if is_plain or (is_requested and _is_treatment(column)):
                found[name] = False
            elif is_requested and not is_continuous(column):
                if visit in self.requested:
                    found[name] = False
                elif name != "sex" and (visit in self.before_and_after or not _is_trait(column)):
                    found[name] = True
        return {name: is_doubtful for name, is_doubtful in found.items() if self.is_crossed(name, visit)}

    def conditions(self) -> list[str]:
        factors = [name for name in self.few if not is_continuous(self.nights[name])]
        return [
            name
            for name in factors
            if name in self.before_and_after
            or (name in self.within and (name in self.requested or _is_condition(self.nights[name])))
            or (name in ("drug", "condition", *self.requested) and _is_condition(self.nights[name]))
        ]


def study_design(
    nights: pd.DataFrame, shown: Sequence[str], named: NamedColumns, days: pd.Series
) -> StudyDesign:
    """`nights` are the analysed ones, with their factors as text. `days` has their dates, as numbers."""
    columns = _Columns(nights, shown, named)
    visit = columns.visit()
    treatments = columns.treatments(visit) if visit else {}
    timed = [
        name for name in columns.within if name in (visit, *columns.before_and_after) or names_visits(name)
    ]
    visits = {name: order for name in timed if (order := _in_time(nights, name, days))}
    arms = [name for name in treatments if name in columns.few]
    arm = min(
        arms or treatments, key=lambda name: (name == "sex", not _is_treatment(nights[name])), default=None
    )
    trial = TrialDesign(arm, visit) if arm and visit else None
    conditions = [name for name in trial or () if name in columns.few] + columns.conditions()
    has_reference = visit is not None and (
        visit in (*visits, *named.references) or any(map(is_untreated, ordered_levels(nights[visit])))
    )
    return StudyDesign(
        trial=trial,
        treatments=list(treatments),
        doubtful_treatments={name for name, is_doubtful in treatments.items() if is_doubtful},
        visits=visits,
        conditions=list(dict.fromkeys(conditions))[:_MOST_CONDITIONS],
        in_question={
            *columns.requested,
            *treatments,
            # A condition that only a part of the cohort has is that of a side study.
            *(name for name in conditions if nights[name].notna().mean() > _MOSTLY),
        },
        knows_first_visit=has_reference,
    )
