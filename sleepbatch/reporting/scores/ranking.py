"""What the data offer a classifier: the imbalance of the classes, and the information in each feature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.job.experiments import primary, trimming_in_words
from sleepbatch.reporting.effects.groups import WHOLE_COHORT, separate_groups, subjects_by_recording
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.stages import NO_CLASS, Grouping, to_classes, trimmed
from sleepbatch.statistics.cohort import imbalance_ratio, missing_classes
from sleepbatch.store.receipts import Ranking


@dataclass(frozen=True)
class ImbalanceTables:
    classes: list[str]
    trimming: str
    """The trimming rule, in words."""
    pooled: pd.DataFrame
    """One row for each group, and one for the whole cohort."""
    by_subject: pd.DataFrame
    median_ratio: float
    """The median ratio of the subjects who have every class."""
    lacking: int
    """The number of subjects who lack a class, and so have no ratio."""


def counts_by_recording(inputs: ReportInputs, grouping: Grouping) -> pd.DataFrame:
    """Count each scored recording's epochs by class, after the primary experiment's trimming.

    In a recording that has signals, only epochs with signal are counted. A recording is left out if its
    scoring does not tell the classes apart.
    """
    trim = primary(inputs.job).settings.trim
    margin = None if trim == "none" else trim
    rows = {}
    for recording in inputs.usable:
        conversion = recording.conversion
        hypnogram = conversion.within_signal
        kept = trimmed(hypnogram, margin)
        has_signals = bool(conversion.identity)
        if has_signals:
            kept = np.intersect1d(kept, conversion.whole_epochs)
        classes = to_classes(hypnogram[kept], grouping)
        classes = classes[classes != NO_CLASS]
        if len(classes) and conversion.can_give(grouping):
            rows[recording.entry.recording] = np.bincount(classes, minlength=len(grouping))
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(grouping))


def sum_by_subject(inputs: ReportInputs, counts: pd.DataFrame) -> pd.DataFrame:
    """Add up the rows of `counts_by_recording` for each subject."""
    subjects = counts.index.map(subjects_by_recording(inputs)).rename("subject")
    return counts.groupby(subjects).sum()


def _with_ratios(counts: pd.DataFrame) -> pd.DataFrame:
    """Add the total, the imbalance ratio and the missing classes to each row of class counts."""
    # A class that nobody has, such as N4 in an AASM scoring, says nothing about one subject.
    occurring = counts.loc[:, counts.any()]
    table = counts.assign(
        epochs=counts.sum(axis=1),
        imbalance_ratio=[imbalance_ratio(row) for row in occurring.to_dict("records")],
        missing_classes=[" ".join(missing_classes(row)) for row in counts.to_dict("records")],
    )
    return table.reset_index()


def subject_imbalance(inputs: ReportInputs) -> pd.DataFrame:
    """Return each subject's class counts and imbalance ratio, for the primary experiment's classes."""
    counts = counts_by_recording(inputs, primary(inputs.job).settings.grouping)
    return _with_ratios(sum_by_subject(inputs, counts))


def imbalance_tables(inputs: ReportInputs, nights: CohortNights) -> ImbalanceTables | None:
    """Return None if no recording has scored epochs of the primary experiment's classes."""
    settings = primary(inputs.job).settings
    counts = counts_by_recording(inputs, settings.grouping)
    if counts.empty:
        return None
    totals = {}
    # The imbalance describes what the classifier learns from, so `report.keep` does not apply.
    groups = separate_groups(nights.table.dropna(subset="tib_min"), nights.named.apart)
    if len(groups) > 1:
        for group, table in groups.items():
            totals[group] = counts[counts.index.isin(table["recording"])].sum()
    totals[WHOLE_COHORT] = counts.sum()
    by_subject = _with_ratios(sum_by_subject(inputs, counts))
    return ImbalanceTables(
        classes=list(counts),
        trimming=trimming_in_words(settings),
        pooled=_with_ratios(pd.DataFrame(totals).T.rename_axis("group")),
        by_subject=by_subject,
        median_ratio=float(by_subject["imbalance_ratio"].dropna().median()),
        lacking=int(by_subject["imbalance_ratio"].isna().sum()),
    )


@dataclass(frozen=True)
class FeatureRanking:
    table: pd.DataFrame
    """One row for each feature, the most informative first."""
    stages: Sequence[str]
    """The sleep stages that have their own column bits_STAGE."""
    uses_mdl_bins: bool
    """True for supervised MDL bins, and False for bins of equal count."""
    class_entropy: float | None
    """The most bits that any feature could give. A ranking of an earlier release lacks it."""
    has_intervals: bool


def ranking_table(ranking: Ranking) -> pd.DataFrame:
    table = pd.DataFrame({"feature": ranking.columns, "information_gain_bits": ranking.bits})
    for stage, bits in ranking.by_stage.items():
        table[f"bits_{stage}"] = bits
    table["rank"] = table["information_gain_bits"].rank(method="first", ascending=False).astype(int)
    table["low"], table["high"] = ranking.low or np.nan, ranking.high or np.nan
    return table.assign(class_entropy_bits=ranking.class_entropy).sort_values("rank")


def feature_ranking(inputs: ReportInputs) -> FeatureRanking | None:
    ranking = inputs.ranking
    if ranking is None or not ranking.bits:
        return None
    return FeatureRanking(
        ranking_table(ranking),
        list(ranking.by_stage),
        inputs.job.ranking == "mdl",
        ranking.class_entropy,
        bool(ranking.low),
    )
