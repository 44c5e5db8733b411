"""Submit the graph of a cross-validation: select the rows, fit each fold, then score the folds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from sleepbatch.cluster.runner import Runner
from sleepbatch.experiments.fitting import run_fold
from sleepbatch.experiments.scoring import score_folds
from sleepbatch.experiments.selection import Outline, Selection, select, selection_key
from sleepbatch.experiments.study import Study
from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Experiment
from sleepbatch.store.receipts import Outcome
from sleepbatch.store.staleness import fingerprint

if TYPE_CHECKING:
    from distributed import Future


@dataclass
class CrossValidation:
    """The tasks that were submitted, and what the client knows already."""

    tasks: list["Future"] = field(default_factory=list)
    scored: list["Future"] = field(default_factory=list)
    """Those of `tasks` that return a list of outcomes."""
    refused: list[Outcome] = field(default_factory=list)
    """The outcomes of experiments that cannot run on this cohort."""
    notes: list[str] = field(default_factory=list)


def _is_plain_knn(settings: Experiment) -> bool:
    return (
        settings.model == "knn"
        and settings.passes == 1
        and settings.companion == "none"
        and not settings.tune
        and settings.window in (30, 60)
    )


def _batches(study: Study, trials: Sequence[Trial]) -> list[list[Trial]]:
    """Group the k-NN experiments that differ only in K, so that they share one search for neighbours."""
    batches: dict[str, list[Trial]] = {}
    for trial in trials:
        settings, batch = trial.settings, trial.name
        if _is_plain_knn(settings) and not study.keeps_hypnograms(trial):
            without_k = {"name": "", "params": settings.params | {"n_neighbors": 0}}
            batch = fingerprint(settings.model_copy(update=without_k))
        batches.setdefault(batch, []).append(trial)
    return list(batches.values())


def _settings_of_batch(batch: Sequence[Trial]) -> Experiment:
    settings = batch[0].settings
    if len(batch) == 1:
        return settings
    every_k = [trial.settings.params.get("n_neighbors", 5) for trial in batch]
    return settings.model_copy(update={"params": settings.params | {"n_neighbors": every_k}})


def submit_cross_validation(runner: Runner, study: Study, trials: Sequence[Trial]) -> CrossValidation:
    """This waits for the selections, because they decide how many folds there are."""
    missing = {trial.name: study.missing_columns(trial.settings) for trial in trials}
    distinct = {selection_key(trial.settings): trial.settings for trial in trials if not missing[trial.name]}
    selections = {
        key: runner.submit("select", partial(select, study.dataset, settings, study.job.seed))
        for key, settings in distinct.items()
    }
    asked = [runner.submit("outline", Selection.outline, selection) for selection in selections.values()]
    outlines = dict(zip(selections, runner.gather("evaluate", asked), strict=True))

    submitted = CrossValidation()
    for batch in _batches(study, trials):
        first, key = batch[0], selection_key(batch[0].settings)
        outline = Outline([], [], missing[first.name]) if missing[first.name] else outlines[key]
        outcomes = [study.unscored_outcome(trial, outline.notes, outline.refusal) for trial in batch]
        submitted.notes += outline.notes
        if outline.refusal:
            submitted.notes.append(f"The experiment {first.family} is not run, because {outline.refusal}.")
            submitted.refused += outcomes
            continue
        learner, keep_hypnograms = study.learner(_settings_of_batch(batch)), study.keeps_hypnograms(first)
        folds = [
            runner.submit("fold", partial(run_fold, learner, fit, keep_hypnograms), selections[key])
            for fit in outline.fits
        ]
        score = partial(score_folds, study.dataset, outcomes, study.all_classes)
        submitted.scored.append(runner.submit("score", score, selections[key], *folds))
        submitted.tasks += [*folds, submitted.scored[-1]]
    return submitted
