"""Keep hypnograms/ in step with the predictions, and read the corrections in it.

Every command does this. It never replaces a file that a person has saved. A store that `run` wrote has only
such files: the corrections of its scorings.
"""

import shlex
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError, Notice, abbreviate, counted
from sleepbatch.hypnograms.edits import (
    Edits,
    find_edits,
    paths_with_journal,
    possible_paths,
    read_correction,
    table_paths,
    unread_files_warning,
)
from sleepbatch.hypnograms.event_edits import add_event_edits, event_paths
from sleepbatch.hypnograms.export import (
    EXPORT,
    Baseline,
    ExportedNight,
    Ledger,
    checksum,
    hypnogram_csv,
    night_files,
    scoring_baseline,
    scoring_csv,
)
from sleepbatch.hypnograms.journal import Journal, read_journal
from sleepbatch.hypnograms.table import EditedTable
from sleepbatch.job.settings import Reading
from sleepbatch.pipeline.corrected_events import update_corrected_events
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView
from sleepbatch.reporting.tasks import SLOW, in_batches
from sleepbatch.sleep.stages import Correction
from sleepbatch.sources.manifest import manifest_text
from sleepbatch.sources.tables import Document
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.predictions import PREDICT, NightPrediction, prediction_path, read_prediction
from sleepbatch.store.receipts import PREDICTION, Receipt
from sleepbatch.store.staleness import fingerprint
from sleepbatch.store.store import Store


def _present(view: StoreView) -> list[str]:
    return view.sizes.in_folders(paths.HYPNOGRAMS, paths.JOURNALS, paths.CORRECTED_EVENTS)


def _ledger(view: StoreView) -> Ledger:
    return view.setup.store.load(Ledger, paths.HYPNOGRAM_LEDGER) or Ledger()


def _predicted(view: StoreView, outcome: Outcome) -> dict[str, BriefReceipt]:
    usable = view.recordings.usable
    return {
        name: receipt
        for name, receipt in usable.items()
        if (path := prediction_path(name)) in view.sizes and (receipt.staged or path in outcome.files)
    }


def _baseline(receipt: Receipt, prediction: NightPrediction, outcome: Outcome) -> Baseline:
    return Baseline.of(
        receipt.conversion, prediction.epochs, prediction.labels(outcome.classes), outcome.members
    )


def _adopted(view: StoreView, receipt: Receipt, outcome: Outcome) -> ExportedNight:
    store, conversion = view.setup.store, receipt.conversion
    if receipt.staged:  # An interrupted run may have left nights of a newer model than the summary's.
        outcome = outcome.model_copy(
            update={"classes": list(receipt.staged.classes), "members": receipt.staged.classes}
        )
    prediction = read_prediction(store, receipt, outcome.classes)
    night = ExportedNight(baseline=_baseline(receipt, prediction, outcome))
    night.replaced = list(map(checksum, night_files(receipt, prediction, outcome.members, None).values()))
    for path in filter(view.sizes.__contains__, possible_paths(receipt.recording)):
        with suppress(InputError):  # `find_edits` reports it.
            if outcome.exported_sizes.get(path) == view.sizes[path]:
                if not read_correction(store.root / path, conversion, night.baseline).is_in_force:
                    night.replaced.append(checksum((store.root / path).read()))
            elif not path.endswith(".edf"):
                labels = EditedTable(Document.read(store.root / path, Reading())).predicted(night.baseline)
                night.baseline = Baseline.of(conversion, np.arange(len(labels)), labels, outcome.members)
    return night


def unedited_hypnogram(view: StoreView, receipt: Receipt) -> tuple[ExportedNight, bytes]:
    """What a person is given to correct, and its CSV file."""
    conversion = receipt.conversion
    if receipt.staged and (outcome := view.prediction):
        prediction = read_prediction(view.setup.store, receipt, outcome.classes)
        baseline, content = (
            _baseline(receipt, prediction, outcome),
            hypnogram_csv(conversion, prediction, outcome.members),
        )
    else:
        baseline = scoring_baseline(conversion)
        content = scoring_csv(conversion, baseline.every_epoch.tolist())
    return ExportedNight(baseline=baseline), content


def _of_corrected_scorings(view: StoreView, ledger: Ledger) -> Ledger:
    """Each night with a file has an entry, which says what the night was when the file was first seen."""
    usable = view.recordings.usable
    return Ledger(
        nights={
            name: ledger.nights.get(name) or ExportedNight(baseline=scoring_baseline(usable[name].conversion))
            for name in sorted({*usable, *ledger.nights})
            if any(path in view.sizes for path in possible_paths(name))
        }
    )


def hypnogram_ledger(view: StoreView) -> Ledger:
    return _with_unknown_files(view)[0]


def _with_unknown_files(view: StoreView) -> tuple[Ledger, bool]:
    """Add the nights that have files but no entry in the ledger. Say if that is a change."""
    ledger, outcome = _ledger(view), view.outcomes.get(PREDICT)
    if not view.setup.by_model:
        updated = _of_corrected_scorings(view, ledger)
        return updated, updated != ledger
    if outcome is None:
        return ledger, False
    recordings, predicted, adopted = view.recordings, _predicted(view, outcome), {}
    for name, receipt in recordings.usable.items():
        if name in ledger.nights or not any(path in view.sizes for path in possible_paths(name)):
            continue
        if name in predicted:
            adopted[name] = _adopted(view, receipt.whole(), outcome)
        elif recordings.is_home_test(name):
            adopted[name] = ExportedNight(baseline=scoring_baseline(receipt.conversion))
    return Ledger(nights=ledger.nights | adopted), bool(adopted)


def read_edits(view: StoreView) -> StoreView:
    """Files without an entry must be compared with their predictions before a model replaces those."""
    if not (view.setup.by_model or _present(view) or paths.HYPNOGRAM_LEDGER in view.sizes):
        return view
    (ledger, has_changed), touched = _with_unknown_files(view), set(view.edits.touched)
    if has_changed:
        touched |= _ledger(view).nights.keys() - ledger.nights.keys()
        view.setup.store.save(paths.HYPNOGRAM_LEDGER, ledger)
    edits = _edits_in(view, ledger, _present(view))
    edits.touched |= touched
    return view.with_edits(edits)


def with_edits(view: StoreView, only: str | None = None) -> StoreView:
    """Read the corrections of all recordings, or of only one. Nothing is written."""
    wanted = {*paths_with_journal(only), *event_paths(only)} if only else None
    present = [path for path in _present(view) if wanted is None or path in wanted]
    if not present:
        return view
    return view.with_edits(_edits_in(view, hypnogram_ledger(view), present))


def _edits_in(view: StoreView, ledger: Ledger, present: Collection[str]) -> Edits:
    of_events = {path for path in present if path.startswith(f"{paths.CORRECTED_EVENTS}/")}
    present = [path for path in present if path not in of_events]
    edits = find_edits(view.setup.store, present, ledger, view.recordings.usable)
    add_event_edits(view.setup.store, edits, of_events, view.recordings.usable)
    removed_with_recording = edits.checksums.keys() - edits.users_files
    kept = [path for path in present if path not in removed_with_recording]
    edits.warnings += unread_files_warning(kept, view.recordings.usable)
    return edits


def _key(receipt: BriefReceipt, edits: Edits) -> str:
    conversion, correction = receipt.conversion, edits.corrections.get(receipt.recording)
    labels = correction.labels.tolist() if correction else None
    return fingerprint(
        receipt.stamps[PREDICTION], conversion.start_date, conversion.start_clock_s, labels, EXPORT
    )


def _is_stale(receipt: BriefReceipt, ledger: Ledger, edits: Edits) -> bool:
    night = ledger.nights.get(receipt.recording)
    if night is None or night.key != _key(receipt, edits):
        return True
    return any(
        path not in edits.users_files and edits.checksums.get(path) != written
        for path, written in night.written.items()
    )


class _NightToExport(NamedTuple):
    receipt: BriefReceipt
    correction: Correction | None
    replaceable: dict[str, str | None]
    """For each file that is not a person's, its checksum as this command found it."""


def _files_of(store: Store, outcome: Outcome, night: _NightToExport) -> tuple[Baseline, dict[str, bytes]]:
    receipt = night.receipt.whole()
    prediction = read_prediction(store, receipt, outcome.classes)
    files = night_files(receipt, prediction, outcome.members, night.correction)
    return _baseline(receipt, prediction, outcome), files


def _describe_files(store: Store, outcome: Outcome, nights: Sequence[_NightToExport]) -> Ledger:
    """A task that writes nothing, because the ledger must name each file before it appears."""

    def described(night: _NightToExport) -> tuple[str, ExportedNight]:
        baseline, files = _files_of(store, outcome, night)
        written = {path: checksum(content) for path, content in files.items()}
        return night.receipt.recording, ExportedNight(baseline=baseline, written=written)

    return Ledger(nights=dict(store.root.map(described, nights)))


def _write_files(store: Store, outcome: Outcome, nights: Sequence[_NightToExport]) -> int:
    """A task that makes the same files again. It leaves one that a person has just saved."""

    def write(night: _NightToExport) -> None:
        for path, content in _files_of(store, outcome, night)[1].items():
            if path in night.replaceable:
                now = (store.root / path).read_if_there()
                if now is None or (now != content and checksum(now) == night.replaceable[path]):
                    store.write(path, content)

    return len(store.root.map(write, nights))


def _export(
    execution: Execution, view: StoreView, outcome: Outcome, ledger: Ledger, receipts: Sequence[BriefReceipt]
) -> None:
    store, edits = view.setup.store, view.edits
    # The tasks need none of the cohort's scores.
    classes = Outcome(keys={}, name=outcome.name, split="", classes=outcome.classes, members=outcome.members)
    nights = [
        _NightToExport(
            receipt,
            edits.corrections.get(receipt.recording),
            {
                path: edits.checksums.get(path)
                for path in possible_paths(receipt.recording)
                if path not in edits.users_files
            },
        )
        for receipt in receipts
    ]
    describe, write = partial(_describe_files, store, classes), partial(_write_files, store, classes)
    for part in in_batches(execution.anywhere, "hypnograms", describe, nights, SLOW):
        for name, night in part.nights.items():
            if name in ledger.nights and edits.users_files.intersection(possible_paths(name)):
                night.baseline = ledger.nights[name].baseline
            night.key = _key(view.recordings.usable[name], edits)
            night.replaced = [
                edits.checksums[path]
                for path in night.written
                if path in edits.checksums and path not in edits.users_files
            ]
            ledger.nights[name] = night
    store.save(paths.HYPNOGRAM_LEDGER, ledger)
    execution.did_work = True
    sum(in_batches(execution.anywhere, "files of hypnograms", write, nights, SLOW))


def _remove_others(view: StoreView, ledger: Ledger, staged: Collection[str]) -> None:
    """Remove our own files of the recordings that are no longer staged."""
    store, edits = view.setup.store, view.edits
    gone = ledger.nights.keys() - staged
    for name in gone:
        store.remove(
            path for path in edits.checksums.keys() & possible_paths(name) if path not in edits.users_files
        )
    if forgotten := [name for name in gone if edits.users_files.isdisjoint(possible_paths(name))]:
        nights = {name: night for name, night in ledger.nights.items() if name not in forgotten}
        store.save(paths.HYPNOGRAM_LEDGER, Ledger(nights=nights))


def _outdated_files_warning(view: StoreView, outcome: Outcome, ledger: Ledger) -> list[Notice]:
    """A file that was saved without a change of stage is kept, though a new model's stages are used."""
    edits, outdated = view.edits, []
    for name, brief in _predicted(view, outcome).items():
        kept = sorted(edits.users_files.intersection(possible_paths(name)))
        if kept and not any(name in found for found in (edits.corrections, edits.errors, edits.marks)):
            receipt = brief.whole()
            now = _baseline(receipt, read_prediction(view.setup.store, receipt, outcome.classes), outcome)
            outdated += kept if now.labels != ledger.nights[name].baseline.labels else []
    if not outdated:
        return []
    return [
        Notice(
            "earlier_prediction",
            f"{abbreviate(outdated)} still show an earlier prediction. They were saved without a change "
            "of stage, so they are kept, and the report uses the new prediction. Delete them to get new "
            "files.",
        )
    ]


def _changed_scoring_warning(view: StoreView) -> list[Notice]:
    changed = []
    for name, correction in view.edits.corrections.items():
        now = scoring_baseline(view.recordings.usable[name].conversion).every_epoch
        if len(now) != len(correction.labels) or (now != correction.labels)[~correction.is_changed].any():
            changed.append(name)
    text = (
        "The source's scoring has changed since it was corrected here, and the corrected hypnogram is still "
        "used. To use the source's, move the night's file out of hypnograms/."
    )
    return [Notice("scoring_changed_since", text, tuple(changed))] if changed else []


def _write_training_manifest(execution: Execution, view: StoreView) -> None:
    setup, edits = view.setup, view.edits
    entries = [
        replace(
            entry,
            scorings=[(setup.store.root / edits.corrected_files[entry.recording]).url],
            reading={**entry.reading, "scorer": "corrected"},
            other_scorers={},
            scorer_readings={},
        )
        for entry in setup.cohort.entries
        if entry.recording in edits.corrections and entry.signals
    ]
    if entries:
        setup.store.write(paths.CORRECTED_NIGHTS, manifest_text(entries, setup.store.root).encode())
        manifest = shlex.quote((setup.store.root / paths.CORRECTED_NIGHTS).url)
        execution.note(f"To train on the corrected nights: sleepbatch run {manifest} --out STORE")
    elif paths.CORRECTED_NIGHTS in view.sizes:
        setup.store.remove([paths.CORRECTED_NIGHTS])


def _follow_journals(view: StoreView) -> None:
    """Write the merged files. Whoever has deleted a night's file wants to start afresh."""
    store, edits = view.setup.store, view.edits
    for name, content in edits.merged.items():
        path = paths.hypnogram(name, "csv")
        now = (store.root / path).read_if_there()
        if (checksum(now) if now else None) == edits.checksums.get(path):
            (store.root / path).replace(now, content)
        edits.users_files.add(path)
        if name in edits.corrected_files:
            edits.corrected_files[name] = path
    for name in edits.touched - edits.errors.keys():
        tables = table_paths(name)
        if paths.journal(name) in view.sizes and edits.checksums.keys().isdisjoint(tables):
            with suppress(InputError):
                journal = read_journal(store, name)
                if journal.saves and not any((store.root / path).info() for path in tables):
                    store.save(paths.journal(name), Journal(revision=journal.revision))


def update_hypnograms(execution: Execution, view: StoreView) -> None:
    """The view must have come through `read_edits`."""
    edits, by_model = view.edits, view.setup.by_model
    _follow_journals(view)
    if not by_model:
        edits.warnings += _changed_scoring_warning(view)
    if outcome := view.prediction:
        ledger = _ledger(view)
        staged = _predicted(view, outcome)
        stale = [
            receipt
            for name, receipt in staged.items()
            if name not in edits.errors and _is_stale(receipt, ledger, edits)
        ]
        if stale:
            _export(execution, view, outcome, ledger, stale)
        _remove_others(view, ledger, staged)
        edits.warnings += _outdated_files_warning(view, outcome, ledger)
    if edits.corrections:
        named = [
            f"{name} ({counted(correction.changed_epochs, 'epoch')})"
            for name, correction in edits.corrections.items()
        ]
        execution.note(f"Corrected hypnograms are used for {abbreviate(named)}.")
        if not by_model and view.recordings.may_have_study and view.setup.job.has_classifier:
            execution.note("The classifier of this store still learns from the source's stages.")
    _write_training_manifest(execution, view)
    update_corrected_events(execution, view)
    execution.warn(*edits.warnings)
