"""What the names of visits say about their order, and which visit or condition a recording's name gives."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.shared_names import DATE, is_condition, words_of
from sleepbatch.text import column_key

_BEFORE_TRIAL, _BASELINE, _NUMBERED = 0, 1, 2
_PHASES = (
    r"screen(ing)?|selection|enrol+ment|inclusion|adapt(ation)?|habituation|run_?in",
    r"base(_?line)?|bl|basal|pre|prae|before|vor|vorher|avant|antes|prima|initial|entry|admission|"
    r"diagnostic|untreated|pre_?(test|treatment|op|intervention)",
    r"mid(point)?|during|interim|titration",
    r"post|after|nach|nachher|apres|despues|dopo|end|eot|final|exit|discharge|treat(ed|ment)|"
    r"post_?(test|treatment|op|intervention)",
    r"follow_?up|fu|recovery|katamnese|suivi|seguimiento",
)
_DAYS = {
    r"d|days?|tage?|jours?|dias?": 1,
    r"w|wk|weeks?|wochen?|semaines?|semanas?": 7,
    r"m|mo|months?|monate?|mois|mes(es)?": 30.44,
    r"y|yr|years?|jahre?|ans?|anos?": 365.25,
}
_VISIT_WORD = re.compile(
    r"visit[ea]?|visitnumber|besuch|ses(sion)?|sitzung|time_?point|tp|time|t|v|phase|wave|occasion|"
    r"assessment|exam|(mess)?zeitpunkt|messung|temps|momento|weeks?|months?|follow_?up|pre_?post"
)
_ORDINALS = {"first": "1", "second": "2", "third": "3", "fourth": "4"}
_FEWEST_SUBJECTS, _MOST_LEVELS = 3, 12


def _phase(level: str) -> int | None:
    key = re.sub(r"(?<=[a-z])\d+$", "", column_key(level))
    return next((index for index, words in enumerate(_PHASES) if re.fullmatch(f"({words})(_.*)?", key)), None)


def is_baseline(level: str) -> bool:
    return _phase(level) == _BASELINE


def is_before_trial(level: str) -> bool:
    return _phase(level) == _BEFORE_TRIAL


def names_visits(heading: str) -> bool:
    key = column_key(heading)
    words = [key, *(word for word in key.split("_") if word not in ("time", "t", "v"))]
    return any(map(_VISIT_WORD.fullmatch, words))


def _time(level: str) -> tuple[int, float] | None:
    """The phase of the study, and the days or the number within it."""
    words, phase = [_ORDINALS.get(word, word) for word in words_of(level)], _phase(level)
    numbers = re.findall(r"(?:(?<![^ ])-)?\d+(?:\.\d+)?", level) or [word for word in words if word.isdigit()]
    if len(numbers) > 1 or (phase is None and not numbers):
        return None
    units = (days for unit, days in _DAYS.items() for word in words if re.fullmatch(unit, word))
    return _NUMBERED if phase is None else phase, float(numbers[0]) * next(units, 1) if numbers else 0


def order_by_names(levels: Collection[str]) -> list[str] | None:
    """None unless the names show which visit is the first. Unknown ones follow a baseline."""
    times = {level: time for level in levels if (time := _time(level))}
    known, unknown = sorted(times, key=times.__getitem__), sorted({*levels} - times.keys())
    if unknown and not (known and times[known[0]][0] < _NUMBERED):
        # Of two visits, the one that is not called "post" comes first.
        is_other_later = len(levels) == 2 and known and times[known[0]][0] > _NUMBERED
        return [*unknown, *known] if is_other_later else None
    return None if len(known) > 1 and times[known[0]] == times[known[1]] else [*known, *unknown]


def _own_words(entries: Sequence[Entry]) -> tuple[dict[str, str], set[str]]:
    """For each recording, the words that tell it from the person's other ones. Then those that all have."""
    words = {
        entry.recording: words_of(re.sub(DATE, "", name.replace(subject, " ", 1)))
        for entry in entries
        if (subject := entry.original_subject.casefold()) in (name := entry.original_recording.casefold())
    }
    if len(words) < len(entries):
        return {}, set()
    shared = set.intersection(*map(set, words.values()))
    own = {
        name: " ".join(word for word in all_words if word not in shared) for name, all_words in words.items()
    }
    return {name: text for name, text in own.items() if text}, shared


def _is_in_a_table(entries: Sequence[Entry], levels: Mapping[str, str]) -> bool:
    """Whether some covariate has one value at each of these levels, and another at the next."""
    for key in {key for entry in entries for key in entry.covariates} - {"night"}:
        pairs = {(levels.get(entry.recording), entry.covariates.get(key)) for entry in entries}
        if len(pairs) == len({level for level, _ in pairs}) == len({value for _, value in pairs}):
            return True
    return False


def with_visits_from_names(cohort: Cohort) -> Cohort:
    """Give p01_pre and p01_post a covariate `visit`, and p01_nap and p01_night a `condition`."""
    nights = Counter(entry.subject for entry in cohort.entries)
    if sum(count > 1 for count in nights.values()) < _FEWEST_SUBJECTS:
        return cohort
    levels, shared = _own_words(cohort.entries)
    names = {*levels.values()}
    if not 1 < len(names) <= min(_MOST_LEVELS, len(levels) / 2):
        return cohort
    words = {*shared, *(word for name in names for word in name.split())}
    is_timed = any(_phase(name) in (_BEFORE_TRIAL, _BASELINE) for name in names)
    if order_by_names(names) and (is_timed or any(map(_VISIT_WORD.fullmatch, words))):
        key = "visit"
    elif any(is_condition(word) for word in words - shared):
        key = "condition"
    else:
        return cohort
    if key in cohort.covariate_keys or _is_in_a_table(cohort.entries, levels):
        return cohort
    entries = [
        replace(entry, covariates=entry.covariates | {key: levels[entry.recording]})
        if entry.recording in levels
        else entry
        for entry in cohort.entries
    ]
    return replace(cohort, entries=entries)
