"""A Parquet table of features computed elsewhere: subject, recording, epoch, stage, then numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sleepbatch.errors import InputError, abbreviate
from sleepbatch.files import FileInfo, Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources import limits
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.scoring.labels import StageCodes

_KEYS = ("subject", "recording", "epoch", "stage")
_BATCH_ROWS = 16_384
_KEPT_VALUES = 2**24


class ImportedFeatures(NamedTuple):
    epochs: np.ndarray
    hypnogram: np.ndarray
    columns: list[str]
    values: np.ndarray
    merged_stages: list[tuple[int, ...]]


@contextmanager
def _parquet(file: Location) -> Iterator[pq.ParquetFile]:
    with file.open() as stream, file.failing_as_storage("read"):
        try:
            yield pq.ParquetFile(stream, buffer_size=2**18, pre_buffer=False)
        except pa.ArrowException as error:
            raise InputError(
                f"{file.name} is not a readable Parquet table ({error}). Write it again."
            ) from None


def _key(batch: pa.RecordBatch, name: str, file: Location) -> pa.Array:
    """A key column as text, from the file or from a name=value folder of its path."""
    if name in batch.schema.names:
        return batch[name].cast(pa.string())
    match = re.search(rf"/{name}=([^/]+)/", file.url)
    if not match:
        raise InputError(
            f'{file.name} has no column "{name}". A feature table needs {", ".join(_KEYS)}, then numbers.'
        )
    return pa.repeat(unquote(match[1]), batch.num_rows)


def _feature_columns(schema: pa.Schema) -> list[str]:
    numeric = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean)
    return [
        f.name
        for f in schema
        if f.name not in _KEYS and not f.name.startswith("__") and any(test(f.type) for test in numeric)
    ]


def discover_table(source: Location, files: Sequence[Location]) -> Cohort:
    """Reads the key columns alone, a batch at a time."""
    entries: dict[str, Entry] = {}
    schemas = set()
    for file in files:
        with _parquet(file) as table:
            schema = table.schema_arrow
            schemas.add(tuple(_feature_columns(schema)))
            if "epoch" not in schema.names or len(schemas) > 1 or not min(schemas):
                raise InputError(
                    f"{file.name}: each file of a feature table needs an epoch column and the same "
                    "numeric columns."
                )
            for group in range(table.num_row_groups):
                for batch in table.iter_batches(
                    _BATCH_ROWS, [group], [key for key in _KEYS[:3] if key in schema.names]
                ):
                    keys = pa.table({name: _key(batch, name, file) for name in _KEYS[:2]})
                    for row in keys.group_by(_KEYS[:2]).aggregate([]).to_pylist():
                        subject, recording = row["subject"], row["recording"]
                        if not subject or not recording:
                            raise InputError(
                                f"{file.name} has rows without a subject or a recording. Fill them in."
                            )
                        entry = entries.setdefault(recording, Entry(recording, subject))
                        if entry.original_subject != subject:
                            raise InputError(
                                f'{file.name}: the recording "{recording}" has two subjects. '
                                "Give each night its own name."
                            )
                        groups = entry.table_parts.setdefault(file.url, [])
                        groups += [] if group in groups else [group]
    cohort = Cohort(source, "feature table", list(entries.values()), "by the table's subject column")
    if others := [
        name for name in schema.names if name not in (*_KEYS, *min(schemas)) and not name.startswith("__")
    ]:
        cohort.warnings.append(f"Left out columns that are not numbers: {abbreviate(others)}.")
    return cohort


@lru_cache(maxsize=1)
def _kept_group(file: Location, version: FileInfo | None, group: int) -> list[pa.RecordBatch]:
    """One row group often holds the whole cohort, and each recording would decode it again."""
    with _parquet(file) as parquet:
        return list(parquet.iter_batches(_BATCH_ROWS, [group], use_threads=False))


def _batches(file: Location, groups: Sequence[int]) -> Iterator[pa.RecordBatch]:
    with _parquet(file) as parquet:
        for group in groups:
            rows = parquet.metadata.row_group(group).num_rows
            if rows > _BATCH_ROWS and rows * parquet.metadata.num_columns <= _KEPT_VALUES:
                yield from _kept_group(file, file.info(), group)
            else:
                yield from parquet.iter_batches(_BATCH_ROWS, [group], use_threads=False)


def read_features(source: Location, entry: Entry, reading: Reading) -> ImportedFeatures:
    batches = []
    for url, groups in entry.table_parts.items():
        file = source.at(url)
        for batch in _batches(file, groups):
            batches.append(batch.filter(pc.equal(_key(batch, "recording", file), entry.original_recording)))
    table = pa.concat_tables([pa.table(batch) for batch in batches], promote_options="permissive").sort_by(
        "epoch"
    )
    epochs = table["epoch"].to_numpy()
    name = f"{file.name}, recording {entry.original_recording}"
    if (
        epochs.dtype.kind not in "iuf"
        or not (epochs >= 0).all()
        or (epochs % 1).any()
        or (np.diff(epochs) == 0).any()
    ):
        raise InputError(f"{name}: epochs must be whole numbers from 0, each once. Correct the table.")
    limits.check(limits.DAYS, float(epochs[-1]) * EPOCH_S / limits.DAY_S, name)
    epochs = epochs.astype("i4")
    hypnogram = np.full(epochs[-1] + 1, UNSCORED, "i1")
    codes = StageCodes(reading.codes)
    if "stage" in table.column_names:
        labels = ((None, label or "") for label in table["stage"].cast(pa.string()).to_pylist())
        hypnogram[epochs] = codes.stages(name, labels)
    columns = _feature_columns(table.schema)
    values = np.column_stack([table[column].cast(pa.float32(), safe=False).to_numpy() for column in columns])
    values = np.where(np.isfinite(values), values, np.nan)
    return ImportedFeatures(epochs, hypnogram, columns, values, sorted(codes.merged))
