"""Set our scores beside the published results of the paper that a job reproduces."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import pandas as pd

from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.analysis.recordings import channel_name
from sleepbatch.errors import abbreviate
from sleepbatch.job.settings import Paper
from sleepbatch.sources.montages import canonical

_METRIC_LABELS = {
    "accuracy": "accuracy",
    "night_accuracy": "mean accuracy of nights",
    "mean_class_accuracy": "mean one-against-rest accuracy",
    "balanced_auc": "(sensitivity + specificity) / 2",
    "subject_accuracy": "mean accuracy of subjects",
    "subject_mean_class_accuracy": "mean one-against-rest accuracy, mean of subjects",
    "subject_balanced_auc": "(sensitivity + specificity) / 2, mean of subjects",
}


@dataclass(frozen=True)
class PaperComparison:
    citation: str
    cohort: str
    """The paper's data, in words."""
    differences: Sequence[str]
    """How our data differs from the paper's, in words. Any difference makes the scores incomparable."""
    table: pd.DataFrame
    """One row for each published result."""


def _channel_differences(inputs: ReportInputs, paper: Paper) -> list[str]:
    missing, replaced = [], []
    for role, published in paper.channels.items():
        used = {recording.channels[role] for recording in inputs.usable if role in recording.channels}
        if not used:
            missing.append(published)
        others = [
            channel_name(labels) for labels in used if canonical("-".join(labels)) != canonical(published)
        ]
        if others:
            replaced.append(f"{abbreviate(sorted(others))} is used in place of {published}")
    if missing:
        return [f"no recording has {abbreviate(missing)}", *replaced]
    return replaced


def _empty_classes(inputs: ReportInputs) -> list[str]:
    empty = set()
    for outcome in inputs.outcomes:
        if outcome.confusions:
            for name, row in zip(outcome.classes, outcome.pooled_confusion, strict=True):
                if not row.any():
                    empty.add(name)
    return sorted(empty)


def _differences(inputs: ReportInputs, paper: Paper) -> list[str]:
    differences = []
    if inputs.synthetic:
        differences.append("the signals are synthetic")
    subjects = len({recording.entry.subject for recording in inputs.usable})
    if paper.layout != inputs.cohort.layout:
        differences.append("the cohort is not the paper's")
    elif subjects != paper.subjects:
        differences.append(f"the number of subjects is {subjects} here and {paper.subjects} in the paper")
    if any(len(recording.conversion.stretches) > 1 for recording in inputs.usable):
        differences.append("some nights have gaps in their signal, which changes the mix of classes")
    differences += _channel_differences(inputs, paper)
    if empty := _empty_classes(inputs):
        differences.append(f"the data has no example of the class {abbreviate(empty)}")
    if inputs.job.events is not None:
        differences.append("the classes are this cohort's own event types")
    return differences


def _best_score(metrics_table: pd.DataFrame, pattern: str, metric: str) -> float:
    """Return the highest score among the experiments that match the pattern, or NaN if none does."""
    matches = [fnmatchcase(name, pattern) for name in metrics_table["experiment"]]
    return metrics_table.loc[matches, metric].max()


def compare_with_paper(inputs: ReportInputs, metrics_table: pd.DataFrame) -> PaperComparison | None:
    """Return None if the job names no paper, or if no experiment has scores."""
    paper = inputs.job.paper
    if paper is None or metrics_table.empty:
        return None
    differences = _differences(inputs, paper)
    rows = [
        {
            "result": result.label,
            "metric": _METRIC_LABELS[result.metric],
            "published": result.value,
            "paper_protocol": _best_score(metrics_table, result.experiment, result.metric),
            "by_subject": _best_score(metrics_table, result.by_subject, result.metric),
            "experiment": result.experiment,
            "by_subject_experiment": result.by_subject,
            "comparable": not differences,
        }
        for result in paper.results
    ]
    return PaperComparison(paper.citation, paper.cohort, differences, pd.DataFrame(rows))
