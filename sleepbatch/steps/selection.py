"""The task that decides which rows an experiment uses, their classes, and their folds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import abbreviate, counted
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import splits
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS, from_text, stages_at, to_classes, trimmed
from sleepbatch.steps.dataset import Dataset, Rows
from sleepbatch.store.receipts import fingerprint

_DECIDING = {"classes", "split", "folds", "test_share", "trim", "window", "features", "sample", "per_stage"}


class Outline(NamedTuple):
    """What the client needs to know of a selection."""

    fits: list[tuple[int, int]]
    """The scope and fold of each model to fit."""
    notes: list[str]
    refusal: str | None


@dataclass
class Selection:
    """Arrays over every row of the dataset, one night after another."""

    starts: np.ndarray
    labels: np.ndarray
    scope: np.ndarray
    """A model learns from, and is tested on, the rows of one scope: everything, a night, or a stage."""
    fold: np.ndarray
    notes: list[str] = field(default_factory=list)
    refusal: str | None = None

    def by_night(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.starts[1:-1])

    def of_rows(self, per_night: np.ndarray) -> np.ndarray:
        return np.repeat(per_night, np.diff(self.starts))

    def training(self, scope: int, fold: int) -> np.ndarray:
        return (self.labels != NO_CLASS) & (self.scope == scope) & (self.fold != fold)

    def testing(self, scope: int, fold: int) -> np.ndarray:
        return (self.labels != NO_CLASS) & (self.scope == scope) & (self.fold == fold)

    def outline(self) -> Outline:
        used = self.labels != NO_CLASS
        width = int(self.fold.max(initial=0)) + 2
        pairs = [
            divmod(int(code), width)
            for code in np.unique(self.scope[used].astype("i8") * width + self.fold[used] + 1)
        ]
        scopes = [scope for scope, _ in pairs]
        fits = [(scope, fold - 1) for scope, fold in pairs if fold and scopes.count(scope) > 1]
        untested = len(set(scopes) - {scope for scope, _ in fits})
        notes = [f"Left out {untested} of the stages or nights for having too few rows to split."] * bool(
            untested and fits
        )
        return Outline(
            fits, self.notes + notes, self.refusal or (None if fits else "there are too few rows to split")
        )


def selection_key(settings: Experiment) -> str:
    return fingerprint(settings.model_dump(include=_DECIDING))


def night_labels(stages: str, rows: Rows, settings: Experiment) -> tuple[np.ndarray, np.ndarray, int]:
    """Each row's class and AASM stage, and how many scored rows have no features."""
    hypnogram = from_text(stages)
    own = stages_at(hypnogram, rows.epochs)
    aasm = to_classes(own, GROUPINGS["aasm"])
    if rows.type is not None:
        labels = np.where((aasm > 0) | (not settings.per_stage), rows.type, NO_CLASS)
    else:
        kept = np.isin(rows.epochs, trimmed(hypnogram, None if settings.trim == "none" else settings.trim))
        labels = np.where(kept, to_classes(own, settings.grouping), NO_CLASS)
    if settings.window == 60:
        labels[~splits.pair_starts(rows.epochs, np.where(labels == NO_CLASS, NO_CLASS, own))] = NO_CLASS
    empty = np.isnan(rows.x).all(axis=1) & (labels != NO_CLASS)
    return np.where(empty, NO_CLASS, labels).astype("i2"), aasm, int(empty.sum())


def _sample(
    selection: Selection, settings: Experiment, classes: list[str], subjects: np.ndarray, seed: int
) -> None:
    labels = selection.labels
    if isinstance(settings.sample, dict):
        pools = [
            (np.flatnonzero(labels == classes.index(c)), n, c)
            for c, n in settings.sample.items()
            if c in classes
        ]
    else:
        pools = [(np.flatnonzero(labels != NO_CLASS), settings.sample or 0, "the cohort")]
    for rows, size, name in pools:
        if 0 < len(rows) < size:
            selection.notes.append(
                f"The sample asks for {size:,} rows of {name}, which has {len(rows):,}; took them all."
            )
        labels[
            np.delete(
                rows, splits.stratified_sample(splits.strata_of(labels[rows], subjects[rows]), size, seed)
            )
        ] = NO_CLASS


def _subject_folds(
    selection: Selection, dataset: Dataset, settings: Experiment, subjects: np.ndarray
) -> np.ndarray:
    present = np.unique(subjects)
    if len(present) < 2:
        selection.refusal = "a split by subject needs two scored subjects or more"
        return np.zeros(len(subjects), "i4")
    folds = len(present) if settings.folds == "each" else min(settings.folds, len(present))
    if settings.folds != "each" and folds < settings.folds:
        selection.notes.append(
            f"There are {folds} subjects, so there are {folds} folds in place of {settings.folds}."
        )
    names = np.unique([part.subject for part in dataset.parts])[present]
    return splits.subject_folds(names.tolist(), folds)[np.searchsorted(present, subjects)]


def _assign_folds(
    selection: Selection, dataset: Dataset, settings: Experiment, events: np.ndarray, seed: int
) -> None:
    used = np.flatnonzero(selection.labels != NO_CLASS)
    strata = splits.strata_of(selection.labels[used], selection.scope[used])
    folds = 10 if settings.folds == "each" else settings.folds
    if settings.split == "subjects":
        selection.fold[used] = _subject_folds(
            selection, dataset, settings, selection.of_rows(dataset.subject_numbers)[used]
        )
    elif settings.split == "epochs":
        selection.fold[used] = splits.stratified_folds(strata, folds, seed)
    elif settings.split == "events":
        selection.fold[used] = splits.event_folds(events[used], strata, folds, seed)
    else:
        for scope in np.unique(selection.scope[used]):
            rows = used[selection.scope[used] == scope]
            selection.fold[rows] = splits.holdout(selection.labels[rows], settings.test_share, seed)


def select(dataset: Dataset, settings: Experiment, seed: int) -> Selection:
    columns, classes = dataset.chosen_columns(settings), dataset.classes(settings)
    labels, stages, events, empty = [], [], [np.zeros(0, "i8")], 0
    for index, part in enumerate(dataset.parts):
        rows = dataset.load(index, columns)
        own, aasm, without_features = night_labels(part.stages, rows, settings)
        labels.append(own)
        stages.append(aasm)
        events += [] if rows.event is None else [rows.event.astype("i8") + (index << 32)]
        empty += without_features
    starts = np.r_[0, np.cumsum([len(own) for own in labels])]
    selection = Selection(
        starts,
        np.concatenate(labels),
        np.zeros(starts[-1], "i4"),
        np.full(starts[-1], splits.NEVER_TESTED, "i4"),
    )
    if settings.split == "within_night":
        selection.scope = selection.of_rows(np.arange(len(labels), dtype="i4"))
    if settings.per_stage:
        selection.scope = 5 * selection.scope + np.concatenate(stages)
    if empty:
        selection.notes.append(
            f"Left out {counted(empty, 'scored epoch')} with no features, such as flat ones."
        )
    if settings.sample:
        _sample(selection, settings, classes, selection.of_rows(dataset.subject_numbers), seed)
    counts = np.bincount(selection.labels[selection.labels != NO_CLASS], minlength=len(classes))
    if np.count_nonzero(counts) < 2:
        selection.refusal = "the scored rows hold fewer than two classes"
        return selection
    if absent := [name for name, count in zip(classes, counts, strict=True) if not count]:
        selection.notes.append(f"No row has the class {abbreviate(absent)}, so the scores leave it out.")
    _assign_folds(selection, dataset, settings, np.concatenate(events), seed)
    return selection
