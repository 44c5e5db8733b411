"""Name the recordings of a plain folder, and give each scoring to its signal."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from sleepbatch.sources.entry import safe_id
from sleepbatch.sources.grouping import Place, is_visit
from sleepbatch.sources.names import (
    ROLE_SUFFIX,
    SIGNAL_SUFFIX,
    Role,
    Roles,
    folder_of,
    is_role_word,
    names_events,
    stem,
)

_SCORER = r"(?:scorer|rater|expert)[-_ ]?\w+"


def _folders(path: str) -> tuple[str, ...]:
    return tuple(filter(None, folder_of(path).split("/")))


def recording_names(places: Mapping[str, Place]) -> dict[str, str]:
    """By path. If one name lies in several folders, every recording takes its folders into its name."""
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
    return {path: Place(_folders(path), SIGNAL_SUFFIX.sub("", stem(path)) or stem(path)) for path in signals}


def scoring_places(scorings: Sequence[str]) -> tuple[dict[str, Place], dict[str, str]]:
    """The place and the scorer of each scoring, in a source that has no signals."""
    places, scorers = {}, {}
    for path in scorings:
        name, folders = ROLE_SUFFIX.sub("", stem(path)), _folders(path)
        in_name = re.search(rf"(?:^|[-_ ])({_SCORER})$", name, re.IGNORECASE)
        in_folder = [folder for folder in folders if re.match("scorer|rater|expert", folder, re.IGNORECASE)]
        scorers[path] = in_name[1] if in_name else next(iter(in_folder), "")
        folders = tuple(folder for folder in folders if folder not in in_folder and not is_role_word(folder))
        name = name[: in_name.start()] if in_name else name
        places[path] = Place(folders, name or ("" if folders else stem(path) or "recording"))
    # "events.csv" belongs to the "hypnogram.txt" beside it.
    unnamed = [path for path in scorings if stem(path) and is_role_word(stem(path))]
    stages = {folder_of(path): places[path] for path in unnamed if not names_events(path)}
    places |= {path: stages.get(folder_of(path), places[path]) for path in unnamed if names_events(path)}
    return places, scorers


def _nearest(path: str, homes: Mapping[str, str]) -> str | None:
    """Of recordings by their folder, the one that shares most folders with a scoring."""
    own = set(_folders(path))
    visits = set(filter(is_visit, own))
    shared = {}
    for folder, recording in homes.items():
        other = set(_folders(f"{folder}/"))
        other_visits = set(filter(is_visit, other))
        if not visits or not other_visits or visits == other_visits:
            shared[recording] = (folder == folder_of(path), len(own & other))
    best = [recording for recording, count in shared.items() if count == max(shared.values())]
    return best[0] if len(best) == 1 else None


def _scorer(path: str, rest: str, has_rivals: bool) -> str:
    """What is left of a scoring's name, or else its folder where other folders have that name too."""
    folder = folder_of(path).rpartition("/")[2]
    return ROLE_SUFFIX.sub("", rest).strip("-_. ") or (
        folder if has_rivals and not is_role_word(folder) else ""
    )


def _only_recording_near(path: str, in_folder: Mapping[str, set[str]]) -> str | None:
    """The one recording in a scoring's folder, or else in the folder above."""
    folder = folder_of(path)
    beside = in_folder.get(folder)
    if (
        beside is None
        and not is_visit(folder.rpartition("/")[2])
        and (not stem(path) or is_role_word(stem(folder)))
    ):
        beside = in_folder.get(folder_of(folder))
    return min(beside) if beside and len(beside) == 1 else None


def pair_scorings(recordings: Mapping[str, str], scorings: Sequence[str]) -> Roles:
    """A scoring belongs to the signal whose name it starts with. `recordings` names each signal file's."""
    by_name: dict[str, dict[str, str]] = defaultdict(dict)
    in_folder: dict[str, set[str]] = defaultdict(set)
    for path, recording in recordings.items():
        own = stem(path) or folder_of(path).rpartition("/")[2]
        # The hypnograms that sleepbatch writes carry the recording's name in the store.
        for name in (own, SIGNAL_SUFFIX.sub("", own), safe_id(recording, "rec-")):
            by_name[name.casefold()][folder_of(path)] = recording
        in_folder[folder_of(path)].add(recording)
    paired: dict[str, tuple[str, str]] = {}
    for path in scorings:
        name = stem(path) if stem(path).casefold() in by_name else unquote(stem(path))
        cuts = [len(name), *reversed([match.start() for match in re.finditer(r"[-_. ]", name)])]
        cut = next((cut for cut in cuts if name[:cut].casefold() in by_name), None)
        if cut is None:
            if is_role_word(name) and (recording := _only_recording_near(path, in_folder) or ""):
                paired[path] = recording, ""
        # "p1_night2_hypnogram" is no scoring of "p1".
        elif re.fullmatch(rf"([-_. ]+{_SCORER})?", ROLE_SUFFIX.sub("", name[cut:]), re.IGNORECASE) and (
            recording := _nearest(path, by_name[name[:cut].casefold()]) or ""
        ):
            paired[path] = recording, name[cut:]
    rivals = Counter((recording, stem(path).casefold()) for path, (recording, _) in paired.items())
    return {
        path: Role(recording, scorer=_scorer(path, rest, rivals[recording, stem(path).casefold()] > 1))
        for path, (recording, rest) in paired.items()
    }
