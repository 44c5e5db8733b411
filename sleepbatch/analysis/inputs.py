"""What the analysis is given: the results that a store holds and that are up to date."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Job
from sleepbatch.sleep.events import Event
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.store.receipts import Conversion, Outcome, Ranking


@dataclass(frozen=True)
class RecordingInputs:
    """One usable recording."""

    entry: Entry
    conversion: Conversion
    events: Sequence[Event]
    """The rows of its partition of the events table."""
    channels: Mapping[str, tuple[str, ...]]
    """For each role, the label of its channel, or the two labels that were subtracted."""
    spectra: Mapping[str, np.ndarray]
    """For each AASM stage, the mean power density in dB of the first role, at `SPECTRUM_HZ`."""
    predicted: np.ndarray | None
    """From epoch 0, the index of the primary outcome's predicted class, or NO_CLASS."""


@dataclass(frozen=True)
class ReportInputs:
    job: Job
    cohort: Cohort
    recording_rows: Sequence[Mapping[str, object]]
    """The rows of the recordings table, without covariates. Failed recordings are among them."""
    usable: Sequence[RecordingInputs]
    synthetic: bool
    stages_are_predicted: bool
    """True in a store that `predict` wrote. Night statistics then come from the model's stages."""
    notes: Sequence[str]
    outcomes: Sequence[Outcome]
    trials: Mapping[str, Trial]
    primary: Outcome | None
    ranking: Ranking | None
    read_predictions: Callable[[], Iterable[pa.Table]]
    """In a store that `predict` wrote, gives the predictions table one night at a time."""
    versions: Mapping[str, str]
    plugin_names: Sequence[str]
