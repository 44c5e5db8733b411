"""One experiment's way of learning, and the batches of nights that its tasks work on."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.targets import DetectionTarget, NightRows
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.learning.models import Params

if TYPE_CHECKING:
    from sleepbatch.learning.recipe import Recipe

_RECIPE_SETTINGS = {"scale", "max_rows", "top_features"}
_OPTIONAL_KINDS = ("eog", "emg")
_YASA_COPIES = 3


def optional_channels(job: Job, columns: Sequence[str]) -> list[list[int]]:
    """The columns of each EOG and EMG, unless there are no others.

    A column's name starts with its role. In an imported table, "eog_" and "emg_" mark these channels.
    """
    by_channel: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        roles = [role for role in job.channels if column.startswith(f"{role}_")]
        if roles:
            role = max(roles, key=len)
            if job.channels[role].kind in _OPTIONAL_KINDS:
                by_channel.setdefault(role, []).append(index)
        elif match := re.match(r"(eog|emg)\d*_", column, re.IGNORECASE):
            by_channel.setdefault(match[0], []).append(index)
    return list(by_channel.values()) if sum(map(len, by_channel.values())) < len(columns) else []


@dataclass(frozen=True)
class Learner:
    dataset: Dataset
    settings: Experiment
    plugins: Plugins
    seed: int
    ranking: str
    optional_channels: Sequence[Sequence[int]]

    @cached_property
    def columns(self) -> list[str]:
        return self.dataset.chosen_columns(self.settings)

    @property
    def classes(self) -> list[str]:
        return self.dataset.target.classes(self.settings)

    @property
    def uses_crops(self) -> bool:
        """Whether it is trained on crops of every length. YASA's context is kept as YASA has it."""
        return self.settings.context == "multiscale" or self.settings.passes == 2

    @property
    def has_inner_folds(self) -> bool:
        return self.uses_crops or isinstance(self.dataset.target, DetectionTarget)

    @property
    def values_per_row(self) -> int:
        """About how many values a training row holds, if there are no crops."""
        return len(self.columns) * (_YASA_COPIES if self.settings.context == "yasa" else 1)

    def with_nights(self, indices: Sequence[int]) -> Learner:
        """A task carries only the nights that it needs."""
        return replace(self, dataset=self.dataset.subset(indices))

    def recipe(self, tuned: Params) -> Recipe:
        from sleepbatch.learning.recipe import Recipe

        settings = self.settings
        model, companion = (
            resolve(self.plugins, name) if ":" in name else name
            for name in (settings.model, settings.companion)
        )
        return Recipe(
            columns=self.columns,
            classes=len(self.classes),
            model=model,
            params=settings.params | tuned,
            companion=companion,
            ranking=self.ranking,
            by_subject=settings.split == "subjects",
            seed=self.seed,
            **settings.model_dump(include=_RECIPE_SETTINGS),
        )


@dataclass(frozen=True)
class NightBatch:
    """The nights of one task."""

    learner: Learner
    """Its dataset has only these nights."""
    indices: Sequence[int]
    """Their positions in the whole dataset."""
    subjects: np.ndarray

    def load(self, position: int) -> NightRows:
        return self.learner.dataset.load(position, self.learner.columns)
