"""The cohort's summaries of its measured signals: average waves, spectra, and the severity of sleep apnea."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from scipy import stats

from sleepbatch.analyses.spectra import CYCLES_IN_REPORT
from sleepbatch.reporting.tables.digests import AVERAGE_CURVES
from sleepbatch.reporting.tables.effects.groups import WHOLE_COHORT, age_groups, level_names, subject_means
from sleepbatch.reporting.tables.inputs import ReportInputs
from sleepbatch.reporting.tables.nights.table import CohortNights
from sleepbatch.sleep.night_stages import WHOLE_WINDOW
from sleepbatch.sleep.severity import CLASSES, class_in_words, limits_for, severity_class
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.statistics.cohort import mean_interval
from sleepbatch.store.night_tables import Curve

_COLUMNS = ["group", "curve", "x", "mean", "low", "high", "subjects"]
_MAX_LEVELS = 6
_MOSTLY = 0.8
_INDICES = ("ahi", "odi3", "odi4")


def _averages(
    inputs: ReportInputs, table: pd.DataFrame, name: str, withheld: pd.Index
) -> Iterator[tuple[float, ...]]:
    """The nights in `withheld` have no slow waves in the report."""
    if name != "average_spindle":
        table = table[~table.index.isin(withheld)]
    rows = inputs.digests.rows("curves", list(table["recording"]), curve=name)
    subjects = list(table["subject"])
    by_subject: dict[str, list[np.ndarray]] = {}
    positions = np.zeros(0)
    for night, values in zip(rows["night"].to_pylist(), rows["values"].to_numpy(), strict=True):
        by_subject.setdefault(subjects[night], []).append(values)
    if by_subject:
        positions = Curve(rows["first"][-1].as_py(), rows["step"][-1].as_py(), values).positions
    means = np.array([np.mean(curves, axis=0, dtype="f8") for curves in by_subject.values()])
    for x, values in zip(positions.round(6), means.T, strict=True):
        yield x, values.mean(), *mean_interval(values), len(values)


def _by_cycle(table: pd.DataFrame) -> Iterator[tuple[float, ...]]:
    for cycle in range(1, CYCLES_IN_REPORT + 1):
        if (column := f"swa_cycle{cycle}") in table and len(
            values := subject_means(table, column).to_numpy()
        ):
            yield cycle, values.mean(), *mean_interval(values), len(values)


def eeg_curves(inputs: ReportInputs, nights: CohortNights) -> pd.DataFrame:
    """The mean over subjects of each curve of the main channel, with its 95% interval."""
    rows = []
    for group, table in nights.by_condition.items():
        rows += [
            (group, name, *row)
            for name in AVERAGE_CURVES
            for row in _averages(inputs, table, name, nights.recorders.without_slow_waves)
        ]
        rows += [(group, "slow_wave_activity", *row) for row in _by_cycle(table)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _mean_spectra(inputs: ReportInputs, label: str, table: pd.DataFrame) -> pd.DataFrame:
    """Average decibels, first over each subject's nights and then over subjects."""
    rows = inputs.digests.rows("spectra", list(table["recording"]))
    subjects, parts = pd.factorize(table["subject"], sort=True)[0], []
    for stage in sorted(rows["stage"].unique().to_pylist()):
        own = rows.filter(pc.equal(rows["stage"], stage))
        of_point = np.repeat(subjects[own["night"].to_numpy()], pc.list_value_length(own["hz"]).to_numpy())
        hz, decibels = (pc.list_flatten(own[name]).to_numpy() for name in ("hz", "db"))
        by_subject = pd.Series(decibels, dtype=float).groupby([hz, of_point]).mean()
        parts.append(by_subject.groupby(level=0).agg(subjects="count", db="mean").assign(stage=stage))
    means = pd.concat(parts).reset_index(names="hz")
    places = means["stage"].map(lambda name: list(GROUPINGS["aasm"]).index(name.partition("+")[0]))
    return means.iloc[places.argsort(kind="stable")].assign(group=label)[
        ["group", "stage", "subjects", "hz", "db"]
    ]


def cohort_spectra(inputs: ReportInputs, nights: CohortNights) -> pd.DataFrame:
    """Return one row for each set of nights, stage and frequency.

    Nights are divided by group, by condition or a covariate of `report.group_by` or else by age, and by
    channel.
    Channels are never averaged together, because derivations and units differ in power.
    """
    names = inputs.names
    found = inputs.digests.rows("spectra", names).select(["night", "channel"]).to_pydict()
    channels = dict(zip(map(names.__getitem__, found["night"]), found["channel"], strict=True))
    with_spectra = nights.analysed[nights.analysed["recording"].isin(list(channels))]
    compared = [] if nights.trial else nights.compared_factors(with_spectra, _MAX_LEVELS)[:1]
    factors = list(dict.fromkeys([*compared, *nights.design.conditions]))
    rows = []
    for group, all_nights in nights.groups.items():
        table = all_nights[all_nights["recording"].isin(list(channels))]
        if table.empty:
            continue
        dividers = [level_names(table[name]) for name in factors] or [age_groups(table)]
        keys = [table["recording"].map(channels), *(column.fillna(WHOLE_COHORT) for column in dividers)]
        for (channel, *levels), part in table.groupby(keys):
            label = ", ".join(str(name) for name in (channel, group, *levels) if name != WHOLE_COHORT)
            rows.append(_mean_spectra(inputs, label, part))
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()


@dataclass(frozen=True)
class BreathingTables:
    severity: pd.DataFrame
    """The subjects in each class, by the mean of their nights."""
    against_ahi: pd.DataFrame
    """The nights that have a scored AHI and an ODI."""
    rho: float
    """Spearman's correlation of the AHI and the ODI at 3%, over subjects. NaN with fewer than three."""
    nights_without_stages: int
    """Their oximetry covers the whole window, and not only sleep."""
    nights_with_loose_hypopneas: int
    """Over a fifth of their AHI is hypopneas that have neither a desaturation of 3 points nor an arousal."""


def _severity(nights: CohortNights) -> pd.DataFrame:
    rows = []
    for group, table in nights.groups.items():
        ages = pd.to_numeric(table["age"], errors="coerce").groupby(table["subject"]).mean()
        has_ahi3 = table["ahi3"].notna() if "ahi3" in nights.measures else pd.Series(False, table.index)
        for name in filter(nights.measures.__contains__, ("ahi3", *_INDICES)):
            # Each subject has one class of the AHI, by ahi3 if some night gives it.
            rows_of_index = (
                table[~has_ahi3.groupby(table["subject"]).transform("any")] if name == "ahi" else table
            )
            values, label = subject_means(rows_of_index, name), nights.measures[name].label_with_unit
            counts = Counter(
                (limits_for(ages[subject]), severity_class(value, ages[subject]))
                for subject, value in values.items()
            )
            for limits in sorted({limits for limits, _ in counts}, reverse=True):
                rows += [
                    (group, name, label, class_in_words(severity, limits), n, 100 * n / len(values))
                    for severity in CLASSES
                    for n in [counts[limits, severity]]
                ]
    return pd.DataFrame(rows, columns=["group", "statistic", "label", "severity", "subjects", "percent"])


def breathing_tables(nights: CohortNights) -> BreathingTables:
    table = nights.analysed
    pairs = table.reindex(columns=["subject", *filter(nights.measures.__contains__, _INDICES)])
    pairs = pairs.reindex(columns=["subject", *_INDICES]).dropna()
    means = pairs.groupby("subject").mean()
    strict = table.reindex(columns=[*filter(nights.measures.__contains__, ("ahi", "ahi3"))]).reindex(
        columns=["ahi", "ahi3"]
    )
    can_correlate = len(means) > 2 and means[["ahi", "odi3"]].nunique().min() > 1
    return BreathingTables(
        severity=_severity(nights),
        against_ahi=pairs,
        rho=float(stats.spearmanr(means["ahi"], means["odi3"]).statistic) if can_correlate else np.nan,
        nights_without_stages=int(np.sum(table.get("oximetry_during") == WHOLE_WINDOW)),
        nights_with_loose_hypopneas=int((strict["ahi3"] < _MOSTLY * strict["ahi"]).sum()),
    )
