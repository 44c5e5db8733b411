"""Put the files of one night in order: parts that follow one another, and channels that lie side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from sleepbatch.errors import InputError, abbreviate
from sleepbatch.sources import limits
from sleepbatch.sources.channels import microvolts_per
from sleepbatch.sources.edf import EdfFile
from sleepbatch.sources.edf_header import Header, Signal

ROUNDING_S = 1e-6
_SEPARATE = "List them in a manifest as two recordings of one subject."
# A device closes its files one after another, so their lengths may differ a little.
_SAME_LENGTH_S = 60


@dataclass
class PlacedFile:
    edf: EdfFile
    start_s: float
    """After the first sample of the night."""
    signals: list[Signal]
    """As in its header, except that a label which the night uses for another channel has a number added."""

    @property
    def first_records(self) -> np.ndarray:
        """The first record of each unbroken stretch, and then the number of records."""
        gaps = np.diff(self.edf.record_starts) > float(self.edf.header.record_s) + ROUNDING_S
        return np.r_[0, np.flatnonzero(gaps) + 1, self.edf.records]

    @property
    def stretches(self) -> np.ndarray:
        """The start and the duration of each unbroken stretch."""
        records = self.first_records
        starts = self.start_s + self.edf.record_starts[records[:-1]]
        return np.column_stack([starts, np.diff(records) * float(self.edf.header.record_s)])

    @property
    def end_s(self) -> float:
        return float(self.stretches[-1].sum())


def _identity(signal: Signal) -> tuple[object, ...]:
    """Two parts have the same channel if these agree. Its range and its unit of voltage may differ."""
    return signal.label, signal.rate, signal.calibrated, bool(microvolts_per(signal.unit)) or signal.unit


def _in_all(parts: Sequence[Sequence[Signal]]) -> list[Signal]:
    shared = set.intersection(*({_identity(signal) for signal in part} for part in parts))
    return [signal for signal in parts[0] if _identity(signal) in shared]


def promised_channels(headers: Sequence[Header]) -> list[Signal]:
    """The channels that will run through the whole night, as far as its headers tell."""
    parts: dict[object, list[Signal]] = {}
    for header in headers:
        parts.setdefault((header.start_date, header.start_clock_s), []).extend(header.signals)
    return _in_all(list(parts.values()))


def _seconds_after(previous: EdfFile, other: EdfFile) -> float:
    a, b = previous.header, other.header
    if a.start_clock_s is None or b.start_clock_s is None:
        raise InputError(
            f"{other.name} cannot be joined to {previous.name} without start times. Correct the headers."
        )
    clock = b.start_clock_s + other.first_record_s - a.start_clock_s - previous.first_record_s
    if a.start_date and b.start_date:
        # Anonymising gives every part one date, also a part that follows midnight.
        after_midnight = a.start_date == b.start_date and clock < -limits.DAY_S / 2
        return clock + ((b.start_date - a.start_date).days + after_midnight) * limits.DAY_S
    lasts = previous.record_starts[-1] if clock else 0
    return (clock - lasts + limits.DAY_S / 2) % limits.DAY_S - limits.DAY_S / 2 + lasts


class Parts:
    """A part is a list of files that start together and have different channels. Mostly it is one file."""

    def __init__(self, files: Sequence[EdfFile]) -> None:
        self.warnings: list[str] = []
        self._parts: list[list[PlacedFile]] = []
        shifts = np.cumsum([0.0, *(_seconds_after(a, b) for a, b in pairwise(files))])
        for index in np.argsort(shifts, kind="stable"):
            if not files[index].header.signals:
                raise InputError(
                    f"{files[index].name} holds annotations but no signal. Name it as a scoring."
                )
            self._add(PlacedFile(files[index], shifts[index] - shifts.min(), files[index].header.signals))
        self.files = [file for part in self._parts for file in part]
        self._number_repeated_labels()
        whole = [self._full_length(part) for part in self._parts]
        self.channels = _in_all([[signal for file in part for signal in file.signals] for part in whole])
        """Those that run through the whole night, with the calibration that they have at its start."""
        self.stretches = _merged([min(part, key=lambda file: file.end_s).stretches for part in whole])
        self._check_channels()

    def _add(self, file: PlacedFile) -> None:
        last = self._parts[-1] if self._parts else []
        labels = {signal.label for other in last for signal in other.signals}
        starts_with_last = bool(last) and abs(file.start_s - last[0].start_s) < 1
        if starts_with_last and labels.isdisjoint(signal.label for signal in file.signals):
            file.start_s = last[0].start_s
            if not np.array_equal(file.stretches[:, 0].round(3), last[0].stretches[:, 0].round(3)):
                raise InputError(
                    f"{file.edf.name} cannot be joined to {last[0].edf.name}: their gaps differ. "
                    "Export the channels together in one file."
                )
            last.append(file)
            return
        if last:
            end = max(other.end_s for other in last)
            self._check_follows(file, end)
            # Classic headers give whole seconds.
            file.start_s = max(file.start_s, end)
        self._parts.append([file])

    def _check_follows(self, file: PlacedFile, end: float) -> None:
        gap = file.start_s - end
        if gap < -1:
            raise InputError(
                f"{file.edf.name} starts {-gap:,.0f} s before the previous part ends. Correct its start "
                f"time, which a clock change may have set back. If they are not one night, list them in a "
                "manifest as two recordings of one subject."
            )
        self.warnings.append(f"Joined {file.edf.name} to the night, after a gap of {max(gap, 0):g} s.")

    def _number_repeated_labels(self) -> None:
        """A label with another rate in a later part is another channel."""
        seen: dict[str, list[tuple[object, ...]]] = {}
        for file in self.files:
            numbered = []
            for signal in file.signals:
                known = seen.setdefault(signal.label, [])
                if _identity(signal) not in known:
                    known.append(_identity(signal))
                number = known.index(_identity(signal)) + 1
                numbered.append(replace(signal, label=f"{signal.label}#{number}") if number > 1 else signal)
            file.signals = numbered

    @staticmethod
    def _full_length(part: Sequence[PlacedFile]) -> list[PlacedFile]:
        usual_end = median(file.end_s for file in part)
        return [file for file in part if file.end_s >= usual_end - _SAME_LENGTH_S]

    def _check_channels(self) -> None:
        if not self.channels:
            raise InputError(
                f"{self.files[-1].edf.name} cannot be joined to {self.files[0].edf.name}: no channel has the "
                f"same label and rate in every part. {_SEPARATE}"
            )
        whole = {signal.label for signal in self.channels}
        labels = dict.fromkeys(signal.label for file in self.files for signal in file.signals)
        if partial := [label for label in labels if label not in whole]:
            self.warnings.append(
                f"These channels do not run through the whole night at one rate: {abbreviate(partial)}. "
                "They are stored, but give no features."
            )


def _merged(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Join stretches where one starts as the other ends."""
    starts, durations = np.concatenate(stretches).T
    opens = np.r_[True, starts[1:] > (starts + durations)[:-1] + ROUNDING_S]
    return np.column_stack([starts[opens], np.add.reduceat(durations, np.flatnonzero(opens))])
