"""Stage nights with a saved model, and sum up the result."""

import uuid
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.cluster.runner import Runner, checked
from sleepbatch.errors import abbreviate, counted
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.export import hypnogram_csv, hypnogram_edf
from sleepbatch.experiments.saved_model import experiment_of, unusual_lengths
from sleepbatch.experiments.scoring import probability_columns, write_hypnograms
from sleepbatch.experiments.selection import night_labels
from sleepbatch.experiments.testing import predicted_hypnogram
from sleepbatch.job.experiments import trimming_in_words
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, stages_at, to_classes
from sleepbatch.store.model import ModelCard
from sleepbatch.store.paths import file_name
from sleepbatch.store.receipts import Conversion, Outcome, Receipt
from sleepbatch.store.schemas import PREDICTIONS
from sleepbatch.store.staleness import Keys

if TYPE_CHECKING:
    from distributed import Future

    from sleepbatch.learning.stager import NightClassifier

PREDICT = "predict"
"""The name of the one experiment in a store that `predict` writes."""
HYPNOGRAMS = "hypnograms"
_MOST_ODD_FEATURES = 0.05
# The model travels with each task, so a task stages several nights if there are many.
_FEWEST_TASKS, _MOST_NIGHTS_PER_TASK = 64, 16


class StagedNight(NamedTuple):
    files: dict[str, int]
    hypnogram: np.ndarray
    confusion: np.ndarray
    confidence: np.ndarray
    is_unlike_training: bool


@dataclass(frozen=True)
class NightToStage:
    dataset: Dataset
    """A dataset of only this night, with the model's columns."""
    conversion: Conversion
    settings: Experiment
    usual_range: np.ndarray
    usually_present: np.ndarray

    def _is_unlike_training(self, x: np.ndarray) -> bool:
        """Whether many features are missing, or are outside their usual range for most of the night."""
        epochs_out_of_range = ((x < self.usual_range[:, 0]) | (x > self.usual_range[:, 1])).sum(axis=0)
        epochs_with_value = np.isfinite(x).sum(axis=0)
        is_out_of_range = epochs_out_of_range > 0.5 * epochs_with_value
        is_missing = self.usually_present & (epochs_with_value == 0)
        return bool((is_out_of_range | is_missing).mean() > _MOST_ODD_FEATURES)

    def _write_files(
        self, epochs: np.ndarray, predicted: np.ndarray, probabilities: np.ndarray
    ) -> dict[str, int]:
        night, store, grouping = self.dataset.nights[0], self.dataset.store, self.settings.grouping
        classes = list(grouping)
        names = np.array([*classes, "UNSCORED"])  # NO_CLASS is -1, and so picks the last name.
        columns = {
            "subject": pa.repeat(night.subject, len(epochs)),
            "recording": pa.repeat(night.recording, len(epochs)),
            "epoch": epochs,
            "stage": names[to_classes(stages_at(night.hypnogram, epochs), grouping)],
            "predicted": names[predicted],
            "fold": pa.nulls(len(epochs), pa.int32()),
        }
        schema = PREDICTIONS.schema((f"p_{name}", pa.float32()) for name in classes)
        table = pa.table(columns | probability_columns(classes, classes, probabilities), schema=schema)
        stem, stages = file_name(night.recording), names[predicted].tolist()
        files = store.write_table(PREDICTIONS.path(PREDICT, file=f"part-{stem}.parquet"), table)
        csv = hypnogram_csv(self.conversion, epochs, stages, probabilities.max(axis=1), grouping)
        files |= store.write(f"{HYPNOGRAMS}/{stem}.csv", csv)
        with store.scratch() as scratch:
            edf = hypnogram_edf(self.conversion, epochs, stages, grouping, scratch)
        return files | store.write(f"{HYPNOGRAMS}/{stem}.edf", edf)

    def write(self, probabilities: np.ndarray) -> StagedNight:
        """Store the night's predictions, and compare them with its scoring if it has one."""
        rows = self.dataset.load(0)
        predicted = np.where(np.isnan(probabilities[:, 0]), NO_CLASS, probabilities.argmax(axis=1))
        labels = night_labels(self.dataset, 0, rows, self.settings).classes
        scored = labels != NO_CLASS
        return StagedNight(
            files=self._write_files(rows.epochs, predicted, probabilities),
            hypnogram=predicted_hypnogram(rows.epochs, probabilities),
            confusion=metrics.confusion(labels[scored], predicted[scored], len(self.settings.grouping)),
            confidence=metrics.confidence_counts(labels[scored], probabilities[scored]),
            is_unlike_training=self._is_unlike_training(rows.x),
        )


def _load_chunk(nights: Sequence[NightToStage]) -> np.ndarray:
    """The rows of some nights, in the form that `NightClassifier.predict_proba` takes."""
    loaded = (night.dataset.load(0) for night in nights)
    parts = [[np.full(len(rows.x), number), rows.epochs, rows.x] for number, rows in enumerate(loaded)]
    return np.vstack([np.column_stack(columns) for columns in parts], dtype="f4")


def _write_chunk(nights: Sequence[NightToStage], probabilities: np.ndarray) -> list[StagedNight]:
    ends = np.cumsum([len(night.conversion.whole_epochs) for night in nights])
    return [night.write(own) for night, own in zip(nights, np.split(probabilities, ends[:-1]), strict=True)]


def submit_prediction(
    runner: Runner,
    dataset: Dataset,
    receipts: Mapping[str, Receipt],
    model: "NightClassifier",
    card: ModelCard,
) -> list["Future"]:
    """Each task gives a list of `StagedNight`s. Together, they are in the order of the dataset."""
    import dask
    import dask.array as da
    from dask_ml.wrappers import ParallelPostFit

    settings, usual_range = experiment_of(card), np.array(card.usual_range)
    usually_present = np.array(card.usually_present or [False] * len(card.columns))
    nights = [
        NightToStage(
            replace(dataset, nights=[night], columns=card.columns),
            receipts[night.recording].conversion,
            settings,
            usual_range,
            usually_present,
        )
        for night in dataset.nights
    ]
    size = min(len(nights) // _FEWEST_TASKS + 1, _MOST_NIGHTS_PER_TASK)
    batches = [nights[start : start + size] for start in range(0, len(nights), size)]
    chunks = [
        da.from_delayed(
            dask.delayed(checked(partial(_load_chunk, batch)), name=f"load-{uuid.uuid4().hex}")(),
            (sum(len(night.conversion.whole_epochs) for night in batch), len(card.columns) + 2),
            "f4",
        )
        for batch in batches
    ]
    wrapped = ParallelPostFit(model, predict_proba_meta=np.zeros((0, len(card.classes)), "f4"))
    probabilities = wrapped.predict_proba(da.concatenate(chunks)).to_delayed().ravel()
    writes = [
        dask.delayed(checked(partial(_write_chunk, batch)))(chunk, dask_key_name=f"write-{uuid.uuid4().hex}")
        for batch, chunk in zip(batches, probabilities, strict=True)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # It holds the model, once.
        return runner.client.compute(writes)


def _warnings(card: ModelCard, seen_subjects: Sequence[str], unlike_training: Sequence[str]) -> list[str]:
    notes = []
    if seen_subjects:
        notes.append(
            f"The model was trained on {counted(len(seen_subjects), 'subject')} of these, judging by name "
            f"or by signal: {abbreviate(seen_subjects)}. The scores are higher than new people would get."
        )
    if unlike_training:
        notes.append(
            f"The features of {abbreviate(unlike_training)} are missing or far from those of training, so "
            "the predicted stages may be wrong. Check the channels and their units."
        )
    if card.synthetic:
        notes.append("The model was trained on synthetic signals, so its stages say nothing of real sleep.")
    return notes


def prediction_outcome(
    dataset: Dataset,
    receipts: Mapping[str, Receipt],
    model: "NightClassifier",
    card: ModelCard,
    keys: Keys,
    staged: Sequence[StagedNight],
) -> Outcome:
    """Write the predicted hypnograms as a table, and return the receipt of the whole prediction."""
    by_recording = dict(zip((night.recording for night in dataset.nights), staged, strict=True))
    scored = [receipts[name] for name, night in by_recording.items() if night.confusion.any()]
    trained_on = {*card.subjects, *card.identities}
    seen = sorted({own.subject for own in scored if trained_on & {own.subject, own.conversion.identity}})
    unlike_training = [name for name, night in by_recording.items() if night.is_unlike_training]
    hours = {name: receipts[name].conversion.whole[-1][1] * EPOCH_S / 3600 for name in by_recording}
    of_unusual_length, length_warnings = unusual_lengths(model, hours)

    settings = experiment_of(card)
    origin = f"a saved {settings.model} model of {counted(len(card.subjects), 'subject')}"
    if seen:
        origin += f", {len(seen):,} of them also among those tested"
    method = [origin, f"classes {' '.join(card.classes)}", trimming_in_words(settings), "pooled over nights"]
    outcome = Outcome(
        keys=keys,
        name=PREDICT,
        split="seen_subjects" if seen else "subjects",
        classes=list(card.classes),
        members=card.classes,
        method="; ".join(method),
        warnings=[*_warnings(card, seen, unlike_training), *length_warnings],
        unlike_training=sorted({*unlike_training, *of_unusual_length}),
        files={path: size for night in staged for path, size in night.files.items()},
        confusions={own.recording: by_recording[own.recording].confusion.tolist() for own in scored},
        confidence=np.sum([night.confidence for night in staged], axis=0).tolist() if scored else [],
    )
    write_hypnograms(dataset, outcome, {name: night.hypnogram for name, night in by_recording.items()})
    return outcome
