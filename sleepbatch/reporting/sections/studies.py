"""The sections that compare experiments: along a sweep, in pairs, and by stage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from sleepbatch.learning.events import event_scores
from sleepbatch.learning.metrics import per_class
from sleepbatch.learning.metrics import scores as scores_of
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.plots import add_legend, colour, marker, new_axes
from sleepbatch.reporting.scores.experiments import ScoredExperiment, score_each, scored_experiments
from sleepbatch.reporting.section import Drawing, ReportSection, synthetic_suffix
from sleepbatch.statistics import cohort
from sleepbatch.text import listed

_SETTING_LABELS = {
    "params.n_neighbors": "Number of neighbours",
    "top_features": "Number of channels or features",
    "window": "Window (s)",
    "test_share": "Share held out",
    "training_subjects": "Number of training subjects",
    "step_s": "Step (s)",
}
_SPLITS = {
    "subjects": "split by subject",
    "epochs": "split by epoch",
    "events": "split by event",
    "holdout": "tested on rows that were held out",
    "within_night": "tested within each night",
}
_MAX_TICKS = 20


def _sweep(
    name: str,
    about: str,
    setting: str,
    score: str,
    curves: Mapping[str, list[tuple[float, float]]],
    suffix: str,
) -> Drawing:
    """`curves` has pairs of value and score, for each combination of the other swept settings."""
    label = _SETTING_LABELS.get(setting) or f"Value of {setting.rpartition('.')[2].replace('_', ' ')}"
    axes = new_axes(label, score)
    for index, (others, points) in enumerate(curves.items()):
        axes.plot(
            *zip(*sorted(points), strict=True),
            marker=marker(index),
            markersize=4,
            color=colour(index),
            label=others,
        )
    axes.set_xticks(sorted({value for points in curves.values() for value, _ in points})[:_MAX_TICKS])
    add_legend(axes)
    return Drawing(
        axes, f"sweep {name}", f"{score} against the {label[0].lower()}{label[1:]}{suffix}, in {about}."
    )


def _main_score(experiment: ScoredExperiment) -> tuple[str, float]:
    """Most epochs have no event, so accuracy says little of a detector."""
    if (events := experiment.outcome.events) is None:
        return "Accuracy", float(scores_of(experiment.pooled)["accuracy"])
    if events.by_epoch:
        return "Kappa by epoch", float(scores_of(experiment.pooled)["kappa"])
    return "F1 by event", event_scores(*events.counts)["f1"]


def sweeps(scores: ScoreInputs) -> Iterator[ReportSection]:
    """A figure has the experiments of one sweep that share a split and classes, along its last number."""
    found: dict[tuple[str, str, str, str], dict[str, list[Any]]] = {}
    for experiment in scored_experiments(scores):
        swept = trial.swept if (trial := scores.trials.get(experiment.name)) else {}
        if trial and (numeric := [key for key, value in swept.items() if isinstance(value, int | float)]):
            name, setting = f"{trial.family}, split {experiment.outcome.split}", numeric[-1]
            name += f", {swept['classes']}" if "classes" in swept else ""
            about = f"the experiment {trial.family}, {_SPLITS[experiment.outcome.split]}"
            about += f", with the classes {listed(experiment.outcome.classes)}" if "classes" in swept else ""
            others = " ".join(
                str(value) for key, value in swept.items() if key not in (setting, "split", "classes")
            )
            score, value = _main_score(experiment)
            found.setdefault((name, about, setting, score), {}).setdefault(others, []).append(
                (swept[setting], value)
            )
    suffix = synthetic_suffix(scores.synthetic)
    is_curve = {setting for *_, setting, _ in found} == {"training_subjects"}
    section = ReportSection(title=f"{'Learning curve' if is_curve else 'Parameter sweeps'}{suffix}")
    for (name, about, setting, score), curves in found.items():
        section.draw(_sweep, name, about, setting, score, curves, suffix)
    yield section


def _subject_accuracy(experiment: ScoredExperiment) -> dict[str, float]:
    return dict(zip(experiment.subjects, score_each(experiment.by_subject)["accuracy"], strict=True))


def _pairs(
    inputs: ScoreInputs, experiments: Sequence[ScoredExperiment]
) -> Iterator[tuple[ScoredExperiment, ScoredExperiment]]:
    """If `report.compare` is set, pair each experiment with the first that has the same split and classes."""
    references: dict[tuple[str, ...], ScoredExperiment] = {}
    for experiment in experiments if inputs.job.report.compare else ():
        reference = references.setdefault((experiment.outcome.split, *experiment.outcome.classes), experiment)
        if reference is not experiment:
            yield reference, experiment


def _test(first: Mapping[str, float], second: Mapping[str, float]) -> cohort.Effect | None:
    return cohort.paired(*pd.DataFrame([first, second]).dropna(axis=1).to_numpy())


def _accuracy_tests(inputs: ScoreInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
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
    by_class = per_class(experiment.by_subject)["balanced_auc"].T
    columns = dict(zip(experiment.outcome.classes, by_class, strict=True))
    columns["mean"] = scores_of(experiment.by_subject)["balanced_auc"]
    return {name: dict(zip(experiment.subjects, values, strict=True)) for name, values in columns.items()}


def _auc_tests(inputs: ScoreInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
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


def paired_tests(scores: ScoreInputs) -> Iterator[ReportSection]:
    section = ReportSection(title=f"Paired tests{synthetic_suffix(scores.synthetic)}")
    experiments = scored_experiments(scores)
    columns = {
        "Experiment": "{experiment}",
        "Against": "{against}",
        "Pairs": "{n} {unit}",
        "Difference in accuracy (95% CI)": "{estimate:+.3f} ({low:+.3f} to {high:+.3f})",
        "p": "{p:.2g}",
        "dz": "{size:.2f}",
    }
    caption = (
        "Paired t-tests of accuracy over subjects. If there are too few subjects, the pairs are folds. "
        "Folds share training data, so a p-value over folds is too small."
    )
    section.add_table("paired_tests.csv", caption, _accuracy_tests(scores, experiments), columns)
    columns = {
        "Experiment": "{experiment}",
        "Against": "{against}",
        "Class": "{class}",
        "Subjects": "{n}",
        "Difference in AUC (95% CI)": "{estimate:+.3f} ({low:+.3f} to {high:+.3f})",
        "p": "{p:.2g}",
    }
    caption = (
        "Paired t-tests of each class's AUC over subjects, and of the mean of the classes. Here AUC means "
        "(sensitivity + specificity) / 2. No p-value is corrected for multiple comparisons."
    )
    section.add_table("paired_auc_tests.csv", caption, _auc_tests(scores, experiments), columns)
    yield section


def _stage_scores(experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """One row for each experiment and stage. Weighted by class size, the mean sensitivity is the accuracy."""
    return pd.DataFrame(
        {"experiment": experiment.name, "stage": stage, "rows": int(np.sum(matrix))}
        | {name: float(value) for name, value in scores_of(np.array(matrix)).items()}
        for experiment in experiments
        for stage, matrix in experiment.outcome.stage_confusions.items()
    )


def _tree_variables(experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """One row for each variable that some tree splits on. Within a stage, the most important comes first."""
    return pd.DataFrame(
        {"experiment": experiment.name, **variable._asdict()}
        for experiment in experiments
        for variable in sorted(
            experiment.outcome.tree_variables, key=lambda variable: (variable.stage, -variable.importance)
        )
        if variable.chosen_in
    )


def stage_models(scores: ScoreInputs) -> Iterator[ReportSection]:
    section = ReportSection(title=f"Scores by sleep stage{synthetic_suffix(scores.synthetic)}")
    experiments = scored_experiments(scores)
    columns = {
        "Experiment": "{experiment}",
        "Stage": "{stage}",
        "Rows": "{rows:,}",
        "Accuracy": "{accuracy:.3f}",
        "Weighted F1": "{weighted_f1:.3f}",
        "Kappa": "{kappa:.3f}",
    }
    caption = "Each sleep stage has its own model. Its scores are pooled over the folds."
    section.add_table("stage_scores.csv", caption, _stage_scores(experiments), columns)
    yield section

    section = ReportSection(title=f"Variables chosen by the trees{synthetic_suffix(scores.synthetic)}")
    columns = {
        "Experiment": "{experiment}",
        "Stage": "{stage}",
        "Variable": "{feature}",
        "Chosen in": "{chosen_in} of {fits} folds",
        "Importance": "{importance:.3f}",
    }
    caption = (
        "The variables on which the decision trees (CART) split. Importance is a variable's share of the "
        "decrease in impurity, averaged over the folds."
    )
    section.add_table("tree_variables.csv", caption, _tree_variables(experiments), columns)
    yield section
