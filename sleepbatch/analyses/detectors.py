"""Whatever finds events. They give the indices of a night that no scorer has given any."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.measurement import Measurement, table_with
from sleepbatch.analyses.returned import checked_events, detections_table, stage_labels
from sleepbatch.analyses.sensors import SensorAnalysis, Sensors
from sleepbatch.analyses.user import UserAnalysis
from sleepbatch.errors import abbreviate
from sleepbatch.job.plugins import WrongForm, explaining_result
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.events import FAMILIES_OF, bases_of
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_names import FAMILIES, IGNORE, IN_AHI, Vocabulary
from sleepbatch.sleep.event_verdicts import LEAST_DIP, Doubt, Judgement, doubts_of_oximetry, doubts_of_time
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.stages import EPOCH_S, runs, touched
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.schemas import DETECTIONS
from sleepbatch.store.staleness import Keys

_FORM = (
    "Return a table with the columns onset_s, duration_s and type, or None for a night that it cannot judge"
)
_LONGEST_FALL_S = 120


@dataclass(frozen=True)
class Found:
    """A span is a row of a start and an end, in seconds after the start of the recording."""

    spans: np.ndarray
    families: Sequence[str] | np.ndarray
    """One for each span. A family that has no index is only written."""
    columns: Mapping[str, object] = field(default_factory=dict)
    """Further columns of detections/, such as the channel."""
    analysed: np.ndarray | None = None
    """The spans that were searched, or None for all that has signal. An epoch counts if they cover it."""
    doubts: Sequence[Doubt] = ()
    """What the detector itself knows against these events."""
    remarks: Sequence[str] = ()
    kinds: Collection[Basis] = tuple(FAMILIES_OF)
    """Those of the detector's `bases` for which this night has the channels."""
    lost: Mapping[Basis, np.ndarray] = field(default_factory=dict)
    """Spans that were not searched for one kind, because its own sensor was lost."""
    labels: Collection[str] = ()
    """The channels whose loss costs analysed time. If there are none, that of any breathing sensor does."""


def _as_table(night: Night, found: Found) -> pa.Table:
    starts, ends = np.reshape(found.spans, (-1, 2)).astype(float).T
    if not len(starts):
        return DETECTIONS.schema().empty_table()
    columns = {
        "type": list(map(str, found.families)),
        "channel": [""] * len(starts),
        "onset_s": starts,
        "duration_s": (ends - starts).round(6),
        "stage": stage_labels(night, starts),
    }
    return table_with(DETECTIONS, columns | dict(found.columns), len(starts)).sort_by("onset_s")


def _unsearched(night: Night, found: Found, basis: Basis, count: int) -> np.ndarray:
    """For each epoch from 0, whether a part of it has no signal or was left out by the detector."""
    conversion, left_out = night.conversion, np.reshape(found.lost.get(basis, ()), (-1, 2))
    if found.analysed is not None:
        spans = np.reshape(sorted(np.reshape(found.analysed, (-1, 2)).tolist()), (-1, 2))
        ends = np.maximum.accumulate(np.r_[conversion.offset_s, spans[:, 1]])
        between = np.c_[ends, np.r_[spans[:, 0], conversion.onset_of(count)]].round(3)
        left_out = np.r_[left_out, between[between[:, 1] > between[:, 0]]]
    is_lost = touched(left_out - conversion.offset_s, count, EPOCH_S)
    if conversion.whole:
        is_lost |= ~np.isin(np.arange(count), conversion.whole_epochs)
    return is_lost


def _against_desaturations(events: np.ndarray, sensors: Sensors, is_counted: np.ndarray) -> list[Doubt]:
    from sleepbatch.kernels.desaturations import find_desaturations

    if sensors.spo2 is None:
        return []
    dips = find_desaturations(sensors.spo2, min_depth=LEAST_DIP, min_duration_s=10, longest_s=_LONGEST_FALL_S)
    has_spo2 = ~sensors.spo2_lost
    return doubts_of_oximetry(events, dips.nadir, dips.depth, is_counted[: len(has_spo2)] & has_spo2)


def _judge(night: Night, found: Found, basis: Basis) -> Judgement:
    conversion, window = night.conversion, night.staging.window
    count = max(conversion.epoch_count, window.stop_epoch)
    groups = window.with_sleep_and_whole()
    should_count = np.zeros(count, bool)
    should_count[window.first_epoch : window.stop_epoch] = groups.get(SLEEP, groups[WHOLE_WINDOW])
    is_lost = _unsearched(night, found, basis, count)
    doubts = list(found.doubts)
    if basis is Basis.BREATHING:
        sensors = Sensors.of(night)
        is_lost[: conversion.epoch_count] |= sensors.lost(conversion.epoch_count, found.labels)
        events = np.reshape(found.spans, (-1, 2))[np.isin(np.array(found.families, str), list(IN_AHI))]
        events = events[np.argsort(events[:, 0])] - conversion.offset_s
        doubts += _against_desaturations(events, sensors, should_count & ~is_lost)
    doubts += doubts_of_time(~is_lost[should_count], "sleep" if SLEEP in groups else "recording")
    edges = zip(*runs(is_lost), strict=True) if count else ()
    return Judgement.of(doubts, [(int(start), int(stop)) for start, stop in edges if is_lost[start]])


class Detector(Measurement):
    """It only finds events. They are judged here, and counted by the analysis of their kind.

    Its `needs` must keep STAGES, which a night without any also meets, and must not have EVENTS.
    """

    @property
    def uses(self) -> Sequence[str]:
        return (SensorAnalysis.name,)

    @property
    def credit(self) -> str:
        """How the report's methods name it, within brackets."""
        return self.name

    @abstractmethod
    def bases(self, receipts: Iterable[BriefReceipt]) -> list[Basis]:
        """The kinds of event that it looks for. Only for those does finding none mean 0."""

    @abstractmethod
    def find(self, night: Night, signals: ChosenSignals) -> Found | None:
        """Return None if it cannot judge the night."""

    def measures(self) -> Sequence[Measure]:
        return []

    def methods(self, channels: Sequence[str]) -> list[str]:
        return []

    def further_keys(self, night: Night) -> Keys:
        return {}

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        if (found := self.find(night, signals)) is None:
            return Output()
        facts = {
            "classes": sorted(set(map(str, found.families))),
            "remarks": list(found.remarks),
            "judgements": {basis: _judge(night, found, basis) for basis in found.kinds},
        }
        return Output({DETECTIONS.name: _as_table(night, found)}, facts=facts)


@dataclass(frozen=True)
class FunctionDetector(Detector, UserAnalysis):
    """A user's own function."""

    version = 2

    event_names: Mapping[str, str] = field(default_factory=dict)

    @property
    def credit(self) -> str:
        return f"function {self.name}" + "".join(f", {key} = {own}" for key, own in self.arguments.items())

    def _family(self, name: object) -> str | None:
        words, vocabulary = str(name).replace("_", " "), Vocabulary(self.event_names)
        family = (
            name
            if isinstance(name, str) and name in FAMILIES
            else vocabulary.family(str(name)) or vocabulary.family(words)
        )
        return family if family in FAMILIES and family != IGNORE else None

    def bases(self, receipts: Iterable[BriefReceipt]) -> list[Basis]:
        """What it looks for, by its name and by what it has found in the cohort. A night may have none."""
        families = {self._family(self.function)}
        for receipt in receipts:
            if (result := receipt.analyses.get(self.name)) and not families.issuperset(result.classes):
                is_current = self.declared_keys.items() <= receipt.whole().analyses[self.name].keys.items()
                families.update(result.classes if is_current else ())
        return bases_of(families)

    def _events(self, night: Night, result: object) -> Found:
        import pandas as pd

        if not isinstance(result, pd.DataFrame | list | Mapping):
            raise WrongForm(f"a {type(result).__name__}. {_FORM}")
        if not len(table := pd.DataFrame(result)):
            return Found(np.zeros((0, 2)), [])
        if not {"onset_s", "duration_s"} <= {*table}:
            raise WrongForm(f"a table with the columns {abbreviate(map(str, table))}. {_FORM}")
        events = checked_events(night, [table], self.function)
        families = {name: self._family(name) for name in events["type"].unique()}
        if unknown := [name for name, family in families.items() if family is None]:
            raise WrongForm(
                f'events of the type "{unknown[0]}". Give each a type such as obstructive_apnea, hypopnea, '
                "arousal or limb_movement. To count other events, name the function in measure.analyses"
            )
        rows = detections_table(events.assign(type=events["type"].map(families)))
        spans = events[["onset_s", "duration_s"]].to_numpy().cumsum(axis=1)
        return Found(spans, rows["type"].to_pylist(), rows.to_pydict())

    def find(self, night: Night, signals: ChosenSignals) -> Found | None:
        if (result := self.call(night)) is None:
            return None
        with explaining_result(self.name, night.recording):
            return self._events(night, result)
