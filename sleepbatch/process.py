"""Settings that affect the whole process.

Only the command line changes them. When sleepbatch is imported into a user's program, they stay as they are.
"""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

_MMAP_THRESHOLD, _TRIM_THRESHOLD = -3, -1
"""glibc's codes for the sizes from which a freed block, or the heap's free end, goes back to the system."""
_is_command_line = False


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError):  # Other C libraries lack these functions.
            getattr(ctypes.CDLL(None), name)(*arguments)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that arrives in a finalizer, or in Dask's callback of the garbage collector."""
    if lost.exc_type is KeyboardInterrupt:
        # At once, it would be dropped in this hook.
        threading.Timer(0.1, signal.raise_signal, [signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(lost)


def take_over() -> None:
    """Set up this process for the command line."""
    global _is_command_line
    _is_command_line = True
    # A batch system's SIGTERM stops the run as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    # A file name that the terminal cannot display must not raise an error.
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Arrow's own allocator keeps what it frees, which adds hundreds of MB to the report of a large cohort.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # glibc would raise the first limit to 32 MB, and the gaps between the smaller arrays would add up.
    _call_glibc("mallopt", _MMAP_THRESHOLD, 2**22)
    _call_glibc("mallopt", _TRIM_THRESHOLD, 2**24)
    # Garbage collection over the imported modules would cost half a second at the start, and again at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def is_ours() -> bool:
    """Return True in the command line's process, and False in a user's program."""
    return _is_command_line


@contextmanager
def variables_restored(names: Collection[str]) -> Iterator[None]:
    """Restore these environment variables when the block ends."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


def return_freed_memory() -> None:
    """Give back the pages that glibc keeps for small arrays, because it cannot use them for large ones."""
    _call_glibc("malloc_trim", 0)
