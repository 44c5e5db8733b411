"""A span of a night's signals as scorers expect to see it: derived, filtered, ordered and scaled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.night.channels import FEW_CHANNELS, aasm_montage, channel_name, montage_of
from sleepbatch.night.data import MICROVOLTS, ChannelData, NightData
from sleepbatch.night.whole_channels import samples_between
from sleepbatch.sleep.signal_kinds import KINDS
from sleepbatch.sleep.stages import EPOCH_S, runs

Band = tuple[float | None, float | None]
"""The lowest and the highest frequency that pass. None is no limit."""

SLOW_WAVE_UV = 75
SIGMA_SUFFIX = ", sigma"
_SIGMA_HZ, _SIGMA_ROW_SHARE, _SIGMA_ORDER = (11, 16), 0.5, 3
_VALID_SPO2 = (50, 100.5)
_SLOWEST_FILTERED, _SETTLING_S = 50, 10


@dataclass(frozen=True)
class ShownChannel:
    parts: Sequence[ChannelData]
    """One channel, or two that are subtracted."""
    kind: str
    is_usual: bool
    """Whether it is shown until the user chooses."""
    is_sigma: bool = False
    own_band: Band | None = None
    """The user's filter, which replaces the usual one."""

    @property
    def name(self) -> str:
        return channel_name([part.label for part in self.parts]) + (SIGMA_SUFFIX if self.is_sigma else "")

    @property
    def rate(self) -> float:
        return self.parts[0].rate

    @property
    def is_fast(self) -> bool:
        return self.rate >= _SLOWEST_FILTERED

    @property
    def band(self) -> Band | None:
        """A limit that the rate cannot hold is left out."""
        usual = _SIGMA_HZ if self.is_sigma else KINDS[self.kind].band_hz if self.is_fast else None
        low, high = (hz if hz and hz < 0.45 * self.rate else None for hz in self.own_band or usual or (0, 0))
        return (low, high) if low or high else None

    @property
    def has_fixed_scale(self) -> bool:
        """Whether it swings around zero, in a row of a fixed height."""
        return KINDS[self.kind].row_uv is not None and self.is_fast

    @property
    def is_level(self) -> bool:
        """Whether its height itself is read, as that of the SpO2 or of a chin's envelope."""
        return self.kind == "spo2" or (self.kind == "emg" and not self.is_fast)


class Trace(NamedTuple):
    channel: ShownChannel
    start_s: float
    """The time of the first value."""
    values: np.ndarray
    """NaN in gaps."""
    middle: float
    span: float
    """The range of values that the height of a row stands for. It is negative if negative is drawn upward."""
    ticks: Sequence[float] = ()
    """Only a level has them. They are the same for the whole night."""

    @property
    def unit(self) -> str:
        unit = self.channel.parts[0].unit
        return "µV" if unit == MICROVOLTS else unit

    @property
    def has_slow_wave_lines(self) -> bool:
        channel = self.channel
        return (
            channel.kind == "eeg" and channel.has_fixed_scale and not channel.is_sigma and self.unit == "µV"
        )


def _filtered(values: np.ndarray, channel: ShownChannel, filters: str) -> np.ndarray:
    """Each stretch between gaps is filtered by itself, forward and backward, so that nothing is delayed."""
    from scipy import signal

    (low, high), rate, sections = channel.band or (None, None), channel.rate, []
    if channel.is_sigma and low and high and low < high:
        # Two separate filters would take a third off a spindle, because the band is so narrow.
        sections.append(signal.butter(_SIGMA_ORDER, [low, high], "bandpass", fs=rate, output="sos"))
    else:
        if low:
            sections.append(signal.butter(1 if low < 1 else 2, low, "highpass", fs=rate, output="sos"))
        if high:
            sections.append(signal.butter(2, high, fs=rate, output="sos"))
    if filters.isdigit() and int(filters) < rate / 2 and (KINDS[channel.kind].band_hz or sections):
        sections.append(np.concatenate(signal.iirnotch(int(filters), 15, rate))[None])
    if not sections:
        return values
    for start, stop in zip(*runs(np.isnan(values)), strict=True):
        if not np.isnan(values[start]):
            padding = min(stop - start - 1, round(2 * rate))
            values[start:stop] = signal.sosfiltfilt(
                np.vstack(sections), values[start:stop], -1, "even", padding
            )
    return values


def _valid_spo2(values: np.ndarray) -> np.ndarray:
    """In percent, also if the file has fractions, and with NaN where the oximeter has dropped out."""
    percent = np.where(values <= _VALID_SPO2[1] / 100, 100 * values, values)
    return np.where((percent > _VALID_SPO2[0]) & (percent <= _VALID_SPO2[1]), percent, np.nan)


class NightDisplay:
    """It leaves the night's file open, so that the next span is read at once."""

    def __init__(self, night: NightData) -> None:
        self.night = night
        self._spans_without_unit: dict[str, float] = {}
        self._levels: dict[str, np.ndarray] = {}
        self._ticks: dict[str, Sequence[float]] = {}

    @cached_property
    def channels(self) -> dict[str, ShownChannel]:
        """The AASM's montage and the channels that were analysed, and then the file's others.

        The usual ones are all in the store, so that a night opens without its source.
        """
        night, offered = self.night, self.night.channels
        stored = {own.label: offered[own.label] for own in night.conversion.kept_channels}
        kinds = aasm_montage(montage_of(night.conversion.kept_channels))
        for result in night.receipt.analyses.values():
            for role, labels in list(result.channels.items())[:FEW_CHANNELS]:
                kind = result.kinds.get(role, "other")
                if stored.keys() >= {*labels}:
                    kinds.setdefault(labels, stored[labels[0]].signal if kind == "other" else kind)
        shown = [
            ShownChannel([stored[label] for label in labels], kind, True) for labels, kind in kinds.items()
        ]
        in_use = {label for labels in kinds for label in labels}
        shown += [
            ShownChannel([channel], channel.signal, label not in in_use and len(offered) <= FEW_CHANNELS)
            for label, channel in stored.items()
            if (label,) not in kinds
        ]
        if not any(channel.is_usual for channel in shown):
            shown[:FEW_CHANNELS] = [ShownChannel(own.parts, own.kind, True) for own in shown[:FEW_CHANNELS]]
        shown += [
            ShownChannel([own], own.signal, False) for own in offered.values() if own.label not in stored
        ]
        return {channel.name: channel for channel in sorted(shown, key=lambda own: KINDS[own.kind].row)}

    def chosen(self, names: Sequence[str] | None) -> list[ShownChannel]:
        if not self.channels:
            raise UsageError(f"{self.night.recording} has no signal to show.")
        return [self._named(name) for name in names or []] or [
            own for own in self.channels.values() if own.is_usual
        ]

    def _named(self, name: str) -> ShownChannel:
        """A name may also be "A minus B", and that of an EEG may end in ", sigma"."""
        if name in self.channels:
            return self.channels[name]
        if name.endswith(SIGMA_SUFFIX):
            return replace(self._named(name.removesuffix(SIGMA_SUFFIX)), is_sigma=True)
        stored = self.night.channels
        for label, first in stored.items():
            if name.startswith(start := channel_name([label, ""])) and (
                second := stored.get(name[len(start) :])
            ):
                if (first.rate, first.unit) != (second.rate, second.unit):
                    raise UsageError(f'"{name}" needs two channels with the same rate and unit.')
                return ShownChannel([first, second], first.signal, False)
        raise UsageError(f'{self.night.recording} has no channel "{name}". {suggestion(name, self.channels)}')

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
        if channel.kind == "spo2":
            values = _valid_spo2(values)
        return _filtered(values, channel, filters)[margin:-margin]

    def _fixed_span(self, channel: ShownChannel) -> float:
        """A channel without a unit gets one scale for the whole night, from a few epochs in its middle."""
        if channel.parts[0].unit == MICROVOLTS and (row_uv := KINDS[channel.kind].row_uv):
            return row_uv * (_SIGMA_ROW_SHARE if channel.is_sigma else 1)
        if channel.name not in self._spans_without_unit:
            epochs, length = self.night.conversion.whole_epochs, round(EPOCH_S * channel.rate)
            spreads = [
                np.nanstd(self._values(replace(channel, own_band=None), first, first + length, "usual"))
                for epoch in epochs[len(epochs) // 3 :: 3][:20].tolist()
                for first in [round((self.night.conversion.offset_s + EPOCH_S * epoch) * channel.rate)]
            ]
            self._spans_without_unit[channel.name] = 8 * float(np.median(spreads or [0])) or 1
        return self._spans_without_unit[channel.name]

    def level_by_epoch(self, channel: ShownChannel) -> np.ndarray:
        """The lowest and the highest level in each epoch. Medians of 5 s keep spikes out of them."""
        if channel.name not in self._levels:
            conversion = self.night.conversion
            seconds = conversion.offset_s + 0.5 + np.arange(conversion.epoch_count * EPOCH_S)
            at = (seconds * channel.rate).astype(int)
            values = self._values(replace(channel, own_band=None), at[0], at[-1] + 1, "none")[at - at[0]]
            levels = np.median(values.reshape(-1, EPOCH_S // 5, 5), axis=2)
            self._levels[channel.name] = np.array([own.reduce(levels, axis=1) for own in (np.fmin, np.fmax)])
        return self._levels[channel.name]

    def ticks(self, channel: ShownChannel) -> Sequence[float]:
        """The scale of a level, from the bottom up. A few wild epochs do not stretch it."""
        if channel.name not in self._ticks:
            levels = self.level_by_epoch(channel)
            known = levels[:, ~np.isnan(levels[0])]
            if channel.kind == "spo2":
                lowest = np.percentile(known[0], 0.5) if known.size else 100
                self._ticks[channel.name] = range(min(10 * int(lowest // 10), 80), 101, 10)
            else:
                low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
                self._ticks[channel.name] = [min(float(f"{low:.2g}"), 0), max(float(f"{high:.2g}"), 0) or 1]
        return self._ticks[channel.name]

    def trace(self, channel: ShownChannel, start_s: float, end_s: float, filters: str = "usual") -> Trace:
        first, stop = math.floor(start_s * channel.rate + 1e-6), math.ceil(end_s * channel.rate - 1e-6) + 1
        if filters == "none" and not channel.is_sigma:
            channel = replace(channel, own_band=(None, None))
        values = self._values(channel, first, stop, filters)
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        if channel.has_fixed_scale:
            middle = 0 if channel.band and channel.band[0] else float(np.median(known))
            return Trace(channel, first / channel.rate, values, middle, -self._fixed_span(channel))
        ticks = self.ticks(channel) if channel.is_level else ()
        low, high = (ticks[0], ticks[-1]) if ticks else (float(known.min()), float(known.max()))
        return Trace(channel, first / channel.rate, values, (low + high) / 2, 1.2 * (high - low) or 1, ticks)
