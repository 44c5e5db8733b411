"""Put a scoring on a recording's clock, and check that the two fit."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.errors import InputError, counted
from sleepbatch.sleep.alignment import Aligned, align, covered
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, UNSCORED, runs
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, Span, Timeline
from sleepbatch.sources.scoring.zones import SAY_ZONE

_OTHER_LABEL_LENGTHS = (1, 2, 4, 5, 10, 15, 20, 60)
_SAY_LENGTH = "Say how long a label lasts with --set source.label_seconds=N."
_ZONE_SLACK_S = 20 * 60
_SHORTEST_EPOCH_S = 10


def _check_zone(scoring: Scoring, timeline: Timeline, first: float, last: float) -> None:
    """A header names no zone, so times that do are taken as the recorder's only if they then fit.

    `first` and `last` are the scoring's ends in seconds after the recording's start.
    """
    if scoring.utc_offset_s is None or timeline.duration_s is None:
        return
    fits = first > -_ZONE_SLACK_S and last < timeline.duration_s + _ZONE_SLACK_S
    # Programs write UTC wherever they run, so it takes more to believe that the recorder was on UTC too.
    if not fits or (scoring.utc_offset_s == 0 and first > _ZONE_SLACK_S):
        raise InputError(
            f"{scoring.name} gives its times in UTC{scoring.utc_offset_s / 3600:+g}, and the time zone "
            f"of its recording is unknown. {SAY_ZONE}."
        )


def shift_of(scoring: Scoring, timeline: Timeline) -> float:
    """Seconds from the recording's start to the scoring's time 0.

    Dates in headers are often anonymised or a day out, so the time of day decides, and a date only
    chooses between days on which the scoring fits.
    """
    items = [(item.onset, item.onset + item.duration) for item in scoring.spans or scoring.marks]
    if scoring.clock_s is None or not (items or scoring.lights):
        return 0.0
    if timeline.clock_s is None:
        raise InputError(
            f"{scoring.name} has clock times, but the recording has no start time. "
            "Give it in a start_time column of the subject table or the manifest."
        )
    first, last = (np.min(items), np.max(items) + 1) if items else (0.0, 1.0)
    duration = timeline.duration_s or DAY_S / 2
    days = np.arange(-2, duration // DAY_S + 2)
    shifts = scoring.clock_s - timeline.clock_s + DAY_S * days
    overlaps = np.minimum(shifts + last, duration) - np.maximum(shifts + first, 0)
    _check_zone(scoring, timeline, first + shifts[overlaps.argmax()], last + shifts[overlaps.argmax()])
    if overlaps.max() <= 0:
        raise InputError(
            f"{scoring.name} and its recording share no time of day. Check that they belong together, "
            "and that both are in one time zone. If the recording's start time was anonymised, give the "
            "true one in a start_time column of the subject table or the manifest."
        )
    dated = np.isin(days, [(day - timeline.day).days for day in scoring.dates if timeline.day])
    fitting = overlaps >= overlaps.max() / 2
    if (dated & fitting).any():
        return float(shifts[(dated & fitting).argmax()])
    if np.count_nonzero(overlaps > overlaps.max() - 1) > 1:
        raise InputError(f"{scoring.name} fits several days of its recording. Add the date to its times.")
    if timeline.day and scoring.dates and not dated[np.abs(days - days[overlaps.argmax()]) <= 1].any():
        scoring.warnings.append(
            f"{scoring.name} has another date than the recording; placed it by the time of day."
        )
    return float(shifts[overlaps.argmax()])


def _check_label_length(scoring: Scoring, timeline: Timeline) -> None:
    """Refuse a list whose labels are probably not 30 s epochs."""
    offset = max(min(span.onset for span in scoring.spans), 0)
    count = round(np.ptp([span.onset for span in scoring.spans]) / EPOCH_S) + 1
    if timeline.duration_s is None:
        starts, stops = runs(np.array([span.stage for span in scoring.spans]))
        repeated = len(starts) > 5 and np.gcd.reduce((stops - starts)[:-1]) > 1
        if count * EPOCH_S > 1.5 * DAY_S or repeated:
            raise InputError(
                f"{scoring.name}: its {count:,} labels do not look like 30 s epochs. {_SAY_LENGTH}"
            )
        scoring.warnings.append(f"{scoring.name} does not say how long a label lasts; took 30 s.")
    elif abs(offset + count * EPOCH_S - timeline.duration_s) > 2 * EPOCH_S:
        each = (timeline.duration_s - offset) / count
        another = any(abs(each / length - 1) < 0.02 for length in _OTHER_LABEL_LENGTHS)
        if another or each < EPOCH_S / (3 if timeline.has_gaps else 1.2):
            raise InputError(
                f"{scoring.name} has {count:,} labels for {timeline.duration_s:,.0f} s of signal, "
                f"which is one every {each:.3g} s. {_SAY_LENGTH}"
            )


def _refuse_short_bouts(scoring: Scoring) -> None:
    """Rodents are scored in epochs of a few seconds, and a majority in 30 s would wipe out their bouts."""
    spans = [span for span in scoring.spans if span.stage < MOVEMENT]
    starts, _ = runs(np.array([span.stage for span in spans]))
    bouts = np.diff([spans[start].onset for start in starts[1:]]).round().astype(int)
    short = np.count_nonzero(bouts < EPOCH_S - 2)
    if short >= max(2, len(bouts) / 10):
        # A scoring in 20 s epochs may be written with a label for every second.
        grid, label = np.gcd.reduce(bouts), np.median([span.duration for span in spans])
        if grid < _SHORTEST_EPOCH_S or (label < _SHORTEST_EPOCH_S and grid < 20):
            raise InputError(
                f"{scoring.name} is scored in epochs under {_SHORTEST_EPOCH_S} s, and {short:,} of its "
                f"{len(starts):,} bouts are shorter than 30 s. sleepbatch works in 30 s epochs, which would "
                "lose them. Score it in 30 s epochs. If its times are not seconds, name their unit in the "
                "header, as in onset_min, or set source.label_seconds."
            )


def _holes(scoring: Scoring, shift: float, result: Aligned) -> int:
    """How many epochs between the first stage and the last have no label at all, not even "unscored"."""
    onsets, durations, _ = np.array(scoring.spans, float).T
    edges = result.offset_s + EPOCH_S * np.arange(len(result.hypnogram) + 1)
    labelled = np.flatnonzero(covered(onsets + shift, onsets + durations + shift, edges) > EPOCH_S / 2 - 0.1)
    return int(np.ptp(labelled) + 1 - len(labelled)) if len(labelled) else 0


def aligned(spans: Sequence[Span], shift: float) -> Aligned:
    onsets, durations, stages = np.array(spans, float).reshape(-1, 3).T
    return align(onsets + shift, durations, stages.astype(int))


def place(scoring: Scoring, shift: float, timeline: Timeline) -> Aligned:
    """The hypnogram. Whatever does not fit goes into the scoring's warnings."""
    if scoring.length_assumed:
        _check_label_length(scoring, timeline)
    _refuse_short_bouts(scoring)
    result = aligned(scoring.spans, shift)
    holes = _holes(scoring, shift, result)
    scored = np.flatnonzero(result.hypnogram != UNSCORED)
    if result.conflicts > 0.05 * len(result.hypnogram) or result.mixed > 0.8 * len(result.hypnogram) > 8:
        raise InputError(
            f"{scoring.name}: its stages overlap or crowd each other in "
            f"{result.conflicts + result.mixed:,} epochs. "
            "Keep one scorer's rows, and give times in seconds or name their unit in the header, as "
            "in onset_min."
        )
    late_s = min(span.onset for span in scoring.spans) if abs(shift) < 1 and not scoring.length_assumed else 0
    notes = {
        f"its first stage starts at {late_s:,g} s, and the time before is UNSCORED": late_s >= EPOCH_S,
        f"it has no row for {counted(holes, 'epoch')} between its first and last, now UNSCORED": holes,
        f"{counted(result.conflicts, 'epoch')} with contradicting stages became UNSCORED": result.conflicts,
        f"{counted(result.mixed, 'epoch')} with several stages took the longest": result.mixed,
        f"its epochs start {result.offset_s:g} s into the recording, and the grid "
        "follows them": result.offset_s,
        f"by its clock it starts {abs(shift):,g} s {'after' if shift > 0 else 'before'} the recording": abs(
            shift
        )
        >= 1,
    }
    if timeline.duration_s is not None and len(scored):
        over = result.offset_s + EPOCH_S * (scored[-1] + 1) - timeline.duration_s
        notes[f"it runs {over:,.0f} s past the signal, where labels get no epoch"] = over >= EPOCH_S
        notes[f"it ends {-over:,.0f} s before the signal, and the rest is UNSCORED"] = over <= -2 * EPOCH_S
    scoring.warnings += [f"{scoring.name}: {note}." for note, holds in notes.items() if holds]
    return result
