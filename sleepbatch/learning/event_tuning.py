"""Choose a detector's thresholds and the names that it may give, on nights that its models have not seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sleepbatch.learning import metrics
from sleepbatch.learning.event_model import Cut, EventModel, SensorRule, summed_by_name
from sleepbatch.learning.events import best_threshold, counted, flags_of, tally_epochs, tally_events
from sleepbatch.learning.step_layout import SensedNight, StepLayout
from sleepbatch.sleep.sought_events import Naming

_FEWEST_OF_A_TYPE, _LEAST_F1_OF_A_TYPE, _LEAST_SHARE_NAMED = 20, 0.6, 0.9


class ScoredSteps(NamedTuple):
    """A scorer's work on one night. Each flag is of one step."""

    events: np.ndarray
    types: np.ndarray
    """The index of each event's type."""
    is_scored: np.ndarray
    is_wake: np.ndarray
    """These steps have a stage, but are not scored."""
    has_stages: bool


def whole_epochs_of(layout: StepLayout, flags: np.ndarray) -> np.ndarray:
    """As for an index, a step counts only if all steps of its epoch do."""
    return np.repeat(layout.by_epochs(flags).all(axis=1), layout.steps_per_epoch)


class Tally(NamedTuple):
    """What one night says of one set of sensors."""

    in_sleep: np.ndarray
    without_stages: np.ndarray
    types: np.ndarray
    type_probabilities: np.ndarray


def tally_night(model: EventModel, night: SensedNight, scored: ScoredSteps) -> Tally:
    layout, if_asleep = model.layout, model.event_probabilities(night)

    def tally(probabilities: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
        is_counted = whole_epochs_of(layout, is_scored & night.is_analysed)
        if not layout.by_epoch:
            return tally_events(probabilities, scored.events, is_counted, layout.shortest_steps)
        has_event = layout.by_epochs(flags_of(scored.events, len(is_counted))).max(axis=1)
        rows = layout.is_row(len(is_counted))
        return tally_epochs(probabilities[rows & is_counted], has_event[is_counted[rows]])

    in_sleep = tally(if_asleep, scored.is_scored)
    everywhere = tally(if_asleep * model.sleep_probabilities(night), scored.is_scored | scored.is_wake)
    is_typed = counted(scored.events, night.is_analysed) & bool(model.typers)
    if not is_typed.any():
        return Tally(in_sleep, everywhere, np.zeros(0, int), np.zeros(0))
    return Tally(
        in_sleep, everywhere, scored.types[is_typed], model.type_probabilities(night, scored.events[is_typed])
    )


def _tested_names(naming: Naming, types: np.ndarray, probabilities: np.ndarray) -> list[str] | None:
    """Leave out a rare name that fails, such as mixed apnea. None if the naming cannot be used."""
    if len({*naming.names} - {""}) < 2:
        return None
    given, predicted = summed_by_name(probabilities, naming.names)
    true = np.array(naming.names)[types]
    is_named = true != ""
    confusion = metrics.confusion(np.searchsorted(given, true[is_named]), predicted[is_named], len(given))
    scores = metrics.per_class(confusion)
    passes = (scores["support"] >= _FEWEST_OF_A_TYPE) & (scores["f1"] >= _LEAST_F1_OF_A_TYPE)
    passed = set(given[passes].tolist())
    if naming.required <= passed and scores["support"][passes].sum() >= _LEAST_SHARE_NAMED * len(types):
        return [name if name in passed else "" for name in naming.names]
    return None


def choose_rule(tallies: Sequence[Tally], namings: Sequence[Naming]) -> SensorRule:
    in_sleep = Cut(*best_threshold([own.in_sleep for own in tallies]))
    without_stages = Cut(*best_threshold([own.without_stages for own in tallies]))
    names = namings[-1].names
    if typed := [own for own in tallies if len(own.types)]:
        types = np.concatenate([own.types for own in typed])
        probabilities = np.vstack([own.type_probabilities for own in typed])
        names = next(filter(None, (_tested_names(own, types, probabilities) for own in namings[:-1])), names)
    return SensorRule(in_sleep, without_stages, names)
