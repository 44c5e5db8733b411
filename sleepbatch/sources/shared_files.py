"""Find the scorings that serve several recordings: a table of many people, or an export of many nights."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import NamedTuple

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.job.settings import Source
from sleepbatch.scratch import scratch_folder
from sleepbatch.sleep.scorings import names_a_device
from sleepbatch.sources.bundles import each_file, in_promising_folders, opening_text
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.grouping import Place, group
from sleepbatch.sources.names import ROLE_SUFFIX, VENDORS, folder_of, is_role_word, names_events, stem
from sleepbatch.sources.pairing import pair_scorings
from sleepbatch.sources.scorers import ScorerFile, scorers_in_paths
from sleepbatch.sources.scoring import devices, row_groups
from sleepbatch.sources.scoring.columns import keys_of
from sleepbatch.sources.scoring.formats import read_file, table_in
from sleepbatch.sources.scoring.tabular import nights_in
from sleepbatch.text import column_key, natural_key

_VENDOR_FOLDER = re.compile(r"(^|/)(Takeout|MyFitbitData|apple_health_export|samsunghealth_)[^/]*/", re.I)


class Share(NamedTuple):
    """What a file holds of one person, or of one of their nights."""

    path: str
    scorer: str
    names: Sequence[str]
    """What its recording or its person may be called. A new recording gets the first name."""
    subject: str
    """Empty if the table names only recordings."""
    rows: Mapping[str, str] = {}
    """The values that choose its rows."""
    folder: str | None = None
    """For a vendor's files, the folder into which they were put."""


def vendor_of(path: str) -> str | None:
    return next((name for name, file in VENDORS.items() if re.search(rf"(^|/)({file})$", path, re.I)), None)


def is_beside_an_export(path: str) -> bool:
    """An account's export has thousands of files about other things than sleep."""
    is_inside = _VENDOR_FOLDER.search(path) or re.search(r"(^|/)(com\.samsung\.[^/]+|export_cda\.xml)$", path)
    return bool(is_inside) and not vendor_of(path)


def _export_share(root: Location, path: str, scorer: str, name: str) -> Share:
    above = _VENDOR_FOLDER.split(path)[0] if _VENDOR_FOLDER.search(path) else folder_of(path)
    folders = [
        own
        for own in above.split("/")
        if own and own.casefold() != scorer.casefold() and not is_role_word(own)
    ]
    cuts = [match.start() for match in re.finditer(r"[-_. ]|$", name)]
    names = [*filter(None, (name[:cut] for cut in reversed(cuts))), *reversed(folders)] or [root.name]
    return Share(path, scorer, names, names[0], folder=None if name else "/".join(folders))


def _may_be_shared(file: Location) -> str:
    """Tell from its first lines whether it is an "export" or may be a "table" of many."""
    if file.name.lower().endswith((".xls", ".xlsx")):
        return "table"
    opening = opening_text(file)
    if devices.is_apple_export(opening.encode()) or devices.may_be_export(opening):
        return "export"
    keys = [column_key(cell) for cell in re.split(r"[,;:\t|\n]", opening)] + opening.lower().split()
    return (
        "table" if any(row_groups.column_of(kind, keys) is not None for kind in ("subject", "night")) else ""
    )


def _night_names(subject: str, heading: str, nights: Sequence[str], night: str) -> list[str]:
    word = heading.partition("_")[0]
    number = sorted(nights, key=natural_key).index(night) + 1
    if re.match(r"\d+[-./]\d+[-./]\d+", night):
        return [f"{subject}_night{number}"]  # A date in a name would identify the person.
    names = [f"{subject}_{word}{night}"] * night.isdigit() + [f"{subject}_{night}", f"{subject}_night{night}"]
    is_whole_name = word in ("recording", "record", "file") or night.casefold().startswith(subject.casefold())
    return [stem(night), *names] if is_whole_name and not (subject and night.isdigit()) else names


def _table_shares(root: Location, path: str, scorer: str, name: str, settings: Source) -> Iterator[Share]:
    """Yield nothing for a table of one night."""
    with scratch_folder() as scratch:
        file = read_file(root / path, settings.reading(), Path(scratch))
    if (table := table_in(file)) is None:
        return
    keys = keys_of(file, table[0])
    people, heading = (
        row_groups.owners("subject", keys, table[1]),
        keys[row_groups.column_of("night", keys) or 0],
    )
    nights = {person: row_groups.nights_of(keys, rows) for person, rows in (people or {"": table[1]}).items()}
    if len(nights) == 1 and all(len(own) < 2 for own in nights.values()):
        return
    for person, own in nights.items():
        rows = {"subject": person} if person else {}
        subject = person or ("" if heading.startswith(("record", "file")) else name or root.name)
        if not own:
            yield Share(path, scorer, [subject], subject, rows)
        for night in own:
            names = _night_names(subject, heading, list(own), night) + [subject] * (len(own) == 1)
            yield Share(path, scorer, names, subject, rows | {"night": night})


def find_shares(
    root: Location, signals: Sequence[str], scorings: Sequence[str], settings: Source
) -> list[Share]:
    """A file that is named like a signal file belongs to that recording, and is not opened."""
    named = scorers_in_paths(scorings, settings)
    plain = {path: named[path].path if path in named else path for path in scorings}
    paired = pair_scorings(
        {path: path for path in signals}, [own for own in plain.values() if not is_role_word(stem(own))]
    )
    loose = [path for path in scorings if plain[path] not in paired and not vendor_of(path)]
    loose = [
        path
        for path in loose
        if re.search(r"\.(csv|tsv|txt|json|xlsx?)$|export[^/]*\.xml$", path, re.I)
        or (path in named and path.endswith(".xml"))
    ]
    kinds = (
        each_file(root, loose, _may_be_shared)
        if root.is_local
        else in_promising_folders(root, loose, _may_be_shared, bool)
    )

    def shares_of(file: Location) -> list[Share]:
        path = file.url.removeprefix(f"{root.url}/")
        scorer = named[path].scorer if path in named else ""
        name = ROLE_SUFFIX.sub("", "_" + stem(plain[path]))[1:]
        if vendor := vendor_of(path) or ("apple" if re.search(r"(^|/)export\.xml$", path, re.I) else None):
            return [_export_share(root, path, scorer or vendor, "")]
        if kinds[path] == "export":
            return (
                [_export_share(root, path, scorer, name)] if not scorer or scorer == settings.scorer else []
            )
        return list(_table_shares(root, path, scorer, name, settings))

    found = each_file(root, [path for path in scorings if vendor_of(path) or kinds.get(path)], shares_of)
    return [share for shares in found.values() for share in shares]


def _key(name: str) -> str:
    return column_key(name).replace("_", "")


class SharedScorings:
    """Gives each share to its recordings. In a source without signals, it makes those that are missing."""

    def __init__(self, cohort: Cohort, files: dict[str, list[ScorerFile]], settings: Source) -> None:
        """`files` has the scorings of each recording by its original name, and is added to."""
        self._cohort, self._files, self._settings = cohort, files, settings
        self._has_signals = any(entry.signals for entry in cohort.entries)
        self._by_name: dict[str, list[Entry]] = defaultdict(list)
        self._read_path = ""

    def _index(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            for name in {_key(entry.original_recording), _key(entry.original_subject)}:
                self._by_name[name].append(entry)

    def _owners(self, share: Share) -> list[Entry]:
        if known := next((self._by_name[key] for key in map(_key, share.names) if self._by_name[key]), None):
            return known
        if share.folder is None:
            return []
        inside = (self._cohort.source / share.folder).url.rstrip("/") + "/"
        beside = [
            entry
            for entry in self._cohort.entries
            if all(
                url.startswith(inside)
                for url in entry.signals or [self._files[entry.original_recording][0].url]
            )
        ]
        return beside if len({entry.original_subject for entry in beside}) == 1 else []

    def _give(self, share: Share, entry: Entry, **reading: object) -> None:
        file = ScorerFile((self._cohort.source / share.path).url, share.scorer)
        files = self._files.setdefault(entry.original_recording, [])
        if share.scorer and any(own.scorer == share.scorer for own in files):
            reading["times"] = "dated"
        files.append(file)
        if share.rows:
            own = entry.scorer_readings.setdefault(share.scorer, {}) if share.scorer else entry.reading
            own["rows"] = self._settings.rows | dict(share.rows)
        if reading:
            entry.scorer_readings.setdefault(share.scorer, {}).update(reading)

    def _night_starts(self, share: Share) -> list[str]:
        """A fault of the file is left for its conversion to report."""
        with suppress(InputError), scratch_folder() as scratch:
            if share.path != self._read_path:
                self._file = read_file(
                    self._cohort.source / share.path, self._settings.reading(), Path(scratch)
                )
                self._table, self._read_path = table_in(self._file), share.path
                self._people = (
                    row_groups.owners("subject", keys_of(self._file, self._table[0]), self._table[1])
                    if self._table
                    else {}
                )
            if self._table and "night" not in share.rows:
                rows = self._people.get(share.rows.get("subject", ""), self._table[1])
                return nights_in(self._file, self._table[0], rows)
        return []

    def _new_entries(self, shares: Sequence[Share]) -> list[Entry]:
        """The shares have one name. Two files of an export may both hold the night between them."""
        nights: dict[str, tuple[Share, int | None]] = {}
        for share in shares:
            starts = self._night_starts(share)
            for number, start in enumerate(starts, 1):
                nights.setdefault(start, (share, number if len(starts) > 1 else None))
        name, subject = shares[0].names[0], shares[0].subject
        if len(nights) < 2:
            entry = Entry(name, subject)
            for share in shares:
                self._give(share, entry)
            return [entry]
        entries = [Entry(f"{name}_night{number}", subject) for number in range(1, len(nights) + 1)]
        for entry, start in zip(entries, sorted(nights), strict=True):
            share, place = nights[start]
            self._give(share, entry, **({"night_in_file": place} if place else {}))
        return entries

    def _group_by_names(self) -> None:
        entries = [entry for entry in self._cohort.entries if not entry.original_subject]
        grouping = group(
            {entry.original_recording: Place((), entry.original_recording) for entry in entries}, None
        )
        for entry in entries:
            entry.original_subject = grouping.subjects[entry.original_recording]
        self._cohort.question = self._cohort.question or grouping.question
        self._cohort.guesses |= grouping.guesses

    def _strays(self, scorings: Sequence[str]) -> Iterator[Share]:
        """A device's file that has no night of its name may be named after the person."""
        root, named = self._cohort.source, scorers_in_paths(scorings, self._settings)
        home = {
            files[0].url: entry
            for entry in self._cohort.entries
            if not entry.signals and len(files := self._files[entry.original_recording]) == 1
        }
        for path, (scorer, plain) in named.items():
            entry = home.get((root / path).url)
            if (
                names_a_device(scorer)
                and scorer != self._settings.scorer
                and (entry or path in self._cohort.unpaired)
            ):
                yield _export_share(root, path, scorer, ROLE_SUFFIX.sub("", "_" + stem(plain))[1:])
                if entry:
                    self._cohort.entries.remove(entry)
                    del self._files[entry.original_recording]
                else:
                    self._cohort.unpaired.remove(path)

    def add(self, shares: Sequence[Share], scorings: Sequence[str]) -> None:
        """`scorings` are the other files. Whatever may be the reference comes first, and names the nights."""
        cohort, groups = self._cohort, defaultdict[tuple[bool, bool, str, str], list[Share]](list)
        for share in [*shares, *self._strays(scorings)]:
            is_further = share.scorer not in ("", self._settings.scorer)
            groups[is_further, names_events(share.path), share.scorer, share.names[0]].append(share)
        self._index(cohort.entries)
        scored = {(name, file.scorer) for name, files in self._files.items() for file in files if file.scorer}
        for key in sorted(groups, key=lambda key: key[:3]):
            own = groups[key]
            if owners := self._owners(own[0]):
                for entry, share in product(owners, own):
                    if (entry.original_recording, share.scorer) not in scored:
                        self._give(share, entry, **({"times": "dated"} if len(owners) > 1 else {}))
            elif self._has_signals:
                cohort.unpaired += [
                    f"{share.names[0]} in {share.path}" if share.rows else share.path for share in own
                ]
            else:
                self._index(entries := self._new_entries(own))
                cohort.entries += entries
        self._group_by_names()
