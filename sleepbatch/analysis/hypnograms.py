"""The scored and predicted hypnogram of each recording, as classes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.analysis.nights import CohortNights
from sleepbatch.sleep.stages import GROUPINGS, to_classes


@dataclass(frozen=True)
class RecordingHypnograms:
    """`scored` and `predicted` hold a class index or NO_CLASS for each epoch, from epoch 0."""

    recording: str
    main_night: tuple[int, int]
    """The first epoch of the main night, and the epoch after its last."""
    scored: np.ndarray | None
    predicted: np.ndarray | None


@dataclass(frozen=True)
class CohortHypnograms:
    scored_classes: Sequence[str]
    predicted_classes: Sequence[str]
    recordings: Sequence[RecordingHypnograms]
    """The recordings that have night statistics."""


def cohort_hypnograms(inputs: ReportInputs, nights: CohortNights) -> CohortHypnograms:
    aasm = GROUPINGS["aasm"]
    recordings = [
        RecordingHypnograms(
            recording=recording.name,
            main_night=(recording.main_night.start, recording.main_night.stop),
            scored=None if recording.scored is None else to_classes(recording.scored, aasm),
            predicted=recording.inputs.predicted,
        )
        for recording in nights.recordings.values()
        if recording.periods
    ]
    predicted_classes = [] if inputs.primary is None else inputs.primary.classes
    return CohortHypnograms(list(aasm), predicted_classes, recordings)
