"""Move scorings that count only the time with signal onto the recording's own time, which has gaps.

The markers of BrainVision and EEGLAB count so, and so do BIDS tables and the programs that score such files.
"""

from collections.abc import Sequence

from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.scoring.formats import ReadScoring
from sleepbatch.sources.scoring.model import Scoring, Span, outside

Cuts = Sequence[tuple[float, float]]
"""The onset of each gap, counted without the earlier ones, and its length."""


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


def open_cuts(files: Sequence[ReadScoring], cuts: Cuts, duration_s: float) -> None:
    """`files` are one scorer's. Its files of events count as its stages do."""

    def moved(onset: float) -> float:
        return onset + sum(length for start, length in cuts if start <= onset + 1e-3)

    files = [file for file in files if cuts and file.scoring.clock_s is None]
    if any(_counts_the_gaps(file.scoring, cuts, duration_s) for file in files):
        files = [file for file in files if file.scoring.is_embedded]
    for file in files:
        for scoring in (file.scoring, *file.scoring.others.values()):
            pieces = outside(scoring.spans, [Span(start, 0, UNSCORED) for start, _ in cuts])
            gaps = [Span(moved(start) - length, length, UNSCORED) for start, length in cuts if pieces]
            scoring.spans = sorted([*gaps, *(span._replace(onset=moved(span.onset)) for span in pieces)])
            scoring.marks = [mark._replace(onset=moved(mark.onset)) for mark in scoring.marks]
            scoring.lights = [(moved(onset), state) for onset, state in scoring.lights]
        file.events.events[:] = [event._replace(onset=moved(event.onset)) for event in file.events.events]
