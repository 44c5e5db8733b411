"""Convert predicted hypnograms to and from an experiment's partition of the predicted_stages table.

In memory, a predicted hypnogram holds a class index for each epoch from epoch 0, or NO_CLASS.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.store.schemas import PREDICTED_STAGES


def predicted_stages_table(
    hypnograms: Mapping[str, np.ndarray], subjects: Mapping[str, str], classes: Sequence[str]
) -> pa.Table:
    """`hypnograms` and `subjects` are by recording."""
    recordings = sorted(hypnograms)
    lengths = [len(hypnograms[name]) for name in recordings]
    night_of_row = np.repeat(np.arange(len(recordings)), lengths)
    predicted = np.concatenate([hypnograms[name] for name in recordings])
    columns = [
        pa.array([subjects[name] for name in recordings]).take(night_of_row),
        pa.array(recordings).take(night_of_row),
        np.concatenate([np.arange(length, dtype="i4") for length in lengths]),
        pa.array(classes).take(pa.array(predicted, mask=predicted == NO_CLASS)),
    ]
    return pa.table(columns, schema=PREDICTED_STAGES.schema())


def hypnograms_by_recording(table: pa.Table, classes: Sequence[str]) -> dict[str, np.ndarray]:
    predicted = pc.index_in(table["predicted"], pa.array(classes)).fill_null(NO_CLASS).to_numpy()
    starts = np.flatnonzero(table["epoch"].to_numpy() == 0)
    recordings = table["recording"].take(starts).to_pylist()
    return dict(zip(recordings, np.split(predicted.astype("i1"), starts)[1:], strict=True))
