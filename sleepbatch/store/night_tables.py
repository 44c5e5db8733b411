"""Convert the results of one night's analyses to and from its partitions."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.schemas import QUALITY, SPECTRA, SPECTROGRAMS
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


def decibels_in(table: pa.Table) -> np.ndarray:
    """The opposite of `spectrogram_table`."""
    return table["db"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


class Curve(NamedTuple):
    first: float
    step: float
    values: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        return self.first + self.step * np.arange(len(self.values))


def curves_in(table: pa.Table) -> dict[tuple[str, str], Curve]:
    """By the name of the channel, and of the curve."""
    return {
        (row["channel"], row["curve"]): Curve(row["first"], row["step"], values.values.to_numpy())
        for row, values in zip(table.drop_columns("values").to_pylist(), table["values"], strict=True)
    }


def spectra_table(
    hz: np.ndarray, spectra: Mapping[str, np.ndarray], channel: str | None = None, *, has_unit: bool = False
) -> pa.Table:
    """`spectra` holds, for each stage, the power density in dB at these frequencies."""
    columns = [
        np.repeat(list(spectra), len(hz)),
        np.tile(hz, len(spectra)),
        np.concatenate(list(spectra.values())).astype("f4"),
        [channel] * len(hz) * len(spectra),
        ["uV^2/Hz" if has_unit else None] * len(hz) * len(spectra),
    ]
    return pa.table(columns, schema=SPECTRA.schema())
