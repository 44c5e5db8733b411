"""The whole learner, from nights of features to probabilities for each epoch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.columns import by_window
from sleepbatch.learning.context import CONTEXTS, Neighbourhood, second_pass
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import HYBRID, OUT_OF_CORE, Factory
from sleepbatch.learning.splits import strata_of, stratified_sample
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS

INNER_FOLDS = 3
# The first pass is averaged three times over and then corrected, so it can be rough.
_FIRST_PASS = {"num_iterations": 50, "learning_rate": 0.2}
# The matrix, an inner fold's part of it, and that part scaled.
_COPIES = 3
_BLOCK_BYTES = 2**24


@dataclass(frozen=True)
class Recipe:
    """How to learn. The fields are those of a job's experiment."""

    columns: Sequence[str]
    classes: int
    model: str | Factory = "lightgbm"
    params: dict[str, Any] = field(default_factory=dict)
    companion: str | Factory = "none"
    context: str = "none"
    passes: int = 1
    balance: float = 0.0
    scale: str = "standard"
    max_rows: int | None = None
    top_features: int | None = None
    ranking: str = "quantile"
    tune: dict[str, list[Any]] = field(default_factory=dict)
    by_subject: bool = True
    seed: int = 0

    @property
    def needs_whole_nights(self) -> bool:
        return self.context != "none" or self.passes > 1


@dataclass(frozen=True)
class Nights:
    """Training nights. Their features are loaded one night at a time, and as often as needed."""

    labels: Sequence[np.ndarray]
    """A class for each row of each night; NO_CLASS for rows that only give context."""
    subjects: np.ndarray
    load: Callable[[int], tuple[np.ndarray, np.ndarray]]
    """A night's epoch numbers and features."""

    def training_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The class and the subject of every labelled row."""
        own = [labels[labels != NO_CLASS] for labels in self.labels]
        return np.concatenate(own), np.repeat(self.subjects, [len(labels) for labels in own])

    def sampled(self, size: int, seed: int) -> "Nights":
        labels = np.concatenate(self.labels)
        keep = np.flatnonzero(labels != NO_CLASS)[
            stratified_sample(strata_of(*self.training_rows()), size, seed)
        ]
        fewer = np.full_like(labels, NO_CLASS)
        fewer[keep] = labels[keep]
        return replace(self, labels=np.split(fewer, np.cumsum([len(night) for night in self.labels])[:-1]))

    def matrix(self, design: Callable[[int], np.ndarray], nights: Sequence[int] | None = None) -> np.ndarray:
        """The labelled rows of `design(night)`, one night after another."""
        indices = range(len(self.labels)) if nights is None else nights
        wanted = {index: np.flatnonzero(self.labels[index] != NO_CLASS) for index in indices}
        out, filled = None, 0
        for index, rows in wanted.items():
            if len(rows):
                part = design(index)[rows]
                out = np.empty((sum(map(len, wanted.values())), part.shape[1]), "f4") if out is None else out
                out[filled : filled + len(rows)] = part
                filled += len(rows)
        return np.zeros((0, 0), "f4") if out is None else out


def _mean_probabilities(members: Sequence[Any], x: np.ndarray) -> np.ndarray:
    return np.mean([member.predict_proba(x) for member in members], axis=0)


class Stager:
    """Context, one or two passes, and class balance.

    The second pass learns from first-pass probabilities that are out of fold by subject, as they
    will be on a new night.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.first: list[list[Any]] = []
        """The first pass's members for each inner fold; empty with one pass."""
        self.final: list[Any] = []
        self.weights = np.ones(recipe.classes, "f4")
        self.notes: list[str] = []

    def _design(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x if self.recipe.context == "none" else CONTEXTS[self.recipe.context](Neighbourhood(epochs), x)

    def _second_design(self, epochs: np.ndarray, x: np.ndarray, folds: Sequence[list[Any]]) -> np.ndarray:
        probabilities = _mean_probabilities(
            [member for fold in folds for member in fold], self._design(epochs, x)
        )
        return second_pass(Neighbourhood(epochs), x, probabilities)

    def _unfitted(self, model: str | Factory, params: dict[str, Any], seed: int) -> Any:
        recipe = self.recipe
        windows = by_window(recipe.columns)
        if model == HYBRID:
            return Hybrid(
                windows, **params, seed=seed, max_rows=recipe.max_rows, by_subject=recipe.by_subject
            )
        voting = windows[min(windows)] if min(windows) < EPOCH_S else None
        options = (recipe.scale, recipe.max_rows, recipe.top_features, recipe.ranking, voting)
        return Classifier(model, params, recipe.classes, seed, *options)

    def _fit_members(self, params: dict[str, Any], seed: int, *rows: np.ndarray) -> list[Any]:
        members = [self._unfitted(self.recipe.model, params, seed)]
        if self.recipe.companion != "none":
            members.append(self._unfitted(self.recipe.companion, {}, seed))
        for member in members:
            self.notes += member.fit(*rows).notes_
        return members

    def _width(self) -> int:
        """The columns of the widest matrix that a fit builds."""
        epochs, x = np.arange(2), np.zeros((2, len(self.recipe.columns)), "f4")
        even = np.full((2, self.recipe.classes), 1 / self.recipe.classes, "f4")
        second = second_pass(Neighbourhood(epochs), x, even).shape[1] if self.recipe.passes > 1 else 0
        return max(self._design(epochs, x).shape[1], second)

    def _fit_out_of_core(self, nights: Nights) -> None:
        from sleepbatch.learning.scaled_out import fit_incrementally

        count = sum(np.count_nonzero(labels != NO_CLASS) for labels in nights.labels)
        used = [index for index, labels in enumerate(nights.labels) if (labels != NO_CLASS).any()]
        # Each block mixes nights from across the cohort, so that no step learns one person.
        step = min(count * self._width() * 4 // _BLOCK_BYTES + 1, len(used))
        groups = [used[start::step] for start in range(step)]
        blocks = [partial(nights.matrix, lambda i: self._design(*nights.load(i)), group) for group in groups]
        labels = [
            np.concatenate([nights.labels[i][nights.labels[i] != NO_CLASS] for i in group])
            for group in groups
        ]
        classifier = self._unfitted(self.recipe.model, self.recipe.params, self.recipe.seed)
        self.final = [fit_incrementally(classifier, blocks, labels, self._width())]

    def _fit_in_memory(self, nights: Nights) -> None:
        recipe = self.recipe
        y, subjects = nights.training_rows()
        x = nights.matrix(lambda index: self._design(*nights.load(index)))
        params = recipe.params
        if recipe.tune:
            from sleepbatch.learning.scaled_out import tuned

            best = tuned(self._unfitted(recipe.model, params, recipe.seed), recipe.tune, x, y, subjects)
            self.notes.append(f"Tuning chose {', '.join(f'{key}={value}' for key, value in best.items())}.")
            params = params | best
        people = np.unique(subjects)
        inner = np.searchsorted(people, subjects) % INNER_FOLDS
        # A first pass that has never seen a class would teach the second that it means nothing.
        if recipe.passes > 1 and any(len(np.unique(inner[y == label])) < 2 for label in np.unique(y)):
            self.notes.append("Where too few training subjects had some class, the second pass was left out.")
        elif recipe.passes > 1:
            rough = _FIRST_PASS | params if recipe.model == "lightgbm" else params
            for fold in np.unique(inner):
                rows = inner != fold
                self.first.append(
                    self._fit_members(rough, recipe.seed + int(fold), x[rows], y[rows], subjects[rows])
                )
            del x
            unseen_by = np.searchsorted(people, nights.subjects) % INNER_FOLDS
            x = nights.matrix(lambda i: self._second_design(*nights.load(i), [self.first[unseen_by[i]]]))
        self.final = self._fit_members(params, recipe.seed, x, y, subjects)

    def fit(self, nights: Nights, memory_bytes: float = np.inf) -> Self:
        """A model that needs all its rows at once takes a sample if they exceed `memory_bytes`."""
        y, _ = nights.training_rows()
        shares = np.bincount(y, minlength=self.recipe.classes) / len(y)
        self.weights = (np.where(shares > 0, shares, 1) ** -self.recipe.balance).astype("f4")
        if self.recipe.model == OUT_OF_CORE:
            self._fit_out_of_core(nights)
            return self
        if len(y) > (room := memory_bytes / (4 * _COPIES * self._width())):
            nights = nights.sampled(size := max(int(room), 100), self.recipe.seed)
            self.notes.append(
                f"To fit in a worker's memory, each fit took a sample of {size:,} rows, stratified by "
                "subject and stage."
            )
        self._fit_in_memory(nights)
        self.notes = list(dict.fromkeys(self.notes))
        return self

    def predict_proba(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Rows × classes for one night. Where the recipe needs no whole nights, any rows will do."""
        design = self._second_design(epochs, x, self.first) if self.first else self._design(epochs, x)
        found = (
            _mean_probabilities(self.final, design).reshape(len(x), -1, self.recipe.classes) * self.weights
        )
        return (found / found.sum(axis=2, keepdims=True)).reshape(len(x), -1).astype("f4")
