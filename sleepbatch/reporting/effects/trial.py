"""A trial: each person's change from the first visit, and the course of each arm."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from sleepbatch.reporting.effects.groups import level_names, share_that_varies, subject_means
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.cohort import mean_interval

_MOSTLY = 0.5
_PERSON = "#person"


@dataclass(frozen=True)
class Change:
    """From the first visit to a later one. Each table has a row for each subject and arm with both."""

    first: str
    later: str
    at_first_visit: pd.DataFrame
    """The arm, and whatever is adjusted for. A later value might be an effect of the treatment."""
    differences: pd.DataFrame
    nights: pd.DataFrame
    """The number of nights behind each difference."""
    rows_of_nights: tuple[pd.Series, pd.Series]
    """For each night of the first visit, and of the later one, the row to which it belongs."""

    def of(self, values: pd.DataFrame) -> pd.DataFrame:
        """The differences of other columns, which are indexed as the nights are."""
        first, later = (values.loc[rows.index].groupby(rows).mean() for rows in self.rows_of_nights)
        return (later - first).reindex(self.at_first_visit.index)


def _with_known_arm(table: pd.DataFrame, arm: str) -> pd.DataFrame:
    """Unless the trial is a crossover, leave out anybody who is in two arms.

    A night without an arm then takes that of its subject.
    """
    if share_that_varies(table, arm) > _MOSTLY:
        return table.dropna(subset=arm)
    arms = table.groupby("subject")[arm]
    return table.assign(**{arm: arms.transform("first")})[arms.transform("nunique") == 1]


def changes(nights: CohortNights, group: str, arm: str) -> list[Change]:
    assert nights.trial is not None
    visit, table, measures = (
        nights.trial.visit,
        _with_known_arm(nights.groups[group], arm),
        nights.tested_measures,
    )
    names, levels = [measure.name for measure in measures], nights.levels(table[visit])
    # In a crossover, a person has one change in each arm.
    table = table.assign(**{_PERSON: table["subject"]}, subject=table.groupby(["subject", arm]).ngroup())

    def means(part: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(
            {
                measure.name: subject_means(part, measure.name, is_circular=measure.is_circular)
                for measure in measures
            }
        )

    found = []
    for level in levels[1:]:
        first, later = (table[table[visit] == name] for name in (levels[0], level))
        known = first.groupby("subject")[list(dict.fromkeys([_PERSON, arm, *nights.named.adjust]))].first()
        known = known[known.index.isin(later["subject"])]
        counts = pd.concat([first, later]).groupby("subject")[names].count()
        differences = (means(later) - means(first)).reindex(known.index)
        at_first_visit = known.rename(columns={_PERSON: "subject"}).rename_axis(None)
        found.append(
            Change(
                levels[0], level, at_first_visit, differences, counts, (first["subject"], later["subject"])
            )
        )
    return found


def _course_rows(nights: CohortNights, group: str, arm: str, visit: str) -> Iterator[tuple[object, ...]]:
    table = _with_known_arm(nights.groups[group], arm)
    for measure in nights.plotted_measures:
        for arm_level in nights.levels(table[arm]):
            for level in nights.levels(table[visit]):
                part = table[(level_names(table[arm]) == arm_level) & (table[visit] == level)]
                if len(values := subject_means(part, measure.name).to_numpy()):
                    names = (group, measure.name, measure.label_with_unit, arm_level, level)
                    yield *names, len(values), values.mean(), *mean_interval(values)


def trial_course(nights: CohortNights, arm: str, visit: str) -> pd.DataFrame:
    """The mean of each plotted measure with its 95% interval, by group, arm and visit."""
    rows = [row for group in nights.groups for row in _course_rows(nights, group, arm, visit)]
    return pd.DataFrame(
        rows, columns=["group", "statistic", "label", "arm", "visit", "subjects", "mean", "low", "high"]
    )
