"""Compute every table of the report, and name its files.

To add a table, write a function that returns it. Give it a field and a file name here, and a section in
`reporting/page/`. The measures of an analysis need none of that.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from sleepbatch.analyses.presentation import Summary, SummaryTable
from sleepbatch.errors import Notice, counted
from sleepbatch.reporting.effects.comparisons import CovariateEffects, covariate_effects
from sleepbatch.reporting.effects.night_to_night import NightToNight, night_to_night
from sleepbatch.reporting.effects.norms import Norms, percentile_norms
from sleepbatch.reporting.effects.own_models import (
    ModelResult,
    model_warnings,
    models_table,
    own_models,
)
from sleepbatch.reporting.effects.recorders import recorder_warnings
from sleepbatch.reporting.effects.table1 import CohortSummary, Table1, summarise_cohort, table1
from sleepbatch.reporting.effects.trial import TrialCourse, trial_course
from sleepbatch.reporting.formats import csv_bytes
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.nights.choice import NightChoice, in_order_of_nights
from sleepbatch.reporting.nights.definitions import column_definitions
from sleepbatch.reporting.nights.measured import MeasureSection
from sleepbatch.reporting.nights.signals import cohort_spectra, mean_curves
from sleepbatch.reporting.nights.sleep import (
    Architecture,
    EventSummary,
    Histogram,
    histograms,
    sleep_architecture,
    summarise_events,
)
from sleepbatch.reporting.nights.table import cohort_nights
from sleepbatch.reporting.nights.verdicts import verdict_warnings, verdicts_table
from sleepbatch.reporting.nights.views import ShownNight, review_table, shown_nights
from sleepbatch.reporting.run import (
    Methods,
    ProblemTables,
    describe_methods,
    problem_tables,
    source_name,
)
from sleepbatch.reporting.scores.agreement import AgreementTables, agreement_tables
from sleepbatch.reporting.scores.experiments import ScoreTables, score_tables, scored_experiments
from sleepbatch.reporting.scores.ranking import (
    FeatureRanking,
    ImbalanceTables,
    feature_ranking,
    imbalance_tables,
    ranking_table,
    subject_imbalance,
)
from sleepbatch.reporting.scores.scorings import ScoringTables, scoring_tables
from sleepbatch.reporting.scores.studies import (
    LayerTables,
    PaperComparison,
    SweepCurves,
    compare_with_paper,
    layer_tables,
    paired_auc_tests,
    paired_tests,
    stage_scores,
    sweep_curves,
    tree_variables,
)
from sleepbatch.reporting.workbook import WORKBOOK_FILE, workbook_bytes
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import unused_name

_MAX_NAME_LENGTH = 60


@dataclass(frozen=True)
class ReportTables:
    """Every number of the report. An analysis that does not apply to the cohort gives None, or is empty."""

    title: str
    source_name: str
    """The last part of the source's path."""
    synthetic: bool
    stages_are_predicted: bool
    saves_pdf: bool
    methods: Methods

    # The cohort and its nights.
    cohort: CohortSummary
    choice: NightChoice
    table1: Table1
    problems: ProblemTables
    nights: pd.DataFrame
    conditions: Mapping[str, str]
    columns: pd.DataFrame
    periods: pd.DataFrame
    shown_nights: list[ShownNight]
    model_classes: Sequence[str]
    verdicts: pd.DataFrame
    events: EventSummary
    measures: Mapping[str, Measure]
    measure_sections: Sequence[MeasureSection]

    # Statistics across subjects.
    outcomes: Sequence[Measure]
    plotted: Sequence[Measure]
    covariate_warnings: Sequence[Notice]
    histograms: list[Histogram]
    effects: list[CovariateEffects]
    trial: TrialCourse | None
    models: list[ModelResult]
    norms: Norms | None
    night_to_night: NightToNight
    architecture: Architecture | None
    spectra: pd.DataFrame
    imbalance: ImbalanceTables | None
    curves: pd.DataFrame
    summaries: Mapping[str, Sequence[Summary]]

    # Classifiers.
    scores: ScoreTables
    agreement: AgreementTables | None
    scorings: ScoringTables | None
    ranking: FeatureRanking | None
    review: pd.DataFrame
    paper: PaperComparison | None
    sweeps: list[SweepCurves]
    paired_tests: pd.DataFrame
    paired_auc_tests: pd.DataFrame
    stage_scores: pd.DataFrame
    tree_variables: pd.DataFrame
    layers: LayerTables | None

    @property
    def warnings(self) -> list[Notice]:
        warnings = [*verdict_warnings(self.verdicts), *self.choice.warnings, *self.covariate_warnings]
        for effects in self.effects:
            if not effects.fitted and (effects.was_requested or effects.comparisons):
                reasons = dict.fromkeys(filter(None, (own.fit.note for own in effects.comparisons)))
                because = "; ".join(reasons) or "it has too few or too many levels"
                text = f"The report has no comparison by {effects.heading}: {because}"
                warnings.append(Notice("no_comparison", text))
        warnings += [*model_warnings(self.models), *(self.norms.warnings if self.norms else [])]
        warnings += self.scorings.warnings if self.scorings else []
        if self.choice.is_restricted:
            text = (
                f"The cohort statistics use {self.cohort.analysed.nights:,} of "
                f"{counted(self.cohort.usable.nights, 'night')}, by report.keep and report.drop_doubtful."
            )
            warnings.append(Notice("nights_left_out", text))
        return warnings


def analyse(inputs: ReportInputs) -> ReportTables:
    """Compute every number of the report."""
    inputs = replace(inputs, usable=in_order_of_nights(inputs.usable))
    nights = cohort_nights(inputs)
    effects, norms = covariate_effects(nights), percentile_norms(nights)
    compared = [own.covariate for own in effects if own.fitted or own.was_requested]
    experiments = scored_experiments(inputs)
    scores = score_tables(inputs, experiments)
    return ReportTables(
        title=inputs.job.report.title,
        source_name=source_name(inputs),
        conditions=nights.conditions,
        synthetic=inputs.synthetic,
        stages_are_predicted=inputs.stages_are_predicted,
        saves_pdf=inputs.job.report.pdf,
        methods=describe_methods(inputs, nights),
        choice=nights.choice,
        table1=table1(nights),
        cohort=summarise_cohort(inputs, nights),
        problems=problem_tables(inputs, nights.recorders.warnings),
        nights=nights.as_written.join(norms.percentiles) if norms else nights.as_written,
        columns=column_definitions(inputs, nights, norms.columns if norms else []),
        periods=nights.periods,
        shown_nights=shown_nights(inputs, nights),
        model_classes=inputs.primary.classes if inputs.primary else (),
        verdicts=verdicts_table(nights.verdicts),
        events=summarise_events(nights),
        measures=nights.measures,
        measure_sections=nights.sections,
        curves=mean_curves(inputs, nights, [own for section in nights.sections for own in section.figures]),
        summaries={
            section.title: [
                own
                for analysis in section.analyses
                if nights.groups
                for own in analysis.summary(nights.groups, nights.measures)
            ]
            for section in nights.sections
        },
        histograms=histograms(nights),
        outcomes=nights.outcomes,
        plotted=nights.plotted_measures,
        covariate_warnings=[
            *nights.warnings,
            *nights.recorders.warnings,
            *recorder_warnings(nights, compared),
        ],
        effects=effects,
        trial=trial_course(nights),
        models=own_models(nights),
        norms=norms,
        night_to_night=night_to_night(nights),
        architecture=sleep_architecture(nights),
        spectra=cohort_spectra(inputs, nights),
        imbalance=imbalance_tables(inputs, nights),
        scores=scores,
        agreement=agreement_tables(inputs, nights),
        scorings=scoring_tables(inputs, nights),
        ranking=feature_ranking(inputs),
        review=review_table(inputs),
        paper=compare_with_paper(inputs, scores.metrics),
        sweeps=sweep_curves(inputs, scores.metrics),
        paired_tests=paired_tests(inputs, experiments),
        paired_auc_tests=paired_auc_tests(inputs, experiments),
        stage_scores=stage_scores(experiments),
        tree_variables=tree_variables(experiments),
        layers=layer_tables(inputs, experiments),
    )


def effects_file_names(tables: ReportTables) -> dict[str, str]:
    """Name the file of each covariate that has comparisons.

    File names are short and in ASCII, so two covariates can give the same one. The later gets a number.
    """
    stems: dict[str, str] = {}
    for effects in tables.effects:
        if not effects.comparisons:
            continue
        stem = re.sub(r"[^a-z0-9]+", "_", f"effects_{effects.covariate}".lower()).strip("_")[
            :_MAX_NAME_LENGTH
        ]
        stems[effects.covariate] = unused_name(stem, stems.values(), "_")
    return {covariate: f"{stem}.csv" for covariate, stem in stems.items()}


def _cohort_tables(tables: ReportTables) -> dict[str, pd.DataFrame]:
    files = {
        "table1.csv": tables.table1.table,
        "flow.csv": tables.choice.flow,
        "characteristics.csv": tables.cohort.characteristics,
        "failures.csv": tables.problems.failures,
        "warnings.csv": tables.problems.warnings,
        "unpaired.csv": tables.problems.unpaired,
        "not_read.csv": tables.problems.not_read,
        "nights.csv": tables.nights,
        "columns.csv": tables.columns,
        "periods.csv": tables.periods,
        "event_names.csv": tables.events.names,
        "night_to_night.csv": tables.night_to_night.table,
        "spectra.csv": tables.spectra,
    }
    for section in tables.measure_sections:
        files |= {
            own.file: own.frame for own in tables.summaries[section.title] if isinstance(own, SummaryTable)
        }
        for file in {figure.file for figure in section.figures}:
            files[file] = tables.curves[
                tables.curves["curve"].isin([own.name for own in section.figures if own.file == file])
            ]
    effects_files = effects_file_names(tables)
    for effects in tables.effects:
        if effects.covariate in effects_files:
            files[effects_files[effects.covariate]] = effects.table
    files["models.csv"] = models_table(tables.models)
    if tables.trial is not None:
        files["arm_by_visit.csv"] = tables.trial.table
    if tables.norms is not None:
        files["norms.csv"] = tables.norms.table
    if tables.architecture is not None:
        files["transitions.csv"] = tables.architecture.transitions
        files["stage_probability.csv"] = tables.architecture.stage_probability
    if tables.imbalance is not None:
        files["imbalance_pooled.csv"] = tables.imbalance.pooled
        files["imbalance.csv"] = tables.imbalance.by_subject
    return files


def _classifier_tables(tables: ReportTables) -> dict[str, pd.DataFrame]:
    files = {
        "metrics.csv": tables.scores.metrics,
        "classes.csv": tables.scores.classes,
        "confusion.csv": tables.scores.confusion,
        "subject_scores.csv": tables.scores.subjects,
        "paired_tests.csv": tables.paired_tests,
        "paired_auc_tests.csv": tables.paired_auc_tests,
        "stage_scores.csv": tables.stage_scores,
        "tree_variables.csv": tables.tree_variables,
        "verdicts.csv": tables.verdicts,
        "review.csv": tables.review,
    }
    if tables.scores.details is not None:
        files["primary_classes.csv"] = tables.scores.details.class_scores
        files["primary_subjects.csv"] = tables.scores.details.subject_scores
    if tables.agreement is not None:
        files["group_scores.csv"] = tables.agreement.group_scores
        files["night_scores.csv"] = tables.agreement.night_scores
        files["bland_altman.csv"] = tables.agreement.bland_altman_table
    if scorings := tables.scorings:
        files |= {
            "agreement.csv": scorings.agreement,
            "agreement_classes.csv": scorings.classes,
            "agreement_confusion.csv": scorings.confusion,
            "agreement_bland_altman.csv": scorings.bland_altman,
            "agreement_tests.csv": scorings.tests,
            "agreement_pairs.csv": scorings.pairs,
            "agreement_consensus.csv": scorings.against_others,
            "scorers.csv": scorings.nights,
        }
    if tables.ranking is not None:
        files["ranking.csv"] = tables.ranking.table
    if tables.paper is not None:
        files["published.csv"] = tables.paper.table
    if tables.layers is not None:
        files["layers.csv"] = tables.layers.pooled
        files["layers_by_subject.csv"] = tables.layers.by_subject
    return files


def table_files(tables: ReportTables) -> dict[str, bytes]:
    """Return the content of each CSV file and of the workbook, by its name inside report/.

    A table without rows gets no file, except for metrics.csv, which is always there.
    """
    by_name = _cohort_tables(tables) | _classifier_tables(tables)
    files = {name: csv_bytes(table) for name, table in by_name.items() if len(table) or name == "metrics.csv"}
    return files | {WORKBOOK_FILE: workbook_bytes(by_name)}


def rank_files(inputs: ReportInputs) -> dict[str, bytes]:
    """Return imbalance.csv, and ranking.csv if there is a ranking. Events and spectra are not needed."""
    files = {"imbalance.csv": csv_bytes(subject_imbalance(inputs))}
    if inputs.ranking is not None:
        files["ranking.csv"] = csv_bytes(ranking_table(inputs.ranking))
    return files
