"""Recognise the labels of sleep stages and of lights markers."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

from sleepbatch.errors import InputError, UsageError, suggestion
from sleepbatch.sleep.stages import MOVEMENT, N1, N2, N3, N4, STAGES, UNSCORED, R, W
from sleepbatch.text import plain, without_names

_FOUR_IS_REM = {0: W, 1: N1, 2: N2, 3: N3, 4: R}
_FIVE_IS_REM = {0: W, 1: N1, 2: N2, 3: N3, 4: N4, 5: R, 6: MOVEMENT, 9: UNSCORED}
CODE_TABLES: dict[str, dict[int, int]] = {
    # Artefact (6), indeterminate (7) and the undocumented code 8 are not stages.
    "ucd": {0: W, 1: R, 2: N1, 3: N2, 4: N3, 5: N4, 6: UNSCORED, 7: UNSCORED, 8: UNSCORED},
    "yasa": _FOUR_IS_REM | {-1: UNSCORED, -2: UNSCORED},
    "dreem": _FOUR_IS_REM | {-1: UNSCORED},
    "gssc": _FOUR_IS_REM,
    "boas": _FOUR_IS_REM | {8: UNSCORED, -2: UNSCORED},
    "nsrr": _FIVE_IS_REM | {10: UNSCORED},
    "snooz": _FIVE_IS_REM | {7: UNSCORED, 8: UNSCORED},
    "wsc": _FIVE_IS_REM | {7: UNSCORED},
    "visbrain": {0: W, 1: N1, 2: N2, 3: N3, 4: N4, 5: R, -1: UNSCORED, -2: UNSCORED},
    "isruc": {0: W, 1: N1, 2: N2, 3: N3, 5: R},
}
_NAMES = {
    W: "w wake awake wakefulness wakestate wk s0 n0 eveil veille wach veglia vigilia despierto",
    N1: "n1 s1 nrem1 nonrem1 nonrapideyemovementn1",
    N2: "n2 s2 nrem2 nonrem2 nonrapideyemovementn2",
    N3: "n3 s3 nrem3 nonrem3 nonrapideyemovementn3 sws slowwavesleep stage34sleep",
    N4: "n4 s4 nrem4 nonrem4 nonrapideyemovementn4",
    R: "r rem rapideyemovementsleep sommeilparadoxal sp mor",
    MOVEMENT: "m mt mvt movement movementtime mouvement bewegung movimiento",
    UNSCORED: "? u uns unscored unknown unstaged notscored nostage stagenostage undefined inconclusive "
    "art artifact "
    "artefact artefakt artefacto l a na nan",
}
_STAGE_OF = {name: stage for stage, names in _NAMES.items() for name in names.split()}
_ROMAN = {"i": N1, "ii": N2, "iii": N3, "iv": N4}
_STAGE_WORDS = re.compile("sleep|stage|stade|stadium|schlaf|sommeil|sueno|fase|etapa|estadio")
# Labels that stand for several stages at once. sleepbatch writes them for a model with few classes.
MERGED_CLASSES = {"light": (N1, N2), "deep": (N3, N4), "nrem": (N1, N2, N3, N4), "sleep": (N1, N2, N3, N4, R)}
# A device's words, without "sleep" or "asleep" before or after them.
_DEVICE_NAMES = {
    MERGED_CLASSES["light"]: "light core leicht leger ligero",
    MERGED_CLASSES["deep"]: "deep tief profond profundo",
    MERGED_CLASSES["nrem"]: "nrem nonrem",
    MERGED_CLASSES["sleep"]: "s sleep asleep sleeping unspecified schlaf sommeil sueno",
    (R,): "rem",
    (W,): "awake restless outofbed awakeinbed",
    (UNSCORED,): "unmeasurable offwrist nonwear",
}
_DEVICE_STAGES = {name: stages for stages, names in _DEVICE_NAMES.items() for name in names.split()}
_LIGHTS = {
    "off": r"lights? ?(off|out)|l out|licht aus|lumieres? (eteintes?|off)|extinction des? lumieres?|"
    r"luc?[ez]s? apagadas?|(beginning|start) of time in bed",
    "on": r"lights? ?on|l on|licht (an|ein)|lumieres? (allumees?|on)|luc?[ez]s? encendidas?|"
    r"end of time in bed",
}


def says_stage(label: str) -> bool:
    """Return whether a label has a stage prefix. "Sleep stage 2" and "SLEEP-S2" do, and "Awake" does not."""
    return bool(re.match(rf"{_STAGE_WORDS.pattern}|s[dr]o:", plain(label)))


@lru_cache(maxsize=4096)
def named_stage(label: str) -> int | None:
    """Return the stage that a label names in words, or None. A bare integer needs a code table instead."""
    text = plain(label).partition("|")[0].partition("@@")[0]
    whole = re.sub(r"^s[dr]o:|[^\w?]|_", "", text)
    # Without "sleep", "asleep" would be the A of an artefact.
    word = whole if whole.endswith("asleep") else _STAGE_WORDS.sub("", whole)
    if word in ("0", "1", "2", "3", "4") and word != whole:
        return int(word)
    if word in _ROMAN and word != whole:
        return _ROMAN[word]
    if word == "rapideyemovement" and says_stage(label):
        return R
    return _STAGE_OF.get(whole, _STAGE_OF.get(word))


@lru_cache(maxsize=4096)
def _device_word(label: str) -> str:
    word = re.sub(r"[\W_]", "", plain(label)).removeprefix("hkcategoryvaluesleepanalysis")
    return re.sub("a?sleep(?!ing)|stage|schlaf|sommeil|sueno", "", word) or word


def says_in_bed(label: str) -> bool:
    """Such a row lies under a device's stages, and is not one of them."""
    return _device_word(label) == "inbed"


def integer(label: str) -> int | None:
    """Parse a whole number, also if it is written as 2.0 or 2.000e+00. Return None for anything else."""
    match = re.fullmatch(r"([+-]?\d{1,9})([.,]0*|(\.\d+)?[eE]\+00)?", label.strip(), re.ASCII)
    return int(match[1]) if match and not float(match[3] or 0) else None


def stages_named(text: str) -> tuple[int, ...] | None:
    """Return the stages in a text such as "N2", "N1+N2" or "NREM", or None if any part is not a stage."""
    if merged := MERGED_CLASSES.get(plain(text).strip()):
        return merged
    parts = [named_stage(part) for part in text.split("+")]
    return None if None in parts else tuple(sorted({stage for stage in parts if stage is not None}))


class StageCodes:
    """The stage of each label in one file, from the usual names, `source.codes` and the format's codes."""

    def __init__(self, setting: str | Mapping[str, str] | None = None) -> None:
        self.merged: set[tuple[int, ...]] = set()
        """The groups of stages that share one label, among the labels used so far."""
        self._table = {f"sleep stage {name}": stages for name, stages in MERGED_CLASSES.items()}
        self._is_named_table = isinstance(setting, str)
        if isinstance(setting, str):
            if setting not in CODE_TABLES:
                raise UsageError(
                    f'source.codes: there is no code table "{setting}". {suggestion(setting, CODE_TABLES)}'
                )
            self._table |= {str(code): (stage,) for code, stage in CODE_TABLES[setting].items()}
            return
        for label, name in (setting or {}).items():
            if (stages := stages_named(name)) is None:
                raise UsageError(f'source.codes: "{name}" is not a stage. {suggestion(name, STAGES)}')
            self.define(label, stages)

    def define(self, label: str, stages: tuple[int, ...]) -> None:
        self._table[plain(label).strip()] = stages

    def use_own(self, table: Mapping[int, int]) -> None:
        """Apply a format's own codes. They override the job's, which are meant for files without any."""
        if self._is_named_table:
            self._table = {label: stages for label, stages in self._table.items() if integer(label) is None}
        self._table |= {str(code): (stage,) for code, stage in table.items()}

    def learn_device_words(self, labels: Iterable[str]) -> bool:
        """Read words such as "light" as stages, if these labels are a device's. Return whether they are.

        Beside N2, or among many events, "light" or "sleep" may mean something else.
        """
        counts = Counter(filter(None, labels))
        named = {label: stage for label in counts if (stage := named_stage(label)) is not None}
        words = {label: _device_word(label) for label in counts if label not in named}
        words = {label: word for label, word in words.items() if word in _DEVICE_STAGES}
        first = next(iter(counts), "")
        if counts[first] == 1 and words.get(first) == "sleep":
            del words[first]  # It may be a heading, which would shift the night.
        if not words or {N1, N2} & {*named.values()}:
            return False
        is_lamp = not named and {*words.values()} == {"light"}
        if is_lamp or 2 * sum(counts[label] for label in (*named, *words)) < counts.total():
            return False
        for label, word in words.items():
            self._table.setdefault(plain(label).strip(), _DEVICE_STAGES[word])
        return True

    def group(self, label: str) -> tuple[int, ...]:
        """Return the stages that a label stands for. There are none if it is unknown."""
        code = integer(label)
        if stages := self._table.get(plain(label).strip() if code is None else str(code)):
            return stages
        return () if (stage := named_stage(label)) is None else (stage,)

    def stage(self, label: str) -> int | None:
        """Return a label's stage, or None if it is unknown. A label of several stages gives one of them."""
        stages = self.group(label)
        return N2 if N2 in stages else next(iter(stages), None)

    def note_use(self, labels: Iterable[str]) -> None:
        """Record in `merged` what these labels, which are used as stages, do not tell apart."""
        self.merged |= {stages for stages in map(self.group, set(labels)) if len(stages) > 1} - {(N3, N4)}

    def stages(self, file: str, labels: Iterable[tuple[int | None, str]]) -> list[int]:
        """Return the stage of each (line, label). An empty label is unscored, and an unknown one raises."""
        labels = list(labels)
        self.learn_device_words(label for _, label in labels)
        known: dict[str, int] = {}
        for line, label in labels:
            if label not in known:
                if (stage := self.stage(label or "?")) is None:
                    raise self.unknown(file, label, line)
                known[label] = stage
        self.note_use(known)
        return [known[label] for _, label in labels]

    def unknown(self, file: str, label: str, line: int | None, other_remedy: str = "") -> InputError:
        """Return the error for a label that is not a known stage."""
        where = f"{file}, line {line}" if line else file
        if integer(label) is not None and all(integer(known) is None for known in self._table):
            return InputError(
                f"{where}: stages are integers, and 4 is REM, stage 4 or stage 3 depending on the source. "
                f"Name the code table with --set source.codes=NAME ({', '.join(CODE_TABLES)}), or write "
                "one in the job."
            )
        # The message is stored, so mask names in a label of several words, which may be a personal note.
        words = plain(label).split()
        is_stage_name = len(words) == 1 or (len(words) < 4 and any(map(_STAGE_WORDS.fullmatch, words)))
        shown = label if is_stage_name else without_names(label)
        return InputError(
            f'{where}: "{shown[:40]}" is not a stage that sleepbatch or the code table knows. '
            f"Correct it, or give each label's stage in source.codes.{other_remedy}"
        )


@lru_cache(maxsize=4096)
def lights(label: str) -> str | None:
    """Return "off" or "on" if a label starts with a lights marker, and None otherwise.

    A note that only mentions the lights, such as "asked for lights on", is not a marker.
    """
    words = re.findall(r"[^\W\d_]+", plain(label))
    text = re.sub(r"^((marker|event|note|comment|user|am|pm) )+", "", " ".join(words))
    return next((state for state, pattern in _LIGHTS.items() if re.match(rf"({pattern})\b", text)), None)
