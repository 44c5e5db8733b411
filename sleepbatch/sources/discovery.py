"""From a SOURCE to its recordings, without reading any signal."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from sleepbatch.errors import InputError, UsageError
from sleepbatch.files import FileInfo, Location
from sleepbatch.job.settings import Source
from sleepbatch.sources.covariates import TABLE_NAME
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import discover_table
from sleepbatch.sources.folder import read_folder
from sleepbatch.sources.manifest import MANIFEST_NAME, manifest_table, read_manifest
from sleepbatch.sources.names import EDF_NAME, stem
from sleepbatch.sources.subject_tables import apply_subject_tables
from sleepbatch.sources.tables import Document
from sleepbatch.sources.unread import why_unread

SYNTHETIC_MARKER = "SYNTHETIC.txt"
STORE_MARKER = "sleepbatch.json"
_DECIDING = {"folders", "include", "layout", "scorer", "subject_pattern", "subjects"}


def _visible(listing: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """Without hidden and lock files, and without stores that were written into the source."""
    stores = tuple(path.removesuffix(STORE_MARKER) for path in listing if path.endswith("/" + STORE_MARKER))
    hidden = re.compile(r"(^|/)(\.|~\$|__MACOSX/)")
    return {
        path: info
        for path, info in listing.items()
        if not hidden.search(path) and not path.startswith(stores)
    }


def _belongings(file: Location, beside: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """The files beside a recording that may belong to it. Beside a folder's only one, that is all of them."""
    start = re.split(r"[-_. ]", file.name)[0][:6].casefold()
    if all(path.casefold().startswith(start) for path in beside if EDF_NAME.search(path)):
        return dict(beside)
    return {
        path: info
        for path, info in beside.items()
        if path.casefold().startswith(start) or TABLE_NAME.search(path)
    }


def _from_file(
    file: Location, info: FileInfo, settings: Source, ask: bool
) -> tuple[Cohort, dict[str, FileInfo]]:
    """A table, or one recording with the files beside it that belong to it."""
    listing = {file.name: info}
    if remedy := why_unread(file.name):
        raise InputError(f"{file.name}: {remedy}")
    if file.name.lower().endswith((".parquet", ".pq")):
        return discover_table(file, [file]), listing
    if not EDF_NAME.search(file.name):
        document = Document.read(file, settings.reading())
        if re.search(r"\.(csv|tsv|txt|xlsx?)$", file.name, re.I) and (
            "manifest" in file.name.lower() or manifest_table(document)
        ):
            return read_manifest(file, document), {}
        entry = Entry(stem(file.name), stem(file.name), scorings=[file.url])
        cohort, _ = read_folder(file.parent, listing, settings, ask)
        return (cohort if cohort.entries else Cohort(file, "folder", [entry], "one recording")), listing
    beside = _visible(file.parent.listing(recursive=False))
    for files in (listing | _belongings(file, beside), listing):
        cohort, _ = read_folder(file.parent, files, settings, ask)
        cohort.entries = [entry for entry in cohort.entries if file.url in entry.files]
        if cohort.entries:
            break
    # The folder's other files are not this recording's concern, unless they carry its name.
    own = stem(file.name).casefold()
    cohort.unpaired = [path for path in cohort.unpaired if path.casefold().startswith(own)]
    cohort.unread = {path: why for path, why in cohort.unread.items() if path.casefold().startswith(own)}
    cohort.warnings, cohort.notes, cohort.synthetic = [], [], SYNTHETIC_MARKER in beside
    return cohort, files


def _regroup(cohort: Cohort, pattern: re.Pattern[str]) -> None:
    for entry in cohort.entries:
        if not (match := pattern.search(entry.original_recording)) or not match[min(pattern.groups, 1)]:
            raise UsageError(
                f'source.subject_pattern finds no subject in "{entry.original_recording}". Widen it.'
            )
        entry.original_subject = match[min(pattern.groups, 1)]
    cohort.grouping, cohort.question = f"by the pattern {pattern.pattern}", ""


def _stamps(root: Location, listing: Mapping[str, FileInfo], urls: Sequence[str]) -> dict[str, str]:
    known = {(root / path).url: info for path, info in listing.items()}
    with ThreadPoolExecutor(16) as pool:
        infos = pool.map(lambda url: known.get(url) or root.at(url).info(), urls)
        return {url: info.stamp if info else "missing" for url, info in zip(urls, infos, strict=True)}


def discover(source: Location, settings: Source, *, ask: bool = True) -> Cohort:
    """With `ask`, a choice that only the user can make is an error. Without it, a warning names it."""
    root = source
    if info := source.info():
        root = source.parent
        cohort, listing = _from_file(source, info, settings, ask)
    else:
        listing = _visible(source.listing())
        if not listing or STORE_MARKER in listing:
            cause = "is a store, not a source" if listing else "is not there, or is empty"
            raise UsageError(f"{source} {cause}. Give a folder of recordings, a file or a manifest.")
        manifests = [
            source / path for path in listing if MANIFEST_NAME.fullmatch(path) and settings.layout == "auto"
        ]
        tables = [source / path for path in listing if path.endswith(".parquet")]
        if manifests:
            cohort = read_manifest(manifests[0], Document.read(manifests[0], settings.reading()))
        elif tables and not any(EDF_NAME.search(path) for path in listing):
            cohort = discover_table(source, tables)
        else:
            cohort, listing = read_folder(source, listing, settings, ask)
    cohort.source, cohort.found_with = source, settings.model_dump(mode="json", include=_DECIDING)
    cohort.entries = [
        e for e in cohort.entries if not settings.include or settings.include.match(e.original_recording)
    ]
    if not cohort.entries:
        cause = (
            "whose name starts as source.include says"
            if settings.include
            else "(.edf, .rec, .bdf), and no scoring"
        )
        advice = (
            " ".join([*cohort.problems(), *cohort.notes])
            or "Give a folder of recordings, a file or a manifest."
        )
        raise UsageError(f"{source} holds no recording {cause}. {advice}")
    if settings.subject_pattern:
        _regroup(cohort, settings.subject_pattern)
    apply_subject_tables(cohort, root, listing if cohort.layout != "manifest" else {}, settings)
    if cohort.question and ask:
        raise UsageError(f"{source}: {cohort.question}")
    if cohort.question:
        cohort.warnings.append(cohort.question)
    cohort.entries.sort(key=lambda entry: entry.recording)
    cohort.check_names()
    cohort.stamps = _stamps(root, listing, sorted({url for entry in cohort.entries for url in entry.files}))
    cohort.synthetic |= SYNTHETIC_MARKER in listing
    return cohort
