"""Remove people from a store, and keep them out of later runs."""

from collections import Counter
from collections.abc import Collection, Sequence
from urllib.parse import unquote

from sleepbatch.analyses.registry import all_tables
from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate, counted, suggestion
from sleepbatch.hypnograms.export import Ledger
from sleepbatch.pipeline.execution import migrate, remember
from sleepbatch.pipeline.listing import recordings_table
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import Setup, read_setup
from sleepbatch.pipeline.tidying import files_of_departed, remove_leftovers
from sleepbatch.pipeline.view import StoreView, read_stored_state
from sleepbatch.results import Result
from sleepbatch.sources.entry import safe_id
from sleepbatch.store import paths
from sleepbatch.store.forgotten import Forgotten
from sleepbatch.store.lock import locked
from sleepbatch.store.model import ModelCard, write_card
from sleepbatch.store.predictions import PREDICT
from sleepbatch.store.schemas import PREDICTIONS, RECORDINGS
from sleepbatch.store.state import StoredState

_RANK_FILES = ("report/imbalance.csv", "report/ranking.csv")


def _with_subjects(setup: Setup, state: StoredState, names: Sequence[str]) -> Forgotten:
    """Add these people. A copy of their signal under another name is theirs too."""
    subjects = {name.casefold() for name in names} | {safe_id(name, "sub-").casefold() for name in names}
    entries = [entry for entry in setup.cohort.entries if entry.subject.casefold() in subjects]
    receipts = [receipt for receipt in state.receipts.values() if receipt.subject.casefold() in subjects]
    signals = {identity for receipt in receipts if (identity := receipt.conversion.identity)}
    receipts += [receipt for receipt in state.receipts.values() if receipt.conversion.identity in signals]
    return setup.forgotten.adding(
        subjects | {entry.original_subject for entry in entries},
        [
            *(receipt.recording for receipt in receipts),
            *(entry.recording for entry in entries),
            *(entry.original_recording for entry in entries),
        ],
        signals,
    )


def _is_theirs(path: str, forgotten: Forgotten, others: Collection[str]) -> bool:
    """`others` has the names of the remaining subjects and recordings, which may contain a forgotten one."""
    folder, _, name = path.partition("/")
    if path.startswith(f"{PREDICTIONS.name}/experiment={PREDICT}/part-"):
        return forgotten.has_recording(unquote(name.partition("/part-")[2].removesuffix(".parquet")))
    keys = dict(unquote(part).split("=", 1) for part in path.split("/")[:-1] if "=" in part)
    if keys:
        return forgotten.has_subject(keys.get("subject", "")) or forgotten.has_recording(
            keys.get("recording", "")
        )
    if path.startswith(paths.RECORDING_RECEIPTS):
        return forgotten.has_recording(unquote(path.rpartition("/")[2].removesuffix(".json")))
    if folder not in (paths.HYPNOGRAMS, paths.ANNOTATIONS):
        return False
    name = unquote(name)
    if forgotten.has_recording(name.rpartition(".")[0]):
        return True
    found = forgotten.names_in(name)
    return bool(found) and not any(len(other) > len(found[0]) and other in name for other in others)


def _files_to_remove(view: StoreView) -> list[str]:
    setup = view.setup
    others = {name for entry in setup.cohort.entries for name in (entry.subject, entry.recording)}
    of_cohort = [paths.CORRECTED_NIGHTS, *_RANK_FILES, *(view.report.files if view.report else ())]
    of_cohort += [paths.REPORT_RECEIPT, *files_of_departed(view)]
    of_cohort += [
        path
        for path in view.sizes
        if path.startswith(f"{paths.CACHE}/") or paths.NIGHT_PICTURE.fullmatch(path)
    ]
    theirs = [path for path in view.sizes if _is_theirs(path, setup.forgotten, others)]
    return [path for path in dict.fromkeys([*theirs, *of_cohort]) if path in view.sizes]


def _check_names(setup: Setup, state: StoredState, names: Sequence[str]) -> None:
    known = {name for entry in setup.cohort.entries for name in (entry.subject, entry.original_subject)}
    known |= {receipt.subject for receipt in state.receipts.values()}
    known |= set(state.model_card.subjects if state.model_card else ())
    subject_of = {entry.recording: entry.subject for entry in setup.cohort.entries}
    for name in names:
        if name in known or safe_id(name, "sub-") in known or setup.forgotten.has_subject(name):
            continue
        if name in subject_of:
            hint = f'That is a recording of the subject "{subject_of[name]}".'
        else:
            # Someone who has left the source may still have a correction here.
            alone = Forgotten().adding([name], [], [])
            if any(_is_theirs(path, alone, {*known, *subject_of}) for path in state.sizes):
                continue
            hint = suggestion(name, sorted(known))
        raise UsageError(f'{setup.store.root} has no subject "{name}", so nothing was removed. {hint}')


def _card_without(card: ModelCard | None, forgotten: Forgotten) -> ModelCard | None:
    """Return None unless the model learned from them."""
    if card is None or not any(map(forgotten.has_subject, card.subjects)):
        return None
    changes = {
        "subjects": [name for name in card.subjects if not forgotten.has_subject(name)],
        "identities": [identity for identity in card.identities if not forgotten.has_signal(identity)],
        "outdated": "a person whom it learned from has been forgotten",
    }
    return card.model_copy(update=changes)


def _plan_in_words(before: Setup, after: Setup, files: Sequence[str]) -> str:
    remaining = {entry.recording for entry in after.cohort.entries}
    recordings = [entry.recording for entry in before.cohort.entries if entry.recording not in remaining]
    folders = Counter("".join(path.partition("/")[:2]) for path in files)
    lines = [f"This removes {counted(len(recordings), 'recording')} from {before.store.root}, for good:"]
    lines += [f"  {name}" for name in recordings]
    lines += ["It deletes their files, any corrections among them, and the cohort's results that name them:"]
    lines += [f"  {folder:<22}{counted(count, 'file')}" for folder, count in sorted(folders.items())]
    return "\n".join(lines)


def _beyond_reach(view: StoreView, removed: Collection[str], has_stale_model: bool) -> list[Notice]:
    store = view.setup.store.root
    places = (
        f"sleepbatch cannot reach the source ({view.setup.cohort.source}), other stores, or copies of this "
        "store, its model or its report. Remove these people there too."
    )
    if not store.is_local:
        places += " If the bucket keeps old versions of its files, delete those."
    notices = [Notice("beyond_reach", places)]
    ours = (
        *all_tables(),
        paths.STATE,
        paths.HYPNOGRAMS,
        paths.ANNOTATIONS,
        "model",
        paths.SCRATCH,
        paths.MARKER,
    )
    if unknown := [path for path in view.sizes if path.split("/")[0] not in ours and path not in removed]:
        text = f"sleepbatch did not write {abbreviate(unknown)}, and has left that alone. Check it yourself."
        notices.append(Notice("other_files", text))
    if has_stale_model:
        text = (
            "The model learned from these people, and is now out of date. A k-NN or SVM model even holds "
            f"their features. To replace it, run: sleepbatch train {store}"
        )
        notices.append(Notice("model_outdated", text))
    return notices


def _remove(view: StoreView, files: Sequence[str], card: ModelCard | None) -> None:
    """The cohort goes last, so that a command which is interrupted can be repeated."""
    setup, store = view.setup, view.setup.store
    store.write_marker(setup.new_marker())
    if card:
        write_card(store, card)
    remove_leftovers(view)
    store.remove(files)
    if ledger := store.load(Ledger, paths.HYPNOGRAM_LEDGER):
        others = {entry.recording for entry in setup.cohort.entries}
        nights = {
            name: night
            for name, night in ledger.nights.items()
            if not _is_theirs(paths.hypnogram(name, "csv"), setup.forgotten, others)
        }
        store.save(paths.HYPNOGRAM_LEDGER, Ledger(nights=nights))
    store.write_table(RECORDINGS.path(), recordings_table(view.recordings))
    if setup.cohort.entries:
        remember(setup)
    else:
        store.remove([paths.COHORT])
    store.root.remove_empty_folders()


def forget(request: Request, names: Sequence[str]) -> Result:
    if not names:
        raise UsageError("Name at least one subject to forget.")
    with locked(read_setup(request).store):
        before = read_setup(request)
        state = read_stored_state(before)
        _check_names(before, state, names)
        setup = before.forgetting(_with_subjects(before, state, names))
        view = StoreView.of(setup, state)
        files, card = _files_to_remove(view), _card_without(state.model_card, setup.forgotten)
        if not request.progress.confirm(_plan_in_words(before, setup, files)):
            raise SleepbatchError("Nothing was removed. To go on without a question, add --yes.")
        migrate(before, state)
        _remove(view, files, card)
    warnings = _beyond_reach(view, set(files), has_stale_model=card is not None)
    for notice in warnings:
        request.progress.warn(notice)
    request.progress.note("The report has been removed. Repeat your last command to get a new one.")
    recordings = view.recordings
    return Result(
        setup.store.root.url, len(recordings.usable), {}, synthetic=setup.is_synthetic, warnings=warnings
    )
