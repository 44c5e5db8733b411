"""The section on the hybrid model. Each of its layers makes one two-way decision, such as wake or sleep."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.plots import add_legend, new_axes, scatter, use_ratio_scale
from sleepbatch.reporting.scores.experiments import ScoredExperiment, scored_experiments
from sleepbatch.reporting.scores.ranking import counts_by_recording, sum_by_subject
from sleepbatch.reporting.section import Drawing, ReportSection, synthetic_suffix
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.statistics.cohort import LAYERS, layer_ratios, percent_change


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


def _figure(experiment: str, subjects: pd.DataFrame, suffix: str) -> Drawing:
    axes = new_axes("Imbalance ratio", "(sensitivity + specificity) / 2")
    for index, (layer, points) in enumerate(subjects.groupby("layer", sort=False)):
        (stage,), _ = LAYERS[layer]
        scatter(axes, points["ratio"], points["balanced_auc"], index, "REM" if stage == "R" else stage)
    use_ratio_scale(axes, subjects["ratio"].dropna().to_numpy())
    add_legend(axes)
    caption = (
        f"AUC against class imbalance in the experiment {experiment}{suffix}. Each point is one layer of "
        "one subject."
    )
    return Drawing(axes, f"imbalance auc {experiment}", caption)


def imbalance_by_layer(scores: ScoreInputs) -> Iterator[ReportSection]:
    names = {name for name, trial in scores.trials.items() if trial.settings.model == "hybrid"}
    if not (hybrids := [experiment for experiment in scored_experiments(scores) if experiment.name in names]):
        return
    counts = sum_by_subject(scores, counts_by_recording(scores, GROUPINGS["aasm"]))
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
    suffix, by_subject = synthetic_suffix(scores.synthetic), pd.concat(subject_tables)
    section = ReportSection(title=f"Imbalance by layer{suffix}")
    section.save("layers_by_subject.csv", by_subject)
    for name, subjects in by_subject.groupby("experiment", sort=False):
        if subjects["ratio"].count():
            section.draw(_figure, name, subjects, suffix)
    columns = {
        "Experiment": "{experiment}",
        "Layer": "{layer}",
        "Subjects": "{subjects}",
        "Ratio, pooled": "{pooled_ratio:.3f}",
        "Ratio, mean of subjects": "{subject_ratio:.3f}",
        "Change in ratio (%)": "{ratio_change_pct:+.1f}",
        "AUC, pooled": "{pooled_auc:.3f}",
        "AUC, mean of subjects": "{subject_auc:.3f}",
        "Change in AUC (%)": "{auc_change_pct:+.1f}",
    }
    caption = (
        "Each layer of the hybrid model decides between two classes. Here AUC means "
        "(sensitivity + specificity) / 2. A subject who lacks one of a layer's classes has no ratio for it."
    )
    section.add_table("layers.csv", caption, pd.DataFrame(pooled_rows), columns)
    yield section
