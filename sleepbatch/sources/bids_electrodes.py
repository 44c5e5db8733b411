"""Read what BIDS keeps beside a recording: which channels are bad, and where the electrodes lie."""

import math
from collections.abc import Iterator, Sequence

from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources.bids import read_json
from sleepbatch.sources.tables import Document, split_header
from sleepbatch.text import column_key

_METRES = {"cm": 0.01, "mm": 0.001}
# In these, x points to the nose and y to the left ear.
_NOSE_FIRST = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa")


def _columns(files: Sequence[Location], ending: str, *names: str) -> tuple[Document | None, list[list[str]]]:
    """These columns of the table whose name ends so. They are empty if it lacks one."""
    for file in (file for file in files if file.name.lower().endswith(ending)):
        document = Document.read(file, Reading())
        if table := split_header(document.rows, lambda keys: {*names} <= {*keys}):
            keys = list(map(column_key, table[0].cells))
            return document, [[row.at(keys.index(name)) for row in table[1]] for name in names]
    return None, [[] for _ in names]


def bad_channels(files: Sequence[Location]) -> list[str]:
    names, states = _columns(files, "channels.tsv", "name", "status")[1]
    return [name for name, state in zip(names, states, strict=True) if state.casefold() == "bad"]


def positions(files: Sequence[Location]) -> Iterator[tuple[str, tuple[float, float, float]]]:
    """Each electrode's name and its place in metres: to the right, to the front and upwards."""
    document, (names, *axes) = _columns(files, "electrodes.tsv", "name", "x", "y", "z")
    if document is None:
        return
    system = next((read_json(file) for file in files if file.name.lower().endswith("coordsystem.json")), {})
    scale = _METRES.get(str(system.get("EEGCoordinateUnits")), 1)
    is_turned = str(system.get("EEGCoordinateSystem")).casefold() in _NOSE_FIRST
    numbers = [
        math.nan if own is None else scale * own
        for own in document.numbers([cell for axis in axes for cell in axis])
    ]
    for index, name in enumerate(names):
        x, y, z = numbers[index :: len(names)]
        if 0 < math.hypot(x, y, z) < math.inf:
            yield name, (-y, x, z) if is_turned else (x, y, z)
