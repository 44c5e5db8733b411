"""Recognise the hypnograms that sleepbatch writes, and tell whether a person has edited them since.

A CSV file shows an edit as a stage that is not the most probable one in its row. An EDF+ file has a checksum
of its stages in its header.
"""

import re
import zlib
from collections.abc import Iterable, Sequence

from sleepbatch.sleep.stages import EPOCH_S, STAGES
from sleepbatch.sources.names import EDF_NAME, stem
from sleepbatch.sources.scoring.labels import stages_named
from sleepbatch.sources.scoring.model import ExportedHypnogram, Scoring
from sleepbatch.sources.signal_file import Annotation
from sleepbatch.sources.tables import MISSING, Row

HEADINGS = ("epoch", "onset", "duration", "stage", "confidence")
STAGE_PREFIX = "Sleep stage "
UNSCORED_LABEL = "UNSCORED"
ARTIFACT_COLUMN = "is_artifact"
ARTIFACT_LABEL = "EEG EOG EMG ECG artifact"
"""A reviewer's mark concerns the electrodes, and neither breathing nor oximetry."""
YES = {"yes", "y", "x", "1", "true", "ja", "oui", "si", "wahr", "vrai"}


def is_own_table(keys: Sequence[str]) -> bool:
    return set(HEADINGS) <= set(keys)


def with_all_times(keys: Sequence[str], rows: Sequence[Row]) -> list[Row]:
    """A row that was added for an epoch in a gap may have only its number."""
    epoch, onset, duration = map(keys.index, HEADINGS[:3])
    known = next((row for row in rows if row.at(epoch).isdigit() and _probability(row.at(onset)) >= 0), None)
    filled = []
    for row in rows:
        cells = [row.at(column) for column in range(max(len(keys), len(row.cells)))]
        if known and row.at(epoch).isdigit() and not row.at(onset):
            seconds = _probability(known.at(onset)) + EPOCH_S * (int(row.at(epoch)) - int(known.at(epoch)))
            mark = "," if "," in known.at(onset) else "."
            cells[onset], cells[duration] = f"{seconds:.10g}".replace(".", mark), str(EPOCH_S)
        filled.append(Row(row.line, cells))
    return filled


def standard_label(cell: str, class_names: Iterable[str]) -> str | None:
    """Give one spelling to a label that a person has typed. Return None if it is no class and no stage."""
    for name in class_names:
        if name.casefold() == cell.casefold():
            return name
    stages = stages_named(UNSCORED_LABEL if cell.casefold() in MISSING else cell)
    return "+".join(STAGES[stage] for stage in stages) if stages else None


def _probability(cell: str) -> float:
    """Return -1 for a cell without a number."""
    return float(cell.replace(",", ".")) if re.fullmatch(r"\d*[.,]?\d+([eE][+-]?\d+)?", cell) else -1


def most_probable(header: Row, rows: Sequence[Row]) -> list[list[str]] | None:
    """The classes that the model may have chosen in each row. None if the probabilities are gone."""
    columns = {cell[2:]: index for index, cell in enumerate(header.cells) if cell.startswith("p_")}
    if len(columns) < 2:
        return None
    choices = []
    for row in rows:
        probabilities = {name: _probability(row.at(index)) for name, index in columns.items()}
        highest = max(probabilities.values())
        choices.append(
            [name for name, value in probabilities.items() if value == highest >= 0] or [UNSCORED_LABEL]
        )
    return choices


def table_origin(header: Row, rows: Sequence[Row], stage_column: int) -> ExportedHypnogram:
    choices = most_probable(header, rows)
    if choices is None:
        return ExportedHypnogram(is_corrected=False, changed_epochs=None)
    changed = sum(
        standard_label(row.at(stage_column), tied) not in tied
        for row, tied in zip(rows, choices, strict=True)
    )
    return ExportedHypnogram(changed > 0, changed)


def stages_checksum(annotations: Iterable[Annotation]) -> str:
    """It stays the same if a viewer splits or joins the runs of a stage, or adds notes."""
    epochs = sorted(
        (round(note.onset, 2) // 1 + EPOCH_S * step, note.text)
        for note in annotations
        if note.text.startswith(STAGE_PREFIX)
        for step in range(round(note.duration / EPOCH_S))
    )
    return f"{zlib.crc32(';'.join(f'{onset:.0f} {text}' for onset, text in epochs).encode()):08x}"


def edf_origin(mark: tuple[int, str], annotations: Iterable[Annotation]) -> ExportedHypnogram:
    """`mark` has the header's number of changed epochs, and its checksum."""
    changed, checksum = mark
    if stages_checksum(annotations) != checksum:
        return ExportedHypnogram(is_corrected=True, changed_epochs=None)
    return ExportedHypnogram(changed > 0, changed)


def in_order_of_trust(scorings: Sequence[Scoring]) -> list[Scoring]:
    """Put untouched predictions last, and our EDF+ file after the table that it was exported from."""
    tables = {
        stem(scoring.name) for scoring in scorings if scoring.exported and not EDF_NAME.search(scoring.name)
    }

    def is_export(scoring: Scoring) -> bool:
        return (
            bool(EDF_NAME.search(scoring.name)) and stem(scoring.name) in tables and not scoring.is_embedded
        )

    def rank(scoring: Scoring) -> tuple[bool, bool]:
        # The EDF+ files of store format 1 have no mark, so only the table beside them gives them away.
        is_untouched = not scoring.exported.is_corrected if scoring.exported else is_export(scoring)
        return is_untouched, is_export(scoring)

    return sorted(scorings, key=rank)
