"""Distributed batch analytics for sleep recordings. Each command is one function here.

The names in `__all__` are the public interface. Every submodule is private, and may change.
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
from sleepbatch.version import __version__

__all__ = [
    "SleepbatchError",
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
