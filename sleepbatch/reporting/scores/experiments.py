"""The scores of each experiment, from its confusion matrices: pooled, by class and by subject."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.store.outcomes import Outcome


@dataclass(frozen=True)
class ScoredExperiment:
    """An experiment that has been compared with a scorer, with one confusion matrix for each subject."""

    outcome: Outcome
    subjects: list[str]
    by_subject: np.ndarray
    """Subjects × scored class × predicted class."""

    @property
    def name(self) -> str:
        return self.outcome.name

    @property
    def by_night(self) -> np.ndarray:
        return np.array(list(self.outcome.confusions.values()))

    @property
    def pooled(self) -> np.ndarray:
        return self.by_subject.sum(axis=0)


def scored_nights(outcome: Outcome, subject_of: Mapping[str, str]) -> ScoredExperiment:
    subjects, indices = np.unique([subject_of[name] for name in outcome.confusions], return_inverse=True)
    matrices = np.zeros((len(subjects), len(outcome.classes), len(outcome.classes)), "i8")
    np.add.at(matrices, indices, np.array(list(outcome.confusions.values())))
    return ScoredExperiment(outcome, subjects.tolist(), matrices)


def scored_experiments(inputs: ScoreInputs) -> list[ScoredExperiment]:
    """Leave out the experiments that could not run, and predictions of nights that have no scoring."""
    return [scored_nights(outcome, inputs.subjects) for outcome in inputs.outcomes if outcome.confusions]


def pooled_scores(by_subject: np.ndarray) -> dict[str, float]:
    """Score the sum of the subjects' matrices. Accuracy, macro-F1 and kappa get 95% intervals."""
    row = {name: float(value) for name, value in metrics.scores(by_subject.sum(axis=0)).items()}
    for name, (low, high) in metrics.intervals(by_subject).items():
        row[f"{name}_low"], row[f"{name}_high"] = low, high
    row["subjects"] = len(by_subject)
    row["epochs"] = int(by_subject.sum())
    return row


def score_each(matrices: np.ndarray) -> pd.DataFrame:
    """Return one row of scores for each confusion matrix."""
    scores = metrics.scores(matrices)
    columns = {name: scores[name] for name in (*metrics.HEADLINE, "balanced_auc")}
    return pd.DataFrame({"epochs": matrices.sum(axis=(1, 2)), **columns})


def _metrics_row(inputs: ScoreInputs, experiment: ScoredExperiment) -> dict[str, object]:
    outcome = experiment.outcome
    of_subjects = score_each(experiment.by_subject)
    return {
        "experiment": outcome.name,
        "split": outcome.split,
        **pooled_scores(experiment.by_subject),
        "night_accuracy": score_each(experiment.by_night)["accuracy"].mean(),
        "subject_accuracy": of_subjects["accuracy"].mean(),
        "subject_balanced_auc": of_subjects["balanced_auc"].mean(),
        "weighted_roc_auc": outcome.roc_auc,
        "seconds": outcome.seconds,
        "synthetic": inputs.synthetic,
        "method": outcome.method,
        "notes": " ".join(warning.text for warning in outcome.warnings),
        "subject_mean_class_accuracy": np.mean(metrics.scores(experiment.by_subject)["mean_class_accuracy"]),
    }


def class_scores(experiment: ScoredExperiment) -> pd.DataFrame:
    names = {"experiment": experiment.name, "class": experiment.outcome.classes}
    return pd.DataFrame({**names, **metrics.per_class(experiment.pooled)})


def confusion_cells(experiment: ScoredExperiment) -> pd.DataFrame:
    classes = experiment.outcome.classes
    return pd.DataFrame(
        {
            "experiment": experiment.name,
            "true": np.repeat(classes, len(classes)),
            "predicted": np.tile(classes, len(classes)),
            "epochs": experiment.pooled.ravel(),
        }
    )


def subject_scores(experiment: ScoredExperiment) -> pd.DataFrame:
    names = pd.DataFrame({"experiment": experiment.name, "subject": experiment.subjects})
    return names.join(score_each(experiment.by_subject))


def metrics_table(inputs: ScoreInputs) -> pd.DataFrame:
    """One row for each experiment that has scores."""
    rows = [_metrics_row(inputs, experiment) for experiment in scored_experiments(inputs)]
    return pd.DataFrame(rows, columns=None if rows else ["experiment", "split", *metrics.HEADLINE])
