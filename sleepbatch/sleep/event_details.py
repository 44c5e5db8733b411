"""What an event's name says beyond its family: a body position, or an arousal and its cause."""

import re
from functools import lru_cache
from typing import Literal, get_args

from sleepbatch.sleep.event_names import LIMB_FAMILIES, terms
from sleepbatch.text import plain

SUPINE, RESPIRATORY, LIMB, SPONTANEOUS = "supine", "respiratory", "limb", "spontaneous"
# The first pattern that matches counts.
_POSITIONS = {
    "nonsupine": r"no[nt].?supine",
    SUPINE: r"supin|rucken|\bdos\b|dorsal|\bback\b|boca arriba",
    "left": r"left|gauche|link[se]|izquierd",
    "right": r"right(?<!upright)|droit|(?<!auf)recht[se]|derech",
    "prone": r"pron[eo]|bauch|ventr|\bfront\b|stomach|boca abajo",
    "upright": r"upright|aufrecht|debout|sitting|seated|standing|sitzend|stehend|assis|sentad|de pie",
}
_ON_A_SIDE = re.compile(r"side|lateral|seitenlage")
Position = Literal["supine", "left", "right", "prone", "upright", "nonsupine"]
POSITIONS: tuple[str, ...] = get_args(Position)
"""The store holds the index of each, so add new ones at the end."""
_OF_BREATHING = {"apnea", "hypopnea", "rera", "flow_limitation", "desaturation", "snore"}


@lru_cache(maxsize=4096)
def position_named(name: str) -> str | None:
    if "artifact" in terms(name).kinds:
        return None
    text = plain(name)
    named = (position for position, pattern in _POSITIONS.items() if re.search(pattern, text))
    return next(named, "nonsupine" if _ON_A_SIDE.search(text) else None)


@lru_cache(maxsize=4096)
def cause_named(arousal: str) -> str | None:
    kinds, text = set(terms(arousal).kinds), plain(arousal)
    if "denial" in kinds:
        return None
    if kinds & _OF_BREATHING or re.search(r"resp|\bres\b|breath|atmung", text):
        return RESPIRATORY
    if kinds.intersection(LIMB_FAMILIES):
        return LIMB
    return SPONTANEOUS if re.search("spon|apon", text) else None


def names_an_arousal(name: str) -> bool:
    """As in "Hypopnea with arousal" and "Arousal (RERA)"."""
    kinds = terms(name).kinds
    return "arousal" in kinds and "denial" not in kinds
