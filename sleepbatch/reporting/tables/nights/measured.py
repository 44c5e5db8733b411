"""Turn the rows of the measures table into columns of the nights table, by what each analysis declares."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.user import EVENT_COUNT
from sleepbatch.reporting.tables.inputs import RecordingInputs, ReportInputs
from sleepbatch.reporting.tables.nights.columns import FLAGS
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import column_key, unused_name

NO_FLAG = "none"
_ALSO_RESERVED = ("age", "sex", "used", "left_out_because")


class MeasuredColumn(NamedTuple):
    measure: Measure
    values: pd.Series
    """By the position of the night."""
    analysis: Measurement
    of_measure: str
    """The name of the measure, whatever the stage and the channel."""


@dataclass(frozen=True)
class MeasureSection:
    """The analyses that share a section of the page, if any night has a value of theirs."""

    title: str
    introduction: str
    measures: Sequence[Measure]
    further: Collection[str]
    """The names of those measures that repeat an earlier one in another stage or channel."""
    methods: Sequence[str]
    channels: Mapping[str, int]
    """The number of nights in which each channel is the main one."""
    channel_advice: str
    remarks: Mapping[str, int]
    """The number of nights for each reason why a measure is empty, or way in which it was obtained."""


@dataclass(frozen=True)
class MeasuredColumns:
    table: pd.DataFrame
    """A row for each usable recording."""
    sections: Sequence[MeasureSection]
    stand_ins: Mapping[str, Sequence[str]]
    """For each column that says whether a night's measures cover its wake too, the columns of those."""


def _rows_by_analysis(inputs: ReportInputs) -> dict[str, pd.DataFrame]:
    """All nights' rows, with the position of the night, and the channel as the job asks for it."""
    return {
        analysis.name: inputs.digests.rows("measures", inputs.names, analysis=analysis.name).to_pandas()
        for analysis in inputs.measurements
    }


def _variant(measure: Measure, extras: Sequence[str]) -> Measure:
    """The measure in a further stage or channel."""
    name = "_".join([measure.name, *map(column_key, extras)])
    return replace(measure, name=name, label=", ".join([measure.label, *extras]))


def _stand_in(rows: pd.DataFrame) -> pd.Series:
    """Let the whole window stand in for the sleep of a night without stages. Say which each night has."""
    rows_of_sleep = rows["asked"].notna() & (rows["stage"] == SLEEP)
    has_sleep = rows["night"].isin(rows.loc[rows_of_sleep, "night"])
    rows.loc[~has_sleep & (rows["stage"] == WHOLE_WINDOW), "stage"] = SLEEP
    return (
        has_sleep[rows["asked"].notna()].groupby(rows["night"]).any().map({True: SLEEP, False: WHOLE_WINDOW})
    )


def _declared_columns(
    analyses: Sequence[Measurement], rows: Mapping[str, pd.DataFrame], more_stages: Sequence[str]
) -> Iterator[MeasuredColumn]:
    """Each measure for each channel and stage. Any but the first of each is named in the column."""
    values, no_values = {}, pd.Series(dtype=float)
    for analysis in analyses:
        part = rows[analysis.name]
        nights, numbers = part["night"].to_numpy(), part["value"].to_numpy()
        for key, own in part.groupby(["asked", "stage", "measure"]).indices.items():
            values[analysis.name, *key] = pd.Series(numbers[own], nights[own])
    place = {analysis.name: index for index, analysis in enumerate(analyses)}
    declared = [(analysis, measure) for analysis in analyses for measure in analysis.measures()]
    # A measure that rests on two analyses follows the measures of both.
    declared.sort(
        key=lambda pair: (place.get(pair[1].also_needs, place[pair[0].name]), bool(pair[1].also_needs))
    )
    for channel in dict.fromkeys(name for analysis in analyses for name in analysis.channel_names):
        for stage in dict.fromkeys([*(analysis.main_stage for analysis in analyses), *more_stages]):
            for analysis, measure in declared:
                if channel in analysis.channel_names and stage in (analysis.main_stage, *more_stages):
                    pairs = ((stage, analysis.main_stage), (channel, analysis.channel_names[0]))
                    column = values.get((analysis.name, channel, stage, measure.name), no_values)
                    extras = [name for name, main in pairs if name != main]
                    yield MeasuredColumn(_variant(measure, extras), column, analysis, measure.name)


def _returned_columns(
    analysis: Measurement, rows: pd.DataFrame, inputs: ReportInputs
) -> Iterator[MeasuredColumn]:
    """The columns of a user's function: one for each measure, stage and channel that it has returned."""
    receipts = [
        recording.results[analysis.name] for recording in inputs.usable if analysis.name in recording.results
    ]
    described = {measure.name: measure for receipt in receipts for measure in receipt.measures}
    about = " ".join(filter(None, [*{receipt.description for receipt in receipts}, f"From {analysis.name}."]))
    counts = rows[rows["measure"] == column_key(analysis.name.rpartition(":")[2]) + EVENT_COUNT]
    densities = {name for name, measure in described.items() if measure.definition}
    main_stage = SLEEP if (counts["stage"] == SLEEP).any() else WHOLE_WINDOW
    for name, measure in described.items():
        part, is_count = rows[rows["measure"] == name], name in set(counts["measure"])
        if is_count and densities:
            continue
        counts_events = is_count or name in densities
        stages = (
            [main_stage, *inputs.job.report.measure_stages] if counts_events else list(part["stage"].unique())
        )
        during = (
            f"They are counted in {'sleep' if main_stage == SLEEP else 'the whole window'}."
            if counts_events
            else ""
        )
        measure = replace(measure, definition=" ".join(filter(None, [measure.definition, during, about])))
        has_several = part.groupby("night")["channel"].nunique().max() > 1
        for channel in part["channel"].unique() if has_several else [""]:
            for stage in dict.fromkeys(stages):
                chosen = part[(part["stage"] == stage) & ((part["channel"] == channel) | (not has_several))]
                values = chosen.set_index("night")["value"]
                if name in densities:
                    values = values.combine_first(_zeros(counts, stage, channel, inputs))
                unnamed = main_stage if counts_events else WHOLE_WINDOW
                extras = [extra for extra in (stage, channel) if extra not in ("", unnamed)]
                yield MeasuredColumn(_variant(measure, extras), values, analysis, name)


def _zeros(counts: pd.DataFrame, stage: str, channel: str, inputs: ReportInputs) -> pd.Series:
    """A night without an event of some type has a density of 0, if it has the stage and the channel."""
    nights = counts.loc[(counts["stage"] == stage) & counts["value"].notna(), "night"]
    has_channel = [
        not channel or channel in [stored.label for stored in inputs.usable[night].conversion.channels]
        for night in nights
    ]
    return pd.Series(0.0, index=nights[has_channel] if len(nights) else nights)


def _main_channels(analyses: Sequence[Measurement], rows: Mapping[str, pd.DataFrame]) -> pd.Series:
    """By night. For a user's function, it is the channel of the nights that have only one."""
    parts = []
    for analysis in analyses:
        part = rows[analysis.name]
        if analysis.measures():
            parts.append(part[(part["asked"] == analysis.channel_names[0]) & (part["channel"] != "")])
        elif (named := part[part["channel"] != ""]).groupby("night")["channel"].nunique().max() == 1:
            parts.append(named)
    return pd.concat(parts).groupby("night")["channel"].first() if parts else pd.Series(dtype=str)


def _section(
    columns: Sequence[MeasuredColumn], channels: pd.Series, remarks: Mapping[str, pd.Series]
) -> MeasureSection:
    analyses = list({column.analysis.name: column.analysis for column in columns}.values())
    counts, first = channels.value_counts().to_dict(), analyses[0]
    methods = dict.fromkeys(sentence for analysis in analyses for sentence in analysis.methods(list(counts)))
    measures = [column.measure for column in columns]
    first_of_each = {(column.analysis.name, column.of_measure): column.measure for column in columns[::-1]}
    further = {measure.name for measure in measures} - {measure.name for measure in first_of_each.values()}
    own_remarks = [remarks[analysis.remarks_column] for analysis in analyses if analysis.remarks_column]
    told = Counter(
        remark for column in own_remarks for text in column.dropna() for remark in text.split("; ")
    )
    return MeasureSection(
        first.section,
        first.introduction,
        measures,
        further,
        list(methods),
        counts,
        first.channel_advice,
        told,
    )


def _flags(recording: RecordingInputs, analyses: Sequence[Measurement]) -> str | None:
    results = [
        recording.results[analysis.name] for analysis in analyses if analysis.name in recording.results
    ]
    if not results:
        return None
    flags = {kind for analysis in analyses for kind in analysis.flags}
    kinds = {notice.kind for result in results for notice in result.warnings}
    return "; ".join(sorted(kinds & flags)) or NO_FLAG


def _remarks(recording: RecordingInputs, analysis: Measurement) -> str | None:
    if result := recording.results.get(analysis.name):
        return "; ".join(result.remarks) or None
    return analysis.without_input if analysis.name in recording.not_applicable else "not measured"


def measured_columns(inputs: ReportInputs, reserved: Collection[str]) -> MeasuredColumns:
    """`reserved` has the names of the table's other columns. A user's measure does not replace one."""
    rows = _rows_by_analysis(inputs)
    covariates = {name for recording in inputs.usable for name in recording.entry.covariates}
    results = {
        name for recording in inputs.usable for name, result in recording.results.items() if not result.error
    }
    done = {analysis.name for analysis in inputs.measurements if analysis.measures()} & results
    numbers: dict[str, np.ndarray] = {}
    texts, sections, stand_ins = {}, [], dict[str, list[str]]()
    for title in dict.fromkeys(analysis.section for analysis in inputs.measurements):
        analyses = [analysis for analysis in inputs.measurements if analysis.section == title]
        channels = _main_channels(analyses, rows)
        for analysis in analyses:
            if analysis.channel_column and len(channels):
                texts[analysis.channel_column] = channels
            if analysis.stand_in_column and len(during := _stand_in(rows[analysis.name])):
                texts[analysis.stand_in_column] = during
        remarks = {
            analysis.remarks_column: pd.Series(
                [_remarks(recording, analysis) for recording in inputs.usable], dtype=object
            )
            for analysis in analyses
            if analysis.remarks_column
        }
        texts |= remarks
        columns = list(_declared_columns(analyses, rows, inputs.job.report.measure_stages))
        for analysis in (analysis for analysis in analyses if not analysis.measures()):
            columns += _returned_columns(analysis, rows[analysis.name], inputs)
        present = []
        for measure, values, analysis, of_measure in columns:
            if any(measure.name in names for names in (reserved, _ALSO_RESERVED, numbers, texts)):
                taken = {*reserved, *_ALSO_RESERVED, *numbers, *texts}
                function = column_key(analysis.name.rpartition(":")[2])
                name = unused_name(f"{function}_{measure.name}", taken, "_")
                measure = replace(measure, name=name, label=f"{measure.label} ({function})")
            column = np.full(len(inputs.usable), np.nan)
            column[values.index.to_numpy(int)] = values.to_numpy(float)
            if has_values := not np.isnan(column).all():
                present.append(MeasuredColumn(measure, values, analysis, of_measure))
                if analysis.stand_in_column and analysis.stand_in_column in texts:
                    stand_ins.setdefault(analysis.stand_in_column, []).append(measure.name)
            # A measure that is withheld in every night still has its column.
            has_run = measure.name == of_measure and {analysis.name, measure.also_needs} - {""} <= done
            is_listed = has_run or measure.name in analysis.always_listed
            if has_values or (is_listed and measure.name not in covariates):
                numbers[measure.name] = column
        sections += [_section(present, channels, remarks)] if present else []
    if any(flags := [_flags(recording, inputs.measurements) for recording in inputs.usable]):
        texts[FLAGS] = pd.Series(flags)
    return MeasuredColumns(
        pd.DataFrame(numbers | texts, index=pd.RangeIndex(len(inputs.usable))), sections, stand_ins
    )
