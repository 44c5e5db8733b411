"""What the data offer a classifier: the imbalance of the classes, and the information in each feature."""

import numpy as np
import pandas as pd

from sleepbatch.analyses.steps import EPOCH_CLASSES
from sleepbatch.job.experiments import primary
from sleepbatch.reporting.formats import csv_bytes
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.sleep.stages import NO_CLASS, Grouping, to_classes, trimmed
from sleepbatch.statistics.cohort import imbalance_ratio, missing_classes
from sleepbatch.store.outcomes import Ranking
from sleepbatch.store.schemas import STEPS


def counts_by_recording(inputs: ScoreInputs, grouping: Grouping) -> pd.DataFrame:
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


def learned_counts(inputs: ScoreInputs) -> pd.DataFrame:
    """Each recording's epochs in the classes that the primary experiment tells apart."""
    if not inputs.job.sought:
        return counts_by_recording(inputs, primary(inputs.job).settings.grouping)
    results = {night.recording: night.receipt.analyses.get(STEPS.name) for night in inputs.usable}
    rows = {
        name: [int(own.figures[f"{kind}_epochs"]) for kind in EPOCH_CLASSES]
        for name, own in results.items()
        if own and own.rows
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(EPOCH_CLASSES))


def sum_by_subject(inputs: ScoreInputs, counts: pd.DataFrame) -> pd.DataFrame:
    """Add up the rows of `counts_by_recording` for each subject."""
    subjects = counts.index.map(inputs.subjects).rename("subject")
    return counts.groupby(subjects).sum()


def with_ratios(counts: pd.DataFrame) -> pd.DataFrame:
    """Add the total, the imbalance ratio and the missing classes to each row of class counts."""
    # A class that nobody has, such as N4 in an AASM scoring, says nothing about one subject.
    occurring = counts.loc[:, counts.any()]
    table = counts.assign(
        epochs=counts.sum(axis=1),
        imbalance_ratio=[imbalance_ratio(row) for row in occurring.to_dict("records")],
        missing_classes=[" ".join(missing_classes(row)) for row in counts.to_dict("records")],
    )
    return table.reset_index()


def subject_imbalance(inputs: ScoreInputs) -> pd.DataFrame:
    """Return each subject's class counts and imbalance ratio, for the primary experiment's classes."""
    return with_ratios(sum_by_subject(inputs, learned_counts(inputs)))


def ranking_table(ranking: Ranking) -> pd.DataFrame:
    table = pd.DataFrame({"feature": ranking.columns, "information_gain_bits": ranking.bits})
    for stage, bits in ranking.by_stage.items():
        table[f"bits_{stage}"] = bits
    table["rank"] = table["information_gain_bits"].rank(method="first", ascending=False).astype(int)
    table["low"], table["high"] = ranking.low or np.nan, ranking.high or np.nan
    return table.assign(class_entropy_bits=ranking.class_entropy).sort_values("rank")


def rank_files(inputs: ScoreInputs) -> dict[str, bytes]:
    """What `rank` writes without the rest of the report."""
    ranking = {"ranking.csv": csv_bytes(ranking_table(inputs.ranking))} if inputs.ranking else {}
    if inputs.job.learns_outcome:
        return ranking
    return {"imbalance.csv": csv_bytes(subject_imbalance(inputs))} | ranking
