"""Open one recording: read its signals and its scorings, and align the scorings with the signals."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from sleepbatch.errors import InputError, Notices, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import Breathing, Event, breathing_status, without_repeats
from sleepbatch.sleep.scorings import CONSENSUS, UNNAMED, Hypnogram, consensus, stage_groups, voters
from sleepbatch.sleep.stages import EPOCH_S, STAGES, UNSCORED, StagesFrom
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources import bids_electrodes
from sleepbatch.sources.artifacts import channel_artifacts
from sleepbatch.sources.channels import canonical, kinds_of
from sleepbatch.sources.clocks import NO_DATE, clock_text
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.cuts import open_cuts, refuse_times_after_pause
from sleepbatch.sources.scoring.exported import in_order_of_trust
from sleepbatch.sources.scoring.formats import ReadScoring, read_embedded
from sleepbatch.sources.scoring.further import is_machine, on_epochs, origin_of, read_files
from sleepbatch.sources.scoring.model import ExportedHypnogram, Scoring, Timeline
from sleepbatch.sources.scoring.placement import aligned, place, shift_of
from sleepbatch.sources.signal_formats import open_signal_file
from sleepbatch.sources.signals import Signals


@dataclass
class SourceNight:
    """A recording with its stages and events. All times are seconds after the start of the recording."""

    signals: Signals | None
    timeline: Timeline
    hypnogram: np.ndarray = field(default_factory=lambda: np.zeros(0, "i1"))
    offset_s: float = 0.0
    merged_stages: list[tuple[int, ...]] = field(default_factory=list)
    stages_from_model: bool = False
    exported: ExportedHypnogram | None = None
    """Set if the stages are from a hypnogram that sleepbatch or another stager wrote."""
    stages_are_withheld: bool = False
    events: list[Event] = field(default_factory=list)
    event_families: dict[str, str] = field(default_factory=dict)
    drops: list[tuple[float, float, float]] = field(default_factory=list)
    with_arousal: list[float] = field(default_factory=list)
    said_scored: dict[str, bool] = field(default_factory=dict)
    channel_artifacts: list[tuple[float, float, list[str]]] = field(default_factory=list)
    positions: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    breathing: Breathing = Breathing.NOT_SCORED
    light_marks: list[tuple[float, str]] = field(default_factory=list)
    scorer: str = ""
    other_scorers: dict[str, Hypnogram] = field(default_factory=dict)
    voters: list[str] = field(default_factory=list)
    """The scorers whose consensus the hypnogram is."""
    files_read: list[ReadScoring] = field(default_factory=list)
    """The scorings as they were read. They may hold free text, which only `inspect` may show."""
    warnings: Notices = field(default_factory=Notices)

    @property
    def duration_s(self) -> float:
        return self.timeline.duration_s or self.offset_s + EPOCH_S * len(self.hypnogram)

    @property
    def is_scored(self) -> bool:
        return bool((self.hypnogram != UNSCORED).any())

    @property
    def lights(self) -> dict[str, float]:
        """The times of the first lights "off" marker and the last lights "on" marker, where they exist."""
        off_times = [time for time, state in self.light_marks if state == "off"]
        on_times = [time for time, state in self.light_marks if state == "on"]
        lights = {}
        if off_times:
            lights["off"] = min(off_times)
        if on_times:
            lights["on"] = max(on_times)
        return lights


def _add_stages(night: SourceNight, scoring: Scoring, shift: float) -> None:
    """Set the night's hypnogram from a scoring. If it already has one, only warn of differences."""
    if night.is_scored:
        other = aligned(scoring.spans, shift, night.offset_s).hypnogram[: len(night.hypnogram)]
        if differing := np.count_nonzero(other != night.hypnogram[: len(other)]):
            night.warnings.add(
                "other_stages",
                f"{scoring.name} also has stages, but they are not used. "
                f"They differ from the stages in use in {counted(int(differing), 'epoch')}.",
            )
        return
    result, notes = place(scoring, shift, night.timeline)
    scoring.warnings += notes
    night.hypnogram, night.offset_s = result.hypnogram, result.offset_s
    night.merged_stages, night.stages_from_model = scoring.merged_stages, scoring.from_model
    night.exported, night.scorer = scoring.exported, scoring.scorer
    for stages in scoring.merged_stages:
        night.warnings.add(
            "merged_stages",
            f"{scoring.name} does not distinguish between "
            f"{', '.join(STAGES[stage] for stage in stages)}. They are stored as one stage, and their "
            "separate statistics are empty. The night is not used to train a classifier that separates "
            "these stages.",
        )


@contextmanager
def _losing_only(name: str, warnings: Notices, reading: Reading) -> Iterator[None]:
    """A further scoring that cannot be used costs only its comparison, unless the consensus needs it."""
    try:
        yield
    except InputError as error:
        if reading.scorer == CONSENSUS:
            raise
        warnings.add("scorer_not_read", f"The scoring by {name} is not compared. {error}")


def _as_its_scoring_shows(
    night: SourceNight, scoring: Scoring, shift: float, *, is_date_stated: bool
) -> Timeline:
    """The timeline against which further scorings are read."""
    lead = timedelta(((scoring.clock_s or 0) - shift + 1) // DAY_S)
    days = tuple(day + lead for day in scoring.dates if day != NO_DATE)
    return night.timeline._replace(
        scored_s=night.offset_s + EPOCH_S * len(night.hypnogram),
        other_days=() if is_date_stated or night.timeline.day in days else days,
        utc_offset_s=scoring.utc_offset_s,
    )


def _add_further_scoring(
    night: SourceNight, shifted: Sequence[tuple[Scoring, float]], timeline: Timeline
) -> None:
    """Of one scorer's files, each with its shift, use the first of those that cover most of the night."""
    with_stages = [(scoring, shift) for scoring, shift in shifted if scoring.spans] or shifted
    placed = [(own, on_epochs(own, shift, timeline, night.offset_s)) for own, shift in with_stages]
    scoring, further = max(placed, key=lambda pair: np.count_nonzero(pair[1].stages != UNSCORED))
    night.other_scorers[scoring.scorer] = further
    night.warnings += scoring.warnings
    if further.origin == StagesFrom.CORRECTED:
        text = f"A person has corrected the stages of {scoring.scorer}, so they are not the model's alone."
        night.warnings.add("corrected_scoring", text)


def _take_consensus(night: SourceNight, first: Scoring | None) -> None:
    """`first` is the scoring that has been in use so far."""
    scorings = dict(night.other_scorers)
    if first:
        own = Hypnogram.of_scoring(night.hypnogram, stage_groups(night.merged_stages), origin_of(first))
        scorings[night.scorer or UNNAMED] = own
    if not scorings or CONSENSUS in scorings:
        return
    voting = voters(scorings)
    if len(voting) > 1:
        night.scorer, night.voters, chosen = CONSENSUS, list(voting), consensus(list(voting.values()))
    else:
        ((night.scorer, chosen),) = voting.items()
    night.other_scorers = {name: scoring for name, scoring in scorings.items() if name != night.scorer}
    if first is None or chosen is not own:
        night.hypnogram, night.exported = chosen.stages, None
        night.stages_from_model = chosen.origin != StagesFrom.SCORER
        night.merged_stages = [tuple(map(STAGES.index, stages)) for stages in chosen.merged]
        if not chosen.merged:
            night.warnings = Notices(notice for notice in night.warnings if notice.kind != "merged_stages")


def _settle_own_stages(night: SourceNight, reading: Reading) -> None:
    """Label a hypnogram that a stager wrote. Nothing learns from it unless a person has corrected it."""
    if night.exported is None:
        return
    scorer = (reading.scorer or "").casefold()
    if scorer == StagesFrom.CORRECTED and not night.exported.is_corrected:
        night.exported = ExportedHypnogram(is_corrected=True, changed_epochs=night.exported.changed_epochs)
    if night.exported.is_corrected:
        night.warnings.add(
            "corrected_prediction",
            "Its stages are a corrected prediction. They are partly a model's, so a classifier agrees "
            "with them better than with an independent scorer.",
        )
        return
    night.stages_from_model, night.stages_are_withheld = True, scorer != StagesFrom.MODEL
    if night.stages_are_withheld:
        night.warnings.add(
            "untouched_prediction",
            "Its hypnogram is a model's prediction, and shows no correction. It gives night "
            "statistics, but no classifier learns from it or is scored against it. If a person has "
            "checked it, set source.scorer=corrected. To learn from it all the same, set "
            "source.scorer=model.",
        )


def _add_events(night: SourceNight, read: ReadScoring, shift: float) -> None:
    name, found = read.scoring.name, read.events
    # An EDF+ file may repeat an annotation once for each channel on which it is displayed.
    events = found.events if read.scoring.counts_repeats else list(set(found.events))
    night.event_families = found.families | night.event_families
    shifted = [event._replace(onset=event.onset + shift) for event in events]
    night.events = sorted([*night.events, *without_repeats(shifted, night.events, night.event_families)])
    night.drops += [
        (mark.onset + shift, mark.duration, mark.drop)
        for mark in read.scoring.marks
        if mark.drop is not None and mark.label in found.families
    ]
    night.with_arousal += [mark.onset + shift for mark in read.scoring.marks if mark.has_arousal]
    labels = [signal.label for signal in night.signals.channels] if night.signals else []
    tied = list(channel_artifacts(found, read.scoring.marks, labels))
    night.channel_artifacts += [(mark.onset + shift, mark.duration, meant) for mark, meant in tied]
    if left_out := len(found.left_out) - sum(mark.label not in found.families for mark, _ in tied):
        night.warnings.add(
            "rows_left_out",
            f"{name}: left out {counted(left_out, 'row')} with free text or an unknown event "
            "name. Run sleepbatch inspect to see them.",
        )
    if found.doubtful:
        # A name that is not understood may identify someone, so it is counted and not quoted.
        known_names = [f'"{label}"' for label in found.doubtful if label in found.families]
        unknown_count = len(found.doubtful) - len(known_names)
        names = [*known_names, counted(unknown_count, "unknown name")] if unknown_count else known_names
        night.warnings.add(
            "unknown_events",
            f"{name}: the night has no AHI, because events with {abbreviate(names)} may be apneas or "
            "hypopneas. Give each name its family in source.event_names.",
        )


def _check_events_fit(night: SourceNight) -> None:
    """Warn of breathing events outside the recording, and withhold the AHI if there are many.

    Otherwise, events that use a different clock than the stages would silently be missing from the AHI.
    """
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    end = max(night.duration_s, EPOCH_S * len(night.hypnogram)) + 2 * EPOCH_S
    outside = sum(not -2 * EPOCH_S < event.onset < end for event in breathing)
    if not outside or not night.is_scored:
        return
    finding = f"{outside:,} of its {len(breathing):,} apneas and hypopneas lie outside the recording"
    if outside > len(breathing) / 10 and night.breathing == Breathing.SCORED:
        night.breathing = Breathing.NOT_UNDERSTOOD
        finding += ", so it has no AHI"
    night.warnings.add(
        "events_do_not_fit", f"{finding}. Check its start time, and the unit of the events' times."
    )


def _check_overlaps(night: SourceNight) -> None:
    """Withhold the AHI if many apneas and hypopneas overlap, as when two scorers have marked them."""
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    overlapping = sum(
        later.onset < earlier.onset + earlier.duration / 2 for earlier, later in pairwise(breathing)
    )
    if overlapping > max(len(breathing) / 10, 1) and night.breathing == Breathing.SCORED:
        night.breathing = Breathing.NOT_UNDERSTOOD
        night.warnings.add(
            "overlapping_events",
            f"{overlapping:,} of its {len(breathing):,} apneas and hypopneas overlap another, so it has "
            "no AHI. If the files hold several scorers' events, keep only one scorer's.",
        )


def _is_home_test(night: SourceNight) -> bool:
    """Without an EEG, a scoring is not expected to have stages beside its events."""
    labels = [signal.label for signal in night.signals.channels] if night.signals else []
    has_events = bool(night.events) or night.breathing == Breathing.SCORED
    return has_events and "eeg" not in kinds_of(labels).values()


def _with_stated_start(header: Timeline, entry: Entry, warnings: Notices) -> Timeline:
    """Replace the header's start, which is often anonymised, with the start from a table if there is one."""
    if entry.start_clock_s is None:
        return header._replace(day=entry.start_date or header.day)
    stated = header._replace(day=entry.start_date or header.day, clock_s=entry.start_clock_s)
    if header.clock_s is None:
        return stated
    difference_s = abs((header.clock_s - entry.start_clock_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    # If the table gives only whole minutes and agrees with the header, keep the header's more exact time.
    if difference_s < (60 if entry.start_clock_s % 60 == 0 else 1):
        return stated._replace(clock_s=header.clock_s)
    warnings.add(
        "start_times_differ",
        f"Its header gives the start time {clock_text(header.clock_s)}, but the table gives "
        f"{clock_text(entry.start_clock_s)}. The table's time was used.",
    )
    return stated


def _timeline_of_scorings(scorings: Sequence[Scoring]) -> Timeline:
    """Return the timeline of a recording that has scorings but no signal.

    The recording starts at the scoring's time 0, or at its first stage if that is earlier.
    """
    scoring = next((scoring for scoring in scorings if scoring.spans), scorings[0])
    if scoring.clock_s is None:
        # A scoring without clock times starts with the recording, so an EDF header can give its start time.
        scoring = next((other for other in scorings if other.clock_from_header), scoring)
    if scoring.clock_s is None:
        return Timeline()
    start_s = min([0.0, *(span.onset for span in scoring.spans)])
    is_dated = len(scoring.dates) == 1 and not start_s and scoring.dates != [NO_DATE]
    return Timeline(scoring.dates[0] if is_dated else None, scoring.clock_s + start_s)


def _use_one_utc_offset(scorings: Sequence[Scoring]) -> None:
    """Convert all scorings to the UTC offset of the stages, which is taken as the recorder's.

    A file that begins after a clock change has a different offset.
    """
    zoned = [scoring for scoring in scorings if scoring.utc_offset_s is not None]
    offset_s = next((scoring.utc_offset_s for scoring in zoned if scoring.spans), None)
    for scoring in zoned:
        if offset_s is not None and scoring.clock_s is not None and scoring.utc_offset_s is not None:
            scoring.clock_s += offset_s - scoring.utc_offset_s
            scoring.utc_offset_s = offset_s


def reading_for(entry: Entry, shared: Reading) -> Reading:
    """Return the job's reading settings, overridden by those that apply only to this recording."""
    return shared.model_copy(update=entry.reading)


def place_scorings(
    source: Location, entry: Entry, shared: Reading, scratch: Path, header: Timeline, signals: Signals | None
) -> SourceNight:
    """Read a recording's scorings, and align them with its timeline.

    `header` is the timeline from the signal files' headers. It is empty if there are no signal files.
    """
    reading = reading_for(entry, shared)
    warnings = Notices(signals.warnings if signals else ())
    timeline = _with_stated_start(header, entry, warnings)
    has_chosen_files = bool(entry.scorer and entry.other_scorers)

    def read(scorer: str, urls: Sequence[str], known: Timeline) -> list[ReadScoring]:
        # A name that has chosen among files does not also choose among the columns of one.
        unchosen: dict[str, object] = {"scorer": None} if has_chosen_files or scorer != entry.scorer else {}
        own = reading.model_copy(update=unchosen | entry.scorer_readings.get(scorer, {}))
        return read_files(scorer, [source.at(url) for url in urls], own, known, scratch)

    def open_gaps(found: Sequence[ReadScoring]) -> None:
        if signals:
            open_cuts(found, signals.cuts, signals.duration_s)

    files = read(entry.scorer, entry.scorings, timeline)
    if signals:
        files.append(read_embedded(signals.files[0].name, signals.annotations, reading))
    open_gaps(files)
    _use_one_utc_offset([file.scoring for file in files])
    if not entry.signals:
        header = _timeline_of_scorings([file.scoring for file in files])
        if timeline.clock_s is None:
            timeline = header
    night = SourceNight(signals, timeline, files_read=list(files), warnings=warnings)

    def shift_to_recording(scoring: Scoring, known: Timeline = timeline) -> float:
        by_header = scoring.clock_from_header and header.clock_s is not None
        shift = shift_of(scoring, header if by_header else known)
        refuse_times_after_pause(scoring, shift, known)
        return shift

    staged = in_order_of_trust([file.scoring for file in files if file.scoring.spans])
    known = timeline
    for scoring in staged:
        is_first, shift = not night.is_scored, shift_to_recording(scoring)
        _add_stages(night, scoring, shift)
        if is_first:
            known = _as_its_scoring_shows(night, scoring, shift, is_date_stated=bool(entry.start_date))
            for name, other in scoring.others.items():
                other.scorer, other.from_model = name, is_machine(name)
                with _losing_only(name, night.warnings, reading):
                    _add_further_scoring(night, [(other, shift_to_recording(other, known))], known)
    for name, urls in sorted(entry.other_scorers.items()):
        with _losing_only(name, night.warnings, reading):
            further = read(name, urls, known)
            open_gaps(further)
            night.files_read += further
            _add_further_scoring(
                night, [(own.scoring, shift_to_recording(own.scoring, known)) for own in further], known
            )
    if reading.scorer == CONSENSUS:
        _take_consensus(night, staged[0] if night.is_scored else None)
    _settle_own_stages(night, reading)
    for file in files:
        shift = shift_to_recording(file.scoring)
        _add_events(night, file, shift)
        known_states = {state for _, state in night.light_marks}
        night.light_marks += [
            (time + shift, state) for time, state in file.scoring.lights if state not in known_states
        ]
        night.warnings += file.scoring.warnings
        if file.checksum and file.scoring.is_empty:
            night.warnings.add(
                "empty_scoring",
                f"{file.scoring.name} holds no stage and no event. Export it again, or remove it.",
            )
    night.light_marks.sort()
    night.breathing = breathing_status(
        night.event_families,
        doubtful=any(file.events.doubtful or file.scoring.lost_breathing_events for file in files),
        file_says=any(file.scoring.lists_breathing for file in files),
        job_says=bool(reading.breathing_scored)
        if any(file.scoring.from_machine for file in files)
        else reading.breathing_scored,
    )
    said = {Basis.AROUSALS: reading.arousals_scored, Basis.LIMBS: reading.limbs_scored}
    night.said_scored = {basis: is_scored for basis, is_scored in said.items() if is_scored is not None}
    _check_events_fit(night)
    if not any(file.scoring.counts_repeats and file.events.events for file in files):
        _check_overlaps(night)
    people = [name for name, scoring in night.other_scorers.items() if scoring.origin == StagesFrom.SCORER]
    if people and not (night.is_scored or reading.scorer):
        text = f"It has scorings by {abbreviate(people)}, but none is in use. Name one in source.scorer."
        night.warnings.add("no_reference", text)
    if entry.signals and entry.scorings and not night.is_scored and not _is_home_test(night):
        night.warnings.add(
            "no_stages", f"{files[0].scoring.name} holds no sleep stage, so the night is unscored."
        )
    return night


def open_signals(source: Location, entry: Entry, shared: Reading, scratch: Path) -> Signals:
    allow_truncated = reading_for(entry, shared).allow_truncated
    return Signals(
        [open_signal_file(source.at(url), scratch, allow_truncated=allow_truncated) for url in entry.signals]
    )


def _add_electrodes(night: SourceNight, signals: Signals, companions: Sequence[Location]) -> None:
    headers = [file.header for file in signals.files]
    labels = {canonical(signal.label): signal.label for signal in signals.channels}
    positions = dict(bids_electrodes.positions(companions)) or {
        name: place for header in headers for name, place in header.positions.items()
    }
    night.positions = {labels.get(canonical(name), ""): place for name, place in positions.items()}
    night.positions.pop("", None)
    marked = [
        *bids_electrodes.bad_channels(companions),
        *(name for own in headers for name in own.bad_channels),
    ]
    if bad := sorted({labels.get(canonical(name), "") for name in marked} - {""}):
        night.channel_artifacts.append((0, signals.duration_s, bad))
        night.warnings.add(
            "marked_bad", f"Its files mark {abbreviate(bad)} as bad, so no measure uses that signal."
        )


def open_night(source: Location, entry: Entry, shared: Reading, scratch: Path) -> SourceNight:
    """Open a recording's signal files and scorings. `scratch` is a folder for temporary copies."""
    if not (entry.signals or entry.scorings):
        raise InputError(
            f"{entry.original_recording} has no scoring by {shared.scorer}, only by "
            f"{abbreviate(entry.other_scorers)}. Add that scoring, or leave the night out with "
            "source.include."
        )
    try:
        signals, header = None, Timeline()
        if entry.signals:
            signals = open_signals(source, entry, shared, scratch)
            header = Timeline(
                *signals.start,
                signals.duration_s,
                has_gaps=len(signals.stretches) > 1,
                unknown_pause_s=signals.files[0].header.unknown_pause_s,
                cuts=signals.cuts,
            )
        night = place_scorings(source, entry, shared, scratch, header, signals)
        if signals:
            _add_electrodes(night, signals, [source.at(url) for url in entry.companions])
    except FileNotFoundError as error:
        raise InputError(f"{error} is not there. Restore it, or correct its path.") from None
    if not signals and not night.is_scored:
        scoring = night.files_read[0].scoring
        remedy = "If it is not a scoring, move it out of the source."
        if scoring.warnings:
            remedy = scoring.warnings[0].text
        raise InputError(f"{scoring.name} holds no sleep stage. {remedy}")
    return night
