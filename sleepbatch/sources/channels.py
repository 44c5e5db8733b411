"""Find the channels that a job asks for, whatever the clinic calls them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sleepbatch.errors import InputError, UsageError, some, suggestion
from sleepbatch.job.settings import Channel

_SYNONYMS = {"a1": "m1", "a2": "m2", "loc": "e1", "roc": "e2", "sao2": "spo2", "left": "l", "right": "r"}
_KIND_WORDS = ("eeg", "eog", "emg")
_ELECTRODE = re.compile(r"(fp|af|f|fc|ft|c|t|cp|tp|p|po|o)(\d{1,2}|z)")
_FUSED = re.compile(rf"^({_ELECTRODE.pattern}|e[12]|[lr]oc)([am][12]|[cpo]z)$")
_MICROVOLTS = {"uv": 1.0, "microv": 1.0, "mcv": 1.0, "mv": 1e3, "milliv": 1e3, "v": 1e6, "nv": 1e-3}


class Offered(NamedTuple):
    """A channel as a file has it."""

    label: str
    rate: float
    unit: str
    calibrated: bool = True


class Pick(NamedTuple):
    """The channel for a role: one label, or two to subtract."""

    labels: tuple[str, ...]
    rate: float
    rank: int
    """Its place in the job's preferences; past their end for a fallback."""

    @property
    def name(self) -> str:
        return " minus ".join(self.labels)


def plain(text: str) -> str:
    """Lower case without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def _words(label: str) -> list[str]:
    words = re.findall(r"[^\W_]+", re.sub(r"^(eeg|eog|emg)(?=[a-z])", r"\1 ", plain(label)))
    split = " ".join(_FUSED.sub(r"\1 \4", word) for word in words).split()
    return [_SYNONYMS.get(word, word) for word in split]


def canonical(label: str) -> str:
    """`EEG C4-A1`, `C4:M1` and `c4_m1` are all `c4-m1`."""
    words = _words(label)
    own = [word for word in words if word not in (*_KIND_WORDS, "ref")]
    # "EOG L" and "EMG 1" are nothing without their kind.
    return "-".join(own if own and len(own[0]) > 1 else words)


def kind_of(label: str) -> str:
    words = _words(label) or [""]
    first = canonical(label).partition("-")[0]
    if any("imped" in word or word in ("leg", "lat", "rat", "tib", "jambe") for word in words):
        return "other"
    if first in ("e1", "e2") or any(re.fullmatch(r"[lr]?eog\d?", word) for word in words):
        return "eog"
    if re.match("chin|submental|menton|kinn", first) or any(re.fullmatch(r"emg\d?", word) for word in words):
        return "emg"
    if first in ("m1", "m2", "ecg", "ekg"):
        return "other"
    return "eeg" if _ELECTRODE.fullmatch(first) or re.fullmatch(r"eeg\d?", words[0]) else "other"


def microvolts_per(unit: str) -> float | None:
    """None when the unit is not a voltage that we know."""
    spelled = re.sub(
        r"olts?$", "", plain(unit.replace("Â", "").replace("Î¼", "µ")).replace("μ", "u").strip("[]() ")
    )
    return _MICROVOLTS.get(spelled.replace(" ", ""))


def check_units(channels: Mapping[str, Channel]) -> None:
    for role, wanted in channels.items():
        if wanted.unit and wanted.kind != "other" and microvolts_per(wanted.unit) is None:
            hint = suggestion(wanted.unit, ["uV", "mV", "V", "nV"])
            raise UsageError(f'channels.{role}.unit: "{wanted.unit}" is not a unit of voltage. {hint}')


def _match(name: str, offered: Sequence[Offered]) -> tuple[Offered, ...]:
    for same in (lambda c: c.label == name, lambda c: canonical(c.label) == canonical(name)):
        if found := [channel for channel in offered if same(channel)]:
            return (found[0],)
    singles = {canonical(channel.label): channel for channel in reversed(offered)}
    parts = canonical(name).split("-")
    if len(parts) == 2 and all(part in singles for part in parts):
        active, reference = singles[parts[0]], singles[parts[1]]
        same_scale = active.unit == reference.unit or all(microvolts_per(c.unit) for c in (active, reference))
        if active.rate == reference.rate and same_scale:
            return active, reference
    return ()


def _pick(wanted: Channel, offered: Sequence[Offered], taken: Sequence[tuple[str, ...]]) -> Pick | None:
    options = [_match(name, offered) for name in wanted.prefer]
    if wanted.fallback and wanted.kind != "other":
        used = {label for labels in taken for label in labels}
        options += [(c,) for c in offered if kind_of(c.label) == wanted.kind and c.label not in used]
    for rank, channels in enumerate(options):
        labels = tuple(channel.label for channel in channels)
        if labels and labels not in taken:
            return Pick(labels, channels[0].rate, min(rank, len(wanted.prefer)))
    return None


def _asked(wanted: Channel) -> str:
    names = some(f'"{name}"' for name in wanted.prefer)
    return f"is an {wanted.kind.upper()}" if wanted.fallback else f"matches {names}"


def pick_channels(
    recording: str, offered: Sequence[Offered], roles: Mapping[str, Channel]
) -> dict[str, Pick]:
    """A channel for each role that has one. No channel serves two roles."""
    usable = [channel for channel in offered if channel.calibrated]
    picks: dict[str, Pick] = {}
    # Every role gets the channel that it names before any role falls back.
    rounds = [(role, wanted, False) for role, wanted in roles.items()]
    rounds += [(role, wanted, True) for role, wanted in roles.items()]
    for role, wanted, last_try in sorted(rounds, key=lambda item: not item[1].required):
        if role not in picks:
            allowed = wanted if last_try else wanted.model_copy(update={"fallback": False})
            if pick := _pick(allowed, usable, [pick.labels for pick in picks.values()]):
                picks[role] = pick
    if missing := [role for role, wanted in roles.items() if wanted.required and role not in picks]:
        raise InputError(
            f"{recording}: no channel {', and none '.join(_asked(roles[role]) for role in missing)}. "
            f"The file has: {some((c.label for c in usable), 20) or 'none'}. Choose one with "
            f"{' '.join(f'--set channels.{role}=NAME' for role in missing)}, or list several in the job."
        )
    return {role: picks[role] for role in roles if role in picks}


def pinned(roles: Mapping[str, Channel], cohort: Sequence[Sequence[Offered]]) -> dict[str, Channel]:
    """For a database with one montage: a role that may fall back takes the channel that most nights give it.

    A night without that channel then fails, rather than joining the others with another derivation.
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
