"""Small helpers for text that comes from users' files."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from urllib.parse import quote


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


_LONGEST_FILE_NAME = 255
LONGEST_NAME = 228
"""In bytes. That leaves room for the longest ending, which is that of a night's picture."""


def escaped_sparingly(name: str) -> str:
    return "".join(letter if letter.isalnum() else quote(letter, safe="") for letter in name)


def file_name(name: str, around: str = ".json") -> str:
    """Escape a name, so that it is safe as one part of a path. `around` is the rest of that part.

    Escaping makes a Chinese character nine bytes long. So a name that would not fit keeps its letters.
    """
    escaped = quote(name, safe="")
    return escaped if len(escaped + around) <= _LONGEST_FILE_NAME else escaped_sparingly(name)


def decoded(content: bytes, older_encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding, which is Unicode or else the older one. Raise UnicodeError if neither."""
    from charset_normalizer import from_bytes

    encodings = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", older_encoding or "cp1252"]
    # A table of numbers and symbols does not look like prose, so nothing is refused for its looks.
    if (best := from_bytes(content, cp_isolation=encodings, threshold=1).best()) is None:
        raise UnicodeError("it is not text in a known encoding")
    return str(best), best.encoding
