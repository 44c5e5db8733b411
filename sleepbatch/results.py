"""What the public functions return."""

from dataclasses import dataclass, field
from typing import NotRequired, TypedDict, final

from sleepbatch.errors import Notice


class Score(TypedDict):
    """The main scores of one experiment, pooled over its folds.

    Attributes
    ----------
    experiment : str
        The experiment's name.
    split : str
        What was kept apart between training and test. Only "subjects" measures accuracy on new people.
    accuracy : float
        The fraction of tested rows that got the scorer's class.
    macro_f1 : float
        The mean of the classes' F1 scores.
    kappa : float
        Cohen's kappa between the predictions and the scorer.
    method : str
        The model, split, classes and trimming, in words.
    auc : float
        Only for a detector, whose other scores are of epochs with and without an event: the ROC AUC.
    precision, recall, f1 : float
        Only for a detector whose scorers have marked single events: its scores by event.
    """

    experiment: str
    split: str
    accuracy: float
    macro_f1: float
    kappa: float
    method: str
    auc: NotRequired[float]
    precision: NotRequired[float]
    recall: NotRequired[float]
    f1: NotRequired[float]


class OutcomeScore(TypedDict):
    """One metric of an experiment that learns an outcome of people, or of a saved model of one.

    Attributes
    ----------
    experiment, outcome : str
        The experiment's name, and the column of the subject table.
    metric : str
        "auc" or "balanced_accuracy" for classes, and "mae" or "r2" for a quantity.
    value, low, high : float
        The score, and its 95% interval.
    chance : float
        What is reached without any measure.
    p : float
        From the permutation test. NaN without permutations.
    n : int
        The number of people who were scored.
    method : str
        The model and the folds, in words.
    """

    experiment: str
    outcome: str
    metric: str
    value: float
    low: float
    high: float
    chance: float
    p: float
    n: int
    method: str


METRIC_NAMES = {
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "mae": "mean absolute error",
    "r2": "R²",
}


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
    warnings : list of Notice
        The command's warnings, one for each kind. They are also logged, by the logger "sleepbatch".
    outcome_scores : list of OutcomeScore
        For a job with an outcome, the metrics of each experiment. The primary experiment comes first.
    """

    store: str
    recordings: int
    failed: dict[str, str]
    scores: list[Score] = field(default_factory=list)
    report: str | None = None
    synthetic: bool = False
    did_work: bool = True
    warnings: list[Notice] = field(default_factory=list)
    outcome_scores: list[OutcomeScore] = field(default_factory=list)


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
        The analyses of single nights, such as "features", "spindles" and your own functions.
    """

    store: str
    source: str
    job: str
    steps: dict[str, StepStatus]
    notes: list[str]
    analyses: dict[str, StepStatus] = field(default_factory=dict)
    _step_of_analysis: dict[str, str] = field(default_factory=dict, repr=False, compare=False)


class InspectedWarning(TypedDict):
    """A `Notice` in a form that JSON can hold.

    Attributes
    ----------
    kind, text : str
        As in `Notice`.
    """

    kind: str
    text: str


class InspectedChannel(TypedDict):
    """A channel that `inspect` found.

    Attributes
    ----------
    label, unit : str
        As the file's header gives them.
    rate : float
        The sampling rate in Hz.
    recordings : int
        The number of recordings that have this channel. Only a cohort's list of channels has this key.
    """

    label: str
    rate: float
    unit: str
    recordings: NotRequired[int]


class LeftOutRows(TypedDict):
    """The rows of a scoring that share one text and are not stored, because the text is not understood.

    Attributes
    ----------
    file : str
        The scoring's name.
    text : str
        The rows' text. Words that may identify a person are shortened, unless it looks like an event's name.
    rows : int
        The number of rows.
    places : list of str
        The line numbers or times of the first few rows.
    withholds_ahi : bool
        True if the rows may be breathing events. The night then has no AHI.
    """

    file: str
    text: str
    rows: int
    places: list[str]
    withholds_ahi: bool


@final
class InspectedRecording(TypedDict):
    """What `inspect` found in one recording.

    A recording that cannot be read has only `recording`, `subject`, `files` and `error`. The others have no
    `error`, and always have `channels`, `duration_s`, `stage_counts` and `warnings`. The remaining keys are
    present where they apply.

    Attributes
    ----------
    recording, subject : str
        The names that the store will use.
    files : list of str
        The names of its signal files and scorings.
    error : str
        Why it cannot be read, and the remedy.
    channels : list of InspectedChannel
        Its signal channels.
    duration_s : float or None
        Its length in seconds, or None for a file that holds only events.
    stage_counts : dict of str to int
        The number of epochs of each stage.
    events : dict of str to int
        The number of scored events of each name.
    event_families : dict of str to str
        The family, such as "apnea", that each event name is counted as.
    left_out : list of LeftOutRows
        The rows of its scorings that will not be stored.
    rows : dict of str to dict
        For each scoring file, how many of its rows became "stages", "events" and "markers", and how many
        are "left_out". A row that gives a stage and also an event counts as both.
    lights_s : dict of str to float
        The times of lights "off" and "on", in seconds after the start.
    other_scorers : list of str
        The scorers in its scoring file whose stages are not used.
    warnings : list of InspectedWarning
        Its problems.
    gaps : int
        The number of gaps in its signal.
    roles : dict of str to str
        The channel that each of the job's roles, such as "eeg", will use.
    bad_signal_s : dict of str to dict
        For each EEG, EOG and EMG, the seconds that are "flat", "clipped" and "noisy". Only a file that is
        inspected by itself has this key.
    conformance : str
        Whether pyedflib, a strict EDF reader, accepts the file.
    """

    recording: str
    subject: str
    files: list[str]
    error: NotRequired[str]
    channels: NotRequired[list[InspectedChannel]]
    duration_s: NotRequired[float | None]
    stage_counts: NotRequired[dict[str, int]]
    events: NotRequired[dict[str, int]]
    event_families: NotRequired[dict[str, str]]
    left_out: NotRequired[list[LeftOutRows]]
    rows: NotRequired[dict[str, dict[str, int]]]
    lights_s: NotRequired[dict[str, float]]
    other_scorers: NotRequired[list[str]]
    warnings: NotRequired[list[InspectedWarning]]
    gaps: NotRequired[int]
    roles: NotRequired[dict[str, str]]
    bad_signal_s: NotRequired[dict[str, dict[str, float]]]
    conformance: NotRequired[str]


@final
class InspectedCohort(TypedDict):
    """What `inspect` found in a folder, a manifest or a feature table.

    Attributes
    ----------
    layout : str
        How the files are named and paired, such as "bids" or "folder".
    grouping : str
        How the recordings were grouped into subjects, in words.
    subjects : int
        The number of subjects.
    channels : list of InspectedChannel
        Each distinct channel, with the number of recordings that have it.
    duration_s : float
        The total length of the readable recordings, in seconds.
    stage_counts : dict of str to int
        The total number of epochs of each stage.
    unpaired : list of str
        The files that belong to no recording.
    not_read : dict of str to str
        The cause and the remedy, for each file in a format that sleepbatch does not read.
    notes : list of str
        What was skipped on purpose.
    warnings : list of InspectedWarning
        The problems of the cohort as a whole. Each recording lists its own.
    recordings : list of InspectedRecording
        One entry for each recording.
    written : list of str
        The paths of the manifest and the job file, if `write` was given.
    """

    layout: str
    grouping: str
    subjects: int
    channels: list[InspectedChannel]
    duration_s: float
    stage_counts: dict[str, int]
    unpaired: list[str]
    not_read: dict[str, str]
    notes: list[str]
    warnings: list[InspectedWarning]
    recordings: list[InspectedRecording]
    written: list[str]
