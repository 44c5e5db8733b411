"""Which channels and feature columns every night gets. `pipeline.planning` decides this for a cohort."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from sleepbatch.errors import InputError
from sleepbatch.job.plugins import Plugins
from sleepbatch.job.settings import Bandpass, Channel, FeatureGroup, Job, Preprocessing
from sleepbatch.learning.columns import column_names
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.channels import Offered, Pick, pick_channels
from sleepbatch.store.receipts import Conversion, StoredChannel
from sleepbatch.store.staleness import fingerprint

Montage = tuple[Offered, ...]
"""The channels that one recording has."""

_FEWEST_SAMPLES = 5


def montage_of(channels: Iterable[StoredChannel]) -> Montage:
    return tuple(Offered(own.label, own.rate, own.unit, own.calibrated) for own in channels)


@dataclass(frozen=True)
class Slot:
    """One feature group of the job, applied to one role and one band."""

    role: str
    prefix: str
    """The start of its column names."""
    rate: int | None
    steps: tuple[Preprocessing, ...]
    windows: tuple[int, ...]
    compute: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        features = [name.rpartition(":")[2] for name in self.compute]  # Without the name of a plugin.
        return [
            column
            for seconds in self.windows
            for feature in features
            for column in column_names(f"{self.prefix}_{feature}", seconds)
        ]

    def working_rate(self, native: float) -> float:
        """The rate at which features are computed. An epoch must hold a whole number of samples."""
        if self.rate:
            return self.rate
        fills_an_epoch = abs(native * EPOCH_S - round(native * EPOCH_S)) < 1e-6
        return native if fills_an_epoch else max(round(native), 1)

    def obstacle(self, native: float) -> str | None:
        """Say why a channel of this rate gets no values, in words that follow "the channel is"."""
        if self.rate and native < self.rate / 2:
            return f"sampled at under half of the {self.rate} Hz that its features need"
        if self.working_rate(native) * min(self.windows) < _FEWEST_SAMPLES:
            return f"sampled too slowly for windows of {min(self.windows)} s"
        nyquist = min(native, self.working_rate(native)) / 2
        for step in self.steps:
            if isinstance(step, Bandpass) and step.low and step.low >= nyquist:
                return f"sampled too slowly for the band from {step.low:g} Hz"
        return None

    def as_group(self) -> FeatureGroup:
        name = self.prefix.removeprefix(self.role).removeprefix("_") or None
        settings = {"rate": self.rate, "steps": self.steps, "windows": self.windows, "compute": self.compute}
        return FeatureGroup.model_validate({"channels": [self.role], "name": name, **settings})


def _slots_of_group(group: FeatureGroup, role: str) -> list[Slot]:
    steps_by_band = {band: (*group.steps, last_step) for band, last_step in group.bands.items()}
    return [
        Slot(
            role=role,
            prefix="_".join(part for part in (role, group.name, band) if part),
            rate=group.rate,
            steps=steps,
            windows=tuple(group.windows),
            compute=tuple(group.compute),
        )
        for band, steps in (steps_by_band or {"": tuple(group.steps)}).items()
    ]


def all_slots(job: Job) -> list[Slot]:
    """Every slot that the job asks for, in the order of the columns. An events job has none."""
    if job.events:
        return []
    return [
        slot
        for role in job.roles
        for group in job.features
        if role in group.channels
        for slot in _slots_of_group(group, role)
    ]


@dataclass(frozen=True)
class FeaturePlan:
    roles: dict[str, Channel]
    slots: list[Slot]
    plugins: Plugins
    needs_required_roles: bool = True
    """False in a job without a classifier. A night that lacks a required channel then does not fail."""

    @cached_property
    def columns(self) -> list[str]:
        return [column for slot in self.slots for column in slot.columns]

    def slots_of(self, role: str) -> list[Slot]:
        return [slot for slot in self.slots if slot.role == role]

    def pick(self, recording: str, montage: Montage) -> dict[str, Pick]:
        """Choose a channel for each role. Raise InputError if a role that is needed gets none."""
        try:
            return pick_channels(recording, montage, self.roles)
        except InputError:
            if self.needs_required_roles:
                raise
        # Required roles choose first. So only a night that would fail is picked again, and switching the
        # classifier on or off changes no other night's channels.
        optional = {role: own.model_copy(update={"required": False}) for role, own in self.roles.items()}
        return pick_channels(recording, montage, optional)

    def channels_key(self, conversion: Conversion) -> str:
        """A fingerprint of the channels that a recording gets, and of the settings for reading them."""
        try:
            picks = self.pick("", montage_of(conversion.channels))
        except InputError:
            return fingerprint(self.roles)
        return fingerprint(
            [
                (role, pick.labels, self.roles[role].model_dump(include={"kind", "unit", "valid"}))
                for role, pick in picks.items()
            ]
        )
