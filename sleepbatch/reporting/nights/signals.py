"""The cohort's summaries of its measured signals: mean curves and spectra."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from sleepbatch.analyses.presentation import MeanCurve
from sleepbatch.reporting.effects.groups import WHOLE_COHORT, age_groups, level_names, subject_means
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.sleep.statistics import Basis
from sleepbatch.statistics.cohort import mean_interval
from sleepbatch.store.night_tables import Curve

_COLUMNS = ["group", "curve", "x", "mean", "low", "high", "subjects"]
_MAX_LEVELS = 6


def _values_by_x(
    inputs: ReportInputs, table: pd.DataFrame, figure: MeanCurve
) -> Iterator[tuple[float, np.ndarray]]:
    """At each x, the mean of each subject's nights."""
    if figure.columns:
        yield from (
            (x, subject_means(table, name).to_numpy()) for x, name in figure.columns.items() if name in table
        )
        return
    rows = inputs.digests.rows("curves", list(table["recording"]), curve=figure.name)
    subjects, by_subject = list(table["subject"]), defaultdict(list)
    for night, values in zip(rows["night"].to_pylist(), rows["values"].to_numpy(), strict=True):
        by_subject[subjects[night]].append(values)
    if by_subject:
        positions = Curve(rows["first"][-1].as_py(), rows["step"][-1].as_py(), values).positions
        means = np.array([np.mean(curves, axis=0, dtype="f8") for curves in by_subject.values()])
        yield from zip(positions.round(6), means.T, strict=True)


def mean_curves(inputs: ReportInputs, nights: CohortNights, figures: Sequence[MeanCurve]) -> pd.DataFrame:
    """The mean over subjects of each curve of the main channel, with its 95% interval."""
    rows = []
    for (group, table), figure in product(nights.by_condition.items(), figures):
        is_withheld = table.index.isin(nights.recorders.without_slow_waves) & (
            Basis.POLARITY in figure.rests_on
        )
        rows += [
            (group, figure.name, x, values.mean(), *mean_interval(values), len(values))
            for x, values in _values_by_x(inputs, table[~is_withheld], figure)
            if len(values)
        ]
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
