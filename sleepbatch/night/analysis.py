"""The protocol of everything that is computed from one night.

An analysis is a frozen dataclass. Its fields are its settings, and it sees nothing else of the job. Its key
follows from those fields and from its other declarations, so it cannot miss an input.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import Field, dataclass, field, fields
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pyarrow as pa

from sleepbatch.errors import Notice
from sleepbatch.job.section import Section
from sleepbatch.job.settings import Job
from sleepbatch.night.channels import ChannelChoice, Montage
from sleepbatch.night.night import Need, Night
from sleepbatch.store.schemas import MEASURE_TABLES, TableSchema
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.store.store import Store
from sleepbatch.text import file_name
from sleepbatch.version import QUALITY_RULES

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

ChosenSignals = Mapping[str, "RoleSignal"]
"""The channels that an analysis has chosen, by the name under which the job asks for each."""


def setting(name: str, table: type[Section] | None = None) -> Any:
    """Declare a field that holds the job's setting of this dotted name.

    With `table`, it is a table under [measure] that the analysis defines itself.
    """
    return field(metadata={"setting": name, "table": table})


def for_choice(name: str | None = None, table: type[Section] | None = None) -> Any:
    """Declare a field that only `choose` reads. The chosen channels are in the key in its place."""
    return field(metadata={"setting": name, "table": table, "is_in_key": False})


def keyed_elsewhere() -> Any:
    """Declare a field that `code` or `further_keys` puts into the key."""
    return field(metadata={"is_in_key": False})


@dataclass(frozen=True)
class Output:
    """What an analysis made of one night. The tables become files, and the rest goes into its receipt."""

    tables: Mapping[str, pa.Table] = field(default_factory=dict)
    """The night's rows, by the name of the table. A table that is left out gets no file."""
    warnings: Sequence[Notice] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    """Further fields of `AnalysisReceipt`."""
    exports: Mapping[str, bytes | None] = field(default_factory=dict)
    """Files for people, who may edit them, by path. None keeps the file as it is."""


class Analysis(ABC):
    """The client creates analyses too, and kernels are slow to import. So import kernels inside `compute`."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    name: str
    """The name of its receipt, and its name in `sleepbatch status`."""
    step: ClassVar[str]
    """The step that brings it up to date."""
    version: ClassVar[int] = 1
    """Raise this when its results change, so that stores compute them again."""
    needs: Need = Need.NOTHING
    tables: ClassVar[Sequence[TableSchema]] = ()
    """The tables that it may write."""

    @property
    def uses(self) -> Sequence[str]:
        """The analyses whose results it reads, as far as the job has them."""
        return ()

    @classmethod
    def of(cls, job: Job, **others: object) -> Self:
        """Give each declared setting its value in the job. `others` has the remaining fields."""
        values = {}
        for declared in fields(cls):
            if name := declared.metadata.get("setting"):
                value, table = reduce(getattr, name.split("."), job), declared.metadata.get("table")
                values[declared.name] = table.model_validate(value) if table else value
        return cls(**values, **others)

    @classmethod
    def defined_tables(cls) -> dict[str, type[Section]]:
        """The tables under [measure] whose settings it defines."""
        declared = [entry.metadata for entry in fields(cls) if entry.metadata.get("table")]
        return {entry["setting"].removeprefix("measure."): entry["table"] for entry in declared}

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        """Choose the channels to read. Raise InputError if the night lacks one that is required."""
        return ChannelChoice()

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.channels)

    def check_cohort(self, montages: Sequence[Montage]) -> None:  # noqa: B027
        """Raise UsageError before any work starts, if the settings fit none of the recordings."""

    def code(self) -> list[str] | None:
        """The plugins' text that it runs. None if that cannot be read; earlier results then stay in use."""
        return []

    @property
    def runs_plugin(self) -> bool:
        return (code := self.code()) is None or any(code)

    def further_keys(self, night: Night) -> Keys:
        return {}

    @cached_property
    def declared_keys(self) -> Keys:
        """The part of the key that is the same for every night."""
        settings = [entry.name for entry in fields(self) if entry.metadata.get("is_in_key", True)]
        keys = {
            Input.SETTINGS: fingerprint({name: getattr(self, name) for name in settings}),
            Input.ANALYSIS: str(self.version),
        }
        if (code := self.code()) is not None:
            keys[Input.PLUGIN] = fingerprint(code)
        if Need.CLEAN_EPOCHS in self.needs:
            keys[Input.QUALITY_RULES] = str(QUALITY_RULES)
        return keys

    def path(self, table: TableSchema, subject: str, recording: str) -> str:
        """Several analyses write to the tables of measures, so each has a file of its own there."""
        if table in MEASURE_TABLES:
            return table.path(
                subject, recording, file=f"part-{file_name(self.name.replace(':', '.'))}.parquet"
            )
        return table.path(subject, recording)

    @contextmanager
    def sent_to_workers(self, store: Store) -> Iterator[Self]:
        """The analysis as each task carries it."""
        yield self

    @abstractmethod
    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        """An InputError is remembered as this night's failure. After any other error, it is tried again."""
