"""The header of an EDF, EDF+ or BDF file.

Only the fields of `Header` are ever copied. The patient field is not read, and of the recording
field only the start date is. No message quotes either.
"""

import re
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from fractions import Fraction

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.sources import limits
from sleepbatch.sources.clocks import NO_DATE

GZIP = b"\x1f\x8b"
_REMEDY = "Export or download it again."
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_FIRST_READ = 256 * 65


@dataclass(frozen=True)
class Signal:
    label: str
    unit: str
    rate: Fraction
    gain: float
    offset: float
    digital_range: tuple[int, int]
    calibrated: bool
    per_record: int
    position: int
    """Samples before it in a data record."""


@dataclass
class Header:
    sample_bytes: int
    length: int
    records: int
    """As promised; -1 when the header does not say."""
    record_s: Fraction
    record_bytes: int
    discontinuous: bool
    start_date: date | None
    start_clock_s: int | None
    signals: list[Signal] = field(default_factory=list)
    annotation_spans: list[slice] = field(default_factory=list)
    """The bytes of a data record that hold annotations."""
    warnings: list[str] = field(default_factory=list)


def decode(raw: bytes) -> str:
    """The standard says ASCII in headers and UTF-8 in annotations; exports also use Latin-1 and
    Shift JIS µ.
    """
    raw = raw.replace(b"\x00", b" ").strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.replace(b"\x83\xca", b"\xb5").decode("latin-1")


def _number(raw: bytes, what: str, name: str, warnings: list[str]) -> Fraction:
    text = decode(raw)
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", text, re.ASCII):
        raise InputError(f"{name} has a damaged header: its {what} is not a number. {_REMEDY}")
    if "," in text:
        warnings.append("Read a decimal comma in the header as a point.")
    return Fraction(text.replace(",", "."))


def _start_date(raw: bytes, warnings: list[str]) -> date | None:
    classic = None
    with suppress(ValueError):
        day, month, year = (int(part) for part in re.split(rb"\D+", raw[168:176].strip()))
        classic = date(year + (1900 if year >= 85 else 2000), month, day)
    words = raw[88:168].upper().split()
    if len(words) < 2 or words[0] != b"STARTDATE":
        if classic is None:
            warnings.append("The start date is malformed, and is left out.")
        return classic
    if words[1] == b"X":
        return None
    try:
        day_text, month_text, year_text = words[1].decode().split("-")
        full = date(int(year_text), _MONTHS.index(month_text) + 1, int(day_text))
    except (ValueError, OverflowError):
        full = date.min
    if full.year < 1000:
        warnings.append("The EDF+ start date is malformed; used the classic one.")
        return classic
    if classic and (classic.day, classic.month, classic.year % 100) != (
        full.day,
        full.month,
        full.year % 100,
    ):
        warnings.append("The header's two start dates differ; used the EDF+ one.")
    return full


def _start_clock(raw: bytes, warnings: list[str]) -> int | None:
    parts = [int(part) for part in re.findall(rb"\d+", raw)]
    if len(parts) != 3 or parts[0] > 23 or max(parts[1:]) > 59:
        warnings.append("The start time is malformed, so clock times cannot be placed.")
        return None
    if not re.fullmatch(rb"\d\d\.\d\d\.\d\d", raw):
        warnings.append("The start time is not written as hh.mm.ss; read it all the same.")
    return 3600 * parts[0] + 60 * parts[1] + parts[2]


def _signal(header: Header, fields: list[bytes], label: str, count: int, position: int, name: str) -> Signal:
    try:
        low, high, digital_low, digital_high = (
            _number(raw, "range", name, header.warnings) for raw in fields[3:7]
        )
    except InputError:
        low = high = digital_low = digital_high = Fraction(0)
    calibrated = high != low and digital_high != digital_low
    gain = (high - low) / (digital_high - digital_low) if calibrated else Fraction(1)
    if not calibrated:
        header.warnings.append(f'Channel "{label}" has an empty range; stored it uncalibrated.')
    rate = count / header.record_s
    limits.check(limits.SAMPLING_RATE, float(rate), name)
    least, most = sorted((int(digital_low), int(digital_high)))
    offset = float(low - gain * digital_low) if calibrated else 0.0
    unit = decode(fields[2]) if calibrated else ""
    return Signal(label, unit, rate, float(gain), offset, (least, most), calibrated, count, position)


def _add_signals(header: Header, raw: bytes, total: int, name: str) -> None:
    starts = [256 + total * sum(_SIGNAL_FIELDS[:index]) for index in range(len(_SIGNAL_FIELDS))]
    position = 0
    seen: Counter[str] = Counter()
    for index in range(total):
        fields = [
            raw[at + index * w : at + (index + 1) * w] for at, w in zip(starts, _SIGNAL_FIELDS, strict=True)
        ]
        label = decode(fields[0]) or f"channel {index + 1}"
        count = _number(fields[8], "count of samples in a record", name, header.warnings)
        if count < 0 or count.denominator != 1:
            raise InputError(f"{name} has a damaged header: a record has {float(count):g} samples. {_REMEDY}")
        if re.fullmatch(r"[EB]DF[ _]Annotations?", label, re.IGNORECASE):
            span = slice(position * header.sample_bytes, (position + int(count)) * header.sample_bytes)
            header.annotation_spans.append(span)
        elif not count:
            header.warnings.append(f'Channel "{label}" has no samples, and is left out.')
        elif header.record_s <= 0:
            raise InputError(f"{name} has signals, but its data records last no time. {_REMEDY}")
        else:
            seen[label] += 1
            if seen[label] > 1:
                header.warnings.append(
                    f'Two channels are labelled "{label}"; the later is "{label}#{seen[label]}".'
                )
                label = f"{label}#{seen[label]}"
            header.signals.append(_signal(header, fields, label, int(count), position, name))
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
            "If it is no recording, move it out of the source."
        )
    total = int(_number(raw[252:256], "number of channels", name, []))
    if total < 1:
        raise InputError(f"{name} has no channel. {_REMEDY}")
    limits.check(limits.CHANNELS, total, name)
    return total


def parse_header(raw: bytes, name: str) -> Header:
    total = _channel_count(raw, name)
    length = 256 * (total + 1)
    if len(raw) < length:
        raise InputError(f"{name} is truncated: it ends inside its header. {_REMEDY}")
    warnings: list[str] = []
    start_date = _start_date(raw, warnings)
    header = Header(
        sample_bytes=3 if raw[1:8] == b"BIOSEMI" else 2,
        length=length,
        records=int(_number(raw[236:244], "number of data records", name, warnings)),
        record_s=_number(raw[244:252], "duration of a data record", name, warnings),
        record_bytes=0,
        discontinuous=raw[193:197] == b"DF+D",
        start_date=None if start_date == NO_DATE else start_date,
        start_clock_s=_start_clock(raw[176:184], warnings),
        warnings=warnings,
    )
    if _number(raw[184:192], "length", name, warnings) != length:
        raise InputError(
            f"{name} has a damaged header: its length does not fit its {total} channels. {_REMEDY}"
        )
    _add_signals(header, raw, total, name)
    limits.check(limits.DAYS, float(max(header.records, 1) * header.record_s) / limits.DAY_S, name)
    limits.check(limits.RECORDING_BYTES, header.records * header.record_bytes, name)
    header.warnings = list(dict.fromkeys(warnings))
    return header


def read_header(file: Location) -> Header:
    """Read the header alone: one small request, or two for more than 64 channels."""

    def first(length: int) -> bytes:
        raw = file.read(length)
        try:
            return zlib.decompressobj(31).decompress(raw, length) if raw.startswith(GZIP) else raw
        except zlib.error:
            raise InputError(f"{file.name} is a damaged gzip file. {_REMEDY}") from None

    raw = first(_FIRST_READ)
    length = 256 * (_channel_count(raw, file.name) + 1)
    return parse_header(raw if len(raw) >= length else first(length + _FIRST_READ), file.name)
