"""Read a role's signal from the store: derived from its channels, in µV, and at any rate."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import Notice
from sleepbatch.kernels import filters, quality
from sleepbatch.sleep.signal_kinds import KINDS, STAGING_KINDS
from sleepbatch.sleep.stages import EPOCH_S, unbroken
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.sources.channels import Pick, microvolts_per
from sleepbatch.store.epochs import SampleReader
from sleepbatch.store.receipts import Conversion, StoredChannel

# A long recording is read one block at a time, so that memory does not grow with its length.
_BLOCK_EPOCHS, _BLOCK_SAMPLES = 2_900, 2**25
_MARGIN_EPOCHS = 4

Resampler = Callable[[np.ndarray, Fraction, Fraction, int], np.ndarray]


class BlockQuality(NamedTuple):
    basics: quality.Quality
    shapes: quality.EpochShapes | None
    """Only for an EEG or an EOG that is sampled fast enough."""


class SignalCheck(NamedTuple):
    """Each field has a row for each whole epoch."""

    bad_signal: BadSignal
    cannot_be_measured: np.ndarray
    shapes: quality.EpochShapes | None


SignalChecks = dict[Hashable, SignalCheck]


class EpochSamples(NamedTuple):
    values: np.ndarray
    """One epoch after another."""
    bounds: np.ndarray
    """Where each epoch starts in `values`, and where the last one ends."""
    basics: quality.Quality


def by_epoch(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Arrange samples as epochs × samples. At an uneven rate, longer epochs lose their last sample."""
    lengths = np.diff(bounds)
    if lengths.min() == lengths.max() > 0:
        return values.reshape(len(lengths), -1)
    # The extra sample gives an empty last epoch something to point at.
    padded = np.append(values, values[-1:] if len(values) else 0)
    return padded[bounds[:-1, None] + np.arange(max(lengths.min(), 1))]


class RoleSignal:
    """The signal that fills one role, such as "eeg", in one recording."""

    def __init__(
        self,
        name: str,
        pick: Pick,
        conversion: Conversion,
        reader: SampleReader,
        checks: SignalChecks | None = None,
    ) -> None:
        """With `checks`, the first reading of the whole signal also checks it, and adds the result there."""
        self._checks, self._key = checks, (pick.labels, pick.reference, pick.wanted.kind)
        self.name, self.wanted, self.pick, self.reader = name, pick.wanted, pick, reader
        self._conversion = conversion
        self.rate = pick.rate
        """That of the values which it gives."""
        by_label = {channel.label: channel for channel in conversion.channels}
        self.channels = [by_label[label] for label in pick.labels]
        self.unit = pick.wanted.unit or self.channels[0].unit

    def blocks(self, within: range | None = None) -> Iterator["Block"]:
        """Read the night's whole epochs, or those within a range, in blocks of equal length."""
        epochs = self._conversion.whole_epochs
        if within is not None:
            epochs = epochs[(epochs >= within.start) & (epochs < within.stop)]
        longest = max(min(_BLOCK_EPOCHS, int(_BLOCK_SAMPLES / (self.rate * EPOCH_S))), 1)
        count = math.ceil(len(epochs) / longest)
        checks = self._checks if within is None and not self.is_checked else None
        parts = []
        for index in range(count):
            start, stop = index * len(epochs) // count, (index + 1) * len(epochs) // count
            first = max(start - _MARGIN_EPOCHS, 0)
            block = Block(self, epochs[first : stop + _MARGIN_EPOCHS], slice(start - first, stop - first))
            if checks is not None:
                parts.append(block.quality())
            yield block
            del block  # Free it before the next one is read.
        if checks is not None:
            basics, shapes = quality.whole_night(
                [part.basics for part in parts], [part.shapes for part in parts if part.shapes]
            )
            is_eeg = self.wanted.kind == "eeg"
            checks[self._key] = SignalCheck(
                quality.bad_signal(basics, shapes, is_eeg=is_eeg),
                quality.cannot_be_measured(basics, shapes, is_eeg=is_eeg),
                shapes,
            )

    def read(self, epochs: np.ndarray) -> EpochSamples:
        values, bounds, basics = self._read_channel(self.channels[0], epochs)
        if len(self.channels) > 1:
            reference = self._read_channel(self.channels[1], epochs)
            values -= reference.values
            # A reference electrode may be flat by design, so only the difference is judged.
            clipped = basics.clipped | reference.basics.clipped
            basics = quality.measure(by_epoch(values, bounds), -np.inf, np.inf)._replace(clipped=clipped)
        return EpochSamples(values, bounds, basics)

    def _read_channel(self, channel: StoredChannel, epochs: np.ndarray) -> EpochSamples:
        """Judge the channel by its integers, and convert those to physical values."""
        (values, bounds), parts = self.reader.read(channel.label, epochs), []
        for rows, calibration in self.calibrations(channel, epochs):
            measured = quality.measure(by_epoch(values, bounds)[rows], *calibration.digital_range)
            scale = calibration.gain * self.to_microvolts(calibration)
            parts.append(measured._replace(spread=(measured.spread * abs(scale)).astype(float)))
            samples = values[bounds[rows.start] : bounds[rows.stop]]
            samples *= np.float32(scale)
            samples += np.float32(calibration.offset * self.to_microvolts(calibration))
        return EpochSamples(values, bounds, quality.whole_night(parts, [])[0])

    @property
    def is_checked(self) -> bool:
        return self._key in (self._checks or {})

    def check(self) -> SignalCheck:
        """Find the flat, clipped and noisy epochs."""
        if self._checks is None:
            self._checks = {}
        if not self.is_checked:
            deque(self.blocks(), maxlen=0)
        return self._checks[self._key]

    def step(self, epochs: np.ndarray) -> float:
        """The distance between neighbouring values in these epochs. Those of two channels add up as noise."""
        from sleepbatch.kernels.screening import step_size

        steps = [
            step_size(self.reader.read(channel.label, epochs).samples)
            * channel.gain
            * self.to_microvolts(channel)
            for channel in self.channels
        ]
        return float(np.sqrt(np.nansum(np.square(steps))))

    def to_microvolts(self, channel: StoredChannel) -> float:
        """The factor from the channel's unit to µV. It is 1 unless that is a voltage of a staging kind."""
        if self.wanted.kind not in STAGING_KINDS:
            return 1.0
        return microvolts_per(self.wanted.unit or channel.unit) or 1.0

    def calibrations(
        self, channel: StoredChannel, epochs: np.ndarray
    ) -> Iterator[tuple[slice, StoredChannel]]:
        """Give each calibration of a channel, with the rows of `epochs` that it applies to.

        Only a night that was joined from several files can have more than one.
        """
        later = [
            (epoch, calibration)
            for epoch, calibration in self._conversion.recalibrations
            if calibration.label == channel.label
        ]
        edges = [0, *np.searchsorted(epochs, [epoch for epoch, _ in later]).tolist(), len(epochs)]
        for start, stop, calibration in zip(
            edges, edges[1:], [channel, *(changed for _, changed in later)], strict=False
        ):
            if stop > start:
                yield slice(start, stop), calibration

    def unit_problem(self, spread: np.ndarray) -> str | None:
        """Say whether the unit is unknown or implausible. `spread` is the SD of each epoch, in µV."""
        if (plausible := KINDS[self.wanted.kind].plausible_sd_uv) is None:
            return None
        if microvolts_per(self.unit) is None:
            cause = f'the unknown unit "{self.unit}"' if self.unit else "no unit"
            return f"{self.pick.name} has {cause}"
        low, high = plausible
        typical = np.median(spread[spread > 0]) if (spread > 0).any() else low
        if low <= typical <= high:
            return None
        return f"{self.pick.name} has an SD of about {typical:.0e} µV, which is implausible for {self.unit}"

    def unit_warnings(self, spread: np.ndarray) -> list[Notice]:
        problem = self.unit_problem(spread)
        effect = "" if microvolts_per(self.unit) else ", so its values are used as they are"
        return (
            [
                Notice(
                    "doubtful_unit",
                    f"{problem}{effect}. If you know its unit, set channels.{self.name}.unit.",
                )
            ]
            if problem
            else []
        )


class Block:
    """A run of whole epochs of one role.

    A block has a margin of a few epochs on each side, in which filters can settle. The margins belong
    to the neighbouring blocks, so keep only the rows `inner` of any result.

    Attributes
    ----------
    epochs : the number of each row's epoch. Numbers are skipped where the recording has a gap.
    inner : the rows that are not margin.
    stretches : the slices of rows that hold no gap.
    values : the samples at their own rate, one epoch after another.
    bounds : where each epoch starts in `values`, and where the last one ends.
    flat, clipped, spread : for each row, two quality flags and the SD.
    """

    def __init__(self, role: RoleSignal, epochs: np.ndarray, inner: slice) -> None:
        self.role, self.epochs, self.inner, self.stretches = role, epochs, inner, unbroken(epochs)
        self._by_rate: dict[tuple[float, Resampler], np.ndarray] = {}
        self.values, self.bounds, (self.flat, self.clipped, self.spread) = role.read(epochs)

    def quality(self) -> BlockQuality:
        role, shapes = self.role, None
        if KINDS[role.wanted.kind].has_spectrum and role.rate >= quality.SLOWEST_RATE:
            shapes = quality.epoch_shapes(self.by_epoch(self.values)[self.inner], role.rate)
        return BlockQuality(
            quality.Quality(self.flat[self.inner], self.clipped[self.inner], self.spread[self.inner]), shapes
        )

    def by_epoch(self, values: np.ndarray) -> np.ndarray:
        return by_epoch(values, self.bounds)

    def at(self, rate: float, resample: Resampler = filters.resample) -> np.ndarray:
        """The signal at `rate`, as epochs × samples. Each stretch is resampled whole, so it has no seams."""
        if (rate, resample) not in self._by_rate:
            size = round(rate * EPOCH_S)
            has_this_rate = (np.diff(self.bounds) == size).all()
            values = self.values if has_this_rate else self._resampled(size, resample)
            self._by_rate[rate, resample] = values.reshape(-1, size)
        return self._by_rate[rate, resample]

    def _resampled(self, samples_per_epoch: int, resample: Resampler) -> np.ndarray:
        old_rate = Fraction(self.role.rate).limit_denominator(10**7)
        new_rate = Fraction(samples_per_epoch, EPOCH_S)
        parts = []
        for rows in self.stretches:
            samples = self.values[self.bounds[rows.start] : self.bounds[rows.stop]]
            parts.append(resample(samples, old_rate, new_rate, samples_per_epoch * (rows.stop - rows.start)))
        return np.concatenate(parts)
