"""Several scorings of one night: the classes that they share, and their consensus."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sleepbatch.sleep.stages import (
    GROUPINGS,
    NO_CLASS,
    STAGES,
    UNSCORED,
    Grouping,
    StagesFrom,
    W,
    stages_at,
    to_classes,
)
from sleepbatch.text import column_key

CONSENSUS = "consensus"
UNNAMED = "scoring"
"""The name of a scoring whose file names no scorer."""
_DEVICE = re.compile(
    r"watch|wearable|tracker|device|actigra|actiware|fitbit|oura|garmin|whoop|withings|apple|samsung|"
    r"headband|(^|_)(ring|band|mat|polar)(_|$)"
)
_USUAL_NAMES = {
    tuple(stages): name
    for grouping in ("two", "three", "four", "aasm")
    for name, stages in GROUPINGS[grouping].items()
}


@dataclass(frozen=True, slots=True)
class Hypnogram:
    """The stages that one person, device or model gave. It has a row for each epoch from epoch 0."""

    names: Sequence[str]
    rows: np.ndarray
    """For each epoch, an index into `names`."""
    stages: np.ndarray
    """For each epoch a stage's code. A class of several stages is given by one of them."""
    classes: Grouping
    """The stages of each name that may stand for several."""
    origin: StagesFrom
    changed_epochs: int | None = None

    @classmethod
    def of_scoring(cls, stages: np.ndarray, merged: Sequence[Sequence[str]], origin: StagesFrom) -> Self:
        """`merged` has the groups of stages that the person, device or model does not tell apart."""
        classes = {"+".join(members): members for members in merged}
        class_of = {stage: name for name, members in classes.items() for stage in members}
        names = [class_of.get(stage, stage) for stage in STAGES] if merged else STAGES
        return cls(names, stages, stages, classes, origin)

    @classmethod
    def of_classes(cls, indices: np.ndarray, classes: Grouping) -> Self:
        # NO_CLASS is -1, and picks the last item.
        stages = np.array([*(STAGES.index(members[0]) for members in classes.values()), UNSCORED], "i1")
        return cls([*classes, STAGES[UNSCORED]], indices, stages[indices], classes, StagesFrom.MODEL)

    @property
    def labels(self) -> np.ndarray:
        """A class of several stages keeps its name, so that "light" is not passed off as N1."""
        return np.array(self.names)[self.rows]

    @property
    def merged(self) -> list[Sequence[str]]:
        return list(self.classes.values())

    @property
    def is_empty(self) -> bool:
        return bool((self.stages == UNSCORED).all())


def names_a_device(name: str) -> bool:
    return bool(_DEVICE.search(column_key(name)))


def with_wake_around(stages: np.ndarray) -> np.ndarray:
    """A device writes nothing until it finds sleep, and stops when it finds none. That time is its wake."""
    scored = np.flatnonzero(stages != UNSCORED)
    is_inside = (np.arange(len(stages)) >= scored[0]) & (np.arange(len(stages)) <= scored[-1])
    return np.where(is_inside, stages, W)


def stage_groups(merged: Iterable[Iterable[int]]) -> list[list[str]]:
    return [[STAGES[stage] for stage in stages] for stages in merged]


def common_classes(scorings: Iterable[Hypnogram]) -> Grouping:
    """The finest classes that all of them tell apart, and at most the AASM's five."""
    classes = [set(stages) for stages in GROUPINGS["aasm"].values()]
    for group in {frozenset(stages) for scoring in scorings for stages in scoring.merged}:
        joined = set[str]().union(*(stages for stages in classes if stages & group))
        classes = [stages for stages in classes if not stages & group] + [joined]
    members = sorted(sorted(map(STAGES.index, stages)) for stages in classes if stages)
    named = {_USUAL_NAMES.get(tuple(stages), "+".join(stages)): stages for stages in stage_groups(members)}
    if "light" in named:
        return {"deep" if name == "N3" else name: stages for name, stages in named.items()}
    return named


def in_classes(scorings: Sequence[Hypnogram], classes: Grouping) -> np.ndarray:
    """Scorings × epochs, with the index of a class or NO_CLASS."""
    epochs = np.arange(max(len(scoring.stages) for scoring in scorings))
    return np.array([to_classes(stages_at(scoring.stages, epochs), classes) for scoring in scorings])


def confusion_of(reference: Hypnogram, other: Hypnogram, classes: Grouping) -> np.ndarray:
    """Count the epochs that both have scored, with the classes of the reference in rows."""
    labels, matrix = in_classes([reference, other], classes), np.zeros((len(classes), len(classes)), "i8")
    np.add.at(matrix, tuple(labels[:, (labels != NO_CLASS).all(axis=0)]), 1)
    return matrix


def voters(scorings: Mapping[str, Hypnogram]) -> dict[str, Hypnogram]:
    """People have the vote, and models only if there is no person. Of those, the ones with most classes."""
    ranks = {
        name: (scoring.origin == StagesFrom.SCORER, len(common_classes([scoring])))
        for name, scoring in scorings.items()
    }
    return {name: scorings[name] for name in sorted(ranks) if ranks[name] == max(ranks.values())}


def consensus(scorings: Sequence[Hypnogram]) -> Hypnogram:
    """The stage with the most votes. In a tie, the scorer who agrees most with the rest of them decides.

    An epoch that fewer than half of them have scored is UNSCORED.
    """
    classes = common_classes(scorings)
    labels = in_classes(scorings, classes)
    is_scored, epochs = labels != NO_CLASS, np.arange(labels.shape[1])
    votes = (labels[:, :, None] == np.arange(len(classes))).sum(axis=0)
    allies = np.where(is_scored, votes[epochs, labels] - 1, 0).sum(axis=1)
    others = np.where(is_scored, is_scored.sum(axis=0) - 1, 0).sum(axis=1)
    ranked = labels[np.argsort(-allies / np.maximum(others, 1), kind="stable")]
    is_in_majority = (ranked != NO_CLASS) & (votes[epochs, ranked] == votes.max(axis=1))
    chosen = ranked[is_in_majority.argmax(axis=0), epochs]
    # As in the readers, N2 stands for a class that holds it.
    stage_of = [STAGES.index("N2" if "N2" in stages else stages[0]) for stages in classes.values()]
    stages = np.where(2 * is_scored.sum(axis=0) >= len(scorings), np.take(stage_of, chosen), UNSCORED)
    merged = [stages for stages in classes.values() if stages not in GROUPINGS["aasm"].values()]
    return Hypnogram.of_scoring(stages.astype("i1"), merged, scorings[0].origin)
