"""Turn the rows of the measures table into columns of the nights table, by what each analysis declares."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sleepbatch.analyses.measurement import Column, Measurement
from sleepbatch.night.brief import BriefNight
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.columns import FLAGS
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.store.receipts import with_reference
from sleepbatch.text import column_key, listed, unused_name

NO_FLAG = "none"
_ALSO_RESERVED = ("age", "sex", "used", "left_out_because")


@dataclass(frozen=True)
class MeasureSection:
    """The analyses that share a section of the page."""

    title: str
    analyses: Sequence[Measurement]
    channels: Mapping[str, int]
    """The number of nights in which each channel is the main one."""
    measures: list[Measure] = field(default_factory=list)
    """Those of which some night has a value."""
    with_values: set[str] = field(default_factory=set)
    """The names of their analyses."""
    further: set[str] = field(default_factory=set)
    """The names of the measures that repeat an earlier one in another stage or channel."""

    @property
    def measuring(self) -> list[Measurement]:
        return [analysis for analysis in self.analyses if analysis.name in self.with_values]


@dataclass(frozen=True)
class MeasuredColumns:
    table: pd.DataFrame
    """A row for each usable recording."""
    sections: Sequence[MeasureSection]
    stand_ins: Mapping[str, Sequence[str]]
    """For each column that says whether a night's measures cover its wake too, the columns of those."""
    counting: Mapping[Basis, Sequence[str]]
    """For each kind of event, the columns of the analysis that counts it."""
    without_stages: Sequence[str]
    """Those of them that only a night without stages has."""


def stand_in(rows: pd.DataFrame) -> pd.Series:
    """Let the whole window stand in for the sleep of a night without stages. Say which each night has."""
    rows_of_sleep = rows["asked"].notna() & (rows["stage"] == SLEEP)
    has_sleep = rows["night"].isin(rows.loc[rows_of_sleep, "night"])
    rows.loc[~has_sleep & (rows["stage"] == WHOLE_WINDOW), "stage"] = SLEEP
    return (
        has_sleep[rows["asked"].notna()].groupby(rows["night"]).any().map({True: SLEEP, False: WHOLE_WINDOW})
    )


def in_order(analyses: Sequence[Measurement], analysis: Measurement, also_needs: str) -> tuple[int, bool]:
    """A key to sort by. What rests on two analyses follows all that rests on only one of them."""
    names = [own.name for own in analyses]
    return names.index(also_needs if also_needs in names else analysis.name), bool(also_needs)


def _columns(
    inputs: NightInputs, analyses: Sequence[Measurement], rows: Mapping[str, pd.DataFrame]
) -> list[tuple[Measurement, Column]]:
    """By channel, then by stage, and then by analysis."""
    more_stages = inputs.job.report.measure_stages
    found = [
        (own, column)
        for own in analyses
        for column in own.columns(rows[own.name], inputs.usable, more_stages)
    ]
    places = list(dict.fromkeys((column.channel, column.stage) for _, column in found))
    return sorted(
        found,
        key=lambda pair: (
            places.index((pair[1].channel, pair[1].stage)),
            in_order(analyses, pair[0], pair[1].measure.also_needs),
        ),
    )


def _main_channels(analyses: Sequence[Measurement], rows: Mapping[str, pd.DataFrame]) -> pd.Series:
    """By night. A function that chooses no channel has a main one if no night has several."""
    parts = []
    for analysis in analyses:
        part = rows[analysis.name][["night", "asked", "channel"]].drop_duplicates()
        part = part[
            (part["channel"] != "") & (part["asked"].isna() | (part["asked"] == analysis.channel_names[0]))
        ]
        parts += [part] if part.groupby("night")["channel"].nunique().max() == 1 else []
    return pd.concat(parts).groupby("night")["channel"].first() if parts else pd.Series(dtype=str)


def _with_references(inputs: NightInputs, analyses: Sequence[Measurement], channels: pd.Series) -> pd.Series:
    def name(night: BriefNight, channel: str) -> str:
        results = (night.receipt.analyses.get(analysis.name) for analysis in analyses)
        return next(
            (with_reference(channel, own.reference) for own in results if own and own.reference), channel
        )

    return pd.Series({night: name(inputs.usable[night], own) for night, own in channels.items()}, dtype=str)


def _with_electrode(measure: Measure, analysis: Measurement, asked: str, names: Sequence[str]) -> Measure:
    """Where several electrodes are measured, a column must say which one it has."""
    if not (names and analysis.channel_column and (analysis.mapped() or len(analysis.channel_names) > 1)):
        return measure
    where = listed(names, "or")
    label = (
        f"{measure.label}, {where}"
        if asked == analysis.channel_names[0] and len(names) < 3
        else measure.label
    )
    return replace(measure, label=label, definition=f"{measure.definition} Measured at {where}.")


def _flags(night: BriefNight, analyses: Sequence[Measurement]) -> str | None:
    results = [own for analysis in analyses if (own := night.receipt.analyses.get(analysis.name))]
    flags = {kind for analysis in analyses for kind in analysis.flags}
    kinds = {notice.kind for result in results for notice in result.warnings}
    return ("; ".join(sorted(kinds & flags)) or NO_FLAG) if results else None


def _remarks(inputs: NightInputs, night: BriefNight, analysis: Measurement) -> str | None:
    if result := night.receipt.analyses.get(analysis.name):
        return "; ".join(result.remarks) or None
    return "not measured" if analysis.name in inputs.applying[night.recording] else analysis.without_input


def measured_columns(inputs: NightInputs, reserved: Collection[str]) -> MeasuredColumns:
    """`reserved` has the names of the table's other columns. A user's measure does not replace one."""
    covariates = {name for night in inputs.usable for name in night.entry.covariates}
    done = {name for night in inputs.usable for name, own in night.receipt.analyses.items() if not own.error}
    numbers: dict[str, np.ndarray] = {}
    without_stages = []
    texts, sections, stand_ins, counting = {}, [], defaultdict(list), defaultdict(list)
    for title in dict.fromkeys(analysis.section for analysis in inputs.measurements):
        analyses = [analysis for analysis in inputs.measurements if analysis.section == title]
        rows = {
            own.name: inputs.digests.rows(
                "measures", inputs.names if own.name in done else [], analysis=own.name
            ).to_pandas()
            for own in analyses
        }
        channels = _with_references(inputs, analyses, _main_channels(analyses, rows))
        for analysis in analyses:
            if analysis.channel_column and len(channels):
                texts[analysis.channel_column] = channels
            if analysis.stand_in_column and len(during := stand_in(rows[analysis.name])):
                texts[analysis.stand_in_column] = during
        for analysis in analyses:
            if analysis.remarks_column:
                remarks = [_remarks(inputs, night, analysis) for night in inputs.usable]
                texts[analysis.remarks_column] = pd.Series(remarks, dtype=object)
        section = MeasureSection(title, analyses, channels.value_counts().to_dict())
        seen = set()
        labels = {
            name: {asked: sorted(names.unique()) for asked, names in own.groupby("asked")["channel"]}
            for name, own in rows.items()
        }
        for analysis, (measure, values, of_measure, asked, _) in _columns(inputs, analyses, rows):
            measure = _with_electrode(measure, analysis, asked, labels[analysis.name].get(asked, []))
            if measure.name in (taken := {*reserved, *_ALSO_RESERVED, *numbers, *texts}):
                function = column_key(analysis.name.rpartition(":")[2])
                name = unused_name(f"{function}_{measure.name}", taken, "_")
                measure = replace(measure, name=name, label=f"{measure.label} ({function})")
            column = np.full(len(inputs.usable), np.nan)
            column[values.index.to_numpy(int)] = values.to_numpy(float)
            if has_values := not np.isnan(column).all():
                section.measures.append(measure)
                section.with_values.add(analysis.name)
                if (analysis.name, of_measure) in seen:
                    section.further.add(measure.name)
                seen.add((analysis.name, of_measure))
                if analysis.stand_in_column and analysis.stand_in_column in texts:
                    stand_ins[analysis.stand_in_column].append(measure.name)
                if analysis.basis:
                    counting[analysis.basis].append(measure.name)
                    if analysis.main_stage == WHOLE_WINDOW:
                        without_stages.append(measure.name)
            # A measure that is withheld in every night still has its column.
            has_run = measure.name == of_measure and {analysis.name, measure.also_needs} - {""} <= done
            if has_values or (
                (has_run or measure.name in analysis.always_listed) and measure.name not in covariates
            ):
                numbers[measure.name] = column
        sections.append(section)
    if any(flags := [_flags(night, inputs.measurements) for night in inputs.usable]):
        texts[FLAGS] = pd.Series(flags)
    table = pd.DataFrame(numbers | texts, index=pd.RangeIndex(len(inputs.usable)))
    return MeasuredColumns(table, sections, stand_ins, counting, without_stages)
