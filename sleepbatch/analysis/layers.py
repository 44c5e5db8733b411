"""Class imbalance and performance in each layer of the multi-layer hybrid model.

Each layer makes one two-way decision, such as wake against sleep. `sleep.imbalance.LAYERS` lists them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.analysis.confusions import ScoredExperiment
from sleepbatch.analysis.imbalance import counts_by_recording, sum_by_subject
from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.sleep.imbalance import LAYERS, layer_ratios, percent_change
from sleepbatch.sleep.stages import GROUPINGS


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
