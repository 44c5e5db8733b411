"""Bytes that are seldom read, in a temporary file once they are many."""

import os
from tempfile import SpooledTemporaryFile
from threading import Lock
from typing import IO, NamedTuple

_MOST_BYTES_IN_MEMORY = 2**22


def nameless_file() -> IO[bytes]:
    """It goes when it is no longer used, even if the process is killed."""
    return SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY)


class Spool:
    def __init__(self) -> None:
        self._file, self._lock = nameless_file(), Lock()

    def add(self, content: bytes) -> "Spooled":
        with self._lock:
            return Spooled(self, self._file.seek(0, os.SEEK_END), self._file.write(content))

    def read(self, start: int, length: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(length)


class Spooled(NamedTuple):
    spool: Spool
    start: int
    length: int

    def __bytes__(self) -> bytes:
        return self.spool.read(self.start, self.length)
