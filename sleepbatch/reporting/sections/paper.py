"""The section that compares a study's scores with those of its paper."""

from collections.abc import Iterator
from fnmatch import fnmatchcase

import pandas as pd

from sleepbatch.errors import abbreviate
from sleepbatch.job.settings import Paper
from sleepbatch.night.channels import channel_name
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.section import ReportSection, synthetic_suffix
from sleepbatch.sources.channels import canonical

_METRIC_LABELS = {
    "accuracy": "accuracy",
    "night_accuracy": "mean accuracy of nights",
    "mean_class_accuracy": "mean one-against-rest accuracy",
    "balanced_auc": "(sensitivity + specificity) / 2",
    "subject_accuracy": "mean accuracy of subjects",
    "subject_mean_class_accuracy": "mean one-against-rest accuracy, mean of subjects",
    "subject_balanced_auc": "(sensitivity + specificity) / 2, mean of subjects",
}


def _channel_differences(inputs: ScoreInputs, paper: Paper) -> list[str]:
    missing, replaced = [], []
    for role, published in paper.channels.items():
        used = {
            recording.receipt.channels_used[role]
            for recording in inputs.usable
            if role in recording.receipt.channels_used
        }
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


def _empty_classes(inputs: ScoreInputs) -> list[str]:
    empty = set()
    for outcome in inputs.outcomes:
        if outcome.confusions:
            for name, row in zip(outcome.classes, outcome.pooled_confusion, strict=True):
                if not row.any():
                    empty.add(name)
    return sorted(empty)


def _differences(inputs: ScoreInputs, paper: Paper) -> list[str]:
    differences = []
    if inputs.synthetic:
        differences.append("the signals are synthetic")
    subjects = len({recording.entry.subject for recording in inputs.usable})
    if paper.layout != inputs.layout:
        differences.append("the cohort is not the paper's")
    elif subjects != paper.subjects:
        differences.append(f"the number of subjects is {subjects} here and {paper.subjects} in the paper")
    if gapped := [night.recording for night in inputs.usable if len(night.conversion.stretches) > 1]:
        differences.append(
            "some nights have gaps in their signal, which changes the mix of classes "
            f"({abbreviate(gapped, 3)})"
        )
    differences += _channel_differences(inputs, paper)
    if empty := _empty_classes(inputs):
        differences.append(f"the data has no example of the class {abbreviate(empty)}")
    if inputs.job.events is not None:
        differences.append("the classes are this cohort's own event types")
    return differences


def _best_score(table: pd.DataFrame, pattern: str, metric: str) -> float:
    """Return the highest score among the experiments that match the pattern, or NaN if none does."""
    matches = [fnmatchcase(name, pattern) for name in table["experiment"]]
    return table.loc[matches, metric].max()


def comparison(scores: ScoreInputs, metrics: pd.DataFrame) -> Iterator[ReportSection]:
    section = ReportSection(title=f"Comparison with the paper{synthetic_suffix(scores.synthetic)}")
    if (paper := scores.job.paper) is None or metrics.empty:
        return
    differences = _differences(scores, paper)
    table = pd.DataFrame(
        {
            "result": result.label,
            "metric": _METRIC_LABELS[result.metric],
            "published": result.value,
            "paper_protocol": _best_score(metrics, result.experiment, result.metric),
            "by_subject": _best_score(metrics, result.by_subject, result.metric),
            "experiment": result.experiment,
            "by_subject_experiment": result.by_subject,
            "comparable": not differences,
        }
        for result in paper.results
    )
    section.add_text(f"{paper.citation} The paper's data: {paper.cohort}.")
    if differences:
        section.add_caution(
            f"The published scores cannot be compared with ours, because {'; '.join(differences)}. "
            "Our two columns can be compared with each other."
        )
    columns = {
        "Result": "{result}",
        "Metric": "{metric}",
        "Published": "{published:.4f}",
        "Ours, with the paper's protocol": "{paper_protocol:.4f}",
        "Ours, split by subject": "{by_subject:.4f}",
    }
    caption = (
        "In the paper's protocol, the same subjects are in both the training and the test data. "
        "An empty cell means that the experiment could not run on this cohort."
    )
    section.add_table("published.csv", caption, table, columns)
    complete = table.dropna()
    if len(complete):
        first = complete.iloc[0]
        on_other_data = " on other data" if differences else ""
        section.findings.append(
            f'For the {first["metric"]} of "{first["result"]}"{synthetic_suffix(scores.synthetic)}, '
            f"the paper reports {first['published']:.3f}{on_other_data}. "
            f"We get {first['paper_protocol']:.3f} "
            f"with the paper's protocol, and {first['by_subject']:.3f} with a split by subject."
        )
    yield section
