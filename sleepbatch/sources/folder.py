"""Find the recordings in a folder, and name the files there that are not read."""

import re
from collections.abc import Iterable, Mapping, Sequence

from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.files import MISSING_STAMP, FileInfo, Location
from sleepbatch.job.settings import Reading, Source
from sleepbatch.sources import bids
from sleepbatch.sources.bundles import channel_files, domino_files, each_file, opening_text
from sleepbatch.sources.covariates import TABLE_NAME
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.layouts import LAYOUTS, PLAIN_GROUPING, assign_plain, recognise
from sleepbatch.sources.manifest import MANIFEST_NAME
from sleepbatch.sources.names import (
    EDF_NAME,
    SCORING_NAME,
    SIGNAL_NAME,
    FileRole,
    FileRoles,
    names_a_scoring,
    stem,
)
from sleepbatch.sources.pairing import pair_scorings
from sleepbatch.sources.scorers import (
    ScorerFile,
    choose_scorers,
    scorers_in_paths,
    unnamed_suffix_warnings,
    with_scorers_of_folders,
)
from sleepbatch.sources.scoring import visbrain
from sleepbatch.sources.shared_files import SharedScorings, find_shares, is_beside_an_export
from sleepbatch.sources.signal_formats import read_header
from sleepbatch.sources.tables import Document

_WITH_MNE = "Convert it with MNE: mne.io.read_raw(name).save(new_name + '_raw.fif')."
_EXPORT_EDF = "Export it as EDF from the program that recorded it."
_SAVE_TABLE = "Save it as a table with the columns onset, duration and stage or event."
_UNPACK = "Unpack it. Only EDF and BDF are read from .gz files."
# Each key is a pattern for the end of a file name. Companion files, such as .vmrk and .fdt, are not listed.
_FORMATS = {
    r"[-_](epo|ave|ica|cov|fwd|inv|trans|annot|eve|proj|src|bem)\.fif(\.gz)?": (
        "It holds no continuous recording. Save that from MNE with raw.save, with its annotations."
    ),
    r"\.(ahdr|cnt|gdf|mff/[^/]+|21e|lay)": f"This EEG format is not read. {_WITH_MNE}",
    r"\.hea": "WFDB is not read. Convert it to EDF with wfdb.io.convert.edf.wfdb_to_edf.",
    r"\.(ebm|ndf|ndb|esedb|slp|sdy|trc|xdf|nwb|acq|smrx?|e|erd|sig|mef|dcm)": (
        f"This recorder's proprietary format is not read. {_EXPORT_EDF}"
    ),
    r"\.(mat|h5|hdf5|np[yz]|pkl)": (
        "Array files are not read. Save a signal as EDF, "
        "and a scoring as a table with the columns onset, duration and stage."
    ),
    r"\.(st|apn|arousal|ann|atr)": f"WFDB annotations are not read. {_SAVE_TABLE}",
    r"\.(evt|evs|sta|sts|sco|hypno|ods|xls[mb]|rtf)": f"This scoring format is not read. {_SAVE_TABLE}",
    r"-nsrr\.log\.txt": (
        "WSC's logs are not read. Give the lights markers as lights_off and lights_on in a subject table."
    ),
    r"\.(zip|7z|rar|tar|tgz|tar\.\w+|edfz|[eb]df\.(bz2|xz|zst)|(xml|rml|txt|csv|e?annot)\.gz)": (
        f"Archives are not read. {_UNPACK}"
    ),
    r"(events|hypnogram)\.tsv\.gz": f"Archives are not read. {_UNPACK}",
    r"\.(edf\+|[eb]df\.(part|tmp|crdownload|download|bak|\d+))": (
        "Its name does not end in .edf. If it is a complete recording, rename it."
    ),
}
_PATTERNS = {re.compile(rf"(?:{ending})$", re.IGNORECASE): remedy for ending, remedy in _FORMATS.items()}
_NOT_DATA = re.compile(
    r"(^|/)(readme|licen[cs]e|changes|records|sha256sums|synthetic|dataset_description|notes?)\b[^/]*$", re.I
)
_SIDECAR = re.compile(
    r"(^|/)((sub|task)-[^/]*|participants)\.json$|_(events|eeg|psg|scans|sessions)\.json$|"
    r"_(channels|electrodes|scans|sessions)\.tsv$|_coordsystem\.json$"
)
_SCORING_XML = re.compile(r"<(\w+:)?(PSGAnnotation|CMPStudyConfig|PatientStudy)\b", re.IGNORECASE)
# An EDF file that holds only annotations is smaller than this, so most headers need not be read.
_SMALL_EDF = 2**17
_DESCRIPTION = "_description.txt"


def why_unread(path: str) -> str | None:
    """Return the cause and the remedy if the file's format is not supported, and None otherwise."""
    for pattern, message in _PATTERNS.items():
        if pattern.search(path):
            return message
    return None


def unread_files(paths: Iterable[str]) -> dict[str, str]:
    messages = {path: why_unread(path) for path in paths}
    return {path: message for path, message in messages.items() if message}


def _known_roles(root: Location, listing: Mapping[str, FileInfo], earlier: Cohort | None) -> dict[str, bool]:
    """For each file that the earlier cohort used and that is unchanged, whether it has no signals."""
    if earlier is None or earlier.layout == "manifest":
        return {}
    lacks_signals = {url: url not in entry.signals for entry in earlier.entries for url in entry.files}
    urls = {path: (root / path).url for path in listing}
    return {
        path: lacks_signals[url]
        for path, url in urls.items()
        if url in lacks_signals and earlier.stamps.get(url) == listing[path].stamp != MISSING_STAMP
    }


def _continues_a_fif(path: str, listing: Mapping[str, FileInfo]) -> bool:
    """MNE splits a large recording, and reads the later parts with the first."""
    first = re.sub(r"(?<=_split-)\d\d(?=_[^/]*\.fif)", "01", re.sub(r"-\d+(?=\.fif)", "", path))
    return first != path and first in listing


def _classify(
    root: Location, listing: Mapping[str, FileInfo], known: Mapping[str, bool]
) -> tuple[list[str], list[str]]:
    """Return the paths of the signal files, and the paths of the files that may be scorings."""
    edfs = [path for path in listing if EDF_NAME.search(path)]
    hypnograms = {path for path in edfs if re.search(r"hypnogram\.edf$", path, re.IGNORECASE)}
    unsure = [
        path
        for path in edfs
        if path not in hypnograms and (listing[path].size < _SMALL_EDF or names_a_scoring(path))
    ]
    without_signals = {path: known[path] for path in unsure if path in known}
    unread = [path for path in unsure if path not in known]
    without_signals |= each_file(root, unread, lambda file: not read_header(file).signals)
    annotation_files = hypnograms | {
        path for path in edfs if without_signals.get(path, names_a_scoring(path))
    }
    texts = [
        path
        for path in listing
        if SCORING_NAME.search(path)
        and not any(pattern.search(path) for pattern in (_NOT_DATA, _SIDECAR, TABLE_NAME))
        and not MANIFEST_NAME.fullmatch(path)
    ]
    signals = [path for path in listing if SIGNAL_NAME.search(path) and not _continues_a_fif(path, listing)]
    signals = [path for path in signals if path not in annotation_files]
    return signals, [*sorted(annotation_files), *texts]


def _described_scorings(root: Location, scorings: Sequence[str]) -> dict[str, dict[str, object]]:
    """Return the reading settings of each list of codes that Visbrain has explained in a file beside it."""
    descriptions = [path for path in scorings if path.endswith(_DESCRIPTION)]
    found = each_file(
        root, descriptions, lambda file: visbrain.described_reading(Document.read(file, Reading()))
    )
    return {path.removesuffix(_DESCRIPTION) + ".txt": reading for path, reading in found.items() if reading}


def _plain_roles(
    cohort: Cohort, signals: Sequence[str], scorings: Sequence[str], settings: Source
) -> FileRoles:
    bundled = channel_files(cohort.source, signals)
    signal_names = {path: bundled.get(path, path) for path in signals}
    domino = domino_files(cohort.source, scorings, list(signal_names.values()))
    scoring_names = {}
    named = scorers_in_paths(scorings, settings)
    for path in scorings:
        if name := domino.get(path, named[path].path if path in named else path):
            scoring_names[path] = name
    measurements = [path for path, name in domino.items() if name is None]
    if measurements:
        cohort.notes.append(f"Domino's measurements are not read: {abbreviate(measurements, 3)}.")
    roles, grouping = assign_plain(
        list(dict.fromkeys(signal_names.values())),
        list(dict.fromkeys(scoring_names.values())),
        settings.folders,
    )
    cohort.question, cohort.guesses = grouping.question, grouping.guesses
    cohort.warnings += grouping.warnings
    roles_by_path = {
        path: roles[name] for path, name in (signal_names | scoring_names).items() if name in roles
    }
    return roles_by_path | dict.fromkeys(measurements, FileRole(""))


def _scorings_without_signal(cohort: Cohort, roles: FileRoles, scorings: Sequence[str]) -> FileRoles:
    """Make each unpaired XML scoring a recording of its own, if every signal file already has a scoring."""
    recordings = {role.recording.casefold() for role in roles.values()} - {""}
    if recordings - {roles[path].recording.casefold() for path in scorings if path in roles}:
        return {}
    unpaired = [path for path in scorings if path not in roles and path.lower().endswith((".xml", ".rml"))]
    openings = each_file(cohort.source, unpaired, opening_text)
    new_roles, _ = assign_plain(
        [], [path for path, text in openings.items() if _SCORING_XML.search(text)], None
    )
    new_roles = {
        path: role
        for path, role in new_roles.items()
        if not role.recording.casefold().startswith(tuple(recordings))
    }
    if new_roles:
        cohort.warnings.append(
            Notice(
                "scorings_without_signal",
                f"{counted(len(new_roles), 'scoring')} without a signal gave night statistics only: "
                f"{abbreviate(new_roles)}.",
            )
        )
    return new_roles


def _roles(cohort: Cohort, signals: Sequence[str], scorings: Sequence[str], settings: Source) -> FileRoles:
    if cohort.layout == "folder":
        roles = _plain_roles(cohort, signals, scorings, settings)
        if signals:
            roles |= _scorings_without_signal(cohort, roles, scorings)
        return roles
    roles = LAYOUTS[cohort.layout].assign(signals, scorings)
    # Signal files that do not follow the layout's naming are read as in a plain folder.
    other_signals = [path for path in signals if path not in roles]
    if other_signals:
        other_scorings = [path for path in scorings if path not in roles]
        for path, role in _plain_roles(cohort, other_signals, other_scorings, settings).items():
            bids_subject = re.match(r"sub-[^_]+", role.recording)
            if cohort.layout == "bids" and bids_subject and role.subject:
                role = role._replace(subject=bids_subject[0])
            roles[path] = role
    return roles


def _with_scorers(
    roles: FileRoles, signals: Sequence[str], scorings: Sequence[str], settings: Source
) -> FileRoles:
    """Also pair the files of a named scorer that the layout does not know, such as those of a watch."""
    named = scorers_in_paths(scorings, settings)
    recordings = {path: roles[path].recording for path in signals if roles[path].recording}
    paired = pair_scorings(recordings, [found.path for path, found in named.items() if path not in roles])
    return with_scorers_of_folders(roles, scorings) | {
        path: role._replace(scorer=found.scorer)
        for path, found in named.items()
        if (role := roles.get(path) or paired.get(found.path))
    }


def _looks_like_a_scoring(path: str, recordings: tuple[str, ...]) -> bool:
    is_scoring_format = not path.lower().endswith((".txt", ".csv", ".tsv", ".json", ".xls", ".xlsx"))
    return is_scoring_format or names_a_scoring(path) or stem(path).casefold().startswith(recordings)


def _set_aside(cohort: Cohort, listing: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """Return the listing without the files that are not read, and report those files in the cohort."""
    derived = tuple(sorted(bids.derived_folders(listing)))
    if derived:
        cohort.notes.append(f"These BIDS folders hold no raw data and are not read: {abbreviate(derived)}.")
    paths = [path for path in listing if not path.startswith(derived) and not is_beside_an_export(path)]
    if holters := [path for path in paths if path.lower().endswith("_lifecard.edf")]:
        cohort.notes.append(f"UCD's Holter ECGs are not read: {abbreviate(holters, 3)}.")
    cohort.unread = unread_files(paths)
    return {path: listing[path] for path in paths if path not in cohort.unread and path not in holters}


def read_folder(
    root: Location,
    listing: Mapping[str, FileInfo],
    settings: Source,
    ask: bool,
    earlier: Cohort | None = None,
) -> tuple[Cohort, dict[str, FileInfo]]:
    """Return the cohort in a folder, and the listing of the files that it may use."""
    cohort = Cohort(root, settings.layout, [], PLAIN_GROUPING)
    listing = _set_aside(cohort, listing)
    signals, scorings = _classify(root, listing, _known_roles(root, listing, earlier))
    described = _described_scorings(root, scorings)
    scorings = [path for path in scorings if path.removesuffix(_DESCRIPTION) + ".txt" not in described]
    if settings.layout == "auto":
        cohort.layout = recognise(signals, scorings, root.name)
    shares = find_shares(root, signals, scorings, settings) if cohort.layout == "folder" else []
    shared = {share.path for share in shares}
    scorings = [path for path in scorings if path not in shared]
    roles = _with_scorers(_roles(cohort, signals, scorings, settings), signals, scorings, settings)
    entries: dict[str, Entry] = {}
    if skipped := [path for path in signals if not roles[path].recording]:
        cohort.notes.append(f"These files hold no night, and are not read: {abbreviate(skipped, 3)}.")
    for path in (path for path in signals if path not in skipped):
        entry = entries.setdefault(roles[path].recording, Entry(roles[path].recording, roles[path].subject))
        entry.signals.append((root / path).url)
    # A scoring whose role names a subject is a recording without a signal file.
    for path in scorings:
        role = roles.get(path)
        if role and role.subject and (not signals or cohort.layout == "folder"):
            entries.setdefault(role.recording, Entry(role.recording, role.subject))
    scorings_of: dict[str, list[ScorerFile]] = {recording: [] for recording in entries}
    names = tuple(recording.casefold() for recording in entries)
    for path in scorings:
        role = roles.get(path, FileRole(""))
        for recording in {role.recording, *role.other_recordings} & scorings_of.keys():
            scorings_of[recording].append(ScorerFile((root / path).url, role.scorer))
        if path in roles:
            if role.recording and role.recording not in scorings_of:
                cohort.unpaired.append(path)
        elif cohort.layout == "folder" or _looks_like_a_scoring(path, names):
            cohort.unpaired.append(path)
    layout = LAYOUTS.get(cohort.layout)
    cohort.entries = list(entries.values())
    SharedScorings(cohort, scorings_of, settings).add(shares, scorings)
    choose_scorers(cohort, scorings_of, settings, ask)
    if not signals:
        cohort.warnings += unnamed_suffix_warnings(cohort)
    for recording, entry in entries.items():
        if layout:
            entry.reading = {
                key: value for key, value in layout.reading.items() if getattr(settings, key) is None
            }
        for path, reading in described.items():
            entry.reading |= reading if (root / path).url in entry.scorings else {}
        if cohort.layout == "sleep-edf" and recording[:3] in ("SC4", "ST7"):
            entry.covariates["cohort"] = "cassette" if recording.startswith("SC") else "telemetry"
    cohort.grouping = layout.grouping if layout else PLAIN_GROUPING
    if cohort.layout == "bids":
        bids.apply_sidecars(root, listing, cohort, settings.codes)
    return cohort, listing
