"""What the command line may do to its process, and a library in a user's program may not."""

import atexit
import gc
import signal
import sys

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
