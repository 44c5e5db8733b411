"""The same must hold on each kind of bucket. Every server is an emulator on loopback, behind a proxy."""

import base64
import hashlib
import json
import os
import re
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from builders import QUICK_FLAGS, SECRET, cli, command, contents, free_port, wait_for_port, wait_until
from proxies import proxy_to, reply, serving

import sleepbatch
from sleepbatch.files import Location, without_secrets
from sleepbatch.store.lock import locked
from sleepbatch.store.paths import LOCK
from sleepbatch.store.store import Store

pytestmark = pytest.mark.page(drawn=False)
AZURITE = Path(sys.prefix, "azurite/node_modules/.bin/azurite-blob")
KEY = base64.b64encode(SECRET.encode()).decode()
CONNECTION = "AZURE_STORAGE_CONNECTION_STRING"
WRITES = ("PUT", "POST")


@contextmanager
def started(arguments, port, **options):
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options) as own:
        try:
            wait_for_port(port)
            with proxy_to(port) as proxy:
                yield proxy
        finally:
            own.kill()


def connection_to(endpoint, key=KEY):
    return f"AccountName=dummy;AccountKey={key};BlobEndpoint={endpoint};"


def reached_by(scheme, proxy, **access):
    settings = {f"{part}.{name}": own for part in ("source", "store") for name, own in access.items()}
    return SimpleNamespace(scheme=scheme, proxy=proxy, access=access, settings=settings)


@pytest.fixture(scope="module")
def rclone(s3):
    (s3.root / "shared").mkdir(exist_ok=True)
    s3.refresh()
    with proxy_to(s3.port) as proxy:
        yield reached_by("s3", proxy, endpoint=proxy.endpoint)


@pytest.fixture(scope="module")
def google(tmp_path_factory):
    port = free_port()
    flags = ["--host=127.0.0.1", f"--port={port}", "--default-bucket=shared", "--in-memory"]
    arguments = [sys.executable, "-m", "gcp_storage_emulator", "start", *flags]
    with started(arguments, port, cwd=tmp_path_factory.mktemp("google")) as proxy:
        yield reached_by("gs", proxy, endpoint=proxy.endpoint, anonymous=True)


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    from azure.storage.blob import BlobServiceClient

    if not AZURITE.exists():
        pytest.skip("run `make azurite` first")
    port, environment = free_port(), os.environ | {"AZURITE_ACCOUNTS": f"dummy:{KEY}"}
    flags = ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    arguments = [AZURITE, "--blobHost", "127.0.0.1", "--blobPort", str(port), *flags]
    with (
        started(arguments, port, cwd=tmp_path_factory.mktemp("azurite"), env=environment) as proxy,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv(CONNECTION, connection_to(endpoint := f"{proxy.endpoint}/dummy"))
        with BlobServiceClient.from_connection_string(os.environ[CONNECTION]) as service:
            service.create_container("shared")
            service.create_container("public", public_access="container")
        yield reached_by("az", proxy, endpoint=endpoint)


@pytest.fixture(params=["rclone", "google", "azurite"])
def emulator(request):
    emulator = request.getfixturevalue(request.param)
    yield emulator
    emulator.proxy.fault = emulator.proxy.refuse = lambda *_: None


@pytest.fixture
def folder(emulator):
    return Location.of(f"{emulator.scheme}://shared/{uuid.uuid4().hex}", **emulator.access)


def test_files_are_written_listed_read_and_removed(folder, tmp_path):
    names = ["subject=Zoë %20+#/part-0.parquet", "empty.edf", "a/b/c.txt"]
    assert folder.listing() == {} and folder.info() is None
    folder.at(f"{folder.url}-beside/other.txt").write(b"x")
    for name in names:
        (folder / name).write(b"" if "empty" in name else name.encode())
        assert name in folder.listing()
    listing = folder.listing()
    assert list(listing) == sorted(names) and list(folder.listing(recursive=False)) == ["empty.edf"]
    assert (folder / "a").info() is None
    for name, listed in listing.items():
        # rclone quotes a checksum only when it is asked for one file.
        assert (folder / name).info().stamp.replace('"', "") == listed.stamp.replace('"', "")
    assert (folder / names[2]).has_content(b"a/b/c.txt", listing[names[2]])
    assert not (folder / names[2]).has_content(b"a/b/c.TXT", listing[names[2]])
    assert [(folder / name).read(4) for name in names] == [b"subj", b"", b"a/b/"]
    assert (folder / names[0]).local_copy(tmp_path).read_text("utf-8") == names[0]
    with (folder / names[2]).open() as file:
        assert file.seek(2) == 2 and file.read() == b"b/c.txt"
    (folder / names[2]).write(b"a/b/c.TXT")
    assert folder.listing()[names[2]].stamp != listing[names[2]].stamp
    for _ in range(2):
        (folder / names[2]).remove()
    assert (folder / names[2]).read_if_there() is None and names[2] not in folder.listing()


def test_a_large_file_goes_up_and_down_in_parts(folder, emulator, tmp_path):
    """Each size is just above that from which the library uploads in parts."""
    content = os.urandom(2**20) * {"s3": 101, "gs": 6, "az": 65}[emulator.scheme]
    (tmp_path / "large").write_bytes(content)
    emulator.proxy.requests.clear()
    (folder / "large").publish(tmp_path / "large")
    assert sum(method in WRITES for method, _ in emulator.proxy.requests) > 1
    is_same = (folder / "large").local_copy(tmp_path).read_bytes() == content
    (folder / "large").remove()
    assert is_same


def test_fetch_copies_from_a_bucket_to_a_bucket(folder, emulator):
    (folder / "mirror/SC4001E0-PSG.edf").write(b"night")
    sums = f"{hashlib.sha256(b'night').hexdigest()} SC4001E0-PSG.edf"
    (folder / "mirror/SHA256SUMS.txt").write(sums.encode())
    sleepbatch.fetch("sleep-edf", f"{folder}/copy", from_url=f"{folder}/mirror", settings=emulator.settings)
    assert (folder / "copy/SC4001E0-PSG.edf").read() == b"night"


def test_what_another_process_writes_is_seen_at_once(folder, emulator):
    (folder / "first").write(b"1")
    assert list(folder.listing()) == list(folder.listing(recursive=False)) == ["first"]
    write = f"Location.of({folder.url!r} + '/second', **{emulator.access!r}).write(b'22')"
    subprocess.run([sys.executable, "-c", f"from sleepbatch.files import Location; {write}"], check=True)
    assert list(folder.listing()) == list(folder.listing(recursive=False)) == ["first", "second"]
    assert (folder / "second").info().size == 2


def test_a_file_is_replaced_only_as_it_was_seen(folder):
    file = folder / "hypnogram.csv"
    assert not file.replace(b"0", b"1") and file.info() is None
    assert file.replace(None, b"1")
    assert not file.replace(None, b"2") and not file.replace(b"0", b"2") and file.read() == b"1"
    assert file.replace(b"1", b"2") and file.read() == b"2"


@pytest.mark.parametrize("old", [None, b"old"])
def test_a_change_just_before_a_conditional_write_is_kept(folder, emulator, old):
    """Azurite judges the condition itself. The others ignore it, so the proxy refuses it if it is sent."""
    file, conditions = folder / "hypnogram.csv", []
    if old:
        file.write(old)

    def write_first(request):
        if request.command not in WRITES:
            return None
        emulator.proxy.refuse = lambda _: None
        file.write(b"theirs")
        sent = [name for name in request.headers if name.lower().startswith("if-")]
        conditions.extend(sent + ["generation"] * ("ifGenerationMatch=" in request.path))
        return 412 if conditions and emulator.scheme != "az" else None

    emulator.proxy.refuse = write_first
    assert not file.replace(old, b"ours")
    assert conditions and file.read() == b"theirs"


def test_a_write_whose_reply_is_lost_is_repeated_soon_and_is_no_conflict(folder, emulator):
    file, faults = folder / "hypnogram.csv", ["lose", None if emulator.scheme == "az" else 412]
    file.write(b"old")
    emulator.proxy.fault = lambda method, _: faults.pop(0) if method in WRITES and faults else None
    began = time.monotonic()
    assert file.replace(b"old", b"new") and not faults and file.read() == b"new"
    assert time.monotonic() - began < 12  # By default, Azure's library waits at least 15 s.


def test_only_one_of_several_runs_gets_the_lock(folder):
    store, holders, leave = Store(folder), [], threading.Event()

    def try_to_lock():
        with suppress(sleepbatch.SleepbatchError), locked(store) as lease:
            holders.append(lease)
            leave.wait(60)

    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(try_to_lock) for _ in range(2)]
        wait_until(lambda: len(holders) + sum(own.done() for own in runs) == 2)
        leave.set()
    assert len(holders) == 1 and not store.sizes()


def test_azure_reads_a_public_container_without_a_key_and_names_a_wrong_one(azurite, monkeypatch):
    endpoint = azurite.access["endpoint"]
    for container in ("public", "shared"):
        Location.of(f"az://{container}/night.txt", endpoint=endpoint).write(b"W")
    wrong = base64.b64encode(b"not the account's key").decode()
    monkeypatch.setenv(CONNECTION, connection_to(endpoint, wrong))
    monkeypatch.setattr("adlfs.AzureBlobFileSystem.cachable", False)  # Later tests need the right key.
    public = Location.of("az://public", anonymous=True, endpoint=f"{endpoint}/")
    assert list(public.listing()) == ["night.txt"] and (public / "night.txt").read() == b"W"
    for private in (public.at("az://shared"), Location.of("az://shared")):
        for refused in (private.listing, (private / "night.txt").info, (private / "night.txt").read):
            with pytest.raises(sleepbatch.SleepbatchError, match=r"(?s)az://shared.*Check the credentials"):
                refused()
    assert wrong not in without_secrets(f"It was refused: AccountKey={wrong};")


@pytest.mark.parametrize(
    ("connection", "endpoint", "cause"),
    [
        ("", None, "no storage account is named"),
        ("", "http://127.0.0.1:9/dummy", "is not https://"),
        (connection_to("http://127.0.0.1:9/dummy2"), "http://127.0.0.1:9/dummy", "for another address"),
    ],
    ids=["none", "plain", "two"],
)
def test_an_unclear_azure_account_is_refused(monkeypatch, connection, endpoint, cause):
    monkeypatch.setenv(CONNECTION, connection)
    with pytest.raises(sleepbatch.SleepbatchError, match=f"az://nights: .*{cause}"):
        Location.of("az://nights", endpoint=endpoint).listing()


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_by_google_is_named_without_a_traceback(status):
    """The emulator admits everyone."""
    body = json.dumps({"error": {"code": status, "message": "Anonymous caller has no access."}}).encode()
    with serving(lambda handler: reply(handler, status, body)) as url:
        done = cli("status", "gs://a/b", f"--set=store.endpoint={url}", "--set=store.anonymous=true")
    assert done.returncode == 1 and "Check the credentials" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("scheme", "library", "extra"), [("gs", "gcsfs", "gcs"), ("az", "adlfs", "azure")])
def test_a_missing_library_names_its_extra(scheme, library, extra):
    code = (
        f"import sys; sys.modules[{library!r}] = None; import sleepbatch; sleepbatch.status('{scheme}://a/b')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"with its extra {extra}" in done.stderr


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_local_results(emulator, folder, cohort, store, run, tmp_path):
    source, out = folder / "in", folder / "out"
    for path in cohort.iterdir():
        (source / path.name).write(path.read_bytes())
    settings = emulator.settings
    flags = [f"--set={name}={str(own).lower()}" for name, own in settings.items()]
    nights, is_midway = set(), threading.Event()

    def stop_at_the_third_night(request):
        # Google's library names the file in the body of its request.
        name = request.path + request.body[:300].decode("latin-1")
        if request.command in WRITES and "features" in name:
            nights.update(re.findall(r"demo\d\d", name))
            if len(nights) >= 3:
                is_midway.set()
                return 503
        return None

    emulator.proxy.refuse = stop_at_the_third_night
    first = psutil.Popen(command("run", source, "--out", out, "--workers=1", *flags, *QUICK_FLAGS))
    try:
        wait_until(lambda: first.poll() is not None or is_midway.is_set())
        assert first.poll() is None
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in (first, *first.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        first.wait()
    emulator.proxy.refuse = lambda _: None
    assert (out / LOCK).info()
    assert 0 < sleepbatch.status(out.url, settings=settings).steps["features"].done < 4

    faults = [503]
    emulator.proxy.fault = lambda method, _: faults.pop() if method in WRITES and faults else None
    assert not run(source.url, out.url, **settings).failed and not faults
    for name in out.listing():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).download(tmp_path / name)
    assert contents(tmp_path) == contents(store)
    assert not run(source.url, out.url, **settings).did_work
    features = sleepbatch.open_table(out.url, "features", settings=settings).compute(scheduler="sync")
    assert features.equals(sleepbatch.open_table(store, "features").compute(scheduler="sync"))


def test_an_endpoint_is_not_used_for_another_kind_of_bucket():
    store = Location.of("s3://out/store", endpoint="http://127.0.0.1:9")
    assert [store.reaching(place).endpoint for place in ("gs://a/model", "az://a/model")] == [None, None]
    assert store.reaching("s3://a/model").endpoint == store.endpoint
    assert Location.of("folder", endpoint=store.endpoint).reaching("gs://a/model").endpoint == store.endpoint
