"""Find the files in hypnograms/ that a person has saved, and read each as a correction of its night."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError, Notice, Notices, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.hypnograms.export import (
    Baseline,
    ExportedNight,
    Ledger,
    checksum,
    scoring_baseline,
)
from sleepbatch.hypnograms.journal import merged, read_journal
from sleepbatch.hypnograms.table import EditedTable
from sleepbatch.job.settings import Reading
from sleepbatch.scratch import scratch_folder
from sleepbatch.sleep.event_edits import EventEdits
from sleepbatch.sleep.review import NightEdits, ReviewMarks
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, STAGES, Correction, stages_at
from sleepbatch.sources.scoring.formats import read_scoring
from sleepbatch.sources.scoring.model import Timeline
from sleepbatch.sources.scoring.placement import aligned, shift_of
from sleepbatch.sources.tables import Document
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.cache import SmallFiles
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.store import Store

# A spreadsheet often saves a CSV file as a workbook of the same name.
_SUFFIXES = ("csv", "xlsx", "xls", "ods", "edf")
_NO_EDITS, _NO_EVENT_EDITS = NightEdits(), EventEdits()
HYPNOGRAM_CHECKSUMS = SmallFiles(paths.HYPNOGRAMS, lambda content: checksum(content).encode())


def _edf_labels(file: Location, conversion: Conversion, baseline: Baseline) -> tuple[np.ndarray, bool]:
    """Also return whether the file's header shows that it is an untouched prediction."""
    timeline = Timeline(conversion.start_date, conversion.start_clock_s or 0, conversion.duration_s)
    with scratch_folder() as scratch:
        scoring = read_scoring(file, Reading(), timeline, Path(scratch)).scoring
    if not scoring.spans:
        raise InputError(f"{file.name} holds no sleep stage. Save it again with its annotations.")
    shift = shift_of(scoring, timeline)
    result = aligned(scoring.spans, shift - conversion.offset_s)
    if result.offset_s or result.conflicts:
        raise InputError(
            f"{file.name}: its stages overlap, or do not follow the epochs of {EPOCH_S} s. "
            "Give each epoch one stage."
        )
    class_of = {stage: name for name, stages in baseline.classes.items() for stage in stages}
    names = np.array([class_of.get(stage, stage) for stage in STAGES], object)
    labels = names[stages_at(result.hypnogram, np.arange(len(baseline.every_epoch)))]
    return labels, scoring.exported is not None and not scoring.exported.is_corrected


class ReadEdit(NamedTuple):
    correction: Correction
    marks: ReviewMarks
    is_in_force: bool
    """Whether its stages replace the store's own."""
    warnings: Notices


def read_correction(
    file: Location, conversion: Conversion, baseline: Baseline, content: bytes | None = None
) -> ReadEdit:
    """Raise InputError if the file cannot be used. `content` stands in for that of a table."""
    marks, warnings = ReviewMarks(), Notices()
    if file.name.lower().endswith(".edf"):
        labels, is_untouched = _edf_labels(file, conversion, baseline)
        predicted = labels if is_untouched else baseline.every_epoch
    else:
        table = EditedTable(
            Document(file.name, content, Reading()) if content else Document.read(file, Reading())
        )
        labels, predicted = table.labels(baseline), table.predicted(baseline)
        marks, warnings = table.marks(len(labels)), table.document.warnings
    classes = {
        label: baseline.classes.get(label) or label.split("+")
        for label in sorted(set(labels) - set(STAGES[MOVEMENT:]))
    }
    correction = Correction(labels, classes, labels != predicted)
    # A person who has checked a whole prediction has made it their own.
    is_in_force = bool(correction.changed_epochs) or (marks.is_night_checked and not baseline.is_scoring)
    if not (is_in_force or any(marks) or baseline.is_scoring) and (labels != baseline.every_epoch).any():
        text = (
            f"{file.name} holds another prediction, and shows no correction. It is kept, but the report uses "
            "this store's own prediction. Delete it to get a new file."
        )
        warnings.add("other_prediction", text)
    is_same_recording = conversion.identity == baseline.identity
    if (is_in_force or marks.artifacts) and not (
        is_same_recording and math.isclose(conversion.offset_s, baseline.offset_s)
    ):
        cause = (
            "its epochs now start at another time" if is_same_recording else "its signal has been replaced"
        )
        raise InputError(
            f"{file.name} was corrected for another version of this recording: {cause}. "
            "Restore the recording and its scoring, or move the file out of hypnograms/."
        )
    return ReadEdit(correction, marks, is_in_force, warnings)


@dataclass
class Edits:
    """The state of hypnograms/ and of corrected-events/."""

    checksums: dict[str, str] = field(default_factory=dict)
    """Of each file that is named after a recording, by its path in the store."""
    users_files: set[str] = field(default_factory=set)
    """The paths among those whose content sleepbatch did not write."""
    corrections: dict[str, Correction] = field(default_factory=dict)
    corrected_files: dict[str, str] = field(default_factory=dict)
    """The path that each correction was read from."""
    errors: dict[str, str] = field(default_factory=dict)
    """Why the edited hypnogram of a recording cannot be used. Such a night has no stages."""
    marks: dict[str, ReviewMarks] = field(default_factory=dict)
    merged: dict[str, bytes] = field(default_factory=dict)
    """What the CSV file of a recording should hold, where it lacks changes from the browser."""
    touched: set[str] = field(default_factory=set)
    """The recordings that have a file of a person's, or had one until this command."""
    warnings: Notices = field(default_factory=Notices)
    events: dict[str, EventEdits] = field(default_factory=dict)
    merged_events: dict[str, tuple[bytes | None, bytes]] = field(default_factory=dict)
    """What a file of events holds and what it should hold, where it lacks changes from the browser."""

    @property
    def concern_nights(self) -> bool:
        return any((self.touched, self.corrections, self.errors, self.marks, self.events))

    @property
    def event_errors(self) -> dict[str, str]:
        return {name: own.error for name, own in self.events.items() if own.error}

    def events_of(self, name: str) -> EventEdits:
        return self.events.get(name, _NO_EVENT_EDITS)

    def of(self, name: str) -> NightEdits:
        if name not in self.corrections and name not in self.errors and name not in self.marks:
            return _NO_EDITS
        return NightEdits(
            self.corrections.get(name), self.errors.get(name), self.marks.get(name, ReviewMarks())
        )


def possible_paths(recording: str) -> list[str]:
    stem = paths.hypnogram(recording, "")
    return [stem + suffix for suffix in _SUFFIXES]


def table_paths(recording: str) -> list[str]:
    return [path for path in possible_paths(recording) if not path.endswith(".edf")]


def paths_with_journal(recording: str) -> list[str]:
    return [*possible_paths(recording), paths.journal(recording)]


def _checks_in_force(marks: ReviewMarks, seen: np.ndarray, in_use: np.ndarray) -> ReviewMarks:
    """A check holds only for the stage that the person saw, and not for that of a later model."""
    checked = tuple(epoch for epoch in marks.checked if epoch < len(in_use) and seen[epoch] == in_use[epoch])
    return marks._replace(
        checked=checked,
        is_night_checked=marks.is_night_checked and checked == marks.checked,
        with_night=tuple(sorted({*marks.with_night}.intersection(checked))),
    )


def _own_labels(receipt: Receipt) -> np.ndarray:
    if staged := receipt.staged:
        return Hypnogram.of_classes(staged.indices, staged.classes).labels
    return scoring_baseline(receipt.conversion).every_epoch


def _with_journal(store: Store, edits: Edits, name: str, baseline: Baseline) -> dict[str, bytes]:
    """The content of each of the night's tables, with the changes that were made in the browser."""
    journal, csv_path, contents = read_journal(store, name), paths.hypnogram(name, "csv"), {}
    tables = [path for path in table_paths(name) if path in edits.users_files]
    if journal.saves and not tables and csv_path in edits.checksums:
        # An old copy can be the very file that we once wrote.
        tables = [csv_path]
        edits.users_files.add(csv_path)
    for path in tables:
        document = Document.read(store.root / path, Reading())
        contents[path], restored = merged(document.name, document.content, journal, baseline)
        if contents[path] != document.content and (path == csv_path or csv_path not in tables):
            edits.merged[name] = contents[path]
        if restored and name in edits.merged:
            text = (
                f"{path} was saved from an older copy. The changes that it lacked, in "
                f"{counted(restored, 'epoch')}, have been merged in from the browser."
            )
            edits.warnings.append(Notice("edits_restored", text, (name,)))
    return contents


def _conflict_warning(name: str, marks: ReviewMarks) -> Notice:
    epochs = abbreviate(f"{epoch} ({stage})" for epoch, stage in marks.conflicts)
    text = (
        f"The browser and a spreadsheet gave different stages to these epochs of {name}: {epochs}. The "
        "browser's is in brackets, and the file's is used. Set each again in sleepbatch review, or clear its "
        "cell in the column conflict."
    )
    return Notice("edit_conflicts", text, (name,))


def _read_night(
    store: Store, edits: Edits, night: ExportedNight, receipt: Receipt, has_journal: bool
) -> None:
    name, changed, marked = receipt.recording, {}, {}
    contents = _with_journal(store, edits, name, night.baseline) if has_journal else {}
    for path in filter(edits.users_files.__contains__, possible_paths(name)):
        correction, marks, is_in_force, warnings = read_correction(
            store.root / path, receipt.conversion, night.baseline, contents.get(path)
        )
        edits.warnings += [
            Notice(warning.kind, f"{paths.HYPNOGRAMS}/{warning.text}", (name,)) for warning in warnings
        ]
        if is_in_force:
            changed[path] = correction
        if any(marks):
            marked[path] = (
                marks if is_in_force else _checks_in_force(marks, correction.labels, _own_labels(receipt))
            )
    if len({marks.artifacts for marks in marked.values()}) > 1:
        files = " and ".join(path.rpartition("/")[2] for path in marked)
        raise InputError(f"{files} were both edited, and their artefacts differ. Keep one of them there.")
    if len({tuple(correction.labels) for correction in changed.values()}) > 1:
        files = " and ".join(path.rpartition("/")[2] for path in changed)
        raise InputError(
            f"{files} were both edited, and their stages differ. Copy what you need into the first, and move "
            "the other out of hypnograms/."
        )
    if changed:
        edits.corrected_files[name], edits.corrections[name] = next(iter(changed.items()))
    if marked:
        edits.marks[name] = next(iter(marked.values()))
        edits.warnings += [_conflict_warning(name, edits.marks[name])] if edits.marks[name].conflicts else []


def find_edits(
    store: Store, present: Collection[str], ledger: Ledger, receipts: Mapping[str, BriefReceipt]
) -> Edits:
    """`present` has the paths to look at, and `receipts` the recordings whose corrections are wanted."""
    recording_of = {path: name for name in (*ledger.nights, *receipts) for path in possible_paths(name)}
    checksums = HYPNOGRAM_CHECKSUMS.read(store, [path for path in present if path in recording_of])
    edits = Edits({path: value.decode() for path, value in checksums.items()})
    for path, file_checksum in edits.checksums.items():
        night = ledger.nights.get(recording_of[path])
        if night is None or not night.has_written(file_checksum):
            edits.users_files.add(path)
            edits.touched.add(recording_of[path])
    journals = {*present} - recording_of.keys()
    with_journal = {name for name in receipts if journals and paths.journal(name) in journals}
    edits.touched |= with_journal
    for name in sorted(edits.touched & receipts.keys() & ledger.nights.keys()):
        try:
            _read_night(store, edits, ledger.nights[name], receipts[name].whole(), name in with_journal)
        except InputError as error:
            edits.merged.pop(name, None)
            edits.errors[name] = (
                f"{paths.HYPNOGRAMS}/{error} The file is kept as it is. "
                "The night has no statistics until this is mended."
            )
    return edits


def unread_files_warning(present: Iterable[str], recordings: Iterable[str]) -> list[Notice]:
    known = {path for name in recordings for path in possible_paths(name)}
    unknown = [path for path in present if path not in known and not path.startswith(paths.JOURNALS)]
    names = [path.removeprefix(f"{paths.HYPNOGRAMS}/") for path in unknown]
    # Programs leave lock files beside a file that is open.
    names = [name for name in names if not name.startswith((".", "~$"))]
    if not names:
        return []
    return [
        Notice(
            "hypnograms_not_read",
            f"These files in {paths.HYPNOGRAMS}/ are kept but not read, because no usable recording has "
            f"their name: {abbreviate(names)}. Save a correction as RECORDING.csv or RECORDING.xlsx.",
        )
    ]
