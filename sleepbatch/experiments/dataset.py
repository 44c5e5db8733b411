"""The features of a cohort as learning sees them: a list of nights that tasks load one at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
import zict

from sleepbatch.cluster.workers import worker_memory
from sleepbatch.experiments.targets import NightRows, Target
from sleepbatch.job.experiments import trials
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.learning.columns import parse_column
from sleepbatch.sleep.stages import Grouping, from_text, tells_apart
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.staleness import fingerprint
from sleepbatch.store.store import Store

_CACHE_BYTES = 2**28


class DatasetNight(NamedTuple):
    recording: str
    subject: str
    stamp: str
    """The stamp that the night's file must carry."""
    stages: str
    """The hypnogram as text, as far as the signal goes."""
    merged_stages: Sequence[tuple[int, ...]] = ()

    @property
    def hypnogram(self) -> np.ndarray:
        return from_text(self.stages)


@cache
def _loaded_nights() -> zict.LRU[tuple[str, str], NightRows]:
    """This worker's cache of nights. Every fold of every experiment asks for the same ones."""
    capacity = min(_CACHE_BYTES, worker_memory() / 20)
    return zict.LRU(capacity, {}, weight=lambda _, rows: rows.x.nbytes + rows.extra.nbytes)


@dataclass(frozen=True)
class Dataset:
    store: Store
    nights: Sequence[DatasetNight]
    columns: Sequence[str]
    target: Target

    @cached_property
    def key(self) -> str:
        return fingerprint([(night.recording, night.subject, night.stamp) for night in self.nights])

    @property
    def subjects(self) -> list[str]:
        return sorted({night.subject for night in self.nights})

    @property
    def subject_numbers(self) -> np.ndarray:
        """For each night, the index of its subject in `subjects`."""
        return np.unique([night.subject for night in self.nights], return_inverse=True)[1]

    def subset(self, indices: Iterable[int]) -> Self:
        return replace(self, nights=[self.nights[index] for index in indices])

    def for_classes(self, classes: Grouping) -> Self:
        """A night whose scoring is coarser than these classes counts as unscored."""
        nights = [
            night if tells_apart(night.merged_stages, classes) else night._replace(stages="")
            for night in self.nights
        ]
        return replace(self, nights=[night for night in nights if self.target.has_labels(night.hypnogram)])

    def chosen_columns(self, settings: Experiment) -> list[str]:
        """The columns that fit an experiment's `window` and `features`."""

        def is_chosen(column: str) -> bool:
            name, seconds = parse_column(column)
            fits_window = seconds <= 30 if settings.window == "all" else seconds == settings.window
            is_named = any(name == pattern or fnmatchcase(name, pattern) for pattern in settings.features)
            return fits_window and is_named and self.target.may_use(column, settings)

        return [column for column in self.columns if is_chosen(column)]

    def load(self, index: int, columns: Sequence[str] | None = None) -> NightRows:
        """Load one night, with these columns or with all."""
        night = self.nights[index]
        path = self.target.rows_table.path(night.subject, night.recording)
        cache_key = ((self.store.root / path).url, fingerprint(night.stamp, self.columns))
        rows = _loaded_nights().get(cache_key)
        if rows is None:
            table = self.store.read_table(path, night.stamp)
            # One file of an imported table may lack some columns.
            present, absent = set(table.column_names), np.full(len(table), np.nan, "f4")
            x = np.column_stack(
                [table[name].to_numpy() if name in present else absent for name in self.columns]
            )
            x.flags.writeable = False
            rows = NightRows(table["epoch"].to_numpy(), x, table.select(self.target.extra_columns))
            _loaded_nights()[cache_key] = rows
        if columns is None or list(columns) == list(self.columns):
            return rows
        position = {name: number for number, name in enumerate(self.columns)}
        return rows._replace(x=rows.x[:, [position[name] for name in columns]])


def dataset_nights(job: Job, target: Target, receipts: Iterable[BriefReceipt]) -> list[DatasetNight]:
    """The recordings that have rows to learn from."""
    groupings = [trial.settings.grouping for trial in trials(job)]
    nights = []
    for receipt in receipts:
        analysis, conversion = receipt.analyses.get(target.rows_table.name), receipt.conversion
        if analysis is None or not target.learns_from(analysis):
            continue
        stages = conversion.stages_to_learn(groupings)
        stamp = receipt.stamps[target.rows_table.name]
        night = DatasetNight(receipt.recording, receipt.subject, stamp, stages, conversion.merged_stages)
        if target.has_labels(night.hypnogram):
            nights.append(night)
    return nights
