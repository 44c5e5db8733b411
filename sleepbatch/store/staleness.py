"""Decide whether finished work is up to date. Every step and every analysis asks `why_stale`.

The receipt of a piece of work holds its keys: a fingerprint of each input that the work depends on.
The work is stale when a key differs from the current one, or when one of its files has changed size.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, is_dataclass
from enum import Enum, StrEnum
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from sleepbatch.errors import Notice
from sleepbatch.migrations.names import as_notice


class Input(StrEnum):
    """Something that a result depends on. The values are stored in receipts, so they must not change."""

    words: str

    def __new__(cls, stored: str, words: str = "") -> Self:
        member = str.__new__(cls, stored)
        member._value_, member.words = stored, words
        return member

    SOURCE_FILES = "source_files", "the source files"
    READING_SETTINGS = "reading_settings", "the reading settings"
    KEPT_CHANNELS = "kept_channels", "the channels to keep"
    READERS = "readers", "the readers"
    RECORDING = "recording", "the recording"
    STAGES = "stages", "the stages or the night's window"
    CHANNELS = "channels", "the channels"
    SETTINGS = "settings", "the settings"
    FEATURE_SETTINGS = "feature_settings", "the feature settings"
    COLUMNS = "columns", "the cohort's set of channels"
    KERNELS = "kernels", "the kernels"
    ANALYSIS = "analysis", "the version of the analysis"
    QUALITY_RULES = "quality_rules", "the rules for bad signal"
    PLUGIN = "plugin", "the plugin"
    WHOLE_NIGHT = "whole_night", "the night"
    MASK = "mask", "the mask, the filters or the polarity"
    ARTIFACTS = "artifacts", "the marked artefacts"
    EVENTS = "events", "the events or their meaning"
    PARTS = "parts", "the parts of the night"
    USED_RESULTS = "used_results", "the results that it builds on"
    DATASET = "dataset", "the features or recordings"
    EXPERIMENT = "experiment", "the experiment's settings"
    LEARNER = "learner", "the learner's code"
    OTHER_EXPERIMENTS = "other_experiments", "the job's classes or primary experiment"
    MODEL = "model", "the model"
    MODEL_CARD = "model_card", "the model's description"
    START_TIMES = "start_times", "the start times"
    SIGNAL_QUALITY = "signal_quality", "the marks on bad signal"
    COVARIATES = "covariates", "the ages or sexes"
    CORRECTIONS = "corrections", "the corrected hypnograms or events"
    EVENT_EDITS = "event_edits", "the corrected events"
    MEASURES = "measures", "the nights' measures"
    SUBJECT_TABLE = "subject_table", "the subject table"
    CHOICE = "choice", "the choice of nights"
    COHORT = "cohort", "the recordings"
    RESULTS = "results", "the results"
    JOB = "job", "the job"
    VERSION = "version", "the version of sleepbatch"


class Cause(Enum):
    """Why work must be done."""

    INPUT_CHANGED = "changed"
    NOT_DONE = "not done yet"
    FILES_ALTERED = "its files are missing or altered"
    FAILED_BEFORE = "it failed last time"
    SUBJECT_CHANGED = "its subject changed"
    REMOVED_FROM_SOURCE = "removed from the source"
    CONVERSION_STALE = "its conversion is stale"
    EARLIER_STEPS_STALE = "earlier steps are stale"


_VERSIONS = {Input.READERS, Input.ANALYSIS, Input.QUALITY_RULES}

T = TypeVar("T")
_SHARED: dict[str, Any] = {}
_MOST_SHARED = 5000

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
            return " and ".join(name.words for name in self.changed if name != hidden) + " changed"
        return self.cause.value

    @property
    def is_retry(self) -> bool:
        """True if nothing has changed, and the work is only tried again after a crash."""
        return self.cause is Cause.FAILED_BEFORE


class Record(BaseModel):
    """Anything that the store keeps as JSON."""

    model_config = ConfigDict(ser_json_inf_nan="constants")


def shared(value: T) -> T:
    """This value, or an equal one that is in memory already. A command holds records of all nights."""
    if len(_SHARED) > _MOST_SHARED:
        _SHARED.clear()
    return _SHARED.setdefault(repr(value), value)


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
