"""Give the channels that are to be measured the reference that the job asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sleepbatch.errors import InputError, Notice, abbreviate
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.sources.channels import Cap, Pick, Reference, region
from sleepbatch.sources.positions import standard_directions
from sleepbatch.sources.scalp import CONTRALATERAL, Electrode, Scalp
from sleepbatch.text import listed

RECORDED, MASTOIDS, OPPOSITE, AVERAGE = "recorded", "mastoids", "contralateral", "average"
LINKED = "the linked mastoids"
_FRONTAL = ("fz", "f4", "f3", "fcz", "afz", "fpz", "fp2", "fp1")
_PEERS, _SLOWEST_RATE = 12, 50
_MIDLINE = 0.03


def _mastoid_labels(scalp: Scalp) -> list[tuple[str, ...]]:
    """For the left and the right. One that was the recording's reference has no label."""
    sides = list(zip(scalp.mastoids, ("m1", "m2"), strict=True))
    if not all(electrode or name == scalp.reference for electrode, name in sides):
        raise InputError("it lacks the two mastoids")
    return [(electrode.label,) if electrode else () for electrode, _ in sides]


def default_reference(scalp: Scalp) -> str:
    """For the whole head. Near a reference on the scalp, such as Cz, the EEG would cancel itself."""
    has_mastoids = all(scalp.mastoids) or (any(scalp.mastoids) and scalp.reference in ("m1", "m2"))
    return MASTOIDS if scalp.shares_reference and has_mastoids else RECORDED


def _opposite_sides(scalp: Scalp, electrode: Electrode) -> list[int]:
    """0 is the left and 1 the right. An electrode on the midline gets both."""
    if region(electrode.meaning):
        number = electrode.meaning.removesuffix("h")[-1]
        return [0, 1] if number == "z" else [int(number) % 2]
    if (direction := standard_directions(scalp.layout).get(electrode.key)) is None:
        raise InputError(f"the side of {electrode.label} is not known")
    return [0, 1] if abs(direction[0]) < _MIDLINE else [int(direction[0] < 0)]


def _members(scalp: Scalp, wanted: Sequence[str], montage_labels: Sequence[str]) -> list[tuple[str, ...]]:
    """The label of each electrode of the reference. The recording's own reference has none."""
    if wanted[0].casefold() in (MASTOIDS, OPPOSITE):
        return _mastoid_labels(scalp)
    if wanted[0].casefold() == AVERAGE:
        return [(own.label,) for own in (*scalp.alike, *filter(None, scalp.mastoids))]
    members: list[tuple[str, ...]] = []
    for name in wanted:
        if electrode := scalp.named(name):
            members.append((electrode.label,))
        elif name in montage_labels:
            members.append((name,))
        elif name.casefold() in (RECORDED, scalp.reference):
            members.append(())
        else:
            raise InputError(f"it has no channel {name}")
    return members


def _cap(scalp: Scalp, needed: Sequence[str], rate: int) -> Cap:
    """A few electrodes from all over the head show how large a usual one is."""
    alike = scalp.alike
    front = next((own.label for name in _FRONTAL for own in alike if own.meaning == name), needed[0])
    labels = tuple(
        dict.fromkeys([*needed, front, *(own.label for own in alike[:: len(alike) // _PEERS + 1])])
    )
    mastoids = tuple(own.label for own in scalp.mastoids if own and own.label in labels)
    return Cap(labels, mastoids, scalp.flat_by_design, front, rate)


def _as_recorded(scalp: Scalp, picks: Mapping[str, Pick], rate: int) -> ChannelChoice:
    labels = [pick.labels[0] for pick in picks.values() if len(pick.labels) == 1 and pick.rate == scalp.rate]
    if not labels:
        return ChannelChoice(picks)
    reference = Reference(scalp.reference_in_words, (), _cap(scalp, labels, rate))
    return ChannelChoice(
        {
            name: replace(pick, reference=reference)
            if pick.labels[0] in labels and len(pick.labels) == 1
            else pick
            for name, pick in picks.items()
        }
    )


def referenced(
    scalp: Scalp, picks: Mapping[str, Pick], wanted: Sequence[str], montage_labels: Sequence[str], rate: int
) -> ChannelChoice:
    """A derivation of two channels stays as it is. Raise InputError if the reference cannot be formed."""
    kind = wanted[0].casefold() if len(wanted) == 1 else ""
    if kind == RECORDED or (kind == OPPOSITE and scalp.reference_in_words == CONTRALATERAL):
        return _as_recorded(scalp, picks, rate)
    if scalp.rate < _SLOWEST_RATE:
        raise InputError(f"its EEG is sampled at under {_SLOWEST_RATE} Hz")
    if not scalp.shares_reference:
        raise InputError("its leads do not share one reference")
    members = list(dict.fromkeys(_members(scalp, wanted, montage_labels)))
    labels = tuple(label for member in members for label in member)
    alike = {(own.label,): own for own in scalp.alike}
    # A mastoid has no EEG of its own left, once the mastoids are subtracted.
    is_used_up = kind in (MASTOIDS, OPPOSITE) or len(members) == 1
    kept = {name: pick for name, pick in picks.items() if not (is_used_up and pick.labels in members)}
    unlike = [pick.name for pick in kept.values() if len(pick.labels) == 1 and pick.labels not in alike]
    cap = _cap(scalp, [*(pick.name for pick in kept.values() if pick.labels in alike), *labels], rate)
    words = {MASTOIDS: LINKED, OPPOSITE: CONTRALATERAL, AVERAGE: "the average"}.get(kind, listed(wanted))
    reference, chosen = Reference(words, labels, cap, members.count(()), kind == AVERAGE), {}
    for name, pick in kept.items():
        if len(pick.labels) > 1:
            chosen[name] = pick
        elif pick.labels in alike and kind == OPPOSITE:
            own = [members[side] for side in _opposite_sides(scalp, alike[pick.labels])]
            chosen[name] = replace(pick, reference=Reference(words, sum(own, ()), cap, own.count(())))
        elif pick.labels in alike:
            chosen[name] = replace(pick, reference=reference)
    text = (
        f"{abbreviate(unlike)} cannot be referenced to {words}, because the other leads have another "
        "reference or rate. To measure them, set measure.reference=recorded."
    )
    return ChannelChoice(chosen, [Notice("lead_unlike_others", text)] if unlike else [])
