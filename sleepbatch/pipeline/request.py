"""What the caller gives to a command."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sleepbatch.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

PathOrUrl = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    store: PathOrUrl
    job: PathOrUrl | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    workers: int | None = None
    scheduler: str | None = None
    client: Client | None = None
    progress: Progress = field(default_factory=Progress)
