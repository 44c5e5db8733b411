"""Decide once which covariates are factors, and which are quantities."""

import re
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from sleepbatch.errors import Notice, abbreviate
from sleepbatch.reporting.effects.groups import MAX_LEVELS, is_continuous, level_names
from sleepbatch.reporting.nights.columns import NamedColumns

_CATEGORY = re.compile(
    r"(^|_)(site|cent(er|re|ro)|zentrum|standort|clinic|klinik|hospital|lab|laboratory|ward|room|location|"
    r"group|gruppe|groupe|grupo|arm|cohort|study|batch|scanner|device|recorder|montage|scorer|rater|"
    r"technician|race|ethnicity|ethnic|diagnosis|diagnose|dx|genotype|phenotype|(sub)?type|category|cat|"
    r"class|cluster|condition|treatment|drug|region|country|season|status|occupation|code|id)"
    r"(_?(no|nr|num|number|\d+))?$"
)
_MEASUREMENT = re.compile(r"(^|_)(age|bmi|weight|height|years|kg|cm)(_|$)")


def _is_whole(column: pd.Series) -> bool:
    return bool((column.dropna() % 1 == 0).all())


def has_few_whole_numbers(column: pd.Series) -> bool:
    """They must repeat, because in a small cohort any column has few values."""
    is_few = column.nunique() <= min(MAX_LEVELS, column.count() / 2)
    return is_few and _is_whole(column) and not _MEASUREMENT.search(str(column.name))


def _is_factor(column: pd.Series, named: NamedColumns) -> bool:
    if column.name in (*named.factors, named.apart):
        return True
    if column.name in ("age", named.norms):
        return False
    if column.nunique() <= 2:
        return True
    if column.name in named.quantities:
        return False
    if _CATEGORY.search(str(column.name)):
        return _is_whole(column)
    return column.name in named.adjusted_for and has_few_whole_numbers(column)


def numeric_factors(nights: pd.DataFrame, shown: Sequence[str], named: NamedColumns) -> list[str]:
    """`nights` are the analysed ones, and `shown` the covariates that the report describes or uses."""
    numeric = [name for name in shown if is_continuous(nights[name]) and nights[name].notna().any()]
    return [name for name in numeric if _is_factor(nights[name], named)]


def with_factors(table: pd.DataFrame, factors: Collection[str]) -> pd.DataFrame:
    """Write the factors' numbers as text, so that nothing can take them for quantities."""
    columns = {name: level_names(table[name]) if name in factors else table[name] for name in table}
    return pd.DataFrame(columns, copy=False)


def quantity_warnings(nights: pd.DataFrame, used: Sequence[str], headings: Mapping[str, str]) -> list[Notice]:
    """Nothing shows whether 0, 1 and 2 under another heading are doses or groups."""
    codes = [name for name in used if is_continuous(nights[name]) and has_few_whole_numbers(nights[name])]
    if not codes:
        return []
    names = abbreviate(headings.get(name, name) for name in codes)
    text = (
        f"{names} {'has' if len(codes) == 1 else 'have'} only a few whole numbers, and the effect is given "
        f"per unit. To compare them as groups, add --set report.factors={codes[0]}"
    )
    return [Notice("numbers_as_quantity", text)]
