"""What discovery finds: the recordings of a cohort, and the files of each."""

import re
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from sleepbatch.errors import InputError, abbreviate
from sleepbatch.files import Location

_TYPED = re.compile(
    r"[-+\d._:/ ]*\d[-+\d._:/ eTZ]*|0[xb][\da-f]+|[-+]?(inf|infinity|nan)|"
    r"n/?a|null|none|true|false|epoch|__hive\w+",
    re.I,
)


def safe_id(name: str, prefix: str) -> str:
    """Readers guess the type of a partition key, so a name like a number, date or null gets a prefix."""
    return prefix + name if _TYPED.fullmatch(name) else name


@dataclass
class Entry:
    """One recording. Files are URLs."""

    original_recording: str
    original_subject: str
    signals: list[str] = field(default_factory=list)
    scorings: list[str] = field(default_factory=list)
    """Stages come from the first that has any; events come from all."""
    other_scorers: dict[str, str] = field(default_factory=dict)
    table_parts: dict[str, list[int]] = field(default_factory=dict)
    """For features computed elsewhere: the row groups of each Parquet file."""
    reading: dict[str, Any] = field(default_factory=dict)
    """Reading settings of this recording alone."""
    covariates: dict[str, float | str] = field(default_factory=dict)
    lights: dict[str, tuple[float, bool]] = field(default_factory=dict)
    """From a table: "off" and "on" as seconds, and whether those count from midnight."""
    start_date: date | None = None
    start_clock_s: float | None = None
    """From a table, like the date: the start in seconds after midnight."""

    @property
    def recording(self) -> str:
        return safe_id(self.original_recording, "rec-")

    @property
    def subject(self) -> str:
        return safe_id(self.original_subject, "sub-")

    @property
    def files(self) -> list[str]:
        return [*self.signals, *self.scorings, *self.other_scorers.values(), *self.table_parts]


@dataclass
class Cohort:
    source: Location
    layout: str
    entries: list[Entry]
    grouping: str
    """How recordings were grouped into subjects, in words."""
    stamps: dict[str, str] = field(default_factory=dict)
    unpaired: list[str] = field(default_factory=list)
    unread: dict[str, str] = field(default_factory=dict)
    """Cause and remedy, for each file in a format that is not read."""
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was passed over on purpose."""
    question: str = ""
    """Why the recordings cannot be grouped into subjects without the user's help."""
    synthetic: bool = False
    found_with: dict[str, Any] = field(default_factory=dict)
    """The settings that decided which recordings there are, and whose."""

    def problems(self) -> list[str]:
        """The warnings, and a sentence on each kind of file that is not used."""
        by_remedy: dict[str, list[str]] = {}
        for path, remedy in self.unread.items():
            by_remedy.setdefault(remedy, []).append(path)
        problems = [
            *self.warnings,
            *(f"{abbreviate(paths, 3)}: {remedy}" for remedy, paths in by_remedy.items()),
        ]
        if self.unpaired:
            problems.append(
                f"Files that belong to no recording, and are not read: {abbreviate(self.unpaired)}. "
                "If one is a scoring, name it like its signal, or pair the two in a manifest."
            )
        return problems

    def check_names(self) -> None:
        """Two names must not become one, here or on a disk that ignores case."""
        recordings: dict[str, Entry] = {}
        subjects: dict[str, str] = {}
        for entry in self.entries:
            earlier = recordings.setdefault(entry.recording.casefold(), entry)
            known = subjects.setdefault(entry.subject.casefold(), entry.original_subject)
            if earlier is not entry or known != entry.original_subject:
                same = (
                    (earlier.original_recording, entry.original_recording) if earlier is not entry else None
                )
                first, second = same or (known, entry.original_subject)
                raise InputError(
                    f'{self.source}: the {"recordings" if same else "subjects"} "{first}" and '
                    f'"{second}" would '
                    "share a name in the store. Rename one, or spell both alike if they are one."
                )
