"""The hypnogram files that sleepbatch writes, and a ledger of them. Any other content is a person's work."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field

from sleepbatch.sleep.scorings import Hypnogram, stage_groups
from sleepbatch.sleep.stages import (
    EPOCH_S,
    GROUPINGS,
    N4,
    STAGES,
    Correction,
    Grouping,
    on_every_epoch,
    runs,
    stages_at,
)
from sleepbatch.sources.clocks import clock_times
from sleepbatch.sources.edf_writing import annotations_edf
from sleepbatch.sources.scoring import exported
from sleepbatch.sources.scoring.exported import UNSCORED_LABEL
from sleepbatch.sources.signal_file import Annotation
from sleepbatch.store import paths
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.staleness import Record, shared

EXPORT = 3
"""Raise this when the files get another form, so that stores write them again."""
BEFORE_COLUMN = "before_review"


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


class Baseline(Record):
    """The prediction or the scoring that a person was given to correct."""

    classes: Annotated[dict[str, list[str]], AfterValidator(shared)]
    labels: list[Annotated[tuple[str, int], AfterValidator(shared)]]
    """Each run of a label, with its number of epochs. They start at epoch 0."""
    identity: str | None
    offset_s: float
    """With `identity`, this shows whether the epochs are still those of the recording."""
    is_scoring: bool = False

    @classmethod
    def of(cls, conversion: Conversion, epochs: np.ndarray, labels: np.ndarray, classes: Grouping) -> Self:
        every_epoch = on_every_epoch(labels.astype(object), epochs, UNSCORED_LABEL)
        return cls(
            classes={name: list(stages) for name, stages in classes.items()},
            labels=[
                (every_epoch[start], int(stop - start))
                for start, stop in zip(*runs(every_epoch), strict=True)
            ],
            identity=conversion.identity,
            offset_s=conversion.offset_s,
        )

    @property
    def every_epoch(self) -> np.ndarray:
        labels, lengths = zip(*self.labels, strict=True)
        return np.repeat(np.array(labels, object), lengths)


def scoring_baseline(conversion: Conversion) -> Baseline:
    """The scorer's stages, as finely as they tell them apart, on every epoch of the scoring or the signal."""
    merged = stage_groups(conversion.merged_stages)
    epochs = np.arange(max(conversion.epoch_count, len(conversion.stages), 1))
    scoring = Hypnogram.of_scoring(stages_at(conversion.hypnogram, epochs), merged, conversion.stages_from)
    used = [stage for stage in GROUPINGS["rk"] if stage != "N4" or N4 in scoring.stages]
    names = dict.fromkeys(scoring.names[STAGES.index(stage)] for stage in used)
    baseline = Baseline.of(conversion, epochs, scoring.labels, {name: name.split("+") for name in names})
    return baseline.model_copy(update={"is_scoring": True})


class ExportedNight(Record):
    baseline: Baseline
    key: str = ""
    """A fingerprint of everything that the files were made from."""
    written: dict[str, str] = Field(default_factory=dict)
    """The checksum of each file, by its path in the store."""
    replaced: list[str] = Field(default_factory=list)
    """The checksums of the files before those. They are still there if a run was interrupted."""

    def has_written(self, file_checksum: str) -> bool:
        return file_checksum in (*self.written.values(), *self.replaced)


class Ledger(Record):
    """It is saved before the files that it lists, so that our own file is never taken for an edited one."""

    nights: dict[str, ExportedNight] = Field(default_factory=dict)


def _legend(classes: Grouping) -> dict[str, str]:
    """Spell out the stages of each class with an unusual name, so that the hypnogram can be read back."""
    return {
        name: "+".join(stages)
        for name, stages in classes.items()
        if not any(list(usual.get(name, ())) == list(stages) for usual in GROUPINGS.values())
    }


def _decimals(values: np.ndarray) -> list[str]:
    return ["" if math.isnan(value) else f"{value:.3f}" for value in values.tolist()]


def _csv(columns: Mapping[str, Sequence[str]]) -> bytes:
    return "\n".join([*map(",".join, [list(columns), *zip(*columns.values(), strict=True)]), ""]).encode()


def _times_and_stages(
    conversion: Conversion, epochs: Sequence[int], names: list[str]
) -> dict[str, list[str]]:
    return {
        "epoch": list(map(str, epochs)),
        "onset": [f"{conversion.offset_s + EPOCH_S * epoch:.10g}" for epoch in epochs],
        "duration": [str(EPOCH_S)] * len(epochs),
        "stage": names,
    }


def scoring_csv(conversion: Conversion, labels: list[str]) -> bytes:
    """The file that a correction of a scorer's stages starts from."""
    epochs = range(len(labels))
    further = {"clock": clock_times(conversion.epoch_clock_s, epochs), BEFORE_COLUMN: labels}
    return _csv(_times_and_stages(conversion, epochs, labels) | further)


def hypnogram_csv(conversion: Conversion, prediction: NightPrediction, classes: Grouping) -> bytes:
    epochs, names = prediction.epochs.tolist(), prediction.labels(list(classes)).tolist()
    columns = _times_and_stages(conversion, epochs, names) | {"confidence": _decimals(prediction.confidence)}
    if legend := _legend(classes):
        columns["stands_for"] = [legend.get(name, name) for name in names]
    columns["quality"] = prediction.quality_in_words().tolist()
    columns["clock"] = clock_times(conversion.epoch_clock_s, epochs)
    for name, probabilities in zip(classes, prediction.probabilities.T, strict=True):
        columns[f"p_{name}"] = _decimals(probabilities)
    return _csv(columns)


def _stage_annotations(first_onset: float, epochs: np.ndarray, names: np.ndarray) -> list[Annotation]:
    # A run ends where the stage changes, or where epochs are missing.
    run_codes = (epochs - np.arange(len(epochs))) * 64 + np.unique(names, return_inverse=True)[1]
    return [
        Annotation(
            first_onset + EPOCH_S * int(epochs[start]),
            EPOCH_S * int(stop - start),
            exported.STAGE_PREFIX + names[start].replace(exported.UNSCORED_LABEL, "?"),
        )
        for start, stop in zip(*runs(run_codes), strict=True)
    ]


def hypnogram_edf(
    conversion: Conversion, epochs: np.ndarray, names: np.ndarray, classes: Grouping, changed_epochs: int
) -> bytes:
    """One annotation for each run of a stage."""
    stages = _stage_annotations(conversion.offset_s, epochs, names)
    legend = [Annotation(0, -1, f"Class {name} = {members}") for name, members in _legend(classes).items()]
    checksum = exported.stages_checksum(stages)
    mark = f"changed={changed_epochs},{checksum}"
    return annotations_edf(conversion.start_date, conversion.start_clock_s, [*legend, *stages], mark)


def night_files(
    receipt: Receipt, prediction: NightPrediction, classes: Grouping, correction: Correction | None
) -> dict[str, bytes]:
    """The content of both files, by their paths in the store. The EDF+ file follows the correction."""
    conversion, epochs = receipt.conversion, prediction.epochs
    if correction:
        epochs = np.union1d(epochs, np.flatnonzero(correction.is_changed))
        edf = hypnogram_edf(
            conversion, epochs, correction.labels[epochs], correction.classes, correction.changed_epochs
        )
    else:
        edf = hypnogram_edf(conversion, epochs, prediction.labels(list(classes)), classes, 0)
    return {
        paths.hypnogram(receipt.recording, "csv"): hypnogram_csv(conversion, prediction, classes),
        paths.hypnogram(receipt.recording, "edf"): edf,
    }
