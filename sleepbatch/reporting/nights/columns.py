"""The columns of the nights table: which each part of the report shows, and which one a setting names.

The settings are checked before any work starts, so this module must not import pandas.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.formula import FACTOR, Formula
from sleepbatch.job.settings import Job
from sleepbatch.reporting.nights.recording import NIGHT_STATISTICS, RATE_SUFFIX
from sleepbatch.sleep.statistics import SCORED_MEASURES, Measure
from sleepbatch.sources.entry import COVARIATE_PREFIX, Cohort
from sleepbatch.text import column_key

NAMES = ["recording", "subject"]
WINDOW = ["window_start_s", "window_end_s", "window_start_from", "window_end_from"]
FROM_RECORDINGS_TABLE = [
    "lights_off_s",
    "lights_on_s",
    "usable_pct",
    "channels_used",
    "original_recording",
    "original_subject",
]
FLAGS = "signal_flags"
EVENTS_FROM, EVENTS_CHECKED = "events_from", "events_checked"
STATUS = [
    "stages_from",
    "periods",
    "ahi_status",
    "changed_epochs",
    "ahi_class",
    "ahi_class_from",
    "rei_class",
    EVENTS_FROM,
]
OPTIONAL_STATUS = ["detectors_used", "events_verdict", "events_verdict_reasons"]
OPTIONAL_STATUS += [EVENTS_CHECKED, "events_checked_for", "events_reviewed_pct", "changed_events"]
OPTIONAL_STATUS += ["review_checked", "review_artifacts"]
OPTIONAL_STATUS += ["verdict", "verdict_reasons", "mean_confidence", "scoring_kappa", "yasa_model"]
FIXED_COLUMNS = {
    *NAMES,
    *WINDOW,
    *FROM_RECORDINGS_TABLE,
    FLAGS,
    "doubts",
    *STATUS,
    *OPTIONAL_STATUS,
    *NIGHT_STATISTICS,
    *SCORED_MEASURES,
}
"""The columns that come neither from a subject table nor from an analysis."""


def _measures(*names: str) -> tuple[Measure, ...]:
    return tuple(SCORED_MEASURES[name] for name in names)


_MAIN = _measures(
    "tst_min",
    "se_pct",
    "sol_min",
    "rem_latency_min",
    "waso_min",
    "n1_min",
    "n2_min",
    "n3_min",
    "rem_min",
    "ahi",
)

NIGHT_TABLE_MEASURES = (SCORED_MEASURES["tib_min"], *_MAIN)
"""The page shows these for each night, and then the analyses' headlines."""

PERIOD_TABLE_MEASURES = _measures("tib_min", "tst_min", "se_pct", "sol_min")
"""The columns that the page shows for each night or nap within a recording."""

TESTED_MEASURES = (*_MAIN, SCORED_MEASURES["awakenings"])
"""Unless `report.outcomes` names others, these are compared by each covariate, and between the first and
the second night. So is every measure of an analysis.
"""

FURTHER_MEASURES = _measures("lps_min", "n1_pct", "n2_pct", "n3_pct", "rem_pct")
"""These nearly repeat tested ones, so they are tested with the further channels and stages."""

PLOTTED_MEASURES = _measures("tst_min", "waso_min", "n3_min")
"""The measures whose comparisons also get a figure, unless `report.outcomes` names others."""

HISTOGRAM_MEASURES = _measures("tst_min", "se_pct", "sol_min", "waso_min", "n3_min", "rem_min")
"""These get a histogram."""

BLAND_ALTMAN_MEASURES = _measures("tst_min", "se_pct", "sol_min", "waso_min", "n1_min", "n3_min", "rem_min")
"""These are compared between the scored and the predicted stages."""


def covariate_column(name: str, cohort: Cohort, columns: Collection[str]) -> str | None:
    """Return the column of the covariate that has this key or heading."""
    key = cohort.covariate_named(name)
    if key is None:
        return name if name.startswith(COVARIATE_PREFIX) and name in columns else None
    return COVARIATE_PREFIX + key if COVARIATE_PREFIX + key in columns else key


def _unknown(setting: str, name: str, choices: Collection[str]) -> UsageError:
    remedy = f"--set 'keep.{name}='" if setting == "keep" else f"--set {setting}="
    return UsageError(
        f'report.{setting}: the nights have no covariate or statistic "{name}". {suggestion(name, choices)} '
        f"If the store remembers this setting, remove it with {remedy}"
    )


def _is_pattern(name: str, cohort: Cohort) -> bool:
    """A heading may have a star of its own."""
    return "*" in name and name.casefold() not in map(str.casefold, cohort.headings.values())


def refuse_wildcard(setting: str, name: str, cohort: Cohort) -> None:
    if _is_pattern(name, cohort):
        raise UsageError(
            f'report.{setting}: "{name}" is a pattern, which only report.outcomes takes. Name each column.'
        )


def _outcome_columns(
    names: Sequence[str], cohort: Cohort, columns: Sequence[str], numeric: Sequence[str]
) -> list[str]:
    found = []
    for name in names:
        if not _is_pattern(name, cohort):
            found.append(night_column("outcomes", name, cohort, columns))
        elif matches := [column for column in numeric if fnmatchcase(column, name.lower())]:
            found += matches
        else:
            raise _unknown("outcomes", name, numeric)
    return list(dict.fromkeys(found))


def night_column(setting: str, name: str, cohort: Cohort, columns: Collection[str]) -> str:
    """Return the column of this name, or else that of a covariate with this heading."""
    refuse_wildcard(setting, name, cohort)
    for candidate in (name, covariate_column(name, cohort, columns), column_key(name)):
        if candidate is not None and candidate in columns:
            return candidate
    raise _unknown(setting, name, columns)


def grouping_names(job: Job, cohort: Cohort) -> list[str]:
    """A heading such as "Weight, kg" is one name, although it was read as a list."""
    whole = ", ".join(names := job.report.group_by)
    is_one = len(names) > 1 and not all(map(cohort.covariate_named, names)) and cohort.covariate_named(whole)
    return [whole] if is_one else names


@dataclass(frozen=True)
class NamedColumns:
    """The columns of the nights table that the report's settings name."""

    group_by: Sequence[str]
    apart: str | None
    adjust: Sequence[str]
    factors: Sequence[str]
    """A column that a formula calls a factor is among them."""
    references: Mapping[str, str]
    """The reference level of each factor for which the job gives one."""
    outcomes: Sequence[str]
    norms: str | None
    formulas: Sequence[Formula]
    in_formulas: Mapping[str, str]
    """The column that each name in a formula stands for."""

    @property
    def used(self) -> set[str]:
        """The columns that enter a model."""
        return {*self.group_by, *self.adjust, *self.in_formulas.values()}

    @property
    def adjusted_for(self) -> set[str]:
        """In a formula, those are the plain terms after the first that are in no interaction."""
        names = {*self.adjust}
        for formula in self.formulas:
            crossed = {variable for term in formula.terms if len(term) > 1 for variable in term}
            names |= {self.in_formulas[term.column] for term in formula.predictors[1:] if term not in crossed}
        return names

    @property
    def quantities(self) -> set[str]:
        """The columns that the job uses as only numbers can be used."""
        variables = [formula.outcome for formula in self.formulas]
        variables += [
            variable for formula in self.formulas for variable in formula.predictors if variable.function
        ]
        return {*self.outcomes, *(self.in_formulas[variable.column] for variable in variables)}


def named_columns(
    job: Job, cohort: Cohort, columns: Sequence[str], covariates: Collection[str], numeric: Sequence[str]
) -> NamedColumns:
    """`numeric` are the columns that hold some numbers."""

    def resolved(setting: str, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(night_column(setting, name, cohort, columns) for name in names))

    def of_covariates(names: Sequence[str]) -> list[str]:
        found = dict.fromkeys(
            name if name == EVENTS_FROM else covariate_column(name, cohort, covariates) for name in names
        )
        return [name for name in found if name and name in (*covariates, EVENTS_FROM)]

    settings, formulas = job.report, job.report.formulas
    variables = [variable for formula in formulas for variable in (formula.outcome, *formula.predictors)]
    factors = [
        *settings.references,
        *(variable.column for variable in variables if variable.function == FACTOR),
    ]
    return NamedColumns(
        group_by=of_covariates(grouping_names(job, cohort)),
        apart=next(iter(of_covariates([settings.apart])), None),
        adjust=resolved("adjust", settings.adjust),
        factors=of_covariates(factors),
        references={
            column: level
            for name, level in settings.references.items()
            for column in of_covariates([name])
            if level
        },
        outcomes=_outcome_columns(settings.outcomes, cohort, columns, numeric),
        norms=night_column("norms", settings.norms, cohort, columns) if settings.norms else None,
        formulas=formulas,
        in_formulas={
            variable.column: night_column("models", variable.column, cohort, columns)
            for variable in variables
        },
    )


def check_night_columns(job: Job, cohort: Cohort, measurements: Sequence[Measurement]) -> None:
    """Refuse a name in the report's settings that no run could give a column."""
    if any(":" in name for name in job.measure.analyses or ()):
        return  # A user's function may return any name.
    of_signals = [measure.name for analysis in measurements for measure in analysis.measures()]
    known = FIXED_COLUMNS | {*of_signals}
    known |= {
        name
        for analysis in measurements
        for name in (analysis.channel_column, analysis.stand_in_column, analysis.remarks_column)
        if name
    }
    report = job.report
    for setting, names in (
        ("keep", list(report.keep)),
        ("adjust", report.adjust),
        ("outcomes", [name for name in report.outcomes if "*" not in name]),
        ("norms", [report.norms] if report.norms else []),
        ("models", [name for formula in report.formulas for name in formula.columns]),
    ):
        for name in names:
            refuse_wildcard(setting, name, cohort)
            key = column_key(name)
            # A measure's name gets a suffix for each further stage or channel.
            is_variant = key.startswith(tuple(f"{measure}_" for measure in of_signals))
            is_covariate = cohort.covariate_named(name.removeprefix(COVARIATE_PREFIX))
            if not (key in known or is_variant or is_covariate or name.endswith(RATE_SUFFIX)):
                raise _unknown(setting, name, {*cohort.covariate_keys, *SCORED_MEASURES, *of_signals})
