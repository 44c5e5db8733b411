"""A store's tables as Dask dataframes."""

import os
from collections.abc import Mapping

import dask.dataframe as dd

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.loading import store_options
from sleepbatch.nightly.registry import all_tables
from sleepbatch.store.store import Store


def open_table(place: str | os.PathLike[str], name: str, settings: Mapping[str, object]) -> dd.DataFrame:
    if name not in all_tables():
        raise UsageError(f'There is no table "{name}". {suggestion(name, all_tables())}')
    root = Location.of(place, **store_options(None, settings))
    if Store(root).marker() is None or not (root / name).listing():
        raise UsageError(f"{root} has no {name} table. See what it holds with: sleepbatch status {place}")
    return dd.read_parquet((root / name).url, storage_options=root.storage_options)
