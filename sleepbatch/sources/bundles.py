"""Find files that belong to one recording by their first bytes, where their names do not show it.

Each such file gets a stand-in path, which is then used to name and pair it like any other file. A stand-in
path without a name, such as `p01/.edf`, means that the folder is the recording.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources.names import EDF_NAME, ROLE_SUFFIX, folder_of, stem
from sleepbatch.sources.scoring import domino
from sleepbatch.sources.signal_file import Header
from sleepbatch.sources.signal_formats import read_header
from sleepbatch.sources.tables import Document

T = TypeVar("T")
_OPENING_BYTES = 1024
_FILES_TO_TRY = 2
_NUMBERED_CHANNEL = re.compile(
    r"^\d\d?$|(^|[\W_])(ch|chan|channel|sig|signal|e[eomx]g|[acfeot]|fp|af|tp)[-_ ]?\d\d?(-?[am][12])?$",
    re.IGNORECASE,
)
_PROFILE_TITLE = re.compile(
    r"sleep[-_ ]?profile?|schlafprofil|profil (de|du) sommeil|perfil del? sue.o", re.I
)


def each_file(root: Location, paths: Iterable[str], read: Callable[[Location], T]) -> dict[str, T]:
    """Call `read` on each file, and return the results by path.

    A file that cannot be read is left out. Its error is reported later, when its recording is opened.
    """

    def try_to_read(path: str) -> dict[str, T]:
        try:
            return {path: read(root / path)}
        except (InputError, FileNotFoundError):
            return {}

    results: dict[str, T] = {}
    with ThreadPoolExecutor(1 if root.is_local else 16) as pool:
        for result in pool.map(try_to_read, paths):
            results |= result
    return results


def opening_text(file: Location) -> str:
    return Document(file.name, file.read(_OPENING_BYTES), Reading(encoding="latin-1")).text


def _by_folder(paths: Iterable[str]) -> dict[str, list[str]]:
    folders: dict[str, list[str]] = defaultdict(list)
    for path in paths:
        folders[folder_of(path)].append(path)
    return folders


def in_promising_folders(
    root: Location, paths: Sequence[str], read: Callable[[Location], T], is_promising: Callable[[T], bool]
) -> dict[str, T]:
    """Read the first files and the last file of each folder, and the rest only if one of them is promising.

    This saves requests, which cloud storage charges for.
    """
    samples = {
        path
        for in_folder in _by_folder(paths).values()
        for path in (*in_folder[:_FILES_TO_TRY], in_folder[-1])
    }
    results = each_file(root, sorted(samples), read)
    folders = {folder_of(path) for path, result in results.items() if is_promising(result)}
    rest = [path for path in paths if folder_of(path) in folders and path not in samples]
    return results | each_file(root, rest, read)


def _stand_in(folder: str, name: str, ending: str, root: Location) -> str:
    return f"{folder}/{name}{ending}" if folder else f"{name or root.name}{ending}"


def _without_label(path: str, header: Header) -> str | None:
    """Return the file's name without its channel's label, or None if the name does not contain the label."""
    words = re.findall(r"[^\W_]+", header.signals[0].label)
    for label_words in (words, words[:1], words[1:]):
        label = r"[\W_]*".join(map(re.escape, label_words))
        match = re.search(rf"(?:^|[\W_]){label}(?=$|[\W_])", stem(path), re.IGNORECASE)
        if label_words and match:
            return (stem(path)[: match.start()] + stem(path)[match.end() :]).strip("-_. ()")
    return None


def _may_be_channels(paths: Sequence[str]) -> bool:
    """Return whether the files of a folder may be the channels of one recording.

    Names that differ only in their numbers are separate recordings, unless they look like C3 or ch2.
    """
    names = [stem(path) for path in paths]
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return True
    return len(names) > 1 and all(_NUMBERED_CHANNEL.search(name) for name in names)


def channel_files(root: Location, signals: Sequence[str]) -> dict[str, str]:
    """Return stand-in paths for recordings that have one file per channel, as some headbands write them.

    Such files have the same start time and different channel labels.
    """
    signals = [path for path in signals if EDF_NAME.search(path)]
    candidates = [path for paths in _by_folder(signals).values() if _may_be_channels(paths) for path in paths]
    headers = in_promising_folders(root, candidates, read_header, lambda header: len(header.signals) == 1)
    by_start: dict[tuple[object, ...], list[str]] = defaultdict(list)
    for path, header in headers.items():
        if len(header.signals) == 1:
            by_start[folder_of(path), header.start_date, header.start_clock_s].append(path)
    bundles: list[tuple[str, list[str]]] = []
    for paths in by_start.values():
        by_name: dict[str | None, list[str]] = defaultdict(list)
        for path in paths:
            by_name[_without_label(path, headers[path])].append(path)
        labels = {headers[path].signals[0].label for path in paths}
        # Two files are weak evidence: they may be two people's, with the same anonymised start time.
        is_one_night = len(labels) == len(paths) and (len(paths) > 2 or "" in by_name)
        if is_one_night and len(set(by_name) - {None}) < 2:
            bundles.append((next(filter(None, by_name), ""), paths))
        else:
            bundles += [(name, members) for name, members in by_name.items() if name is not None]
    stand_ins: dict[str, str] = {}
    for name, paths in bundles:
        labels = {headers[path].signals[0].label for path in paths}
        if len(paths) > 1 and len(labels) == len(paths):
            stand_ins |= dict.fromkeys(paths, _stand_in(folder_of(paths[0]), name, ".edf", root))
    return stand_ins


def domino_files(root: Location, texts: Sequence[str], signals: Sequence[str]) -> dict[str, str | None]:
    """Return stand-in paths for Domino's exports, which are named after their content.

    Files of measurements are not read, and get None.
    """
    signal_names = {stem(path) for path in signals}
    paths = [
        text_path
        for text_path in texts
        if text_path.lower().endswith(".txt") and ROLE_SUFFIX.sub("", stem(text_path)) not in signal_names
    ]
    kinds = in_promising_folders(root, paths, lambda file: domino.file_kind(opening_text(file)), bool)
    measurements = {path for path, kind in kinds.items() if kind == domino.DominoFileKind.MEASUREMENTS}
    signals_in = _by_folder(signals)
    stand_ins: dict[str, str | None] = dict.fromkeys(sorted(measurements))
    scorings = [path for path, kind in kinds.items() if kind and path not in measurements]
    for folder, in_folder in _by_folder(scorings).items():
        profiles = [path for path in in_folder if kinds[path] == domino.DominoFileKind.STAGES]
        beside = set(signals_in.get(folder, ()))
        if len(profiles) < 2 and len(beside) < 2:
            stand_ins |= dict.fromkeys(
                in_folder, f"{folder}/.txt" if folder or signals else f"{root.name}.txt"
            )
            continue
        # The folder holds several nights. A night's name is that of its sleep profile without the title, and
        # its other files contain that name.
        names = [_PROFILE_TITLE.sub("", stem(path)).strip("-_. ") for path in profiles]
        for path in in_folder:
            matching_names = [
                name for name in names if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stem(path))
            ]
            if matching_names:
                stand_ins[path] = _stand_in(folder, max(matching_names, key=len), ".txt", root)
    return stand_ins
