"""A model that sleepbatch has trained and saved."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from sleepbatch.errors import Notice, StorageError, counted
from sleepbatch.files import Location
from sleepbatch.job.plugins import Plugins
from sleepbatch.job.settings import Job
from sleepbatch.stagers.from_features import FeatureStager
from sleepbatch.store import paths
from sleepbatch.store.model import SavedModel, copy_files, loaded_model, read_files
from sleepbatch.store.store import Store
from sleepbatch.version import KERNELS

if TYPE_CHECKING:
    from sleepbatch.learning.stager import NightClassifier


@dataclass(frozen=True)
class TrainedStager(FeatureStager):
    folder: Location
    plugins: Plugins

    @property
    def name(self) -> str:
        return f"The model in {self.folder}"

    def origin(self) -> str:
        return f"a saved {self.settings.model} model of {counted(len(self.card.subjects), 'subject')}"

    def check(self, job: Job) -> None:
        read_files(self.folder, self.card)

    def warnings(self) -> list[Notice]:
        warnings = []
        if self.card.kernels != KERNELS and not self.card.imported_features:
            text = (
                "The model was trained before a feature's formula was corrected. Train it again for the best "
                "results."
            )
            warnings.append(Notice("older_model", text))
        if self.card.outdated:
            text = (
                f"The model is older than its store, where {self.card.outdated}. "
                "It is used as it is. For a model of the current job, run sleepbatch train on that store."
            )
            warnings.append(Notice("model_outdated", text))
        return warnings

    @contextmanager
    def sent_to_workers(self, store: Store) -> Iterator[Self]:
        """Workers may not see the model's folder, so they read a copy in the store."""
        self.load()
        copies = copy_files(self.folder, self.card, store, f"{paths.SCRATCH}/model")
        try:
            card = self.card.model_copy(update={"subjects": [], "identities": []})
            yield replace(self, card=card, folder=store.root / paths.SCRATCH / "model")
        finally:
            with suppress(StorageError):  # The next command removes them.
                store.remove(copies)

    def load(self) -> NightClassifier:
        from sleepbatch.learning.saving import load_stager

        return loaded_model(SavedModel(self.folder, self.card), self.plugins, load_stager)

    def probabilities(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.load().night_probabilities(epochs, x)

    def usual_hours(self) -> tuple[float, float] | None:
        return self.load().usual_hours()

    def remedy_for_length(self) -> str:
        has_shortest = (self.usual_hours() or [0])[0]
        return (
            "Train it again with the default settings"
            if has_shortest
            else "Train it on recordings of this length"
        )
