"""Run tasks and watch over them. No cluster starts until there is a task."""

import hashlib
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from sleepbatch.cluster.forking import prepare_workers
from sleepbatch.errors import SleepbatchError, StorageError, UsageError
from sleepbatch.files import Location, without_secrets
from sleepbatch.job.settings import Cluster
from sleepbatch.progress import Progress
from sleepbatch.version import __version__

T = TypeVar("T")
_SAME_CODE = "Install the same sleepbatch on the client and on every worker."


@cache
def code_version() -> str:
    """The version with a checksum of the code, as two installs from git can share a version number."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return f"{__version__}+{hashlib.sha256(code).hexdigest()[:8]}"


def _on_worker(version: str, task: Callable[..., T], *inputs: Any) -> T:
    """Checked with every task, because a worker may join at any time."""
    if code_version() != version:
        raise SleepbatchError(
            f"A worker has sleepbatch {code_version()}, and the client has {version}. {_SAME_CODE}"
        )
    return task(*inputs)


def _reach(files: Sequence[Location]) -> None:
    for file in files:
        if file.info() is None:
            raise StorageError(
                f"A worker cannot see {file}. "
                "Use a bucket, or a folder that every worker has at the same path."
            )


def worker_memory() -> float:
    """The bytes that one task may count on, where this runs."""
    from distributed import get_worker

    with suppress(ValueError):
        worker = get_worker()
        return (worker.memory_manager.memory_limit or float("inf")) / worker.state.nthreads
    return float("inf")


@dataclass
class Runner:
    settings: Cluster
    progress: Progress
    workers: int | None = None
    scheduler: str | None = None
    given: Any = None
    """The user's own Dask client, which is left open."""
    must_reach: list[Location] = field(default_factory=list)
    will_import: list[str] = field(default_factory=list)
    """Modules that the first tasks need, which local workers can load while the cluster starts."""
    stack: ExitStack = field(default_factory=ExitStack)
    _client: Any = None
    _live: set[Any] = field(default_factory=set)

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.given)) > 1:
            raise UsageError("Give only one of workers, scheduler and client.")
        if self.workers is not None and self.workers < 1:
            raise UsageError("--workers must be 1 or more.")

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = self.given or self._connect()
            self.stack.callback(self._cancel)
            self.progress.note(f"Dashboard: {self._client.dashboard_link}")
            if self.given or self.scheduler or self.settings.class_:
                self._check_workers()
        return self._client

    @property
    def has_started(self) -> bool:
        return self._client is not None

    def _connect(self) -> Any:
        kind = self.settings.class_
        local = not self.scheduler and (kind is None or kind.endswith("distributed.LocalCluster"))
        config = prepare_workers(self.will_import, self.settings.options) if local else {}
        # Dask is imported only now, beside the workers' own imports.
        from sleepbatch.cluster.connect import connect

        return connect(self.stack, self.settings, self.workers, self.scheduler, config)

    def _cancel(self) -> None:
        with suppress(Exception):
            if self._live and self._client.status == "running":
                self._client.cancel(list(self._live))

    def _no_workers(self) -> SleepbatchError:
        return SleepbatchError(
            f"The cluster has had no worker for {self.settings.wait_s:g} s (cluster.wait_s). "
            "Start workers and run the command again: finished work is kept."
        )

    def _check_workers(self) -> None:
        try:
            if not self._client.nthreads():
                self.progress.note("Waiting for a worker.")
                self._client.wait_for_workers(1, timeout=self.settings.wait_s)
        except TimeoutError:
            raise self._no_workers() from None
        try:
            self._client.run(partial(_on_worker, code_version(), partial(_reach, self.must_reach)))
        except (ImportError, AttributeError) as error:
            raise SleepbatchError(f"A worker cannot load sleepbatch ({error}). {_SAME_CODE}") from None
        except OSError:
            pass  # A worker that has just vanished is Dask's to replace.

    def submit(self, step: str, task: Callable[..., Any], *inputs: Any) -> Any:
        """A future. The key is always new, so Dask never answers from an earlier run."""
        return self.client.submit(
            partial(_on_worker, code_version(), task), *inputs, key=f"{step}-{uuid.uuid4().hex}"
        )

    def _watch(self, future: Any, finished: "queue.Queue[Any]") -> None:
        self._live.add(future)
        future.add_done_callback(finished.put)

    def _next(self, finished: "queue.Queue[Any]") -> Any:
        last_seen = time.monotonic()
        while True:
            with suppress(queue.Empty):
                future = finished.get(timeout=2)
                self._live.discard(future)
                return future
            if self._client.status != "running":
                raise self._lost()
            with suppress(OSError):
                last_seen = time.monotonic() if self._client.nthreads() else last_seen
            if time.monotonic() - last_seen > self.settings.wait_s:
                raise self._no_workers()

    def _lost(self) -> SleepbatchError:
        return SleepbatchError("The scheduler was lost. Run the command again: finished work is kept.")

    def _result(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        try:
            return future.result()
        except (CancelledError, ConnectionError):
            raise self._lost() from None

    def gather(self, step: str, futures: Sequence[Any], *, wanted: Sequence[Any] | None = None) -> list[Any]:
        """Wait for all of `futures`, with progress, and fetch the results of those `wanted`."""
        from distributed import KilledWorker

        finished: queue.Queue[Any] = queue.Queue()
        for future in futures:
            self._watch(future, finished)
        if wanted is not None:
            self.progress.start(step, len(futures))
        try:
            for _ in futures:
                if (future := self._next(finished)).status in ("error", "cancelled"):
                    self._result(future)
                if wanted is not None:
                    self.progress.advance(step)
            return [self._result(future) for future in (futures if wanted is None else wanted)]
        except (KilledWorker, MemoryError):
            raise SleepbatchError(
                f"Workers died again and again in the {step} step, most likely for lack of memory. "
                "Give each more, "
                "use fewer, or train out of core with --set experiment.model=sgd. Finished work is kept."
            ) from None
        except (ValueError, TypeError) as error:
            raise SleepbatchError(
                without_secrets(f"The {step} step failed: {error} Check the job's params.")
            ) from error

    def each(
        self, step: str, tasks: Iterable[tuple[str, Callable[[], T]]], total: int
    ) -> Iterator[tuple[str, T | None]]:
        """Independent tasks as they finish.

        The result is None for one that kills its worker even when alone.
        """
        # Only a few tasks are known to the scheduler at a time, however large the cohort.
        room = max(4 * sum(self.client.nthreads().values()), 256)
        from distributed import KilledWorker

        finished: queue.Queue[Any] = queue.Queue()
        running: dict[Any, tuple[str, Callable[[], T]]] = {}
        suspects = []
        self.progress.start(step, total)
        waiting = iter(tasks)
        while True:
            for name, task in itertools.islice(waiting, room - len(running)):
                running[future := self.submit(step, task)] = name, task
                self._watch(future, finished)
            if not running:
                break
            name, task = running.pop(future := self._next(finished))
            try:
                yield name, self._result(future)
                self.progress.advance(step)
            except KilledWorker:
                suspects.append((name, task))
        # Dask blames every task that a dying worker held, so each suspect gets a trial of its own.
        for name, task in suspects:
            self._watch(self.submit(step, task), finished)
            try:
                yield name, self._result(self._next(finished))
            except KilledWorker:
                yield name, None
            self.progress.advance(step)
