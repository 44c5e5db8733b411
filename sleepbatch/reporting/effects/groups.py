"""Divide the nights into groups and levels, and sum up a column over subjects. Each subject counts once.

A column of floats is a quantity, and any other is a factor: `factors.py` has decided that once for all.
"""

import re

import numpy as np
import pandas as pd

from sleepbatch.sources.visits import is_baseline
from sleepbatch.statistics.circular import circular_mean, circular_sd, wrapped
from sleepbatch.text import column_key, natural_key

WHOLE_COHORT = "all"
"""The name of the only group in a cohort that is not divided."""

MAX_LEVELS = 12
_UNTREATED = re.compile(
    r"(placebo|controls?|ctrl|sham|healthy|usual_care|wait_?list|untreated|kontrolle|controle|temoin)(_.*)?|"
    r"none|no|non|nein|false"
)
_AGE_EDGES = [0, 18, 40, 60, 80, 200]
_AGE_LABELS = ["0–17", "18–39", "40–59", "60–79", "80+"]


def is_continuous(covariate: pd.Series) -> bool:
    return covariate.dtype.kind in "fi"


def is_category(nights: pd.DataFrame, covariate: str) -> bool:
    """False for an identifier or a time of day, which has another value for every subject."""
    subjects = nights.groupby(covariate)["subject"].nunique()
    return len(subjects) <= MAX_LEVELS and not (len(subjects) > 3 and subjects.max() == 1)


def level_names(covariate: pd.Series) -> pd.Series:
    names = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in covariate]
    return pd.Series(names, covariate.index, dtype=object).where(covariate.notna())


def is_untreated(level: str) -> bool:
    return bool(_UNTREATED.fullmatch(column_key(level)))


def ordered_levels(covariate: pd.Series, reference: str | None = None) -> list[str]:
    """The reference comes first. By default it is a level such as placebo, or the first name or number."""
    names = sorted(level_names(covariate.dropna().drop_duplicates()), key=natural_key)
    if pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").notna().all():
        names.sort(key=float)
    if reference not in names:
        usual = (name for name in names if is_baseline(name) or is_untreated(name))
        reference = next(usual, None)
    return sorted(names, key=lambda name: name != reference)


def share_that_varies(nights: pd.DataFrame, column: str) -> float:
    """The share of the subjects with several nights whose nights differ in this column."""
    values = nights.groupby("subject")[column]
    has_several = values.count() > 1
    return float((values.nunique()[has_several] > 1).mean()) if has_several.any() else 0.0


def separate_groups(nights: pd.DataFrame, covariate: str | None) -> dict[str, pd.DataFrame]:
    """Divide the nights by a covariate. The groups are analysed separately."""
    if nights.empty:
        return {}
    if covariate is None:
        return {WHOLE_COHORT: nights}
    levels = level_names(nights[covariate]).fillna("unknown")
    return {str(level): group for level, group in nights.groupby(levels)}


def age_groups(nights: pd.DataFrame) -> pd.Series:
    """Give each night an age group.

    The subject's mean age is used, so that a birthday between two nights cannot put a person in two groups.
    """
    ages = pd.to_numeric(nights["age"], errors="coerce").groupby(nights["subject"]).transform("mean")
    return pd.cut(ages, _AGE_EDGES, right=False, labels=_AGE_LABELS).astype(object)


def subject_means(nights: pd.DataFrame, column: str, *, is_circular: bool = False) -> pd.Series:
    if not is_circular:
        return nights.groupby("subject")[column].mean().dropna()
    radians = np.radians(nights[column])
    sines, cosines = (part.groupby(nights["subject"]).mean() for part in (np.sin(radians), np.cos(radians)))
    return np.degrees(np.arctan2(sines, cosines)).dropna()


class SubjectMeans:
    """`subject_means` of many columns. One pass over the table costs less than one for each column."""

    def __init__(self, nights: pd.DataFrame) -> None:
        self.nights = nights
        means = nights.select_dtypes(float).groupby(nights["subject"]).mean()
        self._by_column = dict(zip(means.columns, means.to_numpy().T, strict=True))

    def of(self, column: str, *, is_circular: bool) -> np.ndarray:
        if is_circular or column not in self._by_column:
            return subject_means(self.nights, column, is_circular=is_circular).to_numpy(float)
        return self._by_column[column][~np.isnan(self._by_column[column])]

    def subjects_with(self, column: str) -> int:
        if column in self._by_column:
            return len(self.of(column, is_circular=False))
        return self.nights["subject"][self.nights[column].notna()].nunique()


def summary(values: np.ndarray | pd.Series, *, is_circular: bool = False) -> dict[str, float]:
    """The quartiles of angles are counted from the point opposite their circular mean."""
    values = np.asarray(values, float)
    values = values[~np.isnan(values)]
    mean, sd = values.mean() if len(values) else np.nan, values.std(ddof=1) if len(values) > 1 else np.nan
    quartiles = np.quantile(values, [0.25, 0.5, 0.75]) if len(values) else np.full(3, np.nan)
    if is_circular and len(values):
        mean, sd = circular_mean(values), circular_sd(values) if len(values) > 1 else np.nan
        quartiles = wrapped(mean + np.quantile(wrapped(values - mean), [0.25, 0.5, 0.75]))
    q1, median, q3 = quartiles
    return {"subjects": len(values), "mean": mean, "sd": sd, "median": median, "q1": q1, "q3": q3}
