"""What the report is made from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sleepbatch.job.experiments import Trial
from sleepbatch.job.settings import Job
from sleepbatch.store.receipts import Outcome, Ranking

STATISTICS = {
    "tib_min": "Time in bed (min)",
    "spt_min": "Sleep period (min)",
    "tst_min": "Total sleep (min)",
    "se_pct": "Efficiency (%)",
    "sol_min": "Sleep latency (min)",
    "lps_min": "Latency to persistent sleep (min)",
    "rem_latency_min": "REM latency (min)",
    "waso_min": "WASO (min)",
    "n1_min": "N1 (min)",
    "n2_min": "N2 (min)",
    "n3_min": "Deep sleep (min)",
    "rem_min": "REM (min)",
    "n1_pct": "N1 (%)",
    "n2_pct": "N2 (%)",
    "n3_pct": "Deep sleep (%)",
    "rem_pct": "REM (%)",
    "awakenings": "Awakenings",
    "transitions": "Transitions",
    "sleep_bout_min": "Mean sleep bout (min)",
    "ahi": "Apneas and hypopneas (/h)",
}
MAIN_STATISTICS = (
    "tst_min",
    "se_pct",
    "sol_min",
    "rem_latency_min",
    "waso_min",
    "n1_min",
    "n2_min",
    "n3_min",
    "rem_min",
    "ahi",
)


@dataclass
class Content:
    job: Job
    layout: str
    grouping: str
    synthetic: bool
    notes: list[str]
    unpaired: list[str]
    unread: dict[str, str]
    """Cause and remedy, for each file in a format that is not read."""
    recordings: pd.DataFrame
    """Every recording, failed ones too."""
    nights: pd.DataFrame
    """The usable recordings, with their statistics and covariates."""
    periods: pd.DataFrame
    """Each night and nap inside a recording."""
    event_names: pd.DataFrame
    rows_left_out: int
    """The rows of free text, or with an unknown event name, in all scorings."""
    covariates: list[str]
    hypnograms: dict[str, np.ndarray]
    """The stages that the statistics come from: scored, or predicted in a store of predictions."""
    scored: dict[str, np.ndarray]
    windows: dict[str, slice]
    counts: pd.DataFrame
    """Trimmed epochs of each class, by recording."""
    aasm_counts: pd.DataFrame
    trimming: str
    versions: dict[str, str]
    settings: dict[str, Any]
    predicted_nights: bool = False
    full_stages: bool = True
    """False when the hypnograms have fewer classes than AASM."""
    scorers: pd.DataFrame = field(default_factory=pd.DataFrame)
    spectra: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    outcomes: list[Outcome] = field(default_factory=list)
    trials: dict[str, Trial] = field(default_factory=dict)
    primary: Outcome | None = None
    predicted_statistics: pd.DataFrame = field(default_factory=pd.DataFrame)
    """On the scored window, by recording."""
    ranking: Ranking | None = None
    paper_differences: list[str] = field(default_factory=list)
    review: pd.DataFrame = field(default_factory=pd.DataFrame)

    @cached_property
    def subject_of(self) -> dict[str, str]:
        return dict(zip(self.recordings["recording"], self.recordings["subject"], strict=True))

    @cached_property
    def groups(self) -> dict[str, pd.DataFrame]:
        """The nights that have statistics, in the groups that are analysed apart."""
        nights = self.nights[self.nights["tib_min"].notna()]
        apart = self.job.report.apart
        if apart not in self.covariates:
            return {"all": nights} if len(nights) else {}
        return {
            str(name): group for name, group in nights.groupby(nights[apart].fillna("unknown").astype(str))
        }

    @property
    def on_synthetic(self) -> str:
        """Goes beside every score."""
        return " (synthetic signals)" if self.synthetic else ""

    def by_subject(self, outcome: Outcome) -> tuple[list[str], np.ndarray]:
        """The subjects, and the confusion matrix of each."""
        subjects, index = np.unique(
            [self.subject_of[name] for name in outcome.confusions], return_inverse=True
        )
        matrices = np.zeros((len(subjects), len(outcome.classes), len(outcome.classes)), "i8")
        np.add.at(matrices, index, np.array(list(outcome.confusions.values())))
        return subjects.tolist(), matrices
