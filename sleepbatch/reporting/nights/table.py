"""The tables of nights and periods: windows, sleep statistics, event rates and covariates."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
import pandas as pd

from sleepbatch.errors import Notice, UsageError, suggestion
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.events import NightEvents
from sleepbatch.reporting.effects.factors import numeric_factors, quantity_warnings, with_factors
from sleepbatch.reporting.effects.groups import (
    WHOLE_COHORT,
    is_continuous,
    level_names,
    ordered_levels,
    separate_groups,
)
from sleepbatch.reporting.effects.study import StudyDesign, TrialDesign, study_design
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.choice import (
    NightChoice,
    choose_nights,
    day_of,
    in_order_of_nights,
    matching,
)
from sleepbatch.reporting.nights.columns import (
    FIXED_COLUMNS,
    FROM_RECORDINGS_TABLE,
    FURTHER_MEASURES,
    NAMES,
    OPTIONAL_STATUS,
    PLOTTED_MEASURES,
    STATUS,
    TESTED_MEASURES,
    WINDOW,
    NamedColumns,
    named_columns,
)
from sleepbatch.reporting.nights.event_review import review_columns
from sleepbatch.reporting.nights.indices import for_cohort_statistics
from sleepbatch.reporting.nights.measured import MeasureSection, measured_columns
from sleepbatch.reporting.nights.recording import (
    NIGHT_STATISTICS,
    RATE_SUFFIX,
    event_rates,
    lost_in,
    statistics_in,
)
from sleepbatch.reporting.nights.shared_faults import RecorderVerdict, judge_recorders
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.statistics import SCORED_MEASURES, Measure
from sleepbatch.sleep.verdicts import MISMATCH_IN_WORDS, Verdict
from sleepbatch.sleep.window import TOO_SHORT, Window
from sleepbatch.sources.entry import COVARIATE_PREFIX, covariates_of
from sleepbatch.text import plain_words

_CHOICE = ["used", "left_out_because"]
_FIRST_COVARIATES = ["age", "sex"]
_MOST_PLOTTED, _MOST_DESCRIBED, _MOST_CONDITIONS = 24, 100, 4
_CONDITION = re.compile(r"(^|_)(visit|session|night|timepoint|condition|arm|group|treatment|drug|dose)(_|$)")


class Family(StrEnum):
    """The tests that are corrected together."""

    MAIN = "main"
    FURTHER = "further"


@dataclass(frozen=True)
class CohortNights:
    """The nights of a cohort. Most other analyses start from this."""

    inputs: NightInputs
    recordings: Mapping[str, BriefNight]
    """The usable recordings, by name."""
    events: Sequence[NightEvents]
    """For each row of `table`."""
    table: pd.DataFrame
    """One row for each usable recording, with the statistics of its main night. A factor is text."""
    as_written: pd.DataFrame
    """The same for nights.csv, where the numbers of a factor stay numbers."""
    periods: pd.DataFrame
    """One row for each night or nap within a recording."""
    covariates: Sequence[str]
    """The columns of `table` that came from a subject table or manifest."""
    described: Sequence[str]
    """The covariates that Table 1 describes: the first ones of a wide table, and any that the job names."""
    headings: Mapping[str, str]
    """How the page names a column: a covariate as the user's table does, and a measure by its label."""
    named: NamedColumns
    design: StudyDesign
    recorders: RecorderVerdict
    warnings: Sequence[Notice]
    choice: NightChoice
    analysed: pd.DataFrame
    """The rows of `table` that enter the cohort statistics."""
    groups: Mapping[str, pd.DataFrame]
    """Those rows, in the groups that `report.apart` keeps separate."""
    sections: Sequence[MeasureSection]
    measures: Mapping[str, Measure]
    """Every measure that some night has, by the name of its column."""
    verdicts: Mapping[str, Verdict]
    """For each recording that a model has staged."""

    @property
    def trial(self) -> TrialDesign | None:
        return self.design.trial

    @property
    def conditions(self) -> dict[str, str]:
        """The headings of a few covariates that say under which condition each night was recorded."""
        named = [*self.named.group_by, self.named.apart]
        usual = [name for name in self.covariates if _CONDITION.search(name)]
        chosen = [name for name in dict.fromkeys([*usual, *named]) if name in self.covariates]
        chosen = [name for name in chosen if name not in _FIRST_COVARIATES and self.table[name].nunique() > 1]
        return {name: self.heading(name) for name in chosen[:_MOST_CONDITIONS] if name}

    @property
    def stages_from(self) -> dict[str, int]:
        """The number of nights with statistics, by where their stages come from."""
        return self.table.loc[self.table["periods"] > 0, "stages_from"].value_counts().to_dict()

    def heading(self, column: str) -> str:
        return self.headings.get(column, column)

    def levels(self, factor: pd.Series) -> list[str]:
        """The levels that occur in a part of a column, with the reference first."""
        reference = self.named.references.get(str(factor.name))
        levels, in_time = ordered_levels(factor, reference), self.design.visits.get(str(factor.name), [])
        levels.sort(key=lambda level: in_time.index(level) if level in in_time else len(in_time))
        return sorted(levels, key=lambda level: level != reference)

    def divided(
        self, table: pd.DataFrame, factors: Sequence[str]
    ) -> Iterator[tuple[list[str], pd.DataFrame]]:
        """Each combination of levels that occurs, with its nights."""
        if not factors:
            yield [], table
            return
        column = level_names(table[factors[0]])
        if column.isna().all():
            yield from self.divided(table, factors[1:])
            return
        parts = [(level, table[column == level]) for level in self.levels(table[factors[0]])]
        for level, of_level in [*parts, ("unknown", table[column.isna()])]:
            yield from (
                ([level, *names], part) for names, part in self.divided(of_level, factors[1:]) if len(part)
            )

    @cached_property
    def by_condition(self) -> dict[str, pd.DataFrame]:
        """The groups, divided further by the conditions that a figure must not pool."""
        return {
            ", ".join([group, *levels]).removeprefix(f"{WHOLE_COHORT}, "): part
            for group, table in self.groups.items()
            for levels, part in self.divided(table, self.design.conditions)
        }

    def compared_factors(self, table: pd.DataFrame, most_levels: int) -> list[str]:
        """The factors of `report.group_by` that divide these nights, and into few enough levels."""
        factors = [name for name in self.named.group_by if not is_continuous(table[name])]
        return [name for name in factors if 1 < table[name].nunique() <= most_levels]

    @property
    def staged_groups(self) -> dict[str, pd.DataFrame]:
        """`by_condition` without the nights that have only oximetry."""
        staged = {name: table[table["tib_min"].notna()] for name, table in self.by_condition.items()}
        return {name: table for name, table in staged.items() if len(table)}

    @property
    def outcomes(self) -> list[Measure]:
        """The measures that are tested, and shown on the page."""
        if self.named.outcomes:
            return [self.measures.get(name) or self.plain_measure(name) for name in self.named.outcomes]
        of_stages = [measure for measure in TESTED_MEASURES if measure.name in self.measures]
        of_signals = [
            measure
            for section in self.sections
            for measure in section.measures
            if measure.name not in section.further
        ]
        return [measure for measure in (*of_stages, *of_signals) if measure.is_tested]

    @property
    def tested_measures(self) -> dict[Measure, Family]:
        """The outcomes. Unless the job has chosen those, the further measures follow."""
        further = [measure for measure in FURTHER_MEASURES if measure.name in self.measures]
        for section in self.sections:
            further += [
                measure
                for measure in section.measures
                if measure.name in section.further and measure.is_tested
            ]
        tested = dict.fromkeys(self.outcomes, Family.MAIN)
        return tested if self.named.outcomes else tested | dict.fromkeys(further, Family.FURTHER)

    @property
    def plotted_measures(self) -> list[Measure]:
        chosen = self.outcomes if self.named.outcomes else PLOTTED_MEASURES
        return [measure for measure in chosen if not measure.is_circular][:_MOST_PLOTTED]

    @property
    def trends(self) -> list[Measure]:
        """The columns that say how a power changes over the night."""
        declared = (trend.name for analysis in self.inputs.measurements for trend in analysis.trends())
        return [self.measures[name] for name in declared if name in self.measures]

    def plain_measure(self, column: str) -> Measure:
        """A numeric column that no analysis declares, such as an event's rate or a questionnaire's score."""
        return Measure(column, self.heading(column), "", "")


_NAP_HOURS = (8, 19)


def _is_nap(inputs: NightInputs, night: BriefNight, window: Window) -> bool:
    """Whether it is meant to be short: by its name, its condition, the time of day or the whole study."""
    words = plain_words(" ".join([night.recording, *map(str, night.entry.covariates.values())]))
    start_s = night.conversion.start_clock_s
    hour = None if start_s is None else (start_s + night.conversion.onset_of(window.start)) / 3600 % 24
    is_named = any(re.fullmatch(r"(naps?|mslt|mwt|sieste|siesta|mittagsschlaf)\d*", word) for word in words)
    return is_named or (hour is not None and _NAP_HOURS[0] <= hour < _NAP_HOURS[1]) or inputs.is_study_of_naps


def _doubts(inputs: NightInputs, night: BriefNight, window: Window) -> list[str]:
    is_lost = len(lost_in(night.staging, window)) > 0
    doubts = [doubt for doubt in window.doubts if doubt != TOO_SHORT or not _is_nap(inputs, night, window)]
    return [*doubts, *["much of the sleep may be unscored, so its totals are empty"] * is_lost]


def _period_rows(
    inputs: NightInputs, night: BriefNight, events: NightEvents, event_families: Mapping[str, str]
) -> Iterator[dict[str, object]]:
    staging, mismatches = night.staging, night.receipt.staged.mismatches if night.receipt.staged else []
    for index, window in enumerate(staging.periods):
        doubts, own = _doubts(inputs, night, window), events.in_window(staging, window)
        yield {
            "recording": night.recording,
            "period": index + 1,
            "subject": night.subject,
            "is_main": index == staging.main_period,
            "window_start_s": night.conversion.onset_of(window.start),
            "window_end_s": night.conversion.onset_of(window.stop),
            "window_start_from": str(window.start_from),
            "window_end_from": str(window.stop_from),
            **statistics_in(staging, window),
            "doubts": "; ".join([*doubts, *(MISMATCH_IN_WORDS[name] for name in mismatches)]) or None,
            **_from_events(inputs, night, own),
            **event_rates(own, event_families),
        }


def _from_events(inputs: NightInputs, night: BriefNight, events: NightEvents) -> dict[str, object]:
    return {
        name: value
        for own in inputs.measurements
        for name, value in own.period_columns(night.staging, events).items()
    }


def _main_row(
    inputs: NightInputs,
    night: BriefNight,
    events: NightEvents,
    periods: Sequence[dict[str, object]],
    verdict: Verdict | None,
) -> dict[str, object]:
    staging, detectors = night.staging, events.sources.detectors
    row = dict(periods[staging.main_period]) if periods else _from_events(inputs, night, events)
    row |= {
        "stages_from": staging.origin.value if staging.in_use or staging.correction else None,
        "periods": len(periods),
        "changed_epochs": staging.in_use.changed_epochs if staging.in_use else None,
        "events_from": events.origin.value if events.origin else None,
        **review_columns(night, events),
    }
    if inputs.job.measure.detectors or night.event_edits.error:
        row["detectors_used"] = (
            "; ".join(f"{basis} = {name}" for basis, name in sorted(detectors.items())) or None
        )
        judged = events.sources.verdict
        row["events_verdict"] = judged.trust.value if judged else None
        row["events_verdict_reasons"] = "; ".join(judged.reasons if judged else []) or None
    if any(marks := staging.marks):
        row["review_checked"] = "yes" if marks.is_night_checked else "in part"
        row["review_artifacts"] = len(marks.artifacts)
    if inputs.stages_are_predicted:
        row["verdict"] = verdict.trust.value if verdict else None
        row["verdict_reasons"] = "; ".join(verdict.reasons if verdict else []) or None
        row["mean_confidence"] = verdict.confidence if verdict else np.nan
        row["scoring_kappa"] = verdict.kappa if verdict else np.nan
        row["yasa_model"] = night.receipt.staged and night.receipt.staged.variant
    if verdict:
        doubts = _doubts(inputs, night, staging.main_night) if periods else []
        doubts += ["its edited hypnogram cannot be read"] * bool(staging.correction_error)
        row["doubts"] = "; ".join([*doubts, *verdict.reasons]) or None
        if periods:
            periods[staging.main_period]["doubts"] = row["doubts"]
    return row


def _periods_and_main_nights(
    inputs: NightInputs, all_events: Sequence[NightEvents], verdicts: Mapping[str, Verdict]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    families = {
        name: family
        for own in all_events
        for name, family in zip(own.names, own.families, strict=True)
        if family != "position"
    }
    period_rows, main_rows = [], []
    for night, events in zip(inputs.usable, all_events, strict=True):
        period_rows += (rows := list(_period_rows(inputs, night, events, families)))
        main_rows.append(_main_row(inputs, night, events, rows, verdicts.get(night.recording)))
    return pd.DataFrame(period_rows), pd.DataFrame(main_rows)


def _nights_table(
    inputs: NightInputs, main: pd.DataFrame, measured: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """Return the nights table and the names of its covariate columns."""
    stored = pd.DataFrame(list(inputs.recording_rows)).set_index("recording", drop=False)
    stored = stored.loc[inputs.names].reset_index(drop=True)
    entries = [night.entry for night in inputs.usable]

    statistics = main.reindex(columns=[*WINDOW, *NIGHT_STATISTICS, "doubts"])
    statistics = statistics.astype(dict.fromkeys(NIGHT_STATISTICS, float))
    rate_columns = {column for column in main if column.endswith(RATE_SUFFIX)}
    # In a cohort without breathing events, a subject table's AHI keeps its name.
    if (main["ahi_status"] != Breathing.NOT_SCORED).any() or not any(
        "ahi" in own.covariates for own in entries
    ):
        rate_columns.add("ahi")
    rates = main.reindex(columns=sorted(rate_columns)).astype(float)
    status = main.reindex(columns=[*STATUS, *filter(main.__contains__, OPTIONAL_STATUS)])
    status = status.astype({"changed_epochs": float})

    reserved = [*NAMES, *FROM_RECORDINGS_TABLE, *statistics, *rates, *status, *measured, *_CHOICE]
    covariates = pd.DataFrame(covariates_of(entries, reserved), index=stored.index)
    parts = [
        stored[NAMES],
        covariates.reindex(columns=_FIRST_COVARIATES),
        statistics,
        rates,
        stored[FROM_RECORDINGS_TABLE],
        covariates.drop(columns=_FIRST_COVARIATES, errors="ignore"),
        status,
        measured,
    ]
    return pd.concat(parts, axis=1), list(covariates)


def _headings(
    inputs: NightInputs, covariates: Sequence[str], measures: Mapping[str, Measure]
) -> dict[str, str]:
    headings = {name: measure.label_with_unit for name, measure in measures.items()}
    for column in covariates:
        # The values of age and sex are translated, so a heading such as "Age (months)" no longer fits them.
        if column not in _FIRST_COVARIATES:
            headings[column] = inputs.cohort.headings.get(column.removeprefix(COVARIATE_PREFIX), column)
    return headings


def _check_types(named: NamedColumns, table: pd.DataFrame, measures: Mapping[str, Measure]) -> None:
    along = [named.norms] if named.norms else []
    for setting, columns in (
        ("adjust", named.adjust),
        ("models", named.in_formulas.values()),
        ("norms", along),
    ):
        for column in columns:
            if column in measures and measures[column].is_circular:
                raise UsageError(
                    f"report.{setting}: {column} is an angle, which cannot be used there. Remove it."
                )
    for setting, columns in (("outcomes", named.outcomes), ("norms", along)):
        for column in columns:
            if table[column].notna().any() and not is_continuous(table[column]):
                raise UsageError(
                    f"report.{setting}: {column} is a factor, and not a quantity. Remove it. "
                    "An outcome with two values can have a logistic model, in report.models."
                )


def _references(named: NamedColumns, table: pd.DataFrame, design: StudyDesign) -> dict[str, str]:
    """The job's choice, as the table spells it. Otherwise the reference of visits is the first."""
    references = {column: levels[0] for column, levels in design.visits.items()}
    for column, level in named.references.items():
        if not len(found := level_names(table[column])[matching(table[column], level)]):
            choices = suggestion(level, ordered_levels(table[column]))
            raise UsageError(f'report.factors: {column} has no level "{level}". {choices}')
        references[column] = found.iloc[0]
    return references


def cohort_nights(inputs: NightInputs) -> CohortNights:
    inputs = replace(inputs, usable=in_order_of_nights(inputs.usable))
    all_events, verdicts = inputs.digests.events(inputs.usable), inputs.digests.verdicts()
    periods, main = _periods_and_main_nights(inputs, all_events, verdicts)
    measured = measured_columns(inputs, reserved={*FIXED_COLUMNS, *main})
    table, covariates = _nights_table(inputs, main, measured.table)
    for analysis in inputs.measurements:
        table = analysis.completed(table, covariates)
    known = [
        *SCORED_MEASURES.values(),
        *(measure for section in measured.sections for measure in section.measures),
    ]
    measures = {
        measure.name: measure
        for measure in known
        if measure.name not in covariates and table[measure.name].notna().any()
    }
    headings = _headings(inputs, covariates, measures)
    numeric = [name for name in table if is_continuous(table[name]) and table[name].notna().any()]
    named = named_columns(inputs.job, inputs.cohort, list(table), covariates, numeric)
    choice = choose_nights(inputs, table, table[list(measures)].notna().any(axis=1), headings)
    as_written = table.copy().assign(
        used=choice.left_out_because.isna(), left_out_because=choice.left_out_because
    )
    recorders = judge_recorders(inputs, as_written, measures.values(), named.apart)
    as_written = recorders.table
    always = {*covariates[:_MOST_DESCRIBED], *_FIRST_COVARIATES, "drug", named.apart, named.norms}
    always |= {*named.used, *named.factors, *named.outcomes}
    described = [name for name in covariates if name in always]
    table = with_factors(as_written, numeric_factors(as_written[as_written["used"]], described, named))
    days = pd.Series([day_of(recording) for recording in inputs.usable], dtype=float)
    design = study_design(table[table["used"]], described, named, days[table["used"]])
    if design.trial:
        table = with_factors(table, [design.trial.visit])
    named = replace(named, references=_references(named, table, design))
    _check_types(named, table, measures)
    analysed, withheld = for_cohort_statistics(
        inputs, table[table["used"]], all_events, measured, measures, named, design
    )
    return CohortNights(
        inputs=inputs,
        recordings={night.recording: night for night in inputs.usable},
        events=all_events,
        table=table,
        as_written=as_written,
        periods=periods,
        covariates=covariates,
        described=described,
        headings=headings,
        named=named,
        design=design,
        recorders=recorders,
        warnings=[
            *withheld,
            *quantity_warnings(
                analysed, [name for name in described if name in named.used - named.quantities], headings
            ),
        ],
        choice=choice,
        analysed=analysed,
        groups=separate_groups(analysed, named.apart),
        sections=measured.sections,
        measures=measures,
        verdicts={name: verdicts[name] for name in inputs.names if name in verdicts},
    )
