"""The state of one step's tasks, from their submission until the step takes their results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Future


@dataclass
class Pending:
    step: str
    total: int
    results: dict[object, Any]
    """By the key of each task whose result is wanted. A result is None until it has arrived."""
    shows_progress: bool
    ended: int = 0
    failed: list[Future] = field(default_factory=list)
