"""What a label means: a stage, a lights marker or an event."""

import re
from collections.abc import Mapping
from functools import lru_cache

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.sleep.stages import MOVEMENT, N1, N2, N3, N4, STAGES, UNSCORED, R, W
from sleepbatch.sources.channels import plain

_FOUR_IS_REM = {0: W, 1: N1, 2: N2, 3: N3, 4: R}
_FIVE_IS_REM = {0: W, 1: N1, 2: N2, 3: N3, 4: N4, 5: R, 6: MOVEMENT, 9: UNSCORED}
CODE_TABLES: dict[str, dict[int, int]] = {
    # Artefact (6), indeterminate (7) and the undocumented 8 say nothing of the stage.
    "ucd": {0: W, 1: R, 2: N1, 3: N2, 4: N3, 5: N4, 6: UNSCORED, 7: UNSCORED, 8: UNSCORED},
    "yasa": _FOUR_IS_REM | {-1: UNSCORED, -2: UNSCORED},
    "dreem": _FOUR_IS_REM | {-1: UNSCORED},
    "boas": _FOUR_IS_REM | {8: UNSCORED, -2: UNSCORED},
    "nsrr": _FIVE_IS_REM,
    "isruc": {0: W, 1: N1, 2: N2, 3: N3, 5: R},
}
_NAMES = {
    W: "w wake awake wakefulness wk s0 n0 eveil wach veglia vigilia",
    N1: "n1 s1 nrem1 nonrem1",
    N2: "n2 s2 nrem2 nonrem2",
    N3: "n3 s3 nrem3 nonrem3 sws",
    N4: "n4 s4 nrem4 nonrem4",
    R: "r rem",
    MOVEMENT: "m mt mvt movement movementtime",
    UNSCORED: "? u uns unscored unknown unstaged notscored nostage undefined art artifact "
    "artefact l a na nan",
}
_STAGE_OF = {name: stage for stage, names in _NAMES.items() for name in names.split()}
_STAGE_WORDS = re.compile("sleep|stage|stade|stadium")
_LIGHTS = {
    "off": re.compile(r"\b(lights?\W*(off|out)|l out|licht aus|lumieres? eteintes?)\b"),
    "on": re.compile(r"\b(lights?\W*on|l on|licht an|lumieres? allumees?)\b"),
}
_EVENT_WORDS = re.compile(
    r"apno?ea|hypopno?ea|hyp|arousal|desat(uration)?|rera|p?lms?|limb|leg|snor(e|ing)|spindle|pb"
)
_QUALIFIERS = re.compile(
    r"obstructive|central|mixed|[ocm]|eeg|spo2|sao2|oxygen|resp(iratory)?|periodic|isolated|"
    r"movement|left|right|"
    r"spontaneous|event|asda"
)


@lru_cache(maxsize=4096)
def named_stage(label: str) -> int | None:
    """The stage that a label names in words. A bare integer names none."""
    text = plain(label).partition("|")[0].partition("@@")[0]
    word = re.sub(r"[^\w?]|_", "", _STAGE_WORDS.sub("", text))
    if word in ("0", "1", "2", "3", "4") and _STAGE_WORDS.search(text):
        return int(word)
    return _STAGE_OF.get(word)


def integer(label: str) -> int | None:
    match = re.fullmatch(r"([+-]?\d{1,9})([.,]0*|(\.\d+)e\+00)?", label.strip(), re.ASCII)
    return int(match[1]) if match and not float(match[3] or 0) else None


def code_table(codes: str | Mapping[str, str] | None) -> dict[str, int]:
    """Stages by label, from the name of a table or from the job's own."""
    if isinstance(codes, str):
        if codes not in CODE_TABLES:
            raise UsageError(
                f'source.codes: there is no code table "{codes}". {suggestion(codes, CODE_TABLES)}'
            )
        return {str(code): stage for code, stage in CODE_TABLES[codes].items()}
    table = {}
    for label, name in (codes or {}).items():
        if (stage := named_stage(name)) is None:
            raise UsageError(f'source.codes: "{name}" is not a stage. {suggestion(name, STAGES)}')
        table[plain(label).strip()] = stage
    return table


def stage_of(label: str, codes: Mapping[str, int]) -> int | None:
    code = integer(label)
    return codes.get(plain(label).strip() if code is None else str(code), named_stage(label))


@lru_cache(maxsize=4096)
def lights(label: str) -> str | None:
    """ "off", "on" or None."""
    return next(
        (state for state, pattern in _LIGHTS.items() if pattern.search(plain(label).replace("_", " "))), None
    )


def known_event(text: str) -> str | None:
    """An annotation's text, if it is an event in the usual words and nothing else.

    Annotations are free text and may name the patient, so no other text is kept.
    """
    text = text.partition("@@")[0].strip()
    words = re.findall(r"[^\W_]+", plain(text))
    others = [word for word in words if not _EVENT_WORDS.fullmatch(word)]
    return text if len(others) < len(words) and all(map(_QUALIFIERS.fullmatch, others)) else None
