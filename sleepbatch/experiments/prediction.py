"""Stage nights with a saved model, and sum up the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.cluster.runner import Runner
from sleepbatch.errors import abbreviate, counted
from sleepbatch.experiments.dataset import Dataset
from sleepbatch.experiments.export import hypnogram_csv, hypnogram_edf
from sleepbatch.experiments.fitting import predicted_hypnogram
from sleepbatch.experiments.saved_model import SavedModel, experiment_of
from sleepbatch.experiments.scoring import probability_columns, write_hypnograms
from sleepbatch.experiments.selection import night_labels
from sleepbatch.job.experiments import trimming_in_words
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import NO_CLASS, stages_at, to_classes
from sleepbatch.store.model import ModelCard
from sleepbatch.store.paths import file_name
from sleepbatch.store.receipts import Conversion, Outcome, Receipt
from sleepbatch.store.schemas import PREDICTIONS
from sleepbatch.store.staleness import Keys

if TYPE_CHECKING:
    from distributed import Future

PREDICT = "predict"
"""The name of the one experiment in a store that `predict` writes."""
HYPNOGRAMS = "hypnograms"
_MOST_ODD_FEATURES = 0.05
_NIGHTS_PER_GRAPH = 500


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

    def block(self) -> np.ndarray:
        rows = self.dataset.load(0)
        return np.column_stack([rows.epochs.astype("f4"), rows.x])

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


def submit_prediction(
    runner: Runner, dataset: Dataset, receipts: Mapping[str, Receipt], model: SavedModel, card: ModelCard
) -> list["Future"]:
    """Return one task for each night of the dataset. Each gives a `StagedNight`."""
    import dask
    import dask.array as da
    from dask_ml.wrappers import ParallelPostFit

    settings, usual_range = experiment_of(card), np.array(card.usual_range)
    usually_present = np.array(card.usually_present or [False] * len(card.columns))
    wrapped = ParallelPostFit(model, predict_proba_meta=np.zeros((0, len(card.classes)), "f4"))
    futures = []
    for start in range(0, len(dataset.nights), _NIGHTS_PER_GRAPH):
        nights, blocks = [], []
        for night in dataset.nights[start : start + _NIGHTS_PER_GRAPH]:
            conversion = receipts[night.recording].conversion
            alone = replace(dataset, nights=[night], columns=card.columns)
            nights.append(NightToStage(alone, conversion, settings, usual_range, usually_present))
            shape = (len(conversion.whole_epochs), len(card.columns) + 1)
            blocks.append(da.from_delayed(dask.delayed(nights[-1].block, pure=False)(), shape, "f4"))
        probabilities = wrapped.predict_proba(da.concatenate(blocks)).to_delayed().ravel()
        writes = [
            dask.delayed(night.write, pure=False)(block)
            for night, block in zip(nights, probabilities, strict=True)
        ]
        futures += runner.client.compute(writes)
    return futures


def _warnings(card: ModelCard, seen_subjects: Sequence[str], unlike_training: Sequence[str]) -> list[str]:
    warnings = []
    if seen_subjects:
        warnings.append(
            f"The model was trained on {counted(len(seen_subjects), 'subject')} of these, judging by name "
            f"or by signal: {abbreviate(seen_subjects)}. The scores are higher than new people would get."
        )
    if unlike_training:
        warnings.append(
            f"The features of {abbreviate(unlike_training)} are missing or far from those of training, so "
            "the predicted stages may be wrong. Check the channels and their units."
        )
    if card.synthetic:
        warnings.append(
            "The model was trained on synthetic signals, so its stages say nothing of real sleep."
        )
    return warnings


def prediction_outcome(
    dataset: Dataset,
    receipts: Mapping[str, Receipt],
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
        warnings=_warnings(card, seen, unlike_training),
        unlike_training=unlike_training,
        files={path: size for night in staged for path, size in night.files.items()},
        confusions={own.recording: by_recording[own.recording].confusion.tolist() for own in scored},
        confidence=np.sum([night.confidence for night in staged], axis=0).tolist() if scored else [],
    )
    write_hypnograms(dataset, outcome, {name: night.hypnogram for name, night in by_recording.items()})
    return outcome
