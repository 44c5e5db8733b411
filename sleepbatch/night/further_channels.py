"""Read from the source the channels that a store does not hold."""

from pathlib import Path

from sleepbatch.errors import InputError, PassingFailure, abbreviate
from sleepbatch.night.conversion import Keeping, Origin, checksums, draft_epochs
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import open_signals
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.schemas import EPOCHS
from sleepbatch.store.store import Store


def with_further_channels(
    store: Store, entry: Entry, origin: Origin, conversion: Conversion, scratch: Path, kept: Keeping
) -> Conversion:
    """Store the channels that are wanted and missing in a file of their own. The other files stay."""
    labels = sorted({*kept.to_store(conversion.channels)} - conversion.file_of_channel.keys())
    if not labels or conversion.epoch_files is None:
        return conversion
    try:
        signals = open_signals(origin.source, entry, origin.reading, scratch)
        is_same = checksums(signals)[0] == conversion.checksum
    except (FileNotFoundError, InputError):
        is_same = False
    if not is_same:
        raise PassingFailure(
            f"The store lacks the channel {abbreviate(labels)} of {entry.recording}, and its signal file is "
            "missing or has changed. Restore a missing file. For a changed one, run sleepbatch convert."
        )
    name = f"part-{len(conversion.epoch_files)}.parquet"
    draft_epochs(signals, conversion, labels, scratch / name, kept)
    files = store.publish(EPOCHS.path(entry.subject, entry.recording, file=name), scratch / name)
    changes = {"files": conversion.files | files, "epoch_files": conversion.epoch_files | {name: labels}}
    return conversion.model_copy(update=changes)
