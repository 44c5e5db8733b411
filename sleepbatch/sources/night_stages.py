"""Give a night the stages of its scorings: those in use, those of further scorers, and a consensus."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sleepbatch.errors import InputError, Notices, counted
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.scorings import CONSENSUS, UNNAMED, Hypnogram, consensus, stage_groups, voters
from sleepbatch.sleep.stages import STAGES, UNSCORED, StagesFrom
from sleepbatch.sources.scoring.further import on_epochs, origin_of
from sleepbatch.sources.scoring.model import ExportedHypnogram, Scoring, Timeline
from sleepbatch.sources.scoring.placement import aligned, place
from sleepbatch.sources.source_night import SourceNight


def add_stages(night: SourceNight, scoring: Scoring, shift: float) -> None:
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
def losing_only(name: str, warnings: Notices, reading: Reading) -> Iterator[None]:
    """A further scoring that cannot be used costs only its comparison, unless the consensus needs it."""
    try:
        yield
    except InputError as error:
        if reading.scorer == CONSENSUS:
            raise
        warnings.add("scorer_not_read", f"The scoring by {name} is not compared. {error}")


def add_further_scoring(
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


def take_consensus(night: SourceNight, first: Scoring | None) -> None:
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


def settle_own_stages(night: SourceNight, reading: Reading) -> None:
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
