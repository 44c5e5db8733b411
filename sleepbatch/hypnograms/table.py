"""Read a hypnogram's table, as a person has saved it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.hypnograms.export import (
    BEFORE_COLUMN,
    Baseline,
)
from sleepbatch.sleep.review import ReviewMarks
from sleepbatch.sources.scoring import exported
from sleepbatch.sources.scoring.labels import integer
from sleepbatch.sources.tables import MISSING, Document, Row, split_header
from sleepbatch.text import column_key, plain

CHECKED_COLUMN, WITH_NIGHT_COLUMN = "is_checked", "only_with_night"
REVISION_COLUMN, CONFLICT_COLUMN = "revision", "conflict"
CONFLICT_PREFIX = "set in the browser to "
_NO = {"no", "n", "0", "false", "nein", "non", "falsch", "faux"}


class EpochState(NamedTuple):
    stage: str
    is_artifact: bool
    is_checked: bool | Literal["night"]
    """It is "night" if only the check of the whole night has covered the epoch."""


def epoch_states(labels: Sequence[str], marks: ReviewMarks) -> list[EpochState]:
    """An epoch in a gap has no row, and so shares the check of the night."""
    artifacts, by_itself = {*marks.artifacts}, {*marks.checked} - {*marks.with_night}
    with_night = range(len(labels)) if marks.is_night_checked else {*marks.with_night}
    return [
        EpochState(
            label, epoch in artifacts, epoch in by_itself or ("night" if epoch in with_night else False)
        )
        for epoch, label in enumerate(labels)
    ]


def _whole_number(cell: str) -> int | None:
    # A spreadsheet may write 1234 as 1,234 or 1.234, and also 12 as 12.00.
    is_grouped = len(cell) > 4 and cell[-4] in ",. '" and cell[-3:].isdigit()
    return integer(cell[:-4] + cell[-3:] if is_grouped else cell)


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
        epoch = _whole_number(row.at(self.epoch_column))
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
            self.document.warnings.add(
                "deleted_rows",
                f"{self.document.name} has no row for {counted(int(deleted), 'epoch')}. Those are UNSCORED.",
            )
        labels[has_no_row] = exported.UNSCORED_LABEL
        return labels

    def _cells(self, heading: str) -> list[tuple[Row, str]]:
        return [(row, row.at(self._keys.index(heading))) for row in self.rows if heading in self._keys]

    def _marked(self, heading: str, epoch_count: int) -> tuple[int, ...]:
        epochs = set()
        for row, cell in self._cells(heading):
            if plain(cell) in exported.YES:
                epochs.add(self.epoch_of(row, epoch_count))
            elif plain(cell) not in _NO | MISSING:
                raise self.document.problem(
                    f'its column {heading} must be "yes" or empty. Correct it.', row.line
                )
        return tuple(sorted(epochs))

    def marks(self, epoch_count: int) -> ReviewMarks:
        checked = self._marked(CHECKED_COLUMN, epoch_count)
        is_all = bool(checked) and len(checked) == len({self.epoch_of(row, epoch_count) for row in self.rows})
        with_night = {*self._marked(WITH_NIGHT_COLUMN, epoch_count)}.intersection(checked)
        conflicts = {
            self.epoch_of(row, epoch_count): stage
            for row, cell in self._cells(CONFLICT_COLUMN)
            if (stage := cell.removeprefix(CONFLICT_PREFIX)) != cell
        }
        artifacts = self._marked(exported.ARTIFACT_COLUMN, epoch_count)
        return ReviewMarks(
            artifacts, checked, is_all, tuple(sorted(with_night)), tuple(sorted(conflicts.items()))
        )

    def states(self, baseline: Baseline) -> list[EpochState]:
        labels = self.labels(baseline).tolist()
        return epoch_states(labels, self.marks(len(labels)))

    @cached_property
    def revision(self) -> int:
        """The last save from the browser that this copy of the file holds."""
        return max((_whole_number(cell) or 0 for _, cell in self._cells(REVISION_COLUMN)), default=0)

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
