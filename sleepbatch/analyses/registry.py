"""The built-in analyses, and those that one job asks for."""

from collections.abc import Mapping, Sequence

from pydantic import ValidationError

from sleepbatch.analyses.arousals import ArousalAnalysis
from sleepbatch.analyses.breathing import BreathingAnalysis
from sleepbatch.analyses.detectors import Detector, FunctionDetector
from sleepbatch.analyses.eeg import EegMeasurement
from sleepbatch.analyses.export import DetectionsExport
from sleepbatch.analyses.eye_movements import EyeMovementAnalysis
from sleepbatch.analyses.features import FeatureAnalysis
from sleepbatch.analyses.heart import BeatAnalysis, HeartAnalysis
from sleepbatch.analyses.home_tests import HomeTestAnalysis
from sleepbatch.analyses.instants import InstantAnalysis
from sleepbatch.analyses.limbs import LimbAnalysis
from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.oximetry import OximetryAnalysis
from sleepbatch.analyses.position import PositionAnalysis
from sleepbatch.analyses.psgscoring import PsgscoringDetector
from sleepbatch.analyses.quality import QualityAnalysis
from sleepbatch.analyses.roles import FeaturePlan
from sleepbatch.analyses.screening import ScreeningAnalysis
from sleepbatch.analyses.sensors import SensorAnalysis
from sleepbatch.analyses.slow_waves import SlowWaveAnalysis
from sleepbatch.analyses.spectra import SpectrumAnalysis
from sleepbatch.analyses.spindles import SpindleAnalysis
from sleepbatch.analyses.steps import StepAnalysis
from sleepbatch.analyses.trained_detector import TrainedDetector
from sleepbatch.analyses.user import UserAnalysis
from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.loading import explain
from sleepbatch.job.plugins import Plugins
from sleepbatch.job.section import Section
from sleepbatch.job.settings import Job, Measuring
from sleepbatch.night.analysis import Analysis
from sleepbatch.store.model import SavedModel
from sleepbatch.store.schemas import CONVERSION_TABLES, DETECTIONS, EXPERIMENT_TABLES, RECORDINGS, TableSchema

MEASUREMENTS: list[type[Measurement]] = [
    SpindleAnalysis,
    SlowWaveAnalysis,
    SpectrumAnalysis,
    EyeMovementAnalysis,
    OximetryAnalysis,
    BreathingAnalysis,
    PositionAnalysis,
    HomeTestAnalysis,
    ArousalAnalysis,
    LimbAnalysis,
    HeartAnalysis,
]
"""To add an analysis, list it here. The report shows them in this order."""


ROLE_ANALYSES: dict[str, type[Analysis]] = {
    kind.name: kind for kind in (FeatureAnalysis, QualityAnalysis, InstantAnalysis, StepAnalysis)
}


def recording_tables() -> list[TableSchema]:
    """The tables that have a partition for each recording."""
    kinds: list[type[Analysis]] = [*ROLE_ANALYSES.values(), BeatAnalysis, *MEASUREMENTS]
    tables = [*CONVERSION_TABLES, *(table for kind in kinds for table in kind.tables)]
    return list({table.name: table for table in tables}.values())


def all_tables() -> dict[str, TableSchema]:
    """Every table that a store can hold, by name."""
    return {table.name: table for table in (RECORDINGS, *recording_tables(), *EXPERIMENT_TABLES)}


def settings_tables() -> dict[str, type[Section]]:
    """The tables under [measure] that the built-in analyses define."""
    return {name: table for kind in MEASUREMENTS for name, table in kind.defined_tables().items()}


def _invalid(job: Job, problem: str) -> UsageError:
    return UsageError(f"The job {job.name} is not valid:\n{problem}")


def _names(job: Job) -> list[str]:
    """The default stays out of the job, so that a store gets the analyses of later versions."""
    named = job.measure.analyses
    return [kind.name for kind in MEASUREMENTS] if named is None else list(dict.fromkeys(named))


def _checked_names(job: Job) -> list[str]:
    built_in, names = [kind.name for kind in MEASUREMENTS], _names(job)
    taken = {*settings_tables(), *Measuring.model_fields}
    others = (PsgscoringDetector.name, *job.measure.model_folders)
    names += dict.fromkeys(name for name in job.measure.detectors if name not in others)
    for name in names:
        function = name.rpartition(":")[2]
        if ":" not in name and name not in built_in:
            hint = f"{suggestion(name, built_in)} Name a function of your own as plugin:function."
            raise _invalid(job, f'  measure.analyses: there is no analysis "{name}". {hint}')
        if ":" in name and function in taken:
            raise _invalid(
                job,
                f'  measure: the name "{function}" is taken. Rename {name}, or list it only once.',
            )
        taken |= {function} if ":" in name else set()
    return names


def with_analysis_settings(job: Job, remembered: Mapping[str, object]) -> Job:
    """Check the tables under [measure], and fill in their defaults. `remembered` is the store's [measure]."""
    names, given = _checked_names(job), job.measure.model_dump(mode="json")
    tables = settings_tables()
    functions = [name.rpartition(":")[2] for name in names if ":" in name]
    settings = {name: given.pop(name) for name in Measuring.model_fields}
    for name, table in tables.items():
        try:
            settings[name] = table.model_validate(given.pop(name, {})).model_dump(mode="json")
        except ValidationError as error:
            raise _invalid(job, explain(error, ("measure", name), table)) from None
    for name, value in given.items():
        if value == "":  # This removes a table that the store remembers.
            continue
        # The table of a function stays while the function is switched off.
        if not (isinstance(value, dict) and (name in functions or value == remembered.get(name))):
            raise _invalid(
                job,
                f"  measure.{name}: there is no such setting. {suggestion(name, [*settings, *functions])}",
            )
        settings[name] = value
    return job.model_copy(update={"measure": Measuring.model_validate(settings)})


def _detector(name: str, job: Job, plugins: Plugins, models: Mapping[str, SavedModel]) -> Detector:
    if name in job.measure.model_folders:
        return TrainedDetector.applying(models[name], job, plugins, job.measure.model_folders.index(name) + 1)
    if name == PsgscoringDetector.name:
        return PsgscoringDetector.of(job)
    arguments = (job.measure.model_extra or {}).get(name.rpartition(":")[2], {})
    return FunctionDetector(name, arguments, plugins, (), job.source.event_names)


def measurements(job: Job, plugins: Plugins, models: Mapping[str, SavedModel]) -> list[Measurement]:
    """Every built-in one, whether it is switched on or not, and then the job's functions.

    The job must have come through `with_analysis_settings`. `models` has each of its trained detectors.
    """
    names, tables = _names(job), job.measure.model_extra or {}
    built_in = [*(kind.of(job) for kind in MEASUREMENTS), ScreeningAnalysis.of(job)]
    # A new built-in analysis must not take a name from a job that does not ask for it.
    reserved = frozenset(
        measure.name
        for analysis in built_in
        for measure in analysis.measures()
        if analysis.name in (*names, ScreeningAnalysis.name) or measure.name in analysis.always_listed
    )
    functions = [
        UserAnalysis(name, tables.get(name.rpartition(":")[2], {}), plugins, reserved)
        for name in names
        if ":" in name
    ]
    detectors = [_detector(name, job, plugins, models) for name in dict.fromkeys(job.measure.detectors)]
    return [*built_in, *functions, *detectors]


def role_analyses(job: Job, plan: FeaturePlan, plugins: Plugins) -> list[Analysis]:
    if job.events:
        return [InstantAnalysis.of(job, roles=plan.roles, columns=list(plan.roles.roles))]
    if job.sought:
        kinds = {role: wanted.kind for role, wanted in plan.roles.roles.items()}
        return [StepAnalysis(roles=plan.roles, detect=job.sought.names, step_s=job.step_s, kinds=kinds)]
    features = [FeatureAnalysis(roles=plan.roles, slots=plan.slots, plugins=plugins)] if plan.slots else []
    return [*features, QualityAnalysis(plan.roles)]


def measuring_analyses(job: Job, every: Sequence[Measurement]) -> list[Analysis]:
    """`every` is the result of `measurements`."""
    names = {*_names(job), *(analysis.name for analysis in every if isinstance(analysis, Detector))}
    if any(isinstance(analysis, EegMeasurement) and analysis.name in names for analysis in every):
        names.add(ScreeningAnalysis.name)
    measuring = [analysis for analysis in every if analysis.name in names]
    detectors = [analysis.name for analysis in measuring if DETECTIONS in analysis.tables]
    export = [DetectionsExport(detectors)] if job.measure.export and measuring else []
    beats = [BeatAnalysis.of(job)] if HeartAnalysis.name in names else []
    needs_sensors = any(SensorAnalysis.name in analysis.uses for analysis in measuring)
    sensors = [SensorAnalysis.of(job)] if needs_sensors else []
    return [*beats, *sensors, *measuring, *export]
