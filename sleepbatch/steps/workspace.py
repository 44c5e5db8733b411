"""A store opened for one command: its job, its cohort and what has been done so far."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sleepbatch.cluster.runner import Runner
from sleepbatch.errors import UsageError, counted
from sleepbatch.files import Location
from sleepbatch.job.loading import load_job, store_options, to_remember
from sleepbatch.job.plugins import Plugins, read_plugins
from sleepbatch.job.settings import Job
from sleepbatch.progress import Progress
from sleepbatch.sources.channels import Offered, empty_role_warnings
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.steps.feature_plan import FeaturePlan, offered, plan_features
from sleepbatch.steps.validation import validate
from sleepbatch.store.lock import Lease, locked
from sleepbatch.store.receipts import NEW, Receipt, Record
from sleepbatch.store.store import MARKER, STATE, Store, state_path

Place = str | os.PathLike[str]
_COHORT = state_path("cohort")


class _SavedCohort(Record):
    cohort: Cohort


@dataclass(frozen=True)
class Request:
    """What every command is given."""

    store: Place
    job: Place | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    progress: Progress = field(default_factory=Progress)


@dataclass
class Workspace:
    store: Store
    job: Job
    plugins: Plugins
    cohort: Cohort
    runner: Runner
    progress: Progress
    for_model: bool
    """The store holds another store's model's predictions, and no experiments of its own."""
    sizes: dict[str, int] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)
    regrouped: set[str] = field(default_factory=set)
    """Recordings that the store holds under another subject than they now have."""
    lease: Lease | None = None
    ran: Counter[str] = field(default_factory=Counter)
    said: set[str] = field(default_factory=set)

    def note(self, text: str) -> None:
        if text not in self.said:
            self.said.add(text)
            self.progress.note(text)

    def announce(self, step: str, reason: str) -> None:
        self.note(f"{step}: starting." if reason == NEW else f"{step}: starting again, because {reason}.")

    def refresh(self) -> None:
        """List the store again. Before each step this also shows that the lock is still ours."""
        if self.lease:
            self.lease.check()
        self.sizes = self.store.sizes()

    def paths_in(self, *folder: str) -> list[str]:
        return [
            path
            for path in self.sizes
            if path.startswith("/".join([STATE, *folder, ""])) and path.endswith(".json")
        ]

    @property
    def synthetic(self) -> bool:
        return self.cohort.synthetic or self.job.source.synthetic

    @property
    def imported(self) -> bool:
        return any(entry.table_parts for entry in self.cohort.entries[:1])

    def waiting_settings(self) -> list[str]:
        """A warning for each setting that has changed since the source was last read."""
        now = self.job.source.model_dump(mode="json")
        return [
            f"Warning: the new source.{key} has no effect until sleepbatch convert or run reads the source."
            for key, value in self.cohort.found_with.items()
            if now.get(key) != value
        ]

    def duplicates(self) -> dict[str, str]:
        """For each later copy of a signal, the first."""
        first: dict[str, str] = {}
        receipts = [self.receipts[e.recording] for e in self.cohort.entries if e.recording in self.receipts]
        pairs = [
            (r.recording, first.setdefault(r.converted.identity, r.recording))
            for r in receipts
            if r.converted.identity
        ]
        return {name: original for name, original in pairs if name != original}

    def failures(self) -> dict[str, str]:
        errors = {
            name: r.converted.error or (r.featured and r.featured.error) for name, r in self.receipts.items()
        }
        for name, original in self.duplicates().items():
            errors[name] = (
                f"{name} has the same signal as {original}, so it is left out of every result. "
                "Remove one from the source."
            )
        return {name: error for name, error in sorted(errors.items()) if error}

    def usable(self) -> list[tuple[Entry, Receipt]]:
        failed = self.failures()
        return [
            (e, self.receipts[e.recording])
            for e in self.cohort.entries
            if e.recording in self.receipts and e.recording not in failed
        ]

    def _montages(self, unconverted: Mapping[str, Any] | None) -> list[tuple[Offered, ...]]:
        """The converted recordings' channels, and those that headers promise for the others."""
        montages = {name: receipt.converted.channels for name, receipt in self.receipts.items()}
        return [
            offered(channels)
            for _, channels in sorted((montages | dict(unconverted or {})).items())
            if channels
        ]

    def required_feature_plan(self, unconverted: Mapping[str, Any] | None = None) -> FeaturePlan | None:
        """For a command that computes features: a job that fits no recording's channels is an error."""
        montages = self._montages(unconverted)
        return plan_features(self.job, self.plugins, self.cohort.layout, montages, for_model=self.for_model)

    def feature_plan(self) -> FeaturePlan | None:
        """None when the channels give no features. The stages can still be reported."""
        try:
            return self.required_feature_plan()
        except UsageError:
            return None

    def channel_warnings(self, unconverted: Mapping[str, Any] | None = None) -> list[str]:
        roles = {role: self.job.channels[role] for role in self.job.roles}
        montages = Counter(self._montages(unconverted))
        nights: Counter[str] = Counter()
        for montage, count in montages.items():
            nights.update(dict.fromkeys(empty_role_warnings(montage, roles), count))
        return [f"Warning ({counted(count, 'recording')}): {text}" for text, count in nights.most_common(5)]


def _saved_cohort(store: Store) -> Cohort | None:
    saved = store.load(_SavedCohort, [_COHORT]) if (store.root / _COHORT).info() else []
    return saved[0].cohort if saved else None


def _check_same_cohort(store: Store, before: Cohort | None, cohort: Cohort) -> None:
    """Recordings that leave the source leave the store, so a mistyped --out must not empty one."""
    if before is None or before.source.url == cohort.source.url:
        return
    kept = {entry.recording for entry in before.entries} & {entry.recording for entry in cohort.entries}
    if 2 * len(kept) <= len(before.entries):
        raise UsageError(
            f"{store.root} holds another cohort, from {before.source}. "
            "Choose another --out, or delete that store first."
        )


def read_workspace(
    request: Request, source: Place | None = None, model_job: dict[str, Any] | None = None
) -> Workspace:
    """Everything is checked here, and nothing is written."""
    store = Store(Location.of(request.store, **store_options(request.job, request.settings)))
    marker = store.marker()
    if marker is None:
        if source is None:
            raise UsageError(f"{store.root} is not a store. Make one with: sleepbatch run SOURCE --out STORE")
        store.check_vacant()
    for_model = bool(marker and marker["for_model"]) if source is None else model_job is not None
    if marker and marker["for_model"] != for_model:
        purpose = "a model's predictions" if marker["for_model"] else "experiments of its own"
        raise UsageError(f"{store.root} holds {purpose}. Choose another --out.")
    job = load_job(
        None if model_job else request.job, request.settings, model_job or (marker and marker["job"])
    )
    plugins = read_plugins(job)
    # What a store remembers was valid then, and checking it again would import the kernels.
    if not marker or to_remember(job) != marker["job"] or plugins:
        validate(job, plugins)
    runner = Runner(
        job.cluster,
        request.progress,
        request.workers,
        request.scheduler,
        request.client,
        [store.root / MARKER],
        ["sleepbatch.steps.pipeline"],
    )
    cohort = _saved_cohort(store) if marker else None
    if source is not None:
        before, cohort = cohort, discover(Location.of(source, **job.source.storage()), job.source)
        _check_same_cohort(store, before, cohort)
    if cohort is None:
        raise UsageError(
            f"{store.root} has no recordings yet. Run: sleepbatch run SOURCE --out {request.store}"
        )
    return Workspace(store, job, plugins, cohort, runner, request.progress, for_model)


def load_receipts(space: Workspace) -> None:
    space.refresh()
    subjects = {entry.recording: entry.subject for entry in space.cohort.entries}
    receipts = space.store.load(Receipt, space.paths_in("recordings"))
    space.receipts = {r.recording: r for r in receipts if subjects.get(r.recording) == r.subject}
    space.regrouped = {r.recording for r in receipts} - set(space.receipts)


def _restore(store: Store, files: Mapping[str, bytes | None]) -> None:
    for path, content in files.items():
        if content:
            store.write(path, content)
        else:
            store.remove([path])


@contextmanager
def writing(space: Workspace) -> Iterator[Workspace]:
    """Hold the lock, remember the job and the cohort, and stop the cluster at the end."""
    store = space.store
    marker = {"job": to_remember(space.job), "for_model": space.for_model}
    before = {path: (store.root / path).info() and (store.root / path).read() for path in (_COHORT, MARKER)}
    if before[MARKER] is None:
        store.write_marker(**marker)
    with locked(store) as space.lease, space.runner.stack:
        (store.root / "_tmp").remove_local_tree()
        load_receipts(space)
        store.write_marker(**marker)
        store.save(_COHORT, _SavedCohort(cohort=space.cohort))
        try:
            yield space
        except UsageError:
            # A remembered mistake would refuse every later command too.
            if not space.ran and not space.runner.has_started:
                _restore(store, before)
            raise
