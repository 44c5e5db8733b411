"""Write a predicted hypnogram as CSV and as EDF+."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.files import Location
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, Grouping, runs
from sleepbatch.sources.clocks import NO_DATE
from sleepbatch.store.receipts import Conversion


def _legend(classes: Grouping) -> dict[str, str]:
    """Spell out the stages of each class with an unusual name, so that the hypnogram can be read back."""
    return {
        name: "+".join(stages)
        for name, stages in classes.items()
        if not any(list(usual.get(name, ())) == list(stages) for usual in GROUPINGS.values())
    }


def hypnogram_csv(
    conversion: Conversion,
    epochs: np.ndarray,
    names: Sequence[str],
    confidence: np.ndarray,
    classes: Grouping,
) -> bytes:
    legend = _legend(classes)
    rows = [["epoch", "onset", "duration", "stage", "confidence"]]
    if legend:
        rows[0].append("stands_for")
    for epoch, name, probability in zip(epochs.tolist(), names, confidence.tolist(), strict=True):
        onset = conversion.offset_s + EPOCH_S * epoch
        stated = "" if np.isnan(probability) else f"{probability:.3f}"
        rows.append([str(epoch), f"{onset:.10g}", str(EPOCH_S), name, stated])
        if legend:
            rows[-1].append(legend.get(name, name))
    lines = [",".join(row) for row in rows]
    return "\n".join([*lines, ""]).encode()


def hypnogram_edf(
    conversion: Conversion, epochs: np.ndarray, names: Sequence[str], classes: Grouping, scratch: Path
) -> bytes:
    """One annotation for each run of a stage. The header gives the recording's start, to the second.

    A fraction of a second goes into the onsets, where every reader finds it.
    """
    whole_seconds, fraction = divmod(conversion.start_clock_s or 0.0, 1)
    day = (
        conversion.start_date
        if conversion.start_date and 1985 <= conversion.start_date.year <= 2084
        else NO_DATE
    )
    path = scratch / "hypnogram.edf"
    # A run ends where the stage changes, or where epochs are missing.
    run_codes = (epochs - np.arange(len(epochs))) * 16 + np.unique(names, return_inverse=True)[1]
    with Location.of(path).failing_as_storage("write"):
        with pyedflib.EdfWriter(str(path), 0, pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setStartdatetime(datetime.combine(day, time()) + timedelta(seconds=whole_seconds))
            for name, stages in _legend(classes).items():
                writer.writeAnnotation(0, -1, f"Class {name} = {stages}")
            for start, stop in zip(*runs(run_codes), strict=True):
                onset = fraction + conversion.offset_s + EPOCH_S * int(epochs[start])
                writer.writeAnnotation(
                    onset, EPOCH_S * int(stop - start), f"Sleep stage {names[start].replace('UNSCORED', '?')}"
                )
        return path.read_bytes()
