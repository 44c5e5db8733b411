"""What a channel's label means, whatever the clinic or the cohort calls it."""

import re
from collections.abc import Collection
from functools import lru_cache

from sleepbatch.text import plain

_SYNONYMS = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2", "sao2": "spo2", "left": "l", "right": "r"}
_SYNONYMS |= {"lefteye": "e1", "righteye": "e2", "lchin": "chin1", "rchin": "chin2", "cchin": "chin3"}
_SPELLED_APART = {r"^l(eft)? eye$": "e1", r"^r(ight)? eye$": "e2", r"^l(eft)? chin$": "chin1"}
_SPELLED_APART |= {r"^r(ight)? chin$": "chin2", r"^psg (?=.)": ""}
_KIND_WORDS = ("eeg", "eog", "emg")
_ELECTRODE = re.compile(r"(fp|af|f|fc|ft|c|t|cp|tp|p|po|o)(\d{1,2}|z)")
_FUSED = re.compile(rf"^({_ELECTRODE.pattern}|e[12]|[lr]oc)([am][12]|[cpo]z)$")

# Labels that mean nothing outside their cohort or device. Each montage is known by the labels on its left.
_MONTAGES: list[tuple[set[str], dict[str, str]]] = [
    # MESA
    *(
        ({"eeg1", "eeg2", "eeg3", other}, {"eeg1": "fz-cz", "eeg2": "cz-oz", "eeg3": "c4-m1"})
        for other in ("eog-l", "eog-r", "ekg")
    ),
    # SHHS, which spells its second EEG in several ways
    *(
        ({"eeg", second, "eog-l", "eog-r"}, {"eeg": "c4-m1", second: "c3-m2"})
        for second in ("sec", "eeg2", "eeg-2")
    ),
    # Nox, whose chin electrodes are 1, 2 and F
    ({"1-f", "2-f"}, {"1-2": "chin1-chin2", "1-f": "chin1-chin3", "2-f": "chin2-chin3"}),
    ({"1-2", "1-f"}, {"1-2": "chin1-chin2", "1-f": "chin1-chin3"}),
    ({"1-2", "1", "2"}, {"1-2": "chin1-chin2"}),
    # The headband of BOAS, on the forehead
    ({"hb-1", "hb-2"}, {"hb-1": "af7", "hb-2": "af8"}),
]

# The first pattern that matches a word of a label gives the label's kind.
_KINDS = {
    "other": r"imp|\w*imped\w*|off|qual\w*|[lr]?legs?\d?|[lr]at\d?|tib\w*|ta|plm\w*|jambe\w*|j[dg]|bein\w*|"
    r"pierna\w*|gamba|[lr]?arm\d?|bras|fds|masseter|diaphr\w*|intercost\w*|e[ck]g\d?",
    "eog": r"e[12]|[lr]?eog[lrhv]?\d?|[hv]eog|eye|oeil|auge|ojo",
    "emg": r"(emg)?[clr]?chin\w*|sub ?ment\w*|mental\w*|menton\w*|kinn\w*|barbilla|mento",
}
# Beside "EMG", these words leave no doubt that it is the chin's. Any other word may name a limb.
_PLAIN_EMG = re.compile(r"emg\d?|\d|ref|sub|bip(olar)?|aux|cle|ler|avg|m[12]|[fc]p?z")
# The order in which a fallback takes an EEG: central first, as the scoring rules were written for it.
_EEG_ORDER = ("c4", "c3", "cz", "c", "fc", "cp", "f4", "f3", "fz", "f", "fp", "af")


def _words(label: str) -> list[str]:
    text = " ".join(re.findall(r"[^\W_]+", plain(label)))
    for pattern, replacement in _SPELLED_APART.items():
        text = re.sub(pattern, replacement, text)
    words = re.sub(r"^(eeg|eog|emg)(?=[a-z])", r"\1 ", text).split()
    split = " ".join(_FUSED.sub(r"\1 \4", word) for word in words).split()
    return [_SYNONYMS.get(word, word) for word in split]


@lru_cache(maxsize=4096)
def canonical(label: str) -> str:
    """`EEG C4-A1`, `C4:M1` and `c4_m1` are all `c4-m1`."""
    words = _words(label)
    own = [word for word in words if word not in (*_KIND_WORDS, "ref")]
    # "EOG L" and "EMG 1" are nothing without their kind.
    return "-".join(own if own and len(own[0]) > 1 else words)


def derivations(labels: Collection[str]) -> dict[str, str]:
    """The canonical name of each of a recording's labels, with what is known of its montage."""
    names = {label: canonical(label) for label in labels}
    meanings = next((meanings for marks, meanings in _MONTAGES if marks <= set(names.values())), {})
    return {label: meanings.get(name, name) for label, name in names.items()}


@lru_cache(maxsize=4096)
def kind_of(label: str) -> str:
    """ "eeg", "eog", "emg" for the chin, or "other"."""
    words = _words(label) or [""]
    for kind, pattern in _KINDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    if any(re.fullmatch(r"emg\d?", word) for word in words):
        return "emg" if all(map(_PLAIN_EMG.fullmatch, words)) else "other"
    first = canonical(label).partition("-")[0]
    if first in ("m1", "m2"):
        return "other"
    return "eeg" if _ELECTRODE.fullmatch(first) or re.fullmatch(r"eeg\d?", words[0]) else "other"


def region(name: str) -> str:
    """The letters of an EEG's first electrode, such as "c" for `c4-m1`; empty if it names none."""
    match = _ELECTRODE.fullmatch(name.partition("-")[0])
    return match[1] if match else ""


def fallback_order(name: str) -> int:
    """Lower is better. A channel that names the chin comes before a bare EMG."""
    places = [name.partition("-")[0], region(name)]
    if re.search(_KINDS["emg"], name):
        return 0
    return next((_EEG_ORDER.index(place) for place in places if place in _EEG_ORDER), len(_EEG_ORDER))


def is_ruled_out(label: str) -> bool:
    """Whether a label is known to be no EEG, EOG or chin EMG."""
    return any(re.fullmatch(_KINDS["other"], word) for word in _words(label))
