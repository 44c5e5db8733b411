"""What a person has made of one night: corrected stages, artefacts, and the epochs that they have checked."""

from typing import NamedTuple

from sleepbatch.sleep.stages import Correction


class ReviewMarks(NamedTuple):
    artifacts: tuple[int, ...] = ()
    """The numbers of the epochs that the measures leave out."""
    checked: tuple[int, ...] = ()
    is_night_checked: bool = False


class NightEdits(NamedTuple):
    correction: Correction | None = None
    error: str | None = None
    """Why the night's edited hypnogram cannot be used."""
    marks: ReviewMarks = ReviewMarks()
