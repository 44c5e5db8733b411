"""Gather what the store knows, and write the report. Results that are out of date are never shown."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepbatch.cluster.runner import code_version
from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.experiments import primary
from sleepbatch.job.loading import to_remember
from sleepbatch.job.settings import Experiment, Paper, Storage
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS
from sleepbatch.sources.montages import canonical
from sleepbatch.steps.dataset import dataset_of
from sleepbatch.steps.evaluate import Experiments, trimming_in_words
from sleepbatch.steps.predict import saved_prediction
from sleepbatch.steps.rank import saved_ranking
from sleepbatch.steps.recordings import older_readers_warning, recording_rows
from sleepbatch.steps.train import versions
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Outcome, Ranking, Work, fingerprint, why_stale
from sleepbatch.store.store import state_path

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


def _paper_differences(space: Workspace, paper: Paper, outcomes: Sequence[Outcome]) -> list[str]:
    receipts = [receipt for _, receipt in space.usable()]
    subjects = len({receipt.subject for receipt in receipts})
    found = ["the signals are synthetic"] * space.synthetic
    if paper.layout != space.cohort.layout:
        found.append("this is another cohort")
    elif subjects != paper.subjects:
        found.append(f"there are {subjects} subjects, against the paper's {paper.subjects}")
    if any(len(receipt.converted.stretches) > 1 for receipt in receipts):
        found.append("some nights have gaps in their signal, which changes the mix of classes")
    used = {
        role: {r.featured.channels[role] for r in receipts if r.featured and role in r.featured.channels}
        for role in paper.channels
    }
    if absent := [paper.channels[role] for role, names in used.items() if not names]:
        found.append(f"there is no {abbreviate(absent)}")
    for role, names in used.items():
        if others := sorted(
            name
            for name in names
            if canonical(name.replace(" minus ", "-")) != canonical(paper.channels[role])
        ):
            found.append(f"{abbreviate(others)} stands in for {paper.channels[role]}")
    empty = {
        name
        for o in outcomes
        if o.confusions
        for name, row in zip(o.classes, o.pooled_confusion, strict=True)
        if not row.any()
    }
    found += [f"no row has the class {abbreviate(sorted(empty))}"] * bool(empty)
    return found + ["the classes are this cohort's own event types"] * bool(space.job.events)


def _review_list(space: Workspace, outcome: Outcome) -> Any:
    import pandas as pd

    lists = []
    for path in (path for path in outcome.files if path.endswith(".parquet")):
        night = space.store.read_table(path).to_pandas().query("predicted != 'UNSCORED'")
        probabilities = night[[f"p_{name}" for name in outcome.classes]].to_numpy()
        offset = night["recording"].map(lambda name: space.receipts[name].converted.offset_s)
        second = np.array(outcome.classes)[np.argsort(-probabilities, axis=1, kind="stable")[:, 1]]
        night = night.assign(
            onset_s=offset + EPOCH_S * night["epoch"],
            confidence=probabilities.max(axis=1).round(4),
            runner_up=second,
        )
        least = night.nsmallest(int(np.ceil(space.job.report.review_share * len(night))), "confidence")
        lists.append(least[["recording", "epoch", "onset_s", "predicted", "confidence", "runner_up"]])
    return pd.concat(lists)


def _public_settings(space: Workspace) -> dict[str, Any]:
    """A report gets passed around, so it says nothing of where things are stored."""
    settings = to_remember(space.job)
    settings["source"] = {
        key: value
        for key, value in settings["source"].items()
        if key not in (*Storage.model_fields, "subjects")
    }
    return settings | {"plugins": list(space.plugins)}


def _content(space: Workspace, results: Results) -> Any:
    import pandas as pd

    from sleepbatch.page.content import Content
    from sleepbatch.steps.nights import Nights, scorer_agreement, trimmed_counts

    recordings = pd.DataFrame(recording_rows(space))
    nights = Nights(space, recordings, results.primary)
    settings: Experiment = primary(space.job).settings
    spectra = {
        r.recording: {s: np.frombuffer(base64.b64decode(v), "<f4") for s, v in r.featured.spectra.items()}
        for _, r in space.usable()
        if r.featured and r.featured.spectra
    }
    paper = space.job.paper
    return Content(
        job=space.job,
        layout=space.cohort.layout,
        grouping=space.cohort.grouping,
        synthetic=space.synthetic,
        notes=results.notes,
        unpaired=space.cohort.unpaired,
        unread=space.cohort.unread,
        recordings=recordings,
        nights=nights.frame,
        periods=nights.periods,
        event_names=nights.event_names(),
        rows_left_out=sum(receipt.converted.rows_left_out for _, receipt in space.usable()),
        covariates=nights.covariates,
        hypnograms=nights.hypnograms,
        scored=nights.scored,
        windows=nights.windows,
        counts=trimmed_counts(space, settings.grouping, settings.trim),
        aasm_counts=trimmed_counts(space, GROUPINGS["aasm"], settings.trim),
        trimming=trimming_in_words(settings),
        versions=versions(),
        settings=_public_settings(space),
        predicted_nights=space.for_model,
        full_stages=nights.have_all_stages,
        scorers=scorer_agreement(space),
        spectra=spectra,
        outcomes=results.outcomes,
        trials=results.trials,
        primary=results.primary,
        predicted_statistics=nights.against_predicted(),
        ranking=results.ranking,
        paper_differences=_paper_differences(space, paper, results.outcomes) if paper else [],
        review=_review_list(space, results.primary)
        if space.for_model and results.primary
        else pd.DataFrame(),
    )


def write_report(space: Workspace) -> None:
    results = Results(space)
    if results.why_stale() is None:
        return
    from sleepbatch.page.assembly import build_report
    from sleepbatch.page.blocks import csv_name

    space.progress.start("report", 1)
    files = {f"report/{name}": content for name, content in build_report(_content(space, results)).items()}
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
    for name in space.job.report.group_by:
        if "report/" + csv_name(f"effects_{name}") not in files:
            space.note(
                f"The report has no comparison by {name}: too few subjects a group, or too many groups."
            )
    space.ran["report"] += 1
    space.refresh()


def write_rank_tables(space: Workspace) -> None:
    """ranking.csv and imbalance.csv, without the rest of the report."""
    from sleepbatch.page.architecture import imbalance_table
    from sleepbatch.page.blocks import csv_bytes
    from sleepbatch.page.scores import ranking_table
    from sleepbatch.steps.nights import trimmed_counts

    settings = primary(space.job).settings
    counts = trimmed_counts(space, settings.grouping, settings.trim)
    subjects = counts.index.map(lambda name: space.receipts[name].subject).rename("subject")
    space.store.write("report/imbalance.csv", csv_bytes(imbalance_table(counts.groupby(subjects).sum())))
    if ranking := Results(space).ranking:
        space.store.write("report/ranking.csv", csv_bytes(ranking_table(ranking)))
