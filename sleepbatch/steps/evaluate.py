"""Cross-validate every experiment that is not up to date."""

from collections.abc import Sequence
from functools import partial

from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.experiments import Trial, primary, trials, trimming_in_words
from sleepbatch.job.plugins import source_of
from sleepbatch.job.settings import Experiment
from sleepbatch.learning.columns import by_window
from sleepbatch.steps.dataset import Dataset
from sleepbatch.steps.fitting import Learner, run_fold, write_outcomes
from sleepbatch.steps.recordings import to_do
from sleepbatch.steps.selection import Selection, select, selection_key
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Outcome, fingerprint, why_stale
from sleepbatch.store.store import STATE, state_path
from sleepbatch.version import LEARNING

_OWN_FOLDERS = [f"{STATE}/experiments", "predictions", "event_predictions"]
_SPLITS = {
    "subjects": "split by subject",
    "epochs": "rows split at random, so each subject is in training and test",
    "events": "split by event, so each subject is in training and test",
    "holdout": "a random hold-out, so each subject is in training and test",
    "within_night": "a hold-out within each night, with one model a night",
}


def learning_keys(space: Workspace, dataset: Dataset, settings: Experiment) -> dict[str, str]:
    code = [source_of(space.plugins, name) for name in (settings.model, settings.companion)]
    ranking = space.job.ranking if settings.top_features else None
    return {
        "the features or recordings": dataset.key,
        "the experiment's settings": fingerprint(
            settings.model_dump(exclude_defaults=True), space.job.seed, ranking
        ),
        "the learner's code": fingerprint(LEARNING, code),
    }


class Experiments:
    """A job's experiments on a dataset, and what the store holds of them."""

    def __init__(self, space: Workspace, dataset: Dataset | None) -> None:
        self.space, self.dataset = space, dataset
        self.primary = primary(space.job)
        self.trials = [trial for trial in trials(space.job) if dataset and self._applies(dataset, trial)]
        self.all_classes = (
            list(dict.fromkeys(c for t in self.trials for c in dataset.classes(t.settings)))
            if dataset
            else []
        )
        self.saved = {
            outcome.name: outcome for outcome in space.store.load(Outcome, space.paths_in("experiments"))
        }

    @staticmethod
    def _applies(dataset: Dataset, trial: Trial) -> bool:
        """A sweep over the number of features ends at the number there are."""
        return trial.swept.get("top_features", 0) <= len(dataset.chosen_columns(trial.settings))

    def whole_nights(self, trial: Trial) -> bool:
        settings = trial.settings
        return (
            trial.name == self.primary.name
            and settings.split == "subjects"
            and settings.window != 60
            and not self.space.job.events
        )

    def keys(self, dataset: Dataset, trial: Trial) -> dict[str, str]:
        columns = fingerprint(self.all_classes, self.whole_nights(trial))
        return learning_keys(self.space, dataset, trial.settings) | {
            "the job's classes or primary experiment": columns
        }

    def stale(self) -> dict[str, str]:
        if (dataset := self.dataset) is None:
            return {}
        reasons = {
            t.name: why_stale(self.saved.get(t.name), self.keys(dataset, t), self.space.sizes)
            for t in self.trials
        }
        return {name: reason for name, reason in reasons.items() if reason}

    def fresh(self) -> list[Outcome]:
        stale = self.stale()
        return [self.saved[trial.name] for trial in self.trials if trial.name not in stale]

    def blank(self, dataset: Dataset, trial: Trial, notes: Sequence[str], refusal: str | None) -> Outcome:
        settings, classes = trial.settings, dataset.classes(trial.settings)
        staging = dataset.event_types is None
        method = [settings.model, _SPLITS[settings.split], f"classes {' '.join(classes)}"]
        method += [trimming_in_words(settings)] * staging + ["one model a sleep stage"] * settings.per_stage
        method += ["a stratified sample"] * bool(settings.sample)
        return Outcome(
            keys=self.keys(dataset, trial),
            name=trial.name,
            split=settings.split,
            classes=classes,
            members={name: list(stages) for name, stages in settings.grouping.items()} if staging else {},
            method="; ".join([*method, "pooled over folds"]),
            warnings=list(notes),
            error=refusal and f"Not run, because {refusal}.",
        )


def missing_columns(dataset: Dataset, settings: Experiment) -> str | None:
    columns = dataset.chosen_columns(settings)
    unmatched = [
        p
        for p in settings.features
        if not dataset.chosen_columns(settings.model_copy(update={"features": [p]}))
    ]
    if unmatched or not columns:
        window = f" with a window of {settings.window} s" * (dataset.event_types is None)
        return f"no column matches {abbreviate(unmatched)}{window}"
    layers = settings.params.get("layers", [("", 5), ("", 15)]) if settings.model == "hybrid" else []
    absent = {seconds for _, seconds in layers} - set(by_window(columns)) if layers != "chosen" else set()
    return (
        f"its layers need features with windows of {abbreviate(map(str, sorted(absent)))} s"
        if absent
        else None
    )


def _batches(experiments: Experiments, todo: Sequence[Trial]) -> list[list[Trial]]:
    """Experiments that differ in K alone share one neighbour search."""
    batches: dict[str, list[Trial]] = {}
    for trial in todo:
        s = trial.settings
        plain = (
            s.model == "knn"
            and s.passes == 1
            and s.companion == "none"
            and not s.tune
            and s.window in (30, 60)
        )
        rest = s.model_copy(update={"name": "", "params": s.params | {"n_neighbors": 0}})
        batches.setdefault(
            fingerprint(rest) if plain and not experiments.whole_nights(trial) else trial.name, []
        ).append(trial)
    return list(batches.values())


def _shared_settings(batch: Sequence[Trial]) -> Experiment:
    settings = batch[0].settings
    sizes = [trial.settings.params.get("n_neighbors", 5) for trial in batch]
    return (
        settings.model_copy(update={"params": settings.params | {"n_neighbors": sizes}})
        if len(batch) > 1
        else settings
    )


def evaluate(space: Workspace, dataset: Dataset | None) -> None:
    experiments = Experiments(space, dataset)
    stale = experiments.stale()
    keep = [
        path
        for outcome in experiments.fresh()
        for path in (*outcome.files, state_path("experiments", outcome.name))
    ]
    space.store.sweep(space.sizes, _OWN_FOLDERS, keep)
    if dataset and stale:
        space.note(to_do("evaluate", "experiment", stale.values()))
        _run(experiments, dataset, [trial for trial in experiments.trials if trial.name in stale])
        space.ran["experiments"] += len(stale)
    space.refresh()


def check_columns(space: Workspace, dataset: Dataset) -> None:
    if reason := missing_columns(dataset, primary(space.job).settings):
        raise UsageError(
            f"The experiment {primary(space.job).name} cannot run: {reason}. The columns are: "
            f"{abbreviate(dataset.columns)}."
        )


def _run(experiments: Experiments, dataset: Dataset, todo: Sequence[Trial]) -> None:
    space = experiments.space
    runner, job = space.runner, space.job
    refusals = {trial.name: missing_columns(dataset, trial.settings) for trial in todo}
    distinct = {selection_key(trial.settings): trial.settings for trial in todo if not refusals[trial.name]}
    selections = {
        key: runner.submit("select", partial(select, dataset, settings, job.seed))
        for key, settings in distinct.items()
    }
    asked = [runner.submit("outline", Selection.outline, selection) for selection in selections.values()]
    outlines = dict(zip(selections, runner.gather("evaluate", asked), strict=True))
    futures = []
    for batch in _batches(experiments, todo):
        key = selection_key(batch[0].settings)
        fits, notes, refusal = ([], [], refusals[batch[0].name]) if refusals[batch[0].name] else outlines[key]
        outcomes = [experiments.blank(dataset, trial, notes, refusal) for trial in batch]
        for note in notes:
            space.note(note)
        if refusal:
            space.note(f"The experiment {batch[0].family} is not run, because {refusal}.")
            for outcome in outcomes:
                space.store.save(state_path("experiments", outcome.name), outcome)
            continue
        learner = Learner(dataset, _shared_settings(batch), space.plugins, job.seed, job.ranking)
        whole = experiments.whole_nights(batch[0])
        folds = [
            runner.submit("fold", partial(run_fold, learner, scope, fold, whole), selections[key])
            for scope, fold in fits
        ]
        write = partial(write_outcomes, dataset, outcomes, experiments.all_classes)
        futures += [*folds, runner.submit("score", write, selections[key], *folds)]
    if futures:
        runner.gather("evaluate", futures, wanted=[])
