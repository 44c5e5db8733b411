"""Small helpers for text that comes from users' files."""

import re
import unicodedata


def plain(text: str) -> str:
    """Lower case without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def without_names(note: str) -> str:
    """Cut capitalised words and long numbers to their first character, as they may identify a person."""
    return re.sub(r"[^\W_]+", lambda m: m[0] if m[0].islower() or len(m[0]) < 3 else f"{m[0][0]}…", note)
