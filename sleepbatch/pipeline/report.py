"""The report step: gather the results that are up to date, and write the tables and the page."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

from sleepbatch.cluster.workers import code_version
from sleepbatch.errors import Notice, abbreviate, counted, grouped
from sleepbatch.job.loading import to_remember
from sleepbatch.job.settings import Storage
from sleepbatch.migrations.settings import check_older_grouping
from sleepbatch.pipeline.execution import Execution, Step, StepCheck
from sleepbatch.pipeline.learning_steps import (
    fresh_outcomes,
    fresh_ranking,
    has_older_scores,
    stale_experiments,
)
from sleepbatch.pipeline.listing import listing_of
from sleepbatch.pipeline.night_digests import night_digests
from sleepbatch.pipeline.people import (
    experiment_reasons,
    fresh_people,
    fresh_people_ranking,
    why_applied_again,
)
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.pipeline.train import library_versions
from sleepbatch.pipeline.view import StoreView, edits_key
from sleepbatch.reporting.digests import NightDigests
from sleepbatch.reporting.inputs import NightInputs, RunInputs, ScoreInputs
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sources.manifest import MANIFEST_NAME
from sleepbatch.sources.positions import has_standard_layouts
from sleepbatch.sources.pseudonyms import without_file_names
from sleepbatch.store import paths
from sleepbatch.store.cache import read_values, write_values
from sleepbatch.store.outcomes import Outcome, Ranking, ReportReceipt
from sleepbatch.store.people import APPLIED, PeopleResult
from sleepbatch.store.predictions import hypnograms_by_recording
from sleepbatch.store.schemas import PREDICTED_STAGES
from sleepbatch.store.staleness import Input, Keys, Reason, Work, fingerprint, why_stale
from sleepbatch.store.store import Store
from sleepbatch.text import listed

_CACHE = "sections"


@dataclass(frozen=True)
class FreshResults:
    """The results that are up to date, and notes that include what is missing."""

    outcomes: Sequence[Outcome]
    primary: Outcome | None
    ranking: Ranking | None
    people: Sequence[PeopleResult]
    notes: Sequence[str]
    missing_steps: Sequence[Notice]
    """A warning for each step whose results are left out. They are among the notes too."""


_OLDER_RESULTS = {
    "convert": (
        "older_conversion",
        "converted {}, and this one reads some files differently",
        "sleepbatch convert or run on its source",
    ),
    "features": (
        "older_analyses",
        "checked the signals or computed the features of {}, and this one does so differently",
        "sleepbatch features",
    ),
    "predict": ("older_predictions", "staged {}, and this one stages differently", "sleepbatch predict"),
    "measure": (
        "older_measures",
        "measured {}, and this one has corrected a measure or a spectrum",
        "sleepbatch measure or report",
    ),
    "evaluate": (
        "older_scores",
        "computed the classifier scores, and this one learns differently",
        "sleepbatch evaluate and sleepbatch train",
    ),
}


def older_version_warnings(view: StoreView) -> list[Notice]:
    """Name the results that stay in use only until their step is run."""
    warnings = []
    for step, (kind, deed, command) in _OLDER_RESULTS.items():
        count = has_older_scores(view) if step == "evaluate" else len(view.recordings.made_by_older(step))
        if count:
            text = f"An earlier version of sleepbatch {deed.format(counted(count, 'recording'))}."
            warnings.append(Notice(kind, f"{text} To bring the store up to date, run {command}."))
    return warnings


def _notes(view: StoreView) -> list[str]:
    setup, recordings = view.setup, view.recordings
    warnings = [*setup.cohort.unreachable_warnings(), *setup.cohort.warnings, *setup.waiting_settings()]
    warnings += older_version_warnings(view)
    warnings += [*recordings.planning.warnings, *view.edits.warnings]
    notes = [
        *setup.cohort.notes,
        *recordings.planning.notes,
        *(f"Warning: {notice}" for notice in grouped(warnings)),
    ]
    if setup.by_model:
        return notes
    notes += recordings.unscored_advice("SOURCE")
    if setup.job.learns_outcome or APPLIED in view.people:
        return notes
    if not setup.job.has_classifier:
        notes.append("There is no classifier section, because the job has model = none.")
    elif recordings.study is None:
        notes.append(f"There is no classifier section, because {recordings.why_no_dataset()}.")
    return notes


def _missing_steps(view: StoreView) -> list[Notice]:
    recordings, texts = view.recordings, []
    if recordings.stale_in(*recordings.analyses.names_in("features")):
        texts.append("The features and signal checks are missing or out of date. Run sleepbatch features.")
    if APPLIED in view.people and (reason := why_applied_again(view)):
        texts.append(f"The predicted outcomes are left out, because {reason}. Run sleepbatch predict again.")
    if stale := [*stale_experiments(view), *(name for name, why in experiment_reasons(view).items() if why)]:
        texts.append(
            f"These experiments are left out, because they are not up to date: {abbreviate(stale)}. "
            "Run sleepbatch evaluate."
        )
    if names := [name for name in recordings.analyses.names_in("measure") if recordings.stale_in(name)]:
        missing = recordings.stale_in(*names)
        texts.append(
            f"The results of {listed(names)} are left out for {counted(len(missing), 'recording')}, because "
            f"they are missing or out of date: {abbreviate(missing)}. Run sleepbatch measure."
        )
    return [Notice("missing_step", text) for text in texts]


def fresh_results(view: StoreView) -> FreshResults:
    study, outcomes = view.recordings.study, [view.prediction] if view.prediction else fresh_outcomes(view)
    primary = view.prediction or next(
        (outcome for outcome in outcomes if study and outcome.name == study.primary.name), None
    )
    missing_steps = _missing_steps(view)
    notes = [*_notes(view), *map(str, missing_steps)]
    ranking = fresh_people_ranking(view) if view.setup.job.learns_outcome else fresh_ranking(view)
    return FreshResults(outcomes, primary, ranking, fresh_people(view), notes, missing_steps)


def _hidden(view: StoreView, text: object, *recordings: object) -> str:
    """A manifest may give pseudonyms, and the report is sent around."""
    entries = view.recordings.entries
    if view.setup.cohort.layout != "manifest":
        return str(text)
    return without_file_names(str(text), [entries[str(name)] for name in recordings or entries])


def night_inputs(view: StoreView, digests: NightDigests) -> NightInputs:
    setup, recordings = view.setup, view.recordings
    return NightInputs(
        job=setup.job,
        measurements=setup.measurements,
        cohort=setup.cohort,
        recording_rows=[
            row | {"error": _hidden(view, row["error"], row["recording"])} if row["error"] else row
            for row in view.listing.rows
        ],
        warnings=[
            replace(own, text=_hidden(view, own.text, *own.recordings)) for own in view.listing.warnings
        ],
        usable=recordings.brief_nights,
        synthetic=setup.is_synthetic,
        stages_are_predicted=setup.by_model,
        applying=recordings.reasons,
        digests=digests,
    )


def _score_inputs(view: StoreView) -> ScoreInputs:
    setup, study, results = view.setup, view.recordings.study, fresh_results(view)
    usable = view.recordings.brief_nights
    predicted = {night.recording: own for night in usable if (own := night.staging.predicted)}
    if (
        (primary := results.primary)
        and not primary.staged
        and (path := PREDICTED_STAGES.path(primary.name)) in primary.files
    ):
        tested = hypnograms_by_recording(setup.store.read_table(path), primary.classes)
        predicted = {name: Hypnogram.of_classes(indices, primary.members) for name, indices in tested.items()}
    return ScoreInputs(
        job=setup.job,
        layout=setup.cohort.layout,
        usable=usable,
        synthetic=setup.is_synthetic,
        stages_are_predicted=view.setup.by_model,
        outcomes=results.outcomes,
        trials=study.trials if study and setup.job.has_classifier else {},
        primary=primary,
        primary_columns=study.dataset.chosen_columns(study.primary.settings) if study else (),
        ranking=results.ranking,
        people=results.people,
        predicted={name: own for name, own in predicted.items() if not own.is_empty},
    )


def _run_inputs(view: StoreView) -> RunInputs:
    source, settings = view.setup.cohort.source, to_remember(view.setup.job)
    private = {*Storage.model_fields, "predictions", "subjects"}
    public = {key: value for key, value in settings["source"].items() if key not in private}
    folders = view.setup.job.measure.model_folders
    detectors = ["a trained model" if name in folders else name for name in settings["measure"]["detectors"]]
    measure = settings["measure"] | {"detectors": detectors}
    return RunInputs(
        source_name=f"{source.parent.name}/{source.name}"
        if MANIFEST_NAME.fullmatch(source.name)
        else source.name,
        notes=[_hidden(view, note) for note in fresh_results(view).notes],
        settings={**settings, "source": public, "measure": measure, "plugins": list(view.setup.plugins)},
        versions={**library_versions(), "statsmodels": version("statsmodels")},
    )


def _section_keys(
    view: StoreView, nights: NightInputs, scores: ScoreInputs, run: RunInputs
) -> dict[str, str]:
    """A night's digest has a key of its entry, its results, its corrections, the code and most of the job."""
    job, digests = view.setup.job, sorted(nights.digests.by_recording("key").items())
    shared = code_version(), run.versions, nights.synthetic, has_standard_layouts()
    scored = [
        (own.recording, own.subject, own.conversion.keys, own.conversion.content, own.receipt.channels_used)
        for own in scores.usable
    ]
    return {
        "nights": fingerprint(
            shared, digests, nights.recording_rows, _source(view), job.report.model_dump(exclude={"title"})
        ),
        "scores": fingerprint(
            shared,
            scored,
            scores.layout,
            scores.outcomes,
            scores.ranking,
            scores.people,
            job.report.compare,
            to_remember(job) | {"report": None, "measure": None},
        ),
        "run": fingerprint(run),
    }


class NewReport(NamedTuple):
    files: dict[str, bytes]
    """The content of each file, by its path inside report/."""
    pictures: dict[str, int]
    """The size of each picture of a night. These are written already."""
    warnings: list[Notice]


def _recordings_key(recordings: RecordingsView) -> str:
    """A fingerprint of all that the report says of the single recordings."""
    receipts = [night.receipt.key for night in recordings.brief_nights]
    entries = [(entry.covariates, entry.lights) for entry in recordings.entries.values()]
    return fingerprint(recordings.once(listing_of).rows, receipts, entries)


def _source(view: StoreView) -> tuple[object, ...]:
    cohort = view.setup.cohort
    return cohort.source.name, cohort.layout, cohort.grouping, cohort.unpaired, cohort.unread, cohort.headings


def _keys(view: StoreView) -> Keys:
    results = fresh_results(view)
    works = [*results.outcomes, results.ranking, *results.people]
    return {
        Input.COHORT: fingerprint(view.recordings.once(_recordings_key), _source(view), results.notes),
        Input.RESULTS: fingerprint([work.keys for work in works if work]),
        Input.CORRECTIONS: edits_key(view.edits),
        Input.JOB: fingerprint(to_remember(view.setup.job)),
        Input.VERSION: fingerprint(code_version(), has_standard_layouts()),
    }


def _write_rank_files(view: StoreView) -> None:
    """Write ranking.csv and imbalance.csv, without the rest of the report."""
    from sleepbatch.reporting.scores.ranking import rank_files

    for name, content in rank_files(_score_inputs(view)).items():
        view.setup.store.write(f"report/{name}", content)


def _listed_checksums(store: Store, files: Collection[str]) -> dict[str, str]:
    """A bucket lists a checksum of its own for each file, which spares the download."""
    listing = {f"{paths.REPORT}/{path}": info for path, info in (store.root / paths.REPORT).listing().items()}
    return {path: listing[path].stamp for path in files if path in listing}


def _present_checksums(store: Store, files: Collection[str]) -> dict[str, str]:
    if not store.root.is_local:
        return _listed_checksums(store, files)
    return {path: paths.short_checksum((store.root / path).read_if_there() or b"") for path in files}


def _written_checksums(store: Store, report: NewReport, files: Collection[str]) -> dict[str, str]:
    """A picture has its checksum in its name."""
    if not store.root.is_local:
        return _listed_checksums(store, files)
    of_pictures = {
        path: found["checksum"] for path in files if (found := paths.NIGHT_PICTURE.fullmatch(path))
    }
    return of_pictures | {
        f"{paths.REPORT}/{path}": paths.short_checksum(own) for path, own in report.files.items()
    }


def without_altered_report(view: StoreView) -> StoreView:
    """A file that somebody has changed counts as missing, even if it has kept its size."""
    if view.report is None or not view.report.checksums:
        return view
    now = _present_checksums(view.setup.store, view.report.checksums)
    return view.without_files({path for path, then in view.report.checksums.items() if now.get(path) != then})


def _write(view: StoreView, report: NewReport) -> ReportReceipt:
    store, old_files = view.setup.store, view.report.files if view.report else {}
    sizes = {path: len(content) for path, content in report.files.items()} | report.pictures
    sizes = {f"{paths.REPORT}/{path}": size for path, size in sizes.items()}
    # Until all is written, the receipt lists both old and new files, so that a crash orphans none.
    store.save(paths.REPORT_RECEIPT, Work(keys={}, files=old_files | sizes))
    store.write_changed(paths.REPORT, report.files)
    store.remove({*old_files, *filter(paths.NIGHT_PICTURE.fullmatch, view.sizes)} - sizes.keys())
    checksums = _written_checksums(store, report, sizes)
    receipt = ReportReceipt(keys=_keys(view), files=sizes, warnings=report.warnings, checksums=checksums)
    store.save(paths.REPORT_RECEIPT, receipt)
    return receipt


class ReportStep(Step[NewReport | None]):
    name = "report"
    item = "report"

    def applies(self, view: StoreView) -> bool:
        return True

    def prepare(self, execution: Execution, view: StoreView) -> StoreView:
        if self.name in execution.steps:
            # The first takes about as long as the workers' libraries, and the second as a short night.
            execution.runner.client_will_import += [
                "sleepbatch.reporting.effects.norms",
                "sleepbatch.reporting.assembly",
            ]
            view = without_altered_report(view)
        elif "rank" in execution.steps:
            execution.runner.client_will_import.append("sleepbatch.reporting.scores.ranking")
        return view

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(self.item, why_stale(view.report, _keys(view), view.sizes))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> NewReport | None:
        view.require_predictions()
        if view.recordings.made_by_older("convert") and not view.setup.job.source.subject_pattern:
            check_older_grouping(view.setup.cohort)
        execution.warn(*fresh_results(view).missing_steps)
        if not stale:
            return None
        # These import pandas, SciPy and matplotlib, which a command with nothing to do should not wait for.
        from sleepbatch.reporting.assembly import ReportSources, made_sections, report_files

        store, digests = view.setup.store, night_digests(execution, view)
        execution.runner.progress.start(self.name, 1)
        inputs = night_inputs(view, digests), _score_inputs(view), _run_inputs(view)
        sources = ReportSources(*inputs, _section_keys(view, *inputs), execution.anywhere)
        sections = made_sections(sources, read_values(store, _CACHE), partial(write_values, store, _CACHE))
        files = report_files(sources, sections)
        execution.runner.progress.advance(self.name)
        pictures = {path: size for own in digests.pictures().values() for path, size in own.items()}
        return NewReport(files, pictures, [warning for section in sections for warning in section.warnings])

    def record(self, execution: Execution, view: StoreView, submitted: NewReport | None) -> StoreView:
        earlier = view.report.warnings if view.report and not execution.did_work else []
        if submitted:
            execution.did_work = True
            view = view.with_report(_write(view, submitted))
        warnings = view.report.warnings if view.report else []
        execution.keep_warnings(*(notice for notice in warnings if notice in earlier))
        execution.warn(*warnings)
        return view

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        if "rank" in execution.steps and self.name not in execution.steps:
            _write_rank_files(view)
        return view
