"""The channels that a night offers, and those that an analysis chooses among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sleepbatch.errors import Notice
from sleepbatch.job.settings import Channel
from sleepbatch.sources.channels import Offered, Pick, of_kind, pick_channels
from sleepbatch.store.receipts import StoredChannel
from sleepbatch.store.staleness import fingerprint

Montage = tuple[Offered, ...]
"""The channels that one recording has."""
FEW_CHANNELS = 8
"""The review page opens with all channels of a night that has no more."""
_AASM_MONTAGE = [
    Channel(kind="eeg", prefer=["F4-M1", "F3-M2"]),
    Channel(kind="eeg", prefer=["C4-M1", "C3-M2"]),
    Channel(kind="eeg", prefer=["O2-M1", "O1-M2"]),
    Channel(kind="eog", prefer=["E1-M2"], fallback=True),
    Channel(kind="eog", prefer=["E2-M2", "E2-M1"]),
    Channel(kind="emg", prefer=["Chin1-Chin2", "Chin", "EMG submental"], fallback=True),
]


def montage_of(channels: Iterable[StoredChannel]) -> Montage:
    return tuple(
        Offered(channel.label, channel.rate, channel.unit, channel.calibrated) for channel in channels
    )


def channel_name(labels: Sequence[str]) -> str:
    """Name a channel for display, from its label or from the two labels that were subtracted."""
    return " minus ".join(labels)


def best_channel(montage: Montage, wanted: Channel) -> Pick | None:
    return pick_channels("", montage, {"": wanted.model_copy(update={"required": False})}).get("")


def labels_named(montage: Montage, name: str) -> Sequence[str]:
    """The label that a user's name means, or the two from which that derivation is computed."""
    if any(channel.label == name for channel in montage):
        return [name]
    pick = best_channel(montage, Channel(prefer=[name]))
    return pick.labels if pick else []


def aasm_montage(montage: Montage) -> dict[tuple[str, ...], str]:
    """The labels of each derivation that a scorer stages from, with its kind."""
    picks = [(best_channel(montage, wanted), wanted.kind) for wanted in _AASM_MONTAGE]
    return {pick.labels: kind for pick, kind in picks if pick}


def labels_shown(montage: Montage) -> set[str]:
    """What the review page opens with, besides the analysed channels. Its overview has the SpO2."""
    staging = {label for labels in aasm_montage(montage) for label in labels}
    if len(montage) <= FEW_CHANNELS or not of_kind(montage, "eeg"):
        return {channel.label for channel in montage}
    return staging | {channel.label for channel in of_kind(montage, "spo2")}


@dataclass(frozen=True)
class ChannelChoice:
    """The channels that an analysis reads in one night."""

    channels: Mapping[str, Pick] = field(default_factory=dict)
    """By the name under which the job asks for each, such as the role "eeg"."""
    warnings: Sequence[Notice] = ()
    """They follow from the job and the montage, so they are not stored."""
    error: str | None = None
    """Why the analysis cannot do with this night's channels."""

    @property
    def as_read(self) -> list[object]:
        """The channels, with the settings for reading them."""
        return [
            (name, pick.labels, pick.wanted.model_dump(include={"kind", "unit", "valid"}))
            for name, pick in self.channels.items()
        ]

    @cached_property
    def key(self) -> str:
        references = dict.fromkeys(pick.reference for pick in self.channels.values() if pick.reference)
        return fingerprint(self.as_read, self.error, *references)

    @property
    def reference(self) -> str:
        """In words. It is empty if every channel stays as it was recorded."""
        references = (pick.reference for pick in self.channels.values())
        return next((own.name for own in references if own and own.labels), "")

    @cached_property
    def labels_read(self) -> set[str]:
        caps = {pick.reference.cap for pick in self.channels.values() if pick.reference}
        return {
            label for labels in (*self.labels.values(), *(cap.labels for cap in caps)) for label in labels
        }

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {name: pick.labels for name, pick in self.channels.items()}
