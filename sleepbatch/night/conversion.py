"""Turn one recording's source files into its partitions of the epochs, stages and events tables."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sleepbatch.errors import InputError, StorageError
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.night.samples import StoredSamples
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.recorder import Filters, narrowest
from sleepbatch.sleep.stages import EPOCH_S, stages_at, to_text, unbroken
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.feature_table import read_features
from sleepbatch.sources.night import open_night
from sleepbatch.sources.signal_file import Signal
from sleepbatch.sources.signal_formats import read_header
from sleepbatch.sources.signals import Signals
from sleepbatch.sources.source_night import SourceNight
from sleepbatch.store import paths
from sleepbatch.store.epochs import epoch_writer, feature_table, samples_checksum, stage_names
from sleepbatch.store.forgotten import Forgotten
from sleepbatch.store.receipts import AnalysisReceipt, Conversion, Receipt, ScorerKind, StoredChannel
from sleepbatch.store.schemas import EPOCHS, EVENTS, FEATURES, STAGES
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.store.store import Store

_FIELDS_THAT_DECIDE_EPOCHS = ("stages", "offset_s", "stretches", "channels")


class ForgottenSignal(InputError):
    """The recording belongs to a person who has been forgotten."""


@dataclass(frozen=True)
class ConversionOrder:
    """What a task needs to convert a recording."""

    keys: Keys
    earlier: Conversion | None
    """The last conversion, if it succeeded."""
    is_intact: bool
    """Whether the partitions of that conversion are still as they were."""
    forgotten: Forgotten


class Origin(NamedTuple):
    """Where a recording's files are, and how they are read."""

    source: Location
    reading: Reading


class Keeping(NamedTuple):
    """Which channels a conversion stores, and where it leaves the samples that the same task will analyse."""

    samples: StoredSamples
    to_analyse: Callable[[Sequence[StoredChannel]], Collection[str]]
    to_store: Callable[[Sequence[StoredChannel]], Collection[str]]


def stored_channel(signal: Signal) -> StoredChannel:
    calibration = (signal.calibrated, signal.gain, signal.offset, signal.digital_range)
    return StoredChannel(signal.label, float(signal.rate), signal.unit, *calibration)


def _filters_of(signals: Iterable[Signal]) -> dict[str, Filters]:
    """The files of one night may differ, and the narrowest filter then counts."""
    filters: dict[str, Filters] = {}
    for signal in signals:
        if signal.filters != Filters():
            filters[signal.label] = narrowest([signal.filters, filters.get(signal.label, Filters())])
    return filters


def with_filters(conversion: Conversion, source: Location, entry: Entry) -> Conversion:
    """Read only the headers. If they cannot be reached, the filters stay unknown."""
    try:
        headers = [read_header(source.at(url)) for url in entry.signals]
    except (FileNotFoundError, InputError, StorageError):
        return conversion
    filters = _filters_of(signal for header in headers for signal in header.signals)
    return conversion.model_copy(update={"filters": filters})


def _write_stages(store: Store, entry: Entry, hypnogram: np.ndarray) -> dict[str, int]:
    if not len(hypnogram):
        return {}
    table = pa.table([np.arange(len(hypnogram), dtype="i4"), stage_names(hypnogram)], schema=STAGES.schema())
    return store.write_table(STAGES.path(entry.subject, entry.recording), table)


def _write_events(store: Store, entry: Entry, night: SourceNight) -> dict[str, int]:
    if not night.events:
        return {}
    onsets, durations, names = zip(*night.events, strict=True)
    families = [night.event_families[name] for name in names]
    stages = stages_at(night.hypnogram, ((np.array(onsets) - night.offset_s) // EPOCH_S).astype(int))
    columns = [range(len(names)), onsets, durations, names, families, stage_names(stages)]
    table = pa.table(columns, schema=EVENTS.schema())
    return store.write_table(EVENTS.path(entry.subject, entry.recording), table)


def checksums(signals: Signals) -> tuple[str, str]:
    """That of the files, and that of their samples alone."""
    of_files, of_samples = zip(*(file.checksums() for file in signals.files), strict=True)
    return " ".join(of_files), " ".join(of_samples)


def draft_epochs(
    signals: Signals, conversion: Conversion, labels: Collection[str], draft: Path, kept: Keeping | None
) -> list[tuple[int, StoredChannel]]:
    """Write these channels, and return the recalibrations of all."""
    calibrations, hypnogram = (
        {channel.label: channel for channel in conversion.channels},
        conversion.hypnogram,
    )
    if kept:
        analysed = {*kept.to_analyse(conversion.channels)} & {*labels}
        kept.samples.expect(conversion.channels, analysed, conversion.duration_s or 0)
    recalibrations = []
    with epoch_writer(draft) as writer:
        for rows in signals.epoch_rows(conversion.offset_s, labels if len(signals.files) == 1 else None):
            channel = stored_channel(rows.signal)
            if calibrations.get(channel.label, channel) != channel:
                calibrations[channel.label] = channel
                recalibrations.append((int(rows.epochs[0]), channel))
            if channel.label in labels or len(labels) == len(conversion.channels):
                writer.add(channel, rows.epochs, stages_at(hypnogram, rows.epochs), *rows[2:])
                if kept:
                    kept.samples.add(channel.label, rows.epochs, rows.bounds, rows.samples)
    return recalibrations


def _new_revision(
    store: Store, entry: Entry, earlier: Conversion, labels: Collection[str], scratch: Path
) -> str | None:
    """A checksum of the drafted samples, if newer readers have got other ones than the store holds."""
    common = earlier.file_of_channel.keys() & {*labels}
    stored = StoredSamples.of(
        store, Receipt(recording=entry.recording, subject=entry.subject, conversion=earlier)
    )
    with closing(StoredSamples(Location.of(scratch), dict.fromkeys(common, paths.PART))) as drafted:
        checksum = samples_checksum(drafted, common)
    with suppress(FileNotFoundError, StorageError, KeyError), closing(stored):
        if samples_checksum(stored, common) == checksum:
            return None
    return checksum


def _store_epochs(
    store: Store,
    entry: Entry,
    order: ConversionOrder,
    signals: Signals,
    result: Conversion,
    scratch: Path,
    kept: Keeping,
) -> None:
    """Whatever is read as before keeps its files, and so its results."""
    earlier, labels = order.earlier, kept.to_store(result.channels)
    unchanged = {name for name, key in order.keys.items() if earlier and earlier.keys.get(name, "") == key}
    may_keep = (
        earlier is not None
        and order.is_intact
        and Input.SOURCE_FILES in unchanged
        and all(getattr(earlier, name) == getattr(result, name) for name in _FIELDS_THAT_DECIDE_EPOCHS)
        and (Input.KEPT_CHANNELS in unchanged or earlier.file_of_channel.keys() <= {*labels})
    )
    if earlier and may_keep and Input.READERS in unchanged:
        result.checksum, result.identity = earlier.checksum, earlier.identity
        result.recalibrations = earlier.recalibrations
    else:
        labels = {*labels, *(earlier.file_of_channel if earlier and may_keep else ())}
        result.recalibrations = draft_epochs(signals, result, labels, scratch / paths.PART, kept)
        # In this order, the file is read only once.
        result.checksum, result.identity = checksums(signals)
    if order.forgotten.has_signal(result.identity):
        raise ForgottenSignal(
            f"{entry.recording} has the signal of a person who has been forgotten. Remove it from the source."
        )
    if earlier and earlier.checksum == result.checksum:
        result.revision = earlier.revision
        if Input.READERS not in unchanged and (
            revision := _new_revision(store, entry, earlier, labels, scratch)
        ):
            result.revision, may_keep = revision, False
    old_files = {
        path: size
        for path, size in (earlier.files if earlier else {}).items()
        if path.startswith(f"{EPOCHS.name}/")
    }
    if earlier and may_keep:
        result.files, result.epoch_files = old_files, earlier.epoch_files
        return
    _withdraw_receipt(store, entry, order)
    result.files = store.publish(EPOCHS.path(entry.subject, entry.recording), scratch / paths.PART)
    store.remove(old_files.keys() - result.files.keys())
    if len(labels) < len(result.channels):
        result.epoch_files = {paths.PART: sorted(labels)}


def _withdraw_receipt(store: Store, entry: Entry, order: ConversionOrder) -> None:
    """Until its first file is replaced, the earlier conversion stays in force."""
    if order.earlier:
        store.remove([paths.recording_receipt(entry.recording)])


def convert_recording(
    store: Store, entry: Entry, origin: Origin, order: ConversionOrder, scratch: Path, kept: Keeping
) -> Conversion:
    """For a remote store, a copy of the epochs stays in `scratch`, so that the analyses need no download."""
    night = open_night(origin.source, entry, origin.reading, scratch)
    result = Conversion(
        keys=order.keys,
        warnings=list(dict.fromkeys(night.warnings)),
        checksum=next((read.checksum for read in night.files_read), None),
        scoring_checksums=[read.checksum for read in night.files_read if read.checksum],
        start_date=night.timeline.day,
        start_clock_s=night.timeline.clock_s,
        duration_s=night.duration_s,
        unknown_pause_s=night.timeline.unknown_pause_s,
        offset_s=night.offset_s,
        stages=to_text(night.hypnogram),
        merged_stages=night.merged_stages,
        stages_from_model=night.stages_from_model,
        stages_are_corrected=bool(night.exported and night.exported.is_corrected),
        changed_epochs=night.exported.changed_epochs
        if night.exported and night.exported.is_corrected
        else None,
        stages_are_withheld=night.stages_are_withheld,
        scorer=night.scorer,
        voters=night.voters,
        other_scorers={name: to_text(scoring.stages) for name, scoring in night.other_scorers.items()},
        scorer_kinds={
            name: ScorerKind(scoring.origin, list(map(list, scoring.merged)))
            for name, scoring in night.other_scorers.items()
        },
        lights=night.lights,
        light_marks=night.light_marks,
        event_families=night.event_families,
        drops=night.drops,
        with_arousal=night.with_arousal,
        said_scored=night.said_scored,
        checked_kinds=night.checked_kinds,
        positions=night.positions,
        channel_artifacts=night.channel_artifacts,
        filters=_filters_of(signal for file in night.signals.files for signal in file.header.signals)
        if night.signals
        else {},
        breathing=night.breathing,
        rows_left_out=sum(len(read.events.left_out) for read in night.files_read),
    )
    if signals := night.signals:
        result.stretches = [(start, duration) for start, duration in signals.stretches.tolist()]
        result.whole = signals.whole_epochs(night.offset_s)
        result.channels = [stored_channel(signal) for signal in signals.channels]
        _store_epochs(store, entry, order, signals, result, scratch, kept)
    _withdraw_receipt(store, entry, order)
    result.files |= _write_stages(store, entry, night.hypnogram)
    result.files |= _write_events(store, entry, night)
    content = [result.checksum, result.stages, result.offset_s, result.stretches, night.events]
    if result.stages_are_withheld:
        content.append("withheld")
    result.content = fingerprint(*content)
    return result


def import_features(
    store: Store, entry: Entry, origin: Origin, order: ConversionOrder, earlier: Mapping[str, AnalysisReceipt]
) -> tuple[Conversion, dict[str, AnalysisReceipt]]:
    """Store one recording of a table of features that were computed elsewhere."""
    epochs, hypnogram, columns, values, merged_stages = read_features(origin.source, entry, origin.reading)
    checksum = hashlib.sha256(values.tobytes()).hexdigest()
    conversion = Conversion(
        keys=order.keys,
        checksum=checksum,
        identity=checksum,
        duration_s=len(hypnogram) * EPOCH_S,
        whole=[(int(epochs[part][0]), int(epochs[part][-1]) + 1) for part in unbroken(epochs)],
        stages=to_text(hypnogram),
        merged_stages=merged_stages,
        breathing=Breathing.NOT_SCORED,
    )
    conversion.content = fingerprint(checksum, conversion.stages, conversion.whole, columns)

    keys = {Input.RECORDING: conversion.signature}
    before = earlier.get(FEATURES.name)
    # Experiments rest on the stamp. A migrated receipt has an older one, which is kept for the same rows.
    stamp = before.stamp if before and before.keys == keys else fingerprint(keys)
    table = feature_table(epochs, hypnogram, columns, values)
    _withdraw_receipt(store, entry, order)
    files = store.write_table(FEATURES.path(entry.subject, entry.recording), table, stamp)
    # Only a new import can bring back a lost features file, so the conversion claims it too.
    conversion.files = _write_stages(store, entry, hypnogram) | files
    features = AnalysisReceipt(keys=keys, stamp=stamp, rows=len(epochs), files=files)
    return conversion, {FEATURES.name: features}
