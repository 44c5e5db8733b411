"""Remove people from a store, and keep them out of later runs."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from urllib.parse import unquote

from sleepbatch.analyses.registry import all_tables
from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate, counted, suggestion
from sleepbatch.experiments.prediction_outcome import narrowed_outcome
from sleepbatch.files import Location
from sleepbatch.hypnograms.edits import possible_paths
from sleepbatch.hypnograms.event_edits import event_paths
from sleepbatch.hypnograms.export import Ledger
from sleepbatch.job.loading import store_options
from sleepbatch.migrations.stores import read_stored_state
from sleepbatch.pipeline.execution import migrate, remember
from sleepbatch.pipeline.forgetting import stand_in_for_signal
from sleepbatch.pipeline.listing import recordings_table
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import Setup, read_setup
from sleepbatch.pipeline.tidying import files_of_departed, remove_leftovers
from sleepbatch.pipeline.view import StoreView
from sleepbatch.results import Result
from sleepbatch.sources.entry import safe_id
from sleepbatch.sources.grouping import person_in
from sleepbatch.stagers.prediction import PredictionAnalysis
from sleepbatch.store import paths
from sleepbatch.store.forgotten import Forgotten
from sleepbatch.store.lock import locked
from sleepbatch.store.model import ModelCard, write_card
from sleepbatch.store.predictions import PREDICT
from sleepbatch.store.receipts import PREDICTION
from sleepbatch.store.schemas import PREDICTIONS, RECORDINGS
from sleepbatch.store.staleness import Input
from sleepbatch.store.state import StoredState
from sleepbatch.store.store import Store

_RANK_FILES = ("report/imbalance.csv", "report/ranking.csv")
_LIKE_A_REPORT = re.compile(r"report/(index\.html|tables\.xlsx|[^/]+\.csv|figures/.*\.(svg|pdf))")
_EDITED_FOLDERS = (paths.HYPNOGRAMS, paths.CORRECTED_EVENTS, paths.ANNOTATIONS)
_COPY = re.compile(
    r"^~\$|^\.~lock\.|^copy of |"
    r"([-_ ]+\(?(copy|kopie|copie|copia|old|backup|corrected|edited|final)( \d+)?\)?| \(\d+\))+$",
    re.IGNORECASE,
)


def _adding(setup: Setup, state: StoredState, name: str) -> Forgotten:
    """A signal that another subject has too is not added, because it may be that person's."""
    subject = safe_id(name, "sub-").casefold()
    entries = [entry for entry in setup.cohort.entries if entry.subject.casefold() == subject]
    receipts = [receipt for receipt in state.receipts.values() if receipt.subject.casefold() == subject]
    recordings = [receipt.recording for receipt in receipts]
    recordings += [own for entry in entries for own in (entry.recording, entry.original_recording)]
    signals = {identity for receipt in receipts if (identity := receipt.conversion.identity)}
    signals -= {
        receipt.conversion.identity
        for receipt in state.receipts.values()
        if receipt.subject.casefold() != subject and not setup.forgotten.has_subject(receipt.subject)
    }
    signals |= {stand_in_for_signal(entry) for entry in entries if not entry.signals}
    return setup.forgotten.adding(
        [subject, name, *(entry.original_subject for entry in entries)], recordings, signals
    )


def _with_same_signal(view: StoreView, state: StoredState) -> list[str]:
    """The other subjects who have the signal of a forgotten one."""
    receipts, has_subject = state.receipts.values(), view.setup.forgotten.has_subject
    theirs = {receipt.conversion.identity for receipt in receipts if has_subject(receipt.subject)} - {None}
    return sorted(
        {
            own.subject
            for own in receipts
            if own.conversion.identity in theirs and not has_subject(own.subject)
        }
    )


def _is_their_night(name: str, forgotten: Forgotten, others: Collection[str]) -> bool:
    if name.casefold() in others:
        return False
    person = person_in(name)
    return forgotten.has_recording(name) or (
        forgotten.has_subject(person) and person.casefold() not in others
    )


def _is_theirs(path: str, forgotten: Forgotten, others: Collection[str]) -> bool:
    """`others` has the names of the remaining subjects and recordings, in lower case."""
    folder, _, name = path.rpartition("/")
    name = unquote(name)
    if folder == f"{PREDICTIONS.name}/experiment={PREDICT}":
        return _is_their_night(name.removeprefix("part-").removesuffix(".parquet"), forgotten, others)
    keys = dict(unquote(part).split("=", 1) for part in folder.split("/") if "=" in part)
    if keys:
        return forgotten.has_subject(keys.get("subject", ""))
    if folder in (paths.RECORDING_RECEIPTS, paths.JOURNALS, paths.EVENT_JOURNALS):
        return _is_their_night(name.removesuffix(".json"), forgotten, others)
    if path.partition("/")[0] not in _EDITED_FOLDERS:
        return False
    name = re.sub(r"\.\w+(\.bak)?[#~]?$", "", name)
    is_copy = name.casefold() not in others and _is_their_night(_COPY.sub("", name), forgotten, others)
    return is_copy or _is_their_night(name, forgotten, others)


def _other_names(setup: Setup) -> set[str]:
    return {name.casefold() for entry in setup.cohort.entries for name in (entry.subject, entry.recording)}


def _files_to_remove(view: StoreView) -> list[str]:
    """A record that is damaged may name them too. So may a report that its receipt no longer describes."""
    setup, others = view.setup, _other_names(view.setup)
    of_cohort = [
        paths.CORRECTED_NIGHTS,
        paths.CHECKED_NIGHTS,
        *_RANK_FILES,
        *(view.report.files if view.report else ()),
    ]
    of_cohort += [] if view.report else filter(_LIKE_A_REPORT.fullmatch, view.sizes)
    of_cohort += [] if view.model_card else [paths.MODEL_CARD]
    of_cohort += [] if setup.store.load(Ledger, paths.HYPNOGRAM_LEDGER) else [paths.HYPNOGRAM_LEDGER]
    of_cohort += [paths.REPORT_RECEIPT, *files_of_departed(view)]
    of_cohort += [
        path
        for path in view.sizes
        if path.startswith((f"{paths.CACHE}/", f"{paths.SCRATCH}/", f"{paths.PEOPLE_RECEIPTS}/"))
        or paths.NIGHT_PICTURE.fullmatch(path)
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
            if any(_is_theirs(path, alone, _other_names(setup)) for path in state.sizes):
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
    if hypnograms := [unquote(path) for path in files if path.startswith(f"{paths.HYPNOGRAMS}/")]:
        lines += ["These are the hypnograms:", *(f"  {path}" for path in hypnograms)]
    if events := [unquote(path) for path in files if path.startswith(f"{paths.CORRECTED_EVENTS}/")]:
        lines += ["These are the corrected events:", *(f"  {path}" for path in events)]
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
        *_EDITED_FOLDERS,
        "model",
        paths.PLUGINS,
        paths.SCRATCH,
        paths.MARKER,
    )
    if unknown := [path for path in view.sizes if path.split("/")[0] not in ours and path not in removed]:
        text = f"sleepbatch did not write {abbreviate(unknown)}, and has left that alone. Check it yourself."
        notices.append(Notice("other_files", text))
    forgotten = view.setup.forgotten
    ours_of_others = {
        path
        for entry in view.setup.cohort.entries
        for path in (
            *possible_paths(entry.recording),
            *event_paths(entry.recording),
            paths.annotations(entry.recording),
        )
    }
    doubtful = [
        path
        for path in view.sizes.keys() - {*removed} - ours_of_others
        if (path.startswith(_EDITED_FOLDERS) and forgotten.names_in(unquote(path.partition("/")[2])))
        or (
            path.startswith(paths.PLUGINS)
            and forgotten.names_in((store / path).read().decode(errors="replace"))
        )
    ]
    if doubtful:
        text = f"{abbreviate(sorted(doubtful))} may concern them or others, and is kept. Check it yourself."
        notices.append(Notice("similar_names", text))
    if has_stale_model:
        text = (
            "The model learned from these people, and is now out of date. A k-NN or SVM model even holds "
            f"their features. To replace it, run: sleepbatch train {store}"
        )
        notices.append(Notice("model_outdated", text))
    return notices


def _narrowed_prediction(before: StoreView, view: StoreView) -> StoreView:
    """The others keep their stages, so that a report needs neither the model nor the source."""
    outcome, store = view.outcomes.get(PREDICT), view.setup.store
    analysis = view.recordings.analyses.by_name.get(PREDICTION)
    # An interrupted command may have narrowed it already.
    known = (before.recordings.predictions_key, view.recordings.predictions_key)
    if not (
        outcome and isinstance(analysis, PredictionAnalysis) and outcome.keys.get(Input.DATASET) in known
    ):
        return view
    if not any(receipt.staged for receipt in view.recordings.usable.values()):
        return view
    outcome = narrowed_outcome(store, outcome, analysis, view.recordings.usable, view.prediction_keys())
    cleaned = view.setup.forgotten.removed_from
    outcome.warnings = [Notice(notice.kind, cleaned(notice.text)) for notice in outcome.warnings]
    store.save(paths.experiment_receipt(PREDICT), outcome)
    return view.with_only_outcomes([outcome])


def _remove(view: StoreView, files: Sequence[str], card: ModelCard | None) -> None:
    """The cohort goes last, so that a command which is interrupted can be repeated."""
    setup, store = view.setup, view.setup.store
    store.write_marker(setup.new_marker())
    if card:
        write_card(store, card)
    remove_leftovers(view)
    store.remove(files)
    if ledger := store.load(Ledger, paths.HYPNOGRAM_LEDGER):
        others = _other_names(setup)
        nights = {
            name: night
            for name, night in ledger.nights.items()
            if not _is_theirs(paths.hypnogram(name, "csv"), setup.forgotten, others)
        }
        store.save(paths.HYPNOGRAM_LEDGER, Ledger(nights=nights))
    store.write_table(RECORDINGS.path(), recordings_table(view.listing, view.setup.cohort.entries))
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
        forgotten = before.forgotten
        for name in names:
            forgotten = _adding(replace(before, forgotten=forgotten), state, name)
        setup = before.forgetting(forgotten)
        view = StoreView.of(setup, state)
        files, card = _files_to_remove(view), _card_without(state.model_card, setup.forgotten)
        if not request.progress.confirm(_plan_in_words(before, setup, files)):
            raise SleepbatchError("Nothing was removed. To go on without a question, add --yes.")
        migrate(before, state)
        view = _narrowed_prediction(StoreView.of(before, state), view)
        files = _files_to_remove(view)
        _remove(view, files, card)
    warnings = _beyond_reach(view, set(files), has_stale_model=card is not None)
    if sharing := _with_same_signal(view, state):
        text = f"{abbreviate(sharing)} has the same signal, and is kept. If it is one person, forget both."
        warnings.append(Notice("same_signal", text))
    for notice in warnings:
        request.progress.warn(notice)
    again = "Run sleepbatch report" if view.prediction else "Repeat your last command"
    request.progress.note(f"The report has been removed. {again} to get a new one.")
    recordings = view.recordings
    return Result(
        setup.store.root.url, len(recordings.usable), {}, synthetic=setup.is_synthetic, warnings=warnings
    )


def admit_again(request: Request, names: Sequence[str]) -> Result:
    """This needs only the marker, so it also works if everybody has been forgotten."""
    store = Store(Location.of(request.store, **store_options(None, request.settings)))
    if store.marker() is None:
        raise UsageError(f"{store.root} is not a store. Check its path.")
    with locked(store):
        marker = store.marker()
        assert marker is not None, "Nothing removes the marker of a store."
        forgotten = marker.forgotten
        for name in names:
            if not forgotten.knows(subject := safe_id(name, "sub-")):
                raise UsageError(f'"{name}" has not been forgotten in {store.root}, so nothing was changed.')
            forgotten = forgotten.lifting([subject, name])
        store.write_marker(marker.model_copy(update={"forgotten": forgotten}))
    request.progress.note("To read them again, repeat your last run or predict on the source.")
    return Result(store.root.url, len((store.root / paths.RECORDING_RECEIPTS).listing()), {})
