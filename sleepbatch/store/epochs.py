"""The epochs table's files: one row group for each channel and block of time, so a channel reads alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sleepbatch.files import Location
from sleepbatch.sleep.stages import STAGES
from sleepbatch.store.receipts import StoredChannel
from sleepbatch.store.schemas import TABLES


def stage_names(stages: np.ndarray) -> pa.Array:
    return pa.array(STAGES).take(pa.array(stages))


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
        columns = [epochs, label, stage_names(stages), start_s, rate, unit, gain, offset, lists]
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
            TABLES["epochs"].schema(),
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
    """The integers of the epochs asked for, end to end."""
    bounds: np.ndarray


class EpochReader:
    def __init__(self, file: Path | IO[bytes], place: Location) -> None:
        self._place = place
        self._groups: dict[str, list[tuple[int, int, int]]] = {}
        with place.failing_as_storage("read"):
            self._file = pq.ParquetFile(file)
        metadata = self._file.metadata
        for index in range(metadata.num_row_groups):
            epoch, channel = (metadata.row_group(index).column(column).statistics for column in (0, 1))
            self._groups.setdefault(channel.min, []).append((index, epoch.min, epoch.max))

    def read(self, label: str, epochs: np.ndarray) -> ChannelRows:
        """An epoch in which a very slow channel has no sample is empty."""
        groups = [
            index for index, first, last in self._groups[label] if last >= epochs[0] and first <= epochs[-1]
        ]
        with self._place.failing_as_storage("read"):
            table = self._file.read_row_groups(groups, ["epoch", "samples"], use_threads=False)
        stored = table["epoch"].to_numpy()
        rows = np.flatnonzero(np.isin(stored, epochs))
        unbroken = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
        lists = (
            table["samples"].slice(rows[0], len(rows)) if unbroken else table["samples"].take(rows)
        ).combine_chunks()
        lengths = np.zeros(len(epochs), "i8")
        lengths[np.searchsorted(epochs, stored[rows])] = lists.value_lengths().to_numpy()
        return ChannelRows(lists.flatten().to_numpy(), np.r_[0, np.cumsum(lengths)])
