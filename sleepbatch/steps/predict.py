"""Stage a store's recordings with a saved model."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from sleepbatch.errors import SleepbatchError, UsageError, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.job.experiments import trimming_in_words
from sleepbatch.job.plugins import MODULE_PREFIX, resolve
from sleepbatch.job.settings import Experiment
from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import NO_CLASS, from_text, stages_at, to_classes
from sleepbatch.steps.dataset import Dataset, dataset_of
from sleepbatch.steps.export import hypnogram_csv, hypnogram_edf
from sleepbatch.steps.fitting import night_probabilities, predicted_text, probability_columns
from sleepbatch.steps.selection import night_labels
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.model import ModelCard, read_card, read_files
from sleepbatch.store.receipts import NEW, Converted, Outcome, fingerprint, why_stale
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import file_name, state_path
from sleepbatch.version import KERNELS

NAME = "predict"
PREDICTED = state_path("experiments", NAME)
_FAR_SHARE = 0.05
_NIGHTS_A_GRAPH = 500


@lru_cache(maxsize=1)
def _load(folder: Location, identity: str, plugins: tuple[tuple[str, str], ...]) -> Any:
    from sleepbatch.learning.saving import load_stager

    card = read_card(folder)
    if model_identity(card) != identity:
        raise SleepbatchError(f"The model in {folder} changed during the run. Run the command again.")
    own = [
        name for name in (card.job["experiment"]["model"], card.job["experiment"]["companion"]) if ":" in name
    ]
    for name in own:
        resolve(dict(plugins), name)
    # A plugin that the user has named may build any estimator of its own or of scikit-learn's.
    trusted = (MODULE_PREFIX, "sklearn.") if own else ()
    try:
        return load_stager(card.stager, read_files(folder, card), lambda kind: kind.startswith(trusted))
    except (TypeError, ValueError, KeyError) as error:
        raise SleepbatchError(f"The model in {folder} cannot be loaded: {error}. Train it again.") from None


def model_identity(card: ModelCard) -> str:
    return fingerprint(card.checksums, card.stager)


class SavedModel:
    """An estimator for dask-ml's ParallelPostFit. A block is one night: epoch numbers, then features.

    Each worker loads the model from storage, so it does not travel with the tasks.
    """

    def __init__(self, folder: Location, card: ModelCard, plugins: dict[str, str]) -> None:
        self.address = (folder, model_identity(card), tuple(plugins.items()))
        self.classes_ = list(card.classes)

    def __sklearn_tags__(self) -> Any:
        from sklearn.base import BaseEstimator

        return BaseEstimator().__sklearn_tags__()

    def fit(self, *_: Any) -> "SavedModel":
        return self

    def predict_proba(self, block: np.ndarray) -> np.ndarray:
        stager = _load(*self.address)
        with threadpool_limits(1):
            return night_probabilities(stager, block[:, 0].astype("i4"), np.ascontiguousarray(block[:, 1:]))


class _Staged(NamedTuple):
    files: dict[str, int]
    hypnogram: str
    confusion: np.ndarray
    confidence: np.ndarray
    far: bool


@dataclass(frozen=True)
class _Night:
    dataset: Dataset
    """Of this night alone."""
    converted: Converted
    settings: Experiment
    usual_range: np.ndarray
    usually_present: np.ndarray

    def block(self) -> np.ndarray:
        epochs, x = self.dataset.load(0)[:2]
        return np.column_stack([epochs.astype("f4"), x])

    def _is_far(self, x: np.ndarray) -> bool:
        """Whether many features are missing, or outside their usual range for most of the night."""
        outside = ((x < self.usual_range[:, 0]) | (x > self.usual_range[:, 1])).sum(axis=0)
        known = np.isfinite(x).sum(axis=0)
        return bool(((outside > 0.5 * known) | (self.usually_present & (known == 0))).mean() > _FAR_SHARE)

    def write(self, probabilities: np.ndarray) -> _Staged:
        (part,), store, rows = self.dataset.parts, self.dataset.store, self.dataset.load(0)
        classes = list(self.settings.grouping)
        names = np.array([*classes, "UNSCORED"])
        predicted = np.where(np.isnan(probabilities[:, 0]), NO_CLASS, probabilities.argmax(axis=1))
        true = to_classes(stages_at(from_text(part.stages), rows.epochs), self.settings.grouping)
        columns = {key: pa.repeat(getattr(part, key), len(true)) for key in ("subject", "recording")}
        columns |= {
            "epoch": rows.epochs,
            "stage": names[true],
            "predicted": names[predicted],
            "fold": pa.nulls(len(true), pa.int32()),
        }
        schema = TABLES["predictions"].schema((f"p_{name}", pa.float32()) for name in classes)
        table = pa.table(columns | probability_columns(classes, classes, probabilities), schema=schema)
        name = file_name(part.recording)
        files = store.write_table(f"predictions/experiment={NAME}/part-{name}.parquet", table)
        stages = names[predicted].tolist()
        files |= store.write(
            f"hypnograms/{name}.csv",
            hypnogram_csv(
                self.converted, rows.epochs, stages, probabilities.max(axis=1), self.settings.grouping
            ),
        )
        with store.scratch() as scratch:
            files |= store.write(
                f"hypnograms/{name}.edf",
                hypnogram_edf(self.converted, rows.epochs, stages, self.settings.grouping, scratch),
            )
        labels = night_labels(part.stages, rows, self.settings)[0]
        scored = labels != NO_CLASS
        confusion = metrics.confusion(labels[scored], predicted[scored], len(classes))
        confidence = metrics.confidence_counts(labels[scored], probabilities[scored])
        return _Staged(
            files, predicted_text(rows.epochs, probabilities), confusion, confidence, self._is_far(rows.x)
        )


def check_model(space: Workspace, folder: Location, card: ModelCard) -> None:
    if card.imported_features != space.imported:
        needs = (
            "a feature table with the same columns"
            if card.imported_features
            else "recordings, not a feature table"
        )
        raise UsageError(
            f"The model in {folder} needs {needs}. Use a model that was trained on such a source."
        )
    if card.kernels != KERNELS and not card.imported_features:
        space.note(
            "The model was trained before a feature's formula was corrected. "
            "Train it again for the best results."
        )
    if card.outdated:
        space.note(
            f"Warning: the model is older than its store, where {card.outdated}. "
            "It is used as it is. For a model of the current job, run sleepbatch train on that store."
        )
    read_files(folder, card)


def _stage_all(space: Workspace, dataset: Dataset, model: SavedModel, card: ModelCard) -> list[_Staged]:
    import dask
    import dask.array as da
    from dask_ml.wrappers import ParallelPostFit

    settings, ranges = Experiment.model_validate(card.job["experiment"]), np.array(card.usual_range)
    present = np.array(card.usually_present or [False] * len(card.columns))
    wrapped = ParallelPostFit(model, predict_proba_meta=np.zeros((0, len(card.classes)), "f4"))
    futures = []
    for start in range(0, len(dataset.parts), _NIGHTS_A_GRAPH):
        nights, blocks = [], []
        for part in dataset.parts[start : start + _NIGHTS_A_GRAPH]:
            converted = space.receipts[part.recording].converted
            nights.append(
                _Night(Dataset(space.store, [part], card.columns, None), converted, settings, ranges, present)
            )
            shape = (len(converted.whole_epochs), len(card.columns) + 1)
            blocks.append(da.from_delayed(dask.delayed(nights[-1].block, pure=False)(), shape, "f4"))
        probabilities = wrapped.predict_proba(da.concatenate(blocks)).to_delayed().ravel()
        writes = [
            dask.delayed(night.write, pure=False)(block)
            for night, block in zip(nights, probabilities, strict=True)
        ]
        futures += space.runner.client.compute(writes)
    return space.runner.gather(NAME, futures, wanted=futures)


def saved_prediction(
    space: Workspace, dataset: Dataset | None, model: str | None = None
) -> tuple[Outcome | None, str | None]:
    """The saved outcome, and why it is stale if it is."""
    saved = next(iter(space.store.load(Outcome, [PREDICTED] if PREDICTED in space.sizes else [])), None)
    keys = {"the features or recordings": dataset.key if dataset else ""} | (
        {"the model": model} if model else {}
    )
    return saved, why_stale(saved, keys, space.sizes)


def predict(space: Workspace, folder: Location, card: ModelCard) -> None:
    dataset = dataset_of(space, scored_only=False)
    if dataset is None:
        raise UsageError(
            f"{space.cohort.source} has no whole epoch of signal to stage. Give recordings, not scorings."
        )
    if absent := [column for column in card.columns if column not in dataset.columns]:
        raise UsageError(
            f"The model needs columns that {space.cohort.source} does not give: {abbreviate(absent)}."
        )
    saved, reason = saved_prediction(space, dataset, model_identity(card))
    if saved and not reason:
        outcome = saved
    else:
        space.announce("predict", reason or NEW)
        space.store.remove(
            [
                PREDICTED,
                *(
                    p
                    for p in space.sizes
                    if p.startswith(("predictions/", "hypnograms/"))
                    and p.endswith((".parquet", ".csv", ".edf"))
                ),
            ]
        )
        space.runner.must_reach.append(folder / "model.json")
        staged = _stage_all(space, dataset, SavedModel(folder, card, dict(space.plugins)), card)
        outcome = _outcome(
            space, dataset, card, dict(zip((part.recording for part in dataset.parts), staged, strict=True))
        )
        space.store.save(PREDICTED, outcome)
        space.ran["predictions"] += len(staged)
        space.refresh()
    for note in outcome.warnings:
        space.note(note)


def _outcome(space: Workspace, dataset: Dataset, card: ModelCard, staged: dict[str, _Staged]) -> Outcome:
    scored = [part for part in dataset.parts if staged[part.recording].confusion.any()]
    known = {*card.subjects, *card.identities}
    seen = sorted(
        {
            p.subject
            for p in scored
            if p.subject in known or space.receipts[p.recording].converted.identity in known
        }
    )
    far = [name for name, night in staged.items() if night.far]
    notes = {
        f"The model was trained on {counted(len(seen), 'subject')} of these, by name or by signal, so "
        f"the scores flatter it: {abbreviate(seen)}.": seen,
        f"Features are missing or far from those of training, so distrust the stages of {abbreviate(far)}. "
        "Check channels and units.": far,
        "The model was trained on synthetic signals, so its stages say nothing "
        "of real sleep.": card.synthetic,
    }
    settings = Experiment.model_validate(card.job["experiment"])
    origin = f"a saved {settings.model} model of {counted(len(card.subjects), 'subject')}"
    origin += f", {len(seen):,} of them also among those tested" * bool(seen)
    return Outcome(
        keys={"the features or recordings": dataset.key, "the model": model_identity(card)},
        name=NAME,
        split="seen_subjects" if seen else "subjects",
        classes=list(card.classes),
        members=card.classes,
        method=f"{origin}; classes {' '.join(card.classes)}; {trimming_in_words(settings)}; "
        "pooled over nights",
        warnings=[note for note, holds in notes.items() if holds],
        far=far,
        files={path: size for night in staged.values() for path, size in night.files.items()},
        hypnograms={name: night.hypnogram for name, night in staged.items()},
        confusions={part.recording: staged[part.recording].confusion.tolist() for part in scored},
        confidence=sum(night.confidence for night in staged.values()).tolist() if scored else [],  # type: ignore[union-attr]
    )
