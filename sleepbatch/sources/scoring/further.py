"""Read the scoring of a named scorer, and put a further one on the epochs of the night."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepbatch.errors import InputError, counted
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.alignment import Aligned
from sleepbatch.sleep.scorings import Hypnogram, names_a_device, stage_groups
from sleepbatch.sleep.stages import UNSCORED, StagesFrom, W
from sleepbatch.sources.scoring.columns import is_model_output
from sleepbatch.sources.scoring.formats import ReadScoring, read_scoring
from sleepbatch.sources.scoring.model import OtherNight, Scoring, Span, Timeline
from sleepbatch.sources.scoring.placement import aligned, count_unlabelled_epochs, place
from sleepbatch.text import column_key

_NOTES_THAT_MATTER = ("epochs_without_row", "contradicting_stages")
_LARGEST_SHARE_IN_HOLES = 0.1


def is_machine(name: str) -> bool:
    return is_model_output(column_key(name)) or names_a_device(name)


def _read_named(
    name: str, file: Location, reading: Reading, timeline: Timeline, scratch: Path
) -> ReadScoring:
    """The user has said whose file it is, so its only column counts even if it holds automatic staging."""
    read = read_scoring(file, reading, timeline, scratch, name)
    if name and not read.scoring.spans and len(read.scoring.others) == 1:
        column = reading.model_copy(update={"scorer": next(iter(read.scoring.others))})
        read = read_scoring(file, column, timeline, scratch, name)
    read.scoring.scorer = name or read.scoring.scorer
    read.scoring.from_model |= is_machine(read.scoring.scorer)
    return read


def read_files(
    name: str, files: Sequence[Location], reading: Reading, timeline: Timeline, scratch: Path
) -> list[ReadScoring]:
    """Read one scorer's files. A device writes one for each month, so those of other nights are skipped."""
    found, elsewhere = [], []
    for file in files:
        try:
            found.append(_read_named(name, file, reading, timeline, scratch))
        except OtherNight as error:
            elsewhere.append(error)
    if elsewhere and not any(read.scoring.spans for read in found):
        raise elsewhere[0]
    return found


def origin_of(scoring: Scoring) -> StagesFrom:
    if scoring.exported:
        return StagesFrom.CORRECTED if scoring.exported.is_corrected else StagesFrom.MODEL
    return StagesFrom.MODEL if scoring.from_model else StagesFrom.SCORER


def _without_later_sleep(spans: Sequence[Span], end_s: float) -> list[Span]:
    """A nap after the study would make the wake before it look like a hole."""
    kept: list[Span] = []
    for span in sorted(spans):
        if span.onset > end_s + 1:
            break
        kept.append(span)
        end_s = max(end_s, span.onset + span.duration)
    return kept


def _refuse_holes(scoring: Scoring, shift: float, placed: Aligned) -> None:
    """A device leaves out what it could not measure, or else its wake. Either would flatter it."""
    holes = count_unlabelled_epochs(scoring, shift, placed)
    writes_wake = any(span.stage == W for span in scoring.spans)
    if holes > _LARGEST_SHARE_IN_HOLES * np.count_nonzero(placed.hypnogram != UNSCORED) or (
        holes and not writes_wake
    ):
        raise InputError(
            f"{scoring.name} has holes: {counted(holes, 'epoch')} between its first and last stage have no "
            "row, "
            "and may be wake or lost signal. Add rows for them, as W or as ? for unscored."
        )


def on_epochs(scoring: Scoring, shift: float, timeline: Timeline, offset_s: float) -> Hypnogram:
    """Each epoch of the night gets the stage that covers most of it, whatever the scoring's own epochs.

    The scoring is first checked as the one in use is, and gets the warnings that bear on a comparison.
    """
    if scoring.from_device and timeline.extent_s:
        scoring.spans = _without_later_sleep(scoring.spans, timeline.extent_s - shift)
    stages = aligned(scoring.spans, shift, offset_s).hypnogram
    if scoring.spans:
        placed, notes = place(scoring, shift, timeline)
        if scoring.from_device:
            _refuse_holes(scoring, shift, placed)
        scoring.warnings += [note for note in notes if note.kind in _NOTES_THAT_MATTER]
    if (stages == UNSCORED).all():
        raise InputError(f"{scoring.name} holds no sleep stage within the night. Check the file.")
    return Hypnogram.of_scoring(stages, stage_groups(scoring.merged_stages), origin_of(scoring))
