"""A night as the client holds it among thousands, and the settings that make it a whole night again."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sleepbatch.job.settings import Channel, Reading
from sleepbatch.night.channels import Montage, best_channel, montage_of
from sleepbatch.night.data import NightData
from sleepbatch.night.events import EventSources
from sleepbatch.night.hypnograms import NightHypnograms
from sleepbatch.night.night import Masking
from sleepbatch.sleep.event_edits import EventEdits
from sleepbatch.sleep.review import NightEdits
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import reading_for
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.store import Store


@dataclass(frozen=True)
class NightSettings:
    """What all nights of a job have in common. `Night` explains them."""

    roles: Mapping[str, Channel] = field(default_factory=dict)
    by_model: bool = False
    masking: Masking = Masking()
    reading: Reading = field(default_factory=Reading)
    detectors: Mapping[str, Collection[Basis]] = field(default_factory=dict)
    part_kinds: Sequence[str] = ()

    def night(
        self, store: Store | None, entry: Entry, receipt: Receipt, edits: NightEdits, event_edits: EventEdits
    ) -> NightData:
        montage, units = montage_of(receipt.conversion.channels), dict[str, str]()
        for wanted in reversed(list(self.roles.values())):
            if wanted.unit and (pick := best_channel(montage, wanted)):
                units |= dict.fromkeys(pick.labels, wanted.unit)
        return NightData(
            entry,
            receipt,
            store,
            self.by_model,
            edits,
            units,
            self.masking,
            reading_for(entry, self.reading).breathing_scored,
            self.detectors,
            self.part_kinds,
            event_edits,
        )


@dataclass(frozen=True, eq=False)
class BriefNight:
    """It has the stages and what the receipt says. Only the whole night can read signals and tables."""

    entry: Entry
    receipt: BriefReceipt
    settings: NightSettings
    edits: NightEdits
    event_edits: EventEdits
    event_sources: EventSources

    @property
    def recording(self) -> str:
        return self.receipt.recording

    @property
    def subject(self) -> str:
        return self.receipt.subject

    @property
    def conversion(self) -> Conversion:
        return self.receipt.conversion

    @property
    def montage(self) -> Montage:
        return montage_of(self.conversion.channels)

    @cached_property
    def staging(self) -> NightHypnograms:
        return NightHypnograms.of(
            self.entry, self.conversion, self.settings.by_model, self.receipt.staged, self.edits
        )

    def whole(self, store: Store) -> NightData:
        return self.settings.night(store, self.entry, self.receipt.whole(), self.edits, self.event_edits)
