"""From the listing of a folder to its recordings, and to the files that belong to none."""

import re
from collections.abc import Mapping, Sequence

from sleepbatch.errors import UsageError, abbreviate, counted, suggestion
from sleepbatch.files import FileInfo, Location
from sleepbatch.job.settings import Source
from sleepbatch.sources import bids
from sleepbatch.sources.bundles import channel_files, domino_files, each_file, opening_text
from sleepbatch.sources.covariates import TABLE_NAME
from sleepbatch.sources.edf_header import read_header
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.layouts import LAYOUTS, PLAIN_GROUPING, assign_plain, recognise
from sleepbatch.sources.manifest import MANIFEST_NAME
from sleepbatch.sources.names import EDF_NAME, SCORING_NAME, Role, Roles, names_a_scoring, names_events, stem
from sleepbatch.sources.unread import unread_files

_NOT_DATA = re.compile(
    r"(^|/)(readme|licen[cs]e|changes|records|sha256sums|synthetic|dataset_description|notes?)\b[^/]*$", re.I
)
_SIDECAR = re.compile(
    r"(^|/)((sub|task)-[^/]*|participants)\.json$|_(events|eeg|psg|scans|sessions)\.json$|"
    r"_(channels|electrodes|scans|sessions)\.tsv$"
)
_SCORING_XML = re.compile(r"<(\w+:)?(PSGAnnotation|CMPStudyConfig|PatientStudy)\b", re.IGNORECASE)
# A night's annotations alone stay under this, so larger files need no look at their header.
_SMALL_EDF = 2**17


def _classify(root: Location, listing: Mapping[str, FileInfo]) -> tuple[list[str], list[str]]:
    """The signal files and the files that may be scorings."""
    edfs = [path for path in listing if EDF_NAME.search(path)]
    certain = {path for path in edfs if re.search(r"hypnogram\.edf$", path, re.IGNORECASE)}
    unsure = [p for p in edfs if p not in certain and (listing[p].size < _SMALL_EDF or names_a_scoring(p))]
    without_signals = each_file(root, unsure, lambda file: not read_header(file).signals)
    annotated = certain | {path for path in edfs if without_signals.get(path, names_a_scoring(path))}
    texts = [
        path
        for path in listing
        if SCORING_NAME.search(path)
        and not any(pattern.search(path) for pattern in (_NOT_DATA, _SIDECAR, TABLE_NAME))
        and not MANIFEST_NAME.fullmatch(path)
    ]
    return [path for path in edfs if path not in annotated], [*sorted(annotated), *texts]


def _choose_scorer(entry: Entry, files: Mapping[str, str], chosen: str | None, ask: bool) -> None:
    """`files` gives the scorer of each URL."""
    scorers = sorted(set(files.values()) - {""})
    matching = [name for name in scorers if chosen in (name, re.sub(r"^\D+", "", name))]
    if len(scorers) > 1 and ask and not matching:
        cause = f'has no scorer "{chosen}"' if chosen else "has several scorers"
        raise UsageError(
            f"{entry.original_recording} {cause}. Set source.scorer with --set. "
            f"{suggestion(chosen or '', scorers)}"
        )
    if chosen and scorers and not matching and ask:
        entry.covariates["scorer"] = scorers[0]
    picked = (matching or scorers or [""])[0]
    # Files of events go last, and ISRUC's text before its workbook.
    order = sorted(files, key=lambda url: (not files[url], names_events(url), url))
    entry.scorings = [url for url in order if files[url] in (picked, "")]
    entry.other_scorers = {files[url]: url for url in reversed(order) if files[url] not in (picked, "")}


def _plain_roles(cohort: Cohort, signals: Sequence[str], scorings: Sequence[str], settings: Source) -> Roles:
    bundled = channel_files(cohort.source, signals)
    signal_names = {path: bundled.get(path, path) for path in signals}
    domino = domino_files(cohort.source, scorings, list(signal_names.values()))
    scoring_names = {path: name for path in scorings if (name := domino.get(path, path))}
    if measurements := [path for path, name in domino.items() if name is None]:
        cohort.notes.append(f"Domino's measurements are not read: {abbreviate(measurements, 3)}.")
    roles, grouping = assign_plain(
        list(dict.fromkeys(signal_names.values())),
        list(dict.fromkeys(scoring_names.values())),
        settings.folders,
    )
    cohort.question = grouping.question
    cohort.warnings += grouping.warnings
    found = {path: roles[name] for path, name in (signal_names | scoring_names).items() if name in roles}
    return found | dict.fromkeys(measurements, Role(""))


def _scorings_without_signal(cohort: Cohort, roles: Roles, scorings: Sequence[str]) -> Roles:
    """An XML scoring is a night of its own if no signal can be the one that it was meant for."""
    recordings = {role.recording.casefold() for role in roles.values()} - {""}
    if recordings - {roles[path].recording.casefold() for path in scorings if path in roles}:
        return {}
    left = [path for path in scorings if path not in roles and path.lower().endswith((".xml", ".rml"))]
    openings = each_file(cohort.source, left, opening_text)
    own, _ = assign_plain([], [path for path, text in openings.items() if _SCORING_XML.search(text)], None)
    own = {
        path: role
        for path, role in own.items()
        if not role.recording.casefold().startswith(tuple(recordings))
    }
    if own:
        cohort.warnings.append(
            f"{counted(len(own), 'scoring')} without a signal gave night statistics only: {abbreviate(own)}."
        )
    return own


def _roles(cohort: Cohort, signals: Sequence[str], scorings: Sequence[str], settings: Source) -> Roles:
    if cohort.layout == "folder":
        roles = _plain_roles(cohort, signals, scorings, settings)
        return roles | (_scorings_without_signal(cohort, roles, scorings) if signals else {})
    roles = LAYOUTS[cohort.layout].assign(signals, scorings)
    # A recording with an odd name is still a recording.
    if strays := [path for path in signals if path not in roles]:
        own = _plain_roles(cohort, strays, [path for path in scorings if path not in roles], settings)
        for path, role in own.items():
            subject = re.match(r"sub-[^_]+", role.recording) if cohort.layout == "bids" else None
            roles[path] = role._replace(subject=subject[0]) if subject and role.subject else role
    return roles


def _looks_like_a_scoring(path: str, recordings: tuple[str, ...]) -> bool:
    is_scoring_format = not path.lower().endswith((".txt", ".csv", ".tsv", ".json", ".xls", ".xlsx"))
    return is_scoring_format or names_a_scoring(path) or stem(path).casefold().startswith(recordings)


def _set_aside(cohort: Cohort, listing: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """The listing without the files that are not read, each of which is named in the cohort."""
    derived = tuple(sorted(bids.derived_folders(listing)))
    if derived:
        cohort.notes.append(f"Not read, as BIDS keeps no raw data there: {abbreviate(derived)}.")
    paths = [path for path in listing if not path.startswith(derived)]
    if holters := [path for path in paths if path.lower().endswith("_lifecard.edf")]:
        cohort.notes.append(f"UCD's Holter ECGs are not read: {abbreviate(holters, 3)}.")
    cohort.unread = unread_files(paths)
    return {path: listing[path] for path in paths if path not in cohort.unread and path not in holters}


def read_folder(
    root: Location, listing: Mapping[str, FileInfo], settings: Source, ask: bool
) -> tuple[Cohort, dict[str, FileInfo]]:
    """The cohort, and the part of the listing that it may use."""
    cohort = Cohort(root, settings.layout, [], PLAIN_GROUPING)
    listing = _set_aside(cohort, listing)
    signals, scorings = _classify(root, listing)
    if settings.layout == "auto":
        cohort.layout = recognise(signals, scorings, root.name)
    roles = _roles(cohort, signals, scorings, settings)
    entries: dict[str, Entry] = {}
    for path in signals:
        entry = entries.setdefault(roles[path].recording, Entry(roles[path].recording, roles[path].subject))
        entry.signals.append((root / path).url)
    # A scoring that has a subject of its own is a night without a signal.
    for role in (roles[path] for path in scorings if path in roles):
        if role.subject and (not signals or cohort.layout == "folder"):
            entries.setdefault(role.recording, Entry(role.recording, role.subject))
    scored: dict[str, dict[str, str]] = {recording: {} for recording in entries}
    names = tuple(recording.casefold() for recording in entries)
    for path in scorings:
        role = roles.get(path, Role(""))
        for recording in {role.recording, *role.also} & scored.keys():
            scored[recording][(root / path).url] = role.scorer
        if path in roles:
            cohort.unpaired += [path] if role.recording and role.recording not in scored else []
        elif cohort.layout == "folder" or _looks_like_a_scoring(path, names):
            cohort.unpaired.append(path)
    layout = LAYOUTS.get(cohort.layout)
    for recording, entry in entries.items():
        _choose_scorer(entry, scored[recording], settings.scorer, ask)
        if layout:
            entry.reading = {
                key: value for key, value in layout.reading.items() if getattr(settings, key) is None
            }
        if cohort.layout == "sleep-edf" and recording[:3] in ("SC4", "ST7"):
            entry.covariates["cohort"] = "cassette" if recording.startswith("SC") else "telemetry"
    cohort.entries, cohort.grouping = list(entries.values()), layout.grouping if layout else PLAIN_GROUPING
    if cohort.layout == "bids":
        bids.apply_sidecars(root, listing, cohort, settings.codes)
    return cohort, listing
