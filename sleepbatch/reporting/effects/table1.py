"""Describe the cohort: a summary of each covariate and measure, and Table 1."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.reporting.effects.groups import (
    MAX_LEVELS,
    WHOLE_COHORT,
    SubjectMeans,
    is_category,
    is_continuous,
    level_names,
    ordered_levels,
    summary,
)
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import unused_name

_COLUMNS = ["group", "characteristic", "subjects", "mean", "sd", "median", "q1", "q3"]
_ALL = "All"
_FIRST_COLUMNS = ["characteristic", "summary"]
_LABELS = {"age": "Age (years)", "sex": "Sex"}
_MAX_SKEW_FOR_MEAN = 1

_Row = list[str]
_Columns = Mapping[str, pd.DataFrame]
"""The nights behind each column of the table, by its heading."""


def _numeric_summary(means: SubjectMeans, column: str, measure: Measure | None) -> dict[str, object]:
    is_circular = bool(measure and measure.is_circular)
    values = means.of(column, is_circular=is_circular)
    label = measure.label_with_unit if measure else column
    return {"characteristic": label, **summary(values, is_circular=is_circular)}


def _level_counts(nights: pd.DataFrame, column: str) -> list[dict[str, object]]:
    """Count the subjects at each level of a text column, unless the column is not a real category."""
    if not is_category(nights, column):
        return []
    subjects = nights.groupby(column)["subject"].nunique()
    return [{"characteristic": f"{column}: {level}", "subjects": count} for level, count in subjects.items()]


def _described_columns(nights: CohortNights) -> list[str]:
    return list(dict.fromkeys([*nights.described, *nights.measures, *nights.named.outcomes]))


def characteristics(nights: CohortNights) -> pd.DataFrame:
    rows, skipped = [], (nights.named.apart, "night")
    for group, table in nights.groups.items():
        means = SubjectMeans(table)
        for column in _described_columns(nights):
            if column in skipped or column not in table or not means.subjects_with(column):
                continue
            if is_continuous(table[column]):
                summaries = [_numeric_summary(means, column, nights.measures.get(column))]
            else:
                summaries = _level_counts(table, column)
            rows += [{"group": group, **numbers} for numbers in summaries]
    return pd.DataFrame(rows, columns=_COLUMNS)


@dataclass(frozen=True)
class Table1:
    table: pd.DataFrame
    """Text as a paper prints it. The index names the column of the nights table that a row describes."""
    divided_by: str | None
    """The headings of the covariates whose levels are the columns."""
    subjects_overlap: bool
    """True if a subject counts in several columns."""


def _dividing_covariates(nights: CohortNights) -> Sequence[str]:
    if nights.trial:
        return [name for name in nights.trial if name in nights.design.conditions]
    return [
        name for name in nights.compared_factors(nights.analysed, MAX_LEVELS) if name != nights.named.apart
    ][:1]


def _columns(nights: CohortNights, dividers: Sequence[str]) -> dict[str, pd.DataFrame]:
    parts: list[tuple[str, pd.DataFrame]] = []
    for group, table in nights.groups.items():
        prefix = [group] if len(nights.groups) > 1 and group != WHOLE_COHORT else []
        parts += [
            (", ".join(prefix + names), part)
            for names, part in nights.divided(table, dividers)
            if prefix or names
        ]
    columns: dict[str, pd.DataFrame] = {}
    for name, table in parts:
        columns[unused_name(name, [*_FIRST_COLUMNS, _ALL, *columns], " ")] = table
    return columns | {_ALL: nights.analysed}


def _numeric_cell(values: np.ndarray, decimals: int, *, is_skewed: bool, is_circular: bool) -> str:
    if not len(values):
        return ""
    numbers = summary(values, is_circular=is_circular)
    # A spreadsheet would read a hyphen at the start as a formula.
    text = {name: f"{value:z.{decimals}f}".replace("-", "−") for name, value in numbers.items()}
    if len(values) == 1:
        return text["mean"]
    return (
        f"{text['median']} ({text['q1']} to {text['q3']})" if is_skewed else f"{text['mean']} ({text['sd']})"
    )


def _numeric_row(means: Sequence[SubjectMeans], name: str, label: str, *, is_circular: bool) -> _Row:
    values = [own.of(name, is_circular=is_circular) for own in means]
    overall = values[-1]
    is_skewed = not is_circular and len(overall) > 2 and abs(pd.Series(overall).skew()) > _MAX_SKEW_FOR_MEAN
    typical = np.median(np.abs(overall)) or np.abs(overall).max() or 10
    decimals = max(2 - math.floor(math.log10(typical)), 1)
    kind = "median (IQR)" if is_skewed else "circular mean (SD)" if is_circular else "mean (SD)"
    cells = [
        _numeric_cell(of_column, decimals, is_skewed=is_skewed, is_circular=is_circular)
        for of_column in values
    ]
    return [label, kind, *cells]


def _level_rows(columns: _Columns, name: str, label: str) -> Iterator[_Row]:
    known = [table.dropna(subset=name) for table in columns.values()]
    for level in ordered_levels(known[-1][name]):
        cells = []
        for table in known:
            count = table.loc[level_names(table[name]) == level, "subject"].nunique()
            cells.append(f"{count} ({100 * count / table['subject'].nunique():.1f})" if len(table) else "")
        yield [f"{label}: {level}", "n (%)", *cells]


def _rows(
    nights: CohortNights, columns: _Columns, means: Sequence[SubjectMeans], name: str, sizes: list[int]
) -> Iterator[_Row]:
    measure, label = nights.measures.get(name), _LABELS.get(name, nights.heading(name))
    if measure or is_continuous(nights.analysed[name]):
        yield _numeric_row(means, name, label, is_circular=bool(measure and measure.is_circular))
    elif is_category(nights.analysed, name):
        yield from _level_rows(columns, name, label)
    else:
        return
    known = [own.subjects_with(name) for own in means]
    if known != sizes:
        yield [
            f"{label}: missing",
            "n",
            *(str(size - count) for size, count in zip(sizes, known, strict=True)),
        ]


def table1(nights: CohortNights) -> Table1:
    dividers = _dividing_covariates(nights)
    columns = _columns(nights, dividers)
    sizes = [table["subject"].nunique() for table in columns.values()]
    rows, means = [], list(map(SubjectMeans, columns.values()))
    if len(nights.analysed):
        rows.append(("subject", ["Subjects", "n", *map(str, sizes)]))
        rows.append(("recording", ["Nights", "n", *(str(len(table)) for table in columns.values())]))
    for name in _described_columns(nights):
        if name not in (nights.named.apart, *dividers, "night") and means[-1].subjects_with(name):
            rows += [(name, row) for row in _rows(nights, columns, means, name, sizes)]
    table = pd.DataFrame(
        [row for _, row in rows], index=[name for name, _ in rows], columns=[*_FIRST_COLUMNS, *columns]
    )
    return Table1(table, " and ".join(map(nights.heading, dividers)) or None, sum(sizes[:-1]) > sizes[-1])
