"""Read the BIDS layout: its file names, and the tables and JSON sidecars that apply to each recording."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sleepbatch.errors import Notice
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import MOVEMENT, STAGES
from sleepbatch.sources.entry import Cohort
from sleepbatch.sources.names import FileRole, FileRoles, file_name_of, folder_of
from sleepbatch.sources.scoring.labels import named_stage
from sleepbatch.sources.tables import Document

_ENTITIES = r"(?P<entities>(?:[a-z]+-[a-z0-9+]+_)*)"
_SIGNAL = re.compile(rf"(?=sub-){_ENTITIES}(?:i?eeg|psg)\.(?:[eb]df(?:\.gz)?|vhdr|set|fif)", re.IGNORECASE)
_SCORING = re.compile(
    rf"{_ENTITIES}(?P<suffix>events|hypnogram|stages|scoring|annotations)\.[ct]sv", re.IGNORECASE
)
_SIDECAR = re.compile(
    rf"{_ENTITIES}(?P<suffix>events|hypnogram|stages|scoring|annotations)\.json", re.IGNORECASE
)
_ABOUT_ELECTRODES = re.compile(
    rf"{_ENTITIES}(?P<suffix>channels\.tsv|electrodes\.tsv|coordsystem\.json)", re.IGNORECASE
)
PATTERN = (
    r"(?:^|/)sub-[a-z0-9+]+_(?:[a-z]+-[a-z0-9+]+_)*"
    r"((i?eeg|psg)\.([eb]df(\.gz)?|vhdr|set|fif)|(events|hypnogram)\.tsv)$"
)
_NOT_RAW = re.compile(r"(?:^|.*?/)(?:derivatives|sourcedata|code|stimuli)/")


class _BidsFile(NamedTuple):
    path: str
    entities: dict[str, str]
    suffix: str

    @property
    def dataset(self) -> str:
        """The folder that contains the subject's folder."""
        match = re.match(r"(.*?)(?:^|/)sub-[^/]+/", self.path)
        return match[1] if match else ""

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    def applies_to(self, other: "_BidsFile") -> bool:
        """Return whether this file applies to the other by the BIDS inheritance principle.

        It must be in the same folder or a higher one, and have no entity that the other file lacks.
        """
        is_above = f"/{other.path}".startswith(f"/{folder_of(self.path)}/".replace("//", "/"))
        return is_above and self.entities.items() <= other.entities.items()


def _parse(paths: Collection[str], pattern: re.Pattern[str]) -> list[_BidsFile]:
    files = []
    for path in paths:
        if match := pattern.fullmatch(file_name_of(path)):
            pairs = [entity.split("-", 1) for entity in match["entities"].split("_") if entity]
            entities = {key: value for key, value in pairs if key != "split"}
            files.append(_BidsFile(path, entities, match.groupdict().get("suffix", "")))
    return files


def _by_subject(files: Sequence[_BidsFile]) -> dict[str | None, list[_BidsFile]]:
    groups: dict[str | None, list[_BidsFile]] = {}
    for file in files:
        groups.setdefault(file.entities.get("sub"), []).append(file)
    return groups


def _candidates(by_subject: Mapping[str | None, list[_BidsFile]], file: _BidsFile) -> list[_BidsFile]:
    """Return the files that name this file's subject or no subject."""
    candidates = []
    for subject in {None, file.entities.get("sub")}:
        candidates += by_subject.get(subject, [])
    return candidates


def _inherited(candidates: Sequence[_BidsFile], file: _BidsFile) -> list[_BidsFile]:
    """Return the candidates that apply to a file, from the most general to the most specific."""
    applicable = [candidate for candidate in candidates if candidate.applies_to(file)]
    return sorted(applicable, key=lambda candidate: (candidate.path.count("/"), len(candidate.entities)))


def derived_folders(paths: Collection[str]) -> set[str]:
    """Return the folders of a BIDS dataset that hold no raw data, each with a final slash."""
    candidates = set()
    datasets = set()
    for path in paths:
        if match := _NOT_RAW.match(path):
            candidates.add(match[0])
        if file_name_of(path) == "dataset_description.json":
            datasets.add(folder_of(path))
        if match := re.match(r"(.*?)(?:^|/)sub-[^/]+(/|_)", path):
            datasets.add(match[1])
    return {folder for folder in candidates if folder_of(folder.removesuffix("/")) in datasets}


def assign(signals: Sequence[str], scorings: Sequence[str]) -> FileRoles:
    tables = _parse(scorings, _SCORING)
    recordings = _parse(signals, _SIGNAL) if signals else [file for file in tables if "sub" in file.entities]
    # Two datasets may use the same subject label. If they do, names get their dataset as a prefix.
    datasets = Counter(
        subject for subject, _ in {(file.entities["sub"], file.dataset) for file in recordings}
    )
    is_prefixed = any(count > 1 for count in datasets.values())
    roles = {}
    for file in recordings:
        prefix = f"{file.dataset.replace('/', '_')}_" if is_prefixed and file.dataset else ""
        roles[file.path] = FileRole(prefix + file.name, f"{prefix}sub-{file.entities['sub']}")
    if not signals:
        return roles
    by_subject, acquisitions = _by_subject(tables), {file.entities.get("acq") for file in recordings}
    recordings_of_table: dict[str, list[str]] = {}
    for file in recordings:
        candidates = _candidates(by_subject, file)
        for suffix in {table.suffix for table in candidates}:
            with_suffix = [table for table in candidates if table.suffix == suffix]
            with_same_name = [
                table
                for table in with_suffix
                if table.name == file.name and (table.dataset == file.dataset or not is_prefixed)
            ]
            for table in with_same_name or _inherited(with_suffix, file)[-1:]:
                recordings_of_table.setdefault(table.path, []).append(roles[file.path].recording)
    scorers = {}
    for file in recordings:
        # A table may be labelled as an acquisition of its own, such as acq-scoring.
        own_acquisition = [
            table
            for table in _candidates(by_subject, file)
            if table.entities.get("acq") not in acquisitions | {None}
            and table.dataset == file.dataset
            and {pair for pair in table.entities.items() if pair[0] != "acq"} <= file.entities.items()
        ]
        for table in own_acquisition:
            recordings_of_table.setdefault(table.path, []).append(roles[file.path].recording)
            scorers[table.path] = table.entities["acq"] if len(own_acquisition) > 1 else ""
    for path, names in recordings_of_table.items():
        roles[path] = FileRole(names[0], scorer=scorers.get(path, ""), other_recordings=tuple(names[1:]))
    return roles


def add_electrode_files(root: Location, paths: Collection[str], cohort: Cohort) -> None:
    """Give each recording its tables of channels and electrodes, and their coordinate system."""
    if not (files := _parse(paths, _ABOUT_ELECTRODES)):
        return
    for file in files:
        file.entities.pop("space", None)
    by_subject = _by_subject(files)
    signals = {(root / file.path).url: file for file in _parse(paths, _SIGNAL)}
    for entry in cohort.entries:
        if signal := signals.get(next(iter(entry.signals), "")):
            nearest = {file.suffix: file for file in _inherited(_candidates(by_subject, signal), signal)}
            entry.companions += [(root / file.path).url for file in nearest.values()]


def read_json(file: Location) -> dict[str, object]:
    document = Document.read(file, Reading())
    try:
        content = json.loads(document.text)
    except (ValueError, RecursionError) as error:
        raise document.problem("the JSON is damaged. Correct it.", getattr(error, "lineno", None)) from None
    return content if isinstance(content, dict) else {}


def _stated_codes(sidecar: Mapping[str, object]) -> dict[str, str]:
    """Return the stage of each code that a sidecar defines, if it is not the stage's name already.

    A column's Levels are used only if at least three of them name stages.
    """
    for column in sidecar.values():
        levels = column.get("Levels") if isinstance(column, dict) else None
        if not isinstance(levels, dict):
            continue
        stages = {}
        for code, level in levels.items():
            description = level.get("Description") if isinstance(level, dict) else level
            stage = named_stage(str(description))
            if stage is not None and named_stage(code) is None:
                stages[code] = stage
        if sum(stage < MOVEMENT for stage in stages.values()) > 2:
            return {code: STAGES[stage] for code, stage in stages.items()}
    return {}


def apply_sidecars(root: Location, paths: Collection[str], cohort: Cohort, codes: object) -> None:
    """Add the stage codes from each scoring's sidecars to `codes`, the job's setting, for its recording."""
    sidecars = _by_subject(_parse(paths, _SIDECAR))
    tables = {(root / file.path).url: file for file in _parse(paths, _SCORING)}
    contents: dict[str, dict[str, object]] = {}
    subjects: dict[str, set[str]] = {}
    for entry in cohort.entries:
        for url in entry.scorings:
            if url not in tables:
                continue
            table = tables[url]
            subjects.setdefault(table.path, set()).add(entry.subject)
            merged: dict[str, object] = {}
            candidates = [file for file in _candidates(sidecars, table) if file.suffix == table.suffix]
            for sidecar in _inherited(candidates, table):
                if sidecar.path not in contents:
                    contents[sidecar.path] = read_json(root / sidecar.path)
                merged |= contents[sidecar.path]
            if stated := _stated_codes(merged):
                entry.reading["codes"] = (codes if isinstance(codes, dict) else {}) | stated
    for path, table_subjects in subjects.items():
        if len(table_subjects) > 1:
            cohort.warnings.append(
                Notice(
                    "shared_scoring",
                    f"{path} applies to {len(table_subjects)} subjects, so they all have the same scoring. "
                    "Check that this is intended.",
                )
            )
