"""Fit the user's own models, each in each group, and gather their results."""

from collections.abc import Mapping, Sequence

import pandas as pd

from sleepbatch.errors import Notice
from sleepbatch.job.formula import SPLINE, Formula, Term
from sleepbatch.reporting.effects.cox_model import CoxModel, survival_warnings
from sleepbatch.reporting.effects.design import Coded, Design
from sleepbatch.reporting.effects.follow_up import read_follow_up
from sleepbatch.reporting.effects.formula_model import FormulaModel
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.model_checks import curved_effects, too_few_cases, uneven_residuals
from sleepbatch.reporting.effects.model_results import INTERCEPT, ModelResult
from sleepbatch.reporting.effects.model_words import with_labels
from sleepbatch.reporting.nights.columns import night_column
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.statistics.inference import NotFittedError

_COLUMNS = [
    "model",
    "term",
    "estimate",
    "low",
    "high",
    "p",
    "scale",
    "method",
    "n",
    "nights",
    "note",
    "group",
    "events",
]


def _headlines(by_term: Mapping[Term, Sequence[dict[str, object]]]) -> list[dict[str, object]]:
    order = max(map(len, by_term))
    terms = [term for term in by_term if len(term) == order][: None if order > 1 else 1]
    headlines = []
    for term in terms:
        tested = [row for row in by_term[term] if "p" in row]
        headlines += [row for row in tested if "estimate" not in row] or tested
    return headlines


def _columns(formula: Formula, nights: CohortNights) -> list[str]:
    """The time comes first. It is not among the named columns, because nothing else may compare by it."""
    return [
        night_column("models", name, nights.inputs.cohort, list(nights.table)) for name in formula.columns
    ]


def _model(formula: Formula, table: pd.DataFrame, nights: CohortNights) -> FormulaModel:
    if table.empty:
        raise NotFittedError("no analysed night has a value in all of its columns")
    if not formula.time:
        return FormulaModel(Design(formula, table, nights.named))
    follow_up = read_follow_up(formula.time, formula.outcome, table, _columns(formula, nights)[0], nights)
    outcome = Coded(formula.outcome, follow_up.events, ["no", "yes"])
    return CoxModel(Design(formula, table, nights.named, outcome), follow_up)


def _fitted(formula: Formula, group: str, analysed: pd.DataFrame, nights: CohortNights) -> ModelResult:
    table = analysed.dropna(subset=_columns(formula, nights))
    subjects = table["subject"].nunique()
    incomplete = analysed["subject"].nunique() - subjects
    sizes: dict[str, object] = {"n": subjects, "nights": len(table)}
    try:
        model = _model(formula, table, nights)
    except NotFittedError as error:
        warning = f"It was not fitted: {error}."
        unfitted = [sizes | {"note": warning}]
        return ModelResult(formula.text, group, unfitted, subjects, incomplete, warnings=[warning])
    warnings = [*too_few_cases(model), *curved_effects(model), *uneven_residuals(model)]
    by_term = {term: list(model.rows_of(term)) for term in formula.terms}
    rows, survival = [row for of_term in by_term.values() for row in of_term], None
    if isinstance(model, CoxModel):
        survival = model.survival(table, nights)
        warnings += survival_warnings(model, survival, table, nights)
        sizes["events"] = survival.events
    else:
        rows.insert(0, model.row(INTERCEPT, model.unit_rows[0]))
    rows = [row | sizes | {"method": model.method.value} for row in rows]
    for row in rows:
        # Whoever reads only the file must see the warnings too.
        row["note"] = " ".join([str(row.get("note", "")), *warnings]).strip() or None
    has = {
        "spline": any(variable.function == SPLINE for variable in formula.predictors),
        "joint": any(len(indices) > 1 for indices in model.design.indices.values()),
        "separated": bool(model.separated),
    }
    return ModelResult(
        formula=formula.text,
        group=group,
        rows=rows,
        subjects=subjects,
        incomplete=incomplete,
        survival=survival,
        method=model.method,
        meaning=model.meaning(nights),
        outcome=model.outcome_in_words(nights),
        headlines=with_labels(_headlines(by_term), model.design, nights),
        effects=[model.effect(along, by, nights) for along, by in model.shown()],
        warnings=warnings,
        features={name for name, is_there in has.items() if is_there},
    )


def own_models(nights: CohortNights) -> list[ModelResult]:
    """Fit each formula in each group that has its columns, or to all nights if it names `report.apart`."""
    results = []
    for formula in nights.named.formulas:
        columns = _columns(formula, nights)
        groups = {WHOLE_COHORT: nights.analysed} if nights.named.apart in columns else nights.groups
        usable = {group: table for group, table in groups.items() if len(table.dropna(subset=columns))}
        for group, table in (usable or {WHOLE_COHORT: nights.analysed}).items():
            results.append(_fitted(formula, group, table, nights))
    return results


def models_table(results: Sequence[ModelResult]) -> pd.DataFrame:
    names = [(result, {"model": result.formula, "group": result.group}) for result in results]
    table = pd.DataFrame([row | named for result, named in names for row in result.rows], columns=_COLUMNS)
    return table if any(result.survival for result in results) else table.drop(columns="events")


def model_warnings(results: Sequence[ModelResult]) -> list[Notice]:
    return [
        Notice(
            "model_doubtful" if result.method else "model_not_fitted",
            f"The model {result.formula}{'' if result.group == WHOLE_COHORT else f' ({result.group})'}: "
            + " ".join(result.warnings),
        )
        for result in results
        if result.warnings
    ]
