"""Small files made byte by byte, and other things that many tests need."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("SLEEPBATCH_DATA", ROOT.parent / "shared" / "data"))
KEY_ID, SECRET = "DUMMYKEYID0123456789", "dummySecretDummySecretDummySecret0123456"
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
QUICK = {"experiment.context": "none", "experiment.params.num_iterations": 10, "experiment.folds": 2}
QUICK_FLAGS = [text for key, value in QUICK.items() for text in ("--set", f"{key}={value}")]


def channel(
    label="EEG C4-A1",
    per_record=100,
    unit="uV",
    physical=("-500", "500"),
    digital=(-2048, 2047),
    samples=None,
):
    return {
        "label": label,
        "per_record": per_record,
        "unit": unit,
        "physical": physical,
        "digital": digital,
        "samples": samples,
    }


def _field(value, width):
    return (value if isinstance(value, bytes) else str(value).encode("latin-1")).ljust(width)[:width]


def tal(onset, duration, text):
    text = text if isinstance(text, bytes) else text.encode()
    return (
        f"+{onset}".encode()
        + (f"\x15{duration}".encode() if duration else b"")
        + b"\x14"
        + text
        + b"\x14\x00"
    )


def write_edf(
    path, channels=None, records=90, record_s=1, starts=None, notes=(), bdf=False, seed=0, **fields
):
    """Returns each channel's integers. `notes` holds the bytes of each annotation channel's first record."""
    channels = [channel()] if channels is None else list(channels)
    width, random = 3 if bdf else 2, np.random.default_rng(seed)
    truth = [
        random.integers(c["digital"][0] // 8, c["digital"][1] // 8 + 1, records * c["per_record"])
        if c["samples"] is None
        else np.asarray(c["samples"])
        for c in channels
    ]
    blocks = [t.astype("<i4").view("u1").reshape(-1, 4)[:, :width].reshape(records, -1) for t in truth]
    plus = starts is not None or bool(notes)
    for index, first in enumerate(notes or [b""] * plus):
        times = starts if starts is not None else [record * record_s for record in range(records)]
        rows = [
            (tal(time, 0, "") if index == 0 else b"") + (b"" if record else first)
            for record, time in enumerate(times)
        ]
        size = -(-max(map(len, rows)) // width) + 1
        blocks.append(
            np.frombuffer(b"".join(row.ljust(size * width, b"\x00") for row in rows), "u1").reshape(
                records, -1
            )
        )
        channels.append(
            channel("BDF Annotations" if bdf else "EDF Annotations", size, "", ("-1", "1"), (-32768, 32767))
        )
    general = {
        "version": (b"\xffBIOSEMI" if bdf else "0", 8),
        "patient": ("X X X X", 80),
        "recording": ("Startdate 02-MAR-2021 X X X", 80),
        "date": ("02.03.21", 8),
        "time": ("23.00.00", 8),
        "length": (256 * (len(channels) + 1), 8),
        "reserved": (("EDF+D" if starts is not None else "EDF+C") if plus else "", 44),
        "count": (records, 8),
        "duration": (record_s, 8),
        "signals": (len(channels), 4),
    }
    header = b"".join(_field(fields.get(name, value), size) for name, (value, size) in general.items())
    rows = [
        (c["label"], "", c["unit"], *c["physical"], *c["digital"], "", c["per_record"], "") for c in channels
    ]
    header += b"".join(
        _field(row[i], size) for i, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)) for row in rows
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(header + np.hstack(blocks).tobytes())
    return truth


def write_microvolts(path, signals, rate=100, **options):
    """An EDF file of whole seconds, from an array in µV for each label. Its step is 0.1 µV."""
    calibration = {"physical": ("-3000", "3000"), "digital": (-30000, 30000)}
    records = len(next(iter(signals.values()))) // rate
    channels = [
        channel(
            label, rate, samples=(values[: records * rate] * 10).round().clip(-30000, 30000), **calibration
        )
        for label, values in signals.items()
    ]
    write_edf(path, channels, records, **options)


def read_signals(path):
    """Each channel's physical values. `write_microvolts` turns them into a copy without a scoring."""
    import edfio

    return {signal.label: signal.data.copy() for signal in edfio.read_edf(path).signals}


def real_night():
    """The one whole night of real EEG, at 128 Hz. Its file has no unit, so it is scaled to a usual size."""
    (values,) = read_signals(DATA / "ucddb/ucddb018.rec").values()
    return (values - values.mean()) * 22 / np.median(values.reshape(-1, 3840).std(axis=1))


def find_cohort(path, **settings):
    from sleepbatch.files import Location
    from sleepbatch.job.settings import Source
    from sleepbatch.sources.discovery import discover

    return discover(Location.of(path), Source(**settings))


def read_night(path, scratch=None, recording=None, **settings):
    """A file's night, with whatever belongs to it. In a folder, the first night or the one named."""
    from sleepbatch.job.settings import Source
    from sleepbatch.sources.night import open_night

    found = find_cohort(path, **settings)
    entry = next(entry for entry in found.entries if recording in (None, entry.recording))
    return open_night(found.source, entry, Source(**settings).reading(), scratch or Path(path).parent)


def write_files(folder, files):
    """Text by path. The content of an EDF file is the arguments of `write_edf`."""
    for seed, (name, content) in enumerate(files.items()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            write_edf(folder / name, **{"seed": seed} | content)
        else:
            (folder / name).write_text(content, "utf-8")
    return folder


def stages_of(night):
    from sleepbatch.sleep.stages import to_text

    return to_text(night.hypnogram)


def all_samples(night):
    parts = {}
    for rows in night.signals.epoch_rows(night.offset_s):
        parts.setdefault(rows.signal.label, []).append(rows.samples)
    return {label: np.concatenate(pieces) for label, pieces in parts.items()}


def table(store, name):
    """A table in a fixed order, with its partition keys as text."""
    frame = pd.read_parquet(Path(store) / name)
    keys = [
        key for key in ("experiment", "subject", "recording", "channel", "epoch", "time_s") if key in frame
    ]
    frame = frame.astype({key: str for key in keys if key not in ("epoch", "time_s")})
    return frame.sort_values(keys).reset_index(drop=True)


def report(store, name):
    return pd.read_csv(Path(store) / "report" / f"{name}.csv")


def contents(store):
    """The bytes of every result. Receipts and the report hold timings, and are compared by name alone.

    Figures and their cache are left out, because many tests do not draw them.
    """
    files = {path.relative_to(store).as_posix(): path for path in Path(store).rglob("*") if path.is_file()}
    return {
        name: path.read_bytes() if name.endswith((".parquet", ".txt")) else None
        for name, path in files.items()
        if not name.startswith(("report/figures/", "_state/cache/sections"))
    }


def command(*arguments):
    return [sys.executable, "-m", "sleepbatch", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=500, check=False, **options
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def wait_for_port(port):
    def is_open():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(is_open)


CAP = {
    name: (x, y)
    for y, row in zip(
        (2, 1, 0, -1, -2),
        (". Fp1 . Fp2 .", "F7 F3 Fz F4 F8", "T3 C3 Cz C4 T4", "T5 P3 Pz P4 T6", ". O1 . O2 ."),
        strict=True,
    )
    for x, name in enumerate(row.split(), -2)
    if name != "."
}
"""The electrodes of the 10-20 system on a grid, to the right and to the front."""


def on_a_cap(eeg, random, names=CAP, gain_of=lambda name: 1.0, reference=30):
    """Spread an EEG in µV over a cap and two mastoids, all against one noisy reference electrode.

    Each electrode also gets a weak copy from another time of the night, so that no two are alike.
    """

    def other_time():
        return np.roll(eeg, random.integers(len(eeg)))

    common = reference / eeg.std() * other_time() if reference else 0
    signals = {name: gain_of(name) * random.normal(1, 0.03) * eeg + 0.1 * other_time() for name in names}
    signals |= {name: 0.1 * eeg + 0.15 * other_time() for name in ("M1", "M2")}
    return {name: values - common for name, values in signals.items()}
