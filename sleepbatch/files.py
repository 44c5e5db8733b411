"""One way to reach a file, on local disk or in a bucket."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import fsspec

from sleepbatch.errors import SleepbatchError, StorageError, UsageError

MISSING_STAMP = "missing"
_SECRET_NAME = re.compile("SECRET|TOKEN|PASSWORD|ACCESS_KEY")


class FileInfo(NamedTuple):
    size: int
    stamp: str
    """Changes whenever the content may have."""


def without_secrets(text: str) -> str:
    """Blank out credentials that a server or a library has put in a message."""
    for name, value in os.environ.items():
        if len(value) >= 8 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return re.sub(r"(?<=://)[^/\s]*@|(?i:(?<=signature=)|(?<=credential=)|(?<=token=))[^&\s]+", "***", text)


def size_in_stamp(stamp: str) -> int:
    """Return the size in bytes that a `FileInfo.stamp` starts with, or 0 for a missing file."""
    if stamp == MISSING_STAMP:
        return 0
    return int(stamp.partition(":")[0])


def _local_info(path: str) -> FileInfo:
    stat = os.stat(path)
    return FileInfo(stat.st_size, f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}")


def _remote_info(details: dict[str, Any]) -> FileInfo:
    names = ("ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created")
    mark = next((details[name] for name in names if details.get(name)), "")
    return FileInfo(details["size"], f"{details['size']}:{mark}")


@dataclass(frozen=True)
class Location:
    """A path or URL and how to reach it. It holds no credential, so it is safe as a task's argument."""

    url: str
    anonymous: bool = False
    profile: str | None = None
    endpoint: str | None = None
    region: str | None = None

    @classmethod
    def of(cls, place: str | os.PathLike[str], **options: Any) -> "Location":
        url = os.fspath(place).removeprefix("file://")
        if "://" not in url:
            return cls(Path(os.path.abspath(os.path.expanduser(url))).as_posix(), **options)
        if re.search(r"://[^/]*@|://[^/:]*:[^/]*[^\d/].*@|\?", url):
            raise UsageError("A URL must not hold credentials. Put them in the environment or in a profile.")
        return cls(url.rstrip("/"), **options)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, relative: str) -> "Location":
        return self.at(f"{self.url.rstrip('/')}/{relative}")

    def at(self, url: str) -> "Location":
        return replace(self, url=url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return self.at(self.url.rpartition("/")[0] or "/")

    @property
    def storage_options(self) -> dict[str, Any]:
        if not self.url.startswith(("s3://", "s3a://")):
            return {}
        chosen = {"profile": self.profile, "endpoint_url": self.endpoint}
        attempts = int(os.environ.get("AWS_MAX_ATTEMPTS", 6))
        return {name: value for name, value in chosen.items() if value} | {
            "anon": self.anonymous,
            "client_kwargs": {"region_name": self.region} if self.region else {},
            # The cache never expires, so other workers' files would look missing.
            "use_listings_cache": False,
            "config_kwargs": {
                "retries": {"total_max_attempts": attempts, "mode": "standard"},
                # Some servers send the whole object's checksum with a part of it.
                "response_checksum_validation": "when_required",
            },
        }

    def _resolve(self) -> tuple[Any, str]:
        return fsspec.core.url_to_fs(self.url, **self.storage_options)

    @contextmanager
    def failing_as_storage(self, action: str) -> Iterator[None]:
        """Turn any failure into a StorageError, except that of reading a file which is not there."""
        try:
            yield
        except (SleepbatchError, MemoryError):
            raise
        except Exception as error:
            if action != "write" and isinstance(error, FileNotFoundError | NotADirectoryError):
                raise FileNotFoundError(self.url) from None
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = "Free some space there, and in the temporary folder"
            elif self.is_local:
                remedy = "Check the path and its permissions"
            elif isinstance(error, PermissionError) or "credential" in str(error).lower():
                remedy = "Check the credentials, or use --set source.anonymous=true for a public bucket"
            else:
                remedy = "Check the bucket's name, the endpoint and the network"
            cause = without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__)
            message = (
                f"Cannot {action} {self.url}: {cause.rstrip('.')}. {remedy}, then run the command again."
            )
            raise StorageError(message) from None

    def info(self) -> FileInfo | None:
        """The file's size and stamp; None for a folder or for nothing."""
        with suppress(FileNotFoundError), self.failing_as_storage("read"):
            if self.is_local:
                return None if os.path.isdir(self.url) else _local_info(self.url)
            fs, path = self._resolve()
            details = fs.info(path)
            return _remote_info(details) if details["type"] == "file" else None
        return None

    def listing(self, *, recursive: bool = True) -> dict[str, FileInfo]:
        """Every file below this folder, by relative path. A missing folder is empty."""
        with suppress(FileNotFoundError), self.failing_as_storage("list"):
            if self.is_local:
                return dict(sorted(_walk(self.url, "", recursive, set())))
            fs, path = self._resolve()
            found = fs.find(path, detail=True).values() if recursive else fs.ls(path, detail=True)
            files = [d for d in found if d["type"] == "file" and not d["name"].endswith("/")]
            return dict(sorted((d["name"][len(path) :].lstrip("/"), _remote_info(d)) for d in files))
        return {}

    def read(self, length: int | None = None) -> bytes:
        """The whole file, or its first `length` bytes."""
        with self.failing_as_storage("read"):
            if self.is_local:
                with open(self.url, "rb") as file:
                    return file.read(length)
            fs, path = self._resolve()
            return fs.cat_file(path, start=0, end=length) if length else fs.cat_file(path)

    def read_many(self, relatives: Sequence[str]) -> list[bytes]:
        """Small files below this folder, fetched side by side."""
        if self.is_local or not relatives:
            return [(self / relative).read() for relative in relatives]
        with self.failing_as_storage("read"):
            fs, path = self._resolve()
            nothing = [None] * len(relatives)
            found = fs.cat_ranges([f"{path}/{relative}" for relative in relatives], nothing, nothing)
            for failure in (item for item in found if isinstance(item, Exception)):
                raise failure
            return found

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.failing_as_storage("read"):
            fs, path = self._resolve()
            file = fs.open(path, "rb")
        with file:
            yield file

    def download(self, target: Path) -> None:
        with self.failing_as_storage("read"):
            fs, path = self._resolve()
            fs.get_file(path, str(target))

    def write(self, content: bytes, scratch: "Location | None" = None) -> None:
        """Replace the file whole or not at all. Local bytes wait in `scratch`, by default beside it."""
        with self.failing_as_storage("write"):
            if not self.is_local:
                fs, path = self._resolve()
                fs.pipe_file(path, content)
                return
            draft = Path((scratch or self.parent).url, f".{uuid.uuid4().hex}")
            draft.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(content)
                self.publish(draft)
            finally:
                draft.unlink(missing_ok=True)

    def publish(self, finished: Path) -> None:
        """Move a finished local file here, or upload it. Either appears whole or not at all."""
        with self.failing_as_storage("write"):
            if self.is_local:
                os.makedirs(self.parent.url, exist_ok=True)
                os.replace(finished, self.url)
            else:
                fs, path = self._resolve()
                fs.put_file(str(finished), path)

    def remove(self) -> None:
        """Delete the file, if it is there."""
        with suppress(FileNotFoundError), self.failing_as_storage("remove"):
            fs, path = self._resolve()
            fs.rm_file(path)

    def remove_empty_folders(self) -> None:
        if self.is_local:
            for folder, _, files in os.walk(self.url, topdown=False):
                if not files:
                    with suppress(OSError):
                        os.rmdir(folder)

    def remove_local_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.url, ignore_errors=True)


def _walk(folder: str, prefix: str, recursive: bool, above: set[str]) -> Iterator[tuple[str, FileInfo]]:
    """Follows links, as cohorts are often put together from them, but never round a loop."""
    above = above | {os.path.realpath(folder)}
    for entry in list(os.scandir(folder)):
        if not entry.is_dir():
            try:
                yield prefix + entry.name, _local_info(entry.path)
            except FileNotFoundError:
                yield prefix + entry.name, FileInfo(0, MISSING_STAMP)
        elif recursive and entry.name != ".git" and os.path.realpath(entry.path) not in above:
            with suppress(FileNotFoundError):
                yield from _walk(entry.path, f"{prefix}{entry.name}/", True, above)
