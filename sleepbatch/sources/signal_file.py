"""What every file of signals offers, whatever its format: channels, stretches of time, samples and marks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from sleepbatch.errors import Notices
from sleepbatch.files import Location
from sleepbatch.sleep.recorder import Filters

ROUNDING_S = 1e-6


class Annotation(NamedTuple):
    onset: float
    duration: float
    text: str


@dataclass(frozen=True)
class Signal:
    """A channel. Its physical value is its digital one times `gain`, plus `offset`."""

    label: str
    unit: str
    rate: Fraction
    gain: float
    offset: float
    digital_range: tuple[int, int]
    calibrated: bool
    filters: Filters


@dataclass(kw_only=True)
class Header(ABC):
    """What is known without reading the samples."""

    start_date: date | None
    start_clock_s: float | None
    signals: list[Signal] = field(default_factory=list)
    positions: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    """Each electrode's place in metres: to the right, to the front and upwards."""
    bad_channels: list[str] = field(default_factory=list)
    """Those that a person has marked as bad for the whole recording."""
    warnings: Notices = field(default_factory=Notices)
    discontinuous: bool = False
    """Whether it says that it may have gaps."""
    may_have_marks: bool = False
    """Whether the whole file may show annotations or gaps."""
    unknown_pause_s: float | None = None
    """Where the first pause of unknown length lies. From there on, the time of day is unknown."""
    start_tolerance_s: float = 1
    """Files with other channels that start this close to it start together with it."""

    @abstractmethod
    def duration_s(self, file: Location, allow_truncated: bool) -> float:
        """The time with signal. Warn or raise InputError if the file's size does not fit."""


class SignalFile(Protocol):
    """Times are in seconds after its first sample."""

    name: str
    warnings: Notices
    annotations: list[Annotation]
    cuts: list[tuple[float, float]]
    """The onset and the length of each gap that the file's own times leave out, as its annotations do."""
    first_sample_s: float
    """The fraction of a second by which the first sample follows the header's start time."""

    @property
    def header(self) -> Header: ...

    @property
    def stretches(self) -> np.ndarray:
        """The start and the duration of each unbroken stretch."""

    def samples(self, wanted: Sequence[tuple[Signal, range]]) -> Iterator[np.ndarray]:
        """For each channel, these digital values as int32, counted without gaps. All cover about one time."""

    def checksums(self) -> tuple[str, str]:
        """One of the file, and one of its samples alone, which shows a renamed or anonymised copy."""
