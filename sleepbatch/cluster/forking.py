"""Start local workers as forks of one process, which loads their libraries while the client loads Dask."""

import os
import sys
from collections.abc import Mapping, Sequence
from multiprocessing import forkserver

from sleepbatch.process import is_ours, variables_restored

# What Dask sets before it starts a worker. A fork must have it before its libraries load.
_WORKER_ENVIRONMENT = {
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "6640",
}
# With Dask's own setting glibc returns every array to the system, and each new one faults its pages in again.
# These keep a night's arrays for the next night, and still return a fit's large matrices.
_KEEP_PAGES = {
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**26),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}
_RETURN_PAGES = {"MALLOC_TRIM_THRESHOLD_": str(2**16)}


def prepare_workers(modules: Sequence[str], options: Mapping[str, object]) -> dict[str, str]:
    """The Dask settings for a local cluster with these options, whose workers will need `modules`."""
    # A worker with a limit of the user's may be small, and cannot spare what glibc would hold back.
    malloc = _RETURN_PAGES if "memory_limit" in options else _KEEP_PAGES
    settings = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in malloc.items()}
    # A process has one fork server, which keeps the environment that it started with. So a user's
    # program cannot share it. Only on Linux are the libraries safe to fork.
    if is_ours() and sys.platform == "linux" and _start_server(modules, _WORKER_ENVIRONMENT | malloc):
        settings["distributed.worker.multiprocessing-method"] = "forkserver"
    return settings


def _start_server(modules: Sequence[str], environment: Mapping[str, str]) -> bool:
    # The server must find the client's modules, and not a user's dask.py in the working folder.
    variables = {**environment, "PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    forkserver.set_forkserver_preload(["sleepbatch.cluster.fork_server", "distributed", "pandas", *modules])
    with variables_restored(variables):
        os.environ.update(variables)
        try:
            forkserver.ensure_running()
        except OSError:
            return False  # Its socket's path is too long, say. Workers then start afresh.
    return True
