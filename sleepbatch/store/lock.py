"""One run at a time in a store.

Buckets have no locks, so this is a lease: a file that its holder renews, and that lapses when the
holder is gone.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from sleepbatch.errors import SleepbatchError, StorageError
from sleepbatch.store.receipts import fingerprint
from sleepbatch.store.store import Store, state_path

LOCK = state_path("lock")
LAPSES_AFTER_S = 60
_RENEW_S = 10


def _machine() -> str:
    return fingerprint(socket.gethostname(), uuid.getnode())


def _read(store: Store) -> dict[str, Any]:
    try:
        return json.loads((store.root / LOCK).read())
    except (FileNotFoundError, ValueError):
        return {}


def is_held(store: Store) -> bool:
    lease = _read(store)
    if lease.get("machine") != _machine():
        return time.time() - lease.get("renewed", 0) < LAPSES_AFTER_S
    try:
        process = psutil.Process(lease["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - lease["started"]) < 5
    except psutil.Error:
        return False


class Lease:
    def __init__(self, store: Store) -> None:
        self.store = store
        started = psutil.Process().create_time()
        self.fields = {
            "token": uuid.uuid4().hex,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": started,
        }

    def renew(self) -> None:
        (self.store.root / LOCK).write(json.dumps(self.fields | {"renewed": time.time()}).encode())

    def is_ours(self) -> bool:
        return _read(self.store).get("token") == self.fields["token"]

    def busy(self) -> SleepbatchError:
        return SleepbatchError(
            f"Another run is using {self.store.root}. Wait for it to end. If it was killed on another "
            f"machine, its lock lapses within {LAPSES_AFTER_S} s."
        )

    def check(self) -> None:
        if not self.is_ours():
            raise self.busy()


@contextmanager
def locked(store: Store) -> Iterator[Lease]:
    lease = Lease(store)
    if is_held(store):
        raise lease.busy()
    lease.renew()
    # Of two runs that both found it free, the later writer wins, and the other must see that.
    time.sleep(0.05 if store.root.is_local else 0.5)
    lease.check()
    ended = threading.Event()

    def keep() -> None:
        while not ended.wait(_RENEW_S):
            with suppress(StorageError):
                if lease.is_ours():
                    lease.renew()

    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield lease
    finally:
        ended.set()
        keeper.join()
        with suppress(StorageError):
            if lease.is_ours():
                (store.root / "_tmp").remove_local_tree()
                store.remove([LOCK])
