"""Write an EDF+ file that holds only annotations."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta

from sleepbatch.sources.clocks import NO_DATE
from sleepbatch.sources.edf_header import FILE_FIELDS, MONTHS, SIGNAL_FIELDS
from sleepbatch.sources.signal_file import Annotation

_LARGEST_RECORD = 30_000


def _encoded(note: Annotation, fraction: float) -> bytes:
    onset, duration = (
        f"{seconds:+.4f}".rstrip("0").rstrip(".") for seconds in (note.onset + fraction, note.duration)
    )
    text = re.sub("[\x00\x14\x15]", " ", note.text)
    timing = f"{onset}\x15{duration[1:]}" if note.duration >= 0 else onset
    return f"{timing}\x14{text}\x14\x00".encode()


def annotations_edf(
    day: date | None, start_clock_s: float | None, annotations: Iterable[Annotation], mark: str
) -> bytes:
    """Onsets count from the start of the recording. `mark` goes into the header, to show the origin.

    pyEDFlib would cut each text at 40 characters, and cannot leave the date unknown. A record lasts 1 s,
    because edfio cannot edit a file whose records last 0 s.
    """
    # A header gives the start to the second. As in the recording, the first record starts a fraction later.
    fraction, records = round((start_clock_s or 0.0) % 1, 4), list[bytearray]()
    for encoded in [b"", *(_encoded(note, fraction) for note in annotations)]:
        if not records or len(records[-1]) + len(encoded) > _LARGEST_RECORD:
            records.append(bytearray(_encoded(Annotation(len(records), -1, ""), fraction)))
        records[-1] += encoded
    samples = max(map(len, records)) // 2 + 1
    day = day if day and 1985 <= day.year <= 2084 else None
    start = datetime.combine(day or NO_DATE, time()) + timedelta(seconds=int(start_clock_s or 0))
    stated = f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}" if day else "X"
    values = {"version": 0, "patient": "X X X X", "recording": f"Startdate {stated} X X sleepbatch {mark}"}
    values |= {"start": f"{start:%d.%m.%y%H.%M.%S}", "length": 512, "reserved": "EDF+C", "record_s": 1}
    values |= {"records": len(records), "channels": 1, "label": "EDF Annotations", "per_record": samples}
    values |= {"physical_min": -1, "physical_max": 1, "digital_min": -32768, "digital_max": 32767}
    fields = (FILE_FIELDS | SIGNAL_FIELDS).items()
    header = "".join(f"{values.get(name, ''):<{width}}" for name, width in fields).encode("ascii")
    return header + b"".join(record.ljust(2 * samples, b"\x00") for record in records)
