"""Warn where the groups that are compared were recorded differently, because that can look like an effect."""

from collections.abc import Iterator, Sequence

import pandas as pd

from sleepbatch.errors import Notice
from sleepbatch.reporting.effects.groups import MAX_LEVELS, WHOLE_COHORT, is_continuous, level_names
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sources.channels import canonical, region
from sleepbatch.text import listed

_RECORDER = {
    "measured_eeg": "measured lead",
    "eeg_rate_hz": "sampling rate",
    "eeg_highpass_hz": "high-pass filter",
    "eeg_lowpass_hz": "low-pass filter",
    "eeg_step_uv": "resolution",
}
_LARGEST_DIFFERENCE = 0.25
_COARSER_TIMES = 3


def _levels(column: pd.Series) -> pd.Series:
    if is_continuous(column) and column.nunique() > MAX_LEVELS:
        return (
            (column > column.median())
            .map({True: "its upper half", False: "its lower half"})
            .where(column.notna())
        )
    return level_names(column)


def _difference(values: pd.Series, levels: pd.Series) -> str | None:
    """Describe the two levels that differ most, if they differ enough."""
    if values.name == "eeg_step_uv":
        # An export may choose a range for each night, so only the typical step is compared.
        steps = values.groupby(levels).median().dropna().sort_values()
        if len(steps) < 2 or steps.iloc[-1] < _COARSER_TIMES * steps.iloc[0]:
            return None
        return " and ".join(f"{steps.iloc[end]:.2g} µV in {steps.index[end]}" for end in (0, -1))
    if values.name == "measured_eeg":
        names = values.map(lambda label: canonical(label.replace(" minus ", "-")).upper(), na_action="ignore")
    else:
        names = level_names(values) + " Hz"
    shares = pd.crosstab(levels, names.fillna("none stated"), normalize="index")
    spread = shares.max() - shares.min()
    if shares.empty or spread.max() < _LARGEST_DIFFERENCE:
        return None
    column = shares[spread.idxmax()]
    return (
        f"{column.name} in {column.max():.0%} of {column.idxmax()} and {column.min():.0%} of "
        f"{column.idxmin()}"
    )


def _place(label: str) -> str:
    """The same for C3-M2 and C4-M1, which give like measures."""
    electrodes = canonical(label.replace(" minus ", "-")).split("-")
    return "-".join(region(name) or name.rstrip("12") for name in electrodes)


def leads_differ(nights: CohortNights, group: str, covariate: str) -> bool:
    """Whether the levels of a covariate have their EEG from other places, with no adjustment for that."""
    if "measured_eeg" not in nights.table or "measured_eeg" in nights.named.adjust:
        return False
    table = nights.groups[group].dropna(subset=[covariate, "measured_eeg"])
    shares = pd.crosstab(_levels(table[covariate]), table["measured_eeg"].map(_place), normalize="index")
    return not shares.empty and bool((shares.max() - shares.min()).max() >= _LARGEST_DIFFERENCE)


def _differences(table: pd.DataFrame, covariate: str) -> Iterator[str]:
    table = table.dropna(subset=[covariate, "eeg_rate_hz"])
    levels = _levels(table[covariate])
    for column, what in _RECORDER.items():
        if column in table and len(table) and (difference := _difference(table[column], levels)):
            yield f"the {what} ({difference})"


def recorder_warnings(nights: CohortNights, compared: Sequence[str]) -> list[Notice]:
    if "eeg_rate_hz" not in nights.measures:
        return []
    warnings = []
    in_models = [name for name in nights.named.in_formulas.values() if name in nights.covariates]
    for covariate in dict.fromkeys([*compared, *in_models]):
        for group, table in nights.groups.items():
            if differences := list(_differences(table, covariate)):
                where = "" if group == WHOLE_COHORT else f" in {group}"
                effect = "A small effect on a measure of the EEG may come from that."
                if leads_differ(nights, group, covariate):
                    effect = (
                        "So the measures of the EEG are not compared. Add --set adjust=measured_eeg, or "
                        "choose one lead."
                    )
                text = f"The recordings{where} differ by {nights.heading(covariate)} in {listed(differences)}"
                warnings.append(Notice("recorders_differ", f"{text}. {effect}"))
    return warnings
