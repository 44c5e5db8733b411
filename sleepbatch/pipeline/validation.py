"""The checks on a job that need to know which features and models exist. They run before any work."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.roles import all_slots
from sleepbatch.analyses.user import UserAnalysis
from sleepbatch.errors import Notice, UsageError, suggestion
from sleepbatch.job.experiments import primary, trials
from sleepbatch.job.loading import default_job
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import NO_MODEL, Experiment, Job, Wavelet
from sleepbatch.learning.models import (
    AVERAGED_NETWORK,
    HYBRID,
    MODELS,
    OUT_OF_CORE,
    parameter_names,
    why_ignored,
)
from sleepbatch.sleep.event_names import FAMILIES
from sleepbatch.sleep.sought_events import SoughtEvents
from sleepbatch.sources.channels import check_unit, check_units
from sleepbatch.sources.scoring.labels import StageCodes
from sleepbatch.text import column_key

_MODEL_NAMES = [name for name in (*MODELS, HYBRID) if name != AVERAGED_NETWORK]
_FEWEST_TRAINING_PEOPLE = 6


def _check_feature_names(names: Sequence[str]) -> None:
    # The kernels take over a second to import, and the default job's features need no check.
    known = {name for group in default_job().features for name in group.compute}
    for name in names:
        if ":" not in name and name not in known:
            from sleepbatch.kernels.catalog import FEATURES

            if name not in FEATURES:
                raise UsageError(f'There is no feature "{name}". {suggestion(name, FEATURES)}')


def _check_features(job: Job) -> None:
    _check_feature_names([name for group in job.features for name in group.compute])
    for group in job.features:
        for step in [*group.steps, *group.bands.values()]:
            if isinstance(step, Wavelet):
                _check_wavelet(step)
    columns = Counter(column for slot in all_slots(job) for column in slot.columns)
    if repeated := [column for column, count in columns.items() if count > 1]:
        raise UsageError(f'Two feature groups give the column "{repeated[0]}". Give one of them a name.')


def _check_wavelet(step: Wavelet) -> None:
    from sleepbatch.kernels.filters import WAVELETS, wavelet_parts

    if step.wavelet not in WAVELETS:
        raise UsageError(f'There is no wavelet "{step.wavelet}". {suggestion(step.wavelet, WAVELETS)}')
    parts = wavelet_parts(step.levels)
    for part in step.keep:
        if part not in parts:
            raise UsageError(f'A wavelet step cannot keep "{part}". {suggestion(part, parts)}')


def _check_model(name: str, parameters: list[str]) -> None:
    if name == NO_MODEL:
        raise UsageError(
            f'model = "{NO_MODEL}" switches off the classifier of the whole job, so one experiment cannot '
            f"have it. Use --set model={NO_MODEL}, or remove that experiment."
        )
    if ":" in name:
        return
    if name not in _MODEL_NAMES:
        raise UsageError(f'There is no model "{name}". {suggestion(name, [*_MODEL_NAMES, NO_MODEL])}')
    if parameters:
        known = parameter_names(name)
        if unknown := [parameter for parameter in parameters if parameter not in known]:
            raise UsageError(
                f'The model {name} has no parameter "{unknown[0]}". {suggestion(unknown[0], known)}'
            )


def ignored_parameters(job: Job, given: Mapping[str, object]) -> Iterator[Notice]:
    """Refuse one that is `given` now. A stored job or a job file must still open, so there it is left out."""
    named = {
        part
        for key, value in given.items()
        for part in (*key.split("."), *(value if isinstance(value, dict) else ()))
    }
    for settings in (trial.settings for trial in trials(job) if job.has_classifier or job.learns_outcome):
        tuned = [(name, value) for name, values in settings.tune.items() for value in values]
        for name, value in [*settings.params.items(), *tuned]:
            if because := why_ignored(settings.model, name, value):
                text = (
                    f"The model {settings.model} cannot use {name} = {value}, because {because}. Remove "
                    "that parameter."
                )
                if name in named:
                    raise UsageError(text)
                yield Notice("ignored_parameter", text)


def _are_valid_layers(layers: object) -> bool:
    if not isinstance(layers, list):
        return layers == "chosen"
    return len(layers) == 3 and all(
        isinstance(layer, list) and len(layer) == 2 and layer[0] in MODELS for layer in layers
    )


def _detection_conflict(settings: Experiment, job: Job, sought: SoughtEvents) -> str | None:
    if job.events or settings.detect != sought.names or settings.step_s != job.experiment.step_s:
        return "all experiments of a job must find the same events. Put detect and step_s under [experiment]"
    known = {column_key(name) for name in job.source.event_names}
    for name in sought.names:
        if name not in FAMILIES and column_key(name) not in known:
            return (
                f'"{name}" in detect is not a family of events. {suggestion(name, FAMILIES)} For an event of '
                f'your own, add "{name}" = "other" to source.event_names'
            )
    if not settings.sensors:
        return 'no sensors are usual for these events. Name their roles, as in sensors = ["eeg", "emg"]'
    if settings.model in (HYBRID, OUT_OF_CORE, "kmeans"):
        return f"the model {settings.model} cannot find events"
    if settings.context != "none" or settings.passes == 2 or settings.balance:
        return "a detector has its own context and thresholds, so it takes no context, passes or balance"
    for name in ("split", "window", "per_stage", "sample", "classes"):
        if getattr(settings, name) != Experiment.model_fields[name].default:
            return f"a detector learns from short steps and is tested by subject, so it takes no {name}"
    return None


def _conflict(settings: Experiment, job: Job) -> str | None:
    """Say which of an experiment's settings do not go together."""
    if job.sought:
        return _detection_conflict(settings, job, job.sought)
    if settings.sensors or settings.step_s != "auto":
        return "sensors and step_s need detect"
    uses_neighbours = settings.context != "none" or settings.passes == 2
    if not job.events and (settings.split == "events" or settings.per_stage):
        return "split = events and per_stage need an [events] section"
    if job.events and (uses_neighbours or settings.window != 30):
        return "an events job cannot have context, a second pass or another window"
    if uses_neighbours and settings.window != 30:
        return "context and a second pass need window = 30"
    if settings.window == "all" and settings.model != HYBRID:
        return 'window = "all" is only for the hybrid model'
    if settings.model == HYBRID:
        if settings.classes != "aasm" or settings.tune or settings.top_features:
            return "the hybrid model needs the aasm classes, and cannot use tune or top_features"
        if not _are_valid_layers(settings.params.get("layers", "chosen")):
            return 'layers must be "chosen", or three pairs such as ["tree", 5]'
    if settings.model == OUT_OF_CORE:
        has_several_models = settings.passes == 2 or settings.companion != "none"
        if settings.tune or settings.top_features or settings.window not in (30, 60) or has_several_models:
            return (
                "sgd trains out of core, so it cannot use tune, top_features, windows under 30 s, "
                "a companion or a second pass"
            )
    sampled_stages = settings.sample if isinstance(settings.sample, dict) and not job.events else {}
    if unknown := sorted(set(sampled_stages) - set(settings.grouping)):
        return f'sample names "{unknown[0]}", which is not one of its classes'
    return None


def _outcome_conflict(settings: Experiment, job: Job) -> str | None:
    if not settings.outcome or settings.detect or job.events:
        return "a job learns either outcomes or something else. Use a job and a store for each"
    if settings.model in (HYBRID, OUT_OF_CORE):
        return f"the model {settings.model} is for epochs, and cannot learn an outcome"
    if any(
        isinstance(own, list)
        for own in (settings.params.get("n_neighbors"), *settings.tune.get("n_neighbors", ()))
    ):
        return "an outcome takes one n_neighbors. To try several, use tune or sweep"
    if settings.training_subjects and settings.training_subjects < _FEWEST_TRAINING_PEOPLE:
        return f"an outcome needs training_subjects of at least {_FEWEST_TRAINING_PEOPLE}"
    for name in ("split", "window", "per_stage", "sample", "blocks", "max_rows", "test_share"):
        if getattr(settings, name) != Experiment.model_fields[name].default:
            return f"{name} is a setting for epochs, and an outcome has one row for each person. Remove it"
    return None


def load_plugins(job: Job, plugins: Plugins, measurements: Sequence[Measurement]) -> None:
    """Run the plugins, and raise UsageError if one lacks a function that the job names."""
    names = [name for group in job.features for name in group.compute]
    if job.has_classifier or job.learns_outcome:
        names += [name for trial in trials(job) for name in (trial.settings.model, trial.settings.companion)]
    for name in names:
        if ":" in name:
            resolve(plugins, name)
    for analysis in measurements:
        if isinstance(analysis, UserAnalysis):
            analysis.check_function()


def validate(job: Job) -> None:
    """Raise UsageError for the first thing that is wrong with the job. No plugin is run."""
    StageCodes(job.source.codes)
    check_units(job.channels)
    check_unit("measure.unit", job.measure.unit)
    primary(job)
    _check_features(job)
    if not (job.has_classifier or job.learns_outcome):
        return
    for trial in trials(job):
        settings = trial.settings
        _check_model(settings.model, [*settings.params, *settings.tune])
        if settings.companion != "none":
            _check_model(settings.companion, [])
        if conflict := _outcome_conflict(settings, job) if job.learns_outcome else _conflict(settings, job):
            raise UsageError(f"The experiment {trial.name} is not valid: {conflict}.")
