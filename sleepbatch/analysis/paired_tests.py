"""Paired t-tests of accuracy between experiments."""

from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from sleepbatch.analysis.confusions import ScoredExperiment, score_each
from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.sleep import cohort


def _subject_accuracy(experiment: ScoredExperiment) -> dict[str, float]:
    return dict(zip(experiment.subjects, score_each(experiment.by_subject)["accuracy"], strict=True))


def paired_tests(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
    """Test each experiment against the first one with the same split and classes, if `report.compare` is set.

    The pairs are subjects. If there are too few subjects, the pairs are folds.
    """
    if not inputs.job.report.compare:
        return pd.DataFrame()
    references: dict[tuple[str, ...], ScoredExperiment] = {}
    rows = []
    for experiment in experiments:
        reference = references.setdefault((experiment.outcome.split, *experiment.outcome.classes), experiment)
        if reference is experiment:
            continue
        if len(experiment.subjects) >= cohort.FEWEST_SUBJECTS:
            unit, accuracies = "subjects", [_subject_accuracy(reference), _subject_accuracy(experiment)]
        else:
            unit, accuracies = "folds", [reference.outcome.fold_accuracy, experiment.outcome.fold_accuracy]
        first, second = pd.DataFrame(accuracies).dropna(axis=1).to_numpy()
        effect = cohort.paired(first, second)
        if effect is not None:
            rows.append(
                {"experiment": experiment.name, "against": reference.name, "unit": unit} | asdict(effect)
            )
    return pd.DataFrame(rows)
