"""Recognise the people who have been forgotten, without keeping their names."""

import hashlib
import re
import secrets
from collections.abc import Collection, Iterable, Sequence
from typing import Self

from pydantic import BaseModel

IN_PLACE_OF_A_NAME = "FORGOTTEN"
_PIECE = re.compile(r"[^\W\d_]+|\d+")
_KINDS = ("subjects", "recordings", "signals")
_MOST_PIECES = 16
_SMALL_NUMBER = re.compile(r"\d{1,2}")


class Forgotten(BaseModel):
    """Salted hashes of their names, of their recordings' names, and of their signals' checksums."""

    salt: str = ""
    subjects: list[str] = []
    recordings: list[str] = []
    signals: list[str] = []
    of_subject: dict[str, list[str]] = {}
    """For the hash of a subject, all that was added with it. Stores of format 4 lack this."""

    def _hash(self, name: str) -> str:
        return hashlib.sha256(f"{self.salt}{name.casefold()}".encode()).hexdigest()[:32]

    def adding(self, subjects: Sequence[str], recordings: Iterable[str], signals: Iterable[str]) -> Self:
        """Add one person. The first of `subjects` is their name in the store."""
        salted = self.model_copy(update={"salt": self.salt or secrets.token_hex(16)})
        added = {
            kind: {*map(salted._hash, names)}
            for kind, names in zip(_KINDS, (subjects, recordings, signals), strict=True)
        }
        key = salted._hash(subjects[0])
        own = {key: sorted({*self.of_subject.get(key, ())}.union(*added.values()))}
        lists = {kind: sorted({*getattr(self, kind), *added[kind]}) for kind in _KINDS}
        return salted.model_copy(update={**lists, "of_subject": self.of_subject | own})

    def _without(self, hashes: Collection[str]) -> Self:
        lists = {kind: [own for own in getattr(self, kind) if own not in hashes] for kind in _KINDS}
        return self.model_copy(update=lists)

    def without_names(self, subjects: Iterable[str], recordings: Iterable[str]) -> Self:
        """Give up names that now belong to other people."""
        of_subjects, of_recordings = ({*map(self._hash, names)} for names in (subjects, recordings))
        return self.model_copy(
            update={
                "subjects": [own for own in self.subjects if own not in of_subjects],
                "recordings": [own for own in self.recordings if own not in of_recordings],
            }
        )

    def knows(self, subject: str) -> bool:
        return self.has_subject(subject) or self._hash(subject) in self.of_subject

    def lifting(self, subjects: Sequence[str]) -> Self:
        """The opposite of `adding`. If it is unknown whose signals are whose, all unclaimed ones go."""
        key = self._hash(subjects[0])
        others = {other: hashes for other, hashes in self.of_subject.items() if other != key}
        own = {*self.of_subject.get(key, [*self.recordings, *self.signals]), *map(self._hash, subjects)}
        return self._without(own.difference(*others.values())).model_copy(update={"of_subject": others})

    def has_subject(self, name: str) -> bool:
        return bool(self.subjects) and self._hash(name) in self.subjects

    def has_recording(self, name: str) -> bool:
        return bool(self.recordings) and self._hash(name) in self.recordings

    def has_signal(self, identity: str | None) -> bool:
        return identity is not None and self._hash(identity) in self.signals

    def names_in(self, text: str) -> list[str]:
        """Find the forgotten names in a text, the longest first. A name such as "1" is too common to seek."""
        hashes = {*self.subjects, *self.recordings}
        pieces = list(_PIECE.finditer(text)) if hashes else []
        candidates = {
            text[first.start() : last.end()]
            for index, first in enumerate(pieces)
            for last in pieces[index : index + _MOST_PIECES]
        }
        found = [name for name in candidates if self._hash(name) in hashes]
        return sorted((name for name in found if not _SMALL_NUMBER.fullmatch(name)), key=len, reverse=True)

    def removed_from(self, text: str) -> str:
        for name in self.names_in(text):
            text = re.sub(rf"(?<!\d){re.escape(name)}(?!\d)", IN_PLACE_OF_A_NAME, text)
        return text
