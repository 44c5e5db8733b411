"""Find and check what a command works on: its store, job and cohort. Nothing is written here."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from pydantic import JsonValue, model_validator
from pydantic_core import to_jsonable_python

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.registry import measurements, with_analysis_settings
from sleepbatch.errors import Notice, UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.experiments import trials
from sleepbatch.job.leads import with_leads
from sleepbatch.job.loading import TomlTable, full_key, is_built_in, load_job, store_options, to_remember
from sleepbatch.job.plugins import Plugins, read_plugins
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.migrations.names import with_lists_of_files
from sleepbatch.migrations.settings import older_overrides
from sleepbatch.parameters import PathOrUrl
from sleepbatch.pipeline.detector_models import DetectorModel, find_detector_models
from sleepbatch.pipeline.forgetting import (
    is_forgotten,
    job_without_names,
    with_names_passed_on,
    without_forgotten,
)
from sleepbatch.pipeline.needs import LEARNING_STEPS
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.validation import load_plugins, validate
from sleepbatch.reporting.nights.columns import (
    EVENTS_FROM,
    check_night_columns,
    grouping_names,
    refuse_wildcard,
)
from sleepbatch.scratch import sweep
from sleepbatch.sources.discovery import discover, settled
from sleepbatch.sources.entry import COVARIATE_PREFIX, Cohort
from sleepbatch.sources.private_columns import left_out_hint
from sleepbatch.stagers.registry import find_stager
from sleepbatch.stagers.stager import NightStager
from sleepbatch.store import paths
from sleepbatch.store.forgotten import Forgotten
from sleepbatch.store.model import FROM_MODEL, ModelCard, SavedModel
from sleepbatch.store.staleness import Record
from sleepbatch.store.store import Marker, Store
from sleepbatch.text import listed


class SavedCohort(Record):
    """The cohort as it was when the source was last read."""

    cohort: Cohort

    _older_form = model_validator(mode="before")(with_lists_of_files)


@dataclass(frozen=True)
class Setup:
    """What stays the same throughout one command."""

    store: Store
    marker: Marker | None
    """The store's marker as the command found it. None for a new store."""
    by_model: bool
    """True if `predict` made the store. It then holds a model's predictions, and no experiments."""
    job: Job
    plugins: Plugins
    cohort: Cohort
    source_is_read: bool
    """False if the cohort is the one that the store remembers."""
    earlier: Cohort | None = None
    """The cohort that the store remembers."""
    overrides: Mapping[str, JsonValue] | None = None
    """See `Marker.overrides`."""
    forgotten: Forgotten = field(default_factory=Forgotten)
    stager: NightStager | None = None
    steps: frozenset[str] = frozenset()
    """The steps that the user asks for. What an older version left of any other step stays in use."""
    kept_out: Sequence[str] = ()
    """The source's recordings of forgotten people. Only the terminal may name them."""
    staged_with: Experiment | None = None
    """See `Marker.staged_with`."""
    outcome_model: SavedModel | None = None
    """The model of an outcome that `predict` applies."""
    detector_models: Mapping[str, DetectorModel] = field(default_factory=dict)

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements(
            self.job, self.plugins, {place: own.copy for place, own in self.detector_models.items()}
        )

    @property
    def detectors_roles(self) -> list[str]:
        return [role for own in self.detector_models.values() for role in own.copy.card.trained_job.channels]

    @property
    def learns_epochs(self) -> bool:
        return bool(self.steps & LEARNING_STEPS) and not self.job.learns_outcome

    @property
    def stagers_job(self) -> Job:
        """The job as it was before an outcome took the place of the stager's experiment."""
        if self.staged_with is None:
            return self.job
        return self.job.model_copy(update={"experiment": self.staged_with, "experiments": []})

    @property
    def is_synthetic(self) -> bool:
        return self.cohort.synthetic or self.job.source.synthetic

    @property
    def has_imported_features(self) -> bool:
        """True if the source is a table of features that were computed elsewhere."""
        return any(entry.table_parts for entry in self.cohort.entries[:1])

    @cached_property
    def changes_kept_channels(self) -> bool:
        remembered = load_job(None, {}, self.marker.job) if self.marker else self.job
        return remembered.source.keep_channels != self.job.source.keep_channels

    def new_marker(self) -> Marker:
        overrides = None if self.overrides is None else dict(self.overrides)
        return Marker(
            job=to_remember(self.job),
            for_model=self.by_model,
            overrides=overrides,
            staged_with=self.staged_with and self.staged_with.model_dump(mode="json"),
            forgotten=self.forgotten,
        )

    def forgetting(self, forgotten: Forgotten) -> Self:
        """Leave these people out of the cohort, and their names out of the job."""
        earlier = self.earlier and without_forgotten(self.earlier, forgotten)
        if self.source_is_read:
            forgotten = with_names_passed_on(forgotten, self.cohort, earlier)
        kept_out = [entry.recording for entry in self.cohort.entries if is_forgotten(entry, forgotten)]
        cohort = without_forgotten(self.cohort, forgotten)
        job = job_without_names(self.job, cohort, forgotten)
        if job.source.include != self.job.source.include and job.source.include:
            cohort = replace(cohort, found_with=cohort.found_with | {"include": job.source.include.pattern})
        return replace(self, job=job, cohort=cohort, earlier=earlier, forgotten=forgotten, kept_out=kept_out)

    def reading(self, source: Location) -> Self:
        """Take the cohort from the source as it is now."""
        cohort = discover(source, self.job.source, earlier=self.earlier)
        return replace(self, cohort=cohort, source_is_read=True).forgetting(self.forgotten)

    def waiting_settings(self) -> list[Notice]:
        """A warning for each setting that has changed since the source was last read."""
        now = self.job.source.model_dump(mode="json")
        return [
            Notice(
                "waiting_setting",
                f"The new source.{key} has no effect until sleepbatch convert or run reads the source.",
            )
            for key, value in self.cohort.found_with.items()
            if now.get(key) != value
        ]

    def check_covariates(self) -> None:
        """Raise UsageError if the report's settings name a covariate that the cohort lacks."""
        wanted = [*grouping_names(self.job, self.cohort), *self.job.report.references]
        if self.job.report.apart != "cohort":
            wanted.append(self.job.report.apart)
        for name in wanted:
            refuse_wildcard("group_by", name, self.cohort)
            if name != EVENTS_FROM:
                self._require_covariate("report", name.removeprefix(COVARIATE_PREFIX))
        check_night_columns(self.job, self.cohort, self.measurements)

    def check_outcomes(self) -> None:
        for trial in trials(self.job):
            self._require_covariate("experiment.outcome", str(trial.settings.outcome))

    def _require_covariate(self, setting: str, name: str) -> None:
        if self.cohort.covariate_named(name):
            return
        known = self.cohort.covariate_keys
        hints = [suggestion(name, known) if known else "Add a subjects.csv to the source."]
        if hint := left_out_hint(self.cohort, name):
            hints = [hint]
        elif not self.source_is_read:
            hints.append("If you have just added it to the source, run sleepbatch convert first.")
        raise UsageError(f'{setting}: the cohort has no covariate "{name}". {" ".join(hints)}')


def stager_at(
    place: PathOrUrl,
    job: PathOrUrl | None,
    settings: Mapping[str, object],
    remembered: TomlTable | None = None,
    store: Location | None = None,
) -> NightStager:
    of_plugins = {
        key: value for key, value in settings.items() if key.partition(".")[0] in ("plugins", "store")
    }
    plugins = read_plugins(load_job(job, of_plugins, remembered))
    return find_stager(
        place, store.reaching(place) if store else Location.of(place, **store_options(job, settings)), plugins
    )


def refuse_fixed_settings(keys: Iterable[str]) -> None:
    for key in keys:
        if full_key(key).partition(".")[0] in ("features", "experiment", "experiments", "events"):
            raise UsageError(f"The setting {key} is fixed in a model. Train another model to change it.")


def job_for_model(
    card: ModelCard,
    job: PathOrUrl | None,
    settings: Mapping[str, object],
    remembered: TomlTable | None = None,
) -> Job:
    """Plugins, the source and the cluster come only from the user, and never from the model's file."""
    users_sections = {"plugins", "source", "cluster", "predict", "measure", "report"}
    users_job = load_job(job, {}, remembered)
    chosen = users_job.model_dump(mode="json", by_alias=True, include=users_sections)
    loaded = load_job(None, settings, {key: card.job[key] for key in FROM_MODEL} | chosen)
    return with_leads(loaded)


def _job_store(request: Request) -> tuple[Location, Marker] | None:
    """The store that --job names, if it names one."""
    if request.job is None or is_built_in(str(request.job)):
        return None
    place = Location.of(request.store, **store_options(None, request.settings)).reaching(request.job)
    marker = None if place.info() else Store(place).marker()
    return (place, marker) if marker else None


def _require_named_plugins(request: Request) -> None:
    """The job of another store may need plugins. They are code, so the user must name them."""
    if "plugins" in request.settings or not (lent := _job_store(request)):
        return
    place, marker = lent
    names = [Location(path).name.removesuffix(".py") for path in load_job(None, {}, marker.job).plugins]
    if names:
        copies = [place / paths.plugin(name) for name in names]
        if all(copy.info() for copy in copies):
            setting = shlex.quote(f"plugins={','.join(copy.url for copy in copies)}")
            advice = f"Read its copies. If you trust them, add --set {setting}"
        else:
            advice = f"It has no copy of {listed(names)}. Add --set plugins=PATH"
        raise UsageError(f"The job of {place} uses plugins, which run only if you name them. {advice}")


def _overrides(
    request: Request, marker: Marker | None, stager: NightStager | None
) -> dict[str, JsonValue] | None:
    """The remembered overrides of a model's settings, and then the new ones. A job file starts afresh."""
    earlier = marker.overrides if marker and request.job is None else {}
    if lent := _job_store(request):
        earlier = lent[1].overrides or {}
    if earlier is None:
        if marker is None or stager is None:
            return None
        earlier = older_overrides(marker, stager.card)
    new = {
        key: to_jsonable_python(value)
        for key, value in request.settings.items()
        if key.partition(".")[0] in ("name", "seed", "channels")
    }
    return {key: value for key, value in earlier.items() if key not in new} | new


def _beside_stager(job: Job, marker: Marker, *, is_staging: bool) -> tuple[Job, Experiment | None]:
    """A staged store can learn an outcome. Return its job, and then the stager's own settings."""
    earlier = load_job(None, {}, marker.job)
    if is_staging:
        if not earlier.names_outcome:
            return job, None
        kept = {name: getattr(earlier, name) for name in ("experiment", "experiments", "primary")}
        return job.model_copy(update=kept), job.experiment
    if not (job.names_outcome or marker.staged_with):
        return job, None
    # A job file must not replace the channels and features from which the nights were staged.
    job = job.model_copy(update={name: getattr(earlier, name) for name in ("channels", "features")})
    return job, Experiment.model_validate(marker.staged_with or earlier.experiment)


def _with_kept_channels(job: Job, request: Request, marker: Marker | None) -> Job:
    """A new store of predict holds few channels. It then keeps its choice until the user names another."""
    kept = load_job(None, {}, marker.job).source.keep_channels if marker else "shown"
    if not (request.is_predict or (marker and kept == "shown")):
        return job
    given = {
        key: value for key, value in request.settings.items() if full_key(key).startswith(("source", "store"))
    }
    if "keep_channels" in load_job(request.job, given).source.model_fields_set:
        return job
    return job.model_copy(update={"source": job.source.model_copy(update={"keep_channels": kept})})


def read_setup(
    request: Request,
    source: PathOrUrl | None = None,
    model: PathOrUrl | None = None,
    *,
    runs_plugins: bool = False,
    keeps_stages: bool = False,
) -> Setup:
    """Without `source`, the store must exist, and the cohort is the one that it remembers.

    Unless `runs_plugins` is set, the plugins are only read, and need not exist. With `keeps_stages`, a
    source may be read into a store that `predict` has staged, although no stager is named.
    """
    sweep()
    store = Store(Location.of(request.store, **store_options(request.job, request.settings)))
    marker = store.marker()
    if marker is None:
        if source is None:
            raise UsageError(f"{store.root} is not a store. Make one with: sleepbatch run SOURCE --out STORE")
        store.check_vacant()

    _require_named_plugins(request)
    by_model, remembered = (marker.for_model, marker.job) if marker else (model is not None, None)
    if model is not None and not by_model:
        raise UsageError(f"{store.root} holds experiments of its own. Choose another --out.")
    stager = (
        None if model is None else stager_at(model, request.job, request.settings, remembered, store.root)
    )
    overrides = _overrides(request, marker, stager) if by_model else None
    if stager:
        job = job_for_model(stager.card, request.job, {**(overrides or {}), **request.settings}, remembered)
    else:
        job = load_job(request.job, request.settings, remembered)
        if source is not None and by_model and not (job.learns_outcome or keeps_stages):
            raise UsageError(f"{store.root} holds a model's predictions. Choose another --out.")
    job, staged_with = _with_kept_channels(job, request, marker), None
    if marker and by_model:
        job, staged_with = _beside_stager(job, marker, is_staging=stager is not None)
    job = with_analysis_settings(job, load_job(None, {}, remembered).measure.model_extra or {})
    plugins = read_plugins(job, may_be_missing=not runs_plugins)
    # A remembered job was valid when it was stored, and checking it again would import the kernels.
    if to_remember(job) != remembered:
        validate(job)
    models = find_detector_models(job, store)
    if runs_plugins:
        load_plugins(
            job, plugins, measurements(job, plugins, {place: own.copy for place, own in models.items()})
        )

    saved = store.load(SavedCohort, paths.COHORT)
    earlier = settled(saved.cohort, job.source) if saved else None
    if source is not None:
        cohort = discover(Location.of(source, **job.source.storage()), job.source, earlier=earlier)
    elif earlier is not None:
        cohort = earlier
    else:
        raise UsageError(
            f"{store.root} has no recordings yet. Run: sleepbatch run SOURCE --out {request.store}"
        )
    setup = Setup(
        store, marker, by_model, job, plugins, cohort, source is not None, earlier, overrides, stager=stager
    )
    setup = replace(setup, staged_with=staged_with, detector_models=models)
    setup = setup.forgetting(marker.forgotten) if marker else setup
    if not setup.cohort.entries:
        raise UsageError(
            f"Everyone in the source has been forgotten in {store.root}, so there is nothing to do."
        )
    return setup
