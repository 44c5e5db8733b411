"""Which channels and columns a job gives on a cohort. Every recording gets the same columns."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sleepbatch.errors import InputError, UsageError, abbreviate, counted
from sleepbatch.job.loading import idle_roles
from sleepbatch.job.plugins import Plugins, source_of
from sleepbatch.job.settings import Bandpass, Channel, Events, FeatureGroup, Job, Preprocessing
from sleepbatch.learning.columns import column_names
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.channels import Offered, Pick, pick_channels, pinned
from sleepbatch.store.receipts import Converted, fingerprint
from sleepbatch.version import KERNELS

_ONE_MONTAGE = ("sleep-edf", "ucd")
_FEWEST_SAMPLES = 5
_MOST_REFUSALS = 5


@dataclass(frozen=True)
class Slot:
    """One feature group on one role and band."""

    role: str
    prefix: str
    rate: int | None
    steps: tuple[Preprocessing, ...]
    windows: tuple[int, ...]
    compute: tuple[str, ...]

    def columns_at(self, seconds: int) -> list[str]:
        return [
            c
            for name in self.compute
            for c in column_names(f"{self.prefix}_{name.rpartition(':')[2]}", seconds)
        ]

    @property
    def columns(self) -> list[str]:
        return [column for seconds in self.windows for column in self.columns_at(seconds)]

    def working_rate(self, native: float) -> float:
        """An epoch must hold a whole number of samples."""
        whole = abs(native * EPOCH_S - round(native * EPOCH_S)) < 1e-6
        return self.rate or (native if whole else max(round(native), 1))

    def obstacle(self, native: float) -> str | None:
        """Why a channel of this rate gets no values here."""
        if self.rate and native < self.rate / 2:
            return f"under half of the {self.rate} Hz that its features need"
        if self.working_rate(native) * min(self.windows) < _FEWEST_SAMPLES:
            return f"too slow for windows of {min(self.windows)} s"
        limit = min(native, self.working_rate(native)) / 2
        too_high = [
            step.low for step in self.steps if isinstance(step, Bandpass) and (step.low or 0) >= limit
        ]
        return f"too slow for the band from {too_high[0]:g} Hz" if too_high else None

    def as_group(self) -> FeatureGroup:
        name = self.prefix.removeprefix(self.role).removeprefix("_") or None
        settings = {"rate": self.rate, "steps": self.steps, "windows": self.windows, "compute": self.compute}
        return FeatureGroup.model_validate({"channels": [self.role], "name": name, **settings})


def all_slots(job: Job) -> list[Slot]:
    return [
        Slot(
            role,
            "_".join(filter(None, [role, group.name, band])),
            group.rate,
            (*group.steps, *last),
            tuple(group.windows),
            tuple(group.compute),
        )
        for role in job.roles
        for group in ([] if job.events else job.features)
        if role in group.channels
        for band, last in ({band: [step] for band, step in group.bands.items()} or {"": []}).items()
    ]


def offered(channels: Iterable[Sequence[object]]) -> tuple[Offered, ...]:
    return tuple(Offered(*channel[:4]) for channel in channels)  # type: ignore[arg-type]


@dataclass(frozen=True)
class FeaturePlan:
    roles: dict[str, Channel]
    slots: list[Slot]
    events: Events | None
    plugins: Plugins
    notes: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> list[str]:
        return list(self.roles) if self.events else [column for slot in self.slots for column in slot.columns]

    @property
    def table(self) -> str:
        return "instants" if self.events else "features"

    @cached_property
    def _shared_keys(self) -> dict[str, str]:
        code = [source_of(self.plugins, name) for slot in self.slots for name in slot.compute]
        slots = [slot.as_group() for slot in self.slots]
        return {
            "the feature settings": fingerprint(slots, self.events),
            "the kernels": fingerprint(KERNELS, code),
        }

    def keys(self, converted: Converted) -> dict[str, str]:
        try:
            picks = pick_channels("", offered(converted.channels), self.roles)
            used = [
                (role, pick.labels, self.roles[role].model_dump(include={"kind", "unit", "valid"}))
                for role, pick in picks.items()
            ]
            channels = fingerprint(used)
        except InputError:
            channels = fingerprint(self.roles)
        return {"the recording": converted.content, "the channels": channels, **self._shared_keys}


def _summary(role: str, wanted: Channel, picks: Counter[Pick]) -> str:
    names = Counter[str]()
    for pick, nights in picks.items():
        stand_in = " (a fallback)" if wanted.prefer and pick.rank >= len(wanted.prefer) else ""
        names[f"{pick.name} at {pick.rate:g} Hz{stand_in}"] += nights
    return f"{role} = " + " or ".join(
        f"{name}{f' ({n})' * (len(names) > 1)}" for name, n in names.most_common(3)
    )


def _picks(
    roles: Mapping[str, Channel], montages: Counter[tuple[Offered, ...]]
) -> tuple[dict[str, Counter[Pick]], list[str]]:
    found: dict[str, Counter[Pick]] = {role: Counter() for role in roles}
    refusals = []
    for montage, nights in montages.most_common():
        who = counted(nights, "recording") if len(montages) > 1 else "Every recording"
        try:
            for role, pick in pick_channels(who, montage, roles).items():
                found[role][pick] += nights
        except InputError as error:
            refusals.append(str(error))
    return found, refusals


def plan_features(
    job: Job, plugins: Plugins, layout: str, cohort: Sequence[tuple[Offered, ...]], *, for_model: bool
) -> FeaturePlan | None:
    """None when there is nothing to compute.

    For a model, the columns are the model's whatever the cohort has.
    """
    if not cohort or not job.roles:
        return None
    asked = {role: job.channels[role] for role in job.roles}
    picks, refusals = _picks(asked, Counter(cohort))
    if len(refusals) == len(set(cohort)):
        if job.name == "default" and not for_model and all(c.fallback for c in asked.values() if c.required):
            return None
        raise UsageError("\n".join(refusals[:_MOST_REFUSALS]))
    roles = pinned(asked, cohort) if layout in _ONE_MONTAGE else asked
    notes = [
        "Channels: "
        + "; ".join(_summary(role, asked[role], picks[role]) for role in asked if picks[role])
        + ".",
        *idle_roles(job),
    ]
    slots = all_slots(job)
    if not for_model:
        roles = {role: wanted for role, wanted in roles.items() if picks[role]}
        obstacles = {id(slot): [slot.obstacle(pick.rate) for pick in picks[slot.role]] for slot in slots}
        notes += [
            f"Left out {abbreviate(slot.columns, 2)}: the channel is {why[0]}."
            for slot in slots
            if (why := obstacles[id(slot)]) and all(why)
        ]
        slots = [slot for slot in slots if not all(obstacles[id(slot)])]
        if not (roles if job.events else slots):
            raise UsageError(
                f"The job {job.name} has no channel that it can use here. "
                f"{' '.join(notes[1:])} Name one with --set channels.ROLE=NAME."
            )
    return FeaturePlan(roles, slots, job.events, plugins, tuple(dict.fromkeys(notes)))
