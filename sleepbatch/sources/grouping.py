"""Decide which recordings of a plain folder belong to the same person."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sleepbatch.errors import Notice, abbreviate
from sleepbatch.sources.names import is_role_word
from sleepbatch.sources.shared_names import (
    DATE,
    MOST_NIGHTS,
    PERSON,
    Kinship,
    Relatives,
    is_group_name,
    relatives,
)

_VISIT_WORDS = (
    r"night|nuit|nacht|noche|visit[ea]?|besuch|ses(?:sion)?|sitzung|day|jour|tag|week|month|wave|exam"
)
_VISIT = (
    rf"(?:{_VISIT_WORDS})[-_ ]?\d{{1,2}}|(?:first|second|third|1st|2nd|3rd)[-_ ](?:night|visit)|"
    r"baseline|follow[-_ ]?up[-_ ]?\d*|screening|adaptation|habituation|recovery|pre|post|placebo"
)
_VISIT_FOLDER = re.compile(rf"(?:\w+[-_ ])?(?:{_VISIT}|ses-\w+)", re.IGNORECASE)
# Names such as "v1" or a date count as a visit only if another part of the path identifies the person.
_MAYBE_VISIT = re.compile(rf"[nvt][-_ ]?\d{{1,2}}|{DATE}", re.IGNORECASE)
_ENDS_WITH_VISIT = re.compile(rf"(.+?)[-_. ]+(?:{_VISIT}|n[-_ ]?\d{{1,2}}|ses-\w+)", re.IGNORECASE)
_PERSON_THEN_VISIT = re.compile(
    rf"(.*?\d)(?:[-_. ]+(?:v\d|{DATE})|(?:{_VISIT_WORDS})\d{{1,2}})", re.IGNORECASE
)
_STARTS_WITH_VISIT = re.compile(rf"(?:{_VISIT})[-_. ]+(.*\d.*)", re.IGNORECASE)
_SITE = re.compile(r"(?:site|cent(?:er|re)|clinic|hospital|lab)(?:[-_ ]\w+|\d+|[a-z])", re.IGNORECASE)
_GENERIC_NAME = re.compile(
    r"(?:psg|eeg|edf|signals?|record(?:ing)?|rec|data|raw|export|sleep|night|nap|study|traces)[-_ ]?\d?|",
    re.IGNORECASE,
)
_FOLDERS_ADVICE = (
    "Add --set source.folders=visits if it is one person, source.folders=sites if each site numbers its own "
    "people, or source.folders=subjects if each folder is a person. If each folder is a scorer, name the "
    "reference with source.scorer."
)
_HOW_TO_SEPARATE = "If each recording is a person, add --set 'source.subject_pattern=.+'."
_PATTERNS_TO_SUGGEST = (r"^([^-_]+)", r"^(.+?)[-_][^-_]+$", r"^(\D+)", r"^(\D*\d+)", r"([^-_]+)$", r"(\d+)$")


class Place(NamedTuple):
    """The folders and the name of a recording. The name is empty if the folder itself is the recording."""

    folders: tuple[str, ...]
    name: str


@dataclass
class SubjectGrouping:
    subjects: dict[str, str] = field(default_factory=dict)
    """The subject of each recording."""
    question: str = ""
    """Why the user must say who is who."""
    guesses: dict[str, str] = field(default_factory=dict)
    """For each recording that the question is about, its subject if the answer is "one person"."""
    warnings: list[Notice] = field(default_factory=list)
    has_warned_of_sites: bool = False


def is_visit(folder: str) -> bool:
    return bool(_VISIT_FOLDER.fullmatch(folder))


def person_in(name: str) -> str:
    """Return a recording's name without the part that says which night it is."""
    for pattern in (_ENDS_WITH_VISIT, _PERSON_THEN_VISIT, _STARTS_WITH_VISIT):
        match = pattern.fullmatch(name)
        if match and (pattern != _PERSON_THEN_VISIT or PERSON.fullmatch(match[1])):
            return match[1]
    return name


def _is_impersonal(name: str) -> bool:
    """Return whether a name says only what a file contains or which night it is, and not whose it is."""
    patterns = (_GENERIC_NAME, _MAYBE_VISIT, re.compile(_VISIT, re.IGNORECASE))
    return is_role_word(name) or any(pattern.fullmatch(name) for pattern in patterns)


def _without_visits(place: Place) -> Place:
    """Remove the visits from the folders and the name, so that the rest identifies the person."""
    folders, name = place.folders, place.name
    if not name and folders and not is_visit(folders[-1]):
        folders, name = folders[:-1], folders[-1]
    person = person_in(name)
    is_known = any(PERSON.fullmatch(text) for text in (*folders, person))
    kept = []
    for folder in folders:
        if is_visit(folder) and PERSON.fullmatch(person_in(folder)):
            kept.append(person_in(folder))
        elif not is_visit(folder) and not (is_known and _MAYBE_VISIT.fullmatch(folder)):
            kept.append(folder)
    return Place(tuple(kept), person)


def _joined(*names: str) -> str:
    return "_".join(filter(None, names))


def _person_folder(place: Place) -> tuple[str, ...]:
    """Return the folders down to the first one that is named like a person, or () if none is."""
    depth = next((n for n, folder in enumerate(place.folders, 1) if PERSON.fullmatch(folder)), 0)
    return place.folders[:depth]


def _by_person_folders(places: Mapping[str, Place], result: SubjectGrouping) -> None:
    """Give one subject to all recordings in a folder such as `p01/`, unless they name several people."""
    members: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for recording, place in places.items():
        members[_person_folder(place)].append(recording)
    last_names = [folders[-1] for folders in members if folders]
    for folders, recordings in members.items():
        people = {places[member].name for member in recordings if PERSON.fullmatch(places[member].name)}
        if folders and len(people) < 2 and len({result.subjects[member] for member in recordings}) > 1:
            subject = folders[-1] if last_names.count(folders[-1]) == 1 else _joined(*folders)
            result.subjects |= dict.fromkeys(recordings, subject)


def _relatives(places: Mapping[str, Place], by_folder: bool) -> list[tuple[tuple[str, ...], Relatives]]:
    """The recordings whose names or dated folders have a part in common, with their folders."""
    names: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    dated: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for recording, (folders, name) in places.items():
        if folders and re.match(DATE, name):
            dated[folders].append(recording)
        elif len(folders) > 1 and re.match(DATE, folders[-1]) and _is_impersonal(name):
            dated[folders[:-1]].append(recording)
        else:
            names[folders if by_folder else ()][recording] = name
    found = [(folders, own) for folders, of_folder in names.items() for own in relatives(of_folder)]
    for folders, recordings in dated.items():
        if len(dated) > 1 and not is_group_name(folders[-1]):
            found.append((folders[:-1], Relatives(folders[-1], Kinship.UNCLEAR, recordings)))
    return found


def _join(found: Sequence[tuple[tuple[str, ...], Relatives]], result: SubjectGrouping) -> None:
    folders_of: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    for folders, own in found:
        folders_of[own.person].add(folders)
    for folders, own in found:
        if own.kinship is Kinship.ONE_PERSON:
            subject = own.person if len(folders_of[own.person]) == 1 else _joined(*folders, own.person)
            result.subjects |= dict.fromkeys(own.recordings, subject)


def _ask_about(found: Iterable[Relatives], result: SubjectGrouping) -> None:
    unclear = [
        own
        for own in found
        if own.kinship is Kinship.UNCLEAR and len({result.subjects[name] for name in own.recordings}) > 1
    ]
    if not unclear or result.question:
        return
    result.guesses = {recording: own.person for own in unclear for recording in own.recordings}
    result.question = (
        f"{abbreviate(unclear[0].recordings, 3)} may be nights of one person, or different people. "
        f"If they are one person, {_how_to_join(result.guesses)}. {_HOW_TO_SEPARATE} If they are scorings of "
        "one night, name their scorers in source.scorers."
    )


def _how_to_join(people: Mapping[str, str]) -> str:
    for pattern in _PATTERNS_TO_SUGGEST:
        matches = {recording: re.search(pattern, recording) for recording in people}
        if all(match and match[1] == people[recording] for recording, match in matches.items()):
            return f"add --set 'source.subject_pattern={pattern}'"
    return "set source.subject_pattern, or add a subjects.csv with the columns recording and subject"


def _ask_about_groups(result: SubjectGrouping) -> None:
    """In "control_n1", the ending may number the people."""
    nights: dict[str, list[str]] = defaultdict(list)
    for recording, subject in result.subjects.items():
        if re.fullmatch(rf"{re.escape(subject)}[-_. ]+n[-_ ]?\d+", recording, re.IGNORECASE):
            nights[subject].append(recording)
    for subject, recordings in nights.items():
        most = 1 if is_group_name(subject) else MOST_NIGHTS
        if subject.isalpha() and len(recordings) > most and not result.question:
            result.guesses = {recording: name for name, own in nights.items() for recording in own}
            result.question = (
                f"{abbreviate(recordings, 3)} may be nights of one person, or different people. "
                f"If they are one person, {_how_to_join(result.guesses)}. {_HOW_TO_SEPARATE}"
            )


def _report_recurring_name(
    name: str,
    folder_paths: Sequence[tuple[str, ...]],
    written: Sequence[str],
    is_only_name: bool,
    result: SubjectGrouping,
) -> None:
    """Add a warning or a question about a name that occurs in several folders, if it may be one person.

    `folder_paths` are those folders without their visits, and `written` are the folders as they are on disk.
    """
    folder_sets = [set(folders) for folders in folder_paths]
    differing = set.union(*folder_sets) - set.intersection(*folder_sets)
    in_person_folders = [_person_folder(Place(folders, "")) for folders in folder_paths]
    if all(in_person_folders) and not PERSON.fullmatch(name):
        people = [folders[-1] for folders in set(in_person_folders)]
        if len(people) == len(set(people)):
            return
    elif _is_impersonal(name) or (is_only_name and name.isalpha()):
        return
    where = f'"{name}" is in the folders {abbreviate(written, 3)}'
    if any(_SITE.fullmatch(folder) for folder in differing):
        if not result.has_warned_of_sites:
            result.has_warned_of_sites = True
            result.warnings.append(
                Notice(
                    "folders_as_sites",
                    f"{where}, which were taken for sites with different people. "
                    "If it is one person, add --set source.folders=visits.",
                )
            )
    elif not result.question:
        result.question = f"{where}, and may be one person or several. {_FOLDERS_ADVICE}"


def group(recordings: Mapping[str, Place], folders_are: str | None) -> SubjectGrouping:
    """Group recordings into subjects. `folders_are` is the job's setting source.folders."""
    places = {recording: _without_visits(place) for recording, place in recordings.items()}
    folders_by_name: dict[str, set[tuple[str, ...]]] = defaultdict(set)
    written: dict[str, set[str]] = defaultdict(set)
    names_in: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for recording, place in places.items():
        folders_by_name[place.name.casefold()].add(place.folders)
        written[place.name.casefold()].add("/".join(recordings[recording].folders) or ".")
        names_in[place.folders].add(recordings[recording].name)
    recurring = {
        name: sorted(folder_paths) for name, folder_paths in folders_by_name.items() if len(folder_paths) > 1
    }
    # If a generic name such as "night1" or "psg" occurs in several folders, the folders identify the people.
    folders_are_people = any(map(_is_impersonal, recurring))
    result = SubjectGrouping()
    for recording, place in places.items():
        is_impersonal = bool(place.folders) and _is_impersonal(place.name)
        if folders_are == "subjects" and place.folders:
            subject = _joined(*(name for name in place.folders if not re.match(DATE, name))) or place.name
        elif folders_are == "visits":
            subject = place.folders[0] if is_impersonal else place.name
        elif is_impersonal and (folders_are_people or not place.name):
            is_only_night = len(names_in[place.folders]) == 1 and place == recordings[recording]
            subject = _joined(
                *place.folders, place.name if is_only_night and not is_visit(place.name) else ""
            )
        else:
            subject = _joined(*place.folders, place.name) if recurring or folders_are else place.name
        result.subjects[recording] = subject or "subject"
    if folders_are == "subjects":
        return result
    found = _relatives(places, bool(recurring) and folders_are != "visits")
    _join(found, result)
    if folders_are is None:
        _by_person_folders(places, result)
        for name, folder_paths in recurring.items():
            _report_recurring_name(
                name, folder_paths, sorted(written[name]), len(folders_by_name) == 1, result
            )
    _ask_about((own for _, own in found), result)
    _ask_about_groups(result)
    return result
