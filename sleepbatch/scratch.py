"""Temporary folders that do not outlast their process for long, because they may hold a whole recording."""

import hashlib
import os
import re
import shutil
import socket
import tempfile
from contextlib import suppress

import psutil


def _prefix() -> str:
    """Machines may share a temporary folder."""
    return f"sleepbatch-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"


def _is_running(pid: int, started: int) -> bool:
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - started) < 60
    except psutil.NoSuchProcess:
        return False


def sweep() -> None:
    """Remove the folders of this machine's processes that were killed."""
    pattern = re.compile(rf"{_prefix()}(\d+)-(\d+)-\w+")
    with suppress(OSError, psutil.Error):
        for name in os.listdir(home := tempfile.gettempdir()):
            owner = pattern.fullmatch(name)
            if owner and not _is_running(int(owner[1]), int(owner[2])):
                shutil.rmtree(os.path.join(home, name), ignore_errors=True)


def scratch_folder(inside: str | None = None) -> tempfile.TemporaryDirectory[str]:
    """Only the user can read it. By default it lies in the system's temporary folder."""
    if inside is None:
        sweep()
    owner = f"{os.getpid()}-{psutil.Process().create_time():.0f}-"
    return tempfile.TemporaryDirectory(prefix=_prefix() + owner, dir=inside, ignore_cleanup_errors=True)
