"""Read and write files in the same way on a local disk and in a bucket."""

import errno
import hashlib
import inspect
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import fsspec

from sleepbatch.buckets import Access, cloud_of, is_refusal
from sleepbatch.errors import SleepbatchError, StorageError, UsageError

Item = TypeVar("Item")
Value = TypeVar("Value")
MISSING_STAMP = "missing"
_REQUESTS_AT_ONCE = 16
_SECRET_NAME = re.compile("SECRET|TOKEN|PASSWORD|ACCESS_KEY|ACCOUNT_KEY|CONNECTION_STRING")
# The "user:password@" of a URL, or the value of a signature, credential, token or account key.
_SECRET_IN_URL = re.compile(
    r"(?<=://)[^/\s]*@|(?i:(?<=signature=)|(?<=\bsig=)|(?<=credential=)|(?<=token=)|(?<=accountkey=))[^&;\s]+"
)
# A URL with a user name, with a password that contains a slash, or with a query.
_URL_WITH_CREDENTIALS = re.compile(r"://[^/]*@|://[^/:]*:[^/]*[^\d/].*@|\?")


class FileInfo(NamedTuple):
    size: int
    stamp: str
    """A text that changes whenever the content may have changed. Stores keep it, so its form is fixed."""
    md5: str = ""
    """The content's checksum, where a bucket gives it."""


def without_secrets(text: str) -> str:
    """Replace with *** any credential that a server or a library has put in a message."""
    for name, value in os.environ.items():
        if len(value) >= 8 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _SECRET_IN_URL.sub("***", text)


def size_in_stamp(stamp: str) -> int:
    """Return the size in bytes that a `FileInfo.stamp` starts with, or 0 for a missing file."""
    if stamp == MISSING_STAMP:
        return 0
    return int(stamp.partition(":")[0])


def has_same_size_and_time(stamp: str, other: str) -> bool:
    """Whether two stamps of a local file differ at most in when its status changed, as after chmod."""
    return stamp.count(":") == 2 and stamp.rpartition(":")[0] == other.rpartition(":")[0]


def _local_info(path: str) -> FileInfo:
    stat = os.stat(path)
    return FileInfo(stat.st_size, f"{stat.st_size}:{stat.st_mtime_ns}:{stat.st_ctime_ns}")


def _remote_info(url: str, details: dict[str, Any]) -> FileInfo:
    names = ("ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created")
    version = next((details[name] for name in names if details.get(name)), "")
    md5 = cloud.md5(details) if (cloud := cloud_of(url)) else ""
    return FileInfo(details["size"], f"{details['size']}:{version}", md5)


def _in_one_piece(fetch: Callable[..., object]) -> dict[str, int]:
    """To fetch a file in parts, s3fs first asks for its size, and it cannot resume a broken download."""
    return {"max_concurrency": 1} if "max_concurrency" in inspect.signature(fetch).parameters else {}


@dataclass(frozen=True)
class Location:
    """A path or URL, with the options to reach it. It holds no credential, so tasks may be given it."""

    url: str
    anonymous: bool = False
    profile: str | None = None
    endpoint: str | None = None
    region: str | None = None

    @classmethod
    def of(cls, place: str | os.PathLike[str], **options: Any) -> "Location":
        """Make a Location from a path or URL that the user gave. A local path becomes absolute."""
        url = os.fspath(place).removeprefix("file://")
        if "://" not in url:
            return cls(Path(os.path.abspath(os.path.expanduser(url))).as_posix(), **options)
        if _URL_WITH_CREDENTIALS.search(url):
            raise UsageError(
                "A URL must not contain credentials or a query (?…). "
                "Put credentials in environment variables, or in your cloud's configuration files."
            )
        return cls(url.rstrip("/"), **options)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, relative: str) -> "Location":
        return self.at(f"{self.url.rstrip('/')}/{relative}")

    def at(self, url: str) -> "Location":
        """Return another URL with the same storage options. An endpoint never gets another cloud's keys."""
        is_other_cloud = self.endpoint and self.is_bucket and cloud_of(url) not in (None, cloud_of(self.url))
        return Location(
            url, self.anonymous, self.profile, None if is_other_cloud else self.endpoint, self.region
        )

    def reaching(self, place: str | os.PathLike[str]) -> "Location":
        """The same for a path or URL that the user gave."""
        return self.at(Location.of(place).url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_bucket(self) -> bool:
        """True for storage whose stamps are checksums, or in any case new with every write."""
        return cloud_of(self.url) is not None

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return self.at(self.url.rpartition("/")[0] or "/")

    @property
    def storage_options(self) -> dict[str, Any]:
        """The options to pass to fsspec."""
        if (cloud := cloud_of(self.url)) is None:
            return {}
        endpoint = self.endpoint and self.endpoint.rstrip("/")
        access = Access(self.url, self.anonymous, self.profile, endpoint, self.region)
        # Cached listings never expire, so files that other workers write would seem to be missing.
        return cloud.options(access) | {"use_listings_cache": False}

    def _filesystem_and_path(self) -> tuple[fsspec.AbstractFileSystem, str]:
        fs, path = fsspec.core.url_to_fs(self.url, **self.storage_options)
        if cloud := cloud_of(self.url):
            cloud.adjust(fs)
        return fs, path

    @contextmanager
    def failing_as_storage(self, action: str) -> Iterator[None]:
        """Turn any failure into a StorageError. A missing file stays a FileNotFoundError, unless writing."""
        try:
            yield
        except (SleepbatchError, MemoryError):
            raise
        except Exception as error:
            if action != "write" and isinstance(error, FileNotFoundError | NotADirectoryError):
                raise FileNotFoundError(self.url) from None
            number = getattr(error, "errno", None)
            if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = "Free some space there, and in the temporary folder"
            elif number == errno.ENAMETOOLONG:
                remedy = (
                    "Shorten the longest name in that path. A manifest can rename a recording or a subject"
                )
            elif self.is_local and number in (errno.EACCES, errno.EPERM, errno.EROFS):
                remedy = "Check its permissions"
            elif self.is_local:
                remedy = "Check the path and its disk"
            elif isinstance(error, ImportError) and (cloud := cloud_of(self.url)) and cloud.extra:
                remedy = f"Install sleepbatch with its extra {cloud.extra} on the client and on every worker"
            elif is_refusal(error):
                remedy = "Check the credentials, or use --set source.anonymous=true for a public bucket"
            else:
                remedy = "Check the bucket's name, the endpoint and the network"
            cause = without_secrets(getattr(error, "strerror", None) or str(error) or type(error).__name__)
            message = (
                f"Cannot {action} {self.url}: {cause.rstrip('.')}. {remedy}, then run the command again."
            )
            raise StorageError(message) from None

    def info(self) -> FileInfo | None:
        """Return the file's size and stamp, or None if this is a folder or does not exist."""
        with suppress(FileNotFoundError), self.failing_as_storage("read"):
            if self.is_local:
                return None if os.path.isdir(self.url) else _local_info(self.url)
            fs, path = self._filesystem_and_path()
            details = fs.info(path)
            return _remote_info(self.url, details) if details["type"] == "file" else None
        return None

    def files(self, *, recursive: bool = True) -> Iterator[tuple[str, FileInfo]]:
        """Every file below this folder, with its relative path. A missing folder counts as empty."""
        with suppress(FileNotFoundError), self.failing_as_storage("list"):
            if self.is_local:
                yield from _walk(self.url, "", recursive, (os.path.realpath(self.url),))
                return
            fs, path = self._filesystem_and_path()
            for details in fs.find(path, detail=True).values() if recursive else fs.ls(path, detail=True):
                if details["type"] == "file" and not details["name"].endswith("/"):
                    yield details["name"][len(path) :].lstrip("/"), _remote_info(self.url, details)

    def listing(self, *, recursive: bool = True) -> dict[str, FileInfo]:
        """The `files`, sorted by path."""
        return dict(sorted(self.files(recursive=recursive)))

    def read(self, length: int | None = None) -> bytes:
        """Read the whole file, or its first `length` bytes."""
        with self.failing_as_storage("read"):
            if self.is_local:
                with open(self.url, "rb") as file:
                    return file.read(length)
            fs, path = self._filesystem_and_path()
            try:
                return (
                    fs.cat_file(path, start=0, end=length)
                    if length
                    else fs.cat_file(path, **_in_one_piece(fs.cat_file))
                )
            except FileNotFoundError:
                raise
            except Exception:
                # A bucket refuses every range of an empty object. Each library has its own error for that.
                if length and fs.info(path)["size"] == 0:
                    return b""
                raise

    def read_if_there(self) -> bytes | None:
        with suppress(FileNotFoundError):
            return self.read()
        return None

    def has_content(self, content: bytes, info: FileInfo) -> bool:
        """Whether the file with this `info` is known to hold these bytes. A bucket is not asked."""
        if info.size != len(content):
            return False
        if self.is_local:
            return self.read_if_there() == content
        return hashlib.md5(content, usedforsecurity=False).hexdigest() == info.md5

    def map(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Call a function that reads or writes here. For a bucket, many calls run at the same time."""
        if self.is_local:
            return [function(item) for item in items]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            # A task's check that its run still holds the store is a context variable.
            context = copy_context()
            return list(pool.map(lambda item: context.copy().run(function, item), items))

    def read_many(self, relatives: Sequence[str]) -> list[bytes]:
        """Read many small files below this folder. From a bucket, they are fetched concurrently."""
        return self.map(lambda relative: (self / relative).read(), relatives)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.failing_as_storage("read"):
            fs, path = self._filesystem_and_path()
            file = fs.open(path, "rb")
        with file:
            yield file

    def local_copy(self, scratch: Path) -> Path:
        """The file itself if it is local, or else a copy in `scratch`."""
        if self.is_local:
            return Path(self.url)
        self.download(path := scratch / uuid.uuid4().hex)
        return path

    def download(self, target: Path) -> None:
        with self.failing_as_storage("read"):
            fs, path = self._filesystem_and_path()
            fs.get_file(path, str(target), **_in_one_piece(fs.get_file))

    def write(self, content: bytes, scratch: "Location | None" = None) -> None:
        """Replace the file atomically.

        A local file is first written to the folder `scratch`, by default its own folder, and then renamed.
        """
        with self.failing_as_storage("write"):
            if not self.is_local:
                fs, path = self._filesystem_and_path()
                fs.pipe_file(path, content)
                return
            draft = Path((scratch or self.parent).url, f".{uuid.uuid4().hex}")
            draft.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(content)
                self.publish(draft)
            finally:
                draft.unlink(missing_ok=True)

    def replace(self, old: bytes | None, new: bytes) -> bool:
        """Write the file only if it still has the old content, or is still absent. Say whether it did."""
        if (cloud := cloud_of(self.url)) is None:
            if is_unchanged := self.read_if_there() == old:
                self.write(new)
            return is_unchanged
        # The version comes before the content, so that a change between the two fails the condition.
        try:
            with self.failing_as_storage("read"):
                fs, path = self._filesystem_and_path()
                condition = {"mode": "create"} if old is None else cloud.if_still(fs.info(path))
        except FileNotFoundError:
            return False
        if self.read_if_there() != old:
            return False
        with self.failing_as_storage("write"):
            try:
                fs.pipe_file(path, new, **condition)
            except Exception:  # Each library has errors of its own.
                # If a reply is lost, the repeated request fails on the content that the first has written.
                if (now := self.read_if_there()) != old:
                    return now == new
                fs.pipe_file(path, new)  # The server does not understand the condition.
        return True

    def publish(self, finished: Path) -> None:
        """Move or upload a finished local file to this location, atomically."""
        with self.failing_as_storage("write"):
            if self.is_local:
                os.makedirs(self.parent.url, exist_ok=True)
                os.replace(finished, self.url)
            else:
                fs, path = self._filesystem_and_path()
                fs.put_file(str(finished), path)

    def remove(self) -> None:
        """Delete the file, if it is there."""
        with suppress(FileNotFoundError), self.failing_as_storage("remove"):
            fs, path = self._filesystem_and_path()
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


def _walk(
    folder: str, prefix: str, recursive: bool, real_paths: tuple[str, ...]
) -> Iterator[tuple[str, FileInfo]]:
    """List a local folder. Symbolic links are followed, since cohorts often use them, unless they loop.

    `real_paths` has those of the folder's ancestors, and at the end its own.
    """
    for entry in sorted(os.scandir(folder), key=lambda own: own.name):
        if not entry.is_dir():
            try:
                yield prefix + entry.name, _local_info(entry.path)
            except FileNotFoundError:
                yield prefix + entry.name, FileInfo(0, MISSING_STAMP)
        elif recursive and entry.name != ".git":
            real = os.path.realpath(entry.path) if entry.is_symlink() else f"{real_paths[-1]}/{entry.name}"
            if real not in real_paths:
                with suppress(FileNotFoundError):
                    yield from _walk(entry.path, f"{prefix}{entry.name}/", True, (*real_paths, real))
