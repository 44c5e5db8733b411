"""Summarise the cohort's scored events: how each name was counted, and which nights have no AHI."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from sleepbatch.analysis.nights import CohortNights
from sleepbatch.analysis.staging import StagedRecording, epochs_of
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import Breathing


@dataclass(frozen=True)
class EventSummary:
    names: pd.DataFrame
    """One row for each event name and the family that it was counted as."""
    not_understood: Sequence[str]
    """The recordings without an AHI because some of their event names were not understood."""
    not_scored: Sequence[str]
    """The recordings without an AHI because nothing shows that their breathing was scored."""
    rows_left_out: int
    """The number of rows in all scorings that held free text or an unknown event name."""


def _names_table(recordings: Iterable[StagedRecording]) -> pd.DataFrame:
    rows = []
    for recording in recordings:
        events = recording.events
        in_sleep: Counter[str] = Counter()
        if recording.stages is not None:
            in_sleep = events.counts_in_sleep(recording.stages, epochs_of(recording.main_night))
        for name, count in Counter(event.type for event in events.events).items():
            rows.append(
                {
                    "name": name,
                    "family": events.families[name],
                    "events": count,
                    "in_sleep": in_sleep[name],
                    "recordings": 1,
                }
            )
    if not rows:
        return pd.DataFrame()
    table = pd.DataFrame(rows).groupby(["name", "family"], as_index=False).sum()
    table.insert(2, "in_ahi", table["family"].isin(IN_AHI))
    table = table.sort_values(["in_ahi", "family", "name"], ascending=[False, True, True])
    return table.assign(in_ahi=table["in_ahi"].map({True: "yes", False: "no"}))


def summarise_events(nights: CohortNights) -> EventSummary:
    def recordings_with(status: Breathing) -> list[str]:
        return list(nights.table.loc[nights.table["ahi_status"] == status.value, "recording"])

    recordings = nights.recordings.values()
    return EventSummary(
        names=_names_table(recordings),
        not_understood=recordings_with(Breathing.NOT_UNDERSTOOD),
        not_scored=recordings_with(Breathing.NOT_SCORED),
        rows_left_out=sum(recording.inputs.conversion.rows_left_out for recording in recordings),
    )
