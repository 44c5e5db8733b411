"""Allow only one run at a time in a store.

Buckets have no locks, so this is a lease: a file that its holder renews, and that lapses when the
holder is gone. Not every server has conditional writes. So a run first writes a claim under a name of its
own, and takes the lease only if it then sees no other claim. Of two runs, the later one sees the earlier
one's claim, however slow the writes are.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import psutil

from sleepbatch.errors import SleepbatchError, StorageError
from sleepbatch.store.paths import LOCK, LOCK_CLAIMS, SCRATCH
from sleepbatch.store.staleness import Record, fingerprint
from sleepbatch.store.store import BEFORE_WRITING, Store

LAPSES_AFTER_S = 60
_RENEW_S = 10
_ATTEMPTS = 5
T = TypeVar("T")
_TOKENS_IN_USE: set[str] = set()
"""Those of the runs in this process."""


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
    return _is_live(_read(store))


def _is_live(lock: LockFile) -> bool:
    """A notebook lives on after a run that could not remove its lock. So a live process is not enough."""
    is_renewed = time.time() - lock.renewed < LAPSES_AFTER_S
    if lock.machine != _machine():
        return is_renewed
    if lock.pid == os.getpid():
        return lock.token in _TOKENS_IN_USE
    try:
        process = psutil.Process(lock.pid)
        status, is_holder = process.status(), abs(process.create_time() - lock.started) < 5
        return (
            is_holder and status != psutil.STATUS_ZOMBIE and (is_renewed or status == psutil.STATUS_STOPPED)
        )
    except psutil.Error:
        return False


class Lease:
    """This run's claim on a store."""

    def __init__(self, store: Store) -> None:
        self.store = store
        started = psutil.Process().create_time()
        self.lock = LockFile(token=uuid.uuid4().hex, machine=_machine(), pid=os.getpid(), started=started)

    def _content(self) -> bytes:
        self.lock.renewed = time.time()
        return self.lock.model_dump_json().encode()

    def renew(self) -> None:
        (self.store.root / LOCK).write(self._content())

    def _is_contested(self) -> bool:
        """Look for the claims of other runs, and remove those of runs that were killed."""
        for name in (self.store.root / LOCK_CLAIMS).listing():
            path = f"{LOCK_CLAIMS}/{name}"
            if name != self.lock.token and not name.startswith("."):
                if _is_live(self.store.load(LockFile, path) or LockFile()):
                    return True
                self.store.remove([path])
        return False

    def _remove_lapsed_lock(self) -> None:
        if (self.store.root / LOCK).info() is not None and not is_held(self.store):
            self.store.remove([LOCK])

    def acquire(self) -> None:
        claim = self.store.root / LOCK_CLAIMS / self.lock.token
        for _ in range(_ATTEMPTS):
            if is_held(self.store):
                break
            claim.write(self._content())
            try:
                if not self._is_contested() and not is_held(self.store):
                    self._remove_lapsed_lock()
                    (self.store.root / LOCK).replace(None, self._content())
                    break
            finally:
                claim.remove()
            # Two runs that saw each other have both given way. One of them comes back first.
            time.sleep(random.uniform(0, 1))
        self.check()

    def is_ours(self) -> bool:
        return _read(self.store).token == self.lock.token

    def busy(self) -> SleepbatchError:
        return SleepbatchError(
            f"Another run is using {self.store.root}. Wait for it to end. If it was killed or cut "
            f"off, its lock lapses within {LAPSES_AFTER_S} s."
        )

    def check(self) -> None:
        if not self.is_ours():
            raise self.busy()

    def run_task(self, task: Callable[..., T], *inputs: object) -> T:
        """On a cluster that stays up, a task outlives a run that was interrupted. It must then not write."""
        token = BEFORE_WRITING.set(self.check)
        try:
            return task(*inputs)
        finally:
            BEFORE_WRITING.reset(token)


@contextmanager
def locked(store: Store) -> Iterator[Lease]:
    lease = Lease(store)
    _TOKENS_IN_USE.add(lease.lock.token)
    try:
        lease.acquire()
        with _renewing(lease):
            yield lease
    finally:
        _TOKENS_IN_USE.remove(lease.lock.token)


@contextmanager
def _renewing(lease: Lease) -> Iterator[None]:
    store, ended = lease.store, threading.Event()

    def keep_renewing() -> None:
        while not ended.wait(_RENEW_S):
            with suppress(StorageError):
                if lease.is_ours():
                    lease.renew()

    keeper = threading.Thread(target=keep_renewing, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        ended.set()
        keeper.join()
        with suppress(StorageError):
            if lease.is_ours():
                (store.root / SCRATCH).remove_local_tree()
                store.remove([LOCK])
