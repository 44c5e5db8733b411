"""Paired t-tests between experiments."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

import pandas as pd

from sleepbatch.analysis.confusions import ScoredExperiment, score_each
from sleepbatch.analysis.inputs import ReportInputs
from sleepbatch.learning import metrics
from sleepbatch.sleep import cohort


def _subject_accuracy(experiment: ScoredExperiment) -> dict[str, float]:
    return dict(zip(experiment.subjects, score_each(experiment.by_subject)["accuracy"], strict=True))


def _pairs(
    inputs: ReportInputs, experiments: Sequence[ScoredExperiment]
) -> Iterator[tuple[ScoredExperiment, ScoredExperiment]]:
    """If `report.compare` is set, pair each experiment with the first that has the same split and classes."""
    references: dict[tuple[str, ...], ScoredExperiment] = {}
    for experiment in experiments if inputs.job.report.compare else ():
        reference = references.setdefault((experiment.outcome.split, *experiment.outcome.classes), experiment)
        if reference is not experiment:
            yield reference, experiment


def _test(first: Mapping[str, float], second: Mapping[str, float]) -> cohort.Effect | None:
    return cohort.paired(*pd.DataFrame([first, second]).dropna(axis=1).to_numpy())


def paired_tests(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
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
    by_class = metrics.per_class(experiment.by_subject)["balanced_auc"].T
    columns = dict(zip(experiment.outcome.classes, by_class, strict=True))
    columns["mean"] = metrics.scores(experiment.by_subject)["balanced_auc"]
    return {name: dict(zip(experiment.subjects, values, strict=True)) for name, values in columns.items()}


def paired_auc_tests(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> pd.DataFrame:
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
