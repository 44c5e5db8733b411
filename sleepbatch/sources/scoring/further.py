"""Read the scoring of a named scorer, and put a further one on the epochs of the night."""

from pathlib import Path

from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.scorings import Hypnogram, names_a_device, stage_groups
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sources.scoring.columns import is_model_output
from sleepbatch.sources.scoring.formats import ReadScoring, read_scoring
from sleepbatch.sources.scoring.model import Scoring, Timeline
from sleepbatch.sources.scoring.placement import aligned, check_label_length
from sleepbatch.text import column_key


def read_named(name: str, file: Location, reading: Reading, timeline: Timeline, scratch: Path) -> ReadScoring:
    """The user has said whose file it is, so its only column counts even if it holds automatic staging."""
    read = read_scoring(file, reading, timeline, scratch)
    if not read.scoring.spans and len(read.scoring.others) == 1:
        column = reading.model_copy(update={"scorer": next(iter(read.scoring.others))})
        read = read_scoring(file, column, timeline, scratch)
    read.scoring.scorer = name
    read.scoring.from_model |= is_model_output(column_key(name)) or names_a_device(name)
    return read


def origin_of(scoring: Scoring) -> StagesFrom:
    if scoring.exported:
        return StagesFrom.CORRECTED if scoring.exported.is_corrected else StagesFrom.MODEL
    return StagesFrom.MODEL if scoring.from_model else StagesFrom.SCORER


def on_epochs(scoring: Scoring, shift: float, timeline: Timeline, offset_s: float) -> Hypnogram:
    """Each epoch of the night gets the stage that covers most of it, whatever the scoring's own epochs."""
    if scoring.length_assumed:
        check_label_length(scoring, timeline)
    stages = aligned(scoring.spans, shift, offset_s).hypnogram
    return Hypnogram.of_scoring(stages, stage_groups(scoring.merged_stages), origin_of(scoring))
