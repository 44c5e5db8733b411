"""Read and write the files of a store. A file appears whole or not at all."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, JsonValue, ValidationError

from sleepbatch.errors import SleepbatchError, StorageError, UsageError, abbreviate
from sleepbatch.files import Location
from sleepbatch.migrations.names import upgrade_job
from sleepbatch.scratch import scratch_folder
from sleepbatch.store.forgotten import Forgotten
from sleepbatch.store.paths import MARKER, SCRATCH, STATE
from sleepbatch.store.sizes import FileSizes
from sleepbatch.version import __version__

FORMAT = 6
_PARTITION = re.compile(r"=[^/]*/part-[^/]*\.parquet$")
_STAMP = b"sleepbatch.key"
R = TypeVar("R", bound=BaseModel)
BEFORE_WRITING: ContextVar[Callable[[], None]] = ContextVar("before_writing", default=lambda: None)
"""In a task, this raises an error if the task's run no longer holds the store."""


class Marker(BaseModel):
    """The file sleepbatch.json, which makes a folder a store."""

    format: int = FORMAT
    written_by: str = __version__
    job: dict[str, JsonValue]
    for_model: bool
    """True if `predict` wrote the store."""
    overrides: dict[str, JsonValue] | None = None
    """There, the user's changes to the settings that come from the model. Formats 1 and 2 lack them."""
    staged_with: dict[str, JsonValue] | None = None
    """There, the stager's [experiment], once an outcome has taken its place in the job."""
    forgotten: Forgotten = Forgotten()


def parquet_of_parts(parts: Iterable[pa.Table], schema: pa.Schema, stamp: str = "") -> bytes:
    """Only one part needs to be in memory at a time."""
    sink, text_columns = (
        pa.BufferOutputStream(),
        [field.name for field in schema if field.type == pa.string()],
    )
    options = {"use_dictionary": text_columns, "write_statistics": schema.names[:4]}
    with pq.ParquetWriter(sink, schema.with_metadata({_STAMP: stamp}), **options) as writer:
        for part in parts:
            writer.write_table(part)
    return sink.getvalue().to_pybytes()


def parquet_bytes(table: pa.Table, stamp: str = "") -> bytes:
    return parquet_of_parts([table], table.schema, stamp)


@dataclass(frozen=True)
class Store:
    root: Location

    def marker(self) -> Marker | None:
        """Return None for a place that is not a store yet."""
        try:
            fields = json.loads((self.root / MARKER).read())
            if (version := int(fields["format"])) > FORMAT:
                raise SleepbatchError(
                    f"{self.root} has format version {version}, and this sleepbatch reads up to {FORMAT}. "
                    "Upgrade sleepbatch."
                )
            # No store is written with a cluster in its job, and a cluster's class would be code to run.
            fields["job"].pop("cluster", None)
            upgrade_job(fields["job"], version)
            return Marker.model_validate(fields)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise SleepbatchError(
                f"{self.root / MARKER} is damaged. Restore it from a backup, or write to a new store."
            ) from None

    def check_vacant(self) -> None:
        if self.root.info() is not None:
            raise UsageError(f"{self.root} is a file. Choose a new or empty folder for the store.")
        others = [path for path in self.root.listing() if not path.rpartition("/")[2].startswith(".")]
        if others and self.marker() is None:
            raise UsageError(
                f"{self.root} is not a store, and holds other files: {abbreviate(others, 3)}. "
                "Choose a new or empty folder."
            )

    def write_marker(self, marker: Marker) -> None:
        (self.root / MARKER).write(json.dumps(marker.model_dump(), indent=1).encode())

    def sizes(self) -> FileSizes:
        """List the store: the size of every file, by its path."""
        return FileSizes.of((path, info.size) for path, info in self.root.files())

    def write(self, path: str, content: bytes) -> dict[str, int]:
        """Write a file, and return its entry for the `files` of a receipt."""
        BEFORE_WRITING.get()()
        (self.root / path).write(content, self.root / SCRATCH)
        return {path: len(content)}

    def write_changed(self, folder: str, files: Mapping[str, bytes]) -> None:
        """Write those of the files that the folder does not hold already. Paths are relative to it."""
        present = (self.root / folder).listing()

        def write(path: str) -> None:
            file = self.root / folder / path
            if path not in present or not file.has_content(files[path], present[path]):
                self.write(f"{folder}/{path}", files[path])

        self.root.map(write, files)

    def publish(self, path: str, draft: Path) -> dict[str, int]:
        """Like `write`, for a finished file in a `scratch` folder."""
        BEFORE_WRITING.get()()
        size = draft.stat().st_size
        (self.root / path).publish(draft)
        return {path: size}

    def remove(self, paths: Iterable[str]) -> None:
        for path in paths:
            BEFORE_WRITING.get()()
            (self.root / path).remove()

    def save(self, path: str, record: BaseModel) -> None:
        self.write(path, record.model_dump_json().encode())

    def load(self, kind: type[R], path: str) -> R | None:
        """Read one record. Return None if it is missing or damaged."""
        try:
            return kind.model_validate_json((self.root / path).read())
        except (FileNotFoundError, ValidationError):
            return None

    def write_table(self, path: str, table: pa.Table, stamp: str = "") -> dict[str, int]:
        return self.write(path, parquet_bytes(table, stamp))

    def read_table(self, path: str, stamp: str | None = None) -> pa.Table:
        """Read one Parquet file. If `stamp` is given, the file must have been written with that stamp."""
        try:
            table = pq.ParquetFile(pa.BufferReader((self.root / path).read())).read(use_threads=False)
            if stamp is None or (table.schema.metadata or {}).get(_STAMP) == stamp.encode():
                return table
        except (OSError, pa.ArrowException):
            pass
        raise StorageError(
            f"{self.root / path} is missing, damaged or from another run. "
            "Delete it, and run the command again."
        )

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder for one task. For a local store it is on the same disk, so files move fast."""
        home = self.root / SCRATCH if self.root.is_local else Location.of(tempfile.gettempdir())
        with home.failing_as_storage("write"):
            os.makedirs(home.url, exist_ok=True)
            folder = scratch_folder(home.url if self.root.is_local else None)
        with folder as path:
            yield Path(path)

    def remove_unclaimed(
        self, present: Iterable[str], folders: Sequence[str], keep: Iterable[str]
    ) -> set[str]:
        """Remove the receipts and partitions in `folders` that are not in `keep`. A user's files stay."""
        kept, prefixes = set(keep), tuple(f"{folder}/" for folder in folders)
        unclaimed = [path for path in present if path.startswith(prefixes) and path not in kept]
        receipts = [path for path in unclaimed if path.startswith(STATE)]
        partitions = [path for path in unclaimed if _PARTITION.search(path)]
        self.remove([*receipts, *partitions])
        for folder in {path.partition("/")[0] for path in [*receipts, *partitions]}:
            (self.root / folder).remove_empty_folders()
        return {*receipts, *partitions}
