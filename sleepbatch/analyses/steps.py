"""The analysis behind a job that learns to find events: each short step's features, and its scored event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.roles import RoleAnalysis
from sleepbatch.analyses.step_features import step_columns, step_features
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.events import EventSources
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.event_names import UNTYPED_BREATHING
from sleepbatch.sleep.events import are_listed_by_epoch
from sleepbatch.sleep.sought_events import SoughtEvents
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep, stages_at, touched
from sleepbatch.store.epochs import stage_names
from sleepbatch.store.schemas import STEPS
from sleepbatch.store.staleness import Input, Keys, fingerprint

EVENT_COUNT, BY_EPOCH = "events", "listed_by_epoch"
"""Figures of its receipt. It also counts the scored epochs of each class, as in "quiet_epochs"."""
EPOCH_CLASSES = ("quiet", "event")


def _was_scored(night: Night, sought: SoughtEvents) -> bool:
    """Only then is a step without an event an example of quiet."""
    families = night.conversion.event_families
    if (basis := sought.kind.basis) is None:
        return any(sought.type_of(name, family) for name, family in families.items())
    # An apnea without a type may or may not be a central one.
    untyped = {UNTYPED_BREATHING} | (
        {"apnea"} if any(own.endswith("_apnea") for own in sought.families) else set()
    )
    if untyped.intersection(families.values()) - sought.families:
        return False
    return EventSources.of(night.conversion, night.breathing_scored, {}).has(basis, families.values())


def _scored_epochs(night: Night, sought: SoughtEvents) -> np.ndarray:
    conversion, epochs = night.conversion, np.arange(night.conversion.epoch_count)
    stages = stages_at(night.scored_stages, epochs)
    if is_sleep(stages).any():
        return is_sleep(stages) if sought.kind.basis else stages != UNSCORED
    starts = conversion.offset_s + EPOCH_S * epochs
    off, on = conversion.lights.get("off", -np.inf), conversion.lights.get("on", np.inf)
    return (starts + EPOCH_S > off) & (starts < on) if off < on else np.ones(len(epochs), bool)


@dataclass(frozen=True, kw_only=True)
class StepAnalysis(RoleAnalysis):
    name = STEPS.name
    needs = Need.SCORING
    tables = (STEPS,)

    detect: Sequence[str]
    step_s: float
    kinds: Mapping[str, str]
    """Of each role that any recording of the cohort has."""

    def further_keys(self, night: Night) -> Keys:
        conversion = night.conversion
        was_scored = _was_scored(night, SoughtEvents(self.detect))
        return {
            Input.EVENTS: fingerprint(conversion.event_families, conversion.lights, was_scored),
            Input.EVENT_EDITS: fingerprint(conversion.checked_kinds) if conversion.checked_kinds else "",
        }

    def analyse(self, night: Night, signals: ChosenSignals) -> Output:
        sought, conversion = SoughtEvents(self.detect), night.conversion
        if not _was_scored(night, sought):
            return Output()
        x = step_features(signals, self.kinds, conversion.epoch_count, self.step_s)
        events, types, spans = np.full(len(x), -1, "i4"), np.full(len(x), None), []
        for row in night.event_rows.to_pylist():
            if name := sought.type_of(row["type"], conversion.event_families.get(row["type"], "")):
                spans.append(np.cumsum([row["onset_s"] - conversion.offset_s, row["duration_s"]]))
                first, stop = (spans[-1] / self.step_s).round().astype(int)
                inside = slice(max(first, 0), max(stop, first + 1, 0))
                events[inside], types[inside] = row["event"], name
        epochs = np.arange(len(x), dtype="i4") // round(EPOCH_S / self.step_s)
        not_analysed = np.reshape(conversion.checked_kinds.get(sought.kind.basis or "", []), (-1, 2))
        is_scored = _scored_epochs(night, sought)
        is_scored &= ~touched((not_analysed - conversion.offset_s).round(1), len(is_scored), EPOCH_S)
        columns = [
            epochs,
            stage_names(stages_at(night.scored_stages, epochs)),
            conversion.offset_s + self.step_s * np.arange(len(x)),
            pa.array(events, mask=events < 0),
            pa.array(types, pa.string()),
            is_scored[epochs],
            *x.T,
        ]
        table = pa.table(
            columns, schema=STEPS.schema((name, pa.float32()) for name in step_columns(self.kinds))
        )
        figures = {EVENT_COUNT: len(spans), BY_EPOCH: float(are_listed_by_epoch(np.reshape(spans, (-1, 2))))}
        has_event = events.reshape(len(is_scored), -1).max(axis=1) >= 0
        counts = np.bincount(has_event[is_scored], minlength=2).tolist()
        figures |= {f"{name}_epochs": count for name, count in zip(EPOCH_CLASSES, counts, strict=True)}
        return Output({STEPS.name: table}, facts={"classes": sorted({*types} - {None}), "figures": figures})
