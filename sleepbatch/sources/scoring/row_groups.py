"""Choose the rows of a table that holds several people, nights, scorers or apps."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from sleepbatch.errors import counted
from sleepbatch.sleep.scorings import CONSENSUS, names_a_device
from sleepbatch.sleep.stages import W
from sleepbatch.sources.scoring.columns import Columns, is_model_output, time_column
from sleepbatch.sources.scoring.labels import MERGED_CLASSES
from sleepbatch.sources.scoring.model import ScoringFile
from sleepbatch.sources.tables import MISSING, Row
from sleepbatch.text import column_key

_NUMBER = r"(_?(id|no|nr|num|number|code|name))?"
# For each kind, the best pattern comes first.
_HEADINGS = {
    "subject": (
        rf"(subj(ect)?|sub|participant|patient|person|user|proband|sujet|paciente){_NUMBER}|pid|nsrrid",
        r"id",
    ),
    "night": (rf"(recording|record|night|nacht|nuit|noche){_NUMBER}", rf"(session|visit|file){_NUMBER}"),
    "scorer": (rf"(scorer|rater){_NUMBER}", r"method|source|device"),
    "app": (r"source_?name|(data_)?source|app", r"device_?(uuid|id)?"),
}
_NOBODY = re.compile(r"\W*|(grand )?totals?:?|sum(me)?|gesamt|mean|average", re.IGNORECASE)
Groups = dict[str, list[Row]]


def column_of(kind: str, keys: Sequence[str]) -> int | None:
    """The column that says whose each row is. `kind` is subject, night, scorer or app, or else a key."""
    patterns = _HEADINGS.get(kind, (re.escape(kind),))
    return next((keys.index(key) for pattern in patterns for key in keys if re.fullmatch(pattern, key)), None)


def grouped(rows: Sequence[Row], column: int | None) -> Groups:
    """An empty cell continues the one above, as merged cells of a spreadsheet do."""
    groups: Groups = defaultdict(list)
    name = ""
    for row in rows:
        if row.at(column).casefold() not in MISSING:
            name = re.sub(r"^(\d+)[.,]0$", r"\1", row.at(column))
        groups[name].append(row)
    return dict(groups)


def owners(kind: str, keys: Sequence[str], rows: Sequence[Row]) -> Groups:
    """The rows of each subject or night. It is empty if the table names none."""
    if (column := column_of(kind, keys)) is None:
        return {}
    groups = {name: own for name, own in grouped(rows, column).items() if not _NOBODY.fullmatch(name)}
    # A column "id" may number the rows, the bouts or the stages.
    numbers_rows = 2 * len(groups) > len(rows) or (keys[column] == "id" and not _start_anew(keys, groups))
    return {} if numbers_rows else groups


def _start_anew(keys: Sequence[str], groups: Groups) -> bool:
    """Whether the groups have times or dates of their own, and do not follow one another in one night."""
    column = time_column(keys)
    firsts = [own[0].at(column) for own in groups.values()]
    shared = [
        {row.at(column) for row in first} & {row.at(column) for row in second}
        for first, second in pairwise(groups.values())
    ]
    days = {match[0] for first in firsts if (match := re.match(r"\d+[-./]\d+[-./]\d+", first))}
    is_long = all(len(own) > 3 for own in groups.values())
    return is_long and (column is None or any(shared) or len(days) > len(groups) / 2)


def wanted_rows(file: ScoringFile, keys: Sequence[str], rows: Sequence[Row]) -> Sequence[Row]:
    """Apply `source.rows`. A heading that the table lacks is meant for another file of the night."""
    for heading, value in file.reading.rows.items():
        if (column := column_of(column_key(heading), keys)) is not None:
            groups = grouped(rows, column)
            rows = [row for name in groups if column_key(name) == column_key(value) for row in groups[name]]
            if not rows:
                raise file.problem(f"it has no row with that {heading}. Correct source.rows.")
    return rows


def nights_of(keys: Sequence[str], rows: Sequence[Row]) -> Groups:
    """The rows of each night of one person. It is empty if a column only names the parts of one night."""
    groups = owners("night", keys, rows)
    return groups if len(groups) == 1 or _start_anew(keys, groups) else {}


def refuse_several(file: ScoringFile, kind: str, keys: Sequence[str], rows: Sequence[Row]) -> None:
    """Discovery splits such a table, unless its name or a manifest gives it to one recording."""
    groups = owners(kind, keys, rows) if kind == "subject" else nights_of(keys, rows)
    if len(groups) > 1:
        raise file.problem(
            f"it holds {counted(len(groups), kind)}, but belongs to one recording. Give it a name of its "
            "own, "
            f"such as study.csv. In a manifest, add a column rows with values such as {kind}=1."
        )


def by_scorer(file: ScoringFile, keys: Sequence[str], rows: Sequence[Row]) -> Groups:
    """The rows of each scorer, with the one in use first. It is empty unless there are several."""
    column = column_of("scorer", keys)
    groups = {name: own for name, own in grouped(rows, column).items() if name}
    chosen = column_key(file.reading.scorer or "")
    matching = [name for name in groups if chosen in (column_key(name), re.sub(r"^\D+", "", name) or name)]
    is_usual = column is not None and re.match("scorer|rater", keys[column])
    if len(groups) < 2 or not (matching or (is_usual and _start_anew(keys, groups))):
        return {}
    further = {*map(column_key, file.reading.scorers)}
    people = [
        name
        for name in groups
        if not (is_model_output(column_key(name)) or names_a_device(name) or column_key(name) in further)
    ]
    if not matching and (not people or (len(people) > 1 and chosen != CONSENSUS)):
        raise file.problem(
            f"it has the rows of {len(groups)} scorers. Choose one with --set source.scorer=NAME."
        )
    first = (matching or people)[0]
    return {first: groups[first]} | groups


def of_one_app(file: ScoringFile, columns: Columns, rows: Sequence[Row]) -> Sequence[Row]:
    """A phone collects the sleep of every app. Take the one that is the scorer, or else the finest."""
    groups = grouped(rows, column_of("app", columns.keys))
    if len(groups) < 2 or not file.is_device:
        return rows
    chosen = [name for name in groups if file.scorer and column_key(file.scorer) in column_key(name)]
    if not chosen:
        classes = {
            name: {file.codes.group(row.at(columns.stage)) for row in own} for name, own in groups.items()
        }
        chosen = [name for name in groups if classes[name] - {(), (W,), MERGED_CLASSES["sleep"]}]
    if len(chosen) != 1:
        heading = columns.keys[column_of("app", columns.keys) or 0]
        raise file.problem(
            f"{len(groups)} apps or devices have written this night. Name one with --set "
            f"source.rows.{heading}=NAME."
        )
    file.warnings.add(
        "other_apps",
        f"{file.name}: several apps have written this night. Only the rows of the one that has the scorer's "
        "name, or else of the only one with stages of sleep, were read.",
    )
    return groups[chosen[0]]
