"""Bytes that are seldom read, in a temporary file once they are many."""

import os
from tempfile import SpooledTemporaryFile, gettempdir
from threading import Lock
from typing import Any, NamedTuple

from sleepbatch.files import Location

_MOST_BYTES_IN_MEMORY = 2**22


class TemporaryBytes(SpooledTemporaryFile[bytes]):
    """The file has no name, so it goes when it is no longer used, even if the process is killed."""

    def __init__(self) -> None:
        super().__init__(_MOST_BYTES_IN_MEMORY)

    def write(self, content: Any) -> int:
        with Location(gettempdir()).failing_as_storage("write"):
            length = super().write(content)
            self.flush()
            return length


class Spool:
    def __init__(self) -> None:
        self._file, self._lock = TemporaryBytes(), Lock()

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
