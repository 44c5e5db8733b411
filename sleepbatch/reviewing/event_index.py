"""The index of one kind of event, as the next report will give it."""

import math
from typing import NamedTuple

from sleepbatch.analyses.arousals import ArousalAnalysis
from sleepbatch.analyses.breathing import BreathingAnalysis
from sleepbatch.analyses.home_tests import HomeTestAnalysis
from sleepbatch.analyses.limbs import LimbAnalysis
from sleepbatch.analyses.scored import ScoredMeasurement
from sleepbatch.analyses.sensors import SensorAnalysis
from sleepbatch.night.data import NightData
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.sleep.statistics import Basis
from sleepbatch.store.schemas import MEASURES
from sleepbatch.store.staleness import is_usable

_UNTIL_CHECKED = "Search the whole night and mark it as checked to get an index."


class LiveIndex(NamedTuple):
    label: str
    value: float | None = None
    why: str = ""
    """Why it has no value."""


def _measured(analysis: ScoredMeasurement, measure: str, night: NightData) -> tuple[float, str]:
    output = analysis.compute(night, {})
    rows = output.tables[MEASURES.name].to_pylist() if MEASURES.name in output.tables else []
    values = [row["value"] for row in rows if row["measure"] == measure and row.get("part") is None]
    remarks = output.facts.get("remarks")
    value = values[0] if values and values[0] is not None else math.nan
    return value, "; ".join(remarks) if isinstance(remarks, list) else ""


def _value(recordings: RecordingsView, night: NightData, basis: Basis) -> tuple[float, str]:
    staging = night.staging
    if basis is Basis.BREATHING and not staging.in_use:
        sensors = SensorAnalysis.of(recordings.setup.job)
        if sensors.name not in night.used and sensors.applies(night, sensors.choose("", night.montage)):
            return math.nan, "the next report must first find when the sensors were lost"
        return _measured(HomeTestAnalysis(), "rei", night)
    if not staging.in_use:
        return math.nan, "the night has no stages"
    if basis is Basis.BREATHING:
        events = night.events_in_use.in_window(staging, staging.main_night)
        ahi = BreathingAnalysis.of(recordings.setup.job).period_columns(staging, events)["ahi"]
        return ahi if isinstance(ahi, float) else math.nan, "no sleep could be analysed"
    if basis is Basis.AROUSALS:
        return _measured(ArousalAnalysis(), "arousal_index", night)
    return _measured(LimbAnalysis(), "lm_index", night)


def live_index(recordings: RecordingsView, night: NightData, basis: Basis) -> LiveIndex:
    """`night` is opened, and still has the results that its corrections have made out of date."""
    of_breathing = "AHI" if night.staging.in_use else "REI"
    label = {Basis.AROUSALS: "Arousal index", Basis.LIMBS: "Limb movement index"}.get(basis, of_breathing)
    sources, reasons = night.event_sources, recordings.reasons_of(night.recording)
    if error := night.edits.error or night.event_edits.error:
        return LiveIndex(label, why=error)
    if basis in sources.detectors and not is_usable(reasons.get(sources.detectors[basis])):
        return LiveIndex(
            label, why="The detector must search again, as after a change of stage. Run sleepbatch measure."
        )
    if withheld := sources.why_withheld(basis):
        remedy = _UNTIL_CHECKED if basis in sources.detectors else ""
        return LiveIndex(label, why=f"It is withheld: {'; '.join(withheld)}. {remedy}".strip())
    if not night.events_in_use.has(basis):
        return LiveIndex(label, why=f"These events were not scored, or not understood. {_UNTIL_CHECKED}")
    value, why = _value(recordings, night, basis)
    if math.isnan(value):
        return LiveIndex(label, why=f"There is none, because {why or 'it is undefined'}.")
    return LiveIndex(label, float(value))
