"""The rows that an events job learns from: each channel's value at instants inside scored events."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from sleepbatch.job.settings import Events
from sleepbatch.sleep.stages import EPOCH_S, stages_at
from sleepbatch.steps.channel_data import Block, Role, blocks
from sleepbatch.store.epochs import stage_names
from sleepbatch.store.receipts import Featured, Receipt, fingerprint
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import Store, partition


def _instants(events: pa.Table, settings: Events, warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Rising times, and the event of each. An instant inside two events has no one class, and is left out."""
    ticks, owners = [np.zeros(0, int)], [np.zeros(0, int)]
    for event in events.to_pylist():
        if not any(fnmatchcase(event["type"].casefold(), pattern.casefold()) for pattern in settings.ignore):
            edges = np.ceil(
                np.array([event["onset_s"], event["onset_s"] + event["duration_s"]]) * settings.rate - 1e-6
            )
            ticks.append(np.arange(*edges.astype(int)))
            owners.append(np.full(len(ticks[-1]), event["event"]))
    distinct, first, claims = np.unique(np.concatenate(ticks), return_index=True, return_counts=True)
    if (claims > 1).any():
        warnings.append(f"Left out {np.count_nonzero(claims > 1):,} instants that lie in two events.")
    return distinct[claims == 1] / settings.rate, np.concatenate(owners)[first[claims == 1]]


def _values(role: Role, whole: np.ndarray, rows: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The last sample at or before each instant, given as a row of `whole` and seconds into that epoch."""
    values = np.empty(len(rows), "f4")
    for read, _ in blocks(len(whole), role.pick.rate):
        if (here := (rows >= read.start) & (rows < read.stop)).any():
            block = Block(role, whole[read])
            own = rows[here] - read.start
            index = block.bounds[own] + (within[here] * role.pick.rate + 1e-6).astype(int)
            values[here] = block.values[np.minimum(index, block.bounds[own + 1] - 1)]
    return values


def compute_instants(
    store: Store,
    receipt: Receipt,
    settings: Events,
    columns: Sequence[str],
    roles: Sequence[Role],
    result: Featured,
) -> None:
    """Write the instants partition, and fill in `result`."""
    converted, keys = receipt.converted, (receipt.subject, receipt.recording)
    if partition("events", *keys) not in converted.files:
        result.warnings.append("It has no scored events.")
        return
    events = store.read_table(partition("events", *keys))
    times, owners = _instants(events, settings, result.warnings)
    whole = converted.whole_epochs
    epochs, within = np.divmod(times - converted.offset_s, EPOCH_S)
    keep = np.isin(epochs, whole)
    values = np.full((len(times), len(columns)), np.nan, "f4")
    for role in roles:
        own = values[:, columns.index(role.name)]
        own[keep] = _values(role, whole, np.searchsorted(whole, epochs[keep]), within[keep])
        if (
            role.wanted.valid
            and (invalid := keep & ((own < role.wanted.valid[0]) | (own > role.wanted.valid[1]))).any()
        ):
            result.warnings.append(
                f"Left out {invalid.sum():,} instants in which {role.pick.name} is outside its valid range."
            )
            keep &= ~invalid
    epochs = epochs[keep].astype("i4")
    types = events["type"].take(owners[keep])
    fixed = [
        epochs,
        stage_names(stages_at(converted.hypnogram, epochs)),
        times[keep],
        owners[keep].astype("i4"),
        types,
    ]
    table = pa.table(
        [*fixed, *values[keep].T], schema=TABLES["instants"].schema((c, pa.float32()) for c in columns)
    )
    result.rows, result.event_types = len(epochs), sorted(types.unique().to_pylist())
    result.files = store.write_table(partition("instants", *keys), table, fingerprint(result.keys))
