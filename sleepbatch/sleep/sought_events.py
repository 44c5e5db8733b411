"""What a detector is trained to find: the families, their time scale, and the sensors that show them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sleepbatch.sleep.event_names import APNEAS, FAMILIES, HYPOPNEAS, IN_AHI, LIMB_FAMILIES, UNTYPED_BREATHING
from sleepbatch.sleep.statistics import Basis
from sleepbatch.text import column_key


class EventKind(NamedTuple):
    basis: Basis | None
    families: Sequence[str]
    """All that its index counts."""
    step_s: float
    shortest_s: float
    """By the AASM's manual."""
    sensors: Sequence[str]
    """The roles that are used unless the job names others."""


class Naming(NamedTuple):
    names: list[str]
    """What each scored type is called. An empty name is never given."""
    required: set[str]
    """The names that must have been learned and tested before any is used."""


_BREATHING_SENSORS = ("flow", "thermistor", "thorax", "abdomen", "spo2", "pulse")
_KINDS = (
    EventKind(Basis.BREATHING, IN_AHI, 2, 10, _BREATHING_SENSORS),
    EventKind(Basis.AROUSALS, ("arousal",), 1, 3, ("eeg", "eeg2", "eog", "emg")),
    EventKind(Basis.LIMBS, LIMB_FAMILIES, 0.5, 0.5, ("leg", "leg2")),
)
_WITHOUT_INDEX = EventKind(None, (), 1, 0, ())
USUAL_SENSORS = frozenset(role for kind in _KINDS for role in kind.sensors)
_MEMBERS = {"apnea": APNEAS, "hypopnea": HYPOPNEAS, "limb_movement": LIMB_FAMILIES}


def kind_of_event(family: str) -> EventKind:
    return next((kind for kind in _KINDS if family in kind.families), _WITHOUT_INDEX)


@dataclass(frozen=True)
class SoughtEvents:
    names: Sequence[str]
    """The setting experiment.detect: families, or the names of a laboratory's own events."""

    @property
    def kind(self) -> EventKind:
        return kind_of_event(self.names[0])

    @property
    def families(self) -> set[str]:
        named = {own for name in self.names if name in FAMILIES for own in _MEMBERS.get(name, [name])}
        return named | {UNTYPED_BREATHING} if named >= {*APNEAS, *HYPOPNEAS} else named

    @property
    def gives_index(self) -> bool:
        """Apneas alone, for example, would give an AHI that is too low."""
        return self.kind.basis is not None and self.families >= {*self.kind.families}

    def type_of(self, name: str, family: str) -> str | None:
        """What a detection of this scored event should be called. None if it is not sought."""
        if column_key(name) in (column_key(own) for own in self.names if own not in FAMILIES):
            return column_key(name)
        if family not in self.families:
            return None
        # Few scorers give a hypopnea a type, and a rule decides which movements are periodic.
        return "hypopnea" if family in HYPOPNEAS else "limb_movement" if family in LIMB_FAMILIES else family

    def namings(self, types: Sequence[str]) -> list[Naming]:
        """Ever coarser ways to name these types. The last has one name for all, and so needs no test."""
        sought = {self.type_of(name, name) for name in (*self.families, *self.names)} - {None}
        if self.kind.basis is not Basis.BREATHING:
            (common,) = sought if len(sought) == 1 else ["event"]
            return [Naming(list(types), {*types}), Naming([str(common)] * len(types), set())]
        apneas = {*APNEAS} & sought
        of_apneas = "apnea" if len(apneas) > 1 else "".join(apneas)
        common = UNTYPED_BREATHING if apneas and "hypopnea" in sought else of_apneas or "hypopnea"
        # A model that has seen no central apnea would call every one obstructive.
        by_cause = {str(name) for name in sought} - {"apnea", "mixed_apnea", UNTYPED_BREATHING}
        return [
            Naming(["" if name in ("apnea", UNTYPED_BREATHING) else name for name in types], by_cause),
            Naming([of_apneas if name in APNEAS else name for name in types], {of_apneas, "hypopnea"}),
            Naming([common] * len(types), set()),
        ]
