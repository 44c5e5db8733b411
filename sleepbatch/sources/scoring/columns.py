"""Interpret the headings of a scoring table, and find the column that holds the scorer's stages."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sleepbatch.errors import InputError, abbreviate, suggestion
from sleepbatch.sleep.scorings import CONSENSUS, names_a_device
from sleepbatch.sleep.stages import N1, N2
from sleepbatch.sources.clocks import split_clock
from sleepbatch.sources.scoring.labels import integer, named_stage, says_in_bed
from sleepbatch.sources.scoring.model import ScoringFile
from sleepbatch.sources.tables import MISSING, Row, split_header
from sleepbatch.text import column_key, listed

_UNITS = r"s|sec|secs|seconds|ms|msec|min|mins|minutes|h|hours|hh_mm_ss(_xxx)?|utc|gmt"
_UNIT = rf"(_(in_)?({_UNITS})|_?(utc|gmt|local))?"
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
    r"onset(_time)?|start(_?(date_?)?time(stamp)?|_at)?|begin|from|(clock_|elapsed_|date_?)?time(stamp)?|elapsed|seconds|latency|"
    rf"heure(_de_debut)?|debut|(start|anfangs|uhr)?zeit|beginn|hora(_de_inicio)?|inicio){_UNIT}",
    "date": rf"((start_?)?date|datum|fecha){_UNIT}",
    "duration": rf"(duration|duree|dauer|duracion|length|dur){_UNIT}",
    "end": rf"(end(_?(date_?)?time(stamp)?|_at)?|stop(_time)?|to|until|heure_de_fin|fin|ende|endzeit|"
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
    "end": rf"end_?date{_UNIT}",
    "duration": rf"(\w+_)?(epoch|stage|event)_(duration|length){_UNIT}",
    "stage": r"\w+_(sleep|epoch|scored|aasm)_stages?(_\w+)?|(aasm|psg|rk)_stages?",
}
_FURTHER_SCORER = re.compile(r"(scorer|rater)_?[2-9b](_\w+)?")
# Columns such as "stage_probability" describe a stage but do not name it.
_ABOUT_A_STAGE = re.compile(
    r"\w+_(prob\w*|conf\w*|duration|onset|start|end|time|id|name|channel|offset|updated)(_\w+)?"
)
# These headings are too common to go by. Their cells must be stages too.
_MAYBE_STAGE = re.compile(
    rf"(sleep_?)?(level|state|status|phase)|a?sleep|sle_?sco|sleep_?(or_)?a?wake|ref(erence)?|psg|"
    rf"gold_standard|{_HUMAN}"
)
_LENGTH_OR_ONSET = re.compile(r"s|secs?|seconds|mins?|minutes")
_TOTAL = re.compile("minutes_(asleep|awake)|sleep_(seconds|duration|efficiency|score)|total_sleep")
# A clock time, a spreadsheet's serial date with a fraction, or a Unix time.
_TIME_OF_DAY = re.compile(r":|^\d{5}[.,]\d*[1-9]|^\d{10}")
_LARGEST_CODE = 10
_MOST_LABELS = 12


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


def keys_of(file: ScoringFile, header: Row) -> list[str]:
    """The key of each heading. One that `source.columns` explains gets its meaning, and takes it over."""
    meanings = {column_key(heading): meaning for heading, meaning in file.reading.columns.items()}
    keys = [column_key(cell) for cell in header.cells]
    taken = {index for key in keys if meanings.get(key) in _HEADINGS for index in _find(keys, meanings[key])}

    def explained(key: str) -> str:
        unit = re.search(rf"_({_UNITS})$", key) if meanings[key] in ("onset", "duration", "end") else None
        return meanings[key] + (unit[0] if unit else "")

    return [
        explained(key) if key in meanings else "ignore" if index in taken else key
        for index, key in enumerate(keys)
    ]


def has_own_times(keys: Sequence[str]) -> bool:
    return any(_find(keys, kind) for kind in ("onset", "end", "epoch"))


def time_column(keys: Sequence[str]) -> int | None:
    return next((index for kind in ("onset", "epoch", "date") for index in _find(keys, kind)), None)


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
    further = {*map(column_key, file.reading.scorers)}
    humans = [
        index for index in humans if keys[index] not in further and not names_a_device(keys[index])
    ] or humans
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
                    f"its column {key} may hold the rows' times. If so, set source.columns.{key}=onset."
                )
            file.warnings.add(
                "rows_as_consecutive",
                f"{file.name}: its rows were read as consecutive. "
                f"If the column {key} holds their times, set source.columns.{key}=onset.",
            )
    return None


def _labels(rows: Sequence[Row], column: int) -> list[str]:
    cells = Counter(row.at(column) for row in rows)
    return [cell for cell in cells if cell.casefold() not in MISSING and not says_in_bed(cell)]


def _are_codes(labels: Sequence[str]) -> bool:
    return bool(labels) and all(
        (code := integer(label)) is not None and abs(code) <= _LARGEST_CODE for label in labels
    )


def _stage_columns_by_cells(
    file: ScoringFile, columns: Columns, rows: Sequence[Row], known: Sequence[int]
) -> list[int]:
    """Find the stages under a scorer's name, and under any other heading if the table has no `known` ones."""
    named = {column_key(name) for name in (file.reading.scorer, *file.reading.scorers) if name}
    has_stages = bool(known) or any(
        named_stage(label) in (N1, N2) for column in columns.events for label in _labels(rows, column)
    )
    found = []
    for index, key in enumerate(columns.keys):
        is_event = index in columns.events
        if index in known or key == "ignore" or (index in columns.used and not is_event):
            continue
        if has_stages and key not in named:
            continue
        labels = _labels(rows, index)
        is_likely = key in named or _MAYBE_STAGE.fullmatch(key) or is_model_output(key) or names_a_device(key)
        if (
            not labels
            or len(labels) > _MOST_LABELS
            or (len(labels) == 1 and not (is_likely or key == "value"))
        ):
            continue
        has_words = file.codes.learn_device_words(row.at(index) for row in rows if row.at(index) in labels)
        stages = [file.codes.stage(label) for label in labels if integer(label) is None]
        known_words = sum(stage is not None for stage in stages)
        # Under a scorer's heading, one mistyped label must give an error, and not hide the column.
        are_words = known_words > (len(labels) / 2 if is_likely else len(labels) - 1) and (
            has_words or not is_event
        )
        if are_words or (is_likely and _are_codes(labels) and (len(labels) > 1 or key in named)):
            found.append(index)
    # An events table may say whether each event lay in sleep.
    lists_events = any(
        file.vocabulary.family(label)
        for column in columns.events
        if column not in found
        for label in _labels(rows, column)
    )
    return [index for index in found if columns.keys[index] in named or not lists_events]


def _refuse_unclear_codes(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> None:
    """An actigraph's button gives 0 and 1, as its stages do."""
    if not columns.events or not _are_codes(labels := _labels(rows, columns.events[0])):
        return
    rivals = [
        key
        for index, key in enumerate(columns.keys)
        if index not in columns.used and key != "ignore" and _are_codes(own := _labels(rows, index))
        if len(own) > 1 and all(file.codes.group(label) for label in own)
    ]
    if rivals and all(file.codes.group(label) for label in labels):
        raise file.problem(
            f"the stages may be in the column {listed([columns.keys[columns.events[0]], *rivals], 'or')}. "
            f"Name the right one, as in --set source.columns.{rivals[0]}=stage."
        )


def _find_lengths(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> None:
    """A column "seconds" holds durations if it neither starts from 0 nor rises."""
    for index, key in enumerate(columns.keys):
        if columns.duration is None and _LENGTH_OR_ONSET.fullmatch(key) and columns.stage is not None:
            values = np.array(file.numbers([row.at(index) for row in rows]), float)
            values = values[np.isfinite(values)]
            if len(values) and values.min() > 0 and (np.diff(values) <= 0).any():
                columns.duration = index
                columns.onset = next(
                    (other for other in _find(columns.keys, "onset") if other != index), None
                )


def _has_clocks(rows: Sequence[Row], column: int | None) -> bool:
    return 2 * sum(bool(_TIME_OF_DAY.search(row.at(column))) for row in rows) > len(rows)


def _by_headings(keys: list[str]) -> Columns:
    def first(kind: str) -> int | None:
        indices = _find(keys, kind)
        return indices[0] if indices else None

    return Columns(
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


def find_columns(file: ScoringFile, header: Row, units: Row | None, rows: Sequence[Row]) -> Columns:
    """Identify the columns of a table. `units` is the row of units below the header, if there is one."""
    keys = keys_of(file, header)
    columns = _by_headings(keys)
    if columns.onset is None and _has_clocks(rows, columns.date):
        columns.onset, columns.date = columns.date, None
    if (
        columns.end is not None
        and re.match("end_?date(?!_?time)", keys[columns.end])
        and not _has_clocks(rows, columns.end)
    ):
        columns.end = None
    candidates = _find(keys, "stage")
    if by_cells := _stage_columns_by_cells(file, columns, rows, candidates):
        columns.events = columns.events if candidates else []
        candidates = sorted([*candidates, *by_cells])
    if not candidates:
        _refuse_unclear_codes(file, columns, rows)
    if not _first_scorer_is_in_events(file, columns, candidates, rows):
        columns.stage = _choose_stage_column(file, keys, candidates)
    if columns.stage is None or keys[columns.stage] != "original_stage":
        columns.other_stages = [index for index in candidates if index != columns.stage]
    _find_lengths(file, columns, rows)
    if columns.onset is None and columns.epoch is None:
        columns.onset = _guess_onset_column(file, columns, rows)
    if units:
        for index in (columns.onset, columns.duration, columns.end):
            unit = column_key(units.at(index))
            if (
                index is not None
                and re.fullmatch(_UNITS, unit)
                and not re.search(rf"_({_UNITS})$", keys[index])
            ):
                keys[index] += f"_{unit}"
    return columns


def names_its_labels(file: ScoringFile, header: Row, rows: Sequence[Row]) -> bool:
    """Whether a heading names stages or events, or else one names times and a column holds stages."""
    keys = keys_of(file, header)
    if is_header(keys):
        return True
    named = {column_key(name) for name in (file.reading.scorer, *file.reading.scorers) if name}
    is_table = time_column(keys) is not None or bool({*keys} & {*named, "reference"})
    return is_table and bool(_stage_columns_by_cells(file, _by_headings(keys), rows, []))


def header_and_rows(file: ScoringFile) -> tuple[Row, list[Row]] | None:
    def explained(keys: list[str]) -> list[str]:
        return keys_of(file, Row(0, keys))

    named = {*map(column_key, file.reading.scorers), "reference"}
    table = split_header(file.rows, lambda keys: is_header(explained(keys))) or split_header(
        file.rows,
        lambda keys: len(keys) > 1 and (time_column(explained(keys)) is not None or bool(named & {*keys})),
    )
    return table if table and names_its_labels(file, *table) else None


def unknown_headings(file: ScoringFile, header: Row) -> InputError:
    keys = list(filter(None, keys_of(file, header)))
    found = f"its headings are {abbreviate(keys, 8)}, and none names"
    if any(map(_TOTAL.search, keys)):
        return file.problem(f"{found} the stages over time. It seems to hold only totals. Export the stages.")
    times = "" if time_column(keys) is not None else ' Name the times too, as "onset", "duration" or "epoch".'
    return file.problem(
        f"{found} stages or events. Name that column, as in --set source.columns.{keys[-1]}=stage.{times}"
    )
