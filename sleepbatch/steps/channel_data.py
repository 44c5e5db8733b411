"""A role's signal from the store: derived, in µV, at any rate, as epochs × samples."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from sleepbatch.job.settings import Channel
from sleepbatch.kernels import quality
from sleepbatch.kernels.filters import resample
from sleepbatch.sleep.stages import EPOCH_S, unbroken
from sleepbatch.sources.channels import Pick, microvolts_per
from sleepbatch.store.epochs import EpochReader
from sleepbatch.store.receipts import Converted, StoredChannel

# A longer recording is taken a block at a time, so that memory does not grow with its length.
_BLOCK_EPOCHS, _BLOCK_SAMPLES = 2_900, 2**25
_MARGIN_EPOCHS = 4
_PLAUSIBLE_SD_UV = {"eeg": (1, 1000), "eog": (1, 2000), "emg": (0.05, 2000)}


def blocks(count: int, rate: float) -> Iterator[tuple[slice, slice]]:
    """The rows to read, with a margin for filters to settle in, and which of those to keep."""
    parts = -(-count // max(min(_BLOCK_EPOCHS, int(_BLOCK_SAMPLES / (rate * EPOCH_S))), 1))
    for part in range(parts):
        start, stop = part * count // parts, (part + 1) * count // parts
        first = max(start - _MARGIN_EPOCHS, 0)
        yield slice(first, stop + _MARGIN_EPOCHS), slice(start - first, stop - first)


class Role:
    """One role of one recording."""

    def __init__(
        self, name: str, wanted: Channel, pick: Pick, converted: Converted, reader: EpochReader
    ) -> None:
        self.name, self.wanted, self.pick, self.reader = name, wanted, pick, reader
        by_label = {channel.label: channel for channel in converted.channels}
        self.channels = [by_label[label] for label in pick.labels]
        self._recalibrations = converted.recalibrations
        self.unit = wanted.unit or self.channels[0].unit

    def to_microvolts(self, channel: StoredChannel) -> float:
        return 1.0 if self.wanted.kind == "other" else microvolts_per(self.wanted.unit or channel.unit) or 1.0

    def calibrations(
        self, channel: StoredChannel, epochs: np.ndarray
    ) -> Iterator[tuple[slice, StoredChannel]]:
        """The rows of `epochs` that each calibration holds for. A night of one file has only one."""
        later = [(epoch, own) for epoch, own in self._recalibrations if own.label == channel.label]
        edges = [0, *np.searchsorted(epochs, [epoch for epoch, _ in later]).tolist(), len(epochs)]
        for start, stop, own in zip(edges, edges[1:], [channel, *(own for _, own in later)], strict=False):
            if stop > start:
                yield slice(start, stop), own

    def warnings(self, spread: np.ndarray) -> list[str]:
        """`spread` is each epoch's SD after conversion."""
        if self.wanted.kind == "other":
            return []
        remedy = f"If you know its unit, set channels.{self.name}.unit."
        if microvolts_per(self.unit) is None:
            cause = f'the unknown unit "{self.unit}"' if self.unit else "no unit"
            return [f"{self.pick.name} has {cause}, so its values are used as they are. {remedy}"]
        low, high = _PLAUSIBLE_SD_UV[self.wanted.kind]
        typical = np.median(spread[spread > 0]) if (spread > 0).any() else low
        if low <= typical <= high:
            return []
        return [
            f"{self.pick.name} has an SD of about {typical:.0e} µV, which is implausible for "
            f"{self.unit}. {remedy}"
        ]


class Block:
    """Some whole epochs of a role."""

    def __init__(self, role: Role, epochs: np.ndarray) -> None:
        self.role, self.epochs, self.stretches = role, epochs, unbroken(epochs)
        self._at: dict[float, np.ndarray] = {}
        parts, spread = [], np.zeros(len(epochs))
        flat, clipped = np.zeros((2, len(epochs)), bool)
        for channel in role.channels:
            values, self.bounds = role.reader.read(channel.label, epochs)
            for rows, own in role.calibrations(channel, epochs):
                measure = quality.measure(self._rectangle(values)[rows], *own.digital_range)
                scale = own.gain * role.to_microvolts(own)
                flat[rows], spread[rows] = measure.flat, measure.spread * abs(scale)
                clipped[rows] |= measure.clipped
                samples = values[self.bounds[rows.start] : self.bounds[rows.stop]]
                samples *= np.float32(scale)
                samples += np.float32(own.offset * role.to_microvolts(own))
            parts.append(values)
        self.values = parts[0] if len(parts) == 1 else parts[0] - parts[1]
        self.flat, self.clipped, self.spread = flat, clipped, spread
        if len(parts) > 1:
            # A reference electrode may be flat by design; only the difference counts.
            difference = quality.measure(self._rectangle(self.values), -np.inf, np.inf)
            self.flat, self.spread = difference.flat, difference.spread

    def _rectangle(self, values: np.ndarray) -> np.ndarray:
        """At a rate that is no whole number, some epochs have one sample more, which is left out here."""
        lengths = np.diff(self.bounds)
        if lengths.min() == lengths.max() > 0:
            return values.reshape(len(lengths), -1)
        return np.append(values, values[-1:] if len(values) else 0)[
            self.bounds[:-1, None] + np.arange(max(lengths.min(), 1))
        ]

    def at(self, rate: float) -> np.ndarray:
        """Epochs × samples. Each stretch is resampled whole, so epochs have no seams."""
        if rate not in self._at:
            size = round(rate * EPOCH_S)
            if (np.diff(self.bounds) == size).all():
                self._at[rate] = self.values.reshape(-1, size)
            else:
                rates = Fraction(self.role.pick.rate).limit_denominator(10**7), Fraction(size, EPOCH_S)
                parts = [
                    resample(
                        self.values[self.bounds[part.start] : self.bounds[part.stop]],
                        *rates,
                        size * (part.stop - part.start),
                    )
                    for part in self.stretches
                ]
                self._at[rate] = np.concatenate(parts).reshape(-1, size)
        return self._at[rate]
