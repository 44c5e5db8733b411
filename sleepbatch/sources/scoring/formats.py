"""Choose the reader for a scoring file from its content."""

import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sleepbatch.errors import abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.events import SortedEvents, sort_events
from sleepbatch.sleep.scorings import names_a_device
from sleepbatch.sources import limits
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.names import EDF_NAME
from sleepbatch.sources.scoring import (
    annotations,
    devices,
    domino,
    event_table,
    lists,
    luna,
    nsrr,
    rml,
    snooz,
    ucd,
    visbrain,
    wsc,
)
from sleepbatch.sources.scoring.columns import header_and_rows, names_its_labels, unknown_headings
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Timeline
from sleepbatch.sources.scoring.tabular import read_table
from sleepbatch.sources.signal_file import Annotation
from sleepbatch.sources.tables import Row, split_header

# The first reader that recognises a file reads it. Any other file is read as a table or a list.
_READERS: list[tuple[Callable[[ScoringFile], bool], Callable[[ScoringFile], Scoring]]] = [
    (rml.recognises, rml.read),
    (nsrr.recognises, nsrr.read),
    (lambda file: _is_json(file), lambda file: _read_json(file)),
    (event_table.recognises, event_table.read),
    (ucd.recognises, ucd.read),
    (domino.recognises, domino.read),
    (luna.recognises, luna.read),
    (wsc.recognises_log, wsc.read_log),
    (wsc.recognises_events, wsc.read_events),
    (snooz.recognises, snooz.read),
    (visbrain.recognises_seconds, visbrain.read_seconds),
    (visbrain.recognises, visbrain.read),
]
_OXIMETER_HEADING = re.compile(r"s[pa][o0]_?2|oxygen|o2_?sat|(sauerstoff)?sattigung|saturat")
# These formats have their own stage codes, and can be recognised only by the file name.
_CODES_BY_NAME = {r"ucddb\d+_stage.*": "ucd", r".*\.stg\.txt": "wsc"}


class ReadScoring(NamedTuple):
    scoring: Scoring
    events: SortedEvents
    checksum: str
    """The SHA-256 of the file. It is empty for the annotations inside a recording."""
    broken_rows: int = 0

    @property
    def row_counts(self) -> dict[str, int]:
        """What became of the rows. One that gives a stage and also an event counts as both."""
        scoring, events = self.scoring, self.events
        understood = len(scoring.marks) - len(events.left_out)
        return {
            "stages": len(scoring.spans),
            "events": len(events.events),
            "markers": len(scoring.lights) + understood - len(events.events),
            "left_out": len(events.left_out)
            + len(scoring.unused_stages)
            + scoring.idle_rows
            + self.broken_rows,
        }


def _json_table(items: Sequence[Any]) -> tuple[Row, list[Row]] | None:
    """Records with a key for each column, as ScoringHero writes them."""
    records = [record for item in items for record in (item if isinstance(item, list) else [item])]
    if not records or not all(isinstance(record, dict) for record in records):
        return None
    keys = list(dict.fromkeys(key for record in records for key in record))
    cells = [[record.get(key) for key in keys] for record in records]
    rows = [
        Row(number, ["" if isinstance(cell, list | dict | None) else str(cell) for cell in row])
        for number, row in enumerate(cells, 1)
    ]
    return Row(0, keys), rows


def _is_json(file: ScoringFile) -> bool:
    return file.text.lstrip()[:1] in ("[", "{")


def _read_json(file: ScoringFile) -> Scoring:
    items = lists.json_items(file)
    if (table := _json_table(items)) is None:
        return lists.from_json_labels(file, items)
    if not names_its_labels(file, *table):
        raise unknown_headings(file, table[0])
    return read_table(file, *table)


def table_in(file: ScoringFile) -> tuple[Row, list[Row]] | None:
    """The header and the rows of a device's export, or of a table of stages or events."""
    if table := devices.as_table(file):
        return table
    if not _is_json(file):
        return header_and_rows(file)
    table = _json_table(lists.json_items(file))
    return table if table and names_its_labels(file, *table) else None


def _read_table_or_list(file: ScoringFile) -> Scoring:
    lists.learn_from_comments(file)
    for pattern, codes in _CODES_BY_NAME.items():
        if re.fullmatch(pattern, file.name, re.IGNORECASE):
            lists.use_format(file, codes)
    if table := header_and_rows(file):
        return read_table(file, *table)
    if split_header(file.rows, lambda keys: len(keys) > 1 and any(map(_OXIMETER_HEADING.match, keys))):
        raise file.problem(
            "it is an oximeter's export, and a signal is not read from a table. Export it as EDF or "
            "convert it to that, and move this file out of the source."
        )
    rows = lists.label_rows(file)
    if file.name.lower().endswith(".stg.txt"):
        return read_table(file, Row(0, ["epoch", "user_defined_stage", "cast_defined_stage"]), rows)
    # A skipped line that is as wide as the rows is a header with unknown headings. Its columns could mean
    # anything, so only epoch numbers are inferred then.
    has_header = len(rows) < len(file.rows) and len(file.rows[-len(rows) - 1].cells) == len(rows[0].cells)
    if (headings := lists.implied_header(file, rows)) and (headings[0] == "epoch" or not has_header):
        return read_table(file, Row(0, headings), rows)
    if header := lists.unknown_header(file):
        raise unknown_headings(file, header)
    return lists.read_list(file, rows)


def _finish_reading(file: ScoringFile, scoring: Scoring, checksum: str) -> ReadScoring:
    scoring.check_length()
    scoring.warnings += dict.fromkeys(file.warnings)
    if file.has_lost_breathing_events:
        scoring.lost_breathing_events = True
        scoring.warnings.add(
            "broken_breathing_rows", f"{file.name}: the night has no AHI until its broken rows are corrected."
        )
    if unused := scoring.unused_stages:
        places = [f"line {mark.line}" if mark.line else f"{mark.onset:g} s" for mark in unused]
        text = (
            f"{file.name}: {counted(len(unused), 'row')} with the name of a stage did not fit among the "
            f"epochs, and gave no stage ({abbreviate(places, 4)}). If such a row is no note, correct its "
            "time or its "
            "duration."
        )
        scoring.warnings.add("stage_rows_not_used", text)
    scoring.merged_stages = sorted(file.codes.merged)
    scoring.from_device = file.is_device
    scoring.from_model |= file.is_device
    return ReadScoring(scoring, sort_events(scoring.marks, file.vocabulary), checksum, len(file.broken_lines))


def read_embedded(name: str, notes: Sequence[Annotation], reading: Reading) -> ReadScoring:
    """Read the annotations inside a recording."""
    file = ScoringFile(name, b"", reading)
    scoring = annotations.read_annotations(file, notes)
    scoring.is_embedded = True
    return _finish_reading(file, scoring, "")


def read_file(location: Location, reading: Reading, scratch: Path) -> ScoringFile:
    try:
        return ScoringFile.read(location, reading)
    except limits.TooLarge:
        if not devices.is_apple_export(location.read(2**15)):
            raise
    with location.failing_as_storage("read"), open(location.local_copy(scratch), "rb") as stream:
        return ScoringFile(location.name, devices.apple_sleep_records(stream), reading)


def read_scoring(
    location: Location, reading: Reading, timeline: Timeline, scratch: Path, scorer: str = ""
) -> ReadScoring:
    """`scorer` is the one after whom the file is named."""
    if EDF_NAME.search(location.name):
        edf, file = open_edf(location, scratch), ScoringFile(location.name, b"", reading)
        return _finish_reading(file, annotations.read_edf(file, edf), edf.checksums()[0])
    file = read_file(location, reading, scratch)
    file.timeline, file.scorer, file.is_device = timeline, scorer, names_a_device(scorer)
    readers = (read for recognises, read in _READERS if recognises(file))
    scoring = devices.read(file) or next(readers, _read_table_or_list)(file)
    return _finish_reading(file, scoring, hashlib.sha256(file.content).hexdigest())
