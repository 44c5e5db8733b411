"""Move scorings that count only the time with signal onto the recording's own time, which has gaps.

The markers of BrainVision and EEGLAB count so, and so do BIDS tables and the programs that score such files.
"""

from collections.abc import Sequence

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.scoring.formats import ReadScoring
from sleepbatch.sources.scoring.model import Cuts, Scoring, Span, Timeline, after_cuts, outside


def _counts_the_gaps(scoring: Scoring, cuts: Cuts, duration_s: float) -> bool:
    """Stages that are too long for the signal were scored before it was cut."""
    missing_s = sum(length for _, length in cuts)
    end = max((span.onset + span.duration for span in scoring.spans), default=0)
    if scoring.is_embedded or missing_s < EPOCH_S / 2 or end < duration_s - missing_s + EPOCH_S:
        return False
    if abs(end - duration_s) > 2 * EPOCH_S:
        raise InputError(
            f"{scoring.name} fits the signal neither with its gaps nor without them. "
            "Use the uncut recording, or give the stages as its markers."
        )
    return True


def _follows_the_signal(scoring: Scoring, shift: float, duration_s: float) -> bool:
    """Whether it has a stage for each epoch of the signal and for no other, so that it counts no pause.

    A program that scores the cut signal writes such times. A device has a clock of its own.
    """
    if scoring.from_device or not scoring.spans:
        return False
    start_s = shift + min(span.onset for span in scoring.spans)
    end_s = shift + max(span.onset + span.duration for span in scoring.spans)
    holes_s = end_s - start_s - sum(span.duration for span in scoring.spans)
    return abs(start_s) < 1 and holes_s < 1 and abs(end_s - duration_s) < EPOCH_S - 1


def refuse_times_after_pause(scoring: Scoring, shift: float, timeline: Timeline) -> None:
    """After a pause of unknown length, only times that count the signal alone can be placed."""
    pause_s, duration_s = timeline.unknown_pause_s, timeline.duration_s
    if pause_s is None or duration_s is None or scoring.is_embedded:
        return
    ends = [shift + span.onset + span.duration for span in scoring.spans if span.stage != UNSCORED]
    pause = f"the signal has a pause of unknown length at {pause_s:,.0f} s"
    if scoring.clock_s is None:
        if (overrun_s := max(ends, default=0) - duration_s) >= EPOCH_S:
            raise InputError(
                f"{scoring.name} runs {overrun_s:,.0f} s past the signal, and {pause}, so its later stages "
                "cannot be placed. Remove the rows that have no signal, or use the uncut recording."
            )
        return
    onsets = [*(mark.onset for mark in scoring.marks), *(onset for onset, _ in scoring.lights)]
    last_s = max([*ends, *(shift + onset for onset in onsets)], default=0)
    if last_s > pause_s + 1 and not _follows_the_signal(scoring, shift, duration_s):
        raise InputError(
            f"{scoring.name} has clock times, but {pause}, so the later ones cannot be placed. Give its "
            "times in seconds of signal, or export the recording again with the length of each pause."
        )


def open_cuts(files: Sequence[ReadScoring], cuts: Cuts, duration_s: float) -> None:
    """`files` are one scorer's. Its files of events count as its stages do."""

    def moved(onset: float) -> float:
        return after_cuts(onset, cuts)

    moved_already = [file.scoring.name for file in files if file.scoring.has_moved_seconds]
    files = [file for file in files if cuts and file.scoring.clock_s is None and not file.scoring.mixes_times]
    if any(_counts_the_gaps(file.scoring, cuts, duration_s) for file in files):
        if moved_already:
            raise InputError(
                f"{moved_already[0]} mixes clock times with seconds, and its seconds may count the signal's "
                "pauses, as the stages do. Give all its times as clock times, or all as seconds."
            )
        files = [file for file in files if file.scoring.is_embedded]
    for file in files:
        for scoring in (file.scoring, *file.scoring.others.values()):
            pieces = outside(scoring.spans, [Span(start, 0, UNSCORED) for start, _ in cuts])
            gaps = [Span(moved(start) - length, length, UNSCORED) for start, length in cuts if pieces]
            scoring.spans = sorted([*gaps, *(span._replace(onset=moved(span.onset)) for span in pieces)])
            scoring.marks = [mark._replace(onset=moved(mark.onset)) for mark in scoring.marks]
            scoring.lights = [(moved(onset), state) for onset, state in scoring.lights]
        file.events.events[:] = [event._replace(onset=moved(event.onset)) for event in file.events.events]
