"""What the view of one night shows, and the epochs to review in it. A view's arrays start at epoch 0."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.presentation import Counts, EventCounts, Level
from sleepbatch.errors import counted
from sleepbatch.night.channels import channel_name
from sleepbatch.night.events import NightEvents
from sleepbatch.night.hypnograms import SCORING, NightHypnograms
from sleepbatch.night.night import Night
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.reporting.nights.verdicts import judged_span, night_verdict
from sleepbatch.sleep.event_names import HYPOPNEAS, UNTYPED_BREATHING
from sleepbatch.sleep.event_verdicts import Judgement
from sleepbatch.sleep.scorings import Hypnogram, common_classes
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, StagesFrom, on_every_epoch, to_classes, touched
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import BadSignal, Verdict
from sleepbatch.sources.clocks import clock_times
from sleepbatch.store.night_tables import decibels_in
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.schemas import QUALITY, SPECTROGRAMS
from sleepbatch.text import natural_key

SIGNAL_MARKS = (*BadSignal._fields, "unusual", "missing")
BREATHING_MARKS = {
    "obstructive apnea": ("obstructive_apnea",),
    "central apnea": ("central_apnea",),
    "mixed apnea": ("mixed_apnea",),
    "apnea": ("apnea",),
    "hypopnea": HYPOPNEAS,
    "apnea or hypopnea": (UNTYPED_BREATHING,),
}
"""The families of each. An epoch with several kinds of event shows the first."""
_CURVE_WITH_BREATHING = "spo2_lowest"
_RARE_PCT, _LEAST_REACH = 2, 10
_EVENT_ORIGINS = {
    StagesFrom.SCORER: "scored",
    StagesFrom.MODEL: "detected",
    StagesFrom.CORRECTED: "corrected",
}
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


class BreathingMarks(NamedTuple):
    description: str
    """It says whose events they are."""
    indices: np.ndarray
    """For each epoch, an index into `BREATHING_MARKS`, or NO_CLASS."""


class Panel(NamedTuple):
    """A band between two values for each epoch."""

    title: str
    lowest: np.ndarray
    highest: np.ndarray
    ticks: Sequence[int]
    """The outer ones are the ends of the axis."""
    is_count: bool = False
    breathing: BreathingMarks | None = None
    """The events that are drawn behind the band."""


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


def _range_without_strays(lowest: np.ndarray, highest: np.ndarray) -> tuple[float, float]:
    """A few epochs far from all others, such as a dropout's, would flatten the rest of the night."""
    low, high = np.nanpercentile(lowest, _RARE_PCT), np.nanpercentile(highest, 100 - _RARE_PCT)
    reach = max(high - low, _LEAST_REACH)
    return lowest[lowest >= low - reach].min(), highest[highest <= high + reach].max()


def level_panel(level: Level, lowest: np.ndarray, highest: np.ndarray) -> Panel:
    """The axis ends on multiples of ten. Values beyond it are drawn at its end, and the title says so."""
    low, high = _range_without_strays(lowest, highest)
    if level.usual:
        ticks = list(range(int(min(low, level.usual[0]) // 10 * 10), level.usual[-1] + 1, 10))
    else:
        ticks = [int((low - 2) // 10 * 10), int((high + 2) // 10 * 10 + 10)]
    title, ends = level.title, (ticks[0], ticks[-1])
    if beyond := int(np.sum((lowest < ends[0]) | (highest > ends[1]))):
        title += f", {counted(beyond, 'epoch')} off the scale"
    return Panel(title, lowest.clip(*ends), highest.clip(*ends), ticks)


def _origin_in_words(events: NightEvents, basis: Basis) -> str:
    origin = events.sources.origin(basis)
    # Until a person has checked the whole night, most of its events are still as the model found them.
    if origin == StagesFrom.CORRECTED and basis in events.sources.detectors:
        return "detected and partly corrected"
    return _EVENT_ORIGINS[origin]


def _breathing_marks(night: Night, epoch_count: int) -> BreathingMarks | None:
    events = night.events_in_use.of_kind(Basis.BREATHING)
    if not len(events.spans):
        return None
    spans = events.spans - night.conversion.offset_s
    has_kind = [touched(spans[events.among(own)], epoch_count, EPOCH_S) for own in BREATHING_MARKS.values()]
    indices = np.select(has_kind, range(len(has_kind)), NO_CLASS)
    source = " from a model" if events.is_detected.any() else ""
    return BreathingMarks(f"{_origin_in_words(events, Basis.BREATHING)} events{source}", indices)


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
                origin = _origin_in_words(events, track.basis)
                title = f"{origin.capitalize()} {_EVENT_TITLES[track.basis]}"
                yield _counts_panel(title, np.histogram(onsets, EPOCH_S * np.arange(epoch_count + 1))[0])
        elif np.isnan(values := by_epoch(track.curve)).all():
            continue
        elif isinstance(track, Counts):
            channel = analysis.main_channel(night)
            title = f"{track.curve.replace('_', ' ').capitalize()} in {channel}"
            yield _counts_panel(title, np.nan_to_num(values))
        elif isinstance(track, Level):
            panel = level_panel(track, values, by_epoch(track.upper_curve or track.curve))
            if track.curve == _CURVE_WITH_BREATHING:
                panel = panel._replace(breathing=_breathing_marks(night, epoch_count))
            yield panel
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
