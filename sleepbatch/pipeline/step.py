"""The shape that every step has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Self, TypeVar

from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store.staleness import Reason

Submitted = TypeVar("Submitted")
"""Whatever a step hands from `submit` to `record`, usually futures."""


@dataclass(frozen=True)
class StepCheck:
    """The state of a step's items, which are recordings, experiments, or its single result."""

    done: int = 0
    stale: Mapping[str, Reason] = field(default_factory=dict)
    failed: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_one(cls, item: str, reason: Reason | None) -> Self:
        return cls(stale={item: reason}) if reason else cls(done=1)


class Step(ABC, Generic[Submitted]):
    """`status` calls `applies` and `check`. `run` calls the same two, and then `submit` and `record`."""

    name: ClassVar[str]
    item: ClassVar[str] = "all"
    """What `status` calls the step's work while earlier steps are stale."""

    @abstractmethod
    def applies(self, view: StoreView) -> bool:
        """Whether the step has any meaning for this store and job."""

    @abstractmethod
    def check(self, view: StoreView) -> StepCheck:
        """Say what is done, stale and failed. This must not write anything."""

    @abstractmethod
    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Submitted:
        """Create the tasks for the stale items. This is also called when there are none."""

    @abstractmethod
    def record(self, execution: Execution, view: StoreView, submitted: Submitted) -> StoreView:
        """Wait for the tasks, and return the view with their receipts."""

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        """Called if the step does not apply. It may say why, and remove what the step once left."""
        return view
