"""The feature table as learning sees it: a list of partitions that tasks load one at a time."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.cluster.runner import worker_memory
from sleepbatch.job.experiments import trials
from sleepbatch.job.settings import Experiment
from sleepbatch.learning.columns import parse_column
from sleepbatch.sleep.stages import MOVEMENT
from sleepbatch.steps.recordings import stale_features
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import RETRY, fingerprint
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import Store, partition

_CACHE_BYTES = 2**28


class Part(NamedTuple):
    recording: str
    subject: str
    key: str
    stages: str
    """The hypnogram, as far as the signal goes."""


class Rows(NamedTuple):
    epochs: np.ndarray
    x: np.ndarray
    time_s: np.ndarray | None = None
    event: np.ndarray | None = None
    type: np.ndarray | None = None


class _Cache:
    """Partitions that this worker has loaded, as every fold of every experiment asks for the same ones."""

    def __init__(self) -> None:
        self.rows: OrderedDict[tuple[str, str], Rows] = OrderedDict()
        self.size = 0
        self.lock = threading.Lock()

    def add(self, key: tuple[str, str], rows: Rows) -> None:
        with self.lock:
            self.size += 0 if key in self.rows else rows.x.nbytes
            self.rows[key] = rows
            while self.size > min(_CACHE_BYTES, worker_memory() / 20):
                self.size -= self.rows.popitem(last=False)[1].x.nbytes


_LOADED = _Cache()


@dataclass(frozen=True)
class Dataset:
    store: Store
    parts: Sequence[Part]
    columns: Sequence[str]
    event_types: Sequence[str] | None
    """The classes of an events job."""

    @property
    def key(self) -> str:
        return fingerprint([part[:3] for part in self.parts])

    @property
    def subject_numbers(self) -> np.ndarray:
        return np.unique([part.subject for part in self.parts], return_inverse=True)[1]

    def classes(self, settings: Experiment) -> list[str]:
        return list(settings.grouping if self.event_types is None else self.event_types)

    def chosen_columns(self, settings: Experiment) -> list[str]:
        def wanted(column: str) -> bool:
            name, seconds = parse_column(column)
            fits = seconds <= 30 if settings.window == "all" else seconds == settings.window
            return fits and any(
                name == pattern or fnmatchcase(name, pattern) for pattern in settings.features
            )

        return [column for column in self.columns if wanted(column)]

    def load(self, index: int, columns: Sequence[str] | None = None) -> Rows:
        part = self.parts[index]
        path = partition("features" if self.event_types is None else "instants", part.subject, part.recording)
        key = ((self.store.root / path).url, fingerprint(part.key, self.event_types, self.columns))
        if (rows := _LOADED.rows.get(key)) is None:
            table = self.store.read_table(path, part.key)
            rows = Rows(
                table["epoch"].to_numpy(), np.column_stack([table[name].to_numpy() for name in self.columns])
            )
            if self.event_types is not None:
                types = pc.index_in(table["type"], pa.array(self.event_types)).to_numpy()
                rows = rows._replace(
                    time_s=table["time_s"].to_numpy(), event=table["event"].to_numpy(), type=types
                )
            rows.x.flags.writeable = False
            _LOADED.add(key, rows)
        if columns is None or list(columns) == list(self.columns):
            return rows
        place = {name: position for position, name in enumerate(self.columns)}
        return rows._replace(x=rows.x[:, [place[name] for name in columns]])


def dataset_of(space: Workspace, *, scored_only: bool = True) -> Dataset | None:
    """None when no recording has features that are up to date, and stages to go with them."""
    plan = space.feature_plan()
    if (plan is None and not space.imported) or any(
        why != RETRY for why in stale_features(space, plan).values()
    ):
        return None
    parts, types = [], set[str]()
    for _, receipt in space.usable():
        hypnogram = receipt.converted.within_signal
        if receipt.converted.merged_stages and not all(
            receipt.converted.can_give(trial.settings.grouping) for trial in trials(space.job)
        ):
            hypnogram = hypnogram[:0]
        scored = (hypnogram < MOVEMENT).any() or space.job.events
        if receipt.featured and receipt.featured.rows and (scored or not scored_only):
            stages = receipt.converted.stages[: len(hypnogram)]
            parts.append(Part(receipt.recording, receipt.subject, fingerprint(receipt.featured.keys), stages))
            types.update(receipt.featured.event_types)
    if not parts:
        return None
    if plan:
        return Dataset(space.store, parts, plan.columns, sorted(types) if plan.events else None)
    names = space.store.read_table(partition("features", parts[0].subject, parts[0].recording)).column_names
    return Dataset(
        space.store, parts, [name for name in names if name not in TABLES["features"].columns], None
    )
