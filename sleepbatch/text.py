"""Small helpers for text that comes from users' files."""

import re
import unicodedata


def plain(text: str) -> str:
    """Return the text in lower case and without accents."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(character for character in decomposed if not unicodedata.combining(character))


def without_names(note: str) -> str:
    """Cut capitalised words and long numbers to their first character, as they may identify a person."""

    def shorten(match: re.Match[str]) -> str:
        word = match[0]
        if word.islower() or len(word) < 3:
            return word
        return f"{word[0]}…"

    return re.sub(r"[^\W_]+", shorten, note)
