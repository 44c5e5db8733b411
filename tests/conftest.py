import ctypes
import gc
import os
import platform
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import tiny
from builders import DATA, KEY_ID, LOOPBACK, QUICK, SECRET, free_port, wait_for_port
from hypothesis import HealthCheck, settings

import sleepbatch

# No test may find real credentials, or look for them on the network.
for name in [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "GOOGLE_"))]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID=KEY_ID,
    AWS_SECRET_ACCESS_KEY=SECRET,
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AZURE_STORAGE_CONNECTION_STRING="BlobEndpoint=http://127.0.0.1:9/none",
    STORAGE_EMULATOR_HOST="http://127.0.0.1:9",
    GCE_METADATA_HOST="127.0.0.1:9",
    CLOUDSDK_CONFIG=os.devnull,
    NO_GCE_CHECK="true",
    GCSFS_NO_TELEMETRY="1",
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
)
# Each of these only saves time. Processes that the tests start inherit the variables.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="2s",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
gc.set_threshold(50_000)
if platform.libc_ver()[0] == "glibc":  # Keep freed arrays, because new pages are slow.
    ctypes.CDLL(None).mallopt(-3, 2**25)
    ctypes.CDLL(None).mallopt(-1, 2**28)
# A shell makes its background jobs ignore Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _draw_only_where_needed(request, monkeypatch):
    """Drawing takes most of a small run's time. Shared stores and commands always draw in full."""
    marker = request.node.get_closest_marker("page")
    if marker and not marker.kwargs["drawn"]:
        monkeypatch.setattr("sleepbatch.reporting.section.ReportSection.draw", lambda *_: None)


@pytest.fixture(autouse=True)
def _use_the_shared_worker(request, monkeypatch):
    """New workers take seconds to start. Only the tests of clusters, and calls with `workers`, get them."""
    if request.path.parent.name == "cluster":
        return
    from sleepbatch.cluster import connect

    real = connect.connect

    def shared(stack, settings, workers, scheduler, local, progress):
        if local and not workers:
            return request.getfixturevalue("client"), None
        return real(stack, settings, workers, scheduler, local, progress)

    monkeypatch.setattr(connect, "connect", shared)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the public data is not in {DATA}; SLEEPBATCH_DATA names another folder")
    return DATA


@pytest.fixture(scope="session")
def cases(tmp_path_factory):
    """Small made-up inputs, each of one kind of fault."""
    folder = tmp_path_factory.mktemp("cases")
    shutil.unpack_archive(Path(__file__).with_name("cases.tar.xz"), folder, filter="data")
    return folder


@pytest.fixture(scope="session")
def client():
    """One worker in this process: quick to start, and its warnings fail the tests."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", memory_limit=0, **LOOPBACK
    )
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="session")
def run(client):
    """sleepbatch.run on the shared worker, with a quick learner unless a job is named."""

    def call(source, out, job=None, **settings):
        return sleepbatch.run(source, out, job=job, settings=({} if job else QUICK) | settings, client=client)

    return call


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Four synthetic subjects with one short night each. Tests that change it use `own_cohort`."""
    from sleepbatch.commands.demo import write_cohort

    folder = tmp_path_factory.mktemp("cohort")
    write_cohort(folder, subjects=4, nights=1, cycles=1)
    return folder


@pytest.fixture
def own_cohort(cohort, tmp_path):
    return Path(shutil.copytree(cohort, tmp_path / "source"))


@pytest.fixture(scope="session")
def store(cohort, run, tmp_path_factory):
    """The undisturbed store of `cohort`."""
    return Path(run(cohort, tmp_path_factory.mktemp("store")).store)


@pytest.fixture(scope="session")
def tiny_model(client, tmp_path_factory):
    """A model of four people like those of `tiny.write_cohort`, with other names and signals."""
    folder = tmp_path_factory.mktemp("tiny")
    for seed in range(100, 104):
        tiny.write_night(folder / "source", f"teacher{seed}", seed)
    sleepbatch.run(folder / "source", folder / "store", until="train", settings=tiny.TINY, client=client)
    return folder / "store/model"


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A real S3 server on loopback. Each folder under `root` is a bucket."""
    root, port = tmp_path_factory.mktemp("s3"), free_port()
    command = ["rclone", "serve", "s3", root, "--addr", f"127.0.0.1:{port}", "--config", os.devnull]
    running = []

    def stop():
        for server in running:
            server.kill()
            server.wait()

    def refresh():
        """Start the server anew, so that it sees files that a test has put into `root` or taken out."""
        stop()
        running[:] = [
            subprocess.Popen([*command, "--auth-key", f"{KEY_ID},{SECRET}"], stderr=subprocess.DEVNULL)
        ]
        wait_for_port(port)

    refresh()
    yield SimpleNamespace(root=root, port=port, endpoint=f"http://127.0.0.1:{port}", refresh=refresh)
    stop()


@pytest.fixture
def browser_page():
    """Afterwards there must have been no error, no dialog, and no request that `allowed` does not match."""
    from playwright.sync_api import sync_playwright

    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=quiet).new_context().new_page()
        problems = page.problems = []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message) or dialog.dismiss())
        page.on(
            "request",
            lambda r: r.is_navigation_request() or page.allowed.match(r.url) or problems.append(r.url),
        )
        yield page
    assert problems == []
