"""Read the outcome of Surv(time, event): how long each subject was followed, and whether the event came."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.errors import abbreviate, counted
from sleepbatch.job.formula import Variable
from sleepbatch.reporting.effects.design import compared
from sleepbatch.reporting.effects.groups import level_names, ordered_levels
from sleepbatch.reporting.nights.choice import day_of
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.inference import NotFittedError
from sleepbatch.text import column_key, listed

ONE_STUDY_DAYS = 90
"""Nights that lie further apart are not one baseline."""

_YES = re.compile(r"1|yes|y|true|t|ja|oui|si|wahr|vrai")
_NO = re.compile(r"0|no|n|false|f|nein|non|falsch|faux")
_EVENT = re.compile(r"dead|died|death|deceased|event|tot|verstorben|decede|fallecido")
_CENSORED = re.compile(r"alive|living|survived|censored|no_event|event_free|lebend|vivant|vivo")
# Under such a heading, 1 often means that the event did not come. The vital status of SHHS is 0 for the dead.
_MAY_BE_REVERSED = re.compile(r"alive|living|vital|surviv|cens|cnsr|(^|_)free($|_)")


@dataclass(frozen=True)
class FollowUp:
    """Both arrays have a value for each night."""

    times: np.ndarray
    events: np.ndarray
    event: str
    """What counts as the event, such as "died = 1"."""
    time_heading: str


def _subjects(table: pd.DataFrame, chosen: np.ndarray | pd.Series) -> str:
    names = table.loc[chosen, "subject"].unique()
    return f"{counted(len(names), 'subject')} ({abbreviate(names, 3)})"


def _event_levels(event: Variable, column: pd.Series) -> list[str]:
    """`column` has all nights, because the values of one group may not show the coding."""
    levels = ordered_levels(column)
    keys = {level: level if level.startswith("-") else column_key(level) for level in levels}
    if all(_EVENT.fullmatch(key) or _CENSORED.fullmatch(key) for key in keys.values()):
        return [level for level, key in keys.items() if _EVENT.fullmatch(key)]
    if _MAY_BE_REVERSED.search(column_key(event.column)) and len(levels) <= 2:
        cause = f"the heading {event.column} does not show which value is the event"
    elif levels == ["1", "2"]:
        return ["2"]
    elif all(_YES.fullmatch(key) or _NO.fullmatch(key) for key in keys.values()):
        return [level for level, key in keys.items() if _YES.fullmatch(key)]
    else:
        cause = f"the values of {event.column} do not show what is an event and what is censored"
    choices = [f'{event.column} == "{level}"' for level in levels]
    raise NotFittedError(
        f"{cause}. Name the event inside Surv, as in {listed(choices[:4], 'or')}. Every other value then "
        "counts as censored, so leave the subject table's cell empty where the outcome is unknown"
    )


def _times(time: Variable, table: pd.DataFrame, column: str) -> np.ndarray:
    times = pd.to_numeric(table[column], errors="coerce").to_numpy(float)
    if not np.isfinite(times).all():
        raise NotFittedError(
            f"the time {time.column} is no number. Write the time first, as in Surv(days, died), and give it "
            "in the subject table as the days, months or years since the night"
        )
    if (times < 0).any():
        raise NotFittedError(
            f"{time.column} is negative for {_subjects(table, times < 0)}. Correct the subject table, or "
            f"leave them out with --set keep.{column}.min=0"
        )
    return times / float(time.argument or 1)


def _check_one_baseline(table: pd.DataFrame, outcome: dict[str, np.ndarray], nights: CohortNights) -> None:
    keep = "Choose the night at which the follow-up starts, as with --set keep.visit=1"
    for name, values in outcome.items():
        differs = pd.Series(values, table.index).groupby(table["subject"]).transform("nunique") > 1
        if differs.any():
            raise NotFittedError(
                f"{name} differs between the nights of {_subjects(table, differs)}, and each subject can "
                f"have only one follow-up. {keep}, or give all nights one value in the subject table"
            )
    days = pd.Series([day_of(nights.recordings[name]) for name in table["recording"]], table.index, float)
    are_apart = days - days.groupby(table["subject"]).transform("min") > ONE_STUDY_DAYS
    if are_apart.any():
        raise NotFittedError(
            f"the nights of {_subjects(table, are_apart)} lie over {ONE_STUDY_DAYS} days apart. Only those "
            f"who survive have a later night, so the mean of the nights would bias the result. {keep}"
        )


def read_follow_up(
    time: Variable, event: Variable, table: pd.DataFrame, time_column: str, nights: CohortNights
) -> FollowUp:
    """The nights of `table` must have both values."""
    times, column = _times(time, table, time_column), nights.named.in_formulas[event.column]
    if event.is_comparison:
        events, words = compared(event, table[column]), str(event)
    else:
        levels = _event_levels(event, nights.table[column])
        events = level_names(table[column]).isin(levels).to_numpy()
        words = f"{event.column} = {' or '.join(levels)}"
    if not events.any():
        raise NotFittedError(f"no subject has the event. Check {event.column} in the subject table")
    is_half_known = nights.analysed[time_column].isna() != nights.analysed[column].isna()
    if events.all() and is_half_known.any():
        raise NotFittedError(
            f"every subject with both values has the event, and {time.column} or {event.column} is empty for "
            f"{_subjects(nights.analysed, is_half_known)}. In the subject table, also give both for those "
            "without the event. Their time is that of the last contact"
        )
    _check_one_baseline(table, {time.column: times, event.column: events}, nights)
    heading = str(time) if time.function else nights.heading(time_column)
    return FollowUp(times, events.astype(int), words, heading)
