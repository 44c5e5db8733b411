"""What the analysis is given: the results that a store holds and that are up to date."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.errors import Notice
from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Job
from sleepbatch.night.hypnograms import NightHypnograms
from sleepbatch.reporting.tables.digests import NightDigests
from sleepbatch.sleep.events import Event
from sleepbatch.sleep.stages import Correction
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.store.night_tables import Curve, NightMeasures
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.receipts import AnalysisReceipt, Conversion, Outcome, Ranking


@dataclass(frozen=True)
class RecordingInputs:
    """One usable recording."""

    hypnograms: NightHypnograms
    events: Sequence[Event]
    """The rows of its partition of the events table."""
    channels: Mapping[str, tuple[str, ...]]
    """For each role, the label of its channel, or the two labels that were subtracted."""
    predicted: np.ndarray | None = None
    """From epoch 0, the index of the primary outcome's predicted class, or NO_CLASS."""
    results: Mapping[str, AnalysisReceipt] = field(default_factory=dict)
    """Those that are up to date, by the name of the analysis."""
    not_applicable: Collection[str] = ()
    """The analyses for which it lacks the channels or the events."""

    @property
    def entry(self) -> Entry:
        return self.hypnograms.entry

    @property
    def conversion(self) -> Conversion:
        return self.hypnograms.conversion

    @property
    def correction(self) -> Correction | None:
        return self.hypnograms.correction

    @property
    def correction_error(self) -> str | None:
        return self.hypnograms.correction_error


@dataclass(frozen=True)
class NightTables:
    """The bulky results of one recording. The cohort's tables see only their digest."""

    bad_signal: Mapping[str, BadSignal]
    """For each role, the flags of the whole epochs."""
    read_spectrogram: Callable[[], np.ndarray | None]
    """Gives the decibels of whole epochs × frequencies, if the recording has a spectrogram."""
    measured: Mapping[str, NightMeasures]
    """By the name of the analysis."""
    prediction: NightPrediction | None
    """Only in a store that `predict` wrote."""

    def curve(self, name: str) -> tuple[str, Curve] | None:
        """The curve of this name from an analysis's main channel, with that channel's name."""
        for measured in self.measured.values():
            channel = measured.main_channel or ""
            if curve := measured.curves.get((channel, name)):
                return channel, curve
        return None


@dataclass(frozen=True)
class JobInputs:
    """What the report of a single night needs to know besides that night."""

    job: Job
    stages_are_predicted: bool
    """True in a store that `predict` wrote. Night statistics then come from the model's stages."""
    measurements: Sequence[Measurement]
    """Every built-in analysis, whether it has run or not, and the job's functions."""
    primary: Outcome | None


@dataclass(frozen=True)
class ReportInputs(JobInputs):
    cohort: Cohort
    recording_rows: Sequence[Mapping[str, object]]
    """The rows of the recordings table, without covariates. Failed recordings are among them."""
    warnings: Sequence[Notice]
    """Each concerns one recording."""
    usable: Sequence[RecordingInputs]
    synthetic: bool
    notes: Sequence[str]
    outcomes: Sequence[Outcome]
    trials: Mapping[str, Trial]
    ranking: Ranking | None
    versions: Mapping[str, str]
    plugin_names: Sequence[str]
    primary_columns: Sequence[str] = ()
    """The features of the primary experiment."""
    digests: NightDigests = field(default_factory=NightDigests)

    @property
    def names(self) -> list[str]:
        return [recording.entry.recording for recording in self.usable]
