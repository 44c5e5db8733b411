"""The steps in turn. `run_steps` and `run_predict` run them, and `check_steps` only asks them."""

import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate, counted, grouped
from sleepbatch.files import Location
from sleepbatch.job.loading import changed_settings, full_key, load_job, store_options, to_remember
from sleepbatch.job.settings import NO_MODEL
from sleepbatch.parameters import PathOrUrl
from sleepbatch.pipeline.convert import ConvertStep
from sleepbatch.pipeline.detector_models import detector_warnings
from sleepbatch.pipeline.execution import Execution, Step, StepCheck, executing
from sleepbatch.pipeline.learning_steps import EvaluateStep, RankStep, score_of
from sleepbatch.pipeline.needs import LEARNING_STEPS, NEEDS, batches_of
from sleepbatch.pipeline.night_steps import FeaturesStep, MeasureStep
from sleepbatch.pipeline.people import outcome_scores
from sleepbatch.pipeline.people_steps import ApplyStep, EvaluatePeopleStep, RankPeopleStep, TrainPeopleStep
from sleepbatch.pipeline.predict import PredictStep, check_stager
from sleepbatch.pipeline.report import ReportStep, fresh_results, older_version_warnings
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import Setup, read_setup, refuse_fixed_settings
from sleepbatch.pipeline.train import TrainStep
from sleepbatch.pipeline.validation import ignored_parameters
from sleepbatch.pipeline.view import StoreView
from sleepbatch.results import Result
from sleepbatch.store import paths
from sleepbatch.store.model import OF_THE_SOURCE, ModelKind, SavedModel, find_model, read_files
from sleepbatch.store.staleness import Cause, Reason
from sleepbatch.store.store import Store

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
        ApplyStep,
        ReportStep,
    )
}
_FOR_OUTCOMES: dict[str, Step[Any]] = {
    step.name: step() for step in (RankPeopleStep, EvaluatePeopleStep, TrainPeopleStep)
}


def _batches(setup: Setup) -> list[list[Step[Any]]]:
    """What the job learns decides which steps rank, evaluate and train, and when."""
    learns_outcome = setup.job.learns_outcome
    steps = _STEPS | _FOR_OUTCOMES if learns_outcome else _STEPS
    return [[steps[name] for name in batch] for batch in batches_of(learns_outcome=learns_outcome)]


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
    batches = _batches(view.setup)
    for step in (step for batch in batches for step in batch):
        view = step.prepare(execution, view) if step.applies(view) else view
    for batch in batches:
        view = _run_batch(execution, view, batch)
    return view


def check_steps(view: StoreView) -> dict[str, StepCheck]:
    """Ask each step that applies for its state. A step cannot know it while the recordings are stale."""
    checks: dict[str, StepCheck] = {}
    for step in (step for batch in _batches(view.setup) for step in batch):
        name = step.name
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


def _replaced_settings(request: Request, setup: Setup) -> list[str]:
    """A job that is named replaces the remembered one, with whatever --set had changed in it."""
    if setup.marker is None:
        return []
    if request.job is None and setup.outcome_model is None:
        if load_job(None, {}, setup.marker.job).names_outcome == setup.job.names_outcome:
            return []
        target = "an outcome" if setup.job.names_outcome else "stages"
        return [f"The job now learns {target}, so the settings of [experiment] start from their defaults."]
    changed = list(changed_settings(setup.marker.job, to_remember(setup.job)))
    cause = "model" if setup.outcome_model else "job"
    return [f"The {cause} changes what the store remembered: {abbreviate(changed)}."] if changed else []


def _execute(request: Request, setup: Setup, warnings: Sequence[Notice] = ()) -> Result:
    with executing(request, setup) as (execution, view):
        setup = view.setup
        if setup.source_is_read:
            execution.note(*_describe_source(setup))
            execution.warn(*setup.cohort.problems())
        execution.note(*_replaced_settings(request, setup))
        execution.warn(*warnings, *setup.waiting_settings(), *detector_warnings(setup.detector_models))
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
        failed=view.recordings.errors | view.edits.event_errors | view.edits.errors | execution.refused,
        scores=[score_of(outcome) for outcome in primary_first if outcome.confusions],
        report=None if _STEPS["report"].check(view).stale else (setup.store.root / paths.REPORT_PAGE).url,
        synthetic=setup.is_synthetic or any(own.synthetic_model for own in results.people),
        outcome_scores=[score for own in results.people for score in outcome_scores(own)],
        did_work=execution.did_work,
        warnings=grouped(execution.warnings),
    )


def run_steps(request: Request, steps: Collection[str], source: PathOrUrl | None = None) -> Result:
    """Run the steps of these names. One that needs features brings them up to date first."""
    asked = frozenset(steps)
    setup = read_setup(request, source, runs_plugins=bool(asked - {"convert", "report"}))
    learns_outcome = bool(asked & LEARNING_STEPS) and setup.job.learns_outcome
    setup = replace(setup, steps=asked | {"features", "measure"} if learns_outcome else asked)
    if learns_outcome:
        setup.check_outcomes()
    elif asked & LEARNING_STEPS and setup.by_model:
        raise UsageError(
            f"{setup.store.root} holds a model's predictions. "
            "Use sleepbatch run with another --out to learn from its source."
        )
    fits = bool(asked & {"evaluate", "train"})
    if fits and source is None and not (setup.job.has_classifier or learns_outcome):
        raise UsageError(
            "The job has model = none, so there is no classifier to evaluate or train. "
            "Choose one, for example with --set model=lightgbm."
        )
    if (
        "report" in asked
        or learns_outcome
        or any(full_key(key).startswith("report") for key in request.settings)
    ):
        setup.check_covariates()
    return _execute(request, setup, list(ignored_parameters(setup.job, request.settings)) if fits else [])


def _measure_without_staging(
    request: Request,
    source: PathOrUrl,
    of_model: Mapping[str, object],
    outcome_model: SavedModel | None = None,
) -> Result:
    """`of_model` has the settings that the model brings. A store that is staged already keeps its stages."""
    store = Store(Location.of(request.store, **store_options(request.job, request.settings)))
    marker, settings = store.marker(), {**of_model, **request.settings}
    if not (marker and marker.for_model):
        if marker and load_job(None, {}, marker.job).experiment.model != NO_MODEL:
            raise UsageError(f"{store.root} holds experiments of its own. Choose another --out.")
        settings["experiment.model"] = NO_MODEL
    request = replace(request, settings=settings)
    setup = read_setup(request, source, runs_plugins=True, keeps_stages=True)
    setup.check_covariates()
    steps = frozenset({"convert", "features", "measure", "report", *(["apply"] if outcome_model else [])})
    return _execute(request, replace(setup, steps=steps, outcome_model=outcome_model))


def _apply_detector(request: Request, source: PathOrUrl, model: PathOrUrl) -> Result:
    """It comes before any that the settings name."""
    others = load_job(request.job, request.settings).measure.detectors
    request = replace(
        request, settings={**request.settings, "measure.detectors": [os.fspath(model), *others]}
    )
    return _measure_without_staging(request, source, {})


def _apply_outcome_model(request: Request, source: PathOrUrl, saved: SavedModel) -> Result:
    """Measure the nights as the training's were."""
    read_files(saved.folder, saved.card)
    trained = load_job(None, {}, saved.card.job)
    fixed = {
        f"measure.{key}": own for key, own in trained.measure.model_dump(exclude=set(OF_THE_SOURCE)).items()
    }
    fixed["report.measure_stages"] = trained.report.measure_stages
    for key in request.settings:
        # Another recorder has other names for its channels.
        if ".".join(full_key(key).split(".")[:2]) in fixed.keys() - {"measure.channels"}:
            raise UsageError(f"The setting {key} is fixed in a model. Train another model to change it.")
    return _measure_without_staging(request, source, fixed, saved)


def run_predict(request: Request, source: PathOrUrl, model: PathOrUrl) -> Result:
    refuse_fixed_settings(request.settings)
    request = replace(request, is_predict=True)
    saved = find_model(
        Location.of(request.store, **store_options(request.job, request.settings)).reaching(model)
    )
    if saved and saved.card.kind is ModelKind.OUTCOME:
        return _apply_outcome_model(request, source, saved)
    if saved and saved.card.kind is ModelKind.DETECTOR:
        return _apply_detector(request, source, model)
    setup = replace(
        read_setup(request, source, model, runs_plugins=True), steps=frozenset(NEEDS.keys() - LEARNING_STEPS)
    )
    assert setup.stager is not None
    check_stager(setup, setup.stager)
    warnings = setup.stager.warnings()
    setup.check_covariates()
    return _execute(request, setup, warnings)
