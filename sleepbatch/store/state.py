"""Read all of a store's receipts, once for each command."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.cache import SmallFiles
from sleepbatch.store.model import ModelCard
from sleepbatch.store.outcomes import Outcome, Ranking, ReportReceipt
from sleepbatch.store.people import PeopleResult
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.sizes import FileSizes
from sleepbatch.store.spool import Spool
from sleepbatch.store.staleness import Record
from sleepbatch.store.store import Store

R = TypeVar("R")
_SINGLE_RECEIPTS = (paths.RANKING, paths.REPORT_RECEIPT, paths.MODEL_CARD)
RECORDING_RECEIPTS = SmallFiles(paths.RECORDING_RECEIPTS)


@dataclass(frozen=True)
class StoredState:
    """Every receipt in a store. A damaged receipt counts as missing."""

    sizes: FileSizes
    receipts: Mapping[str, BriefReceipt]
    outcomes: Mapping[str, Outcome]
    ranking: Ranking | None
    model_card: ModelCard | None
    report: ReportReceipt | None
    people: Mapping[str, PeopleResult] = field(default_factory=dict)
    unparsed: Mapping[str, bytes] = field(default_factory=dict)
    """The receipts that are damaged or of an older form, by path."""
    migrated_files: Mapping[str, bytes] = field(default_factory=dict)
    """What must be written, in this order, to bring a store of an older format up to date."""

    def migrated(
        self,
        receipts: Iterable[Receipt] = (),
        outcomes: Iterable[Outcome] = (),
        tables: Mapping[str, bytes] | None = None,
    ) -> Self:
        """With these in place of what was read. Nothing is written, so a command that only reads can too."""
        by_recording = {receipt.recording: receipt for receipt in receipts}
        by_name = {outcome.name: outcome for outcome in outcomes}
        records: dict[str, Record] = {
            paths.recording_receipt(name): own for name, own in by_recording.items()
        }
        records |= {paths.experiment_receipt(name): own for name, own in by_name.items()}
        files = {**(tables or {}), **{path: own.model_dump_json().encode() for path, own in records.items()}}
        return replace(
            self,
            sizes=self.sizes.with_files({path: len(content) for path, content in files.items()}),
            receipts={**self.receipts, **{name: BriefReceipt.of(own) for name, own in by_recording.items()}},
            outcomes={**self.outcomes, **by_name},
            migrated_files={**self.migrated_files, **files},
        )


def read_state(store: Store) -> StoredState:
    sizes, unparsed, spool = store.sizes(), {}, Spool()

    def receipts_in(folder: str) -> list[str]:
        return [path for path in sizes.in_folders(folder) if path.endswith(".json")]

    of_recordings, of_experiments = map(receipts_in, (paths.RECORDING_RECEIPTS, paths.EXPERIMENT_RECEIPTS))
    of_people = receipts_in(paths.PEOPLE_RECEIPTS)
    others = [*filter(sizes.__contains__, _SINGLE_RECEIPTS), *of_experiments, *of_people]
    contents = RECORDING_RECEIPTS.read(store, of_recordings)
    contents |= dict(zip(others, store.root.read_many(others), strict=True))

    def parsed(parse: Callable[[bytes], R], *wanted: str) -> Iterator[R]:
        for path in filter(contents.__contains__, wanted):
            content = contents.pop(path)
            try:
                yield parse(content)
            except ValueError:
                unparsed[path] = content

    return StoredState(
        sizes=sizes,
        receipts={own.recording: own.kept_in(spool) for own in parsed(BriefReceipt.parsed, *of_recordings)},
        outcomes={outcome.name: outcome for outcome in parsed(Outcome.model_validate_json, *of_experiments)},
        ranking=next(parsed(Ranking.model_validate_json, paths.RANKING), None),
        model_card=next(parsed(ModelCard.model_validate_json, paths.MODEL_CARD), None),
        report=next(parsed(ReportReceipt.model_validate_json, paths.REPORT_RECEIPT), None),
        people={result.name: result for result in parsed(PeopleResult.model_validate_json, *of_people)},
        unparsed=unparsed,
    )
