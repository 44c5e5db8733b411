"""Open one recording: its signals, with its scorings placed on them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.scoring.annotations import from_annotations
from sleepbatch.sources.scoring.formats import read_scoring
from sleepbatch.sources.scoring.labels import code_table
from sleepbatch.sources.scoring.model import Event, Scoring
from sleepbatch.sources.scoring.placement import Timeline, aligned, place, shift_of
from sleepbatch.sources.signals import Signals


@dataclass
class Night:
    """Times are seconds after the start of the recording."""

    signals: Signals | None
    timeline: Timeline
    hypnogram: np.ndarray = field(default_factory=lambda: np.zeros(0, "i1"))
    offset_s: float = 0.0
    events: list[Event] = field(default_factory=list)
    lights: dict[str, float] = field(default_factory=dict)
    other_scorers: dict[str, np.ndarray] = field(default_factory=dict)
    scoring_checksums: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def _take(self, scoring: Scoring) -> None:
        shift = shift_of(scoring, self.timeline)
        self.events += [event._replace(onset=event.onset + shift) for event in scoring.events]
        self.lights = {state: onset + shift for state, onset in scoring.lights.items()} | self.lights
        if scoring.spans and len(self.hypnogram):
            other = aligned(scoring.spans, shift - self.offset_s).hypnogram[: len(self.hypnogram)]
            if differing := np.count_nonzero(other != self.hypnogram[: len(other)]):
                self.warnings.append(
                    f"{scoring.name} has stages too, which are not used; {differing:,} epochs differ."
                )
        elif scoring.spans:
            result = place(scoring, shift, self.timeline)
            self.hypnogram, self.offset_s = result.hypnogram, result.offset_s
            self.other_scorers = {
                name: aligned(spans, shift).hypnogram for name, spans in scoring.others.items()
            }
        self.warnings += scoring.warnings

    @property
    def duration_s(self) -> float:
        return self.timeline.duration_s or self.offset_s + EPOCH_S * len(self.hypnogram)


def _own_timeline(scoring: Scoring) -> Timeline:
    """A scoring alone starts its own recording, at its first stage if that comes before its time 0."""
    if scoring.clock_s is None:
        return Timeline()
    lead = min([0.0, *(span.onset for span in scoring.spans)])
    return Timeline(
        scoring.dates[0] if len(scoring.dates) == 1 and not lead else None, scoring.clock_s + lead
    )


def reading_for(entry: Entry, shared: Reading) -> Reading:
    return shared.model_copy(update=entry.reading)


def open_night(source: Location, entry: Entry, shared: Reading, scratch: Path) -> Night:
    reading = reading_for(entry, shared)
    try:
        files = [
            open_edf(source.at(url), scratch, allow_truncated=reading.allow_truncated)
            for url in entry.signals
        ]
        read = [read_scoring(source.at(url), reading, scratch) for url in entry.scorings]
        others = {
            name: read_scoring(source.at(url), reading, scratch) for name, url in entry.other_scorers.items()
        }
    except FileNotFoundError as error:
        raise InputError(f"{error} is not there. Restore it, or correct its path.") from None
    scorings = [scoring for scoring, _ in read]
    if files:
        signals = Signals(files)
        night = Night(signals, Timeline(*signals.start, signals.duration_s, len(signals.stretches) > 1))
        night.warnings += signals.warnings
        scorings.append(from_annotations(files[0].name, signals.annotations, code_table(reading.codes)))
        scorings[-1].check_length()
    else:
        night = Night(None, _own_timeline(scorings[0]))
    for scoring in scorings:
        night._take(scoring)
    if not (night.hypnogram != UNSCORED).any() and not files:
        raise InputError(
            f"{scorings[0].name} holds no sleep stage. If it is no scoring, move it out of the source."
        )
    if not (night.hypnogram != UNSCORED).any() and entry.scorings:
        night.warnings.append(f"{scorings[0].name} holds no sleep stage, so the night is unscored.")
    for name, (scoring, _) in others.items():
        night.other_scorers[name] = aligned(
            scoring.spans, shift_of(scoring, night.timeline) - night.offset_s
        ).hypnogram
    night.scoring_checksums = [checksum for _, checksum in [*read, *others.values()]]
    night.events = sorted(set(night.events))
    return night
