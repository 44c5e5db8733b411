"""A fitted detector, which gives the events of one night. `experiments/detector_graph.py` fits its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sleepbatch.learning.events import USUAL_THRESHOLD, find_events, smoothed
from sleepbatch.learning.stager import Member, mean_probabilities
from sleepbatch.learning.step_context import step_design
from sleepbatch.learning.step_layout import SensedNight, SensorSet, StepLayout

_ROWS_AT_A_TIME = 20_000


class Cut(NamedTuple):
    threshold: float = USUAL_THRESHOLD
    f1: float | None = None
    """What the inner folds reached with it. None if it could not be tested."""


class SensorRule(NamedTuple):
    """How the probabilities of a night with certain sensors become events. The inner folds decide this."""

    in_sleep: Cut = Cut()
    without_stages: Cut = Cut()
    names: Sequence[str] = ()
    """What each type is called. See `Naming`."""


class NightDetections(NamedTuple):
    probabilities: np.ndarray
    """Of each step. NaN where it was not analysed."""
    events: np.ndarray
    names: np.ndarray
    f1: float | None
    """What the inner folds reached with the same sensors."""


def summed_by_name(probabilities: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the names that may be given, and for each row the index of the most probable one."""
    given = np.array(sorted({*names} - {""}))
    return given, (probabilities @ (np.array(names)[:, None] == given)).argmax(axis=1)


@dataclass(frozen=True)
class EventModel:
    layout: StepLayout
    finders: Sequence[Member]
    """These tell a step in an event from other steps of sleep, and are averaged."""
    wakers: Sequence[Member]
    """These tell wake from sleep, for nights without stages. Few scorers mark events in wake."""
    typers: Sequence[Member]
    """These give the type of a step within an event. There are none if there is only one type."""
    untested: SensorRule = field(default_factory=SensorRule)
    rules: Mapping[SensorSet, SensorRule] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for member in self.finders for note in member.notes_))

    def _predict(self, members: Sequence[Member], night: SensedNight, rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, len(rows) // _ROWS_AT_A_TIME + 1)
        designs = (step_design(self.layout.columns, night.x, part) for part in parts)
        return np.vstack([mean_probabilities(members, design) for design in designs])

    def _second_class(self, members: Sequence[Member], night: SensedNight) -> np.ndarray:
        rows = np.flatnonzero(night.is_analysed & self.layout.is_row(len(night.x)))
        probabilities = np.full(len(night.x), np.nan, "f4")
        if len(rows):
            probabilities[rows] = self._predict(members, night, rows)[:, 1]
        if self.layout.by_epoch:
            return np.repeat(probabilities[self.layout.is_row(len(night.x))], self.layout.steps_per_epoch)
        return smoothed(probabilities)

    def event_probabilities(self, night: SensedNight) -> np.ndarray:
        """Of each step, if it is asleep. NaN where it is not analysed."""
        return self._second_class(self.finders, night)

    def sleep_probabilities(self, night: SensedNight) -> np.ndarray | float:
        return 1 - self._second_class(self.wakers, night) if self.wakers else 1

    def type_probabilities(self, night: SensedNight, events: np.ndarray) -> np.ndarray:
        """The mean over three steps of each event."""
        rows = (events[:, :1] + np.diff(events) * [0.25, 0.5, 0.75]).astype(int)
        return self._predict(self.typers, night, rows.ravel()).reshape(*rows.shape, -1).mean(axis=1)

    def detect(self, night: SensedNight, *, has_stages: bool) -> NightDetections:
        rule, layout = self.rules.get(night.sensors, self.untested), self.layout
        cut = rule.in_sleep if has_stages else rule.without_stages
        probabilities = self.event_probabilities(night) * (
            1 if has_stages else self.sleep_probabilities(night)
        )
        if layout.by_epoch:
            epochs = np.flatnonzero(layout.by_epochs(probabilities)[:, 0] >= cut.threshold)
            events = layout.steps_per_epoch * np.c_[epochs, epochs + 1]
        else:
            events = find_events(probabilities, cut.threshold, layout.shortest_steps)
        names = np.full(len(events), max(rule.names))
        if len(events) and self.typers and len({*rule.names} - {""}) > 1:
            given, best = summed_by_name(self.type_probabilities(night, events), rule.names)
            names = given[best]
        return NightDetections(probabilities, events, names, cut.f1)
