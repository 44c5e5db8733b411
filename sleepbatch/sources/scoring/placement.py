"""Align a scoring with its recording's clock, and check that the two fit."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.errors import InputError, Notice, Notices, counted
from sleepbatch.sleep.alignment import Aligned, align, covered
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, UNSCORED, runs
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, Span, Timeline
from sleepbatch.sources.scoring.times import TIMEZONE_ADVICE

_OTHER_LABEL_LENGTHS = (1, 2, 4, 5, 10, 15, 20, 60)
_LABEL_LENGTH_ADVICE = "Say how long a label lasts with --set source.label_seconds=N."
_ZONE_TOLERANCE_S = 20 * 60
_SHORTEST_EPOCH_S = 10


def _check_zone(scoring: Scoring, timeline: Timeline, first: float, last: float) -> None:
    """Refuse times with a UTC offset, unless they fit the signal when read as the recorder's local time.

    An EDF header has no time zone, so this fit is the only evidence that the zones are the same. `first` and
    `last` are the scoring's start and end in seconds after the recording's start.
    """
    # A device may run for longer than the study, and its offset is that of the place where it is worn.
    if (
        scoring.utc_offset_s is None
        or timeline.extent_s is None
        or (scoring.from_device and scoring.utc_offset_s)
    ):
        return
    fits = first > -_ZONE_TOLERANCE_S and last < timeline.extent_s + _ZONE_TOLERANCE_S
    # It may also start late, so its end must fit too.
    fits &= not scoring.from_device or last > timeline.extent_s - _ZONE_TOLERANCE_S
    # Programs write UTC in any country, so times in UTC must also start close to the signal's start.
    if not fits or (scoring.utc_offset_s == 0 and first > _ZONE_TOLERANCE_S):
        raise InputError(
            f"{scoring.name} gives its times in UTC{scoring.utc_offset_s / 3600:+g}, and the time zone "
            f"of its recording is unknown. {TIMEZONE_ADVICE}."
        )


def shift_of(scoring: Scoring, timeline: Timeline) -> float:
    """Return the seconds from the recording's start to the scoring's time 0.

    Dates in headers are often anonymised or wrong by one day. The time of day therefore decides, and the date
    is used only to choose among the days on which the scoring fits.
    """
    intervals = [(item.onset, item.onset + item.duration) for item in scoring.spans or scoring.marks]
    if scoring.clock_s is None or not (intervals or scoring.lights):
        return 0.0
    if timeline.clock_s is None:
        raise InputError(
            f"{scoring.name} has clock times, but the recording has no start time. "
            "Give it in a start_time column of the subject table or the manifest."
        )
    first, last = (np.min(intervals), np.max(intervals) + 1) if intervals else (0.0, 1.0)
    duration = timeline.extent_s or DAY_S / 2
    days = np.arange(-2, duration // DAY_S + 2)
    shifts = scoring.clock_s - timeline.clock_s + DAY_S * days
    overlaps = np.minimum(shifts + last, duration) - np.maximum(shifts + first, 0)
    best = overlaps.argmax()
    _check_zone(scoring, timeline, first + shifts[best], last + shifts[best])
    if overlaps.max() <= 0:
        raise InputError(
            f"{scoring.name} and its recording do not overlap in time. Check that they belong together, "
            "and that both are in one time zone. If the recording's start time was anonymised, give the "
            "true one in a start_time column of the subject table or the manifest."
        )
    matches_date = np.isin(days, [(day - timeline.day).days for day in scoring.dates if timeline.day])
    fitting = overlaps >= overlaps.max() / 2
    if (matches_date & fitting).any():
        return float(shifts[(matches_date & fitting).argmax()])
    if np.count_nonzero(overlaps > overlaps.max() - 1) > 1:
        raise InputError(f"{scoring.name} fits several days of its recording. Add the date to its times.")
    if timeline.day and scoring.dates and not matches_date[np.abs(days - days[best]) <= 1].any():
        scoring.warnings.add(
            "scoring_date_differs",
            f"{scoring.name} has a different date than the recording, so it was aligned by the time of day.",
        )
    return float(shifts[best])


def check_label_length(scoring: Scoring, timeline: Timeline) -> None:
    """Refuse a list whose labels are probably not 30 s epochs."""
    offset = max(min(span.onset for span in scoring.spans), 0)
    count = round(np.ptp([span.onset for span in scoring.spans]) / EPOCH_S) + 1
    if timeline.duration_s is None:
        starts, stops = runs(np.array([span.stage for span in scoring.spans]))
        labels_are_repeated = len(starts) > 5 and np.gcd.reduce((stops - starts)[:-1]) > 1
        if count * EPOCH_S > 1.5 * DAY_S or labels_are_repeated:
            raise InputError(
                f"{scoring.name}: its {count:,} labels do not look like 30 s epochs. {_LABEL_LENGTH_ADVICE}"
            )
        scoring.warnings.add(
            "label_length_assumed",
            f"{scoring.name} does not say how long a label lasts, so 30 s was assumed.",
        )
    elif abs(offset + count * EPOCH_S - timeline.duration_s) > 2 * EPOCH_S:
        seconds_per_label = (timeline.duration_s - offset) / count
        fits_other_length = any(abs(seconds_per_label / length - 1) < 0.02 for length in _OTHER_LABEL_LENGTHS)
        allowed_excess = 3 if timeline.has_gaps else 1.2
        if fits_other_length or seconds_per_label < EPOCH_S / allowed_excess:
            raise InputError(
                f"{scoring.name} has {count:,} labels for {timeline.duration_s:,.0f} s of signal, "
                f"which is one every {seconds_per_label:.3g} s. {_LABEL_LENGTH_ADVICE}"
            )


def _refuse_short_bouts(scoring: Scoring) -> None:
    """Refuse a scoring in epochs of a few seconds, as for rodents. A 30 s epoch would erase its bouts."""
    spans = [span for span in scoring.spans if span.stage < MOVEMENT]
    starts, _ = runs(np.array([span.stage for span in spans]))
    bouts = np.diff([spans[start].onset for start in starts[1:]]).round().astype(int)
    short = np.count_nonzero(bouts < EPOCH_S - 2)
    if short >= max(2, len(bouts) / 10):
        # A scoring in 20 s epochs may be written with a label for every second.
        grid_s, label_s = np.gcd.reduce(bouts), np.median([span.duration for span in spans])
        if grid_s < _SHORTEST_EPOCH_S or (label_s < _SHORTEST_EPOCH_S and grid_s < 20):
            raise InputError(
                f"{scoring.name} is scored in epochs under {_SHORTEST_EPOCH_S} s, and {short:,} of its "
                f"{len(starts):,} bouts are shorter than 30 s. sleepbatch works in 30 s epochs, which would "
                "lose them. Score it in 30 s epochs. If its times are not seconds, name their unit in the "
                "header, as in onset_min, or set source.label_seconds."
            )


def count_unlabelled_epochs(scoring: Scoring, shift: float, result: Aligned) -> int:
    """Count the epochs between the first and the last stage that have no label, not even "unscored"."""
    onsets, durations, _ = np.array(scoring.spans, float).T
    edges = result.offset_s + EPOCH_S * np.arange(len(result.hypnogram) + 1)
    labelled = np.flatnonzero(covered(onsets + shift, onsets + durations + shift, edges) > EPOCH_S / 2 - 0.1)
    return int(np.ptp(labelled) + 1 - len(labelled)) if len(labelled) else 0


def aligned(spans: Sequence[Span], shift: float, offset_s: float | None = None) -> Aligned:
    onsets, durations, stages = np.array(spans, float).reshape(-1, 3).T
    return align(onsets + shift, durations, stages.astype(int), offset_s)


def _alignment_notes(scoring: Scoring, shift: float, timeline: Timeline, result: Aligned) -> list[Notice]:
    """Describe each way in which a scoring did not fit its recording exactly."""
    notes = Notices()
    first_onset = min(span.onset for span in scoring.spans)
    if abs(shift) < 1 and not scoring.length_assumed and first_onset >= EPOCH_S:
        notes.add(
            "scoring_starts_late",
            f"its first stage starts at {first_onset:,g} s, and the time before is UNSCORED.",
        )
    if unlabelled := count_unlabelled_epochs(scoring, shift, result):
        notes.add(
            "epochs_without_row",
            f"it has no row for {counted(unlabelled, 'epoch')} between its first and last stage. "
            "Such epochs are UNSCORED.",
        )
    if result.conflicts:
        notes.add(
            "contradicting_stages",
            f"{counted(result.conflicts, 'epoch')} with contradicting stages became UNSCORED.",
        )
    if result.mixed:
        notes.add(
            "mixed_epochs",
            f"in {counted(result.mixed, 'epoch')} with several stages, the longest stage was used.",
        )
    if result.offset_s:
        notes.add(
            "epoch_offset",
            f"its epochs start {result.offset_s:g} s into the recording, so the stored epochs do too.",
        )
    if abs(shift) >= 1:
        direction = "after" if shift > 0 else "before"
        notes.add(
            "scoring_shifted",
            f"according to its clock times, it starts {abs(shift):,g} s {direction} the recording.",
        )
    scored = np.flatnonzero(result.hypnogram != UNSCORED)
    if timeline.duration_s is not None and len(scored):
        overrun_s = result.offset_s + EPOCH_S * (scored[-1] + 1) - timeline.duration_s
        if overrun_s >= EPOCH_S:
            notes.add(
                "scoring_too_long",
                f"it runs {overrun_s:,.0f} s past the signal, so its last labels have no signal.",
            )
        elif overrun_s <= -2 * EPOCH_S:
            notes.add(
                "scoring_too_short",
                f"it ends {-overrun_s:,.0f} s before the signal, and the rest is UNSCORED.",
            )
    return notes


def place(scoring: Scoring, shift: float, timeline: Timeline) -> tuple[Aligned, list[Notice]]:
    """Return the hypnogram in 30 s epochs, and a note for whatever does not fit."""
    if scoring.length_assumed:
        check_label_length(scoring, timeline)
    _refuse_short_bouts(scoring)
    result = aligned(scoring.spans, shift)
    epoch_count = len(result.hypnogram)
    has_many_conflicts = result.conflicts > 0.05 * epoch_count
    is_mostly_mixed = epoch_count > 10 and result.mixed > 0.8 * epoch_count
    if has_many_conflicts or is_mostly_mixed:
        raise InputError(
            f"{scoring.name}: {result.conflicts + result.mixed:,} of its epochs have overlapping stages or "
            "several stages. Keep only the rows of one scorer or app. Give times in seconds, or name their "
            "unit in the "
            "header, as in onset_min."
        )
    notes = _alignment_notes(scoring, shift, timeline, result)
    return result, [Notice(note.kind, f"{scoring.name}: {note.text}") for note in notes]
