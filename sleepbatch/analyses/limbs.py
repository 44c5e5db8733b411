"""The indices of limb movements, and of the periodic ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepbatch.analyses.measurement import NightFindings
from sleepbatch.analyses.scored import ScoredMeasurement, add_index
from sleepbatch.night.analysis import ChosenSignals
from sleepbatch.night.events import NightEvents
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_names import IN_AHI, LIMB_FAMILIES, says_periodic, terms
from sleepbatch.sleep.event_rules import (
    NEAR_S,
    in_series,
    is_too_long,
    limb_movements,
    overlapping,
    still_periodic,
)
from sleepbatch.sleep.events import sleep_epochs
from sleepbatch.sleep.statistics import Basis, Measure, resting_on

_MEASURES = (
    Measure(
        "lm_index",
        "Limb movement index",
        "/h",
        "Limb movements of 0.5 to 10 s that are not at a breathing event, per hour of sleep. "
        "Movements that start within 5 s count once.",
    ),
    Measure(
        "plm_index",
        "PLM index",
        "/h",
        "Those in a series of four or more, 5 to 90 s apart, or those that the scorer marked as periodic.",
    ),
)


def _marked_as_periodic(scored: NightEvents) -> np.ndarray | None:
    """None unless the scorer has told periodic movements from isolated ones."""
    rows = np.flatnonzero(scored.among(LIMB_FAMILIES))
    said = [says_periodic(name) for name in scored.names[rows]]
    is_periodic = [
        family == "periodic_limb_movement" if own is None else own
        for own, family in zip(said, scored.families[rows], strict=True)
    ]
    are_plms = ["periodic_limb_movement" in terms(name).kinds for name in scored.names[rows]]
    return scored.spans[rows[is_periodic]] if any(is_periodic) or any(are_plms) else None


@dataclass(frozen=True)
class LimbAnalysis(ScoredMeasurement):
    name = "limbs"
    section = "Limb movements"
    basis = Basis.LIMBS
    always_listed = ("plm_index",)
    without_input = "limb movements were not scored"

    def measures(self) -> Sequence[Measure]:
        return resting_on(_MEASURES, Basis.LIMBS)

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "Limb movements of 0.5 to 10 s counted once if they started within 5 s of each other, and "
            "not at all within 0.5 s of a scored breathing event. They were periodic in a series of at least "
            "four in sleep, 5 to 90 s apart. Where the scorer had marked periodic movements, those were "
            "used, again without any at a breathing event."
        ]

    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        spans = scored.spans[scored.among(LIMB_FAMILIES)]
        movements = limb_movements(spans)
        if not scored.has(Basis.LIMBS):
            findings.explain(self.without_input)
            return
        if len(spans) and not len(movements):
            findings.explain("no single limb movement was scored")
            return
        breathing = scored.spans[scored.among([*IN_AHI, "rera"])]
        is_counted = ~overlapping(movements, breathing, NEAR_S, NEAR_S)
        add_index(findings, "lm_index", scored, movements[is_counted])
        if not scored.has(Basis.BREATHING):
            findings.explain("breathing events were not scored, so movements at them are included")
        if (marked := _marked_as_periodic(scored)) is None:
            asleep = movements[is_counted & (sleep_epochs(movements, scored.all_sleep) >= 0)]
            periodic = asleep[in_series(asleep)]
        else:
            findings.explain("the scorer marked the periodic movements")
            # A long mark spans a whole series.
            are_series = len(marked) > 0 and is_too_long(marked).mean() > 0.5
            periodic = movements[overlapping(movements, marked)] if are_series else limb_movements(marked)
            periodic = still_periodic(periodic, ~overlapping(periodic, breathing, NEAR_S, NEAR_S))
        add_index(findings, "plm_index", scored, periodic)
