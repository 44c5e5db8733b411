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

    def groupings(self, types: Sequence[str]) -> list[list[str]]:
        """Ever coarser names for these types. The last has one name for all."""
        if len(types) == 1:
            return [list(types)]
        if self.kind.basis is not Basis.BREATHING:
            return [list(types), ["event"] * len(types)]
        untyped = ["apnea" if name in APNEAS else name for name in types]
        merged = untyped if len({*untyped}) == 1 else [UNTYPED_BREATHING] * len(types)
        # Where a scorer has left some events without a type, those that have one are no fair sample.
        groupings = [list(types)] if not {"apnea", UNTYPED_BREATHING} & {*types} else []
        groupings += [untyped] if UNTYPED_BREATHING not in types else []
        return [list(names) for names in dict.fromkeys(map(tuple, [*groupings, merged]))]
