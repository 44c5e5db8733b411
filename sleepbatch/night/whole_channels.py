"""Read a channel by the recording's own time, and not by epochs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.channels import microvolts_per


def _sample_at(seconds: float, rate: float) -> int:
    # The margin rounds every half in the same direction, whatever its floating-point error.
    return int(seconds * rate + 0.5001)


def _pieces(
    night: Night, label: str, rate: float, epochs: range | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """Unbroken runs of values, each with the number of its first sample since the recording's start."""
    stretches = np.array(night.conversion.stretches)
    starts, ends = stretches[:, 0], stretches.sum(axis=1)
    for start_s, unit, values in night.samples.physical_rows(label, epochs):
        values *= microvolts_per(night.units.get(label, unit)) or 1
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


def samples_between(night: Night, label: str, rate: float, first: int, stop: int) -> np.ndarray:
    """These samples as the file has them, with NaN in gaps and beyond its ends. The file stays open."""
    low, high = (int((edge / rate - night.conversion.offset_s) // EPOCH_S) for edge in (first - 1, stop))
    result = np.full(stop - first, np.nan)
    for at, values in _pieces(night, label, rate, range(low, high + 1)):
        _place(result, at - first, values)
    return result


def whole_channel(night: Night, label: str, rate: float) -> np.ndarray:
    """The channel from the start of the recording to its end, with NaN in gaps."""
    result, filled = np.full(_sample_at(sum(night.conversion.stretches[-1]), rate) + 1, np.nan), 0
    with closing(night.samples):
        for at, values in _pieces(night, label, rate):
            filled = _place(result, at, values)
    return result[:filled]
