"""What the report is given: the results that a store holds and that are up to date."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sleepbatch.analyses.measurement import Measurement, variant
from sleepbatch.errors import Notice
from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Job
from sleepbatch.night.brief import BriefNight
from sleepbatch.reporting.digests import NightDigests
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sleep.window import TOO_SHORT
from sleepbatch.sources.entry import Cohort
from sleepbatch.store.outcomes import Outcome, Ranking
from sleepbatch.store.people import PeopleResult


class Mapped(NamedTuple):
    """A measure that is drawn on the scalp."""

    measure: Measure
    """As nights.csv would have it, so a further stage is in its name."""
    analysis: Measurement
    stage: str
    stored_as: str


@dataclass(frozen=True)
class JobInputs:
    """What the report of a single night needs to know besides that night."""

    job: Job
    measurements: Sequence[Measurement]
    """Every built-in analysis, whether it has run or not, and the job's functions."""

    @cached_property
    def mapped(self) -> list[Mapped]:
        return [
            Mapped(variant(measure, [stage] * (stage != own.main_stage)), own, stage, measure.name)
            for own in self.measurements
            for stage in dict.fromkeys([own.main_stage, *self.job.report.measure_stages])
            for measure in own.mapped()
        ]


@dataclass(frozen=True)
class NightInputs(JobInputs):
    """What the cohort's nights give. Nothing here depends on an experiment."""

    cohort: Cohort
    recording_rows: Sequence[Mapping[str, object]]
    """The rows of the recordings table, without covariates. Failed recordings are among them."""
    warnings: Sequence[Notice]
    """Each concerns one recording."""
    usable: Sequence[BriefNight]
    """Each has only the results that are up to date."""
    synthetic: bool
    stages_are_predicted: bool
    """True in a store that `predict` wrote. Night statistics then come from the model's stages."""
    applying: Mapping[str, Collection[str]]
    """For each recording, the analyses for which it has the channels and the events."""
    digests: NightDigests

    @cached_property
    def names(self) -> list[str]:
        return [night.recording for night in self.usable]

    @cached_property
    def is_study_of_naps(self) -> bool:
        are_short = [
            TOO_SHORT in night.staging.main_night.doubts for night in self.usable if night.staging.periods
        ]
        return sum(are_short) > max(2, len(are_short) / 2)


@dataclass(frozen=True)
class ScoreInputs:
    """What the classifiers give. Of a night, only its subject, its conversion and its channels count here."""

    job: Job
    layout: str
    usable: Sequence[BriefNight]
    synthetic: bool
    stages_are_predicted: bool
    outcomes: Sequence[Outcome]
    trials: Mapping[str, Trial]
    primary: Outcome | None
    primary_columns: Sequence[str]
    """The features of the primary experiment."""
    ranking: Ranking | None
    predicted: Mapping[str, Hypnogram]
    """What the primary classifier has made of each recording."""
    people: Sequence[PeopleResult] = ()
    """The results about an outcome. The one to show in full comes first."""

    @cached_property
    def subjects(self) -> dict[str, str]:
        """By recording."""
        return {night.recording: night.subject for night in self.usable}


@dataclass(frozen=True)
class RunInputs:
    """What the report says of the run itself. Reports are shared, so this has no path and no storage."""

    source_name: str
    notes: Sequence[str]
    settings: Mapping[str, object]
    versions: Mapping[str, str]
