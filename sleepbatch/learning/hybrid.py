"""The multi-layer hybrid model: wake or sleep, then REM or NREM, then N1, N2 or N3."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from sleepbatch.learning import metrics
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.splits import stratified_folds

FIXED_LAYERS = (("tree", 5), ("svm", 5), ("tree", 15))
_CANDIDATES = ("tree", "svm")
_CHOICE_FOLDS = 10
_WAKE, _REM = 0, 4


class Hybrid(ClassifierMixin, BaseEstimator):
    """Classifies the AASM classes 0 to 4 in three layers. Each layer passes the undecided rows to the next.

    `windows` gives the column indices for each window length. `layers` gives a model's name and a window
    length for each layer. With "chosen", these are picked by cross-validated
    (sensitivity + specificity) / 2. `max_rows` limits the training rows of the SVMs only.
    """

    def __init__(
        self,
        windows: dict[int, np.ndarray],
        layers: Sequence[tuple[str, int]] | Literal["chosen"] = FIXED_LAYERS,
        seed: int = 0,
        max_rows: int | None = None,
        by_subject: bool = False,
    ) -> None:
        self.windows = windows
        self.layers = layers
        self.seed = seed
        self.max_rows = max_rows
        self.by_subject = by_subject

    def _new_layer(self, model: str, seconds: int) -> Classifier:
        max_rows = self.max_rows if "svm" in model else None
        return Classifier(model, classes=5, seed=self.seed, max_rows=max_rows, windows=self.windows[seconds])

    def _choose_layer(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> tuple[str, int]:
        """Return the model and the window length with the best cross-validated score."""
        candidates = [(model, seconds) for model in _CANDIDATES for seconds in sorted(self.windows)]
        if len(np.unique(y)) < 2:
            return candidates[0]
        subject_indices = np.unique(subjects, return_inverse=True)[1]
        if self.by_subject and subject_indices.max() > 0:
            folds = subject_indices % _CHOICE_FOLDS
        else:
            folds = stratified_folds(y, _CHOICE_FOLDS, self.seed)

        def balanced_auc(candidate: tuple[str, int]) -> float:
            layer = self._new_layer(*candidate)
            predicted = cross_val_predict(
                layer, x, y, cv=PredefinedSplit(folds), params={"subjects": subjects}
            )
            return float(np.nan_to_num(metrics.scores(metrics.confusion(y, predicted, 5))["balanced_auc"]))

        return max(candidates, key=balanced_auc)

    def fit(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray | None = None) -> Self:
        if subjects is None:
            subjects = np.zeros(len(y), int)
        self.classes_ = np.arange(5)
        # For each layer: which rows reach it, and what it must predict.
        problems = [(y >= 0, y == _WAKE), (y != _WAKE, y == _REM), ((y != _WAKE) & (y != _REM), y)]
        self.fitted_: list[Classifier] = []
        descriptions = []
        for index, (reaches_layer, target) in enumerate(problems):
            # If no training row reaches a layer, its predictions are never used, so any one row will do.
            rows = np.flatnonzero(reaches_layer) if reaches_layer.any() else np.arange(1)
            training_data = x[rows], target[rows].astype("i1"), subjects[rows]
            if self.layers == "chosen":
                model, seconds = self._choose_layer(*training_data)
            else:
                model, seconds = self.layers[index]
            self.fitted_.append(self._new_layer(str(model), int(seconds)).fit(*training_data))
            descriptions.append(f"{model} at {seconds} s")
        self.notes_ = [note for layer in self.fitted_ for note in layer.notes_]
        if self.layers == "chosen":
            self.notes_.append(f"Chosen layers in a fit: {', '.join(descriptions)}.")
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        wake_layer, rem_layer, nrem_layer = self.fitted_
        predicted = np.full(len(x), _WAKE)
        asleep = np.flatnonzero(wake_layer.predict(x) == 0)
        if len(asleep):
            is_rem = rem_layer.predict(x[asleep]) == 1
            predicted[asleep] = np.where(is_rem, _REM, nrem_layer.predict(x[asleep]))
        return predicted

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """Return 1 for the predicted class and 0 for the others, as the layers make hard decisions."""
        return np.eye(5, dtype="f4")[self.predict(x)]
