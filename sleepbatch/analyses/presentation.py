"""What an analysis can ask the report to show. These are data, so the report knows no analysis by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sleepbatch.errors import abbreviate
from sleepbatch.sleep.statistics import Basis

if TYPE_CHECKING:
    from pandas import DataFrame


class EventCounts(NamedTuple):
    """The events in use of one kind that start in each epoch."""

    basis: Basis


class Counts(NamedTuple):
    """A curve that counts detections by epoch."""

    curve: str


class States(NamedTuple):
    """A curve with the index of each epoch's state, which is drawn as a hypnogram is."""

    title: str
    curve: str
    names: Sequence[str]


class Level(NamedTuple):
    """A curve with a value for each epoch, or two curves that bound its values."""

    title: str
    curve: str
    upper_curve: str = ""
    usual: tuple[int, int, int] | None = None
    """The least range of the axis, with a mark between its ends. Without it, the axis follows the values."""


Track = EventCounts | Counts | States | Level
"""A row of the night's view. Its curves are the analysis's own, from its main channel."""


@dataclass(frozen=True)
class MeanCurve:
    """A figure of the mean over subjects of the curve of this name, for each group."""

    name: str
    _: KW_ONLY
    x: str
    y: str
    caption: str
    file: str
    """The report's table that holds its numbers. Figures may share one."""
    columns: Mapping[int, str] | None = None
    """In place of a curve: the column of nights.csv that gives the value at each x."""
    has_points: bool = False
    """Whether each value gets a dot, on an axis that starts at 0."""
    ticks: Sequence[int] = ()
    guide: Callable[[np.ndarray], np.ndarray] | None = None
    """A shape from -1 to 1, which is drawn in grey above the curves, between the outer ticks."""
    rests_on: tuple[Basis, ...] = ()
    also_needs: str = ""
    """These two are as for a `Measure`."""


def which_nights(names: Iterable[str]) -> str:
    """The sentence that ends a caution about some nights."""
    return f"This concerns {abbreviate(names)}."


class Caution(NamedTuple):
    text: str


class PairedPoints(NamedTuple):
    """A figure of quantities that should be about equal, with the line on which they are."""

    name: str
    x: str
    y: str
    caption: str
    series: Mapping[str, np.ndarray]
    """Each has the two columns x and y."""


class SummaryTable(NamedTuple):
    file: str
    caption: str
    frame: DataFrame
    columns: Mapping[str, str]
    """For each heading on the page, the template of its cells."""


Summary = Caution | PairedPoints | SummaryTable
