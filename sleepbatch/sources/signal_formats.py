"""Choose the reader of a signal file. Nothing else knows which formats there are."""

from pathlib import Path

from sleepbatch.files import Location
from sleepbatch.scratch import scratch_folder
from sleepbatch.sources import mne_formats
from sleepbatch.sources.edf import open_edf
from sleepbatch.sources.edf_header import read_edf_header
from sleepbatch.sources.names import MNE_NAME
from sleepbatch.sources.signal_file import Header, SignalFile


def is_cheap_to_preview(file: Location) -> bool:
    """The header of an EEGLAB or FIF file cannot be had without reading or downloading all of it."""
    return not MNE_NAME.search(file.name) or file.name.lower().endswith(".vhdr")


def read_header(file: Location) -> Header:
    if not MNE_NAME.search(file.name):
        return read_edf_header(file)
    with scratch_folder() as scratch:
        return mne_formats.MneFile(file, Path(scratch), allow_truncated=True, with_samples=False).header


def companions(file: Location) -> list[Location]:
    """The further files that a signal file's reader opens."""
    return mne_formats.companions(file) if MNE_NAME.search(file.name) else []


def open_signal_file(file: Location, scratch: Path, *, allow_truncated: bool) -> SignalFile:
    """A remote or compressed file may first be copied into `scratch`."""
    if MNE_NAME.search(file.name):
        return mne_formats.MneFile(file, scratch, allow_truncated=allow_truncated, with_samples=True)
    return open_edf(file, scratch, allow_truncated=allow_truncated)
