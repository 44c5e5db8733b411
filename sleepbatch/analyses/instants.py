"""The analysis behind an events job: each channel's value at regular instants inside scored events."""

from __future__ import annotations

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.roles import RoleAnalysis
from sleepbatch.errors import Notice, Notices
from sleepbatch.job.settings import Events
from sleepbatch.night.analysis import ChosenSignals, Output, setting
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.stages import EPOCH_S, stages_at
from sleepbatch.store.epochs import stage_names
from sleepbatch.store.schemas import INSTANTS

if TYPE_CHECKING:
    from sleepbatch.night.signals import Block


class EventInstants(NamedTuple):
    """The instants of a night that lie in exactly one event and in a whole epoch, in order of time."""

    time_s: np.ndarray
    event: np.ndarray
    epoch: np.ndarray
    seconds_into_epoch: np.ndarray
    shared: int
    """The number of instants that were left out because they lie in two events, and so have no one class."""


def _find_instants(night: Night, settings: Events) -> EventInstants:
    ticks, owners = [np.zeros(0, int)], [np.zeros(0, int)]
    for event in night.event_rows.to_pylist():
        if any(fnmatchcase(event["type"].casefold(), pattern.casefold()) for pattern in settings.ignore):
            continue
        span_s = np.array([event["onset_s"], event["onset_s"] + event["duration_s"]])
        first, stop = np.ceil(span_s * settings.rate - 1e-6).astype(int)
        ticks.append(np.arange(first, stop))
        owners.append(np.full(len(ticks[-1]), event["event"]))
    distinct, first_seen, counts = np.unique(np.concatenate(ticks), return_index=True, return_counts=True)
    time_s = distinct[counts == 1] / settings.rate
    events = np.concatenate(owners)[first_seen[counts == 1]]
    epochs, seconds = np.divmod(time_s - night.conversion.offset_s, EPOCH_S)
    has_signal = np.isin(epochs, night.conversion.whole_epochs)
    return EventInstants(
        time_s[has_signal],
        events[has_signal].astype("i4"),
        epochs[has_signal].astype("i4"),
        seconds[has_signal],
        shared=int(np.count_nonzero(counts > 1)),
    )


def _values_at(instants: EventInstants, block: Block) -> np.ndarray:
    """Take the last sample at or before each instant of the block."""
    here = np.isin(instants.epoch, block.epochs[block.inner])
    rows = np.searchsorted(block.epochs, instants.epoch[here])
    samples_in = (instants.seconds_into_epoch[here] * block.role.pick.rate + 1e-6).astype(int)
    return block.values[np.minimum(block.bounds[rows] + samples_in, block.bounds[rows + 1] - 1)]


@dataclass(frozen=True, kw_only=True)
class InstantAnalysis(RoleAnalysis):
    name = "instants"
    needs = Need.SCORING
    tables = (INSTANTS,)

    settings: Events = setting("events")
    columns: list[str]
    """The roles that any recording of the cohort has."""

    def analyse(self, night: Night, signals: ChosenSignals) -> Output:
        if not len(night.event_rows):
            return Output(warnings=[Notice("no_events", "It has no scored events.")])
        instants = _find_instants(night, self.settings)
        warnings = Notices()
        if instants.shared:
            warnings.add(
                "instants_in_two_events", f"Left out {instants.shared:,} instants that lie in two events."
            )

        values = {column: np.full(len(instants.time_s), np.nan, "f4") for column in self.columns}
        keep = np.ones(len(instants.time_s), bool)
        for role in signals.values():
            values[role.name] = np.concatenate([_values_at(instants, block) for block in role.blocks()])
            if role.wanted.valid is None:
                continue
            lowest, highest = role.wanted.valid
            invalid = keep & ((values[role.name] < lowest) | (values[role.name] > highest))
            if invalid.any():
                warnings.add(
                    "invalid_instants",
                    f"Left out {invalid.sum():,} instants in which {role.pick.name} is outside "
                    "its valid range.",
                )
                keep &= ~invalid

        epochs, events = instants.epoch[keep], instants.event[keep]
        stages = stage_names(stages_at(night.scored_stages, epochs))
        types = night.event_rows["type"].take(events)
        table = pa.table(
            [
                epochs,
                stages,
                instants.time_s[keep],
                events,
                types,
                *(column[keep] for column in values.values()),
            ],
            schema=INSTANTS.schema((column, pa.float32()) for column in self.columns),
        )
        return Output({INSTANTS.name: table}, warnings, {"classes": sorted(types.unique().to_pylist())})
