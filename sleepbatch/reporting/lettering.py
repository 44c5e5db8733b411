"""How much room a figure's text takes, whether matplotlib or a browser draws it."""

import re
import unicodedata
from functools import cache

from matplotlib.font_manager import findfont
from matplotlib.ft2font import FT2Font

FONT = "DejaVu Sans"
POINTS_PER_INCH = 72
# A browser without our font takes Verdana, which is a little wider in places.
_OTHER_FONT = 1.04
_MISSING_LETTER_EM, _WIDE_LETTER_EM = 0.8, 1.0
_ELLIPSIS = "…"
# A line may end after a space, a hyphen, a slash or an underscore.
_PIECE = re.compile(r"[^ _/-]*(?:[ _/-]+|$)")


@cache
def _ems(letter: str) -> float:
    if unicodedata.east_asian_width(letter) in "WF":
        return _WIDE_LETTER_EM
    font = FT2Font(findfont(FONT))
    if not font.get_char_index(ord(letter)):
        return _MISSING_LETTER_EM
    font.set_size(100, POINTS_PER_INCH)
    # The long dash is one em wide.
    return font.load_char(ord(letter)).linearHoriAdvance / font.load_char(ord("—")).linearHoriAdvance


def text_width(text: str, points: float) -> float:
    """The inches that the longest line needs, at a font of this size."""
    ems = max(sum(map(_ems, line)) for line in text.split("\n"))
    return _OTHER_FONT * ems * points / POINTS_PER_INCH


def _lines(text: str, width: float, points: float) -> list[str]:
    lines = [""]
    for piece in _PIECE.findall(text):
        # Chinese has no spaces, and neither has a very long word.
        for part in [piece] if text_width(piece.rstrip(), points) <= width else piece:
            if lines[-1] and text_width((lines[-1] + part).rstrip(), points) > width:
                lines.append("")
            lines[-1] += part
    return [line.strip() for line in lines if line.strip()]


def wrapped_text(text: str, width: float, points: float, *, most_lines: int) -> str:
    """Break a text into lines that fit a width in inches.

    If that takes too many, the middle is left out, because a unit or a number at the end tells names apart.
    """
    if text_width(text, points) <= width:
        return text
    shown, kept = " ".join(text.split()), len(text)
    while len(lines := _lines(shown, width, points)) > most_lines and kept > 2:
        kept = int(0.9 * kept)
        shown = text[: kept - kept // 3].rstrip() + _ELLIPSIS + text[len(text) - kept // 3 :].lstrip()
    return "\n".join(lines)
