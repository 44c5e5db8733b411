"""What the store remembers of the work on one night. Receipts are small; bulky results are Parquet tables."""

from collections.abc import Collection, Iterable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.event_verdicts import Judgement
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.recorder import Filters
from sleepbatch.sleep.stages import EPOCH_S, Grouping, StagesFrom, from_text, tells_apart
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.store.paths import PART
from sleepbatch.store.schemas import FEATURES, INSTANTS, QUALITY, STEPS, TableSchema
from sleepbatch.store.staleness import Record, Sizes, Work, fingerprint

PREDICTION = "prediction"
"""The name of the analysis in which a model stages a night."""


RECEIPT_FORMAT = 3
"""The format of the store in which receipts got their present form."""


class StoredChannel(NamedTuple):
    label: str
    rate: float
    unit: str
    calibrated: bool
    gain: float
    offset: float
    digital_range: tuple[int, int]


class ScorerKind(NamedTuple):
    origin: StagesFrom
    merged: list[list[str]]
    """Groups of stages that the scorer does not tell apart."""


class Conversion(Work):
    """What was read from one recording's files."""

    content: str = ""
    """A fingerprint of the signal, stages and events. Touching or moving the source does not change it."""
    is_of_forgotten_person: bool = False
    """Such a receipt is never saved."""
    checksum: str | None = None
    scoring_checksums: list[str] = []
    revision: str | None = None
    """Set if newer readers got other samples from the same files, so that all later work is done again."""
    identity: str | None = None
    """A checksum of the samples alone, which is the same for two copies. None if there is no signal."""
    start_date: date | None = None
    start_clock_s: float | None = None
    duration_s: float | None = None
    offset_s: float = 0.0
    """The start of epoch 0, in seconds after the start of the recording."""
    stretches: list[tuple[float, float]] = []
    """The start and duration of each unbroken stretch of signal."""
    unknown_pause_s: float | None = None
    """Where the first pause of unknown length lies. No later time of day can be placed."""
    whole: list[tuple[int, int]] = []
    """The ranges of epochs that have signal, or imported features, throughout."""
    channels: list[StoredChannel] = []
    """The channels that run through the whole night."""
    epoch_files: dict[str, list[str]] | None = None
    """The labels in each file of its partition of the epochs, by file name. None if one file has them all."""
    recalibrations: list[tuple[int, StoredChannel]] = []
    """In a night of several parts: the first epoch from which a channel has another range or unit."""
    filters: dict[str, Filters] | None = None
    """What the header states, by label. None if an earlier release did not keep it."""
    positions: dict[str, tuple[float, float, float]] = {}
    """Where the file places each electrode, in metres: to the right, to the front and upwards."""
    channel_artifacts: list[tuple[float, float, list[str]]] = []
    """The onset, the duration and the labels of each artefact that was marked in only some channels."""
    drops: list[tuple[float, float, float]] = []
    """The onset, the duration and the fall in SpO2 of each event for which the scorer gives one."""
    with_arousal: list[float] | None = None
    """The onset of each event whose row gives it an arousal. None if an earlier release did not keep them."""
    said_scored: dict[str, bool] = {}
    """Whether "arousals" and "limbs" were scored, where the job or the manifest says so."""
    checked_kinds: dict[str, list[tuple[float, float]]] = {}
    """The kinds that come from another store's corrected events, each with the spans not analysed."""
    stages: str = ""
    """The scorer's hypnogram, with one character for each epoch."""
    merged_stages: list[tuple[int, ...]] = []
    """Groups of stages that the scoring does not tell apart."""
    stages_from_model: bool = False
    stages_are_corrected: bool = False
    """True for a hypnogram that sleepbatch predicted and a person then edited."""
    changed_epochs: int | None = None
    """In how many epochs that person changed the stage, if the file still says so."""
    stages_are_withheld: bool = False
    """True for our own untouched predictions. No classifier learns from them, or is scored against them."""
    scorer: str = ""
    """The name of the scorer of `stages`, if the source gives one."""
    voters: list[str] = []
    """The scorers whose consensus `stages` is."""
    other_scorers: dict[str, str] = {}
    scorer_kinds: dict[str, ScorerKind] = {}
    """For each of those, unless an earlier release converted the recording."""
    lights: dict[str, float] = {}
    """The times of the first "off" and the last "on"."""
    light_marks: list[tuple[float, str]] = []
    event_families: dict[str, str] = {}
    breathing: Breathing | None = None
    """Whether breathing was scored. None if the conversion has failed."""
    rows_left_out: int = 0
    """The number of rows of the scoring that were not understood, and were not stored."""

    @property
    def signature(self) -> str:
        """A fingerprint of everything that a per-night analysis can depend on."""
        return fingerprint(
            self.content, self.channels, self.recalibrations, self.merged_stages, *self._revisions
        )

    @property
    def signal_key(self) -> str:
        """A fingerprint of the signal and of its epochs, without the scoring."""
        return fingerprint(
            self.checksum, self.offset_s, self.stretches, self.channels, self.recalibrations, *self._revisions
        )

    @property
    def _revisions(self) -> list[str]:
        return [self.revision] if self.revision else []

    @property
    def file_of_channel(self) -> dict[str, str]:
        """For the label of each channel that the store holds, the name of its file."""
        files = (
            {PART: [channel.label for channel in self.channels]}
            if self.epoch_files is None
            else self.epoch_files
        )
        return {label: name for name, labels in files.items() for label in labels}

    @property
    def kept_channels(self) -> list[StoredChannel]:
        kept = self.file_of_channel
        return [channel for channel in self.channels if channel.label in kept]

    @property
    def has_older_events(self) -> bool:
        """Earlier releases left out UCD's arousals, and any position that they had no word for."""
        return self.with_arousal is None

    @property
    def has_signal(self) -> bool:
        """True for a recording with signals or imported features, False for a scoring alone."""
        return self.identity is not None

    @property
    def hypnogram(self) -> np.ndarray:
        return from_text(self.stages)

    @property
    def stages_from(self) -> StagesFrom:
        if self.stages_are_corrected:
            return StagesFrom.CORRECTED
        return StagesFrom.MODEL if self.stages_from_model else StagesFrom.SCORER

    @property
    def epoch_clock_s(self) -> float | None:
        """When epoch 0 starts, in seconds after the midnight before the recording."""
        return None if self.start_clock_s is None else self.start_clock_s + self.offset_s

    @property
    def epoch_count(self) -> int:
        """The number of epochs from epoch 0 to the last whole one, gaps included."""
        return self.whole[-1][1] if self.whole else 0

    def artifacts_of(self, labels: Collection[str]) -> list[tuple[float, float]]:
        """The start and the end of each of `channel_artifacts` that concerns one of these channels."""
        return [
            (onset, onset + length) for onset, length, meant in self.channel_artifacts if {*meant} & {*labels}
        ]

    def onset_of(self, epoch: int) -> float:
        return self.offset_s + EPOCH_S * int(epoch)

    def can_give(self, classes: Grouping) -> bool:
        """Whether the scoring tells these classes apart."""
        return tells_apart(self.merged_stages, classes)

    def stages_to_learn(self, groupings: Iterable[Grouping]) -> str:
        """The stages within the signal. There are none unless they tell one set of classes apart."""
        if self.stages_are_withheld or not any(map(self.can_give, groupings)):
            return ""
        return self.stages[: len(self.within_signal)]

    @property
    def whole_epochs(self) -> np.ndarray:
        return np.concatenate([np.arange(start, stop, dtype="i4") for start, stop in self.whole or [(0, 0)]])

    @property
    def within_signal(self) -> np.ndarray:
        """The hypnogram without the labels that lie past the end of the signal."""
        return self.hypnogram[: max(self.whole[-1][1], 0)] if self.whole else self.hypnogram


class StagedNight(Record):
    """What a model made of one night."""

    classes: dict[str, list[str]]
    hypnogram: str
    """From epoch 0, a digit for each epoch's class, or a slash for none."""
    confusion: list[list[int]] | None = None
    """Against the night's scoring, if it has one."""
    confidence: list[list[float]] | None = None
    mismatches: list[Mismatch] = []
    variant: str | None = None
    """The one of the stager's models that staged most of the epochs, if it has several."""

    @staticmethod
    def as_text(indices: np.ndarray) -> str:
        return (indices.astype("i1") + ord("0")).tobytes().decode()

    @property
    def indices(self) -> np.ndarray:
        return np.frombuffer(self.hypnogram.encode(), "i1") - ord("0")


class AnalysisReceipt(Work):
    """What one per-night analysis made of one recording."""

    stamp: str = ""
    """Also written into the analysis's Parquet files, so that a file from another run is noticed."""
    rows: int = 0
    """The number of rows in the analysis's first table."""
    channels: dict[str, tuple[str, ...]] = {}
    """For each role, the label of its channel, or the two labels that were subtracted."""
    reference: str = ""
    """In words, what was subtracted from the electrodes that it measured."""
    kinds: dict[str, str] = {}
    """For each role, the kind of its signal."""
    figures: dict[str, float] = {}
    """A few numbers that sum up the night, such as the share of usable epochs."""
    classes: list[str] = []
    """The classes that occur in its rows, if the rows bring their own labels."""

    measures: list[Measure] = []
    """What a user's function has returned. The report never runs it, so it cannot ask."""
    description: str = ""
    remarks: list[str] = []
    """Why a measure is empty, or how it was obtained."""
    staged: StagedNight | None = None
    judgements: dict[Basis, Judgement] | None = None
    """A detector's, for each kind of event that it may have looked for. None from an earlier release."""
    exports: list[str] = []
    """The paths of files that a person may edit. Only their presence counts."""

    def files_are_intact(self, sizes: Sizes) -> bool:
        return super().files_are_intact(sizes) and all(path in sizes for path in self.exports)

    def path_of(self, table: TableSchema) -> str | None:
        return next((path for path in self.files if path.startswith(f"{table.name}/")), None)


class Format2Measures(Work):
    """In format 2, all measures of a night had this one receipt."""

    channels: dict[str, str] = {}
    exported: bool = False


class Receipt(Record):
    """Everything that has been done with one recording."""

    format: int = 2
    """`migrations/format2.py` brings the keys of an older receipt up to date."""
    recording: str
    subject: str
    conversion: Conversion
    analyses: dict[str, AnalysisReceipt] = {}
    measured: Format2Measures | None = None

    def with_analyses(self, analyses: dict[str, AnalysisReceipt]) -> "Receipt":
        return self.model_copy(update={"analyses": analyses})

    @property
    def files(self) -> dict[str, int]:
        works = [self.conversion, *self.analyses.values()]
        return {path: size for work in works for path, size in work.files.items()}

    @property
    def exports(self) -> list[str]:
        return [path for result in self.analyses.values() for path in result.exports]

    @property
    def sizes(self) -> Sizes:
        """For a worker, which does not list the store. The client has left out results with missing files."""
        return self.files | dict.fromkeys(self.exports, 0)

    @property
    def channels_used(self) -> Mapping[str, tuple[str, ...]]:
        return channels_of_roles({name: result.channels for name, result in self.analyses.items()})

    @property
    def staged(self) -> StagedNight | None:
        return self.analyses[PREDICTION].staged if PREDICTION in self.analyses else None

    @property
    def staging_error(self) -> str | None:
        return self.analyses[PREDICTION].error if PREDICTION in self.analyses else None


def channels_of_roles(
    by_analysis: Mapping[str, Mapping[str, tuple[str, ...]]],
) -> Mapping[str, tuple[str, ...]]:
    """The channel of each of the job's roles."""
    found = (by_analysis.get(table.name) for table in (FEATURES, QUALITY, INSTANTS, STEPS))
    return next(filter(None, found), {})


def with_reference(channel: str, reference: str) -> str:
    """Name a channel of an analysis in full. A derivation has its own reference."""
    return f"{channel} minus {reference}" if reference and " minus " not in channel else channel
