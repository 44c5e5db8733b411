"""A night's hypnograms, which of them is in use, and its window. This is decided nowhere else."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sleepbatch.sleep.night_stages import NightStages
from sleepbatch.sleep.periods import find_periods
from sleepbatch.sleep.review import NightEdits, ReviewMarks
from sleepbatch.sleep.scorings import Hypnogram, stage_groups
from sleepbatch.sleep.stages import EPOCH_S, Correction, StagesFrom, from_text
from sleepbatch.sleep.window import Window
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.store.receipts import Conversion, ScorerKind, StagedNight
from sleepbatch.store.staleness import fingerprint

SCORING, MODEL, CORRECTED = "scoring", "model", "corrected"
"""The names of a night's hypnograms. That of a further scorer has the scorer's name."""
# A lights-off time up to this long before the recording starts belongs to the same evening, not the next day.
_EARLY_LIGHTS_S = 2 * 3600


def _corrected(correction: Correction) -> Hypnogram:
    names, rows = np.unique(correction.labels, return_inverse=True)
    hypnogram = Hypnogram(names.tolist(), rows, correction.stages, correction.classes, StagesFrom.CORRECTED)
    return replace(hypnogram, changed_epochs=correction.changed_epochs)


def _clock_is_lost_at(conversion: Conversion) -> float:
    """The time from which the signal no longer follows the clock."""
    if conversion.unknown_pause_s is not None:
        return conversion.unknown_pause_s
    if any(notice.kind == "unknown_pause" for notice in conversion.warnings):
        # An earlier release did not keep which of the gaps it is, so it may be the first.
        return sum(conversion.stretches[0])
    return math.inf


class Lights(NamedTuple):
    times: dict[str, float]
    """Those of "off" and "on", in seconds after the start of the recording."""
    after_pause: list[str]
    """The states whose clock time in a table is left out, because it follows a pause of unknown length."""


def lights_of(entry: Entry, conversion: Conversion) -> Lights:
    """A time from a subject table or manifest replaces the one from the scoring.

    A clock time is left out if the recording has no start time, or if it follows a pause of unknown length.
    """
    times, after_pause = dict(conversion.lights), []
    # Sorting puts "off" first, which is needed to place "on".
    for state, (seconds, is_clock_time) in sorted(entry.lights.items()):
        if not is_clock_time:
            times[state] = seconds
        elif conversion.start_clock_s is not None:
            earliest = times.get("off", 0.0) if state == "on" else -_EARLY_LIGHTS_S
            if earliest >= (conversion.duration_s or DAY_S):
                # A mistyped lights-off must not push lights-on into the next day.
                earliest = 0.0
            elapsed_s = (seconds - conversion.start_clock_s - earliest) % DAY_S + earliest
            if elapsed_s > _clock_is_lost_at(conversion) + 1:
                after_pause.append(state)
            else:
                times[state] = elapsed_s
    return Lights(times, after_pause)


class Markers(NamedTuple):
    """The times of lights-off and lights-on, in seconds after the start of epoch 0."""

    from_scoring: list[tuple[float, str]]
    from_table: dict[str, float]
    after_pause: list[str]
    """See `Lights`."""

    def periods_of(self, stages: np.ndarray) -> tuple[list[Window], int]:
        """Also return the index of the main night."""
        periods, main = find_periods(stages, self.from_scoring, self.from_table)
        if doubts := [f"the table's lights-{state} cannot be placed" for state in self.after_pause]:
            periods[main] = replace(periods[main], doubts=(*periods[main].doubts, *doubts))
        return periods, main


@dataclass(frozen=True)
class NightHypnograms:
    entry: Entry
    conversion: Conversion
    by_model: bool = False
    """True where a model's stages take the place of the scorer's, as in a store that `predict` wrote."""
    predicted: Hypnogram | None = None
    correction: Correction | None = None
    correction_error: str | None = None
    """Why the night's edited hypnogram cannot be used."""
    marks: ReviewMarks = ReviewMarks()

    @classmethod
    def of(
        cls,
        entry: Entry,
        conversion: Conversion,
        by_model: bool,
        staged: StagedNight | None,
        edits: NightEdits,
    ) -> Self:
        predicted = Hypnogram.of_classes(staged.indices, staged.classes) if staged else None
        return cls(entry, conversion, by_model, predicted, *edits)

    @cached_property
    def further(self) -> Mapping[str, Hypnogram]:
        """The scorings of the source that are not in use."""
        conversion, found = self.conversion, {}
        unknown = ScorerKind(StagesFrom.SCORER, stage_groups(conversion.merged_stages))
        for name, text in conversion.other_scorers.items():
            origin, merged = conversion.scorer_kinds.get(name, unknown)
            found[f"scorer {name}" if name in (SCORING, MODEL, CORRECTED) else name] = Hypnogram.of_scoring(
                from_text(text), merged, origin
            )
        return {name: hypnogram for name, hypnogram in found.items() if not hypnogram.is_empty}

    @cached_property
    def named(self) -> Mapping[str, Hypnogram]:
        """Every hypnogram that gives some epoch a stage."""
        conversion, found = self.conversion, dict(self.further)
        if not (self.by_model and conversion.stages_are_withheld):
            merged = stage_groups(conversion.merged_stages)
            scoring = Hypnogram.of_scoring(conversion.hypnogram, merged, conversion.stages_from)
            found = {SCORING: replace(scoring, changed_epochs=conversion.changed_epochs)} | found
        if self.predicted:
            found[MODEL] = self.predicted
        if self.correction:
            found[CORRECTED] = _corrected(self.correction)
        return {name: hypnogram for name, hypnogram in found.items() if not hypnogram.is_empty}

    @property
    def in_use(self) -> Hypnogram | None:
        """The hypnogram that the night's statistics and measures rest on."""
        if self.correction_error:
            # Without the person's corrections, the results would not be the ones that they expect.
            return None
        return self.named.get(CORRECTED if self.correction else MODEL if self.by_model else SCORING)

    @property
    def origin(self) -> StagesFrom:
        """Where the stages in use come from, or would come from if the night had any."""
        if self.correction:
            return StagesFrom.CORRECTED
        return StagesFrom.MODEL if self.by_model else self.conversion.stages_from

    @property
    def markers(self) -> Markers:
        conversion, lights = self.conversion, lights_of(self.entry, self.conversion)
        from_scoring = [(time - conversion.offset_s, state) for time, state in conversion.light_marks]
        from_table = {
            state: time - conversion.offset_s
            for state, time in lights.times.items()
            if state in self.entry.lights and state not in lights.after_pause
        }
        return Markers(from_scoring, from_table, lights.after_pause)

    @cached_property
    def _found_periods(self) -> tuple[list[Window], int]:
        return self.markers.periods_of(self.in_use.stages) if self.in_use else ([], 0)

    @property
    def periods(self) -> Sequence[Window]:
        """The nights and naps in order of time. There are none without stages."""
        return self._found_periods[0]

    @property
    def main_period(self) -> int:
        """The index of the main night in `periods`."""
        return self._found_periods[1]

    @property
    def main_night(self) -> Window:
        return self.periods[self.main_period]

    @property
    def window(self) -> NightStages:
        """The main night. Without stages, it lies between the lights markers, or else is the recording."""
        if hypnogram := self.in_use:
            main = self.main_night
            return NightStages.of(
                hypnogram.stages[main.start : main.stop], main.start, hypnogram.classes.values()
            )
        lights = {
            state: math.floor((seconds - self.conversion.offset_s) / EPOCH_S)
            for state, seconds in lights_of(self.entry, self.conversion).times.items()
        }
        whole = range(self.conversion.epoch_count)
        return NightStages.unscored(
            whole[max(lights.get("off", 0), 0) : max(lights.get("on", len(whole)), 0)] or whole
        )

    @cached_property
    def window_key(self) -> str:
        window = self.window
        return fingerprint(window.first_epoch, " ".join(window.labels.tolist()))
