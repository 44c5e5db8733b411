"""Open one recording: read its signals and its scorings, and align the scorings with the signals."""

from collections.abc import Sequence
from pathlib import Path

from sleepbatch.errors import InputError, Notices, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.events import breathing_status
from sleepbatch.sleep.scorings import CONSENSUS
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources import bids_electrodes
from sleepbatch.sources.channels import canonical
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night_events import (
    add_events,
    check_events_fit,
    check_overlaps,
    is_home_test,
    take_checked_events,
)
from sleepbatch.sources.night_stages import (
    add_further_scoring,
    add_stages,
    losing_only,
    settle_own_stages,
    take_consensus,
)
from sleepbatch.sources.night_timeline import (
    as_its_scoring_shows,
    timeline_of_scorings,
    use_one_utc_offset,
    with_stated_start,
)
from sleepbatch.sources.scoring.cuts import open_cuts, refuse_times_after_pause
from sleepbatch.sources.scoring.exported import in_order_of_trust
from sleepbatch.sources.scoring.formats import ReadScoring, read_embedded
from sleepbatch.sources.scoring.further import is_machine, read_files
from sleepbatch.sources.scoring.model import Scoring, Timeline
from sleepbatch.sources.scoring.placement import shift_of
from sleepbatch.sources.signal_formats import open_signal_file
from sleepbatch.sources.signals import Signals
from sleepbatch.sources.source_night import SourceNight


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
    timeline = with_stated_start(header, entry, warnings)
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
    corrections = [file for file in files if file.scoring.event_edits is not None]
    files = [file for file in files if file.scoring.event_edits is None]
    if signals:
        files.append(read_embedded(signals.files[0].name, signals.annotations, reading))
    open_gaps(files)
    use_one_utc_offset([file.scoring for file in files])
    if not entry.signals:
        header = timeline_of_scorings([file.scoring for file in files])
        if timeline.clock_s is None:
            timeline = header
    night = SourceNight(signals, timeline, files_read=[*files, *corrections], warnings=warnings)

    def shift_to_recording(scoring: Scoring, known: Timeline = timeline) -> float:
        by_header = scoring.clock_from_header and header.clock_s is not None
        shift = shift_of(scoring, header if by_header else known)
        refuse_times_after_pause(scoring, shift, known)
        return shift

    staged = in_order_of_trust([file.scoring for file in files if file.scoring.spans])
    known = timeline
    for scoring in staged:
        is_first, shift = not night.is_scored, shift_to_recording(scoring)
        add_stages(night, scoring, shift)
        if is_first:
            known = as_its_scoring_shows(night, scoring, shift, is_date_stated=bool(entry.start_date))
            for name, other in scoring.others.items():
                other.scorer, other.from_model = name, is_machine(name)
                with losing_only(name, night.warnings, reading):
                    add_further_scoring(night, [(other, shift_to_recording(other, known))], known)
    for name, urls in sorted(entry.other_scorers.items()):
        with losing_only(name, night.warnings, reading):
            further = read(name, urls, known)
            open_gaps(further)
            night.files_read += further
            add_further_scoring(
                night, [(own.scoring, shift_to_recording(own.scoring, known)) for own in further], known
            )
    if reading.scorer == CONSENSUS:
        take_consensus(night, staged[0] if night.is_scored else None)
    settle_own_stages(night, reading)
    for file in files:
        shift = shift_to_recording(file.scoring)
        add_events(night, file, shift)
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
    check_events_fit(night)
    if not any(file.scoring.counts_repeats and file.events.events for file in files):
        check_overlaps(night)
    for file in corrections:
        take_checked_events(night, file.scoring)
    people = [name for name, scoring in night.other_scorers.items() if scoring.origin == StagesFrom.SCORER]
    if people and not (night.is_scored or reading.scorer):
        text = f"It has scorings by {abbreviate(people)}, but none is in use. Name one in source.scorer."
        night.warnings.add("no_reference", text)
    if entry.signals and entry.scorings and not (night.is_scored or corrections or is_home_test(night)):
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
