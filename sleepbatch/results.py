"""What the public functions return."""

from dataclasses import dataclass, field
from typing import TypedDict


class Score(TypedDict):
    """The headline scores of one experiment, pooled over its folds."""

    experiment: str
    split: str
    """What was kept apart between training and test. Only "subjects" measures accuracy on new people."""
    accuracy: float
    macro_f1: float
    kappa: float
    method: str
    """The model, split, classes and trimming, in words."""


@dataclass(frozen=True)
class Result:
    """What a command left in its store.

    Attributes
    ----------
    store : str
        The store's absolute path or URL.
    recordings : int
        The number of usable recordings.
    failed : dict of str to str
        The cause and the remedy, for each recording that failed.
    scores : list of Score
        One entry for each experiment that is up to date. The primary experiment comes first.
    report : str or None
        The path or URL of the report's page, or None if the page is missing or out of date.
    synthetic : bool
        True if the signals are marked as synthetic. The scores then say nothing about real sleep.
    did_work : bool
        False if everything was up to date already.
    """

    store: str
    recordings: int
    failed: dict[str, str]
    scores: list[Score] = field(default_factory=list)
    report: str | None = None
    synthetic: bool = False
    did_work: bool = True


@dataclass(frozen=True)
class StepStatus:
    """The state of one step. Its items are recordings, experiments, or the step's single result.

    Attributes
    ----------
    done : int
        The number of items that are up to date.
    stale : dict of str to str
        The reason, for each item that the next run will compute.
    failed : dict of str to str
        The cause and the remedy, for each item that failed.
    """

    done: int = 0
    stale: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Status:
    """What is done, stale and failed in a store.

    Attributes
    ----------
    store : str
        The store's absolute path or URL.
    source : str
        Where its recordings were read from.
    job : str
        The name of its job.
    steps : dict of str to StepStatus
        The steps that apply to the store, in the order in which they run.
    notes : list of str
        Other things to know, such as that the source could not be reached.
    analyses : dict of str to StepStatus
        The per-night analyses that the features step runs, such as "features" and "quality".
    """

    store: str
    source: str
    job: str
    steps: dict[str, StepStatus]
    notes: list[str]
    analyses: dict[str, StepStatus] = field(default_factory=dict)
