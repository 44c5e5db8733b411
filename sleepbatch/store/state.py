"""Read all of a store's receipts, once for each command."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from pydantic import BaseModel

from sleepbatch.migrations import format1
from sleepbatch.migrations.format1 import Format1Outcome, Format1Receipt, Format1Work, NewFiles
from sleepbatch.store import paths
from sleepbatch.store.cache import SmallFiles
from sleepbatch.store.model import ModelCard
from sleepbatch.store.receipts import Outcome, Ranking, Receipt, ReportReceipt
from sleepbatch.store.staleness import Sizes
from sleepbatch.store.store import Store

R = TypeVar("R", bound=BaseModel)
_SINGLE_RECEIPTS = (paths.RANKING, paths.REPORT_RECEIPT, paths.MODEL_CARD)
RECORDING_RECEIPTS = SmallFiles(paths.RECORDING_RECEIPTS)


@dataclass(frozen=True)
class StoredState:
    """Every receipt in a store, in the current format. A damaged receipt counts as missing."""

    sizes: Sizes
    receipts: Mapping[str, Receipt]
    outcomes: Mapping[str, Outcome]
    ranking: Ranking | None
    model_card: ModelCard | None
    report: ReportReceipt | None
    migrated_files: NewFiles
    """What must be written, in this order, to bring a store of an older format up to date."""


class _ReceiptParser:
    """Parses receipts of any format. Each is judged alone, so a migration can be interrupted safely."""

    def __init__(self, contents: Mapping[str, bytes]) -> None:
        self.contents = contents
        self.migrated_files: NewFiles = {}

    def parse(self, path: str, kind: type[R], upgrade: Callable[[bytes], tuple[R, NewFiles]]) -> R | None:
        if path not in self.contents:
            return None
        try:
            return kind.model_validate_json(self.contents[path])
        except ValueError:
            pass
        try:
            record, tables = upgrade(self.contents[path])
        except ValueError:
            return None
        self.migrated_files |= {**tables, path: record.model_dump_json().encode()}
        return record

    def parse_folder(
        self, folder: str, kind: type[R], upgrade: Callable[[bytes], tuple[R, NewFiles]]
    ) -> list[R]:
        found = (self.parse(path, kind, upgrade) for path in self.contents if path.startswith(f"{folder}/"))
        return [record for record in found if record is not None]

    def parse_single(self, path: str, kind: type[R]) -> R | None:
        def rename_keys(content: bytes) -> tuple[R, NewFiles]:
            return kind.model_validate(format1.upgrade_work(Format1Work.model_validate_json(content))), {}

        return self.parse(path, kind, rename_keys)


def read_state(store: Store, *, is_events_job: bool) -> StoredState:
    """`is_events_job` describes the job that the store remembers. Only a migration needs it."""
    sizes = store.sizes()

    def receipts_in(folder: str) -> list[str]:
        return [path for path in sizes if path.startswith(f"{folder}/") and path.endswith(".json")]

    others = [*filter(sizes.__contains__, _SINGLE_RECEIPTS), *receipts_in(paths.EXPERIMENT_RECEIPTS)]
    parser = _ReceiptParser(
        RECORDING_RECEIPTS.read(store, receipts_in(paths.RECORDING_RECEIPTS))
        | dict(zip(others, store.root.read_many(others), strict=True))
    )

    def upgrade_receipt(content: bytes) -> tuple[Receipt, NewFiles]:
        old = Format1Receipt.model_validate_json(content)
        return format1.upgrade_receipt(old, store, sizes, is_events_job=is_events_job)

    def upgrade_outcome(content: bytes) -> tuple[Outcome, NewFiles]:
        return format1.upgrade_outcome(Format1Outcome.model_validate_json(content), receipts)

    receipts = {
        receipt.recording: receipt
        for receipt in parser.parse_folder(paths.RECORDING_RECEIPTS, Receipt, upgrade_receipt)
    }
    outcomes = parser.parse_folder(paths.EXPERIMENT_RECEIPTS, Outcome, upgrade_outcome)
    ranking = parser.parse_single(paths.RANKING, Ranking)
    model_card = parser.parse_single(paths.MODEL_CARD, ModelCard)
    report = parser.parse_single(paths.REPORT_RECEIPT, ReportReceipt)
    return StoredState(
        sizes=sizes | {path: len(content) for path, content in parser.migrated_files.items()},
        receipts=receipts,
        outcomes={outcome.name: outcome for outcome in outcomes},
        ranking=ranking,
        model_card=model_card,
        report=report,
        migrated_files=parser.migrated_files,
    )
