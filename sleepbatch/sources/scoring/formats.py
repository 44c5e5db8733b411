"""Choose the reader for a scoring file from its content."""

import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from sleepbatch.errors import abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.events import SortedEvents, sort_events
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.names import EDF_NAME
from sleepbatch.sources.scoring import annotations, domino, lists, luna, nsrr, rml, snooz, ucd, visbrain, wsc
from sleepbatch.sources.scoring.columns import is_header
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Timeline
from sleepbatch.sources.scoring.tabular import read_table
from sleepbatch.sources.signal_file import Annotation
from sleepbatch.sources.tables import Row, split_header
from sleepbatch.text import column_key

# The first reader that recognises a file reads it. Any other file is read as a table or a list.
_READERS: list[tuple[Callable[[ScoringFile], bool], Callable[[ScoringFile], Scoring]]] = [
    (rml.recognises, rml.read),
    (nsrr.recognises, nsrr.read),
    (lambda file: file.text.lstrip()[:1] in ("[", "{"), lambda file: _read_json(file)),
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


def _read_json(file: ScoringFile) -> Scoring:
    """A list of labels, or records with a key for each column, as ScoringHero writes them."""
    items = lists.json_items(file)
    records = [record for item in items for record in (item if isinstance(item, list) else [item])]
    if not records or not all(isinstance(record, dict) for record in records):
        return lists.from_json_labels(file, items)
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not is_header([column_key(key) for key in keys]):
        raise file.problem(
            'its records have no key such as "stage" or "event". Rename the one with the labels.'
        )
    cells = [[record.get(key) for key in keys] for record in records]
    rows = [
        Row(number, ["" if isinstance(cell, list | dict | None) else str(cell) for cell in row])
        for number, row in enumerate(cells, 1)
    ]
    return read_table(file, Row(0, keys), rows)


def _read_table_or_list(file: ScoringFile) -> Scoring:
    lists.learn_from_comments(file)
    for pattern, codes in _CODES_BY_NAME.items():
        if re.fullmatch(pattern, file.name, re.IGNORECASE):
            lists.use_format(file, codes)
    if table := split_header(file.rows, is_header):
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
    return ReadScoring(scoring, sort_events(scoring.marks, file.vocabulary), checksum, len(file.broken_lines))


def read_embedded(name: str, notes: Sequence[Annotation], reading: Reading) -> ReadScoring:
    """Read the annotations inside a recording."""
    file = ScoringFile(name, b"", reading)
    scoring = annotations.read_annotations(file, notes)
    scoring.is_embedded = True
    return _finish_reading(file, scoring, "")


def read_scoring(location: Location, reading: Reading, timeline: Timeline, scratch: Path) -> ReadScoring:
    if EDF_NAME.search(location.name):
        edf, file = open_edf(location, scratch), ScoringFile(location.name, b"", reading)
        return _finish_reading(file, annotations.read_edf(file, edf), edf.checksums()[0])
    file = ScoringFile.read(location, reading)
    file.timeline = timeline
    reader = next((read for recognises, read in _READERS if recognises(file)), _read_table_or_list)
    return _finish_reading(file, reader(file), hashlib.sha256(file.content).hexdigest())
