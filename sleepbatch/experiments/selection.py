"""The tasks that decide which rows an experiment uses, their classes, and their folds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import abbreviate, counted
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.targets import NightRows
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import splits
from sleepbatch.sleep.stages import GROUPINGS, NO_CLASS, stages_at, to_classes
from sleepbatch.store.staleness import fingerprint

_SETTINGS_THAT_DECIDE_ROWS = {
    *("classes", "split", "folds", "test_share", "trim", "window", "features", "sample", "per_stage"),
    "sensors",
}
_FOLDS_IN_PLACE_OF_EACH = 10
_FEWEST_GAPS = 10


class Fit(NamedTuple):
    """One model to fit: it is tested on this fold of this scope, and learns from the scope's other rows."""

    scope: int
    fold: int


FINAL_FIT = Fit(0, splits.NEVER_TESTED - 1)
"""The fit of the saved model. No row is in its fold, so it learns from all."""


class Outline(NamedTuple):
    """What the client needs to know of a selection."""

    fits: list[Fit]
    notes: list[str]
    refusal: str | None
    """Why the experiment cannot run, in words that follow "because"."""
    cells: np.ndarray
    """Counts of the labelled rows. The columns are scope, fold, night, class and count."""
    lengths: np.ndarray
    """The length of each night in epochs, with its gaps."""
    has_values: np.ndarray
    """Whether most rows have a value, as nights × columns."""

    def training_counts(self, fit: Fit, classes: int) -> np.ndarray:
        """The number of training rows, as nights × classes."""
        scope, fold, night, label, count = self.cells.T
        is_trained_on = (scope == fit.scope) & (fold != fit.fold)
        counts = np.zeros((len(self.lengths), classes), "i8")
        np.add.at(counts, (night[is_trained_on], label[is_trained_on]), count[is_trained_on])
        return counts

    def tested_nights(self, fit: Fit) -> np.ndarray:
        scope, fold, night = self.cells.T[:3]
        return np.unique(night[(scope == fit.scope) & (fold == fit.fold)])


@dataclass
class Selection:
    """Arrays with one value for every row of the dataset, one night after another."""

    starts: np.ndarray
    """The first row of each night, and then the number of rows."""
    labels: np.ndarray
    scope: np.ndarray
    """A model learns from, and is tested on, the rows of one scope: everything, a night, or a stage."""
    fold: np.ndarray
    lengths: np.ndarray
    has_values: np.ndarray
    """These two have a row for each night instead. See `Outline`."""
    notes: list[str] = field(default_factory=list)
    refusal: str | None = None

    def for_each_row(self, per_night: np.ndarray) -> np.ndarray:
        return np.repeat(per_night, np.diff(self.starts))

    def of_night(self, night: int) -> slice:
        return slice(self.starts[night], self.starts[night + 1])

    def training_labels(self, night: int, fit: Fit) -> np.ndarray:
        """The class of each row of a night, or NO_CLASS for a row that the fit must not learn from."""
        rows = self.of_night(night)
        is_training = (self.scope[rows] == fit.scope) & (self.fold[rows] != fit.fold)
        return np.where(is_training, self.labels[rows], NO_CLASS)

    def tested_rows(self, night: int, fit: Fit) -> np.ndarray:
        rows = self.of_night(night)
        in_fold = (self.scope[rows] == fit.scope) & (self.fold[rows] == fit.fold)
        return np.flatnonzero(in_fold & (self.labels[rows] != NO_CLASS))

    def _cells(self) -> np.ndarray:
        """One integer stands for each combination, because that sorts much faster than rows do."""
        used, nights = self.labels != NO_CLASS, self.for_each_row(np.arange(len(self.has_values), dtype="i4"))
        columns = [self.scope[used], self.fold[used] - splits.NEVER_TESTED, nights[used], self.labels[used]]
        shape = [int(column.max(initial=0)) + 1 for column in columns]
        codes, counts = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
        scope, fold, night, label = np.unravel_index(codes, shape)
        return np.column_stack([scope, fold + splits.NEVER_TESTED, night, label, counts])

    def outline(self) -> Outline:
        cells = self._cells()
        pairs = [Fit(scope, fold) for scope, fold in np.unique(cells[:, :2], axis=0).tolist()]
        folds_in_scope = Counter(pair.scope for pair in pairs)
        # A scope with a single fold would leave nothing to learn from.
        fits = [pair for pair in pairs if pair.fold != splits.NEVER_TESTED and folds_in_scope[pair.scope] > 1]
        notes, refusal = list(self.notes), self.refusal
        if not fits:
            refusal = refusal or "there are too few rows to split"
        elif untested := len(folds_in_scope) - len({fit.scope for fit in fits}):
            notes.append(f"Left out {untested} of the stages or nights, which have too few rows to split.")
        return Outline(fits, notes, refusal, cells, self.lengths, self.has_values)


def selection_key(settings: Experiment) -> str:
    """Experiments with the same key share one selection."""
    return fingerprint(settings.model_dump(include=_SETTINGS_THAT_DECIDE_ROWS))


class NightLabels(NamedTuple):
    classes: np.ndarray
    """The class of each row, or NO_CLASS for a row that is not used."""
    aasm_stages: np.ndarray
    without_features: int
    """The number of scored rows that are not used because they have no features."""


def night_labels(dataset: Dataset, index: int, rows: NightRows, settings: Experiment) -> NightLabels:
    hypnogram = dataset.nights[index].hypnogram
    stages = stages_at(hypnogram, rows.epochs)
    labels = dataset.target.labels(hypnogram, rows, settings)
    is_empty = np.isnan(rows.x).all(axis=1) & (labels != NO_CLASS)
    return NightLabels(
        classes=np.where(is_empty, NO_CLASS, labels).astype("i2"),
        aasm_stages=to_classes(stages, GROUPINGS["aasm"]),
        without_features=int(is_empty.sum()),
    )


class LabelledNight(NamedTuple):
    labels: NightLabels
    length: int
    events: np.ndarray
    has_values: np.ndarray
    transitions: np.ndarray
    """Counts of successive labelled rows, as [adjacent, across a gap] × [same stage, another stage]."""


def _count_transitions(epochs: np.ndarray, labels: NightLabels) -> np.ndarray:
    is_labelled = labels.classes != NO_CLASS
    are_labelled = is_labelled[1:] & is_labelled[:-1]
    kinds = 2 * (np.diff(epochs) > 1) + (np.diff(labels.aasm_stages) != 0)
    return np.bincount(kinds[are_labelled], minlength=4).reshape(2, 2)


def label_nights(dataset: Dataset, settings: Experiment) -> list[LabelledNight]:
    """The task that reads some nights for `select`."""
    columns, nights = dataset.chosen_columns(settings), []
    for index in range(len(dataset.nights)):
        rows = dataset.load(index, columns)
        labels, has_values = (
            night_labels(dataset, index, rows, settings),
            np.isfinite(rows.x).mean(axis=0) > 0.5,
        )
        events, size = dataset.target.event_numbers(rows), dataset.target.rows_per_unit
        # A unit has the highest class of its rows, so an epoch with an event counts as one.
        units = NightLabels(
            labels.classes.reshape(-1, size).max(axis=1),
            labels.aasm_stages[::size].copy(),
            labels.without_features // size,
        )
        transitions = _count_transitions(rows.epochs[::size], units)
        nights.append(LabelledNight(units, int(rows.epochs.max()) + 1, events, has_values, transitions))
    return nights


def _gaps_at_stage_changes(nights: Sequence[LabelledNight]) -> list[str]:
    """Warn if the source seems to have lost its epochs at changes of stage, which are the hardest ones."""
    adjacent, across_gaps = np.sum([night.transitions for night in nights], axis=0)
    gaps, changes = across_gaps.sum(), adjacent[1] + across_gaps[1]
    is_more_than_chance = across_gaps[1] * adjacent.sum() > 3 * adjacent[1] * gaps
    if gaps < _FEWEST_GAPS or not is_more_than_chance or 4 * across_gaps[1] < changes:
        return []
    return [
        f"The stage changes at {across_gaps[1]:,} of the {gaps:,} gaps in the signal, and "
        f"{across_gaps[1] / changes:.0%} of all changes of stage are at a gap. Such gaps hide the hardest "
        "epochs and show where stages change, so the scores are higher than whole nights would give."
    ]


def _keep_sample(
    selection: Selection, settings: Experiment, classes: list[str], subjects: np.ndarray, seed: int
) -> None:
    """Take the label from every row outside a stratified sample."""
    labels = selection.labels
    if isinstance(settings.sample, dict):
        pools = [
            (name, np.flatnonzero(labels == classes.index(name)), size)
            for name, size in settings.sample.items()
            if name in classes
        ]
    else:
        pools = [("the cohort", np.flatnonzero(labels != NO_CLASS), settings.sample or 0)]
    for name, rows, size in pools:
        if 0 < len(rows) < size:
            selection.notes.append(
                f"The sample asks for {size:,} rows of {name}, which has only {len(rows):,}. "
                "All of them are used."
            )
        sample = splits.stratified_sample(splits.strata_of(labels[rows], subjects[rows]), size, seed)
        labels[np.delete(rows, sample)] = NO_CLASS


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
            f"There are only {folds} subjects, so there are {folds} folds instead of {settings.folds}."
        )
    names = np.array(dataset.subjects)[present].tolist()
    return splits.subject_folds(names, folds)[np.searchsorted(present, subjects)]


def assign_folds(
    selection: Selection, dataset: Dataset, settings: Experiment, events: np.ndarray, seed: int
) -> None:
    """Give every labelled row the fold that tests it. The rule of each split is in `learning.splits`."""
    used = np.flatnonzero(selection.labels != NO_CLASS)
    strata = splits.strata_of(selection.labels[used], selection.scope[used])
    folds = _FOLDS_IN_PLACE_OF_EACH if settings.folds == "each" else settings.folds
    if settings.split == "subjects":
        subjects = selection.for_each_row(dataset.subject_numbers)[used]
        selection.fold[used] = _subject_folds(selection, dataset, settings, subjects)
    elif settings.split == "epochs":
        selection.fold[used] = splits.stratified_folds(strata, folds, seed)
    elif settings.split == "events":
        selection.fold[used] = splits.event_folds(events[used], strata, folds, seed)
    else:
        for scope in np.unique(selection.scope[used]):
            rows = used[selection.scope[used] == scope]
            selection.fold[rows] = splits.holdout(selection.labels[rows], settings.test_share, seed)


def select(dataset: Dataset, settings: Experiment, seed: int, *batches: list[LabelledNight]) -> Selection:
    """`batches` are the results of `label_nights`, and together hold the dataset's nights in order."""
    labelled = [night for batch in batches for night in batch]
    nights, classes = [night.labels for night in labelled], dataset.target.classes(settings)
    # The night's index goes into the high bits, so that no two nights share an event number.
    events = [night.events + (index << 32) for index, night in enumerate(labelled)]
    starts = np.r_[0, np.cumsum([len(night.classes) for night in nights])]
    selection = Selection(
        starts=starts,
        labels=np.concatenate([night.classes for night in nights]),
        scope=np.zeros(starts[-1], "i4"),
        fold=np.full(starts[-1], splits.NEVER_TESTED, "i4"),
        lengths=np.array([night.length for night in labelled]),
        has_values=np.array([night.has_values for night in labelled]),
    )
    if dataset.target.can_stage_nights:
        selection.notes += _gaps_at_stage_changes(labelled)
    if settings.split == "within_night":
        selection.scope = selection.for_each_row(np.arange(len(nights), dtype="i4"))
    if settings.per_stage:
        stages = np.concatenate([night.aasm_stages for night in nights])
        selection.scope = len(GROUPINGS["aasm"]) * selection.scope + stages
    if empty := sum(night.without_features for night in nights):
        selection.notes.append(
            f"Left out {counted(empty, 'scored epoch')} with no features, such as epochs with a flat signal."
        )
    if settings.sample:
        _keep_sample(selection, settings, classes, selection.for_each_row(dataset.subject_numbers), seed)

    counts = np.bincount(selection.labels[selection.labels != NO_CLASS], minlength=len(classes))
    if np.count_nonzero(counts) < 2:
        selection.refusal = "the scored rows hold fewer than two classes"
        return selection
    if absent := [name for name, count in zip(classes, counts, strict=True) if not count]:
        selection.notes.append(f"No row has the class {abbreviate(absent)}, so the scores leave it out.")
    assign_folds(selection, dataset, settings, np.concatenate(events), seed)
    return selection
