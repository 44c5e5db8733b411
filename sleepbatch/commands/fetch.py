"""Download Sleep-EDF, or a part of it, and check every file against its published checksum."""

import hashlib
import re
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from threading import Event
from typing import IO

from sleepbatch.errors import SleepbatchError, StorageError, UsageError, counted, suggestion
from sleepbatch.files import Location
from sleepbatch.progress import Progress

DATASETS = {"sleep-edf": "https://physionet.org/files/sleep-edfx/1.0.0"}
_SUMS = "SHA256SUMS.txt"
_PARALLEL, _ATTEMPTS, _BLOCK = 4, 4, 2**20
_PATH = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*")


@contextmanager
def _opened(file: Location, start: int) -> Iterator[tuple[IO[bytes], int]]:
    """A stream, and where it starts: at 0 if the server cannot resume."""
    if not file.url.startswith(("http://", "https://")):
        with file.open() as stream:
            yield stream, stream.seek(start)
        return
    request = urllib.request.Request(file.url, headers={"Range": f"bytes={start}-"} if start else {})
    with urllib.request.urlopen(request, timeout=60) as response:
        yield response, start if response.status == 206 else 0
        if response.length:
            raise ConnectionError("the connection closed early")


def _checksum(file: Location) -> str | None:
    if file.info() is None:
        return None
    with file.open() as stream, file.failing_as_storage("read"):
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def _download(origin: Location, part: Path, checksum: str | None, stopped: Event) -> None:
    """Fill `part`, from where an earlier try stopped."""
    problem = ""
    for attempt in range(_ATTEMPTS):
        time.sleep(0.25 * (2**attempt - 1))
        try:
            with (
                _opened(origin, part.stat().st_size if part.exists() else 0) as (stream, start),
                open(part, "ab") as out,
            ):
                out.truncate(start)
                while not stopped.is_set() and (block := stream.read(_BLOCK)):
                    with Location.of(part).failing_as_storage("write"):
                        out.write(block)
        except (OSError, HTTPException) as error:
            problem = "it is not there" if isinstance(error, FileNotFoundError) else str(error)
            code = error.code if isinstance(error, urllib.error.HTTPError) else 0
            if stopped.is_set() or code in (401, 403, 404) or isinstance(error, FileNotFoundError):
                break
            # 416 says that there is nothing after what we have.
            if code != 416:
                continue
        if stopped.is_set():
            break
        if checksum in (None, _checksum(Location.of(part))):
            return
        part.unlink()
        problem = f"it does not match {_SUMS}"
    raise StorageError(f"Cannot fetch {origin}: {problem}.")


def _fetch_one(
    origin: Location, target: Location, checksum: str | None, scratch: str, stopped: Event
) -> None:
    if checksum and _checksum(target) == checksum:
        return
    part = Path(target.parent.url if target.is_local else scratch, f".{target.name}.part")
    with target.failing_as_storage("write"):
        part.parent.mkdir(parents=True, exist_ok=True)
    if checksum is None:
        part.unlink(missing_ok=True)
    _download(origin, part, checksum, stopped)
    target.publish(part)
    part.unlink(missing_ok=True)


def _wanted(listing: str, include: re.Pattern[str] | None, origin: Location) -> dict[str, str]:
    rows = [
        match
        for line in listing.splitlines()
        if (match := re.fullmatch(r"([0-9a-f]{64}) [ *]?(?:\./)?(.+)", line.strip()))
    ]
    if not rows or not all(_PATH.fullmatch(row[2]) for row in rows):
        raise SleepbatchError(
            f"{origin / _SUMS} is not a list of checksums and relative paths. Check --from."
        )
    files = {
        row[2]: row[1]
        for row in rows
        if not (include and row[2].endswith(".edf")) or include.match(row[2].rpartition("/")[2])
    }
    if not any(path.endswith(".edf") for path in files):
        raise UsageError("source.include matches no recording. Names start with SC4 or ST7, as in SC4001.")
    return files


def fetch(
    dataset: str, out: Location, origin: Location | None, include: re.Pattern[str] | None, progress: Progress
) -> list[str]:
    if dataset not in DATASETS:
        raise UsageError(f'There is no dataset "{dataset}". {suggestion(dataset, DATASETS)}')
    origin = origin or Location(DATASETS[dataset])
    stopped, failures = Event(), []
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(_PARALLEL) as pool:
        _fetch_one(origin / _SUMS, out / _SUMS, None, scratch, stopped)
        files = _wanted((out / _SUMS).read().decode(errors="replace"), include, origin)
        progress.start("fetch", len(files))
        try:
            for future in as_completed(
                [pool.submit(_fetch_one, origin / p, out / p, s, scratch, stopped) for p, s in files.items()]
            ):
                if error := future.exception():
                    failures.append(str(error))
                progress.advance("fetch")
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
    if failures:
        raise StorageError(
            "\n".join(
                [
                    f"{counted(len(failures), 'file')} failed. Run the command again to resume.",
                    *sorted(failures)[:10],
                ]
            )
        )
    return [(out / path).url for path in files]
