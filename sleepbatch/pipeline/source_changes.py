"""Compare the source as it is now with what the store holds, so that no result is lost or redone in vain."""

import gzip
import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace

from sleepbatch.errors import UsageError, abbreviate, counted
from sleepbatch.files import MISSING_STAMP, Location, has_same_size_and_time
from sleepbatch.sources.edf_header import GZIP
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.staleness import Input, fingerprint


def source_key(cohort: Cohort, entry: Entry) -> str:
    return fingerprint([(url.rpartition("/")[2], cohort.stamps[url]) for url in entry.files])


def _checksum(file: Location) -> str:
    """As the readers give it, which is that of the unpacked content."""
    opener = gzip.open if file.read(len(GZIP)) == GZIP else open
    with file.failing_as_storage("read"), opener(file.url, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _keep_stamps_of_same_content(
    cohort: Cohort, entry: Entry, earlier: Cohort, before: Entry, conversion: Conversion
) -> None:
    """A new permission or owner changes a file's stamp. So does a rewrite that keeps its size and time."""
    if len(entry.files) != len(before.files) or entry.table_parts:
        return
    known = {*(conversion.checksum or "").split(), *conversion.scoring_checksums}
    for url, old_url in zip(entry.files, before.files, strict=True):
        now, then = cohort.stamps[url], earlier.stamps[old_url]
        if now == then or not has_same_size_and_time(now, then):
            continue
        if earlier.latest_stamps.get(old_url) == now or _checksum(cohort.source.at(url)) in known:
            cohort.stamps[url], cohort.latest_stamps[url] = then, now


def with_earlier_results(found: Cohort, earlier: Cohort, receipts: Mapping[str, BriefReceipt]) -> Cohort:
    """Keep a converted recording as it was if a file cannot be reached, or if its content is the same."""
    cohort = replace(found, entries=[], stamps=dict(found.stamps), latest_stamps={}, unreachable={})
    entries_before = {entry.recording: entry for entry in earlier.entries}
    for entry in found.entries:
        before, receipt = entries_before.get(entry.recording), receipts.get(entry.recording)
        missing = [url for url in entry.files if found.stamps[url] == MISSING_STAMP]
        if before and receipt and not receipt.conversion.error:
            if missing:
                cohort.unreachable[entry.recording] = missing[0]
                cohort.stamps |= {url: earlier.stamps[url] for url in before.files}
                cohort.headings = earlier.headings | cohort.headings
                cohort.synthetic |= earlier.synthetic
                # Its subject table may lie on the same disk.
                covariates, lights = before.covariates | entry.covariates, before.lights | entry.lights
                entry = replace(before, covariates=covariates, lights=lights)
            elif receipt.conversion.keys.get(Input.SOURCE_FILES) == source_key(earlier, before):
                _keep_stamps_of_same_content(cohort, entry, earlier, before, receipt.conversion)
        cohort.entries.append(entry)
    return cohort


def check_losses(
    store: Location, cohort: Cohort, earlier: Cohort, receipts: Mapping[str, BriefReceipt]
) -> None:
    """Recordings that leave the source leave the store, so a mistyped path or an empty mount must not."""
    held = {name: receipt.conversion for name, receipt in receipts.items() if not receipt.conversion.error}
    present = {entry.recording for entry in cohort.entries}
    files_in_use = {url for entry in cohort.entries for url in entry.files}
    signals_kept = {held[name].identity for name in present & held.keys()} - {None}
    is_same_source = cohort.source.url == earlier.source.url
    pattern = cohort.found_with.get("include") if is_same_source else None
    lost = [
        entry.recording
        for entry in earlier.entries
        if entry.recording in held
        and entry.recording not in present
        and held[entry.recording].identity not in signals_kept
        and not (is_same_source and files_in_use.issuperset(entry.signals or entry.scorings or [""]))
        and (not pattern or re.match(str(pattern), entry.original_recording))
    ]
    if not lost or 2 * len(lost) < len(held):
        return
    loss = f"{len(lost):,} of its {counted(len(held), 'recording')}: {abbreviate(lost, 3)}"
    cause = (
        f"{store} would lose {loss}. They are no longer in {cohort.source}. Check that its disks are mounted."
        if is_same_source
        else f"{store} holds another cohort, from {earlier.source}, and would lose {loss}. "
        "Choose another --out."
    )
    raise UsageError(
        f"{cause} Nothing was changed. To remove them, add --allow-removal (in Python: allow_removal=True)."
    )
