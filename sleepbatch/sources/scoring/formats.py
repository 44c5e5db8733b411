"""Pick the reader for a scoring file, by its content."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.scoring import lists, tabular, times
from sleepbatch.sources.scoring.annotations import from_edf
from sleepbatch.sources.scoring.labels import code_table
from sleepbatch.sources.scoring.markup import read_xml
from sleepbatch.sources.scoring.model import Event, Scoring
from sleepbatch.sources.tables import Document, clock_seconds, split_header

EDF_NAME = re.compile(r"\.(edf|rec|bdf)(\.gz)?$", re.IGNORECASE)
_UCD_EVENT = re.compile(r"\s*(\d{1,2}:\d\d:\d\d)\s+(\S+)\s+(?:(?:PB|CS|EVENT)\s+)*(\d+)?", re.IGNORECASE)


def _read_ucd_events(document: Document, text: str) -> Scoring:
    """Under three header lines: clock time, type, a mark of periodic breathing or none, then the duration."""
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        match = _UCD_EVENT.match(line)
        if match and (clock := clock_seconds(match[1])) is not None:
            rows.append((clock, float(match[3] or 0), match[2].upper()))
        elif line.strip() and (rows or re.match(r"\s*\d", line)):
            raise document.problem("the row does not start with a clock time and a type. Correct it.", number)
    if not rows:
        return Scoring(document.name)
    starts = times.from_clocks([clock for clock, _, _ in rows])
    events = [
        Event(onset, length, kind) for onset, (_, length, kind) in zip(starts.seconds, rows, strict=True)
    ]
    return Scoring(document.name, events=events, clock_s=starts.clock_s)


def _read_document(document: Document, codes: Mapping[str, int]) -> Scoring:
    text = "" if document.is_workbook else document.text()
    opening = text.lstrip()[:1]
    if opening == "<":
        return read_xml(document, text, codes)
    if opening in ("[", "{"):
        return lists.read_json(document, text, codes)
    if "_respevt" in document.name.lower():
        return _read_ucd_events(document, text)
    stated_codes, seconds = lists.stated_in_comments(text)
    seconds = document.reading.label_seconds or seconds
    if re.match(r"ucddb\d+_stage", document.name, re.IGNORECASE):
        stated_codes, seconds = stated_codes or code_table("ucd"), seconds or 30
    document.reading = document.reading.model_copy(update={"label_seconds": seconds})
    rows = document.rows()
    # What a file says of itself outranks a setting that is meant for the whole cohort.
    codes = {**codes, **stated_codes} if lists.stated_in_comments(text)[0] else codes or stated_codes
    if table := split_header(rows, tabular.is_header):
        return tabular.read_table(document, *table, codes)
    return lists.read_list(document, rows, codes, seconds)


def parse_scoring(document: Document) -> Scoring:
    scoring = _read_document(document, code_table(document.reading.codes))
    scoring.warnings += dict.fromkeys(document.warnings)
    scoring.check_length()
    return scoring


def read_scoring(file: Location, reading: Reading, scratch: Path) -> tuple[Scoring, str]:
    """The scoring, and its file's SHA-256."""
    if EDF_NAME.search(file.name):
        edf = open_edf(file, scratch)
        scoring = from_edf(edf, code_table(reading.codes))
        scoring.check_length()
        return scoring, edf.checksums()[0]
    document = Document.read(file, reading)
    return parse_scoring(document), hashlib.sha256(document.content).hexdigest()
