"""Scorings with one label after another and no times: plain lists, Luna, ISRUC text and Dreem JSON."""

import json
import re
from collections.abc import Mapping, Sequence

from sleepbatch.sources import limits
from sleepbatch.sources.scoring.labels import code_table, integer, named_stage, stage_of
from sleepbatch.sources.scoring.model import Scoring, from_list, listed_stages
from sleepbatch.sources.tables import Document, Row

_DREEM_NAME = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\.json", re.IGNORECASE)


def stated_in_comments(text: str) -> tuple[dict[str, int], float | None]:
    """The code table and label length that `#` lines give, as in "0: Wake" and "1 value per 30 seconds"."""
    comments = " ".join(re.findall(r"^[ \t\"]*#.*", text[:10_000], re.MULTILINE))
    pairs = re.findall(r"(-?\d+)\s*[:=]\s*([A-Za-z]\w*)", comments)
    codes = {code: stage for code, name in pairs if (stage := named_stage(name)) is not None}
    length = re.search(r"(?:per|every) (\d+(?:\.\d+)?)?[ -]?s(?:ec(?:ond)?s?)?\b", comments, re.IGNORECASE)
    return codes, (float(length[1] or 1) or None) if length else None


def read_list(
    document: Document, rows: Sequence[Row], codes: Mapping[str, int], seconds: float | None
) -> Scoring:
    filled = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    titles = 0
    # A short word may be a mistyped label, and skipping it would shift the whole night.
    while titles < min(len(filled), 10) and len(" ".join(filled[titles].cells)) > 5:
        if any(
            integer(cell) is not None or stage_of(cell, codes) is not None
            for cell in filled[titles].cells[-1:]
        ):
            break
        titles += 1
    if titles:
        document.warnings.append(f"{document.name}: took the first {titles} line(s) for a title.")
    filled = filled[titles:]
    if len(filled) == 1:
        filled = [Row(filled[0].line, [word]) for cell in filled[0].cells for word in cell.split()]
    counters = [integer(row.cells[0]) for row in filled if len(row.cells) == 2]
    numbered = counters in (list(range(len(filled))), list(range(1, len(filled) + 1)))
    for row in filled:
        if len(row.cells) > 1 and not numbered and stage_of(" ".join(row.cells), codes) is None:
            raise document.problem(
                "it has several columns but no header that names them. "
                "Add a first line such as onset,duration,stage.",
                row.line,
            )
    if filled and 0 < filled[-1].line - filled[0].line + 1 - len(filled) < len(filled) - 1:
        document.warnings.append(
            f"{document.name}: skipped blank lines between labels; write ? for an unscored epoch."
        )
    labels = ((row.line, row.cells[1] if numbered else " ".join(row.cells)) for row in filled)
    return from_list(document.name, listed_stages(document.name, labels, codes), seconds)


def read_json(document: Document, text: str, codes: Mapping[str, int]) -> Scoring:
    limits.check("annotations", text.count(","), document.name)
    try:
        labels = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise document.problem(
            "the JSON is damaged. Export it again.", getattr(error, "lineno", None)
        ) from None
    if isinstance(labels, dict):
        labels = next((labels[key] for key in ("hypnogram", "stages", "labels") if key in labels), [])
    if not isinstance(labels, list) or any(isinstance(label, list | dict) for label in labels):
        raise document.problem(
            "a JSON scoring must be one list with a label for each epoch. Save it as such."
        )
    seconds = document.reading.label_seconds
    if _DREEM_NAME.fullmatch(document.name):
        codes, seconds = codes or code_table("dreem"), seconds or 30
    texts = ((None, "" if label is None else str(label)) for label in labels)
    return from_list(document.name, listed_stages(document.name, texts, codes), seconds)
