"""The convert step: read the source's recordings into the store."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from sleepbatch.analyses.roles import FeaturePlan
from sleepbatch.errors import InputError, Notice, UsageError, abbreviate, counted
from sleepbatch.files import MISSING_STAMP, Location
from sleepbatch.night.channels import Montage, labels_named, montage_of
from sleepbatch.night.conversion import stored_channel
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.pipeline.execution import Execution, Step, StepCheck, remember
from sleepbatch.pipeline.forgetting import without_forgotten
from sleepbatch.pipeline.hypnograms import read_edits, update_hypnograms
from sleepbatch.pipeline.night_steps import FeaturesStep, run_night_tasks
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.pipeline.view import StoreView
from sleepbatch.reporting.tasks import QUICK, in_batches
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.parts import promised_channels
from sleepbatch.sources.signal_formats import is_cheap_to_preview, read_header
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.staleness import Cause, Input, Reason, has_older_version, shared

_SMALL_SHARE = 0.4


def _promised(source: Location, signals: Sequence[Sequence[str]]) -> list[Montage]:
    """Read the channels from the headers. A bad header gives none; its task will report the error."""

    def promised(urls: Sequence[str]) -> Montage:
        try:
            files = list(map(source.at, urls))
            headers = list(map(read_header, files)) if all(map(is_cheap_to_preview, files)) else []
            return shared(montage_of(map(stored_channel, promised_channels(headers)))) if headers else ()
        except (InputError, FileNotFoundError):
            return ()

    return source.map(promised, signals)


def _promised_montages(execution: Execution, cohort: Cohort, entries: Sequence[Entry]) -> dict[str, Montage]:
    work, signals = partial(_promised, cohort.source), [entry.signals for entry in entries]
    montages = chain.from_iterable(in_batches(execution.anywhere, "headers", work, signals, QUICK))
    return dict(zip((entry.recording for entry in entries), montages, strict=True))


def _promised_plan(
    execution: Execution, recordings: RecordingsView, montages: Mapping[str, Montage]
) -> FeaturePlan | None:
    """Plan the features before the conversion, so that one task can do both for a recording."""
    planning = recordings.plan_with(montages)
    if planning.error:
        raise UsageError(planning.error)
    execution.note(*planning.notes)
    execution.warn(*planning.warnings)
    return planning.plan


def _describe_kept_channels(
    execution: Execution, analyses: JobAnalyses, montages: Counter[Montage], kept: str | Sequence[str]
) -> None:
    samples = used_samples = 0.0
    for montage, nights in montages.items():
        used = analyses.labels_read(analyses.by_name, montage)
        samples += nights * sum(channel.rate for channel in montage)
        used_samples += nights * sum(channel.rate for channel in montage if channel.label in used)
    if kept == "all" and 0 < used_samples <= _SMALL_SHARE * samples:
        execution.note(
            f"The job analyses only {used_samples / samples:.0%} of the samples. To store only those "
            "channels, which saves time and space, add --set source.keep_channels=used."
        )
    named = [] if isinstance(kept, str) or not samples else kept
    if absent := [name for name in named if not any(labels_named(montage, name) for montage in montages)]:
        text = (
            f"source.keep_channels names {abbreviate(absent)}, but no converted recording has that channel."
        )
        execution.warn(Notice("absent_kept_channel", text))


def _describe_held_channels(execution: Execution, recordings: RecordingsView) -> None:
    converted = [recordings.receipts[name].conversion for name in sorted(execution.attempted)]
    if in_part := [own for own in converted if len(own.file_of_channel) < len(own.channels)]:
        held = dict.fromkeys(channel.label for own in in_part for channel in own.kept_channels)
        names = abbreviate(held, 12) or "the scoring"
        execution.note(
            f"Of {counted(len(in_part), 'recording')}, the store holds only {names}. "
            "Other channels are read from the source when they are needed, so keep it. To store all, add "
            "--set source.keep_channels=all."
        )


def _differences(before: Conversion, now: Conversion) -> list[str]:
    """Name what a conversion of unchanged files has read differently."""
    if before.error and now.error:
        return []
    if before.error or now.error:
        return ["now refused" if now.error else "now readable"]
    same_stages = (before.stages, before.offset_s) == (now.stages, now.offset_s)
    changes = {
        "stages": not same_stages,
        "events": same_stages and before.stretches == now.stretches and before.content != now.content,
        "signal": (before.stretches, before.revision) != (now.stretches, now.revision),
        "lights": before.lights != now.lights,
        "start": (before.start_date, before.start_clock_s) != (now.start_date, now.start_clock_s),
    }
    return [name for name, changed in changes.items() if changed]


def _describe_new_readings(
    execution: Execution, before: Mapping[str, BriefReceipt], now: Mapping[str, BriefReceipt]
) -> None:
    """Say what has changed in the recordings that were converted again because of an upgrade."""
    differences = {
        name: _differences(old.conversion, now[name].conversion)
        for name, old in before.items()
        if name in now
        and has_older_version(old.conversion, now[name].conversion.keys)
        and old.conversion.keys.get(Input.SOURCE_FILES) == now[name].conversion.keys.get(Input.SOURCE_FILES)
    }
    changed = [f"{name} ({', '.join(parts)})" for name, parts in differences.items() if parts]

    if changed:
        text = f"This version reads {counted(len(changed), 'recording')} differently: {abbreviate(changed)}."
        execution.warn(Notice("read_differently", text))
    if unchanged := len(differences) - len(changed):
        execution.note(f"The stored tables of {counted(unchanged, 'recording')} needed no change.")
    if any(
        now[name].conversion.event_families != before[name].conversion.event_families for name in differences
    ):
        execution.note(
            "This version classifies event names differently, so an AHI may change. "
            "The report lists how each name was counted."
        )


def _without_forgotten_signals(execution: Execution, view: StoreView) -> StoreView:
    """Only its conversion shows that a recording under a new name is a forgotten person's."""
    execution.refused = {
        name: str(receipt.conversion.error)
        for name, receipt in view.recordings.receipts.items()
        if receipt.conversion.is_of_forgotten_person
    }
    if not execution.refused:
        return view
    setup = view.setup
    setup = replace(setup, cohort=without_forgotten(setup.cohort, setup.forgotten, execution.refused))
    remember(setup)
    execution.attempted -= execution.refused.keys()
    return view.with_setup(setup).without_removed_recordings()


class ConvertStep(Step[Iterator[BriefReceipt]]):
    name = "convert"

    def applies(self, view: StoreView) -> bool:
        return True

    def check(self, view: StoreView) -> StepCheck:
        recordings = view.recordings
        stale = recordings.stale_conversions | dict.fromkeys(
            recordings.removed, Reason(Cause.REMOVED_FROM_SOURCE)
        )
        errors = {
            name: recordings.duplicates.get(name) or receipt.conversion.error
            for name, receipt in recordings.receipts.items()
            if name not in stale or stale[name].is_retry
        }
        failed = {name: error for name, error in sorted(errors.items()) if error}
        return StepCheck(len(errors) - len(failed), stale, failed)

    def submit(
        self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]
    ) -> Iterator[BriefReceipt]:
        recordings, cohort = view.recordings, view.setup.cohort
        # Recordings that have left the source need no task. `tidying` removes them.
        entries = [entry for entry in cohort.entries if entry.recording in stale]
        if not entries:
            return iter(())
        present = [url for entry in entries for url in entry.files if cohort.stamps[url] != MISSING_STAMP]
        execution.runner.must_reach += [cohort.source.at(url) for url in present[:1]]
        montages = _promised_montages(execution, cohort, entries)
        if FeaturesStep.name in execution.steps:
            analyses = recordings.analyses_with(_promised_plan(execution, recordings, montages))
        else:
            analyses = recordings.analyses_with(recordings.plan_with(montages).plan)
        _describe_kept_channels(
            execution, analyses, Counter(montages.values()), view.setup.job.source.keep_channels
        )
        to_convert = {entry.recording: stale[entry.recording] for entry in entries}
        return run_night_tasks(execution, recordings, analyses, to_convert=to_convert, montages=montages)

    def record(self, execution: Execution, view: StoreView, submitted: Iterator[BriefReceipt]) -> StoreView:
        updated = _without_forgotten_signals(execution, view.with_receipts(submitted))
        _describe_held_channels(execution, updated.recordings)
        _describe_new_readings(execution, view.recordings.receipts, updated.recordings.receipts)
        return updated

    def prepare(self, execution: Execution, view: StoreView) -> StoreView:
        # A corrected scoring must be compared with its original before a conversion replaces that.
        return view if view.setup.by_model else read_edits(view)

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        if view.setup.by_model:
            return view
        view = read_edits(view) if execution.attempted else view
        update_hypnograms(execution, view)
        return view
