"""Percentile curves of each outcome along a covariate such as age, and the percentile of each night."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.errors import Notice
from sleepbatch.reporting.effects.groups import WHOLE_COHORT, ordered_levels, separate_groups
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.statistics import Measure
from sleepbatch.statistics.curves import PERCENTILES, percentile_curves
from sleepbatch.text import listed, unused_name

FEWEST_FOR_CURVES, FEWEST_OF_EACH_SEX = 40, 100


@dataclass(frozen=True)
class Norm:
    """The curves of one measure in one group, for one sex or for all."""

    group: str
    sex: str
    measure: Measure
    subjects: int
    grid: np.ndarray
    curves: np.ndarray
    """The points of `grid` × PERCENTILES."""
    observed: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Norms:
    along: str
    """The covariate's heading."""
    norms: Sequence[Norm]
    percentiles: pd.DataFrame
    """Further columns of the nights table."""
    columns: Sequence[Measure]
    """Their names and definitions."""
    warnings: Sequence[Notice]

    @property
    def table(self) -> pd.DataFrame:
        names = [f"p{percentile:g}".replace(".", "_") for percentile in PERCENTILES]
        rows = [
            (
                norm.group,
                norm.measure.name,
                norm.measure.label_with_unit,
                norm.sex,
                norm.subjects,
                self.along,
                x,
                *values,
            )
            for norm in self.norms
            for x, values in zip(norm.grid, norm.curves, strict=True)
        ]
        return pd.DataFrame(
            rows, columns=["group", "statistic", "label", "sex", "subjects", "covariate", "at", *names]
        )


def _grid(low: float, high: float) -> np.ndarray:
    """Round values, such as whole years, so that a reader can look one up."""
    step = 10.0 ** np.floor(np.log10((high - low) / 10))
    return (np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step).round(9)


def _by_sex(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Everybody comes first. Anyone whose sex is unknown keeps the percentile from those curves."""
    yield WHOLE_COHORT, table
    parts = {sex: table[table["sex"] == sex] for sex in ordered_levels(table["sex"])}
    large = {sex: part for sex, part in parts.items() if part["subject"].nunique() >= FEWEST_OF_EACH_SEX}
    if len(large) > 1:
        yield from large.items()


def percentile_norms(nights: CohortNights) -> Norms | None:
    """The curves come from the analysed nights. Nights that `report.keep` leaves out get a percentile too."""
    along = nights.named.norms
    if along is None:
        return None
    norms, columns = [], {}
    everyone = separate_groups(nights.table, nights.named.apart)
    for measure in (
        measure for measure in nights.outcomes if not measure.is_circular and measure.name != along
    ):
        percentiles = pd.Series(np.nan, nights.table.index)
        for group, table in nights.groups.items():
            for sex, part in _by_sex(table.dropna(subset=[along, measure.name])):
                x, y = (part[name].to_numpy(float) for name in (along, measure.name))
                subjects = pd.factorize(part["subject"])[0]
                if part["subject"].nunique() < FEWEST_FOR_CURVES or not (np.ptp(x) and np.ptp(y)):
                    continue
                curves, grid = percentile_curves(x, y, subjects), _grid(x.min(), x.max())
                norms.append(Norm(group, sex, measure, subjects.max() + 1, grid, curves.at(grid), (x, y)))
                ranked = (
                    everyone[group] if sex == WHOLE_COHORT else everyone[group][everyone[group]["sex"] == sex]
                )
                percentiles[ranked.index] = curves.percentile_of(
                    *ranked[[along, measure.name]].to_numpy(float).T
                )
        if percentiles.notna().any():
            name = unused_name(f"{measure.name}_percentile", nights.table, "_")
            definition = (
                f"The percentile of {measure.name} among nights of the same {nights.heading(along)}, by "
                "norms.csv."
            )
            columns[Measure(name, f"{measure.label}, percentile", "%", definition)] = percentiles
    warnings = []
    if lacking := [group for group in nights.groups if group not in {norm.group for norm in norms}]:
        where = "" if lacking == [WHOLE_COHORT] else f" for {listed(lacking)}"
        text = (
            f"report.norms: there are no percentile curves{where}, because they need at least "
            f"{FEWEST_FOR_CURVES} subjects who have the measure and differ in {nights.heading(along)}."
        )
        warnings.append(Notice("no_norms", text))
    table = pd.DataFrame({measure.name: values for measure, values in columns.items()}, nights.table.index)
    return Norms(nights.heading(along), norms, table, list(columns), warnings)
