"""A scoring as its file gives it, before it is placed on a recording."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import abbreviate, counted
from sleepbatch.sleep.event_names import IN_AHI, Vocabulary
from sleepbatch.sleep.events import Mark, mentions_breathing
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.scoring.labels import StageCodes
from sleepbatch.sources.tables import Document


class Span(NamedTuple):
    onset: float
    duration: float
    stage: int


class Timeline(NamedTuple):
    """What is known of the recording that a scoring belongs to."""

    day: date | None = None
    clock_s: float | None = None
    duration_s: float | None = None
    has_gaps: bool = False


@dataclass
class ScoringFile(Document):
    """What every reader is given."""

    timeline: Timeline = field(default_factory=Timeline)
    broken_lines: set[int] = field(default_factory=set)

    @cached_property
    def codes(self) -> StageCodes:
        return StageCodes(self.reading.codes)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.reading.event_names, self.name)

    @property
    def has_lost_breathing_events(self) -> bool:
        lines = self.text.split("\n") if self.broken_lines else []
        cells = [
            cell for n in self.broken_lines if n <= len(lines) for cell in re.split(r"[\t,;|]", lines[n - 1])
        ]
        return any(mentions_breathing(cell) or self.vocabulary.family(cell) in IN_AHI for cell in cells)

    def leave_out(self, lines: Sequence[int], good_rows: int, cause: str, harmless: int = 0) -> None:
        """A few broken rows cost only themselves. Many mean that the file is being misread.

        `harmless` of the lines, such as those of a footer, do not count towards that.
        """
        if not lines:
            return
        if len(lines) >= good_rows or len(lines) - harmless > max(2, good_rows / 10):
            raise self.problem(cause, lines[0])
        self.broken_lines.update(lines)
        self.warnings.append(
            f"{self.name}: left out {counted(len(lines), 'broken row')} (line {abbreviate(map(str, lines))}). "
            "A stage in such a row is UNSCORED, and an event is not counted."
        )


@dataclass
class Scoring:
    """What every reader gives back."""

    name: str
    spans: list[Span] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    """The rows that are neither a stage nor a lights marker. Some may be free text."""
    lights: list[tuple[float, str]] = field(default_factory=list)
    """The time of each "off" and "on"."""
    clock_s: float | None = None
    """The time of day at time 0. None means that time 0 is the start of the recording."""
    dates: list[date] = field(default_factory=list)
    """The date at time 0, in each way that it can be read."""
    utc_offset_s: float | None = None
    """Given when the file states its zone, and the job does not state the recorder's."""
    clock_from_header: bool = False
    """The clock is that of an EDF header, and so is compared with the header of the signal."""
    length_assumed: bool = False
    """Nothing says how long a label lasts, and 30 s was taken."""
    counts_repeats: bool = False
    """Events are listed by epoch, so two alike in one epoch are two events."""
    lists_breathing: bool = False
    """The format is a list of breathing events, so that even an empty file shows that they were scored."""
    lost_breathing_events: bool = False
    """A broken row held an apnea or a hypopnea."""
    from_model: bool = False
    """The user has picked stages that a program gave."""
    merged_stages: list[tuple[int, ...]] = field(default_factory=list)
    """Groups of stages that the labels do not tell apart."""
    others: dict[str, list[Span]] = field(default_factory=dict)
    """The stages of further scorers in the same file."""
    warnings: list[str] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        return not (self.spans or self.marks or self.lights or self.others or self.lists_breathing)

    def check_length(self) -> None:
        for items in (self.spans, self.marks):
            times = np.array([(item.onset, item.duration) for item in items]).reshape(-1, 2)
            limits.check(limits.DAYS, np.abs(times).sum(axis=1).max(initial=0) / limits.DAY_S, self.name)


def with_durations(spans: Sequence[Span]) -> list[Span]:
    """Give a duration to stages that have only an onset.

    Where stages repeat from row to row, each row is one step long and a missing row is a hole.
    Otherwise the rows mark changes, and each lasts until the next.
    """
    ordered = sorted(spans)
    if all(span.duration > 0 for span in ordered):
        return ordered
    onsets = np.array([span.onset for span in ordered])
    distinct = np.unique(onsets)
    until_next = np.append(distinct, np.inf)[np.searchsorted(distinct, onsets, "right")] - onsets
    repeats = np.count_nonzero(np.diff([span.stage for span in ordered]) == 0) > 0.2 * len(ordered)
    step = (
        Counter(np.diff(distinct).round(2)).most_common(1)[0][0] if repeats and len(distinct) > 1 else EPOCH_S
    )
    lengths = np.where(np.isinf(until_next) | (repeats & (until_next > 1.5 * step)), step, until_next)
    return [
        s if s.duration > 0 else s._replace(duration=float(n)) for s, n in zip(ordered, lengths, strict=True)
    ]


def from_list(name: str, stages: Sequence[int], seconds: float | None, offset_s: float = 0.0) -> Scoring:
    step = seconds or EPOCH_S
    spans = [Span(offset_s + index * step, step, stage) for index, stage in enumerate(stages)]
    return Scoring(name, spans, length_assumed=seconds is None)
