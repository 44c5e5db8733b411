"""What a person has made of one night: corrected stages, artefacts, and the epochs that they have checked."""

from typing import NamedTuple

from sleepbatch.sleep.stages import Correction


class ReviewMarks(NamedTuple):
    artifacts: tuple[int, ...] = ()
    """The numbers of the epochs that the measures leave out."""
    checked: tuple[int, ...] = ()
    is_night_checked: bool = False
    with_night: tuple[int, ...] = ()
    """Those of the checked epochs that only the check of the whole night has covered."""
    conflicts: tuple[tuple[int, str], ...] = ()
    """Each epoch that got one stage in the file and another in the browser, with the latter."""


class NightEdits(NamedTuple):
    correction: Correction | None = None
    error: str | None = None
    """Why the night's edited hypnogram cannot be used."""
    marks: ReviewMarks = ReviewMarks()
