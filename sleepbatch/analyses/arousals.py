"""The arousal index, in all and by cause."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepbatch.analyses.measurement import NightFindings
from sleepbatch.analyses.scored import ScoredMeasurement, add_index
from sleepbatch.night.analysis import ChosenSignals
from sleepbatch.night.events import NightEvents
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_details import (
    LIMB,
    RESPIRATORY,
    SPONTANEOUS,
    cause_named,
    names_an_arousal,
)
from sleepbatch.sleep.event_names import IN_AHI, LIMB_FAMILIES
from sleepbatch.sleep.event_rules import AROUSAL_DELAY_S, NEAR_S, is_first_mark, overlapping
from sleepbatch.sleep.events import are_listed_by_epoch
from sleepbatch.sleep.statistics import Basis, Measure, resting_on

_PER_HOUR = "per hour of sleep"
_MEASURES = (
    Measure("arousal_index", "Arousal index", "/h", f"Arousals, {_PER_HOUR}."),
    Measure(
        "respiratory_arousal_index",
        "Respiratory arousals",
        "/h",
        "Arousals that are so named, or come during a breathing event or within 5 s of its end, "
        f"{_PER_HOUR}.",
        rests_on=(Basis.BREATHING,),
    ),
    Measure(
        "limb_arousal_index",
        "Limb arousals",
        "/h",
        f"Arousals that are so named, or else lie within 0.5 s of a limb movement, {_PER_HOUR}.",
        rests_on=(Basis.LIMBS,),
    ),
    Measure(
        "spontaneous_arousal_index",
        "Spontaneous arousals",
        "/h",
        f"All other arousals, {_PER_HOUR}.",
        rests_on=(Basis.BREATHING,),
    ),
)


def is_arousal(scored: NightEvents) -> np.ndarray:
    """A RERA is a breathing event, unless its name calls it an arousal."""
    is_named = np.array([names_an_arousal(name) for name in scored.names], bool)
    return scored.among(["arousal"]) | (scored.among(["rera"]) & is_named)


@dataclass(frozen=True)
class ArousalAnalysis(ScoredMeasurement):
    name = "arousals"
    basis = Basis.AROUSALS
    always_listed = ("arousal_index",)
    without_input = "arousals were not scored"

    def measures(self) -> Sequence[Measure]:
        return resting_on(_MEASURES, Basis.AROUSALS)

    def methods(self, channels: Sequence[str]) -> list[str]:
        return [
            "The arousal index was the number of arousals that started or ended in sleep, per hour of "
            "sleep. An arousal had the cause that the scorer named. Otherwise it was respiratory during a "
            "breathing event or within 5 s of its end, of the limbs within 0.5 s of a limb movement, and "
            "else spontaneous."
        ]

    def count(
        self, night: Night, signals: ChosenSignals, scored: NightEvents, findings: NightFindings
    ) -> None:
        rows = np.flatnonzero(is_arousal(scored))
        if not (len(rows) or scored.has(Basis.AROUSALS)):
            findings.explain(self.without_input)
            return
        # Two entries in one epoch are two arousals, and nothing shows what each of them followed.
        is_timed = not are_listed_by_epoch(scored.spans[rows])
        rows = rows[is_first_mark(scored.spans[rows])] if is_timed else rows
        arousals, named = (
            scored.spans[rows],
            np.array([cause_named(name) or "" for name in scored.names[rows]], str),
        )
        add_index(findings, "arousal_index", scored, arousals)
        breathing, limbs = (scored.spans[scored.among(kind)] for kind in ((*IN_AHI, "rera"), LIMB_FAMILIES))
        causes = np.select(
            [
                named != "",
                overlapping(arousals[:, [0, 0]], breathing, 0, AROUSAL_DELAY_S),
                overlapping(arousals, limbs, NEAR_S, NEAR_S),
            ],
            [named, RESPIRATORY, LIMB],
            SPONTANEOUS,
        )
        is_known = {
            RESPIRATORY: scored.has(Basis.BREATHING),
            LIMB: scored.has(Basis.LIMBS),
            SPONTANEOUS: scored.has(Basis.BREATHING),
        }
        for cause, was_scored in is_known.items():
            if "" not in named or (is_timed and (was_scored or cause in named)):
                add_index(findings, f"{cause}_arousal_index", scored, arousals[causes == cause])
            elif not is_timed:
                findings.explain("arousals that are listed by epoch have no cause")
            else:
                findings.explain(
                    f"{'limb movements' if cause == LIMB else 'breathing events'} were not scored"
                )
