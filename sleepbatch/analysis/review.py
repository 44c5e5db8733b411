"""The predicted epochs that a scorer should review first."""

import math

import numpy as np
import pandas as pd

from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.sleep.stages import EPOCH_S

_COLUMNS = ["recording", "epoch", "onset_s", "predicted", "confidence", "runner_up"]


def review_table(inputs: ReportInputs) -> pd.DataFrame:
    """List the least confident epochs of each night. Only a store that `predict` wrote has such a list."""
    if not inputs.stages_are_predicted or inputs.primary is None:
        return pd.DataFrame(columns=_COLUMNS)
    classes = np.array(inputs.primary.classes)
    offsets = {recording.entry.recording: recording.conversion.offset_s for recording in inputs.usable}
    tables = []
    for predictions in inputs.read_predictions():
        night = predictions.to_pandas().query("predicted != 'UNSCORED'")
        probabilities = night[[f"p_{name}" for name in classes]].to_numpy()
        most_likely_first = np.argsort(-probabilities, axis=1, kind="stable")
        night = night.assign(
            onset_s=night["recording"].map(offsets) + EPOCH_S * night["epoch"],
            confidence=probabilities.max(axis=1).round(4),
            runner_up=classes[most_likely_first[:, 1]],
        )
        count = math.ceil(inputs.job.report.review_share * len(night))
        tables.append(night.nsmallest(count, "confidence")[_COLUMNS])
    if not tables:
        return pd.DataFrame(columns=_COLUMNS)
    return pd.concat(tables, ignore_index=True)
