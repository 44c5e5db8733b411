"""What a job learns from a night's rows: an epoch's stage, a scored event's type, or where events are.

Everything that differs between their rows is decided here.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.analyses.roles import FeaturePlan
from sleepbatch.analyses.step_features import step_columns
from sleepbatch.analyses.steps import BY_EPOCH, EPOCH_CLASSES, EVENT_COUNT
from sleepbatch.job.experiments import trimming_in_words
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.learning.splits import tested_classes
from sleepbatch.learning.step_layout import StepLayout
from sleepbatch.sleep.sought_events import SoughtEvents
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, MOVEMENT, NO_CLASS, stages_at, to_classes
from sleepbatch.store import schemas
from sleepbatch.store.briefs import BriefReceipt, BriefResult
from sleepbatch.store.epochs import stage_names
from sleepbatch.store.schemas import TableSchema


class NightRows(NamedTuple):
    """The rows of one night: its epochs, or its instants inside events."""

    epochs: np.ndarray
    x: np.ndarray
    """The features, as rows × columns."""
    extra: pa.Table
    """The columns that the target needs, beside the epoch and the features."""


class Target(ABC):
    rows_table: ClassVar[TableSchema]
    """The table that holds the rows. The per-night analysis that writes it has the same name."""
    extra_columns: ClassVar[tuple[str, ...]]
    predictions_table: ClassVar[TableSchema]
    labels_in_words: ClassVar[str]
    can_stage_nights: ClassVar[bool]
    """Whether a model of this target gives a hypnogram."""

    @property
    def rows_per_unit(self) -> int:
        """The number of successive rows that are selected, and put into a fold, as one."""
        return 1

    def columns(self, plan: FeaturePlan) -> list[str]:
        return plan.columns

    def learns_from(self, rows: BriefResult) -> bool:
        return bool(rows.rows)

    def may_use(self, column: str, settings: Experiment) -> bool:
        return True

    @abstractmethod
    def classes(self, settings: Experiment) -> list[str]:
        """The names of the classes, in the order of their indices."""

    @abstractmethod
    def stages_of_classes(self, settings: Experiment) -> dict[str, list[str]]:
        """The stages that each class stands for."""

    @abstractmethod
    def has_labels(self, hypnogram: np.ndarray) -> bool:
        """Whether a night with this hypnogram can have any labelled row."""

    @abstractmethod
    def labels(self, hypnogram: np.ndarray, rows: NightRows, settings: Experiment) -> np.ndarray:
        """The class index of each row, or NO_CLASS for a row that is neither learned from nor tested."""

    @abstractmethod
    def event_numbers(self, rows: NightRows) -> np.ndarray:
        """The event of each row, for the split by event."""

    @abstractmethod
    def prediction_columns(
        self, hypnogram: np.ndarray, rows: NightRows, true_classes: pa.Array
    ) -> dict[str, pa.Array]:
        """The columns of the predictions table that say what each row truly is."""

    @abstractmethod
    def method_in_words(self, settings: Experiment) -> list[str]:
        """Phrases for the description of a score."""

    @abstractmethod
    def window_in_words(self, settings: Experiment) -> str:
        """A phrase for an error about missing columns, with its leading space."""


@dataclass(frozen=True)
class StageTarget(Target):
    rows_table = schemas.FEATURES
    extra_columns = ()
    predictions_table = schemas.PREDICTIONS
    labels_in_words = "scored stages"
    can_stage_nights = True

    def classes(self, settings: Experiment) -> list[str]:
        return list(settings.grouping)

    def stages_of_classes(self, settings: Experiment) -> dict[str, list[str]]:
        return {name: list(stages) for name, stages in settings.grouping.items()}

    def has_labels(self, hypnogram: np.ndarray) -> bool:
        return bool((hypnogram < MOVEMENT).any())

    def labels(self, hypnogram: np.ndarray, rows: NightRows, settings: Experiment) -> np.ndarray:
        trim = None if settings.trim == "none" else settings.trim
        return tested_classes(hypnogram, rows.epochs, settings.grouping, trim, in_pairs=settings.window == 60)

    def event_numbers(self, rows: NightRows) -> np.ndarray:
        return np.zeros(0, "i8")  # A stages job cannot be split by event.

    def prediction_columns(
        self, hypnogram: np.ndarray, rows: NightRows, true_classes: pa.Array
    ) -> dict[str, pa.Array]:
        return {"stage": true_classes}

    def method_in_words(self, settings: Experiment) -> list[str]:
        return [trimming_in_words(settings)]

    def window_in_words(self, settings: Experiment) -> str:
        return f" with a window of {settings.window} s"


@dataclass(frozen=True)
class EventTarget(Target):
    rows_table = schemas.INSTANTS
    extra_columns = ("time_s", "event", "type")
    predictions_table = schemas.EVENT_PREDICTIONS
    labels_in_words = "scored events"
    can_stage_nights = False

    event_types: tuple[str, ...]

    def columns(self, plan: FeaturePlan) -> list[str]:
        return list(plan.roles.roles)

    def classes(self, settings: Experiment) -> list[str]:
        return list(self.event_types)

    def stages_of_classes(self, settings: Experiment) -> dict[str, list[str]]:
        return {}

    def has_labels(self, hypnogram: np.ndarray) -> bool:
        return True

    def labels(self, hypnogram: np.ndarray, rows: NightRows, settings: Experiment) -> np.ndarray:
        types = pc.index_in(rows.extra["type"], pa.array(self.event_types)).to_numpy()
        if not settings.per_stage:
            return types
        is_asleep = to_classes(stages_at(hypnogram, rows.epochs), GROUPINGS["aasm"]) > 0
        return np.where(is_asleep, types, NO_CLASS)

    def event_numbers(self, rows: NightRows) -> np.ndarray:
        return rows.extra["event"].to_numpy().astype("i8")

    def prediction_columns(
        self, hypnogram: np.ndarray, rows: NightRows, true_classes: pa.Array
    ) -> dict[str, pa.Array]:
        return {
            "stage": stage_names(stages_at(hypnogram, rows.epochs)),
            "time_s": rows.extra["time_s"],
            "event": rows.extra["event"],
            "type": true_classes,
        }

    def method_in_words(self, settings: Experiment) -> list[str]:
        return ["one model for each sleep stage"] if settings.per_stage else []

    def window_in_words(self, settings: Experiment) -> str:
        return ""


@dataclass(frozen=True)
class DetectionTarget(Target):
    rows_table = schemas.STEPS
    extra_columns = ("stage", "time_s", "event", "type", "scored")
    predictions_table = schemas.PREDICTIONS
    labels_in_words = "scored events of the kind that is sought"
    can_stage_nights = False

    sought: SoughtEvents
    step_s: float
    kinds: Mapping[str, str]
    """Of each role."""
    event_types: Sequence[str]
    by_epoch: bool

    @cached_property
    def _role_of(self) -> dict[str, str]:
        return step_columns(self.kinds)

    def layout(self, columns: Sequence[str]) -> StepLayout:
        roles = [self._role_of[column] for column in columns]
        kinds = {role: self.kinds[role] for role in roles}
        return StepLayout(columns, roles, kinds, self.step_s, self.sought.kind.shortest_s, self.by_epoch)

    @property
    def rows_per_unit(self) -> int:
        return round(EPOCH_S / self.step_s)

    def columns(self, plan: FeaturePlan) -> list[str]:
        return [column for column, role in self._role_of.items() if role in plan.roles.roles]

    def learns_from(self, rows: BriefResult) -> bool:
        """Marked epochs among real events would teach that an event fills its epoch."""
        return bool(rows.rows) and (self.by_epoch or not rows.figures[BY_EPOCH])

    def may_use(self, column: str, settings: Experiment) -> bool:
        return self._role_of[column] in settings.sensors

    def classes(self, settings: Experiment) -> list[str]:
        return list(EPOCH_CLASSES)

    def stages_of_classes(self, settings: Experiment) -> dict[str, list[str]]:
        return {}

    def has_labels(self, hypnogram: np.ndarray) -> bool:
        return True

    def in_events(self, rows: NightRows) -> np.ndarray:
        flags = rows.extra["event"].is_valid().to_numpy()
        if not self.by_epoch:
            return flags
        return np.repeat(flags.reshape(-1, self.rows_per_unit).any(axis=1), self.rows_per_unit)

    def labels(self, hypnogram: np.ndarray, rows: NightRows, settings: Experiment) -> np.ndarray:
        is_used = rows.extra["scored"].to_numpy() & self.layout([]).is_row(len(rows.x))
        return np.where(is_used, self.in_events(rows), NO_CLASS)

    def event_numbers(self, rows: NightRows) -> np.ndarray:
        return np.zeros(0, "i8")

    def prediction_columns(
        self, hypnogram: np.ndarray, rows: NightRows, true_classes: pa.Array
    ) -> dict[str, pa.Array]:
        return {"stage": true_classes}

    def method_in_words(self, settings: Experiment) -> list[str]:
        return [f"steps of {self.step_s:g} s"]

    def window_in_words(self, settings: Experiment) -> str:
        return f" of the sensors {', '.join(settings.sensors)}"


def _detection_target(job: Job, sought: SoughtEvents, receipts: Iterable[BriefReceipt]) -> DetectionTarget:
    results = [own for receipt in receipts if (own := receipt.analyses.get(schemas.STEPS.name))]
    with_events = [own for own in results if own.figures.get(EVENT_COUNT)]
    return DetectionTarget(
        sought,
        job.step_s,
        {role: job.channels[role].kind for role in job.roles},
        sorted({name for own in with_events for name in own.classes}),
        by_epoch=2 * sum(own.figures[BY_EPOCH] for own in with_events) > len(with_events),
    )


def target_of(job: Job, receipts: Iterable[BriefReceipt]) -> Target:
    """The classes of an events job are the event types that occur in these recordings."""
    if job.sought:
        return _detection_target(job, job.sought, receipts)
    if not job.events:
        return StageTarget()
    found = (receipt.analyses.get(EventTarget.rows_table.name) for receipt in receipts)
    return EventTarget(tuple(sorted({name for instants in found if instants for name in instants.classes})))
