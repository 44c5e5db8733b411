"""Decide which channels and feature columns a job gives on a cohort. Every night gets the same columns."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from sleepbatch.analyses.roles import FeaturePlan, RolePlan, Slot, all_slots
from sleepbatch.errors import InputError, Notice, abbreviate, about, counted
from sleepbatch.job.loading import default_job, idle_roles
from sleepbatch.job.settings import Channel, Job
from sleepbatch.night.channels import Montage
from sleepbatch.pipeline.setup import Setup
from sleepbatch.sources.channels import Pick, empty_role_warnings, pinned

_LAYOUTS_WITH_ONE_MONTAGE = ("sleep-edf", "ucd")
_MOST_MESSAGES = 5

PicksByRole = dict[str, Counter[Pick]]
"""For each role, the number of nights in which it gets each channel."""


@dataclass(frozen=True)
class Planning:
    plan: FeaturePlan | None = None
    """None if there is nothing to compute."""
    notes: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    error: str | None = None
    """Why the job fits none of the recordings. This only stops a command that computes features."""


def _count_picks(asked: RolePlan, montages: Counter[Montage]) -> tuple[PicksByRole, list[str]]:
    """Also return an error for each montage that lacks a required channel."""
    picks: PicksByRole = {role: Counter() for role in asked.roles}
    refusals = []
    for montage, nights in montages.most_common():
        who = counted(nights, "recording") if len(montages) > 1 else "Every recording"
        try:
            for role, pick in asked.pick(who, montage).items():
                picks[role][pick] += nights
        except InputError as error:
            refusals.append(str(error))
    return picks, refusals


def _describe_role(role: str, wanted: Channel, picks: Counter[Pick]) -> str:
    names = Counter[str]()
    for pick, nights in picks.items():
        name = f"{pick.name} at {pick.rate:g} Hz"
        if wanted.prefer and pick.is_fallback:
            name += " (a fallback)"
        names[name] += nights
    if len(names) == 1:
        return f"{role} = {next(iter(names))}"
    return f"{role} = " + " or ".join(f"{name} ({nights})" for name, nights in names.most_common(3))


def _describe_channels(roles: Mapping[str, Channel], picks: PicksByRole) -> list[str]:
    found = [_describe_role(role, wanted, picks[role]) for role, wanted in roles.items() if picks[role]]
    return [f"Channels: {'; '.join(found)}."] if found else []


def _empty_roles(
    roles: Mapping[str, Channel], montages: Mapping[str, Montage], missed: Collection[str]
) -> list[Notice]:
    of_montage = {montage: empty_role_warnings(montage, roles, missed) for montage in set(montages.values())}
    return [notice for name, montage in montages.items() for notice in about(name, of_montage[montage])]


def _named_but_absent(job: Job, picks: PicksByRole) -> list[Notice]:
    """Without a classifier no channel is required, so a mistyped name would otherwise go unnoticed."""
    return [
        Notice(
            "absent_channel", f"No recording has the channel {abbreviate(wanted.prefer)} for the role {role}."
        )
        for role, wanted in job.channels.items()
        if role in picks and not picks[role] and wanted.prefer and wanted != default_job().channels.get(role)
    ]


def _usable_slots(slots: Sequence[Slot], picks: PicksByRole) -> tuple[list[Slot], list[str]]:
    """Return the slots that get values in at least one night, and a note for each of the others."""
    usable, notes = [], []
    for slot in slots:
        obstacles = [slot.obstacle(pick.rate) for pick in picks[slot.role]]
        if None in obstacles:
            usable.append(slot)
        elif obstacles:
            notes.append(f"Left out {abbreviate(slot.columns, 2)}: the channel is {obstacles[0]}.")
    return usable, notes


def _asks_for_no_particular_channel(job: Job) -> bool:
    """The default job on recordings without an EEG is not a mistake. Their stages can still be reported."""
    required = [job.channels[role] for role in job.roles if job.channels[role].required]
    return job.name == "default" and not job.sought and all(wanted.fallback for wanted in required)


def _needs_features(setup: Setup) -> bool:
    """Without a classifier, they are computed only for a job that defines them or a command that asks."""
    job = setup.job
    others = {"evaluate", "report", *(["measure"] if job.learns_outcome else [])}
    is_asked = bool(setup.steps & {"features", "rank"}) and not setup.steps & others
    return (
        job.has_classifier
        or setup.by_model
        or not job.has_epoch_features
        or job.features != default_job().features
        or is_asked
    )


def plan_features(setup: Setup, montages: Mapping[str, Montage], *, has_features: bool) -> Planning:
    """`montages` has an item for each recording with signals. A store that `has_features` keeps them."""
    job, counts = setup.stagers_job, Counter(montages.values())
    if not montages or not job.roles:
        return Planning()
    asked = {role: job.channels[role] for role in job.roles}
    picks, refusals = _count_picks(RolePlan(asked, job.has_classifier), counts)
    is_needed = has_features or _needs_features(setup)
    # Without a classifier, an empty optional role costs nothing that a user would miss.
    missed = {
        role for role, wanted in asked.items() if job.has_classifier or setup.by_model or wanted.required
    }
    empty_roles = _empty_roles(asked, montages, missed)
    if len(refusals) == len(counts):
        if not setup.by_model and _asks_for_no_particular_channel(job):
            return Planning(warnings=empty_roles)
        return Planning(warnings=empty_roles, error="\n".join(refusals[:_MOST_MESSAGES]))

    has_one_montage = setup.cohort.layout in _LAYOUTS_WITH_ONE_MONTAGE
    roles = pinned(asked, list(montages.values())) if has_one_montage else asked
    slots, problems, left_out = all_slots(job), idle_roles(job, setup.detectors_roles), list[str]()
    # A saved model needs all of its columns, whatever the cohort has.
    if not setup.by_model:
        roles = {role: wanted for role, wanted in roles.items() if picks[role]}
        slots, left_out = _usable_slots(slots, picks)
    if not job.has_classifier:
        problems += _named_but_absent(job, picks)
    notes, warnings = (
        list(dict.fromkeys([*_describe_channels(asked, picks), *left_out])),
        problems + empty_roles,
    )

    if setup.by_model or (slots if job.has_epoch_features else roles):
        plan = FeaturePlan(RolePlan(roles, job.has_classifier), slots if is_needed else [])
        return Planning(plan, notes if is_needed else _describe_channels(asked, picks), warnings)
    if not job.has_classifier:
        return Planning(notes=notes, warnings=warnings)
    sentences = [
        f"The job {job.name} has no channel that it can use here.",
        *map(str, problems),
        *dict.fromkeys(left_out),
    ]
    return Planning(
        warnings=empty_roles, error=" ".join([*sentences, "Name one with --set channels.ROLE=NAME."])
    )
