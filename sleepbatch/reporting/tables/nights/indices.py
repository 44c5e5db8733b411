"""A night's class of severity, and the indices that would mislead if they were pooled."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from sleepbatch.analyses.scored import FROM_MARKS
from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.reporting.tables.effects.groups import MAX_LEVELS, WHOLE_COHORT, separate_groups
from sleepbatch.reporting.tables.effects.study import StudyDesign
from sleepbatch.reporting.tables.nights.columns import NamedColumns
from sleepbatch.reporting.tables.nights.recording import FAMILIES_OF, RATE_SUFFIX, StagedRecording
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.severity import severity_class
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.text import column_key

_EVENTS = {Basis.BREATHING: "apnea or hypopnea", Basis.AROUSALS: "arousal", Basis.LIMBS: "limb movement"}


def with_severity(table: pd.DataFrame, covariates: Collection[str]) -> pd.DataFrame:
    """Class each night by the AASM's recommended rule if it gives that, and otherwise by all its events."""
    ahi, ahi3 = (
        table[name] if name in table and name not in covariates else pd.Series(np.nan, table.index)
        for name in ("ahi", "ahi3")
    )
    table = table.copy()
    for name in ("ahi3", "ahi4"):
        # A night without any event needs no desaturations, but must not be the only kind that has a value.
        if name in table and name not in covariates and table[name].notna().any():
            table.loc[ahi == 0, name] = 0.0
    index = ahi3.fillna(ahi)
    classes = [
        None if np.isnan(value) else severity_class(value, age)
        for value, age in zip(index, table["age"], strict=True)
    ]
    sources = np.select([ahi3.notna(), ahi.notna()], ["ahi3", "ahi"], "")
    return table.assign(ahi_class=classes, ahi_class_from=[source or None for source in sources.tolist()])


def _are_more_than_a_few(flags: pd.Series) -> bool:
    return bool(flags.mean() > 0.1 and (flags.sum() > 1 or flags.mean() >= 0.25))


def _parts(table: pd.DataFrame, factors: Sequence[str]) -> Iterator[pd.Index]:
    """The group, and each level that it is compared by."""
    yield table.index
    for name in factors:
        if table[name].nunique() <= MAX_LEVELS:
            yield from table.groupby(name).groups.values()


def _in_doubt(basis: Basis, table: pd.DataFrame, recordings: Sequence[StagedRecording]) -> pd.Series:
    """For each night with sleep, whether it lacks an index perhaps only because nothing was found."""
    nights = [recordings[row] for row in table.index]
    if basis is not Basis.DESATURATIONS:
        doubts = pd.Series([night.events.may_have_none(basis) for night in nights], table.index, dtype=bool)
        were_seen = pd.Series(
            [bool(night.inputs.entry.scorings or night.inputs.conversion.stages) for night in nights],
            table.index,
            dtype=bool,
        )
        # If events come with a scoring, a night without one has had no scorer.
        return doubts & were_seen if were_seen[~doubts].all() and not doubts.all() else doubts
    results = [night.inputs.results.get(Basis.BREATHING) for night in nights]
    from_marks = pd.Series(
        [result.figures.get(FROM_MARKS) if result else None for result in results], table.index
    )
    return (from_marks == 0) & (table["ahi"] > 0) & (from_marks == 1).any()


def _warning(basis: Basis, group: str, nights: pd.Series) -> Notice:
    where = "" if group == WHOLE_COHORT else f" in {group}"
    which = f"{counted(len(nights), 'night')} ({abbreviate(nights, 3)})"
    if basis is Basis.DESATURATIONS:
        return Notice(
            "desaturations_withheld",
            f"The cohort statistics of ahi3 and ahi4 are withheld{where}. In {which} the scorer marked no "
            "desaturations, perhaps because there were none. Add their SpO2 signal, or leave these nights "
            "out with --set keep.ahi4.min=0",
        )
    return Notice(
        f"{basis}_withheld",
        f"The cohort statistics that rest on each {_EVENTS[basis]} are withheld{where}. None is marked in "
        f"{which}, and leaving those out would be wrong if the scorer found none. If all nights were scored "
        f"for them, run again with --set source.{basis}_scored=true. A manifest can say that for each night.",
    )


def for_cohort_statistics(
    analysed: pd.DataFrame,
    recordings: Sequence[StagedRecording],
    stand_ins: Mapping[str, Sequence[str]],
    measures: Collection[Measure],
    named: NamedColumns,
    design: StudyDesign,
) -> tuple[pd.DataFrame, list[Notice]]:
    """Return the analysed nights without what must not be pooled. Their index is that of `recordings`."""
    result, warnings = analysed.copy(), []
    families = {name: family for night in recordings for name, family in night.events.families.items()}
    factors = list(dict.fromkeys([*named.group_by, *design.treatments, *design.conditions]))
    for group, table in separate_groups(analysed, named.apart).items():
        for during, columns in stand_ins.items():
            if (table[during] == SLEEP).any():
                result.loc[table.index[table[during] == WHOLE_WINDOW], list(columns)] = np.nan
        with_sleep = table[table["sleep_bout_min"].notna()]
        for basis in (*FAMILIES_OF, Basis.DESATURATIONS):
            own = [measure.name for measure in measures if basis in measure.rests_on]
            rates = {
                column_key(name) + RATE_SUFFIX
                for name in families
                if families[name] in FAMILIES_OF.get(basis, ())
            }
            if not own or result.loc[table.index, own].isna().all(axis=None):
                continue
            doubts = _in_doubt(basis, with_sleep, recordings)
            if basis in FAMILIES_OF and doubts.all():
                continue
            if any(_are_more_than_a_few(doubts[rows]) for rows in _parts(with_sleep, factors)):
                result.loc[table.index, [*own, *(name for name in rates if name in table)]] = np.nan
                warnings.append(_warning(basis, group, with_sleep.loc[doubts, "recording"]))
    return result, warnings
