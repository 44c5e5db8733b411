"""Expand a job's sweeps into single experiments."""

import itertools
import re
from dataclasses import dataclass

from pydantic import ValidationError

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.loading import TomlTable, assign, explain
from sleepbatch.job.settings import Experiment, Job


@dataclass(frozen=True)
class Trial:
    """One experiment, with no sweep and no "auto" left in its settings."""

    settings: Experiment
    family: str
    """The name of the experiment in the job that this one was expanded from."""
    swept: TomlTable
    """The value that each swept setting has here."""

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def curve(self) -> str:
        """The same for the experiments that differ only in the number of training subjects."""
        others = (f"{key} = {value}" for key, value in self.swept.items() if key != "training_subjects")
        return ", ".join([self.family, *others])


def _without_auto(experiment: Experiment, job: Job) -> Experiment:
    """Replace each "auto" with the value that it stands for."""
    is_lightgbm = experiment.model == "lightgbm"
    context = experiment.context
    if context == "auto":
        # With any other split, an epoch's neighbours can be in the training data, and context would leak.
        suits_context = experiment.split == "subjects" and experiment.window == 30 and job.has_epoch_features
        context = "multiscale" if is_lightgbm and suits_context else "none"
    if is_lightgbm and context == "multiscale":
        defaults = {"passes": 2, "companion": "mlp", "balance": 0.25}
    else:
        defaults = {"passes": 1, "companion": "mlp" if is_lightgbm and job.sought else "none", "balance": 0.0}
    chosen = {name: value for name, value in defaults.items() if getattr(experiment, name) == "auto"}
    if job.sought:
        chosen["sensors"] = experiment.sensors or job.usual_sensors
    if experiment.model == "hybrid":
        chosen["window"] = "all"
    return experiment.model_copy(update={"context": context, "sweep": {}, **chosen})


def _sweep_of(table: TomlTable, shared: TomlTable) -> TomlTable:
    """Return an experiment's own sweep, then the shared one. A setting that it fixes is not swept."""
    sweep = dict(table.get("sweep", {}))
    for key, values in shared["sweep"].items():
        sweep.setdefault(key, values)
    return {key: values for key, values in sweep.items() if key not in table}


def _trial(table: TomlTable, swept: TomlTable, job: Job) -> Trial:
    """Make the trial for one combination of swept values."""
    family = table["name"]
    name_parts = [family]
    for key, value in swept.items():
        table = assign(table, key, value)
        name_parts.append(re.sub(r"[^\w.]+", "_", str(value), flags=re.ASCII).strip("_"))
    try:
        settings = Experiment.model_validate(table | {"name": "-".join(name_parts)})
    except ValidationError as error:
        raise UsageError(
            f'The sweep of the experiment "{family}" is not valid:\n{explain(error, ("experiment",))}'
        ) from None
    return Trial(_without_auto(settings, job), family, swept)


def trials(job: Job) -> list[Trial]:
    """Return every single experiment of the job, in the job's order."""
    shared = job.experiment.model_dump()
    own_tables = [experiment.model_dump(exclude_unset=True) for experiment in job.experiments]
    by_name: dict[str, Trial] = {}
    # A job without [[experiments]] has one experiment, with only the shared settings.
    for given in own_tables or [{}]:
        table = shared | given | {"params": shared["params"] | given.get("params", {})}
        sweep = _sweep_of(given, shared)
        # Not scikit-learn's ParameterGrid: it sorts the keys, and their order decides the trials' names.
        for values in itertools.product(*sweep.values()):
            trial = _trial(table, dict(zip(sweep, values, strict=True)), job)
            if trial.name in by_name:
                raise UsageError(f'Two experiments are named "{trial.name}". Give them different names.')
            by_name[trial.name] = trial
    return list(by_name.values())


def primary(job: Job) -> Trial:
    """Return the experiment that `primary` names, or else the first one split by subject, or the first."""
    all_trials = trials(job)
    if job.primary is None:
        by_subject = [trial for trial in all_trials if trial.settings.split == "subjects"]
        first = by_subject[0] if by_subject else all_trials[0]
        # Of a learning curve, the point that stands for the study is the one with the most subjects.
        curve = [trial for trial in all_trials if trial.curve == first.curve]
        return max(curve, key=lambda trial: trial.settings.training_subjects or 0)
    by_name = {trial.name: trial for trial in all_trials}
    if job.primary not in by_name:
        raise UsageError(
            f'The setting primary names "{job.primary}", but the job has no such experiment. '
            f"{suggestion(job.primary, by_name)}"
        )
    return by_name[job.primary]


def trimming_in_words(settings: Experiment) -> str:
    """Describe which epochs around sleep an experiment uses."""
    if settings.trim == "none":
        return "no trimming"
    return f"{settings.trim} epochs kept either side of sleep"
