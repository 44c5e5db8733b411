"""The errors that sleepbatch raises on purpose. Each message gives the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class SleepbatchError(Exception):
    """The work could not be done. Exit status 1."""


class UsageError(SleepbatchError):
    """The command or the job is wrong. Exit status 2."""


class InputError(SleepbatchError):
    """A file cannot be used as it is. In a cohort, only its own recording fails."""


class StorageError(SleepbatchError):
    """Storage failed. This says nothing about a recording, so it is never remembered as its fault."""


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid name, or lists all valid names."""
    valid = sorted(choices)
    if close := get_close_matches(wrong, valid, n=1, cutoff=0.7):
        return f'Did you mean "{close[0]}"?'
    return f"Choose from: {', '.join(valid)}."


def abbreviate(names: Iterable[str], limit: int = 6) -> str:
    """List the first few names, and say how many more there are."""
    names = list(names)
    if len(names) <= limit:
        return ", ".join(names)
    return f"{', '.join(names[:limit])} and {len(names) - limit} more"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 night" or "1,200 nights"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
