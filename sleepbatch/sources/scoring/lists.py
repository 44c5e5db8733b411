"""Read scorings without a header: lists of labels (ISRUC, UCD, YASA, Luna .eannot) and Dreem JSON."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.scoring.labels import CODE_TABLES, integer, lights, named_stage
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, from_list
from sleepbatch.sources.tables import Row

_DREEM_NAME = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.json", re.IGNORECASE)
_MAX_TITLE_LINES = 10


def use_format(file: ScoringFile, codes: str) -> None:
    """Apply a format's code table. Its labels last 30 s, unless the job says otherwise."""
    file.codes.use_own(CODE_TABLES[codes])
    file.reading = file.reading.model_copy(update={"label_seconds": file.reading.label_seconds or EPOCH_S})


def learn_from_comments(file: ScoringFile) -> None:
    """Read the stage codes and the label length from `#` lines, such as "0: Wake" and "per 30 seconds"."""
    comments = " ".join(re.findall(r"^[ \t\"]*#.*", file.text[:10_000], re.MULTILINE))
    pairs = re.findall(r"(-?\d+)\s*[:=]\s*([A-Za-z]\w*)", comments)
    if codes := {int(code): stage for code, name in pairs if (stage := named_stage(name)) is not None}:
        file.codes.use_own(codes)
    length = re.search(r"(?:per|every) (\d+(?:\.\d+)?)?[ -]?s(?:ec(?:ond)?s?)?\b", comments, re.IGNORECASE)
    if length and not file.reading.label_seconds:
        file.reading = file.reading.model_copy(update={"label_seconds": float(length[1] or 1) or None})


def _length_mismatch(file: ScoringFile, label_count: int) -> float | None:
    """Return by how many labels a list is longer or shorter than the signal, or None without a signal."""
    if file.timeline.duration_s is None:
        return None
    available_s = file.timeline.duration_s - file.reading.label_offset_s
    return abs(available_s / (file.reading.label_seconds or EPOCH_S) - label_count) // 1


def _without_titles(file: ScoringFile, rows: Sequence[Row]) -> Sequence[Row]:
    """Remove the title lines at the top of a list.

    Mistaking a label for a title would shift the whole night, so any line that could be a label is kept.
    """
    occurrences = Counter(tuple(row.cells) for row in rows)
    titles = 0
    for row in rows[:_MAX_TITLE_LINES]:
        text, last = " ".join(row.cells), row.cells[-1]
        is_label = any(
            integer(cell) is not None or file.codes.stage(cell) is not None for cell in (text, last)
        )
        names_a_stage = re.fullmatch(r"\w+ sleep|(sleep )?stage \w+", text, re.IGNORECASE)
        if is_label or names_a_stage or len(text) <= 5 or occurrences[tuple(row.cells)] > 1:
            break
        titles += 1
    if titles == len(rows) or (
        _length_mismatch(file, len(rows)) == 0 and _length_mismatch(file, len(rows) - titles)
    ):
        return rows
    if titles:
        file.warnings.add(
            "title_skipped", f"{file.name}: skipped {counted(titles, 'line')} at the top as a title."
        )
    return rows[titles:]


def _with_empty_lines(file: ScoringFile, rows: Sequence[Row]) -> list[Row]:
    """Insert an unscored epoch for each empty line, unless the signal's length contradicts that."""
    lines = [row.line for row in rows]
    gaps = []
    for previous, following in pairwise(lines):
        gaps.append([line for line in range(previous + 1, following) if line not in file.comment_lines])
    empty = [line for gap in gaps for line in gap]
    is_double_spaced = len(gaps) > 1 and all(gaps)
    if not empty or is_double_spaced:
        return list(rows)
    if (_length_mismatch(file, len(rows)) or 0) < (_length_mismatch(file, len(rows) + len(empty)) or 0):
        file.warnings.add(
            "empty_lines_skipped",
            f"{file.name}: skipped {counted(len(empty), 'empty line')} between labels, because the "
            "signal is too short for more epochs. Write ? for an unscored epoch.",
        )
        return list(rows)
    file.warnings.add(
        "empty_lines_unscored",
        f"{file.name}: read {counted(len(empty), 'empty line')} between labels as UNSCORED.",
    )
    return sorted([*rows, *(Row(line, ["?"]) for line in empty)])


def from_labels(file: ScoringFile, rows: Sequence[Row]) -> Scoring:
    """Return the scoring for rows that each hold the label of one epoch."""
    stages = file.codes.stages(
        file.name, ((row.line, " ".join(row.cells)) for row in _with_empty_lines(file, rows))
    )
    return from_list(file.name, stages, file.reading.label_seconds, file.reading.label_offset_s)


def label_rows(file: ScoringFile) -> Sequence[Row]:
    """Return the rows of a file that has no header, without title lines and empty cells."""
    for end in (0, -1):
        file.codes.learn_device_words(row.cells[end] for row in file.rows)
    return _without_titles(file, [Row(row.line, [cell for cell in row.cells if cell]) for row in file.rows])


def _most(flags: np.ndarray) -> bool:
    return bool(2 * flags.sum() > len(flags))


def _time_headings(columns: Sequence[np.ndarray]) -> list[str] | None:
    """Name columns of numbers by how they relate: each row must mostly start where the last one ended."""
    steps = np.diff(columns[0])
    if columns[0][0] in (0, 1) and steps.min() > 0 and _most(steps == 1):
        rest = _time_headings(columns[1:]) if len(columns) > 1 else []
        return None if rest is None else ["epoch", *rest]
    if len(columns) == 1:
        on_grid = any((columns[0] % length == 0).all() for length in (EPOCH_S, 20))
        return ["onset"] if columns[0][0] == 0 and steps.min() > 0 and on_grid else None
    if len(columns) == 2 and steps.min() >= 0 and _most(steps > 1):
        for heading, ends in (("duration", columns[0] + columns[1]), ("end", columns[1])):
            if _most(np.isin(ends[:-1].round(2), columns[0].round(2)) & (ends > columns[0])[:-1]):
                return ["onset", heading]
    return None


def implied_header(file: ScoringFile, rows: Sequence[Row]) -> list[str] | None:
    """Infer the headings of a table without a header, or return None if they are not certain.

    The labels come first or last. The other columns are an epoch number, an onset, and a duration or an end.
    """
    if len(rows) < 2:
        return None
    width, _ = Counter(len(row.cells) for row in rows).most_common(1)[0]
    full_rows = [row.cells for row in rows if len(row.cells) == width]
    if width not in (2, 3, 4) or len(full_rows) < 2 or file.codes.stage(" ".join(full_rows[0])) is not None:
        return None
    if width == 2 and all(re.search(r"\d:\d\d:\d\d", cells[0]) for cells in full_rows):
        return ["time", "stage"]
    label = 0 if not any(re.fullmatch(r"[-+\d.,:e ]+", cells[0]) for cells in full_rows) else width - 1
    numbers = [
        file.numbers([cells[index] for cells in full_rows]) for index in range(width) if index != label
    ]
    columns = np.array(numbers, float)
    headings = None if np.isnan(columns).any() else _time_headings(list(columns))
    if headings is not None:
        has_events = "onset" in headings and any(
            (file.codes.stage(name) is None and file.vocabulary.family(name)) or lights(name)
            for name in {cells[label] for cells in full_rows}
        )
        headings.insert(label, "event" if has_events else "stage")
    return headings


def unknown_header(file: ScoringFile) -> Row | None:
    """The first row that is as wide as the table, if it has only words and no stage."""
    widths = Counter(sum(map(bool, row.cells)) for row in file.rows)
    width = max(widths, key=lambda count: widths[count], default=0)
    header = next((row for row in file.rows[:-1] if sum(map(bool, row.cells)) >= width > 1), None)
    if header is None or file.codes.group(" ".join(header.cells)):
        return None
    cells = list(filter(None, header.cells))
    return None if any(re.match(r"-?\d|.*:", cell) or file.codes.group(cell) for cell in cells) else header


def read_list(file: ScoringFile, rows: Sequence[Row]) -> Scoring:
    if len(rows) == 1 and file.codes.stage(" ".join(rows[0].cells)) is None:
        cells = rows[0].cells if len(rows[0].cells) > 1 else rows[0].cells[0].split()
        rows = [Row(rows[0].line, [cell]) for cell in cells]
    for row in rows:
        if len(row.cells) > 1 and file.codes.stage(" ".join(row.cells)) is None:
            raise file.problem(
                "it has several columns but no header that names them. "
                "Add a first line such as onset,duration,stage.",
                row.line,
            )
    return from_labels(file, rows)


def parsed_json(file: ScoringFile) -> Any:
    limits.check(limits.ANNOTATIONS, file.text.count(","), file.name)
    try:
        return json.loads(file.text)
    except (ValueError, RecursionError) as error:
        raise file.problem("the JSON is damaged. Export it again.", getattr(error, "lineno", None)) from None


def json_items(file: ScoringFile) -> list[Any]:
    labels = parsed_json(file)
    if isinstance(labels, dict):
        labels = next((labels[key] for key in ("hypnogram", "stages", "labels") if key in labels), [])
    return labels if isinstance(labels, list) else [[labels]]


def from_json_labels(file: ScoringFile, labels: Sequence[object]) -> Scoring:
    if any(isinstance(label, list | dict) for label in labels):
        raise file.problem(
            "a JSON scoring must be one list with a label or a record for each epoch. Save it in that form."
        )
    if _DREEM_NAME.fullmatch(file.name):
        use_format(file, "dreem")
    stages = file.codes.stages(file.name, ((None, "" if label is None else str(label)) for label in labels))
    return from_list(file.name, stages, file.reading.label_seconds, file.reading.label_offset_s)
