"""What the view of one night shows, and the epochs to review in it. A view's arrays start at epoch 0."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from sleepbatch.night.channels import channel_name
from sleepbatch.night.hypnograms import SCORING, Hypnogram
from sleepbatch.reporting.tables.inputs import JobInputs, NightTables, RecordingInputs, ReportInputs
from sleepbatch.reporting.tables.nights.recording import StagedRecording
from sleepbatch.reporting.tables.nights.table import CohortNights
from sleepbatch.reporting.tables.nights.verdicts import judged_span
from sleepbatch.sleep.event_details import POSITIONS
from sleepbatch.sleep.event_names import IN_AHI, LIMB_FAMILIES
from sleepbatch.sleep.scorings import common_classes
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, StagesFrom, on_every_epoch, to_classes
from sleepbatch.sleep.verdicts import BadSignal, Verdict
from sleepbatch.sources.clocks import clock_times
from sleepbatch.store.night_tables import Curve
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.text import natural_key

_COLUMNS = ["recording", "epoch", "onset_s", "predicted", "confidence", "runner_up", "clock"]
SIGNAL_MARKS = (*BadSignal._fields, "unusual", "missing")
POSITION = "position"
_SHOWN_FAMILIES = {
    "Scored apneas and hypopneas": IN_AHI,
    "Scored arousals": ("arousal",),
    "Scored limb movements": LIMB_FAMILIES,
}
_TRACK_NAMES = {
    StagesFrom.SCORER: "scored",
    StagesFrom.MODEL: "from a model",
    StagesFrom.CORRECTED: "corrected",
}


def least_confident(prediction: NightPrediction, share: float) -> np.ndarray:
    """The rows of that share of the staged epochs, the least confident first."""
    staged = np.flatnonzero(prediction.classes != NO_CLASS)
    return staged[np.argsort(prediction.confidence[staged], kind="stable")][: math.ceil(share * len(staged))]


def epochs_to_review(
    recording: RecordingInputs, prediction: NightPrediction, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the prediction, the least confident first, and the model's second choice in each.

    An epoch that a person has already changed or checked is left out.
    """
    rows = least_confident(prediction, share)
    rows = rows[~np.isin(prediction.epochs[rows], recording.hypnograms.marks.checked)]
    if correction := recording.correction:
        rows = rows[~correction.is_changed[prediction.epochs[rows]]]
    return rows, np.argsort(-prediction.probabilities[rows], axis=1, kind="stable")[:, 1]


def review_rows(
    inputs: JobInputs, recording: RecordingInputs, tables: NightTables
) -> list[tuple[object, ...]]:
    """The night's rows of the review table, without its name."""
    if not (prediction := tables.prediction):
        return []
    classes = np.array(inputs.primary.classes if inputs.primary else [])
    rows, second_choices = epochs_to_review(recording, prediction, inputs.job.report.review_share)
    epochs = prediction.epochs[rows]
    columns = [
        epochs.tolist(),
        (recording.conversion.offset_s + EPOCH_S * epochs).tolist(),
        classes[prediction.classes[rows]].tolist(),
        prediction.confidence[rows].round(4).tolist(),
        classes[second_choices].tolist(),
        clock_times(recording.conversion.epoch_clock_s, epochs.tolist()),
    ]
    return list(zip(*columns, strict=True))


def review_table(inputs: ReportInputs) -> pd.DataFrame:
    """List the least confident epochs of each night. Only a store that `predict` wrote has such a list."""
    rows = inputs.digests.rows("review", inputs.names).to_pandas()
    return rows.assign(recording=np.array(inputs.names, object)[rows["night"]])[_COLUMNS]


class HypnogramTrack(NamedTuple):
    name: str
    classes: Sequence[str]
    indices: np.ndarray
    """The class of each epoch, or NO_CLASS."""
    kind: str
    """Its name, or for a named scorer the name that it would have without one. It decides the colour."""


@dataclass(frozen=True)
class NightView:
    recording: str
    epoch_count: int
    offset_s: float
    start_clock_s: float | None
    main_night: tuple[int, int] | None
    """The first epoch of the main night, and the epoch after its last."""
    first_shown: tuple[int, int]
    """The main night, with the margins that the verdict also judges."""
    hypnograms: Sequence[HypnogramTrack]
    position: Sequence[HypnogramTrack]
    """The body's position, if the night has one."""
    signal_marks: Mapping[str, np.ndarray]
    """For each channel, an index into `SIGNAL_MARKS`, or NO_CLASS for good signal."""
    read_spectrogram: Callable[[], np.ndarray | None]
    """Gives decibels, with NaN in gaps. It is read only when it is drawn, which saves memory."""
    classes: Sequence[str] = ()
    """The model's classes."""
    probabilities: np.ndarray | None = None
    to_review: np.ndarray | None = None
    """The model's second choice in each epoch that a scorer should review, and NO_CLASS elsewhere."""
    verdict: Verdict | None = None
    event_counts: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The number of events that start in each epoch, by a title such as "Spindles in C4-M1"."""
    spo2: np.ndarray | None = None
    """The lowest and the highest valid value of each epoch, as two columns."""
    heart_rate: np.ndarray | None = None


def _scoring_track(scorer: str, hypnogram: Hypnogram) -> HypnogramTrack:
    classes, kind = common_classes([hypnogram.as_scoring]), _TRACK_NAMES[hypnogram.origin]
    return HypnogramTrack(scorer or kind, list(classes), to_classes(hypnogram.stages, classes), kind)


def hypnogram_tracks(inputs: JobInputs, recording: StagedRecording) -> list[HypnogramTrack]:
    stored, tracks = recording.inputs, []
    further = stored.hypnograms.further
    if scoring := stored.hypnograms.named.get(SCORING):
        tracks.append(_scoring_track(stored.conversion.scorer if further else "", scoring))
    tracks += [_scoring_track(name, further[name]) for name in sorted(further, key=natural_key)]
    if inputs.primary is not None and stored.predicted is not None:
        tracks.append(HypnogramTrack("predicted", inputs.primary.classes, stored.predicted, "predicted"))
    if correction := stored.correction:
        original = tracks[-1 if inputs.stages_are_predicted else 0].classes if tracks else []
        classes = list(dict.fromkeys([*original, *correction.classes]))
        indices = [classes.index(label) if label in classes else NO_CLASS for label in correction.labels]
        tracks.append(HypnogramTrack("corrected", classes, np.array(indices, "i1"), "corrected"))
    return tracks


def _signal_marks(stored: RecordingInputs, tables: NightTables) -> dict[str, np.ndarray]:
    marks: dict[str, np.ndarray] = {}
    for role, flags in tables.bad_signal.items():
        conditions = list(flags)
        if tables.prediction is not None and not marks:
            conditions.append(tables.prediction.unusual)
        indices = np.select(conditions, range(len(conditions)), NO_CLASS).astype("i1")
        missing = SIGNAL_MARKS.index("missing")
        marks[channel_name(stored.channels[role])] = on_every_epoch(
            indices, stored.conversion.whole_epochs, missing
        )
    return marks


def _by_epoch(curve: Curve, epoch_count: int) -> np.ndarray:
    values, first = np.full(epoch_count, np.nan, "f4"), int(curve.first)
    values[first : first + len(curve.values)] = curve.values[: max(epoch_count - first, 0)]
    return values


def _event_counts(inputs: JobInputs, tables: NightTables, epoch_count: int) -> dict[str, np.ndarray]:
    counts = {}
    for name in (name for analysis in inputs.measurements for name in analysis.counted):
        if found := tables.curve(name):
            channel, curve = found
            counts[f"{name.replace('_', ' ').capitalize()} in {channel}"] = np.nan_to_num(
                _by_epoch(curve, epoch_count)
            )
    return counts


def _scored_counts(recording: StagedRecording, epoch_count: int) -> dict[str, np.ndarray]:
    events, counts = recording.events, {}
    for title, families in _SHOWN_FAMILIES.items():
        onsets = np.array([event.onset for event in events.events if events.families[event.type] in families])
        if len(onsets):
            counts[title] = np.histogram(onsets - events.offset_s, EPOCH_S * np.arange(epoch_count + 1))[0]
    return counts


def _position(tables: NightTables, epoch_count: int) -> list[HypnogramTrack]:
    found = tables.curve(POSITION)
    codes = _by_epoch(found[1], epoch_count) if found else np.zeros(0)
    present = np.unique(codes[~np.isnan(codes)]).astype(int)
    indices = np.where(np.isnan(codes), NO_CLASS, np.searchsorted(present, codes)).astype("i1")
    track = HypnogramTrack(POSITION, [POSITIONS[code] for code in present], indices, POSITION)
    return [track] if len(present) else []


def night_view(
    inputs: JobInputs, recording: StagedRecording, tables: NightTables, verdict: Verdict | None
) -> NightView:
    stored, hypnograms = recording.inputs, hypnogram_tracks(inputs, recording)
    epoch_count = max([stored.conversion.epoch_count, *(len(track.indices) for track in hypnograms)])
    main_night = (recording.main_night.start, recording.main_night.stop) if recording.periods else None
    first_shown = main_night or (0, epoch_count)
    probabilities = to_review = None
    if prediction := tables.prediction:
        span = judged_span(recording)
        first_shown = span.start, span.stop
        probabilities = on_every_epoch(prediction.probabilities, prediction.epochs, np.nan)
        rows, second_choices = epochs_to_review(stored, prediction, inputs.job.report.review_share)
        to_review = np.full(epoch_count, NO_CLASS, "i1")
        to_review[prediction.epochs[rows]] = second_choices

    spo2 = [
        _by_epoch(curve, epoch_count)
        for _, curve in filter(None, map(tables.curve, ("spo2_lowest", "spo2_highest")))
    ]

    heart_rate = _by_epoch(found[1], epoch_count) if (found := tables.curve("heart_rate")) else None

    def read_spectrogram() -> np.ndarray | None:
        decibels = tables.read_spectrogram()
        if decibels is None:
            return None
        return on_every_epoch(decibels.astype("f4"), stored.conversion.whole_epochs, np.nan)

    return NightView(
        recording=recording.name,
        epoch_count=epoch_count,
        offset_s=stored.conversion.offset_s,
        start_clock_s=stored.conversion.start_clock_s,
        main_night=main_night,
        first_shown=first_shown,
        hypnograms=hypnograms,
        position=_position(tables, epoch_count),
        signal_marks=_signal_marks(stored, tables),
        read_spectrogram=read_spectrogram,
        classes=inputs.primary.classes if inputs.primary else (),
        probabilities=probabilities,
        to_review=to_review,
        verdict=verdict,
        event_counts=_scored_counts(recording, epoch_count) | _event_counts(inputs, tables, epoch_count),
        heart_rate=heart_rate if heart_rate is not None and not np.isnan(heart_rate).all() else None,
        spo2=np.column_stack(spo2) if spo2 else None,
    )


class ShownNight(NamedTuple):
    """A night of the report's viewer."""

    hypnograms: Sequence[HypnogramTrack]
    content: str
    """All else, from the night's digest."""


def shown_nights(inputs: ReportInputs, nights: CohortNights) -> list[ShownNight]:
    contents = inputs.digests.by_recording("viewer")
    return [
        ShownNight(hypnogram_tracks(inputs, recording), contents[name])
        for name, recording in nights.recordings.items()
        if name in contents
    ]
