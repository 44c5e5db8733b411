"""What is done, stale and failed in a store, and why. Nothing is written."""

from sleepbatch.errors import SleepbatchError
from sleepbatch.results import Status, StepStatus
from sleepbatch.sources.discovery import discover
from sleepbatch.steps import rank, train
from sleepbatch.steps.dataset import dataset_of
from sleepbatch.steps.evaluate import Experiments
from sleepbatch.steps.predict import saved_prediction
from sleepbatch.steps.recordings import older_readers_warning, stale_conversions, stale_features
from sleepbatch.steps.report import Results
from sleepbatch.steps.workspace import Request, Workspace, load_receipts, read_workspace
from sleepbatch.store.lock import is_held
from sleepbatch.store.receipts import RETRY


def _single(name: str, reason: str | None) -> StepStatus:
    return StepStatus(0, {name: reason}) if reason else StepStatus(1)


def _later_steps(space: Workspace, waiting: str | None) -> dict[str, StepStatus]:
    dataset = dataset_of(space, scored_only=not space.for_model)
    steps = {}
    if space.for_model:
        steps["predict"] = _single("predictions", waiting or saved_prediction(space, dataset)[1])
    elif waiting and (space.imported or any(entry.signals for entry in space.cohort.entries)):
        steps = {step: _single("all", waiting) for step in ("rank", "evaluate", "train")}
    elif dataset:
        experiments = Experiments(space, dataset)
        refused = {outcome.name: outcome.error for outcome in experiments.fresh() if outcome.error}
        steps["rank"] = _single("ranking", rank.saved_ranking(space, dataset)[1])
        steps["evaluate"] = StepStatus(len(experiments.fresh()) - len(refused), experiments.stale(), refused)
        steps |= {} if space.job.events else {"train": _single("model", train.why_train(space, dataset))}
    upstream = (
        "earlier steps are stale"
        if any(step.stale for step in steps.values()) and Results(space).why_stale()
        else None
    )
    return steps | {"report": _single("report", waiting or upstream or Results(space).why_stale())}


def status(request: Request) -> Status:
    space = read_workspace(request)
    notes = ["A run is using this store now."] if is_held(space.store) else []
    known = {entry.recording for entry in space.cohort.entries}
    source_is_read = True
    try:
        space.cohort = discover(space.cohort.source, space.job.source)
    except SleepbatchError as error:
        notes.append(f"The source was not checked for changes: {error}")
        source_is_read = False
    load_receipts(space)
    failures = space.failures()
    notes += older_readers_warning(space)
    stale = stale_conversions(space, source_is_read=source_is_read)
    converting = {name: why for name, why in stale.items() if why != RETRY}
    converting |= dict.fromkeys(
        sorted(known - {entry.recording for entry in space.cohort.entries}), "removed from the source"
    )
    current = {name: receipt for name, receipt in space.receipts.items() if name not in converting}
    unconverted = {
        name: error
        for name, error in failures.items()
        if name in current and not ((f := current[name].featured) and f.error)
    }
    steps = {"convert": StepStatus(len(current) - len(unconverted), converting, unconverted)}
    featuring: dict[str, str] = {}
    if plan := space.feature_plan():
        featuring = {name: why for name, why in stale_features(space, plan).items() if why != RETRY}
        featuring |= {
            name: "its conversion is stale" for name, why in converting.items() if "removed" not in why
        }
        failed = {
            name: error
            for name, error in failures.items()
            if name not in unconverted and name not in featuring
        }
        done = sum(
            bool(r.featured) and name not in failures and name not in featuring for name, r in current.items()
        )
        steps["features"] = StepStatus(done, featuring, failed)
    steps |= _later_steps(space, "earlier steps are stale" if converting or featuring else None)
    return Status(space.store.root.url, space.cohort.source.url, space.job.name, steps, notes)
