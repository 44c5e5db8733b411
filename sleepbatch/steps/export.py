"""A predicted hypnogram as CSV and as EDF+."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.files import Location
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, Grouping, runs
from sleepbatch.sources.clocks import NO_DATE
from sleepbatch.store.receipts import Converted


def _legend(classes: Grouping) -> dict[str, str]:
    """The stages of each class whose name does not say them, so that the hypnogram can be read back."""
    return {
        name: "+".join(stages)
        for name, stages in classes.items()
        if not any(list(usual.get(name, ())) == list(stages) for usual in GROUPINGS.values())
    }


def hypnogram_csv(
    converted: Converted, epochs: np.ndarray, names: Sequence[str], confidence: np.ndarray, classes: Grouping
) -> bytes:
    legend = _legend(classes)
    lines = ["epoch,onset,duration,stage,confidence" + (",stands_for" if legend else "")]
    for epoch, name, sure in zip(epochs.tolist(), names, confidence.tolist(), strict=True):
        onset, stated = converted.offset_s + EPOCH_S * epoch, "" if np.isnan(sure) else f"{sure:.3f}"
        lines.append(
            f"{epoch},{onset:.10g},{EPOCH_S},{name},{stated}"
            + (f",{legend.get(name, name)}" if legend else "")
        )
    return "\n".join([*lines, ""]).encode()


def hypnogram_edf(
    converted: Converted, epochs: np.ndarray, names: Sequence[str], classes: Grouping, scratch: Path
) -> bytes:
    """One annotation for each run of a stage. The header gives the recording's start, to the second.

    A fraction of a second goes into the onsets, where every reader finds it.
    """
    whole, fraction = divmod(converted.start_clock_s or 0.0, 1)
    day = (
        converted.start_date
        if converted.start_date and 1985 <= converted.start_date.year <= 2084
        else NO_DATE
    )
    path = scratch / "hypnogram.edf"
    codes = np.unique(names, return_inverse=True)[1]
    with Location.of(path).failing_as_storage("write"):
        with pyedflib.EdfWriter(str(path), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setStartdatetime(datetime.combine(day, time()) + timedelta(seconds=whole))
            for name, stages in _legend(classes).items():
                writer.writeAnnotation(0, -1, f"Class {name} = {stages}")
            for start, stop in zip(*runs((epochs - np.arange(len(epochs))) * 16 + codes), strict=True):
                onset = fraction + converted.offset_s + EPOCH_S * int(epochs[start])
                writer.writeAnnotation(
                    onset, EPOCH_S * int(stop - start), f"Sleep stage {names[start].replace('UNSCORED', '?')}"
                )
        return path.read_bytes()
