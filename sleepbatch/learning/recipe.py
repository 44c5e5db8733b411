"""The settings of a stager, and the unfitted models that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.columns import by_window
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import AVERAGED_NETWORK, HYBRID, Factory, Params
from sleepbatch.learning.stager import Member
from sleepbatch.sleep.stages import EPOCH_S

# Beside a network, and on columns that already hold probabilities, a small LightGBM model is as accurate.
_LIGHTGBM_WITH_COMPANION = {
    "num_iterations": 40,
    "learning_rate": 0.2,
    "max_bin": 31,
    "bin_construct_sample_cnt": 3000,
}
_COLUMNS_PER_TREE_WITH_COMPANION = 24


class TrainingRows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    subjects: np.ndarray


def stack_rows(parts: Sequence[TrainingRows]) -> TrainingRows:
    return TrainingRows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Recipe:
    """The fields have the same meaning as in a job's experiment."""

    columns: Sequence[str]
    classes: int
    model: str | Factory = "lightgbm"
    params: Params = field(default_factory=dict)
    companion: str | Factory = "none"
    scale: str = "standard"
    max_rows: int | None = None
    top_features: int | None = None
    ranking: str = "quantile"
    by_subject: bool = True
    seed: int = 0

    def classifier(self, model: str | Factory, params: Params) -> Classifier:
        windows = by_window(self.columns)
        shortest_s = min(windows)
        return Classifier(
            model,
            params,
            classes=self.classes,
            seed=self.seed,
            scale=self.scale,
            max_rows=self.max_rows,
            top_features=self.top_features,
            ranking=self.ranking,
            windows=windows[shortest_s] if shortest_s < EPOCH_S else None,
        )

    def new_model(self, column_count: int) -> Member:
        if self.model == HYBRID:
            windows = by_window(self.columns)
            return Hybrid(
                windows, **self.params, seed=self.seed, max_rows=self.max_rows, by_subject=self.by_subject
            )
        defaults: Params = {}
        if self.model == "lightgbm" and self.companion != "none":
            share = min(_COLUMNS_PER_TREE_WITH_COMPANION / (self.top_features or column_count), 0.7)
            defaults = _LIGHTGBM_WITH_COMPANION | {"feature_fraction": share}
        return self.classifier(self.model, defaults | self.params)

    def new_companion(self) -> Classifier:
        return self.classifier(AVERAGED_NETWORK if self.companion == "mlp" else self.companion, {})
