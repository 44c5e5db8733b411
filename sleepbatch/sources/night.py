"""Open one recording: its signals, with its scorings placed on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from sleepbatch.errors import InputError, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import Breathing, Event, breathing_status, without_repeats
from sleepbatch.sleep.stages import EPOCH_S, STAGES, UNSCORED
from sleepbatch.sources.clocks import NO_DATE, clock_text
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.formats import ReadScoring, read_embedded, read_scoring
from sleepbatch.sources.scoring.model import Scoring, Timeline
from sleepbatch.sources.scoring.placement import aligned, place, shift_of
from sleepbatch.sources.signals import Signals


@dataclass
class Night:
    """Times are seconds after the start of the recording."""

    signals: Signals | None
    timeline: Timeline
    hypnogram: np.ndarray = field(default_factory=lambda: np.zeros(0, "i1"))
    offset_s: float = 0.0
    merged_stages: list[tuple[int, ...]] = field(default_factory=list)
    stages_from_model: bool = False
    events: list[Event] = field(default_factory=list)
    event_families: dict[str, str] = field(default_factory=dict)
    breathing: Breathing = Breathing.NOT_SCORED
    light_marks: list[tuple[float, str]] = field(default_factory=list)
    other_scorers: dict[str, np.ndarray] = field(default_factory=dict)
    files_read: list[ReadScoring] = field(default_factory=list)
    """These hold free text, which only `inspect` may show."""
    warnings: list[str] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return self.timeline.duration_s or self.offset_s + EPOCH_S * len(self.hypnogram)

    @property
    def is_scored(self) -> bool:
        return bool((self.hypnogram != UNSCORED).any())

    @property
    def lights(self) -> dict[str, float]:
        """The first "off" and the last "on"."""
        ends = {"off": min, "on": max}
        return {
            state: pick(times)
            for state, pick in ends.items()
            if (times := [time for time, own in self.light_marks if own == state])
        }


def _take_stages(night: Night, scoring: Scoring, shift: float) -> None:
    if night.is_scored:
        other = aligned(scoring.spans, shift - night.offset_s).hypnogram[: len(night.hypnogram)]
        if differing := np.count_nonzero(other != night.hypnogram[: len(other)]):
            night.warnings.append(
                f"{scoring.name} has stages too, which are not used; {differing:,} epochs differ."
            )
        return
    result = place(scoring, shift, night.timeline)
    night.hypnogram, night.offset_s = result.hypnogram, result.offset_s
    night.merged_stages, night.stages_from_model = scoring.merged_stages, scoring.from_model
    night.other_scorers = {name: aligned(spans, shift).hypnogram for name, spans in scoring.others.items()}
    for stages in scoring.merged_stages:
        night.warnings.append(
            f"{scoring.name} does not tell {', '.join(STAGES[stage] for stage in stages)} apart. They are "
            "stored as one stage, their own statistics are empty, and no finer classifier learns from them."
        )


def _take_events(night: Night, read: ReadScoring, shift: float) -> None:
    name, found = read.scoring.name, read.events
    # An EDF+ file may repeat an annotation for each channel that it shows on.
    own = found.events if read.scoring.counts_repeats else list(set(found.events))
    night.event_families = found.families | night.event_families
    shifted = [event._replace(onset=event.onset + shift) for event in own]
    night.events = sorted([*night.events, *without_repeats(shifted, night.events, night.event_families)])
    if found.left_out:
        night.warnings.append(
            f"{name}: left out {counted(len(found.left_out), 'row')} of free text or with an unknown event "
            "name. sleepbatch inspect shows which."
        )
    if found.doubtful:
        # A name that is not understood may identify someone, so it is counted and not quoted.
        safe = [f'"{label}"' for label in found.doubtful if label in found.families]
        hidden = len(found.doubtful) - len(safe)
        names = [*safe, counted(hidden, "unknown name")] if hidden else safe
        night.warnings.append(
            f"{name}: the night has no AHI, because events with {abbreviate(names)} may be apneas or hypopneas. "
            "Give each name its family in source.event_names."
        )


def _check_events_fit(night: Night) -> None:
    """Events on another clock than the stages would be dropped from the AHI without a word."""
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    end = max(night.duration_s, EPOCH_S * len(night.hypnogram)) + 2 * EPOCH_S
    outside = sum(not -2 * EPOCH_S < event.onset < end for event in breathing)
    if outside and night.is_scored:
        withheld = outside > len(breathing) / 10 and night.breathing == Breathing.SCORED
        night.breathing = Breathing.NOT_UNDERSTOOD if withheld else night.breathing
        night.warnings.append(
            f"{outside:,} of its {len(breathing):,} apneas and hypopneas lie outside the recording"
            f"{', so it has no AHI' if withheld else ''}. Check its start time, "
            "and the unit of the events' times."
        )


def _check_overlaps(night: Night) -> None:
    """One scorer's apneas and hypopneas do not overlap, so these may be two scorers' marks of one event."""
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    overlapping = sum(b.onset < a.onset + a.duration / 2 for a, b in pairwise(breathing))
    if overlapping > len(breathing) / 10:
        night.warnings.append(
            f"{overlapping:,} of its {len(breathing):,} apneas and hypopneas overlap another, and each "
            f"counts "
            "in the AHI. If the files hold several scorers' events, keep those of one."
        )


def _with_stated_start(header: Timeline, entry: Entry, warnings: list[str]) -> Timeline:
    """A start from a table outranks the header's, which is often anonymised."""
    if entry.start_clock_s is None:
        return header._replace(day=entry.start_date or header.day)
    stated = header._replace(day=entry.start_date or header.day, clock_s=entry.start_clock_s)
    if header.clock_s is None:
        return stated
    apart = abs((header.clock_s - entry.start_clock_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    # A table that gives whole minutes only rounds the header's time.
    if apart < (60 if entry.start_clock_s % 60 == 0 else 1):
        return stated._replace(clock_s=header.clock_s)
    warnings.append(
        f"Its header starts at {clock_text(header.clock_s)}; "
        f"used the table's {clock_text(entry.start_clock_s)}."
    )
    return stated


def _own_timeline(scorings: Sequence[Scoring]) -> Timeline:
    """A scoring alone starts its own recording, at its first stage if that comes before its time 0."""
    scoring = next((scoring for scoring in scorings if scoring.spans), scorings[0])
    if scoring.clock_s is None:
        # An EDF header starts with the recording, and so does a scoring without a clock.
        scoring = next((other for other in scorings if other.clock_from_header), scoring)
    if scoring.clock_s is None:
        return Timeline()
    lead = min([0.0, *(span.onset for span in scoring.spans)])
    is_dated = len(scoring.dates) == 1 and not lead and scoring.dates != [NO_DATE]
    return Timeline(scoring.dates[0] if is_dated else None, scoring.clock_s + lead)


def _in_one_zone(scorings: Sequence[Scoring]) -> None:
    """A file that begins after a clock change has another offset. The stages' offset is the recorder's."""
    zoned = [scoring for scoring in scorings if scoring.utc_offset_s is not None]
    offset_s = next((scoring.utc_offset_s for scoring in zoned if scoring.spans), None)
    for scoring in zoned:
        if offset_s is not None and scoring.clock_s is not None and scoring.utc_offset_s is not None:
            scoring.clock_s += offset_s - scoring.utc_offset_s
            scoring.utc_offset_s = offset_s


def reading_for(entry: Entry, shared: Reading) -> Reading:
    return shared.model_copy(update=entry.reading)


def place_scorings(
    source: Location, entry: Entry, shared: Reading, scratch: Path, header: Timeline, signals: Signals | None
) -> Night:
    """Read a recording's scorings. `header` is what its signal files say; it is empty if there are none."""
    reading, warnings = reading_for(entry, shared), list(signals.warnings if signals else ())
    timeline = _with_stated_start(header, entry, warnings)
    read = [read_scoring(source.at(url), reading, timeline, scratch) for url in entry.scorings]
    others = {
        name: read_scoring(source.at(url), reading, timeline, scratch)
        for name, url in entry.other_scorers.items()
    }
    if signals:
        read.append(read_embedded(signals.files[0].name, signals.annotations, reading))
    _in_one_zone([one.scoring for one in read])
    if not entry.signals:
        header = _own_timeline([one.scoring for one in read])
        timeline = header if timeline.clock_s is None else timeline
    night = Night(signals, timeline, files_read=[*read, *others.values()], warnings=warnings)

    def shift_to_recording(scoring: Scoring) -> float:
        by_header = scoring.clock_from_header and header.clock_s is not None
        return shift_of(scoring, header if by_header else timeline)

    for one in read:
        shift = shift_to_recording(one.scoring)
        if one.scoring.spans:
            _take_stages(night, one.scoring, shift)
        _take_events(night, one, shift)
        known = {state for _, state in night.light_marks}
        night.light_marks += [
            (time + shift, state) for time, state in one.scoring.lights if state not in known
        ]
        night.warnings += one.scoring.warnings
        if one.checksum and one.scoring.is_empty:
            night.warnings.append(
                f"{one.scoring.name} holds no stage and no event. Export it again, or remove it."
            )
    for name, one in others.items():
        shift = shift_to_recording(one.scoring) - night.offset_s
        night.other_scorers[name] = aligned(one.scoring.spans, shift).hypnogram
    night.light_marks.sort()
    night.breathing = breathing_status(
        night.event_families,
        doubtful=any(one.events.doubtful or one.scoring.lost_breathing_events for one in read),
        file_says=any(one.scoring.lists_breathing for one in read),
        job_says=reading.breathing_scored,
    )
    _check_events_fit(night)
    if not any(one.scoring.counts_repeats and one.events.events for one in read):
        _check_overlaps(night)
    if entry.signals and entry.scorings and not night.is_scored:
        night.warnings.append(f"{read[0].scoring.name} holds no sleep stage, so the night is unscored.")
    return night


def open_night(source: Location, entry: Entry, shared: Reading, scratch: Path) -> Night:
    allow_truncated = reading_for(entry, shared).allow_truncated
    try:
        files = [open_edf(source.at(url), scratch, allow_truncated=allow_truncated) for url in entry.signals]
        signals = Signals(files) if files else None
        header = (
            Timeline(*signals.start, signals.duration_s, len(signals.stretches) > 1)
            if signals
            else Timeline()
        )
        night = place_scorings(source, entry, shared, scratch, header, signals)
    except FileNotFoundError as error:
        raise InputError(f"{error} is not there. Restore it, or correct its path.") from None
    if not signals and not night.is_scored:
        scoring = night.files_read[0].scoring
        remedy = (
            " ".join(scoring.warnings[:1])
            if scoring.warnings
            else "If it is no scoring, move it out of the source."
        )
        raise InputError(f"{scoring.name} holds no sleep stage. {remedy}")
    return night
