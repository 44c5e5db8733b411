"""Allow only one run at a time in a store.

Buckets have no locks, so this is a lease: a file that its holder renews, and that lapses when the
holder is gone.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from sleepbatch.errors import SleepbatchError, StorageError
from sleepbatch.store.paths import LOCK
from sleepbatch.store.staleness import Record, fingerprint
from sleepbatch.store.store import Store

LAPSES_AFTER_S = 60
_RENEW_S = 10


class LockFile(Record):
    token: str = ""
    machine: str = ""
    pid: int = 0
    started: float = 0
    """When the holder's process started. This tells it from a later process with the same ID."""
    renewed: float = 0


def _machine() -> str:
    return fingerprint(socket.gethostname(), uuid.getnode())


def _read(store: Store) -> LockFile:
    return store.load(LockFile, LOCK) or LockFile()


def is_held(store: Store) -> bool:
    lock = _read(store)
    if lock.machine != _machine():
        return time.time() - lock.renewed < LAPSES_AFTER_S
    try:
        process = psutil.Process(lock.pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - lock.started) < 5
    except psutil.Error:
        return False


class Lease:
    """This run's claim on a store."""

    def __init__(self, store: Store) -> None:
        self.store = store
        started = psutil.Process().create_time()
        self.lock = LockFile(token=uuid.uuid4().hex, machine=_machine(), pid=os.getpid(), started=started)

    def renew(self) -> None:
        self.lock.renewed = time.time()
        (self.store.root / LOCK).write(self.lock.model_dump_json().encode())

    def is_ours(self) -> bool:
        return _read(self.store).token == self.lock.token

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
    # If two runs both found the lock free, the later write wins. Waiting lets the other run see that.
    time.sleep(0.05 if store.root.is_local else 0.5)
    lease.check()
    ended = threading.Event()

    def keep_renewing() -> None:
        while not ended.wait(_RENEW_S):
            with suppress(StorageError):
                if lease.is_ours():
                    lease.renew()

    keeper = threading.Thread(target=keep_renewing, daemon=True)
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
