"""The section on the mean spectrum of each stage."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.groups import WHOLE_COHORT, age_groups, level_names
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import STAGE_COLOURS, add_legend, new_axes
from sleepbatch.reporting.section import Drawing, ReportSection, synthetic_suffix
from sleepbatch.sleep.stages import GROUPINGS

_MAX_FIGURES, _MAX_LEVELS = 12, 6
_SUBJECTS_AT_ONCE = 1000


def _totals(rows: pa.Table, subjects: np.ndarray) -> pd.DataFrame:
    """The count and the sum of the subjects' means at each frequency. `subjects` numbers each row."""
    hz, decibels = (pc.list_flatten(rows[name]).to_numpy() for name in ("hz", "db"))
    points = pd.DataFrame(
        {
            "subject": np.repeat(subjects, pc.list_value_length(rows["hz"])),
            "hz": hz,
            "db": decibels.astype(float),
        }
    )
    return points.groupby(["subject", "hz"])["db"].mean().groupby("hz").agg(["count", "sum"])


def _mean_spectra(inputs: NightInputs, label: str, table: pd.DataFrame) -> pd.DataFrame:
    """Average decibels, first over each subject's nights and then over subjects."""
    subjects, parts = pd.factorize(table["subject"], sort=True)[0], []
    for stage, rows in inputs.digests.rows_in_turn("spectra", list(table["recording"]), "stage"):
        of_row = subjects[rows["night"].to_numpy()]
        batches = (of_row // _SUBJECTS_AT_ONCE == batch for batch in np.unique(of_row // _SUBJECTS_AT_ONCE))
        totals = pd.concat(_totals(rows.filter(own), of_row[own]) for own in batches).groupby("hz").sum()
        db = totals["sum"] / totals["count"]
        parts.append(pd.DataFrame({"subjects": totals["count"], "db": db, "stage": stage}))
    means = pd.concat(parts).reset_index(names="hz")
    places = means["stage"].map(lambda name: list(GROUPINGS["aasm"]).index(name.partition("+")[0]))
    return means.iloc[places.argsort(kind="stable")].assign(group=label)[
        ["group", "stage", "subjects", "hz", "db"]
    ]


def _cohort_spectra(nights: CohortNights) -> pd.DataFrame:
    """Return one row for each set of nights, stage and frequency.

    Nights are divided by group, by condition or a covariate of `report.group_by` or else by age, and by
    channel.
    Channels are never averaged together, because derivations and units differ in power.
    """
    inputs, names = nights.inputs, nights.inputs.names
    found = inputs.digests.rows("spectra", names, ["channel"]).to_pydict()
    channels = dict(zip(map(names.__getitem__, found["night"]), found["channel"], strict=True))
    needed = list({"recording", "subject", "age", *nights.named.group_by, *nights.design.conditions})
    with_spectra = nights.analysed.loc[nights.analysed["recording"].isin(list(channels)), needed]
    compared = [] if nights.trial else nights.compared_factors(with_spectra, _MAX_LEVELS)[:1]
    factors = list(dict.fromkeys([*compared, *nights.design.conditions]))
    rows = []
    for group, all_nights in nights.groups.items():
        table = all_nights.loc[all_nights["recording"].isin(list(channels)), needed]
        if table.empty:
            continue
        dividers = [level_names(table[name]) for name in factors] or [age_groups(table)]
        keys = [table["recording"].map(channels), *(column.fillna(WHOLE_COHORT) for column in dividers)]
        for (channel, *levels), part in table.groupby(keys):
            label = ", ".join(str(name) for name in (channel, group, *levels) if name != WHOLE_COHORT)
            rows.append(_mean_spectra(inputs, label, part))
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()


def _figure(group: str, spectra: pd.DataFrame, suffix: str) -> Drawing:
    axes = new_axes("Frequency (Hz)", "Power density (dB)")
    for stage, spectrum in spectra.groupby("stage", sort=False):
        axes.plot(spectrum["hz"], spectrum["db"], color=STAGE_COLOURS[stage.partition("+")[0]], label=stage)
    add_legend(axes)
    caption = (
        f"Mean spectrum of each stage{suffix}, for {group}. It is based on "
        f"{counted(spectra['subjects'].max(), 'subject')}, and on the clean epochs of each night's window. "
        "If the recordings state their unit, 0 dB is 1 µV²/Hz."
    )
    return Drawing(axes, f"spectrum {group}", caption)


def spectra_section(nights: CohortNights) -> ReportSection:
    section, table = ReportSection(title="Spectra"), _cohort_spectra(nights)
    section.save("spectra.csv", table)
    groups = list(table.groupby("group")) if len(table) else []
    for group, spectra in groups[:_MAX_FIGURES]:
        section.draw(_figure, group, spectra, synthetic_suffix(nights.inputs.synthetic))
    if len(groups) > _MAX_FIGURES:
        section.add_text(
            f"Only the first {_MAX_FIGURES} spectra are drawn. The file spectra.csv has them all."
        )
    return section
