"""A user's function that finds events. They give the indices of a night that no scorer has given any."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from sleepbatch.analyses.returned import checked_events, detections_table
from sleepbatch.analyses.user import UserAnalysis
from sleepbatch.errors import abbreviate
from sleepbatch.job.plugins import WrongForm, explaining_result
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.events import bases_of
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_names import FAMILIES, IGNORE, Vocabulary
from sleepbatch.sleep.statistics import Basis
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.schemas import DETECTIONS
from sleepbatch.store.staleness import Keys

_FORM = (
    "Return a table with the columns onset_s, duration_s and type, or None for a night that it cannot judge"
)


@dataclass(frozen=True)
class FunctionDetector(UserAnalysis):
    event_names: Mapping[str, str] = field(default_factory=dict)

    def _family(self, name: object) -> str | None:
        words, vocabulary = str(name).replace("_", " "), Vocabulary(self.event_names)
        family = (
            name
            if isinstance(name, str) and name in FAMILIES
            else vocabulary.family(str(name)) or vocabulary.family(words)
        )
        return family if family in FAMILIES and family != IGNORE else None

    def bases(self, receipts: Iterable[Receipt]) -> list[Basis]:
        """What it looks for, by its name and by what it has found in the cohort. A night may have none."""
        results = (receipt.analyses.get(self.name) for receipt in receipts)
        current = (own for own in results if own and self.declared_keys.items() <= own.keys.items())
        return bases_of({self._family(self.function), *(family for own in current for family in own.classes)})

    def _events(self, night: Night, result: object) -> pa.Table:
        import pandas as pd

        if not isinstance(result, pd.DataFrame | list | Mapping):
            raise WrongForm(f"a {type(result).__name__}. {_FORM}")
        if not len(table := pd.DataFrame(result)):
            return DETECTIONS.schema().empty_table()
        if not {"onset_s", "duration_s"} <= {*table}:
            raise WrongForm(f"a table with the columns {abbreviate(map(str, table))}. {_FORM}")
        events = checked_events(night, [table], self.function)
        families = {name: self._family(name) for name in events["type"].unique()}
        if unknown := [name for name, family in families.items() if family is None]:
            raise WrongForm(
                f'events of the type "{unknown[0]}". Give each a type such as obstructive_apnea, hypopnea, '
                "arousal or limb_movement. To count other events, name the function in measure.analyses"
            )
        return detections_table(events.assign(type=events["type"].map(families)))

    def further_keys(self, night: Night) -> Keys:
        return {}

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        if (result := self.call(night)) is None:
            return Output()
        with explaining_result(self.name, night.recording):
            table = self._events(night, result)
        return Output({DETECTIONS.name: table}, facts={"classes": sorted({*table["type"].to_pylist()})})
