"""The command line may change its process. In a user's program, we leave it as we found it."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager

_ours = False


def take_over() -> None:
    global _ours
    _ours = True
    # A batch system's SIGTERM stops the run as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A name that the terminal cannot show stops nothing.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Looking for garbage among modules takes half a second at the start, and as long at the end.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def is_ours() -> bool:
    return _ours


@contextmanager
def variables_restored(names: Collection[str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)
