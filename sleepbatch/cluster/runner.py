"""Run tasks on a Dask cluster, and handle lost workers. No cluster starts until there is a task."""

from __future__ import annotations

import concurrent.futures
import hashlib
import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from sleepbatch.cluster.forking import prepare_workers
from sleepbatch.errors import SleepbatchError, StorageError, UsageError
from sleepbatch.files import Location, without_secrets
from sleepbatch.job.settings import Cluster
from sleepbatch.progress import Progress
from sleepbatch.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
_MOST_DRIVERS = 8
_INSTALL_SAME_VERSION = "Install the same sleepbatch on the client and on every worker."


@cache
def code_version() -> str:
    """Return the version with a checksum of the code. Two installs from git can share a version number."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return f"{__version__}+{hashlib.sha256(code).hexdigest()[:8]}"


def _on_worker(version: str, task: Callable[..., T], *inputs: object) -> T:
    """Run a task if this worker has the client's code. Each task checks, as workers can join later."""
    if code_version() != version:
        raise SleepbatchError(
            f"A worker has sleepbatch {code_version()}, and the client has {version}. {_INSTALL_SAME_VERSION}"
        )
    return task(*inputs)


def checked(task: Callable[..., T]) -> Callable[..., T]:
    """Wrap a task, so that it refuses to run on a worker with other code."""
    return partial(_on_worker, code_version(), task)


def _reach(files: Sequence[Location]) -> None:
    """Check that the worker on which this runs can see these files."""
    for file in files:
        if file.info() is None:
            raise StorageError(
                f"A worker cannot see {file}. "
                "Use a bucket, or a folder that every worker has at the same path."
            )


def worker_memory() -> float:
    """Return the bytes of memory that one task may use on this worker, or infinity if there is no limit."""
    from distributed import get_worker

    with suppress(ValueError):
        worker = get_worker()
        return (worker.memory_manager.memory_limit or float("inf")) / worker.state.nthreads
    return float("inf")


@contextmanager
def _explaining_failures(step: str) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, MemoryError):
        raise SleepbatchError(
            f"Workers died repeatedly in the {step} step, probably because they ran out of memory. "
            "Give each worker more memory, use fewer workers, or fit on fewer rows with "
            "--set max_rows=N. Finished work is kept."
        ) from None
    except (ValueError, TypeError) as error:
        cause = without_secrets(str(error)).rstrip(".")
        raise SleepbatchError(
            f"The {step} step failed: {cause}. Check the classifier's parameters in experiment.params."
        ) from error


@dataclass
class Runner:
    """Submits the tasks of one command, and waits for them."""

    settings: Cluster
    progress: Progress
    workers: int | None = None
    scheduler: str | None = None
    given: Client | None = None
    """The user's own Dask client, which is left open."""
    must_reach: list[Location] = field(default_factory=list)
    """Files that the workers of a cluster that is not our own must be able to see."""
    will_import: list[str] = field(default_factory=list)
    """Modules that the first tasks need, which local workers can load while the cluster starts."""
    stack: ExitStack = field(default_factory=ExitStack)
    """Closing this cancels the unfinished tasks, and stops a cluster that the runner has started."""
    _client: Client = None
    _unfinished: set[Future] = field(default_factory=set)

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.given)) > 1:
            raise UsageError(
                "Give only one of --workers and --scheduler (in Python: workers, scheduler and client)."
            )
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"--workers must be 1 or more, not {self.workers}.")

    @property
    def client(self) -> Client:
        """The Dask client. The first use starts the cluster or connects to it."""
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

    def _connect(self) -> Client:
        class_name = self.settings.class_
        is_local_class = class_name is None or class_name.endswith("distributed.LocalCluster")
        config = {}
        if is_local_class and not self.scheduler:
            config = prepare_workers(self.will_import, self.settings.options)
        # Dask is imported only now, so that it loads while the fork server loads the workers' libraries.
        from sleepbatch.cluster.connect import connect

        return connect(self.stack, self.settings, self.workers, self.scheduler, config)

    def _cancel(self) -> None:
        with suppress(Exception):
            if self._unfinished and self._client.status == "running":
                self._client.cancel(list(self._unfinished))

    def _no_workers_error(self) -> SleepbatchError:
        return SleepbatchError(
            f"The cluster has had no worker for {self.settings.wait_s:g} s (cluster.wait_s). "
            "Start workers, then run the command again. Finished work is kept."
        )

    def _check_workers(self) -> None:
        try:
            if not self._client.nthreads():
                self.progress.note("Waiting for a worker.")
                self._client.wait_for_workers(1, timeout=self.settings.wait_s)
        except TimeoutError:
            raise self._no_workers_error() from None
        try:
            self._client.run(checked(partial(_reach, self.must_reach)))
        except (ImportError, AttributeError) as error:
            raise SleepbatchError(
                f"A worker cannot load sleepbatch ({error}). {_INSTALL_SAME_VERSION}"
            ) from None
        except OSError:
            pass  # A worker has just disappeared. Dask will replace it.

    def submit(
        self, step: str, task: Callable[..., object], *inputs: object, is_urgent: bool = False
    ) -> Future:
        """Submit a task. Its key is always new, so that Dask never returns the result of an earlier run."""
        return self.client.submit(
            checked(task), *inputs, key=f"{step}-{uuid.uuid4().hex}", priority=int(is_urgent)
        )

    def _watch(self, future: Future, finished: queue.Queue[Future]) -> None:
        self._unfinished.add(future)
        future.add_done_callback(finished.put)

    def _next_finished(self, finished: queue.Queue[T]) -> T:
        """Wait for the next task to end. Meanwhile, check that the scheduler and some worker are alive."""
        worker_last_seen = time.monotonic()
        while True:
            with suppress(queue.Empty):
                future = finished.get(timeout=2)
                self._unfinished.discard(future)
                return future
            if self._client.status != "running":
                raise self._scheduler_lost_error()
            with suppress(OSError):
                if self._client.nthreads():
                    worker_last_seen = time.monotonic()
            if time.monotonic() - worker_last_seen > self.settings.wait_s:
                raise self._no_workers_error()

    def _scheduler_lost_error(self) -> SleepbatchError:
        return SleepbatchError(
            "The connection to the scheduler was lost. Run the command again. Finished work is kept."
        )

    def _result(self, future: Future) -> Any:
        try:
            return future.result()
        except (CancelledError, ConnectionError):
            raise self._scheduler_lost_error() from None

    def gather(
        self, step: str, futures: Sequence[Future], *, wanted: Sequence[Future] | None = None
    ) -> list[Any]:
        """Wait for all of `futures`, and return the results of those in `wanted`.

        Without `wanted`, all results are returned and no progress is shown, which suits quick preparations.
        """
        finished: queue.Queue[Future] = queue.Queue()
        for future in futures:
            self._watch(future, finished)
        shows_progress = wanted is not None
        if shows_progress:
            self.progress.start(step, len(futures))
        with _explaining_failures(step):
            for _ in futures:
                future = self._next_finished(finished)
                if future.status in ("error", "cancelled"):
                    self._result(future)  # This raises the task's error.
                if shows_progress:
                    self.progress.advance(step)
            return [self._result(future) for future in (futures if wanted is None else wanted)]

    def drive(self, step: str, drivers: Sequence[Callable[[], T]]) -> list[T]:
        """Call functions that compute Dask collections and wait for them, as dask-ml's do.

        They run side by side in threads of the client, and their tasks run on the cluster.
        """
        import dask

        client, has_ended = self.client, False

        # Given the client itself, dask-ml's grid search would retry a failing fit for ever.
        def get(graph: object, keys: object, **_: object) -> object:
            if has_ended:
                raise CancelledError
            futures = client.get(graph, keys, sync=False)
            self._unfinished.update(own := list(dask.core.flatten([futures])))
            results = client.gather(futures)
            self._unfinished.difference_update(own)
            return results

        finished: queue.Queue[concurrent.futures.Future[T]] = queue.Queue()
        pool = ThreadPoolExecutor(_MOST_DRIVERS)
        self.progress.start(step, len(drivers))
        with dask.config.set(scheduler=get), _explaining_failures(step):
            try:
                calls = [pool.submit(driver) for driver in drivers]
                for call in calls:
                    call.add_done_callback(finished.put)
                for _ in calls:
                    self._result(self._next_finished(finished))
                    self.progress.advance(step)
            except BaseException:
                has_ended = True
                self._cancel()
                raise
            finally:
                pool.shutdown(cancel_futures=True)
        return [call.result() for call in calls]

    def each(
        self, step: str, tasks: Iterable[tuple[str, Callable[[], T]]], total: int
    ) -> Iterator[tuple[str, T | None]]:
        """Run independent, named tasks, and yield each name with its result as the tasks finish.

        The result is None for a task that kills its worker even when it runs alone.
        """
        # The scheduler holds a limited number of tasks at a time, however large the cohort is.
        max_submitted = max(4 * sum(self.client.nthreads().values()), 256)
        from distributed import KilledWorker

        finished: queue.Queue[Future] = queue.Queue()
        running: dict[Future, tuple[str, Callable[[], T]]] = {}
        suspects = []
        self.progress.start(step, total)
        waiting = iter(tasks)
        while True:
            for name, task in itertools.islice(waiting, max_submitted - len(running)):
                future = self.submit(step, task)
                running[future] = name, task
                self._watch(future, finished)
            if not running:
                break
            future = self._next_finished(finished)
            name, task = running.pop(future)
            try:
                yield name, self._result(future)
                self.progress.advance(step)
            except KilledWorker:
                suspects.append((name, task))
        # Dask fails every task that a dying worker held. To find the real cause, each one is run again alone.
        for name, task in suspects:
            self._watch(self.submit(step, task), finished)
            try:
                yield name, self._result(self._next_finished(finished))
            except KilledWorker:
                yield name, None
            self.progress.advance(step)
