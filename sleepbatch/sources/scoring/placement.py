"""Put a scoring on a recording's clock, and check that the two fit."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError, counted
from sleepbatch.sleep.alignment import Aligned, align
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, runs
from sleepbatch.sources.limits import DAY_S
from sleepbatch.sources.scoring.model import Scoring, Span

_OTHER_LABEL_LENGTHS = (1, 2, 4, 5, 10, 15, 20, 60)
_SAY_LENGTH = "Say how long a label lasts with --set source.label_seconds=N."


class Timeline(NamedTuple):
    """What is known of the recording that a scoring belongs to."""

    day: date | None = None
    clock_s: float | None = None
    duration_s: float | None = None
    has_gaps: bool = False


def shift_of(scoring: Scoring, timeline: Timeline) -> float:
    """Seconds from the recording's start to the scoring's time 0.

    Dates in headers are often anonymised or a day out, so the time of day decides, and a date only
    chooses between days on which the scoring fits.
    """
    items = [(item.onset, item.onset + item.duration) for item in scoring.spans] or [
        (event.onset, event.onset + event.duration) for event in scoring.events
    ]
    if scoring.clock_s is None or not (items or scoring.lights):
        return 0.0
    if timeline.clock_s is None:
        raise InputError(
            f"{scoring.name} has clock times, but the recording has no valid start time. Correct its header."
        )
    first, last = (np.min(items), np.max(items) + 1) if items else (0.0, 1.0)
    duration = timeline.duration_s or DAY_S / 2
    days = np.arange(-2, duration // DAY_S + 2)
    shifts = scoring.clock_s - timeline.clock_s + DAY_S * days
    overlaps = np.minimum(shifts + last, duration) - np.maximum(shifts + first, 0)
    if overlaps.max() <= 0:
        raise InputError(
            f"{scoring.name} and its recording share no time of day. Check that they belong together, "
            "and that neither start time was anonymised."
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
    count = round(max(span.onset for span in scoring.spans) / EPOCH_S) + 1
    if timeline.duration_s is None:
        starts, stops = runs(np.array([span.stage for span in scoring.spans]))
        repeated = len(starts) > 5 and np.gcd.reduce((stops - starts)[:-1]) > 1
        if count * EPOCH_S > 1.5 * DAY_S or repeated:
            raise InputError(
                f"{scoring.name}: its {count:,} labels do not look like 30 s epochs. {_SAY_LENGTH}"
            )
        scoring.warnings.append(f"{scoring.name} does not say how long a label lasts; took 30 s.")
    elif abs(count * EPOCH_S - timeline.duration_s) > 2 * EPOCH_S:
        each = timeline.duration_s / count
        another = any(abs(each / length - 1) < 0.02 for length in _OTHER_LABEL_LENGTHS)
        if another or each < EPOCH_S / (3 if timeline.has_gaps else 1.2):
            raise InputError(
                f"{scoring.name} has {count:,} labels for {timeline.duration_s:,.0f} s of signal, "
                f"which is one every {each:.3g} s. {_SAY_LENGTH}"
            )


def aligned(spans: Sequence[Span], shift: float) -> Aligned:
    onsets, durations, stages = np.array(spans, float).reshape(-1, 3).T
    return align(onsets + shift, durations, stages.astype(int))


def place(scoring: Scoring, shift: float, timeline: Timeline) -> Aligned:
    """The hypnogram. Whatever does not fit goes into the scoring's warnings."""
    if scoring.length_assumed:
        _check_label_length(scoring, timeline)
    result = aligned(scoring.spans, shift)
    scored = np.flatnonzero(result.hypnogram != UNSCORED)
    if result.conflicts > 0.05 * len(result.hypnogram) or result.mixed > 0.8 * len(result.hypnogram) > 8:
        raise InputError(
            f"{scoring.name}: its stages overlap or crowd each other in "
            f"{result.conflicts + result.mixed:,} epochs. "
            "Keep one scorer's rows, and give times in seconds or name their unit in the header, as "
            "in onset_min."
        )
    notes = {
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
