"""Load a saved model, and say which recordings are unlike those that it was trained on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sleepbatch.errors import SleepbatchError, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.plugins import MODULE_PREFIX, Plugins, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.store.model import ModelCard, read_files

if TYPE_CHECKING:
    from sleepbatch.learning.stager import NightClassifier


def experiment_of(card: ModelCard) -> Experiment:
    return Experiment.model_validate(card.job["experiment"])


def load_model(folder: Location, card: ModelCard, plugins: Plugins) -> NightClassifier:
    from sleepbatch.learning.saving import load_stager

    settings = experiment_of(card)
    from_plugins = [name for name in (settings.model, settings.companion) if ":" in name]
    for name in from_plugins:
        resolve(plugins, name)
    # A plugin that the user has named may build any estimator of its own or of scikit-learn's.
    trusted = (MODULE_PREFIX, "sklearn.") if from_plugins else ()
    try:
        return load_stager(card.stager, read_files(folder, card), lambda kind: kind.startswith(trusted))
    except (TypeError, ValueError, KeyError) as error:
        raise SleepbatchError(f"The model in {folder} cannot be loaded: {error}. Train it again.") from None


def unusual_lengths(model: NightClassifier, hours: Mapping[str, float]) -> tuple[list[str], list[str]]:
    """Given each recording's length in hours, return those of an unusual length, and the warnings."""
    usual = model.usual_hours()
    if usual is None:
        return [], [
            "This model depends on the length of a recording, but does not say which lengths it was "
            "trained on. Use it only on recordings like those, or train it again."
        ]
    shortest, longest = usual
    unusual = [name for name, own in hours.items() if not shortest <= own <= longest]
    if not unusual:
        return [], []
    named = abbreviate(f"{name} ({hours[name]:.1f} h)" for name in unusual)
    lengths = f"{shortest:.1f} to {longest:.1f} h" if shortest else f"up to {longest:.1f} h"
    remedy = (
        "Train it again with the default settings" if shortest else "Train it on recordings of this length"
    )
    return unusual, [
        f"The length of {named} is unlike that of the "
        f"model's training recordings, so the predicted stages may be wrong. The model suits recordings of "
        f"{lengths}. {remedy}."
    ]
