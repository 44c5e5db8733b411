"""Tell whose scoring each file is, and choose the one that a recording uses."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from sleepbatch.errors import InputError, Notice, UsageError, abbreviate, counted, suggestion
from sleepbatch.job.settings import Source
from sleepbatch.sleep.scorings import CONSENSUS, names_a_device
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.names import (
    SCORER,
    VENDORS,
    FileRoles,
    file_name_of,
    folder_of,
    is_role_word,
    names_events,
    stem,
)
from sleepbatch.sources.tables import Document
from sleepbatch.store import paths
from sleepbatch.text import column_key, unused_name


class ScorerFile(NamedTuple):
    url: str
    scorer: str
    """Empty if the file is used whichever scorer is chosen."""


class ScorerInPath(NamedTuple):
    scorer: str
    path: str
    """The path without the scorer's name."""


def _is_numbered(name: str) -> bool:
    """Whether it is a name such as "2" or "scorer_b", which needs no setting and means a person."""
    return bool(re.fullmatch(rf"\d+|{SCORER}", name, re.IGNORECASE))


def _with_neighbouring_folders(names: Sequence[str], scorings: Sequence[str]) -> list[str]:
    """The folders beside that of a scorer are those of other scorers."""
    wanted = {name.casefold() for name in names}
    folders = {tuple(folder_of(path).split("/")) for path in scorings if folder_of(path)}
    places = {(folder[:depth], name) for folder in folders for depth, name in enumerate(folder)}
    parents = {parent for parent, name in places if name.casefold() in wanted}
    beside = {name for parent, name in places if parent in parents and not is_role_word(name)}
    return [*names, *sorted(name for name in beside if name.casefold() not in wanted)]


def _scorer_in(path: str, names: Sequence[str]) -> ScorerInPath | None:
    *folders, file = path.split("/")
    for name in names:
        kept = [folder for folder in folders if folder.casefold() != name.casefold()]
        word = re.escape(name)
        rest = re.sub(rf"[-_. ]+{word}(?=$|[-_. ])|^{word}($|[-_. ]+)", "", stem(file), flags=re.IGNORECASE)
        if kept != folders or rest != stem(file):
            return ScorerInPath(
                name, "/".join([*kept, (rest or "hypnogram") + file.removeprefix(stem(file))])
            )
    return None


def scorers_in_paths(scorings: Sequence[str], settings: Source) -> dict[str, ScorerInPath]:
    """Find the scorers that the job names, as a folder or as a word of a file's name."""
    given = [name for name in (*settings.scorers, settings.scorer) if name and not _is_numbered(name)]
    # The longest name goes first, so that "watch_2" is not taken for "watch".
    names = sorted(_with_neighbouring_folders(given, scorings), key=len, reverse=True)
    return {path: found for path in scorings if (found := _scorer_in(path, names))}


def with_scorers_of_folders(roles: FileRoles, scorings: Sequence[str]) -> FileRoles:
    """A scorer's folder is known by the nights that others have scored too. It holds for all its files."""
    scorers = {role.scorer for role in roles.values()} - {""}
    return roles | {
        path: roles[path]._replace(scorer=folder)
        for path in scorings
        if path in roles and not roles[path].scorer and (folder := file_name_of(folder_of(path))) in scorers
    }


def _matching(chosen: str | None, names: Sequence[str]) -> list[str]:
    wanted = (chosen or "").casefold()
    return [name for name in names if wanted and wanted in (name.casefold(), re.sub(r"^\D+", "", name))]


def _default_scorer(entry: Entry, files: Sequence[ScorerFile], settings: Source, ask: bool) -> str:
    """The job has chosen no scorer, or has named one that no file is named after."""
    names = sorted({file.scorer for file in files} - {""})
    has_own = entry.signals or any(not file.scorer and not names_events(file.url) for file in files)
    candidates = [
        name for name in names if name not in settings.scorers and not (has_own and name in VENDORS)
    ]
    if not (candidates or has_own):
        candidates = names
    if len(candidates) > 1 and ask and settings.scorer != CONSENSUS:
        cause = f'has no scorer "{settings.scorer}"' if settings.scorer else "has several scorers"
        raise UsageError(
            f"{entry.original_recording} {cause}. Choose one with --set source.scorer=NAME, or use "
            f"source.scorer={CONSENSUS}. {suggestion(settings.scorer or '', candidates)}"
        )
    return candidates[0] if candidates else ""


def _set_scorings(entry: Entry, files: Sequence[ScorerFile], scorer: str) -> None:
    # Event files go last. Sorting by URL puts ISRUC's text file before its workbook.
    ordered = sorted(files, key=lambda file: (not file.scorer, names_events(file.url), file.url))
    entry.scorer = scorer
    entry.scorings = [file.url for file in ordered if file.scorer in (scorer, "")]
    entry.other_scorers = {}
    for file in reversed(ordered):
        if file.scorer not in (scorer, ""):
            # Only a device spreads its stages over several files.
            later = entry.other_scorers.get(file.scorer, []) if names_a_device(file.scorer) else []
            entry.other_scorers[file.scorer] = [file.url, *later]


def _cells_of_first_table(cohort: Cohort, settings: Source) -> set[str]:
    """A scorer may be a heading, or a value in the column of scorers."""
    with suppress(InputError):
        for url in [url for entry in cohort.entries for url in entry.scorings][:1]:
            rows = Document.read(cohort.source.at(url), settings.reading()).rows
            return set(map(column_key, {cell for row in rows for cell in row.cells}))
    return set()


def choose_scorers(
    cohort: Cohort, files: Mapping[str, Sequence[ScorerFile]], settings: Source, ask: bool
) -> None:
    """Give each entry the files of one scorer, and keep the other scorers for comparison.

    `files` is by the original name of the recording.
    """
    everyone = sorted({file.scorer for of_night in files.values() for file in of_night} - {""})
    lacking = []
    for entry in cohort.entries:
        of_night = files[entry.original_recording]
        names = sorted({file.scorer for file in of_night} - {""})
        if matching := _matching(settings.scorer, names):
            scorer = matching[0]
        elif _matching(settings.scorer, everyone):
            # Another person may stand in, but a device or a model must not.
            scorer = next(filter(_is_numbered, names), "")
            lacking += [entry.original_recording] if names else []
        else:
            scorer = _default_scorer(entry, of_night, settings, ask)
        if ask and scorer and not matching and settings.scorer not in (None, CONSENSUS):
            entry.covariates["scorer"] = scorer
        _set_scorings(entry, of_night, scorer)
    if lacking:
        text = (
            f"There is no scoring by {settings.scorer} for {counted(len(lacking), 'recording')}: "
            f"{abbreviate(lacking)}. Where another numbered scorer stands in, the column scorer says so."
        )
        cohort.warnings.append(Notice("scorer_absent", text))
    absent = [name for name in settings.scorers if not _matching(name, everyone)]
    if absent := [name for name in absent if column_key(name) not in _cells_of_first_table(cohort, settings)]:
        text = f"source.scorers names {abbreviate(absent)}, but no file, folder or column has that name."
        cohort.warnings.append(Notice("unknown_scorer", text))


def unnamed_suffix_warnings(cohort: Cohort) -> list[Notice]:
    """Without signals, p01_watch.csv would pass for a further night beside p01_psg.csv."""
    named = {entry.original_recording for entry in cohort.entries if entry.scorer}
    parts = [re.fullmatch(r"(.+)[-_. ]([^\W\d_]+)", entry.original_recording) for entry in cohort.entries]
    suffixes = sorted({match[2] for match in parts if match and match[1] in named})
    if not suffixes:
        return []
    text = (
        f"The files that end in {abbreviate(suffixes)} were taken for nights of their own. If they are "
        f"further scorings, add --set source.scorers={','.join(suffixes)}."
    )
    return [Notice("unnamed_scorer", text)]


def add_predictions(cohort: Cohort, stores: Sequence[str]) -> None:
    """Make the hypnograms of other stores further scorings, each under the name of its store."""
    taken = {name for entry in cohort.entries for name in (entry.scorer, *entry.other_scorers)}
    for url in stores:
        store = cohort.source.at(url)
        name, present = unused_name(store.name, taken, "_"), (store / paths.HYPNOGRAMS).listing()
        taken.add(name)
        lacking = []
        for entry in cohort.entries:
            path = paths.hypnogram(entry.recording, "csv")
            if file_name_of(path) in present:
                entry.other_scorers[name] = [(store / path).url]
            else:
                lacking.append(entry.recording)
        if len(lacking) == len(cohort.entries):
            raise UsageError(
                f"source.predictions: {store} has no hypnogram of these recordings. Name a store that "
                "sleepbatch predict made from the same source, or clear it with --set source.predictions="
            )
        if lacking:
            text = f"{name} has not staged {counted(len(lacking), 'recording')}: {abbreviate(lacking)}."
            cohort.warnings.append(Notice("prediction_absent", text))
