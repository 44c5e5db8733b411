"""Run tasks on a Dask cluster, and handle lost workers. No cluster starts until there is a task."""

from __future__ import annotations

import concurrent.futures
import math
import operator
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast

from sleepbatch.cluster.forking import prepare_workers
from sleepbatch.cluster.workers import (
    POLL_S,
    ClusterWatch,
    TaskFailure,
    check_scheduler,
    check_worker,
    code_version,
    run_checked,
    scheduler_lost_error,
)
from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.files import Location
from sleepbatch.job.plugins import describe_failure
from sleepbatch.job.settings import Cluster
from sleepbatch.progress import Progress

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
Task = TypeVar("Task", bound=Callable[[], object])
_MOST_DRIVERS = 8
# Dask spends about 8 ms of the client's and the scheduler's time on a task, so quick ones go together.
_GROUP_S, _LARGEST_GROUP = 3, 40
_WAITING_PER_THREAD, _WAITING_FOR_NEW_WORKERS = 4, 256


def _in_turn(tasks: Sequence[Callable[[], T]]) -> tuple[list[T], float]:
    """Also return the mean time of a task."""
    started = time.perf_counter()
    return [task() for task in tasks], max(time.perf_counter() - started, 1e-6) / len(tasks)


@dataclass
class Pending:
    """The state of one step's tasks, from their submission until the step takes their results."""

    step: str
    total: int
    results: dict[object, Any]
    """By the key of each task whose result is wanted. A result is None until it has arrived."""
    shows_progress: bool
    ended: deque[object] = field(default_factory=deque)
    """The keys of the tasks that have ended well, until the step takes note of them."""
    failed: list[Future] = field(default_factory=list)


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
    except SleepbatchError:
        raise
    except Exception as error:
        cause = error if isinstance(error, TaskFailure) else describe_failure(error)
        raise SleepbatchError(
            f"The {step} step failed: {cause}. Finished work is kept. "
            "If no plugin of yours is the cause, please report this as a bug."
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
    client_will_import: list[str] = field(default_factory=list)
    """Modules that a later step needs here. One loads each time that the client waits for local workers."""
    around_tasks: Callable[..., Any] = operator.call
    """Is called on the worker with each task and its inputs."""
    stack: ExitStack = field(default_factory=ExitStack)
    """Closing this cancels the unfinished tasks, and stops a cluster that the runner has started."""
    _health: ClusterWatch | None = None
    _unfinished: set[Future] = field(default_factory=set)
    _to_handle: queue.Queue[Callable[[], None]] = field(default_factory=queue.Queue)
    """What to do about each task that has ended. Dask's threads add to it, and `_wait` works it off."""
    _notes: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.given)) > 1:
            raise UsageError(
                "Give only one of --workers and --scheduler (in Python: workers, scheduler and client)."
            )
        if self.workers is not None and self.workers < 1:
            raise UsageError(f"--workers must be 1 or more, not {self.workers}.")

    @contextmanager
    def running(self) -> Iterator[None]:
        """At the end, stop the tasks and the cluster. Dask has many errors for a scheduler that has gone."""
        with self.stack:
            try:
                yield
            except Exception:
                if self._health and not self._health.reaches_scheduler():
                    raise scheduler_lost_error() from None
                raise

    def note(self, text: str) -> None:
        """Tell the user something, unless it has been said already."""
        if text not in self._notes:
            self._notes.add(text)
            self.progress.note(text)

    @property
    def client(self) -> Client:
        """The Dask client. The first use starts the cluster or connects to it."""
        return self._connected().client

    @property
    def has_started(self) -> bool:
        return self._health is not None

    @property
    def _is_local(self) -> bool:
        """True for the cluster of our own worker processes on this machine."""
        class_name = self.settings.class_
        is_local_class = class_name is None or class_name.endswith("distributed.LocalCluster")
        return is_local_class and not (self.scheduler or self.given)

    def _connected(self) -> ClusterWatch:
        """Nothing waits for a worker here, because an adaptive cluster starts one only for waiting tasks."""
        if self._health is None:
            config = prepare_workers(self.will_import, self.settings.options) if self._is_local else {}
            # Dask is imported only now, so that it loads while the fork server loads the workers' libraries.
            from sleepbatch.cluster.connect import connect

            self._import_ahead()
            client, jobs = self.given, None
            if client is None:
                client, jobs = connect(
                    self.stack, self.settings, self.workers, self.scheduler, config, self.progress
                )
            self._health = ClusterWatch(
                client,
                self.note,
                self.settings.wait_s,
                worker_check=None if self._is_local else self._worker_check,
                replace_lost=jobs.replace_lost if jobs else None,
            )
            self.stack.callback(self._cancel)
            if self.settings.dashboard:
                self.progress.note(f"Dashboard: {client.dashboard_link}")
            if not self._is_local:
                check_scheduler(client)
            # This also counts their threads, so that the first tasks are enough for all.
            self._health.check_new_workers()
        return self._health

    def _import_ahead(self) -> None:
        if self._is_local and self.client_will_import:
            import_module(self.client_will_import.pop(0))

    def _cancel(self) -> None:
        with suppress(Exception):
            if self._unfinished and self.client.status == "running":
                self.client.cancel(list(self._unfinished))

    def _worker_check(self) -> Callable[[], None]:
        return partial(check_worker, code_version(), () if self._is_local else tuple(self.must_reach))

    def checked(self, task: Callable[..., T]) -> Callable[..., T]:
        """Make a task check its worker first. One that joins late gets tasks before the client can ask it."""
        return partial(run_checked, self._worker_check(), partial(self.around_tasks, task))

    def submit(
        self, step: str, task: Callable[..., object], *inputs: object, is_urgent: bool = False
    ) -> Future:
        """Submit a task. Its key is always new, so that Dask never returns the result of an earlier run."""
        client, key = self.client, f"{step}-{uuid.uuid4().hex}"
        from dask import task_spec
        from distributed.protocol.pickle import dumps

        # A worker dies if it cannot unpickle a task, and the recording gets the blame. So the task unpickles
        # itself.
        function = task_spec.Task(f"load-{key}", pickle.loads, dumps(self.checked(task)))
        return client.submit(operator.call, function, *inputs, key=key, priority=int(is_urgent))

    def _wait(self, is_done: Callable[[], object]) -> None:
        """Handle tasks as they end, of whichever step. Meanwhile, check that the cluster can work."""
        self._import_ahead()
        last_progress = time.monotonic()
        while not is_done():
            last_progress = self._connected().poll(last_progress)
            try:
                handle = self._to_handle.get(timeout=POLL_S)
            except queue.Empty:
                continue
            handle()
            last_progress = time.monotonic()

    def _watch(self, future: Future, pending: Pending, timeout: float = POLL_S) -> None:
        self._unfinished.add(future)
        future.add_done_callback(
            lambda _: self._to_handle.put(partial(self._collect, future, pending, timeout))
        )

    def _collect(self, future: Future, pending: Pending, timeout: float) -> None:
        self._unfinished.discard(future)
        if future.status in ("error", "cancelled"):
            # The error waits for its own step, so that an earlier step can still finish.
            pending.failed.append(future)
            return
        if future.key in pending.results:
            with _explaining_failures(pending.step), self._explaining_cluster_faults():
                try:
                    pending.results[future.key] = future.result(timeout)
                except TimeoutError:
                    # A large result needs more time. If its worker has gone instead, the task runs again.
                    self._watch(future, pending, 2 * timeout if future.status == "finished" else timeout)
                    return
                except Exception:
                    if future.status not in ("error", "cancelled"):
                        raise
                    pending.failed.append(future)
                    return
        # While we hold a future, Dask repeats all the work behind it if its worker ends.
        future.release()
        pending.ended.append(future.key)

    @contextmanager
    def _explaining_cluster_faults(self) -> Iterator[None]:
        try:
            yield
        except (CancelledError, ConnectionError):
            raise scheduler_lost_error() from None
        except Exception:
            # The cause may be a worker that has just joined.
            self._connected().check_new_workers()
            raise

    def _raise_error_of(self, step: str, future: Future) -> None:
        with _explaining_failures(step), self._explaining_cluster_faults():
            future.result()

    def follow(
        self, step: str, futures: Sequence[Future], *, wanted: Sequence[Future] | None = None
    ) -> Pending:
        """From now on, collect these tasks as they end, whichever step is waited for. It uses the futures up.

        Without `wanted`, all results are kept and no progress is shown, which suits quick preparations.
        """
        results = dict.fromkeys(future.key for future in (futures if wanted is None else wanted))
        pending = Pending(step, len(futures), results, shows_progress=wanted is not None)
        for future in futures:
            self._watch(future, pending)
        return pending

    def gather(self, pending: Pending) -> list[Any]:
        """Wait for all tasks of a step, and return the results that are wanted."""
        if pending.shows_progress:
            self.progress.start(pending.step, pending.total)
        for _ in range(pending.total):
            self._wait(lambda: pending.failed or pending.ended)
            if pending.failed:
                self._raise_error_of(pending.step, pending.failed[0])
            pending.ended.popleft()
            if pending.shows_progress:
                self.progress.advance(pending.step)
        return list(pending.results.values())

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
            self._unfinished.update(started := list(dask.core.flatten([futures])))
            results = client.gather(futures)
            self._unfinished.difference_update(started)
            return results

        finished: deque[concurrent.futures.Future[T]] = deque()
        pool = ThreadPoolExecutor(_MOST_DRIVERS)
        self.progress.start(step, len(drivers))
        with dask.config.set(scheduler=get), _explaining_failures(step):
            try:
                calls = [pool.submit(driver) for driver in drivers]
                for call in calls:
                    call.add_done_callback(lambda ended: self._to_handle.put(partial(finished.append, ended)))
                for _ in calls:
                    self._wait(lambda: finished)
                    with self._explaining_cluster_faults():
                        finished.popleft().result()
                    self.progress.advance(step)
            except BaseException:
                has_ended = True
                self._cancel()
                raise
            finally:
                pool.shutdown(cancel_futures=True)
        return [call.result() for call in calls]

    def _side_by_side(self, step: str, tasks: Sequence[Task]) -> Iterator[tuple[Task, Any]]:
        """Yield each task with its result as it ends. The result is None if its worker died."""
        from distributed import KilledWorker

        pending, started, task_s = Pending(step, 0, {}, shows_progress=False), 0, math.inf
        running: dict[object, Sequence[Task]] = {}
        while True:
            # The scheduler holds a limited number of tasks, however large the cohort is.
            enough = _WAITING_PER_THREAD * max(self._connected().threads, 2)
            most = enough if self._is_local else max(enough, _WAITING_FOR_NEW_WORKERS)
            while started < len(tasks) and len(running) < most:
                # Groups shrink towards the end, so that all workers finish together.
                size = max(int(min(_GROUP_S / task_s, (len(tasks) - started) / enough, _LARGEST_GROUP)), 1)
                group, started = tasks[started : started + size], started + size
                future = self.submit(step, partial(_in_turn, group))
                running[future.key], pending.results[future.key] = group, None
                self._watch(future, pending)
            if not running:
                return
            self._wait(lambda: pending.failed or pending.ended)
            if pending.ended:
                key = pending.ended.popleft()
            else:
                future = pending.failed.pop(0)
                if future.status == "cancelled" or not isinstance(future.exception(), KilledWorker):
                    self._raise_error_of(step, future)
                key = future.key
                future.release()
            group = running.pop(key)
            results, task_s = pending.results.pop(key) or ([None] * len(group), task_s)
            yield from zip(group, results, strict=True)

    def each(self, step: str, tasks: Sequence[Task], after_death: Callable[[Task], Task | T]) -> Iterator[T]:
        """Run independent tasks, and yield their results as they end.

        Dask fails every task that a dying worker held. So `after_death` gives, for each of those, a task to
        run alone in its place, until that ends well or `after_death` gives a result instead.
        """
        self._connected()
        self.progress.start(step, len(tasks))
        suspects = []
        for task, result in self._side_by_side(step, tasks):
            if result is None:
                suspects.append(task)
            else:
                yield result
                self.progress.advance(step)
        for task in suspects:
            result = after_death(task)
            while callable(result):
                ((task, result),) = self._side_by_side(step, [cast(Task, result)])
                result = after_death(task) if result is None else result
            yield result
            self.progress.advance(step)
