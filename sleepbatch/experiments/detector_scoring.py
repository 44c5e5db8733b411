"""Test a fold's detector on its nights, and sum up the folds: by epoch, by event and by night."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.errors import Notice
from sleepbatch.experiments.detector_fitting import detection_target, layout_of, scored_steps
from sleepbatch.experiments.learner import Learner, NightBatch
from sleepbatch.experiments.scoring import weighted_roc_auc
from sleepbatch.experiments.selection import Fit
from sleepbatch.learning import metrics
from sleepbatch.learning.event_model import EventModel
from sleepbatch.learning.event_tuning import whole_epochs_of
from sleepbatch.learning.events import counted, flags_of, matches
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.store import paths
from sleepbatch.store.outcomes import EventScores, NightTally, Outcome
from sleepbatch.store.schemas import PREDICTIONS, TESTED_EVENTS

_EPOCHS = PREDICTIONS.schema([("p_quiet", pa.float32()), ("p_event", pa.float32())])


class TestedNight(NamedTuple):
    recording: str
    tally: NightTally
    confusion: np.ndarray
    epochs: pa.Table
    events: pa.Table
    notes: Sequence[str]


def _paired_events(scored: np.ndarray, detected: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each detection and each missed event, with its index among the scored and the detected, or -1."""
    pairs = matches(scored, detected)
    partners = np.full(len(detected), -1)
    partners[pairs[:, 1]] = pairs[:, 0]
    missed = np.setdiff1d(np.arange(len(scored)), partners)
    spans = np.r_[detected, scored[missed]]
    order = np.argsort(spans[:, 0], kind="stable")
    of_detected = np.r_[np.arange(len(detected)), np.full(len(missed), -1)]
    return spans[order], np.r_[partners, missed][order], of_detected[order]


def _names_at(names: np.ndarray, indices: np.ndarray) -> pa.Array:
    return pa.array(names, pa.string()).take(pa.array(indices, mask=indices < 0))


def _test_night(
    batch: NightBatch, position: int, fit: Fit, notes: Sequence[str], model: EventModel
) -> TestedNight:
    learner, layout, loaded = batch.learner, model.layout, batch.load(position)
    target, whose = detection_target(learner), learner.dataset.nights[position]
    night, scored = layout.night(loaded.x), scored_steps(target, loaded)
    found = model.detect(night, has_stages=scored.has_stages)
    is_counted = whole_epochs_of(layout, scored.is_scored & night.is_analysed)

    def table(schema: pa.Schema, length: int, **columns: object) -> pa.Table:
        same = {"subject": whose.subject, "recording": whose.recording, "fold": fit.fold}
        return pa.table({name: [value] * length for name, value in same.items()} | columns, schema=schema)

    epochs = np.flatnonzero(layout.by_epochs(is_counted)[:, 0])
    true, predicted = (
        layout.by_epochs(flags)[epochs].any(axis=1).astype(int)
        for flags in (target.in_events(loaded), flags_of(found.events, len(is_counted)))
    )
    probabilities, classes = (
        layout.by_epochs(found.probabilities)[epochs].max(axis=1),
        pa.array(learner.classes),
    )
    by_epoch = table(
        _EPOCHS,
        len(epochs),
        epoch=epochs,
        stage=classes.take(true),
        predicted=classes.take(predicted),
        p_quiet=1 - probabilities,
        p_event=probabilities,
    )

    is_scored, is_detected = (counted(events, is_counted) for events in (scored.events, found.events))
    spans, of_scored, of_detected = _paired_events(scored.events[is_scored], found.events[is_detected])
    by_event = table(
        TESTED_EVENTS.schema(),
        len(spans),
        onset_s=loaded.extra["time_s"].take(spans[:, 0]),
        duration_s=layout.step_s * np.diff(spans)[:, 0],
        scored=_names_at(np.array(target.event_types)[scored.types[is_scored]], of_scored),
        detected=_names_at(found.names[is_detected], of_detected),
    )
    tally = NightTally(
        matched=int(np.sum((of_scored >= 0) & (of_detected >= 0))),
        scored=int(is_scored.sum()),
        detected=int(is_detected.sum()),
        hours=len(epochs) * EPOCH_S / 3600,
        lost_hours=float(np.sum(scored.is_scored & ~is_counted) * layout.step_s / 3600),
        has_stages=scored.has_stages,
        roles=night.roles,
    )
    confusion = metrics.confusion(true, predicted, 2)
    return TestedNight(whose.recording, tally, confusion, by_epoch, by_event, [*notes, *model.notes])


def detect_in_nights(
    batch: NightBatch, fit: Fit, notes: Sequence[str], model: EventModel
) -> list[TestedNight]:
    return [_test_night(batch, position, fit, notes, model) for position in range(len(batch.indices))]


def score_detections(
    learner: Learner, unscored: Outcome, seconds: float, *batches: list[TestedNight]
) -> list[Outcome]:
    """Complete, store and return the outcome."""
    nights = sorted(
        (own for batch in batches for own in batch if own.tally.hours), key=lambda own: own.recording
    )
    outcome, store, layout = unscored.model_copy(deep=True), learner.dataset.store, layout_of(learner)
    store.remove([paths.experiment_receipt(outcome.name)])
    if nights:
        epochs = pa.concat_tables(own.epochs for own in nights)
        events = pa.concat_tables(own.events for own in nights)
        true = pc.equal(epochs["stage"], "event").to_numpy().astype(int)
        outcome.roc_auc = weighted_roc_auc(true, np.c_[epochs["p_quiet"], epochs["p_event"]])
        outcome.confusions = {own.recording: own.confusion.tolist() for own in nights}
        types = Counter(zip(*events.select(["scored", "detected"]).to_pydict().values(), strict=True))
        outcome.events = EventScores(
            by_epoch=layout.by_epoch,
            folds=len(epochs["fold"].unique()),
            nights={own.recording: own.tally for own in nights},
            types=[(*names, count) for names, count in types.items()],
        )
        outcome.files = store.write_table(PREDICTIONS.path(outcome.name), epochs.combine_chunks())
        if not layout.by_epoch:
            outcome.files |= store.write_table(TESTED_EVENTS.path(outcome.name), events.combine_chunks())
    else:
        outcome.error = "Not scored, because no night has a whole scored epoch with all of its sensors."
    outcome.warnings += dict.fromkeys(Notice("experiment", note) for own in nights for note in own.notes)
    outcome.seconds = seconds + (outcome.seconds or 0)
    store.save(paths.experiment_receipt(outcome.name), outcome)
    return [outcome]
