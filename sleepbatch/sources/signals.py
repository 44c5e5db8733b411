"""One night's signals, from one file or several, cut into 30 s epochs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.edf import Annotation, EdfFile
from sleepbatch.sources.edf_header import Signal

_BLOCK_BYTES, _BLOCK_EPOCHS = 2**26, 2_900
_ROUNDING = 1e-6


class EpochRows(NamedTuple):
    """Consecutive epochs of one channel. Row i holds `samples[bounds[i]:bounds[i + 1]]`."""

    signal: Signal
    epochs: np.ndarray
    start_s: np.ndarray
    bounds: np.ndarray
    samples: np.ndarray


class _Cuts(NamedTuple):
    epochs: np.ndarray
    start_s: np.ndarray
    bounds: np.ndarray


def _seconds_after(first: EdfFile, other: EdfFile) -> float:
    a, b = first.header, other.header
    if a.start_clock_s is None or b.start_clock_s is None:
        raise InputError(
            f"{other.name} cannot be joined to {first.name} without start times. Correct the headers."
        )
    clock = b.start_clock_s + other.first_record_s - a.start_clock_s - first.first_record_s
    if a.start_date and b.start_date:
        return clock + (b.start_date - a.start_date).days * limits.DAY_S
    return (clock + limits.DAY_S / 2) % limits.DAY_S - limits.DAY_S / 2


class Signals:
    """Times are seconds after the first sample."""

    def __init__(self, files: Sequence[EdfFile]) -> None:
        shifts = [0.0, *(_seconds_after(files[0], file) for file in files[1:])]
        order = np.argsort(shifts, kind="stable")
        self.files = [files[index] for index in order]
        first = self.files[0]
        self.channels = first.header.signals
        if not self.channels:
            raise InputError(f"{first.name} holds annotations but no signal. Name it as a scoring.")
        self.warnings = list(dict.fromkeys(warning for file in files for warning in file.warnings))
        self.annotations: list[Annotation] = []
        record_s = float(first.header.record_s)
        starts: list[np.ndarray] = []
        for index in order:
            file, shift = files[index], shifts[index] - min(shifts)
            if starts:
                shift = self._joined(file, shift, starts[-1][-1] + record_s)
            starts.append(file.record_starts + shift)
            self.annotations += [note._replace(onset=note.onset + shift) for note in file.annotations]
        times = np.concatenate(starts)
        limits.check("days", times[-1] / limits.DAY_S, first.name)
        self._first_records = np.r_[0, np.flatnonzero(np.diff(times) > record_s + _ROUNDING) + 1, len(times)]
        self.stretches = np.column_stack(
            [times[self._first_records[:-1]], np.diff(self._first_records) * record_s]
        )
        """Start and duration of each unbroken stretch."""

    def _joined(self, file: EdfFile, shift: float, end: float) -> float:
        def layout(edf: EdfFile) -> list[Signal]:
            return [replace(signal, position=0) for signal in edf.header.signals]

        first = self.files[0]
        if layout(file) != layout(first):
            raise InputError(
                f"{file.name} cannot be joined to {first.name}: their channels, rates or ranges differ. "
                "List them in a manifest as two recordings of one subject."
            )
        if shift < end - 1:
            raise InputError(
                f"{file.name} starts {end - shift:,.0f} s before the previous part ends. Correct its start "
                "time, or list the parts in a manifest as two recordings of one subject."
            )
        self.warnings.append(f"Joined {file.name} to the night, after a gap of {max(shift - end, 0):g} s.")
        # Classic headers give whole seconds.
        return max(shift, end)

    @property
    def duration_s(self) -> float:
        """From the first sample to the end of the last, gaps included."""
        return float(self.stretches[-1].sum())

    @property
    def start(self) -> tuple[date | None, float | None]:
        """The date and the seconds after midnight, as far as they are known."""
        first = self.files[0]
        if first.header.start_clock_s is None:
            return first.header.start_date, None
        days, clock = divmod(first.header.start_clock_s + first.first_record_s, limits.DAY_S)
        day = first.header.start_date
        return (day + timedelta(days) if day and day.year < 9999 else None), clock

    def whole_epochs(self, offset_s: float) -> list[tuple[int, int]]:
        """The ranges of epochs that have signal from start to end."""
        starts = np.ceil((self.stretches[:, 0] - offset_s) / EPOCH_S - _ROUNDING)
        stops = np.floor((self.stretches.sum(axis=1) - offset_s) / EPOCH_S + _ROUNDING)
        return [(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True) if stop > start]

    def _cuts(self, per_record: int, rate: Fraction, offset_s: float) -> _Cuts:
        """Where each epoch starts among all the samples of a channel."""
        pieces = []
        records = self._first_records
        for (start, duration), first, stop in zip(self.stretches, records[:-1], records[1:], strict=True):
            span = (np.array([start, start + duration]) - offset_s) // EPOCH_S
            epochs = np.arange(span[0], span[1] + 1, dtype="i4")
            edges = np.ceil((offset_s + EPOCH_S * epochs - start) * float(rate) - 1e-4)
            edges = np.r_[edges, np.inf].clip(0, (stop - first) * per_record).astype("i8")
            held = np.diff(edges) > 0
            begins = edges[:-1][held]
            pieces.append((epochs[held], start + begins / float(rate), begins + first * per_record))
        epochs, times, begins = (np.concatenate(column) for column in zip(*pieces, strict=True))
        new = np.r_[True, np.diff(epochs) > 0]
        return _Cuts(epochs[new], times[new], np.r_[begins[new], records[-1] * per_record])

    def _read(self, first: int, stop: int) -> list[tuple[EdfFile, np.ndarray]]:
        blocks, before = [], 0
        for file in self.files:
            low, high = max(first - before, 0), min(stop - before, file.records)
            if high > low:
                blocks.append((file, file.read(low, high)))
            before += file.records
        return blocks

    def epoch_rows(self, offset_s: float) -> Iterator[EpochRows]:
        """Every sample exactly once: a block of time after another, and in each every channel."""
        cuts = {s.per_record: self._cuts(s.per_record, s.rate, offset_s) for s in self.channels}
        header = self.files[0].header
        step = int(
            np.clip(int(_BLOCK_BYTES * header.record_s / header.record_bytes / EPOCH_S), 1, _BLOCK_EPOCHS)
        )
        present = np.unique(np.concatenate([cut.epochs for cut in cuts.values()]))
        for start in range(0, len(present), step):
            block = present[start : start + step]
            rows = {n: np.searchsorted(cut.epochs, [block[0], block[-1] + 1]) for n, cut in cuts.items()}
            first = min(int(cuts[n].bounds[low]) // n for n, (low, high) in rows.items() if high > low)
            stop = max(-(-int(cuts[n].bounds[high]) // n) for n, (low, high) in rows.items() if high > low)
            records = self._read(first, stop)
            for index, signal in enumerate(self.channels):
                cut, (low, high) = cuts[signal.per_record], rows[signal.per_record]
                if high > low:
                    parts = [file.samples(raw, file.header.signals[index]) for file, raw in records]
                    samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
                    bounds = cut.bounds[low : high + 1] - first * signal.per_record
                    own = samples[bounds[0] : bounds[-1]]
                    yield EpochRows(
                        signal, cut.epochs[low:high], cut.start_s[low:high], bounds - bounds[0], own
                    )
