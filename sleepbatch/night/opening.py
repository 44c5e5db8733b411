"""Fill in the public view of a night, read its channels whole, and hand them to MNE."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime, time, timedelta
from fractions import Fraction
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.settings import Channel
from sleepbatch.night.channels import ChosenChannel
from sleepbatch.night.data import ChannelData, NightData
from sleepbatch.night.hypnograms import Hypnogram
from sleepbatch.night.mask import LeftOut, epoch_mask
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.signal_kinds import role_kind
from sleepbatch.sleep.stages import EPOCH_S, runs, unbroken
from sleepbatch.sources.channels import Pick, kinds_of, microvolts_per
from sleepbatch.store.receipts import StoredChannel
from sleepbatch.store.schemas import EVENTS

if TYPE_CHECKING:
    from mne.io import RawArray

MICROVOLTS = "uV"


def _sample_at(seconds: float, rate: float) -> int:
    # The margin rounds every half in the same direction, whatever its floating-point error.
    return int(seconds * rate + 0.5001)


def _pieces(
    night: Night, channel: ChannelData, epochs: range | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Unbroken runs of values, each with the number of its first sample since the recording's start."""
    stretches, rate = np.array(night.conversion.stretches), channel.rate
    starts, ends = stretches[:, 0], stretches.sum(axis=1)
    for start_s, unit, values in night.samples.physical_rows(channel.label, epochs):
        values *= microvolts_per(night.units.get(channel.label, unit)) or 1
        stretch = int(np.searchsorted(starts, start_s + 0.5 / rate)) - 1
        # The pieces of an epoch with a gap inside it share one row.
        while len(values):
            room = len(values) if stretch == len(starts) - 1 else round((ends[stretch] - start_s) * rate)
            yield _sample_at(start_s, rate), values[:room]
            values, stretch = values[room:], min(stretch + 1, len(starts) - 1)
            start_s = starts[stretch]


def _place(result: np.ndarray, at: int, values: np.ndarray) -> int:
    """Copy the part that fits, and return where it ends."""
    start, stop = np.clip([at, at + len(values)], 0, len(result))
    result[start:stop] = values[start - at : stop - at] if stop > start else np.nan
    return stop


def samples_between(night: Night, channel: ChannelData, first: int, stop: int) -> np.ndarray:
    """These samples as the file has them, with NaN in gaps and beyond its ends. The file stays open."""
    low, high = (
        int((edge / channel.rate - night.conversion.offset_s) // EPOCH_S) for edge in (first - 1, stop)
    )
    result = np.full(stop - first, np.nan)
    for at, values in _pieces(night, channel, range(low, high + 1)):
        _place(result, at - first, values)
    return result


def channel_samples(night: Night, channel: ChannelData) -> np.ndarray:
    """The channel from the start of the recording to its end, with NaN in gaps."""
    is_reversed = channel.kind == "eeg" and Need.MASK in night.needs and night.is_reversed([channel.label])
    result, filled = np.full(_sample_at(sum(night.conversion.stretches[-1]), channel.rate) + 1, np.nan), 0
    with closing(night.samples):
        for at, values in _pieces(night, channel):
            filled = _place(result, at, values)
    return -result[:filled] if is_reversed else result[:filled]


def _onset(night: Night, epoch: int) -> float:
    return night.conversion.offset_s + EPOCH_S * int(epoch)


def clean_epochs(night: Night, channel: ChannelData) -> np.ndarray:
    """A stager's night has no scoring, so only its bad signal is left out."""
    epochs = night.conversion.whole_epochs
    wanted = Channel.model_validate({"kind": channel.kind, "unit": night.units.get(channel.label)})
    signal = night.signal(channel.kind, ChosenChannel(wanted, Pick((channel.label,), channel.rate, 0)))
    with closing(night.samples):
        if Need.MASK in night.needs:
            return np.flatnonzero(epoch_mask(night, signal) == LeftOut.CLEAN)
        return epochs[~signal.check().bad_signal.any] if channel.kind != "other" and len(epochs) else epochs


def clean_spans(night: Night, channel: ChannelData) -> list[tuple[float, float]]:
    epochs = clean_epochs(night, channel)
    parts = unbroken(epochs) if len(epochs) else []
    return [(_onset(night, epochs[part][0]), _onset(night, epochs[part][-1] + 1)) for part in parts]


def _channel(night: Night, channel: StoredChannel, signal: str) -> ChannelData:
    unit = night.units.get(channel.label, channel.unit) if channel.calibrated else ""
    unit = MICROVOLTS if microvolts_per(unit) else unit
    return ChannelData(channel.label, channel.rate, unit, role_kind(signal), signal, night)


def channels_of(night: Night) -> dict[str, ChannelData]:
    kinds = kinds_of([channel.label for channel in night.conversion.channels])
    return {own.label: _channel(night, own, kinds[own.label]) for own in night.conversion.kept_channels}


def _epoch_table(night: Night, epochs: np.ndarray) -> pd.DataFrame:
    epochs = epochs.astype(int)
    return pd.DataFrame({"epoch": epochs, "onset_s": night.conversion.offset_s + EPOCH_S * epochs})


def _hypnogram_table(night: Night, hypnogram: Hypnogram | None) -> pd.DataFrame:
    labels = hypnogram.labels if hypnogram else np.zeros(0, str)
    return _epoch_table(night, np.arange(len(labels))).assign(stage=labels.astype(str))


def night_data(night: Night, *, with_scoring: bool = True) -> NightData:
    """A stager gets the night without any stage or event, so that it cannot learn the answer from them."""
    conversion, columns = night.conversion, ["onset_s", "duration_s", "type"]
    if with_scoring:
        named, in_use, stages = night.hypnograms.named, night.hypnograms.in_use, night.hypnograms.window
        window, events = (stages.first_epoch, stages.stop_epoch), night.events
    else:
        named, in_use, window, events = {}, None, (0, conversion.epoch_count), EVENTS.schema().empty_table()
    return NightData(
        recording=night.recording,
        subject=night.subject,
        channels=channels_of(night),
        gaps=[(start + duration, end) for (start, duration), (end, _) in pairwise(conversion.stretches)],
        hypnogram=_hypnogram_table(night, in_use),
        stages_from=in_use.origin.value if in_use else None,
        events=events.select(columns).to_pandas(),
        hypnograms={name: _hypnogram_table(night, hypnogram) for name, hypnogram in named.items()},
        window=(_onset(night, window[0]), _onset(night, window[1])),
        epochs=_epoch_table(night, conversion.whole_epochs),
        _night=night,
    )


def _at_rate(
    samples: np.ndarray, own_rate: float, rate: float, length: int, *, is_voltage: bool
) -> np.ndarray:
    """Any other signal, such as body position, keeps each value until the next, so that none is invented."""
    from scipy.signal import resample_poly

    samples = np.nan_to_num(samples)
    if own_rate != rate and is_voltage:
        ratio = Fraction(rate / own_rate).limit_denominator(10**4)
        samples, own_rate = resample_poly(samples, ratio.numerator, ratio.denominator, padtype="mean"), rate
    return samples[(np.arange(length) * own_rate / rate + 1e-6).astype(int).clip(max=len(samples) - 1)]


def _annotations(night: NightData, end_s: float) -> list[tuple[float, float, str]]:
    hypnogram = night.hypnogram
    onsets, stages = hypnogram["onset_s"].to_numpy(), hypnogram["stage"].to_numpy()
    notes = [
        (onsets[start], EPOCH_S * (stop - start), f"Sleep stage {stages[start]}")
        for start, stop in zip(*runs(stages), strict=True)
        if stages[start] != "UNSCORED"
    ]
    notes += night.events.itertuples(index=False, name=None)
    notes += [(start, end - start, "BAD_ACQ_SKIP") for start, end in night.gaps]
    # MNE warns of every annotation that reaches outside the signal.
    return [
        (max(onset, 0), min(onset + duration, end_s) - max(onset, 0), text)
        for onset, duration, text in notes
        if onset < end_s and onset + duration >= 0
    ]


def _chosen_channels(night: NightData, labels: Sequence[str] | None) -> list[ChannelData]:
    known = night.channels
    labels = [labels] if isinstance(labels, str) else labels or list(known)
    if not known:
        raise UsageError(f"{night.recording} has no signal, so it cannot become a Raw.")
    for label in labels:
        if label not in known:
            raise UsageError(f'{night.recording} has no channel "{label}". {suggestion(label, known)}')
    return [known[label] for label in labels]


def mne_raw(night: NightData, labels: Sequence[str] | None) -> RawArray:
    try:
        import mne
    except ImportError:
        raise UsageError("to_mne needs the package mne, which is missing. Run: pip install mne") from None

    conversion, channels = night._night.conversion, _chosen_channels(night, labels)
    rate = max(channel.rate for channel in channels)
    data, kinds = np.empty((len(channels), round(sum(conversion.stretches[-1]) * rate))), []
    for row, channel in zip(data, channels, strict=True):
        is_voltage, kind = channel.unit == MICROVOLTS, channel.kind
        row[:] = _at_rate(
            channel_samples(night._night, channel), channel.rate, rate, len(row), is_voltage=is_voltage
        )
        row *= 1e-6 if is_voltage else 1
        kinds.append(kind if is_voltage and kind != "other" else "misc")
    raw = mne.io.RawArray(
        data, mne.create_info([channel.label for channel in channels], rate, kinds), verbose=False
    )
    if conversion.start_date and conversion.start_clock_s is not None:
        midnight = datetime.combine(conversion.start_date, time(), UTC)
        raw.set_meas_date(midnight + timedelta(seconds=conversion.start_clock_s))
    if notes := _annotations(night, raw.n_times / rate):
        raw.set_annotations(mne.Annotations(*map(list, zip(*notes, strict=True))), emit_warning=False)
    return raw
