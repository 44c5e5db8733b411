"""The complete sleep stager, which learns from nights of features and gives each epoch's probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.columns import by_window
from sleepbatch.learning.context import CONTEXTS, Neighbourhood, second_pass
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import HYBRID, OUT_OF_CORE, Factory, Params
from sleepbatch.learning.splits import strata_of, stratified_sample
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS

INNER_FOLDS = 3
# The first pass can use a quicker model, because its three folds are averaged and then corrected.
_FIRST_PASS_LIGHTGBM = {"num_iterations": 50, "learning_rate": 0.2}
# A fit holds the training matrix, an inner fold's part of it, and a scaled copy of that part.
_COPIES = 3
_BYTES_PER_VALUE = 4
_BLOCK_BYTES = 2**24

Member = Classifier | Hybrid
"""One of the models whose probabilities a pass averages: the main model or its companion."""


@dataclass(frozen=True)
class Recipe:
    """The settings of a stager. The fields have the same meaning as in a job's experiment."""

    columns: Sequence[str]
    classes: int
    model: str | Factory = "lightgbm"
    params: Params = field(default_factory=dict)
    companion: str | Factory = "none"
    context: str = "none"
    passes: int = 1
    balance: float = 0.0
    scale: str = "standard"
    max_rows: int | None = None
    top_features: int | None = None
    ranking: str = "quantile"
    tune: dict[str, list[object]] = field(default_factory=dict)
    by_subject: bool = True
    seed: int = 0

    @property
    def needs_whole_nights(self) -> bool:
        return self.context != "none" or self.passes > 1


@dataclass(frozen=True)
class TrainingNights:
    """Training nights. Their features are loaded one night at a time, and as often as needed."""

    labels: Sequence[np.ndarray]
    """The class of each row of each night. A row with NO_CLASS is used only as context."""
    subjects: np.ndarray
    load: Callable[[int], tuple[np.ndarray, np.ndarray]]
    """Takes the index of a night, and returns its epoch numbers and its features."""

    def training_labels(self, night: int) -> np.ndarray:
        """Return the classes of a night's labelled rows."""
        labels = self.labels[night]
        return labels[labels != NO_CLASS]

    def training_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the class and the subject of every labelled row."""
        by_night = [self.training_labels(night) for night in range(len(self.labels))]
        return np.concatenate(by_night), np.repeat(self.subjects, [len(labels) for labels in by_night])

    def sampled(self, size: int, seed: int) -> "TrainingNights":
        """Return the same nights, with labels on only a stratified sample of `size` rows."""
        labels = np.concatenate(self.labels)
        sample = stratified_sample(strata_of(*self.training_rows()), size, seed)
        kept_rows = np.flatnonzero(labels != NO_CLASS)[sample]
        sampled_labels = np.full_like(labels, NO_CLASS)
        sampled_labels[kept_rows] = labels[kept_rows]
        night_ends = np.cumsum([len(night) for night in self.labels])
        return replace(self, labels=np.split(sampled_labels, night_ends[:-1]))

    def matrix(self, design: Callable[[int], np.ndarray], nights: Sequence[int] | None = None) -> np.ndarray:
        """Stack the labelled rows of `design(night)` for the given nights, or by default for all."""
        if nights is None:
            nights = range(len(self.labels))
        labelled_rows = {night: np.flatnonzero(self.labels[night] != NO_CLASS) for night in nights}
        row_count = sum(len(rows) for rows in labelled_rows.values())
        # Filling one array needs half the memory that np.vstack would.
        matrix = np.zeros((0, 0), "f4")
        filled = 0
        for night, rows in labelled_rows.items():
            if not len(rows):
                continue
            part = design(night)[rows]
            if filled == 0:
                matrix = np.empty((row_count, part.shape[1]), "f4")
            matrix[filled : filled + len(rows)] = part
            filled += len(rows)
        return matrix


def _mean_probabilities(members: Sequence[Member], x: np.ndarray) -> np.ndarray:
    return np.mean([member.predict_proba(x) for member in members], axis=0)


class Stager:
    """Adds temporal context to the features, classifies in one or two passes, and balances the classes.

    The second pass learns from the probabilities of the first. For each training night, these come from
    models that have not seen its subject, just as they will for a new night.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.first: list[list[Member]] = []
        """The models of the first pass, for each inner fold. It is empty if there is only one pass."""
        self.final: list[Member] = []
        self.weights = np.ones(recipe.classes, "f4")
        self.notes: list[str] = []

    def _design(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Build one night's design matrix for the first or only pass: the features with their context."""
        if self.recipe.context == "none":
            return x
        return CONTEXTS[self.recipe.context](Neighbourhood(epochs), x)

    def _second_design(self, epochs: np.ndarray, x: np.ndarray, folds: Sequence[list[Member]]) -> np.ndarray:
        """Build one night's design matrix for the second pass, with the first-pass models in `folds`."""
        members = [member for fold in folds for member in fold]
        probabilities = _mean_probabilities(members, self._design(epochs, x))
        return second_pass(Neighbourhood(epochs), x, probabilities)

    def _new_classifier(self, model: str | Factory, params: Params, seed: int) -> Classifier:
        recipe = self.recipe
        windows = by_window(recipe.columns)
        shortest_s = min(windows)
        return Classifier(
            model,
            params,
            classes=recipe.classes,
            seed=seed,
            scale=recipe.scale,
            max_rows=recipe.max_rows,
            top_features=recipe.top_features,
            ranking=recipe.ranking,
            windows=windows[shortest_s] if shortest_s < EPOCH_S else None,
        )

    def _new_member(self, model: str | Factory, params: Params, seed: int) -> Member:
        if model != HYBRID:
            return self._new_classifier(model, params, seed)
        recipe = self.recipe
        windows = by_window(recipe.columns)
        return Hybrid(windows, **params, seed=seed, max_rows=recipe.max_rows, by_subject=recipe.by_subject)

    def _fit_members(
        self, params: Params, seed: int, x: np.ndarray, y: np.ndarray, subjects: np.ndarray
    ) -> list[Member]:
        members = [self._new_member(self.recipe.model, params, seed)]
        if self.recipe.companion != "none":
            members.append(self._new_member(self.recipe.companion, {}, seed))
        for member in members:
            member.fit(x, y, subjects)
            self.notes += member.notes_
        return members

    def _column_count(self) -> int:
        """Count the columns of the widest matrix that a fit builds, by trying a night of two epochs."""
        epochs, x = np.arange(2), np.zeros((2, len(self.recipe.columns)), "f4")
        count = self._design(epochs, x).shape[1]
        if self.recipe.passes > 1:
            probabilities = np.full((2, self.recipe.classes), 1 / self.recipe.classes, "f4")
            count = max(count, second_pass(Neighbourhood(epochs), x, probabilities).shape[1])
        return count

    def _training_matrix(self, nights: TrainingNights, indices: Sequence[int] | None = None) -> np.ndarray:
        return nights.matrix(lambda night: self._design(*nights.load(night)), indices)

    def _fit_out_of_core(self, nights: TrainingNights) -> None:
        from sleepbatch.learning.incremental import fit_incrementally

        row_counts = [len(nights.training_labels(night)) for night in range(len(nights.labels))]
        labelled_nights = [night for night, count in enumerate(row_counts) if count]
        column_count = self._column_count()
        total_bytes = sum(row_counts) * column_count * _BYTES_PER_VALUE
        block_count = min(total_bytes // _BLOCK_BYTES + 1, len(labelled_nights))
        # Each block mixes nights from across the cohort, so that no update is based on one subject alone.
        blocks = [labelled_nights[start::block_count] for start in range(block_count)]
        loaders = [partial(self._training_matrix, nights, block) for block in blocks]
        labels = [np.concatenate([nights.training_labels(night) for night in block]) for block in blocks]
        classifier = self._new_classifier(self.recipe.model, self.recipe.params, self.recipe.seed)
        self.final = [fit_incrementally(classifier, loaders, labels, column_count)]

    def _tune(self, x: np.ndarray, y: np.ndarray, subjects: np.ndarray) -> Params:
        from sleepbatch.learning.tuning import best_params

        classifier = self._new_classifier(self.recipe.model, self.recipe.params, self.recipe.seed)
        best = best_params(classifier, self.recipe.tune, x, y, subjects)
        choices = ", ".join(f"{name}={value}" for name, value in best.items())
        self.notes.append(f"Tuning chose {choices}.")
        return best

    def _fit_first_pass(
        self, params: Params, x: np.ndarray, y: np.ndarray, subjects: np.ndarray, row_folds: np.ndarray
    ) -> None:
        """Fit the models of each inner fold on the rows of all other folds."""
        if self.recipe.model == "lightgbm":
            params = _FIRST_PASS_LIGHTGBM | params
        for fold in np.unique(row_folds):
            rows = row_folds != fold
            seed = self.recipe.seed + int(fold)
            self.first.append(self._fit_members(params, seed, x[rows], y[rows], subjects[rows]))

    def _fit_in_memory(self, nights: TrainingNights) -> None:
        recipe = self.recipe
        y, subjects = nights.training_rows()
        x = self._training_matrix(nights)
        params = recipe.params
        if recipe.tune:
            params = params | self._tune(x, y, subjects)
        if recipe.passes > 1:
            training_subjects = np.unique(subjects)
            row_folds = np.searchsorted(training_subjects, subjects) % INNER_FOLDS
            night_folds = np.searchsorted(training_subjects, nights.subjects) % INNER_FOLDS

            def out_of_fold_design(night: int) -> np.ndarray:
                return self._second_design(*nights.load(night), [self.first[night_folds[night]]])

            # Every class must be in two folds. Otherwise one fold's models would never predict it, and
            # the second pass would learn to ignore its probability.
            if all(len(np.unique(row_folds[y == label])) >= 2 for label in np.unique(y)):
                self._fit_first_pass(params, x, y, subjects, row_folds)
                del x  # Free this matrix before the next one is built.
                x = nights.matrix(out_of_fold_design)
            else:
                self.notes.append(
                    "The second pass was left out of each fit in which a class occurred in too few "
                    "training subjects."
                )
        self.final = self._fit_members(params, recipe.seed, x, y, subjects)

    def fit(self, nights: TrainingNights, memory_bytes: float = np.inf) -> Self:
        """Fit the stager to the labelled rows.

        If the model needs all rows at once and they exceed `memory_bytes`, it is fitted to a sample.
        """
        y, _ = nights.training_rows()
        shares = np.bincount(y, minlength=self.recipe.classes) / len(y)
        self.weights = (np.where(shares > 0, shares, 1) ** -self.recipe.balance).astype("f4")
        if self.recipe.model == OUT_OF_CORE:
            self._fit_out_of_core(nights)
            return self
        rows_that_fit = memory_bytes / (_BYTES_PER_VALUE * _COPIES * self._column_count())
        if len(y) > rows_that_fit:
            size = max(int(rows_that_fit), 100)
            nights = nights.sampled(size, self.recipe.seed)
            self.notes.append(
                f"To fit in a worker's memory, each fit took a sample of {size:,} rows, stratified by "
                "subject and stage."
            )
        self._fit_in_memory(nights)
        self.notes = list(dict.fromkeys(self.notes))
        return self

    def predict_proba(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the probabilities for one night, as rows × classes.

        If the recipe does not need whole nights, the rows may come from any number of nights.
        """
        design = self._second_design(epochs, x, self.first) if self.first else self._design(epochs, x)
        # The middle axis is for a k-NN with several values of K.
        probabilities = _mean_probabilities(self.final, design).reshape(len(x), -1, self.recipe.classes)
        weighted = probabilities * self.weights
        return (weighted / weighted.sum(axis=2, keepdims=True)).reshape(len(x), -1).astype("f4")
