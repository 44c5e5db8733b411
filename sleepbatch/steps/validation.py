"""The checks on a job that need to know which features and models exist. They run before any work."""

from collections.abc import Sequence

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.experiments import primary, trials
from sleepbatch.job.loading import default_job
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import Experiment, Job, Wavelet
from sleepbatch.learning.models import HYBRID, MODELS, OUT_OF_CORE, parameter_names
from sleepbatch.sources.channels import check_units
from sleepbatch.sources.scoring.labels import StageCodes
from sleepbatch.steps.feature_plan import all_slots


def _check_feature_names(names: Sequence[str], plugins: Plugins) -> None:
    # The kernels take over a second to import, and the default job's features need no check.
    known = {name for group in default_job().features for name in group.compute}
    for name in names:
        if ":" in name:
            resolve(plugins, name)
        elif name not in known:
            from sleepbatch.kernels.catalog import FEATURES

            if name not in FEATURES:
                raise UsageError(f'There is no feature "{name}". {suggestion(name, FEATURES)}')


def _check_features(job: Job, plugins: Plugins) -> None:
    _check_feature_names([name for group in job.features for name in group.compute], plugins)
    for group in job.features:
        for step in [*group.steps, *group.bands.values()]:
            if isinstance(step, Wavelet):
                _check_wavelet(step)
    columns = [column for slot in all_slots(job) for column in slot.columns]
    if repeated := [column for column in columns if columns.count(column) > 1]:
        raise UsageError(f'Two feature groups give the column "{repeated[0]}". Give one of them a name.')


def _check_wavelet(step: Wavelet) -> None:
    from sleepbatch.kernels.preprocess import WAVELETS, wavelet_parts

    for name, known in [
        (step.wavelet, WAVELETS),
        *((part, wavelet_parts(step.levels)) for part in step.keep),
    ]:
        if name not in known:
            raise UsageError(f'A wavelet step cannot use "{name}". {suggestion(name, known)}')


def _check_model(name: str, plugins: Plugins, parameters: list[str]) -> None:
    if ":" in name:
        resolve(plugins, name)
    elif name not in (*MODELS, HYBRID):
        raise UsageError(f'There is no model "{name}". {suggestion(name, [*MODELS, HYBRID])}')
    elif parameters:
        known = parameter_names(name)
        for parameter in (parameter for parameter in parameters if parameter not in known):
            raise UsageError(
                f'The model {name} has no parameter "{parameter}". {suggestion(parameter, known)}'
            )


def _conflict(e: Experiment, job: Job) -> str | None:
    in_sequence = e.context != "none" or e.passes == 2
    layers = e.params.get("layers", "chosen")
    good_layers = layers == "chosen" or (
        isinstance(layers, list)
        and len(layers) == 3
        and all(isinstance(layer, list) and len(layer) == 2 and layer[0] in MODELS for layer in layers)
    )
    conflicts = {
        "split = events and per_stage need an [events] section": not job.events
        and (e.split == "events" or e.per_stage),
        "events have no context, second pass or windows": job.events and (in_sequence or e.window != 30),
        "context and a second pass need window = 30": in_sequence and e.window != 30,
        'window = "all" is for the hybrid model': e.window == "all" and e.model != HYBRID,
        "the hybrid model needs the aasm classes, and cannot tune or select": e.model == HYBRID
        and (e.classes != "aasm" or e.tune or e.top_features),
        'layers must be "chosen", or three pairs such as ["tree", 5]': e.model == HYBRID and not good_layers,
        "sgd trains out of core, so it cannot tune, select, vote, average or pass twice": e.model
        == OUT_OF_CORE
        and (e.tune or e.top_features or e.window not in (30, 60) or e.passes == 2 or e.companion != "none"),
        "sample names a class that the grouping lacks": isinstance(e.sample, dict)
        and not job.events
        and set(e.sample) - set(e.grouping),
    }
    return next((reason for reason, holds in conflicts.items() if holds), None)


def validate(job: Job, plugins: Plugins) -> None:
    StageCodes(job.source.codes)
    check_units(job.channels)
    primary(job)
    _check_features(job, plugins)
    for trial in trials(job):
        settings = trial.settings
        _check_model(settings.model, plugins, [*settings.params, *settings.tune])
        if settings.companion != "none":
            _check_model(settings.companion, plugins, [])
        if reason := _conflict(settings, job):
            raise UsageError(f"The experiment {trial.name} is not valid: {reason}.")
