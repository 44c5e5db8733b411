"""The steps in turn. `run_steps` and `run_predict` run them, and `check_steps` only asks them."""

import shlex
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate, counted, grouped
from sleepbatch.job.loading import changed_settings, full_key, to_remember
from sleepbatch.learning import metrics
from sleepbatch.parameters import PathOrUrl
from sleepbatch.pipeline.convert import ConvertStep
from sleepbatch.pipeline.execution import Execution, Step, StepCheck, executing
from sleepbatch.pipeline.learning_steps import EvaluateStep, RankStep
from sleepbatch.pipeline.needs import BATCHES, LEARNING_STEPS, NEEDS
from sleepbatch.pipeline.night_steps import FeaturesStep, MeasureStep
from sleepbatch.pipeline.predict import PredictStep, check_stager
from sleepbatch.pipeline.report import ReportStep, fresh_results, older_version_warnings
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import Setup, read_setup, refuse_fixed_settings
from sleepbatch.pipeline.train import TrainStep
from sleepbatch.pipeline.validation import ignored_parameters
from sleepbatch.pipeline.view import StoreView
from sleepbatch.results import Result, Score
from sleepbatch.store import paths
from sleepbatch.store.receipts import Outcome
from sleepbatch.store.staleness import Cause, Reason

_STEPS: dict[str, Step[Any]] = {
    step.name: step()
    for step in (
        ConvertStep,
        FeaturesStep,
        RankStep,
        EvaluateStep,
        TrainStep,
        PredictStep,
        MeasureStep,
        ReportStep,
    )
}


def _run_batch(execution: Execution, view: StoreView, steps: Sequence[Step[Any]]) -> StoreView:
    """Run those of `steps` that the command asks for. Their tasks run side by side."""
    started = []
    for step in steps:
        if step.name not in execution.steps:
            continue
        execution.lease.check()
        if step.applies(view):
            started.append((step, step.submit(execution, view, step.check(view).stale)))
        else:
            view = step.skip(execution, view)
    for step, submitted in started:
        view = step.record(execution, view, submitted)
    for step in steps:
        view = step.finish(execution, view)
    return view


def _run_in_order(execution: Execution, view: StoreView) -> StoreView:
    if "convert" not in execution.steps:
        _require_conversions(view)
    for step in _STEPS.values():
        view = step.prepare(execution, view) if step.applies(view) else view
    for batch in BATCHES:
        view = _run_batch(execution, view, [_STEPS[name] for name in batch])
    return view


def check_steps(view: StoreView) -> dict[str, StepCheck]:
    """Ask each step that applies for its state. A step cannot know it while the recordings are stale."""
    checks: dict[str, StepCheck] = {}
    for name in (name for batch in BATCHES for name in batch):
        step = _STEPS[name]
        if not step.applies(view):
            continue
        if name == "report":
            must_wait = view.recordings.is_waiting or (
                step.check(view).stale
                and any(checks[earlier].stale for earlier in checks.keys() - {"convert", "features"})
            )
        else:
            must_wait = view.recordings.is_waiting and name not in ("convert", "features")
        waiting = StepCheck.of_one(step.item, Reason(Cause.EARLIER_STEPS_STALE))
        checks[name] = waiting if must_wait else step.check(view)
    return checks


def _require_conversions(view: StoreView) -> None:
    stale = view.recordings.stale_conversions
    if waiting := [name for name, reason in stale.items() if not reason.is_retry]:
        raise SleepbatchError(
            f"{abbreviate(waiting)} must be converted first. Run: "
            f"sleepbatch convert {view.setup.cohort.source} --out {view.setup.store.root}"
        )


def _describe_source(setup: Setup) -> list[str]:
    cohort, include = setup.cohort, setup.job.source.include
    subjects = {entry.subject for entry in cohort.entries}
    notes = [
        f"Source: {counted(len(cohort.entries), 'recording')} of {counted(len(subjects), 'subject')}, "
        f"layout {cohort.layout}. Subjects: {cohort.grouping}."
    ]
    if include and include.pattern:
        notes.append(f"Only names that start with {include.pattern} are taken; --set include= takes all.")
    notes += cohort.notes
    if setup.kept_out:
        notes.append(
            f"Those are {abbreviate(setup.kept_out)}. sleepbatch forget --undo admits a person again."
        )
    return notes


def _score(outcome: Outcome) -> Score:
    numbers = metrics.headline(outcome.pooled_confusion)
    return Score(
        experiment=outcome.name,
        split=outcome.split,
        accuracy=numbers["accuracy"],
        macro_f1=numbers["macro_f1"],
        kappa=numbers["kappa"],
        method=outcome.method,
    )


def _replaced_settings(request: Request, setup: Setup) -> list[str]:
    """A job that is named replaces the remembered one, with whatever --set had changed in it."""
    if request.job is None or setup.marker is None:
        return []
    changed = list(changed_settings(setup.marker.job, to_remember(setup.job)))
    return [f"The job changes what the store remembered: {abbreviate(changed)}."] if changed else []


def _execute(request: Request, setup: Setup, warnings: Sequence[Notice] = ()) -> Result:
    with executing(request, setup) as (execution, view):
        setup = view.setup
        if setup.source_is_read:
            execution.note(*_describe_source(setup))
            execution.warn(*setup.cohort.problems())
        execution.note(*_replaced_settings(request, setup))
        execution.warn(*warnings, *setup.waiting_settings())
        view = _run_in_order(execution, view)
        execution.warn(*older_version_warnings(view))
        if execution.not_repeated:
            count = counted(len(execution.not_repeated), "earlier warning")
            execution.note(f"Not repeated: {count}. The report lists them.")
        if setup.source_is_read:
            execution.note(*view.recordings.unscored_advice(shlex.quote(setup.cohort.source.url)))
    results = fresh_results(view)
    primary_first = sorted(results.outcomes, key=lambda outcome: outcome is not results.primary)
    return Result(
        store=setup.store.root.url,
        recordings=len(view.recordings.usable),
        failed=view.recordings.errors | view.edits.errors | execution.refused,
        scores=[_score(outcome) for outcome in primary_first if outcome.confusions],
        report=None if _STEPS["report"].check(view).stale else (setup.store.root / paths.REPORT_PAGE).url,
        synthetic=setup.is_synthetic,
        did_work=execution.did_work,
        warnings=grouped(execution.warnings),
    )


def run_steps(request: Request, steps: Collection[str], source: PathOrUrl | None = None) -> Result:
    """Run the steps of these names. One that needs features brings them up to date first."""
    asked = frozenset(steps)
    setup = read_setup(request, source, runs_plugins=bool(asked - {"convert", "report"}))
    setup = replace(setup, steps=asked)
    if asked & LEARNING_STEPS and setup.by_model:
        raise UsageError(
            f"{setup.store.root} holds a model's predictions. "
            "Use sleepbatch run with another --out to learn from its source."
        )
    fits = bool(asked & {"evaluate", "train"})
    if fits and source is None and not setup.job.has_classifier:
        raise UsageError(
            "The job has model = none, so there is no classifier to evaluate or train. "
            "Choose one, for example with --set model=lightgbm."
        )
    if "report" in asked or any(full_key(key).startswith("report") for key in request.settings):
        setup.check_covariates()
    return _execute(request, setup, list(ignored_parameters(setup.job, request.settings)) if fits else [])


def run_predict(request: Request, source: PathOrUrl, model: PathOrUrl) -> Result:
    refuse_fixed_settings(request.settings)
    setup = replace(
        read_setup(request, source, model, runs_plugins=True), steps=frozenset(NEEDS.keys() - LEARNING_STEPS)
    )
    assert setup.stager is not None
    check_stager(setup, setup.stager)
    warnings = setup.stager.warnings()
    setup.check_covariates()
    return _execute(request, setup, warnings)
