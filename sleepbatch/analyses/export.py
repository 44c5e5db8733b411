"""Write a night's detections as EDF+ annotations, for a viewer."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from sleepbatch.errors import Notice
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.night import Need, Night
from sleepbatch.sources.edf_header import DETECTIONS_MARK
from sleepbatch.sources.edf_writing import annotations_edf
from sleepbatch.sources.signal_file import Annotation
from sleepbatch.store import paths
from sleepbatch.store.schemas import DETECTIONS

_HEADER_BYTES = 256
_NO_CHECKSUM = f"{DETECTIONS_MARK}00000000"


def _mark(content: bytes) -> bytes:
    """The header holds a checksum of the rest, which shows whether a viewer has saved the file since."""
    return f"{DETECTIONS_MARK}{zlib.crc32(content[_HEADER_BYTES:]):08x}".encode()


def is_untouched(content: bytes) -> bool:
    return _mark(content) in content[:_HEADER_BYTES]


@dataclass(frozen=True)
class DetectionsExport(Analysis):
    name = "export"
    step = "measure"
    version = 3
    needs = Need.START_TIME

    detectors: Sequence[str]

    @property
    def uses(self) -> Sequence[str]:
        return self.detectors

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.whole and night.conversion.channels) and not (
            night.edits.error or night.receipt.staging_error
        )

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        assert night.store is not None, "Only a stored night is exported."
        path, conversion = paths.annotations(night.recording), night.conversion
        if (night.store.root / path).info() and not is_untouched((night.store.root / path).read()):
            text = (
                f"{path} was edited, so it is kept, and may show earlier detections. Delete it to get a new "
                "one."
            )
            return Output(warnings=[Notice("edited_annotations", text)], exports={path: None})

        tables = [
            DETECTIONS.schema().empty_table(),
            *(night.table_of(name, DETECTIONS) for name in night.used),
        ]
        rows = (
            pa.concat_tables(tables).sort_by("onset_s").select(["onset_s", "duration_s", "type", "channel"])
        )
        annotations = [
            Annotation(
                row["onset_s"],
                row["duration_s"],
                f"Detected {row['type'].replace('_', ' ')} {row['channel']}".strip(),
            )
            for row in rows.to_pylist()
        ]
        # A file without any annotation would have no data record, which viewers refuse.
        annotations = annotations or [Annotation(0, -1, "Nothing was detected")]
        content = annotations_edf(conversion.start_date, conversion.start_clock_s, annotations, _NO_CHECKSUM)
        return Output(exports={path: content.replace(_NO_CHECKSUM.encode(), _mark(content), 1)})
