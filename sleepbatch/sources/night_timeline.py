"""Find when a recording starts, from its header, its table and its scorings."""

from collections.abc import Sequence
from datetime import timedelta

from sleepbatch.errors import Notices
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.clocks import NO_DATE, clock_text
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, Timeline
from sleepbatch.sources.source_night import SourceNight


def as_its_scoring_shows(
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


def with_stated_start(header: Timeline, entry: Entry, warnings: Notices) -> Timeline:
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


def timeline_of_scorings(scorings: Sequence[Scoring]) -> Timeline:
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


def use_one_utc_offset(scorings: Sequence[Scoring]) -> None:
    """Convert all scorings to the UTC offset of the stages, which is taken as the recorder's.

    A file that begins after a clock change has a different offset.
    """
    zoned = [scoring for scoring in scorings if scoring.utc_offset_s is not None]
    offset_s = next((scoring.utc_offset_s for scoring in zoned if scoring.spans), None)
    for scoring in zoned:
        if offset_s is not None and scoring.clock_s is not None and scoring.utc_offset_s is not None:
            scoring.clock_s += offset_s - scoring.utc_offset_s
            scoring.utc_offset_s = offset_s
