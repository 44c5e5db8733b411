"""Gather what the store knows for `analysis/`. Results that are out of date are never handed on."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sleepbatch.analysis.inputs import RecordingInputs, ReportInputs
from sleepbatch.errors import abbreviate
from sleepbatch.nightly.spectra import SpectrumAnalysis
from sleepbatch.pipeline.evaluate import fresh_outcomes, older_learner_warning, stale_experiments
from sleepbatch.pipeline.model_card import library_versions
from sleepbatch.pipeline.predict import fresh_prediction
from sleepbatch.pipeline.rank import fresh_ranking
from sleepbatch.pipeline.recordings_table import recording_rows
from sleepbatch.pipeline.setup import Purpose
from sleepbatch.pipeline.view import StoreView
from sleepbatch.sleep.events import Event
from sleepbatch.sources.entry import Entry
from sleepbatch.store import schemas
from sleepbatch.store.predicted_stages import hypnograms_by_recording
from sleepbatch.store.receipts import Outcome, Ranking, Receipt
from sleepbatch.store.spectra import spectra_by_stage
from sleepbatch.store.store import Store

_REMOTE_READERS = 16


@dataclass(frozen=True)
class FreshResults:
    """The results that are up to date, and notes that include what is missing."""

    outcomes: Sequence[Outcome]
    primary: Outcome | None
    ranking: Ranking | None
    spectra: Mapping[str, str]
    """The path of the spectra of each recording that has any."""
    notes: Sequence[str]


def _notes(view: StoreView) -> list[str]:
    setup, recordings = view.setup, view.recordings
    notes = [*setup.cohort.notes, *setup.cohort.warnings, *setup.waiting_settings()]
    notes += [*recordings.older_readers_warning(), *older_learner_warning(view), *recordings.planning.notes]
    if setup.purpose is Purpose.PREDICTIONS:
        return notes
    if not setup.job.has_classifier:
        notes.append("There is no classifier section, because the job has model = none.")
    elif recordings.study is None:
        notes.append(f"There is no classifier section, because {recordings.why_no_dataset()}.")
    elif stale := stale_experiments(view):
        notes.append(
            f"These experiments are left out, because they are not up to date: {abbreviate(stale)}. "
            "Run sleepbatch evaluate."
        )
    return notes


def _fresh_spectra(view: StoreView) -> dict[str, str]:
    recordings, name = view.recordings, SpectrumAnalysis.name
    if recordings.analyses is None or name not in recordings.analyses.names:
        return {}
    return {
        recording: path
        for recording, receipt in recordings.usable.items()
        if name in receipt.analyses and name not in recordings.stale_analyses.get(recording, {})
        for path in receipt.analyses[name].files
    }


def fresh_results(view: StoreView) -> FreshResults:
    if view.setup.purpose is Purpose.PREDICTIONS:
        primary = fresh_prediction(view)
        outcomes = [primary] if primary else []
    else:
        study, outcomes = view.recordings.study, fresh_outcomes(view)
        primary = next((own for own in outcomes if study and own.name == study.primary.name), None)
    return FreshResults(outcomes, primary, fresh_ranking(view), _fresh_spectra(view), _notes(view))


def _read_events(store: Store, receipt: Receipt) -> list[Event]:
    path = schemas.EVENTS.path(receipt.subject, receipt.recording)
    if path not in receipt.conversion.files:
        return []
    columns = store.read_table(path).to_pydict()
    return list(map(Event, columns["onset_s"], columns["duration_s"], columns["type"]))


def _read_predicted_stages(store: Store, outcome: Outcome | None) -> dict[str, np.ndarray]:
    if outcome is None or (path := schemas.PREDICTED_STAGES.path(outcome.name)) not in outcome.files:
        return {}
    return hypnograms_by_recording(store.read_table(path), outcome.classes)


def _usable_recordings(view: StoreView, results: FreshResults, reads_tables: bool) -> list[RecordingInputs]:
    store, usable = view.setup.store, view.recordings.usable
    predicted = _read_predicted_stages(store, results.primary) if reads_tables else {}

    def inputs_of(entry: Entry) -> RecordingInputs:
        receipt, spectra_path = usable[entry.recording], results.spectra.get(entry.recording)
        return RecordingInputs(
            entry=entry,
            conversion=receipt.conversion,
            events=_read_events(store, receipt) if reads_tables else [],
            channels=receipt.channels_used,
            spectra=spectra_by_stage(store.read_table(spectra_path)) if reads_tables and spectra_path else {},
            predicted=predicted.get(entry.recording),
        )

    entries = [entry for entry in view.setup.cohort.entries if entry.recording in usable]
    with ThreadPoolExecutor(1 if store.root.is_local else _REMOTE_READERS) as pool:
        return list(pool.map(inputs_of, entries))


def report_inputs(view: StoreView, results: FreshResults, *, reads_tables: bool = True) -> ReportInputs:
    """Without `reads_tables`, the inputs have no events, spectra or predicted stages."""
    setup, study = view.setup, view.recordings.study
    files = results.primary.files if results.primary else {}
    predictions = [path for path in files if path.startswith(f"{schemas.PREDICTIONS.name}/")]
    return ReportInputs(
        job=setup.job,
        cohort=setup.cohort,
        recording_rows=recording_rows(view.recordings),
        usable=_usable_recordings(view, results, reads_tables),
        synthetic=setup.is_synthetic,
        stages_are_predicted=setup.purpose is Purpose.PREDICTIONS,
        notes=results.notes,
        outcomes=results.outcomes,
        trials=study.trials if study and setup.job.has_classifier else {},
        primary=results.primary,
        ranking=results.ranking,
        read_predictions=lambda: map(setup.store.read_table, predictions),
        versions=library_versions(),
        plugin_names=list(setup.plugins),
    )
