"""Find the channels that a job asks for, whatever the clinic calls them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sleepbatch.errors import InputError, UsageError, abbreviate, suggestion
from sleepbatch.job.settings import Channel
from sleepbatch.sources.montages import canonical, derivations, fallback_order, is_ruled_out, kind_of, region
from sleepbatch.text import plain

_SLOWEST_EEG_HZ = 50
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
    meanings = derivations([channel.label for channel in offered])
    for names, wanted in (
        ([channel.label for channel in offered], name),
        ([canonical(channel.label) for channel in offered], canonical(name)),
        ([meanings[channel.label] for channel in offered], canonical(name)),
    ):
        if wanted in names:
            return (offered[names.index(wanted)],)
    singles = {canonical(channel.label): channel for channel in reversed(offered)}
    parts = canonical(name).split("-")
    if len(parts) == 2 and all(part in singles for part in parts):
        active, reference = singles[parts[0]], singles[parts[1]]
        same_scale = active.unit == reference.unit or all(microvolts_per(c.unit) for c in (active, reference))
        if active.rate == reference.rate and same_scale:
            return active, reference
    return ()


def _of_kind(offered: Sequence[Offered], kind: str) -> list[Offered]:
    """The best stand-in first, and otherwise in the order of the file."""
    meanings = derivations([channel.label for channel in offered])
    # A bare label says less than its meaning in a known montage, and a full label says more.
    names = {label: label if name == canonical(label) else name for label, name in meanings.items()}
    own = [channel for channel in offered if kind_of(names[channel.label]) == kind]
    return sorted(own, key=lambda channel: fallback_order(meanings[channel.label]))


def _pick(wanted: Channel, offered: Sequence[Offered], taken: Sequence[tuple[str, ...]]) -> Pick | None:
    options = [_match(name, offered) for name in wanted.prefer]
    if wanted.fallback and wanted.kind != "other":
        used = {label for labels in taken for label in labels}
        options += [(c,) for c in _of_kind(offered, wanted.kind) if c.label not in used]
    for rank, channels in enumerate(options):
        labels = tuple(channel.label for channel in channels)
        if labels and labels not in taken:
            return Pick(labels, channels[0].rate, min(rank, len(wanted.prefer)))
    return None


def _asked(wanted: Channel) -> str:
    names = abbreviate(f'"{name}"' for name in wanted.prefer)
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
            f"The file has: {abbreviate((c.label for c in usable), 20) or 'none'}. Choose one with "
            f"{' '.join(f'--set channels.{role}=NAME' for role in missing)}, or list several in the job."
        )
    return {role: picks[role] for role in roles if role in picks}


def _likely(wanted: Channel, unused: Sequence[Offered], offered: Sequence[Offered]) -> list[Offered]:
    """The channels that a role might have taken, had they a name that it knows."""
    meanings = derivations([channel.label for channel in offered])
    own = [channel for channel in _of_kind(offered, wanted.kind) if channel in unused]
    if wanted.kind == "eeg" and not wanted.fallback:
        regions = {region(canonical(name)) for name in wanted.prefer}
        return [c for c in own if regions & {region(part) for part in meanings[c.label].split("-")} - {""}]
    unknown = [c for c in unused if kind_of(c.label) == "other" and not is_ruled_out(c.label)]
    if wanted.kind == "eeg":
        return own + [c for c in unknown if microvolts_per(c.unit) and c.rate >= _SLOWEST_EEG_HZ]
    hint = "eog|oc?ul[oa]|eye|saccad" if wanted.kind == "eog" else "emg|mus[ck]|jaw|ment"
    return own + [channel for channel in unknown if re.search(hint, plain(channel.label))]


def empty_role_warnings(offered: Sequence[Offered], roles: Mapping[str, Channel]) -> list[str]:
    """A warning for each role that gets no channel, although the recording has one that may fit."""
    optional = {role: wanted.model_copy(update={"required": False}) for role, wanted in roles.items()}
    picks = pick_channels("", offered, optional)
    used = {label for pick in picks.values() for label in pick.labels}
    unused = [channel for channel in offered if channel.label not in used]
    warnings = []
    for role, wanted in roles.items():
        is_wanted = wanted.kind != "other" and (wanted.prefer or wanted.fallback)
        if role not in picks and is_wanted and (likely := _likely(wanted, unused, offered)):
            warnings.append(
                f"The role {role} has no channel, although {abbreviate((c.label for c in likely), 3)} may fit it. "
                f"To use one, add --set 'channels.{role}={likely[0].label}'."
            )
    return warnings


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
