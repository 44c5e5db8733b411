"""Scorings with a header row: BIDS events, RemLogic, Noxturnal, ISRUC workbooks and plain tables."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from sleepbatch.errors import suggestion
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources.scoring import times
from sleepbatch.sources.scoring.labels import code_table, integer, lights, stage_of
from sleepbatch.sources.scoring.model import (
    Event,
    Scoring,
    Span,
    listed_stages,
    unknown_label,
    with_durations,
)
from sleepbatch.sources.tables import MISSING, Document, Row, column_key

_UNIT = r"(_(in_)?(s|sec|secs|seconds|ms|msec|min|mins|minutes|h|hours|hh_mm_ss(_xxx)?))?"
_COLUMNS = {
    "onset": r"(onset|start(_?time)?|(clock_|elapsed_|date_?)?time(stamp)?|elapsed|heure_de_debut|debut|"
    rf"(start)?zeit|anfangszeit|seconds){_UNIT}",
    "duration": rf"(duration|duree|dauer|length|dur){_UNIT}",
    "end": rf"(end(_?time)?|stop(_time)?|heure_de_fin|fin|endzeit){_UNIT}",
    "epoch": r"(epoch|epoque|epoche)(_?(number|no|nr|index))?",
    "stage": r"(sleep_?)?(stages?|stade|stadium|hypno(gram)?|score)|schlafstadium|original_stage|"
    r"(stage|scorer|rater)_?\w+",
    "event": r"trial_?type|events?(_type|_name)?|evenement|ereignis|description|annotation|label|type|value",
}
_ISRUC_EVENTS = {
    "AR": "Arousal",
    "OH": "Obstructive hypopnea",
    "CH": "Central hypopnea",
    "MH": "Mixed hypopnea",
}
_ISRUC_EVENTS |= {"OA": "Obstructive apnea", "CA": "Central apnea", "MA": "Mixed apnea", "PLM": "PLM"}


def _columns(keys: Sequence[str], kind: str) -> list[int]:
    return [index for index, key in enumerate(keys) if re.fullmatch(_COLUMNS[kind], key)]


def is_header(keys: list[str]) -> bool:
    labelled = [keys[index] for index in _columns(keys, "stage") if stage_of(keys[index], {}) is None]
    placed = _columns(keys, "onset") or _columns(keys, "epoch") or sum(map(bool, keys)) == 1
    return bool(labelled or (_columns(keys, "event") and placed))


def _scorer_column(document: Document, keys: Sequence[str]) -> tuple[int | None, list[int]]:
    """The column of stages to use, and those of other scorers."""
    columns = _columns(keys, "stage")
    names = [keys[index] for index in columns]
    if len(columns) < 2:
        return (columns[0] if columns else None), []
    # "stage_ai" is a program's opinion, and "original_stage" the same scoring in finer classes.
    chosen = document.reading.scorer or next((n for n in ("original_stage", "stage_hum") if n in names), None)
    if chosen is None:
        raise document.problem(
            f"it has several scorings: {', '.join(names)}. Choose with --set source.scorer=NAME."
        )
    matches = [i for i in columns if column_key(chosen) in (keys[i], re.sub(r"^[a-z]+_?", "", keys[i]))]
    if not matches:
        raise document.problem(f'it has no scorer "{chosen}". {suggestion(chosen, names)}')
    return matches[0], [index for index in columns if index != matches[0]]


def _numbered(document: Document, rows: Sequence[Row], column: int) -> np.ndarray:
    numbers = document.numbers([row.at(column) for row in rows])
    for row, number in zip(rows, numbers, strict=True):
        if number is None or not number.is_integer() or number < 0:
            raise document.problem(f'"{row.at(column)[:20]}" is not an epoch number. Correct it.', row.line)
    epochs = np.array(numbers, float)
    if epochs.min() > 1:
        document.warnings.append(
            f"{document.name}: epochs start at {epochs.min():.0f}; took them as counted from 1."
        )
    return epochs - min(epochs.min(), 1)


def _timing(
    document: Document, keys: list[str], rows: Sequence[Row], scoring: Scoring
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's onset and duration. A duration of 0 is not stated."""
    onset, duration, end, epoch = (
        next(iter(_columns(keys, k)), None) for k in ("onset", "duration", "end", "epoch")
    )
    lengths = None if duration is None else times.durations(document, rows, duration, keys[duration])
    if onset is None:
        step = document.reading.label_seconds or EPOCH_S
        if epoch is None and lengths is not None:
            lengths = np.nan_to_num(lengths, nan=step)
            return np.cumsum(lengths) - lengths, lengths
        if lengths is not None and np.ptp(lengths) == 0 and lengths[0] > 0:
            step = lengths[0]
        else:
            scoring.length_assumed = document.reading.label_seconds is None
        return step * (np.arange(len(rows)) if epoch is None else _numbered(document, rows, epoch)), np.full(
            len(rows), step
        )
    starts = times.onsets(document, rows, onset, keys[onset])
    scoring.clock_s, scoring.dates = starts.clock_s, list(starts.dates)
    if lengths is None:
        lengths = np.zeros(len(rows)) if end is None else times.until(document, rows, end, keys[end], starts)
    if len(negative := np.flatnonzero(lengths < 0)):
        raise document.problem("the row ends before it starts. Correct it.", rows[negative[0]].line)
    return starts.seconds, np.nan_to_num(lengths)


def _data_rows(header: Row, keys: list[str], rows: Sequence[Row], document: Document) -> list[Row]:
    """Without a row of units, and without stray cells beside or under the table."""
    used = [index for kind in _COLUMNS for index in _columns(keys, kind)]
    if rows and all(re.fullmatch(r"(\[.*\]|\(.*\))?", cell) for cell in rows[0].cells):
        for index in used:
            if not re.search(rf".{_UNIT[:-1]}$", keys[index]) and re.fullmatch(
                _UNIT, "_" + column_key(rows[0].at(index))
            ):
                keys[index] += "_" + column_key(rows[0].at(index))
        rows = rows[1:]
    for row in rows:
        if any(row.cells[len(header.cells) :]) and not document.is_workbook:
            raise document.problem(
                "the row has more cells than the header. Quote cells that hold the separator.", row.line
            )
    return [row for row in rows if any(row.at(index) for index in used)]


def _refuse_hidden_stages(scoring: Scoring, codes: Mapping[str, int]) -> None:
    """An "event" that fills whole epochs where there is no stage is a stage in words that we do not know."""
    starts = np.array([span.onset for span in scoring.spans])
    reach = np.maximum.accumulate([span.onset + span.duration for span in scoring.spans] or [0])
    doubts: dict[str, bool] = {}
    for onset, duration, label in scoring.events:
        before = np.searchsorted(starts, onset + 1) - 1
        alone = before < 0 or reach[before] < onset + 1
        on_grid = (onset - (starts[0] if len(starts) else scoring.events[0].onset)) % EPOCH_S == 0
        fits = alone and on_grid and duration % EPOCH_S == 0 and (duration > 0 or integer(label) is not None)
        doubts[label] = doubts.get(label, True) and bool(fits)
    for label in (label for label, doubtful in doubts.items() if doubtful):
        if len(starts) or all(doubts.values()):
            raise unknown_label(scoring.name, label, None, codes)


def read_table(document: Document, header: Row, rows: Sequence[Row], codes: Mapping[str, int]) -> Scoring:
    keys = [column_key(cell) for cell in header.cells]
    rows = _data_rows(header, keys, rows, document)
    scoring = Scoring(document.name)
    if not rows:
        return scoring
    if "stage_hum" in keys:
        codes = codes or code_table("boas")
    stage, others = _scorer_column(document, keys)
    event = min(_columns(keys, "event"), key=lambda index: keys[index] in ("value", "type"), default=None)
    timed = bool(_columns(keys, "onset"))
    if stage is None and not timed:
        stage, event = event, None
    # RemLogic repeats the current stage on every event's row; its stages proper are among the events.
    if timed and any(row.at(event).upper().startswith("SLEEP-") for row in rows):
        stage = None
    placed = list(zip(rows, *_timing(document, keys, rows, scoring), strict=True))

    def spans(column: int) -> list[Span]:
        own = [item for item in placed if not timed or item[0].at(column).casefold() not in MISSING]
        stages = listed_stages(document.name, ((row.line, row.at(column)) for row, _, _ in own), codes)
        return with_durations([Span(onset, n, code) for (_, onset, n), code in zip(own, stages, strict=True)])

    events = [
        Event(onset, n, row.at(event)) for row, onset, n in placed if row.at(event).casefold() not in MISSING
    ]
    if stage is None:
        scoring.add_timed(events, codes)
        _refuse_hidden_stages(scoring, codes)
        return scoring
    scoring.spans = spans(stage)
    scoring.others = {keys[column]: spans(column) for column in others if keys[stage] != "original_stage"}
    for onset, length, text in events:
        names = [text] if timed else [_ISRUC_EVENTS.get(code.strip(), "") for code in text.split(",")]
        scoring.events += [
            Event(onset, length, n) for n in names if n and not lights(n) and stage_of(n, codes) is None
        ]
    for row, onset, length in placed:
        for state in filter(None, (lights(cell) for cell in row.cells if len(cell) > 3)):
            scoring.mark_lights(state, onset + length * (state == "on" and not timed))
    return scoring
