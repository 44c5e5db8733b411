"""From a SOURCE to its recordings, without reading any signal."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from sleepbatch.errors import InputError, UsageError, some, suggestion
from sleepbatch.files import FileInfo, Location
from sleepbatch.job.settings import Source
from sleepbatch.sources.covariates import TABLE_NAME, apply_table
from sleepbatch.sources.edf_header import read_header
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.feature_table import discover_table
from sleepbatch.sources.layouts import LAYOUTS, SCORING_NAME, Role, names_a_scoring, recognise, stem
from sleepbatch.sources.manifest import MANIFEST_NAME, manifest_table, read_manifest
from sleepbatch.sources.scoring.formats import EDF_NAME
from sleepbatch.sources.tables import Document

SYNTHETIC_MARKER = "SYNTHETIC.txt"
STORE_MARKER = "sleepbatch.json"
_NOT_DATA = re.compile(
    r"(^|/)(readme|licen[cs]e|changes|records|sha256sums|synthetic|dataset_description|notes?)\b[^/]*$", re.I
)
_SIDECAR = re.compile(
    r"_(events|eeg|psg|scans|sessions)\.json$|_(channels|electrodes|scans|sessions)\.tsv$|participants\.json$"
)
# A night's annotations alone stay under this, so larger files need no look at their header.
_SMALL_EDF = 2**17
_DECIDING = {"include", "layout", "scorer", "subject_pattern", "subjects"}


def _visible(listing: Mapping[str, FileInfo]) -> dict[str, FileInfo]:
    """Without hidden and lock files, and without stores that were written into the source."""
    stores = tuple(path.removesuffix(STORE_MARKER) for path in listing if path.endswith("/" + STORE_MARKER))
    hidden = re.compile(r"(^|/)(\.|~\$|__MACOSX/)")
    return {
        path: info
        for path, info in listing.items()
        if not hidden.search(path) and not path.startswith(stores)
    }


def _classify(root: Location, listing: Mapping[str, FileInfo]) -> tuple[list[str], list[str]]:
    """The signal files and the files that may be scorings."""

    def is_scoring(path: str) -> bool:
        if re.search(r"hypnogram\.edf$", path, re.IGNORECASE):
            return True
        if listing[path].size < _SMALL_EDF or names_a_scoring(path):
            with suppress(InputError, FileNotFoundError):
                return not read_header(root / path).signals
        return names_a_scoring(path)

    edfs = [path for path in listing if EDF_NAME.search(path) and not path.lower().endswith("_lifecard.edf")]
    with ThreadPoolExecutor(1 if root.is_local else 16) as pool:
        annotated = dict(zip(edfs, pool.map(is_scoring, edfs), strict=True))
    texts = [
        p
        for p in listing
        if SCORING_NAME.search(p) and not any(x.search(p) for x in (_NOT_DATA, _SIDECAR, TABLE_NAME))
    ]
    texts = [path for path in texts if not MANIFEST_NAME.fullmatch(path)]
    return [path for path in edfs if not annotated[path]], [
        *(path for path in edfs if annotated[path]),
        *texts,
    ]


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
    order = sorted(
        files, key=lambda url: (not files[url], bool(re.search("event|respevt", stem(url), re.I)), url)
    )
    entry.scorings = [url for url in order if files[url] in (picked, "")]
    entry.other_scorers = {files[url]: url for url in reversed(order) if files[url] not in (picked, "")}


def _from_folder(root: Location, listing: Mapping[str, FileInfo], settings: Source, ask: bool) -> Cohort:
    signals, scorings = _classify(root, listing)
    name = recognise(signals, scorings) if settings.layout == "auto" else settings.layout
    layout = LAYOUTS[name]
    roles = layout.assign(signals, scorings)
    # A recording with an odd name is still a recording.
    strays = [path for path in signals if path not in roles]
    if strays:
        roles |= LAYOUTS["folder"].assign(strays, [path for path in scorings if path not in roles])
    entries: dict[str, Entry] = {}
    for path in signals or [path for path in scorings if path in roles]:
        recording = roles[path].recording
        subject = LAYOUTS["folder" if path in strays else name].subject(recording)
        entry = entries.setdefault(recording, Entry(recording, subject))
        entry.signals += [(root / path).url] if signals else []
    scored: dict[str, dict[str, str]] = {recording: {} for recording in entries}
    unpaired = []
    for path in scorings:
        role = roles.get(path, Role(""))
        if role.recording in scored:
            scored[role.recording][(root / path).url] = role.scorer
        elif name == "folder" or path in roles:
            unpaired.append(path)
    for recording, entry in entries.items():
        _choose_scorer(entry, scored[recording], settings.scorer, ask)
        entry.reading = {
            key: value for key, value in layout.reading.items() if getattr(settings, key) is None
        }
        if name == "sleep-edf" and recording[:3] in ("SC4", "ST7"):
            entry.covariates["cohort"] = "cassette" if recording.startswith("SC") else "telemetry"
    return Cohort(root, name, list(entries.values()), layout.grouping, unpaired=unpaired)


def _from_file(
    file: Location, info: FileInfo, settings: Source, ask: bool
) -> tuple[Cohort, dict[str, FileInfo]]:
    """A table, or one recording with the files beside it that belong to it."""
    listing = {file.name: info}
    if file.name.lower().endswith((".parquet", ".pq")):
        return discover_table(file, [file]), listing
    if not EDF_NAME.search(file.name):
        document = Document.read(file, settings.reading())
        if re.search(r"\.(csv|tsv|txt|xlsx?)$", file.name, re.I) and (
            "manifest" in file.name.lower() or manifest_table(document)
        ):
            return read_manifest(file, document), {}
        entry = Entry(stem(file.name), stem(file.name), scorings=[file.url])
        cohort = _from_folder(file.parent, listing, settings, ask)
        return (cohort if cohort.entries else Cohort(file, "folder", [entry], "one recording")), listing
    start = re.split(r"[-_. ]", file.name)[0][:6].casefold()
    beside = _visible(file.parent.listing(recursive=False))
    listing |= {
        path: info
        for path, info in beside.items()
        if path.casefold().startswith(start) or TABLE_NAME.search(path)
    }
    cohort = _from_folder(file.parent, listing, settings, ask)
    cohort.entries = [entry for entry in cohort.entries if file.url in entry.files]
    cohort.unpaired, cohort.synthetic = [], SYNTHETIC_MARKER in beside
    if not cohort.entries:
        cohort = _from_folder(file.parent, {file.name: info}, settings, ask)
    return cohort, listing


def _subject_tables(
    cohort: Cohort, root: Location, listing: Mapping[str, FileInfo], settings: Source
) -> list[Location]:
    if settings.subjects:
        beside = root / settings.subjects
        return [beside if beside.info() else Location.of(settings.subjects, **settings.storage())]
    tables = [root / path for path in listing if TABLE_NAME.search(path)]
    if cohort.layout == "sleep-edf" and not tables and root.name.startswith("sleep-"):
        return [table for kind in ("SC", "ST") if (table := root.parent / f"{kind}-subjects.xls").info()]
    # NSRR has a table for each visit, which rows cannot be matched to; one must be named.
    if cohort.layout == "nsrr" and len(tables) > 1:
        cohort.warnings.append(
            f"Name one of {some(table.name for table in tables)} with source.subjects for covariates."
        )
        return []
    return tables


def _regroup(cohort: Cohort, pattern: re.Pattern[str]) -> None:
    for entry in cohort.entries:
        if not (match := pattern.search(entry.original_recording)) or not match[min(pattern.groups, 1)]:
            raise UsageError(
                f'source.subject_pattern finds no subject in "{entry.original_recording}". Widen it.'
            )
        entry.original_subject = match[min(pattern.groups, 1)]
    cohort.grouping = f"by the pattern {pattern.pattern}"


def _stamps(root: Location, listing: Mapping[str, FileInfo], urls: Sequence[str]) -> dict[str, str]:
    known = {(root / path).url: info for path, info in listing.items()}
    with ThreadPoolExecutor(16) as pool:
        infos = pool.map(lambda url: known.get(url) or root.at(url).info(), urls)
        return {url: info.stamp if info else "missing" for url, info in zip(urls, infos, strict=True)}


def discover(source: Location, settings: Source, *, ask_for_scorer: bool = True) -> Cohort:
    root = source
    if info := source.info():
        root = source.parent
        cohort, listing = _from_file(source, info, settings, ask_for_scorer)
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
            cohort = _from_folder(source, listing, settings, ask_for_scorer)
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
        raise UsageError(
            f"{source} holds no recording {cause}. See what is there with: sleepbatch inspect {source}"
        )
    if settings.subject_pattern:
        _regroup(cohort, settings.subject_pattern)
    before = [entry.subject for entry in cohort.entries]
    for table in _subject_tables(cohort, root, listing if cohort.layout != "manifest" else {}, settings):
        document = Document.read(table, settings.reading())
        apply_table(document, cohort.entries)
        cohort.warnings += dict.fromkeys(document.warnings)
        if not table.name.upper().startswith(("SC-", "ST-")) and (
            absent := [e.recording for e in cohort.entries if not e.covariates]
        ):
            cohort.warnings.append(f"{table.name} has no row for {some(absent)}.")
    if before != [entry.subject for entry in cohort.entries]:
        cohort.grouping = "by the subject table"
    cohort.entries.sort(key=lambda entry: entry.recording)
    cohort.check_names()
    cohort.stamps = _stamps(root, listing, sorted({url for entry in cohort.entries for url in entry.files}))
    cohort.synthetic |= SYNTHETIC_MARKER in listing
    return cohort
