"""BIDS: the names of its files, and the tables and sidecars that they inherit."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import MOVEMENT, STAGES
from sleepbatch.sources.entry import Cohort
from sleepbatch.sources.names import Role, Roles, file_name_of, folder_of
from sleepbatch.sources.scoring.labels import integer, named_stage
from sleepbatch.sources.tables import Document

_ENTITIES = r"(?P<entities>(?:[a-z]+-[a-z0-9+]+_)*)"
_SIGNAL = re.compile(rf"(?=sub-){_ENTITIES}(?:i?eeg|psg)\.[eb]df(?:\.gz)?", re.IGNORECASE)
_SCORING = re.compile(
    rf"{_ENTITIES}(?P<suffix>events|hypnogram|stages|scoring|annotations)\.tsv", re.IGNORECASE
)
_SIDECAR = re.compile(
    rf"{_ENTITIES}(?P<suffix>events|hypnogram|stages|scoring|annotations)\.json", re.IGNORECASE
)
PATTERN = (
    r"(?:^|/)sub-[a-z0-9+]+_(?:[a-z]+-[a-z0-9+]+_)*((i?eeg|psg)\.[eb]df(\.gz)?|(events|hypnogram)\.tsv)$"
)
_NOT_RAW = re.compile(r"(?:^|.*?/)(?:derivatives|sourcedata|code|stimuli)/")


class _File(NamedTuple):
    path: str
    entities: dict[str, str]
    suffix: str

    @property
    def dataset(self) -> str:
        """The folder above the subject's."""
        match = re.match(r"(.*?)(?:^|/)sub-[^/]+/", self.path)
        return match[1] if match else ""

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    def applies_to(self, other: "_File") -> bool:
        """BIDS inheritance: it lies beside or above the other, and has no entity that the other lacks."""
        is_above = f"/{other.path}".startswith(f"/{folder_of(self.path)}/".replace("//", "/"))
        return is_above and self.entities.items() <= other.entities.items()


def _parse(paths: Collection[str], pattern: re.Pattern[str]) -> list[_File]:
    files = []
    for path in paths:
        if match := pattern.fullmatch(file_name_of(path)):
            pairs = (entity.partition("-")[::2] for entity in filter(None, match["entities"].split("_")))
            entities = {key: value for key, value in pairs if key != "split"}
            files.append(_File(path, entities, match.groupdict().get("suffix", "")))
    return files


def _by_subject(files: Sequence[_File]) -> dict[str | None, list[_File]]:
    groups: dict[str | None, list[_File]] = {}
    for file in files:
        groups.setdefault(file.entities.get("sub"), []).append(file)
    return groups


def _candidates(by_subject: Mapping[str | None, list[_File]], file: _File) -> list[_File]:
    """The files that name no subject, and those of this file's subject."""
    return [one for subject in {None, file.entities.get("sub")} for one in by_subject.get(subject, [])]


def _inherited(candidates: Sequence[_File], file: _File) -> list[_File]:
    """Those that apply to a file, from the most general to the most specific."""
    own = [candidate for candidate in candidates if candidate.applies_to(file)]
    return sorted(own, key=lambda candidate: (candidate.path.count("/"), len(candidate.entities)))


def derived_folders(paths: Collection[str]) -> set[str]:
    """The folders of a BIDS dataset that hold no raw data, each with its final slash."""
    found = {match[0] for path in paths if (match := _NOT_RAW.match(path))}
    datasets = {folder_of(path) for path in paths if file_name_of(path) == "dataset_description.json"}
    datasets |= {match[1] for path in paths if (match := re.match(r"(.*?)(?:^|/)sub-[^/]+(/|_)", path))}
    return {folder for folder in found if folder_of(folder[:-1]) in datasets}


def assign(signals: Sequence[str], scorings: Sequence[str]) -> Roles:
    tables = _parse(scorings, _SCORING)
    recordings = _parse(signals, _SIGNAL) if signals else [file for file in tables if "sub" in file.entities]
    # Each dataset numbers its own subjects.
    datasets = Counter(
        subject for subject, _ in {(file.entities["sub"], file.dataset) for file in recordings}
    )
    is_prefixed = any(count > 1 for count in datasets.values())
    roles = {}
    for file in recordings:
        prefix = f"{file.dataset.replace('/', '_')}_" if is_prefixed and file.dataset else ""
        roles[file.path] = Role(prefix + file.name, f"{prefix}sub-{file.entities['sub']}")
    by_subject = _by_subject(tables)
    served: dict[str, list[str]] = {}
    for file in recordings if signals else ():
        candidates = _candidates(by_subject, file)
        for suffix in {table.suffix for table in candidates}:
            own = [table for table in candidates if table.suffix == suffix]
            same = [t for t in own if t.name == file.name and (t.dataset == file.dataset or not is_prefixed)]
            for table in same or _inherited(own, file)[-1:]:
                served.setdefault(table.path, []).append(roles[file.path].recording)
    return roles | {path: Role(names[0], also=tuple(names[1:])) for path, names in served.items()}


def read_json(file: Location) -> dict[str, Any]:
    document = Document.read(file, Reading())
    try:
        content = json.loads(document.text)
    except (ValueError, RecursionError) as error:
        raise document.problem("the JSON is damaged. Correct it.", getattr(error, "lineno", None)) from None
    return content if isinstance(content, dict) else {}


def _stated_codes(sidecar: Mapping[str, Any]) -> dict[str, str]:
    """The stage of each integer, where a sidecar's Levels name at least three stages and nothing else."""
    for column in sidecar.values():
        levels = column.get("Levels") if isinstance(column, dict) else None
        if isinstance(levels, dict) and all(integer(code) is not None for code in levels):
            names = {
                code: text.get("Description") if isinstance(text, dict) else text
                for code, text in levels.items()
            }
            stages = {
                code: stage for code, name in names.items() if (stage := named_stage(str(name))) is not None
            }
            if sum(stage < MOVEMENT for stage in stages.values()) > 2:
                return {code: STAGES[stage] for code, stage in stages.items()}
    return {}


def apply_sidecars(root: Location, paths: Collection[str], cohort: Cohort, codes: object) -> None:
    """Give each recording the stage codes that the sidecars of its scoring state. `codes` are the job's."""
    sidecars = _by_subject(_parse(paths, _SIDECAR))
    tables = {(root / file.path).url: file for file in _parse(paths, _SCORING)}
    contents: dict[str, dict[str, Any]] = {}
    subjects: dict[str, set[str]] = {}
    for entry in cohort.entries:
        for table in (tables[url] for url in entry.scorings if url in tables):
            subjects.setdefault(table.path, set()).add(entry.subject)
            merged: dict[str, Any] = {}
            for sidecar in _inherited(
                [file for file in _candidates(sidecars, table) if file.suffix == table.suffix], table
            ):
                if sidecar.path not in contents:
                    contents[sidecar.path] = read_json(root / sidecar.path)
                merged |= contents[sidecar.path]
            if stated := _stated_codes(merged):
                entry.reading["codes"] = (codes if isinstance(codes, dict) else {}) | stated
    cohort.warnings += [
        f"{path} applies to {len(own)} subjects, who so have the same scoring. Check that this is meant."
        for path, own in subjects.items()
        if len(own) > 1
    ]
