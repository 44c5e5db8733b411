"""What the caller gives to a command."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sleepbatch.cluster.forking import prepare_early
from sleepbatch.parameters import PathOrUrl
from sleepbatch.progress import Progress

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Request:
    store: PathOrUrl
    job: PathOrUrl | None = None
    settings: Mapping[str, object] = field(default_factory=dict)
    workers: int | None = None
    scheduler: str | None = None
    client: Client | None = None
    allow_removal: bool = False
    is_predict: bool = False
    progress: Progress = field(default_factory=Progress)

    def prepare_workers(self, *, with_kernels: bool) -> None:
        """A new store always has work. So its workers' libraries can load while the client loads its own."""
        place = os.fspath(self.store)
        is_new = "://" not in place and not os.path.exists(os.path.expanduser(place))
        # Reading the job would tell for sure, but its imports are the wait that this is meant to overlap.
        may_name_cluster = self.job or any(
            key.startswith(("cluster", "class", "options")) for key in self.settings
        )
        if is_new and not (may_name_cluster or self.scheduler or self.client):
            prepare_early(with_kernels=with_kernels)
