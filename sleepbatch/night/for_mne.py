"""Hand a night's signals to MNE."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, time, timedelta
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sleepbatch.errors import UsageError
from sleepbatch.sleep.signal_kinds import OTHER
from sleepbatch.store.receipts import Conversion

if TYPE_CHECKING:
    from mne.io import RawArray


class RawSignal(NamedTuple):
    label: str
    rate: float
    kind: str
    is_in_microvolts: bool
    read: Callable[[], np.ndarray]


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


def mne_raw(
    conversion: Conversion, signals: Sequence[RawSignal], notes: Sequence[tuple[float, float, str]]
) -> RawArray:
    """Each note has an onset, a duration and a text."""
    try:
        import mne
    except ImportError:
        raise UsageError("to_mne needs the package mne, which is missing. Run: pip install mne") from None

    rate = max(signal.rate for signal in signals)
    data, kinds = np.empty((len(signals), round(sum(conversion.stretches[-1]) * rate))), []
    for row, (_, own_rate, kind, is_voltage, read) in zip(data, signals, strict=True):
        row[:] = _at_rate(read(), own_rate, rate, len(row), is_voltage=is_voltage)
        row *= 1e-6 if is_voltage else 1
        kinds.append(kind if is_voltage and kind != OTHER else "misc")
    info = mne.create_info([signal.label for signal in signals], rate, kinds)
    raw = mne.io.RawArray(data, info, verbose=False)
    if conversion.start_date and conversion.start_clock_s is not None:
        midnight = datetime.combine(conversion.start_date, time(), UTC)
        raw.set_meas_date(midnight + timedelta(seconds=conversion.start_clock_s))
    # MNE warns of every annotation that reaches outside the signal.
    end_s = raw.n_times / rate
    if inside := [
        (max(onset, 0), min(onset + duration, end_s) - max(onset, 0), text)
        for onset, duration, text in notes
        if onset < end_s and onset + duration >= 0
    ]:
        raw.set_annotations(mne.Annotations(*map(list, zip(*inside, strict=True))), emit_warning=False)
    return raw
