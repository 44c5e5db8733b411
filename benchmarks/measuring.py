"""What the benchmarks share: where the data is, and how a command's time and memory are measured."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SLEEPBATCH_DATA", ROOT.parent / "shared" / "data"))
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Cost(NamedTuple):
    seconds: float
    client_mb: float
    worker_mb: float
    """The peak resident memory of the largest child process."""
    log: str
    cpu_seconds: float
    """Of all processes together."""

    def __str__(self):
        memory = f"client {self.client_mb:.0f} MB, worker {self.worker_mb:.0f} MB"
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {memory}"


def peak_mb(process):
    """Read the peak memory that Linux itself records, so that a short peak between samples is not missed."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return 0.0


def measure(*arguments, python=sys.executable, folder=None):
    """Run Python with these arguments, and return its time and memory. Start-up is included."""
    started, client, worker = time.perf_counter(), 0.0, 0.0
    cpu_by_process = {}
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            [python, *map(str, arguments)], cwd=folder, stdout=log, stderr=log, env=os.environ | ONE_THREAD
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                client = max(client, peak_mb(process))
                children = process.children(recursive=True)
                worker = max([worker, *map(peak_mb, children)])
                cpu_by_process |= {own.pid: sum(own.cpu_times()[:2]) for own in (process, *children)}
                process.wait(0.2)
        seconds = time.perf_counter() - started
        log.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(log.read()[-3000:])
        return Cost(seconds, client, worker, log.read(), sum(cpu_by_process.values()))


def sleepbatch(*arguments, checkout=ROOT, **settings):
    paths = [own.resolve() if isinstance(own, Path) else own for own in arguments]
    return measure(
        "-m",
        "sleepbatch",
        *paths,
        *(f"--set={key}={value}" for key, value in settings.items()),
        folder=checkout,
    )


def race(baseline, ours, rounds):
    """Return the results of both functions, then the shortest time of each.

    The two take turns, so that a period of load on the machine affects both.
    """
    results, times = [None, None], [[], []]
    for _ in range(rounds):
        for side, function in enumerate((baseline, ours)):
            started = time.perf_counter()
            results[side] = function()
            times[side].append(time.perf_counter() - started)
    return *results, min(times[0]), min(times[1])


def size_of(folder, pattern="*"):
    return sum(path.stat().st_size for path in Path(folder).rglob(pattern) if path.is_file())


def row(work, baseline, ours, detail):
    print(
        f"| {work} | {baseline:.4g} s | {ours:.4g} s | {baseline / ours:.2f} × | {detail} |",
        flush=True,
    )
