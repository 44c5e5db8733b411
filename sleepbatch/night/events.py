"""A night's events as named sets, and which set is in use for each index. This is decided nowhere else."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sleepbatch.night.hypnograms import SCORING, NightHypnograms
from sleepbatch.sleep.event_edits import EventEdits, FoundEvent
from sleepbatch.sleep.event_names import IN_AHI, LIMB_FAMILIES
from sleepbatch.sleep.event_verdicts import SHORTEST_ANALYSED_S, Doubt, Judgement, centred_in
from sleepbatch.sleep.events import Breathing, sleep_epochs
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom, is_sleep, runs, stages_at, touched
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import Trust
from sleepbatch.sleep.window import Window
from sleepbatch.store.receipts import Conversion

FAMILIES_OF = {Basis.BREATHING: IN_AHI, Basis.AROUSALS: ("arousal",), Basis.LIMBS: LIMB_FAMILIES}
"""The families that are scored together. Whoever looks for one of them looks for all."""
EVENT_WORDS = {Basis.BREATHING: "apnea or hypopnea", Basis.AROUSALS: "arousal", Basis.LIMBS: "limb movement"}


def bases_of(families: Iterable[str | None]) -> list[Basis]:
    present = set(families)
    return [basis for basis, members in FAMILIES_OF.items() if present.intersection(members)]


def _judge_checked(not_analysed: Sequence[tuple[float, float]], conversion: Conversion) -> Judgement:
    """A person's search answers every doubt, but it brings back no lost signal."""
    spans = (np.reshape(not_analysed, (-1, 2)) - conversion.offset_s) / EPOCH_S
    count = max(conversion.epoch_count, len(conversion.stages), int(spans.max(initial=1).round()))
    is_lost = touched(EPOCH_S * spans.round(3), count, EPOCH_S)
    lost = [(int(start), int(stop)) for start, stop in zip(*runs(is_lost), strict=True) if is_lost[start]]
    if lost and EPOCH_S * np.sum(~is_lost) < SHORTEST_ANALYSED_S:
        reason = f"under {SHORTEST_ANALYSED_S // 60} min of the recording could be analysed"
        return Judgement(Trust.UNRELIABLE, [reason], lost)
    return Judgement(lost=lost)


class EventSources(NamedTuple):
    """Who has looked for each kind of event. This follows from the receipts."""

    said: Mapping[Basis, bool]
    """Whether it was looked for, where more than its events tells that."""
    detectors: Mapping[Basis, str]
    """The detector whose events are in use, for each kind that no scorer has given."""
    judgements: Mapping[Basis, Judgement] = {}
    """For each of those kinds, and for one that a person has checked after a detector."""
    corrected: Collection[Basis] = ()
    """The kinds in which a person has changed an event, or for which they have searched the whole night."""

    @classmethod
    def of(
        cls,
        conversion: Conversion,
        breathing_scored: bool | None,
        found: Mapping[str, Mapping[Basis, Judgement]],
    ) -> Self:
        """`found` has the kinds that each detector has looked for in this night, the preferred one first."""
        said = {Basis(name): value for name, value in conversion.said_scored.items()}
        present = bases_of(conversion.event_families.values())
        checked = [basis for basis in FAMILIES_OF if basis in conversion.checked_kinds]
        if Basis.BREATHING in checked:
            said[Basis.BREATHING] = True
        elif conversion.breathing is Breathing.SCORED:
            # Without such a statement, a scorer may have scored only one night of several.
            if breathing_scored or Basis.BREATHING not in present:
                said[Basis.BREATHING] = True
        elif (
            conversion.breathing is Breathing.NOT_UNDERSTOOD
            or breathing_scored is False
            or Basis.BREATHING in present
        ):
            said[Basis.BREATHING] = False
        lacking = [basis for basis in FAMILIES_OF if not said.get(basis, basis in present)]
        if conversion.breathing is Breathing.NOT_UNDERSTOOD:
            lacking.remove(Basis.BREATHING)  # It has a scorer's events, once their names are explained.
        detectors = {basis: name for name in reversed([*found]) for basis in lacking if basis in found[name]}
        judgements = {basis: found[name][basis] for basis, name in detectors.items()}
        judgements |= {
            basis: _judge_checked(spans, conversion)
            for basis in checked
            if (spans := conversion.checked_kinds[basis])
        }
        return cls(
            said | {basis: own.gives_index for basis, own in judgements.items()},
            detectors,
            judgements,
            checked,
        )

    def after(self, edits: EventEdits, conversion: Conversion) -> Self:
        """A kind that a person has checked throughout counts as scored. Single edits change no verdict."""
        if edits.error:
            # Without the person's corrections, an index would not be the one that they expect.
            withheld = Judgement(Trust.UNRELIABLE, ["its corrected events cannot be read"])
            return type(self)(dict.fromkeys(FAMILIES_OF, False), {}, dict.fromkeys(FAMILIES_OF, withheld))
        if not edits.rows:
            return self
        checked = {basis: edits.checked[basis] for basis in FAMILIES_OF if basis in edits.checked}
        detectors = {basis: name for basis, name in self.detectors.items() if basis not in checked}
        judgements = {basis: own for basis, own in self.judgements.items() if basis not in checked} | {
            basis: _judge_checked(edits.not_analysed(basis), conversion)
            for basis, origin in checked.items()
            if origin == StagesFrom.MODEL
        }
        # A few events that are added to a night which nobody has searched are not yet in use.
        present = bases_of(conversion.event_families.values())
        changed = [
            basis
            for basis in FAMILIES_OF
            if basis in edits.changed_kinds and (basis in detectors or self.said.get(basis, basis in present))
        ]
        corrected = sorted({*self.corrected, *checked, *changed})
        said = {**self.said, **dict.fromkeys(corrected, True)}
        said |= {basis: own.gives_index for basis, own in judgements.items()}
        return type(self)(said, detectors, judgements, corrected)

    @property
    def verdict(self) -> Judgement | None:
        """On all detected events in use. If they are of several kinds, each reason names its own."""
        judged = {
            basis: own for basis, own in self.judgements.items() if basis in self.detectors or own.reasons
        }
        doubts = [
            Doubt(own.trust, f"{basis}: {reason}" if len(judged) > 1 else reason)
            for basis, own in sorted(judged.items())
            for reason in own.reasons
        ]
        return Judgement.of(doubts) if judged else None

    def why_withheld(self, basis: Basis | None) -> Sequence[str]:
        """Why the detected events of this kind give no index. Empty if they give one."""
        judgement = self.judgements.get(basis) if basis else None
        return judgement.reasons if judgement and not judgement.gives_index else ()

    def has(self, basis: Basis, families: Iterable[str]) -> bool:
        """Whether anybody has looked for this kind, given the families that occur. Only then is none 0."""
        return self.said.get(basis, basis in bases_of(families))

    def origin(self, basis: Basis | None) -> StagesFrom:
        if basis in self.corrected:
            return StagesFrom.CORRECTED
        return StagesFrom.MODEL if basis in self.detectors else StagesFrom.SCORER


@dataclass(frozen=True)
class NightEvents:
    """In order of time."""

    spans: np.ndarray
    """The start and the end of each, in seconds after the start of the recording, or of the window."""
    names: np.ndarray
    families: np.ndarray
    sources: EventSources = EventSources({}, {})
    is_asleep: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """For each epoch of the window."""
    is_analysed: Mapping[Basis, np.ndarray] = field(default_factory=dict)
    """Likewise, for each kind that a detector has given."""
    sleep_of_night: np.ndarray | None = None
    """All the window's sleep, if `is_asleep` has only that of one part."""

    @classmethod
    def of(cls, rows: Iterable[tuple[float, float, str, str]], sources: EventSources | None = None) -> Self:
        """Each row has a start, an end, a name and a family."""
        ordered = sorted(rows)
        spans = np.array([row[:2] for row in ordered], float).reshape(-1, 2)
        names, families = (np.array([row[place] for row in ordered], str) for place in (2, 3))
        return cls(spans, names, families, sources or EventSources({}, {}))

    @classmethod
    def in_use(cls, named: Mapping[str, NightEvents], sources: EventSources) -> Self:
        scored = named[SCORING]
        parts = [scored.only(~replace(scored, sources=sources).is_detected)]
        parts += [named[name].of_kind(basis) for basis, name in sources.detectors.items()]
        return cls.of((row for part in parts for row in part.rows), sources)

    @property
    def origin(self) -> StagesFrom | None:
        """Of the night's events as a whole. None if nobody has looked for any."""
        if self.sources.corrected:
            return StagesFrom.CORRECTED
        if self.sources.detectors:
            return StagesFrom.MODEL
        return StagesFrom.SCORER if len(self.names) or any(self.sources.said.values()) else None

    @property
    def rows(self) -> list[tuple[float, float, str, str]]:
        return list(zip(*self.spans.T.tolist(), self.names.tolist(), self.families.tolist(), strict=True))

    def among(self, families: Collection[str]) -> np.ndarray:
        return np.isin(self.families, list(families))

    def only(self, is_kept: np.ndarray) -> Self:
        return replace(
            self, spans=self.spans[is_kept], names=self.names[is_kept], families=self.families[is_kept]
        )

    def with_replaced(self, kinds: Iterable[Basis], events: Iterable[FoundEvent]) -> Self:
        kept = self.only(~self.among([family for basis in kinds for family in FAMILIES_OF[basis]]))
        rows = [(own.onset, own.onset + own.duration, own.name, own.type) for own in events]
        return self.of([*kept.rows, *rows], self.sources)

    def of_kind(self, basis: Basis) -> Self:
        return self.only(self.among(FAMILIES_OF[basis]))

    @property
    def is_detected(self) -> np.ndarray:
        return self.among([family for basis in self.sources.detectors for family in FAMILIES_OF[basis]])

    def has(self, basis: Basis) -> bool:
        return self.sources.has(basis, self.families.tolist())

    def from_epoch(self, conversion: Conversion, first: int, is_counted: np.ndarray) -> Self:
        """Count the times from this epoch. `is_counted` has the sleep from there, or what stands for it."""
        epochs, is_analysed = first + np.arange(len(is_counted)), {}
        for basis, judgement in self.sources.judgements.items():
            has_signal = np.isin(epochs, conversion.whole_epochs) if conversion.whole else True
            is_analysed[basis] = judgement.is_analysed(epochs) & has_signal
        spans = self.spans - conversion.onset_of(first)
        return replace(self, spans=spans, is_asleep=is_counted, is_analysed=is_analysed)

    def within(self, epochs: np.ndarray, basis: Basis) -> Self:
        """Keep only these epochs, and of this kind only the events whose middle lies in one of them."""
        is_kept = ~self.among(FAMILIES_OF[basis]) | centred_in(self.spans, epochs)
        return replace(self.only(is_kept), is_asleep=self.is_asleep & epochs)

    def in_window(self, staging: NightHypnograms, window: Window) -> Self:
        """Count the times from the start of one night or nap."""
        assert staging.in_use, "Only a night with stages has a window."
        epochs = np.arange(window.start, window.stop)
        is_asleep = is_sleep(stages_at(staging.in_use.stages, epochs))
        events = self.from_epoch(staging.conversion, window.start, is_asleep)
        if len(staging.periods) == 1:
            return events
        is_inside = (events.spans[:, 1] >= 0) & (events.spans[:, 0] < EPOCH_S * len(epochs))
        return events.only(is_inside | events.among(["position"]))

    def for_index(self, basis: Basis | None) -> Self:
        """A scorer's index rests on no detection. A detector's covers only the sleep that it has analysed."""
        said, detectors, judgements, corrected = self.sources
        if not judgements:
            return self
        withheld = [family for kind in judgements if not said[kind] for family in FAMILIES_OF[kind]]
        events = self.only(~self.among(withheld))
        if basis not in detectors:
            of_people = EventSources(
                {kind: said[kind] for kind in said if kind not in detectors},
                {},
                {kind: judgements[kind] for kind in judgements if kind not in detectors},
                corrected,
            )
            events = replace(events.only(~events.is_detected), sources=of_people)
        return (
            events.within(self.is_analysed[basis], basis) if basis and basis in self.is_analysed else events
        )

    def in_part(self, epochs: np.ndarray) -> Self:
        return replace(self, is_asleep=self.is_asleep & epochs, sleep_of_night=self.is_asleep)

    @property
    def all_sleep(self) -> np.ndarray:
        return self.is_asleep if self.sleep_of_night is None else self.sleep_of_night

    def in_sleep(self, spans: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
        """Whether each span starts or ends in sleep, and optionally within some epochs.

        One that crosses into another part of the night still counts only once.
        """
        epochs = sleep_epochs(spans, self.all_sleep)
        return np.append(self.is_asleep if within is None else within, False)[epochs]

    def count(self, spans: np.ndarray, within: np.ndarray | None = None) -> int:
        return int(self.in_sleep(spans, within).sum())

    def per_hour(self, is_counted: np.ndarray) -> float:
        """The rate of these events in sleep. NaN without sleep."""
        return self.count(self.spans[is_counted]) / (self.is_asleep.sum() * EPOCH_S / 3600 or np.nan)
