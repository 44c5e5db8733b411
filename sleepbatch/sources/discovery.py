"""Find the recordings in a source, without reading any signal data."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from sleepbatch.errors import InputError, MissingFile, Notice, UsageError
from sleepbatch.files import MISSING_STAMP, FileInfo, Location, size_in_stamp
from sleepbatch.job.settings import Source
from sleepbatch.sources.bids import add_electrode_files
from sleepbatch.sources.covariate_values import with_clean_covariates
from sleepbatch.sources.covariates import TABLE_NAME
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import discover_table
from sleepbatch.sources.folder import read_folder, why_unread
from sleepbatch.sources.manifest import MANIFEST_NAME, manifest_table, read_manifest
from sleepbatch.sources.names import MNE_NAME, SIGNAL_NAME, stem
from sleepbatch.sources.private_columns import without_private_columns
from sleepbatch.sources.pseudonyms import name_by_subjects
from sleepbatch.sources.scorers import add_predictions
from sleepbatch.sources.signal_formats import companions
from sleepbatch.sources.subject_tables import apply_subject_tables
from sleepbatch.sources.tables import Document
from sleepbatch.sources.visits import with_visits_from_names

SYNTHETIC_MARKER = "SYNTHETIC.txt"
STORE_MARKER = "sleepbatch.json"
_SOURCE_ADVICE = "Give a folder of recordings, a file or a manifest."
_DISCOVERY_SETTINGS = {
    "covariates",
    "folders",
    "include",
    "layout",
    "predictions",
    "scorer",
    "scorers",
    "subject_pattern",
    "subjects",
}


def _visible(listing: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """Remove hidden files, lock files and any store that was written into the source from a listing."""
    stores = tuple(path.removesuffix(STORE_MARKER) for path in listing if path.endswith("/" + STORE_MARKER))
    hidden = re.compile(r"(^|/)(\.|~\$|__MACOSX/)")
    return {
        path: info
        for path, info in listing.items()
        if not hidden.search(path) and not path.startswith(stores)
    }


def _related_files(file: Location, beside: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """Return the files in a recording's folder that may belong to it.

    If the folder has no other recording, all of its files may.
    """
    name_prefix = re.split(r"[-_. ]", file.name)[0][:6].casefold()
    if all(path.casefold().startswith(name_prefix) for path in beside if SIGNAL_NAME.search(path)):
        return dict(beside)
    return {
        path: info
        for path, info in beside.items()
        if path.casefold().startswith(name_prefix) or TABLE_NAME.search(path)
    }


def _from_file(
    file: Location, info: FileInfo, settings: Source, ask: bool
) -> tuple[Cohort, dict[str, FileInfo]]:
    """Discover a source that is a single file.

    The file is a feature table, a manifest, a scoring, or a recording with related files in its folder.
    Returns the cohort and the listing of the files that it may use.
    """
    listing = {file.name: info}
    if remedy := why_unread(file.name):
        raise InputError(f"{file.name}: {remedy}")
    if file.name.lower().endswith((".parquet", ".pq")):
        return discover_table(file, [file]), listing
    if not SIGNAL_NAME.search(file.name):
        if re.search(r"\.(csv|tsv|txt|xlsx?)$", file.name, re.I):
            document = Document.read(file, settings.reading())
            if "manifest" in file.name.lower() or manifest_table(document):
                return read_manifest(file, document, settings, ask), {}
        cohort, _ = read_folder(file.parent, listing, settings, ask)
        if not cohort.entries:
            entry = Entry(stem(file.name), stem(file.name), scorings=[file.url])
            cohort = Cohort(file, "folder", [entry], "one recording")
        return cohort, listing
    beside = _visible(file.parent.listing(recursive=False))
    for files in (listing | _related_files(file, beside), listing):
        cohort, _ = read_folder(file.parent, files, settings, ask)
        cohort.entries = [entry for entry in cohort.entries if file.url in entry.files]
        if cohort.entries:
            break
    # Report only those unused files whose names start with this recording's name.
    name = stem(file.name).casefold()
    cohort.unpaired = [path for path in cohort.unpaired if path.casefold().startswith(name)]
    cohort.unread = {path: why for path, why in cohort.unread.items() if path.casefold().startswith(name)}
    cohort.warnings = []
    cohort.notes = []
    cohort.synthetic = SYNTHETIC_MARKER in beside
    return cohort, files


def _regroup(cohort: Cohort, pattern: re.Pattern[str]) -> None:
    """Take each subject from the pattern's first group, or from the whole match if it has no group."""
    subject_group = 1 if pattern.groups else 0
    for entry in cohort.entries:
        match = pattern.search(entry.original_recording)
        if not match or not match[subject_group]:
            raise UsageError(
                f'source.subject_pattern finds no subject in "{entry.original_recording}". '
                "Change the pattern so that it matches every recording's name."
            )
        entry.original_subject = match[subject_group]
    cohort.grouping = f"by the pattern {pattern.pattern}"
    cohort.question, cohort.guesses = "", {}


def _add_companions(cohort: Cohort) -> None:
    def add(entry: Entry) -> None:
        with suppress(FileNotFoundError):  # Its conversion reports a missing file.
            entry.companions = [own.url for url in entry.signals for own in companions(cohort.source.at(url))]

    cohort.source.map(add, [entry for entry in cohort.entries if any(map(MNE_NAME.search, entry.signals))])


def _stamps(root: Location, listing: Mapping[str, FileInfo], urls: Sequence[str]) -> dict[str, str]:
    known = {(root / path).url: info for path, info in listing.items()}
    others = [url for url in urls if url not in known]
    with ThreadPoolExecutor(16) as pool:
        infos = known | dict(zip(others, pool.map(lambda url: root.at(url).info(), others), strict=True))
    return {url: info.stamp if (info := infos[url]) else MISSING_STAMP for url in urls}


def _behind_broken_links(
    folder: Location, listing: Mapping[str, FileInfo], earlier: Mapping[str, str]
) -> dict[str, FileInfo]:
    """List the files that were last seen where a link now leads nowhere, so that no recording is renamed."""
    links = tuple(f"{path}/" for path, info in listing.items() if info.stamp == MISSING_STAMP)
    stamps = {url.removeprefix(f"{folder.url}/"): stamp for url, stamp in earlier.items()}
    return {
        path: FileInfo(size_in_stamp(stamp), MISSING_STAMP)
        for path, stamp in stamps.items()
        if f"{path}/".startswith(links)
    }


def _from_folder(
    folder: Location, settings: Source, ask: bool, earlier: Cohort | None
) -> tuple[Cohort, dict[str, FileInfo]]:
    """Discover a source that is a folder. Returns the cohort and the listing of the files that it may use."""
    listing = _visible(folder.listing())
    listing |= _behind_broken_links(folder, listing, earlier.stamps if earlier else {})
    listing = dict(sorted(listing.items()))
    if not listing:
        raise UsageError(f"{folder} is not there, or is empty. {_SOURCE_ADVICE}")
    if STORE_MARKER in listing:
        raise UsageError(f"{folder} is a store, not a source. {_SOURCE_ADVICE}")
    manifests = [folder / path for path in listing if MANIFEST_NAME.fullmatch(path)]
    if manifests and settings.layout == "auto":
        document = Document.read(manifests[0], settings.reading())
        return read_manifest(manifests[0], document, settings, ask), listing
    tables = [folder / path for path in listing if path.endswith(".parquet")]
    if tables and not any(SIGNAL_NAME.search(path) for path in listing):
        return discover_table(folder, tables), listing
    return read_folder(folder, listing, settings, ask, earlier)


def _no_recording_error(cohort: Cohort, settings: Source) -> UsageError:
    if settings.include:
        cause = "holds no recording whose name matches source.include at its start"
    else:
        cause = "holds no recording (.edf, .rec, .bdf, .vhdr, .set, .fif), and no scoring"
    advice = " ".join([*map(str, cohort.problems()), *cohort.notes]) or _SOURCE_ADVICE
    return UsageError(f"{cohort.source} {cause}. {advice}")


def _lists_synthetic_signals(cohort: Cohort) -> bool:
    """A manifest may lie far from its recordings, so look beside the first of those too."""
    signals = cohort.entries[0].signals if cohort.layout == "manifest" else []
    return any((cohort.source.at(url).parent / SYNTHETIC_MARKER).info() for url in signals[:1])


def _keep_earlier_covariates(cohort: Cohort, earlier: Cohort | None, error: MissingFile) -> None:
    """Stand in for a subject table that cannot be reached. Nothing can do that for a new recording."""
    before = {entry.recording: entry for entry in earlier.entries} if earlier else {}
    if earlier is None or any(entry.recording not in before for entry in cohort.entries):
        raise error
    cohort.entries = [
        replace(
            before[entry.recording],
            signals=entry.signals,
            companions=entry.companions,
            scorings=entry.scorings,
        )
        for entry in cohort.entries
    ]
    cohort.headings, cohort.question = earlier.headings, earlier.question
    cohort.warnings.append(Notice("unreachable_table", f"{error} Until then, its earlier values are used."))


def settled(cohort: Cohort, settings: Source) -> Cohort:
    """What follows from all covariates and names together. It also mends the cohort of an older store."""
    return with_visits_from_names(without_private_columns(with_clean_covariates(cohort), settings.covariates))


def discover(
    source: Location, settings: Source, *, ask: bool = True, earlier: Cohort | None = None
) -> Cohort:
    """Find the recordings in a file or folder, and group them into subjects.

    Some choices can be made only by the user. If `ask` is true, such a choice raises an error. Otherwise
    it is reported in a warning. `earlier` is what the source held when it was last read.
    """
    if info := source.info():
        root = source.parent
        cohort, listing = _from_file(source, info, settings, ask)
    else:
        root = source
        cohort, listing = _from_folder(source, settings, ask, earlier)
    cohort.source = source
    cohort.found_with = settings.model_dump(mode="json", include=_DISCOVERY_SETTINGS)
    if settings.include:
        cohort.entries = [
            entry for entry in cohort.entries if settings.include.match(entry.original_recording)
        ]
    if not cohort.entries:
        raise _no_recording_error(cohort, settings)
    if settings.subject_pattern:
        _regroup(cohort, settings.subject_pattern)
    try:
        apply_subject_tables(cohort, root, listing if cohort.layout != "manifest" else {}, settings)
    except MissingFile as error:
        _keep_earlier_covariates(cohort, earlier, error)
    cohort.guesses = {}
    if cohort.question and ask:
        raise UsageError(f"{source}: {cohort.question}")
    if cohort.question:
        cohort.warnings.append(Notice("unclear_subjects", cohort.question))
    if cohort.layout == "manifest":
        name_by_subjects(cohort, earlier)
    cohort.entries.sort(key=lambda entry: entry.recording)
    cohort.check_names()
    add_predictions(cohort, settings.predictions)
    _add_companions(cohort)
    add_electrode_files(root, listing, cohort)
    cohort.stamps = _stamps(root, listing, sorted({url for entry in cohort.entries for url in entry.files}))
    if SYNTHETIC_MARKER in listing or _lists_synthetic_signals(cohort):
        cohort.synthetic = True
    return settled(cohort, settings)
