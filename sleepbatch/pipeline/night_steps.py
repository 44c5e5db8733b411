"""The steps that run analyses of single nights: features and measure, and the base of predict.

A night's first task runs every analysis that the command asks for. So a later step seldom finds work.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.registry import ROLE_ANALYSES
from sleepbatch.cluster.forking import KERNEL_MODULES
from sleepbatch.errors import SleepbatchError, UsageError, abbreviate, counted
from sleepbatch.night.channels import Montage, montage_of
from sleepbatch.night.conversion import ConversionOrder
from sleepbatch.night.night import Need
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.task import NightTask
from sleepbatch.pipeline.execution import Execution, Step, StepCheck
from sleepbatch.pipeline.night_checks import CheckedTask
from sleepbatch.pipeline.recordings_view import RecordingsView, conversion_keys
from sleepbatch.pipeline.tidying import remove_departed_recordings, tidy
from sleepbatch.pipeline.view import StoreView
from sleepbatch.sources.entry import Entry
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import PREDICTION
from sleepbatch.store.staleness import Cause, Input, Reason, is_usable


def _main_reason(reasons: Iterable[Reason]) -> Reason:
    """Choose one reason for a recording with several stale analyses. A retry is the last choice."""
    return min(reasons, key=lambda reason: reason.is_retry)


def check_analyses(recordings: RecordingsView, names: Collection[str]) -> StepCheck:
    """The state of each recording, as far as the analyses of these names are concerned."""
    done, stale, failed = 0, {}, {}
    for recording, reason in recordings.stale_conversions.items():
        if not reason.is_retry:
            stale[recording] = Reason(Cause.CONVERSION_STALE)
    for recording in sorted(recordings.receipts.keys() - stale.keys()):
        reasons = {name: reason for name, reason in recordings.reasons[recording].items() if name in names}
        if any(reasons.values()):
            stale[recording] = _main_reason(filter(None, reasons.values()))
        if reasons and is_usable(stale.get(recording)):
            results = recordings.receipts[recording].analyses
            if errors := [error for name in reasons if (error := results[name].error)]:
                failed[recording] = errors[0]
            elif recording not in recordings.duplicates:
                done += 1
    return StepCheck(done, stale, failed)


def _task(
    recordings: RecordingsView,
    entry: Entry,
    analyses: JobAnalyses,
    wanted: Collection[str],
    converts: bool,
) -> NightTask:
    setup, name = recordings.setup, entry.recording
    previous, order = recordings.receipts.get(name), None
    if previous:
        # A worker does not list the store, so it could not notice a missing file.
        previous = previous.without_altered_results(recordings.sizes)
    if converts:
        earlier = previous.conversion if previous and not previous.conversion.error else None
        is_intact = earlier is not None and earlier.files_are_intact(recordings.sizes)
        order = ConversionOrder(conversion_keys(setup, entry), earlier, is_intact, setup.forgotten)
    lacks_filters = previous is not None and previous.conversion.filters is None
    is_at_hand = setup.source_is_read or setup.cohort.source.is_local
    return NightTask(
        setup.store,
        entry,
        recordings.origin,
        setup.job.source.keep_channels,
        previous,
        order,
        analyses,
        wanted,
        recordings.edits.of(name),
        reads_filters=lacks_filters and is_at_hand,
        event_edits=recordings.edits.events_of(name),
    )


def _describe_measured_channels(analyses: JobAnalyses, montages: Sequence[Montage]) -> list[str]:
    measuring = [analysis for analysis in analyses.members if isinstance(analysis, Measurement)]
    used = Counter[str]()
    for montage in montages:
        choices = [analyses.choice(own, montage) for own in measuring]
        names = abbreviate(dict.fromkeys(pick.name for own in choices for pick in own.channels.values()), 8)
        used[
            names + next((f", with the EEG against {own.reference}" for own in choices if own.reference), "")
        ] += 1
    parts = [f"{names} ({counted(count, 'recording')})" for names, count in used.most_common(3) if names]
    return [f"Measured channels: {'; '.join(parts)}."] if parts else []


def _require_some_source(
    recordings: RecordingsView, analyses: JobAnalyses, wanted: Mapping[str, Collection[str]]
) -> None:
    """One missing file fails its own night. If all are missing, the results that the store has must stay."""
    cohort, lacking = recordings.setup.cohort, set[str]()
    entries = [entry for entry in cohort.entries if entry.signals and entry.recording in recordings.usable]
    for entry in entries:
        conversion = recordings.receipts[entry.recording].conversion
        needed = analyses.labels_read(wanted.get(entry.recording, ()), montage_of(conversion.channels))
        if (
            not (own := needed - conversion.file_of_channel.keys())
            or cohort.source.at(entry.signals[0]).info()
        ):
            return
        lacking |= own
    if lacking:
        raise SleepbatchError(
            f"The store lacks the channel {abbreviate(sorted(lacking))}, and {cohort.source} is missing or "
            "has changed. Restore it, or run sleepbatch convert on its new place."
        )


def run_night_tasks(
    execution: Execution,
    recordings: RecordingsView,
    analyses: JobAnalyses,
    *,
    to_convert: Mapping[str, Reason] | None = None,
    montages: Mapping[str, Montage] | None = None,
    only: Mapping[str, Collection[str]] | None = None,
) -> Iterator[BriefReceipt]:
    """Run the stale analyses that the command asks for, or `only` these of each recording.

    `montages` has the channels of the recordings to convert. Receipts are yielded as the tasks finish.
    """
    to_convert, asked = to_convert or {}, analyses.names_in(*execution.steps)
    reasons, wanted, stale_names = (
        dict(to_convert),
        dict.fromkeys(to_convert, asked),
        set(asked if to_convert else ()),
    )
    for name, by_analysis in recordings.reasons_under(analyses).items():
        if name not in to_convert:
            # What has crashed in this command is not tried again.
            crashed = [
                key
                for key, why in by_analysis.items()
                if why and why.is_retry and name in execution.attempted
            ]
            names = [key for key in (asked if only is None else only.get(name, ())) if key not in crashed]
            names = [key for key in names if recordings.may_have(name, analyses.by_name[key])]
            if stale := {key: why for key, why in by_analysis.items() if why and key in names}:
                reasons[name], wanted[name] = _main_reason(stale.values()), names
                stale_names |= stale.keys()
    if not reasons:
        return
    if not to_convert:
        _require_some_source(recordings, analyses, wanted)
    to_run = [analysis for analysis in analyses.members if analysis.name in stale_names]
    all_montages = list(recordings.montages_with(montages or {}).values())
    for analysis in to_run:
        analysis.check_cohort(all_montages)
    steps = dict.fromkeys([*(["convert"] if to_convert else []), *(analysis.step for analysis in to_run)])
    label = ", ".join(steps)
    execution.announce_items(label, "recording", reasons.values())
    # Some formats show their channels only once they are converted.
    if MeasureStep.name in steps and all(
        (montages or {}).get(name) for name in to_convert if recordings.entries[name].signals
    ):
        execution.note(*_describe_measured_channels(analyses, all_montages))
    if to_run:
        execution.runner.will_import += KERNEL_MODULES
    store = recordings.setup.store
    with ExitStack() as stack:
        members = [
            stack.enter_context(analysis.sent_to_workers(store)) if analysis.name in asked else analysis
            for analysis in analyses.members
        ]
        sent = replace(analyses, members=members)
        tasks = [
            CheckedTask(
                _task(recordings, entry, sent, wanted[entry.recording], entry.recording in to_convert)
            )
            for entry in recordings.setup.cohort.entries
            if entry.recording in reasons
        ]
        for receipt, check in execution.runner.each(label, tasks, CheckedTask.after_killed_worker):
            recordings.keep_check(receipt, analyses, check)
            execution.did_work = True
            execution.attempted.add(receipt.recording)
            yield receipt


class NightStep(Step[Iterator[BriefReceipt]]):
    def owns(self, recordings: RecordingsView, analysis: str) -> bool:
        """Whether a stored result of this name is the step's, even if the job no longer has that analysis."""
        return analysis in recordings.analyses.names_in(self.name)

    def check(self, view: StoreView) -> StepCheck:
        return check_analyses(view.recordings, view.recordings.analyses.names_in(self.name))

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> Iterator[BriefReceipt]:
        return run_night_tasks(execution, view.recordings, view.recordings.analyses) if stale else iter(())

    def record(self, execution: Execution, view: StoreView, submitted: Iterator[BriefReceipt]) -> StoreView:
        return self.drop_unwanted(view.with_receipts(submitted))

    def drop_unwanted(self, view: StoreView) -> StoreView:
        """Forget the step's results that no longer apply. `tidying` then removes their files."""
        recordings, shortened = view.recordings, []
        for recording, receipt in recordings.receipts.items():
            kept = [
                name
                for name in receipt.analyses
                if name in recordings.reasons[recording] or not self.owns(recordings, name)
            ]
            if len(kept) < len(receipt.analyses):
                shortened.append(receipt.with_only(kept))
                view.setup.store.save(paths.recording_receipt(recording), shortened[-1].whole())
        return view.with_receipts(shortened)


class FeaturesStep(NightStep):
    name = "features"

    def owns(self, recordings: RecordingsView, analysis: str) -> bool:
        return analysis in ROLE_ANALYSES and analysis not in recordings.analyses.imported

    def applies(self, view: StoreView) -> bool:
        return view.recordings.planning.plan is not None

    def _describe_plan(self, execution: Execution, view: StoreView) -> None:
        if not execution.attempted:
            execution.note(*view.recordings.planning.notes)
            execution.warn(*view.recordings.planning.warnings)

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> Iterator[BriefReceipt]:
        self._describe_plan(execution, view)
        return super().submit(execution, view, stale)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        if error := view.recordings.planning.error:
            raise UsageError(error)
        self._describe_plan(execution, view)
        return self.drop_unwanted(view)

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        return remove_departed_recordings(execution, view)


class MeasureStep(NightStep):
    name = "measure"

    def owns(self, recordings: RecordingsView, analysis: str) -> bool:
        return analysis not in (*ROLE_ANALYSES, PREDICTION)

    def applies(self, view: StoreView) -> bool:
        recordings = view.recordings
        names = set(recordings.analyses.names_in(self.name))
        if recordings.is_waiting and not recordings.receipts:
            return bool(names) and any(entry.signals for entry in view.setup.cohort.entries)
        return any(names & reasons.keys() for reasons in recordings.reasons.values())

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> Iterator[BriefReceipt]:
        if stale:
            view.require_predictions()
        return super().submit(execution, view, stale)

    def record(self, execution: Execution, view: StoreView, submitted: Iterator[BriefReceipt]) -> StoreView:
        view = view.with_receipts(submitted)
        recordings = view.recordings
        # Only now is it known that a detector which found nothing in some night has looked for apneas.
        again = (
            run_night_tasks(execution, recordings, recordings.analyses)
            if recordings.analyses.detectors
            else iter(())
        )
        return super().record(execution, view, again)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        for analysis in view.recordings.analyses.members:
            analysis.check_cohort(list(view.recordings.montages_with({}).values()))
        if len(execution.steps) == 1:
            execution.note(
                "Nothing is measured, because no recording has a channel that measure.analyses needs, "
                "or that list is empty."
            )
        return self.drop_unwanted(view)

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        has_stages = view.prediction or not view.setup.by_model
        if "report" in execution.steps and self.name not in execution.steps and has_stages:
            view = view.with_receipts(self._renew(execution, view.recordings))
        return tidy(execution, view)

    def _renew(self, execution: Execution, recordings: RecordingsView) -> Iterator[BriefReceipt]:
        """Before a report, measure again after a correction of a night or a method. No plugin is run."""
        analyses, edits = recordings.analyses, recordings.edits
        names = [
            analysis.name
            for analysis in analyses.members
            if analysis.step == self.name and not analysis.runs_plugin
        ]
        is_measured = any(receipt.analyses.keys() & names for receipt in recordings.receipts.values())

        def is_outdated(recording: str, name: str, reason: Reason) -> bool:
            if name in recordings.check_of(recording).older:
                return True
            if is_measured and recording in edits.corrections:
                return True
            # A journal outlives its file, and so shows that corrections may have been given up.
            is_reviewed = recording in edits.events or paths.event_journal(recording) in recordings.sizes
            follows_events = Need.EVENTS in analyses.by_name[name].needs or Input.MASK in reason.changed
            if Input.EVENT_EDITS in reason.changed or (is_reviewed and follows_events):
                return True
            may_be_restaged = analyses.by_model or recording in edits.touched
            return may_be_restaged and bool({Input.STAGES, Input.ARTIFACTS} & {*reason.changed})

        def is_possible(recording: str, name: str) -> bool:
            """An analysis that is new to the store may need a channel that only the source has."""
            receipt = recordings.receipts[recording]
            needed = analyses.labels_read([name], montage_of(receipt.conversion.channels))
            return name in receipt.analyses or needed <= receipt.conversion.file_of_channel.keys()

        only = {
            recording: [name for name in names if is_possible(recording, name)]
            for recording, reasons in recordings.reasons.items()
            if any(is_outdated(recording, name, reason) for name in names if (reason := reasons.get(name)))
        }
        return run_night_tasks(execution, recordings, analyses, only=only) if only else iter(())
