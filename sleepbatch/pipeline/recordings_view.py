"""What follows from the receipts of a store's recordings: which are stale, failed or usable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from sleepbatch.analyses.detectors import Detector
from sleepbatch.analyses.registry import measuring_analyses, role_analyses
from sleepbatch.analyses.roles import FeaturePlan
from sleepbatch.errors import SleepbatchError, counted
from sleepbatch.experiments.dataset import Dataset, dataset_nights
from sleepbatch.experiments.study import Study
from sleepbatch.experiments.targets import Target, target_of
from sleepbatch.hypnograms.edits import Edits
from sleepbatch.night.analysis import Analysis
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.channels import Montage, montage_of
from sleepbatch.night.conversion import Origin
from sleepbatch.night.data import NightData
from sleepbatch.night.further_channels import SourceChannels
from sleepbatch.night.night import Masking
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.samples import StoredSamples
from sleepbatch.pipeline.night_checks import NightCheck, check_night
from sleepbatch.pipeline.planning import Planning, plan_features
from sleepbatch.pipeline.setup import Setup
from sleepbatch.pipeline.source_changes import source_key
from sleepbatch.sleep.event_edits import EventEdits
from sleepbatch.sleep.review import NightEdits
from sleepbatch.sources.channels import kind_of
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import reading_for
from sleepbatch.stagers.prediction import PredictionAnalysis
from sleepbatch.store.briefs import BriefReceipt, BriefResult
from sleepbatch.store.receipts import PREDICTION, Conversion
from sleepbatch.store.schemas import FEATURES, INSTANTS, STEPS
from sleepbatch.store.staleness import (
    Cause,
    Input,
    Keys,
    Reason,
    Sizes,
    fingerprint,
    has_older_version,
    is_usable,
    why_stale,
)
from sleepbatch.version import READERS

_FAILURES_SHOWN = 10
T = TypeVar("T")


def conversion_keys(setup: Setup, entry: Entry) -> Keys:
    reading = reading_for(entry, setup.job.source.reading()).model_dump(exclude_defaults=True)
    if entry.start_date or entry.start_clock_s is not None:
        reading["start"] = entry.start_date, entry.start_clock_s
    if entry.scorer or entry.other_scorers or entry.scorer_readings:
        reading["scorers"] = entry.scorer, list(entry.other_scorers), entry.scorer_readings
    kept = setup.job.source.keep_channels
    return {
        Input.KEPT_CHANNELS: "" if kept == "all" or not entry.signals else fingerprint(kept),
        Input.SOURCE_FILES: source_key(setup.cohort, entry),
        Input.READING_SETTINGS: fingerprint(reading),
        Input.READERS: str(READERS),
    }


class _CheckedNight(NamedTuple):
    check: NightCheck
    conversion: Conversion
    """It stands for the receipt, because each reading of a receipt makes a new one."""
    analyses: JobAnalyses
    edits: NightEdits
    event_edits: EventEdits

    def holds_for(
        self, conversion: Conversion, analyses: JobAnalyses, edits: NightEdits, event_edits: EventEdits
    ) -> bool:
        # A correction holds arrays, which == cannot compare.
        is_same = (
            self.conversion is conversion
            and self.analyses is analyses
            and self.edits.correction is edits.correction
        )
        return is_same and (self.edits, self.event_edits) == (edits, event_edits)


@dataclass
class _Answers:
    """What the views of one command share, so that a new receipt costs the other nights nothing."""

    analyses: list[tuple[FeaturePlan | None, JobAnalyses]] = field(default_factory=list)
    nights: dict[str, _CheckedNight] = field(default_factory=dict)
    conversion_keys: dict[str, Keys] = field(default_factory=dict)


@dataclass(frozen=True)
class RecordingsView:
    """This never changes, so each answer is worked out only once. New receipts give a new view."""

    setup: Setup
    stored: Mapping[str, BriefReceipt]
    """Every receipt in the store, also of recordings that have left the source."""
    sizes: Sizes
    edits: Edits = field(default_factory=Edits)
    """What a person has done in hypnograms/ and corrected-events/. `pipeline.hypnograms` reads it."""
    _answers: _Answers = field(default_factory=_Answers)
    _worked_out: dict[object, Any] = field(default_factory=dict, init=False)

    def once(self, work_out: Callable[["RecordingsView"], T]) -> T:
        """The answer of a function of this view, which a module above it defines."""
        if work_out not in self._worked_out:
            self._worked_out[work_out] = work_out(self)
        return self._worked_out[work_out]

    @cached_property
    def receipts(self) -> dict[str, BriefReceipt]:
        """The receipts of the cohort's recordings, in its order. One with another subject does not count."""
        found = ((entry, self.stored.get(entry.recording)) for entry in self.setup.cohort.entries)
        return {
            entry.recording: receipt
            for entry, receipt in found
            if receipt and receipt.subject == entry.subject
        }

    @cached_property
    def removed(self) -> list[str]:
        """The recordings that the store holds and the cohort no longer has."""
        return sorted(set(self.stored) - {entry.recording for entry in self.setup.cohort.entries})

    @cached_property
    def stale_conversions(self) -> dict[str, Reason]:
        # What older readers converted stays usable, so a store outlives both its source and upgrades.
        reasons, keeps_older = {}, not self.setup.source_is_read
        for entry in self.setup.cohort.entries:
            if entry.recording not in (known := self._answers.conversion_keys):
                known[entry.recording] = conversion_keys(self.setup, entry)
            receipt, keys = self.receipts.get(entry.recording), known[entry.recording]
            if entry.recording in self.setup.cohort.unreachable:
                keys = {}
            elif keeps_older and not self.setup.changes_kept_channels:
                # A store that remembers the setting, but has not applied it, still has what it needs.
                keys = {name: key for name, key in keys.items() if name is not Input.KEPT_CHANNELS}
            if receipt is None and entry.recording in self.stored:
                reasons[entry.recording] = Reason(Cause.SUBJECT_CHANGED)
            elif reason := why_stale(
                receipt.conversion if receipt else None, keys, self.sizes, keeps_older=keeps_older
            ):
                reasons[entry.recording] = reason
        return reasons

    def montages_with(self, promised: Mapping[str, Montage]) -> dict[str, Montage]:
        """Of each recording with signals. `promised` has the channels of those about to be converted."""
        converted = {name: montage_of(receipt.conversion.channels) for name, receipt in self.receipts.items()}
        return {name: montage for name, montage in sorted((converted | dict(promised)).items()) if montage}

    def plan_with(self, promised: Mapping[str, Montage]) -> Planning:
        has_features = any(FEATURES.name in receipt.analyses for receipt in self.stored.values())
        return plan_features(self.setup, self.montages_with(promised), has_features=has_features)

    @cached_property
    def planning(self) -> Planning:
        return self.plan_with({})

    def analyses_with(self, plan: FeaturePlan | None) -> JobAnalyses:
        if (analyses := next((own for known, own in self._answers.analyses if known == plan), None)) is None:
            analyses = self._new_analyses(plan)
        # What a detector looks for shows only in the nights in which it has found something.
        detectors = {
            own.name: own.bases(self.receipts.values())
            for own in analyses.members
            if isinstance(own, Detector)
        }
        if detectors != analyses.detectors:
            analyses = replace(analyses, detectors=detectors)
        self._answers.analyses[:] = [
            *(pair for pair in self._answers.analyses if pair[0] != plan),
            (plan, analyses),
        ]
        return analyses

    def _new_analyses(self, plan: FeaturePlan | None) -> JobAnalyses:
        setup, job = self.setup, self.setup.job
        members = role_analyses(job, plan, setup.plugins) if plan else []
        if setup.by_model:
            members.append(PredictionAnalysis.with_stager(setup.stagers_job, setup.plugins, setup.stager))
        members += measuring_analyses(job, setup.measurements)
        # Nothing is learned from a mix of older and newer rows.
        rows = [FEATURES.name, INSTANTS.name, STEPS.name] if setup.learns_epochs else []
        # The report publishes no measure that has since been corrected.
        renewed = setup.steps | {"measure"} if "report" in setup.steps else setup.steps
        return JobAnalyses(
            members,
            roles={role: job.channels[role] for role in job.roles},
            masking=Masking.of(job),
            part_kinds=sorted({*job.measure.parts}),
            reading=job.source.reading(),
            imported=[FEATURES.name] if setup.has_imported_features else [],
            keeps_older={analysis.name for analysis in members if analysis.step not in renewed} - {*rows},
        )

    @cached_property
    def analyses(self) -> JobAnalyses:
        return self.analyses_with(self.planning.plan)

    @cached_property
    def entries(self) -> dict[str, Entry]:
        return {entry.recording: entry for entry in self.setup.cohort.entries}

    def _night(self, name: str, analyses: JobAnalyses) -> NightData:
        edits = self.edits.of(name), self.edits.events_of(name)
        return analyses.settings.night(
            self.setup.store, self.entries[name], self.receipts[name].whole(), *edits
        )

    def _inputs_of_check(
        self, receipt: BriefReceipt, analyses: JobAnalyses
    ) -> tuple[Conversion, JobAnalyses, NightEdits, EventEdits]:
        name = receipt.recording
        return receipt.conversion, analyses, self.edits.of(name), self.edits.events_of(name)

    def keep_check(self, receipt: BriefReceipt, analyses: JobAnalyses, check: NightCheck) -> None:
        """Also for later views that have this receipt."""
        inputs = self._inputs_of_check(receipt, analyses)
        self._answers.nights[receipt.recording] = _CheckedNight(check.with_shared_parts(), *inputs)

    def _checked(self, name: str, analyses: JobAnalyses) -> NightCheck:
        receipt, known = self.receipts[name], self._answers.nights.get(name)
        if not (known and known.holds_for(*self._inputs_of_check(receipt, analyses))):
            self.keep_check(receipt, analyses, check_night(analyses, self._night(name, analyses), self.sizes))
        return self._answers.nights[name].check

    def check_of(self, name: str) -> NightCheck:
        return self._checked(name, self.analyses)

    def night(self, name: str) -> NightData:
        """With every result that the store has of it. This is too slow for all nights of a cohort."""
        return self._night(name, self.analyses)

    @cached_property
    def origin(self) -> Origin:
        return Origin(self.setup.cohort.source, self.setup.job.source.reading())

    def samples(self, name: str) -> StoredSamples:
        """A reader of all the night's channels, also of those that only the source has."""
        receipt = self.receipts[name].whole()
        source = SourceChannels(self.origin, self.entries[name], receipt.conversion)
        return StoredSamples.of(self.setup.store, receipt, source.drafted)

    def is_home_test(self, name: str) -> bool:
        return self.check_of(name).is_home_test

    def brief_night(self, name: str) -> BriefNight:
        """A usable night, without the results that are out of date."""
        check = self.check_of(name)
        return BriefNight(
            self.entries[name],
            self.receipts[name].with_only(check.current),
            self.analyses.settings,
            self.edits.of(name),
            self.edits.events_of(name),
            check.event_sources,
        )

    @cached_property
    def brief_nights(self) -> list[BriefNight]:
        return list(map(self.brief_night, self.usable))

    def current_night(self, name: str) -> NightData:
        return self.brief_night(name).whole(self.setup.store)

    def may_have(self, name: str, analysis: Analysis) -> bool:
        """A copy of another recording is left out of every result, so it is not staged or measured."""
        return analysis.step == "features" or name not in self.duplicates

    def _reasons_of(self, name: str, analyses: JobAnalyses) -> Mapping[str, Reason | None]:
        reasons = self._checked(name, analyses).reasons
        if name not in self.duplicates:
            return reasons
        return {key: reason for key, reason in reasons.items() if self.may_have(name, analyses.by_name[key])}

    def reasons_of(self, name: str) -> Mapping[str, Reason | None]:
        """For each analysis that applies to the recording, why it must run, or None if it is up to date."""
        return self._reasons_of(name, self.analyses)

    @cached_property
    def reasons(self) -> dict[str, Mapping[str, Reason | None]]:
        return {name: self.reasons_of(name) for name in self.receipts}

    def reasons_under(self, analyses: JobAnalyses) -> dict[str, Mapping[str, Reason | None]]:
        if analyses is self.analyses:
            return self.reasons
        return {name: self._reasons_of(name, analyses) for name in self.receipts}

    def results(self, name: str) -> dict[str, BriefResult]:
        """The recording's results that are up to date, failures included."""
        stored, reasons = self.receipts[name].analyses, self.reasons[name]
        return {
            key: stored[key]
            for key in self.check_of(name).current
            if key in reasons or key in self.analyses.imported
        }

    def stale_in(self, *analyses: str) -> dict[str, Reason]:
        """The recordings in which one of these analyses is missing or out of date, each with a reason."""
        return {
            name: reason
            for name, reasons in self.reasons.items()
            for reason in map(reasons.get, analyses)
            if reason and not reason.is_retry
        }

    def made_by_older(self, step: str) -> list[str]:
        """The recordings in which a result of this step is in use, though an earlier version made it."""
        if step == "convert":
            keys = {Input.READERS: str(READERS)}
            return [
                name for name, receipt in self.receipts.items() if has_older_version(receipt.conversion, keys)
            ]
        # A command brings the results of its own steps up to date, so only the others can be older.
        if not (names := set(self.analyses.names_in(step)).intersection(self.analyses.keeps_older)):
            return []
        checks = {name: self.check_of(name) for name in self.usable}
        return [name for name, own in checks.items() if names.intersection(own.older, own.current)]

    @cached_property
    def is_waiting(self) -> bool:
        """True if the convert or features step has work to do, which can change every later result."""
        return bool(
            self.removed
            or not all(map(is_usable, self.stale_conversions.values()))
            or self.stale_in(*self.analyses.names_in("features"))
        )

    @cached_property
    def predictions_key(self) -> str:
        staged = [(name, receipt) for name, receipt in self.usable.items() if receipt.staged]
        return fingerprint([(name, receipt.subject, receipt.stamps[PREDICTION]) for name, receipt in staged])

    @cached_property
    def duplicates(self) -> dict[str, str]:
        """The error of each recording whose signal is a copy of an earlier one."""
        first_with_signal: dict[str, str] = {}
        errors = {}
        for name, receipt in self.receipts.items():
            if identity := receipt.conversion.identity:
                original = first_with_signal.setdefault(identity, name)
                if original != name:
                    errors[name] = (
                        f"{name} has the same signal as {original}, so it is left out of every result. "
                        "Remove one from the source."
                    )
        return errors

    @cached_property
    def failures(self) -> dict[str, str]:
        """The error of each recording that is in no result."""
        errors = {
            name: receipt.conversion.error or receipt.staging_error for name, receipt in self.receipts.items()
        }
        return dict(
            sorted(({name: error for name, error in errors.items() if error} | self.duplicates).items())
        )

    @cached_property
    def failed_analyses(self) -> dict[str, dict[str, str]]:
        """The errors of the usable recordings, by analysis. Only what depends on them is missing."""
        errors = {
            name: {key: result.error for key, result in self.results(name).items() if result.error}
            for name in self.usable
        }
        return {name: by_analysis for name, by_analysis in errors.items() if by_analysis}

    @cached_property
    def errors(self) -> dict[str, str]:
        """All that has failed in each recording, as one text."""
        partial = {
            name: " ".join(dict.fromkeys(errors.values())) for name, errors in self.failed_analyses.items()
        }
        return dict(sorted((partial | self.failures).items()))

    def require_usable(self) -> None:
        if not self.usable:
            errors = list(self.failures.values())[:_FAILURES_SHOWN]
            raise SleepbatchError("\n  ".join(["No recording could be used:", *errors]))

    @cached_property
    def usable(self) -> dict[str, BriefReceipt]:
        return {name: receipt for name, receipt in self.receipts.items() if name not in self.failures}

    @cached_property
    def _target(self) -> Target:
        return target_of(self.setup.job, self.usable.values())

    @cached_property
    def _rows_are_stale(self) -> bool:
        return bool(self.stale_in(self._target.rows_table.name))

    @cached_property
    def dataset(self) -> Dataset | None:
        """The nights to learn from. None if there are none, or if their features are stale."""
        setup, plan = self.setup, self.planning.plan
        if (plan is None and not setup.has_imported_features) or self._rows_are_stale:
            return None
        nights = dataset_nights(setup.job, self._target, self.usable.values())
        if not nights:
            return None
        if plan:
            columns = self._target.columns(plan)
        else:
            first = setup.store.read_table(FEATURES.path(nights[0].subject, nights[0].recording))
            columns = [name for name in first.column_names if name not in FEATURES.columns]
        return Dataset(setup.store, nights, columns, self._target)

    @cached_property
    def study(self) -> Study | None:
        """The job's experiments on the dataset. None if there is nothing to learn from."""
        if self.setup.by_model or self.setup.job.names_outcome or self.dataset is None:
            return None
        return Study(self.setup.job, self.setup.plugins, self.dataset)

    @property
    def may_have_study(self) -> bool:
        """True if there is a study, or if there may be one once the recordings are up to date."""
        if self.setup.by_model:
            return False
        if self.is_waiting:
            return any(entry.signals or entry.table_parts for entry in self.setup.cohort.entries)
        return self.study is not None

    def unscored_advice(self, source: str) -> list[str]:
        """Name the command that stages the recordings which have an EEG but no scoring."""
        unscored = [
            name
            for name, receipt in self.usable.items()
            if not receipt.conversion.stages.strip("?")
            and any(kind_of(channel.label) == "eeg" for channel in receipt.conversion.channels)
        ]
        if not unscored or self.setup.by_model or self.setup.job.events:
            return []
        return [
            f"There is no scoring for {counted(len(unscored), 'recording')}, and so no sleep statistics. "
            f"To stage them with a pretrained model: sleepbatch predict {source} --model yasa --out staged"
        ]

    def why_no_dataset(self) -> str:
        """In words that follow "because"."""
        if not any(receipt.conversion.has_signal for receipt in self.usable.values()):
            return "the source has scorings but no signals"
        if self.planning.error:
            return "no recording has the channels that the job asks for (sleepbatch features says which)"
        if self.planning.plan is None and not self.setup.has_imported_features:
            return "no recording has an EEG channel (name one with --set channels.eeg=NAME)"
        if self._rows_are_stale or (
            self.planning.plan and not self.planning.plan.slots and self.setup.job.has_epoch_features
        ):
            return "the features are not computed yet, or are out of date"
        if any(receipt.conversion.stages_are_withheld for receipt in self.usable.values()):
            return "the stages are sleepbatch's own predictions, which nobody has corrected"
        return f"no recording has both features and {self._target.labels_in_words}"
