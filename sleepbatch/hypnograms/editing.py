"""Change single epochs of a hypnogram's CSV file, and keep everything else that a person has put in it."""

import csv
import io
from collections.abc import Mapping
from typing import NamedTuple

from sleepbatch.hypnograms.table import ARTIFACT_COLUMN, CHECKED_COLUMN, EditedTable
from sleepbatch.job.settings import Reading
from sleepbatch.sources.tables import Document
from sleepbatch.text import column_key


class EpochState(NamedTuple):
    stage: str
    is_artifact: bool
    is_checked: bool


class _Sheet:
    """The cells of a file, with the row of each epoch."""

    def __init__(self, name: str, content: bytes, epoch_count: int) -> None:
        table = EditedTable(Document(name, content, Reading()))
        document = table.document
        self.separator, self.has_byte_order_mark = document.separator or ",", content[:1] > b"\x7f"
        lines = document.text.split("\n")
        self.comments = [lines[number - 1] for number in sorted(document.comment_lines)]
        self.rows = [list(row.cells) for row in document.rows]
        cells_on_line = {row.line: cells for row, cells in zip(document.rows, self.rows, strict=True)}
        self.header = cells_on_line[table.header.line]
        # A new column must not land on notes that have no heading.
        self.header += [""] * (max(map(len, self.rows)) - len(self.header))
        self.columns = {column_key(cell): index for index, cell in reversed(list(enumerate(self.header)))}
        self.by_epoch: dict[int, list[list[str]]] = {}
        for row in table.rows:
            self.by_epoch.setdefault(table.epoch_of(row, epoch_count), []).append(cells_on_line[row.line])

    def cells_of(self, epoch: int) -> dict[str, str]:
        return dict(zip(self.header, self.by_epoch.get(epoch, [[]])[0], strict=False))

    def set(self, epoch: int, cells: Mapping[str, str]) -> None:
        if epoch not in self.by_epoch:
            self.rows.append([])
            self.by_epoch[epoch], cells = [self.rows[-1]], {"epoch": str(epoch), **cells}
        for heading, cell in cells.items():
            if (key := column_key(heading)) not in self.columns and cell:
                self.columns[key] = len(self.header)
                self.header.append(heading)
            for row in self.by_epoch[epoch] if key in self.columns else []:
                row += [""] * (self.columns[key] + 1 - len(row))
                row[self.columns[key]] = cell

    def content(self) -> bytes:
        text = io.StringIO()
        text.writelines(f"{comment}\n" for comment in self.comments)
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n")
        writer.writerows([*row, *[""] * (len(self.header) - len(row))] for row in self.rows)
        # Without the mark, Excel would take notes in other scripts for its own code page.
        is_marked = self.has_byte_order_mark or not text.getvalue().isascii()
        return text.getvalue().encode("utf-8-sig" if is_marked else "utf-8")


def _cells(state: EpochState) -> dict[str, str]:
    marks = {ARTIFACT_COLUMN: state.is_artifact, CHECKED_COLUMN: state.is_checked}
    return {"stage": state.stage} | {heading: "yes" if is_set else "" for heading, is_set in marks.items()}


def with_states(
    name: str, content: bytes | None, fresh: bytes, states: list[EpochState], *, keeps_stages: bool
) -> bytes:
    """Return the file with these states, of which there is one for each epoch from epoch 0.

    `fresh` is the file without any edit. Unless `keeps_stages` is set, the file's own stages are not in use,
    and may be those of an earlier model. Its rows are then brought up to date.
    """
    sheet, original = _Sheet(name, content or fresh, len(states)), _Sheet(name, fresh, len(states))
    for epoch, state in enumerate(states):
        has_row = epoch in sheet.by_epoch
        if not keeps_stages and epoch in original.by_epoch:
            sheet.set(epoch, original.cells_of(epoch) | _cells(state))
        elif has_row or state != EpochState("UNSCORED", False, False):
            sheet.set(epoch, ({} if has_row else original.cells_of(epoch)) | _cells(state))
    return sheet.content()
