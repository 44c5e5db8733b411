"""Write and read the files of the epochs table.

Each channel has its own row group for each block of time, so that one channel can be read alone.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sleepbatch.files import Location
from sleepbatch.sleep.stages import STAGES, stages_at
from sleepbatch.store.receipts import StoredChannel
from sleepbatch.store.schemas import EPOCHS, FEATURES

_BATCH_SAMPLES = 2**17
_MOST_DECODED_BYTES = 2**27 + 2**23
"""A little more than two blocks of all channels, because a span may lie in both."""


def _rows_a_batch(samples: int, rows: int) -> int:
    """Arrow's working arrays grow with the batch. Small batches keep them in the CPU cache."""
    return max(_BATCH_SAMPLES * rows // max(samples, 1), 1)


def stage_names(stages: np.ndarray) -> pa.Array:
    return pa.array(STAGES).take(pa.array(stages))


def feature_table(
    epochs: np.ndarray, hypnogram: np.ndarray, columns: Sequence[str], values: np.ndarray
) -> pa.Table:
    """A night's rows of the features table. `values` is an array of epochs × columns."""
    schema = FEATURES.schema((column, pa.float32()) for column in columns)
    stages = stage_names(stages_at(hypnogram, epochs))
    return pa.table([epochs, stages, *np.asfortranarray(values).T], schema=schema)


class EpochWriter:
    def __init__(self, writer: pq.ParquetWriter, place: Location) -> None:
        self._writer, self._place = writer, place

    def add(
        self,
        channel: StoredChannel,
        epochs: np.ndarray,
        stages: np.ndarray,
        start_s: np.ndarray,
        bounds: np.ndarray,
        samples: np.ndarray,
    ) -> None:
        label, rate, unit, gain, offset = (
            pa.repeat(value, len(epochs))
            for value in (channel.label, channel.rate, channel.unit, channel.gain, channel.offset)
        )
        lists = pa.ListArray.from_arrays(pa.array(bounds.astype("i4")), pa.array(samples))
        step = _rows_a_batch(len(samples), len(epochs))
        batches = pa.chunked_array(lists[start : start + step] for start in range(0, len(lists), step))
        columns = [epochs, label, stage_names(stages), start_s, rate, unit, gain, offset, batches]
        with self._place.failing_as_storage("write"):
            self._writer.write_table(
                pa.table(columns, schema=self._writer.schema), row_group_size=len(epochs)
            )


@contextmanager
def epoch_writer(path: Path) -> Iterator[EpochWriter]:
    place = Location.of(path)
    with place.failing_as_storage("write"):
        writer = pq.ParquetWriter(
            path,
            EPOCHS.schema(),
            # Neighbouring samples are close, so their differences pack into few bits.
            column_encoding={"samples.list.element": "DELTA_BINARY_PACKED"},
            use_dictionary=["channel", "stage", "rate", "unit", "gain", "offset"],
            write_statistics=["epoch", "channel"],
            compression="snappy",
            write_batch_size=2**14,
        )
    try:
        yield EpochWriter(writer, place)
    finally:
        with place.failing_as_storage("write"):
            writer.close()


class ChannelRows(NamedTuple):
    samples: np.ndarray
    """The file's integers, one epoch after another. They are float32, which holds 24 bits exactly."""
    bounds: np.ndarray
    """Where each epoch starts in `samples`, and where the last one ends."""


class SampleReader(Protocol):
    def read(self, label: str, epochs: np.ndarray) -> ChannelRows: ...

    def physical_rows(
        self, label: str, epochs: range | None = None
    ) -> Iterator[tuple[float, str, np.ndarray]]: ...

    def close(self) -> None: ...


def samples_checksum(reader: SampleReader, labels: Iterable[str]) -> str:
    """A checksum of these channels' values and times, whichever way the files arrange them."""
    digest = hashlib.sha256()
    for label in sorted(labels):
        for start_s, unit, values in reader.physical_rows(label):
            digest.update(f"{label} {start_s:.6f} {unit}".encode() + values.tobytes())
    return digest.hexdigest()[:20]


class StoredRow(NamedTuple):
    epoch: int
    start_s: float
    unit: str
    gain: float
    offset: float
    samples: np.ndarray


class EpochReader:
    def __init__(self, file: Path | IO[bytes], place: Location) -> None:
        self._place = place
        self._groups: dict[str, list[tuple[int, int, int]]] = {}
        self._decoded: dict[int, tuple[list[StoredRow], int]] = {}
        with place.failing_as_storage("read"):
            self._file = pq.ParquetFile(file)
        metadata = self._file.metadata
        for index in range(metadata.num_row_groups):
            epoch, channel = (metadata.row_group(index).column(column).statistics for column in (0, 1))
            self._groups.setdefault(channel.min, []).append((index, epoch.min, epoch.max))

    def _rows(self, group: int) -> Iterator[StoredRow]:
        with self._place.failing_as_storage("read"):
            for batch in self._file.iter_batches(32, [group], list(StoredRow._fields), use_threads=False):
                samples, edges = batch["samples"].values.to_numpy(), batch["samples"].offsets.to_pylist()
                if len(samples) and samples.min() >= -(2**15) and samples.max() < 2**15:
                    samples = samples.astype("i2")
                for row, start, stop in zip(
                    batch.drop_columns("samples").to_pylist(), edges, edges[1:], strict=False
                ):
                    yield StoredRow(**row, samples=samples[start:stop])

    def _remembered_rows(self, group: int) -> list[StoredRow]:
        """Someone who pages through a night needs the same group many times. The oldest ones make room."""
        if group in self._decoded:
            rows, size = self._decoded.pop(group)
        else:
            rows = list(self._rows(group))
            size = sum(row.samples.nbytes for row in rows)
        self._decoded[group] = rows, size
        while (
            len(self._decoded) > 1 and sum(size for _, size in self._decoded.values()) > _MOST_DECODED_BYTES
        ):
            del self._decoded[next(iter(self._decoded))]
        return rows

    def physical_rows(
        self, label: str, epochs: range | None = None
    ) -> Iterator[tuple[float, str, np.ndarray]]:
        """The rows of one channel, whole or not: each one's start in seconds, its unit, and its values."""
        for group, first, last in self._groups[label]:
            if epochs is None:
                rows: Iterable[StoredRow] = self._rows(group)
            elif first < epochs.stop and last >= epochs.start:
                rows = [row for row in self._remembered_rows(group) if row.epoch in epochs]
            else:
                continue
            for row in rows:
                yield row.start_s, row.unit, row.samples * row.gain + row.offset

    def read(self, label: str, epochs: np.ndarray) -> ChannelRows:
        """Read some epochs of one channel. An epoch is empty if a very slow channel has no sample in it."""
        groups = [
            index for index, first, last in self._groups[label] if last >= epochs[0] and first <= epochs[-1]
        ]
        chunks = [self._file.metadata.row_group(index) for index in groups]
        held = sum(chunk.column(chunk.num_columns - 1).num_values for chunk in chunks)
        step = _rows_a_batch(held, sum(chunk.num_rows for chunk in chunks))
        samples, lengths, filled = np.empty(held, "f4"), np.zeros(len(epochs), "i8"), 0
        with self._place.failing_as_storage("read"):
            for batch in self._file.iter_batches(step, groups, ["epoch", "samples"], use_threads=False):
                stored = batch["epoch"].to_numpy()
                if stored[0] > epochs[-1]:
                    break
                places = np.searchsorted(epochs, stored).clip(max=len(epochs) - 1)
                wanted = epochs[places] == stored
                lists = batch["samples"] if wanted.all() else batch["samples"].filter(wanted)
                lengths[places[wanted]] = np.diff(lists.offsets)
                values = lists.flatten().to_numpy()
                samples[filled : filled + len(values)] = values
                filled += len(values)
        return ChannelRows(samples[:filled], np.r_[0, np.cumsum(lengths)])
