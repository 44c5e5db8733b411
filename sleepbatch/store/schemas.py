"""The columns of the store's tables. The files in schemas/ are generated from here."""

from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa

from sleepbatch.store.paths import PART
from sleepbatch.text import file_name

_TEXT, _EPOCH, _SECONDS = pa.string(), pa.int32(), pa.float64()
BY_RECORDING = ("subject", "recording")


class TableSchema(NamedTuple):
    name: str
    """Also the name of the table's folder in the store."""
    row: str
    """What one row stands for."""
    partitioned_by: tuple[str, ...]
    """These keys are only in the path. A key that is in both the path and the file breaks some readers."""
    columns: dict[str, tuple[pa.DataType, str]]
    """The type and the meaning of each column."""
    further: str = ""
    """A description of the columns that depend on the job or the cohort."""

    def schema(self, extra: Iterable[tuple[str, pa.DataType]] = ()) -> pa.Schema:
        return pa.schema([*((name, kind) for name, (kind, _) in self.columns.items()), *extra])

    def path(self, *keys: str, file: str = PART) -> str:
        """The path of a partition's file, given a value for each of `partitioned_by`."""
        folders = [
            f"{name}={file_name(key, f'{name}=')}"
            for name, key in zip(self.partitioned_by, keys, strict=True)
        ]
        return "/".join([self.name, *folders, file])

    def describe(self) -> dict[str, object]:
        columns = [
            {"name": name, "type": str(kind), "meaning": text} for name, (kind, text) in self.columns.items()
        ]
        return {
            "one_row_per": self.row,
            "partitioned_by": list(self.partitioned_by),
            "columns": columns,
            "further_columns": self.further,
        }


_EPOCH_AND_STAGE = {
    "epoch": (_EPOCH, "30 s steps from the recording's start plus epoch_offset_s"),
    "stage": (_TEXT, "W, N1, N2, N3, N4, R, MOVEMENT or UNSCORED"),
}
_WHOSE = {
    "subject": (_TEXT, "the subject's ID in the store"),
    "recording": (_TEXT, "the recording's ID in the store"),
}
_INSTANT = {
    "time_s": (_SECONDS, "seconds after the recording's start"),
    "event": (pa.int32(), "the event's number in events/"),
    "type": (_TEXT, "the event's scored type"),
}
_PREDICTED = {
    "predicted": (_TEXT, "the most probable class; UNSCORED where the main EEG is flat or has no features"),
    "fold": (pa.int32(), "the fold that tested the row; null from predict"),
}
_PROBABILITIES = (
    "p_CLASS, float32, for each class of the job's experiments; null where an experiment lacks the class"
)

RECORDINGS = TableSchema(
    "recordings",
    "recording",
    (),
    {
        "recording": _WHOSE["recording"],
        "subject": _WHOSE["subject"],
        "original_recording": (_TEXT, "the name in the source"),
        "original_subject": (_TEXT, "the name in the source"),
        "status": (
            _TEXT,
            "ok, failed, partial if only an analysis failed, or pending if a run stopped before it",
        ),
        "error": (_TEXT, "cause and remedy"),
        "warnings": (pa.list_(_TEXT), "every repair and doubt"),
        "files": (pa.list_(_TEXT), "the names of its source files"),
        "checksum": (_TEXT, "SHA-256 of each signal file, or else of the scoring, separated by spaces"),
        "start_date": (pa.date32(), "null when anonymised"),
        "start_clock_s": (_SECONDS, "the start, in seconds after midnight"),
        "duration_s": (_SECONDS, "first to last sample, gaps included"),
        "epoch_offset_s": (_SECONDS, "where epoch 0 starts"),
        "stretches": (
            pa.list_(pa.list_(_SECONDS)),
            "start and duration of each unbroken stretch of signal",
        ),
        "epochs": (pa.int32(), "whole epochs with signal or features"),
        "lights_off_s": (_SECONDS, "seconds after the recording's start"),
        "lights_on_s": (_SECONDS, "seconds after the recording's start"),
        "channels_used": (_TEXT, "the channel of each role"),
        "usable_pct": (pa.float64(), "whole epochs in which no channel used is flat, clipped or noisy"),
        "synthetic": (pa.bool_(), "whether the signals are marked as synthetic"),
    },
    "each covariate, as float64 or string",
)
EPOCHS = TableSchema(
    "epochs",
    "epoch and channel",
    BY_RECORDING,
    {
        "epoch": _EPOCH_AND_STAGE["epoch"],
        "channel": (_TEXT, "the label in the file"),
        "stage": _EPOCH_AND_STAGE["stage"],
        "start_s": (_SECONDS, "the time of the first sample"),
        "rate": (pa.float64(), "samples a second"),
        "unit": (_TEXT, "as in the file"),
        "gain": (pa.float64(), "samples * gain + offset is the physical signal"),
        "offset": (pa.float64(), "see gain"),
        "samples": (pa.list_(pa.int32()), "the file's own integers; fewer in a partial epoch"),
    },
)
STAGES = TableSchema("stages", "epoch of the scoring, with or without signal", BY_RECORDING, _EPOCH_AND_STAGE)
EVENTS = TableSchema(
    "events",
    "scored event",
    BY_RECORDING,
    {
        "event": (pa.int32(), "counts from 0 in order of onset"),
        "onset_s": _INSTANT["time_s"],
        "duration_s": (_SECONDS, "0 for a marker"),
        "type": _INSTANT["type"],
        "family": (_TEXT, "what the type is counted as, such as obstructive_apnea"),
        "stage": (_TEXT, "the scoring's stage at the onset"),
    },
)
BEATS = TableSchema(
    "beats",
    "heartbeat",
    BY_RECORDING,
    {
        "onset_s": _INSTANT["time_s"],
        "normal": (
            pa.bool_(),
            "false for a beat that is premature, has an unusual shape or lies in an artefact",
        ),
        "usual_shape": (pa.bool_(), "the same, whatever its timing"),
    },
)
FEATURES = TableSchema(
    "features",
    "whole epoch",
    BY_RECORDING,
    _EPOCH_AND_STAGE,
    "each feature, as float32; NaN where it has no value",
)
QUALITY = TableSchema(
    "quality",
    "whole epoch and channel used",
    BY_RECORDING,
    {
        "epoch": _EPOCH_AND_STAGE["epoch"],
        "channel": (_TEXT, "the label in the file"),
        "flat": (pa.bool_(), "one value for most of the epoch, or an EEG that has all but vanished"),
        "clipped": (pa.bool_(), "over 5% of the samples are at the digital limits"),
        "noisy": (
            pa.bool_(),
            "the SD is over eight times the night's median, or the spectrum is that of noise",
        ),
    },
)
SPECTROGRAMS = TableSchema(
    "spectrograms",
    "whole epoch",
    BY_RECORDING,
    {
        "epoch": _EPOCH_AND_STAGE["epoch"],
        "db": (pa.list_(pa.int16()), "the first EEG's power density in whole dB, at 0.5, 1, 1.5 … 25 Hz"),
    },
)
INSTANTS = TableSchema(
    "instants",
    "instant inside a scored event",
    BY_RECORDING,
    _EPOCH_AND_STAGE | _INSTANT,
    "each role's value, as float32",
)
STEPS = TableSchema(
    "steps",
    "short step of a night in which the sought events were scored",
    BY_RECORDING,
    _EPOCH_AND_STAGE
    | _INSTANT
    | {
        "event": (pa.int32(), "the event's number in events/; null outside the sought events"),
        "type": (_TEXT, "what a detection of that event should be called"),
        "scored": (pa.bool_(), "whether a scorer would have marked an event here, as in sleep"),
    },
    "each feature, as float32; NaN where its sensor is lost",
)
PREDICTIONS = TableSchema(
    "predictions",
    "experiment and epoch",
    ("experiment",),
    _WHOSE
    | _EPOCH_AND_STAGE
    | {"stage": (_TEXT, "the scorer's stage as the experiment's class, or UNSCORED")}
    | _PREDICTED,
    f"{_PROBABILITIES}. From predict, also flat, clipped and noisy for the EEG that was used, and unusual "
    "for a long stretch of features unlike those of training, all bool",
)
EVENT_PREDICTIONS = TableSchema(
    "event_predictions",
    "experiment and instant",
    ("experiment",),
    _WHOSE | _EPOCH_AND_STAGE | _INSTANT | _PREDICTED,
    _PROBABILITIES,
)
TESTED_EVENTS = TableSchema(
    "tested_events",
    "experiment and event that was scored, or detected by a model that had not seen the subject",
    ("experiment",),
    _WHOSE
    | {
        "onset_s": _INSTANT["time_s"],
        "duration_s": (_SECONDS, "that of the detection, if there is one"),
        "scored": (_TEXT, "the scorer's type; null for a false detection"),
        "detected": (_TEXT, "the detector's type; null for a missed event"),
        "fold": (pa.int32(), "the fold that tested the night"),
    },
)
SPECTRA = TableSchema(
    "spectra",
    "channel, stage and frequency",
    BY_RECORDING,
    {
        "stage": (_TEXT, "an AASM stage; stages that the hypnogram merges are joined by +"),
        "hz": (pa.float64(), "from 0.5 to 30 Hz, in steps of 0.25 Hz"),
        "db": (pa.float32(), "the mean power density over the window's clean epochs, in dB"),
        "channel": (_TEXT, "the label in the file; null where an earlier release stored the main EEG alone"),
        "unit": (_TEXT, "what 0 dB is; null if the channel has no known unit"),
    },
)
PREDICTED_STAGES = TableSchema(
    "predicted_stages",
    "epoch of a whole night, also outside the part that is tested",
    ("experiment",),
    _WHOSE
    | {
        "epoch": _EPOCH_AND_STAGE["epoch"],
        "predicted": (_TEXT, "the most probable class; null where there are no features"),
    },
)

_MEASURED_CHANNEL = {"channel": (_TEXT, "the label in the file; empty if your own function names none")}
_FLOAT = pa.float32()
DETECTIONS = TableSchema(
    "detections",
    "detected event",
    BY_RECORDING,
    {
        "type": (_TEXT, "such as spindle, a detector's family of events, or a type of your own function"),
        **_MEASURED_CHANNEL,
        "onset_s": _INSTANT["time_s"],
        "duration_s": (_SECONDS, "from the onset to the end"),
        "stage": (_TEXT, "the AASM stage at the onset; stages that the hypnogram merges are joined by +"),
        "peak_s": (_SECONDS, "the time of its peak, or of a slow wave's trough or a desaturation's nadir"),
        "amplitude_uv": (
            _FLOAT,
            "its size, for a spindle from peak to peak; null if the channel has no unit",
        ),
        "frequency_hz": (_FLOAT, "spindle: its mean frequency, weighted by power"),
        "phase_deg": (_FLOAT, "spindle: the phase of the slow wave that holds its peak, with 0 at the top"),
        "trough_uv": (_FLOAT, "slow wave: its lowest value, which is negative"),
        "peak_to_peak_uv": (_FLOAT, "slow wave: from the trough to the next peak"),
        "slope_uv_s": (_FLOAT, "slow wave: from the trough up to zero"),
        "depth_pct": (_FLOAT, "desaturation: its fall, in percentage points"),
        "nadir_pct": (_FLOAT, "desaturation: its lowest SpO2"),
        "area_pct_s": (_FLOAT, "desaturation: the area below its starting level, in points × seconds"),
    },
)
MEASURES = TableSchema(
    "measures",
    "channel, stage, measure and part of the night",
    BY_RECORDING,
    {
        **_MEASURED_CHANNEL,
        "stage": (_TEXT, "an AASM stage, several joined by +, sleep, or all for the night's whole window"),
        "measure": (_TEXT, "such as spindle_density; docs/measures.md defines each"),
        "value": (pa.float64(), "null if it is undefined, or rests on too few minutes"),
        "unit": (_TEXT, "empty for a ratio"),
        "minutes": (pa.float64(), "the clean signal that the value rests on"),
        "events": (pa.int32(), "the number of events that it rests on, if it counts events"),
        "part": (_TEXT, "with measure.parts, such as cycle1, half2 or hour3; null for the whole night"),
    },
)
CURVES = TableSchema(
    "curves",
    "channel and curve that the report draws",
    BY_RECORDING,
    {
        **_MEASURED_CHANNEL,
        "curve": (
            _TEXT,
            "such as average_spindle, in µV by seconds, or spindles and heart_rate, by epoch",
        ),
        "first": (pa.float64(), "the position of the first value"),
        "step": (pa.float64(), "the distance between two values"),
        "values": (pa.list_(_FLOAT), "NaN where there is none"),
    },
)

MEASURE_TABLES = (DETECTIONS, MEASURES, CURVES)
CONVERSION_TABLES = (EPOCHS, STAGES, EVENTS)
EXPERIMENT_TABLES = (PREDICTIONS, EVENT_PREDICTIONS, TESTED_EVENTS, PREDICTED_STAGES)
