"""What the store remembers of finished work.

A receipt is written after its files, and removed before them.
"""

import hashlib
import json
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.stages import STAGES, Grouping, from_text

NEW = "not done yet"
RETRY = "it failed last time"


def fingerprint(*parts: Any) -> str:
    def plain(value: Any) -> Any:
        return value.model_dump(mode="json") if isinstance(value, BaseModel) else str(value)

    return hashlib.sha256(json.dumps(parts, default=plain).encode()).hexdigest()[:20]


class Record(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class Work(Record):
    keys: dict[str, str]
    """A fingerprint of each thing that the work depends on, by the words that explain a rerun."""
    files: dict[str, int] = {}
    """Sizes by path in the store."""
    warnings: list[str] = []
    error: str | None = None
    retry: bool = False
    """The error may not be the input's fault, so the next run tries again."""


def why_stale(work: Work | None, keys: Mapping[str, str], sizes: Mapping[str, int]) -> str | None:
    """None when the work is up to date."""
    if work is None:
        return NEW
    if changed := [name for name in keys if work.keys.get(name) != keys[name]]:
        return f"{' and '.join(changed)} changed"
    if any(sizes.get(path) != size for path, size in work.files.items()):
        return "its files are missing or altered"
    return RETRY if work.retry else None


class StoredChannel(NamedTuple):
    label: str
    rate: float
    unit: str
    calibrated: bool
    gain: float
    offset: float
    digital_range: tuple[int, int]


class Converted(Work):
    content: str = ""
    """A fingerprint of what was read. Touching or moving the source does not change it."""
    checksum: str | None = None
    identity: str | None = None
    """The same for two copies of one recording."""
    start_date: date | None = None
    start_clock_s: float | None = None
    duration_s: float | None = None
    offset_s: float = 0.0
    stretches: list[tuple[float, float]] = []
    whole: list[tuple[int, int]] = []
    """The ranges of epochs that have signal, or imported features, throughout."""
    channels: list[StoredChannel] = []
    """Those that run through the whole night."""
    recalibrations: list[tuple[int, StoredChannel]] = []
    """In a night of several parts: the first epoch from which a channel has another range or unit."""
    stages: str = ""
    merged_stages: list[tuple[int, ...]] = []
    """Groups of stages that the scoring does not tell apart."""
    stages_from_model: bool = False
    other_scorers: dict[str, str] = {}
    lights: dict[str, float] = {}
    """The first "off" and the last "on"."""
    light_marks: list[tuple[float, str]] = []
    event_families: dict[str, str] = {}
    breathing: Breathing | None = None
    """None if version 1 of the readers wrote the receipt."""
    rows_left_out: int = 0

    @property
    def hypnogram(self) -> np.ndarray:
        return from_text(self.stages)

    def can_give(self, classes: Grouping) -> bool:
        """Whether the scoring tells these classes apart."""
        merged = [{STAGES[stage] for stage in stages} for stages in self.merged_stages]
        return all(any(stages <= set(members) for members in classes.values()) for stages in merged)

    @property
    def whole_epochs(self) -> np.ndarray:
        return np.concatenate([np.arange(start, stop, dtype="i4") for start, stop in self.whole or [(0, 0)]])

    @property
    def within_signal(self) -> np.ndarray:
        """The hypnogram without labels past the signal's end."""
        return self.hypnogram[: max(self.whole[-1][1], 0)] if self.whole else self.hypnogram


class Featured(Work):
    rows: int = 0
    channels: dict[str, str] = {}
    usable: float | None = None
    spectra: dict[str, str] = {}
    """Mean power density of each stage, as base64 of float32."""
    event_types: list[str] = []


class Receipt(Record):
    recording: str
    subject: str
    converted: Converted
    featured: Featured | None = None


class Outcome(Work):
    """One experiment's results. With `error` it could not run on this cohort, and that says why."""

    name: str
    split: str
    classes: list[str] = []
    confusions: dict[str, list[list[int]]] = {}
    """By recording."""
    fold_accuracy: dict[str, float] = {}
    confidence: list[list[float]] = []
    roc_auc: float | None = None
    seconds: float | None = None
    hypnograms: dict[str, str] = {}
    """By recording, from epoch 0: a class's index, or a full stop where there is no prediction."""
    members: dict[str, list[str]] = {}
    """The stages of each class."""
    method: str = ""
    far: list[str] = []
    """Predicted recordings whose features are unlike those of training."""

    @property
    def pooled_confusion(self) -> np.ndarray:
        return np.sum(list(self.confusions.values()), axis=0)


class Ranking(Work):
    columns: list[str] = []
    bits: list[float] = []
    by_stage: dict[str, list[float]] = {}
