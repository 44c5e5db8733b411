"""The result of discovery: the recordings of a cohort, and the files of each recording."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache

from sleepbatch.errors import InputError, Notice, abbreviate
from sleepbatch.files import Location
from sleepbatch.store.staleness import StoredNotice, fingerprint
from sleepbatch.text import LONGEST_NAME, column_key, escaped_sparingly

_LOOKS_LIKE_TYPED_VALUE = re.compile(
    r"[-+\d._:/ ]*\d[-+\d._:/ eTZ]*|0[xb][\da-f]+|[-+]?(inf|infinity|nan)|"
    r"n/?a|null|none|true|false|epoch|__hive\w+",
    re.I,
)
COVARIATE_PREFIX = "covariate_"


@lru_cache(maxsize=2**16)
def safe_id(name: str, prefix: str) -> str:
    """Add the prefix to a name that looks like a number, a date, a boolean or a null.

    Names become partition keys in the store, and Parquet readers guess the type of such a key. A name
    that is too long for a file is shortened.
    """
    if len(escaped_sparingly(name).encode()) > LONGEST_NAME:
        return f"{name[:50]}-{fingerprint(name)[:8]}"
    return prefix + name if _LOOKS_LIKE_TYPED_VALUE.fullmatch(name) else name


@dataclass
class Entry:
    """One recording and its files, which are given as URLs."""

    original_recording: str
    original_subject: str
    signals: list[str] = field(default_factory=list)
    scorings: list[str] = field(default_factory=list)
    """Stages are taken from the first file that has any. Events are taken from all files."""
    companions: list[str] = field(default_factory=list)
    """The further files that belong to its signal files, such as BrainVision's samples and markers."""
    other_scorers: dict[str, list[str]] = field(default_factory=dict)
    scorer: str = ""
    """The name of the scorer of `scorings`, if its files are named after one."""
    scorer_readings: dict[str, dict[str, object]] = field(default_factory=dict)
    """The reading settings that apply only to the files of one scorer, by name."""
    table_parts: dict[str, list[int]] = field(default_factory=dict)
    """For features computed elsewhere: the row groups of each Parquet file."""
    reading: dict[str, object] = field(default_factory=dict)
    """The reading settings that apply only to this recording."""
    covariates: dict[str, float | str] = field(default_factory=dict)
    lights: dict[str, tuple[float, bool]] = field(default_factory=dict)
    """The lights "off" and "on" times from a table.

    Each is a number of seconds, and a flag that is true if they count from midnight.
    """
    start_date: date | None = None
    start_clock_s: float | None = None
    """The start time in seconds after midnight. Like `start_date`, it comes from a table."""
    day: int | None = None
    """The days since the person's first night, by a column of dates."""

    @property
    def recording(self) -> str:
        return safe_id(self.original_recording, "rec-")

    @property
    def subject(self) -> str:
        return safe_id(self.original_subject, "sub-")

    @property
    def files(self) -> list[str]:
        further = [url for urls in self.other_scorers.values() for url in urls]
        return [*self.signals, *self.companions, *self.scorings, *further, *self.table_parts]


@dataclass
class Cohort:
    source: Location
    layout: str
    entries: list[Entry]
    grouping: str
    """How recordings were grouped into subjects, in words."""
    stamps: dict[str, str] = field(default_factory=dict)
    """The stamp that each file had when its content last changed."""
    latest_stamps: dict[str, str] = field(default_factory=dict)
    """The stamp of each file that has got another one since, though its content was found to be the same."""
    unreachable: dict[str, str] = field(default_factory=dict)
    """For each recording that is kept as it was last converted, the file that cannot be reached."""
    unpaired: list[str] = field(default_factory=list)
    unread: dict[str, str] = field(default_factory=dict)
    """The cause and the remedy for each file whose format is not supported."""
    warnings: list[StoredNotice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Messages about the files that were skipped on purpose."""
    question: str = ""
    """Why the recordings cannot be grouped into subjects without the user's help."""
    guesses: dict[str, str] = field(default_factory=dict)
    """For each recording that the question is about, its subject if the answer is "one person"."""
    synthetic: bool = False
    found_with: dict[str, object] = field(default_factory=dict)
    """The settings that decided which recordings were found and which subject each belongs to."""
    headings: dict[str, str] = field(default_factory=dict)
    """For the key of each covariate, its heading as the user's table has it."""

    @property
    def covariate_keys(self) -> set[str]:
        return {key for entry in self.entries for key in entry.covariates}

    def covariate_named(self, name: str) -> str | None:
        """Return the key of the covariate that has this key or heading."""
        known, by_heading = (
            self.covariate_keys,
            {column_key(text): key for key, text in self.headings.items()},
        )
        return next(
            (key for key in (name, by_heading.get(column_key(name)), column_key(name)) if key in known), None
        )

    def unreachable_warnings(self) -> list[Notice]:
        if not self.unreachable:
            return []
        text = (
            f"{abbreviate(self.unreachable.values(), 2)} cannot be reached, so the earlier results are kept. "
            "Mount the disk, or correct the path. To remove a recording, delete its link or its manifest row."
        )
        return [Notice("unreachable_files", text, tuple(self.unreachable))]

    def problems(self) -> list[Notice]:
        """Return the warnings, followed by one message for each kind of file that is not used."""
        by_remedy: dict[str, list[str]] = {}
        for path, remedy in self.unread.items():
            by_remedy.setdefault(remedy, []).append(path)
        problems = [*self.unreachable_warnings(), *self.warnings]
        for remedy, paths in by_remedy.items():
            problems.append(Notice("format_not_read", f"{abbreviate(paths, 3)}: {remedy}"))
        if self.unpaired:
            problems.append(
                Notice(
                    "unpaired_files",
                    f"These files belong to no recording and are not read: {abbreviate(self.unpaired)}. "
                    "If one is a scoring, name it like its signal file, or pair the two in a manifest.",
                )
            )
        return problems

    def check_names(self) -> None:
        """Refuse two recordings or subjects whose names would collide in the store.

        Case is ignored, because some file systems ignore it.
        """
        recordings: dict[str, Entry] = {}
        subjects: dict[str, str] = {}
        for entry in self.entries:
            first_entry = recordings.setdefault(entry.recording.casefold(), entry)
            if first_entry is not entry:
                raise self._name_collision(
                    "recordings", first_entry.original_recording, entry.original_recording
                )
            first_subject = subjects.setdefault(entry.subject.casefold(), entry.original_subject)
            if first_subject != entry.original_subject:
                raise self._name_collision("subjects", first_subject, entry.original_subject)

    def _name_collision(self, plural_noun: str, first: str, second: str) -> InputError:
        return InputError(
            f'{self.source}: the {plural_noun} "{first}" and "{second}" would share a name in the store. '
            "Rename one of them. If they are the same, use the same spelling for both."
        )


def covariates_of(entries: Sequence[Entry], reserved: Iterable[str]) -> dict[str, list[float | str | None]]:
    """Return one column for each covariate, with one value for each entry.

    If any value of a covariate is text, all its values become text. A covariate whose name is in
    `reserved` gets the prefix "covariate_", so that it cannot replace another column.
    """
    reserved_names = set(reserved)
    columns = {}
    for name in dict.fromkeys(name for entry in entries for name in entry.covariates):
        values = [entry.covariates.get(name) for entry in entries]
        if any(isinstance(value, str) for value in values):
            values = [f"{value:g}" if isinstance(value, float) else value for value in values]
        column = COVARIATE_PREFIX + name if name in reserved_names else name
        columns[column] = values
    return columns
