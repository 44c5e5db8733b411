"""Read the electrodes of a cap once, judge them beside each other, and give each against its reference."""

import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from sleepbatch.kernels import electrodes, quality
from sleepbatch.night.signals import EpochSamples, RoleSignal, SignalChecks
from sleepbatch.sources.channels import Cap, Pick, Reference
from sleepbatch.store.epochs import SampleReader
from sleepbatch.store.receipts import Conversion

_MOST_BYTES_IN_MEMORY = 2**27
_LEAST_SHARE_IN_AVERAGE = 0.5


class CapSignals:
    """Its arrays have a row for each whole epoch of the recording."""

    def __init__(
        self,
        cap: Cap,
        signal_of: Callable[[str], RoleSignal],
        epochs: np.ndarray,
        is_marked: Iterable[np.ndarray],
        scratch: Path | None,
    ) -> None:
        """`is_marked` has, for each electrode, the epochs in which a person has marked it as bad."""
        self.cap, self.epochs = cap, epochs
        # A night of 256 electrodes takes 3 GB even at 100 Hz, so it goes to the disk.
        folder = str(scratch) if scratch else None
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._means: dict[tuple[str, ...], np.ndarray] = {}
        is_dead, powers = map(
            np.array, zip(*(self._read(signal_of(label)) for label in cap.labels), strict=True)
        )
        is_dead |= np.array(list(is_marked))
        self.is_bad = is_dead | electrodes.stand_out(powers, is_dead, self._places(cap.mastoids))
        self.is_bad[self._places(cap.flat_by_design)] &= powers[self._places(cap.flat_by_design), 0] > 0

    def _places(self, labels: Sequence[str]) -> list[int]:
        return [self.cap.labels.index(label) for label in labels if label in self.cap.labels]

    def _read(self, signal: RoleSignal) -> tuple[np.ndarray, np.ndarray]:
        """Keep an electrode's samples. Return its flat or clipped epochs, and its powers."""
        is_dead, powers = [], []
        for block in signal.blocks():
            rows = block.at(self.cap.rate)[block.inner]
            self._file.write(rows.data)
            shapes = quality.epoch_shapes(rows, self.cap.rate)
            is_dead.append((block.flat | block.clipped)[block.inner] | (shapes.flat_share > 0.5))
            powers.append(electrodes.powers(shapes) * ~block.flat[block.inner])
        self._shape, both = (len(self.epochs), rows.shape[1]), np.hstack(powers)
        return np.concatenate(is_dead) | electrodes.is_faint(both[0]), both

    def _rows(self, label: str, reference: Reference) -> np.ndarray:
        rows, place = np.empty(self._shape, "f4"), self.cap.labels.index(label)
        self._file.seek(place * rows.nbytes)
        self._file.readinto(rows.data.cast("B"))
        return (
            electrodes.without_drift(rows, self.epochs, ~self.is_bad[place]) if reference.is_average else rows
        )

    def culprits(self, reference: Reference) -> np.ndarray:
        """For each of its electrodes, the epochs in which that one spoils the reference."""
        is_bad = self.is_bad[self._places(reference.labels)]
        return is_bad & (is_bad.mean(axis=0) > _LEAST_SHARE_IN_AVERAGE) if reference.is_average else is_bad

    def _mean(self, reference: Reference) -> np.ndarray:
        if reference.labels not in self._means:
            total, is_good = np.zeros(self._shape, "f4"), ~self.is_bad[self._places(reference.labels)]
            for label, own in zip(reference.labels, is_good, strict=True):
                np.add(total, self._rows(label, reference), out=total, where=own[:, None])
            total /= np.maximum(is_good.sum(axis=0) + reference.zeros, 1)[:, None]
            self._means[reference.labels] = total
        return self._means[reference.labels]

    def referenced(self, label: str, reference: Reference) -> np.ndarray:
        """An epoch in which the electrode or its reference is bad is a flat line, so no measure uses it."""
        rows = self._rows(label, reference)
        if reference.labels:
            rows -= self._mean(reference)
        rows[self.is_bad[self.cap.labels.index(label)] | self.culprits(reference).any(axis=0)] = 0
        return rows


class ReferencedSignal(RoleSignal):
    """One electrode of a cap, less its reference."""

    def __init__(
        self,
        name: str,
        pick: Pick,
        conversion: Conversion,
        reader: SampleReader,
        checks: SignalChecks | None,
        cap: CapSignals,
    ) -> None:
        super().__init__(name, pick, conversion, reader, checks)
        assert pick.reference is not None
        self.cap, self.reference, self.rate = cap, pick.reference, cap.cap.rate

    def read(self, epochs: np.ndarray) -> EpochSamples:
        first = np.searchsorted(self.cap.epochs, epochs[0])
        rows = self.cap.referenced(self.pick.labels[0], self.reference)[first : first + len(epochs)]
        bounds = np.arange(len(epochs) + 1) * rows.shape[1]
        return EpochSamples(rows.ravel(), bounds, quality.measure(rows, -np.inf, np.inf))
