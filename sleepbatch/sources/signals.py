"""Cut one night's signals, from one file or several, into 30 s epochs."""

from collections.abc import Container, Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.channels import microvolts_per
from sleepbatch.sources.parts import Parts, PlacedFile
from sleepbatch.sources.signal_file import ROUNDING_S, Signal, SignalFile

_BLOCK_SAMPLES = 2**25
_BLOCK_EPOCHS = 2_900


class EpochRows(NamedTuple):
    """Consecutive epochs of one channel. Row i holds `samples[bounds[i]:bounds[i + 1]]`."""

    signal: Signal
    epochs: np.ndarray
    start_s: np.ndarray
    bounds: np.ndarray
    samples: np.ndarray

    def cut(self, first: int, stop: int) -> "EpochRows":
        bounds = self.bounds[first : stop + 1]
        samples = self.samples[bounds[0] : bounds[-1]]
        return EpochRows(
            self.signal, self.epochs[first:stop], self.start_s[first:stop], bounds - bounds[0], samples
        )


class _EpochBounds(NamedTuple):
    epochs: np.ndarray
    start_s: np.ndarray
    bounds: np.ndarray


def _epoch_bounds(file: PlacedFile, signal: Signal, offset_s: float) -> _EpochBounds:
    """Find where each epoch starts within all the samples that a file has of one channel."""
    pieces = []
    rate = float(signal.rate)
    firsts = np.r_[0, np.cumsum(np.round(file.stretches[:, 1] * rate))].astype("i8")
    for (start, duration), first, stop in zip(file.stretches, firsts[:-1], firsts[1:], strict=True):
        span = (np.array([start, start + duration]) - offset_s) // EPOCH_S
        epochs = np.arange(span[0], span[1] + 1, dtype="i4")
        edges = np.ceil((offset_s + EPOCH_S * epochs - start) * rate - 1e-4)
        edges = np.r_[edges, np.inf].clip(0, stop - first).astype("i8")
        has_samples = np.diff(edges) > 0
        begins = edges[:-1][has_samples]
        pieces.append((epochs[has_samples], start + begins / rate, begins + first))
    epochs, times, begins = (np.concatenate(column) for column in zip(*pieces, strict=True))
    is_new_epoch = np.r_[True, np.diff(epochs) > 0]
    return _EpochBounds(epochs[is_new_epoch], times[is_new_epoch], np.r_[begins[is_new_epoch], firsts[-1]])


def _rows_of_file(file: PlacedFile, offset_s: float, labels: Container[str] | None) -> Iterator[EpochRows]:
    """Yield a file's epochs one block of time after another, with all wanted channels for each block."""
    cuts = {signal.rate: signal for signal in file.signals}
    by_rate = {rate: _epoch_bounds(file, signal, offset_s) for rate, signal in cuts.items()}
    epochs_that_fit = int(_BLOCK_SAMPLES / sum(signal.rate for signal in file.signals) / EPOCH_S)
    block_length = int(np.clip(epochs_that_fit, 1, _BLOCK_EPOCHS))
    all_epochs = np.unique(np.concatenate([cut.epochs for cut in by_rate.values()]))
    signals = [signal for signal in file.signals if labels is None or signal.label in labels]
    for start in range(0, len(all_epochs), block_length):
        block, rows = all_epochs[start : start + block_length], []
        for signal in signals:
            epochs, start_s, bounds = by_rate[signal.rate]
            low, high = np.searchsorted(epochs, [block[0], block[-1] + 1])
            rows += (
                [(signal, epochs[low:high], start_s[low:high], bounds[low : high + 1])] if high > low else []
            )
        read = file.source.samples([(signal, range(bounds[0], bounds[-1])) for signal, *_, bounds in rows])
        for (signal, epochs, start_s, bounds), samples in zip(rows, read if rows else (), strict=True):
            yield EpochRows(signal, epochs, start_s, bounds - bounds[0], samples)


def _join_split_epoch(last: EpochRows, rows: EpochRows) -> EpochRows:
    """Join the two pieces of an epoch in which one part ends and the next begins.

    A row has a single gain. If the parts are calibrated differently, the earlier piece is converted to the
    digital values of the later one.
    """
    old, new, samples = last.signal, rows.signal, last.samples
    if (old.gain, old.offset, old.unit) != (new.gain, new.offset, new.unit):
        ratio = (microvolts_per(old.unit) or 1) / (microvolts_per(new.unit) or 1)
        steps = ((samples * old.gain + old.offset) * ratio - new.offset) / new.gain
        samples = steps.round().clip(-(2**31), 2**31 - 1).astype("i4")
    start_s, bounds = np.r_[last.start_s, rows.start_s[1:]], np.r_[0, rows.bounds[1:] + len(samples)]
    return EpochRows(new, rows.epochs, start_s, bounds, np.concatenate([samples, rows.samples]))


class Signals:
    """The signals of one night. All times are seconds after the first sample."""

    def __init__(self, files: Sequence[SignalFile]) -> None:
        parts = Parts(files)
        self._placed = parts.files
        self.channels = parts.channels
        self.stretches = parts.stretches
        self.files = [file.source for file in parts.files]
        limits.check(limits.DAYS, self.duration_s / limits.DAY_S, self.files[0].name)
        self.warnings = list(dict.fromkeys(text for file in files for text in file.warnings)) + parts.warnings
        self.cuts = [cut for file in files for cut in file.cuts]
        if self.cuts and len(files) > 1:
            raise InputError(
                f"{self.files[0].name} is one of several parts, and they have pauses inside them. "
                "Join the parts into one file, or list them in a manifest as separate recordings."
            )
        notes = [
            note._replace(onset=note.onset + file.start_s)
            for file in parts.files
            for note in file.source.annotations
        ]
        self.annotations = list(dict.fromkeys(notes))

    @property
    def duration_s(self) -> float:
        """The time from the first sample to the end of the last one, including gaps."""
        return float(self.stretches[-1].sum())

    @property
    def start(self) -> tuple[date | None, float | None]:
        """The start date and the seconds after midnight. Each is None if the header does not give it."""
        first = self.files[0]
        if first.header.start_clock_s is None:
            return first.header.start_date, None
        days, clock = divmod(first.header.start_clock_s + first.first_sample_s, limits.DAY_S)
        day = first.header.start_date
        return (day + timedelta(days) if day and day.year < 9999 else None), clock

    def whole_epochs(self, offset_s: float) -> list[tuple[int, int]]:
        """Return the ranges of epochs that have signal from their start to their end."""
        starts = np.ceil((self.stretches[:, 0] - offset_s) / EPOCH_S - ROUNDING_S)
        stops = np.floor((self.stretches.sum(axis=1) - offset_s) / EPOCH_S + ROUNDING_S)
        return [(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True) if stop > start]

    def epoch_rows(self, offset_s: float, labels: Container[str] | None = None) -> Iterator[EpochRows]:
        """Yield every sample of these channels, or of all, once. Each channel has its epochs in order."""
        unfinished: dict[str, EpochRows] = {}
        for index, file in enumerate(self._placed):
            continued = {signal.label for later in self._placed[index + 1 :] for signal in later.signals}
            last_epoch = (file.end_s - offset_s) // EPOCH_S
            for rows in _rows_of_file(file, offset_s, labels):
                label, count = rows.signal.label, len(rows.epochs)
                if (last := unfinished.pop(label, None)) is not None:
                    if last.epochs[0] == rows.epochs[0]:
                        rows = _join_split_epoch(last, rows)
                    else:
                        yield last
                if label in continued and rows.epochs[-1] == last_epoch:
                    # Hold back the last epoch, because the next part may continue it.
                    unfinished[label] = rows.cut(count - 1, count)
                    count -= 1
                if count:
                    yield rows.cut(0, count)
