"""Turn the receipts of store format 1 into those of format 2. Nothing is computed again.

Format 1 had sentences as the names of its keys, and one slot, "featured", for all that was computed
from a night's signals. It kept spectra and predicted hypnograms inside the receipts.

The functions here write nothing. They return the new receipt and the new tables, so that a command
which only reads can use them in memory.
"""

import base64
from collections.abc import Mapping

import numpy as np
from pydantic import Field

from sleepbatch.errors import StorageError
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.store import schemas
from sleepbatch.store.night_tables import spectra_table
from sleepbatch.store.predictions import predicted_stages_table
from sleepbatch.store.receipts import AnalysisReceipt, Conversion, Outcome, Receipt
from sleepbatch.store.staleness import Input, Keys, Record, Sizes, StoredNotice, fingerprint
from sleepbatch.store.store import Store, parquet_bytes

NewFiles = dict[str, bytes]

_KERNELS_IN_FORMAT_1 = 1
_SPECTRUM_HZ = np.round(0.4 * np.arange(1, 76), 1)
_KEY_NAMES = {
    "the source files": Input.SOURCE_FILES,
    "the reading settings": Input.READING_SETTINGS,
    "the readers": Input.READERS,
    "the recording": Input.RECORDING,
    "the channels": Input.CHANNELS,
    "the feature settings": Input.FEATURE_SETTINGS,
    "the kernels": Input.KERNELS,
    "the features or recordings": Input.DATASET,
    "the experiment's settings": Input.EXPERIMENT,
    "the learner's code": Input.LEARNER,
    "the job's classes or primary experiment": Input.OTHER_EXPERIMENTS,
    "the settings": Input.SETTINGS,
    "the model": Input.MODEL,
    "the recordings": Input.COHORT,
    "the results": Input.RESULTS,
    "the job": Input.JOB,
    "sleepbatch": Input.VERSION,
}


class Format1Work(Record, extra="allow"):
    """Any receipt of format 1. The fields that are not named here keep their form."""

    keys: dict[str, str]


class Format1Featured(Format1Work):
    files: dict[str, int] = Field(default_factory=dict)
    warnings: list[StoredNotice] = Field(default_factory=list)
    error: str | None = None
    retry: bool = False
    rows: int = 0
    channels: dict[str, str] = Field(default_factory=dict)
    usable: float | None = None
    spectra: dict[str, str] = Field(default_factory=dict)
    """For each stage, float32 values in base64."""
    event_types: list[str] = Field(default_factory=list)


class Format1Receipt(Record):
    recording: str
    subject: str
    converted: Format1Work
    featured: Format1Featured | None = None


class Format1Outcome(Format1Work):
    hypnograms: dict[str, str] = Field(default_factory=dict)
    """For each recording, one digit an epoch for the class, or a full stop for no prediction."""
    far: list[str] = Field(default_factory=list)


def upgrade_keys(keys: Mapping[str, str]) -> Keys:
    """Rename the keys of format 1. Keys that already have their new names pass through."""
    return {_KEY_NAMES.get(name) or Input(name): value for name, value in keys.items()}


def upgrade_work(old: Format1Work) -> dict[str, object]:
    """The fields of a receipt in which only the names of the keys change."""
    return old.model_dump() | {"keys": upgrade_keys(old.keys)}


def _labels(name: str, conversion: Conversion) -> tuple[str, ...]:
    """Format 1 joined the two labels of a derived channel with " minus "."""
    if any(channel.label == name for channel in conversion.channels):
        return (name,)
    return tuple(name.split(" minus "))


def _instant_columns(store: Store, sizes: Sizes, own_path: str) -> list[str]:
    """Format 1 had no key for the columns of instants, so they are read from the file.

    A night without instants has no file. Any columns are right for it, so it takes another night's.
    """
    paths = [own_path] if own_path in sizes else [p for p in sizes if p.startswith("instants/subject=")]
    try:
        names = store.read_table(paths[0]).column_names if paths else []
    except StorageError:
        return []  # The key will not match, so the damaged file is computed again.
    return [name for name in names if name not in schemas.INSTANTS.columns]


def upgrade_receipt(
    old: Format1Receipt, store: Store, sizes: Sizes, *, is_events_job: bool
) -> tuple[Receipt, NewFiles]:
    conversion = Conversion.model_validate(upgrade_work(old.converted))
    receipt = Receipt(recording=old.recording, subject=old.subject, conversion=conversion)
    if (featured := old.featured) is None:
        return receipt, {}

    keys = upgrade_keys(featured.keys)
    if keys.get(Input.RECORDING) == conversion.content:
        keys[Input.RECORDING] = conversion.signature
    common = AnalysisReceipt(
        keys=keys,
        error=featured.error,
        retry=featured.retry,
        # The files carry this stamp already, and the keys of experiments and models rest on it.
        stamp=fingerprint(featured.keys),
        channels={role: _labels(name, conversion) for role, name in featured.channels.items()},
    )

    def analysis(table: schemas.TableSchema, **fields: object) -> AnalysisReceipt:
        path = table.path(old.subject, old.recording)
        files = {path: featured.files[path]} if path in featured.files else {}
        return common.model_copy(update={"files": files, **fields})

    instants_path = schemas.INSTANTS.path(old.subject, old.recording)
    if instants_path in featured.files or (is_events_job and not featured.files):
        instants = analysis(
            schemas.INSTANTS,
            keys=keys | {Input.COLUMNS: fingerprint(_instant_columns(store, sizes, instants_path))},
            rows=featured.rows,
            warnings=featured.warnings,
            classes=featured.event_types,
        )
        return receipt.with_analyses({"instants": instants}), {}

    features = analysis(schemas.FEATURES, rows=featured.rows, warnings=featured.warnings)
    if Input.CHANNELS not in keys:  # The features were imported from a table.
        return receipt.with_analyses({"features": features}), {}

    signal_keys = {name: keys[name] for name in (Input.RECORDING, Input.CHANNELS)}
    signal_keys[Input.KERNELS] = fingerprint(_KERNELS_IN_FORMAT_1)
    quality = analysis(
        schemas.QUALITY,
        keys=signal_keys,
        stamp="",
        rows=featured.rows * len(featured.channels),
        figures={} if featured.usable is None else {"usable_share": featured.usable},
    )
    new_files = {}
    if featured.spectra:
        values = {stage: np.frombuffer(base64.b64decode(v), "<f4") for stage, v in featured.spectra.items()}
        path = schemas.SPECTRA.path(old.subject, old.recording)
        new_files[path] = parquet_bytes(spectra_table(_SPECTRUM_HZ, values), common.stamp)
    spectra = analysis(
        schemas.SPECTRA,
        keys=signal_keys,
        rows=len(featured.spectra) * len(_SPECTRUM_HZ),
        files={path: len(content) for path, content in new_files.items()},
    )
    return receipt.with_analyses({"features": features, "quality": quality, "spectra": spectra}), new_files


def upgrade_outcome(old: Format1Outcome, receipts: Mapping[str, Receipt]) -> tuple[Outcome, NewFiles]:
    outcome = Outcome.model_validate(upgrade_work(old) | {"unlike_training": old.far})
    # A recording without a receipt has left the store, and the outcome is stale in any case.
    texts = {name: text for name, text in old.hypnograms.items() if name in receipts}
    if not texts:
        return outcome, {}
    hypnograms = {
        name: np.maximum(np.frombuffer(text.encode(), "i1") - ord("0"), NO_CLASS)
        for name, text in texts.items()
    }
    subjects = {name: receipts[name].subject for name in texts}
    path = schemas.PREDICTED_STAGES.path(outcome.name)
    content = parquet_bytes(predicted_stages_table(hypnograms, subjects, outcome.classes))
    outcome.files[path] = len(content)
    return outcome, {path: content}
