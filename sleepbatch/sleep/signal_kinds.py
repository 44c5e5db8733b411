"""The kinds of signal. How a channel is recognised, checked and shown follows from its row here."""

import re
from dataclasses import dataclass

ELECTRODE = re.compile(
    r"(fp|af[pf]?|f|ff[ct]|fcc?|ftt?|c|t|ccp|ttp|cpp?|tpp?|p|ppo|poo?|oi?|i(?=z))(\d{1,2}h?|z)"
)
"""A place on the scalp, in the 10-5 system. The first group is its region."""
CHIN = r"(emg)?[clr]?chin\w*|sub ?ment\w*|mental\w*|menton\w*|kinn\w*|barbilla|mento"
OTHER = "other"

# A label with "EMG" is the chin's only if it has just these words. Any other word may name a limb.
_BESIDE_CHIN = r"emg\d?|\d|ref|sub|bip(olar)?|aux|cle|ler|avg|m[12]|[fc]p?z"
_PULSE = r"\b(puls[eo]?|pouls|h ?r|pr|h(eart|rt?)? ?rate|pulse ?rate|herzfrequenz|bpm)\b"
_ABOUT_THE_HEART = r"stat|qual|pleth|wave|imp|off|conf|valid|event|amp|transit|\brr\b|resp"
_BREATHING = r"resp\w*|breathing|atmung"


@dataclass(frozen=True)
class SignalKind:
    """The patterns are sought in a label's words, which are in lower case and joined by spaces."""

    label: str
    unless: str = ""
    called: str = ""
    """The words for it in the name of a scored artefact."""
    plausible_sd_uv: tuple[float, float] | None = None
    """Given for the kinds that stages are scored from. Only those are put in µV, and are checked."""
    has_spectrum: bool = False
    """Whether the check for bad signal also judges each epoch's spectrum."""
    row: int = 99
    """Its place on the screen, from the top."""
    band_hz: tuple[float, float] | None = None
    """Its display filter, by the AASM's manual."""
    row_uv: float | None = None
    """The fixed height of its row. Without one, the scale follows the signal."""
    colour: str = "#48515b"

    def fits(self, words: str) -> bool:
        return bool(re.search(self.label, words)) and not (self.unless and re.search(self.unless, words))


KINDS = {
    "status": SignalKind(r"\b(imp|\w*imped\w*|off|qual\w*)\b"),
    "legs": SignalKind(
        r"\b([lr]?legs?\d?|[lr]at\d?|tib\w*|ta|plm\w*|jambe\w*|j[dg]|bein\w*|pierna\w*|gamba)\b",
        called=r"legs?|limbs?|lm|bein\w*|jambes?",
        row=5,
        band_hz=(10, 100),
    ),
    "muscle": SignalKind(
        r"\b([lr]?arm\d?|bras|fds|masseter|diaphr\w*|intercost\w*)\b", row=5, band_hz=(10, 100)
    ),
    "ecg": SignalKind(
        r"\be[ck]g|e[ck]g\b|^(ml ?|lead )ii?i?$|^ii$",
        unless=f"{_ABOUT_THE_HEART}|{_PULSE}",
        called=r"e[ck]g\d?",
        row=4,
        band_hz=(0.3, 70),
        colour="#a3200f",
    ),
    "eog": SignalKind(
        r"\b(e[12]|[lr]?eog[lrhv]?\d?|[hv]eog|eye|oeil|auge|ojo)\b",
        called=r"eog\d?",
        plausible_sd_uv=(1, 2000),
        has_spectrum=True,
        row=2,
        band_hz=(0.3, 35),
        row_uv=200,
        colour="#005A8D",
    ),
    "emg": SignalKind(
        rf"\b({CHIN})\b|^(({_BESIDE_CHIN}) )*emg\d?( ({_BESIDE_CHIN}))*$",
        called=r"emg\d?|chin",
        plausible_sd_uv=(0.05, 2000),
        row=3,
        band_hz=(10, 100),
        row_uv=100,
        colour="#8a4500",
    ),
    "unplaced_emg": SignalKind(r"\bemg\d?\b", row=5, band_hz=(10, 100)),
    "spo2": SignalKind(
        r"s[pa]?[o0]2|o2 ?sat|osat|^sat$|saturat|sattigung|^oxygen$",
        unless=r"stat|pleth|pulse|wave|signal|conf|valid|event|rate|\bhr\b|\bpr\b",
        called=r"s[pa][o0]2|o2|oxygene?|oxigeno|sauerstoff|saturat\w*|oximet\w*|probe|sat",
        row=8,
    ),
    "eeg": SignalKind(
        rf"^((eeg|ref) )*{ELECTRODE.pattern}\b|^eeg\d?\b|^net[a-h]\d+\b",
        unless=r"^((eeg|ref) )*m[12]\b",
        called=r"eeg\d?",
        plausible_sd_uv=(1, 1000),
        has_spectrum=True,
        row=1,
        band_hz=(0.3, 35),
        row_uv=150,
        colour="#1b1f24",
    ),
    "pulse": SignalKind(_PULSE, unless=_ABOUT_THE_HEART, called=r"pulse?|pleth\w*|hr", row=9),
    "snoring": SignalKind(r"snor|schnarch|ronfl|ronquido", called=rf"{_BREATHING}|snor\w*", row=6),
    "airflow": SignalKind(
        r"flow|flu(x|ss|jo)|nas|therm|cann?ul|\bn?press",
        unless=r"blood|limit|[cie]pap|mask",
        called=rf"{_BREATHING}|(air)?flow|nasal|[et][tc]co2",
        row=6,
    ),
    "effort": SignalKind(
        r"thor|torax|chest|\brib|\babd|effort|brust|bauch|\bresp\b",
        unless="rate",
        called=rf"{_BREATHING}|effort|thor\w*|abd\w*|chest",
        row=7,
    ),
    "position": SignalKind(r"posi[tc]ion|^(body ?)?pos$|lage$|^body$", called="position"),
    OTHER: SignalKind("", called=r"ph|temperature|blood"),
}
"""A label has the first kind that fits. "emg" is the chin's."""

STAGING_KINDS = tuple(name for name, kind in KINDS.items() if kind.plausible_sd_uv)


def role_kind(kind: str) -> str:
    """A job's roles tell only the kinds that stages are scored from, and all others."""
    return kind if kind in STAGING_KINDS else OTHER
