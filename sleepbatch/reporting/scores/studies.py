"""The tables of published studies: a paper's own figures, sweeps, paired tests, stage models and layers.

Each layer makes one two-way decision, such as wake against sleep. `sleep.imbalance.LAYERS` lists them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from sleepbatch.errors import abbreviate
from sleepbatch.job.settings import Paper
from sleepbatch.learning import metrics
from sleepbatch.night.channels import channel_name
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.scores.experiments import ScoredExperiment, score_each
from sleepbatch.reporting.scores.ranking import counts_by_recording, sum_by_subject
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.sources.channels import canonical
from sleepbatch.statistics import cohort
from sleepbatch.statistics.cohort import LAYERS, layer_ratios, percent_change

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


@dataclass(frozen=True)
class SweepCurves:
    """The experiments of one sweep that share a split and a set of classes."""

    name: str
    setting: str
    """The last numeric setting of the sweep."""
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each combination of the other swept settings, pairs of value and accuracy, sorted by value."""


def sweep_curves(inputs: ReportInputs, metrics_table: pd.DataFrame) -> list[SweepCurves]:
    sweeps: dict[tuple[str, str], SweepCurves] = {}
    for row in metrics_table.itertuples():
        trial = inputs.trials.get(row.experiment)
        if trial is None:
            continue
        numeric = [key for key, value in trial.swept.items() if isinstance(value, int | float)]
        if not numeric:
            continue
        setting = numeric[-1]
        name = f"{trial.family}, split {row.split}"
        if "classes" in trial.swept:
            name += f", {trial.swept['classes']}"
        others = [
            str(value) for key, value in trial.swept.items() if key not in (setting, "split", "classes")
        ]
        sweep = sweeps.setdefault((name, setting), SweepCurves(name, setting))
        points = sweep.curves.setdefault(" ".join(others), [])
        points.append((trial.swept[setting], row.accuracy))
        points.sort()
    return list(sweeps.values())


def _subject_accuracy(experiment: ScoredExperiment) -> dict[str, float]:
    return dict(zip(experiment.subjects, score_each(experiment.by_subject)["accuracy"], strict=True))


def _pairs(
    inputs: ReportInputs, experiments: Sequence[ScoredExperiment]
) -> Iterator[tuple[ScoredExperiment, ScoredExperiment]]:
    """If `report.compare` is set, pair each experiment with the first that has the same split and classes."""
    references: dict[tuple[str, ...], ScoredExperiment] = {}
    for experiment in experiments if inputs.job.report.compare else ():
        reference = references.setdefault((experiment.outcome.split, *experiment.outcome.classes), experiment)
        if reference is not experiment:
            yield reference, experiment


def _test(first: Mapping[str, float], second: Mapping[str, float]) -> cohort.Effect | None:
    return cohort.paired(*pd.DataFrame([first, second]).dropna(axis=1).to_numpy())


def paired_tests(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """Test accuracy. The pairs are subjects, or folds if there are too few subjects."""
    rows = []
    for reference, experiment in _pairs(inputs, experiments):
        if len(experiment.subjects) >= cohort.FEWEST_SUBJECTS:
            unit, effect = "subjects", _test(_subject_accuracy(reference), _subject_accuracy(experiment))
        else:
            unit, effect = "folds", _test(reference.outcome.fold_accuracy, experiment.outcome.fold_accuracy)
        if effect is not None:
            rows.append(
                {"experiment": experiment.name, "against": reference.name, "unit": unit} | asdict(effect)
            )
    return pd.DataFrame(rows)


def _subject_aucs(experiment: ScoredExperiment) -> dict[str, dict[str, float]]:
    """(sensitivity + specificity) / 2, for each class and for their mean, by subject."""
    by_class = metrics.per_class(experiment.by_subject)["balanced_auc"].T
    columns = dict(zip(experiment.outcome.classes, by_class, strict=True))
    columns["mean"] = metrics.scores(experiment.by_subject)["balanced_auc"]
    return {name: dict(zip(experiment.subjects, values, strict=True)) for name, values in columns.items()}


def paired_auc_tests(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """Test the AUC of each class, and their mean, over subjects. A subject without the class is left out."""
    rows = []
    for reference, experiment in _pairs(inputs, experiments):
        of_reference = _subject_aucs(reference)
        for name, aucs in _subject_aucs(experiment).items():
            if (effect := _test(of_reference[name], aucs)) is not None:
                rows.append(
                    {"experiment": experiment.name, "against": reference.name, "class": name} | asdict(effect)
                )
    return pd.DataFrame(rows)


def stage_scores(experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """One row for each experiment and stage. Weighted by class size, the mean sensitivity is the accuracy."""
    return pd.DataFrame(
        {"experiment": experiment.name, "stage": stage, "rows": int(np.sum(matrix))}
        | {name: float(value) for name, value in metrics.scores(np.array(matrix)).items()}
        for experiment in experiments
        for stage, matrix in experiment.outcome.stage_confusions.items()
    )


def tree_variables(experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """One row for each variable that some tree splits on. Within a stage, the most important comes first."""
    return pd.DataFrame(
        {"experiment": experiment.name, **variable._asdict()}
        for experiment in experiments
        for variable in sorted(
            experiment.outcome.tree_variables, key=lambda variable: (variable.stage, -variable.importance)
        )
        if variable.chosen_in
    )


@dataclass(frozen=True)
class LayerTables:
    pooled: pd.DataFrame
    """One row for each experiment and layer."""
    by_subject: pd.DataFrame
    """One row for each experiment, layer and subject."""
    short_names: Mapping[str, str]
    """For each layer, the name of the class that it separates from the rest."""


def _balanced_auc(matrices: np.ndarray, classes: Sequence[str], layer: str) -> np.ndarray:
    """Return (sensitivity + specificity) / 2 of a layer, on the epochs that were scored as either side."""
    positive, negative = ([classes.index(stage) for stage in side] for side in LAYERS[layer])

    def share_called_positive(scored_as: list[int]) -> np.ndarray:
        rows = matrices[..., scored_as, :]
        with np.errstate(invalid="ignore"):
            return rows[..., positive].sum(axis=(-2, -1)) / rows.sum(axis=(-2, -1))

    return (share_called_positive(positive) + 1 - share_called_positive(negative)) / 2


def _pooled_row(
    experiment: ScoredExperiment, layer: str, pooled_ratio: float, subjects: pd.DataFrame
) -> dict[str, object]:
    subject_ratio, subject_auc = subjects["ratio"].mean(), subjects["balanced_auc"].mean()
    pooled_auc = float(_balanced_auc(experiment.pooled, experiment.outcome.classes, layer))
    return {
        "experiment": experiment.name,
        "layer": layer,
        "subjects": int(subjects["ratio"].count()),
        "pooled_ratio": pooled_ratio,
        "subject_ratio": subject_ratio,
        "ratio_change_pct": percent_change(pooled_ratio, subject_ratio),
        "pooled_auc": pooled_auc,
        "subject_auc": subject_auc,
        "auc_change_pct": percent_change(pooled_auc, subject_auc),
    }


def layer_tables(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> LayerTables | None:
    """Return None unless an experiment with the hybrid model has scores."""
    hybrid_names = {name for name, trial in inputs.trials.items() if trial.settings.model == "hybrid"}
    hybrids = [experiment for experiment in experiments if experiment.name in hybrid_names]
    if not hybrids:
        return None
    counts = sum_by_subject(inputs, counts_by_recording(inputs, GROUPINGS["aasm"]))
    pooled_ratios = layer_ratios(counts.sum().to_dict())
    subject_ratios = pd.DataFrame([layer_ratios(row) for row in counts.to_dict("records")], counts.index)
    pooled_rows, subject_tables = [], []
    for experiment in hybrids:
        for layer in LAYERS:
            subjects = pd.DataFrame(
                {
                    "experiment": experiment.name,
                    "layer": layer,
                    "subject": experiment.subjects,
                    "ratio": subject_ratios[layer].reindex(experiment.subjects).to_numpy(),
                    "balanced_auc": _balanced_auc(experiment.by_subject, experiment.outcome.classes, layer),
                }
            )
            subject_tables.append(subjects)
            pooled_rows.append(_pooled_row(experiment, layer, pooled_ratios[layer], subjects))
    short_names = {layer: "REM" if stage == "R" else stage for layer, ((stage,), _) in LAYERS.items()}
    return LayerTables(pd.DataFrame(pooled_rows), pd.concat(subject_tables, ignore_index=True), short_names)
