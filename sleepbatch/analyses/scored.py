"""The base of the analyses that count a night's events, whether a scorer or a detector has found them."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from sleepbatch.analyses.measurement import Measurement, NightFindings, minutes_of
from sleepbatch.analyses.presentation import EventCounts, Track
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.events import NightEvents
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP
from sleepbatch.store.schemas import MEASURES, TableSchema

_LEAST_SLEEP_IN_A_PART_MIN = 10
FROM_MARKS = "from_marks"
"""A figure of a night without a usable SpO2: 1 if its scorer has marked desaturations, and 0 if not."""


class ScoredMeasurement(Measurement):
    """It needs no signal. Its rows have no channel, and the stage "sleep"."""

    version = 3
    needs = Need.STAGES | Need.SCORING | Need.EVENTS
    tables: ClassVar[Sequence[TableSchema]] = (MEASURES,)

    @property
    def introduction(self) -> str:
        return "These count the events that start or end in sleep, in each night's window."

    def tracks(self) -> Iterator[Track]:
        if self.basis:
            yield EventCounts(self.basis)

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        sources, families = night.event_sources, night.conversion.event_families.values()
        return bool(self.basis and (self.basis in sources.detectors or sources.has(self.basis, families)))

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        night = night.with_marks_moved()
        staging = night.staging
        findings = NightFindings.of(night)
        events = None
        if SLEEP in findings.stages.with_sleep_and_whole():
            events = night.events_in_use.in_window(staging, staging.main_night).for_index(self.basis)
        if reasons := night.event_sources.why_withheld(self.basis):
            findings.remarks += reasons
        elif events is None or not events.is_asleep.any():
            findings.explain("no scored sleep")
        else:
            self.count(night, signals, events, findings)
            for of_part, epochs in findings.each_part():
                if minutes_of(events.is_asleep & epochs) >= _LEAST_SLEEP_IN_A_PART_MIN:
                    self.count(night, signals, events.in_part(epochs), of_part)
        return findings.output()

    @abstractmethod
    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        """Add the measures of a night that has sleep."""


def add_index(
    findings: NightFindings,
    name: str,
    scored: NightEvents,
    spans: np.ndarray,
    within: np.ndarray | None = None,
    stage: str = SLEEP,
) -> None:
    """Add the events per hour of sleep, or of the part of it that is `within`."""
    count, minutes = scored.count(spans, within), minutes_of(scored.is_asleep if within is None else within)
    findings.add_value("", stage, name, 60 * count / (minutes or math.nan), "/h", minutes, count)
