"""The scored events of a store's nights: their rates, and a table of what was counted as what."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sleepbatch.job.settings import Reading
from sleepbatch.sleep.event_names import IN_AHI, Vocabulary
from sleepbatch.sleep.events import Breathing, Event, Mark, breathing_status, in_sleep, sort_events
from sleepbatch.sleep.stages import EPOCH_S, is_sleep
from sleepbatch.sources.tables import column_key
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.store import Store, partition

_LIMBS = ("limb_movement", "periodic_limb_movement")


@dataclass
class NightEvents:
    events: Sequence[Event]
    families: Mapping[str, str]
    breathing: Breathing
    offset_s: float
    job_says: bool | None
    """The setting source.breathing_scored."""

    def counts_in_sleep(self, hypnogram: np.ndarray, window: slice) -> Counter[str]:
        """By name: the events that start or end in an epoch of sleep inside the window."""
        asleep = in_sleep(self.events, hypnogram[window], self.offset_s + EPOCH_S * window.start)
        return Counter(event.type for event, counts in zip(self.events, asleep, strict=True) if counts)

    def of_period(self, window: slice) -> "NightEvents":
        """For one of several nights. That breathing was scored in another says nothing of this one."""
        start_s, stop_s = (self.offset_s + EPOCH_S * epoch for epoch in (window.start, window.stop))
        events = [
            event for event in self.events if start_s <= event.onset + event.duration and event.onset < stop_s
        ]
        families = {event.type: self.families[event.type] for event in events}
        breathing = breathing_status(
            families, doubtful=self.breathing == Breathing.NOT_UNDERSTOOD, job_says=self.job_says
        )
        return replace(self, events=events, families=families, breathing=breathing)

    def was_scored(self, family: str) -> bool:
        """Whether anyone looked for such events, so that finding none means a rate of 0."""
        if family in IN_AHI:
            return self.breathing == Breathing.SCORED
        return any(own == family or {own, family} <= set(_LIMBS) for own in self.families.values())

    def rates(
        self, hypnogram: np.ndarray, window: slice, cohort_names: Mapping[str, str]
    ) -> dict[str, float]:
        """Events an hour of sleep. `cohort_names` gives the family of every name that any night has."""
        hours = is_sleep(hypnogram[window]).sum() * EPOCH_S / 3600
        if not hours:
            return {}
        counts = self.counts_in_sleep(hypnogram, window)
        rates: dict[str, float] = {}
        for name, family in cohort_names.items():
            if name in self.families or self.was_scored(family):
                column = f"{column_key(name)}_per_h"
                rates[column] = rates.get(column, 0) + counts[name] / hours
        if self.breathing == Breathing.SCORED:
            rates["ahi"] = sum(n for name, n in counts.items() if self.families[name] in IN_AHI) / hours
        return rates


def load_events(store: Store, receipt: Receipt, reading: Reading) -> NightEvents:
    converted, path = receipt.converted, partition("events", receipt.subject, receipt.recording)
    rows = store.read_table(path).to_pydict() if path in converted.files else {}
    events = list(map(Event, *(rows.get(column, []) for column in ("onset_s", "duration_s", "type"))))
    if converted.breathing is not None:
        return NightEvents(
            events,
            converted.event_families,
            converted.breathing,
            converted.offset_s,
            reading.breathing_scored,
        )
    # Version 1 of the readers stored events without their families, and free text among them.
    found = sort_events(
        (Mark(*event) for event in events), Vocabulary(reading.event_names, receipt.recording)
    )
    breathing = breathing_status(
        found.families, doubtful=bool(found.doubtful), job_says=reading.breathing_scored
    )
    return NightEvents(found.events, found.families, breathing, converted.offset_s, reading.breathing_scored)


def names_table(nights: Sequence[NightEvents], counted: Sequence[Counter[str]]) -> pd.DataFrame:
    """A row for each name and family. `counted` holds each night's events in sleep."""
    rows = [
        {
            "name": name,
            "family": night.families[name],
            "events": count,
            "in_sleep": asleep[name],
            "recordings": 1,
        }
        for night, asleep in zip(nights, counted, strict=True)
        for name, count in Counter(event.type for event in night.events).items()
    ]
    if not rows:
        return pd.DataFrame()
    table = pd.DataFrame(rows).groupby(["name", "family"], as_index=False).sum()
    table.insert(2, "in_ahi", table["family"].isin(IN_AHI))
    return table.sort_values(["in_ahi", "family", "name"], ascending=[False, True, True])
