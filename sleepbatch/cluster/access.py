"""Keep other users of the machine or the network out of each cluster that we start.

Whoever can connect to a Dask cluster can run code on it. So it speaks only TLS, with keys made for this run.
"""

import inspect
import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import dask
from distributed import LocalCluster

from sleepbatch.errors import UsageError

_ONLY_ALIVE = ["distributed.http.health"]
# Dask starts an HTTP server even without a dashboard, by default on every interface.
_HTTP_ADDRESS = "127.0.0.1:0"
_CLOSED_PROTOCOLS = ("tls://", "wss://", "inproc://", "gateway://")


def http_routes(*, dashboard: bool) -> dict[str, list[str]]:
    """Dask's settings. Its usual routes show addresses, logs and tasks to anybody."""
    pages = ["distributed.http.statics", "distributed.http.scheduler.info"] if dashboard else []
    return {
        "distributed.scheduler.http.routes": [*_ONLY_ALIVE, *pages],
        "distributed.worker.http.routes": _ONLY_ALIVE,
    }


def local_options(options: Mapping[str, Any], *, dashboard: bool) -> dict[str, Any]:
    return {
        **options,
        "host": "127.0.0.1",
        "security": True,
        "protocol": "tls://",
        "dashboard_address": _HTTP_ADDRESS,
        "scheduler_kwargs": options.get("scheduler_kwargs", {}) | {"dashboard": dashboard},
        # A worker's own dashboard takes a second to start. Without one, its HTTP server listens on `host`.
        "worker_dashboard_address": None,
    }


def _batch_options(config_name: str, options: Mapping[str, Any], *, dashboard: bool) -> dict[str, Any]:
    """For dask-jobqueue. An argument replaces what the user's jobqueue.yaml says, so that is kept too."""

    def given(name: str) -> Any:
        return options.get(name) or dask.config.get(f"jobqueue.{config_name}.{name}", None)

    routes = f"export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='{json.dumps(_ONLY_ALIVE)}'"
    without_dashboard = ["--no-dashboard", "--dashboard-address", _HTTP_ADDRESS]
    return {
        **options,
        "security": True,
        "protocol": "tls://",
        # The jobs start in this folder, so the nodes can read it. Only the user can read the keys' files.
        "shared_temp_directory": given("shared_temp_directory") or os.getcwd(),
        "scheduler_options": {"dashboard_address": _HTTP_ADDRESS}
        | (given("scheduler_options") or {})
        | {"dashboard": dashboard},
        "job_script_prologue": [*(given("job_script_prologue") or given("env_extra") or []), routes],
        "worker_extra_args": [*without_dashboard, *(given("worker_extra_args") or given("extra") or [])],
    }


def _takes_keys(make: Callable[..., object]) -> bool:
    makers = make.__mro__ if isinstance(make, type) else [make]
    return any(
        "security" in inspect.signature(maker.__init__ if isinstance(maker, type) else maker).parameters  # type: ignore[misc]
        for maker in makers
    )


def _open_cluster_error(name: str) -> UsageError:
    return UsageError(
        f"cluster.class: {name} does not use temporary keys, so anybody who can reach it could run code on "
        "it. If only you can reach its network, add --set cluster.trusted_network=true. Or start the cluster "
        "yourself with TLS, and give its address with --scheduler."
    )


def class_options(
    name: str, make: Any, options: Mapping[str, Any], *, dashboard: bool, trusted_network: bool
) -> dict[str, Any]:
    """The arguments for the cluster class `make`."""
    if isinstance(make, type) and issubclass(make, LocalCluster):
        return local_options(options, dashboard=dashboard)
    if job_class := getattr(make, "job_cls", None):
        config_name = options.get("config_name") or job_class.default_config_name()
        return _batch_options(config_name, options, dashboard=dashboard)
    if _takes_keys(make):
        return {"security": True, **options}
    if not trusted_network:
        raise _open_cluster_error(name)
    return dict(options)


def require_closed(name: str, address: str) -> None:
    if not address.startswith(_CLOSED_PROTOCOLS):
        raise _open_cluster_error(name)
