"""Size limits on input files.

They are far above real use, and each is checked before the work that it bounds.
"""

from typing import NamedTuple

from sleepbatch.errors import InputError

DAY_S = 86_400


class TooLarge(InputError):
    """A file exceeds a limit."""


class InputLimit(NamedTuple):
    maximum: int
    unit: str
    """What is counted, in the words of the error message."""


CHANNELS = InputLimit(2_048, "channels")
DAYS = InputLimit(62, "days")
RECORDING_BYTES = InputLimit(10**12, "bytes in a recording")
DATA_RECORD_BYTES = InputLimit(2**28, "bytes in a data record")
SAMPLING_RATE = InputLimit(10**6, "samples per second")
ANNOTATIONS = InputLimit(2_000_000, "annotations")
DOCUMENT_BYTES = InputLimit(2**26, "bytes in a scoring or table")
XML_DEPTH = InputLimit(64, "levels of XML")


def check(limit: InputLimit, value: float, file: str) -> None:
    """Raise an InputError if the value is above the limit or is NaN."""
    if not value <= limit.maximum:
        raise TooLarge(
            f"{file} has {value:,.0f} {limit.unit}, and the limit is {limit.maximum:,}. "
            "If the file is not damaged, split it into smaller ones."
        )
