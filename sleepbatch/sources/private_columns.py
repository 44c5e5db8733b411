"""Leave out the covariates that may identify someone, by their headings and by their values."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from sleepbatch.errors import Notice
from sleepbatch.sources.clocks import date_readings
from sleepbatch.sources.covariate_values import Value
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.text import column_key, plain

# A name is taken as a person's, and anything about a birth as its date or place, unless it is one of these.
_IMPERSONAL = re.compile(
    r"(site|cent(er|re)|clinic|hospital|lab|study|trial|cohort|dataset|group|arm|condition|treatment|drug|"
    r"medication|diagnosis|disease|device|model|montage|channel|protocol|task|visit|session|country|region|"
    r"scale|test)_name|"
    r"(\w+_)?birth_?(weight|wt|length|height|order|mode|type|control|complications?)(_\w+)?|"
    r"\w*(preterm|premature|term|multiple|gestation\w*|weight|length|sex|ga)(_at)?_birth(_\w+)?"
)
_PERSONAL = re.compile(
    r"(^|_)((sur|first|last|fore|full|nach|vor|familien)?name|(pre)?nom|nombre(?!_de)|apellidos?|initials|"
    r"birth\w*|d_?o_?b|yob|geburts(datum|tag|jahr|ort|name)|naissance|nacimiento|mrn|ssn|add?resse?|anschrift|"
    r"street|strasse|post(al)?_?code|zip(_?code)?|plz|postleitzahl|code_postal|latitude|longitude|"
    r"(tele)?phone|telefono?|e?mail)($|_)|"
    r"(^|_)(notes?|comments?|remarks?|commentaires?|remarques?|kommentare?|bemerkung(en)?|comentarios?)$"
)
_CATEGORY = re.compile(
    r"(^|_)(sex|gender|group|gruppe|groupe|grupo|arm|drug|treatment|condition|visit|session|night|site|"
    r"cent(er|re)|cohort|study|diagnosis|medication|device|montage|handedness|race|ethnicity|genotype|type|"
    r"status|severity|country|reversed_eeg)(_name)?$"
)
_NUMBERS_PEOPLE = re.compile(r"((^|_)(id|nr|no|num|code|patient|subject|record|case)|number|nummer|numero)$")
_HAS_A_UNIT = re.compile(
    r"(^|_)(m?s|secs?|seconds|min|minutes|g|grams|steps|counts?|total|mean|duration|volume|power|mm3|ul|ml|"
    r"income|cost|salary|kcal|kj|platelets?)(_|$)"
)
_MONTH = r"(jan|f[ee][bv]|ma[rye]|mai|a[pvb]r|ju[nli]|a[uog][gou]|sep|o[ck]t|nov|d[ei][cz]|ene)[a-z]*\.?"
_DATE = re.compile(
    r"(?<![\d.])((19|20)\d\d([-/.]\d\d?[-/.]\d\d?|[-/][01]\d)|\d\d?([-/.])\d\d?\4(19|20)?\d\d|[01]?\d/(19|20)\d\d)"
    rf"(?!\d)|\b{_MONTH}[-/ ,]+(\d\d?(st|nd|rd|th)?,? )?(19|20)\d\d|\d[-. ]+{_MONTH}[- ]\d\d|\d{{4}}[年년]"
)
_SAYS_NOTHING = re.compile(
    r"\w|yes|no|true|false|ja|nein|oui|non|si|none|left|right|\d\d?:\d\d(:\d\d)?( ?[ap]m)?"
)
_POINTS_AT_SOMEONE = re.compile(r"\S+@\S+\.\w|\d{6}|(\S+\s+){5}")
"""An address, a long number or a sentence."""
_FEW_PEOPLE, _SMALL_COHORT = 3, 7
_KIND = "private_columns"


def has_personal_heading(key: str) -> bool:
    return bool(_PERSONAL.search(key)) and not _IMPERSONAL.fullmatch(key)


def _is_particular(people: Mapping[Value, Collection[str]]) -> bool:
    """Whether most people have a value of their own, or share it with one other at most."""
    everybody = {subject for own in people.values() for subject in own}
    alone = {subject for own in people.values() if len(own) == 1 for subject in own}
    in_pairs = sum(len(own) <= 2 for own in people.values()) >= max(len(everybody) / 2, 5)
    return len(alone) > len(everybody) / 2 or in_pairs


def _is_private_text(key: str, people: Mapping[Value, Collection[str]]) -> bool:
    texts = {value: plain(value) if isinstance(value, str) else f"{value:.15g}" for value in people}
    if any(map(_DATE.search, texts.values())):
        return True
    if any(len(people[value]) == 1 and _POINTS_AT_SOMEONE.search(text) for value, text in texts.items()):
        return True
    if all(map(_SAYS_NOTHING.fullmatch, texts.values())) or not _is_particular(people):
        return False
    # Among a few people, even the groups of a study are each one person's.
    count = len({subject for own in people.values() for subject in own})
    if _CATEGORY.search(key):
        return count > _SMALL_COHORT
    return count > _FEW_PEOPLE or not all(
        isinstance(value, float) or re.fullmatch(r"[a-zß-ÿ -]+", value) for value in people
    )


def _is_identifier(key: str, people: Mapping[Value, Collection[str]]) -> bool:
    numbers = [float(value) for value in people]
    if any(number % 1 or number < 0 for number in numbers):
        return False
    if _NUMBERS_PEOPLE.search(key) and max(numbers) >= 100 and _is_particular(people):
        return True
    is_rounded = all(number % 10 == 0 for number in numbers) and len(numbers) > 1
    if is_rounded or _HAS_A_UNIT.search(key):
        return False
    middle = sorted(numbers)[len(numbers) // 2]
    # A large measurement varies in its length. A postcode or the number of a file does not.
    has_one_length = sum(len(f"{number:.0f}") == len(f"{middle:.0f}") for number in numbers) >= 0.8 * len(
        numbers
    )
    return middle >= 1e6 or (middle >= 1e4 and has_one_length and _is_particular(people))


def _is_private(key: str, people: Mapping[Value, Collection[str]]) -> bool:
    """`people` has the subjects of each value."""
    if key in ("age", "pid"):
        return False
    if has_personal_heading(key):
        return True
    has_text = any(isinstance(value, str) for value in people)
    return _is_private_text(key, people) if has_text else _is_identifier(key, people)


def _days_in_study(entries: Sequence[Entry], keys: Sequence[str]) -> dict[str, int]:
    """Dates show which visit came first. The days since a person's first night show it too."""
    for key in sorted(keys, key=lambda key: not re.search("dat|fecha", key)):
        texts = {
            entry.recording: found[0]
            for entry in entries
            if (found := _DATE.search(str(entry.covariates.get(key, ""))))
        }
        readings = date_readings(list({*texts.values()})) if texts else []
        if not readings or any(reading != readings[0] for reading in readings):
            continue
        nights: dict[str, list[str]] = defaultdict(list)
        for entry in entries:
            nights[entry.subject].append(entry.recording)
        days: dict[str, int] = {}
        for own in (own for own in nights.values() if texts.keys() >= {*own}):
            dates = [readings[0][texts[name]] for name in own]
            if len({*dates}) > 1:
                days |= {name: (day - min(dates)).days for name, day in zip(own, dates, strict=True)}
        if days:
            return days
    return {}


def without_private_columns(cohort: Cohort, wanted: Collection[str]) -> Cohort:
    """`wanted` is the setting source.covariates."""
    columns: dict[str, dict[Value, set[str]]] = defaultdict(lambda: defaultdict(set))
    for entry in cohort.entries:
        for key, value in entry.covariates.items():
            columns[key][value].add(entry.subject)
    kept = {cohort.covariate_named(name) for name in wanted}
    private = [key for key, people in columns.items() if key not in kept and _is_private(key, people)]
    days = _days_in_study(cohort.entries, [key for key in columns if key in private or key in kept])
    entries = [
        replace(
            entry,
            covariates={key: value for key, value in entry.covariates.items() if key not in private},
            day=days.get(entry.recording, entry.day),
        )
        for entry in cohort.entries
    ]
    if not private:
        return replace(cohort, entries=entries) if days else cohort
    headings = [cohort.headings.get(key, key)[:40] for key in private]
    text = (
        f"These columns are left out, because they may identify someone: {', '.join(headings)}. To keep one, "
        f"add --set source.covariates={private[0]}. All others are in the report, so check nights.csv before "
        "you share it."
    )
    # A warning about a cell may quote it.
    warnings = [
        warning
        for warning in cohort.warnings
        if warning.kind != "not_a_number" or not any(f" of {key} " in warning.text for key in private)
    ]
    return replace(cohort, entries=entries, warnings=[*warnings, Notice(_KIND, text)])


def left_out_hint(cohort: Cohort, name: str) -> str | None:
    """What to say of a name that is a heading of the source, and no covariate."""
    keys = {column_key(heading): key for key, heading in cohort.headings.items()} | {
        key: key for key in cohort.headings
    }
    if (key := keys.get(column_key(name))) and any(warning.kind == _KIND for warning in cohort.warnings):
        return f"If it was left out as personal, run again from the source with --set source.covariates={key}"
    return None
