"""The task that turns one recording's files into its partitions."""

import hashlib
from pathlib import Path

import numpy as np
import pyarrow as pa

from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sleep.stages import EPOCH_S, stages_at, to_text, unbroken
from sleepbatch.sources.edf_header import Signal
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.feature_table import read_features
from sleepbatch.sources.night import Night, open_night
from sleepbatch.sources.signals import Signals
from sleepbatch.store.epochs import epoch_writer, stage_names
from sleepbatch.store.receipts import Converted, Featured, StoredChannel, fingerprint
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import Store, partition

EPOCHS_DRAFT = "epochs.parquet"
_DECIDE_EPOCHS = ("stages", "offset_s", "stretches", "channels")


def stored(signal: Signal) -> StoredChannel:
    calibration = (signal.calibrated, signal.gain, signal.offset, signal.digital_range)
    return StoredChannel(signal.label, float(signal.rate), signal.unit, *calibration)


def feature_table(
    epochs: np.ndarray, hypnogram: np.ndarray, columns: list[str], values: np.ndarray
) -> pa.Table:
    schema = TABLES["features"].schema((column, pa.float32()) for column in columns)
    return pa.table(
        [epochs, stage_names(stages_at(hypnogram, epochs)), *np.asfortranarray(values).T], schema=schema
    )


def _write_stages(store: Store, entry: Entry, hypnogram: np.ndarray) -> dict[str, int]:
    table = pa.table(
        [np.arange(len(hypnogram), dtype="i4"), stage_names(hypnogram)], schema=TABLES["stages"].schema()
    )
    return (
        store.write_table(partition("stages", entry.subject, entry.recording), table)
        if len(hypnogram)
        else {}
    )


def _write_events(store: Store, entry: Entry, night: Night) -> dict[str, int]:
    if not night.events:
        return {}
    table = pa.table(
        [range(len(night.events)), *zip(*night.events, strict=True)], schema=TABLES["events"].schema()
    )
    return store.write_table(partition("events", entry.subject, entry.recording), table)


def _write_epochs(store: Store, entry: Entry, signals: Signals, result: Converted, scratch: Path) -> None:
    checksums = [file.checksums() for file in signals.files]
    result.checksum, result.identity = (" ".join(column) for column in zip(*checksums, strict=True))
    draft, path = scratch / EPOCHS_DRAFT, partition("epochs", entry.subject, entry.recording)
    calibrations, hypnogram = {channel.label: channel for channel in result.channels}, result.hypnogram
    with epoch_writer(draft) as writer:
        for rows in signals.epoch_rows(result.offset_s):
            channel = stored(rows.signal)
            if calibrations.get(channel.label, channel) != channel:
                calibrations[channel.label] = channel
                result.recalibrations.append((int(rows.epochs[0]), channel))
            writer.add(channel, rows.epochs, stages_at(hypnogram, rows.epochs), *rows[2:])
    result.files = {path: draft.stat().st_size}
    (store.root / path).publish(draft)


def _keep_epochs(entry: Entry, earlier: Converted | None, result: Converted) -> bool:
    """Take over the epochs of an earlier conversion of the same files, if they would be written alike."""
    if earlier is None or any(getattr(earlier, name) != getattr(result, name) for name in _DECIDE_EPOCHS):
        return False
    path = partition("epochs", entry.subject, entry.recording)
    result.checksum, result.identity = earlier.checksum, earlier.identity
    result.recalibrations, result.files = earlier.recalibrations, {path: earlier.files[path]}
    return True


def convert_recording(
    store: Store,
    source: Location,
    entry: Entry,
    reading: Reading,
    keys: dict[str, str],
    scratch: Path,
    earlier: Converted | None,
) -> Converted:
    """For a remote store, a copy of the epochs stays in `scratch`, so that features need no download.

    `earlier` is the last conversion, if its source files and its partitions are still as they were.
    """
    night = open_night(source, entry, reading, scratch)
    result = Converted(
        keys=keys,
        warnings=list(dict.fromkeys(night.warnings)),
        checksum=next((read.checksum for read in night.files_read), None),
        start_date=night.timeline.day,
        start_clock_s=night.timeline.clock_s,
        duration_s=night.duration_s,
        offset_s=night.offset_s,
        stages=to_text(night.hypnogram),
        merged_stages=night.merged_stages,
        stages_from_model=night.stages_from_model,
        other_scorers={name: to_text(hypnogram) for name, hypnogram in night.other_scorers.items()},
        lights=night.lights,
        light_marks=night.light_marks,
        event_families=night.event_families,
        breathing=night.breathing,
        rows_left_out=sum(len(read.events.left_out) for read in night.files_read),
    )
    if signals := night.signals:
        result.stretches = [(start, duration) for start, duration in signals.stretches.tolist()]
        result.whole = signals.whole_epochs(night.offset_s)
        result.channels = [stored(signal) for signal in signals.channels]
        if not _keep_epochs(entry, earlier, result):
            _write_epochs(store, entry, signals, result, scratch)
    result.files = (
        result.files | _write_stages(store, entry, night.hypnogram) | _write_events(store, entry, night)
    )
    result.content = fingerprint(
        result.checksum, result.stages, result.offset_s, result.stretches, night.events
    )
    return result


def import_features(
    store: Store, source: Location, entry: Entry, reading: Reading, keys: dict[str, str]
) -> tuple[Converted, Featured]:
    epochs, hypnogram, columns, values, merged_stages = read_features(source, entry, reading)
    checksum = hashlib.sha256(values.tobytes()).hexdigest()
    converted = Converted(
        keys=keys,
        checksum=checksum,
        identity=checksum,
        duration_s=len(hypnogram) * EPOCH_S,
        whole=[(int(epochs[part][0]), int(epochs[part][-1]) + 1) for part in unbroken(epochs)],
        stages=to_text(hypnogram),
        merged_stages=merged_stages,
    )
    converted.content = fingerprint(checksum, converted.stages, converted.whole, columns)
    featured = Featured(keys={"the recording": converted.content}, rows=len(epochs))
    path = partition("features", entry.subject, entry.recording)
    featured.files = store.write_table(
        path, feature_table(epochs, hypnogram, columns, values), fingerprint(featured.keys)
    )
    converted.files = _write_stages(store, entry, hypnogram) | featured.files
    return converted, featured
