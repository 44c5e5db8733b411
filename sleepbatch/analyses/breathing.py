"""The indices of apneas and hypopneas: by stage, position and criterion, and their hypoxic burden."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.arousals import is_arousal
from sleepbatch.analyses.measurement import NightFindings, mean_of, minutes_of
from sleepbatch.analyses.oximetry import OximetryAnalysis, OximetryRules, clean_spo2, spo2_choice
from sleepbatch.analyses.position import PositionAnalysis
from sleepbatch.analyses.presentation import Summary
from sleepbatch.analyses.scored import FROM_MARKS, ScoredMeasurement, add_index
from sleepbatch.analyses.severity import breathing_findings, breathing_summary, with_severity
from sleepbatch.night.analysis import ChosenSignals, setting
from sleepbatch.night.channels import ChannelChoice, Montage
from sleepbatch.night.events import NightEvents
from sleepbatch.night.hypnograms import NightHypnograms
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.event_details import POSITIONS, SUPINE, names_an_arousal
from sleepbatch.sleep.event_names import APNEAS, HYPOPNEAS, IN_AHI, UNTYPED_BREATHING
from sleepbatch.sleep.event_rules import AROUSAL_DELAY_S, linked_drops, nadir_windows, overlapping
from sleepbatch.sleep.events import DETECTED, NO_STAGES, WITHHELD, Breathing, are_listed_by_epoch
from sleepbatch.sleep.night_stages import SLEEP
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis, Measure, resting_on
from sleepbatch.store.schemas import CURVES, DETECTIONS

if TYPE_CHECKING:
    from pandas import DataFrame

_LEAST_VALID_SHARE, _LEAST_JUDGED_SHARE = 0.75, 0.5
_SHORTEST_PART_MIN = 10
# An export that gives each event a token duration gives none.
_SHORTEST_REAL_S = 3
_MANY_HYPOPNEAS, _STRAY_MARKS = 10, 2
# Scorers' oximeters also store 4 points as 3.9.
_ROUNDING = 0.15
_PARTS = {"rem": "REM sleep", "nrem": "NREM sleep", "supine": "supine sleep", "nonsupine": "non-supine sleep"}
_MEASURES = (
    Measure(
        "ahi3",
        "AHI, 3% or arousal",
        "/h",
        "Apneas, and hypopneas with a desaturation of 3 points or an arousal, per hour of sleep.",
        rests_on=(Basis.DESATURATIONS,),
    ),
    Measure(
        "ahi4",
        "AHI, 4%",
        "/h",
        "Apneas, and hypopneas with a desaturation of 4 points, per hour of sleep.",
        rests_on=(Basis.DESATURATIONS,),
    ),
    *(
        measure
        for key, part in _PARTS.items()
        for measure in (
            Measure(f"ahi_{key}", f"AHI in {part}", "/h", f"All apneas and hypopneas per hour of {part}."),
            Measure(
                f"ahi_{key}_min",
                f"Time for the AHI in {part}",
                "min",
                f"The minutes of {part}.",
                is_tested=False,
            ),
        )
    ),
    *(
        Measure(
            f"{kind}_apnea_index",
            f"{kind.capitalize()} apnea index",
            "/h",
            f"{kind.capitalize()} apneas per hour of sleep.",
        )
        for kind in ("obstructive", "central")
    ),
    Measure(
        "breathing_event_mean_s",
        "Mean event duration",
        "s",
        "The mean duration of the apneas and hypopneas in sleep.",
    ),
    Measure(
        "breathing_event_longest_s",
        "Longest event",
        "s",
        "The duration of the longest apnea or hypopnea in sleep.",
    ),
    Measure(
        "event_hypoxic_burden",
        "Event-locked hypoxic burden",
        "%·min/h",
        "The area of the SpO2's dips at apneas and hypopneas, per hour of sleep (Azarbarzin et al. 2019).",
    ),
)


def _ahi(events: NightEvents) -> float:
    return events.per_hour(events.among(IN_AHI))


def _positions(night: Night) -> np.ndarray | None:
    rows = night.table_of(PositionAnalysis.name, CURVES).to_pylist()
    return np.array(rows[0]["values"], float) if rows else None


def _add_parts(night: Night, scored: NightEvents, events: np.ndarray, findings: NightFindings) -> None:
    parts = {"rem": findings.stages.among(["R"]), "nrem": findings.stages.among(["N1", "N2", "N3"])}
    if parts["rem"] is None:
        findings.explain("the stages do not tell REM from NREM")
    if (positions := _positions(night)) is None:
        findings.explain("no body position")
    else:
        is_supine = positions == POSITIONS.index(SUPINE)
        parts |= {"supine": is_supine, "nonsupine": ~is_supine & ~np.isnan(positions)}
    for key, epochs in parts.items():
        if epochs is not None:
            minutes = minutes_of(epochs & scored.is_asleep)
            findings.add_value("", SLEEP, f"ahi_{key}_min", minutes, "min", minutes)
            if minutes >= _SHORTEST_PART_MIN:
                add_index(findings, f"ahi_{key}", scored, events, epochs & scored.is_asleep)
            else:
                findings.explain(f"{f'under {_SHORTEST_PART_MIN} min of' if minutes else 'no'} {_PARTS[key]}")


def _add_types(scored: NightEvents, events: np.ndarray, findings: NightFindings) -> None:
    if scored.among(["apnea", UNTYPED_BREATHING]).any():
        findings.explain("some apneas have no type")
    else:
        for kind in ("obstructive_apnea", "central_apnea"):
            add_index(findings, f"{kind}_index", scored, scored.spans[scored.among([kind])])
    durations = np.diff(events[scored.in_sleep(events)])[:, 0]
    durations, minutes = durations[durations > 0], minutes_of(scored.is_asleep)
    if are_listed_by_epoch(events) or durations.max(initial=0) < _SHORTEST_REAL_S:
        if len(events):
            findings.explain("the scoring does not give the events' durations")
        return
    for name, value in (("mean", mean_of(durations)), ("longest", max(durations, default=math.nan))):
        findings.add_value("", SLEEP, f"breathing_event_{name}_s", value, "s", minutes, len(durations))


def _scored_drops(
    night: Night, scored: NightEvents, events: np.ndarray, origin_s: float
) -> np.ndarray | None:
    """A drop is in the event's own row, or in that of a desaturation, which ends at its nadir."""
    by_span = {
        (round(onset - origin_s, 2), round(duration, 2)): drop
        for onset, duration, drop in night.conversion.drops
    }
    drops = np.array(
        [
            by_span.get((round(start, 2), round(end - start, 2)), math.nan)
            for start, end in scored.spans.tolist()
        ]
    )
    own, separate = drops[scored.among(IN_AHI)], scored.among(["desaturation"]) & ~np.isnan(drops)
    # One or two marks among many hypopneas do not show that the scorer has marked them all.
    marks, hypopneas = np.sum(~np.isnan(own)) + separate.sum(), scored.among(HYPOPNEAS).sum()
    if not marks or (marks <= _STRAY_MARKS and hypopneas > _MANY_HYPOPNEAS * marks):
        return None
    return np.where(np.isnan(own), linked_drops(events, scored.spans[separate, 1], drops[separate]), own)


def detected_drops(night: Night, scored: NightEvents, spo2: np.ndarray, origin_s: float) -> np.ndarray | None:
    """NaN for an event whose SpO2 is not valid throughout. None if that is so for most hypopneas."""
    result, rows = night.used.get(OximetryAnalysis.name), scored.among(IN_AHI)
    if result is None or result.path_of(DETECTIONS) is None or np.isnan(spo2).all():
        return None
    found, events = night.table_of(OximetryAnalysis.name, DETECTIONS), scored.spans[rows]
    drops = linked_drops(events, found["peak_s"].to_numpy() - origin_s, found["depth_pct"].to_numpy())
    lost_before = np.r_[0, np.cumsum(np.isnan(spo2))]
    starts, stops = np.c_[events[:, 0], nadir_windows(events)[:, 1]].clip(0, len(spo2)).astype(int).T
    drops[lost_before[stops] > lost_before[starts]] = np.nan
    judged = ~np.isnan(drops[scored.among(HYPOPNEAS)[rows] & (scored.in_sleep(events))])
    return drops if judged.sum() >= _LEAST_JUDGED_SHARE * len(judged) else None


def _has_arousal(night: Night, scored: NightEvents, findings: NightFindings) -> np.ndarray | None:
    """For each apnea and hypopnea."""
    if night.conversion.has_older_events and any("_respevt" in url for url in night.entry.scorings):
        findings.explain("an earlier version did not read the arousals for ahi3, so run sleepbatch convert")
        return None
    rows, arousals = scored.among(IN_AHI), scored.spans[is_arousal(scored)]
    events, onsets = scored.spans[rows], np.array(night.conversion.with_arousal or []) - findings.origin_s
    has_arousal = overlapping(events, arousals[:, [0, 0]], AROUSAL_DELAY_S)
    has_arousal |= np.array([names_an_arousal(name) for name in scored.names[rows]], bool)
    has_arousal |= np.isin(events[:, 0].round(2), onsets.round(2))
    if not (len(arousals) or has_arousal.any() or scored.has(Basis.AROUSALS)):
        findings.explain("arousals were not scored, so ahi3 counts only desaturations")
    return has_arousal


def add_criteria(
    findings: NightFindings,
    index: str,
    stage: str,
    scored: NightEvents,
    drops: np.ndarray,
    has_arousal: np.ndarray | None,
) -> None:
    """A hypopnea whose drop is unknown counts by the share of its like that meet the criterion.

    Without `has_arousal`, there is no index for 3 points.
    """
    if scored.among([UNTYPED_BREATHING]).any():
        findings.explain("the detector does not tell apneas from hypopneas")
        return
    rows, minutes = scored.among(IN_AHI), minutes_of(scored.is_asleep)
    is_asleep, is_apnea = scored.in_sleep(scored.spans[rows]), scored.among(APNEAS)[rows]
    is_known, is_hypopnea = ~np.isnan(drops), is_asleep & ~is_apnea
    if (is_hypopnea & ~is_known).any():
        findings.explain("some hypopneas have no valid SpO2, and count in proportion")

    def with_drop(points: int, among: np.ndarray) -> float:
        judged = among & is_known if (among & is_known).any() else is_hypopnea & is_known
        return among.sum() * mean_of(drops[judged] >= points - _ROUNDING) if among.any() else 0

    aroused = is_hypopnea & (False if has_arousal is None else has_arousal)
    apneas, quiet = np.sum(is_asleep & is_apnea), is_hypopnea & ~aroused
    counts = {
        f"{index}3": apneas + aroused.sum() + with_drop(3, quiet),
        f"{index}4": apneas + with_drop(4, aroused) + with_drop(4, quiet),
    }
    if has_arousal is None:
        del counts[f"{index}3"]
    for name, count in counts.items():
        findings.add_value("", stage, name, 60 * count / minutes, "/h", minutes, round(count))


def _add_burden(scored: NightEvents, events: np.ndarray, spo2: np.ndarray, findings: NightFindings) -> None:
    from sleepbatch.kernels.event_burden import event_area

    is_valid = ~np.isnan(spo2[np.repeat(scored.is_asleep, EPOCH_S)])
    if is_valid.mean() < _LEAST_VALID_SHARE:
        findings.explain(f"a valid SpO2 in under {_LEAST_VALID_SHARE:.0%} of sleep")
    elif not are_listed_by_epoch(events):
        ends, minutes = events[scored.in_sleep(events), 1], is_valid.sum() / 60
        burden = event_area(spo2, ends) / minutes
        findings.add_value("", SLEEP, "event_hypoxic_burden", burden, "%min/h", minutes, len(ends))


@dataclass(frozen=True)
class BreathingAnalysis(ScoredMeasurement):
    name = "breathing"
    needs = Need.STAGES | Need.SCORING | Need.EVENTS | Need.MASK
    basis = Basis.BREATHING
    always_listed = (
        "ahi3",
        "ahi4",
        "ahi_rem",
        "ahi_nrem",
        "ahi_supine",
        "ahi_nonsupine",
        "event_hypoxic_burden",
    )
    without_input = "breathing was not scored, or not understood"

    oximetry: OximetryRules = setting("measure.oximetry", OximetryRules)

    @property
    def uses(self) -> Sequence[str]:
        return OximetryAnalysis.name, PositionAnalysis.name

    def measures(self) -> Sequence[Measure]:
        return resting_on(_MEASURES, Basis.BREATHING)

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "Where desaturations were known, two stricter indices counted all apneas, and a hypopnea only "
            "with a desaturation of 4 points, or with one of 3 points or an arousal. Each desaturation "
            "served one event. They were detected in the SpO2 where a night had one, and were otherwise the "
            "scorer's. Hypopneas during a loss of the SpO2 counted in the same proportion as the others.",
            f"An index in REM sleep or in one position needed {_SHORTEST_PART_MIN} minutes of it.",
            "Where a night had an SpO2 signal, the event-locked hypoxic burden followed Azarbarzin et al. "
            "(2019).",
        ]

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        return ChannelChoice(spo2_choice(self.oximetry, montage).channels)

    def period_columns(self, staging: NightHypnograms, events: NightEvents) -> dict[str, object]:
        events, status = events.for_index(self.basis), staging.conversion.breathing
        if events.sources.why_withheld(self.basis):
            return {"ahi_status": WITHHELD, "ahi": math.nan}
        if not events.has(Basis.BREATHING):
            return {
                "ahi_status": (status if status is Breathing.NOT_UNDERSTOOD else Breathing.NOT_SCORED).value,
                "ahi": math.nan,
            }
        if not staging.in_use:
            return {"ahi_status": NO_STAGES, "ahi": math.nan}
        is_detected = Basis.BREATHING in events.sources.detectors
        return {"ahi_status": DETECTED if is_detected else Breathing.SCORED.value, "ahi": _ahi(events)}

    def completed(self, table: DataFrame, covariates: Collection[str]) -> DataFrame:
        return with_severity(table, covariates)

    def findings(self, table: DataFrame, measures: Mapping[str, Measure], which: str) -> Iterator[str]:
        return breathing_findings(table, measures, which)

    def summary(self, groups: Mapping[str, DataFrame], measures: Mapping[str, Measure]) -> Iterator[Summary]:
        return breathing_summary(groups, measures)

    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        if not scored.has(Basis.BREATHING):
            findings.explain(self.without_input)
            return
        events = scored.spans[scored.among(IN_AHI)]
        minutes = minutes_of(scored.is_asleep)
        findings.add_value("", SLEEP, "ahi", _ahi(scored), "/h", minutes, scored.count(events))
        _add_parts(night, scored, events, findings)
        _add_types(scored, events, findings)
        drops = None
        for signal in signals.values():
            spo2 = clean_spo2(night, signal, findings.stages, self.oximetry)
            _add_burden(scored, events, spo2, findings)
            drops = detected_drops(night, scored, spo2, findings.origin_s)
        if not signals:
            findings.explain("no SpO2 channel")
        if drops is None:
            drops = _scored_drops(night, scored, events, findings.origin_s)
            findings.figures[FROM_MARKS] = float(drops is not None)
        if drops is None:
            findings.explain("no desaturations with a depth")
        else:
            add_criteria(findings, "ahi", SLEEP, scored, drops, _has_arousal(night, scored, findings))
