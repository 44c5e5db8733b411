"""Find the files in hypnograms/ that a person has saved, and read each as a correction of its night."""

import math
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepbatch.errors import InputError, Notice, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.hypnograms.export import (
    BEFORE_COLUMN,
    Baseline,
    ExportedNight,
    Ledger,
    checksum,
    scoring_baseline,
)
from sleepbatch.job.settings import Reading
from sleepbatch.night.hypnograms import Hypnogram
from sleepbatch.sleep.review import NightEdits, ReviewMarks
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT, STAGES, Correction, stages_at
from sleepbatch.sources.scoring import exported
from sleepbatch.sources.scoring.formats import read_scoring
from sleepbatch.sources.scoring.labels import integer
from sleepbatch.sources.scoring.model import Timeline
from sleepbatch.sources.scoring.placement import aligned, shift_of
from sleepbatch.sources.tables import MISSING, Document, Row, split_header
from sleepbatch.store import paths
from sleepbatch.store.cache import SmallFiles
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.store import Store
from sleepbatch.text import column_key, plain

# A spreadsheet often saves a CSV file as a workbook of the same name.
_SUFFIXES = ("csv", "xlsx", "xls", "ods", "edf")
HYPNOGRAM_CHECKSUMS = SmallFiles(paths.HYPNOGRAMS, lambda content: checksum(content).encode())
ARTIFACT_COLUMN, CHECKED_COLUMN = "is_artifact", "is_checked"
_YES, _NO = (
    {"yes", "y", "x", "1", "true", "ja", "oui", "si", "wahr", "vrai"},
    {"no", "n", "0", "false", "nein", "non", "falsch", "faux"},
)


class EditedTable:
    """A hypnogram's CSV file or workbook. Only its columns epoch and stage are needed, in any order."""

    def __init__(self, document: Document) -> None:
        self.document = document
        table = split_header(self.document.rows, lambda keys: {"epoch", "stage"} <= set(keys))
        if table is None:
            raise self.document.problem('it has no columns "epoch" and "stage". Restore its header row.')
        self.header, rows = table
        keys = self._keys = [column_key(cell) for cell in self.header.cells]
        self.epoch_column, self.stage_column = keys.index("epoch"), keys.index("stage")
        self.rows = [row for row in rows if row.at(self.epoch_column) or row.at(self.stage_column)]
        if not self.rows:
            raise self.document.problem("it has no rows. Restore them.")

    def epoch_of(self, row: Row, epoch_count: int) -> int:
        cell = row.at(self.epoch_column)
        # A spreadsheet may write 1234 as 1,234 or 1.234, and also 12 as 12.00.
        is_grouped = len(cell) > 4 and cell[-4] in ",. '" and cell[-3:].isdigit()
        epoch = integer(cell[:-4] + cell[-3:] if is_grouped else cell)
        if epoch is None or not 0 <= epoch < epoch_count:
            raise self.document.problem(
                f"its epoch is not a whole number from 0 to {epoch_count - 1}. Correct it.", row.line
            )
        return epoch

    def _label(self, row: Row, baseline: Baseline) -> str:
        cell = row.at(self.stage_column)
        label = exported.standard_label(cell, baseline.classes)
        if label is None:
            shown = f'"{cell}"' if len(cell) < 5 else "the text"  # A longer text may be a personal note.
            raise self.document.problem(
                f"{shown} in the column stage is not a stage. "
                f"Write one of {', '.join(baseline.classes)} or {exported.UNSCORED_LABEL}.",
                row.line,
            )
        return label

    def labels(self, baseline: Baseline) -> np.ndarray:
        """The label of each epoch from epoch 0. An epoch without a row is unscored."""
        predicted = baseline.every_epoch
        labels = np.full(len(predicted), None, object)
        for row in self.rows:
            epoch, label = self.epoch_of(row, len(labels)), self._label(row, baseline)
            if labels[epoch] not in (None, label):
                raise self.document.problem(f"epoch {epoch} has two stages. Keep one row for it.", row.line)
            labels[epoch] = label
        has_no_row = np.array([label is None for label in labels])
        if deleted := np.count_nonzero(has_no_row & (predicted != exported.UNSCORED_LABEL)):
            self.document.warnings.append(
                Notice(
                    "deleted_rows",
                    f"{self.document.name} has no row for {counted(int(deleted), 'epoch')}. Those are "
                    "UNSCORED.",
                )
            )
        labels[has_no_row] = exported.UNSCORED_LABEL
        return labels

    def _marked(self, heading: str, epoch_count: int) -> tuple[int, ...]:
        epochs = set()
        for row in self.rows if heading in self._keys else []:
            if (cell := plain(row.at(self._keys.index(heading)))) in _YES:
                epochs.add(self.epoch_of(row, epoch_count))
            elif cell not in _NO | MISSING:
                raise self.document.problem(
                    f'its column {heading} must be "yes" or empty. Correct it.', row.line
                )
        return tuple(sorted(epochs))

    def marks(self, epoch_count: int) -> ReviewMarks:
        checked = self._marked(CHECKED_COLUMN, epoch_count)
        is_all = bool(checked) and len(checked) == len({self.epoch_of(row, epoch_count) for row in self.rows})
        return ReviewMarks(self._marked(ARTIFACT_COLUMN, epoch_count), checked, is_all)

    def predicted(self, baseline: Baseline) -> np.ndarray:
        """The stages before any edit, as the table shows them. It may have been copied from elsewhere."""
        labels, choices = baseline.every_epoch, exported.most_probable(self.header, self.rows)
        if BEFORE_COLUMN in self._keys:
            choices = [[row.at(self._keys.index(BEFORE_COLUMN))] for row in self.rows]
        if choices is None or all(tied == [exported.UNSCORED_LABEL] for tied in choices):
            return labels
        for row, tied in zip(self.rows, choices, strict=True):
            epoch = self.epoch_of(row, len(labels))
            known = [label for name in tied if (label := exported.standard_label(name, baseline.classes))]
            # A row whose probabilities were cleared says nothing of the prediction.
            if known and known != [exported.UNSCORED_LABEL] and labels[epoch] not in known:
                stated = self._label(row, baseline)
                labels[epoch] = stated if stated in known else known[0]
        return labels


def _edf_labels(file: Location, conversion: Conversion, baseline: Baseline) -> tuple[np.ndarray, bool]:
    """Also return whether the file's header shows that it is an untouched prediction."""
    timeline = Timeline(conversion.start_date, conversion.start_clock_s or 0, conversion.duration_s)
    with tempfile.TemporaryDirectory() as scratch:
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
    warnings: list[Notice]


def read_correction(file: Location, conversion: Conversion, baseline: Baseline) -> ReadEdit:
    """Raise InputError if the file cannot be used."""
    marks, warnings = ReviewMarks(), list[Notice]()
    if file.name.lower().endswith(".edf"):
        labels, is_untouched = _edf_labels(file, conversion, baseline)
        predicted = labels if is_untouched else baseline.every_epoch
    else:
        table = EditedTable(Document.read(file, Reading()))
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
        warnings.append(Notice("other_prediction", text))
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
    """The state of hypnograms/."""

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
    touched: set[str] = field(default_factory=set)
    """The recordings that have a file of a person's, or had one until this command."""
    warnings: list[Notice] = field(default_factory=list)

    def of(self, name: str) -> NightEdits:
        return NightEdits(
            self.corrections.get(name), self.errors.get(name), self.marks.get(name, ReviewMarks())
        )


def possible_paths(recording: str) -> list[str]:
    stem = paths.hypnogram(recording, "")
    return [stem + suffix for suffix in _SUFFIXES]


def _checks_in_force(marks: ReviewMarks, seen: np.ndarray, in_use: np.ndarray) -> ReviewMarks:
    """A check holds only for the stage that the person saw, and not for that of a later model."""
    checked = tuple(epoch for epoch in marks.checked if epoch < len(in_use) and seen[epoch] == in_use[epoch])
    return ReviewMarks(marks.artifacts, checked, marks.is_night_checked and checked == marks.checked)


def _own_labels(receipt: Receipt) -> np.ndarray:
    if staged := receipt.staged:
        return Hypnogram.of_classes(staged.indices, staged.classes).labels
    return scoring_baseline(receipt.conversion).every_epoch


def _read_night(store: Store, edits: Edits, night: ExportedNight, receipt: Receipt) -> None:
    name, changed, marked = receipt.recording, {}, {}
    for path in filter(edits.users_files.__contains__, possible_paths(name)):
        correction, marks, is_in_force, warnings = read_correction(
            store.root / path, receipt.conversion, night.baseline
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
        raise InputError(f"{files} were both edited, and their stages differ. Keep one of them there.")
    if changed:
        edits.corrected_files[name], edits.corrections[name] = next(iter(changed.items()))
    if marked:
        edits.marks[name] = next(iter(marked.values()))


def find_edits(
    store: Store, present: Iterable[str], ledger: Ledger, receipts: Mapping[str, Receipt]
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
    for name in sorted(edits.touched & receipts.keys() & ledger.nights.keys()):
        try:
            _read_night(store, edits, ledger.nights[name], receipts[name])
        except InputError as error:
            edits.errors[name] = (
                f"{paths.HYPNOGRAMS}/{error} The file is kept as it is. "
                "The night has no statistics until this is mended."
            )
    return edits


def unread_files_warning(present: Iterable[str], recordings: Iterable[str]) -> list[Notice]:
    known = {path for name in recordings for path in possible_paths(name)}
    names = [path.removeprefix(f"{paths.HYPNOGRAMS}/") for path in present if path not in known]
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
