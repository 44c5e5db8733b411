"""Name the recordings of a plain folder, and pair each scoring with its signal file."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from sleepbatch.sources.entry import safe_id
from sleepbatch.sources.grouping import Place, is_visit
from sleepbatch.sources.names import (
    ROLE_SUFFIX,
    SCORER,
    SIGNAL_SUFFIX,
    FileRole,
    FileRoles,
    folder_of,
    is_role_word,
    names_events,
    stem,
)


def _folders(path: str) -> tuple[str, ...]:
    return tuple(filter(None, folder_of(path).split("/")))


def recording_names(places: Mapping[str, Place]) -> dict[str, str]:
    """Return the recording name for each path.

    If any name occurs in several folders, every recording name is prefixed with its folders.
    """
    named = {
        path: place if place.name else Place(place.folders[:-1], place.folders[-1])
        for path, place in places.items()
    }
    counts = Counter(place.name.casefold() for place in set(named.values()))
    is_repeated = any(count > 1 for count in counts.values())
    return {
        path: "_".join([*place.folders, place.name]) if is_repeated else place.name
        for path, place in named.items()
    }


def signal_places(signals: Sequence[str]) -> dict[str, Place]:
    # MNE wants the name of a FIF file to end in "raw".
    stems = {path: stem(re.sub(r"(?<=[^/])[-_]raw(?=\.fif)", "", path)) for path in signals}
    return {path: Place(_folders(path), SIGNAL_SUFFIX.sub("", name) or name) for path, name in stems.items()}


def scoring_places(scorings: Sequence[str]) -> tuple[dict[str, Place], dict[str, str]]:
    """Return the place and the scorer of each scoring, for a source that has no signal files."""
    places = {}
    scorers = {}
    for path in scorings:
        name = ROLE_SUFFIX.sub("", stem(path))
        folders = _folders(path)
        scorer_in_name = re.search(rf"(?:^|[-_ ])({SCORER})$", name, re.IGNORECASE)
        scorer_folders = [
            folder for folder in folders if re.match("scorer|rater|expert", folder, re.IGNORECASE)
        ]
        if scorer_in_name:
            scorers[path] = scorer_in_name[1]
            name = name[: scorer_in_name.start()]
        else:
            scorers[path] = scorer_folders[0] if scorer_folders else ""
        folders = tuple(
            folder for folder in folders if folder not in scorer_folders and not is_role_word(folder)
        )
        if not name and not folders:
            name = stem(path) or "recording"
        places[path] = Place(folders, name)
    # "events.csv" belongs to the same recording as the "hypnogram.txt" in its folder.
    unnamed = [path for path in scorings if stem(path) and is_role_word(stem(path))]
    hypnogram_places = {folder_of(path): places[path] for path in unnamed if not names_events(path)}
    for path in unnamed:
        if names_events(path) and folder_of(path) in hypnogram_places:
            places[path] = hypnogram_places[folder_of(path)]
    return places, scorers


def _nearest(path: str, recording_in_folder: Mapping[str, str]) -> str | None:
    """Return the recording that shares the most folders with a scoring, or None if there is a tie."""
    scoring_folders = set(_folders(path))
    scoring_visits = set(filter(is_visit, scoring_folders))
    closeness = {}
    for folder, recording in recording_in_folder.items():
        signal_folders = set(_folders(f"{folder}/"))
        signal_visits = set(filter(is_visit, signal_folders))
        if not scoring_visits or not signal_visits or scoring_visits == signal_visits:
            closeness[recording] = (folder == folder_of(path), len(scoring_folders & signal_folders))
    best = [recording for recording, count in closeness.items() if count == max(closeness.values())]
    return best[0] if len(best) == 1 else None


def _scorer(path: str, rest: str, is_name_repeated: bool) -> str:
    """Return the scorer's name, or "" if the path gives none.

    It is taken from `rest`, the part of the file name after the recording's name. If that names no scorer
    and several folders hold a scoring of this name, it is the folder's name.
    """
    if scorer := ROLE_SUFFIX.sub("", rest).strip("-_. "):
        return scorer
    folder = folder_of(path).rpartition("/")[2]
    if is_name_repeated and not is_role_word(folder):
        return folder
    return ""


def _only_recording_near(path: str, in_folder: Mapping[str, set[str]]) -> str | None:
    """Return the only recording in a scoring's folder or in its parent folder, or else None."""
    folder = folder_of(path)
    beside = in_folder.get(folder)
    if (
        beside is None
        and not is_visit(folder.rpartition("/")[2])
        and (not stem(path) or is_role_word(stem(folder)))
    ):
        beside = in_folder.get(folder_of(folder))
    return min(beside) if beside and len(beside) == 1 else None


def pair_scorings(recordings: Mapping[str, str], scorings: Sequence[str]) -> FileRoles:
    """Pair each scoring with the signal file whose name it starts with.

    `recordings` maps the path of each signal file to the name of its recording.
    """
    by_name: dict[str, dict[str, str]] = defaultdict(dict)
    in_folder: dict[str, set[str]] = defaultdict(set)
    for path, recording in recordings.items():
        signal_name = stem(path) or folder_of(path).rpartition("/")[2]
        # Hypnograms written by sleepbatch use the name that the recording has in the store.
        for name in (signal_name, SIGNAL_SUFFIX.sub("", signal_name), safe_id(recording, "rec-")):
            by_name[name.casefold()][folder_of(path)] = recording
        in_folder[folder_of(path)].add(recording)
    paired: dict[str, tuple[str, str]] = {}
    for path in scorings:
        name = stem(path) if stem(path).casefold() in by_name else unquote(stem(path))
        cuts = [len(name), *reversed([match.start() for match in re.finditer(r"[-_. ]", name)])]
        cut = next((cut for cut in cuts if name[:cut].casefold() in by_name), None)
        if cut is None:
            nearby = _only_recording_near(path, in_folder)
            if nearby and is_role_word(name):
                paired[path] = nearby, ""
            continue
        rest = name[cut:]
        # Only a role word or a scorer may follow: "p1_night2_hypnogram" is not a scoring of "p1".
        if re.fullmatch(rf"([-_. ]+{SCORER})?", ROLE_SUFFIX.sub("", rest), re.IGNORECASE):
            nearest = _nearest(path, by_name[name[:cut].casefold()])
            if nearest:
                paired[path] = nearest, rest
    name_counts = Counter((recording, stem(path).casefold()) for path, (recording, _) in paired.items())
    return {
        path: FileRole(
            recording, scorer=_scorer(path, rest, name_counts[recording, stem(path).casefold()] > 1)
        )
        for path, (recording, rest) in paired.items()
    }
