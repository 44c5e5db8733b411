"""The features in order of their information gain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.store.receipts import Ranking


@dataclass(frozen=True)
class FeatureRanking:
    table: pd.DataFrame
    """One row for each feature, the most informative first."""
    stages: Sequence[str]
    """The sleep stages that have their own column bits_STAGE."""
    uses_mdl_bins: bool
    """True for supervised MDL bins, and False for bins of equal count."""


def ranking_table(ranking: Ranking) -> pd.DataFrame:
    table = pd.DataFrame({"feature": ranking.columns, "information_gain_bits": ranking.bits})
    for stage, bits in ranking.by_stage.items():
        table[f"bits_{stage}"] = bits
    table = table.sort_values("information_gain_bits", ascending=False, kind="stable")
    return table.assign(rank=np.arange(len(table)) + 1)


def feature_ranking(inputs: ReportInputs) -> FeatureRanking | None:
    ranking = inputs.ranking
    if ranking is None or not ranking.bits:
        return None
    return FeatureRanking(ranking_table(ranking), list(ranking.by_stage), inputs.job.ranking == "mdl")
