"""A saved model as the workers use it. Each loads it from storage, so it does not travel with the tasks."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Self

import numpy as np
from threadpoolctl import threadpool_limits

from sleepbatch.errors import SleepbatchError
from sleepbatch.experiments.fitting import night_probabilities
from sleepbatch.files import Location
from sleepbatch.job.plugins import MODULE_PREFIX, Plugins, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.store.model import ModelCard, read_card, read_files

if TYPE_CHECKING:
    from sklearn.utils import Tags

    from sleepbatch.learning.stager import Stager


def experiment_of(card: ModelCard) -> Experiment:
    return Experiment.model_validate(card.job["experiment"])


@lru_cache(maxsize=1)
def _load(folder: Location, identity: str, plugins: tuple[tuple[str, str], ...]) -> Stager:
    from sleepbatch.learning.saving import load_stager

    card = read_card(folder)
    if card.identity != identity:
        raise SleepbatchError(f"The model in {folder} changed during the run. Run the command again.")
    settings = experiment_of(card)
    from_plugins = [name for name in (settings.model, settings.companion) if ":" in name]
    for name in from_plugins:
        resolve(dict(plugins), name)
    # A plugin that the user has named may build any estimator of its own or of scikit-learn's.
    trusted = (MODULE_PREFIX, "sklearn.") if from_plugins else ()
    try:
        return load_stager(card.stager, read_files(folder, card), lambda kind: kind.startswith(trusted))
    except (TypeError, ValueError, KeyError) as error:
        raise SleepbatchError(f"The model in {folder} cannot be loaded: {error}. Train it again.") from None


class SavedModel:
    """An estimator for dask-ml's ParallelPostFit. A block is one night: epoch numbers, then features."""

    def __init__(self, folder: Location, card: ModelCard, plugins: Plugins) -> None:
        self.address = (folder, card.identity, tuple(plugins.items()))
        self.classes_ = list(card.classes)

    def __sklearn_tags__(self) -> Tags:
        from sklearn.base import BaseEstimator

        return BaseEstimator().__sklearn_tags__()

    def fit(self, *_: object) -> Self:
        return self

    def predict_proba(self, block: np.ndarray) -> np.ndarray:
        stager = _load(*self.address)
        with threadpool_limits(1):
            return night_probabilities(stager, block[:, 0].astype("i4"), np.ascontiguousarray(block[:, 1:]))
