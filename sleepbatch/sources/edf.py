"""Read the data records of one EDF or BDF file, in blocks so that memory use stays bounded."""

import gzip
import hashlib
import re
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from sleepbatch.errors import InputError, Notices
from sleepbatch.files import Location
from sleepbatch.sources import limits
from sleepbatch.sources.edf_header import GZIP, EdfHeader, EdfSignal, decode, read_edf_header, whole_records
from sleepbatch.sources.signal_file import ROUNDING_S, Annotation, Signal

_BLOCK_BYTES = 2**23
# A time-stamped annotation list (TAL) of EDF+: an onset, an optional duration, and texts.
_TAL = re.compile(rb"([+-]\d{1,18}(?:[.,]\d{0,30})?)(?:\x15(\d{0,18}(?:[.,]\d{1,30})?))?\x14([^\x00]*)")
# Some programs round the start time of a data record to two decimals.
_ROUNDING_S = 0.011
_MAX_COMPRESSION_RATIO = 200


def _records_per_block(header: EdfHeader) -> int:
    return max(_BLOCK_BYTES // header.record_bytes, 1)


class _Digests:
    """The SHA-256 of a file, and that of its samples. They are taken from the records as those are read."""

    def __init__(self, path: Path, header: EdfHeader) -> None:
        self._header, self._done = header, 0
        with Location.of(path).failing_as_storage("read"), open(path, "rb") as file:
            self._of_file, self._of_samples = hashlib.sha256(file.read(header.length)), hashlib.sha256()
            self._count, spare = divmod(max(path.stat().st_size - header.length, 0), header.record_bytes)
            file.seek(header.length + self._count * header.record_bytes)
            self._rest = file.read(spare)
        # Stores know a file that ends inside a record by a checksum that has its last block's annotations.
        self._blanked = self._count - self._count % _records_per_block(header) * bool(spare)

    def add(self, first: int, records: np.ndarray) -> None:
        if not first <= self._done < first + len(records):
            return
        new = records[self._done - first :]
        self._of_file.update(new.data)
        if self._header.annotation_spans:
            new = new.copy()
            for span in self._header.annotation_spans:
                new[: max(self._blanked - self._done, 0), span] = 0
        self._of_samples.update(new.data)
        self._done += len(new)

    def finished(self, read: Callable[[int, int], object]) -> tuple[str, str]:
        while self._done < self._count:
            read(self._done, min(self._done + _records_per_block(self._header), self._count))
        of_file, of_samples = self._of_file.copy(), self._of_samples.copy()
        of_file.update(self._rest)
        of_samples.update(self._rest)
        return of_file.hexdigest(), of_samples.hexdigest()[:20]


@dataclass
class EdfFile:
    name: str
    path: Path
    header: EdfHeader
    records: int
    warnings: Notices
    record_starts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The start of each data record, in seconds after the first record."""
    first_sample_s: float = 0.0
    """The fraction of a second by which the first record follows the header's start time."""
    annotations: list[Annotation] = field(default_factory=list)
    """Their onsets are in seconds after the first record."""
    cuts: list[tuple[float, float]] = field(default_factory=list)

    def read(self, first: int, stop: int) -> np.ndarray:
        """Return the data records from `first` up to `stop`, as an array of records × bytes."""
        size = self.header.record_bytes
        with Location.of(self.path).failing_as_storage("read"):
            raw = np.fromfile(
                self.path, "u1", (stop - first) * size, offset=self.header.length + first * size
            )
        if len(raw) != (stop - first) * size:
            raise InputError(f"{self.name} changed while it was being read. Run the command again.")
        self._digests.add(first, raw.reshape(-1, size))
        return raw.reshape(-1, size)

    @cached_property
    def _digests(self) -> _Digests:
        return _Digests(self.path, self.header)

    def blocks(self) -> Iterator[np.ndarray]:
        step = _records_per_block(self.header)
        for first in range(0, self.records, step):
            yield self.read(first, min(first + step, self.records))

    @property
    def stretches(self) -> np.ndarray:
        record_s = float(self.header.record_s)
        firsts = np.r_[0, np.flatnonzero(np.diff(self.record_starts) > record_s + ROUNDING_S) + 1]
        return np.column_stack([self.record_starts[firsts], np.diff(firsts, append=self.records) * record_s])

    def samples(self, wanted: Sequence[tuple[Signal, range]]) -> Iterator[np.ndarray]:
        spans = [(signal, span) for signal, span in wanted if isinstance(signal, EdfSignal)]
        first = min(span.start // signal.per_record for signal, span in spans)
        records = self.read(first, max(-(-span.stop // signal.per_record) for signal, span in spans))
        for signal, span in spans:
            yield self._digital(records, signal)[span.start - first * signal.per_record :][: len(span)]

    def _digital(self, records: np.ndarray, signal: EdfSignal) -> np.ndarray:
        width = self.header.sample_bytes
        raw = records[:, signal.position * width : (signal.position + signal.per_record) * width]
        if width == 2:
            return raw.view("<i2").astype("i4").ravel()
        # BDF has 24-bit samples. Put each in the upper bytes of an int32, so that the shift keeps its sign.
        wide = np.zeros((raw.size // 3, 4), "u1")
        wide[:, 1:] = raw.reshape(-1, 3)
        return wide.view("<i4").ravel() >> 8

    def checksums(self) -> tuple[str, str]:
        """The records that have been read from the start are not read again."""
        return self._digests.finished(self.read)


def _unpacked_blocks(packed: Path, name: str) -> Iterator[bytes]:
    with Location.of(packed).failing_as_storage("read"), gzip.open(packed) as source:
        try:
            while block := source.read(_BLOCK_BYTES):
                yield block
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{name} is a truncated or damaged gzip file. Download it again.") from None


def _unpacked_size(packed: Path, header: EdfHeader, name: str) -> int:
    """Measure the unpacked size without writing to disk, so that a small file cannot fill the disk.

    The size that a gzip file states is not used, because it can be wrong.
    """
    if header.records > 0:
        max_size = header.length + (header.records + 1) * header.record_bytes - 1
    else:
        max_size = _MAX_COMPRESSION_RATIO * packed.stat().st_size
    size = 0
    for block in _unpacked_blocks(packed, name):
        size += len(block)
        if size > max_size:
            raise InputError(
                f"{name} holds more than its header promises. Export it again. If you trust the file, "
                "you can also unpack it yourself."
            )
    return size


def _seconds(raw: bytes) -> float:
    return float(raw.replace(b",", b".") or 0)


def _read_annotations(edf: EdfFile) -> np.ndarray:
    """Fill `edf.annotations`, and return the start time that each data record states, or NaN."""
    channels: list[list[bytes]] = [[] for _ in edf.header.annotation_spans]
    text_count = 0
    for block in edf.blocks():
        for texts, span in zip(channels, edf.header.annotation_spans, strict=True):
            annotation_bytes = block[:, span]
            # Count the texts before parsing them. Each text ends with a 0x14 that follows a different byte.
            is_separator = annotation_bytes == 0x14
            text_count += int(np.count_nonzero(is_separator[:, 1:] & ~is_separator[:, :-1])) - len(
                annotation_bytes
            )
            limits.check(limits.ANNOTATIONS, text_count // 2, edf.name)
            texts += [row.tobytes().rstrip(b"\x00") for row in annotation_bytes]
    starts = np.full(edf.records, np.nan)
    for channel, texts in enumerate(channels):
        for record, raw in enumerate(texts):
            for position, (onset, duration, body) in enumerate(_TAL.findall(raw)):
                if channel == position == 0 and body[:1] in (b"\x14", b""):
                    starts[record] = _seconds(onset)
                for text in filter(None, body.split(b"\x14")):
                    edf.annotations.append(Annotation(_seconds(onset), _seconds(duration), decode(text)))
    return starts


def _place_records(edf: EdfFile) -> None:
    """Set the start time of each data record, keeping any gaps between records."""
    header = edf.header
    duration = float(header.record_s)
    edf.record_starts = duration * np.arange(edf.records)
    stated_starts = _read_annotations(edf) if header.annotation_spans else np.full(edf.records, np.nan)
    if not header.signals:
        return
    if not np.isnan(stated_starts[0]):
        edf.first_sample_s = float(stated_starts[0])
        edf.annotations = [note._replace(onset=note.onset - edf.first_sample_s) for note in edf.annotations]
    pauses = np.diff(stated_starts) - duration
    tolerance = min(_ROUNDING_S, duration / 2)
    if np.isnan(stated_starts).any() or (pauses < -tolerance).any():
        if header.discontinuous:
            raise InputError(
                f"{edf.name} has gaps, but the times of its records are missing or overlap. Export it again."
            )
        if header.annotation_spans:
            edf.warnings.add(
                "record_times",
                "The times of the data records are missing or overlap, so they were read as continuous.",
            )
    elif len(gaps := np.flatnonzero(pauses > tolerance) + 1):
        if not header.discontinuous:
            edf.warnings.add(
                "unmarked_gaps", "The file is marked as continuous, but it has gaps. The gaps were kept."
            )
        # Each record is timed from the first record after the latest gap, which avoids rounding errors.
        stretch_start = np.r_[0, gaps][np.searchsorted(gaps, np.arange(edf.records), "right")]
        edf.record_starts = (
            stated_starts[stretch_start]
            - stated_starts[0]
            + duration * (np.arange(edf.records) - stretch_start)
        )
        limits.check(limits.DAYS, edf.record_starts[-1] / limits.DAY_S, edf.name)
    limits.check(limits.DAYS, abs(edf.first_sample_s) / limits.DAY_S, edf.name)


def open_edf(file: Location, scratch: Path, *, allow_truncated: bool = False) -> EdfFile:
    """Open an EDF or BDF file. A remote or compressed file is first copied into `scratch`."""
    header = read_edf_header(file)
    path = file.local_copy(scratch)
    is_packed = Location.of(path).read(2) == GZIP
    size = _unpacked_size(path, header, file.name) if is_packed else path.stat().st_size
    warnings = Notices(header.warnings)
    records = whole_records(header, size, file.name, allow_truncated, warnings)
    if is_packed:
        packed, path = path, scratch / uuid.uuid4().hex
        with Location.of(path).failing_as_storage("write"), open(path, "wb") as out:
            out.writelines(_unpacked_blocks(packed, file.name))
    edf = EdfFile(file.name, path, header, records, warnings)
    _place_records(edf)
    return edf
