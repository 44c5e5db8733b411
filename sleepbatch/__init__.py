"""Distributed batch analytics for sleep recordings.

Each command of the `sleepbatch` program is a function here. Start with `demo`, `inspect` and `run`.

The names in `__all__` are the public interface. Every submodule is private, and may change.
"""

from typing import TYPE_CHECKING

from sleepbatch.api import (
    convert,
    demo,
    evaluate,
    features,
    fetch,
    forget,
    inspect,
    load_model,
    measure,
    open_night,
    open_table,
    predict,
    rank,
    report,
    review,
    run,
    status,
    train,
)
from sleepbatch.errors import Notice, SleepbatchError, UsageError
from sleepbatch.notebook import StagingModel
from sleepbatch.results import (
    InspectedChannel,
    InspectedCohort,
    InspectedRecording,
    InspectedWarning,
    LeftOutRows,
    OutcomeScore,
    Result,
    Score,
    Status,
    StepStatus,
)
from sleepbatch.version import __version__

if TYPE_CHECKING:
    from sleepbatch.night.data import ChannelData, NightData

__all__ = [
    "ChannelData",
    "InspectedChannel",
    "InspectedCohort",
    "InspectedRecording",
    "InspectedWarning",
    "LeftOutRows",
    "NightData",
    "Notice",
    "OutcomeScore",
    "Result",
    "Score",
    "SleepbatchError",
    "StagingModel",
    "Status",
    "StepStatus",
    "UsageError",
    "__version__",
    "convert",
    "demo",
    "evaluate",
    "features",
    "fetch",
    "forget",
    "inspect",
    "load_model",
    "measure",
    "open_night",
    "open_table",
    "predict",
    "rank",
    "report",
    "review",
    "run",
    "status",
    "train",
]


def __getattr__(name: str) -> object:
    """A night needs NumPy and Arrow, which `sleepbatch --help` should not wait for."""
    if name not in ("ChannelData", "NightData"):
        raise AttributeError(f"module 'sleepbatch' has no attribute '{name}'")
    from sleepbatch.night import data

    return getattr(data, name)
