import asyncio
import json
import queue
import re
import shutil
import threading
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import pytest
import tiny

import sleepbatch
from sleepbatch.pipeline.request import Request
from sleepbatch.reviewing.server import serve
from sleepbatch.reviewing.session import ReviewedStore


class Served:
    """Asks the server as the page does."""

    def __init__(self, address):
        self.address, self.origin = address, "http://" + urlsplit(address).netloc
        self.token = address.partition("token=")[2]

    def request(self, path, body=None, headers=None, **query):
        url = f"{self.origin}/{path}?{urlencode({'token': self.token} | query, doseq=True)}"
        request = urllib.request.Request(url, body and json.dumps(body).encode(), headers or {})
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def get(self, path, **query):
        status, text = self.request(path, **query)
        assert status == 200, text
        return json.loads(text)

    def change(self, night, changes):
        """`changes` has the new stage, artefact mark and check of each epoch."""
        before = self.get("stages", night=night)["epochs"]
        return self.get(
            "stages", night=night, body={"changes": [[at, before[at], new] for at, new in changes.items()]}
        )


@pytest.fixture(autouse=True)
def choices_file(tmp_path, monkeypatch):
    """No test may read or change the choices of whoever runs it."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return tmp_path / "config/sleepbatch/review.json"


@pytest.fixture
def review():
    """Serves a store from a thread of this process."""
    running = []

    def start(store, **settings):
        loop, addresses = asyncio.new_event_loop(), queue.Queue()
        task = loop.create_task(serve(ReviewedStore(Request(store, settings=settings)), 0, addresses.put))

        def run():
            with suppress(asyncio.CancelledError):
                loop.run_until_complete(task)
            loop.close()

        running.append((loop, task, thread := threading.Thread(target=run)))
        thread.start()
        return Served(addresses.get(timeout=60))

    yield start
    for loop, task, thread in running:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()


@pytest.fixture
def visit(browser_page, review):
    def open_page(store, address=""):
        served = review(store)
        browser_page.allowed = re.compile(r"data:|http://127\.0\.0\.1:\d+/")
        browser_page.goto(served.address + address)
        return browser_page

    return open_page


@pytest.fixture(scope="session")
def _predicted(tiny_model, client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    for seed, name in enumerate(["anna", "bert #é"]):
        tiny.write_signal(folder / f"in/{name}.edf", seed)
    sleepbatch.predict(folder / "in", tiny_model, folder / "out", settings=tiny.LOW_LIMITS, client=client)
    return folder / "out"


@pytest.fixture
def staged(_predicted, tmp_path):
    return Path(shutil.copytree(_predicted, tmp_path / "staged"))
