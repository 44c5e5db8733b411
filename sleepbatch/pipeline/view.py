"""A read-only view of a store. A command reads it once, and then updates it from returned receipts."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from sleepbatch.errors import SleepbatchError
from sleepbatch.hypnograms.edits import Edits
from sleepbatch.migrations.stores import read_stored_state
from sleepbatch.pipeline.listing import Listing, listing_of
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.pipeline.setup import Setup
from sleepbatch.pipeline.source_changes import with_earlier_results
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.model import ModelCard
from sleepbatch.store.outcomes import Outcome, Ranking, ReportReceipt
from sleepbatch.store.people import PeopleResult
from sleepbatch.store.predictions import PREDICT
from sleepbatch.store.receipts import PREDICTION
from sleepbatch.store.sizes import FileSizes
from sleepbatch.store.spool import Spool
from sleepbatch.store.staleness import Input, Keys, Reason, Work, fingerprint, why_stale
from sleepbatch.store.state import StoredState
from sleepbatch.version import __version__

_CARD_FIELDS_IN_SUMMARY = {"subjects", "identities", "synthetic", "usual_range", "usually_present", "job"}


def edits_key(edits: Edits) -> str:
    corrections = {name: (own.labels.tolist(), own.changed_epochs) for name, own in edits.corrections.items()}
    events = [edits.events] if edits.events else []
    return fingerprint(corrections, edits.errors, edits.marks, *events)


def _measure_keys(receipt: BriefReceipt, current: Iterable[str]) -> dict[str, tuple[Keys, str | None]]:
    """The features reach a measure only through the stages that a model makes of them."""
    results = receipt.whole().analyses
    return {name: (results[name].keys, results[name].error) for name in current if name != "features"}


def _measures_key(recordings: RecordingsView) -> str:
    measured = [
        (
            name,
            receipt.subject,
            receipt.conversion.signature,
            receipt.conversion.keys.get(Input.READING_SETTINGS),
            receipt.conversion.lights,
            _measure_keys(receipt, recordings.results(name)),
        )
        for name, receipt in recordings.usable.items()
    ]
    return fingerprint(measured, recordings.setup.job.measure.model_dump(exclude={"export"}))


@dataclass(frozen=True, eq=False)
class StoreView:
    """The receipts here may be stale. Each step's `check` says whether they are."""

    recordings: RecordingsView
    sizes: FileSizes
    outcomes: Mapping[str, Outcome]
    ranking: Ranking | None
    model_card: ModelCard | None
    report: ReportReceipt | None
    people: Mapping[str, PeopleResult]
    edits: Edits = field(default_factory=Edits)

    @classmethod
    def of(cls, setup: Setup, state: StoredState) -> Self:
        if setup.source_is_read and setup.earlier:
            setup = replace(setup, cohort=with_earlier_results(setup.cohort, setup.earlier, state.receipts))
        recordings = RecordingsView(setup, state.receipts, state.sizes)
        return cls(
            recordings,
            state.sizes,
            state.outcomes,
            state.ranking,
            state.model_card,
            state.report,
            state.people,
        )

    @property
    def setup(self) -> Setup:
        return self.recordings.setup

    @property
    def listing(self) -> Listing:
        return self.recordings.once(listing_of)

    @cached_property
    def people_keys(self) -> Keys:
        """What the table of nights depends on, and so whatever is learned of the people."""
        recordings, job, edits = self.recordings, self.setup.job, self.edits
        entries = [(own.covariates, own.lights, own.day) for own in recordings.entries.values()]
        choice = job.report.model_dump(exclude={"title", "pdf", "compare", "review_share"})
        return {
            Input.MEASURES: recordings.once(_measures_key),
            Input.SUBJECT_TABLE: fingerprint(entries, self.setup.cohort.headings),
            Input.CHOICE: fingerprint(choice),
            Input.CORRECTIONS: edits_key(edits),
            # The statistics of a hypnogram have no receipt, and so no version of their own.
            Input.VERSION: __version__,
        }

    def prediction_keys(self) -> Keys:
        """What the summary of the predicted nights depends on. Only `predict` knows the stager."""
        keys = {Input.DATASET: self.recordings.predictions_key}
        if stager := self.setup.stager:
            keys[Input.MODEL_CARD] = fingerprint(stager.card.model_dump(include=_CARD_FIELDS_IN_SUMMARY))
        return keys

    @cached_property
    def why_predict_again(self) -> Reason | None:
        if stale := self.recordings.stale_in(PREDICTION):
            return next(iter(stale.values()))
        return why_stale(self.outcomes.get(PREDICT), self.prediction_keys(), self.sizes)

    @property
    def prediction(self) -> Outcome | None:
        """The summary of the predicted nights, if the store has one and it is up to date."""
        return self.outcomes[PREDICT] if self.setup.by_model and not self.why_predict_again else None

    def require_predictions(self) -> None:
        """Nights that different models have staged must not be taken for one result."""
        if self.setup.by_model and self.prediction is None:
            root, source = self.setup.store.root, self.setup.cohort.source
            raise SleepbatchError(
                f"The predict step is missing or out of date in {root}, so any earlier report is kept as it "
                f"is. First run: sleepbatch predict {source} --model MODEL --out {root}"
            )

    def with_setup(self, setup: Setup) -> Self:
        return replace(self, recordings=replace(self.recordings, setup=setup))

    def with_edits(self, edits: Edits) -> Self:
        # Without a person's work, all that has been worked out of the recordings still holds.
        matters = edits.concern_nights or self.recordings.edits.concern_nights
        return replace(
            self,
            edits=edits,
            recordings=replace(self.recordings, edits=edits) if matters else self.recordings,
        )

    def without_files(self, removed: Collection[str]) -> Self:
        return replace(self, sizes=self.sizes.without(removed))

    def _sizes_with(self, written: Iterable[Work]) -> FileSizes:
        return self.sizes.with_files({path: size for work in written for path, size in work.files.items()})

    def with_receipts(self, receipts: Iterable[BriefReceipt]) -> Self:
        spool = Spool()
        new = {receipt.recording: receipt.kept_in(spool) for receipt in receipts}
        if not new:
            return self
        # A person may edit an exported file, so only its presence counts.
        exported = {path: 0 for receipt in new.values() for path in receipt.exports if path not in self.sizes}
        sizes = self.sizes.updated(receipt.files for receipt in new.values()).with_files(exported)
        recordings = replace(self.recordings, stored={**self.recordings.stored, **new}, sizes=sizes)
        return replace(self, recordings=recordings, sizes=sizes)

    def without_removed_recordings(self) -> Self:
        if not self.recordings.removed:
            return self
        return replace(self, recordings=replace(self.recordings, stored=self.recordings.receipts))

    def with_only_outcomes(self, outcomes: Iterable[Outcome]) -> Self:
        by_name = {outcome.name: outcome for outcome in outcomes}
        return replace(self, outcomes=by_name, sizes=self._sizes_with(by_name.values()))

    def with_people(self, results: Iterable[PeopleResult]) -> Self:
        return replace(self, people={result.name: result for result in results})

    def with_ranking(self, ranking: Ranking) -> Self:
        return replace(self, ranking=ranking)

    def with_model_card(self, card: ModelCard | None) -> Self:
        return replace(self, model_card=card, sizes=self._sizes_with([card] if card else []))

    def with_report(self, receipt: ReportReceipt) -> Self:
        return replace(self, report=receipt, sizes=self._sizes_with([receipt]))


def read_view(setup: Setup) -> StoreView:
    return StoreView.of(setup, read_stored_state(setup))
