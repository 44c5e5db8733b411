"""Night-to-night reliability: how well each subject's first two nights agree."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from sleepbatch.reporting.effects.groups import MAX_LEVELS, is_continuous, share_that_varies
from sleepbatch.reporting.effects.study import first_visit_columns
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.statistics import Measure
from sleepbatch.statistics import cohort


@dataclass(frozen=True)
class NightPairs:
    """One measure on the first and on the second night, with one value for each subject of a group."""

    group: str
    measure: Measure
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True)
class NightToNight:
    table: pd.DataFrame
    """The intraclass correlation of each measure in each group."""
    pairs: Sequence[NightPairs]
    """The values behind each row of `table`."""
    conditions: Sequence[str]
    """The headings of the covariates in which the two nights of a pair must agree."""


def _conditions(nights: CohortNights) -> list[str]:
    """The covariates across which two nights do not repeat one measurement."""
    table, named = nights.analysed, nights.named
    # Comparing the first night with the second is no treatment, and is what reliability is about.
    compared = [name for name in named.group_by if name not in ("age", "night")]
    of_factors = [
        name for name in compared if not is_continuous(table[name]) or table[name].nunique() <= MAX_LEVELS
    ]
    candidates = [
        "drug",
        *of_factors,
        *(name for name in nights.design.conditions if name != "night"),
        *first_visit_columns(table, nights.described),
    ]
    return [
        name
        for name in dict.fromkeys(candidates)
        if name in nights.covariates and share_that_varies(table, name)
    ]


def _first_two_nights(table: pd.DataFrame, conditions: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each subject's first two nights under the same conditions, as two tables in the same order."""
    alike = table.groupby(["subject", *conditions], dropna=False, sort=False)
    number, place = alike.ngroup(), alike.cumcount()
    second = table[place == 1].drop_duplicates("subject")
    first = table[(place == 0) & number.isin(number[second.index])]
    return first.sort_values("subject"), second.sort_values("subject")


def night_to_night(nights: CohortNights) -> NightToNight:
    rows, all_pairs, conditions = [], [], _conditions(nights)
    two_nights = {group: _first_two_nights(table, conditions) for group, table in nights.groups.items()}
    for measure, family in nights.tested_measures.items():
        for group, both in two_nights.items():
            values = np.array([values[measure.name] for values in both], float)
            values = values[:, ~np.isnan(values).any(axis=0)]
            effect = cohort.intraclass(*(np.exp(1j * np.radians(values)) if measure.is_circular else values))
            if effect is not None:
                all_pairs.append(NightPairs(group, measure, *values))
                names = {"group": group, "statistic": measure.name, "label": measure.label_with_unit}
                rows.append(names | asdict(effect) | {"family": family.value})
    return NightToNight(pd.DataFrame(rows), all_pairs, [nights.heading(name) for name in conditions])
