"""The tasks that build a detector's training rows, and tune it. `detector_graph.py` connects them."""

import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.experiments.fitting import evenly_spaced
from sleepbatch.experiments.learner import Learner, NightBatch
from sleepbatch.experiments.targets import DetectionTarget, NightRows
from sleepbatch.learning.event_model import EventModel, SensorRule
from sleepbatch.learning.event_tuning import ScoredSteps, Tally, choose_rule, tally_night
from sleepbatch.learning.recipe import TrainingRows, stack_rows
from sleepbatch.learning.stager import Member
from sleepbatch.learning.step_context import sources, step_design
from sleepbatch.learning.step_layout import SensorSet, StepLayout
from sleepbatch.sleep.stages import NO_CLASS, runs

_WAKE = 2
_SHARE_WITH_FEWER_SENSORS = 0.2
_MOST_ROWS_OF_A_HELPER = 20_000
_SLEEP = ["N1", "N2", "N3", "N4", "R"]

Tallies = dict[SensorSet, list[Tally]]


class StepRows(NamedTuple):
    rows: TrainingRows
    """The class is 0 in quiet sleep, 1 in an event, or else `_WAKE`."""
    types: np.ndarray
    """The index of each row's type of event, or NO_CLASS."""


def detection_target(learner: Learner) -> DetectionTarget:
    assert isinstance(learner.dataset.target, DetectionTarget)
    return learner.dataset.target


def layout_of(learner: Learner) -> StepLayout:
    return detection_target(learner).layout(learner.columns)


def _types(target: DetectionTarget, rows: NightRows) -> np.ndarray:
    known = pa.array(target.event_types, pa.string())
    return pc.index_in(rows.extra["type"], known).fill_null(NO_CLASS).to_numpy()


def scored_steps(target: DetectionTarget, rows: NightRows) -> ScoredSteps:
    numbers = rows.extra["event"].fill_null(-1).to_numpy()
    starts, stops = runs(numbers)
    # An event that holds a shorter one is still one event.
    firsts = np.sort(np.unique(numbers[starts], return_index=True)[1])
    events = np.c_[starts, stops][firsts[numbers[starts[firsts]] >= 0]]
    is_scored = rows.extra["scored"].to_numpy()
    is_wake = pc.equal(rows.extra["stage"], "W").to_numpy() & ~is_scored
    is_staged = pc.any(pc.is_in(rows.extra["stage"], pa.array(_SLEEP))).as_py()
    has_stages = is_staged and target.sought.kind.basis is not None
    return ScoredSteps(events, _types(target, rows)[events[:, 0]], is_scored, is_wake, has_stages)


def _drop_sensors(design: np.ndarray, layout: StepLayout, roles: Sequence[str], seed: Sequence[int]) -> None:
    """Hide some of the night's sensors in some rows, so that the model also serves nights that have fewer."""
    random, role_of_column = np.random.default_rng(seed), np.array(layout.roles)[sources(layout.columns)]
    rows = np.flatnonzero(random.random(len(design)) < _SHARE_WITH_FEWER_SENSORS)
    is_hidden = random.random((len(rows), len(roles))) < 0.5
    is_hidden[np.arange(len(rows)), random.integers(len(roles), size=len(rows))] = False
    for role, hidden in zip(roles, is_hidden.T, strict=True):
        design[np.ix_(rows[hidden], role_of_column == role)] = np.nan


def step_rows(batch: NightBatch, quota: float) -> StepRows:
    """Take about `quota` rows of each night."""
    learner, parts, types = batch.learner, [], []
    target, layout = detection_target(learner), layout_of(learner)
    for position, subject in enumerate(batch.subjects):
        loaded = batch.load(position)
        night, scored = layout.night(loaded.x), scored_steps(target, loaded)
        # An event that a scorer has marked in wake is an example of neither.
        in_event = target.in_events(loaded)
        labels = np.select([scored.is_scored, scored.is_wake & ~in_event], [in_event, _WAKE], NO_CLASS)
        rows = np.flatnonzero((labels != NO_CLASS) & night.is_analysed & layout.is_row(len(labels)))
        rows = evenly_spaced(rows, quota)
        design = step_design(layout.columns, night.x, rows)
        if len(night.roles) > 1:
            seed = learner.seed, zlib.crc32(learner.dataset.nights[position].recording.encode())
            _drop_sensors(design, layout, night.roles, seed)
        parts.append(TrainingRows(design, labels[rows], np.full(len(rows), subject)))
        types.append(_types(target, loaded)[rows])
    return StepRows(stack_rows(parts), np.concatenate(types))


def _relabelled(rows: TrainingRows, labels: np.ndarray) -> TrainingRows:
    is_kept = labels != NO_CLASS
    return TrainingRows(rows.x[is_kept], labels[is_kept], rows.subjects[is_kept])


def in_sleep(part: StepRows) -> TrainingRows:
    return _relabelled(part.rows, np.where(part.rows.y == _WAKE, NO_CLASS, part.rows.y))


def _fit_helper(learner: Learner, classes: int, parts: Sequence[TrainingRows]) -> list[Member]:
    """There is none if the rows have nothing to tell apart."""
    if len(np.unique(np.concatenate([own.y for own in parts]))) < 2:
        return []
    rows = stack_rows(parts)
    recipe = replace(learner.recipe({}), classes=classes, max_rows=_MOST_ROWS_OF_A_HELPER)
    return [recipe.new_model(rows.x.shape[1]).fit(*rows)]


def fit_helpers(learner: Learner, *parts: StepRows) -> EventModel:
    """A model that still lacks its finders and its rules."""
    target = detection_target(learner)
    by_wake = [rows._replace(y=(rows.y == _WAKE).astype(int)) for rows, _ in parts]
    by_type = [_relabelled(rows, types) for rows, types in parts]
    return EventModel(
        layout_of(learner),
        finders=[],
        wakers=_fit_helper(learner, 2, by_wake),
        typers=[] if target.by_epoch else _fit_helper(learner, len(target.event_types), by_type),
        untested=SensorRule(names=target.sought.namings(target.event_types)[-1].names),
    )


def with_finders(model: EventModel, *finders: Member) -> EventModel:
    return replace(model, finders=finders)


def tally_nights(batch: NightBatch, sensor_sets: Collection[SensorSet], model: EventModel) -> Tallies:
    """Try each night with its own sensors, and with each of these sets that it has."""
    tallies: Tallies = {}
    for position in range(len(batch.indices)):
        loaded = batch.load(position)
        scored, own = (
            scored_steps(detection_target(batch.learner), loaded),
            model.layout.night(loaded.x).sensors,
        )
        for sensors in dict.fromkeys([own, *sensor_sets]):
            if sensors and {*sensors} <= {*own}:
                night = model.layout.night(loaded.x, sensors)
                tallies.setdefault(sensors, []).append(tally_night(model, night, scored))
    return tallies


def _rules(learner: Learner, parts: Sequence[Tallies]) -> Iterator[tuple[SensorSet, SensorRule]]:
    target = detection_target(learner)
    for sensors in sorted({sensors for part in parts for sensors in part}):
        tallies = [tally for part in parts for tally in part.get(sensors, [])]
        if any(tally.in_sleep[0, 1] for tally in tallies):
            yield sensors, choose_rule(tallies, target.sought.namings(target.event_types))


def tuned_model(learner: Learner, model: EventModel, *parts: Tallies) -> EventModel:
    return replace(model, rules=dict(_rules(learner, parts)))
