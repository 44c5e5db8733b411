"""The base of the analyses that count scored events."""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from sleepbatch.analyses.measurement import Measurement, NightFindings, minutes_of
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import Breathing, Event, breathing_status, sleep_epochs
from sleepbatch.sleep.night_stages import SLEEP
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis
from sleepbatch.store.schemas import MEASURES, TableSchema
from sleepbatch.store.staleness import Input, Keys, fingerprint

FROM_MARKS = "from_marks"
"""A figure of a night without a usable SpO2: 1 if its scorer has marked desaturations, and 0 if not."""


@dataclass(frozen=True)
class Scored:
    """A night's scored events, in order. Times are in seconds from the start of the window."""

    spans: np.ndarray
    names: np.ndarray
    families: np.ndarray
    is_asleep: np.ndarray
    """For each epoch of the window."""
    has_breathing: bool

    @classmethod
    def of(cls, night: Night, findings: NightFindings, is_asleep: np.ndarray) -> Self:
        columns, conversion = night.event_rows.to_pydict(), night.conversion
        events = sorted(map(Event, columns["onset_s"], columns["duration_s"], columns["type"]))
        spans = (
            np.array([event[:2] for event in events], float).reshape(-1, 2).cumsum(axis=1) - findings.origin_s
        )
        names = np.array([event.type for event in events], str)
        families = np.array([conversion.event_families.get(name, "") for name in names], str)
        has_breathing = conversion.breathing == Breathing.SCORED
        if len(night.staging.periods) > 1:
            # A scorer may have scored only one night of several.
            inside = (spans[:, 1] >= 0) & (spans[:, 0] < EPOCH_S * len(is_asleep))
            inside |= families == "position"
            spans, names, families = spans[inside], names[inside], families[inside]
            has_breathing &= breathing_status(
                dict(zip(names, families, strict=True)), doubtful=False
            ) == Breathing.SCORED or not any(
                family in IN_AHI for family in conversion.event_families.values()
            )
        return cls(spans, names, families, is_asleep, has_breathing)

    def among(self, families: Collection[str]) -> np.ndarray:
        return np.isin(self.families, list(families))

    def count(self, spans: np.ndarray, within: np.ndarray | None = None) -> int:
        """The spans that start or end in sleep, and optionally within some epochs."""
        epochs = sleep_epochs(spans, self.is_asleep)
        return int(np.sum(np.append(self.is_asleep if within is None else within, False)[epochs]))


class ScoredMeasurement(Measurement):
    """It needs no signal. Its rows have no channel, and the stage "sleep"."""

    version = 2
    needs = Need.STAGES | Need.SCORING
    tables: ClassVar[Sequence[TableSchema]] = (MEASURES,)
    families: ClassVar[Collection[str]] = ()
    """It applies to a night that has an event of one of these."""
    basis: ClassVar[Basis | None] = None
    """The job or the manifest may say whether this was scored. That then decides whether it applies."""

    @property
    def introduction(self) -> str:
        return "These count the scored events that start or end in sleep, in each night's window."

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        conversion = night.conversion
        has_events = any(family in self.families for family in conversion.event_families.values())
        return conversion.said_scored.get(self.basis or "", has_events)

    def further_keys(self, night: Night) -> Keys:
        conversion = night.conversion
        meanings: list[object] = [conversion.event_families, conversion.breathing, conversion.drops]
        if not conversion.has_older_events:
            meanings += [conversion.with_arousal, conversion.said_scored]
        return {Input.EVENTS: fingerprint(*meanings)}

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings = NightFindings(night.staging.window, night.conversion.offset_s)
        is_asleep = findings.stages.with_sleep_and_whole().get(SLEEP)
        if is_asleep is None or not is_asleep.any():
            findings.explain("no scored sleep")
        else:
            self.count(night, signals, Scored.of(night, findings, is_asleep), findings)
        return findings.output()

    @abstractmethod
    def count(self, night: Night, signals: ChosenSignals, scored: Scored, findings: NightFindings) -> None:
        """Add the measures of a night that has sleep."""


def add_index(
    findings: NightFindings, name: str, scored: Scored, spans: np.ndarray, within: np.ndarray | None = None
) -> None:
    """Add the events per hour of sleep, or of the part of it that is `within`."""
    count, minutes = scored.count(spans, within), minutes_of(scored.is_asleep if within is None else within)
    findings.add_value("", SLEEP, name, 60 * count / (minutes or math.nan), "/h", minutes, count)
