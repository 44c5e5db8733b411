"""A Dask client for a local cluster, a scheduler's address or any cluster class."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.system import MEMORY_LIMIT

from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.files import without_secrets
from sleepbatch.job.settings import Cluster
from sleepbatch.process import variables_restored

# Dask starts an HTTP server even without a dashboard, by default on every interface.
_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    # A worker's own dashboard would cost it a second. Without one, its HTTP server binds to the host.
    "worker_dashboard_address": None,
}
_LEAVE_CTRL_C_TO_THE_CLIENT = """
import signal, threading
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
"""
_FAULTS = {
    # A recording that kills its worker is then found out after two deaths rather than four.
    "distributed.scheduler.allowed-failures": 1,
    # Dask closes for good a worker that is absent this long after a death, even if just restarting again.
    "distributed.deploy.lost-worker-timeout": "365d",
}
_CONNECT_TIMEOUT = "10s"
_MEMORY_A_WORKER = 3 * 2**30


@contextmanager
def _without_main_script() -> Iterator[None]:
    """New processes run the user's script again if they can find it. Ours need nothing from it."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


@contextmanager
def _quiet_shutdown() -> Iterator[None]:
    """Dask logs each lost worker and cancelled task at length. We report what matters in a line."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _local(
    stack: ExitStack, workers: int | None, options: dict[str, Any], config: dict[str, str]
) -> LocalCluster:
    stack.enter_context(_without_main_script())
    stack.enter_context(_quiet_shutdown())
    stack.enter_context(dask.config.set(_FAULTS | config))
    # Dask sets its workers' variables in this process, where the user's later programs would get them.
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    stack.enter_context(variables_restored(names))
    count = (
        workers
        or options.get("n_workers")
        or max(min(dask.system.CPU_COUNT, MEMORY_LIMIT // _MEMORY_A_WORKER), 1)
    )
    settings = {
        "threads_per_worker": 1,
        "memory_limit": MEMORY_LIMIT // count,
        "silence_logs": logging.CRITICAL,
        "preload": [_LEAVE_CTRL_C_TO_THE_CLIENT],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(Port|Couldn't detect a suitable IP)")
        return LocalCluster(**(settings | options | _LOOPBACK | {"n_workers": count}))


def _from_class(name: str, workers: int | None, options: dict[str, Any]) -> Any:
    module, _, attribute = name.rpartition(".")
    try:
        kind = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise UsageError(
            f"cluster.class: cannot import {name} ({error}). Install its package, or correct the name."
        ) from None
    cluster = kind(**options)
    if workers:
        cluster.scale(workers)
    return cluster


def connect(
    stack: ExitStack, settings: Cluster, workers: int | None, scheduler: str | None, local: dict[str, str]
) -> Client:
    """Whatever is started here is stopped by `stack`. `local` has Dask's settings if the cluster is local."""
    try:
        if scheduler:
            files = (settings.tls_ca_file, settings.tls_cert, settings.tls_key)
            tls = dict(zip(("tls_ca_file", "tls_client_cert", "tls_client_key"), files, strict=True))
            security = Security(**tls, require_encryption=True) if settings.tls_ca_file else None
            return stack.enter_context(
                Client(scheduler, security=security, timeout=_CONNECT_TIMEOUT, set_as_default=False)
            )
        cluster = (
            _local(stack, workers, settings.options, local)
            if local
            else _from_class(str(settings.class_), workers, settings.options)
        )
        stack.callback(cluster.close)
        return stack.enter_context(Client(cluster, set_as_default=False))
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        what = f"reach the scheduler at {scheduler}" if scheduler else "start the cluster"
        remedy = (
            "Check that it runs, and cluster.tls_* for a tls:// address"
            if scheduler
            else "Check cluster.options"
        )
        raise SleepbatchError(without_secrets(f"Cannot {what}: {error}. {remedy}.")) from None
