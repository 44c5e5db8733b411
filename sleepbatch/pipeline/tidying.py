"""What every command does to keep a store whole: list the recordings, and remove leftovers."""

from collections.abc import Collection

from sleepbatch.analyses.export import is_untouched
from sleepbatch.analyses.registry import recording_tables
from sleepbatch.errors import Notice, SleepbatchError, abbreviate, counted
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.listing import recordings_table
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store import paths
from sleepbatch.store.schemas import CONVERSION_TABLES, EXPERIMENT_TABLES, RECORDINGS
from sleepbatch.store.store import Store, parquet_bytes


def files_of_departed(view: StoreView) -> list[str]:
    """The predictions and scores that name a recording which has left the cohort. Receipts come first."""
    present = view.recordings.entries.keys()
    outcomes = [
        outcome for outcome in view.outcomes.values() if not present >= {*outcome.confusions, *outcome.staged}
    ]
    return [
        path
        for outcome in outcomes
        for path in (paths.experiment_receipt(outcome.name), *outcome.files)
        if not path.startswith(f"{paths.HYPNOGRAMS}/")
    ]


def remove_leftovers(view: StoreView, attempted: Collection[str] = ()) -> StoreView:
    """Remove the receipts and partitions that belong to no present recording or experiment."""
    receipts, tables = view.recordings.receipts, recording_tables()
    keep = {*map(paths.recording_receipt, receipts), *map(paths.experiment_receipt, view.outcomes)}
    keep |= {path for outcome in view.outcomes.values() for path in outcome.files}
    keep -= set(files_of_departed(view))
    # A conversion that failed halfway may have written files which no receipt lists.
    failed = [receipts[name] for name in attempted if receipts[name].conversion.error]
    unlisted = [
        table.path(receipt.subject, receipt.recording) for receipt in failed for table in CONVERSION_TABLES
    ]
    folders = [paths.RECORDING_RECEIPTS, paths.EXPERIMENT_RECEIPTS]
    folders += [table.name for table in (*tables, *EXPERIMENT_TABLES)]
    present = view.sizes.with_files(dict.fromkeys(unlisted, 0)).beyond(own.files for own in receipts.values())
    return view.without_files(view.setup.store.remove_unclaimed(present, folders, keep))


def _remove_old_exports(execution: Execution, view: StoreView) -> None:
    """Remove the exported detections that no receipt claims any longer, unless a person has edited them."""
    store, receipts = view.setup.store, view.recordings.receipts.values()
    claimed = {path for receipt in receipts for path in receipt.exports}
    unclaimed = [path for path in view.sizes.in_folders(paths.ANNOTATIONS) if path not in claimed]
    edited = [path for path in unclaimed if not is_untouched((store.root / path).read())]
    store.remove(path for path in unclaimed if path not in edited)
    if unclaimed:
        (store.root / paths.ANNOTATIONS).remove_empty_folders()
    if edited:
        text = f"{abbreviate(edited)} was edited, so it is kept, though it belongs to no present result."
        execution.warn(Notice("edited_annotations", text))


def remove_departed_recordings(execution: Execution, view: StoreView) -> StoreView:
    """The steps that work on the cohort as a whole must see only the recordings that it has now."""
    recordings, setup = view.recordings, view.setup
    if recordings.removed:
        execution.did_work = True
        why = "the source no longer has"
        if setup.job.source.include:
            why = f"source.include leaves out, or {why}"
        execution.note(f"Removed {counted(len(recordings.removed), 'recording')} that {why}.")
    view = view.without_removed_recordings()
    _list_recordings(execution, view)
    if not recordings.usable:
        remove_leftovers(view, execution.attempted)
    recordings.require_usable()
    return view


def _listed_warnings(store: Store) -> set[tuple[str, str]]:
    try:
        rows = store.read_table(RECORDINGS.path()).select(["recording", "warnings"]).to_pylist()
    except (FileNotFoundError, SleepbatchError):
        return set()
    return {(row["recording"], text) for row in rows for text in row["warnings"] or ()}


def _list_recordings(execution: Execution, view: StoreView) -> None:
    if execution.known_warnings is None:
        execution.known_warnings = _listed_warnings(view.setup.store)
    known = execution.known_warnings
    execution.keep_warnings(
        *(
            notice
            for notice in view.listing.warnings
            if all(
                name not in execution.attempted and (name, notice.text) in known for name in notice.recordings
            )
        )
    )
    execution.warn(*view.listing.warnings)
    content = parquet_bytes(recordings_table(view.listing, view.setup.cohort.entries))
    if content != execution.recordings_table:
        view.setup.store.write(RECORDINGS.path(), content)
        execution.recordings_table = content


def tidy(execution: Execution, view: StoreView) -> StoreView:
    _list_recordings(execution, view)
    _remove_old_exports(execution, view)
    return remove_leftovers(view, execution.attempted)
