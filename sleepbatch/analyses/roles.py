"""The job's roles and feature columns, and the base of the analyses that read those roles."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

from sleepbatch.errors import InputError, Notice
from sleepbatch.job.settings import Bandpass, Channel, FeatureGroup, Job, Preprocessing
from sleepbatch.learning.columns import column_names
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output, for_choice
from sleepbatch.night.channels import ChannelChoice, Montage
from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.channels import Pick, pick_channels

_FEWEST_SAMPLES = 5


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
    """Every slot that the job asks for, in the order of the columns. A job about events has none."""
    if not job.has_epoch_features:
        return []
    return [
        slot
        for role in job.roles
        for group in job.features
        if role in group.channels and group.compute
        for slot in _slots_of_group(group, role)
    ]


@dataclass(frozen=True)
class RolePlan:
    roles: dict[str, Channel]
    needs_required_roles: bool = True
    """False in a job without a classifier. A night that lacks a required channel then does not fail."""

    def pick(self, recording: str, montage: Montage) -> dict[str, Pick]:
        """Choose a channel for each role. Raise InputError if a role that is needed gets none."""
        try:
            return pick_channels(recording, montage, self.roles)
        except InputError:
            if self.needs_required_roles:
                raise
        # Required roles choose first. So only a night that would fail is picked again, and switching the
        # classifier on or off changes no other night's channels.
        optional = {
            role: wanted.model_copy(update={"required": False}) for role, wanted in self.roles.items()
        }
        return pick_channels(recording, montage, optional)


@dataclass(frozen=True)
class FeaturePlan:
    roles: RolePlan
    slots: list[Slot]

    @cached_property
    def columns(self) -> list[str]:
        return [column for slot in self.slots for column in slot.columns]


@dataclass(frozen=True)
class RoleAnalysis(Analysis):
    """An analysis of the channels that fill the job's roles."""

    step = "features"

    roles: RolePlan = for_choice()

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        picks, wanted = self.roles.pick(recording, montage), self.roles.roles
        warnings = [
            Notice(
                "role_without_channel", f"It has no channel for the role {role}, so it is analysed without."
            )
            for role in wanted
            if role not in picks
        ]
        return ChannelChoice(picks, warnings)

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        if night.conversion.whole and signals:
            return self.analyse(night, signals)
        text = "It has no whole epoch of a usable channel, so it has no features."
        return Output(warnings=[Notice("no_whole_epoch", text)])

    @abstractmethod
    def analyse(self, night: Night, signals: ChosenSignals) -> Output:
        """The night has a whole epoch, and a channel for at least one role."""
