"""Small helpers for text that comes from users' files."""

import re
import unicodedata
from collections.abc import Iterable, Sequence


def plain(text: str) -> str:
    """Return the text in lower case and without accents."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(character for character in decomposed if not unicodedata.combining(character))


def plain_words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain(text))


def column_key(heading: str) -> str:
    """Normalise a column heading, so that `Durée [s]` and `duree_s` give the same key."""
    return "_".join(plain_words(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading)))


def natural_key(name: str) -> list[int | str]:
    """A sort key that compares runs of digits as numbers, so that night10 follows night2."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def unused_name(name: str, taken: Iterable[str], separator: str) -> str:
    """Return the name, with a number from 2 up if it is taken."""
    taken, candidate, number = set(taken), name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate


def without_names(note: str) -> str:
    """Cut capitalised words and long numbers to their first character, as they may identify a person."""

    def shorten(match: re.Match[str]) -> str:
        word = match[0]
        if word.islower() or len(word) < 3:
            return word
        return f"{word[0]}…"

    return re.sub(r"[^\W_]+", shorten, note)


def listed(names: Sequence[str], conjunction: str = "and") -> str:
    """Return "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


_STARTS_LIKE_A_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _STARTS_LIKE_A_FORMULA.match(value):
        return f"'{value}"
    return value


def restore_formula(value: object) -> object:
    if isinstance(value, str) and value.startswith("'") and _STARTS_LIKE_A_FORMULA.match(value[1:]):
        return value[1:]
    return value
