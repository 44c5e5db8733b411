"""The content of a scoring file, before it is aligned with a recording."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError, Notices, abbreviate, counted
from sleepbatch.sleep.event_edits import EventEdits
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


Cuts = Sequence[tuple[float, float]]
"""The onset of each gap, counted without the earlier ones, and its length."""


def after_cuts(onset: float, cuts: Cuts) -> float:
    """Turn seconds of signal into seconds after the recording's start."""
    return onset + sum(length for start, length in cuts if start <= onset + 1e-3)


class Timeline(NamedTuple):
    """The start and the duration of a scoring's recording, as far as they are known."""

    day: date | None = None
    clock_s: float | None = None
    duration_s: float | None = None
    has_gaps: bool = False
    unknown_pause_s: float | None = None
    """Where the first pause of unknown length lies. No later time of day can be placed."""
    cuts: Cuts = ()
    """The gaps that times in seconds usually do not count."""
    scored_s: float | None = None
    """Where the stages in use end. This and the next fields are set once those are placed."""
    other_days: tuple[date, ...] = ()
    """Dates on which the recording may start instead of `day`, according to its scoring."""
    utc_offset_s: float | None = None
    """That of the recorder's clock, if the scoring in use states it."""

    @property
    def extent_s(self) -> float | None:
        return self.duration_s or self.scored_s

    @property
    def signal_s(self) -> float | None:
        """The duration without the cuts."""
        return self.duration_s and self.duration_s - sum(length for _, length in self.cuts)


class OtherNight(InputError):
    """A scoring has no row on the date of the recording."""


@dataclass
class ScoringFile(Document):
    """The input of every scoring reader: a document, and the timeline of its recording."""

    timeline: Timeline = field(default_factory=Timeline)
    scorer: str = ""
    """The scorer after whom the file is named."""
    is_device: bool = False
    broken_lines: set[int] = field(default_factory=set)

    @cached_property
    def codes(self) -> StageCodes:
        return StageCodes(self.reading.codes)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.reading.event_names, self.name)

    @property
    def has_lost_breathing_events(self) -> bool:
        """Whether a broken row that was left out may have held an apnea or a hypopnea."""
        if not self.broken_lines:
            return False
        for number, line in enumerate(self.text.split("\n"), 1):
            if number in self.broken_lines:
                for cell in re.split(r"[\t,;|]", line):
                    if mentions_breathing(cell) or self.vocabulary.family(cell) in IN_AHI:
                        return True
        return False

    def leave_out(self, lines: Sequence[int], good_rows: int, cause: str, harmless: int = 0) -> None:
        """Skip a few broken rows with a warning. If there are many, raise an error with `cause`.

        Many broken rows mean that the file is being misread. `harmless` is the number of `lines` that do not
        suggest this, such as those of a footer.
        """
        if not lines:
            return
        if len(lines) >= good_rows or len(lines) - harmless > max(2, good_rows / 10):
            raise self.problem(cause, lines[0])
        self.broken_lines.update(lines)
        self.warnings.add(
            "broken_rows",
            f"{self.name}: left out {counted(len(lines), 'broken row')} "
            f"(line {abbreviate(map(str, lines))}). "
            "A stage in such a row is UNSCORED, and an event is not counted. "
            f"Line {lines[0]}: {cause}",
        )


class ExportedHypnogram(NamedTuple):
    """What a hypnogram that sleepbatch wrote says about itself."""

    is_corrected: bool
    changed_epochs: int | None
    """None if the file no longer shows the number."""


@dataclass
class Scoring:
    """The result of every scoring reader."""

    name: str
    spans: list[Span] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    """The rows that are neither a stage nor a lights marker. Some may be free text."""
    lights: list[tuple[float, str]] = field(default_factory=list)
    """The time of each "off" and "on"."""
    unused_stages: list[Mark] = field(default_factory=list)
    """The rows that name a stage, but do not fit among the stages. Each is reported."""
    idle_rows: int = 0
    """The rows that say nothing, such as deleted ones."""
    clock_s: float | None = None
    """The time of day at time 0. None means that time 0 is the start of the recording."""
    dates: list[date] = field(default_factory=list)
    """The date at time 0. There are several if the order of day and month is ambiguous."""
    utc_offset_s: float | None = None
    """Set only if the file states its time zone and the job does not state the recorder's."""
    clock_from_header: bool = False
    """True if `clock_s` comes from an EDF header. It is then compared with the signal's header."""
    mixes_times: bool = False
    """True if it has both clock times and seconds. Its reader has then placed both across the cuts."""
    has_moved_seconds: bool = False
    """True if that reader took the seconds for seconds of signal, and some lie after a cut."""
    length_assumed: bool = False
    """True if nothing states how long a label lasts, so that 30 s was assumed."""
    counts_repeats: bool = False
    """True if events are listed by epoch. Two identical events in one epoch then count as two."""
    lists_breathing: bool = False
    """True if the format is a list of breathing events. Even an empty list shows that they were scored."""
    lost_breathing_events: bool = False
    """True if a broken row held an apnea or a hypopnea."""
    from_machine: bool = False
    """True for the events that a therapy device has detected."""
    from_model: bool = False
    """True if the user chose automatic staging as the scoring."""
    from_device: bool = False
    exported: ExportedHypnogram | None = None
    """Set if sleepbatch wrote the file, or another stager with its probabilities."""
    is_embedded: bool = False
    """True for the annotations inside a signal file."""
    merged_stages: list[tuple[int, ...]] = field(default_factory=list)
    """Groups of stages that the labels do not tell apart."""
    scorer: str = ""
    """Its scorer's name, if the file is one of several or has several columns of stages."""
    others: "dict[str, Scoring]" = field(default_factory=dict)
    """The stages of further scorers in the same file."""
    event_edits: EventEdits | None = None
    """Set for a store's file of corrected events, which changes those of the night's other files."""
    warnings: Notices = field(default_factory=Notices)

    @property
    def is_empty(self) -> bool:
        return not (
            self.spans
            or self.marks
            or self.unused_stages
            or self.lights
            or self.others
            or self.lists_breathing
        )

    def check_length(self) -> None:
        items: list[Span | Mark] = [*self.spans, *self.marks]
        for item in items:
            if (days := (abs(item.onset) + item.duration) / limits.DAY_S) > 1:
                line = item.line if isinstance(item, Mark) else None
                limits.check(limits.DAYS, days, f"{self.name}, line {line}" if line else self.name)


def with_durations(spans: Sequence[Span]) -> list[Span]:
    """Sort the spans, and give a duration to those that have only an onset.

    If stages often repeat from row to row, the file has one row for each epoch, and a missing row leaves a
    gap. Otherwise the rows mark changes of stage, and each lasts until the next.
    """
    ordered = sorted(spans)
    if all(span.duration > 0 for span in ordered):
        return ordered
    onsets = np.array([span.onset for span in ordered])
    distinct = np.unique(onsets)
    until_next = np.append(distinct, np.inf)[np.searchsorted(distinct, onsets, "right")] - onsets
    repeats = np.count_nonzero(np.diff([span.stage for span in ordered]) == 0)
    has_row_per_epoch = repeats > 0.2 * len(ordered)
    step = EPOCH_S
    if has_row_per_epoch and len(distinct) > 1:
        step, _ = Counter(np.diff(distinct).round(2)).most_common(1)[0]
    is_last = np.isinf(until_next)
    is_before_gap = has_row_per_epoch & (until_next > 1.5 * step)
    lengths = np.where(is_last | is_before_gap, step, until_next)
    return [
        span if span.duration > 0 else span._replace(duration=float(length))
        for span, length in zip(ordered, lengths, strict=True)
    ]


def outside(spans: Sequence[Span], covers: Sequence[Span]) -> list[Span]:
    """Return the parts of the spans that lie in none of the covers."""
    parts = []
    ordered = sorted(covers)
    for onset, duration, stage in spans:
        end = onset + duration
        for cover in ordered:
            if cover.onset < end and cover.onset + cover.duration > onset:
                parts.append(Span(onset, cover.onset - onset, stage))
                onset = cover.onset + cover.duration
        parts.append(Span(onset, end - onset, stage))
    return [part for part in parts if part.duration > 0]


def from_list(name: str, stages: Sequence[int], seconds: float | None, offset_s: float = 0.0) -> Scoring:
    step = seconds or EPOCH_S
    spans = [Span(offset_s + index * step, step, stage) for index, stage in enumerate(stages)]
    return Scoring(name, spans, length_assumed=seconds is None)
