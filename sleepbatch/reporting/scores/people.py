"""One row for each person, from the table of nights: the measures, and the outcome that is to be learned."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from sleepbatch.errors import Notice, UsageError, abbreviate, counted, suggestion
from sleepbatch.job.settings import Experiment
from sleepbatch.learning.cohorts import MOST_MISSING, NewCohort, TrainingCohort
from sleepbatch.learning.people import People
from sleepbatch.reporting.effects.factors import has_few_whole_numbers, numeric_factors
from sleepbatch.reporting.effects.groups import (
    MAX_LEVELS,
    is_continuous,
    level_names,
    ordered_levels,
    subject_means,
)
from sleepbatch.reporting.nights.choice import matching
from sleepbatch.reporting.nights.columns import EVENTS_FROM, covariate_column
from sleepbatch.reporting.nights.recording import NIGHT_STATISTICS, RATE_SUFFIX
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sources.entry import COVARIATE_PREFIX
from sleepbatch.text import listed

FEWEST_IN_A_CLASS, FEWEST_PEOPLE = 5, 10
_MOST_NUMBERED_CLASSES = 5
_OF_THE_RECORDING = {"tib_min", "wake_min", "unscored_min"}
"""These follow from when a recorder was started and stopped."""
_COPY_CORRELATION = 0.99
_ANGLE_PARTS = {"sin": np.sin, "cos": np.cos}


def _covariate(nights: CohortNights, name: str) -> str | None:
    column = covariate_column(name, nights.inputs.cohort, nights.covariates)
    return column if column in nights.covariates else None


def _measures(nights: CohortNights) -> list[str]:
    """What a pattern can match: nothing from a subject table, and nothing that describes the recording."""
    names = [*(name for name, own in nights.measures.items() if own.is_tested), *NIGHT_STATISTICS]
    return [name for name in dict.fromkeys(names) if name not in _OF_THE_RECORDING]


def _chosen(nights: CohortNights, patterns: Sequence[str]) -> tuple[list[str], set[str]]:
    """The columns of the nights table, and those of them that are named in full."""
    measures, chosen, named = _measures(nights), list[str](), set[str]()
    rates = [name for name in nights.table if name.endswith(RATE_SUFFIX)]
    by_name = {*nights.measures, *NIGHT_STATISTICS, *rates, *nights.covariates}
    for pattern in (own for own in patterns if not own.startswith("!")):
        if column := pattern if pattern in by_name else "*" not in pattern and _covariate(nights, pattern):
            chosen.append(column)
            named.add(column)
        elif matches := [name for name in measures if fnmatchcase(name, pattern)]:
            chosen += matches
        else:
            raise UsageError(
                f'experiment.features: no measure matches "{pattern}". {suggestion(pattern, by_name)} '
                "A column of the subject table must be named in full."
            )
    unwanted = [own[1:] for own in patterns if own.startswith("!")]
    for pattern in unwanted:
        if "*" not in pattern and pattern not in by_name:
            raise UsageError(f'experiment.features: there is no "{pattern}". {suggestion(pattern, by_name)}')
    return [own for own in dict.fromkeys(chosen) if not any(fnmatchcase(own, no) for no in unwanted)], named


def _person_columns(nights: CohortNights, column: str) -> dict[str, pd.Series]:
    """The mean over each person's nights. An angle becomes two columns, and a factor one for each level."""
    table, values = nights.analysed, nights.analysed[column]
    if column in nights.measures and nights.measures[column].is_circular:
        parts = {f"{column}:{name}": part(np.radians(values)) for name, part in _ANGLE_PARTS.items()}
    elif is_continuous(values) or values.isna().all():
        parts = {column: values.astype(float).replace([np.inf, -np.inf], np.nan)}
    else:
        if len(levels := ordered_levels(values)) > MAX_LEVELS:
            raise UsageError(
                f"experiment.features: {column} has {len(levels)} different texts, so it would identify "
                "people instead of describing them. Remove it."
            )
        parts = {f"{column}={own}": (values == own).astype(float).where(values.notna()) for own in levels}
    return {name: part.groupby(table["subject"]).mean() for name, part in parts.items()}


def _by_person(nights: CohortNights, columns: Sequence[str]) -> pd.DataFrame:
    parts = {name: part for column in columns for name, part in _person_columns(nights, column).items()}
    return pd.DataFrame(parts, index=sorted(nights.analysed["subject"].unique()), dtype=float)


def _source_column(name: str) -> str:
    return name.partition("=")[0].removesuffix(":sin").removesuffix(":cos")


def _has_classes(nights: CohortNights, column: str) -> bool:
    values = nights.analysed[column]
    if not is_continuous(values) or numeric_factors(nights.analysed, [column], nights.named):
        return True
    is_few = has_few_whole_numbers(values) and values.nunique() <= _MOST_NUMBERED_CLASSES
    return is_few and column not in nights.named.quantities


def _class_of_each(nights: CohortNights, column: str) -> pd.Series:
    by_subject = level_names(nights.analysed[column]).groupby(nights.analysed["subject"])
    if len(differing := by_subject.nunique().loc[lambda counts: counts > 1]):
        raise UsageError(
            f"experiment.outcome: {nights.heading(column)} differs between the nights of "
            f"{abbreviate(differing.index)}, but a person has one class. Correct the subject table, or take "
            "one night of each person with report.keep."
        )
    return by_subject.first().dropna()


def _check_classes(heading: str, column: str, outcomes: pd.Series) -> None:
    counts = outcomes.value_counts()
    if len(counts) > MAX_LEVELS:
        raise UsageError(
            f"experiment.outcome: {heading} has {len(counts)} different values, such as "
            f"{abbreviate(counts.index, 3)}, which are too many classes. If it is a quantity, remove the "
            "text from its cells."
        )
    enough = sorted(counts.index[counts >= FEWEST_IN_A_CLASS])
    if len(enough) < max(len(counts), 2):
        sizes = listed([f"{name} ({count})" for name, count in counts.items()])
        remedy = "Add people."
        if len(enough) > 1:
            remedy = f"Merge classes in the subject table, or add --set 'keep.{column}={','.join(enough)}'"
        raise UsageError(
            f"experiment.outcome: {heading} needs at least two classes, and {FEWEST_IN_A_CLASS} people in "
            f"every class. It has {sizes}. {remedy}"
        )


def _refuse_copies(heading: str, x: pd.DataFrame, people: People) -> None:
    """A model that is given its outcome under another name would seem perfect."""
    outcome, ranks = pd.Series(people.y, x.index), x.rank()
    if people.classes:
        is_copy = (x.groupby(outcome).nunique() == 1).all()
    else:
        is_copy = ranks.corrwith(outcome.rank()).abs() > _COPY_CORRELATION
    if copies := list(dict.fromkeys(map(_source_column, x.columns[is_copy]))):
        raise UsageError(
            f"experiment.features: {abbreviate(copies)} only repeats the outcome {heading}, so the scores "
            f"would mean nothing. Leave it out, such as with --set 'experiment.features=*,!{copies[0]}'"
        )


def _origins(nights: CohortNights, table: pd.DataFrame) -> dict[str, list[str]]:
    channels = [own.channel_column for own in nights.inputs.measurements if own.channel_column in table]
    return {
        name: sorted(table[name].dropna().unique())
        for name in dict.fromkeys(["stages_from", EVENTS_FROM, *channels])
        if name
    }


def _refuse_unfair_stages(nights: CohortNights, table: pd.DataFrame, column: str) -> None:
    origins = set(table.loc[table["periods"] > 0, "stages_from"])
    if (
        origins >= {StagesFrom.MODEL, StagesFrom.SCORER}
        and "stages_from" not in nights.inputs.job.report.keep
    ):
        raise UsageError(
            "experiment.outcome: a model has staged some nights and a scorer others, and that difference "
            "could be learned in place of the outcome. Choose one with --set keep.stages_from=scorer, or "
            "pool them with --set keep.stages_from=scorer,model,corrected"
        )
    if column in ("age", "sex") and any("demo" in str(own) for own in table.get("yasa_model", ())):
        raise UsageError(
            f"experiment.outcome: YASA was told each person's {column} when it staged the nights, so the "
            "stages hold the outcome. Stage them with another model, such as --model gssc."
        )


def _warnings(nights: CohortNights, table: pd.DataFrame, x: pd.DataFrame, people: People) -> Iterator[Notice]:
    apart = nights.named.apart
    if apart and table[apart].nunique() > 1:
        levels = ordered_levels(table[apart])
        yield Notice(
            "outcome_pools_groups",
            f"The outcome is learned from every {nights.heading(apart)} together ({abbreviate(levels)}). If "
            "they differ in the outcome, the model may partly tell them apart instead. To take one, add "
            f"--set 'keep.{apart}={levels[0]}'",
        )
    if len(people.classes) == 2:
        first, second = x[people.y == 0], x[people.y == 1]
        if len(parting := x.columns[(first.max() < second.min()) | (second.max() < first.min())]):
            yield Notice(
                "outcome_separated",
                f"{abbreviate(parting)} separates the classes completely. If they were defined by it, the "
                "scores only show that definition. To leave it out, add --set "
                f"'experiment.features=*,!{_source_column(parting[0])}'",
            )


def _baseline(nights: CohortNights, column: str, people: People) -> People | None:
    names = [name for name in ("age", "sex") if name != column and name in nights.covariates]
    x = _by_person(nights, names).loc[people.subjects]
    x = x.loc[:, (x.nunique() > 1) & (x.isna().mean() <= MOST_MISSING)]
    return People(people.subjects, list(x), x.to_numpy("f4"), people.y, people.classes) if x.size else None


def training_cohort(nights: CohortNights, settings: Experiment) -> TrainingCohort:
    """Which people and measures are used never depends on the values of the outcome."""
    column = _covariate(nights, str(settings.outcome))
    if column is None or nights.analysed[column].isna().all():
        raise UsageError(
            f"experiment.outcome: no analysed night has a value of {settings.outcome}. A night is analysed "
            "if it has stages or oximetry. To stage recordings, run sleepbatch predict with --model yasa."
        )
    heading, has_classes = nights.heading(column), _has_classes(nights, column)
    outcomes = _class_of_each(nights, column) if has_classes else subject_means(nights.analysed, column)
    chosen, named = _chosen(nights, settings.features)
    if column in chosen:
        raise UsageError(f"experiment.features names the outcome {heading} itself. Remove it there.")

    x = _by_person(nights, chosen).loc[outcomes.index]
    is_named = np.array([_source_column(name) in named for name in x], bool)
    is_common = x.isna().mean() <= MOST_MISSING
    rare = x.columns[~is_common & ~is_named & x.notna().any()]
    x = x.loc[:, (is_common | is_named) & (x.nunique() > 1)]
    if len(outcomes) >= FEWEST_PEOPLE and x.empty:
        raise UsageError(
            "experiment.features leaves no measure that varies and that three quarters of the people have. "
            "Choose others, or choose the nights with report.keep."
        )
    left_out = dict.fromkeys(sorted({*nights.table["subject"]}), "no night is analysed")
    left_out |= dict.fromkeys(nights.analysed["subject"], "the outcome is missing")
    left_out |= dict.fromkeys(x.index, "over a quarter of the measures are missing")
    x = x[~(x.isna().mean(axis=1) > MOST_MISSING)]
    left_out = {subject: why for subject, why in left_out.items() if subject not in x.index}
    outcomes, classes = outcomes[x.index], list[str]()
    if has_classes and len(outcomes):
        _check_classes(heading, column, outcomes)
        classes = [level for level in nights.levels(nights.analysed[column]) if level in set(outcomes)]
    elif len(outcomes) < FEWEST_PEOPLE or outcomes.nunique() < 2:
        raise UsageError(
            f"experiment.outcome: {heading} needs at least {FEWEST_PEOPLE} people with measures and with "
            f"different values, and has {len(outcomes)}. Add people."
        )
    y = outcomes.map(classes.index).to_numpy(int) if classes else outcomes.to_numpy(float)
    people = People(list(x.index), list(x), x.to_numpy("f4"), y, classes)
    table = nights.analysed[nights.analysed["subject"].isin(x.index)]
    _refuse_unfair_stages(nights, table, column)
    _refuse_copies(heading, x, people)

    covariates = [name for name in x if _source_column(name) in nights.covariates]
    notes = [
        f"Each of {len(x):,} people was described by {counted(len(x.columns) - len(covariates), 'measure')}, "
        f"averaged over their nights ({len(table):,} in all)."
    ]
    if covariates:
        notes.append(f"The model also got {listed([*dict.fromkeys(map(_source_column, covariates))])}.")
    if not classes and (table.groupby("subject")[column].nunique() > 1).any():
        notes.append(f"Where {heading} differed between a person's nights, its mean was taken.")
    if len(rare):
        notes.append(f"Measures that over a quarter of the people lacked were not used: {abbreviate(rare)}.")
    notes += [
        f"Left out because {why}: {counted(count, 'subject')}."
        for why, count in pd.Series(left_out, dtype=object).value_counts().items()
    ]
    return TrainingCohort(
        outcome=heading,
        people=people,
        baseline=_baseline(nights, column, people),
        covariates=covariates,
        left_out=left_out,
        origins=_origins(nights, table),
        notes=notes,
        warnings=list(_warnings(nights, table, x, people)),
    )


def _model_column(nights: CohortNights, name: str, is_covariate: bool) -> pd.Series | float:
    """A measure never stands in for a column of the subject table that has its name, nor the reverse."""
    column: str | None = _source_column(name)
    if is_covariate:
        column = _covariate(nights, _source_column(name).removeprefix(COVARIATE_PREFIX))
    elif column in nights.covariates:
        column = None
    if column is None or column not in nights.analysed:
        return np.nan
    values, subjects = nights.as_written.loc[nights.analysed.index, column], nights.analysed["subject"]
    if "=" in name:
        is_level = matching(values, name.partition("=")[2]).astype(float)
        return is_level.where(values.notna()).groupby(subjects).mean()
    if is_covariate:
        return pd.to_numeric(values, errors="coerce").groupby(subjects).mean()
    return _person_columns(nights, column).get(name, np.nan)


def new_cohort(
    nights: CohortNights,
    outcome: str,
    classes: Sequence[str],
    columns: Sequence[str],
    covariates: Sequence[str],
) -> NewCohort:
    subjects, warnings = sorted(nights.table["subject"].unique()), []
    x = pd.DataFrame({name: _model_column(nights, name, name in covariates) for name in columns}, subjects)
    observed = pd.Series(np.nan, subjects)
    if column := _covariate(nights, outcome):
        if classes:
            given = _class_of_each(nights, column)
            numbers = {name.casefold(): index for index, name in enumerate(classes)}
            known = given.map(
                lambda own: classes.index(own) if own in classes else numbers.get(own.casefold())
            )
        else:
            given = nights.as_written.loc[nights.analysed.index, column].dropna()
            known = pd.to_numeric(given, errors="coerce")
        if len(unknown := given[known.isna()]):
            text = f"The model does not know {abbreviate(unknown.unique())} as {outcome}, so those people "
            text += f"are not scored. It takes {listed(classes, 'or') if classes else 'numbers'}."
            warnings.append(Notice("unknown_outcome", text))
        observed = (known if classes else known.groupby(nights.analysed["subject"]).mean()).reindex(subjects)
    origins = _origins(nights, nights.analysed)
    return NewCohort(subjects, x.to_numpy("f4"), observed.to_numpy(float), origins, warnings)
