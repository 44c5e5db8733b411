"""What a command holds of each night's receipt. The whole stays compressed until one night needs it."""

import hashlib
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, SupportsBytes

import numpy as np

from sleepbatch.errors import Notice
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.receipts import (
    PREDICTION,
    AnalysisReceipt,
    Conversion,
    Receipt,
    StagedNight,
    channels_of_roles,
)
from sleepbatch.store.schemas import FEATURES, INSTANTS, QUALITY, STEPS
from sleepbatch.store.sizes import FileSizes
from sleepbatch.store.spool import Spool
from sleepbatch.store.staleness import Sizes, shared

_BUILT_ON = (PREDICTION, FEATURES.name, QUALITY.name, INSTANTS.name, STEPS.name)


class BriefResult(NamedTuple):
    """What the cohort needs of an `AnalysisReceipt`."""

    error: str | None
    rows: int
    reference: str
    description: str
    staged: StagedNight | None
    """Without its counts of confidence. As lists, they would double the brief's memory."""
    warnings: Sequence[Notice]
    channels: Mapping[str, tuple[str, ...]]
    figures: Mapping[str, float]
    classes: Sequence[str]
    measures: Sequence[Measure]
    remarks: Sequence[str]

    @classmethod
    def of(cls, result: AnalysisReceipt) -> "BriefResult":
        brief = cls(
            result.error,
            result.rows,
            result.reference,
            result.description,
            result.staged and _brief_staged(result.staged),
            shared(result.warnings),
            shared(result.channels),
            shared(result.figures),
            shared(result.classes),
            shared(result.measures),
            shared(result.remarks),
        )
        return brief if brief.staged else shared(brief)


def _brief_staged(staged: StagedNight) -> StagedNight:
    changes = {"confidence": None, "classes": shared(staged.classes), "mismatches": shared(staged.mismatches)}
    brief = staged.model_copy(update=changes)
    brief.__pydantic_fields_set__ = shared(brief.__pydantic_fields_set__)
    return brief


class BriefConversion(Conversion):
    """Most fields of most nights have their default. Those are looked up in the class, and take no memory."""

    @classmethod
    def of(cls, conversion: Conversion) -> "BriefConversion":
        own = {
            name: shared(value) if type(value) in (list, dict) and name not in ("files", "keys") else value
            for name, value in vars(conversion).items()
            if name not in _DEFAULTS or value != _DEFAULTS[name]
        }
        brief = cls.__new__(cls)
        brief.__setstate__({"__dict__": own, "__pydantic_fields_set__": shared(set(own))})
        return brief


_DEFAULTS = {name: own.default for name, own in Conversion.model_fields.items() if not own.is_required()}
for _name, _default in _DEFAULTS.items():
    setattr(BriefConversion, _name, _default)


@dataclass(frozen=True, eq=False, slots=True)
class BriefReceipt:
    """The briefs of all nights share whatever is equal, so never change a part of one."""

    recording: str
    subject: str
    format: int
    conversion: Conversion
    analyses: Mapping[str, BriefResult]
    stamps: Mapping[str, str]
    """Only of the analyses whose results the cohort's steps build on."""
    files: FileSizes
    """Those of the conversion and of all analyses."""
    exports: Sequence[str]
    key: str
    """A fingerprint of the whole receipt."""
    _packed: SupportsBytes
    _packed_confidence: SupportsBytes | None

    @classmethod
    def of(cls, receipt: Receipt) -> "BriefReceipt":
        return cls.parsed(receipt.model_dump_json().encode())

    @classmethod
    def parsed(cls, content: bytes, packed: bytes | None = None) -> "BriefReceipt":
        """Raise ValueError if the receipt is damaged."""
        receipt = Receipt.model_validate_json(content)
        confidence = receipt.staged.confidence if receipt.staged else None
        return cls(
            receipt.recording,
            receipt.subject,
            receipt.format,
            BriefConversion.of(receipt.conversion),
            {name: BriefResult.of(result) for name, result in receipt.analyses.items()},
            {name: receipt.analyses[name].stamp for name in _BUILT_ON if name in receipt.analyses},
            FileSizes.of(receipt.files.items()),
            tuple(receipt.exports),
            hashlib.sha256(content).hexdigest()[:20],
            packed or zlib.compress(content, level=1),
            zlib.compress(np.array(confidence).tobytes(), level=1) if confidence else None,
        )

    def __reduce__(self) -> tuple[Callable[[bytes], "BriefReceipt"], tuple[bytes]]:
        return _unpacked, (bytes(self._packed),)

    def kept_in(self, spool: Spool) -> "BriefReceipt":
        confidence = self._packed_confidence and spool.add(bytes(self._packed_confidence))
        return replace(self, _packed=spool.add(bytes(self._packed)), _packed_confidence=confidence)

    def whole(self) -> Receipt:
        return Receipt.model_validate_json(zlib.decompress(bytes(self._packed)))

    def with_only(self, analyses: Collection[str]) -> "BriefReceipt":
        if all(name in analyses for name in self.analyses):
            return self
        whole = self.whole()
        return self.of(
            whole.with_analyses({name: own for name, own in whole.analyses.items() if name in analyses})
        )

    def without_altered_results(self, sizes: Sizes) -> "BriefReceipt":
        """Leave out each result of which a file is missing or altered."""
        if self.files.items() <= sizes.items() and all(path in sizes for path in self.exports):
            return self
        return self.with_only(
            [name for name, own in self.whole().analyses.items() if own.files_are_intact(sizes)]
        )

    @property
    def channels_used(self) -> Mapping[str, tuple[str, ...]]:
        return channels_of_roles({name: result.channels for name, result in self.analyses.items()})

    @property
    def staged(self) -> StagedNight | None:
        return self.analyses[PREDICTION].staged if PREDICTION in self.analyses else None

    @property
    def confidence(self) -> np.ndarray | None:
        """See `metrics.confidence_counts`."""
        return (
            np.frombuffer(zlib.decompress(bytes(self._packed_confidence))).reshape(3, -1)
            if self._packed_confidence
            else None
        )

    @property
    def staging_error(self) -> str | None:
        return self.analyses[PREDICTION].error if PREDICTION in self.analyses else None


def _unpacked(packed: bytes) -> BriefReceipt:
    return BriefReceipt.parsed(zlib.decompress(packed), packed)
