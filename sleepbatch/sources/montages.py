"""Interpret channel labels, which differ between clinics and cohorts."""

import re
from collections.abc import Collection
from functools import lru_cache

from sleepbatch.text import plain

_SYNONYMS = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2", "sao2": "spo2", "left": "l", "right": "r"}
_SYNONYMS |= {"lefteye": "e1", "righteye": "e2", "lchin": "chin1", "rchin": "chin2", "cchin": "chin3"}
_PHRASE_REPLACEMENTS = {r"^l(eft)? eye$": "e1", r"^r(ight)? eye$": "e2", r"^l(eft)? chin$": "chin1"}
_PHRASE_REPLACEMENTS |= {r"^r(ight)? chin$": "chin2", r"^psg (?=.)": ""}
_KIND_WORDS = ("eeg", "eog", "emg")
_ELECTRODE = re.compile(r"(fp|af|f|fc|ft|c|t|cp|tp|p|po|o)(\d{1,2}|z)")
_ELECTRODE_PAIR = re.compile(rf"^({_ELECTRODE.pattern}|e[12]|[lr]oc)([am][12]|[cpo]z)$")

# Some labels have a meaning only within one cohort or device. Each item gives the labels that identify such
# a montage, and then the derivation that each label stands for.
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
# A label with "EMG" is taken as the chin EMG only if it has just these words. Any other may name a limb.
_CHIN_EMG_WORD = re.compile(r"emg\d?|\d|ref|sub|bip(olar)?|aux|cle|ler|avg|m[12]|[fc]p?z")
# The order of preference for a fallback EEG. Central leads come first, because scoring rules rely on them.
_EEG_ORDER = ("c4", "c3", "cz", "c", "fc", "cp", "f4", "f3", "fz", "f", "fp", "af")


def _words(label: str) -> list[str]:
    text = " ".join(re.findall(r"[^\W_]+", plain(label)))
    for pattern, replacement in _PHRASE_REPLACEMENTS.items():
        text = re.sub(pattern, replacement, text)
    words = re.sub(r"^(eeg|eog|emg)(?=[a-z])", r"\1 ", text).split()
    split = " ".join(_ELECTRODE_PAIR.sub(r"\1 \4", word) for word in words).split()
    return [_SYNONYMS.get(word, word) for word in split]


@lru_cache(maxsize=4096)
def canonical(label: str) -> str:
    """Return the standard spelling of a label: `EEG C4-A1`, `C4:M1` and `c4_m1` all give `c4-m1`."""
    words = _words(label)
    electrodes = [word for word in words if word not in (*_KIND_WORDS, "ref")]
    # "EOG L" and "EMG 1" keep their first word, because "L" or "1" alone has no meaning.
    return "-".join(electrodes if electrodes and len(electrodes[0]) > 1 else words)


def derivations(labels: Collection[str]) -> dict[str, str]:
    """Return the canonical name of each label of a recording, or its meaning if the montage is known."""
    names = {label: canonical(label) for label in labels}
    meanings = next(
        (meanings for typical_labels, meanings in _MONTAGES if typical_labels <= set(names.values())), {}
    )
    return {label: meanings.get(name, name) for label, name in names.items()}


@lru_cache(maxsize=4096)
def kind_of(label: str) -> str:
    """Return "eeg", "eog", "emg" or "other". Only a chin EMG counts as "emg"."""
    words = _words(label) or [""]
    for kind, pattern in _KINDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    if any(re.fullmatch(r"emg\d?", word) for word in words):
        return "emg" if all(map(_CHIN_EMG_WORD.fullmatch, words)) else "other"
    first = canonical(label).partition("-")[0]
    if first in ("m1", "m2"):
        return "other"
    return "eeg" if _ELECTRODE.fullmatch(first) or re.fullmatch(r"eeg\d?", words[0]) else "other"


def region(name: str) -> str:
    """Return the letters of an EEG's first electrode, such as "c" for `c4-m1`, or "" if it has none."""
    match = _ELECTRODE.fullmatch(name.partition("-")[0])
    return match[1] if match else ""


def fallback_order(name: str) -> int:
    """Return a sort key for fallback channels. Lower is better, and "chin" comes before a bare "EMG"."""
    places = [name.partition("-")[0], region(name)]
    if re.search(_KINDS["emg"], name):
        return 0
    return next((_EEG_ORDER.index(place) for place in places if place in _EEG_ORDER), len(_EEG_ORDER))


def is_ruled_out(label: str) -> bool:
    """Return whether a label is known to be something other than an EEG, an EOG or a chin EMG."""
    return any(re.fullmatch(_KINDS["other"], word) for word in _words(label))
