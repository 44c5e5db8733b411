"""Recognise the dense nets of EGI and BioSemi, whose electrodes are numbered."""

import re
from collections.abc import Collection
from typing import NamedTuple

NUMBERED = "net"
"""Starts the meaning of a numbered electrode, so that E1 is no EOG, and BioSemi's A1 is no mastoid."""
_NAMED = ("f3", "f4", "c3", "c4", "o1", "o2", "m1", "m2")
_EGI_NUMBERS = {
    32: (3, 4, 5, 6, 9, 10, 23, 24),
    64: (12, 60, 20, 50, 35, 39, 29, 47),
    128: (24, 124, 36, 104, 70, 83, 57, 100),
    256: (36, 224, 59, 183, 116, 150, 94, 190),
}
"""For each size of the HydroCel net, its electrodes at the places of `_NAMED`."""
_EGI_LAYOUTS = {32: "32", 64: "65_1.0", 128: "129", 256: "257"}
# Laboratories drop the electrodes on the face and the neck. With fewer left, the net's size is a guess.
_LEAST_SHARE, _LEAST_HIGHEST = 0.65, 0.85


class Net(NamedTuple):
    layout: str
    """MNE's name for it. Empty if its size is not known."""
    meanings: dict[str, str]
    """By the canonical name of each electrode."""
    reference: Collection[str] = ()
    """The names under which the file may hold its reference electrode, as a flat line."""


def _egi(electrodes: Collection[str]) -> Net:
    numbers = [int(name[1:]) for name in electrodes if re.fullmatch(r"e\d+", name)]
    meanings = {f"e{number}": f"{NUMBERED}e{number}" for number in numbers}
    size = next((size for size in _EGI_NUMBERS if max(numbers) <= size + 1), 0)
    if not size or len(numbers) < _LEAST_SHARE * size or max(numbers) < _LEAST_HIGHEST * size:
        return Net("", meanings)
    vertex = ("cz", "vref", "vertex", f"e{size + 1}")
    meanings |= {f"e{number}": name for number, name in zip(_EGI_NUMBERS[size], _NAMED, strict=True)}
    return Net(f"GSN-HydroCel-{_EGI_LAYOUTS[size]}", meanings | dict.fromkeys(vertex, "cz"), vertex)


def _biosemi(electrodes: Collection[str]) -> Net:
    spelled = {name: name.replace("m", "a") for name in electrodes if re.fullmatch(r"[a-h]\d+|m[12]", name)}
    size = {"d": 128, "e": 160, "h": 256}.get(max(spelled.values())[0])
    return Net(f"biosemi{size}" if size else "", {name: NUMBERED + own for name, own in spelled.items()})


def net_of(electrodes: Collection[str]) -> Net:
    """`electrodes` has the first electrode of each of a recording's channels, in its canonical spelling."""
    if {"e3", "e4", "e5"} <= {*electrodes}:
        return _egi(electrodes)
    return _biosemi(electrodes) if {"a3", "a4", "b1", "b32"} <= {*electrodes} else Net("", {})
