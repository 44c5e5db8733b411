"""The task of one night: convert it if that is needed, and then run the analyses that are stale.

All happens in one task, so no night waits for another, and its samples are decoded only once.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from sleepbatch.errors import InputError, PassingFailure, SleepbatchError, StorageError
from sleepbatch.job.plugins import describe_failure
from sleepbatch.night.analysis import Analysis, Output
from sleepbatch.night.channels import montage_of
from sleepbatch.night.conversion import (
    ConversionOrder,
    ForgottenSignal,
    Keeping,
    Origin,
    convert_recording,
    import_features,
    with_filters,
)
from sleepbatch.night.further_channels import SourceChannels, with_further_channels
from sleepbatch.night.night import Need, Night, NightMemory
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.samples import StoredSamples
from sleepbatch.sleep.event_edits import EventEdits
from sleepbatch.sleep.review import NightEdits
from sleepbatch.sources.entry import Entry
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import RECEIPT_FORMAT, AnalysisReceipt, Conversion, Receipt, StoredChannel
from sleepbatch.store.schemas import EPOCHS
from sleepbatch.store.staleness import Input, Reason, Work, fingerprint
from sleepbatch.store.store import Store, parquet_bytes


@contextmanager
def _isolating_failure(recording: str, receipt: Work) -> Iterator[None]:
    """Catch a failure that concerns only this recording, and write it into `receipt`.

    A failure of storage or of the job would hit every recording, so it is raised and stops the run.
    """
    try:
        yield
    except InputError as error:
        receipt.error, receipt.retry = str(error), isinstance(error, PassingFailure)
        if isinstance(error, ForgottenSignal) and isinstance(receipt, Conversion):
            receipt.is_of_forgotten_person = True
    except SleepbatchError:
        raise
    except Exception as error:
        receipt.retry = True
        receipt.error = (
            f"{recording}: unexpected {describe_failure(error)}. Check it with sleepbatch inspect, or report "
            "this as a bug."
        )


class Computed(NamedTuple):
    """A result, and the content of its files by their paths."""

    result: AnalysisReceipt
    files: dict[str, bytes]


def _compute(analysis: Analysis, night: Night, analyses: JobAnalyses, result: AnalysisReceipt) -> Output:
    """Fill in `result`, and keep the tables in the night's memory for the analyses that use them."""
    assert night.memory is not None
    choice = analysis.choose(night.recording, night.montage)
    result.channels = choice.labels
    result.kinds = {name: chosen.wanted.kind for name, chosen in choice.channels.items()}
    result.reference = choice.reference
    seen = replace(night, needs=analysis.needs, builds_on=analyses.results_used(analysis, night))
    output = analysis.compute(
        seen, {name: seen.signal(name, chosen) for name, chosen in choice.channels.items()}
    )
    for table in analysis.tables:
        if table.name in output.tables:
            path = analysis.path(table, night.subject, night.recording)
            night.memory.tables[path], result.files[path] = output.tables[table.name], 0
    result.rows = len(output.tables.get(analysis.tables[0].name, ())) if analysis.tables else 0
    result.warnings = list(dict.fromkeys(output.warnings))
    result.exports = list(output.exports)
    for name, value in output.facts.items():
        setattr(result, name, value)
    return output


def _computed(analysis: Analysis, night: Night, analyses: JobAnalyses) -> Computed:
    assert night.memory is not None
    keys = {name: key for name, key in analyses.keys(analysis, night).items() if key}
    result = AnalysisReceipt(keys=keys, stamp=fingerprint(keys))
    with _isolating_failure(night.recording, result):
        output = _compute(analysis, night, analyses, result)
        files = {path: parquet_bytes(night.memory.tables[path], result.stamp) for path in result.files}
        result.files = {path: len(content) for path, content in files.items()}
        return Computed(
            result, files | {path: content for path, content in output.exports.items() if content}
        )
    return Computed(AnalysisReceipt(keys=keys, error=result.error, retry=result.retry), {})


def analysed_in_memory(night: Night, analyses: JobAnalyses) -> Night:
    """Run every analysis. The tables stay in the night's memory, and an error is raised as it is."""
    for analysis in analyses.in_order:
        result = AnalysisReceipt(keys={})
        _compute(analysis, night, analyses, result)
        night = night.with_results(night.receipt.analyses | {analysis.name: result})
    return night


@dataclass(frozen=True)
class NightTask:
    store: Store
    entry: Entry
    origin: Origin
    keep_channels: str | Sequence[str]
    previous: BriefReceipt | None
    """The recording's last receipt, without the results whose files are missing or altered."""
    order: ConversionOrder | None
    """Given if the recording must be converted."""
    analyses: JobAnalyses
    wanted: Collection[str]
    """The analyses to bring up to date."""
    edits: NightEdits
    reads_filters: bool = False
    """True if an earlier release converted the night, and so did not keep the header's filters."""
    is_suspect: bool = False
    """True once a worker has died with the task. It then saves each result, which shows where it dies."""
    event_edits: EventEdits = EventEdits()

    def __call__(self) -> BriefReceipt:
        return BriefReceipt.of(self._run(self.previous.whole() if self.previous else None))

    def _run(self, previous: Receipt | None) -> Receipt:
        folder = (self.store.root / EPOCHS.path(self.entry.subject, self.entry.recording)).parent
        with self.store.scratch() as scratch, closing(StoredSamples(folder, {}, scratch)) as samples:
            keeping = Keeping(samples, self._labels_to_analyse, self._labels_to_store)
            receipt = self._convert(self.order, previous, scratch, keeping) if self.order else previous
            assert receipt is not None, "A recording without a receipt is always converted."
            conversion = receipt.conversion
            if (
                not self.order
                and self.reads_filters
                and any(Need.MASK in self.analyses.by_name[name].needs for name in self.wanted)
            ):
                conversion = with_filters(conversion, self.origin.source, self.entry)
            if self.order and not conversion.is_of_forgotten_person:
                self._save(receipt)
            if conversion.error:
                return receipt
            source, why_lacking = SourceChannels(self.origin, self.entry, conversion, scratch), None
            try:
                conversion = with_further_channels(self.store, self.entry, source, conversion, keeping)
            except PassingFailure as error:
                why_lacking = str(error)
            if conversion is not receipt.conversion:
                receipt = self._save(receipt.model_copy(update={"conversion": conversion}))
            samples.files, samples.from_source = conversion.file_of_channel, source.drafted
            return self._analyse(receipt, samples, scratch, why_lacking)

    @property
    def _receipt_path(self) -> str:
        return paths.recording_receipt(self.entry.recording)

    def _save(self, receipt: Receipt) -> Receipt:
        self.store.save(self._receipt_path, receipt)
        return receipt

    def _receipt(self, conversion: Conversion, results: Mapping[str, AnalysisReceipt]) -> Receipt:
        entry = self.entry
        return Receipt(
            format=RECEIPT_FORMAT,
            recording=entry.recording,
            subject=entry.subject,
            conversion=conversion,
            analyses=dict(results),
        )

    def night(self, receipt: Receipt) -> Night:
        return self.analyses.settings.night(self.store, self.entry, receipt, self.edits, self.event_edits)

    def _labels_to_analyse(self, channels: Sequence[StoredChannel]) -> set[str]:
        return self.analyses.labels_read(self.wanted, montage_of(channels))

    def _labels_to_store(self, channels: Sequence[StoredChannel]) -> set[str]:
        # A conversion also provides for the job's later steps, so that they do not need the source.
        names = (
            self.analyses.by_name if self.order and self.keep_channels in ("used", "shown") else self.wanted
        )
        return self.analyses.labels_to_store(names, montage_of(channels), self.keep_channels)

    def _convert(
        self, order: ConversionOrder, previous: Receipt | None, scratch: Path, keeping: Keeping
    ) -> Receipt:
        earlier = previous.analyses if previous else {}
        failure = Conversion(keys=order.keys)
        with _isolating_failure(self.entry.recording, failure):
            if self.entry.table_parts:
                conversion, imported = import_features(self.store, self.entry, self.origin, order, earlier)
            else:
                conversion = convert_recording(self.store, self.entry, self.origin, order, scratch, keeping)
                imported = {}
            # A result stays if the same was read again, as it is after a file was only touched.
            same = (conversion.signature, conversion.signal_key)
            kept = {
                name: result for name, result in earlier.items() if result.keys.get(Input.RECORDING) in same
            }
            return self._receipt(conversion, kept | imported)
        gone = [
            url for url in self.entry.files if order.earlier and self.origin.source.at(url).info() is None
        ]
        if gone:
            raise StorageError(
                f"{gone[0]} has disappeared during the run. Check its disk, then run the command again."
            )
        return self._receipt(failure, {})

    def _analyse(
        self, saved: Receipt, samples: StoredSamples, scratch: Path, why_lacking: str | None
    ) -> Receipt:
        """`why_lacking` is the error of each analysis that needs a channel which the store does not hold."""
        analyses = self.analyses
        checks_signals = any(Need.CLEAN_EPOCHS in analyses.by_name[name].needs for name in self.wanted)
        night = replace(self.night(saved), memory=NightMemory(samples, checks_signals, scratch))
        reasons: dict[str, Reason | None] = {}
        computed: dict[str, Computed] = {}
        for analysis in analyses.in_order:
            if not analyses.applies(analysis, night):
                continue
            reason = reasons[analysis.name] = analyses.why_stale(
                analysis, night, night.receipt.sizes, reasons
            )
            if reason and analysis.name in self.wanted and not analyses.waits(analysis, reasons):
                needed = analyses.labels_read([analysis.name], night.montage)
                if why_lacking and not needed <= samples.files.keys():
                    failure = AnalysisReceipt(
                        keys=analyses.keys(analysis, night), error=why_lacking, retry=True
                    )
                    computed[analysis.name] = Computed(failure, {})
                else:
                    computed[analysis.name] = _computed(analysis, night, analyses)
                reasons[analysis.name] = None
                night = night.with_results(
                    night.receipt.analyses | {analysis.name: computed[analysis.name].result}
                )
                if self.is_suspect:
                    saved, computed = self._commit(saved, computed), {}
        return self._commit(saved, computed) if computed else saved

    def _commit(self, saved: Receipt, computed: Mapping[str, Computed]) -> Receipt:
        """The old results stay in force until all new ones are computed."""
        kept = {name: result for name, result in saved.analyses.items() if name not in computed}
        if len(kept) < len(saved.analyses):
            self._save(saved.with_analyses(kept))
        for _, files in computed.values():
            for path, content in files.items():
                self.store.write(path, content)
        receipt = self._save(saved.with_analyses(kept | {name: new.result for name, new in computed.items()}))
        self.store.remove(saved.files.keys() - receipt.files.keys())
        return receipt

    def _killed_in(self, work: str) -> str:
        return (
            f"{self.entry.recording} killed its worker every time in {work}, also when it was run alone. "
            "Give the workers more memory, or check the recording with sleepbatch inspect."
        )

    def after_killed_worker(self) -> "NightTask | BriefReceipt":
        """Return what to try next, or else the night's last receipt. This runs on the client."""
        if not self.is_suspect:
            return replace(self, is_suspect=True)
        saved = self.store.load(Receipt, self._receipt_path)
        if saved is None or (self.order and saved.conversion.keys != self.order.keys):
            keys = self.order.keys if self.order else {}
            unconverted = Conversion(keys=keys, error=self._killed_in("the conversion"), retry=True)
            return BriefReceipt.of(self._save(self._receipt(unconverted, {})))
        night = self.night(saved)
        reasons = self.analyses.reasons(night, saved.sizes)
        stale = [name for name, reason in reasons.items() if reason and name in self.wanted]
        if not stale:
            return BriefReceipt.of(saved)
        culprit, *others = stale
        keys = self.analyses.keys(self.analyses.by_name[culprit], night)
        failure = AnalysisReceipt(keys=keys, error=self._killed_in(f"the analysis {culprit}"), retry=True)
        brief = BriefReceipt.of(self._commit(saved, {culprit: Computed(failure, {})}))
        return replace(self, previous=brief, order=None, wanted=others) if others else brief
