"""A predicted hypnogram as CSV and as EDF+."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.files import Location
from sleepbatch.sleep.stages import EPOCH_S, runs
from sleepbatch.store.receipts import Converted

# What EDF+ prescribes for an unknown date.
_NO_DATE = date(1985, 1, 1)


def hypnogram_csv(
    converted: Converted, epochs: np.ndarray, names: Sequence[str], confidence: np.ndarray
) -> bytes:
    lines = ["epoch,onset,duration,stage,confidence"]
    for epoch, name, sure in zip(epochs.tolist(), names, confidence.tolist(), strict=True):
        onset, stated = converted.offset_s + EPOCH_S * epoch, "" if np.isnan(sure) else f"{sure:.3f}"
        lines.append(f"{epoch},{onset:.10g},{EPOCH_S},{name},{stated}")
    return "\n".join([*lines, ""]).encode()


def hypnogram_edf(converted: Converted, epochs: np.ndarray, names: Sequence[str], scratch: Path) -> bytes:
    """One annotation for each run of a stage. The header gives the recording's start, to the second.

    A fraction of a second goes into the onsets, where every reader finds it.
    """
    whole, fraction = divmod(converted.start_clock_s or 0.0, 1)
    day = (
        converted.start_date
        if converted.start_date and 1985 <= converted.start_date.year <= 2084
        else _NO_DATE
    )
    path = scratch / "hypnogram.edf"
    codes = np.unique(names, return_inverse=True)[1]
    with Location.of(path).failing_as_storage("write"):
        with pyedflib.EdfWriter(str(path), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setStartdatetime(datetime.combine(day, time()) + timedelta(seconds=whole))
            for start, stop in zip(*runs((epochs - np.arange(len(epochs))) * 16 + codes), strict=True):
                onset = fraction + converted.offset_s + EPOCH_S * int(epochs[start])
                writer.writeAnnotation(
                    onset, EPOCH_S * int(stop - start), f"Sleep stage {names[start].replace('UNSCORED', '?')}"
                )
        return path.read_bytes()
