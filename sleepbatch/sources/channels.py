"""Understand channel labels and known montages, and choose a channel for each role."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from sleepbatch.errors import InputError, Notice, Notices, UsageError, abbreviate, suggestion
from sleepbatch.job.settings import Channel
from sleepbatch.sleep.signal_kinds import CHIN, ELECTRODE, KINDS, OTHER, STAGING_KINDS
from sleepbatch.sources.nets import net_of
from sleepbatch.text import plain, plain_words

_SYNONYMS = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2", "sao2": "spo2", "left": "l", "right": "r"}
_SYNONYMS |= {"lefteye": "e1", "righteye": "e2", "lchin": "chin1", "rchin": "chin2", "cchin": "chin3"}
_PHRASE_REPLACEMENTS = {r"^l(eft)? eye$": "e1", r"^r(ight)? eye$": "e2", r"^l(eft)? chin$": "chin1"}
_PHRASE_REPLACEMENTS |= {r"^r(ight)? chin$": "chin2", r"^psg (?=.)": ""}
_KIND_WORDS = ("eeg", "eog", "emg")
_ELECTRODE_PAIR = re.compile(rf"^({ELECTRODE.pattern}|e[12]|[lr]oc)([am][12]|[cpo]z)$")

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

# The order of preference for a fallback EEG. Central leads come first, because scoring rules rely on them.
_EEG_ORDER = ("c4", "c3", "cz", "c", "fc", "cp", "f4", "f3", "fz", "f", "fp", "af")
_SLOWEST_EEG_HZ = 50
_MICROVOLTS = {"uv": 1.0, "microv": 1.0, "mcv": 1.0, "mv": 1e3, "milliv": 1e3, "v": 1e6, "nv": 1e-3}


def _words(label: str) -> list[str]:
    text = " ".join(plain_words(label))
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
    electrodes = {name: name.partition("-")[0] for name in names.values()}
    if in_net := net_of(electrodes.values()).meanings:
        meanings = {name: in_net.get(own, own) + name.removeprefix(own) for name, own in electrodes.items()}
    return {label: meanings.get(name, name) for label, name in names.items()}


@lru_cache(maxsize=4096)
def kind_of(label: str) -> str:
    """The name of its row in `KINDS`."""
    words = " ".join(_words(label))
    return next(name for name, kind in KINDS.items() if kind.fits(words))


def kinds_of(labels: Collection[str]) -> dict[str, str]:
    """The kind of each label of a recording. In a known montage, its meaning there decides."""
    # A canonical name has lost words such as "EEG" that tell the kind.
    meanings = derivations(labels).items()
    return {label: kind_of(label if meaning == canonical(label) else meaning) for label, meaning in meanings}


def region(name: str) -> str:
    """Return the letters of an EEG's first electrode, such as "c" for `c4-m1`, or "" if it has none."""
    match = ELECTRODE.fullmatch(name.partition("-")[0])
    return match[1] if match else ""


def fallback_order(name: str) -> int:
    """Return a sort key for fallback channels. Lower is better.

    "chin" comes before a bare "EMG". A vertical EOG comes last, because stagers expect a horizontal one.
    """
    places = [name.partition("-")[0], region(name)]
    if re.search(CHIN, name):
        return 0
    if re.search(r"\bv-?eog|eog-?v\b|vert|^v$|\bup(per)?\b|\blow(er)?\b|\b[si]o\d?\b", name):
        return len(_EEG_ORDER) + 1
    return next((_EEG_ORDER.index(place) for place in places if place in _EEG_ORDER), len(_EEG_ORDER))


class Offered(NamedTuple):
    """A channel that a recording has, as its header describes it."""

    label: str
    rate: float
    unit: str
    calibrated: bool = True


class Reference(NamedTuple):
    """What is subtracted from an electrode of a cap: the mean of some others."""

    name: str
    """In words."""
    labels: tuple[str, ...]
    """Empty if the channel stays as it was recorded."""
    cap: "Cap"
    zeros: int = 0
    """1 if the recording's own reference counts in the mean, although it has no channel."""
    is_average: bool = False
    """True if bad electrodes stay out of the mean. Otherwise one of them spoils its epoch."""


class Cap(NamedTuple):
    """The electrodes that are read together, so that each can be judged beside the others."""

    labels: tuple[str, ...]
    mastoids: tuple[str, ...]
    flat_by_design: tuple[str, ...]
    front: str
    """The electrode whose slow waves show the polarity best."""
    rate: int
    """The rate at which they are combined."""


@dataclass(frozen=True)
class Pick:
    """The channel that was chosen for a role: one label, or two labels whose signals are subtracted."""

    labels: tuple[str, ...]
    rate: float
    wanted: Channel = field(compare=False)
    """What was asked for. It says how the channel is read."""
    is_fallback: bool = False
    reference: Reference | None = None

    @property
    def name(self) -> str:
        return " minus ".join(self.labels)


def microvolts_per(unit: str) -> float | None:
    """Return the factor that converts a unit to microvolts, or None if it is not a known unit of voltage."""
    # "Âµ" and "Î¼" are the micro sign and the Greek mu, written in UTF-8 and then read as Latin-1.
    repaired = unit.replace("Â", "").replace("Î¼", "µ")
    spelling = plain(repaired).replace("μ", "u").strip("[]() ")
    spelling = re.sub(r"olts?$", "", spelling)
    return _MICROVOLTS.get(spelling.replace(" ", ""))


def check_unit(setting: str, unit: str | None) -> None:
    if unit and microvolts_per(unit) is None:
        raise UsageError(
            f'{setting}: "{unit}" is not a unit of voltage. {suggestion(unit, ["uV", "mV", "V", "nV"])}'
        )


def check_units(channels: Mapping[str, Channel]) -> None:
    for role, wanted in channels.items():
        if wanted.kind in STAGING_KINDS:
            check_unit(f"channels.{role}.unit", wanted.unit)


def _match(name: str, offered: Sequence[Offered]) -> tuple[Offered, ...]:
    """Return the channel with this name, or the two channels from which it can be derived, or else ().

    The exact label is tried first, then its canonical spelling, then its meaning in a known montage.
    """
    meanings = derivations([channel.label for channel in offered])
    for names, wanted in (
        ([channel.label for channel in offered], name),
        ([canonical(channel.label) for channel in offered], canonical(name)),
        ([meanings[channel.label] for channel in offered], canonical(name)),
    ):
        if wanted in names:
            return (offered[names.index(wanted)],)
    by_meaning = {meanings[channel.label]: channel for channel in reversed(offered)}
    electrodes = canonical(name).split("-")
    # A reference that both channels share, as in C4-AVG and M1-AVG, cancels out. A chin EMG stays as it is.
    referenced = [meaning for meaning in meanings.values() if "-" in meaning and kind_of(meaning) != "emg"]
    endings = ["", *(meaning[meaning.index("-") :] for meaning in referenced)]
    for ending in dict.fromkeys(endings) if len(electrodes) == 2 else ():
        if all(electrode + ending in by_meaning for electrode in electrodes):
            active, reference = (by_meaning[electrode + ending] for electrode in electrodes)
            are_voltages = microvolts_per(active.unit) and microvolts_per(reference.unit)
            if active.rate == reference.rate and (active.unit == reference.unit or are_voltages):
                return active, reference
    return ()


def of_kind(offered: Sequence[Offered], kind: str) -> list[Offered]:
    """Return the channels of one kind, with the best fallback first. Ties keep the order of the file."""
    labels = [channel.label for channel in offered]
    meanings, kinds = derivations(labels), kinds_of(labels)
    matching = [channel for channel in offered if kinds[channel.label] == kind]
    return sorted(matching, key=lambda channel: fallback_order(meanings[channel.label]))


def _pick(wanted: Channel, offered: Sequence[Offered], taken: Sequence[tuple[str, ...]]) -> Pick | None:
    """Return the best channel for a role, other than those that are `taken` by other roles."""
    options = [_match(name, offered) for name in wanted.prefer]
    if wanted.fallback and wanted.kind != "other":
        used = {label for labels in taken for label in labels}
        options += [(fallback,) for fallback in of_kind(offered, wanted.kind) if fallback.label not in used]
    for rank, channels in enumerate(options):
        labels = tuple(channel.label for channel in channels)
        if labels and labels not in taken:
            return Pick(labels, channels[0].rate, wanted, rank >= len(wanted.prefer))
    return None


def _describe_requirement(wanted: Channel) -> str:
    """Return the words that complete "no channel ..." in an error message."""
    if wanted.fallback:
        return (
            f"is an {wanted.kind.upper()}"
            if wanted.kind in STAGING_KINDS
            else f"is of the kind {wanted.kind}"
        )
    names = abbreviate(f'"{name}"' for name in wanted.prefer)
    return f"matches {names}"


def pick_channels(
    recording: str, offered: Sequence[Offered], roles: Mapping[str, Channel]
) -> dict[str, Pick]:
    """Choose a channel for each role. No channel is given to two roles.

    An optional role without a channel is left out of the result. A required one raises an InputError.
    """
    usable = [channel for channel in offered if channel.calibrated]
    required = {role: wanted for role, wanted in roles.items() if wanted.required}
    optional = {role: wanted for role, wanted in roles.items() if not wanted.required}
    picks: dict[str, Pick] = {}
    # Required roles choose first. Within each group, all roles try their preferred names before any role
    # takes a fallback.
    for group, may_fall_back in ((required, False), (required, True), (optional, False), (optional, True)):
        for role, wanted in group.items():
            if role in picks:
                continue
            allowed = wanted if may_fall_back else wanted.model_copy(update={"fallback": False})
            taken = [pick.labels for pick in picks.values()]
            if pick := _pick(allowed, usable, taken):
                picks[role] = pick
    missing = [role for role in required if role not in picks]
    if missing:
        requirements = ", and none ".join(_describe_requirement(roles[role]) for role in missing)
        available = abbreviate((channel.label for channel in usable), 20) or "none"
        options = " ".join(f"--set channels.{role}=NAME" for role in missing)
        raise InputError(
            f"{recording}: no channel {requirements}. The file has: {available}. "
            f"Choose one with {options}, or list several in the job."
        )
    return {role: picks[role] for role in roles if role in picks}


def _possible_channels(
    wanted: Channel, unused: Sequence[Offered], offered: Sequence[Offered]
) -> list[Offered]:
    """Return the unused channels that may suit a role, although their labels did not match it."""
    meanings = derivations([channel.label for channel in offered])
    same_kind = [channel for channel in of_kind(offered, wanted.kind) if channel in unused]
    if wanted.kind == "eeg" and not wanted.fallback:
        wanted_regions = {region(canonical(name)) for name in wanted.prefer} - {""}
        same_region = []
        for channel in same_kind:
            electrodes = meanings[channel.label].split("-")
            if any(region(electrode) in wanted_regions for electrode in electrodes):
                same_region.append(channel)
        return same_region
    unknown = [channel for channel in unused if kind_of(channel.label) in (OTHER, "unplaced_emg")]
    if wanted.kind == "eeg":
        return same_kind + [
            channel for channel in unknown if microvolts_per(channel.unit) and channel.rate >= _SLOWEST_EEG_HZ
        ]
    hint = "eog|oc?ul[oa]|eye|saccad" if wanted.kind == "eog" else "emg|mus[ck]|jaw|ment"
    return same_kind + [channel for channel in unknown if re.search(hint, plain(channel.label))]


def empty_role_warnings(
    offered: Sequence[Offered], roles: Mapping[str, Channel], missed: Collection[str]
) -> list[Notice]:
    """Return a warning for each `missed` role that gets no channel, although one may fit."""
    optional = {role: wanted.model_copy(update={"required": False}) for role, wanted in roles.items()}
    picks = pick_channels("", offered, optional)
    used = {label for pick in picks.values() for label in pick.labels}
    unused = [channel for channel in offered if channel.label not in used]
    warnings = Notices()
    for role, wanted in roles.items():
        is_wanted = wanted.kind in STAGING_KINDS and (wanted.prefer or wanted.fallback)
        if role in picks or role not in missed or not is_wanted:
            continue
        labels = [channel.label for channel in _possible_channels(wanted, unused, offered)]
        if labels:
            warnings.add(
                "empty_role",
                f"The role {role} has no channel, although {abbreviate(labels, 3)} may fit it. "
                f"To use one, add --set 'channels.{role}={labels[0]}'.",
            )
    return warnings


def pinned(roles: Mapping[str, Channel], cohort: Sequence[Sequence[Offered]]) -> dict[str, Channel]:
    """Fix each role that allows a fallback to the channel that it gets in most nights.

    This is for databases with a single montage. A night without that channel then fails, so that the cohort
    does not mix different derivations.
    """
    votes: dict[str, Counter[tuple[str, ...]]] = {role: Counter() for role in roles}
    for offered, nights in Counter(tuple(channels) for channels in cohort).items():
        try:
            picks = pick_channels("", offered, roles)
        except InputError:
            continue
        for role, pick in picks.items():
            votes[role][pick.labels] += nights
    fixed = dict(roles)
    for role, counts in votes.items():
        if counts and roles[role].fallback:
            name = "-".join(counts.most_common(1)[0][0])
            fixed[role] = roles[role].model_copy(update={"prefer": [name], "fallback": False})
    return fixed
