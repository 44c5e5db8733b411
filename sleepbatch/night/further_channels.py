"""Read from the source the channels that a store does not hold."""

import uuid
import weakref
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from sleepbatch.errors import InputError, PassingFailure, abbreviate
from sleepbatch.files import FileInfo
from sleepbatch.night.conversion import Keeping, Origin, checksums, draft_epochs
from sleepbatch.scratch import scratch_folder
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import open_signals
from sleepbatch.sources.signals import Signals
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.schemas import EPOCHS
from sleepbatch.store.store import Store


class SourceChannels:
    """A converted night's signal files. They are opened when first needed, and must be as they were."""

    def __init__(
        self, origin: Origin, entry: Entry, conversion: Conversion, scratch: Path | None = None
    ) -> None:
        self._origin, self._entry, self._conversion, self._given_scratch = origin, entry, conversion, scratch
        self._signals: Signals | None = None
        self._stamps: list[FileInfo | None] = []

    @cached_property
    def _scratch(self) -> Path:
        if self._given_scratch:
            return self._given_scratch
        folder = scratch_folder()
        weakref.finalize(self, folder.cleanup)
        return Path(folder.name)

    def _opened(self, labels: Sequence[str]) -> Signals:
        (source, reading), entry = self._origin, self._entry
        try:
            signals = open_signals(source, entry, reading, self._scratch)
            if checksums(signals)[0] == self._conversion.checksum:
                return signals
        except (FileNotFoundError, InputError):
            pass
        raise PassingFailure(
            f"The store lacks the channel {abbreviate(labels)} of {entry.recording}, and its signal file is "
            "missing or has changed. Restore a missing file. For a changed or moved one, run the command "
            "that made the store again."
        )

    def drafted(self, labels: Sequence[str], name: str = "", kept: Keeping | None = None) -> Path:
        """Write these channels to a temporary file in the form of the epochs table."""
        stamps = [self._origin.source.at(url).info() for url in self._entry.signals]
        if self._signals is None or stamps != self._stamps:
            self._signals, self._stamps = self._opened(labels), stamps
        path = self._scratch / (name or uuid.uuid4().hex)
        draft_epochs(self._signals, self._conversion, labels, path, kept)
        return path


def with_further_channels(
    store: Store, entry: Entry, source: SourceChannels, conversion: Conversion, kept: Keeping
) -> Conversion:
    """Store the channels that are wanted and missing in a file of their own. The other files stay."""
    labels = sorted({*kept.to_store(conversion.channels)} - conversion.file_of_channel.keys())
    if not labels or conversion.epoch_files is None:
        return conversion
    name = f"part-{len(conversion.epoch_files)}.parquet"
    draft = source.drafted(labels, name, kept)
    files = store.publish(EPOCHS.path(entry.subject, entry.recording, file=name), draft)
    changes = {"files": conversion.files | files, "epoch_files": conversion.epoch_files | {name: labels}}
    return conversion.model_copy(update=changes)
