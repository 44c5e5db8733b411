"""The readers of a night's samples: from a store, with what fits kept in memory, or from plain arrays."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sleepbatch.errors import UsageError
from sleepbatch.files import Location
from sleepbatch.sleep.stages import EPOCH_S, unbroken
from sleepbatch.store.epochs import ChannelRows, EpochReader
from sleepbatch.store.receipts import Conversion, Receipt, StoredChannel
from sleepbatch.store.schemas import EPOCHS
from sleepbatch.store.store import Store

_MOST_SAMPLES = 2**25
_NEVER_CLIPPED = (-(2**62), 2**62)


class KeptRows(NamedTuple):
    epochs: np.ndarray
    lengths: np.ndarray
    samples: np.ndarray


def _select(parts: Sequence[KeptRows], epochs: np.ndarray) -> ChannelRows:
    lengths, pieces = np.zeros(len(epochs), "i8"), []
    for part in parts:
        wanted = np.isin(part.epochs, epochs)
        lengths[np.searchsorted(epochs, part.epochs[wanted])] = part.lengths[wanted]
        pieces.append(part.samples if wanted.all() else part.samples[np.repeat(wanted, part.lengths)])
    return ChannelRows(np.concatenate(pieces, dtype="f4"), np.r_[0, np.cumsum(lengths)])


class StoredSamples:
    """A `SampleReader`. It opens the night's files only if it must, and `close` closes those."""

    def __init__(self, folder: Location, files: Mapping[str, str], scratch: Path | None = None) -> None:
        """`files` has the name of each channel's file. A file of that name in `scratch` is read instead."""
        self._folder, self.files, self._scratch = folder, files, scratch
        self.from_source: Callable[[Sequence[str]], Path] | None = None
        """Writes other channels of the night to a temporary file."""
        self._fetched: dict[str, Path] = {}
        self._room = float(_MOST_SAMPLES)
        self._converted: dict[str, list[KeptRows]] = {}
        self._read: dict[str, list[KeptRows]] = {}
        self._stack = ExitStack()
        self._readers: dict[str, EpochReader] = {}

    @classmethod
    def of(
        cls, store: Store, receipt: Receipt, from_source: Callable[[Sequence[str]], Path] | None = None
    ) -> Self:
        folder = (store.root / EPOCHS.path(receipt.subject, receipt.recording)).parent
        samples = cls(folder, receipt.conversion.file_of_channel)
        samples.from_source = from_source
        return samples

    def fetch(self, labels: Collection[str]) -> None:
        """Get those that the store lacks from the source. Several at once take only one reading of it."""
        if lacking := sorted({*labels} - self.files.keys() - self._fetched.keys()):
            assert self.from_source is not None, "Only a night that knows its source has other channels."
            self._fetched |= dict.fromkeys(lacking, self.from_source(lacking))

    def expect(self, channels: Sequence[StoredChannel], labels: Collection[str], duration_s: float) -> None:
        """Before a conversion, reserve room for the channels of these labels."""
        for channel in channels:
            if channel.label in labels and channel.rate * duration_s <= self._room:
                self._room -= channel.rate * duration_s
                self._converted[channel.label] = []

    def add(self, label: str, epochs: np.ndarray, bounds: np.ndarray, samples: np.ndarray) -> None:
        if label in self._converted:
            self._converted[label].append(KeptRows(epochs, np.diff(bounds), samples[bounds[0] : bounds[-1]]))

    def _opened(self, label: str) -> EpochReader:
        self.fetch([label])
        fetched = self._fetched.get(label)
        name = fetched.name if fetched else self.files[label]
        if name not in self._readers:
            place = Location.of(fetched) if fetched else self._folder / name
            local = Path(place.url) if place.is_local else self._scratch and self._scratch / name
            file = local if local and local.exists() else self._stack.enter_context(place.open())
            self._readers[name] = EpochReader(file, place)
        return self._readers[name]

    def close(self) -> None:
        self._room += sum(len(part.samples) for parts in self._read.values() for part in parts)
        self._readers, self._read = {}, {}
        self._stack.close()

    def read(self, label: str, epochs: np.ndarray) -> ChannelRows:
        if parts := self._converted.get(label):
            return _select(parts, epochs)
        for part in self._read.get(label, []):
            if part.epochs[0] <= epochs[0] and epochs[-1] <= part.epochs[-1]:
                return _select([part], epochs)
        rows = self._opened(label).read(label, epochs)
        if len(rows.samples) <= self._room:
            self._room -= len(rows.samples)
            self._read.setdefault(label, []).append(
                KeptRows(epochs, np.diff(rows.bounds), rows.samples.copy())
            )
        return rows

    def physical_rows(
        self, label: str, epochs: range | None = None
    ) -> Iterator[tuple[float, str, np.ndarray]]:
        return self._opened(label).physical_rows(label, epochs)


def _checked(label: str, values: ArrayLike, rate: float | None) -> tuple[np.ndarray, float]:
    if rate is None or not 0 < rate < math.inf:
        raise UsageError(f"The array {label} has no valid sampling rate. Give it in Hz, as in rate=256.")
    try:
        samples = np.asarray(values, "f4").squeeze()
    except (TypeError, ValueError):
        raise UsageError(f"{label} is not an array of numbers. Give its samples in µV.") from None
    if samples.ndim != 1:
        raise UsageError(
            f"The array {label} has the shape {samples.shape}. Give each channel as an array of its own, "
            'as in {"eeg": eeg, "eog": eog}.'
        )
    return samples, float(rate)


class ArrayNight:
    """Channels in µV that start at the same time. It is a `SampleReader`.

    An epoch that no channel has in full is a gap. In any other epoch, a channel with missing samples is flat.
    """

    def __init__(self, arrays: Mapping[str, ArrayLike], rates: Mapping[str, float | None]) -> None:
        self._channels = {
            label: _checked(label, values, rates.get(label)) for label, values in arrays.items()
        }
        seconds = {label: len(samples) / rate for label, (samples, rate) in self._channels.items()}
        if not seconds or max(seconds.values()) - min(seconds.values()) > EPOCH_S:
            lengths = (
                ", ".join(f"{label} {length:g} s" for label, length in seconds.items()) or "there is none"
            )
            raise UsageError(f"The arrays must cover the same time ({lengths}). Check the rate of each.")
        self._epoch_count = int(min(seconds.values()) / EPOCH_S + 1e-6)
        self._is_complete = {label: self._complete_epochs(label) for label in arrays}
        epochs = np.flatnonzero(np.any(list(self._is_complete.values()), axis=0))
        if not len(epochs):
            raise UsageError(f"The arrays hold no whole epoch of {EPOCH_S} s. Check them, and their rate.")
        self.conversion = Conversion(
            keys={},
            stretches=[(0, min(seconds.values()))],
            whole=[(int(epochs[part][0]), int(epochs[part][-1]) + 1) for part in unbroken(epochs)],
            channels=[
                StoredChannel(label, rate, "uV", True, 1, 0, _NEVER_CLIPPED)
                for label, (_, rate) in self._channels.items()
            ],
        )

    def _edges(self, label: str) -> np.ndarray:
        return np.ceil(np.arange(self._epoch_count + 1) * EPOCH_S * self._channels[label][1] - 1e-4).astype(
            int
        )

    def _complete_epochs(self, label: str) -> np.ndarray:
        missing = np.flatnonzero(~np.isfinite(self._channels[label][0]))
        return np.diff(np.searchsorted(missing, self._edges(label))) == 0

    def read(self, label: str, epochs: np.ndarray) -> ChannelRows:
        samples, edges, is_complete = self._channels[label][0], self._edges(label), self._is_complete[label]
        rows = [samples[edges[epoch] : edges[epoch + 1]] for epoch in epochs]
        rows = [
            row if is_complete[epoch] else np.zeros_like(row) for epoch, row in zip(epochs, rows, strict=True)
        ]
        return ChannelRows(np.concatenate(rows), np.cumsum([0, *map(len, rows)]))

    def physical_rows(
        self, label: str, epochs: range | None = None
    ) -> Iterator[tuple[float, str, np.ndarray]]:
        yield 0, "uV", self._channels[label][0].astype("f8")

    def close(self) -> None:
        pass
