"""Join the files of one night, which may be consecutive parts or may hold different channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from statistics import median

import numpy as np

from sleepbatch.errors import InputError, Notices, abbreviate
from sleepbatch.sources import limits
from sleepbatch.sources.channels import microvolts_per
from sleepbatch.sources.signal_file import ROUNDING_S, Header, Signal, SignalFile

_MANIFEST_ADVICE = "List them in a manifest as two recordings of one subject."
# A device closes its files one after another, so their lengths may differ a little.
_LENGTH_TOLERANCE_S = 60


@dataclass
class PlacedFile:
    source: SignalFile
    start_s: float
    """Seconds after the first sample of the night."""
    signals: list[Signal]
    """The header's channels. A number is added to a label that the night also uses for another channel."""

    @cached_property
    def _own_stretches(self) -> np.ndarray:
        return self.source.stretches

    @property
    def stretches(self) -> np.ndarray:
        return self._own_stretches + np.array([self.start_s, 0])

    @property
    def end_s(self) -> float:
        return float(self.stretches[-1].sum())


def _channel_identity(signal: Signal) -> tuple[object, ...]:
    """Return the properties that must agree for two parts to have the same channel.

    The range may differ between parts, and so may the unit if it is a voltage.
    """
    unit_unless_voltage = None if microvolts_per(signal.unit) else signal.unit
    return signal.label, signal.rate, signal.calibrated, unit_unless_voltage


def _channels_in_all(parts: Sequence[Sequence[Signal]]) -> list[Signal]:
    shared = {_channel_identity(signal) for signal in parts[0]}
    for part in parts[1:]:
        shared &= {_channel_identity(signal) for signal in part}
    return [signal for signal in parts[0] if _channel_identity(signal) in shared]


def promised_channels(headers: Sequence[Header]) -> list[Signal]:
    """Return the channels that cover the whole night, judging by the headers alone."""
    parts: dict[object, list[Signal]] = {}
    for header in headers:
        parts.setdefault((header.start_date, header.start_clock_s), []).extend(header.signals)
    return _channels_in_all(list(parts.values()))


def _seconds_after(previous: SignalFile, other: SignalFile) -> float:
    """Return the time from the start of `previous` to the start of `other`."""
    previous_header, other_header = previous.header, other.header
    if previous_header.start_clock_s is None or other_header.start_clock_s is None:
        raise InputError(
            f"{other.name} cannot be joined to {previous.name} without start times. Correct the headers."
        )
    clock_difference = (
        other_header.start_clock_s
        + other.first_sample_s
        - previous_header.start_clock_s
        - previous.first_sample_s
    )
    if previous_header.start_date and other_header.start_date:
        days = (other_header.start_date - previous_header.start_date).days
        if days == 0 and clock_difference < -limits.DAY_S / 2:
            # Anonymisation gives all parts the same date, even a part that starts after midnight.
            days = 1
        return clock_difference + days * limits.DAY_S
    # Without dates, choose the day that puts the start nearest to the end of the previous file.
    expected = previous.stretches[-1].sum() if clock_difference else 0
    return (clock_difference - expected + limits.DAY_S / 2) % limits.DAY_S - limits.DAY_S / 2 + expected


class Parts:
    """The files of a night, grouped into consecutive parts.

    A part is a list of files that start together and have different channels. Usually it is a single file.
    """

    def __init__(self, files: Sequence[SignalFile]) -> None:
        self.warnings = Notices()
        self._parts: list[list[PlacedFile]] = []
        shifts = np.cumsum(
            [0.0, *(_seconds_after(previous, following) for previous, following in pairwise(files))]
        )
        for index in np.argsort(shifts, kind="stable"):
            if not files[index].header.signals:
                raise InputError(
                    f"{files[index].name} holds annotations but no signal. Name it as a scoring, "
                    "such as NAME-Hypnogram.edf, or list it as one in a manifest."
                )
            self._add(PlacedFile(files[index], shifts[index] - shifts.min(), files[index].header.signals))
        self.files = [file for part in self._parts for file in part]
        self._number_repeated_labels()
        full_length_parts = [self._full_length(part) for part in self._parts]
        self.channels = _channels_in_all(
            [[signal for file in part for signal in file.signals] for part in full_length_parts]
        )
        """The channels that cover the whole night, with the calibration that they have at its start."""
        self.stretches = _merge_stretches(
            [min(part, key=lambda file: file.end_s).stretches for part in full_length_parts]
        )
        self._check_channels()

    def _add(self, file: PlacedFile) -> None:
        last_part = self._parts[-1] if self._parts else []
        labels = {signal.label for other in last_part for signal in other.signals}
        starts_with_last = (
            bool(last_part)
            and abs(file.start_s - last_part[0].start_s) < file.source.header.start_tolerance_s
        )
        if starts_with_last and labels.isdisjoint(signal.label for signal in file.signals):
            file.start_s = last_part[0].start_s
            if not np.array_equal(file.stretches[:, 0].round(3), last_part[0].stretches[:, 0].round(3)):
                raise InputError(
                    f"{file.source.name} cannot be joined to {last_part[0].source.name}: their gaps differ. "
                    "Export the channels together in one file."
                )
            last_part.append(file)
            return
        if last_part:
            end = max(other.end_s for other in last_part)
            self._check_follows(file, end)
            # Classic EDF gives the start in whole seconds, so a part may seem to overlap the previous one.
            file.start_s = max(file.start_s, end)
        self._parts.append([file])

    def _check_follows(self, file: PlacedFile, end: float) -> None:
        gap = file.start_s - end
        if gap < -1:
            raise InputError(
                f"{file.source.name} starts {-gap:,.0f} s before the previous part ends. Correct its start "
                "time, which a clock change may have set back. If they are not one night, list them in a "
                "manifest as two recordings of one subject."
            )
        self.warnings.add(
            "parts_joined", f"Joined {file.source.name} to the night, after a gap of {max(gap, 0):g} s."
        )

    def _number_repeated_labels(self) -> None:
        """Add a number to a label that a later part uses for a different channel, as at another rate."""
        seen: dict[str, list[tuple[object, ...]]] = {}
        for file in self.files:
            numbered = []
            for signal in file.signals:
                known = seen.setdefault(signal.label, [])
                if _channel_identity(signal) not in known:
                    known.append(_channel_identity(signal))
                number = known.index(_channel_identity(signal)) + 1
                numbered.append(replace(signal, label=f"{signal.label}#{number}") if number > 1 else signal)
            file.signals = numbered

    @staticmethod
    def _full_length(part: Sequence[PlacedFile]) -> list[PlacedFile]:
        """Return the files of a part, except for those that end much earlier than the others."""
        usual_end = median(file.end_s for file in part)
        return [file for file in part if file.end_s >= usual_end - _LENGTH_TOLERANCE_S]

    def _check_channels(self) -> None:
        if not self.channels:
            raise InputError(
                f"{self.files[-1].source.name} cannot be joined to {self.files[0].source.name}: no "
                "channel has the "
                f"same label and rate in every part. {_MANIFEST_ADVICE}"
            )
        complete = {signal.label for signal in self.channels}
        labels = dict.fromkeys(signal.label for file in self.files for signal in file.signals)
        if partial := [label for label in labels if label not in complete]:
            self.warnings.add(
                "partial_channels",
                "These channels do not cover the whole night at one sampling rate: "
                f"{abbreviate(partial)}. They are stored, but no features are computed from them.",
            )


def _merge_stretches(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Join stretches where one starts as the other ends."""
    starts, durations = np.concatenate(stretches).T
    follows_gap = np.r_[True, starts[1:] > (starts + durations)[:-1] + ROUNDING_S]
    return np.column_stack([starts[follows_gap], np.add.reduceat(durations, np.flatnonzero(follows_gap))])
