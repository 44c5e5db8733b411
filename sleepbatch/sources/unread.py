"""Files that look like a signal or a scoring, in a format that sleepbatch does not read."""

import re
from collections.abc import Iterable

_WITH_MNE = "Convert it to EDF, for example with MNE: mne.export.export_raw(new_name, mne.io.read_raw(name))."
_EXPORT_EDF = "Export it as EDF from the program that recorded it."
_SAVE_TABLE = "Save it as a table with the columns onset, duration and stage or event."
_UNPACK = "Unpack it. Only EDF and BDF are read from .gz files."
# Each key is a pattern for the end of a file name. Companion files, such as .vmrk and .fdt, are not listed.
_FORMATS = {
    r"\.(vhdr|ahdr)": f"BrainVision is not read. {_WITH_MNE}",
    r"\.set": f"EEGLAB is not read. {_WITH_MNE}",
    r"\.fif(\.gz)?": f"FIF is not read. {_WITH_MNE}",
    r"\.(cnt|gdf|mff/[^/]+|21e|lay)": f"This EEG format is not read. {_WITH_MNE}",
    r"\.hea": "WFDB is not read. Convert it to EDF with wfdb.io.convert.edf.wfdb_to_edf.",
    r"\.(ebm|ndf|ndb|esedb|slp|sdy|trc|xdf|nwb|acq|smrx?|e|erd|sig|mef|dcm)": (
        f"This recorder's proprietary format is not read. {_EXPORT_EDF}"
    ),
    r"\.(mat|h5|hdf5|np[yz]|pkl)": (
        "Array files are not read. Save a signal as EDF, "
        "and a scoring as a table with the columns onset, duration and stage."
    ),
    r"\.(st|apn|arousal|ann|atr)": f"WFDB annotations are not read. {_SAVE_TABLE}",
    r"\.(evt|evs|sta|sts|sco|hypno|ods|xls[mb]|rtf)": f"This scoring format is not read. {_SAVE_TABLE}",
    r"-nsrr\.log\.txt": (
        "WSC's logs are not read. Give the lights markers as lights_off and lights_on in a subject table."
    ),
    r"\.(zip|7z|rar|tar|tgz|tar\.\w+|edfz|[eb]df\.(bz2|xz|zst)|(xml|rml|txt|csv|e?annot)\.gz)": (
        f"Archives are not read. {_UNPACK}"
    ),
    r"(events|hypnogram)\.tsv\.gz": f"Archives are not read. {_UNPACK}",
    r"\.(edf\+|[eb]df\.(part|tmp|crdownload|download|bak|\d+))": (
        "Its name does not end in .edf. If it is a complete recording, rename it."
    ),
}
_PATTERNS = {re.compile(rf"(?:{ending})$", re.IGNORECASE): remedy for ending, remedy in _FORMATS.items()}


def why_unread(path: str) -> str | None:
    """Return the cause and the remedy if the file's format is not supported, and None otherwise."""
    for pattern, message in _PATTERNS.items():
        if pattern.search(path):
            return message
    return None


def unread_files(paths: Iterable[str]) -> dict[str, str]:
    messages = {path: why_unread(path) for path in paths}
    return {path: message for path, message in messages.items() if message}
