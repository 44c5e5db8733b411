"""A scoring as its file gives it, before it is placed on a recording."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT
from sleepbatch.sources import limits
from sleepbatch.sources.scoring.labels import CODE_TABLES, integer, lights, stage_of


class Span(NamedTuple):
    onset: float
    duration: float
    stage: int


class Event(NamedTuple):
    onset: float
    duration: float
    type: str


@dataclass
class Scoring:
    name: str
    spans: list[Span] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    lights: dict[str, float] = field(default_factory=dict)
    """The first "off" and the last "on"."""
    clock_s: float | None = None
    """The time of day at time 0. None means that time 0 is the start of the recording."""
    dates: list[date] = field(default_factory=list)
    """The date at time 0, in each way that it can be read."""
    length_assumed: bool = False
    """Nothing says how long a label lasts, and 30 s was taken."""
    others: dict[str, list[Span]] = field(default_factory=dict)
    """The stages of further scorers in the same file."""
    warnings: list[str] = field(default_factory=list)

    def mark_lights(self, state: str, onset: float) -> None:
        self.lights[state] = (min if state == "off" else max)(onset, self.lights.get(state, onset))

    def add_timed(self, items: Iterable[Event], codes: Mapping[str, int]) -> None:
        """Sort labelled times into stages, lights markers and events."""
        meanings: dict[str, int | None] = {}
        spans = []
        for onset, duration, label in items:
            if label not in meanings:
                meanings[label] = stage_of(label, codes)
            if (stage := meanings[label]) is not None:
                spans.append(Span(onset, duration, stage))
            elif state := lights(label):
                self.mark_lights(state, onset)
            else:
                self.events.append(Event(onset, duration, label))
        # "Movement" and "Artifact" also name short events that lie on top of a stage.
        on_top = _on_top_of_stages(spans)
        self.spans += with_durations([span for span in spans if span not in on_top])

    def check_length(self) -> None:
        for items in (self.spans, self.events):
            times = np.array([(item.onset, item.duration) for item in items]).reshape(-1, 2)
            limits.check("days", np.abs(times).sum(axis=1).max(initial=0) / limits.DAY_S, self.name)


def _on_top_of_stages(spans: Sequence[Span]) -> set[Span]:
    real = sorted(span for span in with_durations([s for s in spans if s.stage < MOVEMENT]))
    stated = any(span.duration > 0 for span in spans if span.stage < MOVEMENT)
    if not real:
        return set()
    onsets = np.array([span.onset for span in real])
    found = set()
    for span in (span for span in spans if span.stage >= MOVEMENT):
        under = real[max(int(np.searchsorted(onsets, span.onset, "right")) - 1, 0)]
        off_grid = 0.5 < (span.onset - under.onset) % EPOCH_S < EPOCH_S - 0.5
        if under.onset <= span.onset < under.onset + under.duration - 0.5 and (stated or off_grid):
            found.add(span)
    return found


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


def unknown_label(name: str, label: str, line: int | None, codes: Mapping[str, int]) -> InputError:
    where = f"{name}{f', line {line}' if line else ''}"
    if integer(label) is not None and not codes:
        return InputError(
            f"{where}: stages are integers, and 4 is REM, stage 4 or stage 3 depending on the source. Name "
            f"the code table with --set source.codes=NAME ({', '.join(CODE_TABLES)}), or write "
            "one in the job."
        )
    return InputError(
        f'{where}: "{label[:40]}" is not a stage that sleepbatch or the code table knows. '
        "Correct it, or give each label's stage in source.codes."
    )


def listed_stages(name: str, labels: Iterable[tuple[int | None, str]], codes: Mapping[str, int]) -> list[int]:
    """The stage of each (line, label). Every label must be one."""
    known: dict[str, int] = {}
    stages = []
    for line, label in labels:
        if label not in known:
            if (stage := stage_of(label or "?", codes)) is None:
                raise unknown_label(name, label, line, codes)
            known[label] = stage
        stages.append(known[label])
    return stages


def from_list(name: str, stages: Sequence[int], seconds: float | None) -> Scoring:
    step = seconds or EPOCH_S
    spans = [Span(index * step, step, stage) for index, stage in enumerate(stages)]
    return Scoring(name, spans, length_assumed=seconds is None)
