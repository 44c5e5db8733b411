"""The vocabulary of scored events: the family that each name belongs to.

A name is understood only if every word in it is in one of the tables below. That keeps a note such as
"no apnea seen" from being counted, and it means that an understood name cannot identify anyone.
The patterns match lower-case words without accents, in English, French, German and Spanish.
"""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from sleepbatch.text import plain

_TYPES = {
    "obstructive": r"obstru[ck]ti[vf]\w{0,2}|obs|obst|obstr|o",
    "central": r"[cz]entral\w{0,2}|cen|cent|c",
    "mixed": r"mixed|mixt[eao]s?|gemischt\w{0,2}|mix|m",
}
APNEAS = ("apnea", *(f"{kind}_apnea" for kind in _TYPES))
HYPOPNEAS = ("hypopnea", *(f"{kind}_hypopnea" for kind in _TYPES))
UNTYPED_BREATHING = "apnea_or_hypopnea"
"""The family that a detector gives if it cannot tell the two apart."""
IN_AHI = (*APNEAS, *HYPOPNEAS, UNTYPED_BREATHING)
LIMB_FAMILIES = ("limb_movement", "periodic_limb_movement")
IGNORE = "ignore"
"""The family of names that are understood but are not sleep events, such as calibrations. None is stored."""
AMBIGUOUS = "ambiguous"
"""The family of names that may or may not be an apnea or a hypopnea."""

# The words that say what an event is. Where two patterns match at one place, the earlier one is taken.
_SUBJECTS = {
    "artifact": r"art[ie]fa[ck]t\w{0,2}|bad|invalid\w{0,2}|ungultig\w{0,2}|channel fail|signal loss|"
    r"(sensor|probe) off|disconnect(ed|ion)|signal quality low",
    "rera": r"reras?|resp(iratory)? effort related arousals?",
    "arousal": r"(micro|mikro)? ?(arousals?|r?eveils?|despertar(es)?)|aro|weckreaktion(en)?|awakenings?",
    "apnea": r"(schlaf)?apno?e[ae]?[sn]?",
    "hypopnea": r"h[iy]popno?e[ae]?[sn]?|hyp|hypop",
    "desaturation": r"desats?|desatura[tc]ion(s|e[sn])?|(sauerstoff)?entsattigung(en)?|odi",
    "flow_limitation": r"flattening|(air)?flow limit(ation|ed)|fluss?limit(ation|ierung)|"
    r"limita[tc]ion (de |du |del )?(debit|flux|flujo)",
    "periodic_breathing": r"periodic (breathing|respiration)|respira[tc]ion periodi(que|ca)|"
    r"periodische atmung|cheyne ?stokes|pb|csr",
    "paradoxical_breathing": r"parado[xj](ical|ale|ica|e)?",
    "hypoventilation": r"h[iy]poventila[tc]ion",
    "snore": r"snor(es?|ing)|ronflements?|schnarch(en)?|ronquidos?",
    "periodic_limb_movement": r"plm[sw]?|periodic (leg|limb) movements?|mpj|periodische beinbewegung(en)?|"
    r"mouvements? periodiques?|movimientos? periodicos?",
    "limb_movement": r"lm[slrab]?|mj|limbs?|legs?|jambes?|membres?|bein(e|bewegung(en)?)?|piernas?|"
    r"extremidad(es)?|alma",
    "spindle": r"spindles?|fuseaux?|(schlaf)?spindeln?|husos?",
    "k_complex": r"k ?[ck]omplex(es?)?|complexes? k|complejos? k",
    "slow_wave": r"slow (wave|oscillation)s?(?! sleep)|ondes? lentes?|ondas? lentas?",
    "cap": r"m?cap a[123]",
    "cardiac": r"(brad[iy]|ta[cq][hu][iy])[ck]ardi[ae]|ar?rh?[iy]th?mi[ae]|asystol[ei]a?|extrasystoles?|"
    r"(atrial )?fibrillation|(heart rate|hr|pulse( rate| wave( amplitude)?)?|ptt|pwa) (rise|drop|"
    r"increase|decrease)|"
    r"herzfrequenz(anstieg|abfall)|(ekg|ecg|cardiac) events?|(long|short) rr",
    "bruxism": r"bruxism\w{0,2}",
    "position": r"(body )?posi[tc]ion|supine|prone|upright|(rucken|bauch|seiten|korper)?lage|aufrecht|"
    r"non supine|decubitus|(sur le )?(dos|ventre)|dorsale?|ventrale?|debout|supino|prono|"
    r"(lying )?(on )?(the )?((left|right) )?(side|lateral(is|e)?)|(lying )?on (the )?(back|stomach|front)|"
    r"sitting( up)?|seated|standing( up)?|sitzend|stehend|assise?|sentad[ao]|de pie|(linke|rechte) seite|"
    r"cote (gauche|droit)|lado (izquierdo|derecho)|boca (arriba|abajo)|"
    r"^(left|right|gauche|droite?|links|rechts|izquierda|derecha|back|front|stomach|rucken|bauch)$",
    "movement": r"movements?|mouvements?|(korper)?bewegung(en)?|movimientos?|activity|activite|aktivitat|"
    r"actividad",
    "uncertain": r"^possible$",
    "other": r"notification|avertissement|warning|benachrichtigung|warnung|notificacion|advertencia|"
    r"(distal|proximal) ph|cough|toux|husten|tos|(single |normal )?breath|c?pap|bipap|[ie]pap|leak|"
    r"eyes? (open|closed|blinks?)|look (left|right|up|down)|blinks?|(grit|clench|grind) (teeth|jaw)|"
    r"yeux (ouverts|fermes)|augen (auf|zu|offen|geschlossen)|ojos (abiertos|cerrados)|hold breath|"
    r"(flex|move) (left |right )?(foot|feet)|impedances?|video|rswa|(phasic|tonic) rem|"
    r"(tachy|brady|hyper)pno?ea|body event|sigh|soupir|bathroom|toilett?e?|talking|swallow(ing)?|^normale?$",
    IGNORE: r"record(ing)? (start|stop|end|resume)(s|ed|d)?( time)?|(start|stop|end)( of)? recording|"
    r"(beginning|end) of (recording|analysis period)|rec (start|stop)|bio ?cal(ibration)?s?|calibration|"
    r"^(start|end|stop|ende|epoch|(sleep )?stag(e|es|ing)|technician notes|new segment)$",
}
# Words that add detail and do not change the family.
_DETAILS = (
    r"\d{1,3}[abs]?|[lrab]|left|right|both|bilateral|gauche|droite?|links|rechts|li|re|izquierd[ao]|derech[ao]|"
    r"eeg|eog|emg|ecg|ekg|chin|spo2|sao2|o2|etco2|tcco2|ph|oxygen|oxygene|oxigeno|sauerstoff|hemoglobin|"
    r"resp|res|respirat(ory|oire|ori[ao]|orisch\w{0,2}|ion)|respiracion|breathing|atmung|effort|flow|airflow|"
    r"nasal|pressure|blood|body|temperature|pulse|signal|data|donnees|daten|datos|epoch|distal|proximal|"
    r"spontan(eous|ee?|e[rs])?|espontane[ao]|spont?|apon|cortical|autonom(ic|e|es)?|external|standard|"
    r"asda|adsa|aasm|cheshire|arousal|(non ?|a)?periodi(c|que|sche?|c[ao])|"
    r"isolated|isolee?|isoliert\w?|aislad[ao]|einzeln\w?|single|simple|train|"
    r"series?|serien|episodes?|periods?|relative|absolute|narrow|wide|complex|sinus|change|unknown|unspecified|"
    r"unclassified|manual|events?|evenements?|ereignis(se)?|eventos?|finding|sdo|sro|sleep|sommeil|sueno|"
    r"undefined|indetermin\w{0,4}|unklassifiziert\w?|unbestimmt\w?|non classee?|(sin|no) "
    r"clasifica\w{1,3}|n?rem|"
    r"related|associated|induced|to|of|de|des|du|del|la|sec|s|min|drop|cmh2o|mask|large|phasic|tonic|check"
)
# The words after one of these name a cause or an accompanying event, and not the event itself.
_LINKS = (
    r"with|w|resulting|from|due|after|post|following|and|avec|apres|sur|lie a|et|mit|nach|durch|bei|und|con|"
    r"tras|por|y"
)
# These are links too, as in "hypopnea without arousal". At the start of a name, they negate the event.
_DENIALS = r"w o|without|no|not|sans|pas|aucune?|ohne|keine?|sin"
# Short forms, which are understood only when they stand alone.
_SHORT_FORMS = {
    "oa": "obstructive_apnea",
    "osa": "obstructive_apnea",
    "ca": "central_apnea",
    "csa": "central_apnea",
    "msa": "mixed_apnea",
    "oh": "obstructive_hypopnea",
    "ch": "central_hypopnea",
    "mh": "mixed_hypopnea",
    "ar": "arousal",
}
_AMBIGUOUS_NAMES = re.compile(
    r"unsure|ma|ah|(resp|respiratory|breathing) events?|evenement respiratoire|evento respiratorio|"
    r"obstructive|central|mixed|(possible|probable|suspected|uncertain) (\w+ )?(apnea|hypopnea)|"
    r"(apnea|hypopnea) desat(uration)?"
)
# "Apnea?" is a question, and "Hypopnea/Arousal" may be either event or both.
_IN_DOUBT = re.compile(r"pno?e[ae]?(\W*\?|( - |\s*/\s*)arousal)")
# These meanings come from NSRR's introduction to each cohort. The other cohorts do not define "Unsure".
_BY_COHORT = {
    "abc": {"unsure": "hypopnea"},
    "chat": {"unsure": "mixed_apnea"},
    "mesa": {"unsure": "hypopnea"},
    "mros": {"unsure": "hypopnea"},
}

FAMILIES = tuple(dict.fromkeys([*IN_AHI, *_SUBJECTS]))
_PATTERNS = _SUBJECTS | _TYPES | {"detail": _DETAILS, "denial": _DENIALS, "link": _LINKS}
_KNOWN = re.compile("|".join(rf"(?P<{kind}>\b(?:{pattern})\b)" for kind, pattern in _PATTERNS.items()))
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
# Noxturnal shortens "apnea" and "hypopnea" to one letter, as in "A. Obstructive".
_NOXTURNAL = re.compile(rf"^([ah]) (?=(?:{'|'.join(_TYPES.values())})\b)")
_LONGEST_NAME = 120


class Terms(NamedTuple):
    kinds: tuple[str, ...]
    """What each known word or phrase is: a family, a type of apnea, "detail", "denial" or "link"."""
    unknown: tuple[str, ...]


def _separated(word: str) -> str:
    """Put the space back into "obstructiveapnea" and "hypopnea30"."""
    if not _KNOWN.fullmatch(word):
        for cut in range(3, len(word)):
            first, second = word[:cut], word[cut:]
            if (len(second) > 2 or second.isdigit()) and _KNOWN.fullmatch(first) and _KNOWN.fullmatch(second):
                return f"{first} {second}"
    return word


def _words(name: str) -> str:
    spaced = plain(_WORD_START.sub(" ", name[:_LONGEST_NAME]))
    return " ".join(_separated(word) for word in re.findall(r"[^\W_]+", spaced))


@lru_cache(maxsize=4096)
def terms(name: str) -> Terms:
    """Find the known words and phrases in an event's name, and list the words that are left over."""
    # Some punctuation marks are links, as in "Arousal (Apnea)" and "Hypopnea + Arousal".
    words = _words(re.sub(r"(?<=\w)\s*[(+&]", " with ", name)).removesuffix(" with")
    words = _NOXTURNAL.sub(lambda match: "apnea " if match[1] == "a" else "hypopnea ", words)
    # In "apnea-related desaturation" and "post-arousal apnea" the event comes last.
    words = re.sub(
        r"\b(\w+ne[ae]|arousal) (?:related|associated|induced) (?!to|with)(.+)", r"\2 with \1", words
    )
    words = re.sub(r"^post (\w+) (.+)", r"\2 with \1", words)
    kinds = tuple(str(match.lastgroup) for match in _KNOWN.finditer(words))
    return Terms(kinds, tuple(_KNOWN.sub(" ", words).split()))


def _family_of_terms(kinds: tuple[str, ...]) -> str | None:
    if "artifact" in kinds:
        # A position sensor that is off ends the last position.
        return "position" if {*kinds} & {*_SUBJECTS} == {"artifact", "position"} else "artifact"
    before_link = list(takewhile(lambda kind: kind not in ("link", "denial"), kinds))
    affirmed = list(takewhile(lambda kind: kind != "denial", kinds))
    subjects = [kind for kind in before_link if kind in _SUBJECTS]
    if not subjects:
        subjects = [kind for kind in affirmed if kind in _SUBJECTS]
    if not subjects:
        return None
    # "Apnea arousal" is an arousal.
    for family in ("rera", "arousal"):
        if family in subjects:
            return family
    # A specific word takes priority over a general one, so "movement of legs" is a limb movement.
    specific = [kind for kind in subjects if kind not in ("movement", "position", "other", IGNORE)]
    family = specific[0] if specific else subjects[0]
    types = [kind for kind in affirmed if kind in _TYPES]
    return f"{types[0]}_{family}" if types and family in ("apnea", "hypopnea") else family


def says_periodic(name: str) -> bool | None:
    """Natus calls every leg movement a PLM, and then adds "Periodic" or "Isolated"."""
    words = _words(name)
    if re.search(r"\b(isol\w+|aisl\w+|single|einzel\w*|(non ?|a)periodi\w+)", words):
        return False
    return True if re.search(r"\bperiodi", words) else None


@lru_cache(maxsize=4096)
def _usual_family(name: str) -> str | None:
    words = _words(name)
    if words in _SHORT_FORMS:
        return _SHORT_FORMS[words]
    name_terms = terms(name)
    if _AMBIGUOUS_NAMES.fullmatch(words) and len(name_terms.unknown) <= 1:
        return AMBIGUOUS
    may_hold_birth_date = len(re.findall(r"\b\d", words)) >= 3
    if name_terms.unknown or len(name) > _LONGEST_NAME or may_hold_birth_date:
        return None
    family = _family_of_terms(name_terms.kinds)
    if family in LIMB_FAMILIES and (is_periodic := says_periodic(name)) is not None:
        return LIMB_FAMILIES[is_periodic]
    return AMBIGUOUS if family and _IN_DOUBT.search(plain(name)) else family


class Vocabulary:
    """Looks up an event's name among the job's names, those of the file's cohort, and the usual ones.

    >>> Vocabulary().family("A. Obstructive"), Vocabulary().family("Arousal (Apnea)")
    ('obstructive_apnea', 'arousal')
    >>> Vocabulary(file_name="mesa-sleep-0001-nsrr.xml").family("Unsure")
    'hypopnea'
    """

    def __init__(self, own_names: Mapping[str, str] | None = None, file_name: str = "") -> None:
        cohort = re.split(r"[\d\W_]", file_name.casefold())[0]
        by_name = {plain(name).strip(): family for name, family in (own_names or {}).items()}
        self._exact = _BY_COHORT.get(cohort, {}) | by_name
        self._patterns = {
            name: by_name[name] for name in sorted(by_name, key=len, reverse=True) if "*" in name
        }

    def family(self, name: str) -> str | None:
        """Return the family of a name, or None if the name is not understood.

        The job's wildcard patterns are tried only if nothing else matches, starting with the longest.
        """
        key = plain(name).strip()
        if family := self._exact.get(key) or _usual_family(name):
            return family
        return next((family for pattern, family in self._patterns.items() if fnmatchcase(key, pattern)), None)
