"""Give each group of a covariate one spelling, and take out the codes that stand for a missing value."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from sleepbatch.errors import abbreviate
from sleepbatch.sources.entry import Cohort
from sleepbatch.text import plain

Value = float | str
_MISSING_CODE = re.compile(r"-1|-[789]|-(77|88)|-?(777+|888+|99+|9+9[78]|99+\.9+)")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?")
_NEVER_NEGATIVE = re.compile(r"(^|_)(age|sex|bmi|weight|height|ahi|odi|ess|epworth|psqi|isi|years)(_|$)")
_A_CHANGE = re.compile(r"change|delta|diff|(^|_)(z|sds?)(_|$)")
_SMALLEST_GAP = 5
_LARGE_CODE = 777
_REPLACED_WARNINGS = ("similar_levels", "missing_value_code")
"""A cohort that an earlier release saved may have these."""


def spelling_key(text: str) -> str:
    """The same for "Non-smoker" and "non smoker", but not for the blood groups "A+" and "A-"."""
    return re.sub(r"(?<=[^\W\d])[-_\s]+(?=\w)", " ", plain(text).strip())


def _is_far(code: float, key: str, others: Collection[float]) -> bool:
    if not others:
        return abs(code) >= _LARGE_CODE
    low, high = min(others), max(others)
    if code > 0:
        # 99 is often a true value, so it must stand out more.
        return code > (1.5 if code >= _LARGE_CODE else 2) * high and code - high > high - low
    if low < 0:
        return code < 1.5 * low and low - code > max(high - low, _SMALLEST_GAP)
    return low - code >= _SMALLEST_GAP or bool(_NEVER_NEGATIVE.search(key) and not _A_CHANGE.search(key))


def missing_codes(key: str, counts: Mapping[Value, int]) -> set[Value]:
    texts = {value: value if isinstance(value, str) else f"{value:.10g}" for value in counts}
    codes = {value for value, text in texts.items() if _MISSING_CODE.fullmatch(text)}
    others = [text for value, text in texts.items() if value not in codes]
    if sorted(others) in (["0", "1", "9"], ["1", "2", "9"]) and key != "site":
        # Questionnaires code an unknown answer to a question with two answers as 9.
        nine = next(value for value, text in texts.items() if text == "9")
        codes |= (
            {nine} if counts[nine] < min(counts[value] for value in counts.keys() - codes - {nine}) else set()
        )
    if any(not _NUMBER.fullmatch(text) for text in others):
        # Among words, a number is a code unless it is one of several, as in a column of rooms.
        return (
            set()
            if any(text.isdigit() for text in others)
            else {code for code in codes if len(texts[code]) > 1}
        )
    numbers = [float(text) for value, text in texts.items() if value not in codes]
    # Of 99 and 999, the first may be a value.
    for code in sorted(codes, key=lambda code: abs(float(code))):
        if not _is_far(float(code), key, numbers):
            codes.remove(code)
            numbers.append(float(code))
    return codes


def _are_genotypes(key: str, values: Collection[str]) -> bool:
    """AA, Aa and aa are three groups."""
    pairs = all(len(value) == 2 and value[0].lower() == value[1].lower() for value in values)
    return pairs or (bool(re.search("genot|allele", key)) and all(len(value) <= 4 for value in values))


def _usual_spellings(key: str, counts: Counter[Value]) -> dict[Value, Value]:
    """For each rarer spelling, the most frequent one."""
    texts = [value for value, _ in counts.most_common() if isinstance(value, str)]
    if _are_genotypes(key, texts):
        return {}
    usual = {spelling_key(text): text for text in reversed(texts)}
    return {text: usual[spelling_key(text)] for text in texts if usual[spelling_key(text)] != text}


def with_clean_covariates(cohort: Cohort) -> Cohort:
    """All tables are judged together. The cohort's notes say what was changed."""
    columns: dict[str, Counter[Value]] = {}
    for entry in cohort.entries:
        for key, value in entry.covariates.items():
            columns.setdefault(key, Counter())[value] += 1
    missing = {key: codes for key, counts in columns.items() if (codes := missing_codes(key, counts))}
    spellings = {key: usual for key, counts in columns.items() if (usual := _usual_spellings(key, counts))}
    notes = []
    if missing:
        found = (f"{float(code):g} in {key}" for key in missing for code in sorted(missing[key], key=float))
        notes.append(f"These codes lie far from the other values, and count as missing: {abbreviate(found)}.")
    if spellings:
        notes.append(f"Spellings that differ only in case count as one group in {abbreviate(spellings)}.")
    if not notes:
        return cohort
    entries = [
        replace(
            entry,
            covariates={
                key: spellings.get(key, {}).get(value, value)
                for key, value in entry.covariates.items()
                if value not in missing.get(key, ())
            },
        )
        for entry in cohort.entries
    ]
    warnings = [warning for warning in cohort.warnings if warning.kind not in _REPLACED_WARNINGS]
    return replace(cohort, entries=entries, notes=[*cohort.notes, *notes], warnings=warnings)
