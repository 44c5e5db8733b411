"""Gather what the store knows, and write the report. Results that are out of date are never shown."""

import base64
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sleepbatch.analysis.inputs import RecordingInputs, ReportInputs
from sleepbatch.cluster.runner import code_version
from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.experiments import primary
from sleepbatch.job.loading import to_remember
from sleepbatch.sleep.events import Event
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.sources.entry import Entry
from sleepbatch.steps.dataset import dataset_of
from sleepbatch.steps.evaluate import Experiments
from sleepbatch.steps.predict import saved_prediction
from sleepbatch.steps.rank import saved_ranking
from sleepbatch.steps.recordings import older_readers_warning, recording_rows
from sleepbatch.steps.train import versions
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Featured, Outcome, Ranking, Receipt, Work, fingerprint, why_stale
from sleepbatch.store.store import partition, state_path

REPORT = state_path("report")
PAGE = "report/index.html"


class Results:
    """The results that are up to date, and notes on those that are not."""

    def __init__(self, space: Workspace) -> None:
        self.space = space
        dataset = dataset_of(space, scored_only=not space.for_model)
        self.outcomes: list[Outcome] = []
        self.trials = {}
        self.ranking: Ranking | None = None
        plan = space.feature_plan()
        self.notes = [*space.cohort.notes, *space.cohort.warnings, *space.waiting_settings()]
        self.notes += [
            *older_readers_warning(space),
            *(plan.notes if plan else ()),
            *space.channel_warnings(),
        ]
        if space.for_model:
            saved, reason = saved_prediction(space, dataset)
            self.outcomes = [saved] if saved and not reason else []
        elif dataset:
            experiments = Experiments(space, dataset)
            self.outcomes, self.trials = (
                experiments.fresh(),
                {trial.name: trial for trial in experiments.trials},
            )
            self.ranking = saved_ranking(space, dataset)[0]
            if stale := experiments.stale():
                self.notes.append(
                    f"Left out because they are not up to date: {abbreviate(stale)}. Run sleepbatch evaluate."
                )
        else:
            self.notes.append(f"There is no classifier section, because {why_no_features(space)}.")
        name = primary(space.job).name
        self.primary = next((o for o in self.outcomes if space.for_model or o.name == name), None)

    def keys(self) -> dict[str, str]:
        space = self.space
        receipts = [
            (r.converted.keys, r.converted.warnings, r.featured and r.featured.keys)
            for _, r in space.usable()
        ]
        cohort = [(e.recording, e.subject, e.covariates, e.lights) for e in space.cohort.entries]
        return {
            "the recordings": fingerprint(
                receipts,
                cohort,
                space.failures(),
                space.cohort.unpaired,
                space.cohort.unread,
                self.notes,
                space.synthetic,
            ),
            "the results": fingerprint([o.keys for o in self.outcomes], self.ranking and self.ranking.keys),
            "the job": fingerprint(to_remember(space.job)),
            "sleepbatch": code_version(),
        }

    def saved(self) -> Work | None:
        return next(iter(self.space.store.load(Work, [REPORT] if REPORT in self.space.sizes else [])), None)

    def why_stale(self) -> str | None:
        return why_stale(self.saved(), self.keys(), self.space.sizes)


def why_no_features(space: Workspace) -> str:
    receipts = [receipt for _, receipt in space.usable()]
    if not any(receipt.converted.identity for receipt in receipts):
        return "the source has scorings but no signals"
    try:
        plan = space.required_feature_plan()
    except UsageError:
        return "no recording has the channels that the job asks for (sleepbatch features says which)"
    if plan is None and not space.imported:
        return "no recording has an EEG channel (name one with --set channels.eeg=NAME)"
    if not all(receipt.featured for receipt in receipts if receipt.converted.identity):
        return "the features are not computed yet"
    return "no recording has both up-to-date features and " + (
        "scored events" if space.job.events else "scored stages"
    )


def _recording_inputs(
    space: Workspace, entry: Entry, receipt: Receipt, outcome: Outcome | None, with_events: bool
) -> RecordingInputs:
    events = []
    path = partition("events", receipt.subject, receipt.recording)
    if with_events and path in receipt.converted.files:
        columns = space.store.read_table(path).to_pydict()
        events = list(map(Event, columns["onset_s"], columns["duration_s"], columns["type"]))
    predicted = None
    if outcome and receipt.recording in outcome.hypnograms:
        characters = np.frombuffer(outcome.hypnograms[receipt.recording].encode(), "u1")
        predicted = np.maximum(characters.astype(int) - ord("0"), NO_CLASS).astype("i1")
    featured = receipt.featured or Featured(keys={})
    return RecordingInputs(
        entry=entry,
        conversion=receipt.converted,
        events=events,
        channels={role: tuple(name.split(" minus ")) for role, name in featured.channels.items()},
        spectra={
            stage: np.frombuffer(base64.b64decode(text), "<f4") for stage, text in featured.spectra.items()
        },
        predicted=predicted,
    )


def _report_inputs(space: Workspace, results: Results, *, with_events: bool) -> ReportInputs:
    outcome = results.primary
    with ThreadPoolExecutor(1 if space.store.root.is_local else 16) as pool:
        futures = [
            pool.submit(_recording_inputs, space, entry, receipt, outcome, with_events)
            for entry, receipt in space.usable()
        ]
    prediction_paths = [path for path in outcome.files if path.endswith(".parquet")] if outcome else []
    return ReportInputs(
        job=space.job,
        cohort=space.cohort,
        recording_rows=recording_rows(space),
        usable=[future.result() for future in futures],
        synthetic=space.synthetic,
        stages_are_predicted=space.for_model,
        notes=results.notes,
        outcomes=results.outcomes,
        trials=results.trials,
        primary=outcome,
        ranking=results.ranking,
        read_predictions=lambda: map(space.store.read_table, prediction_paths),
        versions=versions(),
        plugin_names=list(space.plugins),
    )


def write_report(space: Workspace) -> None:
    results = Results(space)
    if results.why_stale() is None:
        return
    from sleepbatch.analysis.csv_files import csv_files
    from sleepbatch.analysis.tables import analyse
    from sleepbatch.page.assembly import build_page

    space.progress.start("report", 1)
    tables = analyse(_report_inputs(space, results, with_events=True))
    files = {f"report/{name}": content for name, content in (csv_files(tables) | build_page(tables)).items()}
    before = results.saved()
    # Until the page is written the receipt lists old and new files alike, so that none is ever orphaned.
    old = before.files if before else {}
    space.store.save(REPORT, Work(keys={}, files=old | dict.fromkeys(files, 0)))
    space.store.remove(path for path in old if path not in files)
    receipt = Work(keys=results.keys())
    for path, content in files.items():
        receipt.files |= space.store.write(path, content)
    space.store.save(REPORT, receipt)
    space.progress.advance("report")
    for name in tables.covariates_without_comparison:
        space.note(f"The report has no comparison by {name}: too few subjects a group, or too many groups.")
    space.ran["report"] += 1
    space.refresh()


def write_rank_tables(space: Workspace) -> None:
    """ranking.csv and imbalance.csv, without the rest of the report."""
    from sleepbatch.analysis.csv_files import rank_files

    for name, content in rank_files(_report_inputs(space, Results(space), with_events=False)).items():
        space.store.write(f"report/{name}", content)
