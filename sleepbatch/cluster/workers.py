"""Check each worker, run a task on it, and watch whether the cluster can still work."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from sleepbatch.errors import SleepbatchError, StorageError, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.plugins import describe_failure
from sleepbatch.version import __version__

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
INSTALL_SAME_VERSION = "Install the same sleepbatch on the client, on the scheduler and on every worker."
POLL_S = 2
_ANSWER_S = 20
_Workers = Mapping[str, Mapping[str, Any]]
"""What the scheduler knows of each worker, by its address."""


class TaskFailure(Exception):
    """An unexpected error on a worker, in words."""


@cache
def code_version() -> str:
    """Return the version with a checksum of the code. Two installs from git can share a version number."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return f"{__version__}+{hashlib.sha256(code).hexdigest()[:8]}"


def check_version(client_version: str, machine: str) -> None:
    if code_version() != client_version:
        raise SleepbatchError(
            f"{machine} has sleepbatch {code_version()}, and the client has {client_version}. "
            f"{INSTALL_SAME_VERSION}"
        )


@cache
def check_worker(client_version: str, must_reach: tuple[Location, ...]) -> None:
    """Check that this worker has the client's code, and can see these files. Only a success is cached."""
    check_version(client_version, "A worker")
    for file in must_reach:
        if file.info() is None:
            raise StorageError(
                f"A worker cannot see {file}. "
                "Use a bucket, or a folder that every worker has at the same path."
            )


def run_checked(check: Callable[[], None], task: Callable[..., T], *inputs: object) -> T:
    check()
    try:
        return task(*inputs)
    except (SleepbatchError, MemoryError):
        raise
    except Exception as error:
        # Only here does the traceback still have a plugin's frames.
        raise TaskFailure(describe_failure(error)) from error


def worker_memory() -> float:
    """Return the bytes of memory that one task may use on this worker, or infinity if there is no limit."""
    from distributed import get_worker

    with suppress(ValueError):
        worker = get_worker()
        return (worker.memory_manager.memory_limit or float("inf")) / worker.state.nthreads
    return float("inf")


def scheduler_lost_error() -> SleepbatchError:
    return SleepbatchError(
        "The connection to the scheduler was lost. Run the command again. Finished work is kept."
    )


def check_scheduler(client: Client) -> None:
    """The scheduler unpickles the tasks, so it needs their code too."""
    try:
        client.run_on_scheduler(partial(check_version, code_version(), "The scheduler"))
    except (ImportError, AttributeError) as error:
        raise SleepbatchError(
            f"The scheduler cannot load sleepbatch ({error}). {INSTALL_SAME_VERSION}"
        ) from None


def _is_executing(worker: Mapping[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


@dataclass
class ClusterWatch:
    client: Client
    note: Callable[[str], None]
    wait_s: float
    worker_check: Callable[[], Callable[[], None]] | None
    """Gives the function to run on each new worker. It is None for our own local workers."""
    replace_lost: Callable[[Collection[object]], None] | None = None
    """Is given the names of the present workers, if we have started the cluster's jobs."""
    threads: int = 0
    """How many tasks the workers could run at once, when they were last seen."""
    _checked: set[str] = field(default_factory=set)
    _last_poll: float = 0

    def reaches_scheduler(self) -> bool:
        with suppress(Exception):
            return self.client.status == "running" and bool(
                self.client.sync(self.client.scheduler.identity, n_workers=0, callback_timeout=_ANSWER_S)
            )
        return False

    def _workers(self) -> _Workers:
        if self.client.status != "running":
            raise scheduler_lost_error()
        with suppress(OSError):
            return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        return {}

    def check_new_workers(self) -> _Workers:
        workers = self._workers()
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        new = [address for address in workers if address not in self._checked]
        if new and self.worker_check:
            try:
                self.client.run(self.worker_check(), workers=new)
            except SleepbatchError:
                raise
            except OSError:
                return workers  # One has just disappeared. The others are checked again next time.
            except Exception as error:  # Dask gives a worker's failure to unpickle as a plain Exception.
                message = f"A worker cannot load sleepbatch ({error}). {INSTALL_SAME_VERSION}"
                raise SleepbatchError(message) from None
        self._checked.update(new)
        return workers

    def _stalled_because(self, workers: _Workers) -> str | None:
        if not workers:
            self.note("Waiting for a worker.")
            return f"The cluster has had no worker for {self.wait_s:g} s (cluster.wait_s). Start workers"
        paused = abbreviate(
            str(worker["name"]) for worker in workers.values() if worker.get("status") == "paused"
        )
        # A paused worker finishes its present task, but may then keep its next ones for ever.
        if not paused or any(map(_is_executing, workers.values())):
            return None
        self.note(f"Waiting, because Dask has paused workers that are short of memory: {paused}.")
        return (
            f"No task has run for {self.wait_s:g} s (cluster.wait_s), because Dask has paused workers that "
            f"are short of memory: {paused}. Restart them with more memory"
        )

    def poll(self, last_progress: float) -> float:
        """Look at the cluster, unless that has just been done. Return when it was last able to work."""
        now = time.monotonic()
        if now - self._last_poll < POLL_S:
            return last_progress
        self._last_poll = now
        workers = self.check_new_workers()
        if self.replace_lost:
            self.replace_lost([worker["name"] for worker in workers.values()])
        problem = self._stalled_because(workers)
        if problem and now - last_progress > self.wait_s:
            raise SleepbatchError(f"{problem}, then run the command again. Finished work is kept.")
        return last_progress if problem else now
