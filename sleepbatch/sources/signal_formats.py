"""Choose the reader of a signal file. Nothing else knows which formats there are."""

from pathlib import Path

from sleepbatch.files import Location
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.edf_header import read_edf_header
from sleepbatch.sources.signal_file import Header, SignalFile


def read_header(file: Location) -> Header:
    return read_edf_header(file)


def open_signal_file(file: Location, scratch: Path, *, allow_truncated: bool) -> SignalFile:
    """A remote or compressed file may first be copied into `scratch`."""
    return open_edf(file, scratch, allow_truncated=allow_truncated)
