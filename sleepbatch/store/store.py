"""Where things are in a store, and how they get there whole."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from sleepbatch.errors import SleepbatchError, StorageError, UsageError, abbreviate
from sleepbatch.files import Location
from sleepbatch.store.schemas import TABLES
from sleepbatch.version import __version__

FORMAT = 1
MARKER = "sleepbatch.json"
PART = "part-0.parquet"
STATE = "_state"
_KEY = b"sleepbatch.key"
T = TypeVar("T", bound=BaseModel)


def file_name(name: str) -> str:
    return quote(name, safe="")


def partition(table: str, *keys: str) -> str:
    """The path of a partition's one file."""
    folders = [
        f"{name}={file_name(key)}" for name, key in zip(TABLES[table].partitioned_by, keys, strict=True)
    ]
    return "/".join([table, *folders, PART])


def state_path(*names: str) -> str:
    return "/".join([STATE, *map(file_name, names)]) + ".json"


@dataclass(frozen=True)
class Store:
    root: Location

    def marker(self) -> dict[str, Any] | None:
        """None for a place that is not a store yet."""
        try:
            marker = json.loads((self.root / MARKER).read())
            version = int(marker["format"])
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise SleepbatchError(
                f"{self.root / MARKER} is damaged. Restore it, or write to a new store."
            ) from None
        if version > FORMAT:
            raise SleepbatchError(
                f"{self.root} has format version {version}, and this sleepbatch reads up to {FORMAT}. "
                "Upgrade sleepbatch."
            )
        return marker

    def check_vacant(self) -> None:
        if self.root.info() is not None:
            raise UsageError(f"{self.root} is a file. Choose a new or empty folder for the store.")
        others = [path for path in self.root.listing() if not path.rpartition("/")[2].startswith(".")]
        if others and self.marker() is None:
            raise UsageError(
                f"{self.root} is not a store, and holds other files: {abbreviate(others, 3)}. "
                "Choose a new or empty folder."
            )

    def write_marker(self, **fields: Any) -> None:
        marker = {"format": FORMAT, "written_by": __version__, **fields}
        (self.root / MARKER).write(json.dumps(marker, indent=1).encode())

    def sizes(self) -> dict[str, int]:
        return {path: info.size for path, info in self.root.listing().items()}

    def write(self, path: str, content: bytes) -> dict[str, int]:
        (self.root / path).write(content, self.root / "_tmp")
        return {path: len(content)}

    def remove(self, paths: Iterable[str]) -> None:
        for path in paths:
            (self.root / path).remove()

    def save(self, path: str, record: BaseModel) -> None:
        self.write(path, record.model_dump_json().encode())

    def load(self, kind: type[T], paths: Sequence[str]) -> list[T]:
        """The records that can be read. A damaged one is as good as none: its work is done again."""
        records = []
        for content in self.root.read_many(paths):
            try:
                records.append(kind.model_validate_json(content))
            except ValidationError:
                continue
        return records

    def write_table(self, path: str, table: pa.Table, key: str = "") -> dict[str, int]:
        sink = pa.BufferOutputStream()
        repeating = [field.name for field in table.schema if field.type == pa.string()]
        stamped = table.replace_schema_metadata({_KEY: key})
        pq.write_table(stamped, sink, use_dictionary=repeating, write_statistics=table.column_names[:4])
        return self.write(path, sink.getvalue().to_pybytes())

    def read_table(self, path: str, key: str | None = None) -> pa.Table:
        """With `key`, the file must be the one that its receipt speaks of."""
        try:
            table = pq.ParquetFile(pa.BufferReader((self.root / path).read())).read(use_threads=False)
            if key is None or (table.schema.metadata or {}).get(_KEY) == key.encode():
                return table
        except (OSError, pa.ArrowException):
            pass
        raise StorageError(
            f"{self.root / path} is missing, damaged or from another run. "
            "Delete it, and run the command again."
        )

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A local folder for one task. In a local store it is on the same disk, so a rename publishes."""
        home = self.root / "_tmp" if self.root.is_local else Location.of(tempfile.gettempdir())
        with home.failing_as_storage("write"):
            os.makedirs(home.url, exist_ok=True)
            folder = tempfile.TemporaryDirectory(
                prefix="sleepbatch-", dir=home.url, ignore_cleanup_errors=True
            )
        with folder as path:
            yield Path(path)

    def sweep(self, sizes: Mapping[str, int], folders: Sequence[str], keep: Iterable[str]) -> None:
        """Remove what we once wrote in these folders and no receipt now claims."""
        kept = set(keep)
        ours = [
            p
            for p in sizes
            if p.startswith(tuple(f"{f}/" for f in folders)) and (p.endswith(PART) or p.startswith(STATE))
        ]
        stale = [path for path in ours if path not in kept]
        self.remove(sorted(stale, key=lambda path: not path.startswith(STATE)))
        for folder in {path.partition("/")[0] for path in stale}:
            (self.root / folder).remove_empty_folders()
