"""Interpret the headings of a scoring table, and find the column that holds the scorer's stages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sleepbatch.errors import suggestion
from sleepbatch.sleep.scorings import CONSENSUS
from sleepbatch.sources.clocks import split_clock
from sleepbatch.sources.scoring.labels import named_stage
from sleepbatch.sources.scoring.model import ScoringFile
from sleepbatch.sources.tables import Row
from sleepbatch.text import column_key

_UNITS = r"s|sec|secs|seconds|ms|msec|min|mins|minutes|h|hours|hh_mm_ss(_xxx)?|utc"
_UNIT = rf"(_(in_)?({_UNITS}))?"
_STAGE = (
    r"(sleep_?)?(stag(es?|ing)|hypno(gram)?|scor(e|ing\d?))|stade(_d[eu]_sommeil)?|(schlaf)?(stadium|phase)|"
    r"(fase|etapa|estadio)(_del?_sueno)?"
)
_MODEL = (
    r"ai|auto|automat(ic|ed|isch)|autoscored?|pred|predicted|predictions?|model|machine|computer|device|"
    r"algo|algorithm|ml|dl|cnn|yasa|gssc|u_?sleep|pops|cast"
)
_HUMAN = r"hum|human|manual|expert|true|scored|user_defined|original|consensus"
_HEADINGS = {
    "onset": r"((epoch|event)_(start_?time|onset)|t_start|clock|time_of_day|time_\w*mm_ss\w*|"
    r"onset(_time)?|start(_?time)?|begin|(clock_|elapsed_|date_?)?time(stamp)?|elapsed|seconds|latency|"
    rf"heure(_de_debut)?|debut|(start|anfangs|uhr)?zeit|beginn|hora(_de_inicio)?|inicio){_UNIT}",
    "date": r"(start_)?date|datum|fecha",
    "duration": rf"(duration|duree|dauer|duracion|length|dur){_UNIT}",
    "end": rf"(end(_?time)?|stop(_time)?|heure_de_fin|fin|ende|endzeit|"
    rf"hora_(de_fin(alizacion)?|final)){_UNIT}",
    "epoch": r"(epoch|epoque|epoche|epoca)(_?(number|no|nr|index))?",
    "stage": rf"{_STAGE}|(stage|scorer|rater)_?\w+|sleep_stage_\w+|"
    rf"({_MODEL}|{_HUMAN})(_defined)?_({_STAGE})|predict(ed|ions?)|y_(pred|true)|yasa|gssc|u_?sleep",
    "event": r"trial_?type|events?(_type|_name)?|(type_d_)?evenement|ereignis(typ)?|(tipo_de_)?evento|"
    r"description|annotations?|label|type|value",
    # An event's name may be split between these and the event column, as in "Respiratory, Hypopnea".
    "category": r"(event_)?(category|class|group|family|type)",
    "name": r"name|sub_?type|text",
    "channel": r"channels?|ch_?names?|location|signal_?location|kanal|canal|voie",
    "deleted": r"(is_)?(deleted|removed|rejected)",
}
# These count only in a table that has no usual heading of their kind.
_LONG_HEADINGS = {
    "onset": r"(\w+_)?(epoch|stage|event)_(start(_time)?|onset)(_\w+)?|"
    r"(start_time|onset)_(from|since|after)_\w+",
    "duration": rf"(\w+_)?(epoch|stage|event)_(duration|length){_UNIT}",
    "stage": r"\w+_(sleep|epoch|scored|aasm)_stages?(_\w+)?|(aasm|psg|rk)_stages?",
}
_FURTHER_SCORER = re.compile(r"(scorer|rater)_?[2-9b](_\w+)?")
# Columns such as "stage_probability" describe a stage but do not name it.
_ABOUT_A_STAGE = re.compile(r"\w+_(prob\w*|conf\w*|duration|onset|start|end|time|id|channel)(_\w+)?")


def _find(keys: Sequence[str], kind: str) -> list[int]:
    """Return the indices of the columns whose heading is of this kind in `_HEADINGS`."""
    for pattern in filter(None, (_HEADINGS[kind], _LONG_HEADINGS.get(kind))):
        found = [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]
        if kind == "stage":
            # A column of codes may repeat a column of labels.
            repeats = {f"{key}_{ending}" for key in keys for ending in ("value", "code")}
            found = [
                index
                for index in found
                if keys[index] not in repeats and not _ABOUT_A_STAGE.fullmatch(keys[index])
            ]
        if found:
            return found
    return []


def _event_columns(keys: Sequence[str]) -> list[int]:
    """Return the columns that may name an event, with the best first.

    A column headed "name" may hold the patient's name, so it is used only if there is also a category column.
    """
    events = sorted(_find(keys, "event"), key=lambda index: keys[index] in ("value", "type"))
    return events or (_find(keys, "name") if _find(keys, "category") else [])


def is_header(keys: list[str]) -> bool:
    """Return whether a row with these column keys is the header of a scoring table."""
    filled = [key for key in keys if key]
    if len(filled) == 1:
        # Alone on its line, "Stage B" is more likely an unknown label than a heading.
        key = filled[0]
        if re.fullmatch(r"(sleep_)?stage_?\w+", key) and not re.search(rf"(s|_({_MODEL}|{_HUMAN}))$", key):
            return False
    for index in _find(keys, "stage"):
        if named_stage(keys[index]) is None or is_model_output(keys[index]):
            return True
    has_times = bool(_find(keys, "onset") or _find(keys, "epoch"))
    return bool(_event_columns(keys)) and (has_times or len(filled) == 1)


def has_own_times(keys: Sequence[str]) -> bool:
    return any(_find(keys, kind) for kind in ("onset", "end", "epoch"))


def is_model_output(key: str) -> bool:
    return bool(re.search(rf"(^|_|(?<=stage))({_MODEL})\d*(_|$)", key))


@dataclass
class Columns:
    """The index of each column that a table has."""

    keys: list[str]
    onset: int | None
    date: int | None
    duration: int | None
    end: int | None
    epoch: int | None
    events: list[int]
    """The columns that may name an event, with the best first."""
    categories: list[int]
    names: list[int]
    deleted: int | None
    channel: int | None
    stage: int | None = None
    other_stages: list[int] = field(default_factory=list)

    @property
    def is_stage_picked(self) -> bool:
        """Whether the stage column was chosen deliberately, so that no event column may replace it."""
        name = "" if self.stage is None else self.keys[self.stage]
        is_a_scorer = bool(self.other_stages or _FURTHER_SCORER.fullmatch(name))
        return is_a_scorer or name == "original_stage" or is_model_output(name)

    @property
    def used(self) -> list[int]:
        single = (self.onset, self.duration, self.end, self.epoch, self.stage)
        return [index for index in (*single, *self.events, *self.other_stages) if index is not None]


def _choose_stage_column(file: ScoringFile, keys: Sequence[str], candidates: Sequence[int]) -> int | None:
    """Return the stage column to use. Automatic staging is used only if source.scorer names it."""
    humans = [index for index in candidates if not is_model_output(keys[index])]
    names = [keys[index] for index in candidates]
    if file.reading.scorer:
        chosen = column_key(file.reading.scorer)
        for index in candidates:
            if chosen in (keys[index], re.sub(r"^[a-z]+_?", "", keys[index]), keys[index].partition("_")[0]):
                return index
        if chosen == CONSENSUS and humans:
            return humans[0]
        if len(candidates) > 1:
            raise file.problem(f'it has no scorer "{file.reading.scorer}". {suggestion(chosen, names)}')
    # "original_stage" is the same scoring in finer classes.
    if preferred := [index for index in humans if keys[index] in ("original_stage", "stage_hum")]:
        return preferred[0]
    if len(humans) > 1:
        raise file.problem(
            f"it has several scorings: {', '.join(names)}. Choose with --set source.scorer=NAME."
        )
    if candidates and not humans:
        file.warnings.add(
            "automatic_staging",
            f"{file.name}: {names[0]} holds automatic staging, so it is not used as the scoring. "
            f"To use it anyway, add --set source.scorer={names[0]}.",
        )
    return humans[0] if humans else None


def _first_scorer_is_in_events(
    file: ScoringFile, columns: Columns, candidates: Sequence[int], rows: Sequence[Row]
) -> bool:
    """BIDS has the stages in trial_type, and a further scorer's may stand beside them."""
    if not (
        columns.events
        and candidates
        and all(_FURTHER_SCORER.fullmatch(columns.keys[index]) for index in candidates)
    ):
        return False
    is_chosen = column_key(file.reading.scorer or "1") in (
        "1",
        "scorer1",
        "scorer_1",
        CONSENSUS,
        columns.keys[columns.events[0]],
    )
    return is_chosen and any(file.codes.stage(row.at(columns.events[0])) is not None for row in rows)


def is_row_of_units(row: Row) -> bool:
    return all(re.fullmatch(r"(\[.*\]|\(.*\))?", cell) for cell in row.cells)


def _guess_onset_column(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> int | None:
    """Look for a column of times whose heading is not known.

    If such a column were ignored, the rows would wrongly be treated as consecutive.
    """
    for index, key in enumerate(columns.keys):
        cells = [row.at(index) for row in rows]
        if index in columns.used or len(set(cells)) < max(2, len(cells) / 2):
            continue
        if 2 * sum(bool(split_clock(cell)) and cell.count(":") > 1 for cell in cells) > len(cells):
            return index
        if re.search("start|onset|begin|time|sec", key):
            numbers = file.numbers(cells)
            if None in numbers:
                continue
            steps = np.diff(np.array(numbers, float))
            if columns.duration is None and np.ptp(steps) > 0.01 * steps.min():
                raise file.problem(
                    f'its column {key} may hold the rows\' times. If so, rename it to "onset".'
                )
            file.warnings.add(
                "rows_as_consecutive",
                f"{file.name}: its rows were read as consecutive. "
                f'If the column {key} holds their times, rename it to "onset".',
            )
    return None


def find_columns(file: ScoringFile, header: Row, units: Row | None, rows: Sequence[Row]) -> Columns:
    """Identify the columns of a table. `units` is the row of units below the header, if there is one."""
    keys = [column_key(cell) for cell in header.cells]

    def first(kind: str) -> int | None:
        indices = _find(keys, kind)
        return indices[0] if indices else None

    columns = Columns(
        keys,
        onset=first("onset"),
        date=first("date"),
        duration=first("duration"),
        end=first("end"),
        epoch=first("epoch"),
        events=_event_columns(keys),
        categories=_find(keys, "category"),
        names=_find(keys, "name"),
        deleted=first("deleted"),
        channel=first("channel"),
    )
    columns_with_units = (columns.onset, columns.duration, columns.end)
    candidates = _find(keys, "stage")
    if not _first_scorer_is_in_events(file, columns, candidates, rows):
        columns.stage = _choose_stage_column(file, keys, candidates)
    if columns.stage is None or keys[columns.stage] != "original_stage":
        columns.other_stages = [index for index in candidates if index != columns.stage]
    if columns.onset is None and columns.epoch is None:
        columns.onset = _guess_onset_column(file, columns, rows)
    if units:
        for index in columns_with_units:
            unit = column_key(units.at(index))
            if (
                index is not None
                and re.fullmatch(_UNITS, unit)
                and not re.search(rf"_({_UNITS})$", keys[index])
            ):
                keys[index] += f"_{unit}"
    return columns
