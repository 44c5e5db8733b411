"""Convert predictions to and from their tables: one night's probabilities, and a cohort's hypnograms.

In memory, a predicted hypnogram holds a class index for each epoch from epoch 0, or NO_CLASS.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.store.night_tables import read_bad_signal
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.schemas import PREDICTED_STAGES, PREDICTIONS
from sleepbatch.store.store import Store, parquet_of_parts
from sleepbatch.text import file_name

PREDICT = "predict"
"""The name of the one experiment in a store that `predict` writes."""
_MARKS = (*BadSignal._fields, "unusual")
_NIGHTS_PER_ROW_GROUP = 250


def _predicted_stages(
    recordings: Sequence[str],
    hypnograms: Mapping[str, np.ndarray],
    subjects: Mapping[str, str],
    classes: Sequence[str],
) -> pa.Table:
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


def predicted_stages_file(
    hypnograms: Mapping[str, np.ndarray], subjects: Mapping[str, str], classes: Sequence[str]
) -> bytes:
    """`hypnograms` and `subjects` are by recording."""
    names = sorted(hypnograms)
    parts = (
        _predicted_stages(names[start : start + _NIGHTS_PER_ROW_GROUP], hypnograms, subjects, classes)
        for start in range(0, len(names), _NIGHTS_PER_ROW_GROUP)
    )
    return parquet_of_parts(parts, PREDICTED_STAGES.schema())


def hypnograms_by_recording(table: pa.Table, classes: Sequence[str]) -> dict[str, np.ndarray]:
    predicted = pc.index_in(table["predicted"], pa.array(classes)).fill_null(NO_CLASS).to_numpy()
    starts = np.flatnonzero(table["epoch"].to_numpy() == 0)
    recordings = table["recording"].take(starts).to_pylist()
    return dict(zip(recordings, np.split(predicted.astype("i1"), starts)[1:], strict=True))


class NightPrediction(NamedTuple):
    """Each field has a row for each whole epoch."""

    epochs: np.ndarray
    probabilities: np.ndarray
    """A row of NaN marks an epoch that was not staged."""
    bad_signal: BadSignal
    """The flags of the EEG that the epoch was staged from."""
    unusual: np.ndarray
    """Whether the epoch lies in a long stretch whose features are unlike those of training."""

    @property
    def classes(self) -> np.ndarray:
        return np.where(np.isnan(self.probabilities[:, 0]), NO_CLASS, self.probabilities.argmax(axis=1))

    @property
    def confidence(self) -> np.ndarray:
        return self.probabilities.max(axis=1)

    def labels(self, class_names: Sequence[str]) -> np.ndarray:
        return np.array([*class_names, "UNSCORED"])[self.classes]  # NO_CLASS is -1, and picks the last name.

    def quality_in_words(self) -> np.ndarray:
        return np.where(self.unusual & ~self.bad_signal.any, "unusual", self.bad_signal.in_words())


def prediction_path(recording: str) -> str:
    return PREDICTIONS.path(PREDICT, file=f"part-{file_name(recording, 'part-.parquet')}.parquet")


def prediction_table(
    subject: str, recording: str, night: NightPrediction, scored: np.ndarray, classes: Sequence[str]
) -> pa.Table:
    """`scored` holds the scorer's class of each row, or NO_CLASS."""
    count = len(night.epochs)
    columns = [
        pa.repeat(subject, count),
        pa.repeat(recording, count),
        night.epochs,
        np.array([*classes, "UNSCORED"])[scored],
        night.labels(classes),
        pa.nulls(count, pa.int32()),
        *(pa.array(np.ascontiguousarray(column), from_pandas=True) for column in night.probabilities.T),
        *night.bad_signal,
        night.unusual,
    ]
    further = [(f"p_{name}", pa.float32()) for name in classes] + [(name, pa.bool_()) for name in _MARKS]
    return pa.table(columns, schema=PREDICTIONS.schema(further))


def read_prediction(store: Store, receipt: Receipt, classes: Sequence[str]) -> NightPrediction:
    table = store.read_table(prediction_path(receipt.recording))
    if "unusual" not in table.column_names:
        # In store format 1, only the quality table has marks.
        checked = [
            marks for marks in read_bad_signal(store, receipt).values() if len(marks.flat) == len(table)
        ]
        flags = [*(checked[0] if checked else BadSignal.none(len(table))), np.zeros(len(table), bool)]
        for name, column in zip(_MARKS, flags, strict=True):
            table = table.append_column(name, pa.array(column))
    return prediction_in(table, classes)


def prediction_in(table: pa.Table, classes: Sequence[str]) -> NightPrediction:
    *flags, unusual = (table[name].to_numpy() for name in _MARKS)
    probabilities = np.column_stack([table[f"p_{name}"].to_numpy() for name in classes])
    return NightPrediction(table["epoch"].to_numpy(), probabilities, BadSignal(*flags), unusual)
