"""A span of a night's signals as scorers expect to see it: derived, filtered, ordered and scaled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.settings import Channel
from sleepbatch.night.channels import best_channel, channel_name, montage_of
from sleepbatch.night.data import MICROVOLTS, ChannelData, NightData
from sleepbatch.night.whole_channels import samples_between
from sleepbatch.sleep.signal_kinds import KINDS
from sleepbatch.sleep.stages import EPOCH_S, runs

SLOW_WAVE_UV = 75
_AASM_MONTAGE = [
    Channel(kind="eeg", prefer=["F4-M1", "F3-M2"]),
    Channel(kind="eeg", prefer=["C4-M1", "C3-M2"]),
    Channel(kind="eeg", prefer=["O2-M1", "O1-M2"]),
    Channel(kind="eog", prefer=["E1-M2"], fallback=True),
    Channel(kind="eog", prefer=["E2-M2", "E2-M1"]),
    Channel(kind="emg", prefer=["Chin1-Chin2", "Chin", "EMG submental"], fallback=True),
]
_FEW_CHANNELS, _SLOWEST_FILTERED, _SETTLING_S = 8, 50, 10


@dataclass(frozen=True)
class ShownChannel:
    parts: Sequence[ChannelData]
    """One channel, or two that are subtracted."""
    kind: str
    is_usual: bool
    """Whether it is shown until the user chooses."""

    @property
    def name(self) -> str:
        return channel_name([part.label for part in self.parts])

    @property
    def rate(self) -> float:
        return self.parts[0].rate

    @property
    def band(self) -> tuple[float, float | None] | None:
        if (band := KINDS[self.kind].band_hz) is None or self.rate < _SLOWEST_FILTERED:
            return None
        low, high = band
        return low, high if high < 0.45 * self.rate else None

    @property
    def has_fixed_scale(self) -> bool:
        return KINDS[self.kind].row_uv is not None and self.band is not None


class Trace(NamedTuple):
    channel: ShownChannel
    start_s: float
    """The time of the first value."""
    values: np.ndarray
    """NaN in gaps."""
    middle: float
    span: float
    """The range of values that the height of a row stands for. It is negative if negative is drawn upward."""

    @property
    def unit(self) -> str:
        unit = self.channel.parts[0].unit
        return "µV" if unit == MICROVOLTS else unit

    @property
    def has_slow_wave_lines(self) -> bool:
        return self.channel.kind == "eeg" and self.channel.has_fixed_scale and self.unit == "µV"


def _filtered(values: np.ndarray, channel: ShownChannel, filters: str) -> np.ndarray:
    """Each stretch between gaps is filtered by itself, forward and backward, so that nothing is delayed."""
    from scipy import signal

    if filters == "none" or channel.band is None:
        return values
    (low, high), rate = channel.band, channel.rate
    sections = [signal.butter(1 if low < 1 else 2, low, "highpass", fs=rate, output="sos")]
    if high:
        sections.append(signal.butter(2, high, fs=rate, output="sos"))
    if filters.isdigit() and int(filters) < rate / 2:
        sections.append(np.concatenate(signal.iirnotch(int(filters), 15, rate))[None])
    for start, stop in zip(*runs(np.isnan(values)), strict=True):
        if not np.isnan(values[start]):
            padding = min(stop - start - 1, round(2 * rate))
            values[start:stop] = signal.sosfiltfilt(
                np.vstack(sections), values[start:stop], -1, "even", padding
            )
    return values


class NightDisplay:
    """It leaves the night's file open, so that the next span is read at once."""

    def __init__(self, night: NightData) -> None:
        self.night = night
        self._spans_without_unit: dict[str, float] = {}

    @cached_property
    def channels(self) -> dict[str, ShownChannel]:
        """The AASM's montage and the channels that were analysed, and then the file's others."""
        night, stored = self.night, self.night.channels
        montage = montage_of(night.conversion.kept_channels)
        picks = [(best_channel(montage, wanted), wanted.kind) for wanted in _AASM_MONTAGE]
        kinds: dict[tuple[str, ...], str] = {pick.labels: kind for pick, kind in picks if pick}
        for result in night.receipt.analyses.values():
            for role, labels in list(result.channels.items())[:_FEW_CHANNELS]:
                kind = result.kinds.get(role, "other")
                if stored.keys() >= {*labels}:
                    kinds.setdefault(labels, stored[labels[0]].signal if kind == "other" else kind)
        shown = [
            ShownChannel([stored[label] for label in labels], kind, True) for labels, kind in kinds.items()
        ]
        in_use = {label for labels in kinds for label in labels}
        shown += [
            ShownChannel([channel], channel.signal, label not in in_use and len(stored) <= _FEW_CHANNELS)
            for label, channel in stored.items()
            if (label,) not in kinds
        ]
        if not any(channel.is_usual for channel in shown):
            shown[:_FEW_CHANNELS] = [ShownChannel(own.parts, own.kind, True) for own in shown[:_FEW_CHANNELS]]
        return {channel.name: channel for channel in sorted(shown, key=lambda own: KINDS[own.kind].row)}

    def chosen(self, names: Sequence[str] | None) -> list[ShownChannel]:
        if not self.channels:
            raise UsageError(f"{self.night.recording} has no signal to show.")
        for name in names or []:
            if name not in self.channels:
                raise UsageError(
                    f'{self.night.recording} has no channel "{name}". {suggestion(name, self.channels)}'
                )
        return [self.channels[name] for name in names or []] or [
            own for own in self.channels.values() if own.is_usual
        ]

    def _values(self, channel: ShownChannel, first: int, stop: int, filters: str) -> np.ndarray:
        margin = math.ceil(_SETTLING_S * channel.rate)
        values, *reference = (
            samples_between(self.night, part.label, part.rate, first - margin, stop + margin)
            for part in channel.parts
        )
        if reference:
            values -= reference[0]
        if channel.kind == "eeg" and self.night.is_reversed([part.label for part in channel.parts]):
            values = -values
        return _filtered(values, channel, filters)[margin:-margin]

    def _fixed_span(self, channel: ShownChannel) -> float:
        """A channel without a unit gets one scale for the whole night, from a few epochs in its middle."""
        if channel.parts[0].unit == MICROVOLTS and (row_uv := KINDS[channel.kind].row_uv):
            return row_uv
        if channel.name not in self._spans_without_unit:
            epochs, length = self.night.conversion.whole_epochs, round(EPOCH_S * channel.rate)
            spreads = [
                np.nanstd(self._values(channel, first, first + length, "usual"))
                for epoch in epochs[len(epochs) // 3 :: 3][:20].tolist()
                for first in [round((self.night.conversion.offset_s + EPOCH_S * epoch) * channel.rate)]
            ]
            self._spans_without_unit[channel.name] = 8 * float(np.median(spreads or [0])) or 1
        return self._spans_without_unit[channel.name]

    def trace(self, channel: ShownChannel, start_s: float, end_s: float, filters: str = "usual") -> Trace:
        first, stop = math.floor(start_s * channel.rate + 1e-6), math.ceil(end_s * channel.rate - 1e-6) + 1
        values = self._values(channel, first, stop, filters)
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        if channel.has_fixed_scale:
            middle = float(np.median(known)) if filters == "none" else 0
            return Trace(channel, first / channel.rate, values, middle, -self._fixed_span(channel))
        low, high = float(known.min()), float(known.max())
        if channel.parts[0].unit == "%" and 50 < low <= high <= 100:
            low, high = min(low, 85), 100
        return Trace(channel, first / channel.rate, values, (low + high) / 2, 1.2 * (high - low) or 1)
