"""Download Sleep-EDF, or a part of it, and check every file against its published checksum."""

import hashlib
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from threading import Event
from typing import IO

from sleepbatch.errors import SleepbatchError, StorageError, UsageError, counted, suggestion
from sleepbatch.files import Location
from sleepbatch.progress import Progress
from sleepbatch.scratch import scratch_folder

DATASETS = {"sleep-edf": "https://physionet.org/files/sleep-edfx/1.0.0"}
_CHECKSUM_FILE = "SHA256SUMS.txt"
_PARALLEL_DOWNLOADS = 4
_ATTEMPTS = 4
_BLOCK_BYTES = 2**20
_MAX_FAILURES_SHOWN = 10
_CHECKSUM_LINE = re.compile(r"(?P<checksum>[0-9a-f]{64}) [ *]?(?:\./)?(?P<path>.+)")
_WEB_PAGE = re.compile(
    rb"(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|meta|script|form|title|!--|\?xml)", re.IGNORECASE
)
# A relative path that cannot lead out of the target folder.
_SAFE_PATH = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*")


@contextmanager
def _opened(file: Location, start: int) -> Iterator[tuple[IO[bytes], int]]:
    """Open the file at byte `start`. Yield the stream and its real start: 0 if the server cannot resume."""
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


def _refuse_web_page(origin: Location, content: bytes) -> None:
    if _WEB_PAGE.match(content) and not origin.name.endswith((".html", ".htm", ".xml")):
        raise StorageError(
            f"Cannot fetch {origin}: a web page came back in place of the file, probably a login page. "
            "Open that address in a browser. Log in to the network or proxy if it asks, or name a mirror "
            "that needs no login with --from."
        )


def _download(origin: Location, part: Path, checksum: str | None, stopped: Event) -> None:
    """Download into the file `part`, resuming where an earlier attempt stopped."""
    problem = ""
    for attempt in range(_ATTEMPTS):
        time.sleep(0.25 * (2**attempt - 1))
        bytes_present = part.stat().st_size if part.exists() else 0
        try:
            with _opened(origin, bytes_present) as (stream, start), open(part, "ab") as out:
                first_block = stream.read(_BLOCK_BYTES)
                if start == 0:
                    _refuse_web_page(origin, first_block)
                out.truncate(start)
                with Location.of(part).failing_as_storage("write"):
                    out.write(first_block)
                while not stopped.is_set() and (block := stream.read(_BLOCK_BYTES)):
                    with Location.of(part).failing_as_storage("write"):
                        out.write(block)
        except FileNotFoundError:
            problem = "it does not exist"
            break
        except (OSError, HTTPException) as error:
            problem = str(error)
            status = error.code if isinstance(error, urllib.error.HTTPError) else None
            if stopped.is_set() or status in (
                HTTPStatus.UNAUTHORIZED,
                HTTPStatus.FORBIDDEN,
                HTTPStatus.NOT_FOUND,
            ):
                break
            # This status means that the file has no more bytes, so `part` may be complete already.
            if status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                continue
        if stopped.is_set():
            break
        if checksum is None or _checksum(Location.of(part)) == checksum:
            return
        part.unlink()
        problem = f"it does not match its checksum in {_CHECKSUM_FILE}"
    raise StorageError(f"Cannot fetch {origin}: {problem}. Try again, or name a mirror with --from.")


def _fetch_one(
    origin: Location, target: Location, checksum: str | None, scratch: str, stopped: Event
) -> None:
    """Download one file, unless `target` has the right checksum already."""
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


def _selected_files(listing: str, include: re.Pattern[str] | None, origin: Location) -> dict[str, str]:
    """Return the checksum of each file to download, by path. `include` selects among the EDF files only."""
    matches = [_CHECKSUM_LINE.fullmatch(line.strip()) for line in listing.splitlines()]
    checksums = {match["path"]: match["checksum"] for match in matches if match}
    if not checksums or not all(_SAFE_PATH.fullmatch(path) for path in checksums):
        raise SleepbatchError(
            f"{origin / _CHECKSUM_FILE} is not a list of checksums and relative paths. "
            "Check that --from names a mirror of the dataset."
        )
    if include:
        checksums = {
            path: checksum
            for path, checksum in checksums.items()
            if not path.endswith(".edf") or include.match(path.rpartition("/")[2])
        }
    if not any(path.endswith(".edf") for path in checksums):
        raise UsageError(
            f"source.include matches no recording in {origin}. "
            "The names start with SC4 or ST7, so try --set include=SC4001."
        )
    return checksums


def fetch(
    dataset: str, out: Location, origin: Location | None, include: re.Pattern[str] | None, progress: Progress
) -> list[str]:
    """Download the dataset from `origin`, by default from its publisher. Return the files' paths in `out`."""
    if dataset not in DATASETS:
        raise UsageError(f'There is no dataset "{dataset}". {suggestion(dataset, DATASETS)}')
    origin = origin or Location(DATASETS[dataset])
    stopped = Event()
    failures = []
    with scratch_folder() as scratch, ThreadPoolExecutor(_PARALLEL_DOWNLOADS) as pool:
        _fetch_one(origin / _CHECKSUM_FILE, out / _CHECKSUM_FILE, None, scratch, stopped)
        listing = (out / _CHECKSUM_FILE).read().decode(errors="replace")
        checksums = _selected_files(listing, include, origin)
        progress.start("fetch", len(checksums))
        try:
            downloads = [
                pool.submit(_fetch_one, origin / path, out / path, checksum, scratch, stopped)
                for path, checksum in checksums.items()
            ]
            for download in as_completed(downloads):
                if error := download.exception():
                    failures.append(str(error))
                progress.advance("fetch")
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
    if failures:
        headline = f"{counted(len(failures), 'file')} could not be fetched. Run the command again to resume."
        raise StorageError("\n".join([headline, *sorted(failures)[:_MAX_FAILURES_SHOWN]]))
    return [(out / path).url for path in checksums]
