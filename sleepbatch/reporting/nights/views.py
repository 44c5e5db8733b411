"""What the view of one night shows, and the epochs to review in it. A view's arrays start at epoch 0."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.presentation import Counts, EventCounts, Level
from sleepbatch.night.channels import channel_name
from sleepbatch.night.hypnograms import SCORING, NightHypnograms
from sleepbatch.night.night import Night
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.reporting.nights.verdicts import judged_span, night_verdict
from sleepbatch.sleep.event_verdicts import Judgement
from sleepbatch.sleep.scorings import Hypnogram, common_classes
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, StagesFrom, on_every_epoch, to_classes
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import BadSignal, Verdict
from sleepbatch.sources.clocks import clock_times
from sleepbatch.store.night_tables import decibels_in
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.schemas import QUALITY, SPECTROGRAMS
from sleepbatch.text import natural_key

SIGNAL_MARKS = (*BadSignal._fields, "unusual", "missing")
_EVENT_TITLES = {
    Basis.BREATHING: "apneas and hypopneas",
    Basis.AROUSALS: "arousals",
    Basis.LIMBS: "limb movements",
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
    night: Night, prediction: NightPrediction, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the prediction, the least confident first, and the model's second choice in each.

    An epoch that a person has already changed or checked is left out.
    """
    rows = least_confident(prediction, share)
    rows = rows[~np.isin(prediction.epochs[rows], night.staging.marks.checked)]
    if correction := night.staging.correction:
        rows = rows[~correction.is_changed[prediction.epochs[rows]]]
    return rows, np.argsort(-prediction.probabilities[rows], axis=1, kind="stable")[:, 1]


def _classes(night: Night) -> list[str]:
    return list(night.receipt.staged.classes) if night.receipt.staged else []


def review_rows(inputs: JobInputs, night: Night) -> list[tuple[object, ...]]:
    """The night's rows of the review table, without its name."""
    if not (prediction := night.prediction):
        return []
    classes = np.array(_classes(night))
    rows, second_choices = epochs_to_review(night, prediction, inputs.job.report.review_share)
    epochs = prediction.epochs[rows]
    columns = [
        epochs.tolist(),
        (night.conversion.offset_s + EPOCH_S * epochs).tolist(),
        classes[prediction.classes[rows]].tolist(),
        prediction.confidence[rows].round(4).tolist(),
        classes[second_choices].tolist(),
        clock_times(night.conversion.epoch_clock_s, epochs.tolist()),
    ]
    return list(zip(*columns, strict=True))


class HypnogramTrack(NamedTuple):
    name: str
    classes: Sequence[str]
    indices: np.ndarray
    """The class of each epoch, or NO_CLASS."""
    kind: str
    """Its name, or for a named scorer the name that it would have without one. It decides the colour."""


class Panel(NamedTuple):
    """A band between two values for each epoch."""

    title: str
    lowest: np.ndarray
    highest: np.ndarray
    ticks: Sequence[int]
    """The outer ones are the ends of the axis."""
    is_count: bool = False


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
    states: Sequence[HypnogramTrack]
    """What the analyses draw like a hypnogram."""
    signal_marks: Mapping[str, np.ndarray]
    """For each channel, an index into `SIGNAL_MARKS`, or NO_CLASS for good signal."""
    spectrogram: np.ndarray | None
    """In decibels, with NaN in gaps."""
    classes: Sequence[str] = ()
    """The model's classes."""
    probabilities: np.ndarray | None = None
    to_review: np.ndarray | None = None
    """The model's second choice in each epoch that a scorer should review, and NO_CLASS elsewhere."""
    verdict: Verdict | None = None
    events_verdict: Judgement | None = None
    panels: Sequence[Panel] = ()


def _scoring_track(scorer: str, hypnogram: Hypnogram) -> HypnogramTrack:
    classes, kind = common_classes([hypnogram]), _TRACK_NAMES[hypnogram.origin]
    return HypnogramTrack(scorer or kind, list(classes), to_classes(hypnogram.stages, classes), kind)


def hypnogram_tracks(staging: NightHypnograms, predicted: Hypnogram | None) -> list[HypnogramTrack]:
    further, tracks = staging.further, []
    if scoring := staging.named.get(SCORING):
        tracks.append(_scoring_track(staging.conversion.scorer if further else "", scoring))
    tracks += [_scoring_track(name, further[name]) for name in sorted(further, key=natural_key)]
    if predicted:
        tracks.append(HypnogramTrack("predicted", list(predicted.classes), predicted.rows, "predicted"))
    if correction := staging.correction:
        original = tracks[-1 if staging.by_model else 0].classes if tracks else []
        classes = list(dict.fromkeys([*original, *correction.classes]))
        indices = [classes.index(label) if label in classes else NO_CLASS for label in correction.labels]
        tracks.append(HypnogramTrack("corrected", classes, np.array(indices, "i1"), "corrected"))
    return tracks


def _signal_marks(night: Night) -> dict[str, np.ndarray]:
    marks: dict[str, np.ndarray] = {}
    for role, flags in night.bad_signal.items():
        conditions = list(flags)
        if night.prediction is not None and not marks:
            conditions.append(night.prediction.unusual)
        indices = np.select(conditions, range(len(conditions)), NO_CLASS).astype("i1")
        marks[channel_name(night.receipt.channels_used[role])] = on_every_epoch(
            indices, night.conversion.whole_epochs, SIGNAL_MARKS.index("missing")
        )
    return marks


def _counts_panel(title: str, counts: np.ndarray) -> Panel:
    return Panel(f"{title}, per epoch", 0 * counts, counts, [0, max(int(counts.max()), 1)], is_count=True)


def _level_panel(level: Level, lowest: np.ndarray, highest: np.ndarray) -> Panel:
    """The axis ends on multiples of ten."""
    if level.usual:
        return Panel(
            level.title,
            lowest,
            highest,
            [int(np.nanmin(lowest, initial=level.usual[0]) // 10 * 10), *level.usual[1:]],
        )
    ends = (np.nanmin(lowest) - 2) // 10 * 10, (np.nanmax(highest) + 2) // 10 * 10 + 10
    return Panel(level.title, lowest, highest, [int(end) for end in ends])


def _declared_rows(night: Night, analysis: Measurement, epoch_count: int) -> Iterator[Panel | HypnogramTrack]:
    def by_epoch(name: str) -> np.ndarray:
        values = np.full(epoch_count, np.nan, "f4")
        if curve := analysis.main_curve(night, name):
            first = int(curve.first)
            values[first : first + len(curve.values)] = curve.values[: max(epoch_count - first, 0)]
        return values

    for track in analysis.tracks():
        if isinstance(track, EventCounts):
            events = night.events_in_use.of_kind(track.basis)
            if len(onsets := events.spans[:, 0] - night.conversion.offset_s):
                title = f"{'Detected' if events.is_detected.any() else 'Scored'} {_EVENT_TITLES[track.basis]}"
                yield _counts_panel(title, np.histogram(onsets, EPOCH_S * np.arange(epoch_count + 1))[0])
        elif np.isnan(values := by_epoch(track.curve)).all():
            continue
        elif isinstance(track, Counts):
            channel = analysis.main_channel(night)
            title = f"{track.curve.replace('_', ' ').capitalize()} in {channel}"
            yield _counts_panel(title, np.nan_to_num(values))
        elif isinstance(track, Level):
            yield _level_panel(track, values, by_epoch(track.upper_curve or track.curve))
        else:
            present = np.unique(values[~np.isnan(values)]).astype(int)
            indices = np.where(np.isnan(values), NO_CLASS, np.searchsorted(present, values)).astype("i1")
            yield HypnogramTrack(track.title, [track.names[code] for code in present], indices, "state")


def night_view(inputs: JobInputs, night: Night) -> NightView:
    staging, conversion = night.staging, night.conversion
    hypnograms = hypnogram_tracks(staging, staging.predicted)
    epoch_count = max([conversion.epoch_count, *(len(track.indices) for track in hypnograms)])
    main_night = (staging.main_night.start, staging.main_night.stop) if staging.periods else None
    first_shown = main_night or (0, epoch_count)
    probabilities = to_review = None
    if prediction := night.prediction:
        span = judged_span(staging)
        first_shown = span.start, span.stop
        probabilities = on_every_epoch(prediction.probabilities, prediction.epochs, np.nan)
        rows, second_choices = epochs_to_review(night, prediction, inputs.job.report.review_share)
        to_review = np.full(epoch_count, NO_CLASS, "i1")
        to_review[prediction.epochs[rows]] = second_choices
    declared = [
        row for own in inputs.measurements if epoch_count for row in _declared_rows(night, own, epoch_count)
    ]

    spectrogram = None
    if len(table := night.table_of(QUALITY.name, SPECTROGRAMS)):
        spectrogram = on_every_epoch(decibels_in(table).astype("f4"), conversion.whole_epochs, np.nan)
    return NightView(
        recording=night.recording,
        epoch_count=epoch_count,
        offset_s=conversion.offset_s,
        start_clock_s=conversion.start_clock_s,
        main_night=main_night,
        first_shown=first_shown,
        hypnograms=hypnograms,
        states=[row for row in declared if isinstance(row, HypnogramTrack)],
        signal_marks=_signal_marks(night),
        spectrogram=spectrogram,
        classes=_classes(night),
        probabilities=probabilities,
        to_review=to_review,
        verdict=night_verdict(inputs, night),
        events_verdict=night.event_sources.verdict,
        panels=sorted((row for row in declared if isinstance(row, Panel)), key=lambda row: not row.is_count),
    )
