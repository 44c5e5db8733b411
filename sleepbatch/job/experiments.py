"""A job's sweeps, unrolled into single experiments."""

import itertools
import re
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.loading import assign, explain
from sleepbatch.job.settings import Experiment, Job


@dataclass(frozen=True)
class Trial:
    """One experiment with every setting decided."""

    settings: Experiment
    family: str
    swept: dict[str, Any]

    @property
    def name(self) -> str:
        return self.settings.name


def _decided(experiment: Experiment, events: bool) -> Experiment:
    """Replace each "auto". Context would leak across any split but one by subject, so it needs asking for."""
    in_sequence = experiment.split == "subjects" and experiment.window == 30 and not events
    context = experiment.context
    if context == "auto":
        context = "multiscale" if experiment.model == "lightgbm" and in_sequence else "none"
    full = context == "multiscale" and experiment.model == "lightgbm"
    defaults = {"passes": 2 if full else 1, "companion": "mlp" if full else "none", "balance": 0.25 * full}
    chosen = {name: value for name, value in defaults.items() if getattr(experiment, name) == "auto"}
    if experiment.model == "hybrid":
        chosen["window"] = "all"
    return experiment.model_copy(update={"context": context, "sweep": {}, **chosen})


def trials(job: Job) -> list[Trial]:
    shared = job.experiment.model_dump()
    found: dict[str, Trial] = {}
    for own in [item.model_dump(exclude_unset=True) for item in job.experiments] or [{}]:
        raw = shared | own | {"params": shared["params"] | own.get("params", {})}
        sweep = own.get("sweep", {}) | {
            k: v for k, v in shared["sweep"].items() if k not in own.get("sweep", {})
        }
        sweep = {key: values for key, values in sweep.items() if key not in own}
        for values in itertools.product(*sweep.values()):
            swept = dict(zip(sweep, values, strict=True))
            concrete = raw
            for key, value in swept.items():
                concrete = assign(concrete, key, value)
            name = "-".join(
                [raw["name"], *(re.sub(r"[^\w.]+", "_", str(v), flags=re.A).strip("_") for v in values)]
            )
            try:
                settings = Experiment.model_validate(concrete | {"name": name})
            except ValidationError as error:
                raise UsageError(
                    f"The sweep of {raw['name']} is not valid:\n{explain(error, ('experiment',))}"
                ) from None
            if name in found:
                raise UsageError(f'Two experiments are named "{name}". Give each a name of its own.')
            found[name] = Trial(_decided(settings, job.events is not None), raw["name"], swept)
    return list(found.values())


def primary(job: Job) -> Trial:
    by_name = {trial.name: trial for trial in trials(job)}
    if job.primary is None:
        return min(by_name.values(), key=lambda trial: trial.settings.split != "subjects")
    if job.primary not in by_name:
        raise UsageError(
            f'primary: there is no experiment "{job.primary}". {suggestion(job.primary, by_name)}'
        )
    return by_name[job.primary]


def trimming_in_words(settings: Experiment) -> str:
    """Describe which epochs around sleep an experiment uses."""
    if settings.trim == "none":
        return "no trimming"
    return f"{settings.trim} epochs kept either side of sleep"
