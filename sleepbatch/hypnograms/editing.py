"""Change single epochs of a hypnogram's CSV file, and keep everything else that a person has put in it."""

import csv
import io
from collections.abc import Mapping

from sleepbatch.hypnograms.export import Baseline
from sleepbatch.hypnograms.table import (
    CHECKED_COLUMN,
    CONFLICT_COLUMN,
    CONFLICT_PREFIX,
    REVISION_COLUMN,
    WITH_NIGHT_COLUMN,
    EditedTable,
    EpochState,
)
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring.exported import ARTIFACT_COLUMN, UNSCORED_LABEL
from sleepbatch.sources.tables import Document
from sleepbatch.text import column_key


class Sheet:
    """The cells of a file, with the row of each epoch."""

    def __init__(self, name: str, content: bytes, baseline: Baseline) -> None:
        table = self.table = EditedTable(Document(name, content, Reading()))
        self.offset_s, epoch_count = baseline.offset_s, len(baseline.every_epoch)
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
            times = {"onset": f"{self.offset_s + EPOCH_S * epoch:.10g}", "duration": str(EPOCH_S)}
            times = {key: cell for key, cell in times.items() if key in self.columns}
            self.by_epoch[epoch], cells = [self.rows[-1]], {"epoch": str(epoch), **times, **cells}
        for heading, cell in cells.items():
            if (key := column_key(heading)) not in self.columns and cell:
                self.columns[key] = len(self.header)
                self.header.append(heading)
            for row in self.by_epoch[epoch] if key in self.columns else []:
                row += [""] * (self.columns[key] + 1 - len(row))
                row[self.columns[key]] = cell

    def set_state(self, epoch: int, state: EpochState) -> None:
        """An epoch in a gap gets a row only if a person has said something of that epoch itself."""
        if (
            epoch in self.by_epoch
            or state.stage != UNSCORED_LABEL
            or True in (state.is_artifact, state.is_checked)
        ):
            marks = {
                ARTIFACT_COLUMN: state.is_artifact,
                CHECKED_COLUMN: state.is_checked,
                WITH_NIGHT_COLUMN: state.is_checked == "night",
            }
            self.set(
                epoch,
                {"stage": state.stage} | {key: "yes" if is_set else "" for key, is_set in marks.items()},
            )

    def set_revision(self, epoch: int, revision: int) -> None:
        """An epoch without a row borrows the first one."""
        self.set(epoch if epoch in self.by_epoch else min(self.by_epoch), {REVISION_COLUMN: str(revision)})

    def set_conflict(self, epoch: int, other_stage: str | None) -> None:
        if other_stage or epoch in self.by_epoch:
            stage = {} if epoch in self.by_epoch else {"stage": UNSCORED_LABEL}
            self.set(epoch, stage | {CONFLICT_COLUMN: CONFLICT_PREFIX + other_stage if other_stage else ""})

    def set_states(self, states: list[EpochState], original: "Sheet", *, keeps_stages: bool) -> None:
        """There is a state for each epoch from epoch 0. `original` is the file without any edit.

        Unless `keeps_stages` is set, this file's own stages are not in use, and may be those of an earlier
        model. Its rows are then brought up to date.
        """
        for epoch, state in enumerate(states):
            is_deleted = epoch not in self.by_epoch and state.stage != UNSCORED_LABEL
            if epoch in original.by_epoch and (is_deleted or not keeps_stages):
                self.set(epoch, original.cells_of(epoch))
            self.set_state(epoch, state)

    def content(self) -> bytes:
        text = io.StringIO()
        text.writelines(f"{comment}\n" for comment in self.comments)
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n")
        writer.writerows([*row, *[""] * (len(self.header) - len(row))] for row in self.rows)
        # Without the mark, Excel would take notes in other scripts for its own code page.
        is_marked = self.has_byte_order_mark or not text.getvalue().isascii()
        return text.getvalue().encode("utf-8-sig" if is_marked else "utf-8")
