"""Convert the results of one night's analyses to and from its partitions."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.store.receipts import AnalysisReceipt, Receipt
from sleepbatch.store.schemas import CURVES, MEASURES, QUALITY, SPECTRA, SPECTROGRAMS, TableSchema
from sleepbatch.store.store import Store


def quality_table(epochs: np.ndarray, by_channel: Mapping[str, BadSignal]) -> pa.Table:
    return pa.concat_tables(
        pa.table([epochs, pa.repeat(channel, len(epochs)), *flags], schema=QUALITY.schema())
        for channel, flags in by_channel.items()
    )


def bad_signal_by_role(table: pa.Table, roles: Iterable[str]) -> dict[str, BadSignal]:
    """`roles` are those that have a channel in the recording. The table has their rows in the same order."""
    roles = list(roles)
    flags = np.array([table[name].to_numpy() for name in BadSignal._fields]).reshape(3, len(roles), -1)
    return {role: BadSignal(*flags[:, index]) for index, role in enumerate(roles)}


def read_bad_signal(store: Store, receipt: Receipt) -> dict[str, BadSignal]:
    """The result is empty for a recording whose signals were not checked."""
    path = QUALITY.path(receipt.subject, receipt.recording)
    if path not in receipt.files:
        return {}
    return bad_signal_by_role(store.read_table(path), receipt.analyses[QUALITY.name].channels)


def spectrogram_table(epochs: np.ndarray, density: np.ndarray) -> pa.Table:
    """`density` is an array of epochs × frequencies."""
    decibels = (10 * np.log10(np.maximum(density, 1e-30))).round().astype("i2")
    bounds = np.arange(len(epochs) + 1, dtype="i4") * decibels.shape[1]
    return pa.table(
        [epochs, pa.ListArray.from_arrays(bounds, decibels.ravel())], schema=SPECTROGRAMS.schema()
    )


def read_spectrogram(store: Store, receipt: Receipt) -> np.ndarray | None:
    """Return the decibels of whole epochs × frequencies, if the recording has a spectrogram."""
    path = SPECTROGRAMS.path(receipt.subject, receipt.recording)
    if path not in receipt.files:
        return None
    table = store.read_table(path)
    return table["db"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


class Curve(NamedTuple):
    first: float
    step: float
    values: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        return self.first + self.step * np.arange(len(self.values))


class NightMeasures(NamedTuple):
    receipt: AnalysisReceipt
    values: pa.Table
    curves: Mapping[tuple[str, str], Curve]
    """By the name of the channel, and of the curve."""
    read_spectra: Callable[[], pa.Table]
    main_key: str
    """The name under which the job asks for the main channel."""

    @property
    def channels(self) -> dict[str, str]:
        """The name of each channel in the tables, by the name under which the job asks for it."""
        return {key: " minus ".join(labels) for key, labels in self.receipt.channels.items()}

    @property
    def main_channel(self) -> str | None:
        return self.channels.get(self.main_key)


def _read(store: Store, receipt: AnalysisReceipt, table: TableSchema) -> pa.Table:
    path = receipt.path_of(table)
    return store.read_table(path) if path else table.schema().empty_table()


def read_curves(store: Store, receipt: AnalysisReceipt) -> dict[tuple[str, str], Curve]:
    curves = _read(store, receipt, CURVES)
    return {
        (row["channel"], row["curve"]): Curve(row["first"], row["step"], values.values.to_numpy())
        for row, values in zip(curves.drop_columns("values").to_pylist(), curves["values"], strict=True)
    }


def read_measures(store: Store, receipt: AnalysisReceipt, main_key: str) -> NightMeasures:
    values, curves = _read(store, receipt, MEASURES), read_curves(store, receipt)
    return NightMeasures(receipt, values, curves, lambda: _read(store, receipt, SPECTRA), main_key)


def spectra_table(hz: np.ndarray, spectra: Mapping[str, np.ndarray]) -> pa.Table:
    """`spectra` holds, for each stage, the power density in dB at these frequencies."""
    columns = [
        np.repeat(list(spectra), len(hz)),
        np.tile(hz, len(spectra)),
        np.concatenate(list(spectra.values())).astype("f4"),
    ]
    return pa.table(columns, schema=SPECTRA.schema())
