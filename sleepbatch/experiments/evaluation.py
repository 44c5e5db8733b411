"""Submit the graph of a cross-validation: select the rows, fit each fold, then score the folds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from sleepbatch.cluster.runner import Pending, Runner
from sleepbatch.experiments.selection import Outline, Selection, label_nights, select, selection_key
from sleepbatch.experiments.study import Study
from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Experiment
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.staleness import fingerprint

if TYPE_CHECKING:
    from distributed import Future

    from sleepbatch.cluster.graph import Node
    from sleepbatch.experiments.fit_graph import FitGraph

_NIGHTS_PER_TASK = 25


@dataclass
class CrossValidation:
    """The tasks that were submitted, and what the client knows already."""

    tasks: Pending | None = None
    """Each of their results is a list of outcomes."""
    refused: list[Outcome] = field(default_factory=list)
    """The outcomes of experiments that cannot run on this cohort."""
    notes: list[str] = field(default_factory=list)


def _is_plain_knn(settings: Experiment) -> bool:
    return (
        settings.model == "knn"
        and not settings.detect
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


def _add_scoring(
    fit_graph: "FitGraph", study: Study, first: Trial, outcomes: Sequence[Outcome]
) -> "Node[list[Outcome]]":
    for outcome in outcomes:
        outcome.seconds = sum(plan.driven_seconds for plan in fit_graph.fits.values())
    return fit_graph.scores(outcomes, study.all_classes, study.keeps_hypnograms(first))


def submit_cross_validation(runner: Runner, study: Study, trials: Sequence[Trial]) -> CrossValidation:
    """This waits for the selections, which decide the shape of the graph, and for any fits by dask-ml."""
    # These import scikit-learn, which a command with nothing to do should not wait for.
    from sleepbatch.cluster.graph import Graph
    from sleepbatch.experiments.detector_graph import graph_for
    from sleepbatch.experiments.driven_fits import run_driven_fits

    missing = {trial.name: study.obstacle(trial.settings) for trial in trials}
    distinct = {selection_key(trial.settings): trial.settings for trial in trials if not missing[trial.name]}
    selections = dict(
        zip(distinct, run_selections(runner, "evaluate", study, distinct.values()), strict=True)
    )

    graph, submitted, runnable = Graph(runner), CrossValidation(), []
    for batch in _batches(study, trials):
        first, notes = batch[0], []
        if (refusal := missing[first.name]) is None:
            selection, outline = selections[selection_key(first.settings)]
            notes, refusal = [*study.coarse_nights_note(first), *outline.notes], outline.refusal
        outcomes = [study.unscored_outcome(trial, notes, refusal) for trial in batch]
        submitted.notes += notes
        if refusal:
            submitted.notes.append(f"The experiment {first.family} is not run, because {refusal}.")
            submitted.refused += outcomes
        else:
            learner = study.learner(_settings_of_batch(batch))
            runnable.append(
                (graph_for(learner)(graph, learner, selection, outline, outline.fits), first, outcomes)
            )
    if runnable:
        run_driven_fits(runner, "evaluate", [fit_graph for fit_graph, _, _ in runnable])
        scored = [_add_scoring(fit_graph, study, first, outcomes) for fit_graph, first, outcomes in runnable]
        submitted.tasks = graph.submit("evaluate", scored)
    return submitted


def run_selections(
    runner: Runner, step: str, study: Study, experiments: Iterable[Experiment]
) -> list[tuple["Future", Outline]]:
    """Select the rows of each experiment. A selection stays on the cluster, and its outline is fetched."""
    selections = []
    # The client waits for these, so they go before the fits of an earlier step.
    submit = partial(runner.submit, is_urgent=True)
    for settings in experiments:
        dataset = study.dataset_of(settings)
        nights = range(len(dataset.nights))
        parts = [
            dataset.subset(nights[start : start + _NIGHTS_PER_TASK]) for start in nights[::_NIGHTS_PER_TASK]
        ]
        labelled = [submit("label", partial(label_nights, part, settings)) for part in parts]
        selections.append(submit("select", partial(select, dataset, settings, study.job.seed), *labelled))
    outlines = [submit("outline", Selection.outline, selection) for selection in selections]
    return list(zip(selections, runner.gather(runner.follow(step, outlines)), strict=True))
