"""What the store remembers of the work on the whole cohort: experiments, the ranking and the report."""

from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.store.staleness import Record, Work


class TreeVariable(NamedTuple):
    """How much the decision trees of an experiment used one feature."""

    stage: str
    """The sleep stage of the trees, or "all"."""
    feature: str
    fits: int
    chosen_in: int
    """The number of fits whose tree splits on the feature."""
    importance: float
    """Its mean share of the decrease in impurity."""


class NightTally(NamedTuple):
    """How a detector did in a night that it had not seen. The first three count events."""

    matched: int
    scored: int
    detected: int
    hours: float
    """Those that were both scored and analysed."""
    lost_hours: float
    has_stages: bool
    roles: list[str]


class EventScores(Record):
    by_epoch: bool
    """True if the scorers have only marked epochs. The counts of events then mean nothing."""
    folds: int
    nights: dict[str, NightTally]
    types: list[tuple[str | None, str | None, int]]
    """The scorer's type, the detector's and a count. None stands for no event."""

    @property
    def counts(self) -> list[int]:
        """The matched, the scored and the detected events of all nights."""
        return np.sum([tally[:3] for tally in self.nights.values()], axis=0).tolist()


class Outcome(Work):
    """The results of one experiment. If it could not run on this cohort, `error` says why."""

    name: str
    split: str
    classes: list[str] = []
    confusions: dict[str, list[list[int]]] = {}
    """The confusion matrix of each recording."""
    fold_accuracy: dict[str, float] = {}
    confidence: list[list[float]] = []
    roc_auc: float | None = None
    seconds: float | None = None
    members: dict[str, list[str]] = {}
    """The stages of each class."""
    method: str = ""
    stage_confusions: dict[str, list[list[int]]] = {}
    """If there is a model for each sleep stage, the confusion matrix of each."""
    tree_variables: list[TreeVariable] = []
    events: EventScores | None = None
    """Only for a detector. Its `confusions` are of epochs with and without an event."""
    unlike_training: list[str] = []
    """Only for `migrations/`."""
    exported_sizes: dict[str, int] = {}
    """The size at which a file in hypnograms/ is known to be untouched, if the ledger does not list it."""
    mismatches: dict[str, list[Mismatch]] = {}
    """How each predicted recording differs from the model's training data."""
    staged: list[str] = []
    """The recordings that `predict` has staged."""
    credit: str | None = None
    """The citation of a pretrained model."""
    combination: str | None = None
    """See `NightStager.combination`."""
    yasa_models: dict[str, str] = {}
    """For each recording, the one of YASA's models that staged most of its epochs."""

    @property
    def pooled_confusion(self) -> np.ndarray:
        return np.sum(list(self.confusions.values()), axis=0)


class ReportReceipt(Work):
    checksums: dict[str, str] = {}
    """Of each file, by its path."""


class Ranking(Work):
    """The information gain of each feature, in bits."""

    columns: list[str] = []
    bits: list[float] = []
    by_stage: dict[str, list[float]] = {}
    low: list[float] = []
    high: list[float] = []
    """The 95% interval of each gain. Both are empty with too few subjects."""
    class_entropy: float | None = None
