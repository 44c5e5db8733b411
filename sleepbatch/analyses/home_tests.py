"""The respiratory event index (REI) of a night without stages. It is never mixed with the AHI."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.breathing import add_criteria, detected_drops
from sleepbatch.analyses.measurement import Column, NightFindings, minutes_of
from sleepbatch.analyses.oximetry import OximetryAnalysis
from sleepbatch.analyses.presentation import States, Summary, Track
from sleepbatch.analyses.scored import ScoredMeasurement, add_index
from sleepbatch.analyses.sensors import SensorAnalysis, Sensors, scored_as_artifact
from sleepbatch.analyses.severity import home_test_summary, severity_classes
from sleepbatch.night.analysis import ChosenSignals, Output
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.events import NightEvents
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.event_names import IN_AHI, UNTYPED_BREATHING
from sleepbatch.sleep.event_verdicts import is_too_little
from sleepbatch.sleep.events import are_listed_by_epoch
from sleepbatch.sleep.night_stages import WHOLE_WINDOW
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis, Measure, resting_on
from sleepbatch.store.schemas import CURVES, MEASURES

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL_LEAST_MIN = 240
_BY_EPOCH = "listed_by_epoch"
_PER_HOUR = "per hour of valid recording, in a night without stages"
_VALID = Measure(
    "rei_min",
    "Valid recording",
    "min",
    "The time between the lights markers that has signal, and no lost airflow or SpO2 or scored artefact.",
    is_tested=False,
)
_INDICES = (
    Measure(
        "rei",
        "REI",
        "/h",
        f"The respiratory event index: apneas and hypopneas {_PER_HOUR}.",
        is_headline=True,
    ),
    Measure("rei3", "REI, 3%", "/h", f"Apneas, and hypopneas with a desaturation of 3 points, {_PER_HOUR}."),
    Measure("rei4", "REI, 4%", "/h", f"Apneas, and hypopneas with a desaturation of 4 points, {_PER_HOUR}."),
    Measure("obstructive_apnea_rei", "REI of obstructive apneas", "/h", f"Obstructive apneas {_PER_HOUR}."),
    Measure("central_apnea_rei", "REI of central apneas", "/h", f"Central apneas {_PER_HOUR}."),
)


def _valid_events(night: Night, findings: NightFindings) -> NightEvents:
    """The valid recording takes the place of sleep."""
    conversion, window, sensors = night.conversion, findings.stages, Sensors.of(night)
    is_valid = np.isin(np.arange(conversion.epoch_count), conversion.whole_epochs)
    if Basis.BREATHING not in night.event_sources.judgements:  # A detector knows which sensors it has needed.
        is_valid &= ~sensors.lost(conversion.epoch_count)
    if not sensors.airflow_lost:
        is_valid &= ~scored_as_artifact(night, [])
        findings.explain("no airflow channel, so its losses are unknown")
    is_valid = is_valid[window.first_epoch : window.stop_epoch]
    events = night.events_in_use.from_epoch(conversion, window.first_epoch, is_valid)
    return events.for_index(Basis.BREATHING).within(is_valid, Basis.BREATHING)


@dataclass(frozen=True)
class HomeTestAnalysis(ScoredMeasurement):
    name = "home_tests"
    version = 1
    needs = Need.STAGES | Need.SCORING | Need.EVENTS | Need.MASK
    tables = (MEASURES, CURVES)
    basis = Basis.BREATHING
    always_listed = ("rei",)
    main_stage = WHOLE_WINDOW
    introduction = (
        "These nights have no stages, so their events are counted per hour of valid recording. That includes "
        "wake, so an REI is usually lower than the AHI would be. The two are never pooled."
    )
    without_input = "the night has stages, or breathing was not scored"

    @property
    def uses(self) -> Sequence[str]:
        return SensorAnalysis.name, OximetryAnalysis.name

    def measures(self) -> Sequence[Measure]:
        return [*resting_on(_INDICES, Basis.BREATHING), _VALID]

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "In nights without sleep stages, the respiratory event index (REI) was the number of apneas and "
            "hypopneas per hour of valid recording: the time between the lights markers, where known, "
            "without gaps, scored artefacts, and epochs in which the airflow or the SpO2 was lost. Their "
            "severity was classed by the REI, which was not pooled with the AHI."
        ]

    def tracks(self) -> Iterator[Track]:
        yield States("recording", "valid_recording", ("lost", "valid"))

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return not night.staging.in_use and super().applies(night, choice)

    def columns(
        self, rows: DataFrame, nights: Sequence[BriefNight], more_stages: Sequence[str]
    ) -> Iterator[Column]:
        # A list of epochs that is empty must not be the only kind of night that has a value.
        results = (night.receipt.analyses.get(self.name) for night in nights)
        if any(own and own.figures.get(_BY_EPOCH) for own in results):
            is_index = rows["measure"] != _VALID.name
            rows = rows if (rows.loc[is_index, "value"] > 0).any() else rows[~is_index]
        return super().columns(rows, nights, more_stages)

    def completed(self, table: DataFrame, covariates: Collection[str]) -> DataFrame:
        rei = table["rei"] if "rei" not in covariates else table["tib_min"] * np.nan
        return table.assign(rei_class=severity_classes(rei, table["age"]))

    def summary(self, groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
        if "rei" in measures:
            yield from home_test_summary(groups, measures)

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        findings = NightFindings.of(night)
        if reasons := night.event_sources.why_withheld(self.basis):
            findings.remarks += reasons
        elif not night.conversion.whole:
            findings.explain("without its signals, the time of valid recording is unknown")
        else:
            self.count(night, signals, _valid_events(night, findings), findings)
        return findings.output()

    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        is_valid, minutes = scored.is_asleep, minutes_of(scored.is_asleep)
        findings.add_value("", WHOLE_WINDOW, _VALID.name, minutes, "min", minutes)
        findings.add_epoch_curve("", "valid_recording", is_valid)
        listed = night.events_in_use.of_kind(Basis.BREATHING).spans
        if are_listed_by_epoch(listed) or are_listed_by_epoch(listed - findings.offset_s):
            findings.explain("the scoring marks epochs, and not single events")
            findings.figures[_BY_EPOCH] = 1
            return
        if is_too_little(is_valid.sum(), len(is_valid)):
            findings.explain("too little valid recording")
            return
        if minutes < _USUAL_LEAST_MIN:
            findings.explain(f"under {_USUAL_LEAST_MIN // 60} h of valid recording")
        add_index(findings, "rei", scored, scored.spans[scored.among(IN_AHI)], stage=WHOLE_WINDOW)
        if scored.among(["apnea", UNTYPED_BREATHING]).any():
            findings.explain("some apneas have no type")
        else:
            for kind in ("obstructive_apnea", "central_apnea"):
                add_index(
                    findings, f"{kind}_rei", scored, scored.spans[scored.among([kind])], stage=WHOLE_WINDOW
                )
        spo2, drops = Sensors.of(night).spo2, None
        if spo2 is not None:
            in_window = spo2[EPOCH_S * findings.stages.first_epoch : EPOCH_S * findings.stages.stop_epoch]
            drops = detected_drops(night, scored, in_window, findings.origin_s)
        if drops is None:
            findings.explain("no desaturations with a depth")
        else:
            add_criteria(findings, "rei", WHOLE_WINDOW, scored, drops, np.zeros(len(drops), bool))
