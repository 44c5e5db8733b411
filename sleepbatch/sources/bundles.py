"""Files that belong together although their names do not say so. Their first bytes do.

Each function gives every such file a stand-in path, under which it is then named and paired like any
other. A stand-in without a name, such as `p01/.edf`, means that the folder is the recording.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources.edf_header import Header, read_header
from sleepbatch.sources.names import ROLE_SUFFIX, folder_of, stem
from sleepbatch.sources.scoring import domino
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
    """What `read` gives for each file. A file that cannot be read is left for its own recording to report."""

    def attempt(path: str) -> list[tuple[str, T]]:
        with suppress(InputError, FileNotFoundError):
            return [(path, read(root / path))]
        return []

    with ThreadPoolExecutor(1 if root.is_local else 16) as pool:
        return dict(pair for found in pool.map(attempt, paths) for pair in found)


def opening_text(file: Location) -> str:
    return Document(file.name, file.read(_OPENING_BYTES), Reading(encoding="latin-1")).text


def _by_folder(paths: Iterable[str]) -> dict[str, list[str]]:
    folders: dict[str, list[str]] = defaultdict(list)
    for path in paths:
        folders[folder_of(path)].append(path)
    return folders


def _in_promising_folders(
    root: Location, paths: Sequence[str], read: Callable[[Location], T], promises: Callable[[T], bool]
) -> dict[str, T]:
    """Read all the files of a folder only if its first or last is promising, as a bucket charges for each."""
    samples = {path for own in _by_folder(paths).values() for path in (*own[:_FILES_TO_TRY], own[-1])}
    found = each_file(root, sorted(samples), read)
    folders = {folder_of(path) for path, result in found.items() if promises(result)}
    rest = [path for path in paths if folder_of(path) in folders and path not in samples]
    return found | each_file(root, rest, read)


def _stand_in(folder: str, name: str, ending: str, root: Location) -> str:
    return f"{folder}/{name}{ending}" if folder else f"{name or root.name}{ending}"


def _without_label(path: str, header: Header) -> str | None:
    """What is left of a file's name without its channel's label; None if it does not hold the label."""
    words = re.findall(r"[^\W_]+", header.signals[0].label)
    for own in (words, words[:1], words[1:]):
        label = r"[\W_]*".join(map(re.escape, own))
        if own and (match := re.search(rf"(?:^|[\W_]){label}(?=$|[\W_])", stem(path), re.IGNORECASE)):
            return (stem(path)[: match.start()] + stem(path)[match.end() :]).strip("-_. ()")
    return None


def _may_be_channels(paths: Sequence[str]) -> bool:
    """Names that differ in their numbers alone are those of recordings, unless they read like C3 or ch2."""
    names = [stem(path) for path in paths]
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return True
    return len(names) > 1 and all(_NUMBERED_CHANNEL.search(name) for name in names)


def channel_files(root: Location, signals: Sequence[str]) -> dict[str, str]:
    """Files of one channel each, with one start and different labels, as some headbands write them."""
    candidates = [path for paths in _by_folder(signals).values() if _may_be_channels(paths) for path in paths]
    headers = _in_promising_folders(root, candidates, read_header, lambda header: len(header.signals) == 1)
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
        # Two people's files may share an anonymised start, and even differ in their one channel.
        is_one_night = len(labels) == len(paths) and (len(paths) > 2 or "" in by_name)
        if is_one_night and len(set(by_name) - {None}) < 2:
            bundles.append((next(filter(None, by_name), ""), paths))
        else:
            bundles += [(name, own) for name, own in by_name.items() if name is not None]
    return {
        path: _stand_in(folder_of(path), name, ".edf", root)
        for name, paths in bundles
        if len({headers[path].signals[0].label for path in paths}) == len(paths) > 1
        for path in paths
    }


def domino_files(root: Location, texts: Sequence[str], signals: Sequence[str]) -> dict[str, str | None]:
    """Domino names its files for what they hold. Those that hold measurements get None."""
    named = {stem(path) for path in signals}
    paths = [p for p in texts if p.lower().endswith(".txt") and ROLE_SUFFIX.sub("", stem(p)) not in named]
    contents = _in_promising_folders(root, paths, lambda file: domino.content_of(opening_text(file)), bool)
    measurements = {path for path, content in contents.items() if content == domino.Content.MEASUREMENTS}
    signals_in = _by_folder(signals)
    stand_ins: dict[str, str | None] = dict.fromkeys(sorted(measurements))
    for folder, own in _by_folder(
        p for p, content in contents.items() if content and p not in measurements
    ).items():
        profiles = [path for path in own if contents[path] == domino.Content.STAGES]
        beside = set(signals_in.get(folder, ()))
        if len(profiles) < 2 and len(beside) < 2:
            stand_ins |= dict.fromkeys(own, f"{folder}/.txt" if folder or signals else f"{root.name}.txt")
            continue
        # Several nights share the folder, and each file's name holds what is left of its profile's.
        names = [_PROFILE_TITLE.sub("", stem(path)).strip("-_. ") for path in profiles]
        for path in own:
            found = [
                name for name in names if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stem(path))
            ]
            if found:
                stand_ins[path] = _stand_in(folder, max(found, key=len), ".txt", root)
    return stand_ins
