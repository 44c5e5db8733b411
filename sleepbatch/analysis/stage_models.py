"""The scores of the model of each sleep stage, and the variables that decision trees chose."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sleepbatch.analysis.confusions import ScoredExperiment
from sleepbatch.learning import metrics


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
            experiment.outcome.tree_variables, key=lambda own: (own.stage, -own.importance)
        )
        if variable.chosen_in
    )
