"""Distributed batch analytics for sleep recordings.

Each command of the `sleepbatch` program is a function here. Start with `demo`, `inspect` and `run`.

The names in `__all__` are the public interface, and keep working in later releases. Every submodule is
private, and may change.
"""

from sleepbatch.api import (
    convert,
    demo,
    evaluate,
    features,
    fetch,
    inspect,
    open_table,
    predict,
    rank,
    report,
    run,
    status,
    train,
)
from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.results import (
    InspectedChannel,
    InspectedCohort,
    InspectedRecording,
    LeftOutRows,
    Result,
    Score,
    Status,
    StepStatus,
)
from sleepbatch.version import __version__

__all__ = [
    "InspectedChannel",
    "InspectedCohort",
    "InspectedRecording",
    "LeftOutRows",
    "Result",
    "Score",
    "SleepbatchError",
    "Status",
    "StepStatus",
    "UsageError",
    "__version__",
    "convert",
    "demo",
    "evaluate",
    "features",
    "fetch",
    "inspect",
    "open_table",
    "predict",
    "rank",
    "report",
    "run",
    "status",
    "train",
]
