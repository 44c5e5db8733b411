"""Decide whether finished work is up to date. Every step and every analysis asks `why_stale`.

The receipt of a piece of work holds its keys: a fingerprint of each input that the work depends on.
The work is stale when a key differs from the current one, or when one of its files has changed size.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, is_dataclass
from enum import Enum, StrEnum, auto
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict

from sleepbatch.errors import Notice
from sleepbatch.migrations.names import as_notice


class Input(StrEnum):
    """Something that a result depends on. The values are stored in receipts, so they must not change."""

    SOURCE_FILES = "source_files"
    READING_SETTINGS = "reading_settings"
    KEPT_CHANNELS = "kept_channels"
    READERS = "readers"
    RECORDING = "recording"
    STAGES = "stages"
    CHANNELS = "channels"
    SETTINGS = "settings"
    FEATURE_SETTINGS = "feature_settings"
    COLUMNS = "columns"
    KERNELS = "kernels"
    ANALYSIS = "analysis"
    QUALITY_RULES = "quality_rules"
    PLUGIN = "plugin"
    WHOLE_NIGHT = "whole_night"
    MASK = "mask"
    ARTIFACTS = "artifacts"
    EVENTS = "events"
    USED_RESULTS = "used_results"
    DATASET = "dataset"
    EXPERIMENT = "experiment"
    LEARNER = "learner"
    OTHER_EXPERIMENTS = "other_experiments"
    MODEL = "model"
    MODEL_CARD = "model_card"
    START_TIMES = "start_times"
    SIGNAL_QUALITY = "signal_quality"
    COVARIATES = "covariates"
    CORRECTIONS = "corrections"
    COHORT = "cohort"
    RESULTS = "results"
    JOB = "job"
    VERSION = "version"


class Cause(Enum):
    """Why work must be done."""

    NOT_DONE = auto()
    INPUT_CHANGED = auto()
    FILES_ALTERED = auto()
    FAILED_BEFORE = auto()
    SUBJECT_CHANGED = auto()
    REMOVED_FROM_SOURCE = auto()
    CONVERSION_STALE = auto()
    EARLIER_STEPS_STALE = auto()


_INPUT_IN_WORDS = {
    Input.SOURCE_FILES: "the source files",
    Input.READING_SETTINGS: "the reading settings",
    Input.KEPT_CHANNELS: "the channels to keep",
    Input.READERS: "the readers",
    Input.RECORDING: "the recording",
    Input.STAGES: "the stages or the night's window",
    Input.CHANNELS: "the channels",
    Input.SETTINGS: "the settings",
    Input.FEATURE_SETTINGS: "the feature settings",
    Input.COLUMNS: "the cohort's set of channels",
    Input.KERNELS: "the kernels",
    Input.ANALYSIS: "the version of the analysis",
    Input.QUALITY_RULES: "the rules for bad signal",
    Input.PLUGIN: "the plugin",
    Input.WHOLE_NIGHT: "the night",
    Input.EVENTS: "the events or their meaning",
    Input.MASK: "the mask, the filters or the polarity",
    Input.ARTIFACTS: "the marked artefacts",
    Input.USED_RESULTS: "the results that it builds on",
    Input.DATASET: "the features or recordings",
    Input.EXPERIMENT: "the experiment's settings",
    Input.LEARNER: "the learner's code",
    Input.OTHER_EXPERIMENTS: "the job's classes or primary experiment",
    Input.MODEL: "the model",
    Input.MODEL_CARD: "the model's description",
    Input.START_TIMES: "the start times",
    Input.SIGNAL_QUALITY: "the marks on bad signal",
    Input.COVARIATES: "the ages or sexes",
    Input.CORRECTIONS: "the corrected hypnograms",
    Input.COHORT: "the recordings",
    Input.RESULTS: "the results",
    Input.JOB: "the job",
    Input.VERSION: "the version of sleepbatch",
}
_CAUSE_IN_WORDS = {
    Cause.NOT_DONE: "not done yet",
    Cause.FILES_ALTERED: "its files are missing or altered",
    Cause.FAILED_BEFORE: "it failed last time",
    Cause.SUBJECT_CHANGED: "its subject changed",
    Cause.REMOVED_FROM_SOURCE: "removed from the source",
    Cause.CONVERSION_STALE: "its conversion is stale",
    Cause.EARLIER_STEPS_STALE: "earlier steps are stale",
}

_VERSIONS = {Input.READERS, Input.ANALYSIS, Input.QUALITY_RULES}

Keys = dict[Input, str]
Sizes = Mapping[str, int]
"""The size of each file in bytes, by its path in the store."""


@dataclass(frozen=True)
class Reason:
    """Why work is stale. Code looks at `cause`; `str(reason)` is for display only."""

    cause: Cause
    changed: tuple[Input, ...] = ()

    def __str__(self) -> str:
        if self.cause is Cause.INPUT_CHANGED:
            # The plugins' key lists every feature, so other settings change it even in a job without any.
            hidden = Input.PLUGIN if Input.SETTINGS in self.changed else None
            return " and ".join(_INPUT_IN_WORDS[name] for name in self.changed if name != hidden) + " changed"
        return _CAUSE_IN_WORDS[self.cause]

    @property
    def is_retry(self) -> bool:
        """True if nothing has changed, and the work is only tried again after a crash."""
        return self.cause is Cause.FAILED_BEFORE


class Record(BaseModel):
    """Anything that the store keeps as JSON."""

    model_config = ConfigDict(ser_json_inf_nan="constants")


StoredNotice = Annotated[Notice, BeforeValidator(as_notice)]


class Work(Record):
    """The receipt of one piece of work. It is written after its files, and removed before them."""

    keys: Keys
    files: dict[str, int] = {}
    """The size of each file that the work wrote, by its path in the store."""
    warnings: list[StoredNotice] = []
    error: str | None = None
    retry: bool = False
    """True if the error may not be the input's fault. The next run then tries again."""

    def files_are_intact(self, sizes: Sizes) -> bool:
        return all(sizes.get(path) == size for path, size in self.files.items())


def fingerprint(*parts: object) -> str:
    """A short hash of settings, or of other values that can be written as JSON."""

    def to_json(value: object) -> object:
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json")
        return vars(value) if is_dataclass(value) and not isinstance(value, Notice) else str(value)

    return hashlib.sha256(json.dumps(parts, default=to_json).encode()).hexdigest()[:20]


def _changed(work: Work, keys: Keys) -> tuple[Input, ...]:
    """An empty key stands for an input that is absent."""
    return tuple(name for name in keys if work.keys.get(name, "") != keys[name])


def has_older_version(work: Work, keys: Keys) -> bool:
    return not _VERSIONS.isdisjoint(_changed(work, keys))


def is_usable(reason: Reason | None) -> bool:
    """Whether a result holds for the present inputs. That may be a failure, which is then tried again."""
    return reason is None or reason.is_retry


def why_stale(
    work: Work | None, keys: Keys, sizes: Sizes, *, keeps_older: bool = False, older: Iterable[Keys] = ()
) -> Reason | None:
    """Compare a receipt with the current keys and files. Return None if the work is up to date.

    With `keeps_older`, it also is if only the version of its code has changed. Where a key mixes that version
    with another input, `older` gives the keys of the earlier versions.
    """
    if work is None:
        return Reason(Cause.NOT_DONE)
    if changed := _changed(work, keys):
        is_kept = keeps_older and (
            _VERSIONS.issuperset(changed) or any(not _changed(work, older_keys) for older_keys in older)
        )
        if not is_kept:
            return Reason(Cause.INPUT_CHANGED, changed)
    if not work.files_are_intact(sizes):
        return Reason(Cause.FILES_ALTERED)
    if work.retry:
        return Reason(Cause.FAILED_BEFORE)
    return None
