"""Put the nights in order, choose those that enter the cohort statistics, and say why the others do not."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from sleepbatch.errors import Notice, Notices, UsageError, abbreviate, counted
from sleepbatch.job.reporting import KeepRange
from sleepbatch.night.brief import BriefNight
from sleepbatch.reporting.effects.groups import level_names, ordered_levels
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.columns import night_column
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.verdicts import Trust
from sleepbatch.sources.covariates import dates_of_column, sex_named
from sleepbatch.sources.shared_names import DATE
from sleepbatch.sources.subject_tables import VISIT_KEYS
from sleepbatch.text import natural_key

_Reason = tuple[str, pd.Series]
"""A reason in words, and for each night whether it applies."""


def day_of(recording: BriefNight) -> float | None:
    """A number of days that orders a person's nights: by a table's dates, or else by the file or its name."""
    entry = recording.entry
    if entry.day is not None:
        return float(entry.day)
    if day := recording.conversion.start_date:
        return float(day.toordinal())
    if (found := re.search(DATE, entry.original_recording)) and (
        day := dates_of_column([found[0]]).get(found[0])
    ):
        return float(day.toordinal())
    return None


def _of_one_subject(recordings: Sequence[BriefNight]) -> list[BriefNight]:
    """Use the first of these that tells all nights apart: a night's or visit's number, then the date."""
    clues: list[list[object]] = [
        [recording.entry.covariates.get(key) for recording in recordings] for key in reversed(VISIT_KEYS)
    ]
    clues.append(list(map(day_of, recordings)))
    for values in clues:
        times = [value for value in values if isinstance(value, float)]
        if len(set(times)) == len(recordings):
            return [recordings[times.index(time)] for time in sorted(times)]
    return list(recordings)


def in_order_of_nights(recordings: Sequence[BriefNight]) -> list[BriefNight]:
    """Sort by name, with night10 after night2. Then reorder within each subject, if the times are known."""
    by_name = sorted(recordings, key=lambda recording: natural_key(recording.entry.recording))
    by_subject: dict[str, list[BriefNight]] = {}
    for recording in by_name:
        by_subject.setdefault(recording.entry.subject, []).append(recording)
    ordered = {subject: iter(_of_one_subject(nights)) for subject, nights in by_subject.items()}
    return [next(ordered[recording.entry.subject]) for recording in by_name]


@dataclass(frozen=True)
class NightChoice:
    left_out_because: pd.Series
    """For each row of the nights table, all its reasons. Missing for a night that is analysed."""
    flow: pd.DataFrame
    """From the recordings found to the nights analysed. A night counts under its first reason."""
    is_restricted: bool
    """True if the job chooses among the nights."""
    warnings: Sequence[Notice]

    @property
    def reasons(self) -> list[str]:
        """Each reason that left nights out, with their number."""
        steps = self.flow[self.flow["left_out"] > 0]
        return [f"{row.step} ({counted(int(row.left_out), 'recording')})" for row in steps.itertuples()]


def _outside_range(column: pd.Series, heading: str, limits: KeepRange) -> Iterator[_Reason]:
    if column.dtype.kind not in "fi" and column.notna().any():
        raise UsageError(
            f"report.keep: {heading} is not a number, so it has no min or max. "
            f"List the values to keep instead, out of: {abbreviate(ordered_levels(column))}."
        )
    if limits.min is not None:
        yield f"{heading} is under {limits.min:.10g}", column.astype(float) < limits.min
    if limits.max is not None:
        yield f"{heading} is over {limits.max:.10g}", column.astype(float) > limits.max


def matching(column: pd.Series, value: str) -> pd.Series:
    """Case counts only if some night has exactly this spelling, because Aa and AA may be two genotypes."""
    if column.dtype.kind in "fi":
        return column == pd.to_numeric(value, errors="coerce")
    names = level_names(column)
    if column.name == "sex":
        value = sex_named(value)
    return names == value if (names == value).any() else names.str.casefold() == value.casefold()


def _not_listed(column: pd.Series, heading: str, values: Sequence[str], warnings: Notices) -> _Reason:
    is_other = column.notna()
    for value in values:
        matches = matching(column, value)
        is_other &= ~matches
        if not matches.any():
            warnings.add(
                "unknown_value",
                f'report.keep lists "{value}" for {heading}, but no night has that value. '
                f"The values are: {abbreviate(ordered_levels(column), 12) or 'none'}.",
            )
    return f"{heading} is not {' or '.join(values)}", is_other


def _job_reasons(
    inputs: NightInputs, table: pd.DataFrame, headings: Mapping[str, str], warnings: Notices
) -> Iterator[_Reason]:
    for name, rule in inputs.job.report.keep.items():
        column = table[night_column("keep", name, inputs.cohort, list(table))]
        heading = headings.get(column.name, column.name)
        if isinstance(rule, KeepRange):
            yield from _outside_range(column, heading, rule)
        else:
            yield _not_listed(column, heading, rule, warnings)
        yield f"{heading} is missing", column.isna()
    if inputs.job.report.drop_doubtful:
        yield "flagged as doubtful", table["doubts"].notna()


def _flow(inputs: NightInputs, table: pd.DataFrame, reasons: Sequence[_Reason]) -> pd.DataFrame:
    found = inputs.recording_rows
    rows: list[tuple[str, int | None, int, int]] = []
    rows.append(("Recordings found", None, len(found), len({row["subject"] for row in found})))
    if failed := len(found) - len(table):
        rows.append(("failed", failed, len(table), table["subject"].nunique()))
    remaining = table["subject"]
    for reason, applies in reasons:
        if count := applies[remaining.index].sum():
            remaining = remaining[~applies[remaining.index]]
            rows.append((reason, count, len(remaining), remaining.nunique()))
    rows.append(("Nights analysed", None, len(remaining), remaining.nunique()))
    return pd.DataFrame(rows, columns=["step", "left_out", "nights", "subjects"]).astype({"left_out": float})


def choose_nights(
    inputs: NightInputs, table: pd.DataFrame, has_statistics: pd.Series, headings: Mapping[str, str]
) -> NightChoice:
    warnings = Notices()
    of_job = list(_job_reasons(inputs, table, headings, warnings))
    reasons = [("no sleep stages or oximetry", ~has_statistics)]
    if "verdict" in table:
        is_unchecked = table["stages_from"] != StagesFrom.CORRECTED
        reasons.append(
            (
                "unreliable stages that nobody has checked",
                (table["verdict"] == Trust.UNRELIABLE) & is_unchecked,
            )
        )
    can_be_used = ~pd.concat([applies for _, applies in reasons], axis=1).any(axis=1)
    reasons += of_job
    texts = pd.Series("", index=table.index, dtype=object)
    for reason, applies in reasons:
        texts[applies] += f"; {reason}"
    left_out_because = texts.str.removeprefix("; ").where(texts != "")
    choice = NightChoice(left_out_because, _flow(inputs, table, reasons), bool(of_job), warnings)
    if can_be_used.any() and left_out_because.notna().all():
        cause = f"The report's settings leave no night to analyse: {'; '.join(choice.reasons)}."
        remedy = "Widen the choice, or remove it with --set keep= --set drop_doubtful=false"
        raise UsageError(" ".join([cause, *map(str, warnings), remedy]))
    return choice
