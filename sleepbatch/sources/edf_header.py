"""Parse the header of an EDF, EDF+ or BDF file.

Only the fields of `Header` are ever copied. The patient field is not read, and only the start date is read
from the recording field. No message quotes either field.
"""

import re
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from fractions import Fraction

from sleepbatch.errors import InputError, Notices
from sleepbatch.files import Location
from sleepbatch.sleep.recorder import parse_filters
from sleepbatch.sources import limits
from sleepbatch.sources.clocks import NO_DATE
from sleepbatch.sources.signal_file import Header, Signal

GZIP = b"\x1f\x8b"
DETECTIONS_MARK = "detected="
_REMEDY = "Export or download it again."
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
FILE_FIELDS = {"version": 8, "patient": 80, "recording": 80, "start": 16, "length": 8, "reserved": 44}
FILE_FIELDS |= {"records": 8, "record_s": 8, "channels": 4}
SIGNAL_FIELDS = {"label": 16, "transducer": 80, "unit": 8, "physical_min": 8, "physical_max": 8}
SIGNAL_FIELDS |= {"digital_min": 8, "digital_max": 8, "filters": 80, "per_record": 8, "unused": 32}
"""The width of each field of a header, in bytes."""
_RESMED_CHECKSUM = "Crc16"
_FIRST_READ_BYTES = 256 * 65


@dataclass(frozen=True)
class EdfSignal(Signal):
    per_record: int
    position: int
    """The number of samples that precede this channel in a data record."""


@dataclass
class EdfHeader(Header):
    sample_bytes: int
    length: int
    records: int
    """The number of data records that the header states, or -1 if it is unknown."""
    record_s: Fraction
    record_bytes: int
    annotation_spans: list[slice] = field(default_factory=list)
    """The bytes of a data record that hold annotations."""
    own_mark: tuple[int, str] | None = None
    """In a hypnogram that sleepbatch wrote: the number of corrected epochs, and a checksum of its stages."""
    is_from_resmed: bool = False
    """Its files end each data record with a checksum, which is not a signal."""
    holds_detections: bool = False
    """True for a file in which sleepbatch exported detected events."""

    def duration_s(self, file: Location, allow_truncated: bool) -> float:
        records = max(self.records, 0)
        if not file.name.lower().endswith(".gz") and (info := file.info()):
            records = whole_records(self, info.size, file.name, allow_truncated, self.warnings)
        return float(records * self.record_s)


def decode(raw: bytes) -> str:
    """Decode a header field or an annotation.

    The standard prescribes ASCII in headers and UTF-8 in annotations. Real exports also use Latin-1, and the
    Shift JIS code for µ.
    """
    raw = raw.replace(b"\x00", b" ").strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.replace(b"\x83\xca", b"\xb5").decode("latin-1")


def _parse_number(raw: bytes, field_name: str, name: str, warnings: Notices) -> Fraction:
    text = decode(raw)
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text, re.ASCII):
        raise InputError(f"{name} has a damaged header: its {field_name} is not a number. {_REMEDY}")
    if "," in text:
        warnings.add("decimal_comma", "The header has a decimal comma, which was read as a decimal point.")
    return Fraction(text.replace(",", "."))


def _start_date(raw: bytes, warnings: Notices) -> date | None:
    """Return the EDF+ start date, which has a four-digit year, or else the date of classic EDF."""
    classic = None
    with suppress(ValueError):
        day, month, year = (int(part) for part in re.split(rb"\D+", raw[168:176].strip()))
        classic = date(year + (1900 if year >= 85 else 2000), month, day)
    words = raw[88:168].upper().split()
    if len(words) < 2 or words[0] != b"STARTDATE":
        if classic is None:
            warnings.add("no_start_date", "The start date is malformed, and is left out.")
        return classic
    if words[1] == b"X":
        return None
    try:
        day_text, month_text, year_text = words[1].decode().split("-")
        edf_plus = date(int(year_text), MONTHS.index(month_text) + 1, int(day_text))
    except (ValueError, OverflowError):
        edf_plus = date.min
    if edf_plus.year < 1000:
        warnings.add(
            "malformed_start_date", "The EDF+ start date is malformed, so the classic EDF date was used."
        )
        return classic
    if classic and (classic.day, classic.month, classic.year % 100) != (
        edf_plus.day,
        edf_plus.month,
        edf_plus.year % 100,
    ):
        warnings.add("start_dates_differ", "The header's two start dates differ. The EDF+ date was used.")
    return edf_plus


def _start_clock(raw: bytes, warnings: Notices) -> int | None:
    parts = [int(part) for part in re.findall(rb"\d+", raw)]
    if len(parts) != 3 or parts[0] > 23 or max(parts[1:]) > 59:
        warnings.add(
            "malformed_start_time",
            "The start time is malformed, so clock times cannot be aligned with the signal.",
        )
        return None
    if not re.fullmatch(rb"\d\d\.\d\d\.\d\d", raw):
        warnings.add(
            "unusual_start_time", "The start time is not written as hh.mm.ss, but it could still be read."
        )
    return 3600 * parts[0] + 60 * parts[1] + parts[2]


def _parse_signal(
    header: EdfHeader, fields: list[bytes], label: str, per_record: int, position: int, name: str
) -> EdfSignal:
    try:
        physical_min, physical_max, digital_min, digital_max = (
            _parse_number(raw, "range", name, header.warnings) for raw in fields[3:7]
        )
    except InputError:
        physical_min = physical_max = digital_min = digital_max = Fraction(0)
    calibrated = physical_max != physical_min and digital_max != digital_min
    gain = (physical_max - physical_min) / (digital_max - digital_min) if calibrated else Fraction(1)
    if not calibrated:
        header.warnings.add(
            "uncalibrated_channel", f'Channel "{label}" has an empty range, so it is stored uncalibrated.'
        )
    rate = per_record / header.record_s
    limits.check(limits.SAMPLING_RATE, float(rate), name)
    lowest, highest = sorted((int(digital_min), int(digital_max)))
    offset = float(physical_min - gain * digital_min) if calibrated else 0.0
    unit = decode(fields[2]) if calibrated else ""
    return EdfSignal(
        label,
        unit,
        rate,
        float(gain),
        offset,
        (lowest, highest),
        calibrated,
        parse_filters(decode(fields[7])),
        per_record,
        position,
    )


def _add_signals(header: EdfHeader, raw: bytes, channel_count: int, name: str) -> None:
    widths = list(SIGNAL_FIELDS.values())
    field_starts = [256 + channel_count * sum(widths[:index]) for index in range(len(widths))]
    position = 0
    seen: Counter[str] = Counter()
    for index in range(channel_count):
        fields = [
            raw[start + index * width : start + (index + 1) * width]
            for start, width in zip(field_starts, widths, strict=True)
        ]
        label = decode(fields[0]) or f"channel {index + 1}"
        count = _parse_number(fields[8], "count of samples in a record", name, header.warnings)
        if count < 0 or count.denominator != 1:
            raise InputError(f"{name} has a damaged header: a record has {float(count):g} samples. {_REMEDY}")
        if re.fullmatch(r"[EB]DF[ _]Annotations?", label, re.IGNORECASE):
            span = slice(position * header.sample_bytes, (position + int(count)) * header.sample_bytes)
            header.annotation_spans.append(span)
        elif label == _RESMED_CHECKSUM:
            header.is_from_resmed = True
        elif not count:
            header.warnings.add("empty_channel", f'Channel "{label}" has no samples, and is left out.')
        elif header.record_s <= 0:
            raise InputError(
                f"{name} has signals, but the duration of its data records is not positive. {_REMEDY}"
            )
        else:
            seen[label] += 1
            if seen[label] > 1:
                header.warnings.add(
                    "repeated_label",
                    f'Two channels are labelled "{label}". The later one is renamed "{label}#{seen[label]}".',
                )
                label = f"{label}#{seen[label]}"
            header.signals.append(_parse_signal(header, fields, label, int(count), position, name))
        position += int(count)
    header.record_bytes = position * header.sample_bytes
    limits.check(limits.DATA_RECORD_BYTES, header.record_bytes, name)
    if not position:
        raise InputError(f"{name} has a damaged header: its data records are empty. {_REMEDY}")


def _channel_count(raw: bytes, name: str) -> int:
    if len(raw) < 256 or not (raw[:8].strip(b" \x00") == b"0" or raw[1:8] == b"BIOSEMI"):
        cause = "is empty" if not raw else "is not an EDF or BDF file: it does not start with such a header"
        raise InputError(
            f"{name} {cause}. Export it as EDF, or download it again. "
            "If it is not a recording, move it out of the source."
        )
    total = int(_parse_number(raw[252:256], "number of channels", name, Notices()))
    if total < 1:
        raise InputError(f"{name} has no channel. {_REMEDY}")
    limits.check(limits.CHANNELS, total, name)
    return total


def parse_header(raw: bytes, name: str) -> EdfHeader:
    channel_count = _channel_count(raw, name)
    length = 256 * (channel_count + 1)
    if len(raw) < length:
        raise InputError(f"{name} is truncated: it ends inside its header. {_REMEDY}")
    warnings = Notices()
    start_date = _start_date(raw, warnings)
    header = EdfHeader(
        sample_bytes=3 if raw[1:8] == b"BIOSEMI" else 2,
        length=length,
        records=int(_parse_number(raw[236:244], "number of data records", name, warnings)),
        record_s=_parse_number(raw[244:252], "duration of a data record", name, warnings),
        record_bytes=0,
        discontinuous=raw[193:197] == b"DF+D",
        start_date=None if start_date == NO_DATE else start_date,
        start_clock_s=_start_clock(raw[176:184], warnings),
        warnings=warnings,
    )
    if _parse_number(raw[184:192], "length", name, warnings) != length:
        raise InputError(
            f"{name} has a damaged header: its length does not fit its {channel_count} channels. {_REMEDY}"
        )
    if mark := re.search(rb" sleepbatch changed=(\d+),([0-9a-f]{8})", raw[88:168]):
        header.own_mark = int(mark[1]), mark[2].decode()
    header.holds_detections = f" sleepbatch {DETECTIONS_MARK}".encode() in raw[88:168]
    _add_signals(header, raw, channel_count, name)
    limits.check(limits.DAYS, float(max(header.records, 1) * header.record_s) / limits.DAY_S, name)
    limits.check(limits.RECORDING_BYTES, header.records * header.record_bytes, name)
    header.may_have_marks = bool(header.annotation_spans)
    # ResMed opens the files of one session one after another.
    header.start_tolerance_s = 5 if header.is_from_resmed else 1
    header.warnings = Notices(dict.fromkeys(warnings))
    return header


def read_edf_header(file: Location) -> EdfHeader:
    """Read only the header. This takes one small request, or two for more than 64 channels."""

    def read_start(length: int) -> bytes:
        raw = file.read(length)
        try:
            return zlib.decompressobj(31).decompress(raw, length) if raw.startswith(GZIP) else raw
        except zlib.error:
            raise InputError(f"{file.name} is a damaged gzip file. {_REMEDY}") from None

    raw = read_start(_FIRST_READ_BYTES)
    length = 256 * (_channel_count(raw, file.name) + 1)
    return parse_header(raw if len(raw) >= length else read_start(length + _FIRST_READ_BYTES), file.name)


def whole_records(header: EdfHeader, size: int, name: str, allow_truncated: bool, warnings: Notices) -> int:
    """Return the number of complete data records in a file of `size` bytes.

    Any disagreement with the header is added to `warnings`, or raises an InputError.
    """
    complete_records, extra_bytes = divmod(size - header.length, header.record_bytes)
    if header.records < 0:
        warnings.add(
            "no_record_count", "The header has no record count, so it was calculated from the file's size."
        )
    elif complete_records == header.records - 1 and extra_bytes:
        # Only the last record is incomplete. It gets its own warning below.
        pass
    elif complete_records < header.records:
        if not allow_truncated:
            raise InputError(
                f"{name} is truncated: its header promises {header.records:,} data records, but it holds "
                f"{complete_records:,}. Copy or download it again. To read the records that it has, add "
                "--set source.allow_truncated=true."
            )
        warnings.add(
            "truncated",
            f"The file is truncated. Only {complete_records:,} of {header.records:,} data records were read.",
        )
    elif complete_records > header.records:
        warnings.add(
            "extra_records",
            f"The file holds {complete_records:,} data records, but its header says {header.records:,}. "
            "All of them were read.",
        )
    if extra_bytes:
        warnings.add("last_record_cut", "The last data record is cut short, and is left out.")
    if not complete_records:
        raise InputError(f"{name} has a header but no data record, so it has no signal. Export it again.")
    limits.check(limits.RECORDING_BYTES, size, name)
    limits.check(limits.DAYS, float(complete_records * header.record_s) / limits.DAY_S, name)
    return complete_records
