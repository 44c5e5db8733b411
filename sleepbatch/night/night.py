"""One night: its signals, their clean epochs, its events and its hypnograms. Each is read on demand."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from sleepbatch.job.settings import Channel, Job
from sleepbatch.night.channels import Montage, best_channel, montage_of
from sleepbatch.night.events import FAMILIES_OF, EventSources, NightEvents, bases_of
from sleepbatch.night.hypnograms import SCORING, NightHypnograms
from sleepbatch.sleep.event_edits import EventEdits, FoundEvent, kind_of_type, moved_marks
from sleepbatch.sleep.event_verdicts import Judgement
from sleepbatch.sleep.review import NightEdits
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom, touched
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.sources.channels import Pick, canonical
from sleepbatch.sources.entry import Entry
from sleepbatch.store.epochs import SampleReader
from sleepbatch.store.night_tables import Curve, bad_signal_by_role, curves_in
from sleepbatch.store.predictions import NightPrediction, read_prediction
from sleepbatch.store.receipts import AnalysisReceipt, Conversion, Receipt
from sleepbatch.store.schemas import CURVES, DETECTIONS, EVENTS, QUALITY, TableSchema
from sleepbatch.store.store import Store

if TYPE_CHECKING:
    from sleepbatch.night.cap import CapSignals
    from sleepbatch.night.signals import RoleSignal, SignalCheck, SignalChecks

Small = TypeVar("Small")
Arrays = TypeVar("Arrays", bound=tuple[np.ndarray, ...])
_MOST_SHARED_BYTES = 2**27
_ALL, _NONE = {"all", "yes", "true", "1", "reversed"}, {"none", "no", "false", "0"}


class Need(Flag):
    """What an analysis reads of a night, besides the channels that it chooses."""

    NOTHING = 0
    SCORING = auto()
    """The source's stages and events."""
    CLEAN_EPOCHS = auto()
    STAGES = auto()
    """The stages in use, within the night's window."""
    START_TIME = auto()
    WHOLE_NIGHT = auto()
    """Every channel with its true unit, and the sleeper's age and sex. With STAGES, also every hypnogram."""
    MASK = auto()
    """What `mask.py` reads besides the stages and the clean epochs. Also the filters, and the polarity."""
    EVENTS = auto()
    """The events in use, which may be a detector's, with a person's corrections."""


class Masking(NamedTuple):
    """The settings that every measure follows, the user's own included."""

    arousals: bool = False
    movements: bool = True
    reversed_eeg: Sequence[str] = ()

    @classmethod
    def of(cls, job: Job) -> Self:
        return cls(job.measure.mask_arousals, job.measure.mask_movements, job.measure.reversed_eeg)


def _as_events(table: pa.Table, families: Mapping[str, str]) -> NightEvents:
    """A row whose name has no family is no event."""
    rows = zip(*table.select(["onset_s", "duration_s", "type"]).to_pydict().values(), strict=True)
    return NightEvents.of(
        (onset, onset + length, name, families[name]) for onset, length, name in rows if name in families
    )


def _as_found(scored: NightEvents) -> list[FoundEvent]:
    return [
        FoundEvent(start, end - start, name, family, StagesFrom.SCORER.value)
        for start, end, name, family in scored.rows
    ]


@dataclass
class NightMemory:
    """What the analyses of one task share, so that none repeats another's work."""

    samples: SampleReader
    checks_signals: bool = False
    """Whether a signal that is read whole is checked for bad epochs on the way."""
    scratch: Path | None = None
    """A folder for what does not fit into memory."""
    checks: SignalChecks = field(default_factory=dict)
    tables: dict[str, pa.Table] = field(default_factory=dict)
    """What this task has computed, by its path in the store."""
    arrays: dict[Hashable, Any] = field(default_factory=dict)
    small: dict[Hashable, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Night:
    """Its only settings are those behind a `Need`, so an analysis can read only what it declares."""

    entry: Entry
    receipt: Receipt
    store: Store | None = None
    """None for a night of arrays."""
    by_model: bool = False
    """See `NightHypnograms`."""
    edits: NightEdits = NightEdits()
    units: Mapping[str, str] = field(default_factory=dict)
    """The true unit of each channel whose file has a wrong one, by its label."""
    masking: Masking = Masking()
    breathing_scored: bool | None = None
    """What the job or the manifest says."""
    detectors: Mapping[str, Collection[Basis]] = field(default_factory=dict)
    """The job's, each with the kinds of event that it is known to look for."""
    part_kinds: Sequence[str] = ()
    """The setting measure.parts."""
    event_edits: EventEdits = EventEdits()
    memory: NightMemory | None = None
    """Without it, only the receipt can be read."""
    needs: Need = ~Need.NOTHING
    builds_on: Mapping[str, AnalysisReceipt] | None = None
    """The results that an analysis may read. One that is switched off or has failed is absent."""

    @property
    def used(self) -> Mapping[str, AnalysisReceipt]:
        """Outside an analysis, these are all of its results."""
        return self.receipt.analyses if self.builds_on is None else self.builds_on

    @property
    def recording(self) -> str:
        return self.entry.recording

    @property
    def subject(self) -> str:
        return self.entry.subject

    @property
    def conversion(self) -> Conversion:
        return self.receipt.conversion

    @cached_property
    def montage(self) -> Montage:
        return montage_of(self.conversion.channels)

    def with_results(self, results: Mapping[str, AnalysisReceipt]) -> Self:
        return replace(self, receipt=self.receipt.with_analyses(dict(results)))

    def _require(self, need: Need) -> None:
        assert need in self.needs, f"The analysis must declare {need}, or its key would miss that input."

    @property
    def _memory(self) -> NightMemory:
        assert self.memory is not None, "Only an opened night has signals."
        return self.memory

    @property
    def samples(self) -> SampleReader:
        self._require(Need.WHOLE_NIGHT)
        return self._memory.samples

    @cached_property
    def staging(self) -> NightHypnograms:
        self._require(Need.STAGES)
        return NightHypnograms.of(self.entry, self.conversion, self.by_model, self.receipt.staged, self.edits)

    @cached_property
    def recording_keys(self) -> dict[bool, str]:
        """The fingerprint of the recording, by whether it includes the scoring."""
        return {True: self.conversion.signature, False: self.conversion.signal_key}

    @property
    def scored_stages(self) -> np.ndarray:
        self._require(Need.SCORING)
        return self.conversion.hypnogram

    @cached_property
    def event_rows(self) -> pa.Table:
        """The night's rows of the events table."""
        self._require(Need.SCORING)
        return self._events()

    def _events(self) -> pa.Table:
        path = EVENTS.path(self.subject, self.recording)
        if self.store is None or path not in self.conversion.files:
            return EVENTS.schema().empty_table()
        return self.store.read_table(path)

    def _scored_events(self) -> NightEvents:
        return _as_events(self._events(), self.conversion.event_families)

    @property
    def masking_edits(self) -> EventEdits:
        """The corrections of the arousals that mask epochs. A detector's do so only once they are checked."""
        edits, kind = self.event_edits, Basis.AROUSALS
        are_scored = kind in edits.checked or kind in bases_of(self.conversion.event_families.values())
        return EventEdits(
            tuple(row for row in edits.rows if row.kind == kind and are_scored and self.masking.arousals)
        )

    def _masking_events(self) -> NightEvents:
        scored = self._scored_events()
        if not self.masking_edits.rows:
            return scored
        arousals = [own for own, _ in self.masking_edits.in_use(_as_found(scored.of_kind(Basis.AROUSALS)))]
        return scored.with_replaced([Basis.AROUSALS], arousals)

    @property
    def scored_events(self) -> NightEvents:
        self._require(Need.MASK)
        return self.remembered("scored events", self._masking_events)

    @cached_property
    def sources_before_review(self) -> EventSources:
        found = {}
        for name, known in self.detectors.items():
            if (result := self.receipt.analyses.get(name)) and result.path_of(DETECTIONS):
                kinds = {*known, *bases_of(result.classes)}
                judged = dict.fromkeys(kinds, Judgement()) if result.judgements is None else result.judgements
                found[name] = {basis: own for basis, own in judged.items() if basis in kinds}
        return EventSources.of(self.conversion, self.breathing_scored, found)

    @cached_property
    def event_sources(self) -> EventSources:
        return self.sources_before_review.after(self.event_edits, self.conversion)

    @cached_property
    def found_events(self) -> list[FoundEvent]:
        """What a person can review: the events of each kind with an index, and the detectors' other ones."""
        self._require(Need.EVENTS)
        detectors = {str(basis): name for basis, name in self.sources_before_review.detectors.items()}
        found = [
            own
            for own in _as_found(self._scored_events())
            if kind_of_type(own.type) in FAMILIES_OF and kind_of_type(own.type) not in detectors
        ]
        for name in filter(self.receipt.analyses.__contains__, self.detectors):
            result = self.receipt.analyses[name]
            for kind in {*map(kind_of_type, result.classes)} - {*FAMILIES_OF}:
                detectors.setdefault(kind, name)
            if name in detectors.values():
                rows = self._table(result, DETECTIONS).select(["onset_s", "duration_s", "type", "channel"])
                found += [
                    FoundEvent(onset, length or 0, family, family, StagesFrom.MODEL.value, channel or "")
                    for onset, length, family, channel in zip(*rows.to_pydict().values(), strict=True)
                    if detectors.get(kind_of_type(family)) == name
                ]
        return found

    @cached_property
    def _corrected_events(self) -> list[tuple[FoundEvent, FoundEvent | None]]:
        corrected = self.event_sources.corrected
        pairs = self.event_edits.in_use(self.found_events) if corrected else []
        return [pair for pair in pairs if kind_of_type(pair[0].type) in corrected]

    @cached_property
    def events_in_use(self) -> NightEvents:
        self._require(Need.EVENTS)
        named, sources = {SCORING: self._scored_events()}, self.event_sources
        for name in sources.detectors.values():
            result = self.receipt.analyses[name]
            named[name] = _as_events(self._table(result, DETECTIONS), {own: own for own in result.classes})
        events = NightEvents.in_use(named, sources)
        if not (replaced := FAMILIES_OF if self.event_edits.error else sources.corrected):
            return events
        return events.with_replaced(replaced, [own for own, _ in self._corrected_events])

    def with_marks_moved(self) -> Self:
        """What the scorer has noted of an event stays with it when a person moves its ends."""
        if not self._corrected_events:
            return self
        old = self.conversion
        drops, onsets = moved_marks(self._corrected_events, old.drops, old.with_arousal or [])
        new = old.model_copy(update={"drops": drops, "with_arousal": old.with_arousal and onsets})
        return replace(self, receipt=self.receipt.model_copy(update={"conversion": new}))

    @property
    def reversed_names(self) -> list[str]:
        """A night's own entry in the manifest replaces the job's setting."""
        given = self.entry.covariates.get("reversed_eeg")
        if given is None:
            return list(self.masking.reversed_eeg)
        return [name.strip() for name in re.split("[;,]", given if isinstance(given, str) else f"{given:g}")]

    def _labels_named(self, name: str) -> tuple[str, ...]:
        """The name may be a derivation, or only its first electrode."""
        if pick := best_channel(self.montage, Channel(kind="eeg", prefer=[name])):
            return pick.labels[:1]
        return tuple(
            label for label, *_ in self.montage if canonical(label).startswith(f"{canonical(name)}-")
        )

    def is_reversed(self, labels: Sequence[str]) -> bool:
        """Whether the user has said that this EEG has the wrong sign."""
        self._require(Need.MASK)
        return any(
            name.casefold() in _ALL or labels[0] in self._labels_named(name) for name in self.reversed_names
        )

    def unknown_reversed_names(self) -> list[str]:
        names = [name for name in self.reversed_names if name.casefold() not in _ALL | _NONE]
        return [name for name in names if not self._labels_named(name)]

    def signal(self, name: str, pick: Pick) -> RoleSignal:
        # This imports the kernels, which only the workers need.
        from sleepbatch.night.cap import ReferencedSignal
        from sleepbatch.night.signals import RoleSignal

        memory = self._memory
        checks = memory.checks if memory.checks_signals else None
        if pick.reference is None:
            return RoleSignal(name, pick, self.conversion, memory.samples, checks)
        cap = self.remembered((pick.reference.cap, pick.wanted.unit), lambda: self._read_cap(pick))
        return ReferencedSignal(name, pick, self.conversion, memory.samples, checks, cap)

    def _read_cap(self, pick: Pick) -> CapSignals:
        from sleepbatch.night.cap import CapSignals
        from sleepbatch.night.signals import RoleSignal

        self._require(Need.MASK)
        assert pick.reference is not None
        conversion, cap = self.conversion, pick.reference.cap
        epochs, rates = conversion.whole_epochs, {channel.label: channel.rate for channel in self.montage}

        def signal_of(label: str) -> RoleSignal:
            return RoleSignal(
                label, Pick((label,), rates[label], pick.wanted), conversion, self._memory.samples
            )

        def is_marked(label: str) -> np.ndarray:
            spans = np.reshape(conversion.artifacts_of([label]), (-1, 2)) - conversion.offset_s
            return touched(spans, conversion.epoch_count, EPOCH_S)[epochs]

        return CapSignals(cap, signal_of, epochs, map(is_marked, cap.labels), self._memory.scratch)

    def signals_of(self, analysis: str) -> dict[str, RoleSignal]:
        """The channels that one of the analyses in `used` has read, with the units that their file states."""
        result, rates = self.used[analysis], {channel.label: channel.rate for channel in self.montage}
        return {
            role: self.signal(
                role, Pick(labels, rates[labels[0]], Channel.model_validate({"kind": result.kinds[role]}))
            )
            for role, labels in result.channels.items()
        }

    def checked(self, signal: RoleSignal) -> SignalCheck:
        self._require(Need.CLEAN_EPOCHS)
        return signal.check()

    def table_of(self, analysis: str, table: TableSchema) -> pa.Table:
        """The rows that one of the analyses in `used` has written."""
        result = self.used.get(analysis)
        return self._table(result, table) if result else table.schema().empty_table()

    def _table(self, result: AnalysisReceipt, table: TableSchema) -> pa.Table:
        path, tables = result.path_of(table), self.memory.tables if self.memory else {}
        if path is None:
            return table.schema().empty_table()
        if path not in tables:
            assert self.store is not None, "A night of arrays has all its tables in memory."
            # An earlier release may have written fewer columns.
            both = [table.schema().empty_table(), self.store.read_table(path)]
            tables[path] = pa.concat_tables(both, promote_options="default")
        return tables[path]

    @cached_property
    def bad_signal(self) -> dict[str, BadSignal]:
        """The marks of each role that has a channel. A table of features has none."""
        table = self.table_of(QUALITY.name, QUALITY)
        return bad_signal_by_role(table, self.used[QUALITY.name].channels) if len(table) else {}

    @cached_property
    def curves(self) -> dict[str, dict[tuple[str, str], Curve]]:
        """By the name of the analysis."""
        return {name: curves_in(self.table_of(name, CURVES)) for name in self.used}

    @cached_property
    def prediction(self) -> NightPrediction | None:
        """Only in a store that `predict` wrote."""
        self._require(Need.STAGES)
        staged = self.receipt.staged
        return (
            read_prediction(self.store, self.receipt, list(staged.classes)) if self.store and staged else None
        )

    def remembered(self, key: Hashable, make: Callable[[], Small]) -> Small:
        """Something small that several analyses need."""
        if key not in self._memory.small:
            self._memory.small[key] = make()
        return self._memory.small[key]

    def shared(self, key: Hashable, make: Callable[[], Arrays]) -> Arrays:
        """Arrays that several analyses need. They are kept while there is room, so do not change them."""
        kept = self._memory.arrays
        if key in kept:
            return kept[key]
        arrays = make()
        if sum(array.nbytes for group in (arrays, *kept.values()) for array in group) <= _MOST_SHARED_BYTES:
            kept[key] = arrays
        return arrays
