"""Start a cluster as a run does, and try its own ports without its keys."""

import json
import sys
from contextlib import ExitStack
from http.client import HTTPConnection

from distributed import Client, Security

from sleepbatch.cluster.runner import Runner
from sleepbatch.job.loading import load_job
from sleepbatch.progress import Progress

ROUTES = ["/health", "/status", "/metrics", "/json/identity.json", "/info/main/workers.html"]
CLOSED = {"own client": 3, "admitted": [], "routes": ["/health"], "http hosts": ["127.0.0.1"]}


def _is_admitted(address, security):
    assert "://127.0.0.1:" in address
    try:
        with Client(address, security=security, timeout="1s", set_as_default=False):
            return True
    except OSError:
        return False


def _answers(port, route):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", route)
        return connection.getresponse().status == 200
    finally:
        connection.close()


def knock(settings):
    runner = Runner(settings, Progress(), workers=1)
    with ExitStack() as stack:
        stack.enter_context(runner.running())
        client = runner.client
        client.wait_for_workers(1, timeout=120)
        address = client.scheduler.address
        attempts = {
            "no keys": (address.replace("tls:", "tcp:"), None),
            "other keys": (address, Security.temporary()),
        }
        servers = [
            client.run_on_scheduler(
                lambda dask_scheduler: (dask_scheduler.http_server.address, dask_scheduler.http_server.port)
            ),
            *client.run(
                lambda dask_worker: (dask_worker.http_server.address, dask_worker.http_server.port)
            ).values(),
        ]
        assert all(worker.startswith("tls://") for worker in client.nthreads())
        return {
            "own client": client.submit(sum, [1, 2]).result(),
            "admitted": [name for name, attempt in attempts.items() if _is_admitted(*attempt)],
            "routes": [route for route in ROUTES if any(_answers(port, route) for _, port in servers)],
            "http hosts": sorted({host for host, _ in servers}),
        }


if __name__ == "__main__":
    print(json.dumps(knock(load_job(sys.argv[1], {}).cluster)))
