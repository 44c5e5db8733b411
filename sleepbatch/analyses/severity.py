"""The severity of sleep apnea: each night's class, and what the report says of the cohort."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.presentation import Caution, PairedPoints, Summary, SummaryTable, which_nights
from sleepbatch.errors import counted
from sleepbatch.sleep.severity import CLASSES, class_in_words, limits_for, severity_class
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import listed

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_MOSTLY = 0.8
_FEWEST_FOR_QUARTILES = 4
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


def _median(means: Series) -> str:
    low, middle, high = means.quantile([0.25, 0.5, 0.75])
    spread = f" (IQR {low:.1f} to {high:.1f})" if len(means) >= _FEWEST_FOR_QUARTILES else ""
    return f"{middle:.1f} per hour{spread}"


def _classes_in_words(index: Series, ages: Series) -> str:
    counts = Counter(severity_classes(index, ages[index.index]))
    words = [
        f"{'absent' if name == 'none' else name} in {counts[name]:,}" for name in CLASSES if counts[name]
    ]
    return f"sleep apnea was {listed(words)}"


def breathing_findings(table: DataFrame, measures: Mapping[str, Measure], which: str) -> Iterator[str]:
    """As in the tables of severity, each subject counts once, with the mean of their nights."""
    import pandas as pd

    values = table.reindex(columns=[*_INDICES, "rei"])
    values[[name for name in values if name not in measures]] = np.nan
    values["age"] = pd.to_numeric(table["age"], errors="coerce")
    means = values.groupby(table["subject"]).mean()
    ahi, ahi3, rei, odi3 = (means[name].dropna() for name in ("ahi", "ahi3", "rei", "odi3"))

    def opening(index: Series, name: str, who: str = "") -> str:
        median = "median " if len(index) > 1 else ""
        return f"In {counted(len(index), 'subject')}{who}{which}, the {median}{name} was {_median(index)}."

    if len(ahi):
        classes = _classes_in_words(means["ahi3"].fillna(means["ahi"]).dropna(), means["age"])
        text, by = opening(ahi, "AHI"), "that index"
        if len(ahi3):
            of_whom = "" if len(ahi3) == len(ahi) else f" in the {counted(len(ahi3), 'subject')} who had it"
            text += (
                " Counting a hypopnea only with a desaturation of 3 points or a marked arousal, the index "
                f"was {_median(ahi3)}{of_whom}."
            )
            by += ", or else by the AHI" if of_whom else ""
        yield f"{text} By {by}, {classes}."
    if len(rei):
        text = opening(rei, "respiratory event index (REI)", " with a night without stages")
        yield f"{text} By that index, {_classes_in_words(rei, means['age'])}."
    if len(odi3):
        yield opening(odi3, "oxygen desaturation index (ODI) at 3%")


def home_test_summary(groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
    caption = "The usual severity classes of the REI, by the mean of each subject's nights without stages."
    yield _classes_table("rei_severity.csv", caption, ["rei"], groups, measures)


def breathing_summary(groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
    import pandas as pd

    # A subject table may have an AHI of its own.
    absent = {name: np.nan for name in _INDICES if name not in measures}
    groups = {group: table.assign(**absent) for group, table in groups.items()}
    nights = pd.concat(groups.values())
    if len(loose := nights.loc[nights["ahi3"] < _MOSTLY * nights["ahi"], "recording"]):
        yield Caution(
            f"In {counted(len(loose), 'night')}, over a fifth of the AHI is hypopneas without a "
            "desaturation of 3 points or a scored arousal. Some cohorts, such as SHHS, mark hypopneas "
            "without any criterion. So the AHI counts all that was marked, and the classes of severity use "
            f"only the events that meet the criterion. {which_nights(loose)}"
        )
    if len(pairs := nights.dropna(subset=["ahi", "odi3", "odi4"])):
        yield _odi_against_ahi(pairs)
    caption = (
        "The usual severity classes, by the mean of each subject's nights. The AHI is classed by the rule "
        "of 3% or an arousal, and only without desaturations by all events."
    )
    yield _classes_table("severity.csv", caption, _INDICES, groups, measures)
