"""The sizes of many files, in little memory. Most are partitions, and every night has the same ones."""

import re
from array import array
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

_PARTITION = re.compile(r"([^/]+)/(subject=[^/]+/recording=[^/]+)/([^/]+)")


@lru_cache(maxsize=1000)
def _places(files: tuple[tuple[str, str], ...]) -> dict[tuple[str, str], int]:
    return {file: place for place, file in enumerate(files)}


class _OfNight(NamedTuple):
    places: Mapping[tuple[str, str], int]
    """For each table and file name, its place in `sizes`."""
    sizes: "array[int]"

    @classmethod
    def of(cls, sizes: Mapping[tuple[str, str], int]) -> "_OfNight":
        return cls(_places(tuple(sizes)), array("q", sizes.values()))

    def as_dict(self) -> dict[tuple[str, str], int]:
        return dict(zip(self.places, self.sizes, strict=True))


class FileSizes(Mapping[str, int]):
    """By the path in the store. It never changes."""

    __slots__ = ("_nights", "_others")

    def __init__(self, nights: Mapping[str, _OfNight], others: Mapping[str, int]) -> None:
        self._nights, self._others = nights, others

    @classmethod
    def of(cls, files: Iterable[tuple[str, int]]) -> "FileSizes":
        nights: dict[str, dict[tuple[str, str], int]] = {}
        others, keys = {}, dict[tuple[str, str], tuple[str, str]]()
        for path, size in files:
            if found := _PARTITION.fullmatch(path):
                table, night, file = found.groups()
                nights.setdefault(night, {})[keys.setdefault((table, file), (table, file))] = size
            else:
                others[path] = size
        return cls({night: _OfNight.of(sizes) for night, sizes in nights.items()}, others)

    def __getitem__(self, path: str) -> int:
        if not (found := _PARTITION.fullmatch(path)):
            return self._others[path]
        own = self._nights[found[2]]
        return own.sizes[own.places[found[1], found[3]]]

    def __iter__(self) -> Iterator[str]:
        yield from self._others
        for night, own in self._nights.items():
            yield from (f"{table}/{night}/{file}" for table, file in own.places)

    def __len__(self) -> int:
        return len(self._others) + sum(len(own.sizes) for own in self._nights.values())

    def in_folders(self, *folders: str) -> list[str]:
        prefixes = tuple(f"{folder}/" for folder in folders)
        return sorted(path for path in self if path.startswith(prefixes))

    def updated(self, newer: Iterable["FileSizes"]) -> "FileSizes":
        nights, others = dict(self._nights), dict(self._others)
        for files in newer:
            others |= files._others
            for night, own in files._nights.items():
                nights[night] = (
                    _OfNight.of(nights[night].as_dict() | own.as_dict()) if night in nights else own
                )
        return FileSizes(nights, others)

    def with_files(self, files: Mapping[str, int]) -> "FileSizes":
        return self.updated([self.of(files.items())]) if files else self

    def without(self, paths: Collection[str]) -> "FileSizes":
        gone, nights = self.of(dict.fromkeys(paths, 0).items()), dict(self._nights)
        for night in gone._nights.keys() & nights.keys():
            sizes = nights[night].as_dict().items()
            nights[night] = _OfNight.of(
                {key: size for key, size in sizes if key not in gone._nights[night].places}
            )
        return FileSizes(
            nights, {path: size for path, size in self._others.items() if path not in gone._others}
        )

    def beyond(self, claimed: Iterable["FileSizes"]) -> list[str]:
        """The paths that none of these has. Each night's partitions must all be in one of them."""
        nights, others = dict[str, _OfNight](), set[str]()
        for files in claimed:
            nights |= files._nights
            others.update(files._others)
        paths = [path for path in self._others if path not in others]
        for night, own in self._nights.items():
            lacking = [key for key in own.places if night not in nights or key not in nights[night].places]
            paths += [f"{table}/{night}/{file}" for table, file in lacking]
        return paths
