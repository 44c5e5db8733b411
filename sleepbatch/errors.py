"""The errors and the warnings of sleepbatch. Each message names the file, the cause and the remedy."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches

_MOST_VARIANTS, _MOST_CHOICES = 10, 150
_CHANNEL = re.compile(r"\b(?:E[EO]G )?(?:F[pP]|AF|[FCTP]?[FCTPO]|E)(?:\d{1,3}|[zZ])(?:-\w+)?(?![\w-]|\.\w)")
# Two texts that differ only in these say the same thing: a leading file name, other file names, and numbers.
_PARTICULARS = re.compile(r"^.*?\S\.[A-Za-z]{3,6}\b|\S+\.[A-Za-z]{3,4}\b|\S*\d\S*|s\b")


class SleepbatchError(Exception):
    """The work could not be done. The command line then exits with status 1."""


class UsageError(SleepbatchError):
    """An argument or the job is wrong. The command line then exits with status 2."""


class InputError(SleepbatchError):
    """A file cannot be used as it is. In a cohort, only the recording that it belongs to fails."""


class MissingFile(InputError):
    """A file that the source names or links to is not there. Its disk may only be unmounted."""


class PassingFailure(InputError):
    """Like an InputError, but the cause may pass, so the next run tries again."""


class StorageError(SleepbatchError):
    """The disk or the bucket failed. This stops the run, and no recording is marked as failed."""


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid name, or lists all valid names."""
    valid = sorted(choices)
    if close := get_close_matches(wrong, valid, n=1, cutoff=0.7):
        return f'Did you mean "{close[0]}"?'
    return f"Choose from: {abbreviate(valid, _MOST_CHOICES)}."


def abbreviate(names: Iterable[str], limit: int = 6) -> str:
    """List the first few names, and say how many more there are."""
    names = list(names)
    if len(names) <= limit:
        return ", ".join(names)
    return f"{', '.join(names[:limit])} and {len(names) - limit} more"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 night" or "1,200 nights"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


@dataclass(frozen=True)
class Notice:
    """A warning. The work went on, but a result may not be what you expect.

    Attributes
    ----------
    kind : str
        A short name, such as "unreachable_files". It stays the same when the wording changes.
    text : str
        The cause and the remedy. If it concerns several recordings, it describes the first.
    recordings : tuple of str
        The recordings that it concerns. It is empty if it concerns the job or the cohort as a whole.
    """

    kind: str
    text: str
    recordings: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not self.recordings:
            return self.text
        return f"{self.text} [{counted(len(self.recordings), 'recording')}: {abbreviate(self.recordings, 3)}]"


class Notices(list[Notice]):
    """The warnings that a piece of work collects."""

    def add(self, kind: str, text: str) -> None:
        self.append(Notice(kind, text))


def about(recording: str, notices: Iterable[Notice]) -> list[Notice]:
    return [replace(notice, recordings=(recording,)) for notice in notices]


def gist(text: str) -> str:
    """What a warning says, without its files and numbers."""
    return _PARTICULARS.sub("", text)


def _merged(same_kind: list[Notice]) -> Notice:
    """Say each thing once. Sentences that differ only in their channel become one, and a list of channels."""
    variants: dict[str, str] = {}
    for text, is_of_nights in dict.fromkeys((own.text, bool(own.recordings)) for own in same_kind):
        variants.setdefault(gist(_CHANNEL.sub("0", text)) if is_of_nights else text, text)
    sentences: dict[str, str] = {}
    for text in list(variants.values())[:_MOST_VARIANTS]:
        for sentence in re.split(r"(?<=[^.]\.) (?=\S)", text):
            key = gist(_CHANNEL.sub("0", sentence)) if same_kind[0].recordings else sentence
            sentences.setdefault(key, sentence)
    texts = list(sentences.values())
    named = set(_CHANNEL.findall(" ".join(texts)))
    channels = dict.fromkeys(name for notice in same_kind for name in _CHANNEL.findall(notice.text)[:1])
    if named and (others := [name for name in channels if name not in named]):
        texts.append(f"It also concerns {abbreviate(others)}.")
    if len(variants) > _MOST_VARIANTS:
        texts.append(f"There are {len(variants) - _MOST_VARIANTS:,} more of this kind.")
    recordings = dict.fromkeys(name for notice in same_kind for name in notice.recordings)
    return Notice(same_kind[0].kind, " ".join(texts), tuple(recordings))


def grouped(notices: Iterable[Notice]) -> list[Notice]:
    """Return one notice for each kind, with all its recordings, in the order of first appearance."""
    by_kind: dict[str, list[Notice]] = {}
    for notice in notices:
        by_kind.setdefault(notice.kind, []).append(notice)
    return [_merged(same_kind) for same_kind in by_kind.values()]
