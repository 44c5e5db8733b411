"""The order of the steps, and what a command gives back."""

from collections.abc import Collection

from sleepbatch.errors import SleepbatchError, UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.loading import full_key, load_job, store_options
from sleepbatch.learning import metrics
from sleepbatch.results import Result, Score
from sleepbatch.steps import evaluate, predict, rank, report, train
from sleepbatch.steps.dataset import dataset_of
from sleepbatch.steps.recordings import describe_cohort, update_recordings
from sleepbatch.steps.workspace import Place, Request, Workspace, read_workspace, writing
from sleepbatch.store.model import read_card

_LEARNING = {"rank", "evaluate", "train"}


def _result(space: Workspace) -> Result:
    results = report.Results(space)
    scores: list[Score] = []
    for outcome in sorted(
        (o for o in results.outcomes if o.confusions), key=lambda o: o is not results.primary
    ):
        numbers = metrics.headline(outcome.pooled_confusion)
        scores.append(
            Score(
                experiment=outcome.name,
                split=outcome.split,
                accuracy=numbers["accuracy"],
                macro_f1=numbers["macro_f1"],
                kappa=numbers["kappa"],
                method=outcome.method,
            )
        )
    page = None if results.why_stale() else (space.store.root / report.PAGE).url
    return Result(
        space.store.root.url,
        len(space.usable()),
        space.failures(),
        scores,
        page,
        space.synthetic,
        bool(space.ran),
    )


def _check_covariates(space: Workspace, *, source_is_read: bool) -> None:
    known = {name for entry in space.cohort.entries for name in entry.covariates}
    settings = space.job.report
    for name in [*settings.group_by, *[settings.apart] * (settings.apart != "cohort")]:
        if name not in known:
            hint = suggestion(name, known) if known else "Add a subjects.csv to the source."
            hint += ' Several are a list: --set \'group_by=["age", "sex"]\'.' * ("," in name)
            hint += " If the source has gained it, convert first." * (not source_is_read)
            raise UsageError(f'report: the cohort has no covariate "{name}". {hint}')


def _learn(space: Workspace, steps: Collection[str], only_learning: bool) -> None:
    dataset = dataset_of(space)
    if dataset is None:
        if only_learning and "rank" not in steps:
            raise SleepbatchError(f"There is nothing to learn from, because {report.why_no_features(space)}.")
        space.note(f"No classifier, because {report.why_no_features(space)}.")
        if "evaluate" in steps:
            evaluate.evaluate(space, None)
            train.remove_model(space)
        return
    if "rank" in steps:
        rank.rank(space, dataset)
    if "evaluate" in steps or "train" in steps:
        evaluate.check_columns(space, dataset)
    training = train.start_training(space, dataset) if "train" in steps else None
    if "evaluate" in steps:
        evaluate.evaluate(space, dataset)
        for outcome in evaluate.Experiments(space, dataset).fresh():
            for note in outcome.warnings if len(space.job.experiments) < 2 else ():
                space.note(note)
    train.finish_training(space, dataset, training)
    if space.job.events and "train" in steps:
        space.note("An events job is evaluated, but gives no model to predict with.")
        train.remove_model(space)


def run_steps(request: Request, steps: Collection[str], source: Place | None = None) -> Result:
    """A step that needs features brings them up to date first."""
    space = read_workspace(request, source)
    learning = _LEARNING & set(steps)
    if space.for_model and learning:
        raise UsageError(
            f"{space.store.root} holds a model's predictions. "
            "Use sleepbatch run with another --out to learn from its source."
        )
    if "report" in steps or any(full_key(key).startswith("report") for key in request.settings):
        _check_covariates(space, source_is_read=source is not None)
    with writing(space):
        if source is not None:
            describe_cohort(space)
        for warning in space.waiting_settings():
            space.note(warning)
        update_recordings(space, convert=source is not None, features=bool(learning) or "features" in steps)
        if learning:
            _learn(space, steps, only_learning=source is None)
        train.mark_if_outdated(space)
        if "report" in steps:
            report.write_report(space)
        elif "rank" in steps:
            report.write_rank_tables(space)
        return _result(space)


def run_predict(request: Request, source: Place, model: Place) -> Result:
    folder = Location.of(model, **store_options(request.job, request.settings))
    folder = folder / "model" if (folder / "model/model.json").info() else folder
    card = read_card(folder)
    # Plugins, the source and the cluster come from the user alone, never from the model's file.
    own = load_job(request.job, {}).model_dump(
        mode="json", by_alias=True, include={"plugins", "source", "cluster", "report"}
    )
    trained = {key: card.job[key] for key in ("name", "seed", "channels", "features", "experiment")}
    if fixed := [
        key
        for key in request.settings
        if key.partition(".")[0] in ("features", "experiment", "experiments", "events")
    ]:
        raise UsageError(f"A model's {fixed[0]} is fixed. Train another model to change it.")
    space = read_workspace(request, source, trained | own)
    predict.check_model(space, folder, card)
    _check_covariates(space, source_is_read=True)
    for key in (key for key in request.settings if full_key(key).startswith("experiment.")):
        space.note(f"Warning: {key} has no effect, as a model's is fixed. Train another model to change it.")
    with writing(space):
        describe_cohort(space)
        update_recordings(space, convert=True, features=True)
        predict.predict(space, folder, card)
        report.write_report(space)
        return _result(space)
