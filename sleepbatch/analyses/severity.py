"""The severity of sleep apnea: each night's class, and what the report says of the cohort."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.presentation import Caution, PairedPoints, Summary, SummaryTable
from sleepbatch.errors import counted
from sleepbatch.sleep.severity import CLASSES, class_in_words, limits_for, severity_class
from sleepbatch.sleep.statistics import Measure

if TYPE_CHECKING:
    from pandas import DataFrame

_MOSTLY = 0.8
_INDICES = ("ahi3", "ahi", "odi3", "odi4")


def severity_classes(index: Iterable[float], ages: Iterable[object]) -> list[str | None]:
    pairs = zip(index, ages, strict=True)
    return [None if np.isnan(value) else severity_class(value, age) for value, age in pairs]


def with_severity(table: DataFrame, covariates: Collection[str]) -> DataFrame:
    """Class each night by the AASM's recommended rule if it gives that, and otherwise by all its events."""
    ahi, ahi3 = (
        table[name] if name in table and name not in covariates else table["tib_min"] * np.nan
        for name in ("ahi", "ahi3")
    )
    table = table.copy()
    for name in ("ahi3", "ahi4"):
        # A night without any event needs no desaturations, but must not be the only kind that has a value.
        if name in table and name not in covariates and table[name].notna().any():
            table.loc[ahi == 0, name] = 0.0
    classes = severity_classes(ahi3.fillna(ahi), table["age"])
    sources = np.select([ahi3.notna(), ahi.notna()], ["ahi3", "ahi"], "")
    return table.assign(ahi_class=classes, ahi_class_from=[source or None for source in sources.tolist()])


def _class_rows(table: DataFrame, name: str) -> Iterator[tuple[str, int, float]]:
    """Each subject has one class of the AHI, by ahi3 if some night gives it."""
    columns = ["age", name, "ahi3"] if name == "ahi" else ["age", name]
    means = table.groupby("subject")[columns].mean().dropna(subset=name)
    means = means[means["ahi3"].isna()] if name == "ahi" else means
    counts = Counter(
        (limits_for(age), severity_class(value, age)) for age, value in means[["age", name]].to_numpy()
    )
    for limits in sorted({limits for limits, _ in counts}, reverse=True):
        for severity in CLASSES:
            yield (
                class_in_words(severity, limits),
                counts[limits, severity],
                100 * counts[limits, severity] / len(means),
            )


def _odi_against_ahi(nights: DataFrame) -> PairedPoints:
    caption = "The detected ODI against the AHI. Each point is one night. On the line, the two are equal."
    means = nights.groupby("subject")[["ahi", "odi3"]].mean()
    if len(means) > 2 and means.nunique().min() > 1:
        rho = means.corr("spearman").iloc[0, 1]
        caption += f" Over subjects, Spearman's rho of the AHI and the ODI at 3% is {rho:.2f}."
    series = {f"ODI {points}%": nights[["ahi", f"odi{points}"]].to_numpy() for points in (3, 4)}
    return PairedPoints("odi against ahi", "AHI (/h)", "Detected ODI (/h)", caption, series)


def _classes_table(
    file: str,
    caption: str,
    names: Sequence[str],
    groups: Mapping[str, DataFrame],
    measures: Mapping[str, Measure],
) -> SummaryTable:
    import pandas as pd

    rows = [
        (group, name, measures[name].label_with_unit, *row)
        for group, table in groups.items()
        for name in names
        for row in _class_rows(table.assign(age=pd.to_numeric(table["age"], errors="coerce")), name)
    ]
    columns = {"Group": "{group}"} if len(groups) > 1 else {}
    return SummaryTable(
        file,
        f"{caption} Subjects under 18 have the children's limits.",
        pd.DataFrame(rows, columns=["group", "statistic", "label", "severity", "subjects", "percent"]),
        columns | {"Index": "{label}", "Class": "{severity}", "Subjects (%)": "{subjects} ({percent:.0f})"},
    )


def home_test_summary(groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
    caption = "The usual severity classes of the REI, by the mean of each subject's nights without stages."
    yield _classes_table("rei_severity.csv", caption, ["rei"], groups, measures)


def breathing_summary(groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
    import pandas as pd

    # A subject table may have an AHI of its own.
    absent = {name: np.nan for name in _INDICES if name not in measures}
    groups = {group: table.assign(**absent) for group, table in groups.items()}
    nights = pd.concat(groups.values())
    if loose := int((nights["ahi3"] < _MOSTLY * nights["ahi"]).sum()):
        yield Caution(
            f"In {counted(loose, 'night')}, over a fifth of the AHI is hypopneas without a desaturation of 3 "
            "points or a scored arousal. Some cohorts, such as SHHS, mark hypopneas without any criterion. "
            "So ahi counts all that was marked, and the classes of severity use ahi3."
        )
    if len(pairs := nights.dropna(subset=["ahi", "odi3", "odi4"])):
        yield _odi_against_ahi(pairs)
    caption = (
        "The usual severity classes, by the mean of each subject's nights. The AHI is classed by the rule "
        "of 3% or an arousal, and only without desaturations by all events."
    )
    yield _classes_table("severity.csv", caption, _INDICES, groups, measures)
