"""Bring the report's digest of each night up to date. Workers do that if many nights are new."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.cluster.workers import code_version
from sleepbatch.job.leads import lead_roles
from sleepbatch.job.loading import to_remember
from sleepbatch.night.brief import BriefNight
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView
from sleepbatch.reporting.digests import DIGEST, NightDigests
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.reporting.tasks import SLOW, in_batches
from sleepbatch.store.cache import PackedTable, read_cache, write_cache
from sleepbatch.store.paths import REPORT
from sleepbatch.store.staleness import fingerprint
from sleepbatch.store.store import Store

if TYPE_CHECKING:
    from sleepbatch.reporting.nights.views import NightView

_CACHE = "nights"
# The pictures of a larger cohort would make the page slow to open, so they become files beside it.
_MOST_NIGHTS_EMBEDDED = 20


def _job_inputs(view: StoreView) -> JobInputs:
    return JobInputs(view.setup.job, view.setup.measurements)


def view_of_one_night(view: StoreView, recording: str) -> "NightView":
    from sleepbatch.reporting.nights.views import night_view

    return night_view(_job_inputs(view), view.recordings.current_night(recording))


class _StaleNight(NamedTuple):
    night: BriefNight
    key: str
    pictures: Collection[str]
    """The pictures that the store has already. Their names follow from their content."""


def _digested(
    store: Store, inputs: JobInputs, nights: Sequence[_StaleNight], *, embeds_pictures: bool
) -> pa.Table:
    from sleepbatch.reporting.digesting import digest_of

    def digest(stale: _StaleNight) -> dict[str, object]:
        row, pictures = digest_of(inputs, stale.night.whole(store), embeds_pictures=embeds_pictures)
        for path in pictures.keys() - stale.pictures:
            store.write(f"{REPORT}/{path}", pictures[path])
        return row | {"key": stale.key}

    return pa.Table.from_pylist(store.root.map(digest, nights), DIGEST)


def _keys(view: StoreView, nights: Mapping[str, BriefNight], embeds_pictures: bool) -> dict[str, str]:
    job = view.setup.job
    settings = {
        key: value for key, value in to_remember(job).items() if key in ("source", "channels", "measure")
    }
    shared = fingerprint(
        code_version(),
        settings,
        job.report.review_share,
        job.report.measure_stages,
        lead_roles(job),
        view.recordings.analyses.detectors,
        embeds_pictures,
    )
    keys = {}
    for name, night in nights.items():
        correction, error, marks = night.edits
        corrected = correction and (correction.labels.tolist(), correction.is_changed.tolist())
        keys[name] = fingerprint(
            shared, repr(night.entry), night.receipt.key, corrected, error, marks, night.event_edits
        )
    return keys


def night_digests(execution: Execution, view: StoreView) -> NightDigests:
    """The digests of the usable recordings. Their pictures are in the store afterwards."""
    store, recordings = view.setup.store, view.recordings
    nights = {night.recording: night for night in recordings.brief_nights}
    embeds_pictures = len(nights) <= _MOST_NIGHTS_EMBEDDED
    keys, cached = _keys(view, nights, embeds_pictures), NightDigests(read_cache(store, _CACHE, DIGEST))
    cached_keys, cached_pictures, stale = cached.by_recording("key"), cached.pictures(), {}
    written, sizes = execution.digested, view.sizes
    for name, night in nights.items():
        pictures = cached_pictures.get(name, {})
        intact = [
            path
            for path, size in pictures.items()
            if name in written or sizes.get(f"{REPORT}/{path}") == size
        ]
        if cached_keys.get(name) != keys[name] or len(intact) < len(pictures):
            # A copy of a night leaves behind what the client has worked out for it, so the task stays small.
            stale[name] = _StaleNight(replace(night), keys[name], intact)
    if not stale and len(cached_keys) == len(nights):
        return cached

    work = partial(_digested, store, _job_inputs(view), embeds_pictures=embeds_pictures)
    new = in_batches(execution.anywhere, "nights of the report", work, list(stale.values()), SLOW)
    current = pa.array(nights.keys() - stale.keys(), pa.string())
    kept = (part.filter(pc.is_in(part["recording"], current)) for part in cached.table.parts())
    table = PackedTable.of(chain(kept, new), DIGEST)
    write_cache(store, _CACHE, table)
    execution.digested |= stale.keys()
    return NightDigests(table)
