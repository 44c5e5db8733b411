"""Read BrainVision, EEGLAB and FIF recordings through MNE, in blocks so that memory use stays bounded."""

import hashlib
import math
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sleepbatch.errors import InputError, MissingFile, PassingFailure, SleepbatchError, abbreviate, counted
from sleepbatch.files import Location
from sleepbatch.sleep.recorder import Filters
from sleepbatch.sleep.signal_kinds import STAGING_KINDS
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sources import limits
from sleepbatch.sources.channels import kind_of, microvolts_per
from sleepbatch.sources.scoring.exported import ARTIFACT_LABEL
from sleepbatch.sources.scoring.labels import named_stage
from sleepbatch.sources.signal_file import Annotation, Header, Signal

_BLOCK_VALUES = 2**22
_LARGEST = 2**31 - 1
_LARGEST_STEP_UV = 2**-8
_FIFF_VOLT = 107
_NAMED_FILE = re.compile(rb"^(DataFile|MarkerFile)=([^\r\n]*)", re.IGNORECASE | re.MULTILINE)
_SEGMENT = re.compile(rb"^Mk\d+=New Segment,[^,\n]*,(\d+),[^,\n]*,[^,\r\n]*,?(\d{20})?", re.MULTILINE)
_BOUNDARY = re.compile(r"(comment/)?((bad|edge) )?boundary|new segment/?.*", re.IGNORECASE)
_SKIPPED = "BAD_ACQ_SKIP"


def companions(file: Location) -> list[Location]:
    """The other files of a recording. Those of a BrainVision header are its samples, and then its markers."""
    base, _, suffix = file.name.removesuffix(".gz").rpartition(".")

    def beside(*names: str) -> list[Location]:
        return next(([file.parent / name] for name in names if (file.parent / name).info()), [])

    if suffix.lower() == "set":
        return beside(f"{base}.fdt", f"{base}.FDT")
    if suffix.lower() == "vhdr":
        found = []
        named = {key.lower(): name.strip() for key, name in _NAMED_FILE.findall(file.read(2**20))}
        for key in (b"datafile", b"markerfile"):
            name = re.split(r"[/\\]", named.get(key, b"").decode(errors="replace"))[-1].replace("$b", base)
            # Files are often renamed or copied without their headers being edited.
            own = f"{base}.{name.rpartition('.')[2]}"
            found += (beside(own, name) or [file.parent / own]) if name else []
        return found
    parts: list[Location] = []
    for number in count(1):
        name = (
            base.replace("split-01", f"split-{number + 1:02}") if "split-01" in base else f"{base}-{number}"
        )
        if not (part := beside(name + file.name.removeprefix(base))):
            break
        parts += part
    return parts


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (SleepbatchError, MemoryError):
        raise
    except ImportError:
        raise PassingFailure(
            f"{name} is read through MNE. Install it with: pip install mne pymatreader"
        ) from None
    except FileNotFoundError:
        raise MissingFile(
            f"{name} lacks a file of its samples. Put that beside it, under the same name."
        ) from None
    except Exception as error:
        is_cut = "trials" in str(error) or "raw data" in str(error)
        cause = (
            "holds no continuous recording" if is_cut else f"cannot be read by MNE ({type(error).__name__})"
        )
        raise InputError(
            f"{name} {cause}. Copy it again, or export the continuous recording again."
        ) from None


def _gathered(file: Location, scratch: Path, *, with_samples: bool) -> list[Path]:
    """Put the recording's files into a folder of their own, so that a header can name no other file."""
    folder = scratch / uuid.uuid4().hex
    folder.mkdir()
    paths = []
    for index, own in enumerate([file, *companions(file)]):
        if (info := own.info()) is None:
            raise MissingFile(f"{own.name} is not there, and {file.name} needs it. Put it beside that file.")
        # MNE tells the formats apart by suffixes in lower case.
        paths.append(path := folder / (Path(own.name).stem + Path(own.name).suffix.lower()))
        if path.suffix == ".vhdr":
            continue
        if own.is_local:
            path.symlink_to(own.url)
        elif with_samples or index != 1 or path.suffix in (".fif", ".gz"):
            own.download(path)
        else:
            with open(path, "wb") as empty:
                empty.truncate(info.size)
    if paths[0].suffix == ".vhdr":
        content = file.read(limits.DOCUMENT_BYTES.maximum)
        for key, plain in zip((b"datafile", b"markerfile"), ("samples.eeg", "markers.vmrk"), strict=True):
            if len(paths) > (index := 1 + (key == b"markerfile")):
                paths[index] = paths[index].rename(folder / plain)
                content = re.sub(rb"(?im)^(" + key + rb"=)[^\r\n]*", rb"\1" + plain.encode(), content)
        paths[0].write_bytes(content)
    return paths


@dataclass(kw_only=True)
class MneHeader(Header):
    seconds: float

    def duration_s(self, file: Location, allow_truncated: bool) -> float:
        return self.seconds


def _label(text: str, has_types: bool) -> str:
    """BrainVision's markers have a type and a description, which MNE joins with a slash."""
    if re.match("(Comment/)?bad", text, re.IGNORECASE):
        return ARTIFACT_LABEL
    kind, slash, description = text.partition("/")
    if slash and (
        kind in ("Comment", "Stimulus", "Response", "Marker") or named_stage(description) is not None
    ):
        text = description or kind
    elif has_types:
        text = f"{kind} {description}".strip()
    # The trigger "S  2" is not stage 2.
    return f"Trigger {' '.join(text.split())}" if re.fullmatch(r"[SR][ \d]{3}", text) else text


def _step(peak: float, level: float, unit: str) -> float:
    """The power of two to which floating-point samples are rounded. `level` is their median size."""
    step = peak / 2**20 or 1.0
    if factor := microvolts_per(unit):
        step = min(step, _LARGEST_STEP_UV / factor)
    # Beside a large offset, single precision has no finer step than this.
    return 2.0 ** math.floor(math.log2(max(step, level / 2**24, 1e-30)))


class MneFile:
    """A `SignalFile`. Its channels keep the units that the file has."""

    first_sample_s = 0.0

    def __init__(self, file: Location, scratch: Path, *, allow_truncated: bool, with_samples: bool) -> None:
        self.name = file.name
        with _reading(self.name):
            import mne

            self._paths = _gathered(file, scratch, with_samples=with_samples)
            self._format = self._paths[0].suffix
            self._raw = raw = mne.io.read_raw(self._paths[0], verbose="error")
            # Inside a recording, MNE cuts the length of a removed stretch to the samples that are left.
            with mne.use_log_level("error"):
                notes = mne.read_annotations(self._paths[0]) if self._format == ".set" else raw.annotations
            limits.check(limits.CHANNELS, len(raw.ch_names), self.name)
            self._read_header()
            self._check_length(allow_truncated)
            self._read_marks(notes)
            if with_samples:
                self._choose_steps()

    def _read_header(self) -> None:
        raw, info = self._raw, self._raw.info
        # BrainVision gives the sampling interval with a few decimals.
        is_whole = abs(info["sfreq"] - round(info["sfreq"])) < 1e-5 * info["sfreq"]
        self._rate = Fraction(info["sfreq"]).limit_denominator(1 if is_whole else 10**4)
        filters = Filters(
            info["highpass"] or None, info["lowpass"] if 0 < info["lowpass"] < info["sfreq"] / 2 else None
        )
        signals, scales = [], []
        for channel in info["chs"]:
            unit, scale = "V" if channel["unit"] == _FIFF_VOLT else "", 1.0
            if self._format == ".vhdr":
                unit, scale = raw._orig_units[channel["ch_name"]].replace("n/a", ""), channel["range"]
            elif self._format == ".set":
                unit, scale = "uV", 1e-6
            gain = float(channel["cal"] * channel["range"] / scale)
            signals.append(
                Signal(channel["ch_name"], unit, self._rate, gain, 0.0, (-_LARGEST, _LARGEST), True, filters)
            )
            scales.append(scale)
        self._scales = np.array(scales, float)[:, None]
        start = info["meas_date"] and info["meas_date"] + timedelta(seconds=raw.first_time)
        if (
            start
            and info.get("utc_offset")
            and (offset := datetime.strptime(info["utc_offset"], "%z").utcoffset())
        ):
            start += offset
        clock_s = start and (start - start.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        is_anonymised = not start or (start.year <= 2000 and (start.month, start.day) == (1, 1))
        self.header = MneHeader(
            start_date=None if is_anonymised else start.date(),
            start_clock_s=None if is_anonymised and (not start or not info["meas_date"].hour) else clock_s,
            signals=signals,
            seconds=float(raw.n_times / self._rate),
            may_have_marks=True,
            bad_channels=list(info["bads"]),
            positions={
                channel["ch_name"]: (float(x), float(y), float(z))
                for channel in info["chs"]
                for x, y, z in [channel["loc"][:3]]
                if 0 < math.hypot(x, y, z) < math.inf
            },
        )
        self.warnings = self.header.warnings
        limits.check(limits.DAYS, self.header.seconds / limits.DAY_S, self.name)

    def _check_length(self, allow_truncated: bool) -> None:
        """MNE takes BrainVision's length from the size of the file, so it would not notice a broken copy."""
        header = self._paths[0].read_bytes() if self._format == ".vhdr" else b""
        stated = re.search(rb"(?im)^DataPoints=(\d+)", header)
        if stated and int(stated[1]) > self._raw.n_times:
            text = (
                f"{self.name} has {self._raw.n_times:,} of the {int(stated[1]):,} samples that its header "
                "promises."
            )
            is_much = int(stated[1]) - self._raw.n_times >= EPOCH_S * self._rate
            if (is_much and not allow_truncated) or re.search(rb"(?im)^DataOrientation=VECTORIZED", header):
                raise InputError(
                    f"{text} Copy it again, or read the rest with --set source.allow_truncated=true."
                )
            self.warnings.add("truncated", text)

    def _pauses(self, notes: Any) -> dict[int, float]:
        """The seconds that are missing before a sample, or NaN if the file does not say."""
        rate, pauses = float(self._rate), {}
        for note in notes:
            if _BOUNDARY.fullmatch(note["description"]):
                sample = math.ceil((note["onset"] - self._raw.first_time) * rate - 0.01)
                pauses[sample] = note["duration"] if note["duration"] * rate > 1.5 else math.nan
        if self._format == ".vhdr" and len(self._paths) > 2:
            # MNE keeps only the first segment's date.
            dated = [
                (int(sample) - 1, datetime.strptime(date.decode(), "%Y%m%d%H%M%S%f"))
                for sample, date in _SEGMENT.findall(self._paths[2].read_bytes())
                if date.strip(b"0")
            ]
            for (first, began), (sample, begins) in pairwise(dated):
                pauses[sample] = (begins - began).total_seconds() - (sample - first) / rate
        return {sample: pauses[sample] for sample in sorted(pauses) if 0 < sample < self._raw.n_times}

    def _read_marks(self, notes: Any) -> None:
        rate, origin = float(self._rate), self._raw.first_time
        pauses = self._pauses(notes)
        gaps = {sample: seconds if seconds > 1 / rate else 1 / rate for sample, seconds in pauses.items()}
        if unknown := [sample for sample, seconds in pauses.items() if not seconds >= 0]:
            self.header.unknown_pause_s = unknown[0] / rate + sum(gaps[at] for at in gaps if at < unknown[0])
            self.warnings.add(
                "unknown_pause",
                f"The signal is cut at {counted(len(unknown), 'place')}, and the file does not say for how "
                "long. Each is a gap of one sample, so later times of day may be too early.",
            )
        self.cuts = [(sample / rate, seconds) for sample, seconds in gaps.items()]
        # FIF fills a pause of the acquisition with zeros.
        skipped = [
            range(
                round((note["onset"] - origin) * rate),
                round((note["onset"] + note["duration"] - origin) * rate),
            )
            for note in notes
            if note["description"] == _SKIPPED
        ]
        edges = sorted(
            {0, self._raw.n_times, *gaps, *(edge for own in skipped for edge in (own.start, own.stop))}
        )
        self._pieces = [
            range(*pair) for pair in pairwise(edges) if not any(pair[0] in own for own in skipped)
        ]
        self.stretches = np.array(
            [
                (piece.start / rate + sum(gaps[at] for at in gaps if at <= piece.start), len(piece) / rate)
                for piece in self._pieces
            ]
        )
        self.header.discontinuous = len(self._pieces) > 1
        self.annotations = [
            Annotation(
                float(note["onset"] - origin),
                float(np.nan_to_num(note["duration"])),
                _label(note["description"], self._format == ".vhdr"),
            )
            for note in notes
            if not _BOUNDARY.fullmatch(note["description"]) and note["description"] != _SKIPPED
        ]

    def _blocks(self, wanted: range) -> Iterator[np.ndarray]:
        """All channels in their own units. `wanted` counts the samples without those that were skipped."""
        length, before = max(_BLOCK_VALUES // len(self._scales), 1), 0
        for piece in self._pieces:
            part = piece[max(wanted.start - before, 0) : max(wanted.stop - before, 0)]
            before += len(piece)
            for start in part[::length]:
                with _reading(self.name):
                    block = self._raw.get_data(
                        start=start, stop=min(start + length, part.stop), verbose="error"
                    )
                yield block / self._scales

    def _choose_steps(self) -> None:
        """Samples that are whole multiples of the file's resolution keep it, and so stay exact."""
        signals, identity = self.header.signals, hashlib.sha256()
        gains = np.array([signal.gain for signal in signals])[:, None]
        is_whole, is_finite = np.ones((2, len(signals)), bool)
        lows, highs, levels = [], [], []
        for block in self._blocks(range(self._raw.n_times)):
            is_finite &= np.isfinite(block).all(axis=1)
            np.nan_to_num(block, copy=False, posinf=0, neginf=0)
            identity.update(np.ascontiguousarray(block.T, "f4").data)
            lows.append(block.min(axis=1))
            highs.append(block.max(axis=1))
            levels.append(np.median(np.abs(block[:, ::7]), axis=1))
            steps = block[is_whole] / gains[is_whole]
            is_whole[is_whole] = (np.abs(steps - steps.round()) <= 1e-12 * np.abs(steps)).all(axis=1)
        self._identity, too_large = identity.hexdigest()[:20], []
        sizes = zip(np.min(lows, axis=0), np.max(highs, axis=0), np.median(levels, axis=0), strict=True)
        for index, (signal, (low, high, level)) in enumerate(zip(signals, sizes, strict=True)):
            peak = max(-low, high)
            is_exact = is_whole[index] and peak <= abs(signal.gain) * _LARGEST
            gain = signal.gain if is_exact else _step(peak, level, signal.unit)
            too_large += [signal.label] * bool(peak > abs(gain) * _LARGEST)
            # The file states no range. An amplifier that saturates stays at its extreme value.
            first, last = sorted(
                int(np.clip(round(value / gain), -_LARGEST, _LARGEST)) for value in (low, high)
            )
            has_range = kind_of(signal.label) in STAGING_KINDS and first < last
            signals[index] = replace(
                signal, gain=gain, digital_range=(first, last) if has_range else signal.digital_range
            )
        if missing := [signal.label for signal, own in zip(signals, is_finite, strict=True) if not own]:
            self.warnings.add(
                "missing_samples",
                f"Some samples of {abbreviate(missing)} are no numbers, and are stored as 0.",
            )
        if too_large:
            self.warnings.add(
                "absurd_samples",
                f"Some samples of {abbreviate(too_large)} are absurdly large, and are clipped.",
            )

    def samples(self, wanted: Sequence[tuple[Signal, range]]) -> Iterator[np.ndarray]:
        span = wanted[0][1]  # All channels have one rate.
        rows = [
            self._raw.ch_names.index(
                signal.label if signal.label in self._raw.ch_names else signal.label.rpartition("#")[0]
            )
            for signal, _ in wanted
        ]
        gains = np.array([signal.gain for signal, _ in wanted])[:, None]
        digital, done = np.empty((len(rows), len(span)), "i4"), 0
        for block in self._blocks(span):
            steps = np.nan_to_num(block[rows], copy=False, posinf=0, neginf=0) / gains
            digital[:, done : done + block.shape[1]] = steps.round().clip(-_LARGEST, _LARGEST)
            done += block.shape[1]
        yield from digital

    def checksums(self) -> tuple[str, str]:
        digests = []
        for path in self._paths:
            with Location.of(path).failing_as_storage("read"), open(path, "rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return " ".join(digests), self._identity
