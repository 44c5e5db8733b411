"""The EEG channels of one recording as electrodes: their names, their reference, and the mastoids."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from sleepbatch.sleep.signal_kinds import ELECTRODE
from sleepbatch.sources.channels import (
    Offered,
    canonical,
    derivations,
    fallback_order,
    kinds_of,
    microvolts_per,
)
from sleepbatch.sources.nets import NUMBERED, net_of

CONTRALATERAL = "the opposite mastoid"
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# The better names come first. Many caps have TP9 and TP10 on the mastoids.
_MASTOIDS = (
    ("m1", "m2"),
    (r"lm|l-?mast[a-z]*|mast[a-z]*-?[l1]", r"rm|r-?mast[a-z]*|mast[a-z]*-?[r2]"),
    ("tp9", "tp10"),
)
_UNNAMED = re.compile(r"((eeg|ch|chan|channel)-?)?\d+|\d{1,2}[lrz][a-e]?")
_FEWEST_UNNAMED = 8


class Electrode(NamedTuple):
    channel: Offered
    meaning: str
    """Its name in the 10-5 system, in lower case, if it has one."""
    reference: str
    """As its label states it, in the same spelling. It is often empty."""

    @property
    def label(self) -> str:
        return self.channel.label

    @property
    def key(self) -> str:
        """Its name in its own layout, such as "t7" for T3, and "e36" for E36."""
        first = canonical(self.label).partition("-")[0]
        return first if re.fullmatch(r"e\d+", first) else self.meaning.removeprefix(NUMBERED)

    @property
    def name(self) -> str:
        """As the file spells it, without a word such as EEG and without its reference."""
        words = re.findall(r"[^\W_]+", self.label)
        spelled = (word for word in words if _standard(canonical(word)) == self.key)
        return self.label if _UNNAMED.fullmatch(self.meaning) else next(spelled, self.key.upper())


def _standard(name: str) -> str:
    return _OLD_NAMES.get(name, name)


@dataclass(frozen=True)
class Scalp:
    electrodes: Sequence[Electrode]
    """In the file's order. Mastoids are among them only under a name such as TP9."""
    mastoids: tuple[Electrode | None, Electrode | None]
    """The left and the right one, if they have the usual reference."""
    reference: str
    """The one that most labels state."""
    rate: float
    """That of most channels."""
    layout: str
    """MNE's name for its net, or empty."""
    flat_by_design: tuple[str, ...]

    @property
    def alike(self) -> list[Electrode]:
        """Those with the usual reference and rate. Only they can be combined."""
        return [
            own for own in self.electrodes if (own.reference, own.channel.rate) == (self.reference, self.rate)
        ]

    @property
    def shares_reference(self) -> bool:
        return 3 * len(self.alike) > 2 * len(self.electrodes)

    def named(self, name: str) -> Electrode | None:
        """The electrode or the mastoid of this label or name. T3 and T7 are the same."""
        candidates, wanted = [*self.alike, *filter(None, self.mastoids), *self.electrodes], canonical(name)
        by_label = (own for own in candidates if canonical(own.label) == wanted)
        by_name = (own for own in candidates if _standard(wanted) in (own.key, own.meaning))
        by_side = dict(zip(_MASTOIDS[0], self.mastoids, strict=True)).get(wanted)
        return next(by_label, None) or next(by_name, by_side)

    def by_preference(self) -> list[Electrode]:
        """The central ones come first."""
        return sorted(self.electrodes, key=lambda own: fallback_order(own.meaning))

    def has_own_place(self, electrode: Electrode) -> bool:
        """False for a bipolar lead, which shows two places."""
        is_bipolar = ELECTRODE.fullmatch(electrode.reference) and electrode.reference not in _MASTOIDS[-1]
        return not is_bipolar or (self.shares_reference and electrode.reference == self.reference)

    @property
    def reference_in_words(self) -> str:
        stated = Counter(own.reference for own in self.electrodes)
        if not self.shares_reference and 2 * (stated["m1"] + stated["m2"]) > stated.total():
            return CONTRALATERAL
        return (
            self.reference.upper()
            if self.shares_reference and self.reference
            else "the recording's reference"
        )


def _electrode(channel: Offered, meaning: str) -> Electrode:
    first, _, reference = meaning.partition("-")
    if _UNNAMED.fullmatch(meaning):
        return Electrode(channel, meaning, "")
    return Electrode(channel, _standard(first), _standard(reference))


def _mastoids(
    channels: Sequence[Offered], meanings: dict[str, str], reference: str
) -> tuple[Electrode | None, Electrode | None]:
    ending = re.escape(f"-{reference}") if reference else ""
    # A file may have the earlobes too, and A1 is spelled like M1.
    in_order = sorted(channels, key=lambda channel: not re.search("m[12]", channel.label, re.IGNORECASE))
    for patterns in _MASTOIDS:
        left, right = (
            next(
                (
                    Electrode(channel, name, reference)
                    for channel in in_order
                    if re.fullmatch(f"({pattern}){ending}", meanings[channel.label])
                ),
                None,
            )
            for pattern, name in zip(patterns, _MASTOIDS[0], strict=True)
        )
        if (left and right) or (reference in _MASTOIDS[0] and (left or right)):
            return left, right
    return None, None


@lru_cache(maxsize=64)
def scalp_of(montage: tuple[Offered, ...]) -> Scalp:
    usable = [channel for channel in montage if channel.calibrated]
    labels = [channel.label for channel in usable]
    meanings, kinds = derivations(labels), kinds_of(labels)
    named = [channel for channel in usable if kinds[channel.label] == "eeg"]
    unnamed = [channel for channel in usable if _UNNAMED.fullmatch(meanings[channel.label])]
    # Beside named electrodes, a few numbered channels are spare inputs.
    has_unnamed = len(unnamed) >= max(_FEWEST_UNNAMED, len(named))
    found = [channel for channel in usable if channel in named or (has_unnamed and channel in unnamed)]
    found = [channel for channel in found if microvolts_per(channel.unit)] or found
    electrodes = [_electrode(channel, meanings[channel.label]) for channel in found]
    usual = Counter((own.reference, own.channel.rate) for own in electrodes).most_common(1)
    reference, rate = usual[0][0] if usual else ("", 0)
    firsts = {label: canonical(label).partition("-")[0] for label in labels}
    net = net_of(firsts.values())
    flat = [own.label for own in electrodes if firsts[own.label] in (*net.reference, own.reference)]
    mastoids = _mastoids([channel for channel in usable if channel.rate == rate], meanings, reference)
    return Scalp(electrodes, mastoids, reference, rate, net.layout, tuple(flat))
