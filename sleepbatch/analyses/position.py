"""The body's position in each epoch, from scored events or from a channel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from sleepbatch.analyses.measurement import NightFindings, minutes_of
from sleepbatch.analyses.presentation import States, Track
from sleepbatch.analyses.scored import ScoredMeasurement
from sleepbatch.job.section import Section
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import ChosenSignals, setting
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.events import NightEvents
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_details import POSITIONS, SUPINE, Position, position_named
from sleepbatch.sleep.event_names import terms
from sleepbatch.sleep.night_stages import SLEEP, NightStages
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import of_kind
from sleepbatch.store.schemas import CURVES, MEASURES

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

_UNKNOWN = len(POSITIONS)
# A code is stored with the rounding error of its channel's range.
_CODE_TOLERANCE = 0.25
_LEAST_KNOWN_SHARE, _LEAST_SHARE_TO_GIVE = 0.8, 0.5
_MEASURES = (
    Measure(
        "supine_pct", "Supine sleep", "%", "Sleep on the back, as a share of the sleep with a known position."
    ),
)


class PositionRules(Section):
    channel: list[str] = Field([])
    """Names of the position channel, best first. By default it is found by its label."""
    codes: dict[Position, float | list[float]] = Field({})
    """The channel's value or values in each position. Without codes, only scored events give the position."""


def _most_of_epoch(codes: np.ndarray) -> np.ndarray:
    """`codes` is epochs × moments. The result is NaN where the position is unknown."""
    commonest = np.array([(codes == code).sum(axis=1) for code in range(_UNKNOWN + 1)]).argmax(axis=0)
    return np.where(commonest == _UNKNOWN, np.nan, commonest)


def _from_events(scored: NightEvents) -> np.ndarray:
    seconds = np.full(EPOCH_S * len(scored.is_asleep), _UNKNOWN, "i1")
    rows = scored.among(["position"])
    spans = scored.spans[rows]
    durations, distances = spans[:, 1] - spans[:, 0], np.diff(spans[:, 0])
    # Some systems mark only each change of position, with a token duration.
    marks_changes = (
        len(spans) > 0
        and durations.max() <= EPOCH_S
        and not np.any(np.isclose(distances, durations[:-1], atol=1))
    )
    for (start, end), name in zip(spans, scored.names[rows], strict=True):
        position = position_named(name)
        stop = None if marks_changes or end == start else max(round(end), 0)
        seconds[max(round(start), 0) : stop] = POSITIONS.index(position) if position else _UNKNOWN
    return _most_of_epoch(seconds.reshape(-1, EPOCH_S))


def _from_channel(signal: RoleSignal, stages: NightStages, rules: PositionRules) -> np.ndarray:
    positions = np.full(len(stages.labels), np.nan)
    for block in signal.blocks(range(stages.first_epoch, stages.stop_epoch)):
        values = block.by_epoch(block.values)[block.inner]
        codes = np.full(values.shape, _UNKNOWN, "i1")
        for position, given in rules.codes.items():
            for value in np.atleast_1d(given):
                codes[np.abs(values - value) <= _CODE_TOLERANCE] = POSITIONS.index(position)
        positions[block.epochs[block.inner] - stages.first_epoch] = _most_of_epoch(codes)
    return positions


@dataclass(frozen=True)
class PositionAnalysis(ScoredMeasurement):
    name = "position"
    section = "Breathing"
    tables = (MEASURES, CURVES)
    without_input = "no scored position, and no channel with measure.position.codes"

    rules: PositionRules = setting("measure.position", PositionRules)

    def tracks(self) -> Iterator[Track]:
        yield States("Body position", "position", POSITIONS)

    def measures(self) -> Sequence[Measure]:
        return _MEASURES

    def methods(self, channels: Sequence[str]) -> list[str]:
        return ["Each epoch had the body position that covered most of it."]

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        names = self.rules.channel or [channel.label for channel in of_kind(montage, "position")]
        pick = best_channel(montage, Channel(prefer=names)) if self.rules.codes else None
        return ChannelChoice({"position channel": pick} if pick else {})

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        conversion = night.conversion
        return bool(choice.channels and conversion.whole) or "position" in conversion.event_families.values()

    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        conversion = night.conversion
        may_lack_some = conversion.rows_left_out or any(
            family == "artifact" and "position" in terms(name).kinds
            for name, family in conversion.event_families.items()
        )
        positions = _from_events(scored)
        if conversion.has_older_events and may_lack_some:
            findings.explain("an earlier version may have dropped positions, so run sleepbatch convert")
            positions[:] = np.nan
        for signal in signals.values():
            positions = np.where(
                np.isnan(positions), _from_channel(signal, findings.stages, self.rules), positions
            )
        known = scored.is_asleep & ~np.isnan(positions)
        if known.sum() < _LEAST_KNOWN_SHARE * scored.is_asleep.sum():
            findings.explain(f"the position is unknown in over {1 - _LEAST_KNOWN_SHARE:.0%} of sleep")
        if known.sum() >= _LEAST_SHARE_TO_GIVE * scored.is_asleep.sum():
            findings.add_epoch_curve("", "position", positions)
            share = np.mean(positions[known] == POSITIONS.index(SUPINE))
            findings.add_value("", SLEEP, "supine_pct", 100 * share, "%", minutes_of(known))
