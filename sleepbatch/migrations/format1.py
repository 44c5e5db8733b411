"""Turn the receipts of store format 1 into those of format 2. Nothing is computed again.

Format 1 had one slot, "featured", for all that was computed from a night's signals. It kept spectra and
predicted hypnograms inside the receipts.
"""

import base64
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from sleepbatch.errors import StorageError
from sleepbatch.migrations.names import with_key_names
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.store import paths, schemas
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.night_tables import spectra_table
from sleepbatch.store.outcomes import Outcome, Ranking, ReportReceipt
from sleepbatch.store.predictions import predicted_stages_file
from sleepbatch.store.receipts import AnalysisReceipt, Conversion, Receipt
from sleepbatch.store.staleness import Input, Record, Sizes, StoredNotice, Work, fingerprint
from sleepbatch.store.state import StoredState
from sleepbatch.store.store import Store, parquet_bytes

NewFiles = dict[str, bytes]
Old = TypeVar("Old", bound=Record)

_KERNELS_IN_FORMAT_1 = 1
_SPECTRUM_HZ = np.round(0.4 * np.arange(1, 76), 1)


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


def _renamed(old: Format1Work) -> dict[str, object]:
    return old.model_dump() | {"keys": with_key_names(old.keys)}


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


def _upgraded_receipt(
    old: Format1Receipt, store: Store, sizes: Sizes, *, is_events_job: bool
) -> tuple[Receipt, NewFiles]:
    conversion = Conversion.model_validate(_renamed(old.converted))
    receipt = Receipt(recording=old.recording, subject=old.subject, conversion=conversion)
    if (featured := old.featured) is None:
        return receipt, {}

    keys = Work.model_validate(_renamed(featured)).keys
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


def _upgraded_outcome(
    old: Format1Outcome, receipts: Mapping[str, Receipt | BriefReceipt]
) -> tuple[Outcome, NewFiles]:
    outcome = Outcome.model_validate(
        _renamed(old) | {"mismatches": {name: [Mismatch.FEATURES] for name in old.far}}
    )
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
    content = predicted_stages_file(hypnograms, subjects, outcome.classes)
    outcome.files[path] = len(content)
    return outcome, {path: content}


def from_format_1(store: Store, state: StoredState, *, is_events_job: bool) -> StoredState:
    """Each receipt is judged alone, so the migration can be interrupted. A damaged one counts as missing."""
    receipts, outcomes, tables = dict[str, Receipt](), [], NewFiles()

    def unparsed(place: str, kind: type[Old]) -> Iterator[Old]:
        for path, content in state.unparsed.items():
            if path.startswith(place):
                with suppress(ValueError):
                    yield kind.model_validate_json(content)

    for old in unparsed(paths.RECORDING_RECEIPTS, Format1Receipt):
        with suppress(ValueError):
            receipts[old.recording], new = _upgraded_receipt(
                old, store, state.sizes, is_events_job=is_events_job
            )
            tables |= new
    for old_outcome in unparsed(paths.EXPERIMENT_RECEIPTS, Format1Outcome):
        with suppress(ValueError):
            outcome, new = _upgraded_outcome(old_outcome, {**state.receipts, **receipts})
            outcomes.append(outcome)
            tables |= new
    # The report is made again in any case, but its receipt lists the files to remove.
    for path, name, kind in (
        (paths.RANKING, "ranking", Ranking),
        (paths.REPORT_RECEIPT, "report", ReportReceipt),
    ):
        for work in unparsed(path, Format1Work):
            with suppress(ValueError):
                single: Any = kind.model_validate(_renamed(work))
                state, tables[path] = replace(state, **{name: single}), single.model_dump_json().encode()
    return state.migrated(
        [own for name, own in receipts.items() if name not in state.receipts], outcomes, tables
    )
