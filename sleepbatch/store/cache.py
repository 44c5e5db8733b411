"""What a command could work out again, but keeps to save time. A missing or damaged cache costs only time."""

import hashlib
import io
import shutil
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from sleepbatch.store.paths import CACHE
from sleepbatch.store.spool import TemporaryBytes
from sleepbatch.store.store import Store

_FEWEST_FILES, _FILES_AT_ONCE = 10, 256
_BYTES_AT_ONCE = 2**21
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_BY_KEY = pa.schema([("key", pa.string()), ("value", pa.large_binary())])


@dataclass(frozen=True)
class PackedTable:
    """A table that stays compressed, and on the disk if it is large. Few rows are unpacked at a time."""

    packed: TemporaryBytes

    @classmethod
    def of(cls, tables: Iterable[pa.Table], schema: pa.Schema) -> Self:
        sink, waiting, size = TemporaryBytes(), [], 0
        with pq.ParquetWriter(
            sink, schema, write_statistics=False, use_dictionary=False, compression="zstd"
        ) as writer:
            for table in tables:
                waiting.append(table)
                if (size := size + table.nbytes) >= _BYTES_AT_ONCE:
                    writer.write_table(pa.concat_tables(waiting))
                    waiting, size = [], 0
            writer.write_table(pa.concat_tables([schema.empty_table(), *waiting]))
        return cls(sink)

    @cached_property
    def file(self) -> pq.ParquetFile:
        return pq.ParquetFile(self.packed)

    def checksum(self) -> bytes:
        self.packed.seek(0)
        return hashlib.file_digest(self.packed, "sha256").digest()

    def parts(self, *columns: str) -> Iterator[pa.Table]:
        """These columns, or all. There is at least one part."""
        for group in range(self.file.num_row_groups):
            yield self.file.read_row_group(group, list(columns) or None, use_threads=False)


def read_cache(store: Store, name: str, schema: pa.Schema) -> PackedTable:
    with suppress(FileNotFoundError):
        content = memoryview((store.root / f"{CACHE}/{name}").read())
        table = PackedTable(TemporaryBytes())
        table.packed.write(content[_CHECKSUM_BYTES:])
        if table.checksum() == content[:_CHECKSUM_BYTES] and table.file.schema_arrow.equals(schema):
            return table
    return PackedTable.of([], schema)


def write_cache(store: Store, name: str, table: PackedTable) -> None:
    if table.file.metadata.num_rows:
        content = io.BytesIO()
        content.write(table.checksum())
        table.packed.seek(0)
        shutil.copyfileobj(table.packed, content)
        store.write(f"{CACHE}/{name}", content.getvalue())
    else:
        store.remove([f"{CACHE}/{name}"])


def read_values(store: Store, name: str) -> dict[str, bytes]:
    """A cache that holds bytes by key."""
    pieces = defaultdict(list)
    for part in read_cache(store, name, _BY_KEY).parts():
        for key, piece in zip(*part.to_pydict().values(), strict=True):
            pieces[key].append(piece)
    return {key: b"".join(own) for key, own in pieces.items()}


def write_values(store: Store, name: str, values: Mapping[str, bytes]) -> None:
    # Parquet's writer needs five times the memory of its largest value.
    pieces = (
        pa.table([[key], [value[start : start + _BYTES_AT_ONCE]]], schema=_BY_KEY)
        for key, value in values.items()
        for start in range(0, len(value) or 1, _BYTES_AT_ONCE)
    )
    write_cache(store, name, PackedTable.of(pieces, _BY_KEY))


@dataclass(frozen=True)
class SmallFiles:
    """A folder with a small file for each night. In a bucket, a cache spares a request for each."""

    folder: str
    extract: Callable[[bytes], bytes] = bytes
    """Gives what is wanted of a file's content."""

    @property
    def _name(self) -> str:
        return self.folder.rpartition("/")[2]

    def _keys(self, store: Store) -> dict[str, str]:
        """By path. A key changes with the file's content."""
        listing = (store.root / self.folder).listing()
        return {f"{self.folder}/{name}": f"{name} {info.stamp}" for name, info in listing.items()}

    def _fetch(self, store: Store, paths: list[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for start in range(0, len(paths), _FILES_AT_ONCE):
            batch = paths[start : start + _FILES_AT_ONCE]
            found |= dict(zip(batch, map(self.extract, store.root.read_many(batch)), strict=True))
        return found

    def read(self, store: Store, paths: Collection[str]) -> dict[str, bytes]:
        found = {}
        if store.root.is_bucket and len(paths) >= _FEWEST_FILES:
            cached = read_values(store, self._name)
            found = {path: cached[key] for path, key in self._keys(store).items() if key in cached}
        found |= self._fetch(store, [path for path in paths if path not in found])
        return {path: found[path] for path in paths}

    def update_cache(self, store: Store) -> None:
        cached, keys = read_values(store, self._name), self._keys(store) if store.root.is_bucket else {}
        if len(keys) < _FEWEST_FILES:
            keys = {}
        values = {key: cached[key] for key in keys.values() if key in cached}
        # A person may save or remove a file while it is fetched. The next command reads that one.
        with suppress(FileNotFoundError):
            if new := self._fetch(store, [path for path, key in keys.items() if key not in cached]):
                now = self._keys(store)
                values |= {keys[path]: value for path, value in new.items() if now.get(path) == keys[path]}
        if values.keys() != cached.keys():
            write_values(store, self._name, values)
