"""The flat, clipped and noisy time of a recording's channels, straight from its files."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from sleepbatch.kernels import quality
from sleepbatch.sleep.signal_kinds import KINDS
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.channels import microvolts_per
from sleepbatch.sources.signals import EpochRows, Signals


def _whole_epochs(rows: EpochRows, whole: np.ndarray) -> np.ndarray:
    """Epochs × samples. At an uneven rate, longer epochs lose their last sample."""
    is_whole = np.isin(rows.epochs, whole)
    if not is_whole.any():
        return np.zeros((0, 0), "f4")
    length = np.diff(rows.bounds)[is_whole].min()
    return np.lib.stride_tricks.sliding_window_view(rows.samples, length)[rows.bounds[:-1][is_whole]].astype(
        "f4"
    )


def bad_signal_seconds(
    signals: Signals, offset_s: float, kinds: Mapping[str, str]
) -> dict[str, dict[str, float]]:
    """Check the channels in `kinds`, which says whether each is an eeg, an eog or an emg."""
    whole = np.concatenate([np.arange(*span) for span in signals.whole_epochs(offset_s) or [(0, 0)]])
    basics: dict[str, list[quality.Quality]] = defaultdict(list)
    shapes: dict[str, list[quality.EpochShapes]] = defaultdict(list)
    for rows in signals.epoch_rows(offset_s):
        signal, label = rows.signal, rows.signal.label
        if label not in kinds or not (samples := _whole_epochs(rows, whole)).size:
            continue
        # The parts of a night may differ in their calibration.
        scale = abs(signal.gain) * (microvolts_per(signal.unit) or 1)
        measured = quality.measure(samples, *signal.digital_range)
        basics[label].append(measured._replace(spread=measured.spread * scale))
        if KINDS[kinds[label]].has_spectrum and signal.rate >= quality.SLOWEST_RATE:
            shapes[label].append(quality.epoch_shapes(samples * np.float32(scale), float(signal.rate)))
    seconds = {}
    for label, blocks in basics.items():
        flags = quality.bad_signal(*quality.whole_night(blocks, shapes[label]), is_eeg=kinds[label] == "eeg")
        seconds[label] = {name: float(EPOCH_S * marks.sum()) for name, marks in flags._asdict().items()}
    return seconds
