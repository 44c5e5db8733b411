"""The indices that would mislead if they were pooled."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from sleepbatch.analyses.scored import FROM_MARKS
from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.night.events import EVENT_WORDS, FAMILIES_OF, NightEvents
from sleepbatch.reporting.effects.groups import MAX_LEVELS, WHOLE_COHORT, separate_groups
from sleepbatch.reporting.effects.study import StudyDesign
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.columns import EVENTS_CHECKED, EVENTS_FROM, NamedColumns
from sleepbatch.reporting.nights.measured import MeasuredColumns
from sleepbatch.reporting.nights.recording import rate_column
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Basis, Measure


def _are_more_than_a_few(flags: pd.Series) -> bool:
    return bool(flags.mean() > 0.1 and (flags.sum() > 1 or flags.mean() >= 0.25))


def _parts(table: pd.DataFrame, factors: Sequence[str]) -> Iterator[pd.Index]:
    """The group, and each level that it is compared by."""
    yield table.index
    for name in factors:
        if table[name].nunique() <= MAX_LEVELS:
            yield from table.groupby(name).groups.values()


def _in_doubt(
    basis: Basis, table: pd.DataFrame, inputs: NightInputs, events: Sequence[NightEvents]
) -> pd.Series:
    """For each night, whether it lacks an index perhaps only because nothing was found."""
    nights = [inputs.usable[row] for row in table.index]
    if basis is Basis.DESATURATIONS:
        results = [night.receipt.analyses.get(Basis.BREATHING) for night in nights]
        from_marks = pd.Series([own.figures.get(FROM_MARKS) if own else None for own in results], table.index)
        return (from_marks == 0) & (table["ahi"] > 0) & (from_marks == 1).any()
    is_unknown = [basis not in events[row].sources.said and not events[row].has(basis) for row in table.index]
    doubts = pd.Series(is_unknown, table.index, dtype=bool)
    were_seen = pd.Series(
        [bool(own.entry.scorings or own.conversion.stages) for own in nights], table.index, dtype=bool
    )
    # If events come with a scoring, a night without one has had no scorer.
    return doubts & were_seen if were_seen[~doubts].all() and not doubts.all() else doubts


def _kept_apart(table: pd.DataFrame, inputs: NightInputs, named: NamedColumns) -> np.ndarray:
    """The nights among which the job has not asked to pool detected and scored events.

    Both may be "corrected" after one edit, so naming that column does not tell those apart.
    """
    kept = inputs.job.report.keep
    origins = kept.get(EVENTS_FROM)
    if EVENTS_CHECKED in (*kept, *named.used) or (isinstance(origins, list) and StagesFrom.MODEL in origins):
        return np.zeros(len(table), bool)
    if EVENTS_FROM in named.used:
        return (table[EVENTS_FROM] == StagesFrom.CORRECTED).to_numpy(bool)
    return np.ones(len(table), bool)


def _not_pooled(basis: Basis, group: str, table: pd.DataFrame, is_detected: np.ndarray) -> Notice:
    nights, is_corrected = table.loc[is_detected, "recording"], table[EVENTS_FROM] == StagesFrom.CORRECTED
    apart = EVENTS_CHECKED if is_corrected.all() else EVENTS_FROM
    origins = [StagesFrom.SCORER, StagesFrom.MODEL]
    if is_corrected.any():
        origins.append(StagesFrom.CORRECTED)
    where = "" if group == WHOLE_COHORT else f" in {group}"
    return Notice(
        "detections_not_pooled",
        f"In {counted(len(nights), 'night')}{where} ({abbreviate(nights, 3)}), each {EVENT_WORDS[basis]} "
        "comes from a detector, and nobody has checked the whole night. Their indices are in nights.csv, "
        "but are not pooled with those of scored nights. To analyse both, add --set "
        f"apart={apart}. To pool them, add --set keep.{EVENTS_FROM}={','.join(origins)}.",
    )


def _warning(basis: Basis, group: str, table: pd.DataFrame) -> Notice:
    nights, where = table["recording"], "" if group == WHOLE_COHORT else f" in {group}"
    if not table["periods"].any():
        where += " for the nights without stages"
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
        f"The cohort statistics that rest on each {EVENT_WORDS[basis]} are withheld{where}. None is marked "
        f"in {which}, and leaving those out would be wrong if the scorer found none. If all nights were "
        f"scored for them, run again with --set source.{basis}_scored=true. A manifest can say that for each "
        "night.",
    )


def _event_columns(events: Sequence[NightEvents], measured: MeasuredColumns, basis: Basis) -> list[str]:
    """The columns that count this kind of event."""
    rates = {rate_column(name) for own in events for name in own.of_kind(basis).names}
    return [*rates, *measured.counting.get(basis, ()), *["ahi"] * (basis is Basis.BREATHING)]


def _comparable(
    table: pd.DataFrame, without_stages: Collection[str]
) -> Iterator[tuple[Basis, pd.DataFrame, list[str]]]:
    """Each kind of event with the nights that can have its indices, and the columns of such nights."""
    columns = [name for name in table if name not in without_stages]
    for basis in (*FAMILIES_OF, Basis.DESATURATIONS):
        yield basis, table[table["sleep_bout_min"].notna()], columns
    yield Basis.BREATHING, table[table["periods"] == 0], list(without_stages)


def for_cohort_statistics(
    inputs: NightInputs,
    analysed: pd.DataFrame,
    events: Sequence[NightEvents],
    measured: MeasuredColumns,
    measures: Mapping[str, Measure],
    named: NamedColumns,
    design: StudyDesign,
) -> tuple[pd.DataFrame, list[Notice]]:
    """Return the analysed nights without what must not be pooled. Their index is that of `events`."""
    result, warnings = analysed.copy(), []
    factors = list(dict.fromkeys([*named.group_by, *design.treatments, *design.conditions]))
    counting = {basis: _event_columns(events, measured, basis) for basis in FAMILIES_OF}
    for group, table in separate_groups(analysed, named.apart).items():
        for during, columns in measured.stand_ins.items():
            if (table[during] == SLEEP).any():
                result.loc[table.index[table[during] == WHOLE_WINDOW], list(columns)] = np.nan
        for basis, nights, columns in _comparable(table, measured.without_stages):
            own = [name for name in columns if name in measures and basis in measures[name].rests_on]
            if not own or result.loc[table.index, own].isna().all(axis=None):
                continue
            own_events = [name for name in counting.get(basis, ()) if name in columns]
            is_detected = np.array([basis in events[row].sources.detectors for row in nights.index], bool)
            is_apart = _kept_apart(nights, inputs, named)
            # As with stages, a night that was checked after a detector may be pooled with either.
            by_scorer = np.array([basis not in events[row].sources.judgements for row in nights.index], bool)
            is_scored = is_apart & by_scorer & nights[own_events].notna().any(axis=1)
            is_detected &= is_apart
            judged = nights
            if is_detected.any() and is_scored.any():
                result.loc[nights.index[is_detected], own_events] = np.nan
                warnings.append(_not_pooled(basis, group, nights, is_detected))
                judged = nights[~is_detected]
            doubts = _in_doubt(basis, judged, inputs, events)
            if basis in FAMILIES_OF and doubts.all():
                continue
            if any(_are_more_than_a_few(doubts[rows]) for rows in _parts(judged, factors)):
                result.loc[table.index, list({*own, *own_events})] = np.nan
                warnings.append(_warning(basis, group, judged[doubts]))
    return result, warnings
