import datetime
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
import tiny
from builders import (
    KEY_ID,
    QUICK,
    QUICK_FLAGS,
    SECRET,
    channel,
    cli,
    contents,
    free_port,
    report,
    table,
    wait_for_port,
    wait_until,
    write_edf,
)
from proxies import proxy_to, reply, serving

import sleepbatch
from sleepbatch.files import Location
from sleepbatch.store.lock import locked
from sleepbatch.store.store import Store

pytestmark = pytest.mark.page(drawn=False)


@pytest.fixture
def proxy(s3):
    with proxy_to(s3.port) as state:
        yield state


@pytest.fixture
def bucket(s3, cohort, request):
    name = "b" + hashlib.sha256(request.node.name.encode()).hexdigest()[:8]
    shutil.copytree(cohort, s3.root / name / "in")
    s3.refresh()
    return name


def at(endpoint):
    return {"source.endpoint": endpoint, "store.endpoint": endpoint}


def results(store):
    return {name: content for name, content in contents(store).items() if not name.endswith(".json")}


@pytest.mark.slow
def test_s3_gives_the_local_store_with_few_requests_despite_passing_faults(
    s3, proxy, bucket, cohort, store, run, client, tmp_path
):
    proxy.fault = lambda *_: {7: 503, 40: "drop", 41: 503, 90: "drop"}.get(len(proxy.requests))
    run(f"s3://{bucket}/in", f"s3://{bucket}/out", **at(proxy.endpoint))
    assert results(s3.root / bucket / "out") == results(store)
    for path in cohort.glob("*.edf"):
        assert proxy.sent[f"/{bucket}/in/{path.name}"] < 1.05 * path.stat().st_size
    for path in (store / "epochs").rglob("*.parquet"):
        read_back = sum(
            size for name, size in proxy.sent.items() if "/epochs/" in name and path.parent.name[-13:] in name
        )
        assert read_back < 1.05 * path.stat().st_size
    proxy.requests.clear()
    proxy.fault = lambda *_: None
    assert not run(f"s3://{bucket}/in", f"s3://{bucket}/out", **at(proxy.endpoint)).did_work
    assert sum("demo0" in path for _, path in proxy.requests) <= 2 * 4
    # The same live worker must see what has changed since, and can read epochs and a model back.
    (s3.root / bucket / "in/demo04_night1.edf").unlink()
    s3.refresh()
    assert run(f"s3://{bucket}/in", f"s3://{bucket}/out", **at(s3.endpoint), features="yasa").recordings == 3
    assert not list((s3.root / bucket / "out").rglob("*demo04*/*.parquet"))
    options = {"settings": at(s3.endpoint), "client": client}
    remote = sleepbatch.predict(
        f"s3://{bucket}/in", f"s3://{bucket}/out/model", f"s3://{bucket}/staged", **options
    )
    local = sleepbatch.predict(
        s3.root / bucket / "in", s3.root / bucket / "out/model", tmp_path, client=client
    )
    assert remote.scores == local.scores
    assert (
        len(
            sleepbatch.open_table(f"s3://{bucket}/out", "recordings", settings=at(s3.endpoint)).compute(
                scheduler="sync"
            )
        )
        == 3
    )


@pytest.mark.page(drawn=False)
@pytest.mark.slow
def test_a_rerun_needs_no_request_for_each_night_and_still_sees_an_edit(s3, proxy, bucket, client):
    folder, nights = s3.root / bucket, 48
    tiny.write_cohort(folder / "many", [f"p{number}" for number in range(nights)])

    def requests_of_predict():
        s3.refresh()
        proxy.requests.clear()
        settings = at(proxy.endpoint) | tiny.LOW_LIMITS
        sleepbatch.predict(
            f"s3://{bucket}/many", "yasa", f"s3://{bucket}/out", settings=settings, client=client
        )
        return list(proxy.requests)

    requests_of_predict()
    assert len(rerun := requests_of_predict()) < nights, rerun
    tiny.write_night(folder / "many", "new", 99)
    added = requests_of_predict()
    assert len(added) < 200 and not [path for _, path in added if "p23" in path], added
    tiny.correct(folder / "out/hypnograms/p23.csv", [3, 4])
    requests_of_predict()
    assert report(folder / "out", "nights").set_index("recording").loc["p23", "changed_epochs"] == 2


@pytest.mark.parametrize(
    ("fault", "method", "part"),
    [(503, "PUT", "/features/"), ("drop", "GET", "demo02_night1.edf"), (403, "PUT", "/epochs/")],
)
def test_an_outage_is_never_remembered_as_a_bad_recording(
    s3, proxy, bucket, store, run, monkeypatch, fault, method, part
):
    from s3fs import S3FileSystem

    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(S3FileSystem, "retries", 1)
    proxy.fault = lambda verb, path: fault if verb == method and part in path else None
    with pytest.raises(sleepbatch.SleepbatchError, match=r"Cannot (read|write) s3://.*run the command again"):
        run(f"s3://{bucket}/in", f"s3://{bucket}/out", **at(proxy.endpoint))
    proxy.fault = lambda *_: None
    assert not any(
        step.failed
        for step in sleepbatch.status(f"s3://{bucket}/out", settings=at(proxy.endpoint)).steps.values()
    )
    assert not run(f"s3://{bucket}/in", f"s3://{bucket}/out", **at(proxy.endpoint)).failed
    assert results(s3.root / bucket / "out") == results(store)


def test_an_empty_edf_fails_alone_on_a_server_that_rejects_checksum_headers(s3, proxy, bucket, client):
    (s3.root / bucket / "in/demo05_night1.edf").touch()
    s3.refresh()

    def refuse(request):
        if any(name.lower().startswith(("x-amz-checksum-crc", "x-amz-trailer")) for name in request.headers):
            return 400
        return 416 if "demo05" in request.path and "Range" in request.headers else None

    proxy.refuse = refuse
    result = sleepbatch.run(
        f"s3://{bucket}/in",
        f"s3://{bucket}/out",
        until="features",
        settings=at(proxy.endpoint),
        client=client,
    )
    assert result.recordings == 4 and list(result.failed) == ["demo05_night1"]


@pytest.mark.parametrize("conditions", ["honoured", "ignored", "refused"])
@pytest.mark.parametrize("slow_write", [1, 2])
def test_only_one_run_gets_the_lock_when_a_write_is_slow(s3, proxy, bucket, conditions, slow_write):
    writes, conditional, holders, is_stuck = [], [], [], threading.Event()

    def refuse(request):
        if request.command != "PUT":
            return None
        writes.append(request.path)
        if len(writes) == slow_write:
            is_stuck.set()
            time.sleep(1.5)
        if request.headers["If-None-Match"] is None:
            return None
        conditional.append(request.path)
        exists = (s3.root / request.path[1:]).exists()
        return {"honoured": 412 if exists else None, "ignored": None, "refused": 501}[conditions]

    def try_to_lock(leave):
        with suppress(sleepbatch.SleepbatchError), locked(store) as lease:
            holders.append(lease)
            leave.wait(60)
            lease.check()
            return True
        return False

    proxy.refuse, leave = refuse, threading.Event()
    store = Store(Location.of(f"s3://{bucket}/out", endpoint=proxy.endpoint))
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(try_to_lock, leave)]
        is_stuck.wait(30)
        runs.append(pool.submit(try_to_lock, leave))
        wait_until(lambda: len(holders) + sum(own.done() for own in runs) == 2)
        leave.set()
    assert len(holders) == 1 and sorted(own.result() for own in runs) == [False, True]
    assert conditional and not store.sizes()


@pytest.mark.slow
def test_the_readmes_command_reads_the_public_bucket_anonymously(data, tmp_path):
    """The server has every file of the layout, but all but two nights have only minutes of signal."""
    folder, port = tmp_path / "s3/physionet-open/sleep-edfx/1.0.0", free_port()
    shutil.copytree(data / "sleep-edf", folder)
    twin = [sys.executable, data.parent / "tools/make_twin.py", tmp_path / "twin", "--only", "ST7121|ST7011"]
    if not twin[1].exists():
        pytest.skip(f"there is no {twin[1]}")
    subprocess.run(twin, check=True)
    for name in (folder / "RECORDS").read_text().split():
        hypnogram = next((folder / name).parent.glob(f"{Path(name).name[:6]}*Hypnogram.edf")).read_bytes()
        start = {"recording": hypnogram[88:168], "date": hypnogram[168:176], "time": hypnogram[176:184]}
        first_stage_s = float(re.search(rb"\+([\d.]+)\x15", hypnogram)[1])
        seconds = int(first_stage_s) + 60
        write_edf(folder / name, [channel("EEG Fpz-Cz")], seconds, seed=int(Path(name).name[2:6]), **start)
    for path in (tmp_path / "twin").rglob("*PSG.edf"):
        path.rename(folder / path.parent.name / path.name)
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    (line,) = [own for own in readme.splitlines() if "s3://physionet-open" in own]
    environment = {name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name}
    serve = ["rclone", "serve", "s3", tmp_path / "s3", f"--addr=127.0.0.1:{port}", f"--config={os.devnull}"]
    with subprocess.Popen([*serve, "--read-only"], stderr=subprocess.DEVNULL) as server:
        try:
            wait_for_port(port)
            environment["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{port}"
            done = cli(*shlex.split(line)[1:], *QUICK_FLAGS, cwd=tmp_path, env=environment)
        finally:
            server.kill()
    assert done.returncode == 0, done.stdout + done.stderr
    nights = report(tmp_path / "sleep-edf-store", "nights").set_index("recording")
    assert (len(nights), nights["age"].count()) == (197, 197)
    assert (nights.loc[["ST7011", "ST7121"], "spindle_density"] > 0).all()


@pytest.mark.slow
def test_refused_credentials_are_named_but_never_shown(s3, bucket, tmp_path):
    wrong = "wrongSecretWrongSecretWrongSecret0123456"
    environment = os.environ | {"AWS_SECRET_ACCESS_KEY": wrong, "AWS_ENDPOINT_URL": s3.endpoint}
    done = cli("run", f"s3://{bucket}/in", "--out", tmp_path / "store", env=environment)
    assert (done.returncode, "Check the credentials" in done.stderr, wrong in done.stderr) == (
        1,
        True,
        False,
    ), done.stderr
    done = cli("run", f"s3://{KEY_ID}:{SECRET}@{bucket}/in", "--out", tmp_path / "store", env=environment)
    assert (done.returncode, SECRET in done.stderr) == (2, False)


def test_a_bucket_of_more_than_a_thousand_objects_is_listed_whole(s3):
    from sleepbatch.job.settings import Source
    from sleepbatch.sources.discovery import discover

    (s3.root / "many").mkdir()
    for index in range(1100):
        (s3.root / f"many/n{index}.txt").write_text("W\n")
    s3.refresh()
    assert len(discover(Location.of("s3://many", endpoint=s3.endpoint), Source()).entries) == 1100


def write_certificate(folder):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    (folder / "cert.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    (folder / "key.pem").write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )
    return {"ca-file": folder / "cert.pem", "cert": folder / "cert.pem", "key": folder / "key.pem"}


@pytest.mark.slow
def test_ucddb_from_s3_to_s3_on_separate_workers_over_tls_gives_the_local_predictions(
    data, s3, run, tmp_path
):
    # The test on SLURM takes the whole cohort.
    shutil.copytree(data / "ucddb", s3.root / "ucd/in", ignore=shutil.ignore_patterns("ucddb0[12]*"))
    (s3.root / "ucd/job.toml").write_text(f'[source]\nendpoint = "{s3.endpoint}"\n')
    s3.refresh()
    files, port = write_certificate(tmp_path), free_port()
    address = f"tls://127.0.0.1:{port}"
    common = [
        *(f"--tls-{name}={path}" for name, path in files.items()),
        "--host=127.0.0.1",
        "--dashboard-address=127.0.0.1:0",
    ]
    commands = {"scheduler": ["scheduler", f"--port={port}", "--protocol=tls"]}
    commands |= {name: ["worker", address, "--nthreads=1", "--protocol=tls"] for name in ("first", "second")}
    with ExitStack() as stack:
        for name, arguments in commands.items():
            (tmp_path / name).mkdir()
            log = stack.enter_context(open(tmp_path / name / "log", "w"))
            process = stack.enter_context(
                subprocess.Popen(["dask", *arguments, *common], cwd=tmp_path / name, stderr=log, stdout=log)
            )
            stack.callback(
                lambda pid=process.pid: [
                    p.kill() for p in [*psutil.Process(pid).children(True), psutil.Process(pid)][::-1]
                ]
            )
            wait_for_port(port)
        tls = [f"--set=cluster.tls_{name.replace('-', '_')}={path}" for name, path in files.items()]
        options = [
            "--job",
            "s3://ucd/job.toml",
            f"--set=store.endpoint={s3.endpoint}",
            "--scheduler",
            address,
        ]
        done = cli("run", "s3://ucd/in", "--out", "s3://ucd/out", *options, *tls, *QUICK_FLAGS)
    assert done.returncode == 0, done.stderr
    local = run(s3.root / "ucd/in", tmp_path / "local", **QUICK)
    pd.testing.assert_frame_equal(
        table(s3.root / "ucd/out", "predictions"), table(local.store, "predictions"), check_exact=True
    )
    written = [
        path.read_bytes()
        for path in [*(s3.root / "ucd/out").rglob("*"), *tmp_path.glob("*/log")]
        if path.is_file()
    ]
    assert not any(
        secret.encode() in text
        for secret in (KEY_ID, SECRET)
        for text in [*written, (done.stdout + done.stderr).encode()]
    )


def test_fetch_resumes_checks_and_takes_a_part(s3, tmp_path):
    files = {
        f"sleep-cassette/{name}.edf": os.urandom(300_000)
        for name in ("SC4001E0-PSG", "SC4001EC-Hypnogram", "SC4011E0-PSG")
    }
    files["SC-subjects.xls"] = b"table"
    sums = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in files.items())
    served, asked = files | {"SHA256SUMS.txt": sums.encode()}, []

    def answer(handler):
        name, start = handler.path[1:], int(handler.headers.get("Range", "bytes=0-")[6:-1])
        asked.append((name, start))
        body = served[name][start:]
        handler.close_connection = True
        cut = 100_000 if "4001E0" in name and not start else len(body)
        reply(handler, 206 if start else 200, body[:cut], {"Content-Length": len(body)})

    with serving(answer) as url:
        assert (
            cli("fetch", "sleep-edf", "--out", tmp_path, "--from", url, "--set", "include=SC400").returncode
            == 0
        )
        assert {name for name in files if (tmp_path / name).exists()} == set(files) - {
            "sleep-cassette/SC4011E0-PSG.edf"
        }
        assert ("sleep-cassette/SC4001E0-PSG.edf", 100_000) in asked
        asked.clear()
        served["sleep-cassette/SC4011E0-PSG.edf"] = b"wrong"
        with pytest.raises(sleepbatch.SleepbatchError, match=r"SC4011E0-PSG\.edf: it does not match"):
            sleepbatch.fetch("sleep-edf", tmp_path, from_url=url)
        assert {name for name, _ in asked} == {"SHA256SUMS.txt", "sleep-cassette/SC4011E0-PSG.edf"}
        served |= files
        (s3.root / "fetched").mkdir()
        s3.refresh()
        sleepbatch.fetch("sleep-edf", "s3://fetched", from_url=url, settings=at(s3.endpoint))
        sleepbatch.fetch("sleep-edf", tmp_path, from_url="s3://fetched", settings=at(s3.endpoint))
        assert {name: (tmp_path / name).read_bytes() for name in files} == files
        served["SHA256SUMS.txt"] = b"0" * 64 + b" ../outside.edf\n"
        with pytest.raises(sleepbatch.SleepbatchError, match="relative paths"):
            sleepbatch.fetch("sleep-edf", tmp_path, from_url=url)


@pytest.mark.parametrize("behind_login", ["SHA256SUMS.txt", "SC4001E0-PSG.edf"])
def test_fetch_names_a_login_page_and_keeps_what_it_has(tmp_path, behind_login):
    content = os.urandom(1000)
    sums = f"{hashlib.sha256(content).hexdigest()} SC4001E0-PSG.edf\n".encode()
    served = {"SHA256SUMS.txt": sums, behind_login: b"\n<!DOCTYPE html><title>Sign in</title>"}
    had = {"SHA256SUMS.txt": sums, ".SC4001E0-PSG.edf.part": content[:400]}
    for name, own in had.items():
        (tmp_path / name).write_bytes(own)
    with (
        serving(lambda handler: reply(handler, 200, served[handler.path[1:]])) as url,
        pytest.raises(sleepbatch.SleepbatchError, match=f"{behind_login}: a web page.*login page"),
    ):
        sleepbatch.fetch("sleep-edf", tmp_path, from_url=url)
    assert {name: (tmp_path / name).read_bytes() for name in had} == had


def test_a_large_download_that_breaks_is_tried_again(s3, proxy, client, tmp_path):
    path = s3.root / "large/in/night.edf"
    write_edf(path, [channel(f"EEG {number}", 500) for number in range(8)], records=7200)
    assert path.stat().st_size > 50 * 2**20
    s3.refresh()
    cuts = []

    def cut_twice(method, path):
        if method == "GET" and path.endswith("night.edf") and len(cuts) < 2:
            cuts.append(path)
            return "cut"
        return None

    proxy.fault = cut_twice
    settings = {"source.endpoint": proxy.endpoint}
    assert not sleepbatch.convert("s3://large/in", tmp_path, settings=settings, client=client).failed
    assert len(cuts) == 2
    assert table(tmp_path, "recordings")["checksum"][0] == hashlib.sha256(path.read_bytes()).hexdigest()
