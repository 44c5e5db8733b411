"""The multi-layer hybrid model: wake or sleep, then REM or NREM, then N1, N2 or N3."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from sleepbatch.learning import metrics
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.splits import stratified_folds

FIXED_LAYERS = (("tree", 5), ("svm", 5), ("tree", 15))
_CANDIDATES = ("tree", "svm")
_CHOICE_FOLDS = 10
_WAKE, _REM = 0, 4


class Hybrid(ClassifierMixin, BaseEstimator):
    """Three layers over the AASM classes 0 to 4. Each passes on what it does not claim.

    `windows` gives the column indices for each window length. `layers` is a classifier and a window
    length for each layer, or "chosen" to pick them by cross-validated (sensitivity + specificity) / 2.
    `max_rows` caps the SVMs alone.
    """

    def __init__(
        self,
        windows: dict[int, np.ndarray],
        layers: Sequence[Sequence[Any]] | str = FIXED_LAYERS,
        seed: int = 0,
        max_rows: int | None = None,
        by_subject: bool = False,
    ) -> None:
        self.windows = windows
        self.layers = layers
        self.seed = seed
        self.max_rows = max_rows
        self.by_subject = by_subject

    def _layer(self, model: str, seconds: int) -> Classifier:
        cap = self.max_rows if "svm" in model else None
        return Classifier(model, classes=5, seed=self.seed, max_rows=cap, windows=self.windows[seconds])

    def _choose(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> tuple[str, int]:
        people = np.unique(subjects, return_inverse=True)[1]
        apart = self.by_subject and people.max() > 0
        fold = people % _CHOICE_FOLDS if apart else stratified_folds(y, _CHOICE_FOLDS, self.seed)

        def auc(candidate: tuple[str, int]) -> float:
            predicted = np.empty_like(y)
            for test in (fold == index for index in np.unique(fold)):
                predicted[test] = (
                    self._layer(*candidate).fit(x[~test], y[~test], subjects[~test]).predict(x[test])
                )
            return float(np.nan_to_num(metrics.scores(metrics.confusion(y, predicted, 5))["balanced_auc"]))

        candidates = [(model, seconds) for model in _CANDIDATES for seconds in sorted(self.windows)]
        return max(candidates, key=auc) if len(np.unique(y)) > 1 else candidates[0]

    def fit(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray | None = None) -> Self:
        subjects = np.zeros(len(y), int) if subjects is None else subjects
        self.classes_ = np.arange(5)
        problems = [(y >= 0, y == _WAKE), (y != _WAKE, y == _REM), ((y != _WAKE) & (y != _REM), y)]
        self.fitted_: list[Classifier] = []
        names = []
        for index, (reaching, target) in enumerate(problems):
            # With nothing to learn from, a layer is never reached either, and any answer will do.
            rows = np.flatnonzero(reaching) if reaching.any() else np.arange(1)
            own = x[rows], target[rows].astype("i1"), subjects[rows]
            layer: Sequence[Any] = self._choose(*own) if self.layers == "chosen" else self.layers[index]
            model, seconds = layer
            self.fitted_.append(self._layer(str(model), int(seconds)).fit(*own))
            names.append(f"{model} at {seconds} s")
        self.notes_ = [note for layer in self.fitted_ for note in layer.notes_]
        self.notes_ += [f"Chosen layers in a fit: {', '.join(names)}."] if self.layers == "chosen" else []
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        predicted = np.full(len(x), _WAKE)
        if len(asleep := np.flatnonzero(self.fitted_[0].predict(x) == 0)):
            rem = self.fitted_[1].predict(x[asleep]) == 1
            predicted[asleep] = np.where(rem, _REM, self.fitted_[2].predict(x[asleep]))
        return predicted

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        """The layers decide outright, so each row is one 1."""
        return np.eye(5, dtype="f4")[self.predict(x)]
