"""Make a Dask client for a local cluster, a running scheduler, or any cluster class with its batch jobs."""

import gc
import logging
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Security, SpecCluster
from distributed.core import Status
from distributed.deploy import Cluster as DaskCluster
from distributed.system import MEMORY_LIMIT

from sleepbatch.cluster import access
from sleepbatch.errors import SleepbatchError, UsageError, counted
from sleepbatch.files import without_secrets
from sleepbatch.job.settings import Cluster
from sleepbatch.process import variables_restored
from sleepbatch.progress import Progress

DEFAULT_WORKERS = 4
_LEAVE_CTRL_C_TO_THE_CLIENT = """
import signal, threading
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
"""
_FAULT_TOLERANCE = {
    # A recording that kills its worker is then identified after two deaths instead of four.
    "distributed.scheduler.allowed-failures": 1,
    # Dask permanently closes a worker that is absent for this long, even if it is only restarting.
    "distributed.deploy.lost-worker-timeout": "365d",
    # A worker of one thread gains nothing by pausing, and may never resume. At its limit, it is restarted.
    "distributed.worker.memory.pause": False,
}
# Dask's sampling profiler and its many looks at the processes would take a tenth of the time of a busy core.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
}
# Each connection would keep its last 1,000 messages, with the whole tasks in them.
_NO_LOG_OF_MESSAGES = {"distributed.admin.low-level-log-length": 0}
_CONNECT_TIMEOUT = "10s"
_MIN_BYTES_PER_WORKER = 3 * 2**30


def _cannot_start(error: Exception) -> SleepbatchError:
    cause = " ".join(str(error).split()).rstrip(".")
    return SleepbatchError(
        without_secrets(
            f"Cannot start the cluster's workers: {cause}. Check the setting cluster.options, and that this "
            "machine can submit jobs. Finished work is kept."
        )
    )


class BatchJobs:
    """The jobs of a cluster that we have made. Each job runs one worker, or a group of them."""

    def __init__(self, cluster: SpecCluster, progress: Progress) -> None:
        self._cluster, self._progress = cluster, progress
        self._last_seen: dict[object, float] = {}

    @property
    def _adapts(self) -> bool:
        return getattr(self._cluster, "_adaptive", None) is not None

    def start(self, workers: int | None) -> None:
        if workers:
            self._cluster.scale(workers)
        elif not self._cluster.worker_spec and not self._adapts:
            self._progress.note(f"Asking for {DEFAULT_WORKERS} workers. --workers sets another number.")
            self._cluster.scale(DEFAULT_WORKERS)
        self._submit()

    def _submit(self, replacing: Collection[object] = ()) -> None:
        """Wait until every job is submitted. Left to itself, Dask would only log a refused one."""
        cluster = self._cluster

        async def submit() -> None:
            for name in replacing:
                # The new job comes first, so that it cannot get the name of the old one.
                cluster.worker_spec.update(cluster.new_worker_spec())
                cluster.worker_spec.pop(name, None)
            await cluster
            for job in list(cluster.workers.values()):
                if job.status == Status.created:
                    await job

        try:
            cluster.sync(submit)
        except Exception as error:  # Each cluster class has its own kinds of error.
            raise _cannot_start(error) from None

    def replace_lost(self, present: Collection[object]) -> None:
        """Replace each job whose workers have all gone, for longer than a nanny needs to restart one."""
        if self._adapts:
            return
        now, patience = (
            time.monotonic(),
            parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout")),
        )
        lost = []
        for job, spec in list(self._cluster.worker_spec.items()):
            names = [f"{job}{suffix}" for suffix in spec["group"]] if "group" in spec else [job]
            if any(name in present for name in names):
                self._last_seen[job] = now
            elif now - self._last_seen.get(job, now) > patience:
                lost.append(job)
        if lost:
            self._progress.note(f"Replacing {counted(len(lost), 'job')} whose workers have ended.")
            self._last_seen = {job: seen for job, seen in self._last_seen.items() if job not in lost}
            self._submit(replacing=lost)


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Hide the user's script, which each new process would otherwise run again. Workers do not need it."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def _without_logs(name: str) -> Iterator[None]:
    """Silence Dask's long logs of lost workers and cancelled tasks. The runner reports them in one line."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _start_local_cluster(
    stack: ExitStack, workers: int | None, settings: Cluster, config: dict[str, str]
) -> LocalCluster:
    options = access.local_options(settings.options, dashboard=settings.dashboard)
    stack.enter_context(_without_main_script())
    stack.enter_context(_without_logs("distributed"))
    stack.enter_context(dask.config.set(_FAULT_TOLERANCE | _LESS_MONITORING | config))
    # Dask sets its workers' environment variables in this process too. The user's program must not keep them.
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    stack.enter_context(variables_restored(names))
    default_count = max(min(dask.system.CPU_COUNT, MEMORY_LIMIT // _MIN_BYTES_PER_WORKER), 1)
    count = workers or options.get("n_workers") or default_count
    defaults = {
        "threads_per_worker": 1,
        "memory_limit": MEMORY_LIMIT // count,
        "scheduler_sync_interval": 60,
        "silence_logs": logging.CRITICAL,
        "preload": [_LEAVE_CTRL_C_TO_THE_CLIENT],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(Port|Couldn't detect a suitable IP)")
        return LocalCluster(**(defaults | options | {"n_workers": count}))


def _start_cluster_of_class(stack: ExitStack, settings: Cluster) -> DaskCluster:
    name = str(settings.class_)
    module, _, attribute = name.rpartition(".")
    try:
        cluster_class = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(
            f"cluster.class: cannot import {name} ({error}). Install its package, or correct the name."
        ) from None
    for logger in ("distributed", "tornado.application", "asyncio"):
        stack.enter_context(_without_logs(logger))
    # asyncio logs a refused job only when its task is collected.
    stack.callback(gc.collect)
    options = access.class_options(
        name,
        cluster_class,
        settings.options,
        dashboard=settings.dashboard,
        trusted_network=settings.trusted_network,
    )
    return cluster_class(**options)


def _close(cluster: DaskCluster) -> None:
    # Dask asserts that each job has closed, which one that was refused has not. That would hide the cause.
    with suppress(AssertionError):
        cluster.close()


def _security(settings: Cluster) -> Security | None:
    if not settings.tls_ca_file:
        return None
    return Security(
        tls_ca_file=settings.tls_ca_file,
        tls_client_cert=settings.tls_cert,
        tls_client_key=settings.tls_key,
        require_encryption=True,
    )


def connect(
    stack: ExitStack,
    settings: Cluster,
    workers: int | None,
    scheduler: str | None,
    local: dict[str, str],
    progress: Progress,
) -> tuple[Client, BatchJobs | None]:
    """Return a connected client, and any jobs that are ours to replace.

    Closing `stack` stops whatever is started here. `local` holds Dask's settings for a local cluster, and
    is empty for any other cluster.
    """
    stack.enter_context(dask.config.set(_NO_LOG_OF_MESSAGES))
    try:
        if scheduler:
            stack.enter_context(_without_logs("distributed.client"))
            client = Client(
                scheduler, security=_security(settings), timeout=_CONNECT_TIMEOUT, set_as_default=False
            )
            return stack.enter_context(client), None
        stack.enter_context(dask.config.set(access.http_routes(dashboard=settings.dashboard)))
        if local:
            cluster = _start_local_cluster(stack, workers, settings, local)
        else:
            cluster = _start_cluster_of_class(stack, settings)
        stack.callback(_close, cluster)
        if not settings.trusted_network:
            access.require_closed(str(settings.class_), cluster.scheduler_address)
        jobs = None
        if not local and isinstance(cluster, SpecCluster):
            jobs = BatchJobs(cluster, progress)
            jobs.start(workers)
        elif not local and workers:
            cluster.scale(workers)
        return stack.enter_context(Client(cluster, set_as_default=False)), jobs
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        if scheduler:
            message = (
                f"Cannot reach the scheduler at {scheduler}: {error}. Check that it is running. "
                "For a tls:// address, also check cluster.tls_ca_file, cluster.tls_cert and cluster.tls_key."
            )
        else:
            message = f"Cannot start the cluster: {error}. Check the setting cluster.options."
        raise SleepbatchError(without_secrets(message)) from None
